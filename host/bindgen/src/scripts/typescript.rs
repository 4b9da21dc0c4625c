//! A TypeScript module that has only types.

use farcall_wire::{Function, Role, Type};
use heck::ToLowerCamelCase as _;

use super::{Names, Way, members, required, returned, served, served_label, short_name};
use crate::{Interface, World};

const RESERVED: &[&str] = &[
    "Service",
    "Array",
    "AsyncIterable",
    "Disposable",
    "Iterable",
    "Promise",
    "Stream",
    "Uint8Array",
];
const KEYWORDS: &str = "arguments await break case catch class const continue debugger default delete \
    do else enum eval export extends false finally for function if implements import in instanceof \
    interface let new null package private protected public return static super switch this throw true \
    try typeof var void while with yield";

const HEADER: &str = "\
// Written by `farcall bindgen ts`. A stub is a `Service`.
/// <reference lib=\"esnext.disposable\" />

import type { Stream } from \"farcall\";

export type { Stream };
";

/// The types of a stub for `world`, and of the objects that serve its imports.
pub fn typescript(world: &World) -> String {
    let (mut names, mut items) = (Names::new(world, RESERVED), vec![HEADER.to_owned()]);
    items.extend(names.types.iter().map(|(ty, name)| named_type(&names, ty, name)));
    for (resource, name) in &names.resources {
        let method = |it: &Function| function(&names, it.label(), it, resource.is_imported());
        let base = if resource.is_imported() { "" } else { " extends Disposable" };
        items.push(interface(
            &format!("{name}{base}"),
            names.methods(resource).into_iter().map(method),
        ));
    }
    for import in served(world) {
        let plain = import.functions.iter().filter(|it| !matches!(it.role(), Role::Method(_)));
        let body = Vec::from_iter(plain.map(|it| function(&names, &served_label(it), it, true)));
        if !body.is_empty() {
            items.push(interface(&names.claim(short_name(&import.name)), body));
        }
    }
    let (mut body, functions) = (stub(&names, &world.exports), members(&world.exports));
    for export in world.exports.iter().filter(|it| !it.name.is_empty()) {
        let (short, own) = (short_name(&export.name), stub(&names, std::slice::from_ref(export)));
        let name = names.claim(short);
        items.push(interface(&name, own));
        let namesakes = world.exports.iter().filter(|it| short_name(&it.name) == short);
        if namesakes.count() == 1 && !functions.contains_key(short) {
            body.push(format!("{}: {name}", member(short)));
        }
        if export.name != short {
            body.push(format!("{:?}: {name}", export.name.split('@').next().unwrap_or_default()));
        }
    }
    items.push(interface("Service extends Disposable", body));
    items.join("\n")
}

fn stub(names: &Names<'_>, interfaces: &[Interface]) -> Vec<String> {
    let one = |(label, it): (&str, super::Member<'_>)| match it.own {
        Some(own) if it.statics.is_empty() => function(names, label, own, false),
        own => {
            let statics = it.statics.iter().map(|it| function(names, it.label(), it, false));
            let all = own.map(|own| function(names, "", own, false)).into_iter().chain(statics);
            format!("{}: {{ {} }}", member(label), Vec::from_iter(all).join("; "))
        }
    };
    members(interfaces).into_iter().map(one).collect()
}

/// A method of a stub, or of an object that the program `serves`.
fn function(names: &Names<'_>, label: &str, function: &Function, serves: bool) -> String {
    let (inward, outward) = if serves { (Way::Got, Way::Given) } else { (Way::Given, Way::Got) };
    let params = function.params().iter().enumerate().map(|(at, (label, param))| {
        let mark = if at < required(function) || serves { "" } else { "?" };
        format!("{}{mark}: {}", variable(label), ty(names, param, inward))
    });
    let result = match returned(function) {
        // A promise of a promise is one promise.
        Some(Type::Future(value)) => optional(names, value.as_deref(), outward),
        Some(result) => ty(names, result, outward),
        None => "void".to_owned(),
    };
    let now = if serves { format!("{result} | ") } else { String::new() };
    format!("{}({}): {now}Promise<{result}>", member(label), Vec::from_iter(params).join(", "))
}

