//! The store of a cluster: the keys of an etcd that begin with one root.
//!
//! Every read is linearizable. One commit is one etcd transaction, so it must fit in one request.

mod client;
mod grpc;
mod lease;
mod messages;
mod scan;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
};

use farcall_wire::{ErrorKind, Result, Writer as _};
use futures_util::{StreamExt as _, future::BoxFuture, stream};

pub use self::client::EtcdOptions;
pub(crate) use self::{
    client::{Client, RETRY_TIMEOUT, unavailable},
    grpc::full,
    lease::{Lease, LeasedKey, PreparedCommit},
};
use self::{
    messages::{Compare, Event, Operation, Range, Txn, WatchCreate, WatchResponse},
    scan::{Depths, Read},
};
use super::{
    Change, Check, CommitLimits, Entry, KeyAndSize, Outcome, Revision, Store, Watch, Write, end_of,
    queue::CommitQueue,
};

/// The bytes that a commit may hold. By default etcd takes 1.5 MiB in a request.
const MAX_BYTES: usize = 1400 << 10;
/// etcd takes 128 operations, less those around them, so a commit nests up to 64 transactions of 64.
const MAX_WRITES: usize = 4000;
const TXN_OPS: usize = 64;
/// What a write takes besides its key and value: the root, and the framing.
const WRITE_OVERHEAD: usize = 100;
pub(crate) const LIMITS: CommitLimits = CommitLimits {
    store: "etcd",
    writes: MAX_WRITES,
    bytes: MAX_BYTES,
    overhead: WRITE_OVERHEAD,
    // Checks count against the nested operations too.
    checks: TXN_OPS,
    deletions: 128,
};

/// A [`Store`] in etcd. Clones share one queue of commits.
#[derive(Clone)]
pub(crate) struct Etcd {
    pub client: Arc<Client>,
    root: Arc<[u8]>,
    /// Where a commit lists the keys that it writes, if the function picks any.
    notices: Option<Notices>,
    /// The revision that reads see, or 0 for the latest.
    frozen_at: u64,
    queue: Arc<CommitQueue>,
    depths: Arc<Depths>,
}

type Notices = (Arc<[u8]>, fn(&[u8]) -> bool);

impl Etcd {
    pub fn new(client: Arc<Client>, root: &str) -> Self {
        let (queue, depths) = (Arc::new(CommitQueue::new("etcd")), Arc::default());
        Self { client, root: root.as_bytes().into(), notices: None, frozen_at: 0, queue, depths }
    }

    /// Has each commit put the keys that `picks` chooses at `key`, which is outside the root. So one
    /// watch follows many prefixes, and a read of that key tells whether the watch has kept up. A full
    /// etcd takes no such write, so then the commit deletes `key`, which says that anything may have changed.
    pub fn with_change_log(self, key: Vec<u8>, picks: fn(&[u8]) -> bool) -> Self {
        Self { notices: Some((key.into(), picks)), ..self }
    }

    /// The key as etcd knows it.
    pub fn key(&self, key: impl AsRef<[u8]>) -> Vec<u8> {
        [&self.root, key.as_ref()].concat()
    }

    /// The store as it is now, for reading, until etcd compacts that revision away.
    pub async fn at_current_revision(&self) -> Result<(Self, Revision)> {
        let now = self.client.request(&Range { key: self.key(""), ..Range::default() }).await?;
        Ok((Self { frozen_at: now.header.revision, ..self.clone() }, Revision(now.header.revision)))
    }

    /// Whether etcd has compacted `revision` away.
    pub async fn has_compacted(&self, revision: u64) -> Result<bool> {
        let range = Range { key: self.key(""), revision, ..Range::default() };
        match self.client.try_request(&range).await {
            Err(error) if error == grpc::compacted() => Ok(true),
            outcome => outcome.map(|_| false),
        }
    }

    /// The operations that apply `writes`. Fails if those are too many or too large.
    fn operations(&self, writes: Vec<Write>) -> Result<Vec<Operation>> {
        // etcd refuses a key that is written twice.
        let last: BTreeMap<_, _> =
            writes.iter().enumerate().map(|(at, write)| (write.key().to_vec(), at)).collect();
        let writes = writes.into_iter().enumerate().filter(|(at, write)| last[write.key()] == *at);
        let writes: Vec<_> = writes.map(|(_, write)| write).collect();
        let (mut notice, mut operations) = (Vec::new(), Vec::new());
        if let Some((_, picks)) = &self.notices {
            last.keys().filter(|key| picks(key)).for_each(|key| notice.put_counted(key));
        }
        LIMITS.check(writes.len(), notice.len() + writes.iter().map(Write::size).sum::<usize>())?;
        let is_full = self.client.is_full();
        if is_full && writes.iter().any(|write| matches!(write, Write::Put(..))) {
            return Err(grpc::full());
        }
        operations.extend(writes.into_iter().map(|write| match write {
            Write::Put(key, value) => Operation::put(self.key(key), value, 0),
            Write::Delete(key) => Operation::delete(self.key(key)),
        }));
        if let Some((key, _)) = self.notices.as_ref().filter(|_| !notice.is_empty()) {
            operations.push(match is_full {
                true => Operation::delete(key.to_vec()),
                false => Operation::put(key.to_vec(), notice, 0),
            });
        }
        Ok(match operations.len() {
            ..=TXN_OPS => operations,
            _ => operations.chunks(TXN_OPS).map(|some| Operation::all(some.to_vec())).collect(),
        })
    }

