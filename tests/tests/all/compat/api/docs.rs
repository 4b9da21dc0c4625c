//! Reads the rustdoc JSON of several crates, and follows re-exports within and between them.

use std::{collections::BTreeMap, fs, path::Path};

use serde_json::Value as Json;

/// The JSON of each crate, by the crate's name.
pub struct Docs(BTreeMap<String, Json>);

/// An item, as its crate's name and its id in that crate's JSON.
pub type ItemId<'a> = (&'a str, u64);

/// The item that each public path names, or `None` for an item of a crate whose JSON is not here.
/// The path of a macro ends in `!`, and that of a function in `()`, since a module may share its name.
pub type Paths<'a> = BTreeMap<String, Option<ItemId<'a>>>;

impl Docs {
    pub fn read(folder: &Path) -> Self {
        let files = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
        let crates =
            files.filter(|file| file.extension().is_some_and(|it| it == "json")).map(|file| {
                let name = file.file_stem().unwrap().to_str().unwrap().to_owned();
                (name, serde_json::from_slice(&fs::read(file).unwrap()).unwrap())
            });
        Self(crates.collect())
    }

    /// The item with this id in `krate`'s JSON. It is null if the item is private or hidden.
    pub fn item(&self, krate: &str, id: &Json) -> &Json {
        &self.0[krate]["index"][id.to_string()]
    }

    /// The path at which an item that `krate` mentions is defined.
    pub fn defining_path(&self, krate: &str, id: &Json) -> Vec<&str> {
        let path = self.0[krate]["paths"][id.to_string()]["path"].as_array();
        Vec::from_iter(path.into_iter().flatten().map(text))
    }

    /// Whether an item that `krate` mentions is defined in a crate whose JSON is not here.
    pub fn is_foreign(&self, krate: &str, id: &Json) -> bool {
        self.defining_path(krate, id).first().is_some_and(|home| !self.0.contains_key(*home))
    }

    /// Finds an item that `krate` mentions in the crate that defines it, unless it is foreign or hidden.
    pub fn resolve<'a>(&'a self, krate: &'a str, id: &Json) -> Option<ItemId<'a>> {
        let summary = &self.0[krate]["paths"][id.to_string()];
        if summary["crate_id"].as_u64().unwrap_or(0) == 0 {
            return (!self.item(krate, id).is_null()).then_some((krate, id.as_u64()?));
        }
        let (home, docs) = self.0.get_key_value(text(&summary["path"][0]))?;
        let is_same = |it: &Json| it["path"] == summary["path"] && it["kind"] == summary["kind"];
        let (id, _) = docs["paths"].as_object()?.iter().find(|(_, it)| is_same(it))?;
        docs["index"].get(id).and(Some((home.as_str(), id.parse().ok()?)))
    }

    /// Every path by which a program can name an item of `crates`.
    pub fn public_paths<'a>(&'a self, crates: &[&'a str]) -> Paths<'a> {
        let mut paths = Paths::new();
        for &krate in crates {
            let docs = self.0.get(krate).unwrap_or_else(|| panic!("no JSON for {krate}"));
            let before = paths.len();
            self.add((krate, docs["root"].as_u64().unwrap()), krate.to_owned(), &mut paths);
            assert!(paths.len() > before + 1, "found no public item in {krate}");
        }
        paths
    }

    fn add<'a>(&'a self, (krate, id): ItemId<'a>, path: String, paths: &mut Paths<'a>) {
        let (kind, _) = tagged(&self.item(krate, &id.into())["inner"]);
        let suffix = match kind {
            "macro" | "proc_macro" => "!",
            "function" => "()",
            _ => "",
        };
        paths.insert(format!("{path}{suffix}"), Some((krate, id)));
        if kind == "module" {
            self.add_members((krate, id), &path, paths);
        }
    }

    /// Adds the items of a module, or the variants of an enum that a glob re-exports.
    fn add_members<'a>(&'a self, (krate, id): ItemId<'a>, parent: &str, paths: &mut Paths<'a>) {
        let (_, body) = tagged(&self.item(krate, &id.into())["inner"]);
        for id in list(body.get("variants").unwrap_or(&body["items"])) {
            let item = self.item(krate, id);
            let (name, target) = match tagged(&item["inner"]) {
                ("use", import) => (&import["name"], &import["id"]),
                ("module", module) if module["is_stripped"] == true => continue,
                ("impl", _) => continue,
                _ => (&item["name"], id),
            };
            let path = format!("{parent}::{}", text(name));
            match self.resolve(krate, target) {
                Some(target) if item["inner"]["use"]["is_glob"] == true => {
                    self.add_members(target, parent, paths);
                }
                Some(target) => self.add(target, path, paths),
                None if self.is_foreign(krate, target) => _ = paths.insert(path, None),
                None => {}
            }
        }
    }
}

/// The name and the contents of a Rust enum's variant, as serde writes one.
pub fn tagged(json: &Json) -> (&str, &Json) {
    match json {
        Json::String(name) => (name, &Json::Null),
        Json::Object(map) if map.len() == 1 => map.iter().next().map(|(k, v)| (&**k, v)).unwrap(),
        _ => unknown(json),
    }
}

pub fn list(json: &Json) -> &[Json] {
    json.as_array().unwrap_or_else(|| unknown(json))
}

pub fn text(json: &Json) -> &str {
    json.as_str().unwrap_or_else(|| unknown(json))
}

/// Fails, because passing over what is not understood could hide a break.
#[track_caller]
pub fn unknown(json: &Json) -> ! {
    panic!("this comparison does not know the rustdoc JSON {json}; the format may have changed")
}
