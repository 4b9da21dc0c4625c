//! Adds up the stored rows of a period, which are those of every host.

use std::{collections::BTreeMap, ops::Range, time::SystemTime};

use farcall_wire::{ErrorKind, Result};

use super::{
    Counts, Ledger,
    folding::KEPT_DAYS,
    rows,
    rows::{DAYS, HOURS, Key, LAST_HOUR, PAGE, hour_of},
    state,
};
use crate::store::Store;

const MAX_LINES: usize = 100_000;

pub(crate) struct Query<'a> {
    /// With none, every group.
    pub(crate) group: Option<&'a str>,
    /// Hours since 1970.
    pub(crate) hours: Range<u64>,
    pub(crate) by: By,
}

/// What a report has a line for, within each group.
#[derive(Clone, Copy)]
pub(crate) enum By {
    Group,
    Service,
    /// Each period of this many hours.
    Hours(u64),
}

#[derive(Debug, PartialEq)]
pub(crate) struct Line {
    pub(crate) group: String,
    pub(crate) service: Option<String>,
    pub(crate) hour: Option<u64>,
    pub(crate) counts: Counts,
    /// The size of its state when its period ended, or now.
    pub(crate) state_bytes: u64,
}

/// What is known of a group, or of one service.
#[derive(Default)]
struct Series {
    /// By the first hour of each line.
    counts: BTreeMap<u64, Counts>,
    /// Its state at the end of the query's hours.
    state: i64,
}

impl Ledger {
    /// The lines, in the order of their groups, and then of their services or times.
    pub(crate) async fn report(&self, query: &Query<'_>, now: SystemTime) -> Result<Vec<Line>> {
        let _still = self.folding.read().await;
        let store = self.store.snapshot().await?.unwrap_or_else(|| self.store.clone());
        let mut all: BTreeMap<_, Series> = BTreeMap::new();
        let subject = |group: &str, service: &str| {
            (group.to_owned(), matches!(query.by, By::Service).then(|| service.to_owned()))
        };
        let mut count = 0;
        for prefix in [DAYS, HOURS] {
            scan(&*store, prefix, query, |key, counts| {
                let series = all.entry(subject(key.group, key.service)).or_default();
                if key.hour >= query.hours.end {
                    series.state -= counts.state_growth;
                    return Ok(());
                }
                let start = query.by.start_of(key.hour);
                count += usize::from(!series.counts.contains_key(&start));
                series.counts.entry(start).or_default().add(counts);
                check_length(count)
            })
            .await?;
        }
        for ((group, service), size) in state::sizes(&*store, query.group).await? {
            all.entry(subject(&group, &service)).or_default().state += size as i64;
        }
        let mut lines = Vec::new();
        for ((group, service), series) in all {
            let own = series.lines(query, hour_of(now)).into_iter().rev();
            lines.extend(own.map(|(hour, counts, state_bytes)| {
                let hour = matches!(query.by, By::Hours(_)).then_some(hour);
                Line { group: group.clone(), service: service.clone(), hour, counts, state_bytes }
            }));
            check_length(lines.len())?;
        }
        Ok(lines)
    }
}

impl By {
    fn start_of(self, hour: u64) -> u64 {
        match self {
            Self::Hours(length) => hour - hour % length,
            Self::Group | Self::Service => 0,
        }
    }
}

impl Series {
    /// Each line's first hour, counts and state, from the last to the first. A period in which nothing
    /// happened has a line if there was state.
    fn lines(mut self, Query { hours, by, .. }: &Query<'_>, now: u64) -> Vec<(u64, Counts, u64)> {
        let first = by.start_of(hours.start.max(now.saturating_sub(24 * KEPT_DAYS)));
        let last = hours.end.min(now + 1).checked_sub(1).filter(|last| *last >= hours.start);
        let (mut next, mut lines) = (last.map(|last| by.start_of(last)), Vec::new());
        loop {
            let idle = next.filter(|start| self.state > 0 && *start >= first);
            let Some(start) = idle.max(self.counts.keys().next_back().copied()) else {
                return lines;
            };
            let counts = self.counts.remove(&start).unwrap_or_default();
            lines.push((start, counts, self.state.max(0) as u64));
            self.state -= counts.state_growth;
            next = start.checked_sub(1).map(|hour| by.start_of(hour));
        }
    }
}

/// Visits the rows under `prefix` from the query's first hour on, also those past its last.
async fn scan(
    store: &dyn Store,
    prefix: &str,
    query: &Query<'_>,
    mut visit: impl FnMut(Key<'_>, &Counts) -> Result<()>,
) -> Result<()> {
    let (keys, since) = (rows::of_group(prefix, query.group), query.hours.start.min(LAST_HOUR));
    let mut after = query.group.map(|group| rows::before(prefix, group, since));
    loop {
        let page = store.range(&keys, after.as_deref(), PAGE).await?;
        for row in &page {
            let key = Key::read(prefix, row)?;
            if key.hour >= since {
                visit(key, &rows::value(row)?)?;
            }
        }
        let Some(last) = page.get(PAGE - 1) else { return Ok(()) };
        let skipped = rows::before(prefix, Key::read(prefix, last)?.group, since);
        after = Some(skipped.max(last.key.clone()));
    }
}

fn check_length(lines: usize) -> Result<()> {
    if lines <= MAX_LINES {
        return Ok(());
    }
    Err(ErrorKind::Limit
        .error(format!("the report would have over {MAX_LINES} lines"))
        .with_help("ask for one group, or for a shorter time"))
}
