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

use std::time::SystemTime;

pub(crate) use self::names::GroupName;
pub use self::{mode::Mode, rate::Frequency};

/// Stands in for the cluster on a host that is in none. It implements each trait through which a
/// lower layer reaches other hosts, as the trivial case.
pub(crate) struct LoneHost;

/// Milliseconds since 1970.
pub(crate) fn unix_millis(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_millis() as u64
}
