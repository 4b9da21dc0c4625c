//! What a host's groups have used.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use farcall_wire::{Address, Result};

use crate::{Client, hosting::prelude::*};

/// The stubs and traits of `wit/usage.wit`.
pub mod wit {
    crate::bindgen!("wit/usage.wit");

    /// Where every host has [`Usage`].
    pub const ID: farcall_wire::ObjectId = farcall_wire::ObjectId::well_known(9);
}

/// What a report of usage covers. Start from `default()` and set fields.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct UsageOptions {
    /// The host to ask. By default it is the client's default host.
    pub host: Option<Address>,
    /// The one group to report on. By default it is each that the token may see.
    pub group: Option<String>,
    /// When the report begins. Usage is kept by the hour, so all of this time's hour counts.
    pub since: Option<SystemTime>,
    /// When it ends. An hour that begins before this time counts whole.
    pub until: Option<SystemTime>,
    /// What to have a line for, within each group. By default a group has one line.
    pub by: Option<UsageBy>,
}

/// What a report of usage has a line for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum UsageBy {
    /// Each hour.
    Hour,
    /// Each day, in UTC.
    Day,
    /// Each service.
    Service,
}

/// One line of a report: what a group, or one of its services, has used.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Usage {
    /// The group.
    pub group: String,
    /// The service, in a report by service.
    pub service: Option<String>,
    /// When the hour or day began, in a report by time.
    pub start: Option<SystemTime>,
    /// The calls that have ended.
    pub calls: u64,
    /// Those that failed or were refused. A WIT `err` is no failure.
    pub errors: u64,
    /// The milliseconds spent running, and not sleeping or queued.
    pub cpu_ms: f64,
    /// The memory of its instances, over time.
    pub memory_mib_seconds: f64,
    /// The bytes of arguments, and of web requests.
    pub bytes_in: u64,
    /// The bytes of results, and of web responses.
    pub bytes_out: u64,
    /// The HTTP requests and TCP connections that its guests made.
    pub requests_out: u64,
    /// The size of its durable state at the end of the line's time.
    pub state_bytes: u64,
}

impl Client {
    /// What groups have used, at all hosts of a cluster together, in the order of their names. It takes
    /// the operator's token or a monitor's; or a tenant's, which sees only its own group.
    pub async fn usage(&self, options: UsageOptions) -> Result<Vec<Usage>> {
        let registry = self.registry(options.host.as_ref())?;
        let stub: wit::Usage = registry.well_known(wit::ID)?;
        let by = options.by.map(|by| match by {
            UsageBy::Hour => wit::Division::Hour,
            UsageBy::Day => wit::Division::Day,
            UsageBy::Service => wit::Division::Service,
        });
        let [since, until] = [options.since, options.until].map(|time| time.map(millis));
        let lines = registry.with_token(stub.usage(options.group.as_deref(), since, until, by));
        Ok(lines.await?.into_iter().map(Usage::of).collect())
    }
}

impl Usage {
    fn of(line: wit::Line) -> Self {
        Self {
            group: line.group,
            service: line.service,
            start: line.start.and_then(|it| UNIX_EPOCH.checked_add(Duration::from_millis(it))),
            calls: line.calls,
            errors: line.errors,
            cpu_ms: line.cpu_ms,
            memory_mib_seconds: line.memory_mib_seconds,
            bytes_in: line.bytes_in,
            bytes_out: line.bytes_out,
            requests_out: line.requests_out,
            state_bytes: line.state_bytes,
        }
    }
}

fn millis(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis().try_into().unwrap_or(u64::MAX)
}
