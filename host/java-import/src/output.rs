//! The text of the WIT and of the map, and the names in them.

use std::collections::{BTreeMap, BTreeSet};

use farcall_bindgen::java::{JavaType, spell};
use farcall_wire::Error;
use heck::ToKebabCase as _;

use crate::types::{Typed, stem};

const KEYWORDS: &str = "as async bool borrow char constructor enum error-context export f32 f64 flags from func future \
    import include interface list map option own package record resource result s16 s32 s64 s8 static stream string \
    tuple type u16 u32 u64 u8 use variant with world";

/// What [`import`](crate::import) has made.
pub struct Imported {
    /// One package, with one world.
    pub wit: String,
    /// The Java map.
    pub map: String,
    /// One for each method of the interfaces, and of the remote ones that they reach.
    pub verdicts: Vec<Verdict>,
    /// Why a host would refuse the two as they are, if it would.
    pub fault: Option<Error>,
}

/// How one method has fared.
pub struct Verdict {
    /// Such as `Shop.find(String)`.
    pub method: String,
    /// How far.
    pub carried: Carried,
    /// Why no further.
    pub reasons: Vec<String>,
}

/// How much of a method WIT has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Carried {
    /// All its values have types.
    Typed,
    /// Some are opaque.
    Opaque,
    /// It has no function.
    Refused,
}

/// An interface of the WIT. Each may use the types of those before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Place {
    #[default]
    Types,
    /// The resources that clients implement, which the world imports.
    Callbacks,
    /// The server's resources.
    Objects,
    Service,
}

const SHARED: [(Place, &str); 3] =
    [(Place::Types, "types"), (Place::Callbacks, "callbacks"), (Place::Objects, "objects")];

/// The WIT names in one scope.
#[derive(Clone, Default)]
pub(crate) struct Names(BTreeSet<String>);

#[derive(Clone, Default)]
pub(crate) struct Text {
    package: String,
    world: String,
    uses_spring: bool,
    /// Each type's name, what it is made of, and its WIT.
    types: Vec<(String, Typed, String)>,
    interfaces: Vec<(String, Typed, String)>,
    tables: Vec<(String, String)>,
    classes: BTreeMap<String, BTreeMap<&'static str, String>>,
    pub(crate) opaque_classes: BTreeSet<String>,
}

impl Names {
    pub(crate) fn of_interfaces() -> Self {
        Self(
            SHARED
                .iter()
                .map(|(_, name)| *name)
                .chain(["java-value", "service"])
                .map(str::to_owned)
                .collect(),
        )
    }

    /// A name like `wanted` that is still free.
    pub(crate) fn fresh(&mut self, wanted: &str) -> String {
        let mut name = String::new();
        for word in
            wanted.replace(|c: char| !c.is_ascii_alphanumeric(), "-").to_kebab_case().split('-')
        {
            // A word starts with a letter.
            let is_word = word.starts_with(|c: char| c.is_ascii_alphabetic());
            name += match (name.is_empty(), is_word) {
                (true, false) => "n",
                (false, true) => "-",
                _ => "",
            };
            name += word;
        }
        let numbered = (2..).map(|number: u32| format!("{name}{number}"));
        [name.clone()]
            .into_iter()
            .chain(numbered)
            .find(|it| self.0.insert(it.clone()))
            .unwrap_or_default()
    }
}

impl Text {
    /// The map's package is that of the interface `first`.
    pub(crate) fn new(first: &str, uses_spring: bool) -> Self {
        let package = first.rsplit_once('.').map_or("", |(package, _)| package);
        let is_plain = package
            .bytes()
            .all(|it| it.is_ascii_lowercase() || it.is_ascii_digit() || b"._".contains(&it));
        let (package, world) = (
            if is_plain { package } else { "" }.to_owned(),
            Names::default().fresh(&stem(first, &[])),
        );
        Self { package, world, uses_spring, ..Self::default() }
    }

    /// A type as the map writes it.
    pub(crate) fn java(&self, ty: &JavaType) -> String {
        match ty {
            JavaType::Primitive(primitive) => primitive.names().0.to_owned(),
            JavaType::Array(of) => self.java(of) + "[]",
            JavaType::Class(name, of) if of.is_empty() => spell(name, &self.package),
            JavaType::Class(name, of) => {
                format!(
                    "{}<{}>",
                    spell(name, &self.package),
                    Vec::from_iter(of.iter().map(|it| self.java(it))).join(", ")
                )
            }
        }
    }

