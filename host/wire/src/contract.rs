//! What an object can do: its functions, found by the signature that a caller names.

use std::sync::Arc;

use crate::{
    Conversion, Effect, Error, ErrorKind, Fingerprint, Function, Malformed, Reader, Resource, Role,
    Sides, Signature, Writer, changes, stream,
    text::nearest,
    track,
    type_codec::{Names, Room},
};

const MAX_FUNCTIONS: usize = 100_000;
/// A caller's signature is decoded only up to twice the size of the object's own, plus this. A call of
/// a few bytes can name a large signature again and again.
const DECODED_EXCESS: usize = 4096;
const MAX_EXPLAINED: usize = 16;

/// What kind of object a reference stands for.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Kind {
    /// The [`Resource::id`], if the object is a resource.
    pub resource: Option<String>,
    /// The full names of the interfaces that it has.
    pub interfaces: Vec<String>,
}

impl Kind {
    /// Whether a handle of type `resource` may stand for this object.
    pub fn fits(&self, resource: &Resource) -> bool {
        resource.id() == Resource::ANY || self.resource.as_deref() == Some(resource.id())
    }

    /// Whether it has `interface`, at a compatible version.
    pub fn has_interface(&self, interface: &str) -> bool {
        self.interfaces.iter().any(|own| track(own) == track(interface))
    }

    /// Describes the kind for an error: "a `acme:bank/accounts#account`", or "a service".
    pub fn describe(&self) -> String {
        self.resource
            .as_ref()
            .map_or("a service".to_owned(), |id| format!("a `{}`", id.trim_start_matches('#')))
    }

    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        out.put_option(self.resource.as_deref(), Vec::put_str);
        out.put_list(&self.interfaces, |out, name| out.put_str(name));
    }

    pub(crate) fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let name = |reader: &mut Reader<'_>| reader.str().map(str::to_owned);
        Ok(Self { resource: reader.option(name)?, interfaces: reader.list(1000, name)? })
    }
}

/// The functions of an object.
///
/// A service's contract also lists the methods of its resources, so that a caller learns everything
/// at once, but those are called on the resources.
#[derive(Debug)]
pub struct Contract {
    kind: Arc<Kind>,
    functions: Vec<Function>,
    /// The functions that may be called on this object.
    callable: foldhash::HashMap<Fingerprint, usize>,
    wit: Arc<str>,
}

impl Contract {
    /// Makes a contract. `wit` is its text for people, and may be empty.
    pub fn new(kind: Kind, functions: Vec<Function>, wit: Arc<str>) -> Self {
        let callable = functions
            .iter()
            .enumerate()
            .filter(|(_, function)| function.receiver() == kind.resource)
            .map(|(index, function)| (*function.signature().fingerprint(), index))
            .collect();
        Self { kind: Arc::new(kind), functions, callable, wit }
    }

    /// What kind of object has this contract.
    pub fn kind(&self) -> &Arc<Kind> {
        &self.kind
    }

    /// Every function, in the order of declaration.
    pub fn functions(&self) -> &[Function] {
        &self.functions
    }

    /// The contract as WIT, or nothing if the object has no such text.
    pub fn wit(&self) -> &Arc<str> {
        &self.wit
    }

    /// The place in [`functions`](Self::functions) of the one that a caller means.
    #[inline]
    pub fn find(&self, wanted: &Signature) -> Result<usize, Error> {
        match self.callable.get(wanted.fingerprint()) {
            Some(index) => Ok(*index),
            None => self.find_by_name(wanted),
        }
    }

    /// As [`find`](Self::find), and also for another version of the function, whose calls must then be converted.
    #[doc(hidden)]
    #[inline]
    pub fn find_any_version(
        &self,
        wanted: &Signature,
    ) -> Result<(usize, Option<Arc<Conversion>>), Error> {
        match self.callable.get(wanted.fingerprint()) {
            Some(index) => Ok((*index, None)),
            None => self.convertible(wanted).map_or_else(
                || self.find_by_name(wanted).map(|index| (index, None)),
                |(index, conversion)| Ok((index, Some(conversion))),
            ),
        }
    }

    /// The function that is another version of `wanted`, if there is one, and calls can be converted.
    #[doc(hidden)]
    pub fn convertible(&self, wanted: &Signature) -> Option<(usize, Arc<Conversion>)> {
        if self.callable.contains_key(wanted.fingerprint()) {
            return None;
        }
        let (index, ours) = self.named(wanted)?;
        let is_callable = self.callable.contains_key(ours.signature().fingerprint());
        let conversion = || Conversion::between(wanted, ours.signature());
        Some((index, (is_callable && is_worth_decoding(wanted, ours)).then(conversion)??))
    }

