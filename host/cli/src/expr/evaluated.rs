//! What a call returned, with the references that keep its objects alive.

use std::collections::HashSet;

use farcall_client::{ObjectId, Payload, Reference, hosting::prelude::*};
use farcall_wire::{Error, ErrorKind, Path, Resource, Result, Type, Value};

use super::{
    cases::has_keyword_cases,
    coerce::{coerce, field, unwrap},
    print::Wave,
    syntax::Step,
};

/// A value, its type and its objects.
#[derive(Clone)]
pub(crate) struct Evaluated {
    pub value: Value,
    pub ty: Type,
    /// What each handle stands for, until it is dropped or given away.
    references: Vec<Option<Reference>>,
}

/// The references that go with a call's arguments.
#[derive(Default)]
pub(super) struct Outgoing {
    pub references: Vec<Reference>,
    /// The objects that are passed as `own`.
    pub given: HashSet<ObjectId>,
}

impl Evaluated {
    pub(super) fn new(value: Value, ty: Type, references: Vec<Reference>) -> Self {
        Self { value, ty, references: references.into_iter().map(Some).collect() }
    }

    /// Wraps one object as a value.
    pub(super) fn object(reference: Reference) -> Self {
        let id = reference.kind().and_then(|kind| kind.resource.clone());
        let id = id.as_deref().unwrap_or(Resource::ANY);
        let (interface, name) = id.split_once('#').unwrap_or(("", id));
        Self::new(
            Value::Handle(0),
            Type::Own(Resource::new(interface, name, false)),
            vec![reference],
        )
    }

    /// Each handle's URL.
    pub fn urls(&self) -> Vec<String> {
        self.references.iter().map(|it| it.as_ref().map_or("dropped".to_owned(), url)).collect()
    }

    /// The value as a message.
    pub(super) fn to_payload(&self) -> Result<Payload> {
        let mut bytes = Vec::new();
        self.value.write(&mut bytes, &self.ty)?;
        let references =
            (0..self.references.len()).map(|at| self.reference(at, "the value").cloned());
        Ok(Payload { bytes: bytes.into(), references: references.collect::<Result<_>>()? })
    }

    pub(super) fn references(&self) -> impl Iterator<Item = &Reference> {
        self.references.iter().flatten()
    }

    pub(super) fn forget(&mut self, gone: &HashSet<ObjectId>) {
        for reference in &mut self.references {
            reference.take_if(|reference| gone.contains(&reference.id()));
        }
    }

    /// The object in this value, or in its `some` or `ok`. `name` is for errors.
    pub(super) fn as_object(&self, name: &str) -> Result<Option<&Reference>> {
        match self.unwrapped(name)? {
            (Value::Handle(at), Type::Own(_) | Type::Borrow(_)) => {
                self.reference(*at, name).map(Some)
            }
            _ => Ok(None),
        }
    }

    /// A record's field, or an item of a list or tuple.
    pub(super) fn part(&self, step: &Step<'_>, name: &str) -> Result<Self> {
        let (value, ty) = self.unwrapped(name)?;
        let byte;
        let part = match (step, value, ty) {
            (Step::Word(word), ..) if word.arguments.is_none() => field(value, ty, word.label),
            (Step::Index(at), Value::Items(items), Type::List(ty)) => {
                items.get(*at).zip(Some(&**ty))
            }
            (Step::Index(at), Value::Items(items), Type::Tuple(types)) => {
                items.get(*at).zip(types.get(*at))
            }
            (Step::Index(at), Value::Bytes(bytes), Type::List(ty)) => {
                byte = bytes.get(*at).map(|byte| Value::Unsigned((*byte).into()));
                byte.as_ref().zip(Some(&**ty))
            }
            _ => None,
        };
        let (value, ty) = part.ok_or_else(|| {
            let wanted = match step {
                Step::Word(word) if word.arguments.is_some() => format!("method `{}`", word.label),
                Step::Word(word) => format!("field `{}`", word.label),
                Step::Index(at) => format!("item {at}"),
            };
            ErrorKind::TypeMismatch
                .error(format!("`{name}` has no {wanted}"))
                .with_note(format!("it is the {ty} {}", Wave { value, ty, urls: &[] }.brief()))
        })?;
        // The part must not keep the whole's other objects alive.
        let mut references = Vec::new();
        let value = coerce((value, ty), ty, &Path::Root(name), &mut |at, _, _| {
            references.push(self.references.get(at).cloned().flatten());
            Ok(references.len() - 1)
        })?;
        Ok(Self { value, ty: ty.clone(), references })
    }

    /// Converts this value to an argument of type `to`.
    pub(super) fn pass(
        &self,
        name: &str,
        to: &Type,
        path: &Path<'_>,
        out: &mut Outgoing,
    ) -> Result<Value> {
        coerce((&self.value, &self.ty), to, path, &mut |at, ty, path| {
            let reference = self.reference(at, name)?;
            if let Type::Own(resource) | Type::Borrow(resource) = ty {
                reference.check_fits(resource).map_err(|error| error.at(&path.to_string()))?;
            }
            // A parcel travels by value, so ours stays good.
            if matches!(ty, Type::Own(_)) && reference.as_parcel().is_none() {
                out.given.insert(reference.id());
            }
            out.references.push(reference.clone());
            Ok(out.references.len() - 1)
        })
    }

    /// The value without any `some(…)` and `ok(…)` around it.
    fn unwrapped(&self, name: &str) -> Result<(&Value, &Type)> {
        let (mut value, mut ty) = (&self.value, &self.ty);
        while has_keyword_cases(ty) {
            (value, ty) = unwrap(value, ty).ok_or_else(|| {
                let found = Wave { value, ty, urls: &[] }.brief();
                ErrorKind::TypeMismatch
                    .error(format!("`{name}` is {found}, which has nothing to use"))
            })?;
        }
        Ok((value, ty))
    }

    pub(super) fn reference(&self, at: usize, name: &str) -> Result<&Reference> {
        self.references.get(at).and_then(Option::as_ref).ok_or_else(|| gone(name))
    }
}

/// A parcel is a copy and lives nowhere, so it is named by its code.
pub(super) fn url(reference: &Reference) -> String {
    match reference.as_parcel() {
        Some(parcel) => format!("parcel:{}", parcel.digest()),
        None => reference.to_string(),
    }
}

fn gone(name: &str) -> Error {
    ErrorKind::NoSuchObject
        .error(format!("the object in `{name}` was dropped or given away"))
        .with_help(
            "`drop` gives an object up, and so does passing it where the type is not `borrow<…>`",
        )
}
