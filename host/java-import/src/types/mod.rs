//! The WIT type for each Java type.

mod opaque;
mod records;

use std::collections::{BTreeMap, BTreeSet, HashMap};

use farcall_bindgen::java::{BuiltIn, JavaType, Primitive};

use self::opaque::named_in;
use crate::{
    class::flag,
    classes::{Classes, OBJECT, REMOTE, SERIALIZABLE, is_jdks},
    output::{Names, Place, Text, label},
    signature::class,
};

/// A class with more subclasses than this is opaque.
const MAX_CASES: usize = 64;
const MAX_NESTING: usize = 24;
const ANYTHING: [&str; 4] = [OBJECT, SERIALIZABLE, "java.lang.Number", "java.lang.Comparable"];
/// The JDK's classes that people are surprised not to be able to send.
const NEVER_SERIALIZABLE: [&str; 8] = [
    "java.io.InputStream",
    "java.io.OutputStream",
    "java.io.Reader",
    "java.io.Writer",
    "java.util.Optional",
    "java.lang.Thread",
    "java.lang.ClassLoader",
    "java.util.stream.Stream",
];

/// A WIT type.
#[derive(Clone, Default)]
pub(crate) struct Typed {
    pub(crate) wit: String,
    /// The named types that `wit` has.
    pub(crate) uses: BTreeSet<String>,
    /// The first interface in which it can be used.
    pub(crate) place: Place,
    /// What is opaque in it, each with why.
    pub(crate) opaque: BTreeSet<String>,
    /// Whether all of it is one opaque value, which may be null.
    pub(crate) is_opaque: bool,
}

/// The error is why no call could carry the type.
pub(crate) type Outcome = Result<Typed, String>;

#[derive(Clone)]
pub(crate) struct Types<'a> {
    pub(crate) classes: &'a Classes,
    pub(crate) text: Text,
    pub(crate) names: Names,
    /// The remote interfaces whose objects the server makes. The others are the clients'.
    pub(crate) served: BTreeSet<String>,
    /// The remote interfaces that have become resources, with their names.
    pub(crate) resources: BTreeMap<String, String>,
    known: HashMap<String, Outcome>,
    listed: BTreeSet<String>,
    depth: usize,
}

impl Typed {
    fn plain(wit: &str) -> Self {
        Self { wit: wit.to_owned(), ..Self::default() }
    }

    /// A type that is written as `wit`, and is made of `parts`.
    pub(crate) fn of<'t>(wit: String, parts: impl IntoIterator<Item = &'t Self>) -> Self {
        let mut whole = Self { wit, ..Self::default() };
        for part in parts {
            whole.uses.extend(part.uses.iter().cloned());
            whole.opaque.extend(part.opaque.iter().cloned());
            whole.place = whole.place.max(part.place);
        }
        whole
    }

    fn named(self, name: &str) -> Self {
        Self { wit: label(name), uses: [name.to_owned()].into(), ..self }
    }
}

impl<'a> Types<'a> {
    pub(crate) fn new(classes: &'a Classes, text: Text, names: Names) -> Self {
        let (served, resources, known, listed) = Default::default();
        Self { classes, text, names, served, resources, known, listed, depth: 0 }
    }

    /// For a parameter, a result or a field, where any object may be null.
    pub(crate) fn nullable(&mut self, ty: &JavaType) -> Outcome {
        let typed = self.of(ty)?;
        let is_plain = typed.is_opaque || matches!(ty, JavaType::Primitive(_));
        Ok(if is_plain { typed } else { Typed::of(format!("option<{}>", typed.wit), [&typed]) })
    }

