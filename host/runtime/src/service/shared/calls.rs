//! The calls that an instance is running, from their hand-over to their replies.
//!
//! wasmtime cannot cancel a task. So a call whose caller has left runs on and keeps its permit, and the
//! instance is stopped once such calls are all that it has.

use std::{
    collections::{HashMap, VecDeque},
    sync::{Arc, Weak, atomic::Ordering::SeqCst},
    time::{Duration, Instant},
};

use bytes::Bytes;
use farcall_client::{Payload, Reference, Reply, hosting::prelude::*};
use farcall_wire::{Error, ErrorKind, Result};
use tokio::sync::{Notify, oneshot};

use super::{Ending, Shared, steps::Ticket};
use crate::{
    sandbox::{
        Handle, OwnResource,
        concurrent::{Command, START, Values},
        is_command, out_of_time,
        web::Exchange,
    },
    service::{
        call_context::{CallContext, MAX_DURATION},
        gone,
        guest_context::GuestContext,
        handle::StopCause,
        replay,
    },
    state::{Ring, Transaction},
};

/// The failures that are kept for tasks that have outlived their calls.
const RECENT_FAILURES: usize = 1024;
/// The longest time between two looks at the calls that nobody waits for.
const WATCH_PERIOD: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Calls {
    last: u64,
    running: HashMap<u64, Running>,
    records: HashMap<u64, Weak<Record>>,
    recent_failures: VecDeque<(u64, Error)>,
    /// The guest's resources that are objects, by number.
    resources: HashMap<u64, Loans>,
    is_watched: bool,
}

#[derive(Default)]
struct Loans {
    /// How many running calls have borrowed the resource.
    count: usize,
    /// Whether it is to be destroyed when the last of them returns.
    is_doomed: bool,
}

/// What a call's tasks and streams share. It lasts until the call has returned and its streams have ended.
pub(in crate::service) struct Record {
    pub(super) id: u64,
    pub(super) shared: Arc<Shared>,
    /// The chain of the guest's own calls.
    pub(super) chain: Vec<u64>,
    pub(super) context: GuestContext,
    on_failure: Notify,
}

struct Running {
    record: Arc<Record>,
    /// `None` for the instance's start and for its hooks.
    export: Option<usize>,
    permits: usize,
    answer: Option<oneshot::Sender<Result<(Reply, Ticket)>>>,
    /// Since when nobody has waited for it.
    abandoned: Option<Instant>,
    has_returned: bool,
    borrowed: Vec<u64>,
    extras: Option<Box<Extras>>,
}

/// What few calls have.
#[derive(Default)]
pub(super) struct Extras {
    /// Holds the call's idempotency key.
    pub(super) claim: Option<Arc<Transaction>>,
    pub(super) exchange: Option<Arc<dyn Exchange>>,
    pub(super) is_one_way: bool,
    /// The alarm that the call is for.
    pub(super) ring: Option<Arc<Ring>>,
}

/// A call that has been handed over. Dropping it before its reply abandons the call.
pub(in crate::service) struct Awaited {
    record: Option<Arc<Record>>,
    answer: oneshot::Receiver<Result<(Reply, Ticket)>>,
    unclaimed: Vec<Reference>,
}

impl Shared {
    pub(super) fn new_record(
        self: &Arc<Self>,
        chain: Vec<u64>,
        context: GuestContext,
    ) -> Arc<Record> {
        let mut calls = self.calls.lock();
        calls.last += 1;
        let record = Record::new(self, calls.last, chain, context);
        calls.records.insert(record.id, Arc::downgrade(&record));
        record
    }

    /// The record of `call`. A task that has outlived that, or that has no call, gets an empty one.
    pub(super) fn record_of(&self, call: Option<u64>) -> Arc<Record> {
        let calls = self.calls.lock();
        if let Some(record) = call.and_then(|call| calls.records.get(&call)?.upgrade()) {
            return record;
        }
        let mut context = GuestContext::default();
        if let Some((_, failure)) = calls.recent_failures.iter().find(|(id, _)| Some(*id) == call) {
            context.failure = failure.clone().into();
        }
        drop(calls);
        self.itself().new_record(Vec::new(), context)
    }

