//! What each call must know of its group's state and terms, where it takes no lock to read.

use std::{
    future::poll_fn,
    pin::Pin,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    task::Poll,
    time::Duration,
};

use farcall_wire::{ErrorKind, Result};
use tokio::{sync::Notify, task::coop::unconstrained};

use super::{Account, Known, known::suspended};

/// How long a guest may go on once its group is suspended. Its `deactivate` gets as long again.
const GRACE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Restrictions {
    is_suspended: AtomicBool,
    /// Whether the group is suspended or private.
    is_restricted: AtomicBool,
    has_stored_settings: AtomicBool,
    on_suspension: Notify,
}

impl Restrictions {
    pub(super) fn follow(&self, known: &Known) {
        self.is_suspended.store(!known.is_active(), SeqCst);
        self.is_restricted.store(!known.is_active() || known.settings().private, SeqCst);
        self.has_stored_settings.store(known.stored.settings.is_some(), SeqCst);
        if !known.is_active() {
            self.on_suspension.notify_waiters();
        }
    }
}

impl Account {
    /// Whether a call has more to pass than its service's own list.
    pub(crate) fn is_restricted(&self) -> bool {
        self.restrictions.is_restricted.load(SeqCst)
    }

    /// Whether the group was made at run time. Such a group is served only by a host that would
    /// have heard of its suspension.
    pub(crate) fn has_stored_settings(&self) -> bool {
        self.restrictions.has_stored_settings.load(SeqCst)
    }

    /// Whether none of the group's guests may run. After a purge, that is for good.
    pub(crate) fn is_suspended(&self) -> bool {
        self.restrictions.is_suspended.load(SeqCst)
    }

    pub(crate) fn check_active(&self) -> Result<()> {
        if self.is_suspended() { Err(suspended(&self.group)) } else { Ok(()) }
    }

    /// Runs a guest, and gives up on it soon after its group is suspended. Work that ends before it
    /// first yields pays nothing for that.
    pub(crate) async fn until_suspended<T>(
        &self,
        mut work: Pin<&mut impl Future<Output = Result<T>>>,
    ) -> Result<T> {
        // Most work ends in its first poll, and needs no watch.
        let mut grace = None;
        poll_fn(|cx| {
            if let done @ Poll::Ready(_) = work.as_mut().poll(cx) {
                return done;
            }
            // A guest that has used up its task's budget must still be stopped.
            let grace =
                grace.get_or_insert_with(|| Box::pin(unconstrained(self.grace_has_ended())));
            grace.as_mut().poll(cx).map(|()| {
                let why =
                    format!("the guest was stopped, since group `{}` is suspended", self.group);
                Err(ErrorKind::Trap.error(why))
            })
        })
        .await
    }

    async fn grace_has_ended(&self) {
        loop {
            let suspension = self.restrictions.on_suspension.notified();
            if !self.is_suspended() {
                suspension.await;
            }
            tokio::time::sleep(GRACE).await;
            if self.is_suspended() {
                return;
            }
        }
    }
}
