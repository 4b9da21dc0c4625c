//! Types as bytes. The form without names is canonical: equal types give equal bytes.

use std::{cell::Cell, sync::Arc};

use crate::{MAX_TYPE_DEPTH, Malformed, Named, Reader, Resource, Type, Writer};

/// Whether an encoded type carries what is only for people: type names, and which side implements
/// a resource.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Names {
    With,
    Without,
}

/// The tags below 13, in order.
pub(crate) const PRIMITIVES: [Type; 13] = {
    use Type::*;
    [Bool, S8, U8, S16, U16, S32, U32, S64, U64, F32, F64, Char, String]
};

const LIST: u8 = 13;
const OPTION: u8 = 14;
const RESULT: u8 = 15;
const TUPLE: u8 = 16;
const RECORD: u8 = 17;
const VARIANT: u8 = 18;
const ENUM: u8 = 19;
const FLAGS: u8 = 20;
const OWN: u8 = 21;
const BORROW: u8 = 22;
const STREAM: u8 = 23;
const FUTURE: u8 = 24;

const MAX_ITEMS: usize = 10_000;
const MAX_FLAGS: usize = 32;

/// How many more types and labels may be decoded. Each takes far more memory than its bytes did.
pub(crate) struct Room(Cell<usize>);

impl Room {
    /// The room in a contract, which is enough for any component that a host has ever taken.
    pub(crate) fn of_contract() -> Self {
        Self(Cell::new(1 << 21))
    }

    /// The room in a caller's signature.
    pub(crate) fn of_signature() -> Self {
        Self(Cell::new(1 << 16))
    }

    fn take(&self) -> Result<(), Malformed> {
        let left = self.0.get().checked_sub(1).ok_or(Malformed("the types have too many parts"))?;
        self.0.set(left);
        Ok(())
    }
}

impl Names {
    pub(crate) fn write(self, out: &mut Vec<u8>, ty: &Type) {
        match ty {
            Type::List(inner) | Type::Option(inner) => {
                out.push(if matches!(ty, Type::List(_)) { LIST } else { OPTION });
                self.write(out, inner);
            }
            Type::Result(cases) => {
                out.push(RESULT);
                cases.iter().for_each(|case| self.write_optional(out, case.as_ref()));
            }
            Type::Tuple(types) => {
                out.push(TUPLE);
                out.put_list(types, |out, ty| self.write(out, ty));
            }
            Type::Record(record) => {
                self.write_named(out, RECORD, record, |out, field| self.write_field(out, field))
            }
            Type::Variant(variant) => self.write_named(out, VARIANT, variant, |out, (name, ty)| {
                out.put_str(name);
                self.write_optional(out, ty.as_ref());
            }),
            Type::Enum(cases) => self.write_named(out, ENUM, cases, |out, name| out.put_str(name)),
            Type::Flags(flags) => {
                self.write_named(out, FLAGS, flags, |out, name| out.put_str(name))
            }
            Type::Own(resource) | Type::Borrow(resource) => {
                out.push(if matches!(ty, Type::Own(_)) { OWN } else { BORROW });
                out.put_str(resource.id());
                if self == Names::With {
                    out.push(resource.is_imported().into());
                }
            }
            Type::Stream(item) | Type::Future(item) => {
                out.push(if matches!(ty, Type::Stream(_)) { STREAM } else { FUTURE });
                self.write_optional(out, item.as_deref());
            }
            primitive => {
                out.extend(PRIMITIVES.iter().position(|ty| ty == primitive).map(|tag| tag as u8))
            }
        }
    }

    pub(crate) fn write_optional(self, out: &mut Vec<u8>, ty: Option<&Type>) {
        out.put_option(ty, |out, ty| self.write(out, ty));
    }

    pub(crate) fn write_field(self, out: &mut Vec<u8>, (name, ty): &(String, Type)) {
        out.put_str(name);
        self.write(out, ty);
    }

    fn write_named<T>(
        self,
        out: &mut Vec<u8>,
        tag: u8,
        named: &Named<T>,
        item: impl FnMut(&mut Vec<u8>, &T),
    ) {
        out.push(tag);
        if self == Names::With {
            out.put_str(&named.name);
        }
        out.put_list(&named.items, item);
    }

    pub(crate) fn read(
        self,
        reader: &mut Reader<'_>,
        depth: usize,
        room: &Room,
    ) -> Result<Type, Malformed> {
        if depth > MAX_TYPE_DEPTH {
            return Err(Malformed("a type is nested too deeply"));
        }
        room.take()?;
        let depth = depth + 1;
        let label =
            |reader: &mut Reader<'_>| room.take().and_then(|()| reader.str().map(str::to_owned));
        let optional =
            |reader: &mut Reader<'_>| reader.option(|reader| self.read(reader, depth, room));
        Ok(match reader.byte()? {
            LIST => Type::List(self.read(reader, depth, room)?.into()),
            OPTION => Type::Option(self.read(reader, depth, room)?.into()),
            RESULT => Type::Result([optional(reader)?, optional(reader)?].into()),
            TUPLE => Type::Tuple(
                items(reader, MAX_ITEMS, |reader| self.read(reader, depth, room))?.into(),
            ),
            RECORD => Type::Record(
                self.read_named(reader, MAX_ITEMS, |reader| self.read_field(reader, depth, room))?,
            ),
            VARIANT => {
                Type::Variant(self.read_named(reader, MAX_ITEMS, |reader| {
                    Ok((label(reader)?, optional(reader)?))
                })?)
            }
            ENUM => Type::Enum(self.read_named(reader, MAX_ITEMS, label)?),
            FLAGS => Type::Flags(self.read_named(reader, MAX_FLAGS, label)?),
            tag @ (OWN | BORROW) => {
                let resource = Resource {
                    id: label(reader)?,
                    imported: self == Names::With && reader.bool()?,
                };
                if tag == OWN { Type::Own(resource.into()) } else { Type::Borrow(resource.into()) }
            }
            STREAM => Type::Stream(optional(reader)?.map(Arc::new)),
            FUTURE => Type::Future(optional(reader)?.map(Arc::new)),
            tag => PRIMITIVES
                .get(usize::from(tag))
                .ok_or(Malformed("a type is of an unknown kind"))?
                .clone(),
        })
    }

    pub(crate) fn read_field(
        self,
        reader: &mut Reader<'_>,
        depth: usize,
        room: &Room,
    ) -> Result<(String, Type), Malformed> {
        Ok((reader.str()?.to_owned(), self.read(reader, depth, room)?))
    }

    fn read_named<T>(
        self,
        reader: &mut Reader<'_>,
        most: usize,
        item: impl FnMut(&mut Reader<'_>) -> Result<T, Malformed>,
    ) -> Result<Arc<Named<T>>, Malformed> {
        let name = if self == Names::With { reader.str()? } else { "" };
        Ok(Named::new(name, items(reader, most, item)?))
    }
}

/// No type is empty, which is why every value takes at least a byte.
fn items<'a, T>(
    reader: &mut Reader<'a>,
    most: usize,
    item: impl FnMut(&mut Reader<'a>) -> Result<T, Malformed>,
) -> Result<Vec<T>, Malformed> {
    let items = reader.list(most, item)?;
    if items.is_empty() { Err(Malformed("a type is empty")) } else { Ok(items) }
}
