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

use super::{HEAVY, Runner, Share};

/// How long a thread stays without work.
const IDLE: Duration = Duration::from_secs(10);

pub(super) struct Threads {
    runtime: Handle,
    most: usize,
    state: Mutex<State>,
    stirred: Condvar,
}

#[derive(Default)]
struct State {
    /// The groups that have a call ready.
    ready: Vec<(Arc<Share>, VecDeque<Runnable>)>,
    /// What the group that went last had been served. One that was away starts here, and not
    /// with all the time that it did not use.
    floor: u64,
    started: usize,
    asleep: usize,
}

impl Threads {
    pub(super) fn new(runtime: Handle, most: usize) -> Arc<Self> {
        Arc::new(Self { runtime, most, state: Mutex::default(), stirred: Condvar::new() })
    }

    /// Runs `work` there to its end, whether or not the answer is waited for.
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
            let outcome = outcome.catch_unwind().await;
            runner.was_heavy.store(spent >= HEAVY, Relaxed);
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
        if state.asleep > 0 && self.stirred.notify_one() {
            return;
        }
        if state.started < self.most {
            let threads = self.clone();
            let builder = std::thread::Builder::new().name("farcall-compute".to_owned());
            match builder.spawn(move || threads.work()) {
                Ok(_) => state.started += 1,
                Err(why) => tracing::error!("cannot start a thread for guests: {why}"),
            }
        }
    }

    fn work(&self) {
        give_way();
        let _inside = self.runtime.enter();
        let mut state = self.state.lock();
        loop {
            if let Some((share, runnable)) = state.pop() {
                let began = Instant::now();
                MutexGuard::unlocked(&mut state, || runnable.run());
                share.serve(began.elapsed());
                continue;
            }
            state.asleep += 1;
            let waited = self.stirred.wait_for(&mut state, IDLE);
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
                share.served.fetch_max(self.floor, Relaxed);
                self.ready.push((share.clone(), [runnable].into()));
            }
        }
    }

    fn pop(&mut self) -> Option<(Arc<Share>, Runnable)> {
        let served = self.ready.iter().map(|(share, _)| share.served.load(Relaxed));
        let (at, least) = served.enumerate().min_by_key(|(_, served)| *served)?;
        self.floor = self.floor.max(least);
        let (share, calls) = &mut self.ready[at];
        let next = (share.clone(), calls.pop_front()?);
        if calls.is_empty() {
            self.ready.swap_remove(at);
        }
        Some(next)
    }
}

impl Share {
    fn serve(&self, time: Duration) {
        self.served.fetch_add(time.as_nanos() as u64 / self.weight.load(Relaxed).max(1), Relaxed);
    }
}

/// So that a thread with a call to read gets the core at once. Only Linux does this for one thread.
fn give_way() {
    #[cfg(target_os = "linux")]
    let _ = rustix::process::nice(10);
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
            share.serve(Duration::from_millis(1));
        }
        got
    }

    #[test]
    fn time_goes_by_a_group_s_weight_and_not_by_its_number_of_calls() {
        assert_eq!(ticks([(1, 50), (1, 1)]), [1500, 1500]);
        assert_eq!(ticks([(1, 50), (2, 1)]), [1000, 2000]);
    }
}
