//! Runs wasmtime's event loop for one instance. That loop polls the future here between any two
//! pieces of guest code, and never while the guest holds the store, so each such poll ends a step.

use std::{
    collections::HashMap,
    convert::Infallible,
    future::poll_fn,
    pin::pin,
    sync::{Arc, atomic::Ordering::Relaxed},
    task::{Context, Poll},
};

use farcall_client::BoxFuture;
use farcall_wire::protocol::Budget;
use futures_util::{StreamExt as _, stream::FuturesUnordered};
use tokio::sync::oneshot;
use wasmtime::{
    AsContextMut as _, Store, StoreContextMut,
    component::{Accessor, Func, GuestTaskId, Instance, ResourceAny},
    format_err,
};

use super::{
    Command, Fault, START, SharedHost, Ties, Values, clock::Clock, outlet::Outlets, values, web,
};
use crate::{
    policy::Limits,
    sandbox::{
        HANDLE_COST, Permissions,
        capability::Capabilities,
        failure::explain,
        guest::Guest,
        local::{FIRST_TICKS, new_store, result_of_exit},
        marshal::{self, Startable, TooLarge},
        program::{Linked, LocalProgram},
    },
};

/// What a store keeps for an instance that runs many calls.
pub(in crate::sandbox) struct Tasks {
    pub(in crate::sandbox) host: Arc<dyn SharedHost>,
    pub(super) clock: Arc<Clock>,
    pub(super) outlets: Arc<Outlets>,
    /// Each open stream holds a clone.
    pub(super) open_streams: Arc<()>,
    pub(super) has_free_lists: bool,
    /// Whether the running step has taken an item.
    pub(super) has_read: bool,
    /// The guest's own resources that the host has, by the numbers that it knows them by.
    pub(super) resources: HashMap<u64, ResourceAny>,
    pub(super) last_resource: u64,
    /// The call that each task was started for. A task may go on after its call has returned, so an
    /// entry stays until wasmtime uses the task's id again.
    calls: HashMap<GuestTaskId, u64>,
    is_destroying: bool,
}

pub(super) type Running = BoxFuture<'static, wasmtime::Result<Values>>;

struct Driver {
    ties: Ties,
    linked: Arc<Linked>,
    limits: Limits,
    clock: Arc<Clock>,
    outlets: Arc<Outlets>,
    exports: Vec<Option<Box<dyn Startable<Guest>>>>,
    running: FuturesUnordered<BoxFuture<'static, (u64, wasmtime::Result<Values>)>>,
    /// Dropping one tells its web request that nobody reads the response.
    web_requests: HashMap<u64, oneshot::Sender<()>>,
    /// The call of a program's `run`, and that export's number.
    command: Option<(u64, usize)>,
}

/// Starts an instance of `program`, and runs it until it fails or this is dropped.
pub(in crate::sandbox) async fn run(
    program: &LocalProgram,
    permissions: &Arc<Permissions>,
    limits: Limits,
    budget: Budget,
    ties: Ties,
) -> Fault {
    let capabilities = match Capabilities::new(permissions) {
        Ok(capabilities) => capabilities,
        Err(error) => return error.into(),
    };
    _ = ties.view.log.set(capabilities.redactor());
    let (linked, clock) = (program.linked.clone(), Clock::new(limits.call_time));
    let memory = usize::try_from(limits.memory).unwrap_or(usize::MAX);
    let outlets = Outlets::new(permissions.account.messages.share(memory));
    let mut driver = Driver {
        exports: linked.exports.iter().map(|_| None).collect(),
        ties,
        linked,
        limits,
        clock: clock.clone(),
        outlets,
        running: FuturesUnordered::new(),
        web_requests: HashMap::new(),
        command: None,
    };
    // It is dropped before the driver, which then fails the streams that it closed.
    let mut store = new_store(&driver.linked, capabilities, &limits, budget);
    store.concurrent_resource_table().into_iter().for_each(|table| {
        table.set_max_capacity(memory / HANDLE_COST);
    });
    store.set_epoch_deadline(FIRST_TICKS);
    store.data_mut().relay = driver.ties.host.clone().relay();
    store.data_mut().tasks = Some(Box::new(driver.tasks()));
    let Err(trap) = clock.watch(pin!(driver.serve(&mut store))).await;
    if let Some((id, function)) = driver.command
        && let Some(result) = result_of_exit(&store, &driver.linked.exports[function], &trap)
    {
        _ = driver
            .ties
            .host
            .returned(id, Values { bytes: result.bytes.into(), ..Values::default() });
        driver.ties.host.end_step();
        return std::future::pending().await;
    }
    let call = current_call(store.as_context_mut());
    Fault { error: explain(&trap, store.data(), &limits), call }
}

/// The call that the running task was started for.
pub(in crate::sandbox) fn current_call(mut store: StoreContextMut<'_, Guest>) -> Option<u64> {
    store.data().tasks.as_ref().filter(|tasks| !tasks.is_destroying)?;
    let root = store.async_call_stack().ok()?.last()?;
    store.data().tasks.as_ref()?.calls.get(&root).copied()
}

