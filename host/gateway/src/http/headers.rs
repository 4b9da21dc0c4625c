//! What travels beside a call's arguments, and beside its result, as headers.

use farcall_client::{Call, Metadata};
use farcall_runtime::parse_duration;
use farcall_wire::{ErrorKind, Result};
use http::{HeaderMap, HeaderName, HeaderValue, header, uri::Authority};

use crate::path::{decode, encode};

const META: HeaderName = HeaderName::from_static("farcall-meta");
const MAX_ENTRIES: usize = 128;

/// Other schemes are ignored, since they may be meant for a proxy in front.
pub(super) fn bearer_token(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then_some(token)
}

/// The host and port that the request is addressed to.
pub(super) fn authority(headers: &HeaderMap) -> Option<Authority> {
    Authority::try_from(headers.get(header::HOST)?.as_bytes()).ok()
}

/// Sets the deadline and the metadata.
pub(super) fn read(headers: &HeaderMap, call: &mut Call) -> Result<()> {
    for (name, value) in headers {
        let within = |error: farcall_wire::Error| error.at(name.as_str());
        match name.as_str() {
            "farcall-timeout" => {
                let invalid = |_| {
                    let error = ErrorKind::TypeMismatch.error("it is not a length of time");
                    within(error.with_help("write one such as 500ms, 5s or 2m"))
                };
                call.set_timeout(parse_duration(text(value).map_err(within)?).map_err(invalid)?);
            }
            "farcall-meta" => read_metadata(value, &mut call.metadata).map_err(within)?,
            name @ ("traceparent" | "tracestate") => {
                value.to_str().into_iter().for_each(|value| call.metadata.insert(name, value))
            }
            _ => {}
        }
    }
    Ok(())
}

/// The standard quotes the key, and most clients send it bare.
pub(super) fn idempotency_key(headers: &HeaderMap) -> Result<Option<String>> {
    let Some(value) = headers.get("idempotency-key") else { return Ok(None) };
    let key = text(value).map_err(|error| error.at("idempotency-key"))?;
    Ok(Some(key.strip_prefix('"').and_then(|key| key.strip_suffix('"')).unwrap_or(key).to_owned()))
}

/// Writes all metadata as one header, since a client may accept only a hundred.
pub(super) fn write(metadata: &Metadata, headers: &mut HeaderMap) {
    if metadata.is_empty() {
        return;
    }
    let entries = metadata.iter().map(|(key, value)| format!("{}={}", encode(key), encode(value)));
    let value = HeaderValue::try_from(entries.collect::<Vec<_>>().join(", "));
    headers.extend(value.ok().map(|value| (META, value)));
}

/// The limit on a request's head keeps metadata under the 64 KiB that a call may carry.
fn read_metadata(value: &HeaderValue, metadata: &mut Metadata) -> Result<()> {
    for entry in text(value)?.split(',').map(str::trim).filter(|entry| !entry.is_empty()) {
        let (key, value) = entry.split_once('=').ok_or_else(|| {
            ErrorKind::TypeMismatch
                .error(format!("`{entry:.100}` is not KEY=VALUE"))
                .with_help("write a comma inside a value as %2C")
        })?;
        metadata.insert(decode(key)?, decode(value)?);
        if metadata.iter().count() > MAX_ENTRIES {
            return Err(ErrorKind::Limit.error(format!("it has over {MAX_ENTRIES} entries")));
        }
    }
    Ok(())
}

pub(super) fn text(value: &HeaderValue) -> Result<&str> {
    str::from_utf8(value.as_bytes()).map_err(|_| ErrorKind::TypeMismatch.error("it is not UTF-8"))
}
