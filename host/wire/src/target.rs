//! What a call is aimed at, as text: a name at a host, or an object id.

use std::{fmt, str::FromStr};

use percent_encoding::{AsciiSet, percent_decode_str, utf8_percent_encode};

use crate::{
    Address, Error, ErrorKind,
    address::RESERVED,
    text::{Hex, parse_hex},
};

const MAX_NAME: usize = 512;
/// The most bytes in the key of a `per-key` object.
pub const MAX_KEY: usize = 1024;
const RESERVED_IN_NAME: &AsciiSet = &RESERVED.remove(b'/');

/// 128 random bits that name an object. Holding them is the right to call it.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ObjectId([u8; 16]);

impl ObjectId {
    /// Every host's registry.
    pub const REGISTRY: Self = Self::well_known(0);

    /// The id of one of the objects that every host has: fifteen zeros, and `number`.
    pub const fn well_known(number: u8) -> Self {
        let mut bytes = [0; 16];
        bytes[15] = number;
        Self(bytes)
    }

    /// Wraps `bytes`, which must be unguessable.
    pub const fn from_bytes(bytes: [u8; 16]) -> Self {
        Self(bytes)
    }

    /// The 16 bytes.
    pub fn as_bytes(&self) -> &[u8; 16] {
        &self.0
    }
}

impl fmt::Display for ObjectId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Hex(&self.0).fmt(f)
    }
}

// Only the start is printed, so that a log cannot hand out the right to call.
impl fmt::Debug for ObjectId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}…", Hex(&self.0[..3]))
    }
}

/// A name in a registry: up to 512 bytes of any Unicode but control characters, with no `/` or
/// space at either end.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Name(String);

impl Name {
    /// The name as it is.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Name {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let name = text.trim_matches(|c: char| c == '/' || c.is_whitespace());
        let why = match name {
            "" => "the name is missing".to_owned(),
            _ if name.len() > MAX_NAME => {
                format!("a name is at most {MAX_NAME} bytes, and this is {}", name.len())
            }
            _ if name.contains("?key=") => {
                format!("the name {name:?} holds `?key=`, which starts a key")
            }
            _ if name.contains(char::is_control) => {
                format!("the name {name:?} holds a control character")
            }
            _ => return Ok(Self(name.to_owned())),
        };
        Err(ErrorKind::NotBound
            .error(why)
            .with_help("write a name such as `calc`, or farcall://host:port/calc"))
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// `farcall://host:port/name`, `//host/name`, a bare `name`, or a reference's URL, which is
/// `farcall://host:port/#ID`. Any of them may end in `?key=K`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Target {
    /// The host, unless the text named none.
    pub address: Option<Address>,
    /// What to find there.
    pub place: Place,
    /// Which of a `per-key` service's objects is meant.
    pub key: Option<String>,
}

/// How a [`Target`] picks an object at its host.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Place {
    /// By its name in the registry.
    Name(Name),
    /// By its id.
    Object(ObjectId),
}

impl Target {
    /// `place` at `address`.
    pub fn new(address: Option<Address>, place: Place) -> Self {
        Self { address, place, key: None }
    }
}

impl FromStr for Target {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let text = text.trim();
        let (text, key) =
            text.split_once("?key=").map_or((text, None), |(text, key)| (text, Some(key)));
        // A key is decoded in a bare name too, so that it is spelt one way wherever it is typed.
        let key =
            key.map(|key| percent_decode_str(key).decode_utf8().map_or(key.to_owned(), Into::into));
        if let Some(id) = text.strip_prefix("farcall:#") {
            return Ok(Self { address: None, place: object(id)?, key });
        }
        let (address, rest) = match Address::split_url(text).transpose()? {
            Some((address, rest)) => (Some(address), rest),
            None => (None, text),
        };
        let place = match rest.trim_start_matches('/').strip_prefix('#') {
            Some(id) if address.is_some() => object(id)?,
            _ if address.is_some() => {
                Place::Name(percent_decode_str(rest).decode_utf8_lossy().parse()?)
            }
            _ => Place::Name(rest.parse()?),
        };
        Ok(Self { address, place, key })
    }
}

fn object(id: &str) -> Result<Place, Error> {
    parse_hex(id).map(|bytes| Place::Object(ObjectId(bytes))).ok_or_else(|| {
        ErrorKind::NoSuchObject
            .error("the URL's object id is not 32 hex digits")
            .with_help("copy the whole of the reference's URL")
    })
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.address, &self.place) {
            (Some(address), Place::Name(name)) => {
                write!(f, "{address}/{}", utf8_percent_encode(name.as_str(), RESERVED_IN_NAME))
            }
            (Some(address), Place::Object(id)) => write!(f, "{address}/#{id}"),
            (None, Place::Name(name)) => name.fmt(f),
            (None, Place::Object(id)) => write!(f, "farcall:#{id}"),
        }?;
        self.key.iter().try_for_each(|key| write!(f, "?key={}", utf8_percent_encode(key, RESERVED)))
    }
}
