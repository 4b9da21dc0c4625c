//! What can be said of a component without running it.

use std::sync::Arc;

use bytes::Bytes;
use farcall_bindgen::World;
use farcall_wire::{Contract, Digest, Result};

use super::Descriptor;
use crate::{
    base::files::blocking,
    codebase::{Codebase, Fetcher, Signature},
    sandbox::{check_world_size, provides, suggest_policy},
    service::{contract_of, handler_of, needs_link},
};

/// A component, as [`Host::inspect`](crate::Host::inspect) found it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Inspection {
    /// Its SHA-256.
    pub digest: Digest,
    /// Where it came from, pinned.
    pub codebase: Codebase,
    /// The component itself.
    pub bytes: Bytes,
    /// Whether it is signed.
    pub signature: Signature,
    /// The interfaces and functions that it would serve, and their WIT.
    pub contract: Arc<Contract>,
    /// The names of its imports.
    pub imports: Vec<String>,
    /// What would make a bind refuse it, such as a function that takes a stream.
    pub unsupported: Vec<String>,
    /// A policy with the rules that it could need, as comments to fill in.
    pub policy: String,
}

impl Inspection {
    pub(crate) async fn of(fetcher: &Fetcher, descriptor: &Descriptor) -> Result<Self> {
        let (codebase, code) = descriptor.fetch(fetcher).await?;
        let (digest, bytes) = (code.digest(), code.bytes().clone());
        let (world, signature) =
            blocking(move || (World::of_component(code.bytes()), code.signature())).await;
        let world = world?;
        let names = |wanted: fn(&farcall_bindgen::Interface) -> bool| -> Vec<&str> {
            let imports = world.imports.iter().filter(|import| wanted(import));
            imports
                .flat_map(|import| match import.name.as_str() {
                    "" => import.functions.iter().map(|function| function.name()).collect(),
                    name => vec![name],
                })
                .collect()
        };
        let interfaces = world.exports.iter().chain(&world.imports);
        let too_large = check_world_size(&world).err().map(|why| why.message().to_owned());
        let no_handler = handler_of(&world).err().map(|why| why.message().to_owned());
        let unsupported = interfaces.flat_map(|interface| interface.unsupported.clone());
        Ok(Self {
            digest,
            codebase,
            bytes,
            signature,
            contract: Arc::new(contract_of(&world, None)),
            imports: names(|_| true).into_iter().map(str::to_owned).collect(),
            unsupported: unsupported.chain(too_large).chain(no_handler).collect(),
            policy: suggest_policy(&names(|it| {
                provides(&it.name) || needs_link(it) || it.name.starts_with("farcall:alarms/")
            })),
        })
    }
}