fn named_type(names: &Names<'_>, named: &Type, name: &str) -> String {
    let field = |(label, field): &(String, Type)| {
        let mark = if matches!(field, Type::Option(_)) { "?" } else { "" };
        format!("{}{mark}: {}", camel(label), ty(names, field, Way::Either))
    };
    match named {
        Type::Record(record) => interface(name, record.items.iter().map(field)),
        Type::Flags(flags) => {
            interface(name, flags.items.iter().map(|it| format!("{}?: boolean", camel(it))))
        }
        Type::Enum(cases) => {
            let cases = Vec::from_iter(cases.items.iter().map(|case| format!("{case:?}")));
            format!("export type {name} = {};\n", cases.join(" | "))
        }
        _ => format!("export type {name} = {};\n", tagged(names, named, Way::Either)),
    }
}

fn tagged(names: &Names<'_>, variant: &Type, way: Way) -> String {
    let cases = variant.cases().map(|(tag, payload)| match payload {
        Some(payload) => format!("{{ tag: {tag:?}; val: {} }}", ty(names, payload, way)),
        None => format!("{{ tag: {tag:?} }}"),
    });
    Vec::from_iter(cases).join(" | ")
}

fn optional(names: &Names<'_>, of: Option<&Type>, way: Way) -> String {
    of.map_or("undefined".to_owned(), |of| ty(names, of, way))
}

fn ty(names: &Names<'_>, of: &Type, way: Way) -> String {
    let inner = |of| ty(names, of, way);
    match of {
        Type::Bool => "boolean".into(),
        Type::Char | Type::String => "string".into(),
        Type::U64 | Type::S64 if way == Way::Given => "bigint | number".into(),
        Type::U64 | Type::S64 => "bigint".into(),
        Type::F32 | Type::F64 => "number".into(),
        Type::List(element) if **element == Type::U8 => "Uint8Array".into(),
        Type::List(element) => format!("Array<{}>", inner(element)),
        Type::Tuple(types) => format!("[{}]", Vec::from_iter(types.iter().map(inner)).join(", ")),
        Type::Option(value) if !matches!(**value, Type::Option(_)) => {
            format!("{} | undefined", inner(value))
        }
        Type::Option(_) | Type::Result(_) => tagged(names, of, way),
        Type::Stream(item) => {
            let is_bytes = item.as_deref() == Some(&Type::U8);
            let item =
                if is_bytes { "Uint8Array".into() } else { optional(names, item.as_deref(), way) };
            let whole = if is_bytes { "Uint8Array | " } else { "" };
            match way {
                Way::Got => format!("Stream<{item}>"),
                Way::Given => format!("{whole}Iterable<{item}> | AsyncIterable<{item}>"),
                Way::Either => format!("AsyncIterable<{item}>"),
            }
        }
        Type::Future(value) => {
            let value = optional(names, value.as_deref(), way);
            let plain = if way == Way::Given { format!("{value} | ") } else { String::new() };
            format!("{plain}Promise<{value}>")
        }
        _ if of.range().is_some() => "number".into(),
        _ => names.of(of).to_owned(),
    }
}

fn interface(head: &str, members: impl IntoIterator<Item = String>) -> String {
    let members = String::from_iter(members.into_iter().map(|member| format!("  {member};\n")));
    format!("export interface {head} {{\n{members}}}\n")
}

fn camel(label: &str) -> String {
    label
        .to_ascii_lowercase()
        .replace(|c: char| !c.is_ascii_alphanumeric(), "-")
        .to_lower_camel_case()
}

fn member(label: &str) -> String {
    match label {
        "then" => "then_".to_owned(),
        // Without quotes, it would declare a constructor.
        "new" => "\"new\"".to_owned(),
        _ => camel(label),
    }
}

pub(crate) fn variable(label: &str) -> String {
    let name = camel(label);
    if KEYWORDS.split(' ').any(|word| word == name) { name + "_" } else { name }
}
