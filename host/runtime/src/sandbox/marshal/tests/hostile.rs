//! Guests that break the canonical ABI. Each gets an error that names its fault.

use farcall_wire::{Named, Type, Value};
use wasmtime::{Engine, component::Component};

use super::{
    ENCODINGS, answering, call, encode,
    guest::{BUMP, Shape},
    lowered, start,
};
use crate::sandbox::marshal::width;

/// The size of a guest's memory.
pub(super) const END: u32 = 4 << 16;
const ALLOWANCE: usize = 1 << 20;

/// Calls the guest that `text` is, with `arguments`. Its import answers `answer`.
async fn check(shape: &Shape, text: &str, (arguments, answer): (Vec<u8>, Vec<u8>), fault: &str) {
    let engine = Engine::default();
    let component = Component::new(&engine, wat::parse_str(text).unwrap()).unwrap();
    let (mut store, _, func) = start(&answering(&engine, shape, answer), &component).await;
    store.set_hostcall_fuel(ALLOWANCE);
    let outcome = call(&mut store, func, width(&shape.result), lowered(arguments)).await;
    let error = format!("{:#}", outcome.err().unwrap_or_else(|| panic!("{shape:?}: no {fault}")));
    assert!(error.contains(fault), "{shape:?}: {error}");
}

/// `words` are at the start of memory. The first are a bad `ty`, which the guest returns from its
/// export, and in a second run passes to its import.
async fn check_lifting(ty: Type, encoding: &'static str, words: &[u32], fault: &str) {
    let bytes = words.iter().flat_map(|word| word.to_le_bytes());
    let data: String = bytes.map(|byte| format!("\\{byte:02x}")).collect();
    let flat = &words[..width([&ty])];
    let returned = format!("(i32.const {})", if flat.len() == 1 { flat[0] } else { 0 });
    let shape = Shape { params: Vec::new(), result: Some(ty.clone()), encoding };
    check(&shape, &shape.component(BUMP, &data, &returned), Default::default(), fault).await;

    // `in` has the import's type, so it is given a good value first.
    let passed: String = flat.iter().map(|word| format!("(i32.const {word})")).collect();
    let shape = Shape { params: vec![ty], result: None, encoding };
    let text = shape.component(BUMP, &data, &format!("(call $out {passed})"));
    check(&shape, &text, (vec![0], Vec::new()), fault).await;
}

fn list(element: Type) -> Type {
    Type::List(element.into())
}

#[tokio::test]
async fn a_bad_pointer_is_an_error() {
    for encoding in ENCODINGS {
        for words in [[END - 2, 3], [END + 2, 0], [u32::MAX - 1, 4], [8, u32::MAX]] {
            check_lifting(Type::String, encoding, &words, "out of bounds").await;
        }
    }
    check_lifting(list(Type::U64), "utf8", &[8, 1 << 29], "out of bounds").await;
    check_lifting(list(Type::String), "utf8", &[8, 1, END, 1], "out of bounds").await;
    check_lifting(list(Type::U64), "utf8", &[4, 1], "not aligned").await;
    check_lifting(Type::String, "utf16", &[9, 1], "not aligned").await;
    check_lifting(Type::String, "latin1+utf16", &[9, 1], "not aligned").await;
}

#[tokio::test]
async fn a_bad_place_for_parameters_or_a_result_is_an_error() {
    let wide = Type::Tuple(vec![Type::U32; 17].into());
    let zeros = || vec![0; 17];
    for (at, fault) in
        [(2, "not aligned"), (END - 4, "out of bounds"), (u32::MAX - 3, "out of bounds")]
    {
        let shape =
            Shape { params: vec![wide.clone()], result: Some(wide.clone()), encoding: "utf8" };
        for body in [
            format!("(i32.const {at})"),
            format!("(call $out (i32.const {at}) (i32.const 0)) (i32.const 0)"),
            format!("(call $out (i32.const 0) (i32.const {at})) (i32.const 0)"),
        ] {
            check(&shape, &shape.component(BUMP, "", &body), (zeros(), zeros()), fault).await;
        }
    }
}

#[tokio::test]
async fn a_case_that_the_type_lacks_is_an_error() {
    let variant = Type::Variant(Named::new(
        "",
        vec![("a".to_owned(), None), ("b".to_owned(), Some(Type::U8))],
    ));
    let cases = Type::Enum(Named::new("", vec!["a".to_owned(), "b".to_owned()]));
    for ty in [variant, cases, Type::Option(Type::U8.into()), Type::Result([None, None].into())] {
        check_lifting(ty.clone(), "utf8", &[2, 0], "case 2").await;
        check_lifting(list(ty), "utf8", &[8, 1, 255], "case 255").await;
    }
}

#[tokio::test]
async fn what_is_not_unicode_is_an_error() {
    check_lifting(Type::Char, "utf8", &[0xd800], "char").await;
    check_lifting(list(Type::Char), "utf8", &[8, 1, 0x11_0000], "char").await;
    check_lifting(Type::String, "utf8", &[8, 2, 0x80c0], "invalid utf-8").await;
    check_lifting(list(Type::String), "utf8", &[8, 1, 16, 16, 0, 0, 0, 1 << 31], "utf-8").await;
    check_lifting(Type::String, "utf16", &[8, 1, 0xd800], "unpaired surrogate").await;
    check_lifting(Type::String, "latin1+utf16", &[8, 1 | 1 << 31, 0xdc00], "unpaired surrogate")
        .await;
}

#[tokio::test]
async fn aliases_of_one_string_are_charged_each_time() {
    let words = [vec![8, 100], [1 << 12, 50_000].repeat(100)].concat();
    for encoding in ENCODINGS {
        check_lifting(list(Type::String), encoding, &words, "too large").await;
    }
    check_lifting(list(list(Type::U16)), "utf8", &words, "too large").await;
    let short = [vec![8, 400], [3208, 400].repeat(400), [1 << 16, 16].repeat(400)].concat();
    check_lifting(list(list(Type::String)), "utf8", &short, "too large").await;
}

#[tokio::test]
async fn a_lying_allocator_is_an_error() {
    let text = || Value::String("añ€".to_owned());
    let numbers = || Value::Items(vec![Value::Unsigned(1); 17]);
    for (ty, value, encoding) in [
        (Type::String, text(), "utf16"),
        (Type::String, text(), "latin1+utf16"),
        (list(Type::String), Value::Items(vec![text()]), "utf8"),
        (list(Type::F64), Value::Items(vec![Value::F64(1.0)]), "utf8"),
        (Type::Tuple(vec![Type::U32; 17].into()), numbers(), "utf8"),
    ] {
        let bytes = encode([&value], [&ty]);
        let shape = Shape { params: vec![ty], result: None, encoding };
        for (realloc, fault) in [
            ("(i32.const 1)", "not aligned"),
            ("(i32.const -8)", "beyond end of memory"),
            (&format!("(i32.const {END})"), "beyond end of memory"),
            ("unreachable", "unreachable"),
        ] {
            check(&shape, &shape.component(realloc, "", ""), (bytes.clone(), Vec::new()), fault)
                .await;
        }
    }
}
