//! `call-time` for an instance that runs many calls. It bounds each step. It also bounds the time that
//! the guest runs to no end: without waiting, or while nobody waits for it.

use std::{
    future::poll_fn,
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::{
    task::coop::unconstrained,
    time::{Sleep, sleep_until},
};
use wasmtime::Trap;

use crate::{
    base::scheduler::Signal,
    sandbox::{engine::Ticking, failure::RanToNoEnd},
};

/// Longer times are cut to this, so that adding one to an `Instant` cannot overflow.
const LONGEST: Duration = Duration::from_secs(3650 * 24 * 3600);

pub(super) struct Clock {
    call_time: Duration,
    signal: Arc<Signal>,
    state: Mutex<State>,
}

struct State {
    step_began: Instant,
    /// The time that the guest has run since it last took or gave anything.
    spent: Duration,
    /// When the last poll ended, if the guest had more to do then.
    yielded: Option<Instant>,
    /// Whether a call is running or a stream is open.
    is_awaited: bool,
    /// What has happened in this poll of the event loop.
    poll: Happened,
}

#[derive(Default)]
struct Happened {
    was_woken: bool,
    step_ended: bool,
    moved_values: bool,
    /// Whether the loop's last look found a wake.
    may_have_work: bool,
}

impl Clock {
    pub(super) fn new(call_time: Duration) -> Arc<Self> {
        // The first poll runs the start functions, though nothing has woken it.
        let poll = Happened { was_woken: true, ..Happened::default() };
        let state = State {
            step_began: Instant::now(),
            spent: Duration::ZERO,
            yielded: None,
            is_awaited: true,
            poll,
        };
        let (call_time, state) = (call_time.min(LONGEST), Mutex::new(state));
        Arc::new(Self { call_time, signal: Arc::default(), state })
    }

    pub(super) fn step_deadline(&self) -> Instant {
        self.state.lock().step_began + self.call_time
    }

    pub(super) fn step_age(&self) -> Duration {
        self.state.lock().step_began.elapsed()
    }

    /// The event loop is about to look at all that could have woken it. wasmtime may sleep after its
    /// last look without running the work which that look has queued, so a wake found there is kept.
    pub(super) fn look_around(&self) {
        let (was_woken, poll) = (self.signal.take(), &mut self.state.lock().poll);
        poll.was_woken |= was_woken;
        poll.may_have_work = was_woken;
    }

    /// Returns whether this is the first step to end since the instance was given its thread.
    pub(super) fn end_step(&self, moved_values: bool, is_awaited: bool) -> bool {
        let mut state = self.state.lock();
        (state.step_began, state.is_awaited) = (Instant::now(), is_awaited);
        state.poll.moved_values |= moved_values;
        !std::mem::replace(&mut state.poll.step_ended, true)
    }

    /// Runs the instance's `work`, and fails once that is out of time.
    pub(super) async fn watch<T>(
        &self,
        mut work: Pin<&mut impl Future<Output = wasmtime::Result<T>>>,
    ) -> wasmtime::Result<T> {
        let mut timer = None;
        poll_fn(|cx| {
            let (_ticking, began) = (Ticking::start(), Instant::now());
            let (polled, goes_on) = self.signal.poll(cx, |cx| {
                if self.signal.take() {
                    self.state.lock().poll.was_woken = true;
                }
                work.as_mut().poll(cx)
            });
            if polled.is_pending() {
                self.review(began, goes_on, &mut timer, cx)?;
            }
            polled
        })
        .await
    }

    fn review(
        &self,
        began: Instant,
        goes_on: bool,
        timer: &mut Option<Pin<Box<Sleep>>>,
        cx: &mut Context<'_>,
    ) -> wasmtime::Result<()> {
        let (now, mut state) = (Instant::now(), self.state.lock());
        let (poll, deadline) = (std::mem::take(&mut state.poll), state.step_began + self.call_time);
        let goes_on = goes_on || poll.may_have_work;
        let waits = poll.step_ended && !goes_on;
        state.spent = match poll.moved_values || (waits && state.is_awaited) {
            true => Duration::ZERO,
            false => state.spent + (now - state.yielded.unwrap_or(began)),
        };
        state.yielded = goes_on.then_some(now);
        if now >= deadline {
            return Err(Trap::Interrupt.into());
        }
        if state.spent > self.call_time {
            return Err(RanToNoEnd.into());
        }
        drop(state);
        if goes_on {
            // Unlike a plain wake, this has the runtime look at its sockets first.
            _ = pin!(tokio::task::yield_now()).poll(cx);
        } else if waits && !poll.was_woken {
            // Nothing had happened, so no step has begun, and an idle instance keeps no timer.
            *timer = None;
        } else {
            let timer = timer.get_or_insert_with(|| Box::pin(sleep_until(deadline.into())));
            if timer.deadline() <= now.into() {
                timer.as_mut().reset(deadline.into());
            }
            if let Poll::Ready(()) = pin!(unconstrained(timer.as_mut())).poll(cx) {
                cx.waker().wake_by_ref();
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_wake_that_the_last_look_finds_gets_another_poll() {
        let (clock, mut polls) = (Clock::new(Duration::from_secs(3600)), 0);
        let event_loop = pin!(poll_fn(|cx| {
            polls += 1;
            if polls == 2 {
                return Poll::Ready(Ok(()));
            }
            // A call arrives between the two looks of one round.
            clock.look_around();
            cx.waker().wake_by_ref();
            clock.look_around();
            clock.end_step(true, true);
            Poll::Pending
        }));
        tokio::select! {
            biased;
            () = tokio::time::sleep(Duration::from_secs(30)) => panic!("the wake was lost"),
            ended = clock.watch(event_loop) => ended.unwrap(),
        }
    }
}
