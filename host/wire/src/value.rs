//! Values whose types are known only at run time, for tools. Calls never pass through these.

use crate::{Error, ErrorKind, Malformed, Reader, Type, Writer};

/// A WIT value. Names live in its [`Type`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Value {
    /// A `bool`.
    Bool(bool),
    /// Any unsigned integer.
    Unsigned(u64),
    /// Any signed integer.
    Signed(i64),
    /// An `f32`.
    F32(f32),
    /// An `f64`.
    F64(f64),
    /// A `char`.
    Char(char),
    /// A `string`.
    String(String),
    /// A `list<u8>`.
    Bytes(Vec<u8>),
    /// Any other list's elements, or a tuple's or record's fields in order.
    Items(Vec<Value>),
    /// A case of a variant or enum, by number. `none` and `ok` are 0; `some` and `err` are 1.
    Case(usize, Option<Box<Value>>),
    /// Flags, the first in the lowest bit.
    Flags(u32),
    /// A resource, a stream or a future: its place in the references that travel with the bytes.
    Handle(usize),
}

impl Value {
    /// `n`, if `ty` is an integer type that holds it.
    pub fn integer(n: i128, ty: &Type) -> Option<Self> {
        let (least, _) = ty.range().filter(|(least, most)| (*least..=*most).contains(&n))?;
        Some(if least == 0 { Self::Unsigned(n as u64) } else { Self::Signed(n as i64) })
    }

    /// Reads one value of type `ty`.
    pub fn read(reader: &mut Reader<'_>, ty: &Type) -> Result<Self, Malformed> {
        Ok(match ty {
            Type::Bool => Self::Bool(reader.bool()?),
            Type::S8 => Self::Signed(reader.byte()?.cast_signed().into()),
            Type::U8 => Self::Unsigned(reader.byte()?.into()),
            Type::S16 => Self::Signed(reader.signed::<i16>()?.into()),
            Type::U16 => Self::Unsigned(reader.unsigned::<u16>()?.into()),
            Type::S32 => Self::Signed(reader.signed::<i32>()?.into()),
            Type::U32 => Self::Unsigned(reader.unsigned::<u32>()?.into()),
            Type::S64 => Self::Signed(reader.signed()?),
            Type::U64 => Self::Unsigned(reader.unsigned()?),
            Type::F32 => Self::F32(f32::from_le_bytes(reader.array()?)),
            Type::F64 => Self::F64(f64::from_le_bytes(reader.array()?)),
            Type::Char => Self::Char(reader.char()?),
            Type::String => Self::String(reader.str()?.to_owned()),
            Type::List(element) if **element == Type::U8 => Self::Bytes(reader.bytes()?.to_vec()),
            Type::List(element) => {
                Self::Items(reader.list(usize::MAX, |reader| Self::read(reader, element))?)
            }
            Type::Tuple(_) | Type::Record(_) => Self::Items(
                ty.children()
                    .into_iter()
                    .map(|ty| Self::read(reader, ty))
                    .collect::<Result<_, _>>()?,
            ),
            Type::Option(_) | Type::Result(_) | Type::Variant(_) | Type::Enum(_) => {
                let case = match ty {
                    Type::Option(_) | Type::Result(_) => reader.bool()?.into(),
                    _ => reader.unsigned()?,
                };
                let payload = payload_of(ty, case).ok_or(Malformed("there is no such case"))?;
                Self::Case(
                    case,
                    payload.map(|ty| Self::read(reader, ty)).transpose()?.map(Box::new),
                )
            }
            Type::Flags(flags) => Self::Flags(reader.flags(flags.items.len())?),
            Type::Own(_) | Type::Borrow(_) | Type::Stream(_) | Type::Future(_) => {
                Self::Handle(reader.unsigned()?)
            }
        })
    }

    /// Appends this value, which must be of type `ty`.
    pub fn write(&self, out: &mut Vec<u8>, ty: &Type) -> Result<(), Error> {
        let misfit =
            || ErrorKind::TypeMismatch.error(format!("a value does not fit the type {ty}"));
        match (self, ty) {
            (Self::Bool(value), Type::Bool) => out.push((*value).into()),
            (Self::Unsigned(value), Type::U8) => {
                out.push(u8::try_from(*value).map_err(|_| misfit())?)
            }
            (Self::Signed(value), Type::S8) => {
                out.push(i8::try_from(*value).map_err(|_| misfit())?.cast_unsigned())
            }
            (Self::Unsigned(value @ ..=0xffff), Type::U16)
            | (Self::Unsigned(value @ ..=0xffff_ffff), Type::U32)
            | (Self::Unsigned(value), Type::U64) => out.put_unsigned(*value),
            (Self::Signed(value @ -0x8000..=0x7fff), Type::S16)
            | (Self::Signed(value @ -0x8000_0000..=0x7fff_ffff), Type::S32)
            | (Self::Signed(value), Type::S64) => out.put_signed(*value),
            (Self::F32(value), Type::F32) => out.extend(value.to_le_bytes()),
            (Self::F64(value), Type::F64) => out.extend(value.to_le_bytes()),
            (Self::Char(value), Type::Char) => out.put_char(*value),
            (Self::String(value), Type::String) => out.put_str(value),
            (Self::Bytes(bytes), Type::List(element)) if **element == Type::U8 => {
                out.put_counted(bytes)
            }
            (Self::Items(items), Type::List(element)) => {
                out.put_unsigned(items.len() as u64);
                items.iter().try_for_each(|item| item.write(out, element))?;
            }
            (Self::Items(items), Type::Tuple(_) | Type::Record(_)) => {
                let fields = ty.children();
                if fields.len() != items.len() {
                    return Err(misfit());
                }
                items.iter().zip(fields).try_for_each(|(item, ty)| item.write(out, ty))?;
            }
            (Self::Case(case, payload), _) => {
                out.put_unsigned(*case as u64);
                match (payload, payload_of(ty, *case)) {
                    (Some(payload), Some(Some(ty))) => payload.write(out, ty)?,
                    (None, Some(None)) => {}
                    _ => return Err(misfit()),
                }
            }
            (Self::Flags(bits), Type::Flags(flags))
                if u64::from(*bits) >> flags.items.len().min(32) == 0 =>
            {
                out.put_flags(*bits, flags.items.len());
            }
            (
                Self::Handle(index),
                Type::Own(_) | Type::Borrow(_) | Type::Stream(_) | Type::Future(_),
            ) => out.put_unsigned(*index as u64),
            _ => return Err(misfit()),
        }
        Ok(())
    }
}

/// The payload type of `case`, or `None` if `ty` has no such case.
fn payload_of(ty: &Type, case: usize) -> Option<Option<&Type>> {
    ty.case(case).map(|(_, payload)| payload)
}
