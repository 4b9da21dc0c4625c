//! An instance of a component with async functions, streams or futures. It runs many calls at once,
//! so it is a future of its own, which takes [`Command`]s and reports to a [`SharedHost`].
//!
//! It runs in *steps*: a step lasts until the guest gives control back to the event loop. Nothing that a
//! guest returns or writes leaves the sandbox before its step has ended.

mod clock;
mod driver;
mod imports;
mod inlet;
mod outlet;
mod values;
mod web;

use std::{
    sync::{Arc, OnceLock, atomic::AtomicUsize},
    time::Instant,
};

use bytes::Bytes;
use farcall_client::BoxFuture;
use farcall_wire::{Error, ErrorKind, Result, Type};
use futures_util::stream::BoxStream;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

pub(super) use self::{
    driver::{Tasks, current_call, run},
    imports::{call_out, call_out_concurrently},
};
use super::{Handle, Relay, RelayServer, web::Exchange};
use crate::state::Transaction;

/// The id of the call that an instance's start is reported as.
pub(crate) const START: u64 = 0;

/// The most calls of imports that an instance may have under way.
pub(crate) const MAX_IMPORTS: usize = 1024;

/// Wire bytes, and their handles in their order there.
#[derive(Default)]
pub(crate) struct Values {
    pub(crate) bytes: Bytes,
    pub(crate) handles: Vec<Handle>,
}

/// A stream's batches, or a future's one. Those that go into a guest must have been validated.
pub(crate) type Items = BoxStream<'static, Result<Values>>;

/// What the sandbox must know of a stream's or a future's type before it has an item.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Shape {
    Bytes,
    Items,
    /// A stream whose items have no type.
    Units,
    Value,
    /// A future whose value has no type.
    Unit,
}

pub(crate) enum Command {
    /// Starts a call of the program's export number `function`, on `this` resource if it is a method.
    Call { id: u64, function: usize, this: Option<u64>, arguments: Values },
    /// Runs a resource's destructor. No running call may have borrowed it.
    Destroy(u64),
    /// Nobody reads the response to this web request any more.
    Abandon(u64),
}

/// A guest's call of the program's import number `import`.
pub(crate) struct ImportCall {
    /// The call whose task makes it, if that is known.
    pub(crate) call: Option<u64>,
    pub(crate) import: usize,
    /// A method's `self` comes first.
    pub(crate) arguments: Values,
    /// When the step's time is up, for an import that is not async and so holds up the instance.
    pub(crate) deadline: Option<Instant>,
}

/// The host's side of an instance, for its whole life.
pub(crate) trait SharedHost: Send + Sync {
    /// A call has returned in the step that is about to end.
    fn returned(&self, call: u64, result: Values) -> Result<()>;

    /// This is called far more often than a step has done anything.
    fn end_step(&self);

    /// An error traps the guest.
    fn import(self: Arc<Self>, call: ImportCall) -> BoxFuture<'static, Result<Values>>;

    /// The running step's view of the service's durable state, if it has any.
    fn transaction(&self) -> Option<Arc<Transaction>>;

    /// The other end of the web request that `call` is.
    fn exchange(&self, call: u64) -> Option<Arc<dyn Exchange>>;

    /// The headers that make the guest's HTTP requests join the trace of `call`.
    fn trace(&self, call: u64) -> Vec<(String, String)>;

    /// In a worker, the way to what only the host has.
    fn relay(self: Arc<Self>) -> Option<Arc<dyn Relay>> {
        None
    }
}

/// What joins a running instance to its host.
pub(crate) struct Ties {
    pub(crate) host: Arc<dyn SharedHost>,
    /// The host bounds these by the calls that it admits, and by the guest's resources.
    pub(crate) commands: mpsc::UnboundedReceiver<Command>,
    pub(crate) view: Arc<View>,
}

/// What the host may look at while the instance runs.
#[derive(Default)]
pub(crate) struct View {
    /// How many stubs the guest holds.
    pub(crate) stubs: AtomicUsize,
    /// Knows the secrets that the guest has read.
    pub(crate) log: OnceLock<RelayServer>,
}

/// Why an instance has failed.
pub(crate) struct Fault {
    pub(crate) error: Error,
    /// The call that was running, if that is known.
    pub(crate) call: Option<u64>,
}

impl Shape {
    /// `None` for a type that is no stream or future.
    pub(crate) fn of(ty: &Type) -> Option<Self> {
        Some(match ty {
            Type::Stream(Some(item)) if **item == Type::U8 => Self::Bytes,
            Type::Stream(Some(_)) => Self::Items,
            Type::Stream(None) => Self::Units,
            Type::Future(Some(_)) => Self::Value,
            Type::Future(None) => Self::Unit,
            _ => return None,
        })
    }

    pub(crate) fn is_future(self) -> bool {
        matches!(self, Self::Value | Self::Unit)
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self { error, call: None }
    }
}

/// How a guest's streams fail when its instance ends. The host knows why it did.
pub(crate) fn instance_ended() -> Error {
    ErrorKind::Trap.error("the instance has ended")
}
