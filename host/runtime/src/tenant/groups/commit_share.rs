//! A tenant's share of the store's queue of commits. Past it, the tenant's own commits wait, so
//! that others' wait behind little and are never refused.

use std::{sync::Arc, time::Duration};

use farcall_wire::Result;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::{
    sync::Semaphore,
    time::{Instant, sleep_until},
};

const BYTES: u32 = 16 << 20;
/// Each commit counts for at least this, which bounds their number too.
const MIN_COMMIT: u32 = 64 << 10;
/// A group gives etcd one commit over this size at a time, so that groups take turns.
const LARGE_FOR_ETCD: usize = 8 << 10;
/// etcd keeps every version of a value until it compacts, so there a tenant has this budget of `writes`.
const ETCD_BYTES_A_SECOND: u64 = 1 << 20;
const BURST: Duration = Duration::from_secs(16);

#[derive(Clone)]
pub(crate) struct CommitShare(Arc<Shared>);

struct Shared {
    room: Arc<Semaphore>,
    large: Semaphore,
    pace: Mutex<Pace>,
}

/// The budget of bytes written.
#[derive(Default)]
struct Pace {
    bytes_a_second: Option<u64>,
    is_tenant: bool,
    /// When all that has been written will have been paid for.
    paid_at: Option<Instant>,
}

impl CommitShare {
    pub(crate) fn new() -> Self {
        let (room, large) = (Arc::new(Semaphore::new(BYTES as usize)), Semaphore::new(1));
        Self(Arc::new(Shared { room, large, pace: Mutex::default() }))
    }

    pub(super) fn set_pace(&self, bytes_a_second: Option<u64>, is_tenant: bool) {
        let mut pace = self.0.pace.lock();
        let paid_at = pace.paid_at.filter(|_| pace.bytes_a_second == bytes_a_second);
        *pace = Pace { bytes_a_second, is_tenant, paid_at };
    }

    pub(super) fn is_paced(&self) -> bool {
        self.0.pace.lock().bytes_a_second.is_some()
    }

    /// As [`submit`](Self::submit), for a store that has less to give.
    pub(crate) fn submit_to_etcd(
        &self,
        bytes: usize,
        commit: impl FnOnce() -> BoxFuture<'static, Result<()>> + Send + 'static,
    ) -> BoxFuture<'static, Result<()>> {
        let (due, share) = (self.0.pace.lock().charge(bytes, true, Instant::now()), self.clone());
        Box::pin(async move {
            if let Some(due) = due {
                sleep_until(due).await;
            }
            let _turn =
                if bytes > LARGE_FOR_ETCD { share.0.large.acquire().await.ok() } else { None };
            share.in_room(bytes, commit).await
        })
    }

    /// Calls `commit` once the group's budget of `writes` allows it, and there is room.
    pub(crate) fn submit(
        &self,
        bytes: usize,
        commit: impl FnOnce() -> BoxFuture<'static, Result<()>> + Send + 'static,
    ) -> BoxFuture<'static, Result<()>> {
        let due = self.0.pace.lock().charge(bytes, false, Instant::now());
        let Some(due) = due else { return self.in_room(bytes, commit) };
        let share = self.clone();
        Box::pin(async move {
            sleep_until(due).await;
            share.in_room(bytes, commit).await
        })
    }

    /// Calls `commit` at once if there is room for `bytes`, and otherwise when there is. A commit
    /// that is larger than the share goes alone.
    fn in_room(
        &self,
        bytes: usize,
        commit: impl FnOnce() -> BoxFuture<'static, Result<()>> + Send + 'static,
    ) -> BoxFuture<'static, Result<()>> {
        let cost = u32::try_from(bytes).unwrap_or(BYTES).clamp(MIN_COMMIT, BYTES);
        let room = self.0.room.clone();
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
        _ = self.0.room.acquire_many(BYTES).await;
    }
}

impl Pace {
    /// Counts `bytes`, and returns when they may be written, unless that is now.
    fn charge(&mut self, bytes: usize, is_etcd: bool, now: Instant) -> Option<Instant> {
        let usual = (is_etcd && self.is_tenant).then_some(ETCD_BYTES_A_SECOND);
        let cost =
            Duration::from_secs_f64(bytes as f64 / self.bytes_a_second.or(usual)?.max(1) as f64);
        let paid_at = *self.paid_at.insert(self.paid_at.map_or(now, |then| then.max(now)) + cost);
        (paid_at > now + BURST).then(|| paid_at - BURST)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

    use futures_util::FutureExt as _;

    use super::*;

    #[test]
    fn in_etcd_a_tenant_writes_a_burst_and_then_a_mebibyte_a_second() {
        let (mut pace, now) = (Pace { is_tenant: true, ..Pace::default() }, Instant::now());
        let after = |seconds| now + Duration::from_secs(seconds);
        assert_eq!(pace.charge(1 << 30, false, now), None);
        assert_eq!(pace.charge(16 << 20, true, now), None);
        assert_eq!(pace.charge(2 << 20, true, now), Some(after(2)));
        assert_eq!(pace.charge(17 << 20, true, after(1000)), Some(after(1001)));
        assert_eq!(Pace::default().charge(1 << 30, true, now), None);
    }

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