    /// As [`Store::watch`], for the commits after `revision`.
    async fn watch_after(&self, prefix: &[u8], revision: Revision) -> Result<Watch> {
        let key = self.key(prefix);
        let create = WatchCreate { range_end: end_of(&key), key, start_revision: revision.0 + 1 };
        let opened = self.client.open(&messages::Watch { create }).await?;
        let state = (opened, VecDeque::new(), self.root.len());
        let changes = stream::try_unfold(state, async |(mut opened, mut ready, root)| {
            let ended =
                |why: &str| ErrorKind::Storage.error(format!("a watch on etcd ended: {why}"));
            while ready.is_empty() {
                let watched: WatchResponse = tokio::select! {
                    next = opened.0.next() => next.map_err(|failure| failure.into_error("its member"))?,
                    _ = opened.1.changed() => return Err(ended("its member stopped answering")),
                };
                match watched {
                    WatchResponse { compact_revision: 1.., .. } => {
                        return Err(ended("it was compacted"));
                    }
                    WatchResponse { canceled: true, cancel_reason, .. } => {
                        return Err(ended(&cancel_reason));
                    }
                    WatchResponse { events, .. } => ready = changes(&events, root),
                }
            }
            Ok(ready.pop_front().map(|change| (change, (opened, ready, root))))
        });
        Ok(changes.boxed())
    }

    fn queue(
        &self,
        checks: &[Check],
        writes: Vec<Write>,
    ) -> Result<BoxFuture<'static, Result<Outcome>>> {
        let compare = checks.iter().map(|check| match check {
            Check::Absent(key) => Compare::written_at(self.key(key), 0),
            Check::At(key, revision) => Compare::written_at(self.key(key), revision.0),
        });
        let txn = Txn {
            compare: compare.collect(),
            success: self.operations(writes)?,
            failure: Vec::new(),
        };
        let client = self.client.clone();
        Ok(self.queue.push(async move {
            let answer = client.commit(&txn).await?;
            let committed = Outcome::Committed(Revision(answer.header.revision));
            Ok(if answer.succeeded { committed } else { Outcome::Conflict })
        }))
    }
}

impl Store for Etcd {
    fn get<'a>(&'a self, key: &'a [u8]) -> BoxFuture<'a, Result<Option<Entry>>> {
        Box::pin(async move {
            let range = Range { key: self.key(key), revision: self.frozen_at, ..Range::default() };
            Ok(self.client.request(&range).await?.kvs.pop().map(|found| self.entry(found)))
        })
    }

    fn range<'a>(
        &'a self,
        prefix: &'a [u8],
        after: Option<&'a [u8]>,
        limit: usize,
    ) -> BoxFuture<'a, Result<Vec<Entry>>> {
        Box::pin(
            async move { Ok(self.scan((prefix, after, limit), Read::Values, |it| it).await?.0) },
        )
    }

    fn sizes<'a>(
        &'a self,
        prefix: &'a [u8],
        after: Option<&'a [u8]>,
        limit: usize,
    ) -> BoxFuture<'a, Result<Vec<KeyAndSize>>> {
        let convert = |entry: Entry| (entry.key, entry.value.len());
        Box::pin(
            async move { Ok(self.scan((prefix, after, limit), Read::Values, convert).await?.0) },
        )
    }

    fn keys<'a>(
        &'a self,
        prefix: &'a [u8],
        after: Option<&'a [u8]>,
        limit: usize,
    ) -> BoxFuture<'a, Result<Vec<Vec<u8>>>> {
        Box::pin(
            async move { Ok(self.scan((prefix, after, limit), Read::Keys, |it| it.key).await?.0) },
        )
    }

    fn page<'a>(
        &'a self,
        prefix: &'a [u8],
        after: Option<&'a [u8]>,
        limit: usize,
        bytes: usize,
    ) -> BoxFuture<'a, Result<(Vec<Entry>, bool)>> {
        Box::pin(self.scan((prefix, after, limit), Read::UpTo(bytes), |entry| entry))
    }

    fn watch<'a>(&'a self, prefix: &'a [u8]) -> BoxFuture<'a, Result<Watch>> {
        Box::pin(async move { self.watch_after(prefix, self.at_current_revision().await?.1).await })
    }

    fn commit(
        &self,
        checks: Vec<Check>,
        writes: Vec<Write>,
    ) -> BoxFuture<'static, Result<Outcome>> {
        self.queue(&checks, writes).unwrap_or_else(|refusal| Box::pin(async { Err(refusal) }))
    }

    fn limits(&self) -> Option<CommitLimits> {
        Some(LIMITS)
    }

    fn is_full(&self) -> bool {
        self.client.is_full()
    }
}

/// etcd never splits one revision's events over two messages.
fn changes(events: &[Event], root: usize) -> VecDeque<Change> {
    let write = |Event { is_delete, kv }: &Event| {
        let key = kv.key.get(root..).unwrap_or_default();
        if *is_delete { Write::delete(key) } else { Write::put(key, kv.value.clone()) }
    };
    let commits = events.chunk_by(|one, next| one.kv.mod_revision == next.kv.mod_revision);
    let change = |events: &[Event]| Change {
        revision: Revision(events[0].kv.mod_revision),
        writes: events.iter().map(write).collect(),
    };
    commits.map(change).collect()
}
