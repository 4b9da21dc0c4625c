//! A lock for each name that is being changed, and a global lock with which pruning holds up all
//! changes.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
    time::Duration,
};

use farcall_wire::{ErrorKind, Name, Result};
use parking_lot::Mutex;
use tokio::sync::{OwnedMutexGuard, RwLock, RwLockWriteGuard};

/// How long pruning waits for a moment in which no name is being changed.
const MAX_WAIT: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(10);

type Lock = tokio::sync::Mutex<()>;

#[derive(Default)]
pub(in crate::registry) struct NameLocks {
    locks: Mutex<HashMap<Name, Weak<Lock>>>,
    global: RwLock<()>,
}

impl NameLocks {
    pub(in crate::registry) async fn lock(&self, name: &Name) -> OwnedMutexGuard<()> {
        let lock = {
            let mut locks = self.locks.lock();
            locks.retain(|_, lock| lock.strong_count() > 0);
            let lock = locks.get(name).and_then(Weak::upgrade).unwrap_or_default();
            locks.insert(name.clone(), Arc::downgrade(&lock));
            lock
        };
        // The name is in the table by now, so pruning either sees it there or blocks it at the global
        // lock.
        drop(self.global.read().await);
        lock.lock_owned().await
    }

    /// The lock of `name`, if it is held or waited for.
    pub(in crate::registry) fn get(&self, name: &Name) -> Option<Arc<Lock>> {
        self.locks.lock().get(name).and_then(Weak::upgrade)
    }

    /// The names that are being changed, and some that were a moment ago.
    pub(super) fn names(&self) -> Vec<Name> {
        self.locks.lock().keys().cloned().collect()
    }

    pub(super) fn is_any_held(&self) -> bool {
        self.locks.lock().values().any(|lock| lock.strong_count() > 0)
    }

    /// Holds up every change to a name, from a moment in which there is none until the guard is
    /// dropped. It never waits while holding the global lock, or one slow download would hold up every
    /// bind.
    pub(in crate::registry) async fn lock_all(&self) -> Result<RwLockWriteGuard<'_, ()>> {
        let locked = async {
            loop {
                let global = self.global.write().await;
                if !self.is_any_held() {
                    return global;
                }
                drop(global);
                tokio::time::sleep(POLL).await;
            }
        };
        tokio::time::timeout(MAX_WAIT, locked).await.map_err(|_| {
            ErrorKind::Overloaded
                .error("a bind is under way, and may need code that looks unused")
                .with_help("try again when it is done")
        })
    }
}
