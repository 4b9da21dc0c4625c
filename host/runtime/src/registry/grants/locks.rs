//! Each service's locks on its grants, and their count. No service waits for another's.
//!
//! The count is not stored, since a member of the cluster that is an earlier release would not keep it.

use std::{
    collections::HashMap,
    ops::Deref,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use farcall_wire::ObjectId;
use parking_lot::Mutex;
use tokio::sync::{OwnedRwLockWriteGuard, RwLock, RwLockReadGuard};

/// A smaller count is quick to make again, so it is not kept while its service's grants are left alone.
const WORTH_KEEPING: usize = 64;
/// The least time between two counts of one service's grants in a cluster.
const RECOUNT_PERIOD: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Locks {
    services: Mutex<HashMap<ObjectId, Arc<ServiceLocks>>>,
    /// How many changes to any service's grants the cluster has told of.
    changes: AtomicUsize,
}

#[derive(Default)]
pub(in crate::registry) struct ServiceLocks {
    /// Held while a grant is made. Its queue holds up neither calls nor a revocation.
    pub(super) making: tokio::sync::Mutex<()>,
    /// Shared while a grant is made or loaded, and exclusive while some are ended.
    ending: Arc<RwLock<()>>,
    count: Mutex<Option<Count>>,
}

struct Count {
    grants: usize,
    /// When the store was counted, and [`Locks::changes`] then.
    taken: (Instant, usize),
}

/// The right to end a service's grants.
pub(in crate::registry) struct Exclusive {
    _guard: OwnedRwLockWriteGuard<()>,
    locks: Arc<ServiceLocks>,
}

impl Locks {
    pub(super) fn of(&self, service: ObjectId) -> Arc<ServiceLocks> {
        let mut services = self.services.lock();
        if services.len() == services.capacity() {
            services.retain(|_, it| {
                Arc::strong_count(it) > 1
                    || it.count.lock().as_ref().is_some_and(|count| count.grants >= WORTH_KEEPING)
            });
            let room = services.len().max(16);
            services.reserve(room);
        }
        services.entry(service).or_default().clone()
    }

    pub(super) fn note_changes(&self, count: usize) {
        self.changes.fetch_add(count, Relaxed);
    }

    pub(super) fn changes(&self) -> usize {
        self.changes.load(Relaxed)
    }
}

impl ServiceLocks {
    pub(super) async fn shared(&self) -> RwLockReadGuard<'_, ()> {
        self.ending.read().await
    }

    pub(super) async fn exclusive(self: Arc<Self>) -> Exclusive {
        Exclusive { _guard: self.ending.clone().write_owned().await, locks: self }
    }

    /// The count, unless it is unknown, or other hosts may have taken it across `limit`.
    pub(super) fn count(&self, changes: usize, limit: usize) -> Option<usize> {
        let count = self.count.lock();
        let &Count { grants, taken: (at, changes_then) } = count.as_ref()?;
        let unseen = changes.wrapping_sub(changes_then);
        let is_in_doubt = unseen > 0 && grants.saturating_add(unseen) >= limit;
        (!is_in_doubt || at.elapsed() < RECOUNT_PERIOD).then_some(grants)
    }

    pub(super) fn set_count(&self, grants: usize, changes: usize) {
        *self.count.lock() = Some(Count { grants, taken: (Instant::now(), changes) });
    }

    pub(super) fn adjust_count(&self, by: isize) {
        if let Some(count) = &mut *self.count.lock() {
            count.grants = count.grants.saturating_add_signed(by);
        }
    }

    pub(super) fn forget_count(&self) {
        *self.count.lock() = None;
    }
}

impl Deref for Exclusive {
    type Target = ServiceLocks;

    fn deref(&self) -> &ServiceLocks {
        &self.locks
    }
}
