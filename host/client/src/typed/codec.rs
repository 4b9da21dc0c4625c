//! Rust values to and from the value encoding. Decoding never panics, and reserves no more memory
//! than the message has bytes.

use farcall_wire::{Malformed, Reader, Result, Writer, buffers};

use crate::{Payload, Reference, Stub};

/// The most room that is made for a list on a guess.
const MAX_GUESS: usize = 64 << 10;

/// A message being written.
#[derive(Default)]
pub struct Encoder {
    /// The values so far.
    pub bytes: Vec<u8>,
    /// What their handles point into.
    pub references: Vec<Reference>,
}

impl Encoder {
    /// Appends a case of a variant, and its payload.
    #[inline]
    pub fn case(&mut self, case: usize, payload: &impl Encode) {
        self.bytes.put_unsigned(case as u64);
        payload.encode(self);
    }

    /// Appends a set of `count` flags.
    pub fn flags(&mut self, bits: u32, count: usize) {
        self.bytes.put_flags(bits, count);
    }

    /// The message.
    pub fn finish(self) -> Payload {
        Payload { bytes: buffers::share(self.bytes, None), references: self.references }
    }
}

/// A message being read.
pub struct Decoder<'a> {
    /// The values that are left.
    pub reader: Reader<'a>,
    /// What their handles point into.
    pub references: &'a [Reference],
}

impl Decoder<'_> {
    /// Reads a handle, whose object must be one that `S` can stand for.
    pub fn stub<S: Stub>(&mut self) -> Result<S> {
        let reference = self.references.get(self.reader.unsigned::<usize>()?);
        let reference = reference.ok_or(Malformed("a handle has no reference"))?;
        reference.check_kind(S::EXPECTS)?;
        Ok(S::from_reference_unchecked(reference.clone()))
    }
}

/// A Rust value that stands for a WIT value.
pub trait Encode {
    /// Appends the value.
    fn encode(&self, out: &mut Encoder);

    /// Appends a list's elements. This is how `u8` gets to copy them at once.
    fn encode_all(items: &[Self], out: &mut Encoder)
    where
        Self: Sized,
    {
        // Their size in memory is a fair guess, and saves growing the buffer step by step.
        out.bytes.reserve(size_of_val(items).min(MAX_GUESS));
        items.iter().for_each(|item| item.encode(out));
    }
}

