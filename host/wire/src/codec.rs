//! The primitives of the value encoding: LEB128 integers, little-endian floats, counted strings.
//!
//! A [`Reader`] never panics and never allocates, whatever the bytes.

use std::fmt;

use crate::{Error, ErrorKind, text::starts_with_ascii};

/// Bytes that do not follow the encoding, and how.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Malformed(pub &'static str);

impl fmt::Display for Malformed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }
}

impl std::error::Error for Malformed {}

impl From<Malformed> for Error {
    fn from(malformed: Malformed) -> Self {
        ErrorKind::TypeMismatch.error(format!("a message is malformed: {malformed}"))
    }
}

const CUT_OFF: Malformed = Malformed("it ends too early");
const OUT_OF_RANGE: Malformed = Malformed("a number is out of range");

/// Reads encoded values from the front of a slice.
#[derive(Clone, Copy, Debug)]
pub struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    /// Starts at the first byte.
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    /// What has not been read.
    pub fn rest(&self) -> &'a [u8] {
        self.0
    }

    /// Succeeds if everything has been read.
    pub fn finish(&self) -> Result<(), Malformed> {
        if self.0.is_empty() { Ok(()) } else { Err(Malformed("bytes are left over")) }
    }

    /// The next `count` bytes.
    #[inline]
    pub fn take(&mut self, count: usize) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..count).ok_or(CUT_OFF)
    }

    /// The next `N` bytes.
    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Malformed> {
        let (first, rest) = self.0.split_first_chunk().ok_or(CUT_OFF)?;
        self.0 = rest;
        Ok(*first)
    }

    /// The next byte.
    #[inline]
    pub fn byte(&mut self) -> Result<u8, Malformed> {
        self.0.split_off_first().copied().ok_or(CUT_OFF)
    }

    /// A byte that is 0 or 1.
    #[inline]
    pub fn bool(&mut self) -> Result<bool, Malformed> {
        match self.byte()? {
            0 => Ok(false),
            1 => Ok(true),
            _ => Err(Malformed("a byte that must be 0 or 1 is neither")),
        }
    }

    /// An unsigned LEB128 number that fits `T`.
    #[inline]
    pub fn unsigned<T: TryFrom<u64>>(&mut self) -> Result<T, Malformed> {
        let value = match *self.0 {
            [byte @ ..0x80, ref rest @ ..] => {
                self.0 = rest;
                byte.into()
            }
            _ => self.long_unsigned()?,
        };
        T::try_from(value).map_err(|_| OUT_OF_RANGE)
    }

    /// Apart, so that the case of one byte is small enough to be inlined everywhere.
    fn long_unsigned(&mut self) -> Result<u64, Malformed> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.byte()?;
            if shift == 63 && byte > 1 {
                break;
            }
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(value);
            }
        }
        Err(OUT_OF_RANGE)
    }

    /// A signed LEB128 number that fits `T`.
    #[inline]
    pub fn signed<T: TryFrom<i64>>(&mut self) -> Result<T, Malformed> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.byte()?;
            if shift == 63 && byte != 0 && byte != 0x7f {
                break;
            }
            value |= i64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                let unused = 57 - shift.min(57);
                return T::try_from(value << unused >> unused).map_err(|_| OUT_OF_RANGE);
            }
        }
        Err(OUT_OF_RANGE)
    }

    /// The number of one of `cases` cases.
    #[inline]
    pub fn case(&mut self, cases: usize) -> Result<usize, Malformed> {
        let case = self.unsigned()?;
        if case < cases { Ok(case) } else { Err(Malformed("there is no such case")) }
    }

    /// A set of `count` flags: one bit each, from the lowest bit of the first byte.
    #[inline]
    pub fn flags(&mut self, count: usize) -> Result<u32, Malformed> {
        let bytes = self.take(count.min(32).div_ceil(8))?;
        let bits = bytes.iter().rev().fold(0, |bits, byte| bits << 8 | u32::from(*byte));
        match bits.checked_shr(count as u32) {
            Some(1..) => Err(Malformed("there is no such flag")),
            _ => Ok(bits),
        }
    }

    /// One character, as UTF-8.
    pub fn char(&mut self) -> Result<char, Malformed> {
        let width = self.0.first().ok_or(CUT_OFF)?.leading_ones().max(1);
        let text = str::from_utf8(self.take(width as usize)?).ok();
        text.and_then(|text| text.chars().next()).ok_or(Malformed("a character is not UTF-8"))
    }

    /// The length of a list. Every element takes a byte or more, so it is at most what is left.
    #[inline]
    pub fn count(&mut self) -> Result<usize, Malformed> {
        let count = self.unsigned::<u32>()? as usize;
        if count <= self.0.len() { Ok(count) } else { Err(CUT_OFF) }
    }

    /// Counted bytes.
    #[inline]
    pub fn bytes(&mut self) -> Result<&'a [u8], Malformed> {
        let count = self.count()?;
        self.take(count)
    }

    /// A counted UTF-8 string.
    #[inline]
    pub fn str(&mut self) -> Result<&'a str, Malformed> {
        str::from_utf8(self.bytes()?).map_err(|_| Malformed("a string is not UTF-8"))
    }

    /// Checks what [`str`](Self::str) would read, and returns only its length.
    #[inline]
    pub(crate) fn skip_str(&mut self) -> Result<usize, Malformed> {
        if let Some((&length, rest)) = self.0.split_first()
            && rest.first_chunk().is_some_and(|block| starts_with_ascii(block, length.into()))
        {
            self.0 = &rest[length.into()..];
            return Ok(length.into());
        }
        self.str().map(str::len)
    }

    /// A counted list of at most `most` items.
    pub fn list<T>(
        &mut self,
        most: usize,
        mut item: impl FnMut(&mut Self) -> Result<T, Malformed>,
    ) -> Result<Vec<T>, Malformed> {
        let count = self.count()?;
        if count > most {
            return Err(Malformed("a list is longer than the protocol allows"));
        }
        (0..count).map(|_| item(self)).collect()
    }

    /// A 0, or a 1 and an item.
    pub fn option<T>(
        &mut self,
        item: impl FnOnce(&mut Self) -> Result<T, Malformed>,
    ) -> Result<Option<T>, Malformed> {
        self.bool()?.then(|| item(self)).transpose()
    }
}

