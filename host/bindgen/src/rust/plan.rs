//! Decides which modules and types there are, and names them, before any code is written.

use std::collections::{HashMap, HashSet};

use farcall_wire::{ErrorKind, Result};
use heck::ToSnakeCase;
use proc_macro2::{Ident, TokenStream};
use wit_parser::{
    Docs, Handle, InterfaceId, LiveTypes, Resolve, Type, TypeDefKind, TypeId, TypeOwner, WorldId,
    WorldItem,
};

use super::{
    names::{Scope, docs},
    object::Stub,
    traits::Table,
};
use crate::{World, source::defined};

/// The longest tuple that the client's codec takes.
const MAX_TUPLE: usize = 32;

/// All that is to be generated.
pub(super) struct Plan<'a> {
    pub(super) resolve: &'a Resolve,
    pub(super) modules: Vec<Module<'a>>,
    pub(super) traits: Table,
    /// The types that are some `result`'s `err`. They are keyed by module and name, since an import
    /// shares its export's types.
    errors: HashSet<(usize, &'a str)>,
    /// The place of each interface in `modules`. An import shares the module of its export.
    homes: HashMap<TypeOwner, usize>,
}

/// An interface, or the world's root.
pub(super) struct Module<'a> {
    pub(super) ident: Ident,
    pub(super) docs: TokenStream,
    /// The interface's full name, and the interface. The root has neither.
    pub(super) name: String,
    pub(super) interface: Option<InterfaceId>,
    /// Whether only guests use its functions, so that it is generated only for its types.
    pub(super) types_only: bool,
    pub(super) types: Vec<TypeId>,
    pub(super) stubs: Vec<Stub<'a>>,
    pub(super) scope: Scope,
    /// The Rust name of each type, by its name in WIT.
    idents: HashMap<&'a str, Ident>,
}

impl<'a> Plan<'a> {
    /// `resolve` must have nominal type ids.
    pub(super) fn new(resolve: &'a Resolve, id: WorldId, world: &'a World) -> Result<Self> {
        let mut plan = Self {
            resolve,
            modules: Vec::new(),
            traits: Table::new(resolve),
            errors: HashSet::new(),
            homes: HashMap::new(),
        };
        plan.add_modules(id)?;
        plan.add_stubs(id, world);
        for (_, definition) in resolve.types.iter() {
            if let TypeDefKind::Result(cases) = &definition.kind
                && let Some(Type::Id(id)) = cases.err
            {
                let id = match resolve.types[defined(resolve, id)].kind {
                    TypeDefKind::Handle(Handle::Own(resource)) => resource,
                    _ => id,
                };
                plan.errors.extend(plan.key(defined(resolve, id)));
            }
        }
        Ok(plan)
    }