    fn named(&self, wanted: &Signature) -> Option<(usize, &Function)> {
        self.functions.iter().enumerate().find(|(_, function)| {
            function.name() == wanted.name()
                && function.signature().interface() == wanted.interface()
        })
    }

    #[cold]
    fn find_by_name(&self, wanted: &Signature) -> Result<usize, Error> {
        let misplaced = || {
            let message = format!("`{wanted}` cannot be called on {}", self.kind.describe());
            ErrorKind::TypeMismatch.error(message)
        };
        let Some((index, ours)) = self.named(wanted) else {
            return Err(match self.is_another_resources(wanted) {
                true => misplaced(),
                false => self.no_such_function(wanted),
            });
        };
        if ours.receiver() != self.kind.resource {
            return Err(misplaced());
        }
        if stream::is_used_by(ours) && stream::stand_in_for(ours).signature() == wanted {
            return Err(stream::needs_later_version(ours));
        }
        let mut reasons = vec!["the caller's types are far larger than the object's".to_owned()];
        if is_worth_decoding(wanted, ours) {
            let theirs = wanted.to_function()?;
            let found = [Effect::FailsAll, Effect::Harmless]
                .into_iter()
                .map(|least| changes(&theirs, ours, least, MAX_EXPLAINED))
                .find(|found| !found.is_empty());
            let Some(found) = found else { return Ok(index) };
            let sides = Sides::Named("the caller", "the object");
            reasons = found.iter().map(|change| change.describe(sides)).collect();
        }
        let error = ErrorKind::TypeMismatch.error(format!("`{wanted}` differs: {}", reasons[0]));
        Err(reasons[1..]
            .iter()
            .fold(error, Error::with_note)
            .with_note(format!("the object's is  {ours}"))
            .with_help("build the caller against the WIT that `farcall describe` prints"))
    }

    /// Whether this is a resource, and `wanted` is a method of another type of resource.
    fn is_another_resources(&self, wanted: &Signature) -> bool {
        let Role::Method(resource) = wanted.role() else { return false };
        self.kind.resource.is_some()
            && !self.kind.fits(&Resource::new(wanted.interface(), resource, false))
    }

    fn no_such_function(&self, wanted: &Signature) -> Error {
        let place = match wanted.interface() {
            "" => String::new(),
            interface => format!(" in {interface}"),
        };
        let error = ErrorKind::NoSuchFunction
            .error(format!("the object has no function `{wanted}`{place}"));
        let callable =
            || self.functions.iter().filter(|function| function.receiver() == self.kind.resource);
        if let Some(moved) = callable().find(|function| function.name() == wanted.name()) {
            let home =
                if moved.interface().is_empty() { "its world's root" } else { moved.interface() };
            return error.with_help(format!("it has one in {home}"));
        }
        match nearest(wanted.label(), callable().map(Function::label)) {
            Some(label) => error.with_help(format!("did you mean `{label}`?")),
            None => error.with_help("`farcall describe` lists its functions"),
        }
    }

    /// Appends the contract's encoding. Functions with streams are at its end, where a peer that
    /// could not read them does not look, and the list that it does read has stand-ins.
    pub fn write(&self, out: &mut Vec<u8>) {
        self.kind.write(out);
        out.put_list(&self.functions, |out, function| match stream::is_used_by(function) {
            true => stream::stand_in_for(function).write(out),
            false => function.write(out),
        });
        out.put_str(&self.wit);
        let numbered = self.functions.iter().enumerate();
        for (place, function) in numbered.filter(|(_, function)| stream::is_used_by(function)) {
            out.put_unsigned(place as u64);
            function.write(out);
        }
    }

    /// Reads what [`Contract::write`] wrote, which must be all that is left.
    pub fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let room = Room::of_contract();
        let function = |reader: &mut Reader<'_>| Function::read_as(reader, Names::With, &room);
        let (kind, mut functions) = (Kind::read(reader)?, reader.list(MAX_FUNCTIONS, function)?);
        let wit = reader.str()?.into();
        while !reader.rest().is_empty() {
            let place = reader.case(functions.len())?;
            functions[place] = function(reader)?;
        }
        Ok(Self::new(kind, functions, wit))
    }
}

fn is_worth_decoding(wanted: &Signature, ours: &Function) -> bool {
    wanted.as_bytes().len() <= 2 * ours.signature().as_bytes().len() + DECODED_EXCESS
}
