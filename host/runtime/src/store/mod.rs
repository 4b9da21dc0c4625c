//! Ordered keys with revisions: all that a host must remember, other than code.
//!
//! A commit is applied whole or not at all, and nobody sees it before it is on disk.

#[cfg(test)]
mod conformance;
mod data_folder;
mod disk;
pub(crate) mod etcd;
mod format;
pub(crate) mod postgres;
mod queue;
mod reader;
mod reserve;
mod sqlite;
mod stamps;
mod upkeep;
mod watchers;
mod writer;

use std::{sync::Arc, thread};

use bytes::Bytes;
use farcall_wire::{Error, ErrorKind, Result};
use futures_util::{future::BoxFuture, stream::BoxStream};

pub(crate) use self::{
    data_folder::{BACKUP_COPY, DataFolder},
    reserve::with_reserve,
    sqlite::Sqlite,
};

/// The database's name in a data folder.
pub(crate) const DATABASE: &str = "farcall.db";

/// A map from byte keys to byte values, in the order of the keys.
pub(crate) trait Store: Send + Sync {
    fn get<'a>(&'a self, key: &'a [u8]) -> BoxFuture<'a, Result<Option<Entry>>>;

    /// The first `limit` entries whose keys start with `prefix` and come after `after`.
    fn range<'a>(
        &'a self,
        prefix: &'a [u8],
        after: Option<&'a [u8]>,
        limit: usize,
    ) -> BoxFuture<'a, Result<Vec<Entry>>>;

    /// As [`Store::range`], with each value's size in place of the value.
    fn sizes<'a>(
        &'a self,
        prefix: &'a [u8],
        after: Option<&'a [u8]>,
        limit: usize,
    ) -> BoxFuture<'a, Result<Vec<KeyAndSize>>>;

    /// As [`Store::range`], with the keys alone.
    fn keys<'a>(
        &'a self,
        prefix: &'a [u8],
        after: Option<&'a [u8]>,
        limit: usize,
    ) -> BoxFuture<'a, Result<Vec<Vec<u8>>>> {
        let sizes = self.sizes(prefix, after, limit);
        Box::pin(async { Ok(sizes.await?.into_iter().map(|(key, _)| key).collect()) })
    }

    /// As [`Store::range`], but it stops once the values come to about `bytes`. It also says whether the
    /// range is known to have ended.
    fn page<'a>(
        &'a self,
        prefix: &'a [u8],
        after: Option<&'a [u8]>,
        limit: usize,
        bytes: usize,
    ) -> BoxFuture<'a, Result<(Vec<Entry>, bool)>> {
        Box::pin(async move {
            let (sizes, mut total) = (self.sizes(prefix, after, limit).await?, 0);
            let fits = |(_, size): &&KeyAndSize| {
                total += size;
                total <= bytes
            };
            // Asking for one more row than there are shows the end.
            let count = (sizes.iter().take_while(fits).count() + 1).min(limit);
            let entries = self.range(prefix, after, count).await?;
            let is_all = entries.len() < count;
            Ok((entries, is_all))
        })
    }

    /// Every later commit's writes under `prefix`, in order. Start the watch first, then read.
    fn watch<'a>(&'a self, prefix: &'a [u8]) -> BoxFuture<'a, Result<Watch>>;

    /// Applies `writes`, in order, if every check holds.
    ///
    /// The commit takes its place in the queue before this returns, and goes ahead even if the
    /// future is dropped. After a `storage` error nothing was written; after `unknown-outcome`
    /// it may have been.
    fn commit(&self, checks: Vec<Check>, writes: Vec<Write>)
    -> BoxFuture<'static, Result<Outcome>>;

    /// What one commit may hold, if the store sets a bound.
    fn limits(&self) -> Option<CommitLimits> {
        None
    }

    /// Whether the store takes only commits that do nothing but delete.
    fn is_full(&self) -> bool {
        false
    }

    /// Whether other hosts write to the store too.
    fn is_shared(&self) -> bool {
        false
    }

    /// Fails if another host may have changed the registry without this one hearing of it.
    fn check_current(&self) -> Result<()> {
        Ok(())
    }

    /// A shared store as it is now, for reads that must agree with each other. A store that only
    /// this host writes has none: the reader keeps the writers out.
    fn snapshot(&self) -> BoxFuture<'_, Result<Option<Arc<dyn Store>>>> {
        Box::pin(async { Ok(None) })
    }

    /// Fails if the store's files have been deleted or replaced, so that it takes no writes.
    fn check_files(&self) -> Result<()> {
        Ok(())
    }

    /// Removes what has been deleted or overwritten from the store's own files, and gives the room
    /// back. What it cannot do now is logged, and left for [`Store::close`].
    fn erase(&self, _: Erasure) -> BoxFuture<'_, ()> {
        Box::pin(async {})
    }

    /// Leaves the store tidy after its host has stopped, since something may keep it from being dropped.
    fn close(&self) -> BoxFuture<'_, ()> {
        Box::pin(async {})
    }
}

/// How far [`Store::erase`] goes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Erasure {
    /// Takes time in proportion to what was deleted, and commits go on meanwhile.
    Quick,
    /// Writes the whole store anew, and commits wait for that.
    Thorough,
}

/// The right to write rows that belong to one host at a time. Once another host may have that right,
/// no commit through the fence succeeds.
pub(crate) trait Fence: Send + Sync {
    /// Fails unless this host is sure that it still has the right.
    fn check(&self) -> Result<()>;

    /// A number that no other fence of these rows has had, if this one has ever given the right.
    fn claim(&self) -> Option<u64>;

    /// Returns once no earlier holder's commit can land, so that the rows may be read.
    fn raise(&self) -> BoxFuture<'_, Result<()>>;

