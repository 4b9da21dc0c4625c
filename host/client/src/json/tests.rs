use std::sync::Arc;

use farcall_wire::ErrorKind;
use farcall_wire::{
    Named, Resource,
    arbitrary::{any_typed_value, seeded},
};
use proptest::prelude::*;
use serde_json::json;

use super::*;
use crate::json::calls::*;

const URL: &str = "farcall://h:1/#00000000000000000000000000000007";

fn write(value: &Value, ty: &Type) -> Json {
    to_json(value, ty, &mut |index| (index == 7).then(|| URL.to_owned())).unwrap()
}

fn read(json: &Json, ty: &Type) -> Result<Value> {
    from_json(json, ty, "batch", &mut |url| match url {
        URL => Ok(7),
        _ => Err(ErrorKind::NoSuchObject.error("it is gone")),
    })
}

#[track_caller]
fn check(value: Value, ty: &Type, text: &str) {
    assert_eq!(write(&value, ty).to_string(), text);
    let back = read(&text.parse().unwrap(), ty).unwrap();
    // Comparing text tells -0.0 from 0.0, and finds NaN equal to itself.
    assert_eq!(format!("{back:?}"), format!("{value:?}"));
}

fn option(ty: Type) -> Type {
    Type::Option(Arc::new(ty))
}

fn holding(at: usize, value: Value) -> Value {
    Value::Case(at, Some(Box::new(value)))
}

fn orders() -> Type {
    let fields = vec![("price".into(), Type::U8), ("note".into(), option(Type::String))];
    Type::List(Arc::new(Type::Record(Named::new("order", fields))))
}

