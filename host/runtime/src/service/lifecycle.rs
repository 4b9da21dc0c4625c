//! What an instance does between calls: destructors, and the functions of `farcall:host/lifecycle`.

use std::{
    collections::HashSet,
    sync::{Arc, Weak, atomic::Ordering::SeqCst},
};

use farcall_client::hosting::Connection;
use farcall_wire::{ErrorKind, Reader, Result, Writer as _};

use super::{
    Service,
    call_context::{CallContext, Step},
    handle::{InstanceEvent, InstanceHandle},
    instance::{PooledInstance, Sandbox},
};
use crate::sandbox::{ExportCall, OwnResource};

/// The instances that export `disconnected` or `unreferenced`, and the connections that are watched for them.
#[derive(Default)]
pub(super) struct Subscribers {
    instances: Vec<Weak<InstanceHandle>>,
    connections: HashSet<u64>,
}

impl PooledInstance {
    /// Whether the guest exports this function of `lifecycle`.
    pub(super) fn has_hook(&self, hook: &str) -> bool {
        self.hook(hook).is_some()
    }

    /// The program's export for a function that only the host calls.
    pub(super) fn hook(&self, hook: &str) -> Option<usize> {
        self.scope.loaded.lifecycle.iter().find(|(name, _)| name == hook).map(|(_, export)| *export)
    }

    pub(super) fn tracks_connections(&self) -> bool {
        self.has_hook("connected") || self.has_hook("disconnected")
    }

    /// Calls the guest's `activate`, and subscribes the instance to the events that it needs.
    pub(super) async fn activate(&mut self, context: &CallContext<'_>) -> Result<()> {
        self.call_hook("activate", None, context).await?;
        if let Sandbox::Exclusive(sandbox) = &self.sandbox {
            sandbox.on_loss(on_worker_exit(context.service, &self.handle));
        }
        if self.has_hook("disconnected") || self.has_hook("unreferenced") {
            context.service.add_listener(&self.handle);
        }
        Ok(())
    }

    /// Calls the guest's `connected`, the first time that `connection` reaches this instance.
    pub(super) async fn connect(
        &mut self,
        connection: &Connection,
        context: &CallContext<'_>,
    ) -> Result<()> {
        if !self.connections.insert(connection.id) {
            return Ok(());
        }
        context.service.watch(connection);
        self.call_hook("connected", Some(connection.id), context).await
    }

    /// Handles `events`, and returns the instance unless one of them failed.
    pub(super) async fn deliver(
        mut self: Box<Self>,
        events: Vec<InstanceEvent>,
        context: &CallContext<'_>,
    ) -> Option<Box<Self>> {
        for event in events {
            let (when, outcome) = match event {
                _ if self.is_stale() => return None,
                InstanceEvent::Destroy(resource) => {
                    ("in a destructor", self.destroy(resource, context).await)
                }
                InstanceEvent::Disconnected(id) if self.connections.remove(&id) => {
                    ("in `disconnected`", self.call_hook("disconnected", Some(id), context).await)
                }
                InstanceEvent::Unreferenced => {
                    ("in `unreferenced`", self.call_hook("unreferenced", None, context).await)
                }
                InstanceEvent::Disconnected(_) | InstanceEvent::Stop => continue,
            };
            outcome.map_err(|error| context.failed(when, error)).ok()?;
        }
        (!self.sandbox.is_lost()).then_some(self)
    }

    /// Calls the guest's `deactivate`, and waits until what it saved is on disk.
    async fn deactivate(mut self: Box<Self>, context: &CallContext<'_>) {
        if let Sandbox::Shared(instance) = &self.sandbox {
            instance.drain().await;
        }
        if self.is_stale() {
            return;
        }
        let called = self.call_hook("deactivate", None, context).await;
        let partition = self.partition().filter(|_| called.is_ok());
        let saved = partition.map(|partition| context.begin(partition).commit(Box::new(|| {})));
        drop(self);
        if let Err(error) = if let Some(saved) = saved { saved.await } else { called } {
            context.failed("in `deactivate`", error);
        }
    }

    async fn destroy(&mut self, resource: OwnResource, context: &CallContext<'_>) -> Result<()> {
        self.handle.resources.fetch_sub(1, SeqCst);
        let step = self.background_step(context);
        match &mut self.sandbox {
            Sandbox::Exclusive(sandbox) => sandbox.destroy(resource, step.invocation()).await?,
            Sandbox::Shared(instance) => return instance.0.destroy(resource),
        }
        step.finish();
        Ok(())
    }

