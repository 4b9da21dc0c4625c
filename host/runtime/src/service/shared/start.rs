//! Hands a call over to an instance that runs many. This is the rest of `call.rs` for such a service.

use std::sync::{Arc, atomic::Ordering::SeqCst};

use farcall_client::{BoxFuture, Call, Reply, hosting::prelude::*};
use farcall_wire::{ErrorKind, Result, stream};

use super::{Awaited, Shared, calls::Extras, streams::too_many_streams};
use crate::{
    sandbox::{
        concurrent::Values,
        web::{self, Handler},
    },
    service::{
        ResourceObject, Service,
        arguments::Destination,
        call_context::CallContext,
        deadlock,
        exchange::{ServiceExchange, Streams},
        gone,
        guest_context::GuestContext,
        instance::PooledInstance,
        objects::Receiver,
        pool::Turn,
        replay,
    },
    state::Transaction,
};

/// What became of a call's idempotency key.
pub(in crate::service) enum Claim {
    /// The call has the key, until this transaction ends.
    Held(Arc<Transaction>),
    Repeat(Reply),
}

impl Service {
    /// Takes the call's idempotency key, if the service runs many calls at once. A repeat waits for the
    /// first call here, and not in the instance's turn, where it would hold up every other.
    pub(in crate::service) async fn claim_key(
        self: &Arc<Self>,
        this: Option<&ResourceObject>,
        call: &Call,
    ) -> Result<Option<Claim>> {
        let version = self.version();
        let loaded = version.load(&self.executor.loader).await?;
        if !loaded.program.is_concurrent {
            return Ok(None);
        }
        let this = this.map(ResourceObject::receiver).transpose()?;
        let signature = web::whole(&call.signature);
        let (export, conversion) = loaded.find(this, signature)?;
        let function = &loaded.contract.functions()[export];
        // The key is taken for the converted call. The call itself is converted in its turn.
        let (mut call, mut sent) = (call.clone(), None);
        // A function with streams takes no key, and its streams must stay unread until that is said.
        if let Some(conversion) = conversion.filter(|_| !stream::is_used_by(function)) {
            sent = Some(self.convert(&mut call, function, conversion)?.sent);
        }
        let key = call.routing().key.as_deref();
        this.map_or_else(|| self.pool_for(key).map(drop), |_| Ok(()))?;
        let partition = self.executor.states.partition(version.spec.state, key);
        let chain = [&call.routing().chain[..], &[deadlock::new_mark()]].concat();
        let transaction = Arc::new(self.begin(&version, &partition, &chain));
        Ok(Some(
            match replay::recall(self, &transaction, function, this, (&call, sent.as_ref())).await?
            {
                Some(reply) => {
                    transaction.commit(Box::new(|| {})).await.map(|()| Claim::Repeat(reply))?
                }
                None => Claim::Held(transaction),
            },
        ))
    }
}

impl PooledInstance {
    /// Checks `call` and hands it over, to the turn's instance or to a new one.
    pub(in crate::service) fn start_shared<'a>(
        turn: &'a mut Turn,
        context: &'a CallContext<'a>,
        (this, export): (Option<Receiver>, usize),
        (mut call, streams): (Box<Call>, Option<Streams>),
        claim: Option<Arc<Transaction>>,
    ) -> BoxFuture<'a, Result<Awaited>> {
        Box::pin(async move {
            if call.idempotency_key.is_some() && claim.is_none() {
                return Err(ErrorKind::Unreachable
                    .error("the service was rebound while the call was queued")
                    .with_help("make the call again"));
            }
            let instance = Self::of_turn(turn, context, this.is_some()).await?;
            let shared = instance.shared().ok_or_else(gone)?.clone();
            shared.admit(context, export)?;
            if let Some(connection) =
                call.caller().connection().filter(|_| instance.tracks_connections())
                && let Err(error) = instance.connect(connection, context).await
            {
                turn.instance = None;
                return Err(context.failed("in `connected`", error));
            }
            // A mark of its own, since the turn's would say that the call holds the instance.
            let chain = [context.callers(), &[deadlock::new_mark()]].concat();
            let record = shared.new_record(chain, GuestContext::of(&call));
            let arguments = std::mem::take(&mut call.arguments);
            let (scope, limits) = (&shared.scope, shared.version.limits());
            let destination =
                Destination::new(scope, limits, shared.view.stubs.load(SeqCst), Some(&record));
            let checked = destination.check(export, this, &arguments)?;
            shared.take_back(checked.handles())?;
            let handles = checked.commit();
            let exchange =
                (call.signature == *web::handle()).then(|| shared.open_exchange(context, streams));
            let extras = (claim.is_some() || exchange.is_some() || call.one_way).then(|| {
                Box::new(Extras {
                    claim,
                    exchange: exchange.map(|it| it as _),
                    is_one_way: call.one_way,
                    ring: None,
                })
            });
            let arguments = Values { bytes: arguments.bytes, handles };
            shared.submit(record, export, this.map(|this| this.resource), arguments, extras)
        })
    }
}

impl Shared {
    fn admit(&self, context: &CallContext<'_>, export: usize) -> Result<()> {
        if self.is_blocked.load(SeqCst) && context.callers().contains(&self.mark) {
            return Err(ErrorKind::Deadlock
                .error("the call would wait for an instance that is waiting for it")
                .with_help("make the import that led here an `async func`, so that the instance goes on meanwhile"));
        }
        let most = self.version.limits().streams;
        let returns_stream =
            || self.scope.loaded.contract.functions()[export].result().is_some_and(stream::is_in);
        if self.scope.handle.streams.load(SeqCst) >= most && returns_stream() {
            return Err(too_many_streams(most));
        }
        Ok(())
    }

    fn open_exchange(
        self: &Arc<Self>,
        context: &CallContext<'_>,
        streams: Option<Streams>,
    ) -> Arc<ServiceExchange> {
        let handler = web::handler_of(&self.scope.loaded.contract.kind().interfaces);
        // The older handler writes its whole response in one step, as in any other instance.
        let (shared, has_state) = match handler {
            Some(Handler::Async) => (Some(self.clone()), false),
            _ => (None, self.version.spec.policy.allows_state()),
        };
        ServiceExchange::open(context, &self.scope, streams, has_state, shared)
    }

    /// Waits until all that the instance has written so far is on disk.
    pub(in crate::service) async fn flushed(&self) -> Result<()> {
        self.steps.durable(self.steps.ticket_after_step().await?).await
    }
}
