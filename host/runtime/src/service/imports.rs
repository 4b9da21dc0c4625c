//! Decides, at bind, what serves each import that is not WASI.

use std::{
    borrow::Cow,
    collections::{BTreeMap, HashSet},
    sync::Arc,
};

use farcall_bindgen::{Interface, World};
use farcall_client::Reference;
use farcall_wire::{Error, ErrorKind, Function, Resource, Result, Role, Type, track};

use super::{
    alarms::{ALARMS, AlarmFunction},
    guest_context,
    guest_context::ContextFunction,
    parcels::LinkedCode,
};
use crate::{
    policy::line,
    sandbox::{missing_imports_help, provides},
};

/// What an import's functions are called on. A method's go to its handle in any case.
#[derive(Clone)]
pub(super) enum Route {
    Object(Reference),
    /// A link with `notify`.
    Listener(Reference),
    /// One of the group's `links`. Its calls name the group.
    GroupLink(Reference),
    Code(Arc<LinkedCode>),
    Context(ContextFunction),
    Alarms(AlarmFunction),
    /// A callback interface.
    Unlinked,
}

pub(super) struct Import {
    pub(super) function: Function,
    pub(super) route: Route,
    /// Whether the guest takes a failure as a value.
    pub(super) fallible: bool,
}

impl Import {
    /// Whom a call notifies, if it is a notification. `target` is a method's receiver.
    pub(super) fn listener(&self, target: Option<&Reference>) -> Option<Reference> {
        let linked = if let Route::Listener(object) = &self.route { Some(object) } else { None };
        target.or(linked).filter(|_| self.is_notification()).cloned()
    }

    fn is_notification(&self) -> bool {
        matches!(self.route, Route::Unlinked | Route::Listener(_))
            && self.function.result().is_none()
            && !self.fallible
    }

    pub(super) fn makes_resource(&self) -> bool {
        matches!(self.function.result(), Some(Type::Own(_)))
    }

    fn can_trap(&self) -> bool {
        !self.fallible && !self.is_notification()
    }
}

/// The imported functions, numbered as the program numbers them.
pub(super) struct Imports {
    pub(super) functions: Vec<Import>,
    /// The resources with a method whose failure traps the guest.
    trapping: HashSet<String>,
}

impl Imports {
    /// `links` are by the name that the policy or the embedder gave. Also returns the interfaces to stub.
    /// With `allows_missing`, those lack the functions that nothing provides, which the sandbox makes trap.
    pub(super) fn resolve<'w>(
        world: &'w World,
        links: &BTreeMap<String, Route>,
        allows_missing: bool,
    ) -> Result<(Self, Vec<Cow<'w, Interface>>)> {
        let mut stubbed = Vec::new();
        let (wasi, mut functions) = (wasi_interfaces(world), Vec::new());
        let mut missing: Vec<&str> = Vec::new();
        for interface in world.imports.iter().filter(|interface| !provides(&interface.name)) {
            let first = functions.len();
            let fallible: HashSet<_> = interface.fallible.iter().map(String::as_str).collect();
            let is_callback = !needs_link(interface);
            for function in &interface.functions {
                let name =
                    if interface.name.is_empty() { function.name() } else { &interface.name };
                let link =
                    links.iter().find(|(key, _)| names(key, name)).map(|(_, route)| route.clone());
                let context = ContextFunction::find(function.signature()).map(Route::Context);
                let alarms = AlarmFunction::find(function.signature()).map(Route::Alarms);
                let callback = (is_callback && !is_hosts(name)).then_some(Route::Unlinked);
                let Some(route) = context.or(alarms).or(link).or(callback) else {
                    missing.extend((missing.last() != Some(&name)).then_some(name));
                    continue;
                };
                if matches!(route, Route::Unlinked) && uses_wasi_resource(function, &wasi) {
                    if allows_missing {
                        continue;
                    }
                    return Err(not_carried(function).with_help(missing_imports_help()));
                }
                if uses_wasi_resource(function, &wasi) {
                    return Err(not_carried(function));
                }
                let fallible = fallible.contains(function.name());
                functions.push(Import { function: function.clone(), route, fallible });
            }
            let (served, mut stubs) = (&functions[first..], Cow::Borrowed(interface));
            if served.len() < interface.functions.len() {
                stubs.to_mut().functions = served.iter().map(|it| it.function.clone()).collect();
            }
            stubbed.push(stubs);
        }
        if !missing.is_empty() && !allows_missing {
            return Err(unprovided(&missing));
        }
        let trapping = functions.iter().filter(|import| import.can_trap());
        let trapping = trapping.filter_map(|import| import.function.receiver()).collect();
        Ok((Self { functions, trapping }, stubbed))
    }

    pub(super) fn can_trap(&self, resource: &str) -> bool {
        self.trapping.contains(resource)
    }

    pub(super) fn warnings(&self) -> impl Iterator<Item = String> {
        let callbacks =
            self.functions.iter().filter(|import| matches!(import.route, Route::Unlinked));
        callbacks.filter(|import| import.can_trap() && import.function.receiver().is_some()).map(|import| {
            format!(
                "the callback `{}` can trap: a caller whose object fails costs the service its instance; \
                 wrap its result in result<…, remote-error>",
                import.function.signature()
            )
        })
    }
}

