//! farcall's types, value codec, frames and connection tables. No I/O, no clock, no wasmtime.
//!
//! Programs use `farcall-client`, which re-exports the part of this crate that stays compatible.
//!
//! ```
//! use farcall_wire::{Reader, Type, Value};
//!
//! let mut bytes = Vec::new();
//! Value::Unsigned(300).write(&mut bytes, &Type::U32)?;
//! assert_eq!(bytes, [0xac, 0x02]);
//! assert_eq!(Value::read(&mut Reader::new(&bytes), &Type::U32)?, Value::Unsigned(300));
//! # Ok::<(), farcall_wire::Error>(())
//! ```

mod address;
#[cfg(any(test, feature = "arbitrary"))]
pub mod arbitrary;
pub mod buffers;
mod change;
mod codec;
mod contract;
mod convert;
mod digest;
mod error;
mod function;
mod path;
pub mod protocol;
pub mod stream;
mod target;
#[cfg(test)]
mod tests;
pub mod text;
mod type_codec;
mod type_size;
mod types;
mod validate;
mod value;

pub use address::{Address, DEFAULT_PORT};
pub use change::{Change, Difference, Effect, Sides, changes};
pub use codec::{Malformed, Reader, Writer};
pub use contract::{Contract, Kind};
pub use convert::{Conversion, Converted, Plan};
pub use digest::Digest;
pub use error::{Error, ErrorKind, Ran, Reason, Result};
pub use function::{Fingerprint, Function, Role, Signature};
pub use path::Path;
pub use target::{MAX_KEY, Name, ObjectId, Place, Target};
pub use type_size::{MAX_TYPES_SIZE, check_types_size};
pub use types::{MAX_TYPE_DEPTH, Named, Resource, Type, track};
pub use validate::{Handle, next_value, validate, validate_for};
pub use value::Value;

/// Methods that farcall's own crates add to the types that programs see. They may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::{address::AddressExt, error::ErrorExt};
}