    /// Applies `writes`, which no other commit of those rows may overlap.
    fn commit(self: Arc<Self>, writes: Vec<Write>) -> BoxFuture<'static, Result<()>>;
}

/// The most that a store takes in one commit.
#[derive(Clone, Copy)]
pub(crate) struct CommitLimits {
    /// The store's name, for messages.
    store: &'static str,
    writes: usize,
    bytes: usize,
    /// The bytes that a write takes besides its key and value.
    overhead: usize,
    /// The most checks.
    pub(crate) checks: usize,
    /// How many rows are sure to fit in a commit that deletes them, whatever their keys.
    pub(crate) deletions: usize,
}

impl CommitLimits {
    /// What a commit costs the store, in bytes.
    pub(crate) fn weight(&self, writes: usize, bytes: usize) -> usize {
        bytes + writes * self.overhead
    }

    /// Whether one commit may have this many writes, of this many bytes of keys and values.
    pub(crate) fn fits(&self, writes: usize, bytes: usize) -> bool {
        writes <= self.writes && self.weight(writes, bytes) <= self.bytes
    }

    pub(crate) fn check(&self, writes: usize, bytes: usize) -> Result<()> {
        if self.fits(writes, bytes) {
            return Ok(());
        }
        let (size, max_size) = (self.weight(writes, bytes).div_ceil(1024), self.bytes / 1024);
        let Self { store, writes: max_writes, .. } = self;
        Err(ErrorKind::Limit
            .error(format!(
                "a commit of {writes} writes and {size} KiB does not fit in {store}, which takes {max_writes} writes and {max_size} KiB at once"
            ))
            .with_help("nothing was written; write less in one call, and keep large values elsewhere"))
    }
}

/// A thread that is joined on drop. Whatever ends its loop must be dropped first.
struct JoinOnDrop(Option<thread::JoinHandle<()>>);

impl JoinOnDrop {
    fn spawn(name: &str, run: impl FnOnce() + Send + 'static) -> Result<Self> {
        let failed = |why| ErrorKind::Storage.error(format!("could not start the store: {why}"));
        Ok(Self(Some(thread::Builder::new().name(name.into()).spawn(run).map_err(failed)?)))
    }
}

impl Drop for JoinOnDrop {
    fn drop(&mut self) {
        _ = self.0.take().map(thread::JoinHandle::join);
    }
}

fn queue_full(store: &str) -> Error {
    let message = format!("too many commits are waiting for {store}");
    ErrorKind::Storage.error(message).with_help("try again later")
}

fn uncertain(store: &str, cause: Error) -> Error {
    ErrorKind::UnknownOutcome
        .error(format!("{store} did not say whether the commit was made"))
        .with_cause(cause)
        .with_help(
            "it may have been; repeat the call only if that is safe, as with an idempotency key",
        )
}

fn with_sources(error: &(dyn std::error::Error + 'static)) -> String {
    let causes = std::iter::successors(Some(error), |error| error.source());
    causes.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}

/// The first key after all that begin with `prefix`. It is empty if there is none.
fn end_of(prefix: &[u8]) -> Vec<u8> {
    let mut end =
        prefix[..prefix.iter().rposition(|byte| *byte < 255).map_or(0, |at| at + 1)].to_vec();
    end.last_mut().into_iter().for_each(|last| *last += 1);
    end
}

pub(crate) fn stopped_during_commit<E>(_: E) -> Error {
    ErrorKind::UnknownOutcome.error("the host stopped during a commit")
}

/// Counts the commits that wrote something. It only grows, across restarts too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Revision(pub u64);

/// A key, its value, and the commit that last wrote it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Entry {
    pub key: Vec<u8>,
    pub value: Bytes,
    pub revision: Revision,
}

/// A key, and the bytes in its value.
pub(crate) type KeyAndSize = (Vec<u8>, usize);

/// What must hold for a commit to go ahead.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Check {
    /// The key has no value.
    Absent(Vec<u8>),
    /// The key was last written at this revision.
    At(Vec<u8>, Revision),
}

impl Check {
    /// The key is still as it was read: at `revision`, or absent.
    pub fn unchanged(key: impl Into<Vec<u8>>, revision: Option<Revision>) -> Self {
        match revision {
            Some(revision) => Self::At(key.into(), revision),
            None => Self::Absent(key.into()),
        }
    }

    fn key(&self) -> &[u8] {
        let (Self::Absent(key) | Self::At(key, _)) = self;
        key
    }
}

/// A change to one key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Write {
    Put(Vec<u8>, Bytes),
    Delete(Vec<u8>),
}

impl Write {
    pub fn put(key: impl Into<Vec<u8>>, value: impl Into<Bytes>) -> Self {
        Self::Put(key.into(), value.into())
    }

    pub fn delete(key: impl Into<Vec<u8>>) -> Self {
        Self::Delete(key.into())
    }

    pub fn key(&self) -> &[u8] {
        let (Self::Put(key, _) | Self::Delete(key)) = self;
        key
    }

    pub fn size(&self) -> usize {
        match self {
            Self::Put(key, value) => key.len() + value.len(),
            Self::Delete(key) => key.len(),
        }
    }
}

/// How a commit ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub(crate) enum Outcome {
    /// The writes are on disk. A commit that changed nothing gets the latest revision.
    Committed(Revision),
    /// A check did not hold, and nothing was written.
    Conflict,
}

/// Changes as they are committed. A watch that falls behind ends with an error rather than skip
/// any: start another, and read again.
pub(crate) type Watch = BoxStream<'static, Result<Change>>;

/// What one commit did under a watched prefix.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Change {
    pub revision: Revision,
    pub writes: Vec<Write>,
}
