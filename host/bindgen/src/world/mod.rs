//! A world's functions as wire types. A component and the WIT that it was built from give equal
//! signatures, so a host and a generated stub agree.

mod collect;
mod component;
mod docs;
mod print;
#[cfg(test)]
mod tests;
mod wit;

use std::{path::Path, sync::Arc};

use farcall_wire::{Function, Malformed, Reader, Resource, Result, Writer};
use wit_parser::decoding::{self, DecodedWasm};

use crate::source::{Features, Packages, Source, without_panics};

/// How many worlds are compared with a component.
const MAX_WORLDS: usize = 32;

/// What a component exports and imports.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct World {
    /// What it implements.
    pub exports: Vec<Interface>,
    /// What it needs.
    pub imports: Vec<Interface>,
    /// The world as WIT that needs no other file, without the WASI imports that nothing else uses.
    /// For a valid component that WIT cannot express, it is a comment that says so.
    pub wit: String,
    /// Whether it is a component that takes strings as UTF-16, anywhere inside it.
    pub wide_strings: bool,
    /// Whether it is a component whose allocators all let a host take blocks from their free lists.
    pub has_free_lists: bool,
    /// Whether it is a component with async functions, streams or futures, anywhere inside it.
    pub is_concurrent: bool,
}

/// One import or export of a [`World`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Interface {
    /// Exactly the component's name for it. The empty name gathers what is at the world's root.
    pub name: String,
    /// Its functions, but for the [`unsupported`](Self::unsupported).
    pub functions: Vec<Function>,
    /// The resources that it defines, without those that it only uses.
    pub resources: Vec<Arc<Resource>>,
    /// What cannot be called, and why, such as "`watch` uses a map".
    pub unsupported: Vec<String>,
    /// The [`Function::name`]s whose result was wrapped in `result<…, remote-error>`. Only imports
    /// have any, and [`functions`](Self::functions) holds them without the wrapper.
    pub fallible: Vec<String>,
    /// The [`Function::name`]s that are `async`. That is no part of a signature, so a caller need not know.
    pub asynchronous: Vec<String>,
}

impl World {
    /// The world of a component. The bytes may be untrusted.
    pub fn of_component(bytes: &[u8]) -> Result<Self> {
        without_panics("the component's types cannot be read", || component::read(bytes))
    }

    /// Reads a `.wit` file, a folder of them with its `deps`, or a binary WIT package, without
    /// `@unstable` items. `world` may be left out if there is only one. If there is none, every
    /// interface counts as an export.
    pub fn from_path(path: impl AsRef<Path>, world: Option<&str>) -> Result<Self> {
        Self::from_source(&Packages::parse(&[path.as_ref()], None, Features::NONE)?.choose(world)?)
    }

    /// As [`World::from_path`], for the text of one file.
    pub fn from_text(text: &str, world: Option<&str>) -> Result<Self> {
        Self::from_source(&Packages::parse(&[], Some(text), Features::NONE)?.choose(world)?)
    }

    /// The world of a service: as [`World::from_path`], but with `@unstable` items, and `world` may
    /// be left out if only one exports anything.
    pub fn of_service(path: impl AsRef<Path>, world: Option<&str>) -> Result<Self> {
        let read = |features| {
            let packages = Packages::parse(&[path.as_ref()], None, features)?;
            let exporting = packages.exporting_worlds();
            let only = exporting.first().filter(|_| exporting.len() == 1).map(String::as_str);
            Self::from_source(&packages.choose(world.or(only))?)
        };
        // An unstable item may need a package that is not there.
        read(Features::All).or_else(|error| read(Features::NONE).map_err(|_| error))
    }

