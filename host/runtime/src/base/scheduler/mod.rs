//! Shares the CPU between groups first, and then between the calls of each.
//!
//! A call starts on the task that read it, and most end there, since a hop between threads costs
//! more than a small call does. That time is metered. Once a call has computed for long, or its
//! group has had its share of those tasks, it moves to the compute threads. So the threads that
//! read connections are never kept for more than a tick or two.

mod resident;
mod signal;
mod threads;

use std::{
    future::poll_fn,
    ops::ControlFlow,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    task::Poll,
    time::{Duration, Instant},
};

use farcall_client::{
    BoxFuture,
    hosting::{joined, poll_now},
};
use farcall_wire::Result;
use futures_util::FutureExt as _;
use tokio::runtime::Handle;

use self::threads::Threads;
pub(crate) use self::{resident::Resident, signal::Signal};
use super::{
    machine::cores,
    meter::{Meter, PollStart},
};

/// A poll that takes this long was computing, and not just answering.
const HEAVY_POLL: Duration = Duration::from_micros(700);
/// A heavy poll keeps its group off the connections' threads for this many times as long.
const HEAVY_COST: u32 = 8;
/// While groups compete, one may fill at most this part of the connections' threads.
const CONTENDED_DIVISOR: u32 = 4;
/// How far ahead of its allowance a group may be.
const MAX_BURST: Duration = Duration::from_millis(8);
/// How long groups count as competing after calls of two have followed each other.
const CONTENTION_WINDOW: Duration = Duration::from_millis(20);

pub(crate) struct Scheduler {
    created: Instant,
    cores: u32,
    threads: Arc<Threads>,
    /// The address of the share that ran last on the connections' threads.
    last: AtomicUsize,
    contended_until: AtomicU64,
}

/// One group's claim on the CPU. Times are nanoseconds.
#[derive(Default)]
pub(crate) struct Share {
    weight: AtomicU64,
    /// When the group's time on the connections' threads is paid off, as an age of the scheduler.
    paid_until: AtomicU64,
    /// The group's time on the compute threads, divided by its weight.
    virtual_time: AtomicU64,
}

impl Share {
    pub(crate) fn set_weight(&self, weight: u64) {
        self.weight.store(weight, Relaxed);
    }
}

/// Runs one service's work on its group's share of the CPU.
pub(crate) struct Runner {
    scheduler: Arc<Scheduler>,
    share: Arc<Share>,
    meter: Arc<Meter>,
    /// Whether the last piece of work computed for long, so that the next starts on a compute thread.
    was_heavy: AtomicBool,
}

enum Step<T> {
    Done(T),
    Waiting,
    Move,
}

impl Runner {
    pub(crate) fn new(
        scheduler: Arc<Scheduler>,
        share: Arc<Share>,
        meter: Arc<Meter>,
    ) -> Arc<Self> {
        Arc::new(Self { scheduler, share, meter, was_heavy: AtomicBool::new(false) })
    }

    /// Runs `work` to its end, even if the returned future is dropped after its first poll.
    pub(crate) async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        is_large: bool,
        mut work: BoxFuture<'static, Result<T>>,
    ) -> Result<T> {
        let moves = is_large || self.was_heavy.load(Relaxed);
        match if moves { Step::Move } else { self.step(|| poll_now(&mut work)) } {
            Step::Done(outcome) => outcome,
            Step::Move => Threads::run(self.clone(), work).await,
            Step::Waiting => joined(tokio::spawn(self.clone().resume(work))).await,
        }
    }

    /// Runs work that no caller waits for.
    pub(crate) async fn run_in_background(
        self: Arc<Self>,
        work: impl Future<Output = ()> + Send + 'static,
    ) {
        _ = self.resume(Box::pin(work.map(Ok))).await;
    }

    /// Runs work that lasts as long as an instance. When it has to move to the compute threads, it
    /// stays there only until it next waits.
    pub(crate) async fn run_resident<T: Send + 'static>(
        self: Arc<Self>,
        mut work: BoxFuture<'static, T>,
    ) -> Result<T> {
        let signal = Arc::new(Signal::default());
        loop {
            if let Some(outcome) = self.until_moved(&mut work).await {
                return Ok(outcome);
            }
            let burst = Box::pin(until_it_waits(work, signal.clone()).map(Ok));
            work = match Threads::run(self.clone(), burst).await? {
                ControlFlow::Break(outcome) => return Ok(outcome),
                ControlFlow::Continue(work) => work,
            };
            poll_fn(|cx| signal.poll_woken(cx)).await;
        }
    }

    async fn resume<T: Send + 'static>(
        self: Arc<Self>,
        mut work: BoxFuture<'static, Result<T>>,
    ) -> Result<T> {
        match self.until_moved(&mut work).await {
            Some(outcome) => outcome,
            None => Threads::run(self, work).await,
        }
    }

    /// Polls `work` on the current task until it ends, or has to move to the compute threads.
    fn until_moved<T>(&self, work: &mut BoxFuture<'_, T>) -> impl Future<Output = Option<T>> {
        poll_fn(|cx| match self.step(|| work.as_mut().poll(cx)) {
            Step::Done(outcome) => Poll::Ready(Some(outcome)),
            Step::Waiting => Poll::Pending,
            Step::Move => Poll::Ready(None),
        })
    }

    /// Runs `poll` on this thread, if the group has time left here.
    fn step<T>(&self, poll: impl FnOnce() -> Poll<T>) -> Step<T> {
        let began = Instant::now();
        if !self.scheduler.admits(&self.share, began) {
            return Step::Move;
        }
        let (start, polled, took) = (PollStart::now(), poll(), began.elapsed());
        self.meter.count_poll(start, took);
        self.scheduler.charge(&self.share, began, took);
        if took >= HEAVY_POLL {
            self.was_heavy.store(true, Relaxed);
        }
        match polled {
            Poll::Ready(outcome) => Step::Done(outcome),
            Poll::Pending if took >= HEAVY_POLL => Step::Move,
            Poll::Pending => Step::Waiting,
        }
    }
}

