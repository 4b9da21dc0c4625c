//! A Python module of dataclasses, enums and protocols.

use farcall_wire::{Function, Role, Type};
use heck::ToUpperCamelCase as _;

use super::{Names, Way, label_of, members, required, returned, served, served_label, short_name};
use crate::{Interface, World};

const KEYWORDS: &str = "and as assert async await break class continue def del elif else except \
    finally for from global if import in is lambda nonlocal not or pass raise return self try while with yield";

/// The imports have names that no field or method can shadow.
const HEADER: &str = "\
\"\"\"Written by `farcall bindgen python`. A stub is a `Service`.\"\"\"

from __future__ import annotations

import builtins as _b  # noqa: F401
import collections.abc as _abc  # noqa: F401
import dataclasses as _dataclasses  # noqa: F401
import enum as _enum  # noqa: F401
import typing as _t

import farcall as _farcall  # noqa: F401
import farcall.aio as _aio  # noqa: F401
";

struct Module<'a> {
    names: Names<'a>,
    is_async: bool,
    classes: Vec<String>,
}

/// The module for the blocking API, or for `farcall.aio`.
pub fn python(world: &World, is_async: bool) -> String {
    let names = Names::new(world, &["Service", "None", "True", "False"]);
    let mut module = Module { names, is_async, classes: vec![HEADER.to_owned()] };
    module.names.types.clone().iter().for_each(|(ty, name)| module.named_type(ty, name));
    for (resource, name) in module.names.resources.clone() {
        let methods = module.names.methods(&resource).into_iter();
        let method = |it: &Function| module.function(it.label(), it, resource.is_imported());
        let mut body = Vec::from_iter(methods.map(method));
        if !resource.is_imported() {
            body.push(format!("def __enter__(self) -> {name}: ..."));
            body.push("def __exit__(self, *raised: _b.object) -> None: ...".to_owned());
        }
        module.class(&format!("class {name}(_t.Protocol)"), &body);
    }
    for interface in served(world) {
        let plain = interface.functions.iter().filter(|it| !matches!(it.role(), Role::Method(_)));
        let body = Vec::from_iter(plain.map(|it| module.function(&served_label(it), it, true)));
        if !body.is_empty() {
            let name = module.names.claim(short_name(&interface.name));
            module.class(&format!("class {name}(_t.Protocol)"), &body);
        }
    }
    module.service(world);
    module.classes.join("\n\n")
}

