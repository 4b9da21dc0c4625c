//! A waker that remembers whether it was woken, so that whoever polls a long-lived future can tell
//! one that has more to do from one that waits.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU8, Ordering::SeqCst},
    },
    task::{Context, Poll, Wake, Waker},
};

use futures_util::task::AtomicWaker;

const WOKEN: u8 = 1;
const POLLING: u8 = 2;

#[derive(Default)]
pub(crate) struct Signal {
    state: AtomicU8,
    waker: AtomicWaker,
}

impl Signal {
    /// Runs `poll` with this as its waker, and also returns whether it was woken meanwhile. If so,
    /// the caller must see to the next poll. Any later wake is passed on to `cx`.
    pub(crate) fn poll<T>(
        self: &Arc<Self>,
        cx: &Context<'_>,
        poll: impl FnOnce(&mut Context<'_>) -> T,
    ) -> (T, bool) {
        self.waker.register(cx.waker());
        self.state.fetch_or(POLLING, SeqCst);
        let polled = poll(&mut Context::from_waker(&Waker::from(self.clone())));
        (polled, self.state.fetch_and(!POLLING, SeqCst) & WOKEN != 0)
    }

    /// As [`poll`](Self::poll), from outside the future's own task, which is woken if there is more to do.
    pub(super) fn poll_aside<T>(self: &Arc<Self>, poll: impl FnOnce(&mut Context<'_>) -> T) -> T {
        self.state.fetch_or(POLLING, SeqCst);
        let polled = poll(&mut Context::from_waker(&Waker::from(self.clone())));
        if self.state.fetch_and(!POLLING, SeqCst) & WOKEN != 0 {
            self.waker.wake();
        }
        polled
    }

    /// Forgets the wakes so far, and returns whether there were any.
    pub(crate) fn take(&self) -> bool {
        self.state.fetch_and(!WOKEN, SeqCst) & WOKEN != 0
    }

    pub(super) fn poll_woken(&self, cx: &Context<'_>) -> Poll<()> {
        self.waker.register(cx.waker());
        if self.take() { Poll::Ready(()) } else { Poll::Pending }
    }
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if self.state.fetch_or(WOKEN, SeqCst) & POLLING == 0 {
            self.waker.wake();
        }
    }
}
