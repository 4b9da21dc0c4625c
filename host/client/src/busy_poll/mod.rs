//! Polls for a peer's next bytes, briefly, before a connection's task sleeps. Waking a sleeping core
//! takes at least as long as a small call does.
//!
//! Polling is only a way to wait: the runtime still delivers whatever a poll misses. At most one thread of a
//! process polls, and it stops as soon as anything else has use for its core.

mod history;
mod sockets;

use std::{
    pin::pin,
    sync::{
        LazyLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    task::{Context, Poll},
    time::{Duration, Instant},
};

use tokio::runtime::{Handle, RuntimeMetrics};

pub use self::sockets::Socket;
use self::{
    history::{History, WINDOW},
    sockets::{CAN_READ_DIRECTLY, are_quiet},
};
use crate::Client;

/// Another thread that keeps the core for this long is computing, and is not the peer answering.
const CORE_TAKEN: Duration = Duration::from_micros(500);
/// Polling then pauses for this many times as long, so that it delays few calls.
const PAUSE_FACTOR: u32 = 50;
const MAX_PAUSE: Duration = Duration::from_secs(1);
/// Other sockets are checked once in this many tries, since bytes that come meanwhile are read later.
const TRIES_PER_CHECK: u32 = 6;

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
    /// How often the socket has been tried in this wait.
    tries: u32,
    /// When the runtime must next be let look at its sockets and timers.
    look_due: Option<Instant>,
    has_other_workers: bool,
    has_waited_for_task: bool,
}

impl BusyPoll {
    /// Makes the state for a new connection of `client`, or of its host's door.
    pub fn new(client: &Client) -> Self {
        let workers = Handle::try_current().map(|runtime| runtime.metrics().num_workers());
        Self {
            is_on: client.polls() && workers.is_ok(),
            history: History::default(),
            until: None,
            tries: 0,
            look_due: None,
            has_waited_for_task: false,
            has_other_workers: workers.is_ok_and(|count| count > 1),
        }
    }

    /// Runs `read`, which must be the connection's only way to read.
    pub fn read<T>(&mut self, read: impl FnOnce() -> Poll<T>) -> Poll<T> {
        let outcome = if self.until.is_some() { sockets::directly(read) } else { read() };
        if self.is_on && outcome.is_ready() {
            self.history.arrived(Instant::now());
            self.has_waited_for_task = false;
            self.stop();
        }
        outcome
    }

    /// Notes that the task has waited for another since the last bytes came. Such tasks would hand a
    /// worker to each other for ever, and tokio then wakes a second one. So the next wait goes through the runtime.
    pub fn waited_for_task(&mut self) {
        self.has_waited_for_task = true;
    }

    /// Call this when the task is about to sleep, and the peer is the next to act. Returns whether to
    /// [`read`](Self::read) again first. Otherwise it may have the task polled again at once.
    /// `has_work` tells whether the task has been given other work.
    pub fn wait(&mut self, cx: &mut Context<'_>, has_work: impl Fn() -> bool) -> bool {
        if !self.is_on || (self.history.is_waiting() && self.until.is_none()) {
            return false;
        }
        let now = Instant::now();
        if !self.history.is_waiting() {
            self.until = (self.history.begin_wait(now) && claim(now)).then(|| now + WINDOW);
            self.tries = 0;
        }
        let Some(until) = self.until else { return false };
        let is_look_due = !CAN_READ_DIRECTLY || now >= *self.look_due.get_or_insert(now + WINDOW);
        self.tries += 1;
        let checks_others = self.tries % TRIES_PER_CHECK == 2;
        if self.has_other_workers {
            // A task that yields here would wake another worker each time, so this one stays.
            let runtime = Handle::current().metrics();
            let is_free = || runtime.global_queue_depth() == 0 && !has_work();
            if has_idle_worker(&runtime) {
                if is_look_due || self.has_waited_for_task {
                    while are_quiet() && is_free() && offer_core(Instant::now(), until) {}
                } else if is_free() && (!checks_others || are_quiet()) && offer_core(now, until) {
                    return true;
                }
            }
        } else if offer_core(now, until) {
            // Either way, every task that is ready runs before this one does again.
            if is_look_due || checks_others {
                _ = pin!(tokio::task::yield_now()).poll(cx);
                self.look_due = None;
            } else {
                cx.waker().wake_by_ref();
            }
            return false;
        }
        self.look_due = None;
        self.stop();
        false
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
fn offer_core(before: Instant, until: Instant) -> bool {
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
        tokio::spawn(poll_fn(move |cx| {
            counter.fetch_add(1, Relaxed);
            cx.waker().wake_by_ref();
            Poll::<()>::Pending
        }));
        let mut polls = 0;
        // Nothing but polling wakes this task.
        let polled = tokio::spawn(poll_fn(move |cx| {
            connection.wait(cx, || false);
            polls += 1;
            if connection.until.is_some() { Poll::Pending } else { Poll::Ready(polls) }
        }));
        let polls = polled.await.unwrap();
        assert!(turns.load(Relaxed) >= polls, "{turns:?} turns beside {polls} polls");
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

    #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
    async fn a_worker_keeps_its_task_for_one_window_and_not_after_it_has_waited_for_another() {
        let cx = &mut Context::from_waker(std::task::Waker::noop());
        let mut connection = polling(&Client::default(), WINDOW);
        connection.look_due = Some(Instant::now());
        assert!(!connection.wait(cx, || false));
        let mut connection = polling(&Client::default(), WINDOW);
        connection.waited_for_task();
        assert!(!connection.wait(cx, || false));
    }

    #[tokio::test]
    async fn the_option_turns_polling_off() {
        let options = ClientOptions { busy_poll: false, ..ClientOptions::default() };
        let mut connection = BusyPoll::new(&Client::new(options));
        connection.wait(&mut Context::from_waker(std::task::Waker::noop()), || false);
        assert!(!connection.history.is_waiting());
    }
}
