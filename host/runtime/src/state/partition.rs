//! The state of one service or key, and its writes on their way to disk.
//!
//! At most one batch is with the store, and whatever is queued behind it becomes the next, or
//! the next few if the store could not take it at once. So no write reaches the disk unless every write
//! that it could have seen has.

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    mem,
    ops::Bound,
    sync::{
        Arc, Weak,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
};

use bytes::Bytes;
use farcall_wire::{Error, ErrorKind, Result};
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::{
    States,
    alarms::Ringing,
    cache::Stamp,
    replies::ReplySlot,
    rows::{Prefix, Usage},
    turn::Turn,
};
use crate::{
    store::{Fence, Write, stopped_during_commit},
    tenant::groups::CommitShare,
};

/// While more than this waits for the disk, calls wait before they use the state.
const MAX_UNFLUSHED: usize = 16 << 20;
const WAITER_SIZE: usize = 256;

/// New values by row. `None` removes the row.
pub(super) type Changes = BTreeMap<Vec<u8>, Option<Bytes>>;

/// The state of one service, or of one key of a `per-key` service.
pub(crate) struct Partition {
    pub(super) states: Arc<States>,
    pub(super) prefix: Prefix,
    /// The fence that every commit goes through, if another host could come to own the state.
    pub(super) fence: Option<Arc<dyn Fence>>,
    pub(super) turn: Turn,
    /// The idempotency keys that are in use, by row.
    pub(super) slots: Mutex<HashMap<Vec<u8>, Weak<ReplySlot>>>,
    pub(super) ringing: Mutex<Ringing>,
    /// Changed only under the queue's lock.
    epoch: AtomicU64,
    queue: Mutex<Queue>,
}

#[derive(Default)]
struct Queue {
    /// The usage, counting unflushed writes. It is unknown until it is read, and after a failure.
    usage: Option<Usage>,
    /// Whether a flush task is running. It stays until it has told its waiters, to keep their order.
    flushing: bool,
    in_flight: Option<Batch>,
    /// Counts the batches that have ended.
    completed: u64,
    /// The batches that go before `next`, which is not empty if there are any.
    full: VecDeque<Batch>,
    next: Batch,
}

#[derive(Default)]
struct Batch {
    changes: Changes,
    waiters: Vec<Waiter>,
    bytes: usize,
    share: Option<CommitShare>,
}

struct Waiter {
    then: Box<dyn FnOnce() + Send>,
    done: oneshot::Sender<Result<()>>,
    wrote: bool,
}

/// All that one transaction did.
#[derive(Default)]
pub(super) struct Commit {
    pub changes: Changes,
    pub added: Usage,
    pub freed: Usage,
    /// Whether the commit starts a new epoch, because instances may hold what it overwrites.
    pub replaces: bool,
    /// Its group's share of the store's queue, if the group has a budget of state.
    pub share: Option<CommitShare>,
}

impl Partition {
    pub(super) fn new(states: Arc<States>, prefix: Prefix, fence: Option<Arc<dyn Fence>>) -> Self {
        let epoch = AtomicU64::new(states.epoch.load(SeqCst));
        let (turn, slots, ringing, queue) = Default::default();
        Self { states, prefix, fence, turn, slots, ringing, epoch, queue }
    }

    /// Grows when a commit fails or the state is replaced. An instance that started under an older
    /// epoch may remember what is no longer so.
    pub(crate) fn epoch(&self) -> u64 {
        self.epoch.load(SeqCst)
    }

    /// Starts a new epoch after the rows were changed directly in the store.
    pub(super) fn new_epoch(&self) {
        let mut queue = self.queue.lock();
        if queue.unflushed().all(Changes::is_empty) {
            queue.usage = None;
        }
        self.advance_epoch();
    }

