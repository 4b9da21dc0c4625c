//! Decides from a connection's recent waits whether polling pays, as Linux's halt polling does.

use std::time::{Duration, Instant};

/// The longest that one wait is polled. A longer wait would have been cheaper asleep.
pub(super) const WINDOW: Duration = Duration::from_micros(200);
/// A caller whose answers come further apart than this is not in a hurry, however quick each is.
const MAX_PERIOD: Duration = Duration::from_micros(500);
/// A short wait adds one to the score, and a long one halves it. So polling starts after this many
/// short waits, outlasts one long one, and stops at the second.
const ENOUGH: u8 = 8;

#[derive(Default)]
pub(super) struct History {
    score: u8,
    last_arrival: Option<Instant>,
    waiting_since: Option<Instant>,
}

impl History {
    pub(super) fn is_waiting(&self) -> bool {
        self.waiting_since.is_some()
    }

    /// Returns whether to poll in this wait.
    pub(super) fn begin_wait(&mut self, now: Instant) -> bool {
        self.waiting_since = Some(now);
        self.score >= ENOUGH
    }

    pub(super) fn arrived(&mut self, now: Instant) {
        let is_within = |since: Instant, most| now.saturating_duration_since(since) <= most;
        let is_prompt =
            self.last_arrival.replace(now).is_some_and(|last| is_within(last, MAX_PERIOD));
        self.score = match self.waiting_since.take() {
            _ if !is_prompt => self.score / 2,
            Some(since) if is_within(since, WINDOW) => (self.score + 1).min(2 * ENOUGH),
            Some(_) => self.score / 2,
            None => self.score,
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Which waits are polled, if each follows a pause and lasts for a time, both in microseconds.
    fn polled(waits: impl IntoIterator<Item = (u64, u64)>) -> String {
        let (mut history, mut now) = (History::default(), Instant::now());
        let mark = |(pause, wait)| {
            now += Duration::from_micros(pause);
            let polls = history.begin_wait(now);
            now += Duration::from_micros(wait);
            history.arrived(now);
            if polls { 'P' } else { '.' }
        };
        waits.into_iter().map(mark).collect()
    }

    #[test]
    fn polling_starts_once_waits_have_been_short() {
        assert_eq!(polled([(5, 70); 12]), ".........PPP");
    }

    #[test]
    fn a_call_each_millisecond_is_never_polled_at_either_end() {
        assert!(!polled([(930, 70); 100]).contains('P'));
        assert!(!polled([(5, 995); 100]).contains('P'));
    }

    #[test]
    fn polling_outlasts_one_long_wait_and_not_two() {
        let after = |long| polled([(5, 20); 20].into_iter().chain(long).chain([(5, 20); 2]));
        assert!(after(vec![(5, 900)]).ends_with("PPP"));
        assert!(after(vec![(5, 900); 2]).ends_with("PP.."));
    }
}
