//! What a guest does outside itself during one step: its calls, its notifications and its transaction.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use farcall_client::{
    BoxFuture, Call, Caller, Payload, Reference,
    hosting::{CALLER_GROUP, prelude::*, start},
};
use farcall_wire::{Error, ErrorKind, Result, Writer, protocol::MAX_CHAIN, text::Size, validate};
use parking_lot::Mutex;

use super::{
    call_context::CallContext,
    exchange::ServiceExchange,
    guest_context::GuestContext,
    handle::InstanceHandle,
    imports::{Import, Route},
    loaded::Loaded,
    parcels::Parcels,
};
use crate::{
    policy::line,
    sandbox::{CallHost, HANDLE_COST, web::Exchange},
    state::Transaction,
};

/// What a queued notification is charged beyond its arguments.
const NOTIFICATION_COST: usize = 512;

/// The parts of an instance that its steps share while they call out.
pub(super) struct InstanceScope {
    pub(super) loaded: Arc<Loaded>,
    pub(super) parcels: Arc<Parcels>,
    pub(super) handle: Arc<InstanceHandle>,
    pub(super) key: Option<Arc<str>>,
}

pub(super) struct CallEffects {
    scope: Arc<InstanceScope>,
    transaction: Option<Arc<Transaction>>,
    exchange: Option<Arc<ServiceExchange>>,
    is_dry_run: bool,
    chain: Vec<u64>,
    /// The deadline of the guest's calls. It is before the guest's own, so that the guest can
    /// handle their failure.
    deadline: Instant,
    pub(super) context: GuestContext,
    notifications: Mutex<Notifications>,
}

