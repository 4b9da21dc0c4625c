//! The proof that bytes are a component, and have the digest that they go by.

use std::fmt;

use bytes::Bytes;
use farcall_wire::{Digest, Error, ErrorKind, Result, text::Size};
use wasmparser::{Parser, Payload};

use super::{local, sniff};

/// The parser keeps far more for each level than the few bytes that it takes to write one.
const MAX_NESTING: usize = 100;

/// A component's bytes and their digest. Clones share the bytes.
///
/// Its sections are whole. Whether what they hold is valid is for the compiler to say.
#[derive(Clone, PartialEq, Eq)]
pub struct Verified {
    digest: Digest,
    bytes: Bytes,
}

impl Verified {
    /// Takes the content of a local file: a component, `.wat` text, a WASI preview 1 command, or a
    /// core module with wit-bindgen's metadata. Each is made a component. This blocks while it works.
    pub fn from_local(bytes: impl Into<Bytes>) -> Result<Self> {
        Self::check_local(bytes.into(), "the file", None)
    }

    /// Takes a component, and nothing else. This blocks while it hashes.
    pub fn from_component(bytes: impl Into<Bytes>) -> Result<Self> {
        Self::check_component(bytes.into(), "the upload", None)
    }

    /// The SHA-256 of the bytes.
    pub fn digest(&self) -> Digest {
        self.digest
    }

    /// The component.
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    /// Takes a download: a component, or a core module that can be made one.
    pub(super) fn check(bytes: Bytes, source: &str, pin: Option<Digest>) -> Result<Self> {
        match Parser::is_core_wasm(&bytes) {
            true => Self::check_local(bytes, source, pin),
            false => Self::check_component(bytes, source, pin),
        }
    }

    /// Checks the format before the pin, since "a web page" says more than "another digest".
    fn check_component(bytes: Bytes, source: &str, pin: Option<Digest>) -> Result<Self> {
        if !Parser::is_component(&bytes) {
            return Err(sniff::not_a_component(&bytes, source));
        }
        let digest = Digest::of(&bytes);
        if let Some(flaw) = find_flaw(&bytes) {
            let error = ErrorKind::Codebase
                .error(format!("{source} is a component that is cut off or damaged"))
                .with_note(format!("in its {}: {flaw}", Size(bytes.len() as u64)))
                .with_help("copy or build it again");
            return Err(match pin.filter(|pin| *pin != digest) {
                Some(pin) => with_digests(error, pin, digest),
                None => error,
            });
        }
        Self { digest, bytes }.matching(source, pin)
    }

    /// The pin may be that of the file, or of the component made of it.
    pub(super) fn check_local(file: Bytes, source: &str, pin: Option<Digest>) -> Result<Self> {
        if Parser::is_component(&file) {
            return Self::check_component(file, source, pin);
        }
        let code =
            Self::check_component(local::make_component(&file, source)?.into(), source, None)?;
        let of_file = Digest::of(&file);
        code.matching(source, pin.filter(|pin| *pin != of_file)).map_err(|error| {
            error.with_note(format!("before it is made a component, the file is {of_file}"))
        })
    }

    /// Bytes that were checked before they were stored, if they are still the same.
    pub(super) fn stored(bytes: Bytes, digest: Digest) -> Option<Self> {
        (Digest::of(&bytes) == digest && Parser::is_component(&bytes))
            .then_some(Self { digest, bytes })
    }

    pub(super) fn matching(self, source: &str, pin: Option<Digest>) -> Result<Self> {
        let Some(pin) = pin.filter(|pin| *pin != self.digest) else { return Ok(self) };
        let error = ErrorKind::Codebase
            .error(format!("could not verify {source}: its digest does not match the pin"))
            .with_help("if the code was meant to change, pin the new digest");
        Err(with_digests(error, pin, self.digest))
    }
}

impl fmt::Debug for Verified {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({})", self.digest, Size(self.bytes.len() as u64))
    }
}

fn find_flaw(component: &[u8]) -> Option<String> {
    let mut depth = 0;
    for payload in Parser::new(0).parse_all(component) {
        match payload {
            Ok(Payload::Version { .. }) if depth == MAX_NESTING => {
                return Some(format!("components are nested more than {MAX_NESTING} deep"));
            }
            Ok(Payload::Version { .. }) => depth += 1,
            Ok(Payload::End(_)) => depth -= 1,
            Ok(_) => {}
            Err(error) => return Some(error.to_string()),
        }
    }
    None
}

pub(super) fn with_digests(error: Error, expected: Digest, found: Digest) -> Error {
    error.with_note(format!("expected {expected}")).with_note(format!("found    {found}"))
}
