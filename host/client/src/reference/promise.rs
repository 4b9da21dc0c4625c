//! The object that a call has yet to return.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use farcall_wire::{Error, ErrorKind, Ran, Result};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::Reference;
use crate::Reply;

pub(crate) struct Promise {
    stage: Mutex<Stage>,
    /// It wakes the waiting calls in their order, where a `watch` channel's order is random.
    changed: Notify,
    /// The byte that the result must start with for its first reference to be the object.
    pub(crate) case: Option<u8>,
    /// The lane of the call's own target, which is where its result most likely lives.
    pub(crate) lane: AtomicUsize,
}

#[derive(Clone)]
enum Stage {
    Unsent,
    /// The call is sent, and its peer takes calls to the result at this route.
    Sent(Reference),
    Settled(Result<Reference>),
}

/// Settles a promise, with a failure if it is dropped first.
pub(crate) struct Resolver(pub(crate) Arc<Promise>);

impl Promise {
    pub(crate) fn open(case: Option<u8>) -> Resolver {
        Resolver(Arc::new(Self {
            stage: Mutex::new(Stage::Unsent),
            changed: Notify::new(),
            case,
            lane: AtomicUsize::new(0),
        }))
    }

    /// The call has gone out. Returns the stage that this replaces, to drop outside any lock.
    #[must_use]
    pub(crate) fn sent(&self, route: Reference) -> Option<Reference> {
        let displaced = match &mut *self.stage.lock() {
            Stage::Settled(_) => return Some(route),
            stage => std::mem::replace(stage, Stage::Sent(route)),
        };
        self.changed.notify_waiters();
        if let Stage::Sent(earlier) = displaced { Some(earlier) } else { None }
    }

    pub(crate) fn is_settled(&self) -> bool {
        matches!(*self.stage.lock(), Stage::Settled(_))
    }

    /// The reference that a call can be sent to now, if there is one.
    pub(crate) fn peek(&self) -> Option<Reference> {
        match &*self.stage.lock() {
            Stage::Sent(next) | Stage::Settled(Ok(next)) => Some(next.clone()),
            _ => None,
        }
    }

    /// Waits until a call can go somewhere.
    pub(crate) async fn route(&self) -> Result<Reference> {
        self.wait_for(|stage| !matches!(stage, Stage::Unsent)).await
    }

    /// Waits for the object itself.
    pub(crate) async fn settled(&self) -> Result<Reference> {
        self.wait_for(|stage| matches!(stage, Stage::Settled(_))).await
    }

    pub(crate) fn lane(&self) -> usize {
        self.peek().map_or(self.lane.load(Relaxed), |next| next.lane())
    }

    async fn wait_for(&self, reached: fn(&Stage) -> bool) -> Result<Reference> {
        loop {
            let changed = self.changed.notified();
            match &*self.stage.lock() {
                stage @ Stage::Sent(next) if reached(stage) => return Ok(next.clone()),
                Stage::Settled(outcome) => return outcome.clone(),
                _ => {}
            }
            changed.await;
        }
    }

    fn settle(&self, object: Result<Reference>) {
        let _displaced = std::mem::replace(&mut *self.stage.lock(), Stage::Settled(object));
        self.changed.notify_waiters();
    }
}

impl Resolver {
    pub(crate) fn settle(self, outcome: &Result<Reply>) {
        let object = match outcome {
            Ok(Reply { result, .. }) => {
                let right_case = self.0.case.is_none_or(|case| result.bytes.first() == Some(&case));
                let object = result.references.first().filter(|_| right_case).cloned();
                object.ok_or_else(|| {
                    ErrorKind::NoSuchObject
                        .error("the call that this one is pipelined on returned no object")
                })
            }
            Err(error) if error.ran() == Ran::No => Err(error.clone()),
            // The parent may have run, but whatever waits for it has not.
            Err(error) => Err(ErrorKind::NoSuchObject
                .error("the call that this one is pipelined on failed")
                .with_cause(error.clone())),
        };
        self.0.settle(object);
    }
}

impl Drop for Resolver {
    fn drop(&mut self) {
        if !self.0.is_settled() {
            self.0.settle(Err(abandoned()));
        }
    }
}

fn abandoned() -> Error {
    ErrorKind::NoSuchObject.error("the call that this one is pipelined on was abandoned")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn calls_that_wait_for_a_promise_go_on_in_their_order() {
        let (resolver, order) = (Promise::open(None), Arc::<Mutex<Vec<_>>>::default());
        let waiting = Vec::from_iter((0..32).map(|turn| {
            let (promise, order) = (resolver.0.clone(), order.clone());
            tokio::spawn(async move {
                _ = promise.settled().await;
                order.lock().push(turn);
            })
        }));
        tokio::task::yield_now().await;
        drop(resolver);
        futures_util::future::join_all(waiting).await;
        assert_eq!(*order.lock(), Vec::from_iter(0..32));
    }
}
