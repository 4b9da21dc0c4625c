//! Code's one way in: from a codebase URL to bytes that are known to be the ones meant.
//!
//! Nothing else fetches code, and nothing else can make a [`Verified`].

mod code_store;
mod downloads;
mod encoding;
mod fence;
mod fetcher;
mod from_host;
mod http;
mod local;
mod location;
mod mirrors;
mod oci;
mod preview1;
mod proxies;
mod pruning;
mod publish;
mod resolver;
mod retry;
mod rmi;
mod signature;
mod sniff;
#[cfg(test)]
mod tests;
mod transport_error;
mod verified;
mod web;

pub(crate) use self::{
    code_store::Replicas,
    from_host::from_hosts,
    pruning::{components_in, remove_compiled},
    resolver::{Resolver, Trusted},
};
pub use self::{
    code_store::{CodeStore, GroupFilter},
    fetcher::{FetchOptions, Fetcher, HostFetch, Progress},
    location::CodebaseUrl,
    mirrors::Codebase,
    publish::publish_to_folder,
    rmi::RmiUrl,
    signature::Signature,
    verified::Verified,
};
