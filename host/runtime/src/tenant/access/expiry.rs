//! When grants expire. The system's clock may go back, so a grant is deleted as soon as it has expired,
//! and until then one that has been found expired stays so.

use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::Terms;

#[derive(Default)]
pub(crate) struct Expiry {
    times: Mutex<Times>,
    /// Notified when a sweep is due earlier than it was.
    changed: Notify,
}

#[derive(Default)]
struct Times {
    /// The latest expiry that has been found to have passed, until a sweep has deleted its grant.
    passed: Option<SystemTime>,
    /// The earliest expiry that is known to be ahead.
    next: Option<SystemTime>,
}

impl Expiry {
    /// Whether `terms` have expired. Once they have, they do not come back with the clock.
    pub(crate) fn has_passed(&self, terms: &Terms) -> bool {
        let Some(expires) = terms.expires else { return false };
        let now = SystemTime::now();
        let mut times = self.times.lock();
        if expires <= now && times.passed < Some(expires) {
            times.passed = Some(expires);
            self.changed.notify_one();
        }
        Some(expires) <= times.passed
    }

    /// Asks for a sweep at `expires`.
    pub(crate) fn expect(&self, expires: SystemTime) {
        let mut times = self.times.lock();
        if times.next.is_none_or(|next| expires < next) {
            times.next = Some(expires);
            self.changed.notify_one();
        }
    }

    /// Returns the time up to which a sweep deletes. The sweep must [`expect`](Self::expect) the next.
    pub(crate) fn start_sweep(&self) -> SystemTime {
        let (mut times, now) = (self.times.lock(), SystemTime::now());
        times.next = None;
        times.passed.map_or(now, |passed| passed.max(now))
    }

    /// Notes that all that expired up to `time` is deleted. So a clock that was wrongly ahead does not
    /// end the grants that are made after it has been put right.
    pub(crate) fn end_sweep(&self, time: SystemTime) {
        self.times.lock().passed.take_if(|passed| *passed <= time);
    }

    /// Waits until a sweep is due, or for `longest`.
    pub(crate) async fn until_due(&self, longest: Duration) {
        let due = async {
            loop {
                let wait = match *self.times.lock() {
                    Times { passed: Some(_), .. } => return,
                    Times { next: None, .. } => longest,
                    Times { next: Some(next), .. } => {
                        next.duration_since(SystemTime::now()).unwrap_or_default()
                    }
                };
                if tokio::time::timeout(wait.min(longest), self.changed.notified()).await.is_err() {
                    return;
                }
            }
        };
        _ = tokio::time::timeout(longest, due).await;
    }
}
