//! Replies kept under idempotency keys. A reply is written in its call's own commit, and its key
//! is held from the look-up until that commit is on disk, so a repeat finds both or neither.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
    time::SystemTime,
};

use bytes::Bytes;
use farcall_wire::{Digest, ErrorKind, Result, Signature, text::Size};
use futures_util::future::join_all;

use super::{
    BATCH, Partition, States, Transaction,
    partition::Commit,
    rows,
    rows::{Prefix, ReplyRow},
    turn::{Turn, TurnGuard},
};
use crate::base::unix_millis;

/// What a stored reply takes besides its bytes and the key of its row.
const REPLY_OVERHEAD: usize = 64;

/// What a call answered.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct StoredReply {
    pub bytes: Bytes,
    pub metadata: Vec<(String, String)>,
}

/// One idempotency key of one caller, while some call uses it.
pub(super) struct ReplySlot {
    partition: Arc<Partition>,
    row: Vec<u8>,
    turn: Turn,
}

/// A call's right to fill a slot.
pub(super) struct ReplyClaim {
    held: (TurnGuard, Arc<ReplySlot>),
    request: (Digest, Signature),
    /// The time and size of the expired reply that is still there.
    expired: Option<(u64, usize)>,
    reply: Option<StoredReply>,
}

impl Transaction {
    /// What is stored for this caller under this key, if anything. Otherwise the key is taken for
    /// `request`. It waits for a call that is using the key, and not for the state's turn.
    pub(crate) async fn recall(
        &self,
        caller: &str,
        idempotency_key: &str,
        request: (Digest, Signature),
    ) -> Result<Option<ReplyRow>> {
        let partition = &self.partition;
        let slot = ReplySlot::open(partition, partition.prefix.reply(caller, idempotency_key));
        let held = slot.turn.take(&self.chain).await.ok_or_else(|| {
            ErrorKind::Deadlock
                .error("the call has the idempotency key of a call that is waiting for it")
                .with_help("give each call a key of its own")
        })?;
        let used = partition.usage(self.epoch).await?.replies;
        let found = if used == 0 { None } else { partition.get(&slot.row).await? };
        let mut expired = None;
        if let Some(bytes) = found {
            let (size, stored) = (bytes.len(), ReplyRow::decode(bytes)?);
            if !partition.states.has_expired(stored.time, SystemTime::now()) {
                return Ok(Some(stored));
            }
            expired = Some((stored.time, size));
        }
        if used.saturating_sub(expired.map_or(0, |(_, size)| rows::weight(size))) >= self.limit {
            return Err(ErrorKind::Overloaded
                .error(format!(
                    "the stored replies have reached their limit of {}",
                    Size(self.limit)
                ))
                .with_help(
                    "wait for some to expire, or raise `state` under [limits] in the policy",
                ));
        }
        let signature = 2 * request.1.as_bytes().len();
        self.grow(2 * slot.row.len() + signature + REPLY_OVERHEAD).await?;
        self.work.lock().claims.push(ReplyClaim {
            held: (held, slot),
            request,
            expired,
            reply: None,
        });
        Ok(None)
    }

    /// Has the commit store `reply` under the key that [`Self::recall`] found free.
    pub(crate) fn remember(&self, reply: StoredReply) {
        let metadata: usize =
            reply.metadata.iter().map(|(key, value)| key.len() + value.len()).sum();
        self.growth.iter().for_each(|growth| growth.add((reply.bytes.len() + metadata) as u64));
        if let Some(claim) = self.work.lock().claims.last_mut() {
            claim.reply = Some(reply);
        }
    }

    /// Has this one's commit store the replies that `other` would, if both are of the same state.
    pub(crate) fn take_claims_of(&self, other: &Self) -> bool {
        let is_same = Arc::ptr_eq(&self.partition, &other.partition) && self.epoch == other.epoch;
        if is_same {
            let claims = std::mem::take(&mut other.work.lock().claims);
            self.work.lock().claims.extend(claims);
        }
        is_same
    }
}

