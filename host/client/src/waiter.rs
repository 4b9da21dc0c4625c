//! The runtime behind [blocking calls](crate::blocking).

use std::{thread, time::Duration};

use parking_lot::{Condvar, Mutex};
use tokio::{
    runtime::{Builder, Handle, Runtime},
    sync::Notify,
};

/// The background thread takes over after one or two of these periods without a call.
const IDLE_PERIOD: Duration = Duration::from_millis(2);

/// One of the threads that are in `block_on` runs the tasks, and hands that on when it leaves.
pub struct Waiter {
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

impl Waiter {
    /// Starts a runtime, and the thread that stands in for callers. Both last as long as the process.
    pub fn start() -> &'static Self {
        let runtime = Builder::new_current_thread().enable_all().build();
        let waiter = &*Box::leak(Box::new(Self {
            runtime: runtime.expect("a runtime can be started"),
            callers: Mutex::default(),
            call_ended: Condvar::new(),
            make_way: Notify::new(),
        }));
        let stand_in =
            thread::Builder::new().name("farcall".to_owned()).spawn(|| waiter.stand_in());
        stand_in.map(|_| waiter).expect("a thread can be started")
    }

    /// Blocks until `future` has ended.
    pub fn wait<F: Future>(&self, future: F) -> F::Output {
        let _waiting = Waiting::start(self);
        self.runtime.block_on(future)
    }

    /// For work that nobody blocks on.
    pub fn handle(&self) -> &Handle {
        self.runtime.handle()
    }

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

struct Waiting<'a>(&'a Waiter);

impl<'a> Waiting<'a> {
    fn start(shared: &'a Waiter) -> Self {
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
