//! Sends commits to a server one at a time, in the order in which they were made.

use std::sync::Arc;

use farcall_wire::Result;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, oneshot};

use super::Outcome;

const QUEUED_COMMITS: usize = 1024;

pub(super) struct CommitQueue {
    store: &'static str,
    /// A channel that closes when the last commit in the queue has ended.
    last: Mutex<Option<oneshot::Receiver<()>>>,
    permits: Arc<Semaphore>,
}

impl CommitQueue {
    pub fn new(store: &'static str) -> Self {
        Self { store, last: Mutex::default(), permits: Arc::new(Semaphore::new(QUEUED_COMMITS)) }
    }

    /// Runs `commit` after those before it, even if the future is dropped.
    pub fn push(
        &self,
        commit: impl Future<Output = Result<Outcome>> + Send + 'static,
    ) -> BoxFuture<'static, Result<Outcome>> {
        let Ok(permit) = self.permits.clone().try_acquire_owned() else {
            return Box::pin(std::future::ready(Err(super::queue_full(self.store))));
        };
        let (done, next) = oneshot::channel::<()>();
        let before = self.last.lock().replace(next);
        let task = tokio::spawn(async move {
            let _held = (permit, done);
            if let Some(before) = before {
                _ = before.await;
            }
            commit.await
        });
        Box::pin(async move { task.await.map_err(super::stopped_during_commit)? })
    }
}
