//! The bytes that have arrived so far.

use farcall_wire::{Error, ErrorKind, text::Size};

use super::super::{graph::Span, malformed, tag};

/// Why a step was not taken.
pub(super) enum Stop {
    /// The stream has at least this many bytes, and they have not all come.
    More(usize),
    Refused(Error),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Refused(error)
    }
}

pub(super) struct Input<'a> {
    bytes: &'a [u8],
    at: usize,
    /// The most that the whole stream may have.
    limit: usize,
}

impl<'a> Input<'a> {
    pub(super) fn new(bytes: &'a [u8], at: usize, limit: usize) -> Self {
        Self { bytes, at, limit: limit.min(i32::MAX as usize) }
    }

    pub(super) fn at(&self) -> usize {
        self.at
    }

    pub(super) fn slice(&self, span: Span) -> &'a [u8] {
        &self.bytes[span.range()]
    }

    /// The bytes that have come, and have not been read.
    pub(super) fn rest(&self) -> &'a [u8] {
        &self.bytes[self.at..]
    }

    /// A length past the limit is refused before its bytes come.
    #[inline]
    pub(super) fn span(&mut self, length: usize) -> Result<Span, Stop> {
        let end = self.at.saturating_add(length);
        if end > self.limit {
            return Err(self.too_large());
        }
        if end > self.bytes.len() {
            return Err(Stop::More(end));
        }
        Ok(Span::new(std::mem::replace(&mut self.at, end)..end))
    }

    #[inline]
    pub(super) fn take(&mut self, length: usize) -> Result<&'a [u8], Stop> {
        self.span(length).map(|span| self.slice(span))
    }

    #[inline]
    pub(super) fn array<const N: usize>(&mut self) -> Result<[u8; N], Stop> {
        self.take(N)?.try_into().map_err(|_| Stop::More(self.at))
    }

    #[inline]
    pub(super) fn byte(&mut self) -> Result<u8, Stop> {
        self.array().map(u8::from_be_bytes)
    }

    pub(super) fn peek(&self) -> Result<u8, Stop> {
        self.bytes.get(self.at).copied().ok_or(Stop::More(self.at + 1))
    }

    /// A count of things that each take a byte or more.
    pub(super) fn length(&mut self) -> Result<usize, Stop> {
        match usize::try_from(i32::from_be_bytes(self.array()?)) {
            Ok(length) if length > self.limit => Err(self.too_large()),
            Ok(length) => Ok(length),
            Err(_) => Err(malformed("a length is negative").into()),
        }
    }

    pub(super) fn utf(&mut self) -> Result<Span, Stop> {
        let length = u16::from_be_bytes(self.array()?);
        self.span(length.into())
    }

    /// What follows the tag of a short or a long string.
    pub(super) fn string(&mut self, tag: u8) -> Result<Span, Stop> {
        if tag == tag::STRING {
            return self.utf();
        }
        let length = u64::from_be_bytes(self.array()?);
        self.span(length.try_into().unwrap_or(usize::MAX))
    }

    #[cold]
    fn too_large(&self) -> Stop {
        ErrorKind::Limit
            .error(format!("the Java stream is over {}", Size(self.limit as u64)))
            .with_help(
                "send less at once, or raise `message` under [limits] in the service's policy",
            )
            .into()
    }
}
