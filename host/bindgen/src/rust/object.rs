//! Decides which stubs there are, and what each can do. Signatures come from the [`World`], so they
//! are the host's.

use std::collections::{HashMap, HashSet};

use farcall_wire::{Contract, Kind, Resource, Role};
use heck::ToUpperCamelCase;
use proc_macro2::{Ident, TokenStream};
use wit_parser::{Docs, Function, Type, TypeDefKind, TypeId, WorldId, WorldItem};

use super::{
    names::{Scope, docs},
    plan::Plan,
};
use crate::{Interface, World, source::unalias};

/// An async stub, with its blocking twin and its server trait.
pub(super) struct Stub<'a> {
    pub(super) ident: Ident,
    pub(super) blocking: Ident,
    pub(super) server: Ident,
    pub(super) docs: TokenStream,
    /// The resource, or `None` for the stub of an interface.
    pub(super) resource: Option<TypeId>,
    /// The methods are in the order of the contract's first functions.
    pub(super) methods: Vec<Method<'a>>,
    pub(super) contract: Contract,
    /// The names of its helper methods, which give way to WIT's.
    pub(super) to_blocking: Ident,
    pub(super) to_async: Ident,
    pub(super) export: Ident,
    pub(super) key: Ident,
}

pub(super) struct Method<'a> {
    pub(super) ident: Ident,
    pub(super) function: &'a Function,
    pub(super) params: Vec<(Ident, Type)>,
    pub(super) result: Option<Type>,
}

impl Method<'_> {
    pub(super) fn docs(&self) -> TokenStream {
        let name = self.function.name.rsplit(']').next().unwrap_or_default();
        let fallback = match self.function.item_name() {
            "constructor" => format!("Makes a `{name}`."),
            _ => format!("The function `{name}`."),
        };
        docs(&self.function.docs, &fallback)
    }
}

/// The functions of one import or export, as WIT and as wire types.
struct Side<'a> {
    wit: HashMap<&'a str, &'a Function>,
    wire: Option<&'a Interface>,
}

impl<'a> Side<'a> {
    fn new(wit: impl Iterator<Item = &'a Function>, wire: Option<&'a Interface>) -> Self {
        Self { wit: wit.map(|function| (function.name.as_str(), function)).collect(), wire }
    }

    fn functions(&self) -> impl Iterator<Item = &'a farcall_wire::Function> + use<'a> {
        self.wire.into_iter().flat_map(|interface| &interface.functions)
    }
}

