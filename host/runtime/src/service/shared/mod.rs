//! An instance that runs many calls at once, as its service sees it.
//!
//! It lives in the pool as any other does. A call has its turn only while it is checked and handed
//! over, and holds one of the instance's permits from then until it returns.

mod calls;
mod imports;
mod start;
mod steps;
mod streams;

use std::{
    panic::AssertUnwindSafe,
    sync::{
        Arc, OnceLock, Weak,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

use farcall_client::BoxFuture;
use farcall_wire::{Error, ErrorKind, Result, protocol::Budget};
use futures_util::{
    FutureExt as _,
    future::{AbortHandle, Abortable},
};
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};

use self::{calls::Calls, steps::Steps};
pub(super) use self::{
    calls::{Awaited, Record},
    start::Claim,
};
use super::{
    Service, Version,
    call_context::CallContext,
    deadlock,
    effects::InstanceScope,
    handle::{InstanceEvent, StopCause},
};
use crate::{
    base::scheduler::Resident,
    sandbox::{
        concurrent::{Command, Fault, ImportCall, SharedHost, Ties, Values, View},
        web::Exchange,
    },
    state::{Partition, Transaction},
    tenant::groups::Account,
};

/// How long an instance that must stop waits for its calls and streams.
pub(crate) const STOP_GRACE: Duration = Duration::from_secs(3);
const DRAIN_POLL: Duration = Duration::from_millis(2);

/// The pool's hold on an instance. Dropping it ends the instance.
pub(super) struct SharedInstance(pub(super) Arc<Shared>);

pub(super) struct Shared {
    itself: Weak<Shared>,
    service: Weak<Service>,
    account: Arc<Account>,
    version: Arc<Version>,
    scope: Arc<InstanceScope>,
    commands: mpsc::UnboundedSender<Command>,
    view: Arc<View>,
    calls: Mutex<Calls>,
    steps: Steps,
    /// Stands for the instance in the chain of a call that it makes and cannot go on without.
    mark: u64,
    is_blocked: AtomicBool,
    imports: AtomicUsize,
    ending: OnceLock<Ending>,
    on_end: Notify,
    abort: AbortHandle,
    resident: Arc<Resident>,
}

enum Ending {
    /// What the guest said and met is for the caller whose call it failed in, and for no other.
    Failed(Fault),
    Stopped(Error),
}

impl SharedInstance {
    /// Instantiates the guest. `state` is its partition, with that one's epoch.
    pub(super) async fn start(
        context: &CallContext<'_>,
        scope: &Arc<InstanceScope>,
        state: Option<(Arc<Partition>, u64)>,
        budget: Budget,
    ) -> Result<Self> {
        let ((commands, inbox), (abort, abortion)) =
            (mpsc::unbounded_channel(), AbortHandle::new_pair());
        let shared = Arc::new_cyclic(|shared| Shared {
            itself: shared.clone(),
            service: Arc::downgrade(context.service),
            account: context.service.account.clone(),
            version: context.version.clone(),
            scope: scope.clone(),
            commands,
            view: Arc::default(),
            calls: Mutex::default(),
            steps: Steps::new(shared.clone(), state, context.is_dry_run),
            mark: deadlock::new_mark(),
            is_blocked: AtomicBool::new(false),
            imports: AtomicUsize::new(0),
            ending: OnceLock::new(),
            on_end: Notify::new(),
            abort,
            resident: Arc::default(),
        });
        let (instance, started) = (Self(shared.clone()), shared.await_start(context));
        let ties = Ties { host: shared.clone(), commands: inbox, view: shared.view.clone() };
        let (loaded, limits) = (scope.loaded.clone(), *context.version.limits());
        let running =
            async move { loaded.program.run(&loaded.permissions, limits, budget, ties).await };
        let running = context
            .service
            .runner
            .clone()
            .run_resident(Box::pin(Abortable::new(running, abortion)));
        let resident = shared.resident.clone();
        let running = async move {
            let panicked = |_| Err(ErrorKind::Trap.error("the instance's task panicked"));
            match AssertUnwindSafe(running).catch_unwind().await.unwrap_or_else(panicked) {
                Ok(Ok(fault)) => shared.fail(Ending::Failed(fault)),
                Ok(Err(_stopped)) => {}
                Err(error) => shared.fail(Ending::Stopped(error)),
            }
        };
        context.service.executor.runtime.spawn(resident.run(Box::pin(running)));
        started.reply().await.map(|_| instance)
    }

    pub(super) fn has_ended(&self) -> bool {
        self.0.ending.get().is_some()
    }

    pub(super) fn stubs(&self) -> usize {
        self.0.view.stubs.load(SeqCst)
    }

    pub(super) fn redact(&self, text: &str) -> String {
        self.0.view.log.get().map(|log| log.redact(text)).unwrap_or_default()
    }

    /// Gives the calls whose callers still wait, and the open streams, a little time to end.
    pub(super) async fn drain(&self) {
        let (shared, due) = (&self.0, Instant::now() + STOP_GRACE);
        let is_in_use = || shared.has_callers() || shared.scope.handle.streams.load(SeqCst) > 0;
        while is_in_use() && !self.has_ended() && Instant::now() < due {
            tokio::time::sleep(DRAIN_POLL).await;
        }
    }
}

impl Drop for SharedInstance {
    fn drop(&mut self) {
        let service = self.0.service.upgrade();
        let cause = match service.as_ref().is_some_and(|it| it.executor.is_stopping.load(SeqCst)) {
            true => Some(StopCause::Shutdown),
            false => self.0.scope.handle.cause.get().copied(),
        };
        let why = cause.unwrap_or(StopCause::Stale).describe();
        let error = ErrorKind::Trap.error(format!("the instance was stopped, since {why}"));
        self.0.end(Ending::Stopped(
            error.with_help("make the call again; what it had committed stays"),
        ));
    }
}

impl Shared {
    /// Fails every call and stream.
    fn end(&self, ending: Ending) {
        if self.ending.set(ending).is_err() {
            return;
        }
        self.abort.abort();
        self.steps.undo(self.error_for(None));
        self.on_end.notify_waiters();
        self.fail_calls();
    }

    /// Ends the instance for a failure, and has the pool clear it away, since no call may come to notice.
    fn fail(&self, ending: Ending) {
        let (Ending::Failed(Fault { error, .. }) | Ending::Stopped(error)) = &ending;
        let (error, service) = (error.clone(), self.service.upgrade());
        let when = match &ending {
            Ending::Failed(Fault { call: Some(call), .. }) => self.name_of(*call),
            _ => None,
        };
        // This comes first, so that a caller who then looks finds it. A hook reports its own failure.
        if let Some(service) =
            service.as_ref().filter(|_| self.ending.get().is_none() && !self.runs_hook())
        {
            let when = when.map_or("between calls".to_owned(), |name| format!("in `{name}`"));
            service.failed(&self.version, &when, error);
        }
        self.end(ending);
        service.inspect(|service| service.post(&self.scope.handle, InstanceEvent::Stop));
    }

    /// Why the instance has ended, in words for the caller of `call`.
    fn error_for(&self, call: Option<u64>) -> Error {
        let error = match self.ending.get() {
            Some(Ending::Stopped(error)) => return error.clone(),
            Some(Ending::Failed(fault)) if fault.call.is_some() && fault.call == call => fault.error.clone(),
            Some(Ending::Failed(Fault { error, call: None })) => {
                let plain = error.kind().error(error.message());
                error.help().into_iter().fold(plain, Error::with_help)
            }
            _ => ErrorKind::Trap
                .error("the instance failed in another call, and all its calls and streams end with it")
                .with_help("make the call again; `farcall logs` says what failed"),
        };
        self.account.explain(error, self.version.limits().memory)
    }

    async fn ended(&self) {
        let ended = self.on_end.notified();
        if self.ending.get().is_none() {
            ended.await;
        }
    }

    fn itself(&self) -> Arc<Self> {
        self.itself
            .upgrade()
            .expect("it is made in an Arc, and does not ask for this while it is dropped")
    }

    fn service(&self) -> Result<Arc<Service>> {
        self.service.upgrade().ok_or_else(super::gone)
    }

    /// A permit or a stream has been given back, so the pool may have work to do.
    fn review(&self) {
        self.scope.handle.pool.upgrade().inspect(|pool| pool.review(&self.scope.handle));
    }
}

impl SharedHost for Shared {
    fn returned(&self, call: u64, result: Values) -> Result<()> {
        self.take_result(call, result)
    }

    fn end_step(&self) {
        if let Some((replies, ticket)) = self.steps.end() {
            self.answer(replies, ticket);
        }
    }

    fn import(self: Arc<Self>, call: ImportCall) -> BoxFuture<'static, Result<Values>> {
        self.call_out(call)
    }

    fn transaction(&self) -> Option<Arc<Transaction>> {
        self.steps.transaction()
    }

    fn exchange(&self, call: u64) -> Option<Arc<dyn Exchange>> {
        self.exchange_of(call)
    }

    fn trace(&self, call: u64) -> Vec<(String, String)> {
        self.record_of(Some(call)).context.trace_headers()
    }
}
