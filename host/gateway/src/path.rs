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

/// The key of a `per-key` object, and the arguments if the query `may_hold_arguments`.
pub(crate) fn query(
    query: Option<&str>,
    may_hold_arguments: bool,
) -> Result<(Option<String>, Option<String>)> {
    let (mut key, mut arguments) = (None, None);
    for part in query.filter(|query| !query.is_empty()).into_iter().flat_map(|it| it.split('&')) {
        let (place, value) = match part.split_once('=') {
            Some(("key", value)) if key.is_none() => (&mut key, value),
            Some(("arguments", value)) if may_hold_arguments && arguments.is_none() => {
                (&mut arguments, value)
            }
            _ if may_hold_arguments => {
                let error = "the query may hold only `key=K` and `arguments=JSON`";
                return Err(ErrorKind::TypeMismatch.error(error));
            }
            _ => {
                return Err(ErrorKind::TypeMismatch
                    .error("the query may hold only `key=K`")
                    .with_help("send the arguments as JSON, in the body"));
            }
        };
        *place = Some(decode(&value.replace('+', " "))?.into_owned());
    }
    Ok((key, arguments))
}

pub(crate) fn decode(text: &str) -> Result<Cow<'_, str>> {
    percent_decode_str(text).decode_utf8().map_err(|_| {
        ErrorKind::TypeMismatch.error(format!("`{text:.100}` is not percent-encoded UTF-8"))
    })
}

pub(crate) fn encode(text: &str) -> impl std::fmt::Display {
    utf8_percent_encode(text, RESERVED)
}
