//! An instance that runs in this process. After any error it must be dropped: its state is unknown.

use std::{
    future::poll_fn,
    mem,
    pin::{Pin, pin},
    sync::Arc,
    task::Poll,
    time::Instant,
};

use farcall_wire::{Result, protocol::Budget};
use tokio::{task::coop::unconstrained, time::sleep_until};
use wasmtime::{Store, Trap, UpdateDeadline, component};
use wasmtime_wasi::I32Exit;

use super::{
    CallHost, ExportCall, Handle, Invocation, OwnResource, Permissions, Returned,
    capability::Capabilities,
    engine::Ticking,
    failure::explain,
    guest::{CallState, Guest, HANDLE_COST},
    marshal,
    marshal::{Callable, Lowered, Slot},
    program::{Export, Linked, LocalProgram},
    slots,
};
use crate::policy::Limits;

/// WASI's own calls are bounded by the same allowance as messages, so it is never less than this.
const MIN_ALLOWANCE: usize = 16 << 20;
/// A call gets at least one whole tick before it first yields.
pub(super) const FIRST_TICKS: u64 = 2;

pub(crate) struct LocalInstance {
    store: Store<Guest>,
    instance: component::Instance,
    linked: Arc<Linked>,
    functions: Vec<Option<Callable>>,
    limits: Limits,
    _slot: Option<slots::Slot>,
}

impl LocalInstance {
    /// Instantiates `program`, which runs its start functions. Its memory is charged to `budget`.
    pub(crate) async fn start(
        program: &LocalProgram,
        permissions: &Arc<Permissions>,
        limits: &Limits,
        budget: Budget,
        Invocation { host, deadline }: Invocation,
    ) -> Result<Self> {
        let slot = program.in_slot.as_ref().and_then(|_| slots::Slot::take(&permissions.account));
        let linked = program.in_slot.as_ref().filter(|_| slot.is_some()).unwrap_or(&program.linked);
        let mut store = new_store(linked, Capabilities::new(permissions)?, limits, budget);
        if program.is_relayed {
            store.data_mut().relay = host.clone().and_then(CallHost::relay);
        }
        let ticking = enter(&mut store, host);
        let started = within(deadline, pin!(linked.pre.instantiate_async(&mut store))).await;
        let instance = leave(&mut store, ticking, limits, started)?;
        Ok(Self {
            store,
            instance,
            linked: linked.clone(),
            functions: vec![None; linked.exports.len()],
            limits: *limits,
            _slot: slot,
        })
    }

    /// Makes `call`, and leaves the result in it.
    pub(crate) async fn call(&mut self, call: &mut ExportCall) -> Result<()> {
        let ticking = enter(&mut self.store, call.invocation.host.take());
        let mut outcome = within(call.invocation.deadline, pin!(self.call_export(call))).await;
        if let Err(trap) = &outcome
            && let Some(result) =
                result_of_exit(&self.store, &self.linked.exports[call.function], trap)
        {
            call.set_result(result);
            outcome = Ok(());
        }
        leave(&mut self.store, ticking, &self.limits, outcome)
    }

    /// Runs a resource's destructor.
    pub(crate) async fn destroy(
        &mut self,
        resource: OwnResource,
        Invocation { host, deadline }: Invocation,
    ) -> Result<()> {
        let ticking = enter(&mut self.store, host);
        let destroyed = async { resource.local()?.resource_drop_async(&mut self.store).await };
        let outcome = within(deadline, pin!(destroyed)).await;
        leave(&mut self.store, ticking, &self.limits, outcome)
    }

    /// `text` without the secrets that the guest has read.
    pub(crate) fn redact(&self, text: &str) -> String {
        self.store.data().capabilities.redact(text)
    }

    /// How many stubs the guest holds.
    pub(crate) fn stubs(&self) -> usize {
        self.store.data().stubs.len()
    }

    async fn call_export(&mut self, call: &mut ExportCall) -> wasmtime::Result<()> {
        let function = call.function;
        if self.linked.exports[function].web.is_some() {
            let (handler, limit) = (self.func(function)?, self.limits.message);
            let served = super::incoming::serve(&mut self.store, handler, &call.bytes, limit);
            return Box::pin(served).await.map(|result| call.set_result(result));
        }
        let callable = match &mut self.functions[function] {
            Some(callable) => callable,
            None => {
                let (func, width) =
                    (self.func(function)?, self.linked.exports[function].result_width);
                self.functions[function].insert(Callable::new(&self.store, func, width)?)
            }
        };
        let mut lent = Vec::new();
        let mut arguments = Lowered {
            handles: Vec::new(),
            bytes: mem::take(&mut call.bytes),
            this: call.this.map(OwnResource::local).transpose()?,
            has_free_lists: self.linked.has_free_lists,
        };
        if !call.handles.is_empty() {
            arguments.handles =
                to_slots(self.store.data_mut(), mem::take(&mut call.handles), &mut lent)?;
        }
        let lifted = callable.call(&mut self.store, arguments).await?;
        if lifted.bytes.len() > self.limits.message {
            return Err(marshal::TooLarge.into());
        }
        call.bytes = lifted.bytes.into();
        if !lent.is_empty() || !lifted.handles.is_empty() {
            call.handles = to_handles(self.store.data_mut(), lifted.handles, lent)?;
        }
        Ok(())
    }

