//! Long-lived work that has a task of its own, and that whoever gives it something to do may poll in
//! that task's place. Waking another thread takes longer than a small call.

use std::{future::poll_fn, sync::Arc, task::Poll};

use farcall_client::BoxFuture;
use parking_lot::Mutex;

use super::Signal;

#[derive(Default)]
pub(crate) struct Resident {
    work: Mutex<Option<BoxFuture<'static, ()>>>,
    signal: Arc<Signal>,
}

/// The work ends with its task, also when a runtime drops that.
struct Task(Arc<Resident>);

impl Resident {
    /// The body of the work's task.
    pub(crate) fn run(self: Arc<Self>, work: BoxFuture<'static, ()>) -> impl Future<Output = ()> {
        *self.work.lock() = Some(work);
        let task = Task(self);
        poll_fn(move |cx| {
            let Self { work, signal } = &*task.0;
            let mut work = work.lock();
            let Some(work) = work.as_mut() else { return Poll::Ready(()) };
            signal.take();
            let (polled, goes_on) = signal.poll(cx, |cx| work.as_mut().poll(cx));
            if goes_on {
                cx.waker().wake_by_ref();
            }
            polled
        })
    }

    /// Runs `wake`, and then polls the work here, unless another thread is doing that.
    pub(crate) fn poll_after(&self, wake: impl FnOnce()) {
        let Some(mut slot) = self.work.try_lock() else { return wake() };
        self.signal.poll_aside(|cx| {
            wake();
            self.signal.take();
            if slot.as_mut().is_some_and(|work| work.as_mut().poll(cx).is_ready()) {
                *slot = None;
                cx.waker().wake_by_ref();
            }
        });
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        let _work = self.0.work.lock().take();
    }
}