impl Module<'_> {
    fn service(&mut self, world: &World) {
        let (mut body, functions) = (self.members(&world.exports), members(&world.exports));
        let mut lookups = Vec::new();
        for interface in world.exports.iter().filter(|it| !it.name.is_empty()) {
            let (short, own) =
                (short_name(&interface.name), self.members(std::slice::from_ref(interface)));
            let name = self.names.claim(short);
            self.class(&format!("class {name}(_t.Protocol)"), &own);
            let namesakes = world.exports.iter().filter(|it| short_name(&it.name) == short);
            if namesakes.count() == 1 && !functions.contains_key(short) {
                body.push(property(short, &name));
            }
            let key = interface.name.split('@').next().unwrap_or_default();
            lookups
                .push(format!("def __getitem__(self, name: _t.Literal[{key:?}]) -> {name}: ..."));
        }
        let overload = if lookups.len() > 1 { "@_t.overload\n    " } else { "" };
        body.extend(lookups.iter().map(|lookup| format!("{overload}{lookup}")));
        self.class("class Service(_t.Protocol)", &body);
    }

    fn members(&mut self, interfaces: &[Interface]) -> Vec<String> {
        let member = |(label, member): (&str, super::Member<'_>)| match member.own {
            Some(own) if member.statics.is_empty() => self.function(label, own, false),
            own => {
                let statics = member.statics.iter().map(|it| self.function(it.label(), it, false));
                let constructor =
                    own.map(|it| self.function("new", it, false).replacen("new", "__call__", 1));
                let body = Vec::from_iter(constructor.into_iter().chain(statics));
                let name = self.names.claim(&format!("{label}-class"));
                self.class(&format!("class {name}(_t.Protocol)"), &body);
                property(label, &name)
            }
        };
        members(interfaces).into_iter().map(member).collect()
    }

    fn named_type(&mut self, ty: &Type, name: &str) {
        let own = pascal(label_of(ty).unwrap_or_default());
        let head = |own: &str, rest: &str| format!("@_farcall.stands_for({own:?})\n{rest}");
        let dataclass = |name: &str| format!("@_dataclasses.dataclass\nclass {name}");
        match ty {
            Type::Record(record) => {
                let field = |(label, ty): &(String, Type)| {
                    format!("{}: {}", snake(label), self.ty(ty, Way::Either))
                };
                let fields = Vec::from_iter(record.items.iter().map(field));
                self.class(&head(&own, &dataclass(name)), &fields);
            }
            Type::Enum(labels) | Type::Flags(labels) => {
                let is_flags = matches!(ty, Type::Flags(_));
                let members = labels.items.iter().zip(0..).map(|(label, at): (_, u64)| {
                    let member = snake(label).trim_end_matches('_').to_uppercase();
                    format!("{member} = {}", if is_flags { 1 << at } else { at })
                });
                let base = if is_flags { "Flag" } else { "Enum" };
                self.class(
                    &head(&own, &format!("class {name}(_enum.{base})")),
                    &Vec::from_iter(members),
                );
            }
            _ => {
                let mut cases = Vec::new();
                for (label, payload) in ty.cases() {
                    let case = pascal(label).trim_end_matches('_').to_owned();
                    let value = Vec::from_iter(
                        payload.map(|ty| format!("value: {}", self.ty(ty, Way::Either))),
                    );
                    let class = cases.push_mut(format!("{name}_{case}"));
                    self.class(&head(&format!("{own}_{case}"), &dataclass(class)), &value);
                }
                self.classes.push(format!("{name}: _t.TypeAlias = {}\n", cases.join(" | ")));
            }
        }
    }

    /// A method of a stub, or of an object that the program `serves`.
    fn function(&self, label: &str, function: &Function, serves: bool) -> String {
        let (inward, outward) =
            if serves { (Way::Got, Way::Given) } else { (Way::Given, Way::Got) };
        let params = function.params().iter().enumerate().map(|(at, (label, ty))| {
            let default = if at < required(function) || serves { "" } else { " = None" };
            format!(", {}: {}{default}", snake(label), self.ty(ty, inward))
        });
        let (params, result) =
            (String::from_iter(params), self.optional(returned(function), outward));
        match (self.is_async, serves) {
            (true, false) => format!("async def {}(self{params}) -> {result}: ...", snake(label)),
            (true, true) => {
                format!(
                    "def {}(self{params}, /) -> {result} | _abc.Awaitable[{result}]: ...",
                    snake(label)
                )
            }
            (false, true) => format!("def {}(self{params}, /) -> {result}: ...", snake(label)),
            (false, false) => format!("def {}(self{params}) -> {result}: ...", snake(label)),
        }
    }

    fn optional(&self, ty: Option<&Type>, way: Way) -> String {
        ty.map_or("None".to_owned(), |ty| self.ty(ty, way))
    }

    fn ty(&self, ty: &Type, way: Way) -> String {
        let (of, module) = (|ty| self.ty(ty, way), if self.is_async { "_aio" } else { "_farcall" });
        match ty {
            Type::Bool => "_b.bool".into(),
            Type::F32 | Type::F64 => "_b.float".into(),
            Type::Char | Type::String => "_b.str".into(),
            Type::List(element) if **element == Type::U8 => "_b.bytes".into(),
            Type::List(element) if way == Way::Given => format!("_abc.Sequence[{}]", of(element)),
            Type::List(element) => format!("_b.list[{}]", of(element)),
            Type::Tuple(types) => {
                format!("_b.tuple[{}]", Vec::from_iter(types.iter().map(of)).join(", "))
            }
            Type::Option(inner) if matches!(**inner, Type::Option(_)) => {
                format!("_farcall.Some[{}] | None", of(inner))
            }
            Type::Option(inner) => format!("{} | None", of(inner)),
            Type::Result(cases) => {
                let [ok, err] = cases.each_ref().map(|ty| self.optional(ty.as_ref(), way));
                format!("_farcall.Ok[{ok}] | _farcall.Err[{err}]")
            }
            Type::Stream(item) => {
                let is_bytes = item.as_deref() == Some(&Type::U8);
                let item =
                    if is_bytes { "_b.bytes".into() } else { self.optional(item.as_deref(), way) };
                let whole = if is_bytes { "_b.bytes | " } else { "" };
                match (way, self.is_async) {
                    (Way::Got, _) => format!("{module}.Stream[{item}]"),
                    (Way::Given, true) => {
                        format!("{whole}_abc.Iterable[{item}] | _abc.AsyncIterable[{item}]")
                    }
                    (Way::Given, false) => format!("{whole}_abc.Iterable[{item}]"),
                    (Way::Either, true) => format!("_abc.AsyncIterable[{item}]"),
                    (Way::Either, false) => format!("_abc.Iterable[{item}]"),
                }
            }
            Type::Future(value) => {
                let value = self.optional(value.as_deref(), way);
                let plain = if way == Way::Given { format!("{value} | ") } else { String::new() };
                format!("{plain}{module}.Future[{value}]")
            }
            _ if ty.range().is_some() => "_b.int".into(),
            _ => self.names.of(ty).to_owned(),
        }
    }

    fn class(&mut self, head: &str, body: &[String]) {
        let body = if body.is_empty() { "pass".to_owned() } else { body.join("\n    ") };
        self.classes.push(format!("{head}:\n    {body}\n"));
    }
}

fn property(label: &str, class: &str) -> String {
    format!("@_b.property\n    def {}(self) -> {class}: ...", snake(label))
}

pub(crate) fn snake(label: &str) -> String {
    let name = label.to_ascii_lowercase().replace(|c: char| !c.is_ascii_alphanumeric(), "_");
    let name = name.trim_start_matches(|c: char| !c.is_ascii_alphabetic());
    let is_taken = name.is_empty() || KEYWORDS.split(' ').any(|word| word == name);
    format!("{name}{}", if is_taken { "_" } else { "" })
}

pub(crate) fn pascal(label: &str) -> String {
    match &*snake(label).to_upper_camel_case() {
        "" => "Unnamed".to_owned(),
        keyword @ ("None" | "True" | "False") => format!("{keyword}_"),
        name => name.to_owned(),
    }
}
