//! One unbroken ownership of one shard, and the commits that it fences.
//!
//! A commit goes ahead only if the shard's key in etcd is as this claim last wrote it. A commit that
//! etcd does not answer may still be on its way, and must not land after a later one. So the key is
//! written again, which stops that copy for good, and then the same writes are sent again: nobody else
//! can have changed those rows, so it does not matter whether the first copy landed.
//!
//! With state in PostgreSQL the fence is there, beside the data: the revision of that key, as the shard's
//! epoch. It is raised only when state is first used, so that services with none need no PostgreSQL.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU8, AtomicU64, AtomicUsize, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

use farcall_wire::{Error, ErrorKind, Result};
use futures_util::future::BoxFuture;
use tokio::sync::{Mutex, Notify};

use super::{Cluster, lease::Session, shards::owner_key};
use crate::{
    state::Shard,
    store::{
        Fence, Write, etcd,
        etcd::{Etcd, LeasedKey, PreparedCommit},
        postgres::Postgres,
    },
};

const SERVING: u8 = 0;
/// The shard's calls are finishing, and its instances are stopping.
const LEAVING: u8 = 1;
const ENDED: u8 = 2;
const POLL: Duration = Duration::from_millis(5);

pub(crate) struct ShardClaim {
    pub(super) shard: Shard,
    pub(super) began: Instant,
    session: Arc<Session>,
    rows: Etcd,
    postgres: Option<Postgres>,
    key: LeasedKey,
    /// The revision at which this claim took the key.
    claimed: u64,
    /// The revision at which this claim last wrote the key.
    fence: AtomicU64,
    /// The latest `fence` that PostgreSQL is known to have.
    raised: AtomicU64,
    moving_fence: Mutex<()>,
    phase: AtomicU8,
    closing: Notify,
    guards: AtomicUsize,
}

/// Writes that can be sent more than once.
enum Commit<'a> {
    Etcd(PreparedCommit),
    Postgres(&'a Postgres, Arc<[Write]>),
}

/// A call or a commit that is under way. A claim that is leaving waits for all its guards.
pub(crate) struct ShardGuard(Arc<ShardClaim>);

impl ShardClaim {
    /// Claims the shard in etcd, or returns `None` if another host owns it.
    pub(super) async fn take(cluster: &Cluster, shard: Shard) -> Result<Option<Arc<Self>>> {
        let session = cluster.session();
        let Some((key, claimed)) = cluster.control.take_key(&owner_key(shard), session.id).await?
        else {
            return Ok(None);
        };
        Ok(Some(Arc::new(Self {
            shard,
            began: Instant::now(),
            session,
            rows: cluster.store.rows.clone(),
            postgres: cluster.postgres.clone(),
            key,
            claimed,
            fence: AtomicU64::new(claimed),
            raised: AtomicU64::new(0),
            moving_fence: Mutex::default(),
            phase: AtomicU8::new(SERVING),
            closing: Notify::new(),
            guards: AtomicUsize::new(0),
        })))
    }

    /// Whether this host has surely been the shard's only owner since the claim began.
    pub(crate) fn holds(&self) -> bool {
        self.phase.load(SeqCst) != ENDED && self.session.holds()
    }

    /// Admits a call. A leaving claim admits only nested calls, which running calls may be waiting for.
    pub(super) fn admit(self: &Arc<Self>, nested: bool) -> Option<ShardGuard> {
        let others = self.guards.fetch_add(1, SeqCst);
        let guard = ShardGuard(self.clone());
        let is_open = match self.phase.load(SeqCst) {
            SERVING => true,
            phase => phase == LEAVING && nested && others > 0,
        };
        (is_open && self.session.holds()).then_some(guard)
    }

    /// `unknown` gets the failure of the last copy that was not answered, and the fence that it named.
    async fn try_commit(
        &self,
        writes: Vec<Write>,
        unknown: &mut Option<(Error, u64)>,
    ) -> Result<()> {
        let mut commit = match &self.postgres {
            Some(postgres) => Commit::Postgres(postgres, writes.into()),
            None => Commit::Etcd(self.rows.prepare(writes)?),
        };
        let end = Instant::now() + etcd::RETRY_TIMEOUT;
        loop {
            // The fence is read before the phase, or it could be one that moved after the next claim
            // began.
            let fence = self.raised_fence().await?;
            if self.phase.load(SeqCst) == ENDED {
                return Err(lost());
            }
            let sent = match &mut commit {
                Commit::Etcd(commit) => self.key.commit_if_at(fence, commit).await,
                Commit::Postgres(postgres, writes) => {
                    postgres.commit_at_epoch(self.shard.0, fence, writes.clone()).await
                }
            };
            match sent {
                Ok(true) => return Ok(()),
                // PostgreSQL had this epoch, so another host owns the shard, or commits have been lost.
                Ok(false) if self.postgres.is_some() && self.fence.load(SeqCst) == fence => {
                    self.end()
                }
                Ok(false) => {}
                Err(error) if error.kind() == ErrorKind::UnknownOutcome => {
                    *unknown = Some((error, fence))
                }
                Err(error) => return Err(error),
            }
            self.move_fence(fence).await?;
            if Instant::now() >= end {
                return Err(lost());
            }
        }
    }

