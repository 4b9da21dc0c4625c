use std::sync::Arc;

use farcall_wire::{
    Contract, ErrorKind, Function, Kind, Named, Path, Result, Type, Value,
    arbitrary::{any_typed_value, seeded},
};
use proptest::prelude::*;
use wasm_wave::value as theirs;

use crate::expr::{
    coerce::coerce,
    literal::{Scope, Written, arguments},
    parse,
    print::Wave,
    resolve::resolve,
    syntax::Chain,
};

struct Empty;

impl<'a> Scope<'a> for Empty {
    fn knows(&self, _: &str) -> bool {
        false
    }

    fn value(&mut self, chain: &'a Chain<'a>, _: &Type, _: &Path<'_>) -> Result<Value> {
        Err(ErrorKind::NoSuchFunction.error(chain.text))
    }

    fn stream(&mut self, ty: &Type, written: &mut Written<'_, 'a>) -> Result<Value> {
        written(&farcall_wire::stream::collected(ty), self)
    }

    fn stdin(&mut self, path: &Path<'_>) -> Result<Value> {
        Err(path.error("there is none"))
    }
}

/// Reads `text` as the argument of `f(batch: ty)`.
fn read(text: &str, ty: &Type) -> Result<Value> {
    let source = format!("f({text})");
    let statement = parse(&source).unwrap().unwrap();
    let nodes = statement.chain.head().unwrap().arguments.as_ref().unwrap();
    let function = Function::new("", "f", vec![("batch".into(), ty.clone())], None);
    arguments(&function, nodes, &mut Empty).map(|mut values| values.remove(0))
}

fn print(value: &Value, ty: &Type) -> String {
    Wave { value, ty, urls: &[] }.to_string()
}

fn option(ty: Type) -> Type {
    Type::Option(Arc::new(ty))
}

fn list(ty: Type) -> Type {
    Type::List(Arc::new(ty))
}

fn orders() -> Type {
    let fields = vec![("price".into(), Type::U8), ("note".into(), option(Type::String))];
    list(Type::Record(Named::new("order", fields)))
}

fn status() -> Type {
    Type::Enum(Named::new("status", vec!["ok".into(), "not-found".into(), "none".into()]))
}

