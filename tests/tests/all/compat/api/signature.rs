//! Prints types and signatures so that the text does not depend on private modules or on the names
//! of parameters.

use std::{cell::Cell, collections::BTreeMap};

use serde_json::Value as Json;

use super::docs::{Docs, ItemId, list, tagged, text, unknown};

/// The public path that stands for each item.
pub type Names<'a> = BTreeMap<ItemId<'a>, &'a str>;

/// Prints the parts of one crate's JSON.
pub struct Printer<'a> {
    docs: &'a Docs,
    krate: &'a str,
    names: &'a Names<'a>,
    /// What `Self` stands for, inside an impl.
    self_type: Option<String>,
    met_private_type: Cell<bool>,
}

impl<'a> Printer<'a> {
    pub fn new(docs: &'a Docs, krate: &'a str, names: &'a Names<'a>) -> Self {
        Self { docs, krate, names, self_type: None, met_private_type: Cell::new(false) }
    }

    pub fn within_impl(&self, ty: &Json) -> Self {
        Self { self_type: Some(self.ty(ty)), ..Self::new(self.docs, self.krate, self.names) }
    }

    pub fn item(&self, id: &Json) -> &'a Json {
        self.docs.item(self.krate, id)
    }

    /// Whether anything printed so far named a type or a trait that has no public path.
    pub fn met_private_type(&self) -> bool {
        self.met_private_type.get()
    }

    /// Prints a function or a function pointer.
    pub fn function(&self, function: &Json) -> String {
        let flag = |name: &str| {
            if function["header"][format!("is_{name}")] == true {
                format!("{name} ")
            } else {
                String::new()
            }
        };
        let generics = function.get("generics").map(|it| self.generics(it)).unwrap_or_default();
        let inputs = join(&function["sig"]["inputs"], ", ", |input| {
            let receiver = if input[0] == "self" { "self: " } else { "" };
            format!("{receiver}{}", self.ty(&input[1]))
        });
        let output = self.output(&function["sig"]["output"]);
        format!("{}{}fn{generics}({inputs}){output}", flag("async"), flag("unsafe"))
    }

    pub fn ty(&self, ty: &Json) -> String {
        let (kind, body) = tagged(ty);
        let inner = || self.ty(&body["type"]);
        let mutability = || if body["is_mutable"] == true { "mut " } else { "" };
        let lifetime = || body["lifetime"].as_str().map(|it| format!("{it} ")).unwrap_or_default();
        match kind {
            "resolved_path" => self.path(body),
            "generic" if body == "Self" => self.self_type.clone().unwrap_or("Self".into()),
            "generic" | "primitive" => text(body).to_owned(),
            "tuple" => format!("({})", join(body, " ", |it| self.ty(it) + ",")),
            "slice" => format!("[{}]", self.ty(body)),
            "array" => format!("[{}; {}]", inner(), text(&body["len"])),
            "borrowed_ref" => format!("&{}{}{}", lifetime(), mutability(), inner()),
            "raw_pointer" => format!("*{}{}", mutability(), inner()),
            "function_pointer" => self.function(body),
            "impl_trait" => format!("impl {}", self.bounds(body)),
            "dyn_trait" => {
                format!(
                    "dyn {}{}",
                    lifetime(),
                    sorted(&body["traits"], |it| self.path(&it["trait"]))
                )
            }
            "qualified_path" => {
                let (owner, name) = (self.ty(&body["self_type"]), text(&body["name"]));
                format!("{owner}::{name}{}", self.arguments(&body["args"]))
            }
            _ => unknown(ty),
        }
    }

    /// Prints a type or a trait by its public path, with its arguments.
    pub fn path(&self, path: &Json) -> String {
        let (docs, id) = (self.docs, &path["id"]);
        let name = match docs.resolve(self.krate, id).and_then(|id| self.names.get(&id)) {
            Some(&name) => name.to_owned(),
            None if docs.is_foreign(self.krate, id) => {
                docs.defining_path(self.krate, id).join("::")
            }
            None => {
                self.met_private_type.set(true);
                "{private}".to_owned()
            }
        };
        name + &self.arguments(&path["args"])
    }

    /// Prints `<PARAMETERS; BOUNDS>`, with each bound in the same place whether or not it was
    /// written in a `where` clause.
    pub fn generics(&self, generics: &Json) -> String {
        let (mut parameters, mut bounds) = (Vec::new(), Vec::new());
        let mut bound = |subject: &str, all: &Json| {
            bounds.extend(list(all).iter().map(|it| format!("{subject}: {}", self.bound(it))));
        };
        for parameter in list(&generics["params"]) {
            let name = text(&parameter["name"]);
            match tagged(&parameter["kind"]) {
                // An `impl Trait` argument is printed among the inputs.
                ("type", ty) if ty["is_synthetic"] == true => {}
                ("type", ty) => {
                    bound(name, &ty["bounds"]);
                    let default = (!ty["default"].is_null()).then(|| self.ty(&ty["default"]));
                    parameters.push(default.map_or(name.to_owned(), |it| format!("{name} = {it}")));
                }
                ("lifetime", lifetime) => {
                    bound(name, &lifetime["outlives"]);
                    parameters.push(name.to_owned());
                }
                ("const", it) => parameters.push(format!("const {name}: {}", self.ty(&it["type"]))),
                _ => unknown(parameter),
            }
        }
        for predicate in list(&generics["where_predicates"]) {
            match tagged(predicate) {
                ("bound_predicate", it) => bound(&self.ty(&it["type"]), &it["bounds"]),
                ("lifetime_predicate", it) => bound(text(&it["lifetime"]), &it["outlives"]),
                _ => unknown(predicate),
            }
        }
        bounds.sort();
        match (parameters.join(", "), bounds.join(", ")) {
            (parameters, bounds) if !bounds.is_empty() => format!("<{parameters}; {bounds}>"),
            (parameters, _) if !parameters.is_empty() => format!("<{parameters}>"),
            _ => String::new(),
        }
    }

    pub fn bounds(&self, bounds: &Json) -> String {
        sorted(bounds, |bound| self.bound(bound))
    }

    fn bound(&self, bound: &Json) -> String {
        match tagged(bound) {
            ("trait_bound", it) if it["modifier"] == "maybe" => {
                format!("?{}", self.path(&it["trait"]))
            }
            ("trait_bound", it) => self.path(&it["trait"]),
            ("outlives", lifetime) => text(lifetime).to_owned(),
            ("use", captured) => {
                format!("use<{}>", join(captured, ", ", |it| text(tagged(it).1).into()))
            }
            (lifetime, Json::Null) => lifetime.to_owned(),
            _ => unknown(bound),
        }
    }

    fn arguments(&self, arguments: &Json) -> String {
        if arguments.is_null() {
            return String::new();
        }
        match tagged(arguments) {
            ("parenthesized", it) => {
                let inputs = join(&it["inputs"], ", ", |input| self.ty(input));
                format!("({inputs}){}", self.output(&it["output"]))
            }
            ("angle_bracketed", it) => {
                let plain = list(&it["args"]).iter().map(|argument| self.term(argument));
                let named =
                    list(&it["constraints"]).iter().map(|it| match tagged(&it["binding"]) {
                        ("equality", term) => {
                            format!("{} = {}", text(&it["name"]), self.term(term))
                        }
                        (_, bounds) => format!("{}: {}", text(&it["name"]), self.bounds(bounds)),
                    });
                format!("<{}>", Vec::from_iter(plain.chain(named)).join(", "))
            }
            _ => unknown(arguments),
        }
    }

    fn term(&self, term: &Json) -> String {
        match tagged(term) {
            ("type", ty) => self.ty(ty),
            ("lifetime", name) => text(name).to_owned(),
            ("const" | "constant", constant) => text(&constant["expr"]).to_owned(),
            _ => unknown(term),
        }
    }

    fn output(&self, ty: &Json) -> String {
        if ty.is_null() { String::new() } else { format!(" -> {}", self.ty(ty)) }
    }
}

fn join(items: &Json, separator: &str, print: impl Fn(&Json) -> String) -> String {
    Vec::from_iter(list(items).iter().map(print)).join(separator)
}

/// Joins bounds, whose order means nothing.
fn sorted(items: &Json, print: impl Fn(&Json) -> String) -> String {
    let mut printed = Vec::from_iter(list(items).iter().map(print));
    printed.sort();
    printed.join(" + ")
}
