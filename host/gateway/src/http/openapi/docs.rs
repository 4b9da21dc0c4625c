//! The doc comments in a contract's WIT.

use std::collections::HashMap;

use farcall_wire::{Function, Type, track};
use wit_parser::{Resolve, TypeDefKind, WorldItem};

#[derive(Default)]
pub(super) struct Docs {
    pub(super) world: Option<String>,
    /// Keyed by the interface's track.
    interfaces: HashMap<String, String>,
    functions: HashMap<(String, String), String>,
    /// A wire type has no interface, so its name and those of its items stand for it.
    types: HashMap<(String, Vec<String>), TypeDocs>,
}

#[derive(Default)]
pub(super) struct TypeDocs {
    pub(super) own: Option<String>,
    /// One for each field, case or flag.
    pub(super) items: Vec<Option<String>>,
}

impl Docs {
    /// Invalid WIT gives no docs.
    pub(super) fn of(wit: &str) -> Self {
        Self::default().with(wit)
    }

    /// These docs, and those in `wit`.
    pub(super) fn with(self, wit: &str) -> Self {
        let (mut docs, mut resolve) = (self, Resolve::new());
        if resolve.push_str("service.wit", wit).is_err() {
            return docs;
        }
        for (_, world) in &resolve.worlds {
            let package = world.package.and_then(|id| resolve.packages[id].docs.contents.clone());
            docs.world = world.docs.contents.clone().or(package);
            for (key, item) in &world.exports {
                match item {
                    WorldItem::Function(function) => docs.add_function("", function),
                    WorldItem::Interface { id, .. } => {
                        let (name, it) = (resolve.name_world_key(key), &resolve.interfaces[*id]);
                        it.functions.values().for_each(|each| docs.add_function(&name, each));
                        let own = it.docs.contents.clone();
                        docs.interfaces.extend(own.map(|text| (track(&name).to_owned(), text)));
                    }
                    WorldItem::Type { .. } => {}
                }
            }
        }
        resolve.types.iter().for_each(|(_, ty)| docs.add_type(ty));
        docs
    }

    pub(super) fn interface(&self, name: &str) -> Option<&str> {
        self.interfaces.get(track(name)).map(String::as_str)
    }

    pub(super) fn function(&self, function: &Function) -> Option<&str> {
        let key = (function.signature().interface().to_owned(), function.name().to_owned());
        self.functions.get(&key).map(String::as_str)
    }

    pub(super) fn of_type(&self, name: &str, ty: &Type) -> Option<&TypeDocs> {
        let items = match ty {
            Type::Record(record) => record.items.iter().map(|(name, _)| name.clone()).collect(),
            Type::Flags(flags) => flags.items.clone(),
            _ => ty.cases().map(|(name, _)| name.to_owned()).collect(),
        };
        self.types.get(&(name.to_owned(), items))
    }

    fn add_function(&mut self, interface: &str, function: &wit_parser::Function) {
        let key = (track(interface).to_owned(), function.name.clone());
        self.functions.extend(function.docs.contents.clone().map(|text| (key, text)));
    }

    fn add_type(&mut self, ty: &wit_parser::TypeDef) {
        let items: Vec<_> = match &ty.kind {
            TypeDefKind::Record(of) => of.fields.iter().map(|it| (&it.name, &it.docs)).collect(),
            TypeDefKind::Variant(of) => of.cases.iter().map(|it| (&it.name, &it.docs)).collect(),
            TypeDefKind::Enum(of) => of.cases.iter().map(|it| (&it.name, &it.docs)).collect(),
            TypeDefKind::Flags(of) => of.flags.iter().map(|it| (&it.name, &it.docs)).collect(),
            _ => return,
        };
        let (names, items) =
            items.into_iter().map(|(name, docs)| (name.clone(), docs.contents.clone())).unzip();
        let docs = TypeDocs { own: ty.docs.contents.clone(), items };
        self.types.insert((ty.name.clone().unwrap_or_default(), names), docs);
    }
}
