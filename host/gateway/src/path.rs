//! `NAME/FUNCTION?key=K`, as a request or a datagram has it.

use std::borrow::Cow;

use farcall_wire::{ErrorKind, Result};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// Splits off the function, which is the last segment since a name may hold `/`. Decodes both.
pub(crate) fn split(path: &str) -> Result<(Cow<'_, str>, Cow<'_, str>)> {
    let (object, function) = path.trim_end_matches('/').rsplit_once('/').ok_or_else(|| {
        ErrorKind::NoSuchFunction
            .error("the path names no function")
            .with_help("end it with NAME/FUNCTION, such as calc/add")
    })?;
    Ok((decode(object)?, decode(function)?))
}

/// The key of a `per-key` object, which is all that a query may hold.
pub(crate) fn key(query: Option<&str>) -> Result<Option<String>> {
    let Some(query) = query.filter(|query| !query.is_empty()) else { return Ok(None) };
    let key = query.strip_prefix("key=").filter(|key| !key.contains('&')).ok_or_else(|| {
        ErrorKind::TypeMismatch
            .error("the query may hold only `key=K`")
            .with_help("send the arguments as JSON, in the body")
    })?;
    Ok(Some(decode(&key.replace('+', " "))?.into_owned()))
}

pub(crate) fn decode(text: &str) -> Result<Cow<'_, str>> {
    percent_decode_str(text).decode_utf8().map_err(|_| {
        ErrorKind::TypeMismatch.error(format!("`{text:.100}` is not percent-encoded UTF-8"))
    })
}

pub(crate) fn encode(text: &str) -> impl std::fmt::Display {
    utf8_percent_encode(text, RESERVED)
}
