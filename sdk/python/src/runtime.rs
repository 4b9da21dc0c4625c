//! Waiting without the GIL, and what a `fork` leaves behind.

use std::{
    mem::ManuallyDrop,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use farcall_client::{BoxFuture, hosting::Waiter};
use farcall_wire::{ErrorKind, Result};
use parking_lot::Mutex;
use pyo3::prelude::*;
use tokio::task::AbortHandle;

use crate::Outcome;

/// How often a waiting thread lets Python handle its signals.
const SIGNAL_PERIOD: Duration = Duration::from_millis(50);

/// How many forks lie between the first process and this one.
static FORKS: AtomicU64 = AtomicU64::new(0);
/// It is locked only with the GIL held, and so never during a fork.
static WAITER: Mutex<Option<(u64, &'static Waiter)>> = Mutex::new(None);
static IS_EXITING: AtomicBool = AtomicBool::new(false);

/// Makes the Python value of an operation that has ended.
pub type Finish = Box<dyn FnOnce(Python<'_>) -> Outcome + Send>;

/// A value that belongs to the process that made it. After a fork it is neither used nor dropped,
/// since its sockets are the parent's and its threads are gone.
pub struct OfProcess<T>(u64, ManuallyDrop<Option<T>>);

/// An operation for asyncio.
#[pyclass(frozen)]
pub struct Pending {
    work: Mutex<Option<BoxFuture<'static, Result<Finish>>>>,
    outcome: Arc<Mutex<Option<Result<Finish>>>>,
    task: Mutex<Option<AbortHandle>>,
}

#[pyfunction]
pub fn note_fork() {
    FORKS.fetch_add(1, SeqCst);
}

#[pyfunction]
pub fn note_exit() {
    IS_EXITING.store(true, SeqCst);
}

/// Runs Python code on one of farcall's threads, unless the interpreter is ending.
pub fn attach<T>(work: impl FnOnce(Python<'_>) -> T) -> Option<T> {
    if IS_EXITING.load(SeqCst) { None } else { Python::try_attach(work) }
}

fn waiter(_: Python<'_>) -> &'static Waiter {
    let (mut current, forks) = (WAITER.lock(), FORKS.load(SeqCst));
    current.take_if(|(made_after, _)| *made_after != forks);
    current.get_or_insert_with(|| (forks, Waiter::start())).1
}

/// Blocks this thread, and not the others. A signal's exception gives the work up.
pub fn wait<T: Send>(py: Python<'_>, work: impl Future<Output = Result<T>> + Send) -> Outcome<T> {
    let waiter = waiter(py);
    let (_entered, mut work) = (waiter.handle().enter(), pin!(work));
    loop {
        let a_while = async { tokio::time::timeout(SIGNAL_PERIOD, work.as_mut()).await };
        match py.detach(|| waiter.wait(a_while)) {
            Ok(outcome) => return Ok(outcome?),
            Err(_) => py.check_signals()?,
        }
    }
}

impl<T> OfProcess<T> {
    pub fn new(value: T) -> Self {
        Self(FORKS.load(SeqCst), ManuallyDrop::new(Some(value)))
    }

    /// The value, and whether it is this process's own.
    pub fn get(&self) -> (&T, bool) {
        (self.1.as_ref().expect("only a drop takes it"), self.0 == FORKS.load(SeqCst))
    }
}

impl<T> Drop for OfProcess<T> {
    fn drop(&mut self) {
        if self.get().1 {
            self.1.take();
        }
    }
}

impl Pending {
    pub fn new(work: BoxFuture<'static, Result<Finish>>) -> Self {
        Self { work: Mutex::new(Some(work)), outcome: Arc::default(), task: Mutex::default() }
    }
}

#[pymethods]
impl Pending {
    /// `on_end` is called on another thread.
    fn start(&self, py: Python<'_>, on_end: Py<PyAny>) {
        let (Some(work), outcome) = (self.work.lock().take(), self.outcome.clone()) else { return };
        let task = waiter(py).handle().spawn(async move {
            let ended = work.await;
            *outcome.lock() = Some(ended);
            // Waiting for the GIL here would hold up every connection.
            tokio::task::spawn_blocking(move || attach(|py| drop(on_end.call0(py))));
        });
        *self.task.lock() = Some(task.abort_handle());
    }

    fn cancel(&self) {
        self.task.lock().take().inspect(AbortHandle::abort);
    }

    fn result(&self, py: Python<'_>) -> Outcome {
        let outcome = self.outcome.lock().take();
        outcome.unwrap_or_else(|| Err(ErrorKind::UnknownOutcome.error("the call has not ended")))?(
            py,
        )
    }
}
