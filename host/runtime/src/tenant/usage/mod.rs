//! What each service has used, by the hour. Calls only add to atomics. The ledger reads those each
//! second, and writes them to the store every few.

mod folding;
mod report;
mod rows;
mod state;
#[cfg(test)]
mod tests;

use std::{
    collections::{HashMap, HashSet},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant, SystemTime},
};

use farcall_client::hosting::random_id;
use farcall_wire::{Name, Result};
use parking_lot::Mutex;
use tokio::time::MissedTickBehavior;

use self::rows::{HOURS, Key, hour_of};
pub(crate) use self::{
    report::{By, Line, Query},
    rows::{Counts, HOUR_MILLIS, is_of_usage},
};
use super::groups::Groups;
use crate::{
    base::{GroupName, files::blocking, meter::Meter},
    store::Store,
};

const SAMPLE_PERIOD: Duration = Duration::from_secs(1);
/// A crash loses this much, and what a commit that was under way held.
pub(crate) const SAVE_PERIOD: Duration = Duration::from_secs(4);
const ROWS_IN_A_COMMIT: usize = 500;
/// In one hour a tenant has rows for this many times its budget of services. Further names are [`OTHERS`].
const NAMES_PER_SERVICE: usize = 10;
const OTHERS: &str = "(others)";

pub(crate) struct Ledger {
    store: Arc<dyn Store>,
    groups: Arc<Groups>,
    books: Mutex<HashMap<GroupName, Book>>,
    /// The services whose state may not be of the size that was last recorded.
    changed_states: Mutex<HashSet<(GroupName, Name)>>,
    /// Held for a whole save, so that a row's older value never lands after a newer.
    saving: tokio::sync::Mutex<Period>,
    /// Keeps a report from missing the rows that are being folded, or counting them twice.
    folding: tokio::sync::RwLock<()>,
}

/// The figures that a service keeps in any case.
pub(crate) trait Watched: Send + Sync {
    /// The calls that have ended, and those of them that failed.
    fn calls_and_errors(&self) -> (u64, u64);

    /// The bytes that its instances are charged.
    fn memory(&self) -> usize;
}

/// A stretch of one hour. If the clock goes back to an hour, that is another, with rows of its own.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
struct Period {
    hour: u64,
    /// It is random, so no other host has it.
    writer: u64,
}

/// One group's part of the ledger. A group with no service in memory soon has none.
#[derive(Default)]
struct Book {
    services: HashMap<Name, Tally>,
    /// This host's rows, by period and service: the current period's, and older ones until they are saved.
    rows: HashMap<(Period, String), Row>,
}

#[derive(Default)]
struct Tally {
    meter: Arc<Meter>,
    /// The services that have the name, with their calls and errors when they were last read.
    watched: Vec<(Arc<dyn Watched>, (u64, u64))>,
    /// What has been read, and is in no row yet.
    recent: Counts,
    total: Counts,
}

#[derive(Default)]
struct Row {
    counts: Counts,
    is_saved: bool,
}

impl Ledger {
    pub(crate) fn new(store: Arc<dyn Store>, groups: Arc<Groups>) -> Arc<Self> {
        let (books, changed_states, saving, folding) = Default::default();
        Arc::new(Self { store, groups, books, changed_states, saving, folding })
    }

    /// The meter of the service `name`, which is read for as long as it is held.
    pub(crate) fn meter(&self, group: &GroupName, name: &Name) -> Arc<Meter> {
        self.with_tally(group, name, |tally| tally.meter.clone())
    }

    /// Reads `service` until nothing else holds it.
    pub(crate) fn watch(&self, group: &GroupName, name: &Name, service: Arc<dyn Watched>) {
        self.with_tally(group, name, |tally| tally.watched.push((service, (0, 0))));
    }

    fn with_tally<T>(
        &self,
        group: &GroupName,
        name: &Name,
        act: impl FnOnce(&mut Tally) -> T,
    ) -> T {
        let mut books = self.books.lock();
        act(books.entry(group.clone()).or_default().services.entry(name.clone()).or_default())
    }

