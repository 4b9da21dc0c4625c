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
pub(super) struct Held {
    holder: Arc<Mutex<Option<u64>>>,
    _guard: OwnedMutexGuard<()>,
}

impl Turn {
    /// Waits for the turn, unless its holder is in `chain`, whose last mark is the caller's own.
    pub async fn take(&self, chain: &[u64]) -> Option<Held> {
        if self.holder.lock().is_some_and(|mark| chain.contains(&mark)) {
            return None;
        }
        let guard = self.lock.clone().lock_owned().await;
        *self.holder.lock() = chain.last().copied();
        Some(Held { holder: self.holder.clone(), _guard: guard })
    }

    pub fn try_take(&self) -> Option<Held> {
        let guard = self.lock.clone().try_lock_owned().ok()?;
        Some(Held { holder: self.holder.clone(), _guard: guard })
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        *self.holder.lock() = None;
    }
}
