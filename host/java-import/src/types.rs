//! The WIT type for each Java type, and the entries of the map that go with it.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use farcall_bindgen::java::{BuiltIn, JavaType, Primitive, jdk_uid};

use crate::{
    class::flag,
    classes::{Classes, EXTERNALIZABLE, OBJECT, REMOTE, SERIALIZABLE, is_jdks},
    output::{Names, Place, Text, label, quote},
    serial_form::{Custom, Level, levels, proxy_of},
    signature::{Signature, Variables, class},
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
/// What an object of one of the JDK's abstract classes is, or holds.
const JDK_PARTS: [(&str, &str); 4] = [
    ("java.util.Calendar", "java.util.GregorianCalendar"),
    ("java.util.Calendar", "java.util.TimeZone"),
    ("java.util.TimeZone", "java.util.SimpleTimeZone"),
    ("java.util.TimeZone", "sun.util.calendar.ZoneInfo"),
];
const OPAQUE: &str = "java-value";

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

    /// The error is why it is opaque.
    fn typed_class(
        &mut self,
        name: &str,
        arguments: &[JavaType],
        cases: &[&str],
    ) -> Result<Outcome, String> {
        let of_case = |case: &&str| {
            let forms = match self.classes.get(case).is_some_and(|it| it.has(flag::ENUM)) {
                true => Err("it is an enum".to_owned()),
                false => levels(self.classes, case, if *case == name { arguments } else { &[] }),
            };
            forms.map_err(|why| {
                if *case == name {
                    why
                } else {
                    format!("of its subclass {}, {why}", self.text.java(&class(case)))
                }
            })
        };
        let forms = cases.iter().map(of_case).collect::<Result<Vec<_>, _>>()?;
        // Nothing is defined for a class until all its fields are known to have types.
        for (_, ty) in forms.iter().flatten().flat_map(|level| &level.fields) {
            self.of(ty).map_err(|why| format!("in one of its fields, {why}"))?;
        }
        let wit_name = self.names.fresh(&stem(name, arguments));
        if cases == [name]
            && let Some(record) = self.record(&wit_name, name, &forms[0], false)?
        {
            return Ok(Ok(record));
        }
        let forms = cases.iter().copied().zip(forms).collect();
        let (typed, table) = self.variant(&wit_name, forms, false)?;
        let class = quote(&self.text.java(&class(name)));
        self.text.entry(
            &format!("types.{wit_name}"),
            format!(
                "class = {class}\n{}",
                String::from_iter(table.iter().map(|it| format!("cases.{it}\n")))
            ),
        );
        Ok(Ok(typed))
    }

    /// Defines a variant with a case for each class. Gives its table of cases too, by lines.
    fn variant(
        &mut self,
        name: &str,
        cases: Vec<(&str, Vec<Level<'_>>)>,
        is_thrown: bool,
    ) -> Result<(Typed, Vec<String>), String> {
        let (mut labels, mut body, mut table, mut parts) =
            (Names::default(), String::new(), Vec::new(), Vec::new());
        for (case, form) in cases {
            let (own, key) = (labels.fresh(&stem(case, &[])), format!("{is_thrown} case {case}"));
            let is_generic = self
                .classes
                .get(case)
                .is_some_and(|it| it.signature.as_ref().is_some_and(|it| it.starts_with('<')));
            let payload = match self.known.get(&key).filter(|_| !is_generic).cloned() {
                Some(known) => Some(known?),
                None => {
                    let wanted = stem(case, &[]);
                    let record = self.names.fresh(&if label(&wanted) == label(name) {
                        format!("{wanted}-fields")
                    } else {
                        wanted
                    });
                    self.record(&record, case, &form, is_thrown)?
                }
            };
            self.known.extend(payload.clone().map(|typed| (key, Ok(typed))));
            body += &payload.as_ref().map_or(format!("    {},\n", label(&own)), |it| {
                format!("    {}({}),\n", label(&own), it.wit)
            });
            table.push(format!("{own} = {}", quote(&self.text.java(&class(case)))));
            parts.extend(payload);
        }
        let typed = Typed::of(String::new(), &parts);
        self.text.define(name, &typed, format!("variant {} {{\n{body}  }}", label(name)));
        Ok((typed.named(name), table))
    }

    /// Defines a record of the fields of `class_name`, unless it has none.
    fn record(
        &mut self,
        name: &str,
        class_name: &str,
        form: &[Level<'_>],
        is_thrown: bool,
    ) -> Result<Option<Typed>, String> {
        let (mut labels, mut body, mut parts) = (Names::default(), String::new(), Vec::new());
        let mut table = format!("class = {}\n", quote(&self.text.java(&class(class_name))));
        let mut fields =
            Vec::from_iter(form.iter().rev().flat_map(|level| level.fields.iter().cloned()));
        if is_thrown && fields.iter().all(|(name, _)| *name != "message") {
            fields.insert(0, ("message", class("java.lang.String")));
        }
        for (field, ty) in &fields {
            let is_utf = form.iter().any(|it| {
                it.custom.writes.iter().flatten().any(|it| *it == format!("UTF {field}"))
            });
            let (typed, own) =
                (if is_utf { self.of(ty)? } else { self.nullable(ty)? }, labels.fresh(field));
            body += &format!("    {}: {},\n", label(&own), typed.wit);
            table +=
                &format!("fields.{own} = {}\n", quote(&format!("{} {field}", self.text.java(ty))));
            parts.push(typed);
        }
        self.describe(class_name, form);
        if parts.is_empty() {
            return Ok(None);
        }
        let typed = Typed::of(String::new(), &parts);
        self.text.define(name, &typed, format!("record {} {{\n{body}  }}", label(name)));
        self.text.entry(&format!("types.{name}"), table);
        Ok(Some(typed.named(name)))
    }

    /// Adds to `[classes]` what the door must know of a class and its superclasses.
    fn describe(&mut self, name: &str, form: &[Level<'_>]) {
        if let Some(proxy) = form.first().filter(|it| it.class.name != name) {
            self.text.class_key(name, "proxy", quote(&self.text.java(&class(&proxy.class.name))));
        }
        for (at, Level { class: own, uid, custom, fields }) in form.iter().enumerate() {
            self.text.class_key(&own.name, "uid", uid.to_string());
            if let Some(parent) = form.get(at + 1) {
                self.text.class_key(
                    &own.name,
                    "extends",
                    quote(&self.text.java(&class(&parent.class.name))),
                );
            }
            if at > 0 && !fields.is_empty() {
                self.text.class_key(
                    &own.name,
                    "fields",
                    list(fields.iter().map(|(name, _)| *name)),
                );
            }
            self.describe_custom(&own.name, custom);
        }
    }

    fn describe_custom(&mut self, name: &str, custom: &Custom) {
        let writes = custom.writes.as_ref().filter(|it| !it.is_empty() || custom.is_external);
        if let Some(writes) = writes {
            self.text.class_key(name, "writes", list(writes.iter().map(String::as_str)));
        }
        match custom.is_external {
            true if writes.is_some() => self.text.class_key(name, "external", "true".to_owned()),
            false if custom.has_writer => {
                self.text.class_key(name, "default-fields", custom.has_fields.to_string())
            }
            _ => {}
        }
    }

    /// The `err` of a method that declares `thrown`, if any of those is the program's to catch.
    pub(crate) fn error(&mut self, thrown: &[String]) -> Option<Typed> {
        let classes = self.classes;
        let declared = thrown.iter().filter(|it| {
            !["java.rmi.RemoteException", "java.lang.Throwable"].contains(&it.as_str())
        });
        // Under `throws Exception`, the subclasses are all those of every jar.
        let all = declared
            .clone()
            .flat_map(|it| if is_jdks(it) { vec![it.as_str()] } else { classes.subtypes(it) });
        let (mut seen, mut cases) = (BTreeSet::new(), Vec::new());
        for name in all.filter(|it| {
            seen.insert(*it)
                && classes.get(it).map_or(jdk_uid(it).is_some(), |it| !it.has(flag::ABSTRACT))
        }) {
            let form = levels(classes, name, &[]).ok();
            let is_typed = |form: &Vec<Level<'_>>| {
                form.iter()
                    .flat_map(|it| &it.fields)
                    .all(|(_, ty)| self.of(ty).is_ok_and(|it| it.place == Place::Types))
            };
            cases.extend(form.filter(is_typed).map(|form| (name, form)));
        }
        cases.truncate(MAX_CASES);
        let key =
            format!("throws {}", Vec::from_iter(cases.iter().map(|(name, _)| *name)).join(" "));
        if !self.known.contains_key(&key) && !cases.is_empty() {
            let stems = Vec::from_iter(
                declared.take(3).map(|it| stem(it, &[]).trim_end_matches("Exception").to_owned()),
            );
            let name = self.names.fresh(&format!("{}-error", stems.join("-or-")));
            let (typed, table) = self.variant(&name, cases, true).ok()?;
            self.text.entry(&format!("exceptions.{name}"), table.join("\n") + "\n");
            self.known.insert(key.clone(), Ok(typed));
        }
        self.known.get(&key)?.clone().ok()
    }

    fn enumeration(&mut self, name: &str) -> Outcome {
        let constants = self
            .classes
            .get(name)
            .into_iter()
            .flat_map(|it| &it.fields)
            .filter(|it| it.flags & flag::ENUM != 0);
        let (mut labels, mut body) = (Names::default(), String::new());
        let mut table = format!("class = {}\n", quote(&self.text.java(&class(name))));
        for constant in constants {
            let own = labels.fresh(&constant.name);
            body += &format!("    {},\n", label(&own));
            table += &format!("cases.{own} = {}\n", quote(&constant.name));
        }
        if body.is_empty() {
            return self.opaque(name, &[], "it has no constants");
        }
        let wit_name = self.names.fresh(&stem(name, &[]));
        self.text.define(
            &wit_name,
            &Typed::default(),
            format!("enum {} {{\n{body}  }}", label(&wit_name)),
        );
        self.text.entry(&format!("types.{wit_name}"), table);
        Ok(Typed::default().named(&wit_name))
    }

    fn resource(&mut self, name: &str) -> Typed {
        let own = self
            .resources
            .entry(name.to_owned())
            .or_insert_with(|| self.names.fresh(&stem(name, &[])));
        let place = if self.served.contains(name) { Place::Objects } else { Place::Callbacks };
        Typed { place, ..Typed::default() }.named(own)
    }

    fn opaque(&mut self, name: &str, arguments: &[JavaType], why: &str) -> Outcome {
        let (cases, shown) = (self.concrete(name), self.text.java(&class(name)));
        let is_unreadable = |case: &&str| {
            let own = self.classes.get(case).filter(|_| self.classes.extends(case, EXTERNALIZABLE));
            own.is_some_and(|it| Custom::of(self.classes, it).writes.is_none())
        };
        if !cases.is_empty() && cases.iter().all(is_unreadable) {
            return Err(format!(
                "{shown} is Externalizable, and only its own code knows where it ends"
            ));
        }
        self.list(&JavaType::Class(name.to_owned(), arguments.to_vec()));
        if self.listed.insert(OPAQUE.to_owned()) {
            let doc = "/// A Java object that WIT cannot type. Keep it, return it, or read it with `farcall_guest::java`.";
            self.text.define(
                OPAQUE,
                &Typed::default(),
                format!("{doc}\n  record {OPAQUE} {{\n    serialized: list<u8>,\n  }}"),
            );
            self.text.entry(&format!("types.{OPAQUE}"), "opaque = true\n".to_owned());
        }
        let opaque = [format!("{shown}: {why}")].into();
        Ok(Typed { opaque, is_opaque: true, ..Typed::default() }.named(OPAQUE))
    }

    /// Lists the classes that a value of `ty` may hold, as far as the classes show.
    fn list(&mut self, ty: &JavaType) {
        let (classes, mut pending) = (self.classes, named_in(ty));
        while let Some(name) = pending.pop() {
            if ANYTHING.contains(&&*name) || !self.listed.insert(name.clone()) {
                continue;
            }
            if BuiltIn::of(&name).is_none()
                && Primitive::in_box(&name).is_none()
                && !classes.extends(&name, REMOTE)
            {
                self.text.opaque_classes.insert(name.clone());
            }
            pending.extend(JDK_PARTS.iter().filter(|it| it.0 == name).map(|it| it.1.to_owned()));
            for case in if is_jdks(&name) { Vec::new() } else { self.concrete(&name) } {
                pending.extend(proxy_of(classes, case).ok().flatten().map(|it| it.name.clone()));
                let lineage = Vec::from_iter(
                    classes.lineage(case).take_while(|it| classes.is_serializable(&it.name)),
                );
                let root = classes.root(case);
                self.text.opaque_classes.extend(
                    (classes.is_serializable(root)
                        && BuiltIn::of(root).is_none()
                        && !root.starts_with("java.lang."))
                    .then(|| root.to_owned()),
                );
                // What a superclass writes is the class's own custom data too.
                let mut has_custom = BuiltIn::of(root).is_some();
                for own in lineage.into_iter().rev() {
                    let custom = Custom::of(classes, own);
                    has_custom |= custom.has_writer;
                    self.describe_custom(
                        &own.name,
                        &Custom { has_writer: has_custom, ..custom.clone() },
                    );
                    self.text.opaque_classes.insert(own.name.clone());
                    let fields = own.fields.iter().filter(|it| {
                        it.flags & flag::STATIC == 0
                            && (custom.has_writer || it.flags & flag::TRANSIENT == 0)
                    });
                    let texts = fields.map(|it| it.signature.as_ref().unwrap_or(&it.descriptor));
                    pending.extend(
                        texts
                            .flat_map(|it| Signature::new(it, &Variables::new()).types())
                            .flat_map(|it| named_in(&it)),
                    );
                }
            }
        }
    }

    /// The serializable classes whose objects a variable of class `name` may hold.
    fn concrete(&self, name: &str) -> Vec<&'a str> {
        let classes = self.classes;
        let all = classes.get(name).map(|it| classes.subtypes(&it.name)).unwrap_or_default();
        let is_concrete = |it: &&str| {
            classes
                .get(it)
                .is_some_and(|it| !it.has(flag::INTERFACE | flag::ABSTRACT) || it.has(flag::ENUM))
        };
        all.into_iter().filter(|it| is_concrete(it) && classes.is_serializable(it)).collect()
    }

    /// Whether a value of `ty` may hold one that is declared as `wanted`.
    pub(crate) fn reaches(
        &self,
        wanted: &str,
        ty: &JavaType,
        seen: &mut BTreeSet<String>,
        is_first: bool,
    ) -> bool {
        named_in(ty).into_iter().any(|name| {
            if name == wanted && !is_first {
                return true;
            }
            let cases = if seen.insert(name.clone()) && !self.classes.extends(&name, REMOTE) {
                self.concrete(&name)
            } else {
                Vec::new()
            };
            let forms =
                cases.iter().filter_map(|case| levels(self.classes, case, &[]).ok()).flatten();
            forms
                .flat_map(|level| level.fields)
                .any(|(_, ty)| self.reaches(wanted, &ty, seen, false))
        })
    }
}

/// The classes that are written in a type.
fn named_in(ty: &JavaType) -> Vec<String> {
    match ty {
        JavaType::Primitive(_) => Vec::new(),
        JavaType::Array(of) => named_in(of),
        JavaType::Class(name, of) => of.iter().flat_map(named_in).chain([name.clone()]).collect(),
    }
}

/// A class's simple name, with those of its arguments.
pub(crate) fn stem(name: &str, arguments: &[JavaType]) -> String {
    let simple = |name: &str| name.rsplit('.').next().unwrap_or(name).replace('$', "-");
    let given = arguments.iter().flat_map(named_in).filter(|it| it != OBJECT).take(3);
    given.fold(simple(name), |stem, argument| format!("{stem}-of-{}", simple(&argument)))
}

fn list<'t>(items: impl Iterator<Item = &'t str>) -> String {
    format!("[{}]", Vec::from_iter(items.map(quote)).join(", "))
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