#[test]
fn numbers_that_a_double_would_change_are_strings() {
    check(Value::Unsigned(MAX_EXACT), &Type::U64, "9007199254740991");
    check(Value::Unsigned(MAX_EXACT + 1), &Type::U64, r#""9007199254740992""#);
    check(Value::Signed(i64::MIN), &Type::S64, r#""-9223372036854775808""#);
    check(Value::F32(0.1), &Type::F32, "0.1");
    check(Value::F64(-0.0), &Type::F64, "-0.0");
    check(Value::F64(f64::NAN), &Type::F64, r#""NaN""#);
    check(Value::F32(f32::NEG_INFINITY), &Type::F32, r#""-Infinity""#);
}

#[test]
fn an_f32_whose_short_form_rounds_twice_survives() {
    let value = Value::F32(7.038531e-26);
    assert_eq!(read(&write(&value, &Type::F32), &Type::F32), Ok(value));
}

#[test]
fn each_level_of_a_nested_option_can_be_told_apart() {
    let ty = option(option(Type::U8));
    check(Value::Case(0, None), &ty, "null");
    check(holding(1, Value::Case(0, None)), &ty, r#"{"some":null}"#);
    check(holding(1, holding(1, Value::Unsigned(3))), &ty, r#"{"some":3}"#);
}

#[test]
fn small_values_look_as_people_expect() {
    let result = Type::Result(Arc::new([Some(Type::String), None]));
    check(holding(0, Value::String("x".into())), &result, r#"{"ok":"x"}"#);
    check(Value::Case(1, None), &result, r#"{"err":null}"#);
    let names = || Named::new("", vec!["a".to_owned(), "b".to_owned()]);
    check(Value::Case(1, None), &Type::Enum(names()), r#""b""#);
    check(Value::Flags(2), &Type::Flags(names()), r#"["b"]"#);
    check(Value::Bytes(b"hi".to_vec()), &Type::List(Arc::new(Type::U8)), r#""aGk=""#);
    check(Value::Handle(7), &Type::Own(Resource::new("", "r", false)), &format!("{URL:?}"));
}

#[test]
fn other_spellings_are_read_too() {
    let bytes = Type::List(Arc::new(Type::U8));
    for json in [json!([251, 255]), json!("+/8"), json!("-_8=")] {
        assert_eq!(read(&json, &bytes), Ok(Value::Bytes(vec![251, 255])));
    }
    assert_eq!(read(&json!(u64::MAX), &Type::U64), Ok(Value::Unsigned(u64::MAX)));
    let full = read(&json!([{"note": null, "price": 3}]), &orders()).unwrap();
    for json in [json!([{"price": "3"}]), json!([{"price": 3.0}])] {
        assert_eq!(read(&json, &orders()), Ok(full.clone()));
    }
}

#[test]
fn a_wrong_value_is_refused_with_its_place() {
    let handles = Type::List(Arc::new(Type::Own(Resource::new("", "r", false))));
    for (json, ty, message) in [
        (json!([{"price": 1}, {"price": 256}]), orders(), "batch[1].price: expected u8, found 256"),
        (json!([{}]), orders(), "batch[0].price: expected u8, found nothing"),
        (json!([{"prise": 1}]), orders(), "batch[0]: there is no field `prise`"),
        (json!(1.5), Type::U8, "batch: expected u8, found 1.5"),
        (json!(1e18), Type::U64, "batch: expected u64"),
        (json!(1e39), Type::F32, "batch: expected f32"),
        (json!("ab"), Type::Char, "batch: expected char"),
        (json!(3), option(option(Type::U8)), "batch: expected option<option<u8>>, found 3"),
        (json!(["x"]), handles, "batch[0]: it is gone"),
    ] {
        let error = read(&json, &ty).unwrap_err();
        assert!(error.message().starts_with(message), "{error}");
    }
}

fn arguments(text: &str, limit: usize) -> Result<Vec<u8>> {
    let params = [("a", Type::U8), ("b", orders()), ("c", option(Type::Bool))];
    let params = params.map(|(name, ty)| (name.to_owned(), ty));
    read_arguments(text.as_bytes(), &params, limit, &mut |_| Ok(0))
}

#[test]
fn arguments_come_by_place_or_by_name_in_any_order() {
    for text in [
        r#"[5, [{"price": 6, "note": "x"}], null]"#,
        r#"[5, [{"note": "x", "price": 6}]]"#,
        "\u{feff}{\"b\": [{\"note\": \"x\", \"price\": 6}],\r\n\"a\": 5}\r\n",
        r#"{"a": 5, "c": null, "b": [{"price": 6, "note": "x"}]}"#,
    ] {
        assert_eq!(arguments(text, 99), Ok(vec![5, 1, 6, 1, 1, b'x', 0]), "{text}");
    }
}

#[test]
fn wrong_arguments_are_refused_by_name() {
    let deep = format!("[1, [], true, {}]", "[".repeat(100_000));
    for (text, message) in [
        ("", "a: expected u8, found nothing"),
        ("[1, [], true, 4]", "there are too many arguments"),
        (r#"{"a": 1, "d": 1}"#, "there is no parameter `d`"),
        (r#"{"b": [], "b": []}"#, "b: it is given twice"),
        ("[1, []] x", "the arguments cannot be read as JSON: trailing characters"),
        ("7", "the arguments cannot be read as JSON"),
        (&deep, "the arguments cannot be read as JSON"),
        (r#"[1, [{"price": 1, "note": "far too long"}]]"#, "the arguments are over the limit"),
    ] {
        let error = arguments(text, 10).unwrap_err();
        assert!(error.message().starts_with(message), "{error}");
    }
}

proptest! {
    #![proptest_config(seeded(512))]

    #[test]
    fn every_value_comes_back_through_text((ty, value) in any_typed_value()) {
        let (mut bytes, mut text) = (Vec::new(), b"[".to_vec());
        value.write(&mut bytes, &ty).unwrap();
        write_result(&bytes, Some(&ty), &mut |_| Some(URL.to_owned()), &mut text).unwrap();
        text.push(b']');
        let back = read_arguments(&text, &[("it".into(), ty)], usize::MAX, &mut |_| Ok(0));
        prop_assert_eq!(back, Ok(bytes));
    }

    #[test]
    fn no_bytes_make_the_writer_panic((ty, _) in any_typed_value(), bytes: Vec<u8>) {
        let mut text = Vec::new();
        if write_result(&bytes, Some(&ty), &mut |_| Some(String::new()), &mut text).is_ok() {
            prop_assert!(serde_json::from_slice::<Json>(&text).is_ok());
        }
    }

    #[test]
    fn every_value_comes_back((ty, value) in any_typed_value()) {
        prop_assert_eq!(read(&write(&value, &ty), &ty), Ok(value));
    }

    #[test]
    fn what_is_read_as_another_type_is_refused_or_fits_it(
        (ty, value) in any_typed_value(),
        (other, _) in any_typed_value(),
    ) {
        match read(&write(&value, &ty), &other) {
            Ok(value) => prop_assert_eq!(value.write(&mut Vec::new(), &other), Ok(())),
            Err(error) => prop_assert_eq!(error.kind(), ErrorKind::TypeMismatch),
        }
    }
}
