//! A record's fields, or a function's arguments. JSON may have them in any order; the wire has one.

use std::{fmt, ops::Range};

use farcall_wire::{Error, ErrorKind, Path, Result, Type};
use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

use super::{Reading, is_option, unknown};

pub(super) struct Fields<'s, 'a> {
    pub(super) reading: &'s mut Reading<'a>,
    pub(super) fields: &'s [(String, Type)],
    /// The record's path, or `None` for a function's arguments.
    pub(super) record: Option<&'s Path<'s>>,
}

impl<'s> Fields<'s, '_> {
    fn field(&self, at: usize) -> (&'s Type, Path<'s>) {
        let (name, ty) = &self.fields[at];
        (ty, self.record.map_or(Path::Root(name), |record| Path::Field(record, name)))
    }

    fn left_out<E: de::Error>(&mut self, at: usize) -> Result<(), E> {
        let (ty, path) = self.field(at);
        self.reading.out.push(0);
        if is_option(ty) { Ok(()) } else { Err(self.reading.fail(path.expected(ty, "nothing"))) }
    }

    fn unknown(&self, name: &str) -> Error {
        let known = self.fields.iter().map(|(name, _)| name.as_str());
        match self.record {
            Some(record) => unknown(name, "field", known).at(&record.to_string()),
            None => unknown(name, "parameter", known),
        }
    }
}

impl<'de> Visitor<'de> for Fields<'_, '_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an array or an object")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<(), A::Error> {
        let count = self.fields.len();
        for at in 0..count {
            let (ty, path) = self.field(at);
            if items.next_element_seed(self.reading.slot(ty, &path))?.is_none() {
                return (at..count).try_for_each(|at| self.left_out(at));
            }
        }
        // A `null` needs no parameter or field, so that a caller can be newer than its service.
        loop {
            match items.next_element::<Option<IgnoredAny>>()? {
                None => return Ok(()),
                Some(None) => {}
                Some(Some(_)) => break,
            }
        }
        let params: Vec<_> = self.fields.iter().map(|(name, ty)| format!("{name}: {ty}")).collect();
        let error = ErrorKind::TypeMismatch.error("there are too many arguments");
        Err(self.reading.fail(error.with_help(format!("it takes ({})", params.join(", ")))))
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut entries: A) -> Result<(), A::Error> {
        // This counts the fields that came in order. The rest are moved into place at the end.
        let mut in_order = 0;
        let mut strays: Vec<Option<Range<usize>>> = Vec::new();
        let mut end_of_order = self.reading.out.len();
        while let Some(found) = entries.next_key_seed(Key(self.fields, in_order))? {
            if found.is_err() && entries.next_value::<Option<IgnoredAny>>()?.is_none() {
                continue;
            }
            let at = found.map_err(|name| self.unknown(&name));
            let at = self.reading.or_fail::<_, A::Error>(at)?;
            let (ty, path) = self.field(at);
            if at < in_order || strays.get(at).is_some_and(Option::is_some) {
                return Err(self.reading.fail(path.error("it is given twice")));
            }
            let start = self.reading.out.len();
            entries.next_value_seed(self.reading.slot(ty, &path))?;
            if at == in_order && strays.is_empty() {
                (in_order, end_of_order) = (at + 1, self.reading.out.len());
            } else {
                strays.resize(self.fields.len(), None);
                strays[at] = Some(start..self.reading.out.len());
            }
        }
        let moved = self.reading.out.split_off(end_of_order);
        for at in in_order..self.fields.len() {
            match strays.get(at).cloned().flatten() {
                Some(Range { start, end }) => {
                    self.reading.out.extend(&moved[start - end_of_order..end - end_of_order])
                }
                None => self.left_out::<A::Error>(at)?,
            }
        }
        Ok(())
    }
}

/// Finds a key among fields, starting at the likeliest. One that is not there comes back as text.
struct Key<'s>(&'s [(String, Type)], usize);

impl<'de> DeserializeSeed<'de> for Key<'_> {
    type Value = Result<usize, String>;

    fn deserialize<D: Deserializer<'de>>(self, json: D) -> Result<Self::Value, D::Error> {
        json.deserialize_str(self)
    }
}

impl Visitor<'_> for Key<'_> {
    type Value = Result<usize, String>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a name")
    }

    fn visit_str<E: de::Error>(self, name: &str) -> Result<Self::Value, E> {
        let Self(fields, likeliest) = self;
        let found = (likeliest..fields.len()).chain(0..likeliest).find(|at| fields[*at].0 == name);
        Ok(found.ok_or_else(|| name.to_owned()))
    }
}
