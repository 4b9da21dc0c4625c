//! Parses WIT and picks its world. Nothing that wit-parser does escapes as a panic.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    path::{Path, PathBuf},
};

use farcall_wire::{Error, ErrorKind, Result};
use wit_parser::{PackageId, Resolve, Type, TypeDefKind, TypeId, WorldId};

/// Parsed WIT, with one world chosen.
pub(crate) struct Source {
    pub(crate) resolve: Resolve,
    pub(crate) world: WorldId,
    /// Every file that was read.
    pub(crate) files: Vec<PathBuf>,
}

/// Which `@unstable` items are read.
#[derive(Clone, Copy)]
pub(crate) enum Features<'a> {
    All,
    Only(&'a [&'a str]),
}

impl Features<'_> {
    pub(crate) const NONE: Self = Self::Only(&[]);
}

/// Parsed WIT, whose world is yet to be chosen.
pub(crate) struct Packages {
    resolve: Resolve,
    /// The packages that were named, without their dependencies. The last holds the world.
    named: Vec<PackageId>,
    files: Vec<PathBuf>,
}

impl Packages {
    /// Reads `paths`, then `text`. Each may use those before it.
    pub(crate) fn parse(
        paths: &[&Path],
        text: Option<&str>,
        features: Features<'_>,
    ) -> Result<Self> {
        without_panics("the WIT cannot be read", || {
            let mut resolve = Resolve::new();
            match features {
                Features::All => resolve.all_features = true,
                Features::Only(names) => {
                    resolve.features.extend(names.iter().map(|it| it.to_string()))
                }
            }
            let (mut named, mut files) = (Vec::new(), Vec::new());
            for path in paths {
                if !path.exists() {
                    return Err(ErrorKind::Codebase
                        .error(format!("there is no WIT at {}", path.display()))
                        .with_help("give a .wit file, a folder of them, or a binary WIT package"));
                }
                let pushed = resolve.push_path(path);
                let (package, read) = pushed.map_err(|e| invalid(&resolve.render_error(&e)))?;
                named.push(package);
                files.extend(read.paths().map(Path::to_owned));
            }
            if let Some(text) = text {
                let pushed = resolve.push_str("inline.wit", text);
                named.push(pushed.map_err(|e| invalid(&resolve.render_error(&e)))?);
            }
            Ok(Self { resolve, named, files })
        })
    }

    /// Chooses the world of this name, or else the only one.
    pub(crate) fn choose(&self, world: Option<&str>) -> Result<Source> {
        without_panics("the WIT cannot be read", || {
            let mut resolve = self.resolve.clone();
            let world = choose_world(&mut resolve, &self.named, world)?;
            Ok(Source { resolve, world, files: self.files.clone() })
        })
    }

    /// The names of the worlds that a service could implement: those that export something.
    pub(crate) fn exporting_worlds(&self) -> Vec<String> {
        let worlds =
            self.named.last().into_iter().flat_map(|id| &self.resolve.packages[*id].worlds);
        let exporting = worlds.filter(|(_, id)| !self.resolve.worlds[**id].exports.is_empty());
        // The `%` lets a name be one of WIT's keywords.
        exporting.map(|(name, _)| format!("%{name}")).collect()
    }
}

/// Turns a panic into an error, since wit-parser asserts on input that may be untrusted.
pub(crate) fn without_panics<T>(what: &str, work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let reason = panic.downcast_ref::<String>().map(String::as_str);
        let reason = reason.or(panic.downcast_ref::<&str>().copied());
        Err(ErrorKind::Codebase.error(what).with_note(reason.unwrap_or("the parser gave up")))
    })
}

/// What `ty` stands for, past every `use` and `type a = b`.
pub(crate) fn unalias(resolve: &Resolve, mut ty: Type) -> Type {
    while let Type::Id(id) = ty
        && let TypeDefKind::Type(target) = resolve.types[id].kind
    {
        ty = target;
    }
    ty
}

/// As [`unalias`], but an alias of a primitive stands for itself.
pub(crate) fn defined(resolve: &Resolve, id: TypeId) -> TypeId {
    match unalias(resolve, Type::Id(id)) {
        Type::Id(defined) => defined,
        _ => id,
    }
}

fn choose_world(
    resolve: &mut Resolve,
    packages: &[PackageId],
    name: Option<&str>,
) -> Result<WorldId> {
    let Some(&main) = packages.last() else {
        return Err(ErrorKind::Codebase.error("no WIT was given"));
    };
    let package = &resolve.packages[main];
    if name.is_none() && package.worlds.is_empty() {
        return export_everything(resolve, packages);
    }
    resolve.select_world(&[main], name).map_err(|error| {
        let names: Vec<_> = package.worlds.keys().map(|name| format!("`{name}`")).collect();
        let failure = ErrorKind::Codebase.error(match name {
            Some(_) => format!("{error:#}"),
            None => format!("{} has several worlds", package.name),
        });
        match names.is_empty() {
            true => failure.with_help("name no world: every interface then counts as an export"),
            false => failure.with_help(format!("name one of its worlds: {}", names.join(", "))),
        }
    })
}

/// Makes up a world that exports each interface of the packages that have no world.
fn export_everything(resolve: &mut Resolve, packages: &[PackageId]) -> Result<WorldId> {
    let mut text = "package root:interfaces; world root {".to_owned();
    for package in packages.iter().map(|id| &resolve.packages[*id]) {
        let name = &package.name;
        let version = name.version.as_ref().map_or(String::new(), |version| format!("@{version}"));
        for interface in package.interfaces.keys().filter(|_| package.worlds.is_empty()) {
            text += &format!("export %{}:%{}/%{interface}{version};", name.namespace, name.name);
        }
    }
    let pushed = resolve.push_str("root.wit", &(text + "}"));
    let package = pushed.map_err(|error| invalid(&resolve.render_error(&error)))?;
    Ok(resolve.packages[package].worlds["root"])
}

/// Puts the place that wit-parser points at in the message, and its excerpt in the notes.
fn invalid(rendered: &str) -> Error {
    // The place, or the cause, names the folder already.
    let folder = rendered.strip_prefix("failed to resolve directory");
    let rendered = folder.and_then(|rest| rest.split_once("]: ")).map_or(rendered, |(_, why)| why);
    let mut lines = rendered.lines();
    let mut error = ErrorKind::Codebase.error(lines.next().unwrap_or("the WIT is not valid"));
    for line in lines.filter(|line| !line.trim().is_empty()) {
        error = match line.trim_start().strip_prefix("--> ") {
            Some(place) => error.at(place),
            None => error.with_note(line),
        };
    }
    if rendered.contains("not found. known packages") {
        return error.with_help("give a folder that has that package's WIT in its `deps`");
    }
    error
}
