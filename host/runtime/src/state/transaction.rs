//! One call's view of a partition. Its writes stay here until it commits, and from its first use of
//! the state until then no other call uses that state.

use std::{
    collections::{HashMap, HashSet},
    mem,
    sync::Arc,
};

use bytes::Bytes;
use farcall_wire::{Error, ErrorKind, Result, text::Size};
use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use super::{
    Partition,
    alarms::AlarmWork,
    partition,
    partition::{Commit, ScanPage},
    replies::ReplyClaim,
    rows,
    turn::TurnGuard,
};
use crate::tenant::groups::Growth;

const MAX_BUCKET_LENGTH: usize = 255;
const MAX_NAME_LENGTH: usize = 4096;
/// The most names in one listing.
pub(crate) const PAGE: usize = 1000;
const MAX_CACHED_SIZES: usize = 64;

/// What one call does to its state. Dropping it without a commit undoes that.
///
/// Its methods are for one caller at a time, and take buckets as [`bucket`] names them.
pub(crate) struct Transaction {
    pub(super) partition: Arc<Partition>,
    pub(super) limit: u64,
    pub(super) chain: Box<[u64]>,
    pub(super) epoch: u64,
    pub(super) work: Mutex<Work>,
    /// The transaction's room in its group's budget.
    pub(super) growth: Option<Growth>,
}

#[derive(Default)]
pub(super) struct Work {
    pub commit: Commit,
    pub claims: Vec<ReplyClaim>,
    /// It is dropped before the turn, so that whoever is next finds no ring that has ended.
    pub alarms: AlarmWork,
    turn: Option<TurnGuard>,
    /// What the data weighed when the turn was taken.
    pub weight: u64,
    /// The sizes of values just read, which a write to the same row would have to read again.
    read: HashMap<Vec<u8>, Option<usize>>,
    /// The rows that were not there before.
    created: HashSet<Vec<u8>>,
    ended: bool,
}

impl Transaction {
    /// `limit` bounds the partition's data and, apart, its stored replies. The last mark in `chain`
    /// is the call's own.
    pub(crate) fn begin(partition: &Arc<Partition>, limit: u64, chain: &[u64]) -> Arc<Self> {
        Arc::new(Self::within(None, partition, limit, chain))
    }

    /// As [`begin`](Self::begin), for a group that may have a budget.
    pub(crate) fn within(
        growth: Option<Growth>,
        partition: &Arc<Partition>,
        limit: u64,
        chain: &[u64],
    ) -> Self {
        let (epoch, work) = (partition.epoch(), Mutex::default());
        Self { partition: partition.clone(), limit, chain: chain.into(), epoch, work, growth }
    }

    /// Makes it fail unless the state is still that of `epoch`, which its instance may remember.
    pub(crate) fn at_epoch(self, epoch: u64) -> Self {
        Self { epoch, ..self }
    }

