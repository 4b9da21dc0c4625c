//! JSON to encoded values, as it is parsed. It recurses only as deep as the type does.

mod fields;

use std::fmt;

use farcall_wire::{Error, ErrorKind, Path, Result, Type, Writer, text::Size, text::nearest};
use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

use self::fields::Fields;
use super::{
    is_option,
    scalar::{Scalar, mismatch},
};

pub(super) struct Reading<'a> {
    out: Vec<u8>,
    limit: usize,
    handle: &'a mut dyn FnMut(&str) -> Result<usize>,
    /// serde's errors are only text, so the typed error is kept here.
    fault: Option<Error>,
}

impl<'a> Reading<'a> {
    pub(super) fn new(limit: usize, handle: &'a mut dyn FnMut(&str) -> Result<usize>) -> Self {
        Self { out: Vec::new(), limit, handle, fault: None }
    }

    pub(super) fn arguments<'de, D: Deserializer<'de>>(
        &mut self,
        json: D,
        params: &[(String, Type)],
    ) -> Result<(), D::Error> {
        json.deserialize_any(Fields { reading: self, fields: params, record: None })
    }

    pub(super) fn value<'de, D: Deserializer<'de>>(
        &mut self,
        json: D,
        ty: &Type,
        path: &Path<'_>,
    ) -> Result<(), D::Error> {
        let slot = self.slot(ty, path);
        if is_option(ty) { json.deserialize_option(slot) } else { json.deserialize_any(slot) }?;
        if self.out.len() <= self.limit {
            return Ok(());
        }
        let limit = Size(self.limit as u64);
        let error = ErrorKind::Limit.error(format!("the arguments are over the limit of {limit}"));
        Err(self.fail(error.with_help("send less at once, or raise `message` under [limits]")))
    }

    pub(super) fn finish(self, outcome: serde_json::Result<()>) -> Result<Vec<u8>> {
        outcome.map(|()| self.out).map_err(|why| {
            self.fault.unwrap_or_else(|| {
                ErrorKind::TypeMismatch
                    .error(format!(
                        "the arguments cannot be read as JSON: {:.200}",
                        why.to_string()
                    ))
                    .with_help(
                        r#"write an array, such as [1, "x"], or an object: {"a": 1, "b": "x"}"#,
                    )
            })
        })
    }

    fn slot<'s>(&'s mut self, ty: &'s Type, path: &'s Path<'s>) -> Slot<'s, 'a> {
        Slot { reading: self, ty, path }
    }

    fn fail<E: de::Error>(&mut self, fault: Error) -> E {
        self.fault = Some(fault);
        E::custom("")
    }

    fn or_fail<T, E: de::Error>(&mut self, outcome: Result<T>) -> Result<T, E> {
        outcome.map_err(|fault| self.fail(fault))
    }

    fn scalar(&mut self, found: Scalar<'_>, ty: &Type, path: &Path<'_>) -> Result<()> {
        match (found, ty) {
            (Scalar::Text(text), Type::String) => self.out.put_str(text),
            (Scalar::Text(url), Type::Own(_) | Type::Borrow(_)) => {
                let index = (self.handle)(url).map_err(|error| error.at(&path.to_string()))?;
                self.out.put_unsigned(index as u64);
            }
            (Scalar::Text(name), Type::Variant(_) | Type::Enum(_) | Type::Result(_)) => {
                if let (name, Some(ty)) = self.case(name, ty, path)? {
                    let error = Path::Field(path, name).expected(ty, "nothing");
                    return Err(error.with_help(format!("write {{\"{name}\": …}}")));
                }
            }
            _ => {
                let value = found.to_value(ty).ok_or_else(|| mismatch(found, ty, path))?;
                value.write(&mut self.out, ty)?;
            }
        }
        Ok(())
    }

    /// Writes the number of the case `name`.
    fn case<'t>(
        &mut self,
        name: &str,
        ty: &'t Type,
        path: &Path<'_>,
    ) -> Result<(&'t str, Option<&'t Type>)> {
        let (at, case) =
            ty.cases().enumerate().find(|(_, (own, _))| *own == name).ok_or_else(|| {
                unknown(name, "case", ty.cases().map(|(name, _)| name)).at(&path.to_string())
            })?;
        self.out.put_unsigned(at as u64);
        Ok(case)
    }
}

/// Where the next value goes.
struct Slot<'s, 'a> {
    reading: &'s mut Reading<'a>,
    ty: &'s Type,
    path: &'s Path<'s>,
}

