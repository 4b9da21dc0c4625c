//! The shards that this host owns, from their claim to their release.
//!
//! A shard is claimed when it is first needed. Its next claim here cannot begin until every call and
//! instance of the last has gone, so no instance remembers what another host has since changed. Shards
//! belong to the cluster and not to each service, so placement is at most 1,024 entries, which every
//! host keeps in memory.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use farcall_wire::Result;
use futures_util::future::{BoxFuture, join_all};
use parking_lot::RwLock;
use tokio::time::{sleep, timeout};

use super::{
    Cluster,
    claim::{ShardClaim, ShardGuard},
};
use crate::{
    state::{Ownership, OwnershipGuard, Shard},
    store::Fence,
};

pub(super) const OWNERS: &str = "owner/";
/// How long the calls to a shard that is leaving get to finish.
const HANDOVER_TIME: Duration = Duration::from_secs(30);
/// How often instances that queued calls have woken are stopped again, while their shard leaves.
const STOP_PERIOD: Duration = Duration::from_millis(100);
const REBALANCE_PERIOD: Duration = Duration::from_secs(5);
/// A delay, so that the changes which one event causes are handled together.
const DEBOUNCE_TIME: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct ShardSlot {
    claim: RwLock<Option<Arc<ShardClaim>>>,
    /// Keeps the calls that wait for an owner in order. Only the holder of this lock may claim the
    /// shard.
    pub(super) queue: tokio::sync::Mutex<()>,
    pub(super) queued: AtomicUsize,
}

impl ShardSlot {
    pub(super) fn claim(&self) -> Option<Arc<ShardClaim>> {
        self.claim.read().clone()
    }

    pub(super) fn admit(&self, nested: bool) -> Option<ShardGuard> {
        self.claim.read().as_ref()?.admit(nested)
    }
}

impl Ownership for Arc<Cluster> {
    fn fence(&self, shard: Shard) -> Option<Arc<dyn Fence>> {
        Some(self.slots[shard.0].claim().map_or_else(|| self.unowned.clone(), |claim| claim as _))
    }

    fn acquire(&self, shard: Shard) -> BoxFuture<'_, Option<OwnershipGuard>> {
        Box::pin(async move { Some(Box::new(self.claim_if_due(shard).await?) as _) })
    }
}

impl Cluster {
    /// Returns a guard for background work, if the shard is this host's, or is free and should be.
    async fn claim_if_due(self: &Arc<Self>, shard: Shard) -> Option<ShardGuard> {
        let slot = &self.slots[shard.0];
        if slot.claim().is_none() && self.is_due_here(shard) {
            let _queue = slot.queue.lock().await;
            if slot.claim().is_none() && self.try_claim(shard).await.is_err() {
                self.wake_rebalancer.notify_one();
            }
        }
        slot.admit(false)
    }

    fn is_due_here(&self, shard: Shard) -> bool {
        let (own, view) = (self.id(), self.view.read());
        let preferred = || view.preferred(shard.0 as u64).map_or(0, |member| member.id);
        self.may_claim()
            && own == Some(view.owners[shard.0]).filter(|id| *id != 0).unwrap_or_else(preferred)
    }

    pub(super) fn may_claim(&self) -> bool {
        !self.leaving.load(SeqCst) && self.address.get().is_some() && self.is_in_touch()
    }

    /// Returns whether this host won the shard. The caller holds the slot's queue lock, and the slot is
    /// empty.
    pub(super) async fn try_claim(self: &Arc<Self>, shard: Shard) -> Result<bool> {
        let Some(claim) = ShardClaim::take(self, shard).await? else { return Ok(false) };
        *self.slots[shard.0].claim.write() = Some(claim.clone());
        // A drain or a new lease that began meanwhile has not seen it.
        if self.leaving.load(SeqCst) || !claim.holds() {
            claim.leave();
        }
        self.spawn(|cluster| cluster.stop_shard(claim));
        Ok(true)
    }

    pub(super) fn claims(&self) -> impl Iterator<Item = Arc<ShardClaim>> {
        self.slots.iter().filter_map(ShardSlot::claim)
    }

    async fn stop_shard(self: Arc<Self>, claim: Arc<ShardClaim>) {
        claim.closing().await;
        let services =
            || self.registry().map(|registry| registry.bindings.services()).unwrap_or_default();
        // An async call may wait for ever, so its instance is stopped without waiting for it.
        let wait_idle = async |timeout| {
            let stop_waiting_calls = async {
                loop {
                    let concurrent =
                        Vec::from_iter(services().into_iter().filter(|it| it.is_concurrent()));
                    join_all(concurrent.iter().map(|service| service.stop_shard(claim.shard)))
                        .await;
                    tokio::time::sleep(STOP_PERIOD).await;
                }
            };
            tokio::select! { biased; () = claim.wait_idle(timeout) => {}, () = stop_waiting_calls => {} }
        };
        wait_idle(HANDOVER_TIME).await;
        // Instances are stopped twice: first while they can commit, and later any that the last calls
        // woke.
        join_all(services().iter().map(|service| service.stop_shard(claim.shard))).await;
        wait_idle(HANDOVER_TIME).await;
        if claim.release().await {
            // The view is updated ahead of the watch, or the waiting calls would claim the shard back.
            let (own, owner) = (self.id(), &mut self.view.write().owners[claim.shard.0]);
            *owner = if *owner == own { 0 } else { *owner };
        }
        wait_idle(Duration::ZERO).await;
        join_all(services().iter().map(|service| service.stop_shard(claim.shard))).await;
        *self.slots[claim.shard.0].claim.write() = None;
        self.updates.send_replace(());
        self.wake_rebalancer.notify_one();
    }

    /// Starts the services that are to be kept running, and gives up shards that are due elsewhere.
    pub(super) async fn rebalance(self: Arc<Self>) {
        let mut is_due = false;
        loop {
            is_due |= timeout(REBALANCE_PERIOD, self.wake_rebalancer.notified()).await.is_ok();
            sleep(DEBOUNCE_TIME).await;
            let Ok(registry) = self.registry() else { return };
            if !self.may_claim() {
                continue;
            }
            is_due = is_due && registry.restart_services().await.is_err();
            let own = self.id();
            let is_due_elsewhere = |shard: Shard| {
                self.view.read().preferred(shard.0 as u64).is_some_and(|it| it.id != own)
            };
            let mut leaving: Vec<_> =
                self.claims().filter(|claim| is_due_elsewhere(claim.shard)).collect();
            // A recent claim stays, since it was made here because the preferred host could not be
            // reached.
            leaving.retain(|claim| claim.began.elapsed() >= REBALANCE_PERIOD);
            for service in
                if leaving.is_empty() { Vec::new() } else { registry.bindings.services() }
            {
                service
                    .pinned_shards()
                    .for_each(|shard| leaving.retain(|claim| claim.shard != shard));
            }
            leaving.iter().for_each(|claim| claim.leave());
        }
    }
}

pub(super) fn owner_key(shard: Shard) -> String {
    format!("{OWNERS}{}", shard.0)
}