    /// Queues the writes and gives up the turn. When every write that the call could have seen is
    /// on disk, `then` runs and the future resolves. `then` runs in the order of these calls, only
    /// on success, and even if the future is dropped.
    pub(crate) fn commit(&self, then: Box<dyn FnOnce() + Send>) -> BoxFuture<'static, Result<()>> {
        let mut work = mem::replace(&mut *self.work.lock(), Work::ended());
        let claims = mem::take(&mut work.claims).into_iter();
        let mut then = claims.fold(then, |then, claim| claim.finish(&mut work.commit, then));
        if let Some(time) = work.alarms.earliest() {
            let (states, state) = (self.partition.states.clone(), self.partition.prefix.state());
            then = Box::new(move || {
                then();
                states.alarm_was_set(state, time);
            });
        }
        let _ringing = work.alarms.finish(&mut work.commit, &self.partition);
        if !work.commit.changes.is_empty() {
            work.commit.share = self.growth.as_ref().map(Growth::commit_share);
        }
        self.partition.commit(self.epoch, mem::take(&mut work.commit), then)
    }

    /// Forgets the writes and gives up the turn, as dropping it does.
    pub(crate) fn undo(&self) {
        let _undone = mem::replace(&mut *self.work.lock(), Work::ended());
    }

    pub(crate) async fn get(&self, bucket: &str, name: &str) -> Result<Option<Bytes>> {
        self.take_turn().await?;
        if check_name(name).is_err() {
            return Ok(None);
        }
        self.read(self.partition.prefix.value(bucket, name)).await
    }

    /// Gives `name` a value, or with `None` removes it.
    pub(crate) async fn set(&self, bucket: &str, name: &str, value: Option<Bytes>) -> Result<()> {
        self.take_turn().await?;
        if let Err(error) = check_name(name) {
            return value.map_or(Ok(()), |_| Err(error));
        }
        let row = self.partition.prefix.value(bucket, name);
        let known = self.work.lock().size_of(&row);
        let before = match known {
            Some(size) => size,
            None => self.read_in_share(self.partition.get(&row)).await?.map(|value| value.len()),
        };
        self.grow_by(&row, before, value.as_ref()).await?;
        self.change(row, bucket.len() + name.len(), before, value)
    }

    /// Takes room in the group's budget for a row whose value was `before` bytes long.
    pub(super) async fn grow_by(
        &self,
        row: &[u8],
        before: Option<usize>,
        value: Option<&Bytes>,
    ) -> Result<()> {
        let added = value.map_or(0, |value| match before {
            Some(before) => value.len().saturating_sub(before),
            // The first row of a key brings the row of its usage.
            None => 2 * row.len() + value.len(),
        });
        self.grow(added).await
    }

    pub(super) async fn grow(&self, bytes: usize) -> Result<()> {
        match &self.growth {
            Some(growth) if bytes > 0 => self.partition.states.grow(growth, bytes as u64).await,
            _ => Ok(()),
        }
    }

    /// Up to `limit` of the bucket's names, in order, from after `after`. Fewer means no more.
    pub(crate) async fn names(
        &self,
        bucket: &str,
        after: Option<&str>,
        limit: usize,
    ) -> Result<Vec<String>> {
        let prefix = &self.partition.prefix;
        let start = prefix.value(bucket, "");
        let mut after = after.map(|after| prefix.value(bucket, after));
        let mut names = Vec::new();
        loop {
            let (rows, more) = self.scan(&start, after.as_deref(), false).await?;
            for (row, _) in rows.iter().take(limit - names.len()) {
                names.push(prefix.names(row)?.1);
            }
            if more.is_none() || names.len() == limit {
                return Ok(names);
            }
            after = more;
        }
    }

    pub(super) async fn scan(
        &self,
        prefix: &[u8],
        after: Option<&[u8]>,
        with_sizes: bool,
    ) -> Result<ScanPage> {
        self.take_turn().await?;
        let own = partition::sizes(&self.work.lock().commit.changes, prefix, after, PAGE);
        self.read_in_share(self.partition.scan(prefix, after, PAGE, own, with_sizes)).await
    }

    pub(super) async fn read(&self, row: Vec<u8>) -> Result<Option<Bytes>> {
        {
            let work = self.work.lock();
            match work.commit.changes.get(&row) {
                Some(own) => return Ok(own.clone()),
                None if work.weight == 0 => return Ok(None),
                None => {}
            }
        }
        let value = self.read_in_share(self.partition.get(&row)).await?;
        let read = &mut self.work.lock().read;
        if read.len() == MAX_CACHED_SIZES {
            read.clear();
        }
        read.insert(row, value.as_ref().map(Bytes::len));
        Ok(value)
    }

    /// Runs `read` within its group's share of the store's readers. etcd serves reads side by side.
    async fn read_in_share<T>(&self, read: impl Future<Output = T>) -> T {
        let _turn = match &self.growth {
            Some(growth) if self.partition.states.store.limits().is_none() => {
                growth.read_turn().await
            }
            _ => None,
        };
        read.await
    }

    /// Changes a row whose names are `names` bytes long, and whose value was `before` bytes long.
    pub(super) fn change(
        &self,
        row: Vec<u8>,
        names: usize,
        before: Option<usize>,
        value: Option<Bytes>,
    ) -> Result<()> {
        let weigh = |size: Option<usize>| size.map_or(0, |size| rows::weight(names + size));
        let (freed, added) = (weigh(before), weigh(value.as_ref().map(Bytes::len)));
        let Work { commit, weight, created, .. } = &mut *self.work.lock();
        let now = (*weight + commit.added.data).saturating_sub(commit.freed.data);
        if added > freed && now + (added - freed) > self.limit {
            return Err(over_limit(self.limit));
        }
        commit.added.data += added;
        commit.freed.data += freed;
        // A row that was made and removed leaves nothing behind, so the limit bounds the changes.
        if value.is_none() && (before.is_none() || created.remove(&row)) {
            if before.is_some() {
                commit.changes.remove(&row);
            }
            return Ok(());
        }
        if before.is_none() && !commit.changes.contains_key(&row) {
            created.insert(row.clone());
        }
        commit.changes.insert(row, value);
        Ok(())
    }

    pub(super) async fn take_turn(&self) -> Result<()> {
        match &*self.work.lock() {
            Work { turn: Some(_), .. } => return Ok(()),
            Work { ended: true, .. } => {
                return Err(ErrorKind::Storage.error("the state was used after its call ended"));
            }
            _ => {}
        }
        let turn = self.partition.turn.take(&self.chain).await.ok_or_else(|| {
            ErrorKind::Deadlock
                .error("the call would wait for state that its own chain of callers is using")
                .with_help("make the callback a notification (a method with no result), or call out before the first use of state")
        })?;
        let usage = self.partition.usage(self.epoch).await?;
        let mut work = self.work.lock();
        (work.turn, work.weight) = (Some(turn), usage.data);
        Ok(())
    }
}

impl Work {
    fn ended() -> Self {
        Self { ended: true, ..Self::default() }
    }

    /// The size of the value in `row`, if it takes no read to tell.
    fn size_of(&self, row: &[u8]) -> Option<Option<usize>> {
        match self.commit.changes.get(row) {
            Some(own) => Some(own.as_ref().map(Bytes::len)),
            None if self.weight == 0 => Some(None),
            None => self.read.get(row).copied(),
        }
    }
}

/// The bucket that `name` stands for.
pub(crate) fn bucket(name: &str) -> Result<&str> {
    check_length("bucket's name", name, MAX_BUCKET_LENGTH)?;
    Ok(if name.is_empty() { "default" } else { name })
}

/// Fails if no value can be set under `name`.
pub(crate) fn check_name(name: &str) -> Result<()> {
    check_length("key", name, MAX_NAME_LENGTH)
}

fn check_length(what: &str, text: &str, limit: usize) -> Result<()> {
    if text.len() <= limit {
        return Ok(());
    }
    Err(ErrorKind::Limit
        .error(format!("a {what} of {} bytes is over the state's limit of {limit}", text.len()))
        .with_help("use a shorter one, such as its hash"))
}

fn over_limit(limit: u64) -> Error {
    ErrorKind::Limit
        .error(format!("the state would grow past its limit of {}", Size(limit)))
        .with_help("remove some of it, or raise `state` under [limits] in the policy")
}
