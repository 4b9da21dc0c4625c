//! `bindgen`: the types with which another language calls a service.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::Arc,
};

use clap::{Args, Subcommand};
use farcall_bindgen::{Interface, World, java::Model, scripts};
use farcall_client::{Client, Reference};
use farcall_wire::{Contract, check_types_size};
use serde_json::json;

use super::doors::jrmp::read_map;
use crate::terminal::{Failure, Outcome, Output};

pub(crate) const HELP: &str = "\
Examples:
  farcall bindgen python ./wit --out calc.py
  farcall bindgen ts calc.wasm --out calc.ts
  farcall bindgen java //example.com/calc --out src";

#[derive(Subcommand)]
pub(crate) enum Language {
    /// Remote interfaces and Serializable classes, for a stock RMI client
    #[command(after_help = HELP)]
    Java {
        #[command(flatten)]
        source: Source,
        /// The source folder to write in
        #[arg(long, value_name = "DIR")]
        out: PathBuf,
        /// The map that the service is bound with. The classes that it names are not written
        #[arg(long, value_name = "FILE")]
        java_map: Option<PathBuf>,
    },
    /// Dataclasses and protocols, for the Python package
    #[command(after_help = HELP, alias = "py")]
    Python {
        #[command(flatten)]
        source: Source,
        /// The .py file to write, or a folder for service.py [default: stdout]
        #[arg(long, value_name = "PATH")]
        out: Option<PathBuf>,
        /// Write the types for farcall.aio
        #[arg(long = "async")]
        is_async: bool,
    },
    /// TypeScript's types, for the Node package
    #[command(after_help = HELP, alias = "typescript")]
    Ts {
        #[command(flatten)]
        source: Source,
        /// The .ts file to write, or a folder for service.ts [default: stdout]
        #[arg(long, value_name = "PATH")]
        out: Option<PathBuf>,
    },
}

#[derive(Args)]
pub(crate) struct Source {
    /// A .wit file, a folder of them, a binary WIT package, a component, or the TARGET of a running service
    pub(super) source: String,
    /// Which world of the WIT, if several export something
    #[arg(long, value_name = "NAME")]
    pub(super) world: Option<String>,
}

enum Described {
    World(World),
    Object(Arc<Contract>),
}

pub(super) async fn bindgen(client: &Client, language: Language, output: Output) -> Outcome {
    let (text, out, extension) = match language {
        Language::Java { source, out, java_map } => {
            let map = java_map.as_deref().map(read_map).transpose()?.unwrap_or_default().1;
            let model = match source.read(client).await? {
                Described::World(world) => Model::of_world(&world, &map)?,
                Described::Object(contract) => Model::of_contract(&contract, &map)?,
            };
            let remotes = model.resources.values().chain([&model.service]);
            for name in remotes.flat_map(|it| &it.left_out).map(|it| it.signature()) {
                tracing::warn!("`{name}` is left out: RMI cannot carry streams or futures");
            }
            return write(model.sources().map(|(path, text)| (out.join(path), text)), output);
        }
        Language::Python { source, out, is_async } => {
            (scripts::python(&source.world(client).await?, is_async), out, "py")
        }
        Language::Ts { source, out } => {
            (scripts::typescript(&source.world(client).await?), out, "ts")
        }
    };
    let Some(out) = out else { return output.either(&text, || json!({ "text": text })) };
    let is_file = out.extension().is_some_and(|it| it.to_string_lossy().ends_with(extension));
    write([(if is_file { out } else { out.join(format!("service.{extension}")) }, text)], output)
}

impl Source {
    async fn read(&self, client: &Client) -> Outcome<Described> {
        let path = Path::new(&self.source);
        let extension = path.extension().unwrap_or_default();
        let is_package = path.is_file() && fs::read(path).is_ok_and(|it| World::is_package(&it));
        Ok(if !is_package && (extension == "wasm" || extension == "wat") {
            Described::Object(
                crate::code::inspect(&self.source, &client.options().ca_files).await?.contract,
            )
        } else if is_package || extension == "wit" || has_wit(path) || self.source.starts_with('.')
        {
            Described::World(World::of_service(path, self.world.as_deref())?)
        } else {
            Described::Object(client.lookup::<Reference>(&self.source).await?.contract().await?)
        })
    }

    pub(super) async fn world(&self, client: &Client) -> Outcome<World> {
        let world = match self.read(client).await? {
            Described::World(world) => world,
            // An object's WIT has its imports, but only its contract says what it really serves.
            Described::Object(contract) => {
                let groups = contract.functions().chunk_by(|a, b| a.interface() == b.interface());
                let exports = groups.map(|functions| Interface {
                    name: functions[0].interface().to_owned(),
                    functions: functions.to_vec(),
                    ..Interface::default()
                });
                World {
                    exports: exports.collect(),
                    ..World::from_text(contract.wit(), None).unwrap_or_default()
                }
            }
        };
        world
            .exports
            .iter()
            .chain(&world.imports)
            .try_for_each(|it| check_types_size(&it.functions))?;
        Ok(world)
    }
}

fn write(files: impl IntoIterator<Item = (PathBuf, String)>, output: Output) -> Outcome {
    let mut written = Vec::new();
    for (path, text) in files {
        let folder = path.parent().map_or(Ok(()), fs::create_dir_all);
        folder.and_then(|()| fs::write(&path, text)).map_err(|why| {
            Failure::usage(format!("cannot write {}: {why}", path.display()), "give --out a folder")
        })?;
        written.push(path.display().to_string());
    }
    output.either(written.join("\n"), || json!({ "written": written }))
}

/// Tells a WIT folder from a project's folder that has its service's name.
fn has_wit(folder: &Path) -> bool {
    let mut entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.any(|entry| entry.path().extension().is_some_and(|it| it == "wit"))
}
