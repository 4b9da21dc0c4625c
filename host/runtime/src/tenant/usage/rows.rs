//! Usage as it is stored. This is part of the data folder's format.
//!
//! | key | value |
//! |---|---|
//! | `usage/GROUP\0HOUR\0WRITER\0SERVICE` | [`Counts`] of that hour |
//! | `usage-day/GROUP\0HOUR\0\0SERVICE` | [`Counts`] of the day that starts then, once its hours are old |
//! | `usage-state/GROUP\0SERVICE` | the bytes of its state when that was last measured, if it has any |
//!
//! HOUR is eight digits, and counts from 1970. WRITER is a random number of one host, which alone writes
//! that row, and always whole. So hosts never conflict, and a commit that is repeated counts once.
//! The WRITER `state` is any host that has measured a change of state.

use std::time::SystemTime;

use farcall_wire::{Error, ErrorKind, Result};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{
    base::unix_millis,
    store::{Entry, Write},
};

pub(super) const HOURS: &str = "usage/";
pub(super) const DAYS: &str = "usage-day/";
pub(super) const STATES: &str = "usage-state/";
pub(crate) const HOUR_MILLIS: u64 = 3_600_000;
pub(super) const LAST_HOUR: u64 = 99_999_999;
pub(super) const PAGE: usize = 1000;

/// Whether the key is one of this module's.
pub(crate) fn is_of_usage(key: &[u8]) -> bool {
    [HOURS, DAYS, STATES].iter().any(|prefix| key.starts_with(prefix.as_bytes()))
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct Counts {
    pub(crate) calls: u64,
    pub(crate) errors: u64,
    pub(crate) cpu_ns: u64,
    pub(crate) memory_kib_seconds: u64,
    pub(crate) bytes_in: u64,
    pub(crate) bytes_out: u64,
    pub(crate) requests_out: u64,
    /// The bytes by which state grew. Its size at any time is its latest, less all growth since.
    pub(super) state_growth: i64,
}

impl Counts {
    pub(super) fn add(&mut self, more: &Self) {
        *self = Self {
            calls: self.calls.saturating_add(more.calls),
            errors: self.errors.saturating_add(more.errors),
            cpu_ns: self.cpu_ns.saturating_add(more.cpu_ns),
            memory_kib_seconds: self.memory_kib_seconds.saturating_add(more.memory_kib_seconds),
            bytes_in: self.bytes_in.saturating_add(more.bytes_in),
            bytes_out: self.bytes_out.saturating_add(more.bytes_out),
            requests_out: self.requests_out.saturating_add(more.requests_out),
            state_growth: self.state_growth.saturating_add(more.state_growth),
        };
    }

    pub(super) fn is_zero(&self) -> bool {
        *self == Self::default()
    }
}

/// The key of a row of [`Counts`], after its prefix.
#[derive(Clone, Copy)]
pub(super) struct Key<'a> {
    pub(super) group: &'a str,
    pub(super) hour: u64,
    pub(super) writer: &'a str,
    pub(super) service: &'a str,
}

impl<'a> Key<'a> {
    pub(super) fn read(prefix: &str, row: &'a Entry) -> Result<Self> {
        let read = || {
            let mut parts = str::from_utf8(&row.key[prefix.len()..]).ok()?.splitn(4, '\0');
            let (group, hour) = (parts.next()?, parts.next()?.parse().ok()?);
            Some(Self { group, hour, writer: parts.next()?, service: parts.next()? })
        };
        read().ok_or_else(damaged)
    }

    pub(super) fn under(self, prefix: &str) -> Vec<u8> {
        let Self { group, hour, writer, service } = self;
        format!("{prefix}{group}\0{hour:08}\0{writer}\0{service}").into_bytes()
    }
}

/// What sorts just before the rows that `group` has from `hour` on.
pub(super) fn before(prefix: &str, group: &str, hour: u64) -> Vec<u8> {
    format!("{prefix}{group}\0{hour:08}").into_bytes()
}

/// The start of the keys of `group`, or of all groups.
pub(super) fn of_group(prefix: &str, group: Option<&str>) -> Vec<u8> {
    group.map_or(prefix.to_owned(), |group| format!("{prefix}{group}\0")).into_bytes()
}

pub(super) fn state_key(group: &str, service: &str) -> Vec<u8> {
    format!("{STATES}{group}\0{service}").into_bytes()
}

/// The group and the service of a row of [`STATES`].
pub(super) fn state_owner(row: &Entry) -> Result<(&str, &str)> {
    let names = str::from_utf8(&row.key[STATES.len()..]).ok();
    names.and_then(|names| names.split_once('\0')).ok_or_else(damaged)
}

pub(super) fn value<T: DeserializeOwned>(row: &Entry) -> Result<T> {
    serde_json::from_slice(&row.value).map_err(|_| damaged())
}

pub(super) fn put(key: Vec<u8>, value: &impl Serialize) -> Write {
    Write::put(key, serde_json::to_vec(value).expect("numbers can be written as JSON"))
}

pub(super) fn hour_of(time: SystemTime) -> u64 {
    (unix_millis(time) / HOUR_MILLIS).min(LAST_HOUR)
}

fn damaged() -> Error {
    ErrorKind::Storage
        .error("a stored row of usage cannot be read")
        .with_help("restore the data folder from a backup; nothing in it has been changed")
}
