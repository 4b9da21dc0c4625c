//! Finds the first place where two versions of a function disagree.

use std::fmt;

use crate::{Function, Type};

/// Where two functions differ, and what each side has there.
#[derive(Debug, PartialEq, Eq)]
pub struct Difference {
    /// Such as `batch[].price`, or `result.ok`.
    pub place: String,
    /// What the first function has.
    pub left: String,
    /// What the second has.
    pub right: String,
}

impl Function {
    /// The first difference between the two functions' parameters and results, if there is one.
    pub fn difference(&self, other: &Function) -> Option<Difference> {
        let found = members(self.params(), other.params(), "parameter", field).or_else(|| {
            payloads(self.result(), other.result()).map(|found| found.under(".result"))
        })?;
        let place = found.place.strip_prefix('.').unwrap_or("its parameters").to_owned();
        Some(Difference { place, ..found })
    }
}

impl Difference {
    fn here(left: impl fmt::Display, right: impl fmt::Display) -> Self {
        Self { place: String::new(), left: left.to_string(), right: right.to_string() }
    }

    fn under(mut self, step: &str) -> Self {
        self.place.insert_str(0, step);
        self
    }
}

fn types(left: &Type, right: &Type) -> Option<Difference> {
    match (left, right) {
        (Type::List(left), Type::List(right)) => Some(types(left, right)?.under("[]")),
        (Type::Stream(left), Type::Stream(right)) => {
            Some(payloads(left.as_deref(), right.as_deref())?.under("[]"))
        }
        (Type::Future(left), Type::Future(right)) => payloads(left.as_deref(), right.as_deref()),
        (Type::Option(left), Type::Option(right)) => types(left, right),
        (Type::Result(left), Type::Result(right)) => {
            [".ok", ".err"].into_iter().enumerate().find_map(|(at, step)| {
                Some(payloads(left[at].as_ref(), right[at].as_ref())?.under(step))
            })
        }
        (Type::Tuple(left), Type::Tuple(right)) if left.len() == right.len() => (0..left.len())
            .find_map(|at| Some(types(&left[at], &right[at])?.under(&format!(".{at}")))),
        (Type::Record(left), Type::Record(right)) => {
            members(&left.items, &right.items, "field", field)
        }
        (Type::Variant(left), Type::Variant(right)) => {
            members(&left.items, &right.items, "case", |(name, ty)| (name, ty.as_ref()))
        }
        (Type::Enum(left), Type::Enum(right)) => {
            members(&left.items, &right.items, "case", |name| (name, None))
        }
        (Type::Flags(left), Type::Flags(right)) => {
            members(&left.items, &right.items, "flag", |name| (name, None))
        }
        (Type::Own(left), Type::Own(right)) | (Type::Borrow(left), Type::Borrow(right)) => {
            (left.id() != right.id()).then(|| Difference::here(left.id(), right.id()))
        }
        _ => (left != right).then(|| Difference::here(left, right)),
    }
}

fn payloads(left: Option<&Type>, right: Option<&Type>) -> Option<Difference> {
    match (left, right) {
        (Some(left), Some(right)) => types(left, right),
        (Some(left), None) => Some(Difference::here(left, "nothing")),
        (None, Some(right)) => Some(Difference::here("nothing", right)),
        (None, None) => None,
    }
}

fn field((name, ty): &(String, Type)) -> (&String, Option<&Type>) {
    (name, Some(ty))
}

fn members<T>(
    left: &[T],
    right: &[T],
    noun: &str,
    parts: fn(&T) -> (&String, Option<&Type>),
) -> Option<Difference> {
    (0..left.len().max(right.len())).find_map(|at| {
        match (left.get(at).map(parts), right.get(at).map(parts)) {
            (Some((name, left)), Some((same, right))) if name == same => {
                Some(payloads(left, right)?.under(&format!(".{name}")))
            }
            (left, right) => {
                let show = |member: Option<(&String, _)>| match member {
                    Some((name, _)) => format!("the {noun} `{name}`"),
                    None => format!("no such {noun}"),
                };
                Some(Difference::here(show(left), show(right)))
            }
        }
    })
}
