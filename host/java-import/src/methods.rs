//! Remote interfaces as WIT interfaces and resources, with a function for each method.

use std::collections::BTreeSet;

use farcall_bindgen::{
    World,
    java::{JavaType, Model},
};
use farcall_wire::{ErrorKind, Result};

use crate::{
    class::{Member, flag},
    classes::{Classes, REMOTE},
    output::{Carried, Imported, Names, Place, Text, Verdict, label, quote},
    signature::{Signature, Variables, class},
    types::{Typed, Types, stem},
};

/// A method, as an interface has it or inherits it.
pub(crate) struct Method<'a> {
    pub(crate) member: &'a Member,
    /// Each as it is erased, and as this interface's type arguments make it.
    params: Vec<(JavaType, JavaType)>,
    returns: Option<(JavaType, JavaType)>,
}

/// One interface's functions.
#[derive(Default)]
struct Functions {
    wit: String,
    map: String,
    parts: Vec<Typed>,
}

/// The WIT and the map for one object that has these `interfaces`, and for all that they reach.
pub fn import(classes: &Classes, interfaces: &[String]) -> Result<Imported> {
    let mut roots = Vec::new();
    for text in interfaces {
        let name = &*classes.interface(text)?.name;
        roots.extend((!roots.contains(&name)).then_some(name));
    }
    let first = roots.first().ok_or_else(|| ErrorKind::NotBound.error("no interface is named"))?;
    // Only Spring can serve an interface that is not remote.
    let uses_spring = roots.iter().any(|name| !classes.extends(name, REMOTE));
    let mut types = Types::new(classes, Text::new(first, uses_spring), Names::of_interfaces());
    types.served = served(&types, &roots);
    let (mut verdicts, mut overloads) = (Vec::new(), BTreeSet::new());
    let names = Vec::from_iter(roots.iter().map(|root| types.names.fresh(&stem(root, &[]))));
    for (root, name) in roots.iter().zip(&names) {
        let found = functions(&mut types, root, Place::Service, &mut overloads, &mut verdicts);
        if found.wit.is_empty() {
            continue;
        }
        types.text.interface(name, &Typed::of(String::new(), &found.parts), found.wit);
        types.text.entry(&format!("interfaces.{name}"), header(&types, root) + &found.map);
    }
    let mut done = BTreeSet::new();
    while let Some((class, name)) =
        types.resources.clone().into_iter().find(|(class, _)| done.insert(class.clone()))
    {
        let place = if types.served.contains(&class) { Place::Objects } else { Place::Callbacks };
        let found = functions(&mut types, &class, place, &mut BTreeSet::new(), &mut verdicts);
        let body = String::from_iter(found.wit.lines().map(|line| format!("  {line}\n")));
        let typed = Typed { place, ..Typed::of(String::new(), &found.parts) };
        types.text.define(&name, &typed, format!("resource {} {{\n{body}  }}", label(&name)));
        types.text.entry(&format!("resources.{name}"), header(&types, &class) + &found.map);
    }
    let (wit, map) = types.text.finish();
    let model =
        World::from_text(&wit, None).and_then(|world| Model::of_world(&world, &map.parse()?));
    let is_empty = verdicts.iter().all(|it| it.carried == Carried::Refused);
    Ok(Imported { wit, map, verdicts, fault: model.err().filter(|_| !is_empty) })
}

fn header(types: &Types<'_>, name: &str) -> String {
    format!("class = {}\n", quote(&types.text.java(&class(name))))
}

fn functions(
    types: &mut Types<'_>,
    interface: &str,
    place: Place,
    overloads: &mut BTreeSet<String>,
    verdicts: &mut Vec<Verdict>,
) -> Functions {
    let (all, mut labels, mut found) =
        (methods_of(types.classes, interface), Names::default(), Functions::default());
    for method in all.iter().filter(|it| overloads.insert(it.overload())) {
        let is_overloaded =
            all.iter().filter(|it| it.member.name == method.member.name).count() > 1;
        let (declaration, before) = (method.declaration(&types.text), types.clone());
        let shown = format!("{}.{}", types.text.java(&class(interface)), method.short(&types.text));
        let (carried, reasons) = match function(types, method, place) {
            Ok(mut typed) => {
                let params =
                    method.params.iter().filter(|_| is_overloaded).map(|(_, ty)| simple(ty));
                let name = labels.fresh(
                    &Vec::from_iter([method.member.name.clone()].into_iter().chain(params))
                        .join("-"),
                );
                found.wit += &format!("  {}: {};\n", label(&name), typed.wit);
                found.map += &format!("methods.{name} = {}\n", quote(&declaration));
                let opaque = Vec::from_iter(std::mem::take(&mut typed.opaque));
                found.parts.push(typed);
                (if opaque.is_empty() { Carried::Typed } else { Carried::Opaque }, opaque)
            }
            Err(why) => {
                // A map may have no entry that nothing uses.
                *types = before;
                (Carried::Refused, vec![why])
            }
        };
        verdicts.push(Verdict { method: shown, carried, reasons });
    }
    found
}

