//! A fair lock that knows which call holds it, so that a call never waits for its own caller.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::{sync, sync::OwnedMutexGuard};

#[derive(Clone, Default)]
pub(super) struct Turn {
    lock: Arc<sync::Mutex<()>>,
    holder: Arc<Mutex<Option<u64>>>,
}

/// The turn, until this is dropped.
pub(super) struct TurnGuard {
    holder: Arc<Mutex<Option<u64>>>,
    _guard: OwnedMutexGuard<()>,
}

impl Turn {
    /// Waits for the turn, unless its holder is in `chain`, whose last mark is the caller's own.
    pub async fn take(&self, chain: &[u64]) -> Option<TurnGuard> {
        if self.holder.lock().is_some_and(|mark| chain.contains(&mark)) {
            return None;
        }
        let guard = self.lock.clone().lock_owned().await;
        *self.holder.lock() = chain.last().copied();
        Some(TurnGuard { holder: self.holder.clone(), _guard: guard })
    }

    pub fn try_take(&self) -> Option<TurnGuard> {
        let guard = self.lock.clone().try_lock_owned().ok()?;
        Some(TurnGuard { holder: self.holder.clone(), _guard: guard })
    }
}

impl Drop for TurnGuard {
    fn drop(&mut self) {
        *self.holder.lock() = None;
    }
}