    pub(crate) fn define(&mut self, name: &str, parts: &Typed, wit: String) {
        self.types.push((name.to_owned(), parts.clone(), format!("  {wit}\n")));
    }

    pub(crate) fn interface(&mut self, name: &str, parts: &Typed, functions: String) {
        self.interfaces.push((name.to_owned(), parts.clone(), functions));
    }

    pub(crate) fn entry(&mut self, table: &str, lines: String) {
        self.tables.push((table.to_owned(), lines));
    }

    pub(crate) fn class_key(&mut self, class: &str, key: &'static str, value: String) {
        self.classes.entry(class.to_owned()).or_default().insert(key, value);
    }

    /// The WIT, and the map.
    pub(crate) fn finish(mut self) -> (String, String) {
        let mut wit = format!(
            "// Written by `farcall import java`. Take `option` off whatever is never null.\npackage java:{};\n",
            label(&self.world)
        );
        let mut world = String::new();
        for (place, name) in SHARED {
            let own =
                Vec::from_iter(self.types.iter().filter(|(_, typed, _)| typed.place == place));
            if !own.is_empty() {
                let body = Vec::from_iter(own.iter().map(|(.., wit)| wit.as_str())).join("\n");
                wit += &self.interface_text(
                    name,
                    place,
                    &Typed::of(String::new(), own.iter().map(|it| &it.1)),
                    &body,
                );
                world += &format!(
                    "  {} {name};\n",
                    if place == Place::Objects { "export" } else { "import" }
                );
            }
        }
        for (name, typed, body) in &self.interfaces {
            wit += &self.interface_text(name, Place::Service, typed, body);
            world += &format!("  export {};\n", label(name));
        }
        wit += &format!("\nworld service {{\n{world}}}\n");

        let mut map =
            format!("# Written by `farcall import java`.\npackage = {}\n", quote(&self.package));
        map += if self.uses_spring { "spring = true\n" } else { "" };
        if !self.opaque_classes.is_empty() {
            let lines = self
                .opaque_classes
                .iter()
                .map(|it| format!("  {},\n", quote(&spell(it, &self.package))));
            map += &format!(
                "\n# What an opaque value may hold, besides the classes below and the JDK's plain data.\nopaque-classes = [\n{}]\n",
                String::from_iter(lines)
            );
        }
        self.tables.sort_by_key(|(table, _)| {
            ["interfaces", "resources", "types"]
                .iter()
                .position(|it| table.starts_with(it))
                .unwrap_or(3)
        });
        map.extend(self.tables.iter().map(|(table, lines)| format!("\n[{table}]\n{lines}")));
        map += if self.classes.is_empty() { "" } else { "\n[classes]\n" };
        for (class, keys) in &self.classes {
            let keys =
                Vec::from_iter(keys.iter().rev().map(|(key, value)| format!("{key} = {value}")));
            map +=
                &format!("{} = {{ {} }}\n", quote(&spell(class, &self.package)), keys.join(", "));
        }
        (wit, map)
    }

    fn interface_text(&self, name: &str, place: Place, typed: &Typed, body: &str) -> String {
        let mut uses = String::new();
        for (from, interface) in SHARED.into_iter().filter(|(from, _)| *from < place) {
            let used = self
                .types
                .iter()
                .filter(|(name, own, _)| own.place == from && typed.uses.contains(name));
            let names = Vec::from_iter(used.map(|(name, ..)| label(name))).join(", ");
            uses.extend((!names.is_empty()).then(|| format!("  use {interface}.{{{names}}};\n")));
        }
        format!(
            "\ninterface {} {{\n{uses}{}{body}}}\n",
            label(name),
            if uses.is_empty() { "" } else { "\n" }
        )
    }
}

/// A name as WIT writes it.
pub(crate) fn label(name: &str) -> String {
    if KEYWORDS.split_whitespace().any(|word| word == name) {
        format!("%{name}")
    } else {
        name.to_owned()
    }
}

pub(crate) fn quote(text: &str) -> String {
    toml::Value::from(text).to_string()
}
