//! Opaque values, and the classes that a value may hold.

use std::collections::BTreeSet;

use farcall_bindgen::java::{BuiltIn, JavaType, Primitive};

use super::{ANYTHING, Outcome, Typed, Types};
use crate::{
    class::flag,
    classes::{EXTERNALIZABLE, REMOTE, is_jdks},
    serial_form::{Custom, levels, proxy_of},
    signature::{Signature, Variables, class},
};

/// What an object of one of the JDK's abstract classes is, or holds.
const JDK_PARTS: [(&str, &str); 4] = [
    ("java.util.Calendar", "java.util.GregorianCalendar"),
    ("java.util.Calendar", "java.util.TimeZone"),
    ("java.util.TimeZone", "java.util.SimpleTimeZone"),
    ("java.util.TimeZone", "sun.util.calendar.ZoneInfo"),
];
const OPAQUE: &str = "java-value";

impl<'a> Types<'a> {
    pub(super) fn opaque(&mut self, name: &str, arguments: &[JavaType], why: &str) -> Outcome {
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
    pub(super) fn concrete(&self, name: &str) -> Vec<&'a str> {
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
pub(super) fn named_in(ty: &JavaType) -> Vec<String> {
    match ty {
        JavaType::Primitive(_) => Vec::new(),
        JavaType::Array(of) => named_in(of),
        JavaType::Class(name, of) => of.iter().flat_map(named_in).chain([name.clone()]).collect(),
    }
}
