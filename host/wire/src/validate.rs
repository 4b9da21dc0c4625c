//! Checks encoded values against their types in one pass, without building them.
//!
//! A guest is entered only with bytes that passed, because an error halfway through lowering
//! would cost the instance.

use std::{collections::BTreeMap, sync::Arc};

use crate::{Error, ErrorKind, Malformed, Reader, Resource, Type, stream};

/// What an allocator is assumed to add to each string and list.
const ALLOCATION_OVERHEAD: u64 = 8;
/// The size and alignment of an address with a length.
const SEQUENCE: (u64, u64) = (8, 4);

/// A handle that a message holds.
#[derive(Clone, Copy, Debug)]
pub struct Handle<'a> {
    /// Its place in the message's references.
    pub index: usize,
    /// The type that it must have.
    pub resource: &'a Arc<Resource>,
    /// Whether it is given up, as all are but a `borrow`.
    pub owned: bool,
    /// Its type in the message: an `own`, a `borrow`, a stream or a future.
    pub ty: &'a Type,
}

/// Checks that `bytes` hold exactly one value for each of `places`, and asks `handle` about each
/// handle in them. An error names the place, such as `batch[3].price`.
///
/// Returns about how much of a guest's memory the values would fill, if its strings are UTF-8.
pub fn validate<'a>(
    places: impl IntoIterator<Item = (&'a str, &'a Type)>,
    bytes: &[u8],
    handle: impl FnMut(Handle<'a>) -> Result<(), Error>,
) -> Result<u64, Error> {
    validate_for(false, places, bytes, handle)
}

/// As [`validate`], for a guest that may have `wide_strings`: UTF-16, which takes up to twice the room.
pub fn validate_for<'a>(
    wide_strings: bool,
    places: impl IntoIterator<Item = (&'a str, &'a Type)>,
    bytes: &[u8],
    handle: impl FnMut(Handle<'a>) -> Result<(), Error>,
) -> Result<u64, Error> {
    let (reader, text_scale) = (Reader::new(bytes), if wide_strings { 2 } else { 1 });
    let mut walk = Walk { reader, footprint: 0, text_scale, strides: BTreeMap::new(), handle };
    for (name, ty) in places {
        walk.value(ty).map_err(|fault| fault.under(name).into_error())?;
    }
    walk.reader.finish()?;
    Ok(walk.footprint)
}

/// Reads past one valid value of `ty`, and returns its bytes.
pub fn next_value<'r>(reader: &mut Reader<'r>, ty: &Type) -> Result<&'r [u8], Error> {
    let (strides, handle) = (BTreeMap::new(), |_| Ok(()));
    let mut walk = Walk { reader: *reader, footprint: 0, text_scale: 1, strides, handle };
    walk.value(ty).map_err(Fault::into_error)?;
    Ok(reader.take(reader.rest().len() - walk.reader.rest().len())?)
}

struct Walk<'r, F> {
    reader: Reader<'r>,
    footprint: u64,
    text_scale: u64,
    /// Caches each list's stride by the address of its element type. Working it out for every list
    /// would cost the size of the type for each two bytes of the message.
    strides: BTreeMap<usize, u64>,
    handle: F,
}

