//! What a guest does outside itself during one step: its calls, its notifications and its transaction.

use std::{
    sync::{Arc, Weak},
    time::Instant,
};

use farcall_client::{BoxFuture, Call, Payload, Reference};
use farcall_wire::{Resource, Result};
use parking_lot::Mutex;

use super::{
    ResourceObject, Service,
    call_context::CallContext,
    exchange::ServiceExchange,
    guest_context::GuestContext,
    handle::InstanceHandle,
    loaded::Loaded,
    objects::ResourceOwner,
    outbound::{Notifications, Outbound, with_margin, wrap_outcome},
    parcels::Parcels,
};
use crate::{
    sandbox::{CallHost, OwnResource, web::Exchange},
    state::Transaction,
};

/// The parts of an instance that its steps share while they call out.
pub(super) struct InstanceScope {
    pub(super) loaded: Arc<Loaded>,
    pub(super) parcels: Arc<Parcels>,
    pub(super) handle: Arc<InstanceHandle>,
    pub(super) key: Option<Arc<str>>,
    pub(super) resource_owner: Mutex<Weak<ResourceOwner>>,
}

impl InstanceScope {
    /// Makes an object of one of the guest's own resources, if the guest can return any of type `ty`.
    pub(super) fn export(
        &self,
        service: &Arc<Service>,
        resource: OwnResource,
        ty: &Resource,
    ) -> Option<Reference> {
        let (kind, mut known) =
            (*self.loaded.resource_kinds.get(ty.id())?, self.resource_owner.lock());
        let owner = known.upgrade().unwrap_or_else(|| {
            let (loaded, handle) = (self.loaded.clone(), self.handle.clone());
            let owner =
                Arc::new(ResourceOwner { service_ref: service.service_ref(), loaded, handle });
            *known = Arc::downgrade(&owner);
            owner
        });
        Some(ResourceObject::export(&owner, resource, kind))
    }
}

pub(super) struct CallEffects {
    scope: Arc<InstanceScope>,
    transaction: Option<Arc<Transaction>>,
    exchange: Option<Arc<ServiceExchange>>,
    is_dry_run: bool,
    chain: Vec<u64>,
    /// The deadline of the guest's calls.
    deadline: Instant,
    pub(super) context: GuestContext,
    notifications: Mutex<Notifications>,
}

impl CallEffects {
    /// `None` for a guest that has nothing outside to reach. It must finish by `deadline`.
    pub(super) fn new(
        scope: &Arc<InstanceScope>,
        context: &CallContext<'_>,
        deadline: Instant,
        serving: Option<&Call>,
        transaction: Option<Arc<Transaction>>,
        exchange: Option<Arc<ServiceExchange>>,
    ) -> Option<Arc<Self>> {
        let has_trace = serving.is_some_and(|call| call.metadata.get("traceparent").is_some());
        let is_needed = transaction.is_some() || exchange.is_some() || has_trace;
        if scope.loaded.imports.functions.is_empty() && !is_needed {
            return None;
        }
        Some(Arc::new(Self {
            scope: scope.clone(),
            transaction,
            exchange,
            is_dry_run: context.is_dry_run,
            chain: context.chain(),
            deadline: with_margin(deadline),
            context: serving.map(GuestContext::of).unwrap_or_default(),
            notifications: Mutex::default(),
        }))
    }

    /// The guest has returned: queues its commit, and its notifications to follow that. The caller
    /// still has the turn, so those of later calls come after these. Returns what to wait for.
    pub(super) fn finish(&self) -> Option<BoxFuture<'static, Result<()>>> {
        if self.is_dry_run {
            return None;
        }
        let notify =
            std::mem::take(&mut *self.notifications.lock()).sender(&self.scope.loaded.identity);
        match &self.transaction {
            Some(transaction) => Some(transaction.commit(notify)),
            None => {
                notify();
                None
            }
        }
    }
}

impl CallHost for CallEffects {
    fn transaction(&self) -> Option<&Arc<Transaction>> {
        self.transaction.as_ref()
    }

    fn exchange(&self) -> Option<Arc<dyn Exchange>> {
        Some(self.exchange.clone()?)
    }

    fn trace(&self) -> Vec<(String, String)> {
        self.context.trace_headers()
    }

    fn call(
        &self,
        import: usize,
        target: Option<Reference>,
        arguments: Payload,
    ) -> BoxFuture<'_, Result<Payload>> {
        Box::pin(async move {
            let import = &self.scope.loaded.imports.functions[import];
            let Self { scope, chain, context, .. } = self;
            let transaction = self.transaction.as_deref().filter(|_| scope.loaded.has_state);
            let outbound =
                Outbound { scope, chain, deadline: Some(self.deadline), context, transaction };
            if let Some(listener) = import.listener(target.as_ref()) {
                let notification = outbound.notification(import, arguments);
                self.notifications.lock().add(listener, notification, scope.parcels.limits());
                return Ok(Payload::default());
            }
            let (bytes, references) = match outbound.call(import, target, arguments).await {
                Ok(Payload { bytes, references }) => (Ok(bytes), references),
                Err(error) => (Err(error), Vec::new()),
            };
            Ok(Payload { bytes: wrap_outcome(import, bytes)?, references })
        })
    }
}