    /// The module of a named type.
    pub(super) fn home(&self, id: TypeId) -> &Module<'a> {
        &self.modules[self.homes[&self.resolve.types[id].owner]]
    }

    /// The name of a named type in its [`home`](Self::home).
    pub(super) fn ident(&self, id: TypeId) -> &Ident {
        &self.home(id).idents[self.wit_name(id)]
    }

    pub(super) fn wit_name(&self, id: TypeId) -> &'a str {
        self.resolve.types[id].name.as_deref().unwrap_or_default()
    }

    /// The type in another interface that this one brings in with `use`.
    pub(super) fn used_type(&self, id: TypeId) -> Option<TypeId> {
        let definition = &self.resolve.types[id];
        let TypeDefKind::Type(Type::Id(target)) = definition.kind else { return None };
        let owner = self.resolve.types[target].owner;
        (owner != TypeOwner::None && owner != definition.owner).then_some(target)
    }

    /// Whether a type is the `err` of some `result`.
    pub(super) fn is_error(&self, id: TypeId) -> bool {
        self.key(id).is_some_and(|key| self.errors.contains(&key))
    }

    fn key(&self, id: TypeId) -> Option<(usize, &'a str)> {
        Some((*self.homes.get(&self.resolve.types[id].owner)?, self.wit_name(id)))
    }

    fn add_modules(&mut self, id: WorldId) -> Result<()> {
        let (resolve, world) = (self.resolve, &self.resolve.worlds[id]);
        let (mut live, mut interfaces, mut root) = (LiveTypes::default(), Vec::new(), Vec::new());
        let mut has_root = false;
        for (key, item) in world.exports.iter().chain(&world.imports) {
            let name = resolve.name_world_key(key);
            if !is_for_guests(&name) {
                live.add_world_item(resolve, item);
            }
            match item {
                WorldItem::Interface { id, .. } => interfaces.push((name, *id)),
                WorldItem::Type { id, .. } => root.push(*id),
                WorldItem::Function(_) => has_root = true,
            }
        }
        live.iter().try_for_each(|id| check_tuple(resolve, id))?;

        // The first interface to ask gets the short name: exports, then imports, then the host's own.
        interfaces.sort_by_key(|(name, _)| name.starts_with("farcall:host/"));
        let mut scope = Scope::default();
        for (name, id) in interfaces {
            let (interface, owner) = (&resolve.interfaces[id], TypeOwner::Interface(id));
            let types: Vec<_> =
                interface.types.values().copied().filter(|id| live.contains(*id)).collect();
            let index = match self.modules.iter().position(|module| module.name == name) {
                Some(index) => index,
                None if is_for_guests(&name) && types.is_empty() => continue,
                None => {
                    self.add_module(module_name(&mut scope, &name), name, Some(id), &interface.docs)
                }
            };
            self.add_types(index, owner, types);
        }
        if has_root || !root.is_empty() {
            let name = world.name.to_snake_case();
            let ident = scope.take(&if scope.has(&name) { name + "_world" } else { name });
            let index = self.add_module(ident, String::new(), None, &world.docs);
            self.add_types(index, TypeOwner::World(id), root);
        }
        Ok(())
    }

    fn add_module(
        &mut self,
        ident: Ident,
        name: String,
        interface: Option<InterfaceId>,
        comment: &Docs,
    ) -> usize {
        let fallback = match interface {
            Some(_) => format!("The interface `{name}`."),
            None => "What is at the world's root.".to_owned(),
        };
        self.modules.push(Module {
            ident,
            docs: docs(comment, &fallback),
            types_only: is_for_guests(&name),
            name,
            interface,
            types: Vec::new(),
            stubs: Vec::new(),
            scope: Scope::default(),
            idents: HashMap::new(),
        });
        self.modules.len() - 1
    }

    fn add_types(&mut self, index: usize, owner: TypeOwner, types: Vec<TypeId>) {
        self.homes.insert(owner, index);
        for id in types {
            // A type from an included world may still name that world as its owner.
            self.homes.insert(self.resolve.types[id].owner, index);
            let name = self.wit_name(id);
            let module = &mut self.modules[index];
            if self.traits.get(id).served && !module.idents.contains_key(name) {
                module.idents.insert(name, module.scope.camel(name));
                module.types.push(id);
            }
        }
    }
}

/// Whether only a host provides or calls this interface.
fn is_for_guests(interface: &str) -> bool {
    let unversioned = interface.split('@').next().unwrap_or_default();
    interface.starts_with("wasi:")
        || matches!(unversioned, "farcall:host/context" | "farcall:host/lifecycle")
}

/// Picks the first free name of `types`, `bank_types` and `acme_bank_types`.
fn module_name(scope: &mut Scope, interface: &str) -> Ident {
    let unversioned = interface.split('@').next().unwrap_or_default();
    let parts: Vec<_> = unversioned.split([':', '/']).collect();
    let shortest = if is_for_guests(interface) { 0 } else { parts.len() - 1 };
    let mut names = (0..=shortest).rev().map(|from| parts[from..].join("_").to_snake_case());
    let name = names.find(|name| !scope.has(name));
    scope.snake(name.as_deref().unwrap_or(interface))
}

fn check_tuple(resolve: &Resolve, id: TypeId) -> Result<()> {
    match &resolve.types[id].kind {
        TypeDefKind::Tuple(tuple) if tuple.types.len() > MAX_TUPLE => Err(ErrorKind::Codebase
            .error(format!("a tuple has {} items, and stubs take {MAX_TUPLE}", tuple.types.len()))
            .with_help("use a record")),
        _ => Ok(()),
    }
}
