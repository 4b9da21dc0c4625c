//! WIT values as JSON, and back. Nothing is lost, even to a reader whose numbers are all doubles.
//!
//! | WIT | JSON |
//! |---|---|
//! | `bool` | `true` |
//! | integers | `3`; beyond ±(2^53 − 1), a string of digits |
//! | `f32`, `f64` | `0.5`, `"NaN"`, `"Infinity"`, `"-Infinity"` |
//! | `char`, `string` | `"x"` |
//! | `list<u8>` | a string of base64 |
//! | other lists, tuples | an array |
//! | records | an object |
//! | `option` | `null` or the value; `{"some": …}` if the value is an option too |
//! | `result` | `{"ok": …}` or `{"err": …}`, with `null` for no payload |
//! | variants, enums | `"case"`, or `{"case": …}` with a payload |
//! | flags | an array of names |
//! | handles | the reference's URL |
//!
//! [`from_json`] also takes any integer as a string, bytes as an array, `{"case": null}` for
//! `"case"`, and a record without its `none` fields.
//!
//! ```
//! use farcall_client::ErrorKind;
//! use farcall_client::dynamic::{Type, Value};
//! use farcall_client::json::{from_json, to_json};
//!
//! let json = to_json(&Value::Unsigned(u64::MAX), &Type::U64, &mut |_| None)?;
//! assert_eq!(json, "18446744073709551615");
//! let no_handles = &mut |_: &str| Err(ErrorKind::Denied.error("no references here"));
//! assert_eq!(from_json(&json, &Type::U64, "id", no_handles)?, Value::Unsigned(u64::MAX));
//! # Ok::<(), farcall_client::Error>(())
//! ```

pub(crate) mod calls;
mod read;
mod scalar;
#[cfg(test)]
mod tests;
mod write;

use farcall_wire::{Path, Reader, Result, Type, Value};
use serde_json::Value as Json;

use self::{read::Reading, write::Writing};

/// `value`, which is of type `ty`, as JSON. `url` gives the URL of the handle with an index.
pub fn to_json(
    value: &Value,
    ty: &Type,
    url: &mut dyn FnMut(usize) -> Option<String>,
) -> Result<Json> {
    let mut bytes = Vec::new();
    value.write(&mut bytes, ty)?;
    Writing::new(&bytes, url).value(ty, serde_json::value::Serializer)
}

/// Reads `json` as a `ty`. `handle` gives the index for a reference's URL.
///
/// A `type-mismatch` names the place, starting from `name`: `batch[3].price`.
pub fn from_json(
    json: &Json,
    ty: &Type,
    name: &str,
    handle: &mut dyn FnMut(&str) -> Result<usize>,
) -> Result<Value> {
    let mut reading = Reading::new(usize::MAX, handle);
    let outcome = reading.value(json, ty, &Path::Root(name));
    Ok(Value::read(&mut Reader::new(&reading.finish(outcome)?), ty)?)
}

fn is_option(ty: &Type) -> bool {
    matches!(ty, Type::Option(_))
}
