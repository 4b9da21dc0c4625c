//! A codebase: where a component can be found, and which bytes are meant.

use std::{fmt, str::FromStr};

use farcall_wire::{Digest, Error, ErrorKind, Result};

use super::location::{CodebaseUrl, Location};

const MAX_MIRRORS: usize = 16;

/// One or more URLs of a component, tried in order, and its SHA-256 if that is known.
///
/// It prints without passwords. [`Codebase::to_strings`] keeps them.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Codebase {
    urls: Vec<CodebaseUrl>,
    pin: Option<Digest>,
}

impl Codebase {
    /// Reads a list of mirrors. A pin on any of them holds for all.
    pub fn parse(mirrors: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self> {
        let mut codebase = Self { urls: Vec::new(), pin: None };
        for (count, text) in mirrors.into_iter().enumerate() {
            if count == MAX_MIRRORS {
                let message = format!("a codebase has at most {MAX_MIRRORS} mirrors");
                return Err(ErrorKind::Codebase.error(message));
            }
            let (url, pin) = CodebaseUrl::parse(text.as_ref())?;
            for pin in [pin, url.digest()].into_iter().flatten() {
                let first = *codebase.pin.get_or_insert(pin);
                if first != pin {
                    return Err(ErrorKind::Codebase
                        .error("the codebase has two different pins")
                        .with_note(format!("one is   {first}"))
                        .with_note(format!("another  {pin}"))
                        .with_help("mirrors hold the same bytes, so one pin is enough"));
                }
            }
            if !codebase.urls.contains(&url) {
                codebase.urls.push(url);
            }
        }
        if codebase.urls.is_empty() {
            return Err(ErrorKind::Codebase.error("a codebase needs at least one URL or path"));
        }
        Ok(codebase)
    }

    /// The pin: the digest that the component must have.
    pub fn digest(&self) -> Option<Digest> {
        self.pin
    }

    /// The mirrors, in the order in which they are tried. There is at least one.
    pub fn urls(&self) -> &[CodebaseUrl] {
        &self.urls
    }

    /// This codebase with `digest` as its pin, less any mirror whose URL names other bytes.
    #[must_use]
    pub fn pinned(&self, digest: Digest) -> Self {
        let mut urls = self.urls.clone();
        urls.retain(|url| url.digest().is_none_or(|named| named == digest));
        if urls.is_empty() { digest.into() } else { Self { urls, pin: Some(digest) } }
    }

    /// The mirrors as [`Codebase::parse`] reads them, with their pin and any passwords.
    pub fn to_strings(&self) -> Vec<String> {
        self.urls.iter().map(|url| url.with_password() + &self.fragment(url)).collect()
    }

    /// The Java server that it names, in place of code.
    pub(crate) fn java_server(&self) -> Option<&super::RmiUrl> {
        if let [CodebaseUrl(Location::Rmi(url))] = &self.urls[..] { Some(url) } else { None }
    }

    fn fragment(&self, url: &CodebaseUrl) -> String {
        let pin = self.pin.filter(|_| url.digest().is_none());
        pin.map(|pin| format!("#sha256={}", pin.hex())).unwrap_or_default()
    }
}

/// Code that a host already has.
impl From<Digest> for Codebase {
    fn from(digest: Digest) -> Self {
        Self { urls: vec![CodebaseUrl(Location::Stored(digest))], pin: Some(digest) }
    }
}

impl FromStr for Codebase {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::parse([text])
    }
}

impl fmt::Display for Codebase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (at, url) in self.urls.iter().enumerate() {
            write!(f, "{}{url}{}", if at > 0 { " " } else { "" }, self.fragment(url))?;
        }
        Ok(())
    }
}

impl fmt::Debug for Codebase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
