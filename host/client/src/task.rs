//! Ways to run a future that keep calls in order: each is polled once where it is made, and only
//! moves to a task of its own if it has to wait.

use std::{
    pin::Pin,
    sync::atomic::{AtomicUsize, Ordering::SeqCst},
    task::{Context, Poll, Waker},
};

use farcall_wire::{ErrorKind, Result};
use tokio::task::JoinHandle;

/// A future behind a pointer, as [`Object`](crate::Object) returns it.
pub type BoxFuture<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// As `Box::pin(make())`. With the room taken first, the future is built there and is not copied.
#[inline(always)]
pub fn boxed<F: Future>(make: impl FnOnce() -> F) -> Pin<Box<F>> {
    let room = Box::new_uninit();
    Box::into_pin(Box::write(room, make()))
}

/// Runs `work` to its end, even if the returned future is dropped after its first poll.
pub async fn detached<T: Send + 'static>(mut work: BoxFuture<'static, Result<T>>) -> Result<T> {
    if let Poll::Ready(done) = poll_now(&mut work) {
        return done;
    }
    joined(tokio::spawn(work)).await
}

/// The outcome of a call that has a task of its own.
pub async fn joined<T>(task: JoinHandle<Result<T>>) -> Result<T> {
    task.await.unwrap_or_else(|lost| {
        Err(match lost.is_panic() {
            true => ErrorKind::Trap.error("the call's task panicked"),
            false => ErrorKind::UnknownOutcome.error("the runtime was shut down during the call"),
        })
    })
}

/// Gives `work` its first poll now, and the rest in the background.
pub fn start(mut work: BoxFuture<'static, ()>) {
    if poll_now(&mut work).is_pending() {
        tokio::spawn(work);
    }
}

/// Polls `work` once. If it is pending, the caller must poll it again before sleeping.
pub fn poll_now<T>(work: &mut BoxFuture<'_, T>) -> Poll<T> {
    // With tokio's budget spent, a lock or a semaphore would return before taking its place in line.
    let work = std::pin::pin!(tokio::task::coop::unconstrained(work));
    work.poll(&mut Context::from_waker(Waker::noop()))
}

/// Counts a call as waiting in a line, until this is dropped.
pub struct InLine<'a>(&'a AtomicUsize);

impl<'a> InLine<'a> {
    /// Adds one to `count`. Also returns how many were waiting already, for a line with a bound.
    pub fn join(count: &'a AtomicUsize) -> (Self, usize) {
        (Self(count), count.fetch_add(1, SeqCst))
    }
}

impl Drop for InLine<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}
