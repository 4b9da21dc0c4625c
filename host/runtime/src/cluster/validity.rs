//! A moment up to which something is known to hold.

use std::{
    sync::atomic::{AtomicU64, Ordering::SeqCst},
    time::{Duration, Instant},
};

/// A deadline that starts out expired, and only ever moves later.
pub(crate) struct Validity {
    start: Instant,
    micros: AtomicU64,
}

impl Validity {
    pub(crate) fn holds(&self) -> bool {
        (self.start.elapsed().as_micros() as u64) < self.micros.load(SeqCst)
    }

    pub(super) fn extend(&self, to: Instant) {
        self.micros.fetch_max(to.saturating_duration_since(self.start).as_micros() as u64, SeqCst);
    }

    pub(super) fn end(&self) -> Instant {
        self.start + Duration::from_micros(self.micros.load(SeqCst))
    }
}

impl Default for Validity {
    fn default() -> Self {
        Self { start: Instant::now(), micros: AtomicU64::new(0) }
    }
}
