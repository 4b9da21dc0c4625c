//! A guest's calls of its imports, and the notifications that wait for its commit.

use std::{sync::Arc, time::Instant};

use bytes::Bytes;
use farcall_client::{
    Call, Caller, Payload, Reference,
    hosting::{CALLER_GROUP, Identity, prelude::*, start},
};
use farcall_wire::{Error, ErrorKind, Result, Writer, protocol::MAX_CHAIN, text::Size, validate};

use super::{
    effects::InstanceScope,
    guest_context::GuestContext,
    imports::{Import, Route},
};
use crate::{
    policy::{Limits, line},
    sandbox::HANDLE_COST,
    state::Transaction,
};

/// What a queued notification is charged beyond its arguments.
const NOTIFICATION_COST: usize = 512;

/// The terms on which a guest calls out.
pub(super) struct Outbound<'a> {
    pub(super) scope: &'a InstanceScope,
    pub(super) chain: &'a [u64],
    pub(super) deadline: Option<Instant>,
    pub(super) context: &'a GuestContext,
    /// The step's transaction, if the policy allows state and the import may need it.
    pub(super) transaction: Option<&'a Transaction>,
}

/// The notifications of one step.
#[derive(Default)]
pub(super) struct Notifications {
    queued: Vec<(Reference, Call)>,
    bytes: usize,
    dropped: usize,
}

impl Outbound<'_> {
    /// The result has been checked, and has one reference for each of its handles, in their order.
    pub(super) async fn call(
        &self,
        import: &Import,
        target: Option<Reference>,
        arguments: Payload,
    ) -> Result<Payload> {
        let result = self.make(import, target, arguments).await?;
        self.import_result(import, result).await
    }

    pub(super) fn notification(&self, import: &Import, arguments: Payload) -> Call {
        let mut call = self.call_of(import, arguments);
        (call.one_way, call.routing_mut().chain) = (true, Vec::new());
        call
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
                return self.context.serve(*function, &arguments, self.scope);
            }
            (Route::Alarms(function), _) => {
                let bytes = Box::pin(function.serve(self.transaction, &arguments.bytes)).await?;
                return Ok(Payload { bytes, references: Vec::new() });
            }
            (_, Some(target)) => target,
            (Route::Object(object) | Route::Listener(object) | Route::GroupLink(object), None) => {
                object.clone()
            }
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
        (call.routing_mut().chain, call.deadline) = (self.chain.to_vec(), self.deadline);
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
        match self.deadline {
            Some(deadline) => _ = tokio::time::timeout_at(deadline.into(), claims).await,
            None => claims.await,
        }
        Ok(Payload { bytes: result.bytes, references })
    }
}

impl Notifications {
    pub(super) fn is_empty(&self) -> bool {
        self.queued.is_empty() && self.dropped == 0
    }

    /// Gives the notification back if there is no room for it.
    pub(super) fn add(
        &mut self,
        listener: Reference,
        call: Call,
        limits: &Limits,
    ) -> Option<(Reference, Call)> {
        let size = call.arguments.bytes.len();
        let cost = size + NOTIFICATION_COST * (1 + call.arguments.references.len());
        if size > limits.message || (self.bytes + cost) as u64 > limits.memory {
            self.dropped += 1;
            return Some((listener, call));
        }
        self.bytes += cost;
        self.queued.push((listener, call));
        None
    }

    /// What sends them, once their step is on disk.
    pub(super) fn sender(self, identity: &Arc<Identity>) -> Box<dyn FnOnce() + Send> {
        let (Self { queued, dropped, .. }, identity) = (self, identity.clone());
        if dropped > 0 {
            tracing::warn!(service = %identity.service, "dropped {dropped} notifications: one call's may take as much as its `memory` limit");
        }
        Box::new(move || {
            for (listener, notification) in queued {
                let (sent, identity) = (listener.call(notification), identity.clone());
                start(Box::pin(async move {
                    if let Err(error) = sent.await {
                        tracing::debug!(service = %identity.service, "a notification was not delivered: {}", error.kind());
                    }
                }));
            }
        })
    }
}

/// The deadline for a guest's calls. It is before the guest's own, so that it can handle their failure.
pub(super) fn with_margin(deadline: Instant) -> Instant {
    deadline - deadline.saturating_duration_since(Instant::now()) / 10
}

/// What the guest gets for the `outcome` of an import. An error traps it.
pub(super) fn wrap_outcome(import: &Import, outcome: Result<Bytes>) -> Result<Bytes> {
    match outcome {
        Ok(result) if import.fallible => Ok([&[0], &result[..]].concat().into()),
        // The guest must not go on, and commit half of its work.
        Err(error) if matches!(import.route, Route::Alarms(_)) => Err(error),
        Err(error) if import.fallible => Ok(remote_error(&error)),
        outcome => outcome.map_err(|error| error.met_in_call(true)),
    }
}

/// `err(remote-error)`, as `wit/host.wit` has it.
fn remote_error(error: &Error) -> Bytes {
    let kind = ErrorKind::ALL.iter().position(|kind| *kind == error.kind()).unwrap_or_default();
    let mut bytes = vec![1, kind as u8];
    bytes.put_str(&with_causes(error));
    bytes.into()
}

/// An error as one line for a guest.
pub(super) fn with_causes(error: &Error) -> String {
    let causes = std::iter::successors(error.caused_by(), |error| error.caused_by());
    causes.fold(error.message().to_owned(), |message, cause| format!("{message}: {cause}"))
}
