//! The file that maps WIT onto Java classes that exist already.

use std::{
    collections::{BTreeMap, BTreeSet},
    str::FromStr,
};

use farcall_wire::{
    Error, Result,
    text::{Size, nearest},
};
use serde::Deserialize;

use super::{mismatch, names, syntax::Declaration};

const MAX_MAP: usize = 1 << 20;

pub(super) type Table<T = String> = BTreeMap<String, T>;

/// A parsed `--java-map`. The default one leaves every name to the generator's rules.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct JavaMap {
    pub(super) package: Option<String>,
    /// Whether clients call through Spring's RMI invoker.
    pub(super) spring: bool,
    pub(super) opaque_classes: Vec<String>,
    pub(super) plain_sockets: Vec<String>,
    pub(super) interfaces: Table<RemoteEntry>,
    pub(super) resources: Table<RemoteEntry>,
    pub(super) types: Table<TypeEntry>,
    pub(super) exceptions: Table<ExceptionEntry>,
    /// Keyed by binary name, once the map is parsed.
    pub(super) classes: Table<ClassEntry>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct RemoteEntry {
    pub(super) class: Option<String>,
    pub(super) also: Vec<String>,
    pub(super) methods: Table,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct TypeEntry {
    pub(super) class: Option<String>,
    pub(super) fields: Table,
    pub(super) cases: Table,
    pub(super) opaque: bool,
}

#[derive(Debug, Deserialize)]
#[serde(untagged, expecting = "expected a class, or a table with a class for each case")]
pub(super) enum ExceptionEntry {
    Class(String),
    Cases(Table),
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct ClassEntry {
    pub(super) uid: Option<i64>,
    pub(super) extends: Option<String>,
    /// The fields that subclasses inherit from this class.
    pub(super) fields: Vec<String>,
    /// The class that `writeReplace` sends in its place.
    pub(super) proxy: Option<String>,
    pub(super) writes: Option<Vec<String>>,
    pub(super) default_fields: Option<bool>,
    pub(super) external: bool,
}

impl FromStr for JavaMap {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if text.len() > MAX_MAP {
            return Err(mismatch(format!("a Java map is at most {}", Size(MAX_MAP as u64))));
        }
        let mut map: Self = toml::from_str(text).map_err(|why| not_toml(text, &why))?;
        if let Some(package) =
            map.package.as_deref().filter(|it| !it.is_empty() && !names::is_package(it))
        {
            return Err(mismatch(format!("package: `{package}` is not a Java package")));
        }
        for (name, entry) in std::mem::take(&mut map.classes) {
            let class = map.class(&name).map_err(|error| error.at(&format!("classes.{name}")))?;
            map.classes.insert(class, entry);
        }
        Ok(map)
    }
}

impl JavaMap {
    pub(super) fn declaration<'a>(&'a self, text: &'a str) -> Declaration<'a> {
        Declaration::new(text, self.package.as_deref())
    }

    pub(super) fn class(&self, text: &str) -> Result<String> {
        self.declaration(text).class()
    }

    /// Refuses an entry for something that the WIT lacks. `seen` has each table and name that it has.
    pub(super) fn check_all_used(&self, seen: &BTreeSet<(&str, String)>) -> Result<()> {
        let known = |table| seen.iter().filter(move |it| it.0 == table).map(|it| it.1.as_str());
        check_keys("interfaces", &self.interfaces, known("interfaces"))?;
        check_keys("resources", &self.resources, known("resources"))?;
        check_keys("types", &self.types, known("types"))?;
        check_keys("classes", &self.classes, known("classes"))?;
        check_keys("exceptions", &self.exceptions, known("exceptions"))
    }
}

/// Refuses a key of `table` that is not `known`.
pub(super) fn check_keys<'a, T>(
    map_path: &str,
    table: &Table<T>,
    known: impl Iterator<Item = &'a str>,
) -> Result<()> {
    if table.is_empty() {
        return Ok(());
    }
    let known: BTreeSet<&str> = known.collect();
    let Some(unknown) = table.keys().find(|key| !known.contains(key.as_str())) else {
        return Ok(());
    };
    let help = match nearest(unknown, known.iter().copied()) {
        Some(near) => format!("did you mean `{near}`?"),
        None if known.is_empty() => "remove it".to_owned(),
        None => format!("it has {}", Vec::from_iter(known.into_iter().take(20)).join(", ")),
    };
    Err(mismatch(format!("{map_path}: the service's WIT has no `{unknown}` there")).with_help(help))
}

fn not_toml(text: &str, why: &toml::de::Error) -> Error {
    let error = mismatch(why.message().trim().replace('\n', "; "));
    let Some(before) = why.span().and_then(|span| text.get(..span.start)) else { return error };
    let number = before.matches('\n').count();
    let line = text.lines().nth(number).unwrap_or_default();
    error.at(&format!("line {}", number + 1)).with_note(format!("{:.200}", line.trim()))
}
