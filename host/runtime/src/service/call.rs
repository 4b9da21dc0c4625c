//! The way of a call through a service: admit, queue, check, run, commit.
//!
//! While a call is queued, its caller may drop it. Once it has a turn it runs to its end, because
//! dropping it would poison the instance. An instance that fails is not put back in the turn, and
//! that is all there is to stopping it.

use std::{
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Instant,
};

use farcall_client::{
    Call, Caller, Payload, Reference, Reply,
    hosting::{Converting, Reading, boxed, prelude::*},
};
use farcall_wire::{Conversion, Error, ErrorKind, Function, Result, protocol::Charge};
use futures_util::future::BoxFuture;

use super::{
    ResourceObject, Service, activity,
    call_context::CallContext,
    exchange::{ServiceExchange, Streams},
    gone,
    handle::InstanceHandle,
    instance::PooledInstance,
    java, no_keys,
    objects::Receiver,
    pool::{Ticket, Turn},
    replay,
    shared::{Awaited, Claim},
};
use crate::{
    sandbox::{CallHost as _, ExportCall, Handle, is_command, web},
    state::Transaction,
    tenant::access::CallTarget,
};

/// Arguments past this size take a connection's thread too long to check and copy.
const LARGE_ARGUMENTS: usize = 2 << 20;

