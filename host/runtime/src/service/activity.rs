//! What a service has been doing since the host started, and how soon to restart it.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant, SystemTime},
};

use farcall_client::{
    Caller, Reply,
    hosting::{
        Backoff,
        admin::{Failure, Latency},
    },
};
use farcall_wire::{Error, ErrorKind, Result, Signature, protocol::Budget, text::Escaped};
use parking_lot::Mutex;

use crate::{
    base::{meter::Meter, unix_millis},
    tenant::{logbook::Log, usage::Watched},
};

const MAX_FAILURE_BYTES: usize = 1024;
const BACKOFF: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(30));
/// A failure this long after the last starts the delays again.
const HEALTHY: Duration = Duration::from_secs(60);
/// The upper ends of the latency buckets, in microseconds. One more bucket takes the rest.
const BOUNDS: [u64; 11] =
    [25, 100, 250, 1000, 2500, 10_000, 25_000, 100_000, 250_000, 1_000_000, 10_000_000];

pub(crate) struct Activity {
    pub(crate) instances: AtomicUsize,
    /// The memory of all the service's instances and their parcels.
    pub(crate) memory: Budget,
    pub(super) meter: Arc<Meter>,
    pub(crate) errors: AtomicU64,
    /// No call has succeeded since the last failure.
    pub(crate) failing: AtomicBool,
    /// The calls that have ended, by how long they took.
    calls: [AtomicU64; BOUNDS.len() + 1],
    nanoseconds: AtomicU64,
    failures: Mutex<Failures>,
}

#[derive(Default)]
struct Failures {
    last: Option<(SystemTime, Error)>,
    streak: Option<(u32, Instant)>,
    restart_planned: bool,
}

impl Default for Activity {
    fn default() -> Self {
        Self {
            instances: AtomicUsize::new(0),
            memory: Budget::new(usize::MAX),
            meter: Arc::default(),
            errors: AtomicU64::new(0),
            failing: AtomicBool::new(false),
            calls: Default::default(),
            nanoseconds: AtomicU64::new(0),
            failures: Mutex::default(),
        }
    }
}

impl Activity {
    /// Its memory counts against `group`'s too.
    pub(super) fn within(group: &Budget, meter: Arc<Meter>) -> Self {
        Self { memory: group.share(usize::MAX), meter, ..Self::default() }
    }

    /// How many calls have ended, and how long they took.
    pub(crate) fn calls(&self) -> (u64, Latency) {
        let mut calls = 0;
        let running_totals = self.calls.each_ref().map(|bucket| {
            calls += bucket.load(Relaxed);
            calls
        });
        let buckets = BOUNDS.into_iter().zip(running_totals).collect();
        (calls, Latency { buckets, sum: self.nanoseconds.load(Relaxed) / 1000 })
    }

    pub(crate) fn last_failure(&self) -> Option<Failure> {
        let (time, error) = self.failures.lock().last.clone()?;
        let causes = std::iter::successors(Some(&error), |error| error.caused_by());
        let mut message = causes.map(Error::message).collect::<Vec<_>>().join(": ");
        message.truncate(message.floor_char_boundary(MAX_FAILURE_BYTES));
        Some(Failure { time: unix_millis(time), kind: error.kind().name().to_owned(), message })
    }