fn function(types: &mut Types<'_>, method: &Method<'_>, place: Place) -> Result<Typed, String> {
    let (mut labels, mut params, mut parts) = (Names::default(), Vec::new(), Vec::new());
    labels.fresh("self");
    for (at, (_, ty)) in method.params.iter().enumerate() {
        let mut typed = types.nullable(ty)?;
        // Passing one of the server's objects must not give it up.
        if matches!(ty, JavaType::Class(name, _) if types.served.contains(name)) {
            typed.wit = typed.wit.replacen('<', "<borrow<", 1) + ">";
        }
        let name =
            labels.fresh(&method.member.params.get(at).cloned().unwrap_or_else(|| simple(ty)));
        params.push(format!("{}: {}", label(&name), typed.wit));
        parts.push(typed);
    }
    let ok = method.returns.as_ref().map(|(_, ty)| types.nullable(ty)).transpose()?;
    let result = match (&ok, types.error(&method.member.throws)) {
        (ok, Some(err)) => {
            let text =
                format!(" -> result<{}, {}>", ok.as_ref().map_or("_", |it| &it.wit), err.wit);
            parts.push(Typed { opaque: BTreeSet::new(), ..err });
            text
        }
        (Some(ok), None) => format!(" -> {}", ok.wit),
        (None, None) => String::new(),
    };
    let typed = Typed::of(format!("func({}){result}", params.join(", ")), parts.iter().chain(&ok));
    if typed.place > place {
        return Err("a client's object would be handed one of the server's, and WIT's imports cannot use its exports".to_owned());
    }
    Ok(typed)
}

/// The remote interfaces that the results of `roots` lead to.
fn served(types: &Types<'_>, roots: &[&str]) -> BTreeSet<String> {
    let (classes, mut served) = (types.classes, BTreeSet::new());
    let mut pending = Vec::from_iter(roots.iter().map(|it| it.to_string()));
    while let Some(interface) = pending.pop() {
        let mut seen = BTreeSet::new();
        for (_, ty) in methods_of(classes, &interface).iter().filter_map(|it| it.returns.as_ref()) {
            types.reaches("", ty, &mut seen, false);
        }
        let is_remote = |name: &String| {
            classes.get(name).is_some_and(|it| it.has(flag::INTERFACE))
                && classes.extends(name, REMOTE)
        };
        pending
            .extend(seen.into_iter().filter(|name| is_remote(name) && served.insert(name.clone())));
    }
    served
}

/// An interface's own methods, and then those that it inherits.
pub(crate) fn methods_of<'a>(classes: &'a Classes, interface: &str) -> Vec<Method<'a>> {
    let (mut pending, mut seen, mut methods) =
        (vec![class(interface)], BTreeSet::new(), Vec::new());
    while let Some(JavaType::Class(name, arguments)) = pending.pop() {
        let Some(own) =
            classes.get(&name).filter(|it| it.has(flag::INTERFACE) && seen.insert(name))
        else {
            continue;
        };
        let mut signature =
            Signature::new(own.signature.as_deref().unwrap_or_default(), &Variables::new());
        signature.declare(&arguments);
        let generic = signature.types();
        pending.extend(
            if generic.is_empty() {
                own.interfaces.iter().map(|it| class(it)).collect()
            } else {
                generic
            }
            .into_iter()
            .rev(),
        );
        for member in own
            .methods
            .iter()
            .filter(|it| it.flags & (flag::STATIC | flag::PRIVATE | flag::SYNTHETIC) == 0)
        {
            let read = |text: &str| Signature::new(text, &signature.variables).method();
            let Some(erased) = read(&member.descriptor) else { continue };
            let actual = member
                .signature
                .as_deref()
                .and_then(read)
                .filter(|it| it.0.len() == erased.0.len());
            let (params, returns) = actual.unwrap_or_else(|| erased.clone());
            methods.push(Method {
                member,
                params: erased.0.into_iter().zip(params).collect(),
                returns: erased.1.zip(returns),
            });
        }
    }
    methods
}

impl Method<'_> {
    fn overload(&self) -> String {
        format!(
            "{}{}",
            self.member.name,
            self.member.descriptor.split(')').next().unwrap_or_default()
        )
    }

    /// As a map has it.
    fn declaration(&self, text: &Text) -> String {
        let declared = |(erased, actual): &(JavaType, JavaType)| match erased.descriptor()
            == actual.descriptor()
        {
            true => text.java(actual),
            false => format!("{} as {}", text.java(erased), text.java(actual)),
        };
        let params = Vec::from_iter(self.params.iter().map(declared)).join(", ");
        format!(
            "{} {}({params})",
            self.returns.as_ref().map_or("void".to_owned(), declared),
            self.member.name
        )
    }

    fn short(&self, text: &Text) -> String {
        format!(
            "{}({})",
            self.member.name,
            Vec::from_iter(self.params.iter().map(|(erased, _)| text.java(erased))).join(", ")
        )
    }
}

fn simple(ty: &JavaType) -> String {
    match ty {
        JavaType::Primitive(primitive) => primitive.names().0.to_owned(),
        JavaType::Class(name, _) => stem(name, &[]),
        JavaType::Array(of) => simple(of) + "-array",
    }
}