    fn of(&mut self, ty: &JavaType) -> Outcome {
        let (name, arguments) = match ty {
            JavaType::Primitive(primitive) => return Ok(Typed::plain(number(*primitive))),
            JavaType::Array(of) if **of == JavaType::Primitive(Primitive::Byte) => {
                return Ok(Typed::plain("list<u8>"));
            }
            JavaType::Array(of) => {
                return self.of(of).map(|it| Typed::of(format!("list<{}>", it.wit), [&it]));
            }
            JavaType::Class(name, arguments) => (name, arguments),
        };
        let default =
            class(if name == "java.util.Properties" { "java.lang.String" } else { OBJECT });
        let argument = |at: usize| arguments.get(at).unwrap_or(&default);
        match (Primitive::in_box(name), BuiltIn::of(name)) {
            (Some(primitive), _) => return Ok(Typed::plain(number(primitive))),
            (_, Some(BuiltIn::Text)) => return Ok(Typed::plain("string")),
            (_, Some(BuiltIn::Milliseconds)) => return Ok(Typed::plain("s64")),
            (_, Some(BuiltIn::List)) => {
                return self
                    .of(argument(0))
                    .map(|it| Typed::of(format!("list<{}>", it.wit), [&it]));
            }
            (_, Some(_)) => {
                let (key, value) = (self.of(argument(0))?, self.of(argument(1))?);
                return Ok(Typed::of(
                    format!("list<tuple<{}, {}>>", key.wit, value.wit),
                    [&key, &value],
                ));
            }
            (None, None) => {}
        }
        let key = self.text.java(ty);
        if !self.known.contains_key(&key) {
            self.depth += 1;
            let outcome = self.define(name, arguments);
            self.depth -= 1;
            self.known.insert(key.clone(), outcome);
        }
        self.known[&key].clone()
    }

    fn define(&mut self, name: &str, arguments: &[JavaType]) -> Outcome {
        let (classes, shown) = (self.classes, self.text.java(&class(name)));
        let Some(own) = classes.get(name) else {
            return match name {
                _ if NEVER_SERIALIZABLE.contains(&name) || name == REMOTE => {
                    Err(format!("{shown} cannot be sent"))
                }
                _ if ANYTHING.contains(&name) => {
                    self.opaque(name, arguments, "it may be of any class")
                }
                _ if is_jdks(name) => self.opaque(name, arguments, "WIT has no form for it"),
                _ => self.opaque(name, arguments, "it is not among the classes that were given"),
            };
        };
        if own.has(flag::INTERFACE) && classes.extends(name, REMOTE) {
            return Ok(self.resource(name));
        }
        if own.has(flag::ENUM) {
            return self.enumeration(name);
        }
        let cases = self.concrete(name);
        let why = match cases.len() {
            0 if !own.has(flag::INTERFACE | flag::ABSTRACT) => {
                return Err(format!("{shown} is not serializable"));
            }
            0 => "no class that was given implements it".to_owned(),
            count if count > MAX_CASES => format!("it has over {MAX_CASES} subclasses"),
            _ if classes.is_throwable(name) => "it is an exception".to_owned(),
            _ if self.depth > MAX_NESTING
                || self.reaches(name, &class(name), &mut BTreeSet::new(), true) =>
            {
                "it is recursive".to_owned()
            }
            _ => match self.typed_class(name, arguments, &cases) {
                Ok(outcome) => return outcome,
                Err(why) => why,
            },
        };
        self.opaque(name, arguments, &why)
    }

    fn resource(&mut self, name: &str) -> Typed {
        let own = self
            .resources
            .entry(name.to_owned())
            .or_insert_with(|| self.names.fresh(&stem(name, &[])));
        let place = if self.served.contains(name) { Place::Objects } else { Place::Callbacks };
        Typed { place, ..Typed::default() }.named(own)
    }
}

/// A class's simple name, with those of its arguments.
pub(crate) fn stem(name: &str, arguments: &[JavaType]) -> String {
    let simple = |name: &str| name.rsplit('.').next().unwrap_or(name).replace('$', "-");
    let given = arguments.iter().flat_map(named_in).filter(|it| it != OBJECT).take(3);
    given.fold(simple(name), |stem, argument| format!("{stem}-of-{}", simple(&argument)))
}

/// A `char` may be half of a character, so it is a number.
fn number(primitive: Primitive) -> &'static str {
    match primitive {
        Primitive::Boolean => "bool",
        Primitive::Byte => "s8",
        Primitive::Char => "u16",
        Primitive::Short => "s16",
        Primitive::Int => "s32",
        Primitive::Long => "s64",
        Primitive::Float => "f32",
        Primitive::Double => "f64",
    }
}
