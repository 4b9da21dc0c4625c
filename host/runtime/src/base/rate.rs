//! Rate limiters. Each allows a burst at once, and then a steady rate, by keeping only the time at
//! which all that it has admitted will have been paid for.

use std::{
    sync::{
        LazyLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

/// A [`Frequency`] lets this many nanoseconds' worth pass at once.
pub(crate) const BURST: u64 = 1_000_000_000;

/// How often something may happen. It is parsed from text such as `100/s`, `30/m` or `5/10s`. One
/// second's worth may happen at once, and at least one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Frequency {
    /// It is not zero.
    pub(crate) count: u32,
    pub(crate) period: Duration,
}

impl Frequency {
    /// The nanoseconds that one event takes to pay for.
    pub(crate) fn interval(self) -> u64 {
        (self.period.as_nanos() as u64 / u64::from(self.count)).max(1)
    }
}

/// When what has been admitted will have been paid for, as a [`tick`]. It takes no lock.
#[derive(Default)]
pub(crate) struct PaidUntil(AtomicU64);

impl PaidUntil {
    /// Admits an event that costs `interval`, or says how long it must wait.
    pub(crate) fn admit(&self, interval: u64, now: u64) -> Result<(), Duration> {
        let latest = now + BURST.saturating_sub(interval);
        let next = |at: u64| (at <= latest).then(|| at.max(now) + interval);
        let admitted = self.0.fetch_update(Relaxed, Relaxed, next);
        admitted.map(drop).map_err(|at| Duration::from_nanos(at - latest))
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    pub(crate) fn set(&self, tick: u64) {
        self.0.store(tick, Relaxed);
    }
}

/// `time` in nanoseconds, which fit in an atomic. Zero is long before any tick.
pub(crate) fn tick(time: Instant) -> u64 {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    time.saturating_duration_since(*START).as_nanos() as u64 + 10 * BURST
}

/// A [`Frequency`] that may be changed or lifted while threads use it.
#[derive(Default)]
pub(crate) struct SharedRate {
    /// It is zero while there is no limit.
    interval: AtomicU64,
    paid_until: PaidUntil,
    limit: Mutex<Option<Frequency>>,
}

impl SharedRate {
    pub(crate) fn limit(&self) -> Option<Frequency> {
        *self.limit.lock()
    }

    /// What was owed at another rate is forgiven.
    pub(crate) fn set(&self, limit: Option<Frequency>) {
        let mut current = self.limit.lock();
        if std::mem::replace(&mut *current, limit) != limit {
            self.interval.store(limit.map_or(0, Frequency::interval), Relaxed);
            self.paid_until.set(0);
        }
    }

    pub(crate) fn is_set(&self) -> bool {
        self.interval.load(Relaxed) != 0
    }

    /// Admits one event at the [`tick`] `now`, or says how long it must wait.
    pub(crate) fn admit(&self, now: u64) -> Result<(), Duration> {
        match self.interval.load(Relaxed) {
            0 => Ok(()),
            interval => self.paid_until.admit(interval, now),
        }
    }
}

/// A limiter that has one user at a time, and counts what it drops.
pub(crate) struct Rate {
    interval: Duration,
    burst: Duration,
    /// When everything admitted so far will have been paid for, at one each interval.
    paid_until: Option<Instant>,
    dropped: u64,
}

impl Rate {
    pub(crate) fn new(burst: u32, each_second: u32) -> Self {
        Self::one_each(Duration::from_secs(1) / each_second, burst)
    }

    pub(crate) fn one_each(interval: Duration, burst: u32) -> Self {
        Self { interval, burst: interval * burst, paid_until: None, dropped: 0 }
    }

    pub(crate) fn add_dropped(&mut self, count: u64) {
        self.dropped = self.dropped.saturating_add(count);
    }

    /// If one more event is allowed, returns how many were dropped since the last that was.
    pub(crate) fn admit(&mut self, now: Instant) -> Option<u64> {
        self.admit_costing(self.interval, now)
    }

    /// As [`admit`](Self::admit), for something that takes `cost` to pay for in place of one interval.
    pub(crate) fn admit_costing(&mut self, cost: Duration, now: Instant) -> Option<u64> {
        let paid_until = self.paid_until.map_or(now, |at| at.max(now)).checked_add(cost);
        if paid_until.is_none_or(|paid_until| paid_until > now + self.burst) {
            self.add_dropped(1);
            return None;
        }
        self.paid_until = paid_until;
        Some(std::mem::take(&mut self.dropped))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_is_cut_to_the_burst_and_what_was_dropped_is_counted() {
        let (mut rate, start) = (Rate::new(3, 2), Instant::now());
        let mut flood = |millis| -> Vec<u64> {
            (0..10).filter_map(|_| rate.admit(start + Duration::from_millis(millis))).collect()
        };
        assert_eq!(flood(0), [0, 0, 0]);
        assert_eq!(flood(500), [7]);
        assert_eq!(flood(3_600_000), [9, 0, 0]);
    }

    fn shared(count: u32, seconds: u64) -> SharedRate {
        let rate = SharedRate::default();
        rate.set(Some(Frequency { count, period: Duration::from_secs(seconds) }));
        rate
    }

    #[test]
    fn a_seconds_worth_passes_at_once_and_the_rest_is_told_how_long_to_wait() {
        for count in [1, 3, 7, 100] {
            let rate = shared(count, 1);
            assert_eq!((0..1000).filter(|_| rate.admit(BURST).is_ok()).count(), count as usize);
            let wait = rate.admit(BURST).unwrap_err().as_nanos() as u64;
            assert!(rate.admit(BURST + wait - 1).is_err() && rate.admit(BURST + wait).is_ok());
        }
    }

    #[test]
    fn a_slow_rate_passes_one_and_a_new_rate_starts_afresh() {
        let rate = shared(2, 3600);
        assert_eq!([(); 2].map(|()| rate.admit(BURST)), [Ok(()), Err(Duration::from_secs(1800))]);
        rate.set(rate.limit());
        assert!(rate.admit(BURST).is_err());
        rate.set(shared(1, 1).limit());
        assert!(rate.admit(BURST).is_ok());
    }
}
