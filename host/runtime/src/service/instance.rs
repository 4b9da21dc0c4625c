//! An instance in its pool. It holds only what outlasts a call; `call_context.rs` has the rest.

use std::{
    collections::HashSet,
    sync::{Arc, atomic::Ordering::SeqCst},
};

use farcall_client::Payload;
use farcall_wire::{ErrorKind, Function, Result, validate};
use parking_lot::Mutex;

use super::{
    Activity, Service, Version,
    arguments::Destination,
    call_context::CallContext,
    effects::InstanceScope,
    gone,
    handle::InstanceHandle,
    limiter::InstancePermit,
    loaded::Loaded,
    parcels::Parcels,
    pool::Turn,
    shared::{Shared, SharedInstance},
};
use crate::{
    sandbox::{Handle, Instance},
    state::Partition,
};

pub(super) struct PooledInstance {
    pub(super) handle: Arc<InstanceHandle>,
    pub(super) version: Arc<Version>,
    pub(super) sandbox: Sandbox,
    pub(super) scope: Arc<InstanceScope>,
    /// Its durable state, and the epoch that the state had when the instance started.
    partition: Option<(Arc<Partition>, u64)>,
    /// The connections that the guest has been told of.
    pub(super) connections: HashSet<u64>,
    activity: Arc<Activity>,
    permit: InstancePermit,
}

pub(super) enum Sandbox {
    /// It runs the call of whoever has its turn, and nothing between those.
    Exclusive(Instance),
    Shared(SharedInstance),
}

impl Sandbox {
    /// Whether it has ended by itself, or with its process.
    pub(super) fn is_lost(&self) -> bool {
        match self {
            Self::Exclusive(it) => it.is_lost(),
            Self::Shared(it) => it.has_ended(),
        }
    }

    pub(super) fn redact(&self, text: &str) -> String {
        match self {
            Self::Exclusive(it) => it.redact(text),
            Self::Shared(it) => it.redact(text),
        }
    }
}

impl PooledInstance {
    /// The instance of `turn`, which this starts if there is none and the call is not `for_resource`.
    pub(super) async fn of_turn<'t>(
        turn: &'t mut Turn,
        context: &CallContext<'_>,
        for_resource: bool,
    ) -> Result<&'t mut Self> {
        turn.instance.take_if(|instance| instance.is_stale());
        match &mut turn.instance {
            Some(instance) => Ok(instance),
            None if for_resource => Err(gone()),
            vacant => {
                let loaded = context.version.load(&context.service.executor.loader).await?;
                let started = Box::pin(Self::start(loaded, context)).await;
                Ok(vacant.insert(started.map_err(|error| context.failed("to start", error))?))
            }
        }
    }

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
        let handle = Arc::new(InstanceHandle::new(Arc::downgrade(pool), context.turn));
        let scope = Arc::new(InstanceScope {
            loaded: loaded.clone(),
            parcels: Parcels::within(service.executor.clone(), loaded.parcel_code.clone(), &budget),
            handle: handle.clone(),
            key: pool.key.clone(),
            resource_owner: Mutex::default(),
        });
        let partition = version.spec.policy.allows_state().then(|| context.partition());
        let partition = partition.map(|partition| (partition.clone(), partition.epoch()));

        let sandbox = if loaded.program.is_concurrent {
            Sandbox::Shared(
                SharedInstance::start(context, &scope, partition.clone(), budget).await?,
            )
        } else {
            let step =
                context.step(&scope, None, partition.as_ref().map(|(it, _)| context.begin(it)));
            let Loaded { program, permissions, .. } = &**loaded;
            let started =
                Instance::start(program, permissions, limits, budget, step.invocation()).await?;
            step.finish();
            Sandbox::Exclusive(started)
        };

        service.activity.instances.fetch_add(1, SeqCst);
        let mut instance = Box::new(Self {
            handle: handle.clone(),
            version: version.clone(),
            sandbox,
            scope,
            partition,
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

    pub(super) fn shared(&self) -> Option<&Arc<Shared>> {
        if let Sandbox::Shared(instance) = &self.sandbox { Some(&instance.0) } else { None }
    }

    pub(super) fn destination(&self) -> Destination<'_> {
        let stubs = match &self.sandbox {
            Sandbox::Exclusive(it) => it.stubs(),
            Sandbox::Shared(it) => it.stubs(),
        };
        Destination::new(&self.scope, self.version.limits(), stubs, None)
    }

    /// The instance, unless it runs many calls at once.
    pub(super) fn exclusive(&mut self) -> Result<&mut Instance> {
        if let Sandbox::Exclusive(it) = &mut self.sandbox { Ok(it) } else { Err(gone()) }
    }

    /// Makes objects of the guest's own resources in a result.
    pub(super) fn export(
        &self,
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
                    Handle::Own(resource) => self
                        .scope
                        .export(service, resource, handle.resource)
                        .ok_or_else(mismatch)?,
                    Handle::Lent(_) | Handle::Stream(..) => return Err(mismatch()),
                });
                Ok(())
            });
        exported.map(drop).map_err(|cause| mismatch().with_cause(cause))
    }
}

impl Drop for PooledInstance {
    fn drop(&mut self) {
        self.handle.end();
        self.activity.instances.fetch_sub(1, SeqCst);
    }
}
