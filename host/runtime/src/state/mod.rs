//! Durable state: what guests keep through `wasi:keyvalue`, their alarms, and the replies kept for repeats.
//!
//! One call is one [`Transaction`] on one [`Partition`]. Calls take turns until their commit is queued,
//! not until it is flushed, and none hears of a write before that write is on disk.

mod alarm_index;
mod alarms;
mod cache;
mod metering;
mod ownership;
mod partition;
mod replies;
mod rows;
mod runs;
mod transaction;
mod transfer;
mod turn;

#[cfg(test)]
mod tests;

use std::{
    collections::HashMap,
    hash::Hash,
    sync::{Arc, Weak, atomic::AtomicU64},
    time::Duration,
};

use farcall_wire::{ErrorKind, ObjectId, Result};
use futures_util::{FutureExt as _, future::BoxFuture};
use parking_lot::Mutex;

pub(crate) use self::{
    alarm_index::{AlarmClock, Indexed},
    alarms::{MAX_ATTEMPTS, Ring},
    metering::StateMeter,
    ownership::{Ownership, OwnershipGuard, Shard},
    partition::Partition,
    replies::StoredReply,
    rows::{PARKED, ReplyRow, is_of_state},
    runs::{Run, Runs},
    transaction::{PAGE, Transaction, bucket, check_name},
    transfer::{Dump, Selection},
};
use self::{cache::Cache, rows::Prefix};
use crate::{
    base::GroupName,
    store::{Check, Fence, Outcome, Store, Write},
    tenant::groups::{CommitShare, Growth, members},
};

/// The rows that a purge or an expiry removes at a time.
const BATCH: usize = 512;
/// The rows that are listed at a time when a group's state is measured.
const MEASURED_ROWS: usize = 4096;

/// The state of all of a host's services. Only the partitions that are in use take memory.
pub(crate) struct States {
    store: Arc<dyn Store>,
    /// The store that says whose each state is. It is `store`, unless state has a database of its own.
    registry: Arc<dyn Store>,
    cache: Cache,
    /// The share of the store for commits that have none of their own.
    commits: CommitShare,
    pub(crate) ownership: Arc<dyn Ownership>,
    keep_replies: Duration,
    partitions: Mutex<HashMap<Prefix, Weak<Partition>>>,
    clocks: Mutex<HashMap<ObjectId, Weak<AlarmClock>>>,
    /// The newest epoch of any partition.
    epoch: AtomicU64,
    /// Held by a batch of expiry, and by a purge while it starts. Expiry skips what is being purged.
    maintenance: tokio::sync::Mutex<()>,
    purging: Mutex<Vec<ObjectId>>,
}

impl States {
    pub(crate) fn new(
        store: Arc<dyn Store>,
        registry: Arc<dyn Store>,
        keep_replies: Duration,
        ownership: Arc<dyn Ownership>,
    ) -> Arc<Self> {
        let (partitions, clocks, epoch, maintenance, purging) = Default::default();
        Arc::new(Self {
            store,
            registry,
            cache: Cache::new(),
            commits: CommitShare::new(),
            ownership,
            keep_replies,
            partitions,
            clocks,
            epoch,
            maintenance,
            purging,
        })
    }

    /// Whether other hosts keep state in the same store.
    pub(crate) fn is_shared(&self) -> bool {
        self.store.is_shared()
    }

    /// Has the state's rows read anew, since another host may have purged some while it had no service.
    pub(crate) fn forget_cached(&self, state: ObjectId) {
        self.cache.forget(state);
    }

    /// Drops all that this host remembers of any state, since the store may have lost commits.
    pub(crate) fn forget_all(&self) {
        self.cache.forget_all();
        let partitions = Vec::from_iter(self.partitions.lock().values().filter_map(Weak::upgrade));
        partitions.iter().for_each(|partition| partition.new_epoch());
        self.reset_alarm_clocks();
    }

    /// The one partition of this state and key. It does no I/O.
    pub(crate) fn partition(
        self: &Arc<Self>,
        state: ObjectId,
        key: Option<&str>,
    ) -> Arc<Partition> {
        self.open(Prefix::new(state, key))
    }

    /// Whether no key of the state has any data or stored reply on disk.
    pub(crate) async fn is_empty(&self, state: ObjectId) -> Result<bool> {
        Ok(self.store.keys(&rows::of_state(state), None, 1).await?.is_empty())
    }

    /// Removes every key's data, alarms and stored replies. Calls that are running on them fail. If it is
    /// cut short, a part is left: purge again. It stops if one of `checks` ceases to hold.
    pub(crate) async fn purge(&self, state: ObjectId, checks: &[Check]) -> Result<()> {
        let maintenance = self.maintenance.lock().await;
        let _purging = Purging::start(self, state);
        drop(maintenance);
        for partition in self.in_use(state) {
            // Whether or not its last writes succeed, they must not land after the purge.
            partition.wait_for_flush().await;
        }
        // The index goes last: a row of it that has no alarm does no harm.
        self.delete_all(&rows::of_state(state), checks).await?;
        self.delete_all(&rows::alarm_times_of(state), checks).await
    }

