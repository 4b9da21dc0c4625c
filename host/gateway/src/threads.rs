//! Each group's share of the threads on which doors do long work for it, such as converting large JSON.
//!
//! The threads are the process's, so all of its doors have one table.

use std::{
    collections::HashMap,
    sync::{Arc, LazyLock, Weak},
    thread,
};

use farcall_runtime::doors::lower_thread_priority;
use farcall_wire::{ErrorKind, Result, protocol::Budget};
use parking_lot::Mutex;
use tokio::{
    runtime::Handle,
    sync::{OwnedSemaphorePermit, Semaphore},
};

/// A tenant may keep one part in this many of the cores busy.
const PARTS: usize = 4;

static CORES: LazyLock<usize> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));
/// The queues that are in use, by the id of their group's budget.
static QUEUES: LazyLock<Mutex<HashMap<Option<usize>, Weak<Semaphore>>>> =
    LazyLock::new(Mutex::default);

/// A group's right to one thread.
pub(crate) struct Turn {
    permit: OwnedSemaphorePermit,
    is_tenants: bool,
}

impl Turn {
    /// Waits behind the earlier work of the group whose budget of messages is `group`.
    pub(crate) async fn of(group: Option<&Budget>) -> Self {
        let permit = queue(group).acquire_owned().await.expect("it is never closed");
        Self { permit, is_tenants: group.is_some_and(Budget::is_bounded) }
    }

    /// The thread keeps the turn until `work` ends, even if the caller has left.
    pub(crate) async fn run<T: Send + 'static>(
        self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let done = tokio::task::spawn_blocking(move || {
            let _permit = self.permit;
            if self.is_tenants { at_low_priority(work) } else { Some(work()) }
        });
        let failed = || Err(ErrorKind::Trap.error("the host failed in a conversion"));
        done.await.ok().flatten().unwrap_or_else(failed)
    }
}

/// A pool's thread could not get its priority back, so the work has a thread of its own.
fn at_low_priority<T: Send>(work: impl FnOnce() -> T + Send) -> Option<T> {
    let runtime = Handle::current();
    thread::scope(|scope| {
        let thread = thread::Builder::new().spawn_scoped(scope, || {
            let _entered = runtime.enter();
            lower_thread_priority();
            work()
        });
        thread.ok()?.join().ok()
    })
}

fn queue(group: Option<&Budget>) -> Arc<Semaphore> {
    let (mut queues, id) = (QUEUES.lock(), group.map(Budget::id));
    queues.get(&id).and_then(Weak::upgrade).unwrap_or_else(|| {
        let parts = if group.is_some_and(Budget::is_bounded) { PARTS } else { 1 };
        let queue = Arc::new(Semaphore::new(CORES.div_ceil(parts)));
        queues.retain(|_, queue| queue.strong_count() > 0);
        queues.insert(id, Arc::downgrade(&queue));
        queue
    })
}

#[cfg(test)]
mod tests {
    use std::{
        pin::pin,
        sync::mpsc,
        task::{Context, Waker},
    };

    use super::*;

    fn poll_once<T>(future: impl Future<Output = T>) -> Option<T> {
        match pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
            std::task::Poll::Ready(value) => Some(value),
            std::task::Poll::Pending => None,
        }
    }

    #[tokio::test]
    async fn a_tenant_s_conversions_wait_behind_its_own_though_their_callers_have_left() {
        let [busy, quiet] = [1, 1].map(Budget::new);
        let mut running = Vec::new();
        for _ in 0..CORES.div_ceil(4) {
            let (finish, finished) = mpsc::channel::<()>();
            let work = Turn::of(Some(&busy)).await.run(move || Ok(finished.recv()));
            assert!(poll_once(work).is_none());
            running.push(finish);
        }
        assert!(poll_once(Turn::of(Some(&busy))).is_none());
        assert_eq!(Turn::of(Some(&quiet)).await.run(|| Ok(7)).await.unwrap(), 7);
        running.pop();
        Turn::of(Some(&busy)).await;
    }
}