impl<'a> Plan<'a> {
    pub(super) fn add_stubs(&mut self, id: WorldId, world: &'a World) {
        let (resolve, root) = (self.resolve, &self.resolve.worlds[id]);
        let find = |all: &'a [Interface], name: &str| all.iter().find(|each| each.name == name);
        let shown = self.modules.iter().filter(|module| !module.types_only);
        let mut taken: HashSet<String> =
            shown.flat_map(|module| &module.types).map(|id| self.ident(*id).to_string()).collect();
        let types = taken.clone();
        for index in 0..self.modules.len() {
            let module = &self.modules[index];
            let name = &module.name;
            if let Some(interface) = module.interface.map(|id| &resolve.interfaces[id]) {
                let wire = find(&world.exports, name).or(find(&world.imports, name));
                let side =
                    Side::new(interface.functions.values(), wire.filter(|_| !module.types_only));
                let short = name.split('@').next().and_then(|name| name.rsplit('/').next());
                let name = free_name(&types, short.unwrap_or_default(), "Interface");
                self.add_resources(index, &side);
                taken.extend(
                    self.add_interface(index, &side, &name, &interface.docs).then_some(name),
                );
            } else {
                let function = |item: &'a WorldItem| match item {
                    WorldItem::Function(function) => Some(function),
                    _ => None,
                };
                let exports =
                    Side::new(root.exports.values().filter_map(function), find(&world.exports, ""));
                let imports =
                    Side::new(root.imports.values().filter_map(function), find(&world.imports, ""));
                self.add_resources(index, &imports);
                self.add_interface(
                    index,
                    &exports,
                    &free_name(&taken, &root.name, "World"),
                    &root.docs,
                );
                let name = root.name.to_upper_camel_case() + "Imports";
                self.add_interface(index, &imports, &name, &Docs::default());
            }
        }
    }

    /// The [`Resource::id`] of a resource, at its definition.
    pub(super) fn resource_id(&self, id: TypeId) -> String {
        Resource::new(&self.home(id).name, self.wit_name(id), false).id().to_owned()
    }

    fn add_resources(&mut self, index: usize, side: &Side<'a>) {
        for id in self.modules[index].types.clone() {
            let definition = &self.resolve.types[id];
            if definition.kind != TypeDefKind::Resource || self.resource_id(id) == Resource::ANY {
                continue;
            }
            let name = self.wit_name(id);
            let methods = side.functions().filter(|function| function.role() == Role::Method(name));
            let docs = docs(&definition.docs, &format!("A stub of the resource `{name}`."));
            self.add_stub(index, side, self.ident(id).clone(), docs, Some(id), methods.collect());
        }
    }

    /// Adds the stub of an interface, and returns whether it has anything to call.
    fn add_interface(&mut self, index: usize, side: &Side<'a>, name: &str, comment: &Docs) -> bool {
        let own: Vec<_> =
            side.functions().filter(|function| function.receiver().is_none()).collect();
        if own.is_empty() {
            return false;
        }
        let module = &mut self.modules[index];
        let fallback = match module.interface {
            Some(_) => format!("A stub of the interface `{}`.", module.name),
            None => "A stub of the functions at the world's root.".to_owned(),
        };
        let mut docs = docs(comment, &fallback);
        for reason in side.wire.iter().flat_map(|interface| &interface.unsupported) {
            let line = format!("\nLeft out: {reason}, which is not served.");
            docs.extend(quote::quote!(#[doc = #line]));
        }
        let ident = module.scope.take(name);
        self.add_stub(index, side, ident, docs, None, own);
        true
    }

    fn add_stub(
        &mut self,
        index: usize,
        side: &Side<'a>,
        ident: Ident,
        docs: TokenStream,
        resource: Option<TypeId>,
        mut functions: Vec<&'a farcall_wire::Function>,
    ) {
        // A function that WIT names outright keeps its name: `new-counter` over the constructor.
        functions.sort_by_key(|function| function.role() != Role::Plain);
        let mut scope = Scope::default();
        let methods = functions.iter().map(|each| self.method(side, each, &mut scope)).collect();
        if resource.is_none() {
            functions.extend(side.functions().filter(|function| function.receiver().is_some()));
        }
        let resource_id = resource.map(|id| self.resource_id(id));
        let module = &mut self.modules[index];
        let interfaces = module.interface.map(|_| module.name.clone()).into_iter().collect();
        let kind = Kind { resource: resource_id, interfaces };
        module.stubs.push(Stub {
            blocking: module.scope.take(&format!("{ident}Blocking")),
            server: module.scope.take(&format!("{ident}Server")),
            ident,
            docs,
            resource,
            methods,
            contract: Contract::new(kind, functions.into_iter().cloned().collect(), "".into()),
            to_blocking: scope.take("blocking"),
            to_async: scope.take("to_async"),
            export: scope.take("export"),
            key: scope.take("key"),
        });
    }

    fn method(
        &self,
        side: &Side<'a>,
        wire: &farcall_wire::Function,
        scope: &mut Scope,
    ) -> Method<'a> {
        let function = side.wit[wire.name()];
        let ident = scope.snake(&match wire.role() {
            Role::Constructor(resource) => format!("new-{resource}"),
            Role::Static(resource) => format!("{resource}-{}", wire.label()),
            _ => wire.label().to_owned(),
        });
        let mut scope = Scope::default();
        let params = function.params.iter().skip(function.params.len() - wire.params().len());
        let params = params.map(|param| (scope.snake(&param.name), param.ty)).collect();
        let mut result = function.result;
        if side.wire.is_some_and(|interface| interface.fallible.contains(&function.name))
            && let Some(Type::Id(id)) = result.map(|ty| unalias(self.resolve, ty))
            && let TypeDefKind::Result(cases) = &self.resolve.types[id].kind
        {
            result = cases.ok;
        }
        Method { ident, function, params, result }
    }
}

fn free_name(taken: &HashSet<String>, name: &str, suffix: &str) -> String {
    let plain = Scope::default().camel(name).to_string();
    if taken.contains(&plain) { name.to_upper_camel_case() + suffix } else { plain }
}
