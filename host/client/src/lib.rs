//! Calls farcall hosts and serves native objects, without a WebAssembly engine.
//!
//! [`bindgen!`] turns WIT into stubs. A stub is the same whether its object is a component on a
//! host, found by [`lookup()`], or a Rust value:
//!
//! ```
//! farcall_client::bindgen!({ inline: "package acme:calc; interface calc { add: func(a: u32, b: u32) -> u32; }" });
//!
//! struct Adder;
//!
//! impl CalcServer for Adder {
//!     async fn add(&self, a: u32, b: u32) -> farcall_client::Result<u32> {
//!         Ok(a + b)
//!     }
//! }
//!
//! #[tokio::main]
//! async fn main() -> farcall_client::Result<()> {
//!     // From a host: farcall_client::lookup("//host/calc").await?
//!     let calc = Calc::export(Adder);
//!     assert_eq!(calc.add(1, 2).await?, 3);
//!     Ok(())
//! }
//! ```

extern crate self as farcall_client;

mod access;
mod backoff;
pub mod blocking;
mod builtin;
mod busy_poll;
mod call;
mod caller;
mod client;
mod context;
mod convert;
mod fence;
mod groups;
#[doc(hidden)]
pub mod hosting;
mod intercept;
pub mod json;
mod link;
mod lookup;
mod native;
mod options;
mod reference;
mod registry;
mod stream;
mod task;
mod tls;
mod token;
mod trust;
mod typed;
mod usage;
mod waiter;

pub use access::{GrantOptions, TokenOptions};
pub use call::{Call, Metadata, Payload, Reply};
pub use caller::Caller;
pub use client::Client;
pub use context::Context;
pub use farcall_macros::bindgen;
pub use farcall_wire::{
    Address, Digest, Error, ErrorKind, Name, ObjectId, Ran, Reason, Result, Target,
};
pub use groups::{
    GroupDetails, GroupReview, GroupSource, GroupState, GroupSummary, Groups, Violation,
};
pub use intercept::Next;
pub use lookup::lookup;
pub use options::ClientOptions;
pub use reference::{Object, Parcel, Reference};
pub use registry::Binding;
pub use stream::{FutureValue, Stream, StreamWriter};
pub use task::BoxFuture;
pub use token::default_data_folder;
pub use typed::{Pending, Promised, Stub};
pub use usage::{Usage, UsageBy, UsageOptions};

/// Types and values that are known only at run time, for programs that call any object without
/// generated stubs. See [`Reference::contract`] and [`Reference::call`].
pub mod dynamic {
    pub use farcall_wire::{
        Contract, Function, Kind, Malformed, Named, Reader, Resource, Role, Signature, Type, Value,
    };

    pub use crate::stream::{Batches, export_stream, read_stream};
}

/// What the code that `bindgen!` writes is built on. Only that code may use it, and it may change in
/// any release, together with the macro.
#[doc(hidden)]
pub mod generated {
    pub use bitflags::bitflags;
    pub use farcall_wire::{Contract, Reader, Signature, Writer};

    pub use crate::{
        BoxFuture, Payload, Pending, Stub,
        native::native,
        typed::{Expects, codec::*, embedded::*},
    };
}