impl<'a, F: FnMut(Handle<'a>) -> Result<(), Error>> Walk<'_, F> {
    /// The commonest types are checked in the loop of the record or list that holds them.
    #[inline(always)]
    fn value(&mut self, ty: &'a Type) -> Result<(), Fault> {
        let reader = &mut self.reader;
        match ty {
            Type::Bool => _ = reader.bool()?,
            Type::U32 => _ = reader.unsigned::<u32>()?,
            Type::U64 => _ = reader.unsigned::<u64>()?,
            Type::S32 => _ = reader.signed::<i32>()?,
            Type::S64 => _ = reader.signed::<i64>()?,
            Type::F64 => _ = reader.take(8)?,
            Type::String => {
                self.footprint += reader.skip_str()? as u64 * self.text_scale + ALLOCATION_OVERHEAD
            }
            Type::List(element) => self.list(element)?,
            Type::Record(record) => self.record(&record.items)?,
            _ => self.other(ty)?,
        }
        Ok(())
    }

    fn record(&mut self, fields: &'a [(String, Type)]) -> Result<(), Fault> {
        for (name, ty) in fields {
            self.value(ty).map_err(|fault| fault.under(name).under("."))?;
        }
        Ok(())
    }

    #[inline(never)]
    fn other(&mut self, ty: &'a Type) -> Result<(), Fault> {
        let reader = &mut self.reader;
        match ty {
            Type::Bool
            | Type::U32
            | Type::U64
            | Type::S32
            | Type::S64
            | Type::F64
            | Type::String
            | Type::List(_)
            | Type::Record(_) => self.value(ty)?,
            Type::S8 | Type::U8 => _ = reader.byte()?,
            Type::S16 => _ = reader.signed::<i16>()?,
            Type::U16 => _ = reader.unsigned::<u16>()?,
            Type::F32 => _ = reader.take(4)?,
            Type::Char => _ = reader.char()?,
            Type::Enum(cases) => _ = reader.case(cases.items.len())?,
            Type::Flags(flags) => _ = reader.flags(flags.items.len())?,
            Type::Option(inner) => {
                if reader.bool()? {
                    self.value(inner)?;
                }
            }
            Type::Result(cases) => {
                let failed = usize::from(reader.bool()?);
                self.member(["ok", "err"][failed], cases[failed].as_ref())?;
            }
            Type::Variant(variant) => {
                let (name, payload) = &variant.items[reader.case(variant.items.len())?];
                self.member(name, payload.as_ref())?;
            }
            Type::Tuple(types) => {
                for (at, ty) in types.iter().enumerate() {
                    self.value(ty).map_err(|fault| fault.under(&format!(".{at}")))?;
                }
            }
            Type::Own(resource) | Type::Borrow(resource) => self.handle_of(resource, ty)?,
            Type::Stream(_) | Type::Future(_) => self.handle_of(&stream::RESOURCE, ty)?,
        }
        Ok(())
    }

    fn handle_of(&mut self, resource: &'a Arc<Resource>, ty: &'a Type) -> Result<(), Fault> {
        let (index, owned) = (self.reader.unsigned()?, !matches!(ty, Type::Borrow(_)));
        (self.handle)(Handle { index, resource, owned, ty }).map_err(Fault::new)
    }

    #[inline]
    fn member(&mut self, name: &str, ty: Option<&'a Type>) -> Result<(), Fault> {
        ty.map_or(Ok(()), |ty| self.value(ty).map_err(|fault| fault.under(name).under(".")))
    }

    fn list(&mut self, element: &'a Type) -> Result<(), Fault> {
        let count = self.reader.count()?;
        if count == 0 {
            return Ok(());
        }
        let size = match element {
            Type::U8 => 1,
            Type::String => SEQUENCE.0,
            _ => *self
                .strides
                .entry(std::ptr::from_ref(element).addr())
                .or_insert_with(|| layout(element).0),
        };
        self.footprint += count as u64 * size + ALLOCATION_OVERHEAD;
        if matches!(element, Type::S8 | Type::U8 | Type::F32 | Type::F64) {
            self.reader.take(count.saturating_mul(size as usize))?;
            return Ok(());
        }
        for at in 0..count {
            self.value(element).map_err(|fault| fault.at_index(at))?;
        }
        Ok(())
    }
}

/// The canonical ABI's size and alignment.
fn layout(ty: &Type) -> (u64, u64) {
    let scalar = |size| (size, size);
    let tag = |cases: usize| {
        if cases <= 1 << 8 {
            1
        } else if cases <= 1 << 16 {
            2
        } else {
            4
        }
    };
    let record = |fields: &mut dyn Iterator<Item = &Type>| {
        let (end, align) =
            fields.map(layout).fold((0, 1), |(end, widest): (u64, u64), (size, align)| {
                (end.next_multiple_of(align) + size, widest.max(align))
            });
        (end.next_multiple_of(align), align)
    };
    let variant = |cases: usize, payloads: &mut dyn Iterator<Item = &Type>| {
        let (size, align) = payloads
            .map(layout)
            .fold((0, tag(cases)), |(largest, widest): (u64, u64), (size, align)| {
                (largest.max(size), widest.max(align))
            });
        ((align + size).next_multiple_of(align), align)
    };
    match ty {
        Type::Bool | Type::S8 | Type::U8 => scalar(1),
        Type::S16 | Type::U16 => scalar(2),
        Type::S32 | Type::U32 | Type::F32 | Type::Char => scalar(4),
        Type::Own(_) | Type::Borrow(_) | Type::Stream(_) | Type::Future(_) => scalar(4),
        Type::S64 | Type::U64 | Type::F64 => scalar(8),
        Type::String | Type::List(_) => SEQUENCE,
        Type::Enum(cases) => scalar(tag(cases.items.len())),
        Type::Flags(flags) => scalar(flags.items.len().div_ceil(8).next_power_of_two() as u64),
        Type::Tuple(types) => record(&mut types.iter()),
        Type::Record(fields) => record(&mut fields.items.iter().map(|(_, ty)| ty)),
        Type::Option(inner) => variant(2, &mut [&**inner].into_iter()),
        Type::Result(cases) => variant(2, &mut cases.iter().flatten()),
        Type::Variant(cases) => {
            variant(cases.items.len(), &mut cases.items.iter().filter_map(|(_, ty)| ty.as_ref()))
        }
    }
}

/// An error that gathers its path as it is returned. It is boxed, so that success stays one word.
struct Fault(Box<(String, Error)>);

impl Fault {
    fn new(error: Error) -> Self {
        Self(Box::new((String::new(), error)))
    }

    #[cold]
    fn under(mut self, step: &str) -> Self {
        self.0.0.insert_str(0, step);
        self
    }

    #[cold]
    fn at_index(self, index: usize) -> Self {
        self.under(&format!("[{index}]"))
    }

    fn into_error(self) -> Error {
        let (place, error) = *self.0;
        error.at(&place)
    }
}

impl From<Malformed> for Fault {
    #[cold]
    fn from(malformed: Malformed) -> Self {
        Self::new(ErrorKind::TypeMismatch.error(malformed.0))
    }
}
