//! What a native object knows of the call that it is serving.

use std::{sync::Arc, time::Instant};

use parking_lot::Mutex;

use crate::{Call, Caller, Metadata};

tokio::task_local! {
    static CURRENT: Context;
}

/// The call that a native object's method is serving.
#[derive(Clone, Debug)]
pub struct Context(Arc<Served>);

#[derive(Debug, Default)]
struct Served {
    caller: Caller,
    metadata: Metadata,
    deadline: Option<Instant>,
    chain: Vec<u64>,
    reply_metadata: Mutex<Metadata>,
}

impl Context {
    /// The call that this task is serving. Outside a call it has no caller and no metadata.
    pub fn current() -> Self {
        CURRENT.try_with(Self::clone).unwrap_or_else(|_| Self(Arc::default()))
    }

    /// Who is calling.
    pub fn caller(&self) -> &Caller {
        &self.0.caller
    }

    /// What the caller sent beside the arguments.
    pub fn metadata(&self) -> &Metadata {
        &self.0.metadata
    }

    /// When the caller stops waiting.
    pub fn deadline(&self) -> Option<Instant> {
        self.0.deadline
    }

    /// Sends `key` and `value` back beside the result.
    pub fn set_reply_metadata(&self, key: impl Into<String>, value: impl Into<String>) {
        self.0.reply_metadata.lock().insert(key, value);
    }

    /// Runs `work` as part of this call. A method that spawns a task and waits for it should wrap
    /// the task in this, or a deadlock that the task causes is found only by a time limit.
    pub fn scope<F: Future>(self, work: F) -> impl Future<Output = F::Output> {
        CURRENT.scope(self, work)
    }

    /// As [`scope`](Self::scope), for blocking code.
    pub fn enter<T>(self, work: impl FnOnce() -> T) -> T {
        CURRENT.sync_scope(self, work)
    }

    /// Takes the caller, the metadata and the chain out of `call`.
    pub(crate) fn of(call: &mut Call) -> Self {
        Self(Arc::new(Served {
            caller: std::mem::take(&mut call.caller),
            metadata: std::mem::take(&mut call.metadata),
            deadline: call.deadline,
            chain: std::mem::take(&mut call.routing.chain),
            reply_metadata: Mutex::default(),
        }))
    }

    pub(crate) fn current_chain() -> Vec<u64> {
        CURRENT.try_with(|context| context.0.chain.clone()).unwrap_or_default()
    }

    pub(crate) fn take_reply_metadata(&self) -> Metadata {
        std::mem::take(&mut self.0.reply_metadata.lock())
    }
}