impl ReplyClaim {
    /// Adds the reply to `commit`. The key stays held for as long as the returned `then` lasts.
    pub fn finish(
        self,
        commit: &mut Commit,
        then: Box<dyn FnOnce() + Send>,
    ) -> Box<dyn FnOnce() + Send> {
        let Self { held, request: (request, signature), expired, reply } = self;
        let Some(reply) = reply else { return then };
        let row = &held.1.row;
        if let Some((time, size)) = expired {
            commit.freed.replies += rows::weight(size);
            commit.changes.insert(rows::age(time, row), None);
        }
        let time = unix_millis(SystemTime::now());
        let value = ReplyRow { time, request, signature: Some(signature), reply }.encode();
        commit.added.replies += rows::weight(value.len());
        commit.changes.insert(rows::age(time, row), Some(Bytes::new()));
        commit.changes.insert(row.clone(), Some(value));
        Box::new(move || {
            then();
            drop(held);
        })
    }
}

impl States {
    /// Removes the replies that have been kept for long enough by `now`.
    pub(crate) async fn expire_replies(self: &Arc<Self>, now: SystemTime) -> Result<()> {
        let mut after = None;
        loop {
            let _maintenance = self.maintenance.lock().await;
            let mut ages = self.store.keys(rows::AGES, after.as_deref(), BATCH).await?;
            let mut due: HashMap<Prefix, Vec<_>> = HashMap::new();
            for age in &ages {
                let (time, row) = rows::split_age(age)?;
                if self.has_expired(time, now) {
                    due.entry(Prefix::split(row)?.0).or_default().push((time, row));
                }
            }
            let is_last = due.values().map(Vec::len).sum::<usize>() < BATCH;
            due.retain(|prefix, _| !self.is_purging(prefix));
            let sweeps = due.into_iter().map(|(prefix, due)| self.expire_if_own(prefix, due));
            join_all(sweeps).await.into_iter().collect::<Result<()>>()?;
            if is_last {
                return Ok(());
            }
            after = ages.pop();
        }
    }

    /// Only the owner of a state expires its replies.
    async fn expire_if_own(self: &Arc<Self>, prefix: Prefix, due: Vec<(u64, &[u8])>) -> Result<()> {
        let Some(_owned) = self.ownership.acquire(prefix.shard()).await else { return Ok(()) };
        let partition = self.open(prefix);
        for some in due.chunks(self.deletions_in_a_commit()) {
            expire(partition.clone(), some).await?;
        }
        Ok(())
    }

    fn has_expired(&self, time: u64, now: SystemTime) -> bool {
        u128::from(unix_millis(now).saturating_sub(time)) >= self.keep_replies.as_millis()
    }
}

/// Removes the replies that are `due`. A key that is in use is left for the next time.
async fn expire(partition: Arc<Partition>, due: &[(u64, &[u8])]) -> Result<()> {
    let epoch = partition.epoch();
    partition.usage(epoch).await?;
    let (mut commit, mut keys) = (Commit::default(), Vec::new());
    for &(time, row) in due {
        let slot = ReplySlot::open(&partition, row.to_vec());
        let Some(held) = slot.turn.try_take() else { continue };
        keys.push((held, slot));
        commit.changes.insert(rows::age(time, row), None);
        if let Some(value) = partition.get(row).await?
            && ReplyRow::decode(value.clone())?.time == time
        {
            commit.freed.replies += rows::weight(value.len());
            commit.changes.insert(row.to_vec(), None);
        }
    }
    partition.commit(epoch, commit, Box::new(|| drop(keys))).await
}

impl ReplySlot {
    fn open(partition: &Arc<Partition>, row: Vec<u8>) -> Arc<Self> {
        let mut slots = partition.slots.lock();
        slots.get(&row).and_then(Weak::upgrade).unwrap_or_else(|| {
            let slot = Arc::new(Self { partition: partition.clone(), row, turn: Turn::default() });
            slots.insert(slot.row.clone(), Arc::downgrade(&slot));
            slot
        })
    }
}

impl Drop for ReplySlot {
    fn drop(&mut self) {
        super::forget_if_unused(&mut self.partition.slots.lock(), &self.row);
    }
}
