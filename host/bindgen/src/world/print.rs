//! A world as WIT that needs no other file, and holds only what a caller can use.

use std::collections::HashSet;

use farcall_wire::{ErrorKind, Result, text::Size};
use wit_component::{Output, OutputToString, WitPrinter};
use wit_parser::{InterfaceId, LiveTypes, Resolve, Stability, TypeOwner, WorldId, WorldItem};

use super::is_python_startup;

const MAX_TEXT: usize = 4 << 20;

pub(super) fn print(mut resolve: Resolve, world: WorldId) -> Result<String> {
    let failure = |reason: String| ErrorKind::Codebase.error(reason);
    let interfaces = prune_world(&mut resolve, world);
    remove_gates(&mut resolve);
    let main = resolve.worlds[world].package.ok_or_else(|| failure("it has no package".into()))?;
    let mut nested = Vec::new();
    for (id, package) in resolve.packages.iter_mut() {
        package.interfaces.retain(|_, id| interfaces.contains(id));
        package.worlds.retain(|_, id| *id == world);
        if id != main && !package.interfaces.is_empty() {
            nested.push(id);
        }
    }

    let mut printer = WitPrinter::new(BoundedOutput::default());
    let mut printed = printer.print_package(&resolve, main, true);
    for package in nested {
        printer.output.newline();
        printed = printed.and_then(|()| printer.print_package(&resolve, package, false));
    }
    printed.map_err(|error| failure(format!("{error:#}")))?;
    if printer.output.length > MAX_TEXT {
        return Err(failure(format!("the WIT is longer than {}", Size(MAX_TEXT as u64))));
    }
    Ok(printer.output.text.into())
}

/// Cuts WASI imports down to the types that other items use, and returns the interfaces left.
fn prune_world(resolve: &mut Resolve, id: WorldId) -> HashSet<InterfaceId> {
    let mut world = resolve.worlds[id].clone();
    world.exports.retain(|key, item| {
        let functions = interface_of(item).map(|id| resolve.interfaces[id].functions.keys());
        !functions.is_some_and(|names| is_python_startup(&resolve.name_world_key(key), names))
    });

    let imports = world.imports.iter();
    let wanted = imports.filter(|(key, _)| !resolve.name_world_key(key).starts_with("wasi:"));
    let (mut live, mut kept) = (LiveTypes::default(), HashSet::new());
    for (_, item) in wanted.chain(&world.exports) {
        live.add_world_item(resolve, item);
        kept.extend(interface_of(item));
    }
    for ty in live.iter() {
        if let TypeOwner::Interface(owner) = resolve.types[ty].owner
            && kept.insert(owner)
        {
            let interface = &mut resolve.interfaces[owner];
            interface.functions.clear();
            interface.types.retain(|_, ty| live.contains(*ty));
        }
    }
    world.imports.retain(|_, item| interface_of(item).is_none_or(|id| kept.contains(&id)));

    // An `include` brings along `@since` versions of other packages, which are not valid here.
    for item in world.imports.values_mut().chain(world.exports.values_mut()) {
        *match item {
            WorldItem::Interface { stability, .. } => stability,
            WorldItem::Function(function) => &mut function.stability,
            WorldItem::Type { id, .. } => &mut resolve.types[*id].stability,
        } = Stability::Unknown;
    }
    resolve.worlds[id] = world;
    kept
}

/// An `@unstable` item that was read is there for good: a reader of the text needs no feature.
fn remove_gates(resolve: &mut Resolve) {
    let open = |stability: &mut Stability| {
        if matches!(stability, Stability::Unstable { .. }) {
            *stability = Stability::Unknown;
        }
    };
    resolve.types.iter_mut().for_each(|(_, ty)| open(&mut ty.stability));
    resolve.worlds.iter_mut().for_each(|(_, world)| open(&mut world.stability));
    for (_, interface) in resolve.interfaces.iter_mut() {
        open(&mut interface.stability);
        interface.functions.values_mut().for_each(|function| open(&mut function.stability));
    }
}

fn interface_of(item: &WorldItem) -> Option<InterfaceId> {
    match item {
        WorldItem::Interface { id, .. } => Some(*id),
        _ => None,
    }
}

/// Keeps no text past the bound: a small component can stand for a very long one.
#[derive(Default)]
struct BoundedOutput {
    text: OutputToString,
    length: usize,
}

impl Output for BoundedOutput {
    fn push_str(&mut self, text: &str) {
        self.length = self.length.saturating_add(text.len());
        if self.length <= MAX_TEXT {
            self.text.push_str(text);
        }
    }

    fn indent_if_needed(&mut self) -> bool {
        self.text.indent_if_needed()
    }

    fn indent_start(&mut self) {
        self.text.indent_start();
    }

    fn indent_end(&mut self) {
        self.text.indent_end();
    }

    fn newline(&mut self) {
        self.text.newline();
    }
}
