//! A tenant's share of the store's queue of commits. Past it, the tenant's own commits wait, so
//! that others' wait behind little and are never refused.

use std::sync::Arc;

use farcall_wire::Result;
use futures_util::future::BoxFuture;
use tokio::sync::Semaphore;

const BYTES: u32 = 16 << 20;
/// Each commit counts for at least this, which bounds their number too.
const MIN_COMMIT: u32 = 64 << 10;

#[derive(Clone)]
pub(crate) struct CommitShare(Arc<Semaphore>);

impl CommitShare {
    pub(super) fn new() -> Self {
        Self(Arc::new(Semaphore::new(BYTES as usize)))
    }

    /// Calls `commit` at once if there is room for `bytes`, and otherwise when there is. A commit
    /// that is larger than the share goes alone.
    pub(crate) fn submit(
        &self,
        bytes: usize,
        commit: impl FnOnce() -> BoxFuture<'static, Result<()>> + Send + 'static,
    ) -> BoxFuture<'static, Result<()>> {
        let cost = u32::try_from(bytes).unwrap_or(BYTES).clamp(MIN_COMMIT, BYTES);
        let room = self.0.clone();
        if let Ok(permit) = room.clone().try_acquire_many_owned(cost) {
            let committed = commit();
            return Box::pin(async move {
                let _permit = permit;
                committed.await
            });
        }
        Box::pin(async move {
            let _permit = room.acquire_many(cost).await;
            commit().await
        })
    }

    /// Waits until the commits that have been submitted have ended.
    pub(super) async fn drained(&self) {
        _ = self.0.acquire_many(BYTES).await;
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

    use futures_util::FutureExt as _;

    use super::*;

    #[tokio::test]
    async fn commits_past_a_groups_share_wait_outside_the_store() {
        let (share, queued) = (CommitShare::new(), Arc::new(AtomicUsize::new(0)));
        let submit = |bytes| {
            let queued = queued.clone();
            share.submit(bytes, move || {
                queued.fetch_add(1, SeqCst);
                Box::pin(async { Ok(()) })
            })
        };
        let small = Vec::from_iter((0..256).map(|_| submit(1)));
        let mut large = submit(1 << 30);
        assert!((&mut large).now_or_never().is_none());
        assert_eq!(queued.load(SeqCst), 256);
        drop(small);
        large.await.unwrap();
        assert_eq!(queued.load(SeqCst), 257);
    }
}
