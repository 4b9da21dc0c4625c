use proptest::{collection::vec, option, prelude::*};

use super::{Damage, orders, taking, written};
use crate::{
    Contract, ErrorKind, Function, Kind, MAX_TYPE_DEPTH, Named, Reader, Resource, Role, Signature,
    Type,
    arbitrary::{any_type, seeded},
};

fn any_function() -> impl Strategy<Value = Function> {
    let handle = any::<bool>().prop_map(|imported| Resource::new("a:b/c@1.2.3", "r", imported));
    let ty = prop_oneof![
        8 => any_type(),
        1 => handle.clone().prop_map(Type::Own),
        1 => handle.prop_map(Type::Borrow),
        1 => option::of(any_type()).prop_map(|item| Type::Stream(item.map(Into::into))),
        1 => option::of(any_type()).prop_map(|value| Type::Future(value.map(Into::into))),
    ]
    .boxed();
    ("[a-z]{1,4}", vec(("[a-z]{1,2}", ty.clone()), 0..3), option::of(ty))
        .prop_map(|(name, params, result)| Function::new("a:b/c@1.2.3", &name, params, result))
}

fn service(functions: Vec<Function>) -> Contract {
    let kind = Kind { resource: None, interfaces: vec!["a:b/c@1.2.3".to_owned()] };
    Contract::new(kind, functions, "world w {}".into())
}

#[test]
fn a_signature_has_its_known_bytes() {
    let function = Function::new("a:b/c@0.2.7", "f", vec![("x".into(), orders(Type::F64))], None);
    let expected = b"\x09a:b/c@0.2\x01f\x01\x01x\x0d\x11\x02\x02id\x02\x05price\x0a\x00";
    assert_eq!(function.signature().as_bytes(), expected);
}

#[test]
fn a_signature_leaves_out_what_is_only_for_people() {
    let signature = |version: &str, name: &str, imported| {
        let interface = format!("a:b/c@{version}");
        let handle = Type::Own(Resource::new(&interface, "r", imported));
        let record = Type::Record(Named::new(name, vec![("x".to_owned(), handle)]));
        taking(&interface, "f", record).signature().clone()
    };
    assert_eq!(signature("0.2.0", "old", true), signature("0.2.1", "new", false));
    assert_ne!(signature("0.2.0", "old", true), signature("0.3.0", "old", true));
}

#[test]
fn a_name_gives_a_functions_role() {
    for (name, role, label) in [
        ("add", Role::Plain, "add"),
        ("[constructor]counter", Role::Constructor("counter"), "counter"),
        ("[static]counter.zero", Role::Static("counter"), "zero"),
        ("[method]counter.get", Role::Method("counter"), "get"),
    ] {
        let function = taking("", name, Type::U8);
        assert_eq!((function.role(), function.label()), (role, label));
    }
}

#[test]
fn a_difference_is_named_by_its_place() {
    let cases = |names: &[&str]| {
        Type::Enum(Named::new("", names.iter().map(|it| it.to_string()).collect()))
    };
    let failing = |err| Type::Result([None, err].into());
    let pair = |second| Type::Tuple([Type::U8, second].into());
    for (left, right, expected) in [
        (orders(Type::F32), orders(Type::F64), ["batch[].price", "f32", "f64"]),
        (pair(Type::U8), pair(Type::S8), ["batch.1", "u8", "s8"]),
        (failing(None), failing(Some(Type::U8)), ["batch.err", "nothing", "u8"]),
        (cases(&["a"]), cases(&["a", "b"]), ["batch", "no such case", "the case `b`"]),
    ] {
        let found = taking("", "f", left).difference(&taking("", "f", right)).unwrap();
        assert_eq!([found.place, found.left, found.right], expected);
    }
}

#[test]
fn a_contract_says_why_a_function_is_not_its_own() {
    let own = |name, ty| taking("a:b/c@1.2.3", name, ty);
    let contract = service(vec![own("[method]r.get", Type::U8), own("save", orders(Type::F64))]);
    assert_eq!(contract.find(taking("a:b/c@1.0.0", "save", orders(Type::F64)).signature()), Ok(1));
    let huge = Type::Tuple(vec![Type::U8; 10_000].into());
    for (wanted, kind, expected) in [
        (
            own("save", orders(Type::U8)),
            ErrorKind::TypeMismatch,
            "`batch[].price` is u8 for the caller, and f64 for the object",
        ),
        (own("save", huge), ErrorKind::TypeMismatch, "far larger"),
        (own("[method]r.get", Type::U8), ErrorKind::TypeMismatch, "on a service"),
        (own("safe", Type::U8), ErrorKind::NoSuchFunction, "did you mean `save`?"),
        (taking("a:b/c@2.0.0", "save", Type::U8), ErrorKind::NoSuchFunction, "in a:b/c@1.2.3"),
    ] {
        let error = contract.find(wanted.signature()).unwrap_err();
        assert!(error.kind() == kind && format!("{error:?}").contains(expected), "{error:?}");
    }
}

#[test]
fn a_type_that_is_too_deep_or_empty_is_refused() {
    let decodes = |ty: &[u8]| {
        let bytes = [b"\x00\x01f\x00\x01", ty].concat();
        Signature::from_bytes(&bytes).unwrap().to_function().is_ok()
    };
    let lists = |depth| [vec![13; depth], vec![0]].concat();
    assert!(decodes(&lists(MAX_TYPE_DEPTH)));
    assert!(!decodes(&lists(MAX_TYPE_DEPTH + 1)) && !decodes(&lists(200_000)));
    assert!((16..=20).all(|tag| !decodes(&[tag, 0])));
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn a_contract_comes_back_and_finds_each_function(functions in vec(any_function(), 0..4)) {
        let contract = service(functions);
        let bytes = written(|out| contract.write(out));
        let mut reader = Reader::new(&bytes);
        let back = Contract::read(&mut reader).unwrap();
        prop_assert_eq!(reader.finish(), Ok(()));
        prop_assert_eq!((back.kind(), back.wit()), (contract.kind(), contract.wit()));
        prop_assert_eq!(back.functions(), contract.functions());
        for function in contract.functions() {
            let sent = Signature::from_bytes(function.signature().as_bytes()).unwrap();
            prop_assert_eq!(back.functions()[back.find(&sent).unwrap()].signature(), &sent);
            prop_assert_eq!(sent.to_function().unwrap().difference(function), None);
        }
    }

    #[test]
    fn functions_differ_exactly_if_their_signatures_do(
        function in any_function(),
        damages in vec(Damage::any(), 32),
    ) {
        let contract = service(vec![function.clone()]);
        for bytes in damages.iter().map(|damage| damage.to(function.signature().as_bytes())) {
            let Ok(sent) = Signature::from_bytes(&bytes) else { continue };
            let decoded = sent.to_function().ok();
            let same = decoded.as_ref().is_some_and(|it| it.signature() == function.signature());
            prop_assert_eq!(contract.find(&sent).is_ok(), same, "{:x?}", bytes);
        }
    }

    #[test]
    fn a_damaged_contract_is_refused_or_comes_back(function in any_function(), damage in Damage::any()) {
        let bytes = damage.to(&written(|out| service(vec![function]).write(out)));
        if let Ok(contract) = Contract::read(&mut Reader::new(&bytes)) {
            let again = Contract::read(&mut Reader::new(&written(|out| contract.write(out)))).unwrap();
            prop_assert_eq!(again.functions(), contract.functions());
        }
    }
}