    pub(super) fn await_start(self: &Arc<Self>, context: &CallContext<'_>) -> Awaited {
        let record = Record::new(self, START, context.chain(), GuestContext::default());
        let (running, awaited) = Running::new(record, None);
        self.calls.lock().running.insert(START, running);
        awaited
    }

    /// Hands over a call whose arguments have been checked, in the instance's turn.
    pub(super) fn submit(
        &self,
        record: Arc<Record>,
        function: usize,
        this: Option<OwnResource>,
        arguments: Values,
        extras: Option<Box<Extras>>,
    ) -> Result<Awaited> {
        let served = self.scope.loaded.contract.functions().get(function);
        let (id, this) = (record.id, this.map(OwnResource::number).transpose()?);
        // A call from a guest may be inside wasmtime's event loop, which cannot be entered twice.
        let is_from_outside = record.context.caller().is_some_and(|it| it.connection().is_some())
            && record.chain.len() == 1;
        let (mut running, mut awaited) = Running::new(record, served.map(|_| function));
        awaited.unclaimed =
            Reference::unclaimed(arguments.handles.iter().filter_map(Handle::owned_stub));
        let lent = arguments.handles.iter().filter_map(|handle| match handle {
            Handle::Lent(resource) => resource.number().ok(),
            _ => None,
        });
        running.borrowed = lent.chain(this).collect();
        running.permits = match served {
            // A program has its instance to itself.
            Some(function) if is_command(function) => self.version.limits().concurrency,
            served => served.is_some().into(),
        };
        let is_one_way = extras.as_ref().is_some_and(|extras| extras.is_one_way);
        (running.abandoned, running.extras) = (is_one_way.then(Instant::now), extras);

        let mut calls = self.calls.lock();
        if self.ending.get().is_some() {
            drop(calls);
            return Err(self.error_for(None));
        }
        // An item of a stream may have taken one back since the call was checked.
        if !running.borrowed.iter().all(|number| calls.resources.contains_key(number)) {
            drop(calls);
            return Err(gone());
        }
        running.borrowed.iter().for_each(|it| calls.resources.entry(*it).or_default().count += 1);
        self.scope.handle.calls.fetch_add(running.permits, SeqCst);
        calls.running.insert(id, running);
        drop(calls);
        let send = || _ = self.commands.send(Command::Call { id, function, this, arguments });
        if is_from_outside {
            self.resident.poll_after(send)
        } else {
            send()
        }
        if is_one_way {
            self.watch_abandoned();
        }
        Ok(awaited)
    }

    /// Calls a function of `lifecycle`, or the handler for `ring`. It may first have to wait for a step of another call.
    pub(in crate::service) async fn call_hook(
        self: &Arc<Self>,
        function: usize,
        bytes: Bytes,
        context: &CallContext<'_>,
        ring: Option<Arc<Ring>>,
    ) -> Result<Bytes> {
        let extras = ring.map(|ring| Box::new(Extras { ring: Some(ring), ..Extras::default() }));
        let (record, limits) =
            (self.new_record(context.chain(), GuestContext::default()), self.version.limits());
        let awaited =
            self.submit(record, function, None, Values { bytes, handles: Vec::new() }, extras)?;
        let reply =
            tokio::time::timeout(2 * limits.call_time.min(MAX_DURATION), awaited.reply()).await;
        Ok(reply.map_err(|_| out_of_time(limits))??.result.bytes)
    }

    pub(super) fn note_resource(&self, resource: OwnResource) -> Result<()> {
        self.calls.lock().resources.insert(resource.number()?, Loans::default());
        Ok(())
    }

    /// The guest takes back those of its resources that `handles` give up, unless a running call has borrowed one.
    pub(super) fn take_back(&self, handles: &[Handle]) -> Result<()> {
        let numbers = handles.iter().filter_map(|handle| match handle {
            Handle::Own(resource) => resource.number().ok(),
            _ => None,
        });
        let mut calls = self.calls.lock();
        for number in numbers.clone() {
            if calls.resources.get(&number).ok_or_else(gone)?.count > 0 {
                return Err(ErrorKind::TypeMismatch
                    .error(
                        "the object is given up, and a call that is still running has borrowed it",
                    )
                    .with_help("wait for that call first"));
            }
        }
        numbers.for_each(|number| _ = calls.resources.remove(&number));
        Ok(())
    }

