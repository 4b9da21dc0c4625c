//! Conversions against a model that works on whole values, over pairs of types that differ a little.

use std::sync::Arc;

use proptest::{collection::vec, prelude::*};

use super::{Damage, written};
use crate::{
    Conversion, Effect, ErrorKind, Function, Named, Reader, Sides, Type, Value,
    arbitrary::{any_type, seeded, value_of},
    changes,
};

/// `ty` after edits such as people make. `dice` chooses them.
fn edited(ty: &Type, dice: &mut impl Iterator<Item = u8>) -> Type {
    fn members<T>(mut items: Vec<T>, roll: u8, new: T) -> Vec<T> {
        let at = usize::from(roll / 16) % items.len();
        match roll % 8 {
            0 | 1 if items.len() < 32 => items.insert(at, new),
            2 if items.len() > 1 => _ = items.remove(at),
            3 => items.rotate_left(at),
            4 => items.reverse(),
            _ => {}
        }
        items
    }
    let (roll, new) = (dice.next().unwrap_or(7), "new".to_owned());
    let mut inner = |ty: &Type| edited(ty, dice);
    match ty {
        Type::List(element) => Type::List(inner(element).into()),
        Type::Option(value) => Type::Option(inner(value).into()),
        Type::Result(cases) => {
            Type::Result(cases.each_ref().map(|it| it.as_ref().map(&mut inner)).into())
        }
        Type::Tuple(types) => Type::Tuple(types.iter().map(inner).collect()),
        Type::Record(record) => {
            let fields = record.items.iter().map(|(name, ty)| (name.clone(), inner(ty))).collect();
            let ty = if roll % 32 == 0 { Type::U8 } else { Type::Option(Type::String.into()) };
            Type::Record(Named::new("", members(fields, roll, (new, ty))))
        }
        Type::Variant(variant) => {
            let cases =
                variant.items.iter().map(|(name, ty)| (name.clone(), ty.as_ref().map(&mut inner)));
            Type::Variant(Named::new("", members(cases.collect(), roll, (new, Some(Type::U8)))))
        }
        Type::Enum(cases) => Type::Enum(Named::new("", members(cases.items.clone(), roll, new))),
        Type::Flags(flags) => Type::Flags(Named::new("", members(flags.items.clone(), roll, new))),
        _ if roll == 0 => Type::U16,
        _ => ty.clone(),
    }
}

/// What the receiver must get, or `None` if it has no place for a part of `value`.
fn expected(value: &Value, from: &Type, to: &Type, is_result: bool) -> Option<Value> {
    Some(match (value, from, to) {
        (Value::Items(items), Type::List(from), Type::List(to)) => Value::Items(
            items.iter().map(|it| expected(it, from, to, is_result)).collect::<Option<_>>()?,
        ),
        (Value::Items(items), Type::Tuple(from), Type::Tuple(to)) => Value::Items(
            (0..items.len())
                .map(|at| expected(&items[at], &from[at], &to[at], is_result))
                .collect::<Option<_>>()?,
        ),
        (Value::Items(items), Type::Record(from), Type::Record(to)) => {
            let sent = || from.items.iter().zip(items);
            let mut dropped =
                sent().filter(|((name, _), _)| to.items.iter().all(|it| it.0 != *name));
            (is_result || dropped.all(|(_, value)| *value == Value::Case(0, None))).then_some(())?;
            let field = |(name, to): &(String, Type)| match sent().find(|(it, _)| it.0 == *name) {
                Some(((_, from), value)) => expected(value, from, to, is_result),
                None => Some(Value::Case(0, None)),
            };
            Value::Items(to.items.iter().map(field).collect::<Option<_>>()?)
        }
        (Value::Case(at, payload), ..) => {
            let (name, from) = from.case(*at)?;
            let at = to.cases().position(|(own, _)| own == name)?;
            match payload {
                Some(it) => {
                    Value::Case(at, Some(expected(it, from?, to.case(at)?.1?, is_result)?.into()))
                }
                None => Value::Case(at, None),
            }
        }
        (Value::Flags(bits), Type::Flags(from), Type::Flags(to)) => {
            let set = from.items.iter().enumerate().filter(|(at, _)| bits >> at & 1 == 1);
            let bit = |(_, name)| Some(1 << to.items.iter().position(|it| it == name)?);
            Value::Flags(set.map(bit).sum::<Option<u32>>()?)
        }
        _ => value.clone(),
    })
}