/// Appends what [`Reader`] reads.
pub trait Writer {
    /// An unsigned LEB128 number.
    fn put_unsigned(&mut self, value: u64);
    /// A signed LEB128 number.
    fn put_signed(&mut self, value: i64);
    /// A set of `count` flags.
    fn put_flags(&mut self, bits: u32, count: usize);
    /// One character.
    fn put_char(&mut self, value: char);
    /// Counted bytes.
    fn put_counted(&mut self, bytes: &[u8]);
    /// A counted string.
    fn put_str(&mut self, text: &str);
    /// A counted list.
    fn put_list<T>(&mut self, items: &[T], item: impl FnMut(&mut Self, &T));
    /// A 0, or a 1 and the item.
    fn put_option<T>(&mut self, value: Option<T>, item: impl FnOnce(&mut Self, T));
}

impl Writer for Vec<u8> {
    #[inline]
    fn put_unsigned(&mut self, mut value: u64) {
        while value > 0x7f {
            self.push(0x80 | value as u8);
            value >>= 7;
        }
        self.push(value as u8);
    }

    #[inline]
    fn put_signed(&mut self, mut value: i64) {
        while value >> 6 != value >> 63 {
            self.push(0x80 | value as u8);
            value >>= 7;
        }
        self.push(0x7f & value as u8);
    }

    fn put_flags(&mut self, bits: u32, count: usize) {
        self.extend_from_slice(&bits.to_le_bytes()[..count.min(32).div_ceil(8)]);
    }

    fn put_char(&mut self, value: char) {
        self.extend_from_slice(value.encode_utf8(&mut [0; 4]).as_bytes());
    }

    #[inline]
    fn put_counted(&mut self, bytes: &[u8]) {
        self.put_unsigned(bytes.len() as u64);
        self.extend_from_slice(bytes);
    }

    #[inline]
    fn put_str(&mut self, text: &str) {
        self.put_counted(text.as_bytes());
    }

    fn put_list<T>(&mut self, items: &[T], mut item: impl FnMut(&mut Self, &T)) {
        self.put_unsigned(items.len() as u64);
        items.iter().for_each(|each| item(self, each));
    }

    fn put_option<T>(&mut self, value: Option<T>, item: impl FnOnce(&mut Self, T)) {
        self.push(value.is_some().into());
        if let Some(value) = value {
            item(self, value);
        }
    }
}
