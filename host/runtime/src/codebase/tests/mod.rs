//! Tests against real servers on loopback. A name under `.test` is reached only through a test's
//! own proxy, so no request leaves the machine.

mod downloads;
mod files;
mod network;
mod oci;
mod registry;
mod server;
mod urls;

use std::sync::Arc;

use farcall_wire::{Digest, ErrorKind, Result};
use proptest::test_runner::{Config, RngSeed};

use self::server::{Authority, Reply, Server};
use super::{fetcher::Settings, http::Limits, proxies::Proxies, *};

/// A component that differs for each `name`.
fn component(name: &str) -> Verified {
    Verified::from_local(format!(r#"(component (import "{name}" (func)))"#)).unwrap()
}

fn fetcher(adjust: impl FnOnce(&mut Settings)) -> Fetcher {
    let (limits, proxies) = (Limits::default(), Proxies::default());
    let mut settings = Settings { limits, ca_files: vec![], proxies, auth_files: vec![] };
    adjust(&mut settings);
    let no_host: HostFetch = Arc::new(|_, _, _| panic!("no host should be asked"));
    Fetcher::with_settings(Arc::new(CodeStore::in_memory()), settings, no_host)
}

fn proxies(variables: &[(&str, &str)]) -> Proxies {
    Proxies::from_variables(|name| variables.iter().find(|it| it.0 == name).map(|it| it.1.into()))
}

async fn fetch(fetcher: &Fetcher, url: &str) -> Result<Verified> {
    fetcher.fetch("default", &url.parse()?, &FetchOptions::default()).await
}

fn pinned(url: &str, code: &Verified) -> String {
    format!("{url}#sha256={}", code.digest().hex())
}

/// Options that allow only the URLs that start with `prefix`.
fn allowing(prefix: String) -> FetchOptions {
    let loopback = crate::policy::Policy::parse("allow.code = 'http://127.0.0.1'").unwrap();
    let allow = move |url: &str| match url.starts_with(&prefix) {
        true => Ok(loopback.code_reach("http://127.0.0.1")),
        false => Err(ErrorKind::Denied.error(format!("{url} is not allowed"))),
    };
    FetchOptions { allow: Some(Arc::new(allow)), ..FetchOptions::default() }
}

/// Asserts a `codebase` error that says each of `phrases`, and returns all that it says.
#[track_caller]
fn check_error<T: std::fmt::Debug>(result: Result<T>, phrases: &[&str]) -> String {
    let error = result.unwrap_err();
    let text = format!("{error:?}");
    assert_eq!(error.kind(), ErrorKind::Codebase, "{text}");
    for phrase in phrases {
        assert!(text.contains(phrase), "no `{phrase}` in: {text}");
    }
    text
}

fn seeded() -> Config {
    Config { rng_seed: RngSeed::Fixed(7099), failure_persistence: None, ..Config::default() }
}
