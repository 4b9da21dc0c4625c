//! Java RMI, on the command line.

use std::path::{Path, PathBuf};

use clap::Args;
use farcall_bindgen::java::{JavaMap, MAP_OPTION};
use farcall_gateway::jrmp::{JrmpDoor, JrmpOptions};
use farcall_runtime::{
    Descriptor, Host, ServeOptions,
    doors::{advertised_java_address, java_binder, java_port, read_java_map},
};
use farcall_wire::{Address, Error};

use super::Listening;
use crate::{
    commands::serve::{many, one},
    terminal::{Failure, Outcome},
};

const DEFAULT_PORT: u16 = 1099;

#[derive(Args)]
#[group(id = "jrmp-serve")]
pub(crate) struct Serve {
    /// Also serve Java RMI clients here, such as 127.0.0.1:1099. May repeat, with rmi+tls:// or rmi+plain://
    #[arg(long, value_name = "ADDR", value_parser = java_port)]
    jrmp: Vec<(HostPort, Option<bool>)>,
    /// Let Java servers bind there: from loopback, and from this network or cert:NAME. May repeat
    #[arg(long, value_name = "WHO", value_parser = java_binder, num_args = 0..=1, default_missing_value = "loopback")]
    jrmp_bind: Vec<String>,
    /// The HOST or HOST:PORT to put in Java's stubs [default: what each client dialled]
    #[arg(long, value_name = "ADDR", value_parser = advertised_java_address)]
    jrmp_advertise: Option<HostPort>,
}

/// A host, and a port if one was written.
type HostPort = (String, Option<u16>);

impl Serve {
    /// Puts the flags that were given in place of the config file's keys.
    pub(crate) fn apply(&self, serve: &mut ServeOptions) {
        if !self.jrmp.is_empty() {
            (serve.jrmp, serve.jrmp_more) = ServeOptions::java_ports(self.jrmp.clone());
        }
        many(&mut serve.jrmp_bind, &self.jrmp_bind);
        one(&mut serve.jrmp_advertise, &self.jrmp_advertise);
    }
}

pub(crate) async fn open(host: &Host, serve: &ServeOptions, tls: bool) -> Outcome<Vec<Listening>> {
    let usual = serve.jrmp.clone().map(|address| (address, None));
    let mut opened = Vec::new();
    for ((name, port), own_tls) in usual.into_iter().chain(serve.jrmp_more.clone()) {
        let mut options = JrmpOptions::default();
        (options.tls, options.binders) = (own_tls.unwrap_or(tls), serve.jrmp_bind.clone());
        if let Some((name, port)) = serve.jrmp_advertise.clone() {
            // One port cannot stand for several.
            (options.advertised_host, options.advertised_port) =
                (Some(name), port.filter(|_| opened.is_empty()));
        }
        let address = Address::Tcp { host: name, port: port.unwrap_or(DEFAULT_PORT) };
        let door = JrmpDoor::open(host, &address.to_string(), options).await?;
        let scheme = if own_tls == Some(true) { "rmi+tls" } else { "rmi" };
        let url = format!("{scheme}://{}", door.local_addr());
        opened.push(Listening { url, serving: Box::pin(door.serve()) });
    }
    Ok(opened)
}

#[derive(Args)]
#[group(id = "jrmp-map")]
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
        Failure::usage(message, error.help().unwrap_or("docs/java-maps.md describes the file"))
    })?;
    Ok((text, map))
}