    /// Has the destructor run, as soon as no call has borrowed the resource.
    pub(in crate::service) fn destroy(&self, resource: OwnResource) -> Result<()> {
        let (number, mut calls) = (resource.number()?, self.calls.lock());
        calls.resources.entry(number).and_modify(|loans| loans.is_doomed = true);
        self.destroy_if_due(&mut calls, number);
        Ok(())
    }

    fn destroy_if_due(&self, calls: &mut Calls, number: u64) {
        if let Some(Loans { count: 0, is_doomed: true }) = calls.resources.get(&number) {
            calls.resources.remove(&number);
            _ = self.commands.send(Command::Destroy(number));
        }
    }

    /// Makes a reply of `result`. It leaves when the step has ended.
    pub(super) fn take_result(&self, call: u64, result: Values) -> Result<()> {
        let mut calls = self.calls.lock();
        let unknown = || ErrorKind::Trap.error("a call has returned that is not running");
        let running = calls.running.get_mut(&call).ok_or_else(unknown)?;
        let (record, export) = (running.record.clone(), running.export);
        let Extras { claim, ring, .. } = running.extras.take().map(|it| *it).unwrap_or_default();
        if std::mem::replace(&mut running.has_returned, true) {
            return Err(unknown());
        }
        drop(calls);
        match ring {
            Some(ring) if result.bytes[..] == [0] => {
                self.steps.transaction().ok_or_else(gone)?.end_ring(ring)?
            }
            Some(_) => self.steps.undo_writes(),
            None => {}
        }
        let mut reply =
            Reply::from(match export.map(|it| &self.scope.loaded.contract.functions()[it]) {
                Some(function) => {
                    if is_command(function) {
                        self.scope.handle.must_stop(StopCause::Asked);
                    }
                    record.export(function.result(), result, true)?
                }
                None => Payload { bytes: result.bytes, references: Vec::new() },
            });
        reply.metadata = record.context.take_reply_metadata();
        claim.iter().for_each(|claim| replay::remember(claim, &reply));
        self.steps.add_reply(call, reply, claim);
        Ok(())
    }

    /// Gives the replies of a step that has ended to their callers, and takes back their permits.
    pub(super) fn answer(&self, replies: Vec<(u64, Reply)>, ticket: Ticket) {
        for (call, reply) in replies {
            let mut calls = self.calls.lock();
            let Some(running) = calls.running.remove(&call) else { continue };
            for number in &running.borrowed {
                calls.resources.entry(*number).and_modify(|loans| loans.count -= 1);
                self.destroy_if_due(&mut calls, *number);
            }
            drop(calls);
            self.scope.handle.calls.fetch_sub(running.permits, SeqCst);
            // The pool comes first, so that the caller's next call finds the instance as this one left it.
            self.review();
            running.answer.map(|answer| answer.send(Ok((reply, ticket))));
        }
    }

    pub(super) fn fail_calls(&self) {
        let running = std::mem::take(&mut self.calls.lock().running);
        self.scope.handle.calls.fetch_sub(running.values().map(|it| it.permits).sum(), SeqCst);
        for (call, Running { answer, export, .. }) in running {
            let error = match self.ending.get() {
                Some(Ending::Failed(fault)) if export.is_none() => fault.error.clone(),
                _ => self.error_for(Some(call)),
            };
            answer.map(|answer| answer.send(Err(error)));
        }
    }

    pub(super) fn has_callers(&self) -> bool {
        self.calls
            .lock()
            .running
            .values()
            .any(|call| call.answer.is_some() && !self.is_overdue(call))
    }

    pub(super) fn runs_hook(&self) -> bool {
        self.calls.lock().running.values().any(|call| call.export.is_none())
    }

    pub(super) fn name_of(&self, call: u64) -> Option<String> {
        let export = self.calls.lock().running.get(&call)?.export?;
        Some(self.scope.loaded.contract.functions()[export].signature().to_string())
    }

    pub(super) fn exchange_of(&self, call: u64) -> Option<Arc<dyn Exchange>> {
        self.calls.lock().running.get(&call)?.extras.as_ref()?.exchange.clone()
    }

    fn is_overdue(&self, call: &Running) -> bool {
        call.abandoned.is_some_and(|since| since.elapsed() >= self.version.limits().call_time)
    }