    /// Every world at `path` that a component may have been built from: `world`, or else each that
    /// exports something. Those with `@unstable` items come first, and then again without them.
    pub fn candidates(path: impl AsRef<Path>, world: Option<&str>) -> Result<Vec<Self>> {
        let (mut found, mut failure) = (Vec::new(), None);
        for features in [Features::All, Features::NONE] {
            let worlds = Packages::parse(&[path.as_ref()], None, features).map(|packages| {
                let read = |name: Option<&str>| Self::from_source(&packages.choose(name)?);
                match packages.exporting_worlds() {
                    names if world.is_none() && (1..=MAX_WORLDS).contains(&names.len()) => {
                        names.iter().map(|name| read(Some(name))).collect()
                    }
                    _ => vec![read(world)],
                }
            });
            for world in worlds.unwrap_or_else(|error| vec![Err(error)]) {
                match world {
                    Ok(world) if found.contains(&world) => {}
                    Ok(world) => found.push(world),
                    Err(error) => _ = failure.get_or_insert(error),
                }
            }
        }
        failure.filter(|_| found.is_empty()).map_or(Ok(found), Err)
    }

    /// The text of the world in `wit`, with the doc comments that `documented` has for the same items.
    pub fn with_docs(wit: &str, documented: &str) -> Result<String> {
        let read = |text| Packages::parse(&[], Some(text), Features::NONE)?.choose(None);
        let (mut source, documented) = (read(wit)?, read(documented)?);
        without_panics("the WIT cannot be read", || {
            docs::copy(&documented, &mut source);
            print::print(source.resolve, source.world)
        })
    }

    /// Whether `bytes` are a binary WIT package, which is a component that holds only types.
    pub fn is_package(bytes: &[u8]) -> bool {
        let decode = || Ok(matches!(decoding::decode(bytes), Ok(DecodedWasm::WitPackage(..))));
        without_panics("the package cannot be read", decode).unwrap_or(false)
    }

    pub(crate) fn from_source(source: &Source) -> Result<Self> {
        without_panics("the WIT cannot be read", || wit::read(&source.resolve, source.world))
    }

    /// Appends the world's encoding to `out`.
    pub fn write(&self, out: &mut Vec<u8>) {
        out.put_list(&self.exports, |out, interface| interface.write(out));
        out.put_list(&self.imports, |out, interface| interface.write(out));
        out.put_str(&self.wit);
        out.push(self.wide_strings.into());
        out.push(self.has_free_lists.into());
        out.push(self.is_concurrent.into());
    }

    /// Reads what [`World::write`] wrote.
    pub fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        Ok(Self {
            exports: reader.list(usize::MAX, Interface::read)?,
            imports: reader.list(usize::MAX, Interface::read)?,
            wit: reader.str()?.to_owned(),
            wide_strings: reader.bool()?,
            has_free_lists: reader.bool()?,
            is_concurrent: reader.bool()?,
        })
    }
}

impl Interface {
    fn write(&self, out: &mut Vec<u8>) {
        out.put_str(&self.name);
        out.put_list(&self.functions, |out, function| function.write(out));
        out.put_list(&self.resources, |out, resource| {
            out.put_str(resource.name());
            out.push(resource.is_imported().into());
        });
        out.put_list(&self.unsupported, |out, text| out.put_str(text));
        out.put_list(&self.fallible, |out, name| out.put_str(name));
        out.put_list(&self.asynchronous, |out, name| out.put_str(name));
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let text = |reader: &mut Reader<'_>| reader.str().map(str::to_owned);
        let name = reader.str()?;
        Ok(Self {
            name: name.to_owned(),
            functions: reader.list(usize::MAX, Function::read)?,
            resources: reader.list(usize::MAX, |reader| {
                Ok(Resource::new(name, reader.str()?, reader.bool()?))
            })?,
            unsupported: reader.list(usize::MAX, text)?,
            fallible: reader.list(usize::MAX, text)?,
            asynchronous: reader.list(usize::MAX, text)?,
        })
    }
}

/// Whether an export is the one through which componentize-py starts its interpreter.
fn is_python_startup<'a>(interface: &str, mut functions: impl Iterator<Item = &'a String>) -> bool {
    interface == "exports" && functions.next().is_some_and(|name| name == "init")
}