    /// The row as the queued commits leave it. The caller holds the turn that guards the row.
    pub(super) async fn get(&self, row: &[u8]) -> Result<Option<Bytes>> {
        let (stamp, completed) = {
            let (queue, stamp) = (self.queue.lock(), self.stamp());
            let queued = queue.unflushed().rev().find_map(|it| it.get(row)).cloned();
            if let Some(value) = queued.or_else(|| self.states.cache.get(stamp?, row)) {
                return Ok(value);
            }
            (stamp, queue.completed)
        };
        self.raise_fence().await?;
        let value = self.states.store.get(row).await?.map(|entry| entry.value);
        // A batch that has ended meanwhile may have changed the row.
        let queue = self.queue.lock();
        if let Some(stamp) = stamp.filter(|_| queue.completed == completed) {
            self.states.cache.put(stamp, row, value.as_ref());
        }
        Ok(value)
    }

    /// Only an owner in a cluster caches. A lone host's store does that itself.
    fn stamp(&self) -> Option<Stamp> {
        Some(self.states.cache.stamp(self.prefix.state(), self.fence.as_ref()?.claim()?))
    }

    async fn raise_fence(&self) -> Result<()> {
        match &self.fence {
            Some(fence) => fence.raise().await,
            None => Ok(()),
        }
    }

    /// Looks at up to `limit` rows under `prefix` after `after`, as the queued commits and then
    /// `own` leave them. Returns those that exist with their sizes, and where to go on, if there
    /// may be more. Without `with_sizes`, those mean nothing. The caller holds the turn.
    pub(super) async fn scan(
        &self,
        prefix: &[u8],
        after: Option<&[u8]>,
        limit: usize,
        own: Sizes,
        with_sizes: bool,
    ) -> Result<ScanPage> {
        // The queue is read first: a batch that leaves it meanwhile is then in the store.
        let queued: Vec<_> =
            self.queue.lock().unflushed().map(|it| sizes(it, prefix, after, limit)).collect();
        self.raise_fence().await?;
        let store = &self.states.store;
        let stored = match with_sizes {
            true => store.sizes(prefix, after, limit).await?,
            false => {
                store.keys(prefix, after, limit).await?.into_iter().map(|row| (row, 0)).collect()
            }
        };
        let mut rows: BTreeMap<_, _> =
            stored.into_iter().map(|(row, size)| (row, Some(size))).collect();
        rows.extend(queued.into_iter().flatten().chain(own));
        // Each source gave its first `limit`, so the first `limit` of them all are certain.
        let more = rows.keys().nth(limit - 1).cloned();
        let found = rows.into_iter().take(limit).filter_map(|(row, size)| Some((row, size?)));
        Ok((found.collect(), more))
    }

    /// Waits for room in the queue, and returns the usage. Call it before committing any change.
    pub(super) async fn usage(self: &Arc<Self>, epoch: u64) -> Result<Usage> {
        while self.queue.lock().bytes() > MAX_UNFLUSHED {
            self.commit(epoch, Commit::default(), Box::new(|| ())).await?;
        }
        let known = self.queue.lock().usage;
        let usage = match known {
            Some(usage) => usage,
            None => {
                self.get(&self.prefix.usage()).await?.map_or(Ok(Usage::default()), Usage::decode)?
            }
        };
        let mut queue = self.queue.lock();
        if epoch != self.epoch() {
            return Err(stale_epoch());
        }
        Ok(*queue.usage.get_or_insert(usage))
    }