    fn watch_abandoned(&self) {
        let Some(service) = self.service.upgrade() else { return };
        if std::mem::replace(&mut self.calls.lock().is_watched, true) {
            return;
        }
        let (shared, period) =
            (self.itself(), (self.version.limits().call_time / 4).min(WATCH_PERIOD));
        service.executor.runtime.spawn(async move {
            while shared.review_abandoned() {
                tokio::time::sleep(period).await;
            }
        });
    }

    /// Stops the instance if it is of use to nobody. Returns whether to look again.
    fn review_abandoned(&self) -> bool {
        let (mut calls, limits, handle) =
            (self.calls.lock(), self.version.limits(), &self.scope.handle);
        calls.is_watched = calls.running.values().any(|call| call.abandoned.is_some());
        let is_stuck = calls.is_watched && calls.running.values().all(|call| self.is_overdue(call));
        if !is_stuck || (handle.is_leased() && handle.calls.load(SeqCst) < limits.concurrency) {
            return calls.is_watched;
        }
        let count = calls.running.len();
        drop(calls);
        if let Some(service) = self.service.upgrade() {
            let log =
                service.executor.tenants.log_of(&self.version.spec.name, &self.version.spec.group);
            log.warn(&format!(
                "stopped an instance: for its call-time, nobody has waited for any of its calls ({count})"
            ));
        }
        handle.must_stop(StopCause::Abandoned);
        self.review();
        false
    }
}

impl Running {
    fn new(record: Arc<Record>, export: Option<usize>) -> (Self, Awaited) {
        let (sender, answer) = oneshot::channel();
        let running = Self {
            record: record.clone(),
            export,
            permits: 0,
            answer: Some(sender),
            abandoned: None,
            has_returned: false,
            borrowed: Vec::new(),
            extras: None,
        };
        (running, Awaited { record: Some(record), answer, unclaimed: Vec::new() })
    }
}

impl Record {
    fn new(shared: &Arc<Shared>, id: u64, chain: Vec<u64>, context: GuestContext) -> Arc<Self> {
        Arc::new(Self { id, shared: shared.clone(), chain, context, on_failure: Notify::new() })
    }

    /// Fails the call for its caller, and closes its streams. The guest runs on.
    pub(super) fn fail(&self, why: Error) {
        if self.context.failure.set(why.clone()).is_err() {
            return;
        }
        self.on_failure.notify_waiters();
        let mut calls = self.shared.calls.lock();
        if calls.recent_failures.len() == RECENT_FAILURES {
            calls.recent_failures.pop_front();
        }
        calls.recent_failures.push_back((self.id, why.clone()));
        let Some(running) = calls.running.get_mut(&self.id) else { return };
        running.abandoned.get_or_insert_with(Instant::now);
        let is_web_request = running.extras.as_ref().is_some_and(|it| it.exchange.is_some());
        let answer = running.answer.take();
        drop(calls);
        answer.map(|answer| answer.send(Err(why)));
        if is_web_request {
            _ = self.shared.commands.send(Command::Abandon(self.id));
        }
        self.shared.watch_abandoned();
    }

    pub(super) async fn failure(&self) -> Error {
        loop {
            let failed = self.on_failure.notified();
            match self.context.failure.get() {
                Some(failure) => return failure.clone(),
                None => failed.await,
            }
        }
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        self.shared.calls.lock().records.remove(&self.id);
    }
}

impl Awaited {
    /// The reply, once all that the instance had written by then is on disk.
    pub(in crate::service) async fn reply(mut self) -> Result<Reply> {
        let answer = (&mut self.answer).await;
        let record = self.record.take().ok_or_else(gone)?;
        let (reply, ticket) = answer.map_err(|_| record.shared.error_for(None))??;
        record.shared.steps.durable(ticket).await?;
        if !self.unclaimed.is_empty() {
            // The caller may leave once it has the reply, and these references are relayed through it.
            Box::pin(Reference::claim(std::mem::take(&mut self.unclaimed))).await;
        }
        Ok(reply)
    }
}

impl Drop for Awaited {
    fn drop(&mut self) {
        if let Some(record) = self.record.take() {
            record.fail(ErrorKind::Deadline.error("the caller has stopped waiting"));
        }
    }
}
