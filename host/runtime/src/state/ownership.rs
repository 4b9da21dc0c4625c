//! Which host may write a key's state. Where hosts share a store, the keys fall into shards,
//! and each shard has one owner at a time.

use std::sync::Arc;

use farcall_client::hosting::{SHARDS, key_shard};
use farcall_wire::ObjectId;
use futures_util::future::BoxFuture;

use crate::{base::LoneHost, store::Fence};

/// One of the parts into which all that needs an owner is divided.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Shard(pub(crate) usize);

impl Shard {
    /// A key's shard goes by the state's id and not the service's, since state can change services.
    pub(crate) fn of(state: ObjectId, key: Option<&str>) -> Self {
        let [low, high, ..] = *state.as_bytes();
        Self((usize::from(u16::from_le_bytes([low, high])) + key_shard(key)) % SHARDS)
    }

    pub(crate) fn all() -> impl Iterator<Item = Self> {
        (0..SHARDS).map(Self)
    }
}

/// Keeps a shard with this host until it is dropped, unless the host loses its lease.
pub(crate) type OwnershipGuard = Box<dyn Send + Sync>;

pub(crate) trait Ownership: Send + Sync {
    /// The fence that commits to the shard must pass, or `None` if no other host could write it. It
    /// is the same fence for as long as the owner has not changed.
    fn fence(&self, shard: Shard) -> Option<Arc<dyn Fence>>;

    /// For work that no caller asked for: succeeds if the shard is this host's, or is free and is due to be.
    fn acquire(&self, shard: Shard) -> BoxFuture<'_, Option<OwnershipGuard>>;
}

impl Ownership for LoneHost {
    fn fence(&self, _: Shard) -> Option<Arc<dyn Fence>> {
        None
    }

    fn acquire(&self, _: Shard) -> BoxFuture<'_, Option<OwnershipGuard>> {
        Box::pin(async { Some(Box::new(()) as _) })
    }
}
