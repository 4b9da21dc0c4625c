//! Streams and futures. Between programs each is a [reference](farcall_wire::stream) to the object in
//! `source.rs`, which `reading.rs` calls. `typed.rs` has what generated code uses.

mod collect;
mod items;
mod reading;
mod source;
#[cfg(test)]
mod tests;
mod typed;

use farcall_wire::Result;
use futures_util::stream::BoxStream;

pub use self::{
    collect::{collect_streams, make_streams},
    items::Items,
    reading::{Reading, read_stream},
    source::export_stream,
    typed::{FutureValue, Stream, StreamWriter},
};
use crate::Payload;

/// A stream's items as they travel: each payload is a `list` of one or more. A future has one item.
/// Nothing follows a failure.
pub type Batches = BoxStream<'static, Result<Payload>>;
