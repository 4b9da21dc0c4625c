//! The Wasm artifact layout: finding the component in a manifest, and writing one.

use bytes::Bytes;
use farcall_wire::{Digest, Error, ErrorKind, Result};
use serde::Deserialize;
use serde_json::json;
use wasmparser::{Parser, Payload};

use super::Reference;
use crate::codebase::{Verified, transport_error::excerpt};

pub(super) const MANIFEST: &str = "application/vnd.oci.image.manifest.v1+json";
pub(super) const ACCEPTED: &str = "application/vnd.oci.image.manifest.v1+json, \
    application/vnd.oci.image.index.v1+json, \
    application/vnd.docker.distribution.manifest.v2+json, \
    application/vnd.docker.distribution.manifest.list.v2+json";

const CONFIG: &str = "application/vnd.wasm.config.v0+json";
const LAYER: &str = "application/wasm";
const OLDER_LAYERS: &[&str] = &[
    "application/vnd.wasm.content.layer.v1+wasm",
    "application/vnd.module.wasm.content.layer.v1+wasm",
    "application/vnd.bytecodealliance.wasm.component.layer.v0+wasm",
    "application/vnd.w3c.wasm.module.v1+wasm",
];
const IMAGE_CONFIGS: &[&str] =
    &["application/vnd.oci.image.config.v1+json", "application/vnd.docker.container.image.v1+json"];
const TITLE: &str = "org.opencontainers.image.title";

/// Where a manifest or an index leads.
pub(super) enum Content {
    /// The component's digest and size.
    Layer(Digest, u64),
    /// The manifests that may hold a component, the likeliest first.
    Manifests(Vec<Digest>),
}

#[derive(Deserialize)]
struct Document {
    config: Option<Descriptor>,
    layers: Option<Vec<Descriptor>>,
    manifests: Option<Vec<Descriptor>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Descriptor {
    #[serde(default)]
    media_type: String,
    digest: String,
    size: u64,
    artifact_type: Option<String>,
    platform: Option<Platform>,
    annotations: Option<Annotations>,
}

#[derive(Deserialize)]
struct Platform {
    architecture: String,
    os: String,
}

#[derive(Deserialize)]
struct Annotations {
    #[serde(rename = "org.opencontainers.image.title")]
    title: Option<String>,
}

impl Content {
    pub fn of(bytes: &[u8], source: &str, pin: Option<Digest>) -> Result<Self> {
        let document: Document = serde_json::from_slice(bytes).map_err(|why| {
            ErrorKind::Codebase
                .error(format!("the manifest of {source} is not an OCI manifest"))
                .with_note(excerpt(&why.to_string()))
                .with_help("check that the host is a registry")
        })?;
        match &document.manifests {
            Some(manifests) => Self::of_index(manifests, source),
            None => Self::of_manifest(&document, source, pin),
        }
    }

    fn of_index(manifests: &[Descriptor], source: &str) -> Result<Self> {
        let is_preview2 = |it: &&Descriptor| it.platform.as_ref().is_some_and(|p| p.os == "wasip2");
        let is_wasm = |it: &&Descriptor| {
            it.platform.as_ref().is_some_and(|platform| platform.architecture.starts_with("wasm"))
                || it.artifact_type.as_ref().is_some_and(|kind| kind.contains("wasm"))
        };
        let others = manifests.iter().filter(|it| !is_preview2(it) && is_wasm(it));
        let chosen: Vec<_> = manifests.iter().filter(is_preview2).chain(others).collect();
        match (&chosen[..], manifests) {
            ([], [one]) => Ok(Self::Manifests(vec![one.digest(source)?])),
            ([first, rest @ ..], _) => {
                let rest = rest.iter().filter_map(|it| it.digest.parse().ok());
                Ok(Self::Manifests([first.digest(source)?].into_iter().chain(rest).collect()))
            }
            _ if manifests.iter().any(|it| it.platform.is_some()) => {
                Err(no_component(source, "is a container image"))
            }
            _ => Err(no_component(source, "is an index of other things")),
        }
    }

