//! A group's budgets of room in the store: one for durable state, and one for grants.
//!
//! Each keeps an upper bound: what was last measured, and all growth since. Only when that
//! passes the limit is the store measured again, so an undone or expired write cannot make it
//! drift. A stored counter would need a write to one hot row in every commit.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

use farcall_wire::{ErrorKind, Result, text::Size};

use tokio::sync::{Semaphore, SemaphorePermit};

use super::{CommitShare, budgets};
use crate::base::GroupName;

const UNBOUNDED: u64 = u64::MAX;
/// What `settled` starts from before the first measurement.
const UNKNOWN: u64 = UNBOUNDED / 2;
/// How long a call waits for the first measurement. After that, the group may grow by one part in
/// [`CREDIT_FACTOR`] of its budget until it is known.
const PATIENCE: Duration = Duration::from_secs(1);
const CREDIT_FACTOR: u64 = 100;
/// The group's reads that may be with the store's one reader, where others' wait behind them.
const MAX_READS: usize = 8;
/// A group at its budget may keep the store measuring for one part in this many of the time.
const MEASURE_INTERVAL_FACTOR: u32 = 10;

/// What a budget counts.
#[derive(Clone, Copy)]
pub(super) enum Rows {
    State,
    Grants,
}

pub(crate) struct StateBudget {
    group: GroupName,
    rows: Rows,
    limit: AtomicU64,
    /// What was last measured, and what ended transactions have added. At first it is not known.
    settled: AtomicU64,
    /// What running transactions have added.
    pending: AtomicU64,
    /// When the last measurement began, and when the next may.
    measured: tokio::sync::Mutex<Option<(Instant, Instant)>>,
    commits: CommitShare,
    reads: Semaphore,
}

/// Room that one transaction has taken.
pub(crate) struct Growth {
    budget: Arc<StateBudget>,
    bytes: AtomicU64,
}

impl StateBudget {
    pub(super) fn new(group: &GroupName, rows: Rows) -> Arc<Self> {
        Arc::new(Self {
            group: group.clone(),
            rows,
            limit: AtomicU64::new(UNBOUNDED),
            settled: AtomicU64::new(UNKNOWN),
            pending: AtomicU64::new(0),
            measured: tokio::sync::Mutex::default(),
            commits: CommitShare::new(),
            reads: Semaphore::new(MAX_READS),
        })
    }

    pub(crate) fn set_limit(&self, limit: Option<u64>) {
        // Nothing is counted while there is no bound.
        if self.limit.swap(limit.unwrap_or(UNBOUNDED), SeqCst) == UNBOUNDED {
            self.settled.store(UNKNOWN, SeqCst);
        }
    }

    pub(crate) fn set_writes(&self, bytes_a_second: Option<u64>) {
        self.commits.set_pace(bytes_a_second, !self.group.is_default());
    }

    /// Starts to count a transaction's growth, or gives `None` if the group has no such budget.
    pub(crate) fn open(self: &Arc<Self>) -> Option<Growth> {
        let is_bounded = self.limit.load(SeqCst) != UNBOUNDED || self.commits.is_paced();
        is_bounded.then(|| Growth { budget: self.clone(), bytes: AtomicU64::new(0) })
    }

    fn try_take(&self, bytes: u64) -> bool {
        self.take_within(self.limit.load(SeqCst), bytes)
    }

    fn take_within(&self, limit: u64, bytes: u64) -> bool {
        let room = limit.saturating_sub(self.settled.load(SeqCst));
        let grown = |pending: u64| pending.checked_add(bytes).filter(|sum| *sum <= room);
        self.pending.fetch_update(SeqCst, SeqCst, grown).is_ok()
    }

    /// Takes room for `bytes`, by a measurement that began after this was asked if need be. That is a task
    /// of its own, since it may take longer than a call has.
    async fn take_measured(
        self: &Arc<Self>,
        bytes: u64,
        size: impl Future<Output = Result<u64>> + Send + 'static,
    ) -> Result<bool> {
        let mut measuring = tokio::spawn(self.clone().measure(Instant::now(), bytes, size));
        let credit = UNKNOWN + self.limit.load(SeqCst) / CREDIT_FACTOR;
        let measured = match tokio::time::timeout(PATIENCE, &mut measuring).await {
            Ok(measured) => measured,
            Err(_) if self.settled.load(SeqCst) >= UNKNOWN && self.take_within(credit, bytes) => {
                return Ok(true);
            }
            Err(_) => measuring.await,
        };
        measured.map_err(|_| ErrorKind::Unreachable.error("the host has shut down"))??;
        Ok(self.try_take(bytes))
    }

