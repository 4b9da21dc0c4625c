//! The compute threads: one for each core, started when needed. The group that has had the least
//! time for its weight goes next, and its calls take turns.

use std::{
    collections::VecDeque,
    future::poll_fn,
    panic::AssertUnwindSafe,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use async_task::Runnable;
use farcall_client::BoxFuture;
use farcall_wire::{ErrorKind, Result};
use futures_util::FutureExt as _;
use parking_lot::{Condvar, Mutex, MutexGuard};
use tokio::{runtime::Handle, sync::oneshot};

use super::{HEAVY_POLL, Runner, Share};

/// How long a thread stays without work.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) struct Threads {
    runtime: Handle,
    max: usize,
    state: Mutex<State>,
    wake: Condvar,
}

#[derive(Default)]
struct State {
    /// The groups that have a call ready.
    ready: Vec<(Arc<Share>, VecDeque<Runnable>)>,
    /// The virtual time of the group that ran last. A group that was idle starts from it, and so
    /// cannot save up time.
    min_virtual_time: u64,
    started: usize,
    asleep: usize,
}

impl Threads {
    pub(super) fn new(runtime: Handle, max: usize) -> Arc<Self> {
        Arc::new(Self { runtime, max, state: Mutex::default(), wake: Condvar::new() })
    }

    /// Runs `work` on a compute thread to its end, whether or not the answer is waited for.
    pub(super) fn run<T: Send + 'static>(
        runner: Arc<Runner>,
        mut work: BoxFuture<'static, Result<T>>,
    ) -> impl Future<Output = Result<T>> + use<T> {
        let (threads, share) = (runner.scheduler.threads.clone(), runner.share.clone());
        let (answer, answered) = oneshot::channel();
        let metered = async move {
            let mut spent = Duration::ZERO;
            let outcome = AssertUnwindSafe(poll_fn(|cx| {
                let (began, polled) = (Instant::now(), work.as_mut().poll(cx));
                spent += began.elapsed();
                polled
            }));
            let outcome = runner.meter.measure(outcome.catch_unwind()).await;
            runner.was_heavy.store(spent >= HEAVY_POLL, Relaxed);
            drop((work, runner));
            outcome.map(|outcome| answer.send(outcome)).ok();
        };
        let (runnable, task) =
            async_task::spawn(metered, move |runnable| threads.push(&share, runnable));
        task.detach();
        runnable.schedule();
        answered.map(|outcome| {
            outcome.unwrap_or_else(|_| Err(ErrorKind::Trap.error("the call's task panicked")))
        })
    }

    fn push(self: &Arc<Self>, share: &Arc<Share>, runnable: Runnable) {
        let mut state = self.state.lock();
        state.push(share, runnable);
        if state.asleep > 0 && self.wake.notify_one() {
            return;
        }
        if state.started < self.max {
            let threads = self.clone();
            let builder = std::thread::Builder::new().name("farcall-compute".to_owned());
            match builder.spawn(move || threads.work()) {
                Ok(_) => state.started += 1,
                Err(why) => tracing::error!("cannot start a thread for guests: {why}"),
            }
        }
    }

    fn work(&self) {
        crate::base::machine::lower_thread_priority();
        let _inside = self.runtime.enter();
        let mut state = self.state.lock();
        loop {
            if let Some((share, runnable)) = state.pop() {
                let began = Instant::now();
                MutexGuard::unlocked(&mut state, || runnable.run());
                share.add_run_time(began.elapsed());
                continue;
            }
            state.asleep += 1;
            let waited = self.wake.wait_for(&mut state, IDLE_TIMEOUT);
            state.asleep -= 1;
            if waited.timed_out() && state.ready.is_empty() {
                state.started -= 1;
                return;
            }
        }
    }
}

impl State {
    fn push(&mut self, share: &Arc<Share>, runnable: Runnable) {
        match self.ready.iter_mut().find(|(own, _)| Arc::ptr_eq(own, share)) {
            Some((_, calls)) => calls.push_back(runnable),
            None => {
                share.virtual_time.fetch_max(self.min_virtual_time, Relaxed);
                self.ready.push((share.clone(), [runnable].into()));
            }
        }
    }

    fn pop(&mut self) -> Option<(Arc<Share>, Runnable)> {
        let virtual_time = self.ready.iter().map(|(share, _)| share.virtual_time.load(Relaxed));
        let (at, least) = virtual_time.enumerate().min_by_key(|(_, virtual_time)| *virtual_time)?;
        self.min_virtual_time = self.min_virtual_time.max(least);
        let (share, calls) = &mut self.ready[at];
        let next = (share.clone(), calls.pop_front()?);
        if calls.is_empty() {
            self.ready.swap_remove(at);
        }
        Some(next)
    }
}

impl Share {
    fn add_run_time(&self, time: Duration) {
        self.virtual_time
            .fetch_add(time.as_nanos() as u64 / self.weight.load(Relaxed).max(1), Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Gives out 3000 ticks among groups with these weights and numbers of calls.
    fn ticks<const N: usize>(groups: [(u64, usize); N]) -> [u32; N] {
        let (mut state, mut got) = (State::default(), [0; N]);
        let shares = groups.map(|(weight, calls)| {
            let share = Arc::new(Share::default());
            share.set_weight(weight);
            (0..calls).for_each(|_| state.push(&share, async_task::spawn(async {}, drop).0));
            share
        });
        for _ in 0..3000 {
            let (share, call) = state.pop().unwrap();
            got[shares.iter().position(|own| Arc::ptr_eq(own, &share)).unwrap()] += 1;
            state.push(&share, call);
            share.add_run_time(Duration::from_millis(1));
        }
        got
    }

    #[test]
    fn time_goes_by_a_group_s_weight_and_not_by_its_number_of_calls() {
        assert_eq!(ticks([(1, 50), (1, 1)]), [1500, 1500]);
        assert_eq!(ticks([(1, 50), (2, 1)]), [1000, 2000]);
    }
}
