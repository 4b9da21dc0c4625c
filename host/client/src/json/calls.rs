//! A call's arguments and result as JSON text, for the gateway.

use std::io;

use farcall_wire::{ErrorKind, Result, Type};
use serde_json::Deserializer;

use super::{read::Reading, write::Writing};

/// The largest integer that a double holds exactly, along with its successor.
pub const MAX_EXACT: u64 = (1 << 53) - 1;

/// Encodes a call's arguments, from the text of an array or an object of them, in at most `limit`
/// bytes. No tree is built, which would take fifty times the room of the text.
pub fn read_arguments(
    text: &[u8],
    params: &[(String, Type)],
    limit: usize,
    handle: &mut dyn FnMut(&str) -> Result<usize>,
) -> Result<Vec<u8>> {
    let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text);
    let mut json =
        Deserializer::from_slice(if text.trim_ascii().is_empty() { b"[]" } else { text });
    let mut reading = Reading::new(limit, handle);
    let outcome = reading.arguments(&mut json, params).and_then(|()| json.end());
    reading.finish(outcome)
}

/// Writes a call's encoded result as JSON, again with no tree. If `out` fails, that is a `limit`.
pub fn write_result(
    bytes: &[u8],
    ty: Option<&Type>,
    url: &mut dyn FnMut(usize) -> Option<String>,
    mut out: impl io::Write,
) -> Result<()> {
    match ty {
        Some(ty) => Writing::new(bytes, url).value(ty, &mut serde_json::Serializer::new(out)),
        None => out.write_all(b"null").map_err(|why| ErrorKind::Limit.error(why.to_string())),
    }
}
