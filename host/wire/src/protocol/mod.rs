//! One connection as state and bytes: frames, the messages that they carry, and the tables that
//! each end keeps. `docs/protocol.md` is the specification.

mod assembly;
mod budget;
mod credit;
mod envelope;
mod failure;
mod frame;
mod leases;
mod outbox;
pub mod reasons;
mod signatures;

pub use assembly::{Assembly, Body};
pub use budget::{Budget, Charge, ResultCharge};
pub use credit::{Credit, MAX_CALLS, MAX_NESTED_CALLS, MAX_STREAM_READS};
pub use envelope::{
    Envelope, MAX_CHAIN, MAX_ENVELOPE, MAX_HOPS, MAX_PARCEL_DEPTH, Origin, Sent, SentParcel,
};
pub use frame::{
    CallHead, Frame, GREETING, Hello, Lengths, MAX_FRAME, MAX_MESSAGE, MAX_TOKEN, MessageId,
    Pipelined, ReplyHead,
};
pub use leases::{Exports, Imports};
pub use outbox::{Head, Outbox};
pub use signatures::{ReceivedSignatures, SentSignatures};
