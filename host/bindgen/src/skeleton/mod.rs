//! The start of a guest for a given world: its WIT, and a function to fill in for each export.

mod rust;
mod scripts;

use std::path::Path;

use farcall_wire::{ErrorKind, Result};
use wit_component::WitPrinter;
use wit_parser::{
    Function, InterfaceId, PackageId, Resolve, TypeDefKind, TypeId, WorldItem, WorldKey,
};

use crate::{
    World,
    source::{Features, Packages, Source, without_panics},
};

/// What `farcall new --wit` writes.
pub struct Skeleton {
    /// The world's package, with no other world.
    pub wit: String,
    /// The name and the text of each package that it uses.
    pub dependencies: Vec<(String, String)>,
    /// Whether it has async functions, streams or futures.
    pub is_async: bool,
    /// `src/lib.rs`.
    pub rust: String,
    /// `guest.py`.
    pub python: String,
    /// `guest.js`.
    pub js: String,
}

/// An exported interface, or the world's own functions.
struct Export<'a> {
    interface: Option<(&'a WorldKey, InterfaceId)>,
    functions: Vec<&'a Function>,
    resources: Vec<(&'a str, Vec<&'a Function>)>,
}

impl Skeleton {
    /// For the WIT at `path`. `world` may be left out if only one exports anything.
    pub fn of(path: &Path, world: Option<&str>) -> Result<Self> {
        let packages = Packages::parse(&[path], None, Features::NONE)?;
        let exporting = packages.exporting_worlds();
        let only = exporting.first().filter(|_| exporting.len() == 1).map(String::as_str);
        let source = packages.choose(world.or(only))?;
        // This refuses a world that no host could serve.
        World::from_source(&source)?;
        let Source { mut resolve, world, .. } = source;
        without_panics("the WIT cannot be read", || {
            let main = resolve.worlds[world]
                .package
                .ok_or_else(|| ErrorKind::Codebase.error("it has no package"))?;
            resolve.packages[main].worlds.retain(|_, id| *id == world);
            let others = resolve.packages.iter().filter(|(id, _)| *id != main);
            let others =
                others.map(|(id, package)| Ok((package.name.to_string(), print(&resolve, id)?)));
            let exports = exports(&resolve, &resolve.worlds[world]);
            if exports.is_empty() {
                let help = "choose a world that a service can implement, with --world";
                return Err(ErrorKind::Codebase.error("the world exports nothing").with_help(help));
            }
            Ok(Self {
                wit: print(&resolve, main)?,
                dependencies: others.collect::<Result<_>>()?,
                is_async: is_async(&resolve, &resolve.worlds[world]),
                rust: rust::source(&resolve, &exports),
                python: scripts::python(&resolve, &exports),
                js: scripts::js(&resolve, &exports),
            })
        })
    }
}

impl Export<'_> {
    /// The interface's own name, without its package.
    fn name<'a>(&'a self, resolve: &'a Resolve) -> Option<&'a str> {
        match self.interface? {
            (WorldKey::Name(name), _) => Some(name),
            (_, id) => resolve.interfaces[id].name.as_deref(),
        }
    }
}

fn is_async(resolve: &Resolve, world: &wit_parser::World) -> bool {
    let waits = |function: &Function| {
        function.kind.is_async() || !function.find_futures_and_streams(resolve).is_empty()
    };
    world.exports.values().chain(world.imports.values()).any(|item| match item {
        WorldItem::Function(function) => waits(function),
        WorldItem::Interface { id, .. } => resolve.interfaces[*id].functions.values().any(waits),
        WorldItem::Type { .. } => false,
    })
}

fn exports<'a>(resolve: &'a Resolve, world: &'a wit_parser::World) -> Vec<Export<'a>> {
    let mut root = Export { interface: None, functions: Vec::new(), resources: Vec::new() };
    let mut all = Vec::new();
    for (key, item) in &world.exports {
        match item {
            WorldItem::Function(function) => root.functions.push(function),
            WorldItem::Interface { id, .. } => {
                let interface = &resolve.interfaces[*id];
                let of = |resource: Option<TypeId>| {
                    Vec::from_iter(
                        interface.functions.values().filter(|it| it.kind.resource() == resource),
                    )
                };
                let resources = interface
                    .types
                    .iter()
                    .filter(|(_, id)| resolve.types[**id].kind == TypeDefKind::Resource);
                let resources =
                    resources.map(|(name, id)| (name.as_str(), of(Some(*id)))).collect();
                all.push(Export { interface: Some((key, *id)), functions: of(None), resources });
            }
            WorldItem::Type { .. } => {}
        }
    }
    all.insert(0, root);
    all.retain(|export| !export.functions.is_empty() || !export.resources.is_empty());
    all
}

fn print(resolve: &Resolve, package: PackageId) -> Result<String> {
    let mut printer = WitPrinter::default();
    printer
        .print(resolve, package, &[])
        .map_err(|why| ErrorKind::Codebase.error(format!("{why:#}")))?;
    Ok(printer.output.to_string())
}