    fn func(&mut self, function: usize) -> wasmtime::Result<component::Func> {
        let found = self.instance.get_func(&mut self.store, self.linked.exports[function].index);
        found.ok_or_else(|| wasmtime::format_err!("the export is no function"))
    }
}

/// Gives the guest `handles`, and adds the stubs that it must give back to `lent`.
fn to_slots(
    guest: &mut Guest,
    handles: Vec<Handle>,
    lent: &mut Vec<u32>,
) -> wasmtime::Result<Vec<Slot>> {
    let slots = handles.into_iter().map(|handle| match handle {
        Handle::Own(resource) | Handle::Lent(resource) => resource.local().map(Slot::Own),
        Handle::Stream(..) => Err(no_streams()),
        Handle::Stub { reference, owned } => {
            let slot = guest.stubs.insert(reference);
            lent.extend((!owned).then_some(slot));
            Ok(Slot::Stub { slot, owned })
        }
    });
    slots.collect()
}

/// Takes back the stubs that were `lent`, and then the `slots` of a result.
fn to_handles(
    guest: &mut Guest,
    slots: Vec<Slot>,
    lent: Vec<u32>,
) -> wasmtime::Result<Vec<Handle>> {
    lent.into_iter().try_for_each(|slot| guest.stubs.take(slot, true).map(drop))?;
    let handles = slots.into_iter().map(|slot| match slot {
        Slot::Stream(_) => Err(no_streams()),
        Slot::Own(resource) => Ok(Handle::Own(OwnResource::Local(resource))),
        Slot::Stub { slot, owned } => {
            guest.stubs.take(slot, owned).map(|reference| Handle::Stub { reference, owned })
        }
    });
    handles.collect()
}

pub(super) fn new_store(
    linked: &Linked,
    capabilities: Capabilities,
    limits: &Limits,
    budget: Budget,
) -> Store<Guest> {
    let (engine, memory) =
        (linked.pre.engine(), usize::try_from(limits.memory).unwrap_or(usize::MAX));
    let guest = Guest::new(capabilities, engine.get_concurrency_support(), memory, budget);
    let mut store = Store::new(engine, guest);
    store.limiter_async(|guest| guest);
    store.set_hostcall_fuel(allowance(limits));
    store.set_max_component_handles(memory / HANDLE_COST);
    store.epoch_deadline_callback(|mut store| {
        store.data_mut().count_handles();
        let (relay, has_tasks) = (store.data().relay.clone(), store.data().tasks.is_some());
        let pause = async move {
            // The clock of an instance with tasks must see the wake, and then puts it off by itself.
            if has_tasks {
                wake_and_yield().await
            } else {
                tokio::task::yield_now().await
            }
            if let Some(relay) = relay {
                relay.report_usage().await;
            }
        };
        Ok(UpdateDeadline::YieldCustom(1, Box::pin(pause)))
    });
    store
}

fn wake_and_yield() -> impl Future<Output = ()> {
    let mut has_yielded = false;
    poll_fn(move |cx| {
        if std::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
}

/// What a command's `run` returns by calling `exit`. A code other than 0 is a failure, unless
/// the program is in the foreground.
pub(super) fn result_of_exit(
    store: &Store<Guest>,
    export: &Export,
    trap: &wasmtime::Error,
) -> Option<Returned> {
    let code = trap.downcast_ref::<I32Exit>().filter(|_| export.is_command)?.0 as u8;
    let is_result = store.data().capabilities.keep_exit_code(code) || code == 0;
    is_result.then(|| Returned { bytes: vec![(code != 0).into()], handles: Vec::new() })
}

/// A component with streams never runs as an instance of this kind.
pub(super) fn no_streams() -> wasmtime::Error {
    wasmtime::format_err!("this instance carries no streams")
}

/// The most bytes that a guest can hand over at once.
pub(crate) fn allowance(limits: &Limits) -> usize {
    limits.message.max(MIN_ALLOWANCE)
}

fn enter(store: &mut Store<Guest>, host: Option<Arc<dyn CallHost>>) -> Ticking {
    store.set_epoch_deadline(FIRST_TICKS);
    store.data_mut().capabilities.set_trace(host.as_ref().map(|it| it.trace()).unwrap_or_default());
    store.data_mut().call = CallState { host, ran_out: false };
    Ticking::start()
}

/// A guest yields at every tick, so one timer covers running, sleeping and waiting alike. Work
/// that ends before it first yields needs none.
async fn within<T>(
    deadline: Instant,
    mut work: Pin<&mut impl Future<Output = wasmtime::Result<T>>>,
) -> wasmtime::Result<T> {
    let mut timer = None;
    poll_fn(|cx| {
        if let done @ Poll::Ready(_) = work.as_mut().poll(cx) {
            return done;
        }
        // A guest that has used up its task's budget must still hear the timer.
        let timer =
            timer.get_or_insert_with(|| Box::pin(unconstrained(sleep_until(deadline.into()))));
        timer.as_mut().poll(cx).map(|()| Err(Trap::Interrupt.into()))
    })
    .await
}

fn leave<T>(
    store: &mut Store<Guest>,
    _: Ticking,
    limits: &Limits,
    outcome: wasmtime::Result<T>,
) -> Result<T> {
    let guest = store.data_mut();
    let outcome = outcome.map_err(|trap| explain(&trap, guest, limits));
    guest.call = CallState::default();
    guest.capabilities.end_call();
    guest.count_handles();
    outcome
}