    /// Queues `commit`, which was made under `epoch`. Once it and all before it are on disk, `then`
    /// runs and the future resolves.
    pub(super) fn commit(
        self: &Arc<Self>,
        epoch: u64,
        commit: Commit,
        then: Box<dyn FnOnce() + Send>,
    ) -> BoxFuture<'static, Result<()>> {
        let wrote = !commit.changes.is_empty();
        let mut queue = self.queue.lock();
        if epoch != self.epoch() || (wrote && self.states.is_purging(&self.prefix)) {
            return Box::pin(std::future::ready(Err(stale_epoch())));
        }
        if let Err(refusal) = self.make_room(&mut queue, &commit) {
            self.advance_epoch();
            return Box::pin(std::future::ready(Err(refusal)));
        }
        if commit.replaces {
            self.advance_epoch();
        }
        if !wrote && !queue.flushing {
            drop(queue);
            then();
            return Box::pin(async { Ok(()) });
        }
        if wrote {
            queue.add(commit, &self.prefix);
        }
        let (done, outcome) = oneshot::channel();
        queue.wait(Waiter { then, done, wrote });
        if !mem::replace(&mut queue.flushing, true) {
            let first = self.submit_batch(&mut queue);
            drop(queue);
            tokio::spawn(self.clone().flush(first));
        }
        Box::pin(async { outcome.await.map_err(stopped_during_commit)? })
    }

    /// Sees that this host owns the state, and that `commit` will fit in the batch that it joins.
    fn make_room(&self, queue: &mut Queue, commit: &Commit) -> Result<()> {
        self.fence.iter().try_for_each(|fence| fence.check())?;
        let Some(limits) = self.states.store.limits() else { return Ok(()) };
        let size: usize = commit.changes.iter().map(|(row, value)| change_size(row, value)).sum();
        // The commit also writes the usage row.
        let (writes, bytes) = (commit.changes.len() + 1, size + self.prefix.usage().len() + 16);
        limits.check(writes, bytes)?;
        let next = &queue.next;
        if writes > 1
            && !next.changes.is_empty()
            && !limits.fits(next.changes.len() + writes, next.bytes + bytes)
        {
            queue.full.push_back(mem::take(&mut queue.next));
        }
        Ok(())
    }

    /// Waits until what is queued now has been written, or has failed.
    pub(super) async fn wait_for_flush(self: &Arc<Self>) {
        let _ = self.commit(self.epoch(), Commit::default(), Box::new(|| ())).await;
    }

    async fn flush(self: Arc<Self>, mut pending: BoxFuture<'static, Result<()>>) {
        loop {
            let outcome = pending.await;
            for (waiter, outcome) in self.complete_batch(&outcome) {
                if outcome.is_ok() {
                    (waiter.then)();
                }
                let _ = waiter.done.send(outcome);
            }
            let mut queue = self.queue.lock();
            if queue.next.waiters.is_empty() {
                queue.flushing = false;
                return;
            }
            pending = self.submit_batch(&mut queue);
        }
    }

    /// Hands the next batch to the store.
    fn submit_batch(&self, queue: &mut Queue) -> BoxFuture<'static, Result<()>> {
        let batch = queue.full.pop_front().unwrap_or_else(|| mem::take(&mut queue.next));
        let batch = queue.in_flight.insert(batch);
        if batch.changes.is_empty() {
            return Box::pin(async { Ok(()) });
        }
        let write = |(row, value): (&Vec<u8>, &Option<Bytes>)| match value {
            Some(value) => Write::put(row.clone(), value.clone()),
            None => Write::delete(row.clone()),
        };
        let writes = batch.changes.iter().map(write).collect();
        let (fence, states) = (self.fence.clone(), self.states.clone());
        let commit = move || match fence {
            Some(fence) => fence.commit(writes),
            None => states.write(writes),
        };
        match (&batch.share, self.states.store.limits()) {
            (share, Some(limits)) => {
                let weight = limits.weight(batch.changes.len(), batch.bytes);
                share.as_ref().unwrap_or(&self.states.commits).submit_to_etcd(weight, commit)
            }
            (Some(share), None) => share.submit(batch.bytes, commit),
            (None, None) => commit(),
        }
    }

    /// Takes the batch that was with the store off the queue. A failure takes the rest with it.
    fn complete_batch(&self, outcome: &Result<()>) -> Vec<(Waiter, Result<()>)> {
        let mut queue = self.queue.lock();
        let Batch { changes, waiters, .. } = queue.in_flight.take().unwrap_or_default();
        queue.completed += 1;
        if let Some(stamp) = self.stamp() {
            for (row, value) in changes.iter().filter(|(row, _)| self.prefix.holds(row)) {
                match outcome {
                    Ok(()) => self.states.cache.put(stamp, row, value.as_ref()),
                    Err(_) => self.states.cache.remove(row),
                }
            }
        }
        let completed = waiters.into_iter();
        let Err(error) = outcome else { return completed.map(|it| (it, Ok(()))).collect() };
        queue.usage = None;
        self.advance_epoch();
        // A commit whose outcome is not known may have set an alarm.
        if error.kind() == ErrorKind::UnknownOutcome {
            self.states.alarm_was_set(self.prefix.state(), 0);
        }
        let unwritten = || match error.kind() {
            ErrorKind::Storage => error.clone(),
            _ => stale_epoch().with_cause(error.clone()),
        };
        let completed = completed.map(|it| {
            let error = if it.wrote { error.clone() } else { unwritten() };
            (it, Err(error))
        });
        let behind = mem::take(&mut queue.full).into_iter().chain([mem::take(&mut queue.next)]);
        let behind = behind.flat_map(|batch| batch.waiters);
        completed.chain(behind.map(|it| (it, Err(unwritten())))).collect()
    }

    // The count is the host's, so an epoch does not go back when its partition leaves memory.
    fn advance_epoch(&self) {
        self.epoch.store(self.states.epoch.fetch_add(1, SeqCst) + 1, SeqCst);
    }
}