/// A Rust value that a WIT value is read into.
pub trait Decode: Sized {
    /// Reads one value.
    fn decode(input: &mut Decoder<'_>) -> Result<Self>;

    /// Reads a list's elements. This is how `u8` gets to copy them at once.
    #[inline]
    fn decode_all(count: usize, input: &mut Decoder<'_>) -> Result<Vec<Self>> {
        let justified = input.reader.rest().len() / size_of::<Self>().max(1);
        let mut items = Vec::with_capacity(count.min(justified));
        for _ in 0..count {
            items.push(Self::decode(input)?);
        }
        Ok(items)
    }
}

/// A whole message of one value.
pub fn encode(value: &impl Encode) -> Payload {
    let mut out = Encoder::default();
    value.encode(&mut out);
    out.finish()
}

/// Reads a whole message as one `T`.
pub fn decode<T: Decode>(payload: &Payload) -> Result<T> {
    decode_with(payload, T::decode)
}

/// Reads a whole message with `read`.
pub fn decode_with<T>(
    payload: &Payload,
    read: impl FnOnce(&mut Decoder<'_>) -> Result<T>,
) -> Result<T> {
    let mut input =
        Decoder { reader: Reader::new(&payload.bytes), references: &payload.references };
    let value = read(&mut input)?;
    input.reader.finish()?;
    Ok(value)
}

macro_rules! scalars {
    ($($ty:ty: |$value:ident, $bytes:ident| $write:expr, |$reader:ident| $read:expr;)*) => {$(
        impl Encode for $ty {
            #[inline]
            fn encode(&self, out: &mut Encoder) {
                let ($value, $bytes) = (*self, &mut out.bytes);
                $write;
            }
        }

        impl Decode for $ty {
            #[inline]
            fn decode(input: &mut Decoder<'_>) -> Result<Self> {
                let $reader = &mut input.reader;
                Ok($read)
            }
        }
    )*};
}

scalars! {
    bool: |value, bytes| bytes.push(value.into()), |reader| reader.bool()?;
    i8: |value, bytes| bytes.push(value.cast_unsigned()), |reader| reader.byte()?.cast_signed();
    u16: |value, bytes| bytes.put_unsigned(value.into()), |reader| reader.unsigned()?;
    u32: |value, bytes| bytes.put_unsigned(value.into()), |reader| reader.unsigned()?;
    u64: |value, bytes| bytes.put_unsigned(value), |reader| reader.unsigned()?;
    i16: |value, bytes| bytes.put_signed(value.into()), |reader| reader.signed()?;
    i32: |value, bytes| bytes.put_signed(value.into()), |reader| reader.signed()?;
    i64: |value, bytes| bytes.put_signed(value), |reader| reader.signed()?;
    f32: |value, bytes| bytes.extend_from_slice(&value.to_le_bytes()), |reader| f32::from_le_bytes(reader.array()?);
    f64: |value, bytes| bytes.extend_from_slice(&value.to_le_bytes()), |reader| f64::from_le_bytes(reader.array()?);
    char: |value, bytes| bytes.put_char(value), |reader| reader.char()?;
}

impl Encode for u8 {
    #[inline]
    fn encode(&self, out: &mut Encoder) {
        out.bytes.push(*self);
    }

    fn encode_all(items: &[u8], out: &mut Encoder) {
        buffers::append(&mut out.bytes, items);
    }
}

impl Decode for u8 {
    #[inline]
    fn decode(input: &mut Decoder<'_>) -> Result<Self> {
        Ok(input.reader.byte()?)
    }

    fn decode_all(count: usize, input: &mut Decoder<'_>) -> Result<Vec<u8>> {
        Ok(input.reader.take(count)?.to_vec())
    }
}

impl<T: Encode + ?Sized> Encode for &T {
    #[inline]
    fn encode(&self, out: &mut Encoder) {
        T::encode(self, out);
    }
}

impl Encode for str {
    #[inline]
    fn encode(&self, out: &mut Encoder) {
        out.bytes.put_str(self);
    }
}

impl Encode for String {
    #[inline]
    fn encode(&self, out: &mut Encoder) {
        out.bytes.put_str(self);
    }
}

impl Decode for String {
    #[inline]
    fn decode(input: &mut Decoder<'_>) -> Result<Self> {
        Ok(input.reader.str()?.to_owned())
    }
}

impl<T: Encode> Encode for [T] {
    #[inline]
    fn encode(&self, out: &mut Encoder) {
        out.bytes.put_unsigned(self.len() as u64);
        T::encode_all(self, out);
    }
}

impl<T: Encode> Encode for Vec<T> {
    #[inline]
    fn encode(&self, out: &mut Encoder) {
        self.as_slice().encode(out);
    }
}

impl<T: Decode> Decode for Vec<T> {
    #[inline]
    fn decode(input: &mut Decoder<'_>) -> Result<Self> {
        T::decode_all(input.reader.count()?, input)
    }
}

impl<T: Encode> Encode for Option<T> {
    fn encode(&self, out: &mut Encoder) {
        match self {
            None => out.case(0, &()),
            Some(value) => out.case(1, value),
        }
    }
}

impl<T: Decode> Decode for Option<T> {
    fn decode(input: &mut Decoder<'_>) -> Result<Self> {
        (input.reader.case(2)? == 1).then(|| T::decode(input)).transpose()
    }
}

impl<T: Encode, E: Encode> Encode for Result<T, E> {
    fn encode(&self, out: &mut Encoder) {
        match self {
            Ok(value) => out.case(0, value),
            Err(error) => out.case(1, error),
        }
    }
}

impl<T: Decode, E: Decode> Decode for Result<T, E> {
    fn decode(input: &mut Decoder<'_>) -> Result<Self> {
        match input.reader.case(2)? {
            0 => T::decode(input).map(Ok),
            _ => E::decode(input).map(Err),
        }
    }
}

impl Encode for Reference {
    fn encode(&self, out: &mut Encoder) {
        out.bytes.put_unsigned(out.references.len() as u64);
        out.references.push(self.clone());
    }
}

impl Decode for Reference {
    fn decode(input: &mut Decoder<'_>) -> Result<Self> {
        input.stub()
    }
}

impl Encode for () {
    fn encode(&self, _: &mut Encoder) {}
}

impl Decode for () {
    fn decode(_: &mut Decoder<'_>) -> Result<Self> {
        Ok(())
    }
}

/// Implements the codec for a tuple of these types, and for each shorter tuple.
macro_rules! tuples {
    () => {};
    ($($ty:ident)+) => {
        impl<$($ty: Encode),+> Encode for ($($ty,)+) {
            #[allow(non_snake_case, reason = "each value is named after its type")]
            fn encode(&self, out: &mut Encoder) {
                let ($($ty,)+) = self;
                $($ty.encode(out);)+
            }
        }

        impl<$($ty: Decode),+> Decode for ($($ty,)+) {
            fn decode(input: &mut Decoder<'_>) -> Result<Self> {
                Ok(($($ty::decode(input)?,)+))
            }
        }

        tuples!(@shorter $($ty)+);
    };
    (@shorter $first:ident $($rest:ident)*) => { tuples!($($rest)*); };
}

tuples!(A B C D E F G H I J K L M N O P Q R S T U V W X Y Z Aa Ab Ac Ad Ae Af);
