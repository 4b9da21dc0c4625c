//! What belongs to a call, and not to the instance that runs it: its chain, deadline and transaction.
//!
//! An instance holds none of this. It is given a [`Step`] each time that the guest is entered.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use farcall_client::{Call, hosting::prelude::*};
use farcall_wire::{Error, ErrorKind, Result, text::Escaped};
use futures_util::future::BoxFuture;

use super::{
    Service, Version, deadlock,
    effects::{CallEffects, InstanceScope},
    exchange::ServiceExchange,
    pool::{Pool, Turn},
};
use crate::{
    sandbox::Invocation,
    state::{Partition, Transaction},
};

/// Longer times are cut to this, so that adding one to an `Instant` cannot overflow.
pub(super) const MAX_DURATION: Duration = Duration::from_secs(3650 * 24 * 3600);

/// The terms of one turn, which may enter the guest several times.
pub(super) struct CallContext<'a> {
    pub(super) service: &'a Arc<Service>,
    pub(super) pool: Arc<Pool>,
    pub(super) version: Arc<Version>,
    /// The turn's number.
    pub(super) turn: u64,
    callers: Vec<u64>,
    /// Whether the guest's writes and notifications are thrown away.
    pub(super) is_dry_run: bool,
    /// The caller's deadline, which binds only a parcel's sandbox.
    deadline: Option<Instant>,
}

/// One entry into the guest, with its own `call-time` and its own transaction.
pub(super) struct Step {
    /// `None` for a guest that has no imports to serve and no state.
    pub(super) effects: Option<Arc<CallEffects>>,
    deadline: Instant,
}

impl<'a> CallContext<'a> {
    pub(super) fn new(service: &'a Arc<Service>, turn: &Turn, call: Option<&mut Call>) -> Self {
        let is_parcel = service.parent_budget.is_some();
        let deadline = call.as_ref().and_then(|call| call.deadline).filter(|_| is_parcel);
        let callers =
            call.map(|call| std::mem::take(&mut call.routing_mut().chain)).unwrap_or_default();
        Self {
            service,
            pool: turn.pool.clone(),
            version: turn.version.clone(),
            turn: turn.number,
            callers,
            is_dry_run: false,
            deadline,
        }
    }

    /// The chain of the guest's own calls.
    pub(super) fn chain(&self) -> Vec<u64> {
        [&self.callers[..], &[deadlock::mark_of(self.turn)]].concat()
    }

    /// The chain that the call came with.
    pub(super) fn callers(&self) -> &[u64] {
        &self.callers
    }

    pub(super) fn dry_run(self) -> Self {
        Self { is_dry_run: true, ..self }
    }

    /// Begins a step of the instance that has `scope`, for `call` if it serves one.
    pub(super) fn step(
        &self,
        scope: &Arc<InstanceScope>,
        call: Option<&Call>,
        transaction: Option<Arc<Transaction>>,
    ) -> Step {
        self.call_step(scope, call, transaction, None)
    }

    /// As [`step`](Self::step), for a call that has an `exchange` if it is a web request.
    pub(super) fn call_step(
        &self,
        scope: &Arc<InstanceScope>,
        call: Option<&Call>,
        transaction: Option<Arc<Transaction>>,
        exchange: Option<Arc<ServiceExchange>>,
    ) -> Step {
        let own = Instant::now() + self.version.limits().call_time.min(MAX_DURATION);
        let deadline = self.deadline.map_or(own, |callers| callers.min(own));
        Step {
            effects: CallEffects::new(scope, self, deadline, call, transaction, exchange),
            deadline,
        }
    }

    /// The durable state of this service and key.
    pub(super) fn partition(&self) -> Arc<Partition> {
        self.service.executor.states.partition(self.version.spec.state, self.pool.key.as_deref())
    }

    pub(super) fn begin(&self, partition: &Arc<Partition>) -> Arc<Transaction> {
        Arc::new(self.service.begin(&self.version, partition, &self.chain()))
    }

    pub(super) fn failed(&self, when: &str, error: Error) -> Error {
        self.service.failed(&self.version, when, error)
    }
}

impl Service {
    pub(super) fn begin(
        &self,
        version: &Version,
        partition: &Arc<Partition>,
        chain: &[u64],
    ) -> Transaction {
        self.activity.meter.has_used_state.store(true, Relaxed);
        Transaction::within(self.account.state.open(), partition, version.limits().state, chain)
    }

    /// Records a failure that has cost an instance of `version`.
    pub(super) fn failed(self: &Arc<Self>, version: &Version, when: &str, error: Error) -> Error {
        let error = self.account.explain(error, version.limits().memory);
        if error.kind() != ErrorKind::Overloaded {
            let causes: Vec<_> = std::iter::successors(Some(&error), |error| error.caused_by())
                .map(Error::to_string)
                .collect();
            let log = self.executor.tenants.log_of(&version.spec.name, &version.spec.group);
            log.warn(&format!("failed {when}: {}", Escaped(&causes.join(": "))));
        }
        self.activity.record_failure(&error);
        self.schedule_restart();
        error
    }
}

impl Step {
    pub(super) fn invocation(&self) -> Invocation {
        Invocation {
            host: self.effects.clone().map(|effects| effects as _),
            deadline: self.deadline,
        }
    }

    /// See [`CallEffects::finish`]. A step that is dropped without this is undone.
    pub(super) fn finish(self) -> Option<BoxFuture<'static, Result<()>>> {
        self.effects?.finish()
    }
}
