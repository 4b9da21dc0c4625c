//! Encoded values to JSON. It recurses only as deep as the type does.

use std::cell::RefCell;

use base64::{display::Base64Display, engine::general_purpose::STANDARD};
use farcall_wire::{Error, ErrorKind, Malformed, Reader, Result, Type, Value};
use serde::ser::{self, Serialize, Serializer};

use super::{calls::MAX_EXACT, is_option};

/// serde passes values by shared reference, so what changes is in cells.
pub(super) struct Writing<'a> {
    reader: RefCell<Reader<'a>>,
    url: RefCell<&'a mut dyn FnMut(usize) -> Option<String>>,
    fault: RefCell<Option<Error>>,
}

/// The value that the reader is at.
struct NextValue<'w, 'a>(&'w Writing<'a>, &'w Type);

impl<'a> Writing<'a> {
    pub(super) fn new(bytes: &'a [u8], url: &'a mut dyn FnMut(usize) -> Option<String>) -> Self {
        Self { reader: Reader::new(bytes).into(), url: url.into(), fault: None.into() }
    }

    pub(super) fn value<S: Serializer>(self, ty: &Type, out: S) -> Result<S::Ok> {
        let written = NextValue(&self, ty).serialize(out).map_err(|why| {
            self.fault.take().unwrap_or_else(|| ErrorKind::Limit.error(why.to_string()))
        })?;
        self.reader.borrow().finish()?;
        Ok(written)
    }

    fn read<T, E: ser::Error>(
        &self,
        read: impl FnOnce(&mut Reader<'a>) -> Result<T, Malformed>,
    ) -> Result<T, E> {
        read(&mut self.reader.borrow_mut()).map_err(|malformed| self.fail(malformed.into()))
    }

    fn fail<E: ser::Error>(&self, fault: Error) -> E {
        self.fault.replace(Some(fault));
        E::custom("")
    }

    fn case<S: Serializer>(&self, ty: &Type, out: S) -> Result<S::Ok, S::Error> {
        let no_such_case = Malformed("there is no such case");
        match (ty, self.read(|reader| ty.case(reader.unsigned()?).ok_or(no_such_case))?) {
            (Type::Option(_), (_, None)) => out.serialize_none(),
            (Type::Option(_), (_, Some(ty))) if !is_option(ty) => {
                NextValue(self, ty).serialize(out)
            }
            (_, (name, Some(ty))) => out.collect_map([(name, NextValue(self, ty))]),
            (Type::Result(_), (name, None)) => out.collect_map([(name, ())]),
            (_, (name, None)) => out.serialize_str(name),
        }
    }

    fn scalar<S: Serializer>(&self, ty: &Type, out: S) -> Result<S::Ok, S::Error> {
        match self.read(|reader| Value::read(reader, ty))? {
            Value::Bool(value) => out.serialize_bool(value),
            Value::Unsigned(n) if n <= MAX_EXACT => out.serialize_u64(n),
            Value::Unsigned(n) => out.collect_str(&n),
            Value::Signed(n) if n.unsigned_abs() <= MAX_EXACT => out.serialize_i64(n),
            Value::Signed(n) => out.collect_str(&n),
            Value::F32(n) => float(widen(n), out),
            Value::F64(n) => float(n, out),
            Value::Char(c) => out.serialize_char(c),
            Value::Handle(index) => match (self.url.borrow_mut())(index) {
                Some(url) => out.serialize_str(&url),
                None => Err(self.fail(ErrorKind::NoSuchObject.error("a handle has no reference"))),
            },
            _ => {
                Err(self.fail(ErrorKind::TypeMismatch.error(format!("JSON has no form for {ty}"))))
            }
        }
    }
}

impl Serialize for NextValue<'_, '_> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let Self(writing, ty) = *self;
        match ty {
            Type::String => out.serialize_str(writing.read(Reader::str)?),
            Type::List(element) if **element == Type::U8 => {
                out.collect_str(&Base64Display::new(writing.read(Reader::bytes)?, &STANDARD))
            }
            Type::List(element) => out.collect_seq(
                (0..writing.read(Reader::count)?).map(|_| NextValue(writing, element)),
            ),
            Type::Tuple(types) => out.collect_seq(types.iter().map(|ty| NextValue(writing, ty))),
            Type::Record(record) => out
                .collect_map(record.items.iter().map(|(name, ty)| (name, NextValue(writing, ty)))),
            Type::Flags(flags) => {
                let bits = writing.read(|reader| reader.flags(flags.items.len()))?;
                let set =
                    flags.items.iter().zip(0..u32::BITS).filter(|(_, at)| bits >> at & 1 == 1);
                out.collect_seq(set.map(|(name, _)| name))
            }
            _ if ty.case(0).is_some() => writing.case(ty, out),
            _ => writing.scalar(ty, out),
        }
    }
}

fn float<S: Serializer>(n: f64, out: S) -> Result<S::Ok, S::Error> {
    match n {
        f64::INFINITY => out.serialize_str("Infinity"),
        f64::NEG_INFINITY => out.serialize_str("-Infinity"),
        _ if n.is_nan() => out.serialize_str("NaN"),
        _ => out.serialize_f64(n),
    }
}

/// The double with `n`'s shortest digits, so that 0.1 does not become 0.10000000149011612.
fn widen(n: f32) -> f64 {
    // Rounding twice moves a very few values to their neighbour.
    n.to_string().parse().ok().filter(|short: &f64| *short as f32 == n).unwrap_or(n.into())
}
