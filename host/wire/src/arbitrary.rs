//! Generators of types and values, for property tests here and in the crates above.

use std::sync::Arc;

use proptest::{
    collection::vec,
    option,
    prelude::*,
    sample::select,
    test_runner::{Config, RngSeed},
};

use crate::{Named, Type, Value, type_codec::PRIMITIVES};

/// A fixed seed, so that a run is the same everywhere.
pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(7099), failure_persistence: None, ..Config::default() }
}

/// Any type without handles.
pub fn any_type() -> impl Strategy<Value = Type> {
    let labels = |count: usize| (0..count).map(label).collect();
    let leaf = prop_oneof![
        8 => select(PRIMITIVES.to_vec()),
        1 => select(vec![1, 3, 256, 257]).prop_map(move |count| Type::Enum(Named::new("", labels(count)))),
        1 => select(vec![1, 8, 9, 17, 32]).prop_map(move |count| Type::Flags(Named::new("", labels(count)))),
    ];
    leaf.prop_recursive(4, 32, 5, |inner| {
        prop_oneof![
            inner.clone().prop_map(|ty| Type::List(Arc::new(ty))),
            inner.clone().prop_map(|ty| Type::Option(Arc::new(ty))),
            [option::of(inner.clone()), option::of(inner.clone())]
                .prop_map(|cases| Type::Result(Arc::new(cases))),
            vec(inner.clone(), 1..6).prop_map(|types| Type::Tuple(types.into())),
            vec(inner.clone(), 1..6).prop_map(|types| Type::Record(labelled(types))),
            vec(option::of(inner), 1..5).prop_map(|types| Type::Variant(labelled(types))),
        ]
    })
}

/// Any type without handles, and a value of it.
pub fn any_typed_value() -> impl Strategy<Value = (Type, Value)> {
    any_type().prop_flat_map(|ty| (Just(ty.clone()), value_of(&ty)))
}

/// Any value of `ty` but NaN, which is not equal to itself.
pub fn value_of(ty: &Type) -> BoxedStrategy<Value> {
    // Numbers are shifted, so that every length of LEB128 is as likely as any other.
    let unsigned = |bits: u32| {
        (any::<u64>(), 64 - bits..64).prop_map(|(n, by)| Value::Unsigned(n >> by)).boxed()
    };
    let signed = |bits: u32| {
        (any::<i64>(), 64 - bits..64).prop_map(|(n, by)| Value::Signed(n >> by)).boxed()
    };
    match ty {
        Type::Bool => any::<bool>().prop_map(Value::Bool).boxed(),
        Type::S8 => signed(8),
        Type::U8 => unsigned(8),
        Type::S16 => signed(16),
        Type::U16 => unsigned(16),
        Type::S32 => signed(32),
        Type::U32 => unsigned(32),
        Type::S64 => signed(64),
        Type::U64 => unsigned(64),
        Type::F32 => any::<f32>().prop_map(Value::F32).boxed(),
        Type::F64 => any::<f64>().prop_map(Value::F64).boxed(),
        Type::Char => any::<char>().prop_map(Value::Char).boxed(),
        Type::String => vec(any::<char>(), 0..8)
            .prop_map(|chars| Value::String(chars.into_iter().collect()))
            .boxed(),
        Type::List(element) if **element == Type::U8 => {
            vec(any::<u8>(), 0..20).prop_map(Value::Bytes).boxed()
        }
        Type::List(element) => vec(value_of(element), 0..4).prop_map(Value::Items).boxed(),
        Type::Tuple(_) | Type::Record(_) => ty
            .children()
            .into_iter()
            .map(value_of)
            .collect::<Vec<_>>()
            .prop_map(Value::Items)
            .boxed(),
        Type::Option(inner) => one_of(vec![None, Some((**inner).clone())]),
        Type::Result(cases) => one_of(cases.to_vec()),
        Type::Variant(variant) => one_of(variant.items.iter().map(|(_, ty)| ty.clone()).collect()),
        Type::Enum(cases) => one_of(vec![None; cases.items.len()]),
        Type::Flags(flags) => {
            let unused = 32 - flags.items.len();
            any::<u32>().prop_map(move |bits| Value::Flags(bits >> unused)).boxed()
        }
        Type::Own(_) | Type::Borrow(_) | Type::Stream(_) | Type::Future(_) => {
            Just(Value::Handle(0)).boxed()
        }
    }
}

fn one_of(payloads: Vec<Option<Type>>) -> BoxedStrategy<Value> {
    (0..payloads.len())
        .prop_flat_map(move |case| match &payloads[case] {
            Some(ty) => {
                value_of(ty).prop_map(move |value| Value::Case(case, Some(Box::new(value)))).boxed()
            }
            None => Just(Value::Case(case, None)).boxed(),
        })
        .boxed()
}

fn label(at: usize) -> String {
    format!("n{at}")
}

fn labelled<T>(items: Vec<T>) -> Arc<Named<(String, T)>> {
    Named::new("", items.into_iter().enumerate().map(|(at, item)| (label(at), item)).collect())
}
