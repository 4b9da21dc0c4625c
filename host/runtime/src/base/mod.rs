//! Small types that every layer shares, and the scheduler.

pub(crate) mod files;
pub(crate) mod lifecycle;
pub(crate) mod machine;
pub(crate) mod meter;
pub(crate) mod mode;
pub(crate) mod names;
pub(crate) mod rate;
pub(crate) mod scheduler;
#[cfg(test)]
#[path = "../../../../tests/src/skip.rs"]
pub(crate) mod skip;

use std::time::{Duration, SystemTime};

pub(crate) use self::names::GroupName;
pub use self::{mode::Mode, rate::Frequency};

/// Stands in for the cluster on a host that is in none. It implements each trait through which a
/// lower layer reaches other hosts, as the trivial case.
pub(crate) struct LoneHost;

/// Milliseconds since 1970.
pub(crate) fn unix_millis(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_millis() as u64
}

pub(crate) fn now_millis() -> u64 {
    unix_millis(SystemTime::now())
}

/// Waits until the wall clock shows `time`. It looks each minute, since that clock may be set.
pub(crate) async fn sleep_until_millis(time: u64) {
    while let Some(left @ 1..) = time.checked_sub(now_millis()) {
        tokio::time::sleep(Duration::from_millis(left.min(60_000))).await;
    }
}
