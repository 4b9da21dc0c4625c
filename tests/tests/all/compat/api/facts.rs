//! Reduces public items to the facts that a program may rely on.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value as Json;

use super::{
    docs::{Docs, Paths, list, tagged, text, unknown},
    signature::{Names, Printer},
};

/// Traits that the compiler implements, and that stable Rust cannot name.
const UNSTABLE_TRAITS: [&str; 4] = ["Freeze", "StructuralPartialEq", "TrivialClone", "UnsafeUnpin"];

#[derive(Default)]
pub struct Api {
    /// What holds of each public path. Adding a fact breaks no program.
    pub facts: BTreeMap<String, BTreeSet<String>>,
    /// The paths of traits' items that have no default. Adding one breaks implementers.
    pub required: BTreeSet<String>,
}

impl Api {
    pub fn of(docs: &Docs, paths: &Paths) -> Self {
        // An item with several paths is known by the first.
        let names: Names =
            paths.iter().rev().filter_map(|(path, id)| Some(((*id)?, &**path))).collect();
        let mut api = Self::default();
        for (path, id) in paths {
            match *id {
                Some((krate, id)) => {
                    let printer = Printer::new(docs, krate, &names);
                    api.add_item(&printer, path, printer.item(&id.into()));
                }
                None => api.add(path, "a re-export from another crate"),
            }
        }
        api
    }

    fn add(&mut self, path: &str, fact: impl Into<String>) {
        self.facts.entry(path.to_owned()).or_default().insert(fact.into());
    }

    fn add_item(&mut self, printer: &Printer, path: &str, item: &Json) {
        let (kind, body) = tagged(&item["inner"]);
        let generics = body.get("generics").map(|it| printer.generics(it)).unwrap_or_default();
        match kind {
            "function" => {
                self.add(path, printer.function(body));
                if body["header"]["is_const"] == true {
                    self.add(path, "const");
                }
            }
            "struct_field" => self.add(path, format!("field: {}", printer.ty(body))),
            "constant" | "assoc_const" | "static" | "type_alias" | "assoc_type" => {
                let ty = (!body["type"].is_null()).then(|| printer.ty(&body["type"]));
                let bounds = body.get("bounds").map(|it| printer.bounds(it));
                let details = Vec::from_iter(bounds.into_iter().chain(ty)).join(" ");
                self.add(path, format!("{kind}{generics}: {details}"));
            }
            "struct" | "variant" => {
                self.add(path, format!("{kind}{generics}"));
                let (shape, fields) = tagged(&body["kind"]);
                let has_private = fields["has_stripped_fields"] == true;
                let fields = fields.get("fields").unwrap_or(fields).as_array();
                let fields = fields.map_or(&[][..], |fields| fields);
                self.add_members(printer, path, item, shape, fields, has_private);
            }
            "enum" => {
                self.add(path, format!("enum{generics}"));
                let has_hidden = body["has_stripped_variants"] == true;
                self.add_members(printer, path, item, kind, list(&body["variants"]), has_hidden);
            }
            "trait" => self.add_trait(printer, path, body),
            "module" | "macro" | "proc_macro" | "extern_crate" => self.add(path, kind),
            _ => unknown(&item["inner"]),
        }
        let impls = body.get("impls").or(body.get("implementations"));
        for id in impls.map_or(&[][..], list) {
            self.add_impl(printer, path, &printer.item(id)["inner"]["impl"]);
        }
    }

    /// Adds fields or variants. If a program can list them all, the whole list is a fact too.
    fn add_members(
        &mut self,
        printer: &Printer,
        path: &str,
        parent: &Json,
        shape: &str,
        ids: &[Json],
        has_private: bool,
    ) {
        let mut names = Vec::new();
        for member in ids.iter().filter(|id| !id.is_null()).map(|id| printer.item(id)) {
            let name = text(&member["name"]);
            self.add_item(printer, &format!("{path}::{name}"), member);
            names.push(name);
        }
        let is_open = list(&parent["attrs"]).iter().any(|it| it == "non_exhaustive");
        if !is_open && !has_private && names.len() == ids.len() {
            names.sort_unstable();
            self.add(path, format!("exhaustive ({shape}): {}", names.join(", ")));
        }
    }

    fn add_trait(&mut self, printer: &Printer, path: &str, body: &Json) {
        let unsafety = if body["is_unsafe"] == true { "unsafe " } else { "" };
        let (generics, bounds) =
            (printer.generics(&body["generics"]), printer.bounds(&body["bounds"]));
        self.add(path, format!("{unsafety}trait{generics}: {bounds}"));
        if body["is_dyn_compatible"] == true {
            self.add(path, "usable as `dyn`");
        }
        for item in list(&body["items"]).iter().map(|id| printer.item(id)) {
            let path = member_path(path, item);
            self.add_item(printer, &path, item);
            let has_default = match tagged(&item["inner"]) {
                ("function", function) => function["has_body"] == true,
                ("assoc_const", constant) => !constant["value"].is_null(),
                (_, ty) => !ty["type"].is_null(),
            };
            if !has_default {
                self.required.insert(path);
            }
        }
    }

    fn add_impl(&mut self, printer: &Printer, path: &str, body: &Json) {
        // Rustdoc repeats each blanket impl under every type that it covers.
        if body.is_null() || body["is_negative"] == true || !body["blanket_impl"].is_null() {
            return;
        }
        let printer = printer.within_impl(&body["for"]);
        let (generics, ty) = (printer.generics(&body["generics"]), printer.ty(&body["for"]));
        let items = list(&body["items"]).iter().map(|id| printer.item(id));
        if body["trait"].is_null() {
            for item in items {
                let path = member_path(path, item);
                self.add_item(&printer, &path, item);
                self.add(&path, format!("in impl{generics} {ty}"));
            }
            return;
        }
        let mut fact = format!("impl{generics} {} for {ty}", printer.path(&body["trait"]));
        let is_unstable = UNSTABLE_TRAITS.iter().any(|it| fact.contains(&format!("::{it} for ")));
        if is_unstable || printer.met_private_type() {
            return;
        }
        let types = items.filter_map(|it| Some((&it["name"], it["inner"].get("assoc_type")?)));
        let types =
            types.map(|(name, it)| format!(", {} = {}", text(name), printer.ty(&it["type"])));
        fact.extend(BTreeSet::from_iter(types));
        self.add(path, fact);
    }
}

/// The path of a method ends in `()`, since a field may share its name.
fn member_path(parent: &str, item: &Json) -> String {
    let suffix = if item["inner"].get("function").is_some() { "()" } else { "" };
    format!("{parent}::{}{suffix}", text(&item["name"]))
}