    async fn delete_all(&self, prefix: &[u8], checks: &[Check]) -> Result<()> {
        let (mut batch, mut after) = (self.deletions_in_a_commit(), None::<Vec<u8>>);
        loop {
            // A server would step over all the deleted rows, if each read began at the start.
            let rows = self.store.keys(prefix, after.as_deref(), batch).await?;
            let Some(last) = rows.last().cloned() else {
                if after.take().is_none() {
                    return Ok(());
                }
                continue;
            };
            let mut writes = Vec::new();
            for row in rows {
                if rows::is_reply(&row)
                    && let Some(entry) = self.store.get(&row).await?
                    && let Ok(reply) = ReplyRow::decode(entry.value)
                {
                    writes.push(Write::delete(rows::age(reply.time, &row)));
                }
                writes.push(Write::delete(row));
            }
            match self.commit_if(checks, writes).await {
                Ok(Outcome::Committed(_)) => after = Some(last),
                Ok(Outcome::Conflict) => return Err(ErrorKind::AlreadyBound
                    .error("another host bound the name during the purge, and took over what was left of the state")),
                // A full disk may have room for a smaller commit.
                Err(_) if batch > 1 && !self.store.is_shared() => batch = batch.div_ceil(4),
                Err(error) => return Err(error),
            }
        }
    }

    /// `checks` are of the registry. No commit spans two stores, so with two they are made just before.
    async fn commit_if(&self, checks: &[Check], writes: Vec<Write>) -> Result<Outcome> {
        if Arc::ptr_eq(&self.store, &self.registry) {
            return self.store.commit(checks.to_vec(), writes).await;
        }
        match self.registry.commit(checks.to_vec(), Vec::new()).await? {
            Outcome::Committed(_) => self.store.commit(Vec::new(), writes).await,
            conflict => Ok(conflict),
        }
    }

    /// Takes room for `bytes` more in a group's budget of state.
    pub(crate) async fn grow(self: &Arc<Self>, growth: &Growth, bytes: u64) -> Result<()> {
        growth.take(bytes, || self.clone().size_of_group(growth.group().clone())).await
    }

    async fn size_of_group(self: Arc<Self>, group: GroupName) -> Result<u64> {
        // Commits that are queued come first.
        _ = self.store.commit(Vec::new(), Vec::new()).await?;
        let mut total = 0;
        for state in members::states(&*self.registry, &group).await? {
            total += self.size_of(state).await?;
        }
        Ok(total)
    }

    /// The bytes of a state's rows, with their keys.
    async fn size_of(&self, state: ObjectId) -> Result<u64> {
        let (prefix, mut after, mut total) = (rows::of_state(state), None, 0);
        loop {
            let mut page = self.store.sizes(&prefix, after.as_deref(), MEASURED_ROWS).await?;
            total += page.iter().map(|(row, size)| (row.len() + size) as u64).sum::<u64>();
            after = page.pop().map(|(row, _)| row).filter(|_| page.len() + 1 == MEASURED_ROWS);
            if after.is_none() {
                return Ok(total);
            }
        }
    }

    fn deletions_in_a_commit(&self) -> usize {
        self.store.limits().map_or(BATCH, |limits| limits.deletions)
    }

    fn open(self: &Arc<Self>, prefix: Prefix) -> Arc<Partition> {
        let mut partitions = self.partitions.lock();

        let fence = self.ownership.fence(prefix.shard());
        let known = partitions.get(&prefix).and_then(Weak::upgrade);
        // What a partition remembers is good only behind the fence that it was opened with.
        let address =
            |fence: &Option<Arc<dyn Fence>>| fence.as_ref().map(|it| Arc::as_ptr(it).addr());
        let is_current = |it: &&Arc<Partition>| address(&it.fence) == address(&fence);
        if let Some(partition) = known.as_ref().filter(is_current) {
            return partition.clone();
        }
        let partition = Arc::new(Partition::new(self.clone(), prefix.clone(), fence));
        partitions.insert(prefix, Arc::downgrade(&partition));
        // The lock is released before `known` is dropped, since that drop takes it too.
        drop(partitions);
        partition
    }

    fn forget(&self, prefix: &Prefix) {
        forget_if_unused(&mut self.partitions.lock(), prefix);
    }

    fn in_use(&self, state: ObjectId) -> Vec<Arc<Partition>> {
        let partitions = self.partitions.lock();
        let of_state = partitions.iter().filter(|(prefix, _)| prefix.is_of(state));
        of_state.filter_map(|(_, partition)| partition.upgrade()).collect()
    }

    fn is_purging(&self, prefix: &Prefix) -> bool {
        self.purging.lock().iter().any(|state| prefix.is_of(*state))
    }

    // With no checks there is no conflict.
    fn write(&self, writes: Vec<Write>) -> BoxFuture<'static, Result<()>> {
        self.store.commit(Vec::new(), writes).map(|outcome| outcome.map(drop)).boxed()
    }
}

/// While this guard lasts, the state takes no writes.
struct Purging<'a>(&'a States, ObjectId);

impl<'a> Purging<'a> {
    fn start(states: &'a States, state: ObjectId) -> Self {
        states.purging.lock().push(state);
        Self(states, state)
    }
}

impl Drop for Purging<'_> {
    fn drop(&mut self) {
        self.0.cache.forget(self.1);
        self.0.in_use(self.1).iter().for_each(|partition| partition.new_epoch());
        let mut purging = self.0.purging.lock();
        if let Some(at) = purging.iter().position(|state| *state == self.1) {
            purging.swap_remove(at);
        }
    }
}

/// By the time that a value's `drop` has the table's lock, another may have taken its place.
fn forget_if_unused<K: Eq + Hash, V>(table: &mut HashMap<K, Weak<V>>, key: &K) {
    if table.get(key).is_some_and(|value| value.strong_count() == 0) {
        table.remove(key);
    }
    if table.capacity() > 8 * table.len().max(8) {
        table.shrink_to_fit();
    }
}
