//! `registry/repository:tag@sha256:…`, checked so that each part is safe in a URL's path.

use std::{fmt, str::FromStr};

use farcall_wire::Digest;
use url::Url;

pub(super) const DOCKER_HUB: &str = "docker.io";

#[derive(Clone, PartialEq, Eq, Hash)]
pub(in crate::codebase) struct Reference {
    /// The host, and the port if one was given.
    pub registry: String,
    pub repository: String,
    tag: Option<String>,
    /// The manifest's digest. It wins over the tag.
    pub manifest: Option<Digest>,
    /// The root of the registry's API, over https.
    pub api: Url,
}

impl Reference {
    pub fn tag(&self) -> &str {
        self.tag.as_deref().unwrap_or("latest")
    }
}

impl FromStr for Reference {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (registry, rest) =
            text.trim_end_matches('/').split_once('/').ok_or("it names no repository")?;
        let (registry, api) = parse_registry(registry)?;
        let (rest, manifest) = match rest.split_once('@') {
            Some((rest, digest)) => {
                (rest, Some(digest.parse().map_err(|_| "only `sha256:HEX` may follow `@`")?))
            }
            None => (rest, None),
        };
        let (repository, tag) = rest.split_once(':').map_or((rest, None), |(a, b)| (a, Some(b)));
        let is_name = |name: &str, longest| {
            name.len() <= longest
                && name.starts_with(|c: char| c.is_ascii_alphanumeric() || c == '_')
                && name.bytes().all(|b| b.is_ascii_alphanumeric() || b"._-".contains(&b))
        };
        if !repository.split('/').all(|part| is_name(part, 255)) {
            return Err("a repository's name is letters, digits, `.`, `_`, `-` and `/`".into());
        }
        if tag.is_some_and(|tag| !is_name(tag, 128)) {
            return Err("a tag is up to 128 letters, digits, `.`, `_` and `-`".into());
        }
        // Registries know only lower-case repositories, though their web sites show capitals.
        let mut repository = repository.to_ascii_lowercase();
        if registry == DOCKER_HUB && !repository.contains('/') {
            repository.insert_str(0, "library/");
        }
        Ok(Self { registry, repository, tag: tag.map(str::to_owned), manifest, api })
    }
}

impl fmt::Display for Reference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "oci://{}/{}", self.registry, self.repository)?;
        self.tag.iter().try_for_each(|tag| write!(f, ":{tag}"))?;
        self.manifest.iter().try_for_each(|digest| write!(f, "@{digest}"))
    }
}

/// One spelling for all the names of a registry.
pub(super) fn canonical_registry(name: &str) -> String {
    match name.to_ascii_lowercase().trim_end_matches(":443") {
        "index.docker.io" | "registry-1.docker.io" => DOCKER_HUB.to_owned(),
        other => other.to_owned(),
    }
}

fn parse_registry(text: &str) -> Result<(String, Url), &'static str> {
    if text.contains('@') {
        return Err("a registry's password is not part of its URL; use `docker login`");
    }
    let registry = text.to_ascii_lowercase();
    let (registry, server) = match canonical_registry(text) == DOCKER_HUB {
        true => (DOCKER_HUB, "registry-1.docker.io"),
        false => (registry.as_str(), registry.as_str()),
    };
    let is_plain = |b: u8| b.is_ascii_alphanumeric() || b"._-:[]".contains(&b);
    match Url::parse(&format!("https://{server}/v2/")) {
        Ok(api) if !server.is_empty() && server.bytes().all(is_plain) => Ok((registry.into(), api)),
        _ => Err("its registry is not a host and port"),
    }
}
