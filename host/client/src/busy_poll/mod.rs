//! Polls for a peer's next bytes, briefly, before a connection's task sleeps. Waking a sleeping core
//! takes several times as long as a small call does.
//!
//! Polling is only a way to wait: the runtime still delivers every event. At most one thread of a
//! process polls, and it stops as soon as anything else has use for its core.

mod history;
mod sockets;

use std::{
    pin::pin,
    sync::{
        LazyLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    task::Context,
    time::{Duration, Instant},
};

use tokio::runtime::{Handle, RuntimeMetrics};

use self::history::{History, WINDOW};
pub use self::sockets::watch;
use crate::Client;

/// Another thread that keeps the core for this long is computing, and is not the peer answering.
const CORE_TAKEN: Duration = Duration::from_micros(500);
/// Polling then pauses for this many times as long, so that it delays few calls.
const PAUSE_FACTOR: u32 = 50;
const MAX_PAUSE: Duration = Duration::from_secs(1);

/// Until when no other thread may start to poll, in nanoseconds from [`START`]. It is a time and not a
/// flag, because a task's runtime may stop running it in the middle of a wait.
static TAKEN_UNTIL: AtomicU64 = AtomicU64::new(0);
static START: LazyLock<Instant> = LazyLock::new(Instant::now);

/// One connection's polling.
pub struct BusyPoll {
    is_on: bool,
    history: History,
    /// The end of the polling that is under way.
    until: Option<Instant>,
}

impl BusyPoll {
    /// Makes the state for a new connection of `client`, or of its host's door.
    pub fn new(client: &Client) -> Self {
        Self { is_on: client.polls(), history: History::default(), until: None }
    }

    /// Notes that bytes have come.
    pub fn arrived(&mut self) {
        if self.is_on {
            self.history.arrived(Instant::now());
            self.stop();
        }
    }

    /// Call this when the task is about to sleep, and the peer is the next to act. It may return at
    /// once and have the task polled again. `has_work` tells whether the task has been given other work.
    pub fn wait(&mut self, cx: &mut Context<'_>, has_work: impl Fn() -> bool) {
        if !self.is_on || (self.history.is_waiting() && self.until.is_none()) {
            return;
        }
        let is_first = !self.history.is_waiting();
        if is_first {
            let now = Instant::now();
            self.until = (self.history.begin_wait(now) && claim(now)).then(|| now + WINDOW);
        }
        let Some(until) = self.until else { return };
        let Ok(runtime) = Handle::try_current().map(|runtime| runtime.metrics()) else { return };
        if runtime.num_workers() > 1 {
            // A task that yields here would wake another worker each time, so this one stays.
            let is_wanted = || runtime.global_queue_depth() > 0 || has_work();
            if has_idle_worker(&runtime) {
                while sockets::are_quiet() && !is_wanted() && offer_core(until) {}
            }
            self.stop();
        } else if is_first || offer_core(until) {
            // The runtime runs every other task, and looks at its sockets, before it comes back.
            _ = pin!(tokio::task::yield_now()).poll(cx);
        } else {
            self.stop();
        }
    }

    fn stop(&mut self) {
        if let Some(until) = self.until.take() {
            _ = TAKEN_UNTIL.compare_exchange(nanoseconds(until), 0, Relaxed, Relaxed);
        }
    }
}

/// Takes the process's one right to poll, for a window that begins `now`.
fn claim(now: Instant) -> bool {
    let is_free = |taken| (taken <= nanoseconds(now)).then(|| nanoseconds(now + WINDOW));
    TAKEN_UNTIL.fetch_update(Relaxed, Relaxed, is_free).is_ok()
}

/// Lets any other thread have the core, and returns whether to go on polling.
fn offer_core(until: Instant) -> bool {
    let before = Instant::now();
    if before >= until {
        return false;
    }
    std::thread::yield_now();
    let away = before.elapsed();
    if away >= CORE_TAKEN {
        let pause = (away * PAUSE_FACTOR).min(MAX_PAUSE);
        TAKEN_UNTIL.fetch_max(nanoseconds(before + pause), Relaxed);
    }
    away < CORE_TAKEN
}

/// A runtime wakes an idle worker for each task that is ready, so while one sleeps no task is waiting.
fn has_idle_worker(runtime: &RuntimeMetrics) -> bool {
    (0..runtime.num_workers()).any(|worker| runtime.worker_park_unpark_count(worker) % 2 == 1)
}

fn nanoseconds(at: Instant) -> u64 {
    at.saturating_duration_since(*START).as_nanos() as u64
}

#[cfg(test)]
mod tests {
    use std::{
        future::poll_fn,
        sync::{Arc, atomic::AtomicUsize},
        task::Poll,
    };

    use super::*;
    use crate::ClientOptions;

    /// A connection in the middle of a wait that it may poll for `window`.
    fn polling(client: &Client, window: Duration) -> BusyPoll {
        let mut connection = BusyPoll::new(client);
        connection.history.begin_wait(Instant::now());
        connection.until = Some(Instant::now() + window);
        connection
    }

    #[tokio::test]
    async fn other_tasks_run_between_polls_and_polling_ends_by_itself() {
        let (mut connection, turns) =
            (polling(&Client::default(), WINDOW), Arc::<AtomicUsize>::default());
        let counter = turns.clone();
        tokio::spawn(async move {
            loop {
                counter.fetch_add(1, Relaxed);
                tokio::task::yield_now().await;
            }
        });
        let mut polls = 0;
        // Nothing but polling wakes this future.
        poll_fn(|cx| {
            connection.wait(cx, || false);
            polls += 1;
            if connection.until.is_some() { Poll::Pending } else { Poll::Ready(()) }
        })
        .await;
        assert!(turns.load(Relaxed) + 1 >= polls, "{turns:?} turns beside {polls} polls");
    }

    #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
    async fn a_worker_stops_polling_when_its_task_has_work() {
        let mut connection = polling(&Client::default(), Duration::from_secs(3600));
        poll_fn(|cx| {
            connection.wait(cx, || true);
            Poll::Ready(())
        })
        .await;
        assert_eq!(connection.until, None);
    }

    #[test]
    fn the_option_turns_polling_off() {
        let options = ClientOptions { busy_poll: false, ..ClientOptions::default() };
        let mut connection = BusyPoll::new(&Client::new(options));
        connection.wait(&mut Context::from_waker(std::task::Waker::noop()), || false);
        assert!(!connection.history.is_waiting());
    }
}
