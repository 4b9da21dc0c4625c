//! Passes what one call returned to another, whose parameter need not be of the very same type.
//!
//! A value fits wherever its printed form would: numbers by range, fields, cases and flags by name.
//! `some(x)` and `ok(x)` also fit where `x` does, and the other way round.

use farcall_wire::{Path, Result, Type, Value};

use super::{
    cases::{flat, has_keyword_cases, success},
    literal::{bytes_as_list, list, number},
    print::Wave,
};

/// Gives a handle's new index, from its old one and the type that it must have.
pub(super) type Handles<'a> = dyn FnMut(usize, &Type, &Path<'_>) -> Result<usize> + 'a;

/// Converts `value` from type `from` to type `to`.
pub(super) fn coerce(
    (value, from): (&Value, &Type),
    to: &Type,
    path: &Path<'_>,
    handles: &mut Handles<'_>,
) -> Result<Value> {
    let mismatch = || path.expected(to, format_args!("a value of type {from}"));
    let same_wrapper = std::mem::discriminant(from) == std::mem::discriminant(to);
    if has_keyword_cases(from) && !same_wrapper {
        let found = || path.expected(to, Wave { value, ty: from, urls: &[] }.brief());
        return coerce(unwrap(value, from).ok_or_else(found)?, to, path, handles);
    }
    if let Some((case, inner)) = flat(to).filter(|_| !same_wrapper) {
        return Ok(Value::Case(case, Some(Box::new(coerce((value, from), inner, path, handles)?))));
    }
    match (value, from, to) {
        (
            Value::Bool(_) | Value::Char(_) | Value::String(_) | Value::F32(_) | Value::F64(_),
            ..,
        ) if from == to => Ok(value.clone()),
        (Value::Unsigned(_) | Value::Signed(_) | Value::F32(_) | Value::F64(_), ..) => {
            number(&Wave { value, ty: from, urls: &[] }.to_string(), to, path)
        }
        (Value::Bytes(bytes), _, Type::List(to)) => bytes_as_list(bytes, to, path),
        (Value::Items(items), Type::List(from), Type::List(to)) => {
            let items = items.iter().enumerate();
            list(
                to,
                items.map(|(at, item)| coerce((item, from), to, &Path::Element(path, at), handles)),
            )
        }
        (Value::Items(items), Type::Tuple(from), Type::Tuple(to)) if from.len() == to.len() => {
            let members = items.iter().zip(&**from).zip(&**to).enumerate();
            let members =
                members.map(|(at, (item, to))| coerce(item, to, &Path::Member(path, at), handles));
            members.collect::<Result<_>>().map(Value::Items)
        }
        (_, Type::Record(had), Type::Record(wanted)) if had.items.len() == wanted.items.len() => {
            let fields = wanted.items.iter().map(|(name, to)| {
                coerce(
                    field(value, from, name).ok_or_else(mismatch)?,
                    to,
                    &Path::Field(path, name),
                    handles,
                )
            });
            fields.collect::<Result<_>>().map(Value::Items)
        }
        (Value::Case(at, payload), ..) => {
            let (name, from) = from.case(*at).ok_or_else(mismatch)?;
            let at = to.cases().position(|(case, _)| case == name).ok_or_else(mismatch)?;
            match (payload.as_deref().zip(from), to.case(at).and_then(|(_, to)| to)) {
                (Some(had), Some(to)) => {
                    Ok(Value::Case(at, Some(Box::new(coerce(had, to, path, handles)?))))
                }
                (None, None) => Ok(Value::Case(at, None)),
                _ => Err(mismatch()),
            }
        }
        (Value::Flags(bits), Type::Flags(had), Type::Flags(wanted)) => {
            let mut set = had.items.iter().zip(0..u32::BITS).filter(|(_, at)| bits >> at & 1 == 1);
            let bit = |name| wanted.items.iter().take(32).position(|flag| flag == name);
            let bits = set.try_fold(0, |bits, (name, _)| Some(bits | 1 << bit(name)?));
            bits.map(Value::Flags).ok_or_else(mismatch)
        }
        (Value::Handle(at), Type::Own(_) | Type::Borrow(_), Type::Own(_) | Type::Borrow(_)) => {
            handles(*at, to, path).map(Value::Handle)
        }
        // Items are passed on unread, so they cannot be converted.
        (Value::Handle(at), ..) if from == to => handles(*at, to, path).map(Value::Handle),
        _ => Err(mismatch()),
    }
}

/// The `x` of `some(x)` or `ok(x)`.
pub(super) fn unwrap<'v>(value: &'v Value, ty: &'v Type) -> Option<(&'v Value, &'v Type)> {
    match (value, success(ty)?) {
        (Value::Case(case, Some(inner)), (success, ty)) if *case == success => Some((inner, ty)),
        _ => None,
    }
}

/// A record's field.
pub(super) fn field<'v>(
    value: &'v Value,
    ty: &'v Type,
    name: &str,
) -> Option<(&'v Value, &'v Type)> {
    let (Value::Items(items), Type::Record(record)) = (value, ty) else { return None };
    let mut fields = items.iter().zip(&record.items);
    fields.find_map(|(item, (field, ty))| (field == name).then_some((item, ty)))
}
