//! Alarms: the host calls the service later, with no caller. The policy must have `state = true`.
//!
//! Add `export farcall:alarms/handler@0.1.0;` to the service's world, and implement
//! `exports::farcall::alarms::handler::Guest`. A change is kept or undone with the call's other writes.
//!
//! ```
//! use std::time::Duration;
//!
//! use farcall_guest::{alarms, testing};
//!
//! alarms::set("remind", Duration::from_secs(3600), b"ada");
//! assert!(alarms::due("remind").is_some());
//!
//! // A native test takes the alarms that would have rung, and calls its handler itself.
//! assert_eq!(testing::advance(Duration::from_secs(3599)), []);
//! assert_eq!(testing::advance(Duration::from_secs(2)), [("remind".to_owned(), b"ada".to_vec())]);
//! assert!(!alarms::cancel("remind"));
//! ```

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::host::alarms::{self, When};

/// Sets the alarm `name` for `after` from now, in place of any that has the name.
pub fn set(name: &str, after: Duration, payload: &[u8]) {
    alarms::set(name, When::After(millis(after)), payload);
}

/// As [`set`], for a moment. One that has passed rings at once.
pub fn set_at(name: &str, time: SystemTime, payload: &[u8]) {
    alarms::set(
        name,
        When::At(millis(time.duration_since(UNIX_EPOCH).unwrap_or_default())),
        payload,
    );
}

/// Returns whether there was such an alarm.
pub fn cancel(name: &str) -> bool {
    alarms::cancel(name)
}

/// The moment that the alarm is set for, if there is one.
pub fn due(name: &str) -> Option<SystemTime> {
    alarms::due(name).map(|time| UNIX_EPOCH + Duration::from_millis(time))
}

/// Rounds up, so that no alarm rings early.
pub(super) fn millis(time: Duration) -> u64 {
    time.as_nanos().div_ceil(1_000_000).try_into().unwrap_or(u64::MAX)
}