#[derive(Default)]
struct Notifications {
    queued: Vec<(Reference, Call)>,
    bytes: usize,
    dropped: usize,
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
        let margin: Duration = deadline.saturating_duration_since(Instant::now()) / 10;
        Some(Arc::new(Self {
            scope: scope.clone(),
            transaction,
            exchange,
            is_dry_run: context.is_dry_run,
            chain: context.chain(),
            deadline: deadline - margin,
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
        let Notifications { queued, dropped, .. } = std::mem::take(&mut *self.notifications.lock());
        let identity = self.scope.loaded.identity.clone();
        if dropped > 0 {
            tracing::warn!(service = %identity.service, "dropped {dropped} notifications: one call's may take as much as its `memory` limit");
        }
        let notify = move || {
            for (listener, notification) in queued {
                let (sent, identity) = (listener.call(notification), identity.clone());
                start(Box::pin(async move {
                    if let Err(error) = sent.await {
                        tracing::debug!(service = %identity.service, "a notification was not delivered: {}", error.kind());
                    }
                }));
            }
        };
        match &self.transaction {
            Some(transaction) => Some(transaction.commit(Box::new(notify))),
            None => {
                notify();
                None
            }
        }
    }

    async fn make(
        &self,
        import: &Import,
        target: Option<Reference>,
        arguments: Payload,
    ) -> Result<Payload> {
        let limits = self.scope.parcels.limits();
        if arguments.bytes.len() > limits.message {
            return Err(Call::too_large(arguments.bytes.len(), limits.message));
        }
        if self.chain.len() > MAX_CHAIN {
            return Err(
                ErrorKind::Limit.error(format!("a chain of calls is over {MAX_CHAIN} deep"))
            );
        }
        let target = match (&import.route, target) {
            (Route::Context(function), _) => {
                return self.context.serve(*function, &arguments, &self.scope);
            }
            (_, Some(target)) => target,
            (Route::Object(object) | Route::GroupLink(object), None) => object.clone(),
            (Route::Code(code), None) if import.makes_resource() => {
                let parcel =
                    code.parcel(Call::new(import.function.signature().clone(), arguments)).await?;
                return Ok(Payload { bytes: vec![0].into(), references: vec![parcel] });
            }
            (Route::Code(code), None) => self.scope.parcels.private_service(code)?,
            (Route::Unlinked, None) => {
                let interface = import.function.interface();
                return Err(ErrorKind::Denied
                    .error(format!(
                        "`{}` needs a service, and {interface} is linked to none",
                        import.function.signature()
                    ))
                    .with_help(line::help(&line::service(interface))));
            }
        };
        let mut call = self.call_of(import, arguments);
        (call.routing_mut().chain, call.deadline) = (self.chain.clone(), Some(self.deadline));
        Ok(target.call(call).await?.result)
    }

    fn call_of(&self, import: &Import, arguments: Payload) -> Call {
        let mut call = Call::new(import.function.signature().clone(), arguments);
        call.set_caller(Caller::guest(self.scope.loaded.identity.clone()));
        call.routing_mut().intercepted_by = Some(self.scope.parcels.client().clone());
        call.metadata = self.context.trace();
        if let Route::GroupLink(_) = import.route {
            call.metadata.insert(CALLER_GROUP, &self.scope.loaded.identity.group);
        }
        call.routing_mut().result_limit = self.scope.parcels.limits().message;
        call
    }

    /// Checks a result as arguments are checked, since the callee is as much a stranger as a caller.
    async fn import_result(&self, import: &Import, mut result: Payload) -> Result<Payload> {
        let limits = self.scope.parcels.limits();
        let mismatch = |cause| {
            ErrorKind::Trap.error("the callee's result is not of its type").with_cause(cause)
        };
        Reference::resolve_all(&mut result.references).await.map_err(mismatch)?;
        let mut references = Vec::new();
        let most_handles = limits.memory as usize / 2 / HANDLE_COST;
        let footprint =
            validate(import.function.result().map(|ty| ("result", ty)), &result.bytes, |handle| {
                let reference = result.reference(handle.index)?;
                reference.check_fits(handle.resource)?;
                references.extend(
                    (references.len() <= most_handles)
                        .then(|| self.scope.parcels.adopt(reference.clone())),
                );
                Ok(())
            });
        let footprint = footprint.map_err(mismatch)? + (references.len() * HANDLE_COST) as u64;
        if result.bytes.len() > limits.message || footprint > limits.memory / 2 {
            let size = Size(footprint.max(result.bytes.len() as u64));
            return Err(ErrorKind::Limit.error(format!(
                "a result of {size} is over the caller's `message` limit, or half of its `memory`"
            )));
        }
        let claims = Reference::claim(Reference::unclaimed(&references));
        _ = tokio::time::timeout_at(self.deadline.into(), claims).await;
        Ok(Payload { bytes: result.bytes, references })
    }

    fn notify(&self, import: &Import, listener: Reference, arguments: Payload) {
        let limits = self.scope.parcels.limits();
        let size = arguments.bytes.len();
        let cost = size + NOTIFICATION_COST * (1 + arguments.references.len());
        let mut notifications = self.notifications.lock();
        if size > limits.message || (notifications.bytes + cost) as u64 > limits.memory {
            notifications.dropped += 1;
            return;
        }
        let mut call = self.call_of(import, arguments);
        (call.one_way, call.routing_mut().chain) = (true, Vec::new());
        notifications.bytes += cost;
        notifications.queued.push((listener, call));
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
        self.context.trace().iter().map(|(key, value)| (key.into(), value.into())).collect()
    }

    fn call(
        &self,
        import: usize,
        target: Option<Reference>,
        arguments: Payload,
    ) -> BoxFuture<'_, Result<Payload>> {
        Box::pin(async move {
            let import = &self.scope.loaded.imports.functions[import];
            if let Some(listener) = target.as_ref().filter(|_| import.is_notification()) {
                self.notify(import, listener.clone(), arguments);
                return Ok(Payload::default());
            }
            let outcome = match self.make(import, target, arguments).await {
                Ok(result) => self.import_result(import, result).await,
                Err(error) => Err(error),
            };
            match outcome {
                Ok(result) if import.fallible => {
                    Ok(Payload { bytes: [&[0], &result.bytes[..]].concat().into(), ..result })
                }
                Err(error) if import.fallible => Ok(remote_error(&error)),
                outcome => outcome.map_err(|error| error.met_in_call(true)),
            }
        })
    }
}

/// `err(remote-error)`, as `wit/host.wit` has it.
fn remote_error(error: &Error) -> Payload {
    let causes = std::iter::successors(error.caused_by(), |error| error.caused_by());
    let message =
        causes.fold(error.message().to_owned(), |message, cause| format!("{message}: {cause}"));
    let kind = ErrorKind::ALL.iter().position(|kind| *kind == error.kind()).unwrap_or_default();
    let mut bytes = vec![1, kind as u8];
    bytes.put_str(&message);
    Payload { bytes: bytes.into(), references: Vec::new() }
}