impl<'de> Slot<'_, '_> {
    fn scalar<E: de::Error>(self, found: Scalar<'_>) -> Result<(), E> {
        let outcome = self.reading.scalar(found, self.ty, self.path);
        self.reading.or_fail(outcome)
    }

    fn refuse<E: de::Error>(self, found: impl fmt::Display) -> Result<(), E> {
        Err(self.reading.fail(mismatch(found, self.ty, self.path)))
    }

    fn list<A: SeqAccess<'de>>(self, element: &Type, mut items: A) -> Result<(), A::Error> {
        let Self { reading, path, .. } = self;
        let (start, mut count) = (reading.out.len(), 0);
        reading.out.push(0);
        while items.next_element_seed(reading.slot(element, &Path::Element(path, count)))?.is_some()
        {
            count += 1;
        }
        let mut length = Vec::new();
        length.put_unsigned(count as u64);
        reading.out.splice(start..=start, length);
        Ok(())
    }

    fn tuple<A: SeqAccess<'de>>(self, types: &[Type], mut items: A) -> Result<(), A::Error> {
        for (at, ty) in types.iter().enumerate() {
            if items
                .next_element_seed(self.reading.slot(ty, &Path::Member(self.path, at)))?
                .is_none()
            {
                return self.refuse(format_args!("an array of {at}"));
            }
        }
        match items.next_element::<IgnoredAny>()? {
            Some(_) => self.refuse(format_args!("an array of more than {}", types.len())),
            None => Ok(()),
        }
    }

    fn flags<A: SeqAccess<'de>>(self, flags: &[String], mut names: A) -> Result<(), A::Error> {
        let (known, mut bits) = (flags.iter().take(32).map(String::as_str), 0);
        while let Some(name) = names.next_element::<String>()? {
            let at = known.clone().position(|own| own == name);
            let at =
                at.ok_or_else(|| unknown(&name, "flag", known.clone()).at(&self.path.to_string()));
            bits |= 1 << self.reading.or_fail::<_, A::Error>(at)?;
        }
        self.reading.out.put_flags(bits, flags.len());
        Ok(())
    }

    fn case<A: MapAccess<'de>>(self, mut one: A) -> Result<(), A::Error> {
        let Some(name) = one.next_key::<String>()? else { return self.refuse("an empty object") };
        let case = self.reading.case(&name, self.ty, self.path);
        let inside = Path::Field(self.path, &name);
        match self.reading.or_fail::<_, A::Error>(case)? {
            (_, Some(ty)) => one.next_value_seed(self.reading.slot(ty, &inside))?,
            (_, None) if one.next_value::<Option<IgnoredAny>>()?.is_none() => {}
            (_, None) => return Err(self.reading.fail(inside.error("this case holds no value"))),
        }
        match one.next_key::<IgnoredAny>()? {
            Some(_) => self.refuse("an object with several keys"),
            None => Ok(()),
        }
    }
}

impl<'de> DeserializeSeed<'de> for Slot<'_, '_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, json: D) -> Result<(), D::Error> {
        self.reading.value(json, self.ty, self.path)
    }
}

impl<'de> Visitor<'de> for Slot<'_, '_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.ty)
    }

    fn visit_unit<E: de::Error>(self) -> Result<(), E> {
        self.scalar(Scalar::Null)
    }

    fn visit_bool<E: de::Error>(self, value: bool) -> Result<(), E> {
        self.scalar(Scalar::Bool(value))
    }

    fn visit_i64<E: de::Error>(self, n: i64) -> Result<(), E> {
        self.scalar(Scalar::Integer(n.into()))
    }

    fn visit_u64<E: de::Error>(self, n: u64) -> Result<(), E> {
        self.scalar(Scalar::Integer(n.into()))
    }

    fn visit_f64<E: de::Error>(self, n: f64) -> Result<(), E> {
        self.scalar(Scalar::Float(n))
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<(), E> {
        self.scalar(Scalar::Text(text))
    }

    fn visit_none<E: de::Error>(self) -> Result<(), E> {
        self.reading.out.push(0);
        Ok(())
    }

    fn visit_some<D: Deserializer<'de>>(self, json: D) -> Result<(), D::Error> {
        match self.ty {
            Type::Option(inner) if !is_option(inner) => {
                self.reading.out.push(1);
                self.reading.value(json, inner, self.path)
            }
            _ => json.deserialize_any(self),
        }
    }

    fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<(), A::Error> {
        match self.ty {
            Type::List(element) => self.list(element, items),
            Type::Tuple(types) => self.tuple(types, items),
            Type::Flags(flags) => self.flags(&flags.items, items),
            _ => self.refuse("an array"),
        }
    }

    fn visit_map<A: MapAccess<'de>>(self, entries: A) -> Result<(), A::Error> {
        match self.ty {
            Type::Record(record) => {
                let (reading, fields) = (self.reading, &record.items[..]);
                Fields { reading, fields, record: Some(self.path) }.visit_map(entries)
            }
            _ if self.ty.case(0).is_some() => self.case(entries),
            _ => self.refuse("an object"),
        }
    }
}

fn unknown<'n>(name: &str, what: &str, known: impl Iterator<Item = &'n str> + Clone) -> Error {
    let help = match nearest(name, known.clone()) {
        Some(near) => format!("did you mean `{near}`?"),
        None if known.clone().next().is_none() => "there are none".to_owned(),
        None => format!("use one of: {}", known.take(20).collect::<Vec<_>>().join(", ")),
    };
    ErrorKind::TypeMismatch.error(format!("there is no {what} `{name:.40}`")).with_help(help)
}
