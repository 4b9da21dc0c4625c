//! The object that a call has yet to return.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use farcall_wire::{Error, ErrorKind, Ran, Result};
use tokio::sync::watch;

use super::Reference;
use crate::Reply;

pub(crate) struct Promise {
    stage: watch::Sender<Stage>,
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
            stage: watch::Sender::new(Stage::Unsent),
            case,
            lane: AtomicUsize::new(0),
        }))
    }

    /// The call has gone out. Returns the stage that this replaces, to drop outside any lock.
    #[must_use]
    pub(crate) fn sent(&self, route: Reference) -> Option<Reference> {
        let mut displaced = Some(route);
        self.stage.send_if_modified(|stage| {
            let open = !matches!(stage, Stage::Settled(_));
            if let Some(route) = displaced.take_if(|_| open)
                && let Stage::Sent(earlier) = std::mem::replace(stage, Stage::Sent(route))
            {
                displaced = Some(earlier);
            }
            open
        });
        displaced
    }

    pub(crate) fn is_settled(&self) -> bool {
        matches!(*self.stage.borrow(), Stage::Settled(_))
    }

    /// The reference that a call can be sent to now, if there is one.
    pub(crate) fn peek(&self) -> Option<Reference> {
        match &*self.stage.borrow() {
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
        let mut stages = self.stage.subscribe();
        let wait = async { stages.wait_for(reached).await.map(|stage| stage.clone()) };
        // A promise that is already there must not yield, or its callers would lose their order.
        match tokio::task::coop::unconstrained(wait).await {
            Ok(Stage::Sent(next)) => Ok(next),
            Ok(Stage::Settled(outcome)) => outcome,
            _ => Err(abandoned()),
        }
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
        self.0.stage.send_replace(Stage::Settled(object));
    }
}

impl Drop for Resolver {
    fn drop(&mut self) {
        if !self.0.is_settled() {
            self.0.stage.send_replace(Stage::Settled(Err(abandoned())));
        }
    }
}

fn abandoned() -> Error {
    ErrorKind::NoSuchObject.error("the call that this one is pipelined on was abandoned")
}
