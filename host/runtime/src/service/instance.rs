//! An instance in its pool. It holds only what outlasts a call; `call_context.rs` has the rest.

use std::{
    collections::HashSet,
    sync::{Arc, Weak, atomic::Ordering::SeqCst},
};

use bytes::Bytes;
use farcall_client::Payload;
use farcall_wire::{ErrorKind, Function, Result, validate};

use super::{
    Activity, ResourceObject, Service, Version,
    arguments::Destination,
    call_context::{CallContext, Step},
    effects::InstanceScope,
    handle::InstanceHandle,
    limiter::InstancePermit,
    loaded::Loaded,
    objects::ResourceOwner,
    parcels::Parcels,
};
use crate::{
    sandbox::{Handle, Instance, OwnResource, Returned},
    state::Partition,
};

pub(super) struct PooledInstance {
    pub(super) handle: Arc<InstanceHandle>,
    pub(super) version: Arc<Version>,
    pub(super) sandbox: Instance,
    pub(super) scope: Arc<InstanceScope>,
    /// Its durable state, and the epoch that the state had when the instance started.
    partition: Option<(Arc<Partition>, u64)>,
    resource_owner: Weak<ResourceOwner>,
    /// The connections that the guest has been told of.
    pub(super) connections: HashSet<u64>,
    activity: Arc<Activity>,
    permit: InstancePermit,
}

impl PooledInstance {
    /// Instantiates the guest, and calls its `activate`.
    pub(super) async fn start(
        loaded: &Arc<Loaded>,
        context: &CallContext<'_>,
    ) -> Result<Box<Self>> {
        let CallContext { service, version, pool, .. } = context;
        let (limiter, limits) = (&service.executor.limiter, version.limits());
        let memories = loaded.program.prepare().await?;
        let permit = if context.is_dry_run {
            limiter.admit_dry_run(&service.account).await
        } else {
            limiter.admit(&service.account, memories).await?
        };
        let budget = match &service.parent_budget {
            Some((budget, _)) => budget.clone(),
            None => {
                service.activity.memory.share(usize::try_from(limits.memory).unwrap_or(usize::MAX))
            }
        };
        let handle = Arc::new(InstanceHandle::new(Arc::downgrade(pool), context.mark));
        let scope = Arc::new(InstanceScope {
            loaded: loaded.clone(),
            parcels: Parcels::within(service.executor.clone(), loaded.parcel_code.clone(), &budget),
            handle: handle.clone(),
            key: pool.key.clone(),
        });
        let partition = version.spec.policy.allows_state().then(|| context.partition());
        let partition = partition.map(|partition| (partition.clone(), partition.epoch()));

        let step = context.step(&scope, None, partition.as_ref().map(|(it, _)| context.begin(it)));
        let sandbox = Instance::start(
            &loaded.program,
            &loaded.permissions,
            limits,
            budget,
            step.invocation(),
        )
        .await?;
        step.finish();

        service.activity.instances.fetch_add(1, SeqCst);
        let mut instance = Box::new(Self {
            handle: handle.clone(),
            version: version.clone(),
            sandbox,
            scope,
            partition,
            resource_owner: Weak::new(),
            connections: HashSet::new(),
            activity: service.activity.clone(),
            permit,
        });
        instance.activate(context).await?;
        if let Some(idle) = version.idle_time().filter(|_| version.reuses_instances()) {
            instance.permit.stop_when_idle(
                pool.clone(),
                handle,
                idle,
                service.account.group.clone(),
            );
        }
        Ok(instance)
    }

    pub(super) fn partition(&self) -> Option<&Arc<Partition>> {
        self.partition.as_ref().map(|(partition, _)| partition)
    }

    /// Whether it must not serve again: its worker has ended, or its memory may hold what its state
    /// does not, after a failed commit or an import.
    pub(super) fn is_stale(&self) -> bool {
        self.partition.as_ref().is_some_and(|(partition, epoch)| partition.epoch() != *epoch)
            || self.sandbox.is_lost()
    }

    pub(super) fn destination(&self) -> Destination<'_> {
        let InstanceScope { loaded, parcels, handle, .. } = &*self.scope;
        let (limits, stubs) = (self.version.limits(), self.sandbox.stubs());
        Destination { loaded, limits, parcels, instance: handle, stubs }
    }

    /// Calls the guest. Its writes and notifications stay in `step`, for the caller to finish.
    pub(super) async fn call(
        &mut self,
        service: &Arc<Service>,
        export: usize,
        this: Option<OwnResource>,
        arguments: (Bytes, Vec<Handle>),
        step: &Step,
    ) -> Result<Payload> {
        let Returned { bytes, handles } =
            self.sandbox.call(export, this, arguments, step.invocation()).await?;
        let mut result = Payload { bytes: bytes.into(), references: Vec::new() };
        if !handles.is_empty() {
            let loaded = self.scope.loaded.clone();
            self.export(service, &loaded.contract.functions()[export], handles, &mut result)?;
        }
        Ok(result)
    }

    /// Makes objects of the guest's own resources in a result.
    fn export(
        &mut self,
        service: &Arc<Service>,
        function: &Function,
        handles: Vec<Handle>,
        result: &mut Payload,
    ) -> Result<()> {
        let mut handles = handles.into_iter();
        let mismatch =
            || ErrorKind::Trap.error("the guest returned a resource that its type does not list");
        let exported =
            validate(function.result().map(|ty| ("result", ty)), &result.bytes, |handle| {
                result.references.push(match handles.next().ok_or_else(mismatch)? {
                    Handle::Stub { reference, .. } => reference,
                    Handle::Own(resource) => {
                        let kinds = &self.scope.loaded.resource_kinds;
                        let kind = *kinds.get(handle.resource.id()).ok_or_else(mismatch)?;
                        ResourceObject::export(&self.resource_owner(service), resource, kind)
                    }
                });
                Ok(())
            });
        exported.map(drop).map_err(|cause| mismatch().with_cause(cause))
    }

    fn resource_owner(&mut self, service: &Arc<Service>) -> Arc<ResourceOwner> {
        self.resource_owner.upgrade().unwrap_or_else(|| {
            let resource_owner = Arc::new(ResourceOwner {
                service_ref: service.service_ref(),
                loaded: self.scope.loaded.clone(),
                handle: self.handle.clone(),
            });
            self.resource_owner = Arc::downgrade(&resource_owner);
            resource_owner
        })
    }
}

impl Drop for PooledInstance {
    fn drop(&mut self) {
        self.handle.end();
        self.activity.instances.fetch_sub(1, SeqCst);
    }
}
