//! Java RMI, on the command line.

use std::{
    fs,
    path::{Path, PathBuf},
};

use clap::Args;
use farcall_bindgen::{
    World,
    java::{JavaMap, MAP_OPTION, Model},
};
use farcall_client::{Client, Reference};
use farcall_gateway::jrmp::{JrmpDoor, JrmpOptions};
use farcall_runtime::{
    Descriptor, Host, ServeOptions,
    doors::{advertised_java_address, java_address, read_java_map},
};
use farcall_wire::{Address, Error};
use serde_json::json;

use super::Listening;
use crate::{
    commands::{network::Network, serve::one},
    terminal::{Failure, Outcome, Output},
};

const DEFAULT_PORT: u16 = 1099;

const HELP: &str = "\
Examples:
  farcall bindgen java ./wit --out src
  farcall bindgen java //example.com/calc --out src";

#[derive(Args)]
#[group(id = "jrmp-serve")]
pub(crate) struct Serve {
    /// Also serve Java RMI clients here, such as 127.0.0.1:1099
    #[arg(long, value_name = "ADDR", value_parser = java_address)]
    jrmp: Option<HostPort>,
    /// The HOST or HOST:PORT to put in Java's stubs [default: what each client dialled]
    #[arg(long, value_name = "ADDR", value_parser = advertised_java_address)]
    jrmp_advertise: Option<HostPort>,
}

/// A host, and a port if one was written.
type HostPort = (String, Option<u16>);

impl Serve {
    /// Puts the flags that were given in place of the config file's keys.
    pub(crate) fn apply(&self, serve: &mut ServeOptions) {
        one(&mut serve.jrmp, &self.jrmp);
        one(&mut serve.jrmp_advertise, &self.jrmp_advertise);
    }
}

pub(crate) async fn open(host: &Host, serve: &ServeOptions, tls: bool) -> Outcome<Vec<Listening>> {
    let Some((name, port)) = serve.jrmp.clone() else { return Ok(Vec::new()) };
    let mut options = JrmpOptions::default();
    options.tls = tls;
    if let Some((name, port)) = serve.jrmp_advertise.clone() {
        (options.advertised_host, options.advertised_port) = (Some(name), port);
    }
    let address = Address::Tcp { host: name, port: port.unwrap_or(DEFAULT_PORT) };
    let door = JrmpDoor::open(host, &address.to_string(), options).await?;
    let url = format!("rmi://{}", door.local_addr());
    Ok(vec![Listening { url, serving: Box::pin(door.serve()) }])
}

#[derive(Args)]
#[group(id = "jrmp-bind")]
pub(crate) struct Bind {
    /// Map the WIT onto the Java interfaces and classes that RMI clients have already
    #[arg(long, value_name = "FILE")]
    java_map: Option<PathBuf>,
}

impl Bind {
    pub(crate) fn apply(&self, descriptor: Descriptor) -> Outcome<Descriptor> {
        let Some(path) = &self.java_map else { return Ok(descriptor) };
        Ok(descriptor.door_option(MAP_OPTION, &read_map(path)?.0))
    }
}

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Write the interfaces and classes with which another language calls a service
    #[command(subcommand, after_help = HELP)]
    Bindgen(Language),
}

#[derive(clap::Subcommand)]
pub(crate) enum Language {
    /// Remote interfaces and Serializable classes, for a stock RMI client
    #[command(after_help = HELP)]
    Java(Java),
}

#[derive(Args)]
pub(crate) struct Java {
    /// A .wit file, a folder of them, a binary WIT package, a component, or the TARGET of a running service
    source: String,
    /// The source folder to write in
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Which world of the WIT, if several export something
    #[arg(long, value_name = "NAME")]
    world: Option<String>,
    /// The map that the service is bound with. The classes that it names are not written
    #[arg(long, value_name = "FILE")]
    java_map: Option<PathBuf>,
}

pub(crate) fn run(command: Command, network: &Network, output: Output) -> Outcome {
    let Command::Bindgen(Language::Java(java)) = command;
    network.client(async |client| {
        let mut written = Vec::new();
        let model = java.model(client).await?;
        for function in model.resources.values().chain([&model.service]).flat_map(|it| &it.left_out)
        {
            tracing::warn!(
                "`{}` is left out: RMI cannot carry streams or futures",
                function.signature()
            );
        }
        for (path, text) in model.sources() {
            let path = java.out.join(path);
            let folder = path.parent().map_or(Ok(()), fs::create_dir_all);
            folder.and_then(|()| fs::write(&path, text)).map_err(|why| {
                Failure::usage(
                    format!("cannot write {}: {why}", path.display()),
                    "give --out a folder",
                )
            })?;
            written.push(path.display().to_string());
        }
        output.either(written.join("\n"), || json!({ "written": written }))
    })
}

impl Java {
    async fn model(&self, client: &Client) -> Outcome<Model> {
        let map = self.java_map.as_deref().map(read_map).transpose()?.unwrap_or_default().1;
        let path = Path::new(&self.source);
        let extension = path.extension().unwrap_or_default();
        let is_package = path.is_file() && fs::read(path).is_ok_and(|it| World::is_package(&it));
        Ok(if !is_package && (extension == "wasm" || extension == "wat") {
            Model::of_contract(
                &crate::code::inspect(&self.source, &client.options().ca_files).await?.contract,
                &map,
            )?
        } else if is_package || extension == "wit" || has_wit(path) || self.source.starts_with('.')
        {
            Model::of_world(&World::of_service(path, self.world.as_deref())?, &map)?
        } else {
            let object: Reference = client.lookup(&self.source).await?;
            Model::of_contract(&*object.contract().await?, &map)?
        })
    }
}

/// Tells a WIT folder from a project's folder that has its service's name.
fn has_wit(folder: &Path) -> bool {
    let mut entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.any(|entry| entry.path().extension().is_some_and(|it| it == "wit"))
}

fn read_map(path: &Path) -> Outcome<(String, JavaMap)> {
    let text = read_java_map(path)?;
    let map = text.parse().map_err(|error: Error| {
        let message = format!("{}: {}", path.display(), error.message());
        Failure::usage(message, error.help().unwrap_or("docs/java.md describes the file"))
    })?;
    Ok((text, map))
}
