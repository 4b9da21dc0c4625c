//! Hosts and clients inside the test's process, with options that override the environment.

use farcall_client::ClientOptions;
use farcall_runtime::{Descriptor, Host, HostOptions};

use crate::guests;

/// A host that keeps nothing and listens nowhere, with each [guest](guests::path) under its own name.
pub async fn embedded(guests: &[&str]) -> Host {
    embedded_with(host_options(), guests).await
}

/// Like [`embedded`], with options that were made from [`host_options`].
pub async fn embedded_with(options: HostOptions, guests: &[&str]) -> Host {
    let host = Host::start(options).await.unwrap();
    for guest in guests {
        host.bind(guest, Descriptor::new(guests::path(guest))).await.unwrap();
    }
    host
}

/// Options that share the tests' compiled code. The token is that of [`client_options`].
pub fn host_options() -> HostOptions {
    let mut options = HostOptions::default();
    options.cache = Some(guests::cache());
    options.token = Some(TOKEN.to_owned());
    options.connections.token = Some(TOKEN.to_owned());
    options
}

/// Options for a client to which a bare name means `host`, with the token of an [`embedded`] host.
pub fn client_options(host: &str) -> ClientOptions {
    let mut options = ClientOptions::default();
    options.host = Some(host.parse().unwrap());
    options.token = Some(TOKEN.to_owned());
    options
}

const TOKEN: &str = "the-token-of-an-embedded-test-host";
