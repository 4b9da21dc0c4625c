//! Types for farcall's packages for Python and Node. Stubs are made at run time, so these only tell a
//! type checker what the stubs have.

mod python;
mod typescript;

use std::{
    collections::{BTreeMap, HashSet},
    sync::Arc,
};

use farcall_wire::{Function, Resource, Role, Type};
use heck::ToUpperCamelCase as _;

pub use self::{python::python, typescript::typescript};
pub(crate) use self::{
    python::{pascal, snake},
    typescript::variable,
};
use crate::{Interface, World};

/// What a world's functions use, each with a name of its own.
struct Names<'a> {
    world: &'a World,
    taken: HashSet<String>,
    /// Each comes after the types that are in it.
    types: Vec<(Type, String)>,
    resources: Vec<(Arc<Resource>, String)>,
}

/// The functions that a stub has under one name.
struct Member<'a> {
    /// The function of that name, or a resource's constructor.
    own: Option<&'a Function>,
    statics: Vec<&'a Function>,
}

impl<'a> Names<'a> {
    fn new(world: &'a World, reserved: &[&str]) -> Self {
        let taken = reserved.iter().map(|name| (*name).to_owned()).collect();
        let mut names = Self { world, taken, types: Vec::new(), resources: Vec::new() };
        let functions = world.exports.iter().chain(served(world)).flat_map(|it| &it.functions);
        functions.flat_map(Function::types).for_each(|ty| names.add(ty));
        names
    }

    fn add(&mut self, ty: &Type) {
        if self.types.iter().any(|(known, _)| known == ty) {
            return;
        }
        parts(ty).into_iter().for_each(|part| self.add(part));
        match ty {
            Type::Own(it) | Type::Borrow(it) if self.resource(it).is_none() => {
                let name = self.claim(it.name());
                self.resources.push((it.clone(), name));
                self.methods(it).into_iter().flat_map(Function::types).for_each(|ty| self.add(ty));
            }
            _ if let Some(label) = label_of(ty) => {
                let name = self.claim(label);
                self.types.push((ty.clone(), name));
            }
            _ => {}
        }
    }

    /// A name for `label` that nothing else has.
    fn claim(&mut self, label: &str) -> String {
        let base = label.to_upper_camel_case().replace(|c: char| !c.is_ascii_alphanumeric(), "");
        let base =
            if base.starts_with(char::is_alphabetic) { base } else { format!("Unnamed{base}") };
        let numbered = [base.clone()].into_iter().chain((2..).map(|n: u32| format!("{base}{n}")));
        numbered.into_iter().find(|name| self.taken.insert(name.clone())).unwrap_or_default()
    }

    fn of(&self, ty: &Type) -> &str {
        let name = match ty {
            Type::Own(resource) | Type::Borrow(resource) => self.resource(resource),
            _ => self.types.iter().find(|(known, _)| known == ty).map(|(_, name)| &**name),
        };
        name.unwrap_or_default()
    }

    fn resource(&self, resource: &Resource) -> Option<&str> {
        self.resources
            .iter()
            .find(|(known, _)| known.id() == resource.id())
            .map(|(_, name)| &**name)
    }

    fn methods(&self, resource: &Resource) -> Vec<&'a Function> {
        let all = self.world.exports.iter().chain(&self.world.imports).flat_map(|it| &it.functions);
        let methods = all.filter(|it| it.receiver().as_deref() == Some(resource.id()));
        BTreeMap::from_iter(methods.map(|it| (it.label(), it))).into_values().collect()
    }
}

/// The imports that a program may serve.
fn served(world: &World) -> impl Iterator<Item = &Interface> {
    let is_hosts = |name: &str| name.starts_with("wasi:") || name.starts_with("farcall:host/");
    world.imports.iter().filter(move |it| !is_hosts(&it.name) && !it.name.is_empty())
}

/// The members of a stub that has `interfaces`. A name that two of them have is left out.
fn members<'a>(interfaces: &'a [Interface]) -> BTreeMap<&'a str, Member<'a>> {
    let mut named: BTreeMap<&str, Vec<&Function>> = BTreeMap::new();
    for function in interfaces.iter().flat_map(|it| &it.functions) {
        match function.role() {
            Role::Method(_) => {}
            Role::Static(name) | Role::Constructor(name) => {
                named.entry(name).or_default().push(function)
            }
            _ => named.entry(function.label()).or_default().push(function),
        }
    }
    let member = |(name, mut functions): (_, Vec<&'a Function>)| {
        if functions.iter().any(|it| it.interface() != functions[0].interface()) {
            functions.retain(|it| it.interface().is_empty());
        }
        let (statics, own): (Vec<_>, Vec<_>) =
            functions.iter().partition(|it| matches!(it.role(), Role::Static(_)));
        (!functions.is_empty()).then(|| (name, Member { own: own.first().copied(), statics }))
    };
    named.into_iter().filter_map(member).collect()
}

/// What an object that serves `function` calls it.
fn served_label(function: &Function) -> String {
    match function.role() {
        Role::Static(resource) => format!("{resource}-{}", function.label()),
        Role::Constructor(resource) => resource.to_owned(),
        _ => function.label().to_owned(),
    }
}

pub(crate) fn short_name(interface: &str) -> &str {
    let unversioned = interface.split('@').next().unwrap_or_default();
    unversioned.rsplit('/').next().unwrap_or_default()
}

fn label_of(ty: &Type) -> Option<&str> {
    match ty {
        Type::Record(it) => Some(&it.name),
        Type::Variant(it) => Some(&it.name),
        Type::Enum(it) | Type::Flags(it) => Some(&it.name),
        _ => None,
    }
}

fn parts(ty: &Type) -> Vec<&Type> {
    match ty {
        Type::Stream(item) | Type::Future(item) => item.as_deref().into_iter().collect(),
        _ => ty.children(),
    }
}

/// What a function returns. An `err` is raised.
fn returned(function: &Function) -> Option<&Type> {
    match function.result()? {
        Type::Result(cases) => cases[0].as_ref(),
        plain => Some(plain),
    }
}

/// How many of the first parameters must be given. Options at the end may be left out.
fn required(function: &Function) -> usize {
    function
        .params()
        .iter()
        .rposition(|(_, ty)| !matches!(ty, Type::Option(_)))
        .map_or(0, |at| at + 1)
}

/// Which way a value goes, as the program sees it. What it gives may have more forms than what it gets.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Way {
    Given,
    Got,
    Either,
}
