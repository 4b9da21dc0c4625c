//! A function's name and types, and the signature that identifies it between programs.

use std::{fmt, sync::Arc};

use crate::{
    Digest, Malformed, Reader, Resource, Type, Writer, track,
    type_codec::{Names, Room},
};

const MAX_PARAMS: usize = 1000;
const MAX_NAME: usize = 1024;

/// A function of an object. It prints as WIT.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Function {
    interface: String,
    params: Vec<(String, Type)>,
    result: Option<Type>,
    signature: Signature,
}

/// What a function is to a resource, read from its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role<'a> {
    /// `name`
    Plain,
    /// `[constructor]resource`
    Constructor(&'a str),
    /// `[static]resource.name`
    Static(&'a str),
    /// `[method]resource.name`
    Method(&'a str),
}

impl Function {
    /// `interface` is empty for a function at a world's root. `name` is the component model's, such
    /// as `[method]counter.get`. A method's `self` is the call's target, and is not in `params`.
    pub fn new(
        interface: &str,
        name: &str,
        params: Vec<(String, Type)>,
        result: Option<Type>,
    ) -> Self {
        let mut bytes = Vec::new();
        write(&mut bytes, Names::Without, track(interface), name, &params, result.as_ref());
        let signature = Signature::new(track(interface), name, &bytes);
        Self { interface: interface.to_owned(), params, result, signature }
    }

    /// The interface's full name, or nothing for a function at the root.
    pub fn interface(&self) -> &str {
        &self.interface
    }

    /// The function's name in the component model.
    pub fn name(&self) -> &str {
        self.signature.name()
    }

    /// Its name without the resource: `get` for `[method]counter.get`, `counter` for its constructor.
    pub fn label(&self) -> &str {
        self.signature.label()
    }

    /// Whether it belongs to a resource, and how.
    pub fn role(&self) -> Role<'_> {
        self.signature.role()
    }

    /// The [`Resource::id`] of the objects that have this method, if it is one.
    pub fn receiver(&self) -> Option<String> {
        match self.role() {
            Role::Method(resource) => {
                Some(Resource::new(&self.interface, resource, false).id().to_owned())
            }
            _ => None,
        }
    }

    /// The parameters, with their names.
    pub fn params(&self) -> &[(String, Type)] {
        &self.params
    }

    /// The result, if there is one.
    pub fn result(&self) -> Option<&Type> {
        self.result.as_ref()
    }

    /// The parameters' types, then the result's.
    pub fn types(&self) -> impl Iterator<Item = &Type> {
        self.params.iter().map(|(_, ty)| ty).chain(&self.result)
    }

    /// The signature that a call names the function by.
    pub fn signature(&self) -> &Signature {
        &self.signature
    }

    /// The same function, with each of its types changed.
    #[doc(hidden)]
    pub fn map_types(&self, change: impl Fn(&Type) -> Type) -> Self {
        let params = self.params.iter().map(|(name, ty)| (name.clone(), change(ty))).collect();
        Self::new(&self.interface, self.name(), params, self.result().map(&change))
    }

    /// Appends the function's encoding, with its full version and its types' names.
    pub fn write(&self, out: &mut Vec<u8>) {
        write(out, Names::With, &self.interface, self.name(), &self.params, self.result());
    }

    /// Reads what [`Function::write`] wrote.
    pub fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        Self::read_as(reader, Names::With, &Room::of_contract())
    }

    pub(crate) fn read_as(
        reader: &mut Reader<'_>,
        names: Names,
        room: &Room,
    ) -> Result<Self, Malformed> {
        let (interface, name) = (reader.str()?, reader.str()?);
        let params = reader.list(MAX_PARAMS, |reader| names.read_field(reader, 0, room))?;
        Ok(Self::new(interface, name, params, reader.option(|reader| names.read(reader, 0, room))?))
    }
}