#[test]
fn values_are_read_in_every_form_that_wave_has() {
    let result = Type::Result(Arc::new([Some(Type::U8), None]));
    for (text, ty, printed) in [
        (
            "[{note: \"x\", price: 1,}, {%price: 2}]",
            orders(),
            r#"[{price: 1, note: some("x")}, {price: 2}]"#,
        ),
        ("", option(Type::U8), "none"),
        ("7", result, "ok(7)"),
        ("%none", option(status()), "some(%none)"),
        ("none", option(status()), "none"),
        ("[1, 2, // two\n 3,]", list(option(Type::F32)), "[some(1), some(2), some(3)]"),
        ("[1, 256]", list(Type::U16), "[1, 256]"),
        ("[nan, inf, -inf, -0, 1e3]", list(Type::F64), "[nan, inf, -inf, -0, 1000]"),
        ("\"\"\"\n  a\n   b\n  \"\"\"", Type::String, r#""a\n b""#),
        ("\"\u{1b}[2J\u{9b}\u{202e}\\u{0}é\"", Type::String, r#""\u{1b}[2J\u{9b}\u{202e}\u{0}é""#),
    ] {
        assert_eq!(print(&read(text, &ty).unwrap(), &ty), printed);
    }
}

#[test]
fn a_wrong_argument_gives_its_place_its_type_and_a_way_out() {
    for (text, ty, message, help) in [
        (
            "[{price: 1}, {price: \"2\"}]",
            orders(),
            "batch[1].price: expected u8, found the string \"2\"",
            "number",
        ),
        (
            "[{price: 256}]",
            orders(),
            "batch[0].price: expected u8, found the number 256",
            "0 to 255",
        ),
        ("[{prise: 1}]", orders(), "batch[0]: there is no field `prise`", "`price`"),
        ("[{note: none}]", orders(), "batch[0].price: expected u8, found nothing", ""),
        ("[{price: 1, price: 1}]", orders(), "batch[0]: the field `price` is given twice", ""),
        ("[1, 200]", list(Type::S8), "batch[1]: expected s8, found the number 200", "-128 to 127"),
        ("notFound", status(), "batch: expected status, found `notFound`", "`not-found`"),
        ("Ada", Type::String, "batch: expected string, found `Ada`", "double quotes"),
        ("1.0", Type::U32, "batch: expected u32, found the number 1.0", "whole"),
        ("1e39", Type::F32, "batch: expected f32, found the number 1e39", "too large"),
        (
            "1",
            option(option(Type::U8)),
            "batch: expected option<option<u8>>, found the number 1",
            "some",
        ),
        ("1, 2", Type::U8, "`f` takes 1 argument, and was given 2", ""),
    ] {
        let error = read(text, &ty).unwrap_err();
        assert_eq!((error.kind(), error.message()), (ErrorKind::TypeMismatch, message));
        assert!(error.help().unwrap_or_default().contains(help), "{error:?}");
        assert!(error.notes()[0].ends_with(&format!("f: func(batch: {ty})")), "{error:?}");
    }
}

#[test]
fn a_syntax_error_points_at_its_column() {
    for (text, column, message) in [
        ("add(1 2)", 7, "expected `,` or `)`, found `2`"),
        ("add(1, ", 7, "expected a value, but the EXPR ends"),
        ("é(\"a)", 3, "this quote is not closed"),
        ("f('ab')", 3, "single quotes hold exactly one char"),
        ("f(\"\\d\")", 4, "this is not an escape"),
        ("f(0x10)", 3, "`0x10` is not a number"),
        ("f([1, 02])", 7, "`02` is not a number"),
        ("f({\"id\": 1})", 4, "expected a name, found `\"`"),
        ("let c = 5", 9, "expected a call, found `5`"),
        ("let none = f()", 5, "expected a variable's name, found `none`"),
        ("add 1 2", 5, "expected `(`, found `1`"),
        ("f(); g()", 4, "expected the end, found `;`"),
        (&format!("f({}", "[".repeat(100_000)), 131, "this is nested over 128 deep"),
    ] {
        let error = parse(text).unwrap_err();
        assert_eq!((error.column(text), error.message.as_str()), (column, message));
    }
    let text = "f(\"計算\", ?)";
    assert_eq!(parse(text).unwrap_err().snippet(text), [text, "          ^"]);
}

#[test]
fn space_and_comments_are_no_statement() {
    for text in ["", " \r", "\u{feff}# note", "// note"] {
        assert_eq!(parse(text).unwrap(), None);
    }
}

fn find(text: &str) -> Result<String> {
    let functions = [
        ("", "greet"),
        ("a:b/text", "greet"),
        ("a:b/ints@1.2.3", "add"),
        ("a:b/ints@0.2.0-rc.1", "add"),
        ("a:b/floats", "add"),
        ("a:b/floats", "round-down"),
        ("a:b/things", "[constructor]counter"),
        ("a:b/things", "[static]counter.zero"),
        ("a:b/things", "[method]counter.get"),
    ];
    let functions = functions.map(|(interface, name)| Function::new(interface, name, vec![], None));
    let contract = Contract::new(Kind::default(), functions.into(), "".into());
    let statement = parse(text).unwrap().unwrap();
    let (function, ..) = resolve(&contract, &statement.chain.steps)?;
    Ok(format!("{}#{}", function.interface(), function.name()))
}

#[test]
fn a_name_needs_only_as_much_as_makes_it_unique() {
    for (text, function) in [
        ("greet", "#greet"),
        ("text.greet()", "a:b/text#greet"),
        ("floats.add()", "a:b/floats#add"),
        ("a:b/floats.add()", "a:b/floats#add"),
        ("a:b/ints@1.2.3.add()", "a:b/ints@1.2.3#add"),
        ("a:b/ints.add@1.0.0()", "a:b/ints@1.2.3#add"),
        ("ints@1.add()", "a:b/ints@1.2.3#add"),
        ("a:b/ints@0.2.0-rc.1.add()", "a:b/ints@0.2.0-rc.1#add"),
        ("counter(1).get()", "a:b/things#[constructor]counter"),
        ("counter.zero()", "a:b/things#[static]counter.zero"),
        ("a:b/things.counter.zero", "a:b/things#[static]counter.zero"),
    ] {
        assert_eq!(find(text).as_deref(), Ok(function), "{text}");
    }
}

#[test]
fn a_wrong_name_gets_the_right_one() {
    for (text, help) in [
        ("add()", "one of: a:b/ints@1.2.3.add, a:b/ints@0.2.0-rc.1.add, floats.add"),
        ("round_down()", "`round-down`?"),
        ("floats.roundDown()", "`floats.round-down`?"),
        ("text.round-down()", "`a:b/floats.round-down`?"),
        ("zero()", "`counter.zero`?"),
        ("counter.zeor()", "`counter.zero`?"),
        ("counter.get()", "`get` is a method"),
        ("ints@2.0.0.add()", "`a:b/ints@1.2.3.add`?"),
        ("multiply()", "its functions are greet, add, round-down, counter, counter.zero"),
    ] {
        let error = find(text).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::NoSuchFunction);
        assert!(error.help().unwrap().contains(help), "{text}: {error:?}");
    }
}

fn wave_type(ty: &Type) -> theirs::Type {
    use theirs::Type as T;
    let labels = |named: &Named<String>| named.items.clone();
    match ty {
        Type::Bool => T::BOOL,
        Type::S8 => T::S8,
        Type::U8 => T::U8,
        Type::S16 => T::S16,
        Type::U16 => T::U16,
        Type::S32 => T::S32,
        Type::U32 => T::U32,
        Type::S64 => T::S64,
        Type::U64 => T::U64,
        Type::F32 => T::F32,
        Type::F64 => T::F64,
        Type::Char => T::CHAR,
        Type::String => T::STRING,
        Type::List(ty) => T::list(wave_type(ty)),
        Type::Option(ty) => T::option(wave_type(ty)),
        Type::Result(of) => T::result(of[0].as_ref().map(wave_type), of[1].as_ref().map(wave_type)),
        Type::Tuple(types) => T::tuple(types.iter().map(wave_type).collect::<Vec<_>>()).unwrap(),
        Type::Record(of) => {
            T::record(of.items.iter().map(|(name, ty)| (name.as_str(), wave_type(ty)))).unwrap()
        }
        Type::Variant(_) => {
            T::variant(ty.cases().map(|(name, ty)| (name, ty.map(wave_type)))).unwrap()
        }
        Type::Enum(cases) => T::enum_ty(labels(cases)).unwrap(),
        Type::Flags(flags) => T::flags(labels(flags)).unwrap(),
        _ => unreachable!("no handles are generated"),
    }
}

proptest! {
    #![proptest_config(seeded(512))]

    #[test]
    fn what_is_printed_parses_back((ty, value) in any_typed_value()) {
        let text = print(&value, &ty);
        prop_assert!(!text.contains(char::is_control));
        prop_assert_eq!(read(&text, &ty), Ok(value));
    }

    #[test]
    fn wasm_wave_reads_it_and_prints_the_same((ty, value) in any_typed_value()) {
        let text = print(&value, &ty);
        let parsed: theirs::Value = wasm_wave::from_str(&wave_type(&ty), &text).unwrap();
        prop_assert_eq!(wasm_wave::to_string(&parsed).unwrap(), text);
    }

    #[test]
    fn a_result_fits_its_own_type_and_is_never_misfitted_to_another(
        (ty, value) in any_typed_value(),
        (other, _) in any_typed_value(),
    ) {
        let fitted = |to| coerce((&value, &ty), to, &Path::Root("x"), &mut |at, _, _| Ok(at));
        prop_assert_eq!(fitted(&ty), Ok(value.clone()));
        for value in [fitted(&other), read(&print(&value, &ty), &other)].into_iter().flatten() {
            prop_assert_eq!(value.write(&mut Vec::new(), &other), Ok(()));
        }
    }

    #[test]
    fn any_text_parses_or_is_pointed_at(text in r#"(let |f\(|"""|\\u\{|[-a1é.,:/@%<>#'"\\\n ()\[\]{}]){0,12}"#) {
        if let Err(error) = parse(&text) {
            prop_assert!(error.column(&text) <= text.chars().count() + 1);
            prop_assert!(error.snippet(&text)[1].ends_with('^'));
        }
    }
}