    /// Reads the meters each second. It is apart from saving, so that a slow store costs no samples.
    pub(crate) async fn keep_sampled(self: Arc<Self>) {
        let (mut ticks, mut last) = (tokio::time::interval(SAMPLE_PERIOD), Instant::now());
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            ticks.tick().await;
            let (ledger, now) = (self.clone(), Instant::now());
            let elapsed = now - std::mem::replace(&mut last, now);
            if !self.books.lock().is_empty() {
                blocking(move || ledger.sample(None, elapsed)).await;
            }
        }
    }

    pub(crate) async fn keep_saved(self: Arc<Self>) {
        let mut is_failing = false;
        loop {
            tokio::time::sleep(SAVE_PERIOD).await;
            let saved = self.save(None, SystemTime::now()).await;
            if let (Err(error), false) = (&saved, is_failing) {
                tracing::warn!("usage is kept in memory until it can be saved: {error}");
            }
            is_failing = saved.is_err();
        }
    }

    /// Writes all that `group`, or every group, has used up to `now`.
    pub(crate) async fn save(
        self: &Arc<Self>,
        group: Option<&GroupName>,
        now: SystemTime,
    ) -> Result<()> {
        let mut period = self.saving.lock().await;
        if self.books.lock().is_empty() {
            return Ok(());
        }
        if period.hour != hour_of(now) {
            let writer = u128::from_le_bytes(*random_id().as_bytes()) as u64;
            *period = Period { hour: hour_of(now), writer };
        }
        let (ledger, group, current) = (self.clone(), group.cloned(), *period);
        let unsaved = blocking(move || ledger.unsaved(group.as_ref(), current)).await;
        for batch in unsaved.chunks(ROWS_IN_A_COMMIT) {
            let writes = batch.iter().map(|(group, (period, service), counts)| {
                let writer = &format!("{:x}", period.writer);
                let key = Key { group, hour: period.hour, writer, service };
                rows::put(key.under(HOURS), counts)
            });
            _ = self.store.commit(Vec::new(), writes.collect()).await?;
            let mut books = self.books.lock();
            for (group, key, counts) in batch {
                if let Some(row) = books.get_mut(group).and_then(|book| book.rows.get_mut(key)) {
                    row.is_saved = row.counts == *counts;
                }
            }
        }
        Ok(())
    }

    /// What each service in memory has used at this host since it came there. This blocks.
    pub(crate) fn totals(&self, group: Option<&GroupName>) -> Vec<(GroupName, Name, Counts)> {
        self.sample(group, Duration::ZERO);
        let mut totals = Vec::new();
        self.for_each_book(group, |group, book| {
            let used = book.services.iter().filter(|(_, tally)| !tally.total.is_zero());
            totals.extend(used.map(|(name, tally)| (group.clone(), name.clone(), tally.total)));
        });
        totals
    }

    /// Reads the meters, and takes each service to have had its present memory for `elapsed`.
    fn sample(&self, group: Option<&GroupName>, elapsed: Duration) {
        self.for_each_book(group, |group, book| {
            for (name, tally) in &mut book.services {
                tally.sample(elapsed);
                if tally.meter.has_used_state.load(Relaxed) {
                    tally.meter.has_used_state.store(false, Relaxed);
                    self.state_changed(group, name);
                }
            }
        });
    }

    /// Adds what is recent to the rows of `period`, and returns the rows that the store lacks.
    fn unsaved(
        &self,
        group: Option<&GroupName>,
        period: Period,
    ) -> Vec<(GroupName, (Period, String), Counts)> {
        self.sample(group, Duration::ZERO);
        let mut unsaved = Vec::new();
        self.for_each_book(group, |group, book| {
            book.post(period, self.groups.budgets(group).services);
            let rows = book.rows.iter().filter(|(_, row)| !row.is_saved);
            unsaved.extend(rows.map(|(key, row)| (group.clone(), key.clone(), row.counts)));
        });
        self.books.lock().retain(|_, book| !book.services.is_empty() || !book.rows.is_empty());
        unsaved
    }

    /// Takes the lock for one group at a time, since a service that wakes needs it.
    fn for_each_book(
        &self,
        only: Option<&GroupName>,
        mut visit: impl FnMut(&GroupName, &mut Book),
    ) {
        let all = || self.books.lock().keys().cloned().collect();
        for group in only.map_or_else(all, |group| vec![group.clone()]) {
            if let Some(book) = self.books.lock().get_mut(&group) {
                visit(&group, book);
            }
        }
    }
}

impl Book {
    fn post(&mut self, current: Period, max_services: Option<usize>) {
        let max_rows = max_services.map_or(usize::MAX, |max| max.saturating_mul(NAMES_PER_SERVICE));
        self.rows.retain(|(period, _), row| *period == current || !row.is_saved);
        self.services.retain(|name, tally| {
            // Whatever held the meter last may have added to it since it was read.
            let is_held = !tally.watched.is_empty() || Arc::strong_count(&tally.meter) > 1;
            if !is_held {
                tally.sample(Duration::ZERO);
            }
            if !tally.recent.is_zero() {
                let mut key = (current, name.to_string());
                if self.rows.len() >= max_rows && !self.rows.contains_key(&key) {
                    key.1 = OTHERS.to_owned();
                }
                let row = self.rows.entry(key).or_default();
                row.counts.add(&std::mem::take(&mut tally.recent));
                row.is_saved = false;
            }
            is_held
        });
    }
}

impl Tally {
    fn sample(&mut self, elapsed: Duration) {
        // An idle service's counts are only read, so that they stay in other cores' caches.
        let take = |count: &AtomicU64| match count.load(Relaxed) {
            0 => 0,
            _ => count.swap(0, Relaxed),
        };
        self.meter.settle();
        let mut counts = Counts {
            cpu_ns: take(&self.meter.cpu_nanoseconds),
            bytes_in: take(&self.meter.bytes_in),
            bytes_out: take(&self.meter.bytes_out),
            requests_out: take(&self.meter.requests_out),
            ..Counts::default()
        };
        self.watched.retain_mut(|(service, seen)| {
            let is_held = Arc::strong_count(service) > 1;
            let (calls, errors) = std::mem::replace(seen, service.calls_and_errors());
            counts.calls += seen.0 - calls;
            counts.errors += seen.1 - errors;
            let kibibytes = service.memory() as f64 / 1024.0;
            counts.memory_kib_seconds += (kibibytes * elapsed.as_secs_f64()).round() as u64;
            is_held
        });
        self.recent.add(&counts);
        self.total.add(&counts);
    }
}
