//! Delays between attempts, which double up to a bound.

use std::time::Duration;

use crate::reference::random_id;

/// A series of delays. The default is that of a client that reconnects.
pub struct Backoff {
    first: Duration,
    longest: Duration,
    failures: u32,
}

impl Backoff {
    /// Delays that start at `first`, and double until they reach `longest`.
    pub const fn new(first: Duration, longest: Duration) -> Self {
        Self { first, longest, failures: 0 }
    }

    /// The delay after so many `failures` in a row, counted from one.
    pub fn delay_after(&self, failures: u32) -> Duration {
        self.first.saturating_mul(2u32.saturating_pow(failures.saturating_sub(1))).min(self.longest)
    }

    /// Counts a failure, and returns between half and all of its delay, so that the clients of a
    /// restarted host do not all come back at once.
    pub fn next_delay(&mut self) -> Duration {
        self.failures = self.failures.saturating_add(1);
        let delay = self.delay_after(self.failures);
        delay / 2 + delay * u32::from(random_id().as_bytes()[0]) / 512
    }
}

impl Default for Backoff {
    fn default() -> Self {
        Self::new(Duration::from_millis(20), Duration::from_secs(1))
    }
}