fn write(
    out: &mut Vec<u8>,
    names: Names,
    interface: &str,
    name: &str,
    params: &[(String, Type)],
    result: Option<&Type>,
) {
    out.put_str(interface);
    out.put_str(name);
    out.put_list(params, |out, param| names.write_field(out, param));
    names.write_optional(out, result);
}

impl fmt::Display for Function {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let params: Vec<_> = self.params.iter().map(|(name, ty)| format!("{name}: {ty}")).collect();
        write!(f, "{}: func({})", self.signature, params.join(", "))?;
        self.result.iter().try_for_each(|result| write!(f, " -> {result}"))
    }
}

/// A function's identity: its interface's track, its name and its types, in canonical bytes.
///
/// A peer's signatures stay in this form. Their types are decoded only if they differ from the
/// object's, so equal ones cost the receiver no more than they cost the sender. It prints as `counter.get`.
#[derive(Clone)]
pub struct Signature(Arc<Parts>);

struct Parts {
    fingerprint: Fingerprint,
    interface: Box<str>,
    name: Box<str>,
    bytes: Box<[u8]>,
    reads_stream: bool,
}

/// The first half of the SHA-256 of a [`Signature`].
pub type Fingerprint = [u8; 16];

impl Signature {
    fn new(interface: &str, name: &str, bytes: &[u8]) -> Self {
        let digest = Digest::of(bytes);
        let fingerprint = std::array::from_fn(|at| digest.as_bytes()[at]);
        Self(Arc::new(Parts {
            fingerprint,
            interface: interface.into(),
            name: name.into(),
            bytes: bytes.into(),
            reads_stream: interface == crate::stream::INTERFACE,
        }))
    }

    /// Takes the bytes that a peer sent. Only the names are checked.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Malformed> {
        let mut reader = Reader::new(bytes);
        let (interface, name) = (reader.str()?, reader.str()?);
        if interface.len().max(name.len()) > MAX_NAME {
            return Err(Malformed("a function's name is too long"));
        }
        Ok(Self::new(track(interface), name, bytes))
    }

    /// The canonical bytes.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0.bytes
    }

    /// A hash that is equal only for equal signatures.
    pub fn fingerprint(&self) -> &Fingerprint {
        &self.0.fingerprint
    }

    /// The interface's [`track`].
    pub fn interface(&self) -> &str {
        &self.0.interface
    }

    /// See [`Function::name`].
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// See [`Function::label`].
    pub fn label(&self) -> &str {
        self.name().rsplit([']', '.']).next().unwrap_or_default()
    }

    /// See [`Function::role`].
    pub fn role(&self) -> Role<'_> {
        let Some((prefix, rest)) = self.name().split_once(']') else { return Role::Plain };
        let resource = rest.split_once('.').map_or(rest, |(resource, _)| resource);
        match prefix {
            "[constructor" => Role::Constructor(resource),
            "[static" => Role::Static(resource),
            "[method" => Role::Method(resource),
            _ => Role::Plain,
        }
    }

    /// Whether it is the `read` of a stream. That is part of the call that passed the stream, so it
    /// has credit of its own, and no deadline or interceptor applies to it.
    #[doc(hidden)]
    pub fn reads_stream(&self) -> bool {
        self.0.reads_stream
    }

    /// Decodes the types, if they have at most 65,536 parts.
    pub fn to_function(&self) -> Result<Function, Malformed> {
        let mut reader = Reader::new(self.as_bytes());
        let function = Function::read_as(&mut reader, Names::Without, &Room::of_signature())?;
        reader.finish().map(|()| function)
    }
}

impl PartialEq for Signature {
    fn eq(&self, other: &Self) -> bool {
        self.fingerprint() == other.fingerprint()
    }
}

impl Eq for Signature {}

impl fmt::Display for Signature {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name().split_once(']').map_or(self.name(), |(_, rest)| rest))
    }
}

impl fmt::Debug for Signature {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}#{}", self.interface(), self.name())
    }
}