    /// Calls a function of `lifecycle`, if the guest exports it.
    async fn call_hook(
        &mut self,
        hook: &str,
        connection: Option<u64>,
        context: &CallContext<'_>,
    ) -> Result<()> {
        let Some(export) = self.hook(hook) else { return Ok(()) };
        let mut bytes = Vec::new();
        connection.into_iter().for_each(|id| bytes.put_unsigned(id));
        let (bytes, step) = (bytes.into(), self.background_step(context));
        let result = match &mut self.sandbox {
            Sandbox::Exclusive(sandbox) => {
                let mut call = ExportCall::plain(export, bytes, step.invocation());
                Box::pin(sandbox.call(&mut call)).await?;
                call.bytes
            }
            // It has its own steps, so this one stays empty.
            Sandbox::Shared(it) => Box::pin(it.0.call_hook(export, bytes, context, None)).await?,
        };
        // Only `activate` has a result, and its `err` holds a string.
        if let [1, why @ ..] = &result[..] {
            let why = self.sandbox.redact(Reader::new(why).str()?);
            let why = &why[..why.floor_char_boundary(1024)];
            return Err(ErrorKind::Trap.error(format!("the guest could not activate: {why}")));
        }
        step.finish();
        Ok(())
    }

    /// A step that no caller waits for. The next call waits until its writes are on disk.
    fn background_step(&self, context: &CallContext<'_>) -> Step {
        context.step(&self.scope, None, self.partition().map(|partition| context.begin(partition)))
    }
}

impl Service {
    /// Has `instance` handle `event` before its next call, and soon if no call comes.
    pub(super) fn post(self: &Arc<Self>, instance: &Arc<InstanceHandle>, event: InstanceEvent) {
        if instance.add_event(event) {
            let delivery = self.clone().deliver_events(instance.clone());
            self.executor.runtime.spawn(self.runner.clone().run_in_background(delivery));
        }
    }

    pub(super) fn post_to_subscribers(self: &Arc<Self>, event: InstanceEvent) {
        let instances: Vec<_> =
            self.subscribers.lock().instances.iter().filter_map(Weak::upgrade).collect();
        instances.iter().for_each(|instance| self.post(instance, event));
    }

    /// Takes a turn to deliver an instance's events, or to deactivate it if it has been retired.
    async fn deliver_events(self: Arc<Self>, handle: Arc<InstanceHandle>) {
        let Some(pool) = handle.pool.upgrade() else { return };
        let Ok(ticket) = pool.join_in_background(Some(handle.clone())) else { return };
        let Ok(mut turn) = ticket.wait().await else { return };
        handle.start_delivery();
        let context = CallContext::new(&self, &turn, None);
        match turn.instance.take() {
            Some(instance) if handle.is_alive() => {
                turn.instance = instance.deliver(handle.take_events(), &context).await
            }
            Some(instance) => instance.deactivate(&context).await,
            None => {}
        }
    }

    fn add_listener(&self, instance: &Arc<InstanceHandle>) {
        let instances = &mut self.subscribers.lock().instances;
        if instances.len() == instances.capacity() {
            instances.retain(|it| it.upgrade().is_some_and(|it| it.is_alive()));
            instances.reserve(instances.len());
        }
        instances.push(Arc::downgrade(instance));
    }

    fn watch(self: &Arc<Self>, connection: &Connection) {
        let (id, service) = (connection.id, Arc::downgrade(self));
        if !self.subscribers.lock().connections.insert(id) {
            return;
        }
        connection.on_close(move || {
            if let Some(service) = service.upgrade() {
                service.subscribers.lock().connections.remove(&id);
                service.post_to_subscribers(InstanceEvent::Disconnected(id));
            }
        });
    }
}

/// Clears away an instance whose worker has ended, since no call may come to notice that.
fn on_worker_exit(
    service: &Arc<Service>,
    instance: &Arc<InstanceHandle>,
) -> impl FnOnce() + Send + 'static {
    let (service, instance) = (Arc::downgrade(service), Arc::downgrade(instance));
    move || {
        if let Some((service, instance)) = service.upgrade().zip(instance.upgrade()) {
            service.post(&instance, InstanceEvent::Stop);
            service.schedule_restart();
        }
    }
}
