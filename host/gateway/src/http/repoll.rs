//! Polls a future again at once when it wakes itself.
//!
//! hyper hands a request's body to its handler through a channel, within one task. tokio takes a task
//! that wakes itself for one that yields, and wakes another thread, which costs more than a small call.

use std::{
    future::poll_fn,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicU8, Ordering::SeqCst},
    },
    task::{Context, Poll, Wake, Waker},
};

use futures_util::task::AtomicWaker;

/// Polls in a row, before other tasks get a turn.
const MAX_POLLS: usize = 4;
const POLLING: u8 = 1;
const WOKEN: u8 = 2;

#[derive(Default)]
struct Wakes {
    state: AtomicU8,
    task: AtomicWaker,
}

pub(super) fn repolled<F: Future>(mut future: Pin<&mut F>) -> impl Future<Output = F::Output> {
    let wakes = Arc::new(Wakes::default());
    let waker = Waker::from(wakes.clone());
    poll_fn(move |cx| {
        wakes.task.register(cx.waker());
        for _ in 0..MAX_POLLS {
            wakes.state.store(POLLING, SeqCst);
            let polled = future.as_mut().poll(&mut Context::from_waker(&waker));
            if wakes.state.swap(0, SeqCst) & WOKEN == 0 || polled.is_ready() {
                return polled;
            }
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
}

impl Wake for Wakes {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if self.state.fetch_or(WOKEN, SeqCst) & POLLING == 0 {
            self.task.wake();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use tokio::sync::oneshot;

    use super::*;

    /// How often its task is polled for a future that wakes itself `times` times.
    async fn turns(mut times: usize) -> usize {
        let restless = pin!(poll_fn(|cx| {
            let Some(left) = times.checked_sub(1) else { return Poll::Ready(()) };
            times = left;
            cx.waker().wake_by_ref();
            Poll::Pending
        }));
        let (mut future, mut turns) = (pin!(repolled(restless)), 0);
        poll_fn(|cx| {
            turns += 1;
            future.as_mut().poll(cx)
        })
        .await;
        turns
    }

    #[tokio::test]
    async fn a_future_that_keeps_waking_itself_still_gives_way() {
        assert_eq!([turns(3).await, turns(4).await, turns(40).await], [1, 2, 11]);
    }

    #[tokio::test]
    async fn a_wake_from_elsewhere_reaches_the_task() {
        let (sender, receiver) = oneshot::channel();
        tokio::spawn(async { sender.send(7) });
        assert_eq!(repolled(pin!(receiver)).await, Ok(7));
    }
}