    async fn measure(
        self: Arc<Self>,
        asked: Instant,
        bytes: u64,
        size: impl Future<Output = Result<u64>>,
    ) -> Result<()> {
        let mut measured = self.measured.lock().await;
        let used = self.settled.load(SeqCst).saturating_add(self.pending.load(SeqCst));
        match *measured {
            _ if used.saturating_add(bytes) <= self.limit.load(SeqCst) => return Ok(()),
            Some((began, _)) if began > asked => return Ok(()),
            Some((_, next)) if next > Instant::now() => tokio::time::sleep_until(next.into()).await,
            _ => {}
        }
        let (began, before) = (Instant::now(), self.settled.load(SeqCst));
        self.commits.drained().await;
        let reading = Instant::now();
        let total = size.await?;
        self.settled.update(SeqCst, SeqCst, |now| total + now.saturating_sub(before));
        *measured = Some((began, reading + reading.elapsed() * MEASURE_INTERVAL_FACTOR));
        Ok(())
    }
}

impl Growth {
    pub(crate) fn group(&self) -> &GroupName {
        &self.budget.group
    }

    /// Waits until the group may make one more read.
    pub(crate) async fn read_turn(&self) -> Option<SemaphorePermit<'_>> {
        self.budget.reads.acquire().await.ok()
    }

    pub(crate) fn commit_share(&self) -> CommitShare {
        self.budget.commits.clone()
    }

    /// Takes room for `bytes` more. `size` measures all that the budget counts, and is called only near the budget.
    pub(crate) async fn take<F: Future<Output = Result<u64>> + Send + 'static>(
        &self,
        bytes: u64,
        size: impl FnOnce() -> F,
    ) -> Result<()> {
        let budget = &self.budget;
        if !budget.try_take(bytes) && !Box::pin(budget.take_measured(bytes, size())).await? {
            let (group, limit) = (&budget.group, Size(budget.limit.load(SeqCst)));
            let (key, remedy) = match budget.rows {
                Rows::State => ("state", "remove some of it"),
                Rows::Grants => ("grants", "revoke some, or make them with --expires"),
            };
            return Err(ErrorKind::Limit
                .error(format!(
                    "the {key} of group `{group}` would grow past its budget of {limit}"
                ))
                .with_help(budgets::help(group, key, remedy)));
        }
        self.bytes.fetch_add(bytes, SeqCst);
        Ok(())
    }

    /// Counts bytes that can no longer be refused.
    pub(crate) fn add(&self, bytes: u64) {
        self.budget.pending.fetch_add(bytes, SeqCst);
        self.bytes.fetch_add(bytes, SeqCst);
    }
}

impl Drop for Growth {
    fn drop(&mut self) {
        let bytes = *self.bytes.get_mut();
        self.budget.settled.fetch_add(bytes, SeqCst);
        self.budget.pending.fetch_sub(bytes, SeqCst);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::{FutureExt as _, future::join_all};

    use super::*;

    #[tokio::test]
    async fn a_slow_measurement_outlasts_its_call_and_holds_up_only_large_growth() {
        let budget = StateBudget::new(&"acme".parse().unwrap(), Rows::State);
        budget.set_limit(Some(1000));
        let (growth, (tell, size)) = (budget.open().unwrap(), tokio::sync::oneshot::channel());
        growth.take(10, || async { Ok(size.await.unwrap()) }).await.unwrap();
        let mut large = std::pin::pin!(growth.take(500, std::future::pending));
        assert!(tokio::time::timeout(2 * PATIENCE, &mut large).await.is_err());
        tell.send(400).unwrap();
        large.await.unwrap();
        assert!(growth.take(100, || async { Ok(400) }).await.is_err());
    }

    #[tokio::test]
    async fn reads_past_a_groups_share_wait_behind_its_own() {
        let [busy, quiet] = ["busy", "quiet"].map(|name| {
            let budget = StateBudget::new(&name.parse().unwrap(), Rows::State);
            budget.set_limit(Some(1));
            budget.open().unwrap()
        });
        let turns = join_all((0..MAX_READS).map(|_| busy.read_turn())).await;
        assert!(busy.read_turn().now_or_never().is_none());
        assert!(quiet.read_turn().now_or_never().is_some());
        drop(turns);
        assert!(busy.read_turn().now_or_never().is_some());
    }
}
