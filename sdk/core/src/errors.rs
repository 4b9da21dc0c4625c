//! Errors as the JSON that the command line prints, so that a package reads one form.

use farcall_wire::{Error, ErrorKind, Ran};
use serde_json::{Value as Json, json};

pub fn error_json(error: &Error) -> Json {
    let ran = match error.ran() {
        Ran::No => "no",
        Ran::InPart => "in-part",
        _ => "perhaps",
    };
    json!({
        "kind": error.kind().name(),
        "message": error.message(),
        "notes": error.notes(),
        "help": error.help(),
        "ran": ran,
        "cause": error.caused_by().map(error_json),
    })
}

/// An unknown kind is `trap`.
pub fn error_from_json(json: &Json) -> Error {
    let kind = ErrorKind::ALL.iter().find(|kind| json["kind"] == kind.name());
    let error =
        kind.unwrap_or(&ErrorKind::Trap).error(json["message"].as_str().unwrap_or_default());
    let error = json["help"].as_str().into_iter().fold(error, Error::with_help);
    match &json["cause"] {
        Json::Null => error,
        cause => error.with_cause(error_from_json(cause)),
    }
}

pub(crate) fn malformed(why: impl std::fmt::Display) -> Error {
    ErrorKind::TypeMismatch.error(why.to_string())
}
