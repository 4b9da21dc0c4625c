//! Java RMI, on the command line.

use std::path::{Path, PathBuf};

use clap::Args;
use farcall_bindgen::java::{JavaMap, MAP_OPTION};
use farcall_gateway::jrmp::{JrmpDoor, JrmpOptions};
use farcall_runtime::{
    Descriptor, Host, ServeOptions,
    doors::{advertised_java_address, java_address, read_java_map},
};
use farcall_wire::{Address, Error};

use super::Listening;
use crate::{
    commands::serve::one,
    terminal::{Failure, Outcome},
};

const DEFAULT_PORT: u16 = 1099;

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

pub(crate) fn read_map(path: &Path) -> Outcome<(String, JavaMap)> {
    let text = read_java_map(path)?;
    let map = text.parse().map_err(|error: Error| {
        let message = format!("{}: {}", path.display(), error.message());
        Failure::usage(message, error.help().unwrap_or("docs/java.md describes the file"))
    })?;
    Ok((text, map))
}