impl Drop for Partition {
    fn drop(&mut self) {
        self.states.forget(&self.prefix);
    }
}

impl Queue {
    /// The changes that are not on disk yet, oldest first.
    fn unflushed(&self) -> impl DoubleEndedIterator<Item = &Changes> {
        self.in_flight.iter().chain(&self.full).chain([&self.next]).map(|batch| &batch.changes)
    }

    fn bytes(&self) -> usize {
        self.in_flight.iter().chain(&self.full).map(|batch| batch.bytes).sum::<usize>()
            + self.next.bytes
    }

    fn add(&mut self, Commit { changes, added, freed, share, .. }: Commit, prefix: &Prefix) {
        self.next.share = share.or(self.next.share.take());
        let usage = self.usage.get_or_insert_default();
        usage.data = (usage.data + added.data).saturating_sub(freed.data);
        usage.replies = (usage.replies + added.replies).saturating_sub(freed.replies);
        let counted = (added != freed).then(|| (prefix.usage(), usage.encode()));
        for (row, value) in changes.into_iter().chain(counted) {
            self.next.bytes += change_size(&row, &value);
            self.next.changes.insert(row, value);
        }
    }

    fn wait(&mut self, waiter: Waiter) {
        let batch = match &mut self.in_flight {
            Some(batch) if self.next.changes.is_empty() && self.next.waiters.is_empty() => batch,
            _ => &mut self.next,
        };
        batch.bytes += WAITER_SIZE;
        batch.waiters.push(waiter);
    }
}

/// Rows with the sizes of their values, and the row to go on after.
pub(super) type ScanPage = (Vec<(Vec<u8>, usize)>, Option<Vec<u8>>);

/// Rows in order, each with the size of its value, or `None` if it is removed.
pub(super) type Sizes = Vec<(Vec<u8>, Option<usize>)>;

/// The first `limit` of `changes` under `prefix` after `after`.
pub(super) fn sizes(changes: &Changes, prefix: &[u8], after: Option<&[u8]>, limit: usize) -> Sizes {
    let start = after.map_or(Bound::Included(prefix), Bound::Excluded);
    let rows = changes.range::<[u8], _>((start, Bound::Unbounded));
    let rows = rows.take_while(|(row, _)| row.starts_with(prefix)).take(limit);
    rows.map(|(row, value)| (row.clone(), value.as_ref().map(Bytes::len))).collect()
}

fn change_size(row: &[u8], value: &Option<Bytes>) -> usize {
    row.len() + value.as_ref().map_or(0, Bytes::len)
}

pub(super) fn stale_epoch() -> Error {
    ErrorKind::Storage
        .error("the state changed under the call: an earlier commit failed, or it was replaced")
        .with_help("none of this call's writes were kept; make it again")
}