/// Whether an import can only work if something is linked to it.
pub(crate) fn needs_link(interface: &Interface) -> bool {
    let of_resources_alone =
        interface.functions.iter().all(|function| function.role() != Role::Plain);
    let provided = provides(&interface.name) || is_hosts(&interface.name);
    !provided
        && (!of_resources_alone
            || (interface.name.starts_with("wasi:") && !interface.functions.is_empty()))
}

/// Whether the host itself serves the interface.
fn is_hosts(interface: &str) -> bool {
    [guest_context::INTERFACE, ALARMS].contains(&track(interface))
}

/// Whether `key`, with a compatible version or none, names `import`.
pub(crate) fn names(key: &str, import: &str) -> bool {
    track(key) == track(import)
        || import.split_once('@').is_some_and(|(unversioned, _)| unversioned == key)
}

/// The tracks of the imports that the sandbox provides.
pub(super) fn wasi_interfaces(world: &World) -> HashSet<&str> {
    let names = world.imports.iter().map(|interface| interface.name.as_str());
    names.filter(|name| provides(name)).map(track).collect()
}

/// WASI's own resources, such as streams, are not objects and cannot leave their instance.
pub(super) fn uses_wasi_resource(function: &Function, wasi: &HashSet<&str>) -> bool {
    any_resource(function.types(), |it| it.is_imported() && wasi.contains(it.interface()))
}

/// Whether `types` hold a resource that passes `test`.
pub(super) fn any_resource<'a>(
    types: impl IntoIterator<Item = &'a Type>,
    test: impl Fn(&Resource) -> bool,
) -> bool {
    let mut found = false;
    types.into_iter().for_each(|ty| ty.for_each_resource(&mut |resource| found |= test(resource)));
    found
}

fn not_carried(function: &Function) -> Error {
    let (name, interface) = (function.signature(), function.interface());
    ErrorKind::Codebase.error(format!(
        "the import `{name}` of {interface} passes a WASI resource, which cannot leave its instance"
    ))
}

fn unprovided(missing: &[&str]) -> Error {
    let first = missing[0];
    let error = ErrorKind::Codebase
        .error(format!("the component could not be linked: nothing provides its import {first}"));
    let others = missing[1..].iter().take(16);
    let error = others.fold(error, |error, name| error.with_note(format!("nor {name}")));
    let error = error.with_note(missing_imports_help());
    if is_hosts(first) {
        return error.with_help("build it against this version's wit/host.wit and wit/alarms.wit");
    }
    let line = line::service(first);
    error.with_help(format!("to link it to a service, add to the policy:  {line}"))
}