/// Polls `work` for as long as it wakes itself. It is given back unless it ends.
async fn until_it_waits<T>(
    mut work: BoxFuture<'static, T>,
    signal: Arc<Signal>,
) -> ControlFlow<T, BoxFuture<'static, T>> {
    let outcome = poll_fn(|cx| {
        signal.take();
        match signal.poll(cx, |cx| work.as_mut().poll(cx)) {
            (Poll::Ready(outcome), _) => Poll::Ready(Some(outcome)),
            (Poll::Pending, false) => Poll::Ready(None),
            (Poll::Pending, true) => {
                cx.waker().wake_by_ref();
                Poll::Pending
            }
        }
    });
    outcome.await.map_or(ControlFlow::Continue(work), ControlFlow::Break)
}

impl Scheduler {
    pub(crate) fn new(runtime: Handle) -> Self {
        let cores = cores();
        Self {
            created: Instant::now(),
            cores: cores as u32,
            threads: Threads::new(runtime, cores),
            last: AtomicUsize::new(0),
            contended_until: AtomicU64::new(0),
        }
    }

    fn admits(&self, share: &Share, now: Instant) -> bool {
        share.paid_until.load(Relaxed) <= self.age(now + MAX_BURST)
    }

    fn charge(&self, share: &Share, began: Instant, took: Duration) {
        let (now, address) = (self.age(began), std::ptr::from_ref(share).addr());
        if self.last.load(Relaxed) != address && self.last.swap(address, Relaxed) != 0 {
            self.contended_until.store(self.age(began + CONTENTION_WINDOW), Relaxed);
        }
        let cost = match took {
            // A longer poll means that the system, and not the guest, kept the thread.
            _ if took >= HEAVY_POLL => took.min(4 * HEAVY_POLL) * HEAVY_COST,
            _ if now < self.contended_until.load(Relaxed) => took * CONTENDED_DIVISOR / self.cores,
            _ => return,
        };
        share.paid_until.update(Relaxed, Relaxed, |at| at.max(now) + cost.as_nanos() as u64);
    }

    fn age(&self, at: Instant) -> u64 {
        at.saturating_duration_since(self.created).as_nanos() as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const QUICK: Duration = Duration::from_micros(100);

    /// Offers each share a poll of its length in turn for a second, and gives the time that each got.
    fn contend<const N: usize>(polls: [Duration; N]) -> [u128; N] {
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let scheduler = Scheduler { cores: 2, ..Scheduler::new(runtime.handle().clone()) };
        let (shares, mut got) = (polls.map(|_| Share::default()), [Duration::ZERO; N]);
        let mut now = scheduler.created;
        while now < scheduler.created + Duration::from_secs(1) {
            for ((share, took), got) in shares.iter().zip(polls).zip(&mut got) {
                let took = if scheduler.admits(share, now) { took } else { Duration::ZERO };
                if !took.is_zero() {
                    scheduler.charge(share, now, took);
                }
                (*got, now) = (*got + took, now + took + Duration::from_micros(1));
            }
        }
        got.map(|time| time.as_millis())
    }

    #[test]
    fn a_lone_group_of_quick_calls_is_never_moved() {
        assert!(contend([QUICK])[0] >= 990);
    }

    #[test]
    fn a_group_that_computes_gets_an_eighth_of_a_connection_thread() {
        assert!((120..=130).contains(&contend([2 * HEAVY_POLL])[0]));
    }

    #[test]
    fn longer_calls_do_not_buy_a_group_more_of_one() {
        let [long, short] = contend([6 * QUICK, QUICK]);
        assert!(long <= 510 && short >= 450, "{long} and {short}");
    }
}