impl Driver {
    fn tasks(&self) -> Tasks {
        Tasks {
            host: self.ties.host.clone(),
            clock: self.clock.clone(),
            outlets: self.outlets.clone(),
            open_streams: Arc::default(),
            has_free_lists: self.linked.has_free_lists,
            has_read: false,
            resources: HashMap::new(),
            last_resource: 0,
            calls: HashMap::new(),
            is_destroying: false,
        }
    }

    async fn serve(&mut self, store: &mut Store<Guest>) -> wasmtime::Result<Infallible> {
        let instance = self.linked.pre.instantiate_async(&mut *store).await?;
        self.ties.host.returned(START, Values::default())?;
        loop {
            let between_steps = async |accessor: &Accessor<Guest>| {
                poll_fn(|cx| self.between_steps(accessor, instance, cx)).await
            };
            // A destructor needs the store itself, so the loop is left for it. The tasks stay as they are.
            let resource = store.run_concurrent(between_steps).await??;
            store.data_mut().tasks().is_destroying = true;
            resource.resource_drop_async(&mut *store).await?;
            store.data_mut().tasks().is_destroying = false;
        }
    }

    /// Ends a step, and starts the calls that have come. It is ready with a resource to destroy.
    fn between_steps(
        &mut self,
        accessor: &Accessor<Guest>,
        instance: Instance,
        cx: &mut Context<'_>,
    ) -> Poll<wasmtime::Result<ResourceAny>> {
        self.clock.look_around();
        let mut moved_values = false;
        let mut doomed = self.outlets.poll_unread_resource(cx);
        while doomed.is_none()
            && let Poll::Ready(Some(command)) = self.ties.commands.poll_recv(cx)
        {
            moved_values = true;
            match command {
                Command::Call { id, function, this, arguments } => {
                    let running = self.start(accessor, instance, id, function, this, arguments)?;
                    self.running.push(Box::pin(async move { (id, running.await) }));
                }
                Command::Destroy(resource) => doomed = Some(resource),
                Command::Abandon(id) => drop(self.web_requests.remove(&id)),
            }
        }
        let mut has_returned = false;
        while let Poll::Ready(Some((id, result))) = self.running.poll_next_unpin(cx) {
            self.web_requests.remove(&id);
            self.ties.host.returned(id, result?)?;
            has_returned = true;
        }
        self.ties.host.end_step();
        moved_values |= self.outlets.end_step() || has_returned;
        accessor.with(|mut store| {
            let guest = store.data_mut();
            guest.call.ran_out = false;
            guest.capabilities.end_step(has_returned);
            guest.count_handles();
            self.ties.view.stubs.store(guest.stubs.len(), Relaxed);
            let tasks = guest.tasks();
            moved_values |= std::mem::take(&mut tasks.has_read);
            let is_awaited = !self.running.is_empty() || Arc::strong_count(&tasks.open_streams) > 1;
            let doomed = doomed.map(|number| values::resource(tasks, number, true));
            if self.clock.end_step(moved_values, is_awaited) {
                store.as_context_mut().set_epoch_deadline(FIRST_TICKS);
            }
            doomed.map_or(Poll::Pending, Poll::Ready)
        })
    }

    fn start(
        &mut self,
        accessor: &Accessor<Guest>,
        instance: Instance,
        id: u64,
        function: usize,
        this: Option<u64>,
        arguments: Values,
    ) -> wasmtime::Result<Running> {
        let (export, limit) = (&self.linked.exports[function], self.limits.message);
        let func = || -> wasmtime::Result<Func> {
            let found = accessor.with(|store| instance.get_func(store, export.index));
            found.ok_or_else(|| format_err!("the export is no function"))
        };
        let started =
            |task| accessor.with(|mut store| store.data_mut().tasks().calls.insert(task, id));
        if let Some(handler) = export.web {
            let exchange = self.ties.host.exchange(id);
            let exchange =
                exchange.ok_or_else(|| format_err!("a request came outside any call"))?;
            let (is_read, abandoned) = oneshot::channel();
            self.web_requests.insert(id, is_read);
            let request = web::Request { arguments: arguments.bytes, exchange, abandoned, limit };
            let (task, running) = web::start(accessor, handler, func()?, request)?;
            task.map(started);
            return Ok(running);
        }
        if export.is_command {
            self.command = Some((id, function));
        }
        let callable = match &mut self.exports[function] {
            Some(callable) => callable,
            vacant => {
                let (func, width) = (func()?, export.result_width);
                vacant.insert(
                    accessor.with(|mut it| marshal::startable(it.as_context_mut(), func, width))?,
                )
            }
        };
        let (lowered, lent) =
            accessor.with(|mut it| values::lower(it.as_context_mut(), this, arguments))?;
        let (task, returned) = callable.start(accessor, lowered)?;
        started(task);
        let accessor = marshal::own_accessor(accessor);
        Ok(Box::pin(async move {
            let lifted = returned.await?;
            if lifted.bytes.len() > limit {
                return Err(TooLarge.into());
            }
            accessor.with(|mut store| {
                lent.into_iter()
                    .try_for_each(|slot| store.data_mut().stubs.take(slot, true).map(drop))?;
                let handles = values::lift(store.as_context_mut(), lifted.handles)?;
                Ok(Values { bytes: lifted.bytes.into(), handles })
            })
        }))
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.outlets.fail();
    }
}