/// The functions of a caller and a callee between which a `from` is sent, and received as a `to`.
fn functions(from: &Type, to: &Type, is_result: bool) -> [Function; 2] {
    match is_result {
        true => [to, from].map(|ty| Function::new("", "f", Vec::new(), Some(ty.clone()))),
        false => [from, to].map(|ty| Function::new("", "f", vec![("x".into(), ty.clone())], None)),
    }
}

fn any_message() -> impl Strategy<Value = (Type, Type, Value, bool)> {
    (any_type(), vec(any::<u8>(), 40), any::<[bool; 2]>()).prop_flat_map(
        |(ty, dice, [swaps, is_result])| {
            let other = edited(&ty, &mut dice.into_iter());
            let (from, to) = if swaps { (other, ty) } else { (ty, other) };
            (Just(from.clone()), Just(to), value_of(&from), Just(is_result))
        },
    )
}

proptest! {
    #![proptest_config(seeded(3000))]

    #[test]
    fn a_value_arrives_as_it_was_meant_or_is_refused_as_foretold(
        (from, to, value, is_result) in any_message(),
        damage in Damage::any(),
    ) {
        let [caller, callee] = functions(&from, &to, is_result);
        let worst = changes(&caller, &callee, Effect::Harmless, usize::MAX).iter().map(|it| it.effect).max();
        prop_assert_eq!(worst.is_none(), caller.signature() == callee.signature());
        let conversion = Conversion::between(caller.signature(), callee.signature());
        prop_assert_eq!(conversion.is_none(), worst == Some(Effect::FailsAll));
        let Some(conversion) = conversion else { return Ok(()) };
        let plan = if is_result { &conversion.result } else { &conversion.arguments };
        let sent = written(|out| value.write(out, &from).unwrap());
        match (plan.apply(&sent, 1 << 20), expected(&value, &from, &to, is_result)) {
            (Ok(converted), Some(expected)) => {
                let bytes = converted.map_or(sent.clone(), |it| it.bytes);
                let mut reader = Reader::new(&bytes);
                prop_assert_eq!((Value::read(&mut reader, &to), reader.finish()), (Ok(expected), Ok(())));
            }
            (Err(error), None) => {
                let kind = if is_result { ErrorKind::UnknownOutcome } else { ErrorKind::TypeMismatch };
                prop_assert_eq!((error.kind(), worst), (kind, Some(Effect::FailsSome)));
            }
            (outcome, expected) => prop_assert!(false, "{outcome:?} in place of {expected:?}"),
        }
        _ = plan.apply(&damage.to(&sent), 1 << 20);
    }
}

fn order(fields: &[(&str, Type)]) -> Type {
    Type::Record(Named::new(
        "order",
        fields.iter().map(|(name, ty)| (name.to_string(), ty.clone())).collect(),
    ))
}

#[test]
fn every_change_is_told_in_plain_words() {
    let text = Type::Option(Arc::new(Type::String));
    let old = order(&[("id", Type::U32), ("note", text.clone()), ("a", Type::U8), ("b", Type::U8)]);
    let new = order(&[
        ("id", Type::U64),
        ("b", Type::U8),
        ("a", Type::U8),
        ("coupon", text),
        ("tax", Type::U8),
    ]);
    let [caller, callee] = functions(&old, &new, false);
    let found = changes(&caller, &callee, Effect::Harmless, 10);
    let told = Vec::from_iter(found.iter().map(|it| (it.describe(Sides::OldCaller), it.effect)));
    let expected = [
        ("`x.id` was u32, and is now u64", Effect::FailsAll),
        ("`order` no longer has the field `note`", Effect::FailsSome),
        ("`order` has a new field `coupon`", Effect::Harmless),
        ("`order` has a new field `tax`, which is not an option", Effect::FailsAll),
        ("`order` has its fields in another order", Effect::Harmless),
    ];
    assert_eq!(told, expected.map(|(text, effect)| (text.to_owned(), effect)));
}

#[test]
fn a_small_message_cannot_grow_past_the_limit() {
    let names = Vec::from_iter((0..1000).map(|at| format!("n{at}")));
    let wide = Vec::from_iter(names.iter().map(|it| (&**it, Type::Option(Type::U8.into()))));
    let [from, to] = [&wide[..1], &wide].map(|fields| Type::List(order(fields).into()));
    let [caller, callee] = functions(&from, &to, false);
    let plan = &Conversion::between(caller.signature(), callee.signature()).unwrap().arguments;
    let hundred = [&[100], &[0; 100][..]].concat();
    assert_eq!(plan.apply(&hundred, 100_001).unwrap().unwrap().bytes.len(), 100_001);
    assert_eq!(plan.apply(&hundred, 100_000).unwrap_err().kind(), ErrorKind::Limit);
}
