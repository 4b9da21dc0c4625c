//! The descriptor of a service that is a Java server. Its code is a component that has the WIT's functions
//! and no bodies, so it is stored, compared and rolled back as any other.

use bytes::Bytes;
use farcall_bindgen::World;
use farcall_wire::{Error, ErrorKind, Result};
use wit_component::{ComponentEncoder, StringEncoding, dummy_module, embed_component_metadata};
use wit_parser::{LiftLowerAbi, ManglingAndAbi, Resolve};

use crate::{base::Mode, service::Spec};

/// The world of a stub that a Java server has bound itself. Only Java clients can call that.
pub(super) const NO_FUNCTIONS: &str = "package java:server; world stub {}";

/// The one world among `texts`, which a bind of a Java server needs.
pub(super) fn only_world(texts: &[String]) -> Result<&str> {
    match texts {
        [only] => Ok(only),
        [] => Err(ErrorKind::Codebase
            .error("a Java server does not describe itself")
            .with_help("give --wit and --java-map, which `farcall import java` writes")),
        _ => Err(ErrorKind::Codebase
            .error("the WIT has several worlds")
            .with_help("choose one with --world")),
    }
}

/// This blocks.
pub(super) fn component_of(world: &World) -> Result<Bytes> {
    if world.is_concurrent {
        return Err(ErrorKind::TypeMismatch
            .error("RMI has no async functions, streams or futures")
            .with_help("take them out of the Java server's WIT"));
    }
    let mut resolve = Resolve { all_features: true, ..Resolve::default() };
    let package = resolve.push_str("service.wit", &world.wit).map_err(unusable)?;
    let world = resolve.select_world(&[package], None).map_err(unusable)?;
    let mut module = dummy_module(&resolve, world, ManglingAndAbi::Legacy(LiftLowerAbi::Sync));
    embed_component_metadata(&mut module, &resolve, world, StringEncoding::UTF8)
        .map_err(unusable)?;
    let encoded = ComponentEncoder::default().module(&module).and_then(|mut it| it.encode());
    encoded.map(Bytes::from).map_err(unusable)
}

/// Refuses the options that only a component could use.
pub(super) fn check(spec: &Spec) -> Result<()> {
    let what = match spec.codebase.java_server() {
        Some(_) if spec.mode == Mode::PerKey => "keys",
        Some(_) if spec.has_handler => "alarms",
        _ => return Ok(()),
    };
    Err(ErrorKind::TypeMismatch.error(format!("a Java server has no {what}")))
}

fn unusable(why: impl std::fmt::Display) -> Error {
    ErrorKind::Codebase.error(format!("the Java server's WIT cannot be served: {why:#}"))
}