    fn of_manifest(document: &Document, source: &str, pin: Option<Digest>) -> Result<Self> {
        let layers = document.layers.as_deref().unwrap_or_default();
        let is_pinned = |layer: &&Descriptor| pin.is_some() && layer.digest.parse().ok() == pin;
        if let Some(layer) = layers.iter().find(is_pinned) {
            return Ok(Self::Layer(layer.digest(source)?, layer.size));
        }
        let is_image = |config: &Descriptor| IMAGE_CONFIGS.contains(&&*config.media_type);
        match layers.iter().filter(|layer| layer.is_wasm()).collect::<Vec<_>>()[..] {
            [layer] => Ok(Self::Layer(layer.digest(source)?, layer.size)),
            [] if document.config.as_ref().is_some_and(is_image) => {
                Err(no_component(source, "is a container image"))
            }
            [] => Err(layers.iter().take(4).fold(
                no_component(source, "is an artifact with no WebAssembly layer"),
                |error, it| {
                    error.with_note(format!("it has a layer of {}", excerpt(&it.media_type)))
                },
            )),
            ref several => Err(ambiguous(source, several, pin)),
        }
    }
}

impl Descriptor {
    /// `oras push` gives a file no type of its own unless told to, but does record its name.
    fn is_wasm(&self) -> bool {
        self.media_type == LAYER
            || OLDER_LAYERS.contains(&&*self.media_type)
            || self.title().ends_with(".wasm")
    }

    fn title(&self) -> &str {
        self.annotations.as_ref().and_then(|it| it.title.as_deref()).unwrap_or_default()
    }

    fn digest(&self, source: &str) -> Result<Digest> {
        self.digest.parse().map_err(|_| {
            let digest = excerpt(&self.digest);
            ErrorKind::Codebase
                .error(format!("could not verify {source}: `{digest}` is no SHA-256"))
        })
    }
}

/// The two documents that go with a component.
pub(super) struct Artifact {
    pub config: Bytes,
    pub manifest: Bytes,
}

impl Artifact {
    pub fn of(code: &Verified, reference: &Reference) -> wasmparser::Result<Self> {
        let (imports, exports) = imports_and_exports(code.bytes())?;
        let config = json!({
            // Readers demand a date. A fixed one gives the same code the same manifest.
            "created": "1970-01-01T00:00:00Z",
            "architecture": "wasm",
            "os": "wasip2",
            "layerDigests": [code.digest().to_string()],
            "component": { "exports": exports, "imports": imports },
        })
        .to_string();
        let name = reference.repository.rsplit('/').next().unwrap_or_default();
        let manifest = json!({
            "schemaVersion": 2,
            "mediaType": MANIFEST,
            "config": {
                "mediaType": CONFIG,
                "digest": Digest::of(config.as_bytes()).to_string(),
                "size": config.len(),
            },
            "layers": [{
                "mediaType": LAYER,
                "digest": code.digest().to_string(),
                "size": code.bytes().len(),
                "annotations": { TITLE: format!("{name}.wasm") },
            }],
        });
        Ok(Self { config: config.into(), manifest: manifest.to_string().into() })
    }
}

fn imports_and_exports(component: &[u8]) -> wasmparser::Result<(Vec<&str>, Vec<&str>)> {
    let (mut imports, mut exports, mut depth) = (Vec::new(), Vec::new(), 0);
    for payload in Parser::new(0).parse_all(component) {
        match payload? {
            Payload::Version { .. } => depth += 1,
            Payload::End(_) => depth -= 1,
            Payload::ComponentImportSection(section) if depth == 1 => {
                for import in section {
                    imports.push(import?.name.name);
                }
            }
            Payload::ComponentExportSection(section) if depth == 1 => {
                for export in section {
                    exports.push(export?.name.name);
                }
            }
            _ => {}
        }
    }
    Ok((imports, exports))
}

fn ambiguous(source: &str, layers: &[&Descriptor], pin: Option<Digest>) -> Error {
    let unpinned = if pin.is_some() { ", and none matches the pin" } else { "" };
    let error = ErrorKind::Codebase
        .error(format!("{source} is a bundle of several WebAssembly layers{unpinned}"));
    let pins = layers.iter().take(16).map(|layer| {
        excerpt(format!("#{}  {}", layer.digest.replacen(':', "=", 1), layer.title()).trim_end())
    });
    pins.fold(error, Error::with_note).with_help("end the URL with the pin of one of them")
}

fn no_component(source: &str, what: &str) -> Error {
    ErrorKind::Codebase
        .error(format!("{source} {what}, not a component"))
        .with_help("push the component with `farcall publish FILE oci://registry/repository:tag`")
}