    /// The fence, once the store that has the state enforces it.
    async fn raised_fence(&self) -> Result<u64> {
        let fence = self.fence.load(SeqCst);
        let Some(postgres) = self.postgres.as_ref().filter(|_| self.raised.load(SeqCst) < fence)
        else {
            return Ok(fence);
        };
        let _lock = self.moving_fence.lock().await;
        let fence = self.fence.load(SeqCst);
        if self.raised.load(SeqCst) < fence && !postgres.raise_epoch(self.shard.0, fence).await? {
            self.end();
            return Err(lost().with_note(
                "PostgreSQL knows of a later owner; if etcd has been restored, that needed --bump-revision",
            ));
        }
        self.raised.store(fence, SeqCst);
        Ok(fence)
    }

    async fn move_fence(&self, from: u64) -> Result<()> {
        let _lock = self.moving_fence.lock().await;
        if self.fence.load(SeqCst) > from || self.phase.load(SeqCst) == ENDED {
            return Ok(());
        }
        match self.key.rewrite().await? {
            Some(revision) => self.fence.store(revision, SeqCst),
            None => self.end(),
        }
        Ok(())
    }

    pub(super) fn observe_owner(&self, owner: u64, revision: u64) {
        if owner != self.session.id && revision >= self.claimed {
            self.end();
        }
    }

    pub(super) fn leave(&self) {
        self.phase.fetch_max(LEAVING, SeqCst);
        self.closing.notify_one();
    }

    pub(super) fn end(&self) {
        self.phase.store(ENDED, SeqCst);
        self.closing.notify_one();
    }

    /// Waits until the claim is leaving, or has ended.
    pub(super) async fn closing(&self) {
        self.closing.notified().await;
    }

    /// Waits for the claim's calls and commits. After `timeout` it ends the claim, so that they fail.
    pub(super) async fn wait_idle(&self, timeout: Duration) {
        let end = Instant::now() + timeout;
        while self.guards.load(SeqCst) > 0 {
            if Instant::now() >= end {
                self.end();
            }
            tokio::time::sleep(POLL).await;
        }
    }

    /// Ends the claim and frees the shard. If that fails, the shard's next call claims it here again.
    pub(super) async fn release(&self) -> bool {
        self.end();
        self.key.delete_if_at(self.fence.load(SeqCst)).await.unwrap_or(false)
    }
}

impl Fence for ShardClaim {
    fn check(&self) -> Result<()> {
        if self.holds() { Ok(()) } else { Err(lost()) }
    }

    fn claim(&self) -> Option<u64> {
        Some(self.claimed)
    }

    fn raise(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async { self.raised_fence().await.map(drop) })
    }

    fn commit(self: Arc<Self>, writes: Vec<Write>) -> BoxFuture<'static, Result<()>> {
        self.guards.fetch_add(1, SeqCst);
        let guard = ShardGuard(self);
        Box::pin(async move {
            let mut unknown = None;
            match (guard.0.try_commit(writes, &mut unknown).await, unknown) {
                (Err(_), Some((unknown, fence))) => {
                    // Unless the fence has moved, only the next claim stops the copy that is unaccounted for.
                    if guard.0.fence.load(SeqCst) == fence {
                        guard.0.end();
                    }
                    Err(unknown)
                }
                (outcome, _) => outcome,
            }
        })
    }
}

/// The fence of a shard that this host does not own. Nothing passes it.
pub(super) struct Unowned;

impl Fence for Unowned {
    fn check(&self) -> Result<()> {
        Err(lost())
    }

    fn claim(&self) -> Option<u64> {
        None
    }

    fn raise(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async { Ok(()) })
    }

    fn commit(self: Arc<Self>, _: Vec<Write>) -> BoxFuture<'static, Result<()>> {
        Box::pin(async { Err(lost()) })
    }
}

impl ShardGuard {
    /// Checks a finished call's outcome, which is current only if this host still owns the shard.
    pub(crate) fn confirm<T>(&self, outcome: Result<T>) -> Result<T> {
        if outcome.is_err() || self.0.holds() {
            return outcome;
        }
        Err(ErrorKind::UnknownOutcome
            .error("the host's lease lapsed during the call, so its answer may be out of date")
            .with_help("it may have taken effect; repeat it only if that is safe, as with an idempotency key"))
    }
}

impl Drop for ShardGuard {
    fn drop(&mut self) {
        self.0.guards.fetch_sub(1, SeqCst);
    }
}

fn lost() -> Error {
    ErrorKind::Storage
        .error("this host is no longer sure that it owns the state")
        .with_help("none of this call's writes were kept; make it again")
}
