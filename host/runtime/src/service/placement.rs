//! Where a service's calls must run, if its host is one of several. A [`Router`] takes them there.

use std::sync::{Arc, atomic::Ordering::SeqCst};

use farcall_client::{
    BoxFuture, Call, Reply,
    hosting::{boxed, prelude::*},
};
use farcall_wire::{ErrorKind, Result, stream};

use super::{
    ResourceObject, Service, Spec, activation,
    handle::StopCause,
    imports::any_resource,
    objects::gone,
    pool::{Pool, StopScope},
};
use crate::{
    base::LoneHost,
    state::{OwnershipGuard, Shard},
};

/// Takes a call to the host that must serve it.
pub(crate) trait Router: Send + Sync {
    /// Ends in [`Service::serve`], here or on another host.
    fn route<'a>(
        &'a self,
        service: &'a Arc<Service>,
        this: Option<&'a ResourceObject>,
        call: Call,
    ) -> BoxFuture<'a, Result<Reply>>;
}

impl Router for LoneHost {
    fn route<'a>(
        &'a self,
        service: &'a Arc<Service>,
        this: Option<&'a ResourceObject>,
        call: Call,
    ) -> BoxFuture<'a, Result<Reply>> {
        let call = Box::new(call);
        boxed(|| service.serve(this, call))
    }
}

impl Service {
    /// Whether the service is in the registry, and so means the same at every host. A plugin or a
    /// parcel is not.
    pub(crate) fn is_bound(&self) -> bool {
        self.is_bound.load(SeqCst)
    }

    pub(crate) fn mark_bound(&self) {
        self.is_bound.store(true, SeqCst);
    }

    pub(crate) fn returns_resources(&self) -> bool {
        let contract = self.version().contract();
        let mut results = contract.functions().iter().filter_map(|it| it.result());
        any_resource(results.clone(), |_| true) || results.any(stream::is_in)
    }

    /// The shard whose owner must serve `call`, or `None` if it runs wherever it is made.
    pub(crate) fn shard_of(
        &self,
        this: Option<&ResourceObject>,
        call: &Call,
    ) -> Result<Option<Shard>> {
        let spec = &self.version.read().spec;
        Ok(match this {
            _ if !self.is_bound() => None,
            Some(this) if spec.needs_owner() => {
                let pool = this.pool().ok_or_else(gone)?;
                Some(Shard::of(spec.state, pool.key.as_deref()))
            }
            // With the wrong kind of key, it is refused here.
            None if spec.is_keyed() == call.routing().key.is_some()
                && (spec.needs_owner() || call.idempotency_key.is_some()) =>
            {
                Some(Shard::of(spec.state, call.routing().key.as_deref()))
            }
            _ => None,
        })
    }

    /// For a call or a stream that has waited: the shard may have been lost, or a rebind may have given it one.
    pub(super) fn check_owner_of(&self, spec: &Spec, key: Option<&str>) -> Result<()> {
        if !self.is_bound() || !spec.needs_owner() {
            return Ok(());
        }
        let fence = self.executor.states.ownership.fence(Shard::of(spec.state, key));
        if fence.is_none_or(|fence| fence.check().is_ok()) {
            return Ok(());
        }
        Err(ErrorKind::UnknownOutcome
            .error(format!("the stream ends, since {}", StopCause::Moved.describe())))
    }

    /// Succeeds if this host is the one to keep the service running. It stays so while the guard is held.
    pub(super) async fn acquire(&self) -> Option<OwnershipGuard> {
        let spec = &self.version().spec;
        if !self.is_bound() || !spec.needs_owner() {
            return Some(Box::new(()));
        }
        self.executor.states.ownership.acquire(Shard::of(spec.state, None)).await
    }

    /// Stops its instances in `shard`, and waits until they have stopped.
    pub(crate) async fn stop_shard(&self, shard: Shard) {
        let pools: Vec<_> =
            self.owned_pools().filter(|(own, _)| *own == shard).map(|(_, pool)| pool).collect();
        pools.iter().for_each(|pool| pool.stop_all(StopScope::All, StopCause::Moved));
        activation::settled(pools).await;
    }

    /// Whether its calls may wait for ever, and so end only when their instance is stopped.
    pub(crate) fn is_concurrent(&self) -> bool {
        self.version().is_concurrent()
    }

    /// The shards with an instance that may not be stopped merely to even out the hosts.
    pub(crate) fn pinned_shards(&self) -> impl Iterator<Item = Shard> {
        let stays =
            self.version().idle_time().is_none() && self.activity.instances.load(SeqCst) > 0;
        self.owned_pools()
            .filter(move |(_, pool)| stays || pool.resources() > 0)
            .map(|(shard, _)| shard)
    }

    fn owned_pools(&self) -> impl Iterator<Item = (Shard, Arc<Pool>)> {
        let version = self.version();
        let pools = if version.spec.needs_owner() { self.pools() } else { Vec::new() };
        pools
            .into_iter()
            .map(move |pool| (Shard::of(version.spec.state, pool.key.as_deref()), pool))
    }
}
