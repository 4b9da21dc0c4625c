//! Components in OCI registries, in the CNCF's Wasm artifact layout.
//!
//! Whatever is asked for by digest is checked against that digest. The protocol is spoken directly
//! over reqwest, because `oci-client` reads without bounds and has no hook on what it dials.

mod challenge;
mod credentials;
mod manifest;
mod reference;
mod session;

use bytes::Bytes;
use farcall_wire::{Digest, Result};
use http::{Method, header};

pub(super) use self::{credentials::auth_files, reference::Reference};
use self::{
    manifest::{Artifact, Content},
    session::{Access, Session},
};
use super::{
    Verified,
    downloads::Job,
    fetcher::Sources,
    http::{Request, location},
    transport_error::{failed, too_large},
    verified::with_digests,
};
use crate::base::files::blocking;

const MAX_MANIFEST_SIZE: u64 = 4 << 20;
const MAX_INDEX_DEPTH: usize = 2;
/// How many manifests are read in search of a pinned layer.
const MAX_MANIFESTS: usize = 16;

pub(super) async fn pull(sources: &Sources, job: &Job, reference: &Reference) -> Result<Verified> {
    let (action, limit) = (job.action(), sources.http.limits.size);
    let access = if job.allow.is_some() { Access::RestrictedPull(job) } else { Access::Pull };
    job.report(0, None);
    let mut session = Session::open(sources, reference, access, &action).await?;
    let (layer, size) = find_layer(&mut session, reference, job.pin, &action).await?;
    if let Some(code) = sources.store.get(&job.group, layer).await? {
        return code.matching(&job.source, job.pin);
    }
    if size > limit {
        return Err(too_large(&action, limit));
    }
    let request = Request::new(Method::GET, session.url(&format!("blobs/{layer}")));
    let response = session.expect_success(request).await?;
    let report = |received, _| job.report(received, Some(size));
    let bytes = sources.http.read(&action, response, limit, report).await?;
    let source = job.source.clone();
    let code = blocking(move || Verified::check(bytes, &source, None)).await?;
    check_digest(&action, "layer", layer, code.digest())?;
    sources.keep(job, code.matching(&job.source, job.pin)?).await
}

pub(super) async fn push(sources: &Sources, reference: &Reference, code: &Verified) -> Result<()> {
    let action = format!("publish to {reference}");
    let artifact = Artifact::of(code, reference).map_err(|why| failed(&action, why))?;
    let mut session = Session::open(sources, reference, Access::Push, &action).await?;
    push_blob(&mut session, &action, code.digest(), code.bytes().clone()).await?;
    push_blob(&mut session, &action, Digest::of(&artifact.config), artifact.config).await?;
    let url = session.url(&format!("manifests/{}", reference.tag()));
    let request = Request::upload(url, manifest::MANIFEST, artifact.manifest);
    session.expect_success(request).await.map(drop)
}

/// The digest and size of the component that `reference` stands for. Among several, `pin` picks.
async fn find_layer(
    session: &mut Session<'_>,
    reference: &Reference,
    pin: Option<Digest>,
    action: &str,
) -> Result<(Digest, u64)> {
    let (mut unread, mut first) = (vec![(reference.manifest, 0)], None);
    for _ in 0..MAX_MANIFESTS {
        let Some((wanted, depth)) = unread.pop() else { break };
        let found = match read_manifest(session, reference, wanted, pin, action).await {
            Ok(Content::Layer(digest, size)) if pin.is_none_or(|pin| pin == digest) => {
                return Ok((digest, size));
            }
            Ok(Content::Layer(digest, size)) => Ok((digest, size)),
            Ok(Content::Manifests(all)) if depth < MAX_INDEX_DEPTH => {
                let all = all.into_iter().take(if pin.is_some() { MAX_MANIFESTS } else { 1 });
                unread.extend(all.rev().map(|digest| (Some(digest), depth + 1)));
                continue;
            }
            Ok(Content::Manifests(_)) => Err(failed(
                action,
                format!("its indexes are nested more than {MAX_INDEX_DEPTH} deep"),
            )),
            Err(error) => Err(error),
        };
        first.get_or_insert(found);
    }
    first.unwrap_or_else(|| Err(failed(action, "its indexes lead to no manifest")))
}

/// Reads the manifest with the digest `wanted`, or else the one of the reference's tag.
async fn read_manifest(
    session: &mut Session<'_>,
    reference: &Reference,
    wanted: Option<Digest>,
    pin: Option<Digest>,
    action: &str,
) -> Result<Content> {
    let name = wanted.map_or_else(|| reference.tag().to_owned(), |digest| digest.to_string());
    let request = Request::new(Method::GET, session.url(&format!("manifests/{name}")));
    let response =
        session.expect_success(request.header(header::ACCEPT, manifest::ACCEPTED)).await?;
    let reading = format!("read the manifest of {reference}");
    let bytes = session.http().read(&reading, response, MAX_MANIFEST_SIZE, |_, _| {}).await?;
    let content = Content::of(&bytes, &reference.to_string(), pin)?;
    if let Some(wanted) = wanted {
        check_digest(action, "manifest", wanted, Digest::of(&bytes))?;
    }
    Ok(content)
}

async fn push_blob(
    session: &mut Session<'_>,
    action: &str,
    digest: Digest,
    blob: Bytes,
) -> Result<()> {
    let is_there = Request::new(Method::HEAD, session.url(&format!("blobs/{digest}")));
    if session.send(is_there).await?.status().is_success() {
        return Ok(());
    }
    let start = Request::new(Method::POST, session.url("blobs/uploads/"));
    let started = session.expect_success(start).await?;
    let mut url = location(started.url(), &started)
        .ok_or_else(|| failed(action, "the registry did not say where to upload"))?;
    url.query_pairs_mut().append_pair("digest", &digest.to_string());
    let upload = Request::upload(url, "application/octet-stream", blob);
    session.expect_success(upload).await.map(drop)
}

fn check_digest(action: &str, what: &str, expected: Digest, found: Digest) -> Result<()> {
    if expected == found {
        return Ok(());
    }
    let error =
        failed(action, format!("the registry sent a {what} that does not match its digest"));
    Err(with_digests(error, expected, found).with_help("publish it again"))
}