/// How far a call has come when its turn is over.
enum Ran {
    Returned(Reply),
    /// It goes on in an instance that runs many.
    HandedOver(Awaited, Option<Box<Converted>>),
    /// It is to go to a Java server.
    Forwarded(BoxFuture<'static, Result<Reply>>, Option<Box<Converted>>),
}

/// A call whose caller has another version of its function.
pub(super) struct Converted {
    pub(super) sent: replay::Sent,
    converting: Converting,
}

impl Service {
    /// Calls the service, or `this` resource of it, on whichever host must serve the call.
    pub(super) fn call<'a>(
        self: &'a Arc<Self>,
        this: Option<&'a ResourceObject>,
        call: Call,
    ) -> BoxFuture<'a, Result<Reply>> {
        self.executor.router.route(self, this, call)
    }

    /// Serves a call on this host. The call is boxed, or each future on its way would hold a copy.
    pub(crate) async fn serve(
        self: &Arc<Self>,
        this: Option<&ResourceObject>,
        mut call: Box<Call>,
    ) -> Result<Reply> {
        let mut timing = self.activity.time_call();
        let describe = || Box::new((call.signature.clone(), call.caller().clone()));
        let logged = self.executor.log_calls.then(describe);
        let served = async {
            let size = call.arguments.bytes.len();
            let admitted = self.admit(this, &call, timing.started);
            let _charge = admitted.map_err(|why| self.audit_refusal(&call, why))?;
            timing.bytes_in = size;
            let mut claim = None;
            if call.idempotency_key.is_some() {
                match Box::pin(self.claim_key(this, &call)).await? {
                    Some(Claim::Repeat(reply)) => return Ok(reply),
                    Some(Claim::Held(transaction)) => claim = Some(transaction),
                    None => {}
                }
            }
            let turn = self.wait_for_turn(this, &mut call).await?;
            let this = this.map(ResourceObject::receiver).transpose()?;
            let work = boxed(|| self.clone().run(turn, this, call, claim));
            match self.runner.run(size > LARGE_ARGUMENTS, work).await? {
                Ran::Returned(reply) => Ok(reply),
                Ran::Forwarded(reply, converted) => for_caller(reply.await?, converted),
                Ran::HandedOver(awaited, converted) => {
                    for_caller(Box::pin(awaited.reply()).await?, converted)
                }
            }
        };
        let mut outcome = served.await;
        outcome.iter_mut().for_each(|reply| reply.charge_to(&self.account.messages));
        if let Some((function, caller)) = logged.as_deref() {
            let log =
                self.executor.tenants.logbook.of(&self.version().spec.name, &self.account.group);
            activity::log_call(&log, function, caller, timing.elapsed(), &outcome);
        }
        timing.end(&outcome);
        outcome
    }

    /// Checks the call's size, its caller and the rates, and charges its arguments to the group.
    pub(super) fn admit(
        &self,
        this: Option<&ResourceObject>,
        call: &Call,
        now: Instant,
    ) -> Result<Option<Charge>> {
        let (size, limit) = (call.arguments.bytes.len(), self.message_limit.load(SeqCst));
        if size > limit {
            return Err(Call::too_large(size, limit));
        }
        self.check_access(call.caller(), Some(CallTarget::of(call, this.is_some())))?;
        self.check_rates(call.caller(), now)?;
        self.account.charge_message(size)
    }

    /// Joins the queue of the right pool. What may have changed during the wait is checked again.
    pub(super) async fn wait_for_turn(
        self: &Arc<Self>,
        this: Option<&ResourceObject>,
        call: &mut Call,
    ) -> Result<Turn> {
        if !call.arguments.references.is_empty() {
            Box::pin(Reference::resolve_all(&mut call.arguments.references)).await?;
        }
        let home = self.home_of(this, call)?;
        let pool = match this {
            Some(_) if call.routing().key.is_some() => return Err(no_keys()),
            Some(_) => home.as_ref().and_then(|home| home.pool.upgrade()).ok_or_else(gone)?,
            None => self.pool_for(call.routing().key.as_deref())?,
        };
        if home
            .as_ref()
            .is_some_and(|home| home.is_alive() && home.pool.as_ptr() != Arc::as_ptr(&pool))
        {
            return Err(ErrorKind::TypeMismatch
                .error("a resource in this call belongs to another key of the service"));
        }

        let ticket =
            pool.join(home, &call.routing().chain).map_err(|why| self.audit_refusal(call, why))?;
        let waits = call.one_way || matches!(ticket, Ticket::Queued(_));
        if call.one_way {
            // Otherwise guests that notify each other would do so ever deeper in one stack.
            tokio::task::yield_now().await;
        }
        let turn = ticket.wait().await?;

        if waits {
            self.authorize(this, call)?;
        }
        if call.deadline.is_some_and(|deadline| deadline <= Instant::now()) {
            return Err(ErrorKind::Deadline.error("the deadline passed while the call was queued"));
        }
        if turn.version.spec.is_keyed() != pool.key.is_some() {
            // A rebind changed the mode while the call was queued.
            self.pool_for(call.routing().key.as_deref())?;
        }
        self.check_owner_of(&turn.version.spec, pool.key.as_deref()).map_err(|_| {
            ErrorKind::Unreachable
                .error("the host ceased to own the object while the call was queued")
                .with_help("make the call again")
        })?;
        Ok(turn)
    }

    /// Runs `call` in its turn, and waits until all that it could have seen is on disk.
    async fn run(
        self: Arc<Self>,
        mut turn: Turn,
        this: Option<Receiver>,
        mut call: Box<Call>,
        claim: Option<Arc<Transaction>>,
    ) -> Result<Ran> {
        let context = CallContext::new(&self, &turn, Some(&mut call));
        // Events are taken before any wait. The caller still holds `this` now, so its destructor is not among them.
        let events = turn.instance.as_ref().map(|it| it.handle.take_events()).unwrap_or_default();
        if !events.is_empty()
            && let Some(instance) = turn.instance.take()
        {
            turn.instance = Box::pin(instance.deliver(events, &context)).await;
        }

        let streams = Streams::take(&mut call)?;
        let loaded = context.version.load(&self.executor.loader).await?;
        let (export, conversion) = loaded.find(this, &call.signature)?;
        let function = &loaded.contract.functions()[export];
        let converted = conversion.map(|it| self.convert(&mut call, function, it)).transpose()?;
        if let Some(java) = &loaded.java {
            let limits = *context.version.limits();
            return Ok(Ran::Forwarded(java::forward(java.clone(), *call, limits), converted));
        }
        if loaded.program.is_concurrent {
            let started = PooledInstance::start_shared(
                &mut turn,
                &context,
                (this, export),
                (call, streams),
                claim,
            );
            return started.await.map(|awaited| Ran::HandedOver(awaited, converted));
        }
        // The service has been rebound since the key was taken, and it is taken again below.
        drop(claim);
        let is_idempotent = call.idempotency_key.is_some();
        let transaction =
            (context.version.spec.policy.allows_state() || is_idempotent).then(|| {
                match turn.instance.as_ref().and_then(|it| it.partition()) {
                    Some(partition) => context.begin(partition),
                    None => context.begin(&context.partition()),
                }
            });
        let sent = converted.as_ref().map(|it| &it.sent);
        if let Some(transaction) = transaction.as_ref().filter(|_| is_idempotent)
            && let Some(reply) =
                Box::pin(replay::recall(&self, transaction, function, this, (&call, sent))).await?
        {
            let durable = transaction.commit(Box::new(|| {}));
            drop(turn);
            return durable.await.map(|()| Ran::Returned(reply));
        }

        let instance = PooledInstance::of_turn(&mut turn, &context, this.is_some()).await?;
        let arguments = std::mem::take(&mut call.arguments);
        let checked = instance.destination().check(export, this, &arguments)?;

        // From here on a failure costs the instance, so the turn gets it back only after a success.
        let mut instance = turn.instance.take().ok_or_else(gone)?;
        let failed = |error| context.failed(&format!("in `{}`", call.signature), error);
        if let Some(connection) =
            call.caller().connection().filter(|_| instance.tracks_connections())
        {
            Box::pin(instance.connect(connection, &context)).await.map_err(failed)?;
        }
        let handles = checked.commit();
        let unclaimed = Reference::unclaimed(handles.iter().filter_map(Handle::owned_stub));
        let exchange = (call.signature == *web::handle()).then(|| {
            ServiceExchange::open(&context, &instance.scope, streams, transaction.is_some(), None)
        });
        let step = context.call_step(&instance.scope, Some(&call), transaction, exchange.clone());
        let this = this.map(|this| this.resource);
        let (bytes, invocation) = (arguments.bytes, step.invocation());
        let mut called = ExportCall { function: export, this, bytes, handles, invocation };
        instance.exclusive()?.call(&mut called).await.map_err(failed)?;

        let mut reply = Reply::from(Payload { bytes: called.bytes, references: Vec::new() });
        if !called.handles.is_empty() {
            instance.export(&self, function, called.handles, &mut reply.result).map_err(failed)?;
        }
        if let Some(effects) = &step.effects {
            reply.metadata = effects.context.take_reply_metadata();
            if let Some(transaction) = effects.transaction().filter(|_| is_idempotent) {
                replay::remember(transaction, &reply);
            }
        }
        let durable = step.finish();
        turn.instance = (!is_command(function)).then_some(instance);
        drop(turn);
        if let Some(durable) = durable {
            durable.await.map_err(failed)?;
        }
        if !unclaimed.is_empty() {
            // The caller may leave once it has the reply, and these references are relayed through it.
            Box::pin(Reference::claim(unclaimed)).await;
        }
        for_caller(reply, converted).map(Ran::Returned)
    }

    /// Makes `call` a call of this version's `function`.
    pub(super) fn convert(
        &self,
        call: &mut Call,
        function: &Function,
        conversion: Arc<Conversion>,
    ) -> Result<Box<Converted>> {
        let (limit, budget) =
            (self.message_limit.load(SeqCst), Some(self.account.messages.clone()));
        let (sent, reading) = (
            (call.signature.clone(), call.arguments.clone()),
            Reading { limit, budget, ..Reading::default() },
        );
        let converting = Converting::start(call, function, conversion, reading)?;
        Ok(Box::new(Converted { sent, converting }))
    }

    /// Fails unless `caller` may know of the service, and call some function of it.
    pub(crate) fn check_caller(&self, caller: &Caller) -> Result<()> {
        self.check_access(caller, None)
    }

    /// Fails, with a line in the audit log, unless the caller may make this very call.
    pub(crate) fn authorize(&self, this: Option<&ResourceObject>, call: &Call) -> Result<()> {
        let checked = self.check_access(call.caller(), Some(CallTarget::of(call, this.is_some())));
        checked.map_err(|why| self.audit_refusal(call, why))
    }

    fn check_access(&self, caller: &Caller, target: Option<CallTarget<'_>>) -> Result<()> {
        if self.account.has_stored_settings() {
            self.executor.tenants.access.check_current()?;
        }
        if self.account.is_restricted() {
            self.check_terms(caller)?;
        }
        if !self.is_limited.load(SeqCst) && caller.grant().is_none() {
            return Ok(());
        }
        let access = &self.executor.tenants.access;
        access.check_call(caller, self.id, self.version().spec.access_list(), target)
    }

    fn check_terms(&self, caller: &Caller) -> Result<()> {
        let spec = &self.version().spec;
        self.executor.tenants.access.check_terms(
            caller,
            Some(self.id),
            (&spec.name, &spec.group),
        )?;
        self.account.check_active()
    }

    #[cold]
    fn audit_refusal(&self, call: &Call, why: Error) -> Error {
        let (action, version) = (format!("call {}", call.signature), self.version());
        let access = &self.executor.tenants.access;
        access.refused(call.caller(), &action, version.spec.name.as_str(), &why);
        why
    }

    /// The instance that a call must go to, because the resources in it live there.
    fn home_of(
        self: &Arc<Self>,
        this: Option<&ResourceObject>,
        call: &Call,
    ) -> Result<Option<Arc<InstanceHandle>>> {
        let passed =
            call.arguments.references.iter().filter_map(Reference::downcast::<ResourceObject>);
        let mut homes =
            this.into_iter().chain(passed).filter_map(|resource| resource.instance_in(self));
        let Some(home) = homes.next() else { return Ok(None) };
        match homes.find(|other| !Arc::ptr_eq(other, home)) {
            Some(other) if !other.is_alive() || !home.is_alive() => Err(gone()),
            Some(_) => Err(ErrorKind::TypeMismatch
                .error("the resources in this call live in different instances of the service")
                .with_help("bind it with --mode single, so that they all live in one")),
            None => Ok(Some(home.clone())),
        }
    }
}

fn for_caller(reply: Reply, converted: Option<Box<Converted>>) -> Result<Reply> {
    match converted {
        Some(converted) => converted.converting.finish(reply),
        None => Ok(reply),
    }
}
