//! The one rate limiter: it allows a burst at once, and then a steady rate.

use std::time::{Duration, Instant};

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
}
