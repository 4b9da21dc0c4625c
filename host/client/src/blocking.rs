//! Blocking calls, for programs with no async runtime. A thread that waits for a call also runs the
//! connections, because a hop to a background thread and back costs as much as the call. Between calls,
//! one background thread keeps the connections and leases alive.

use std::{sync::LazyLock, thread, time::Duration};

use farcall_wire::Result;
use parking_lot::{Condvar, Mutex};
use tokio::{
    runtime::{Builder, Runtime},
    sync::Notify,
};

use crate::Stub;

/// The background thread takes over after one or two of these periods without a call.
const IDLE_PERIOD: Duration = Duration::from_millis(2);

/// As [`lookup`](crate::lookup()), for a blocking stub.
pub fn lookup<S: Stub>(target: &str) -> Result<S> {
    wait(crate::lookup(target))
}

/// Waits for any future of this crate, such as a [`Pending`](crate::Pending) call with options.
///
/// # Panics
///
/// In async code, where it would block other tasks. Use the async stub there.
pub fn wait<F: Future>(future: F) -> F::Output {
    let _waiting = Waiting::start(&SHARED);
    SHARED.runtime.block_on(future)
}

static SHARED: LazyLock<SharedRuntime> = LazyLock::new(|| {
    let stand_in = thread::Builder::new().name("farcall".to_owned()).spawn(|| SHARED.stand_in());
    let runtime = stand_in.and_then(|_| Builder::new_current_thread().enable_all().build());
    SharedRuntime {
        runtime: runtime.expect("a thread and a runtime can be started"),
        callers: Mutex::default(),
        call_ended: Condvar::new(),
        make_way: Notify::new(),
    }
});

/// One of the threads that are in `block_on` runs the tasks, and hands that on when it leaves.
struct SharedRuntime {
    runtime: Runtime,
    callers: Mutex<Callers>,
    call_ended: Condvar,
    make_way: Notify,
}

#[derive(Default)]
struct Callers {
    waiting: usize,
    ended: u64,
    is_stood_in_for: bool,
}

impl SharedRuntime {
    fn stand_in(&self) {
        loop {
            let ended = self.callers.lock().ended;
            thread::sleep(IDLE_PERIOD);
            let mut callers = self.callers.lock();
            if callers.ended != ended {
                continue;
            }
            if callers.waiting > 0 {
                self.call_ended.wait(&mut callers);
                continue;
            }
            callers.is_stood_in_for = true;
            drop(callers);
            self.runtime.block_on(self.make_way.notified());
        }
    }
}

struct Waiting<'a>(&'a SharedRuntime);

impl<'a> Waiting<'a> {
    fn start(shared: &'a SharedRuntime) -> Self {
        let mut callers = shared.callers.lock();
        callers.waiting += 1;
        if std::mem::take(&mut callers.is_stood_in_for) {
            shared.make_way.notify_one();
        }
        Self(shared)
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        let mut callers = self.0.callers.lock();
        callers.waiting -= 1;
        callers.ended += 1;
        self.0.call_ended.notify_one();
    }
}