    pub(super) fn time_call(&self) -> Timing<'_> {
        Timing {
            activity: self,
            started: Instant::now(),
            bytes_in: 0,
            bytes_out: 0,
            succeeded: false,
        }
    }

    fn count(&self, took: Duration, succeeded: bool) {
        let nanoseconds = took.as_nanos() as u64;
        let bucket = BOUNDS.iter().take_while(|bound| nanoseconds > *bound * 1000).count();
        self.calls[bucket].fetch_add(1, Relaxed);
        self.nanoseconds.fetch_add(nanoseconds, Relaxed);
        if !succeeded {
            self.errors.fetch_add(1, Relaxed);
        }
    }

    pub(super) fn record_failure(&self, error: &Error) {
        let mut failures = self.failures.lock();
        let recent = failures.streak.filter(|(_, last)| last.elapsed() < HEALTHY);
        let earlier = recent.map_or(0, |(length, _)| length);
        failures.streak = Some((earlier.saturating_add(1), Instant::now()));
        drop(failures);
        self.note_failure(error);
    }

    pub(super) fn note_failure(&self, error: &Error) {
        self.failures.lock().last = Some((SystemTime::now(), error.clone()));
        self.failing.store(true, Relaxed);
    }

    /// Clears the restart delay, so that new code does not wait for the old code's failures.
    pub(super) fn reset_backoff(&self) {
        let mut failures = self.failures.lock();
        (failures.streak, failures.restart_planned) = (None, false);
        self.failing.store(false, Relaxed);
    }

    /// How long to wait before a restart, unless one is planned already.
    pub(super) fn plan_restart(&self) -> Option<Duration> {
        let mut failures = self.failures.lock();
        let delay =
            failures.streak.map_or(Duration::ZERO, |(length, _)| BACKOFF.delay_after(length));
        (!std::mem::replace(&mut failures.restart_planned, true)).then_some(delay)
    }

    pub(super) fn begin_restart(&self) {
        self.failures.lock().restart_planned = false;
    }
}

impl Watched for Activity {
    fn calls_and_errors(&self) -> (u64, u64) {
        let errors = self.errors.load(Relaxed);
        (self.calls.iter().map(|bucket| bucket.load(Relaxed)).sum(), errors)
    }

    fn memory(&self) -> usize {
        self.memory.used()
    }
}

/// A call under way. One that is dropped before it has [ended](Self::end) counts as an error.
pub(super) struct Timing<'a> {
    activity: &'a Activity,
    pub(super) started: Instant,
    /// The size of its arguments, once it has been admitted.
    pub(super) bytes_in: usize,
    bytes_out: usize,
    succeeded: bool,
}

impl Timing<'_> {
    pub(super) fn elapsed(&self) -> Duration {
        self.started.elapsed()
    }

    pub(super) fn end(mut self, outcome: &Result<Reply>) {
        self.succeeded = outcome.is_ok();
        self.bytes_out = outcome.as_ref().map_or(0, |reply| reply.result.bytes.len());
        match outcome {
            Ok(_) if self.activity.failing.load(Relaxed) => {
                self.activity.failing.store(false, Relaxed)
            }
            // These can end a call before there is an instance to lose.
            Err(error) if matches!(error.kind(), ErrorKind::Codebase | ErrorKind::Storage) => {
                self.activity.note_failure(error);
            }
            _ => {}
        }
    }
}

impl Drop for Timing<'_> {
    fn drop(&mut self) {
        self.activity.meter.count_call(self.bytes_in, self.bytes_out);
        self.activity.count(self.started.elapsed(), self.succeeded);
    }
}

/// Arguments, results and keys are the users' own, and stay out of the log.
pub(super) fn log_call(
    log: &Log,
    function: &Signature,
    caller: &Caller,
    took: Duration,
    outcome: &Result<Reply>,
) {
    let from =
        caller.address().map(ToString::to_string).or(caller.service().map(ToString::to_string));
    let outcome = outcome.as_ref().map_or_else(|error| error.kind().name(), |_| "ok");
    let (function, from) =
        (function.to_string(), from.unwrap_or_else(|| "this program".to_owned()));
    log.info(&format!("call {} from {from}: {outcome} in {took:.1?}", Escaped(&function)));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_counts_every_call_up_to_its_bound() {
        let activity = Activity::default();
        for micros in [1, 25, 26, 900, 60_000_000] {
            activity.count(Duration::from_micros(micros), micros != 900);
        }
        let (calls, Latency { buckets, sum }) = activity.calls();
        assert_eq!((calls, sum, activity.errors.load(Relaxed)), (5, 60_000_952, 1));
        assert_eq!(buckets[..4], [(25, 2), (100, 3), (250, 3), (1000, 4)]);
        assert_eq!(buckets.last(), Some(&(10_000_000, 4)));
    }

    #[test]
    fn restarts_wait_twice_as_long_each_time_up_to_a_ceiling() {
        let delays =
            [1, 2, 3, 10, u32::MAX].map(|failures| BACKOFF.delay_after(failures).as_millis());
        assert_eq!(delays, [100, 200, 400, 30_000, 30_000]);
    }
}
