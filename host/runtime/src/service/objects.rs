//! A service and its resources as objects, which connections and other guests can call.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::SeqCst},
};

use farcall_client::{
    BoxFuture, Call, Caller, Object, Reference, Reply,
    hosting::{Hosted, prelude::*},
};
use farcall_wire::{Contract, Error, ErrorKind, Name, Result, protocol::Budget};

use super::{
    Service,
    handle::{InstanceEvent, InstanceHandle},
    loaded::Loaded,
    pool::Pool,
};
use crate::sandbox::OwnResource;

/// Shared by every reference to a service or its resources, so it is dropped with the last of them.
pub(super) struct ServiceRef {
    pub(super) service: Arc<Service>,
}

impl Drop for ServiceRef {
    fn drop(&mut self) {
        self.service.post_to_subscribers(InstanceEvent::Unreferenced);
    }
}

pub(super) struct ServiceObject(pub(super) Arc<ServiceRef>);

impl Object for ServiceObject {
    fn contract(&self) -> Arc<Contract> {
        self.0.service.version().contract()
    }

    fn call(&self, call: Call) -> BoxFuture<'_, Result<Reply>> {
        self.0.service.call(None, call)
    }

    fn is_gone(&self) -> bool {
        self.0.service.closed.load(SeqCst)
    }

    fn as_hosted(&self) -> Option<&dyn HostedObject> {
        Some(self)
    }
}

impl HostedObject for ServiceObject {
    fn describe(&self) -> BoxFuture<'_, Result<Arc<Contract>>> {
        Box::pin(self.0.service.load_contract())
    }

    fn admits(&self, caller: &Caller, _: usize) -> Result<()> {
        self.0.service.check_caller(caller)
    }

    fn argument_budget(&self) -> Option<Budget> {
        Some(self.0.service.account.messages.clone())
    }

    fn service_name(&self) -> Option<Name> {
        Some(self.0.service.version().spec.name.clone())
    }

    fn hosted(&self) -> Option<Hosted<'_>> {
        Some(hosted(&self.0.service))
    }
}

/// What all the resources of one instance have in common. A host may hold a million, so each is kept small.
pub(super) struct ResourceOwner {
    pub(super) service_ref: Arc<ServiceRef>,
    pub(super) loaded: Arc<Loaded>,
    pub(super) handle: Arc<InstanceHandle>,
}

pub(crate) struct ResourceObject {
    owner: Arc<ResourceOwner>,
    resource: OwnResource,
    /// Whether the guest has taken it back.
    consumed: AtomicBool,
    /// Its type's place in [`Loaded::resources`].
    kind: u32,
}

/// The resource that a method is called on.
#[derive(Clone, Copy)]
pub(super) struct Receiver {
    pub(super) resource: OwnResource,
    pub(super) kind: usize,
}

impl ResourceObject {
    pub(super) fn export(
        owner: &Arc<ResourceOwner>,
        resource: OwnResource,
        kind: usize,
    ) -> Reference {
        owner.handle.resources.fetch_add(1, SeqCst);
        Reference::export(Self {
            owner: owner.clone(),
            resource,
            consumed: AtomicBool::new(false),
            kind: kind as u32,
        })
    }

    /// Its instance, if that is one of `service`.
    pub(super) fn instance_in(&self, service: &Arc<Service>) -> Option<&Arc<InstanceHandle>> {
        Arc::ptr_eq(self.service(), service).then_some(&self.owner.handle)
    }

    pub(super) fn pool(&self) -> Option<Arc<Pool>> {
        self.owner.handle.pool.upgrade()
    }

    pub(super) fn lives_in(&self, handle: &Arc<InstanceHandle>) -> bool {
        Arc::ptr_eq(&self.owner.handle, handle)
    }

    /// Only whoever has the instance's turn can consume it, so the answer holds for that turn.
    pub(super) fn receiver(&self) -> Result<Receiver> {
        if self.consumed.load(SeqCst) {
            Err(gone())
        } else {
            Ok(Receiver { resource: self.resource, kind: self.kind as usize })
        }
    }

    /// The guest takes it back, so it is an object no more.
    pub(super) fn consume(&self) {
        if !self.consumed.swap(true, SeqCst) {
            self.owner.handle.resources.fetch_sub(1, SeqCst);
        }
    }

    pub(super) fn service(&self) -> &Arc<Service> {
        &self.owner.service_ref.service
    }
}

impl Object for ResourceObject {
    fn contract(&self) -> Arc<Contract> {
        self.owner.loaded.resources[self.kind as usize].contract.clone()
    }

    fn call(&self, call: Call) -> BoxFuture<'_, Result<Reply>> {
        self.service().call(Some(self), call)
    }

    fn is_gone(&self) -> bool {
        !self.owner.handle.is_alive() || self.consumed.load(SeqCst)
    }

    fn as_hosted(&self) -> Option<&dyn HostedObject> {
        Some(self)
    }
}

impl HostedObject for ResourceObject {
    fn admits(&self, caller: &Caller, _: usize) -> Result<()> {
        self.service().check_caller(caller)
    }

    fn argument_budget(&self) -> Option<Budget> {
        Some(self.service().account.messages.clone())
    }

    fn service_name(&self) -> Option<Name> {
        Some(self.service().version().spec.name.clone())
    }

    fn hosted(&self) -> Option<Hosted<'_>> {
        Some(hosted(self.service()))
    }
}

impl Drop for ResourceObject {
    fn drop(&mut self) {
        if !*self.consumed.get_mut() {
            self.service().post(&self.owner.handle, InstanceEvent::Destroy(self.resource));
        }
    }
}

fn hosted(service: &Arc<Service>) -> Hosted<'_> {
    Hosted {
        client: &service.executor.client,
        lane: Arc::as_ptr(service).addr(),
        message_limit: service.message_limit.load(SeqCst),
        takes_keys: true,
    }
}

pub(crate) fn gone() -> Error {
    ErrorKind::NoSuchObject
        .error("the object is gone")
        .with_note("it was consumed, its instance stopped after a failure, or its service was rebound or unbound")
        .with_help("ask the service for a new one")
}
