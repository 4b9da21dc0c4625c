//! The service's end of a web request. It decides whether the response may leave before the call has
//! ended, and makes the calls on the door's exchange object, wherever that is.

use std::{sync::Arc, time::Instant};

use bytes::Bytes;
use farcall_client::{BoxFuture, Call, Caller, Payload, Reference, hosting::prelude::*};
use farcall_wire::{ErrorKind, Reader, Result, Signature, protocol::Charge};
use parking_lot::Mutex;

use super::{
    call_context::{CallContext, MAX_DURATION},
    effects::InstanceScope,
    shared::Shared,
};
use crate::{
    base::meter::Meter,
    sandbox::{
        web,
        web::{Exchange, MAX_PART, Operation, Terms},
    },
    tenant::groups::{Account, budgets},
};

/// Room for a part's lengths.
const OVERHEAD: usize = 16;

/// What a call of [`web::handle_streamed`] has beyond one of [`web::handle`].
pub(super) struct Streams {
    door: Reference,
    has_more_body: bool,
}

pub(super) struct ServiceExchange {
    door: Option<Reference>,
    terms: Terms,
    caller: Caller,
    /// It is before the guest's own deadline, so that a slow client does not cost the instance.
    deadline: Option<Instant>,
    /// Set for an async handler, whose response leaves as the writes before each part reach the disk.
    shared: Option<Arc<Shared>>,
    account: Arc<Account>,
    meter: Arc<Meter>,
    reserved: Mutex<Charge>,
}

impl Streams {
    /// Turns a call of [`web::handle_streamed`] into one of [`web::handle`]. Any other stays as it is.
    pub(super) fn take(call: &mut Call) -> Result<Option<Self>> {
        if call.signature != *web::handle_streamed() {
            return Ok(None);
        }
        let door = call.arguments.reference(0)?.clone();
        let (bytes, has_more_body) =
            web::without_streams(&call.arguments.bytes).ok_or_else(|| {
                ErrorKind::TypeMismatch.error("the request's arguments are cut short")
            })?;
        call.signature = web::handle().clone();
        call.arguments.bytes = bytes;
        Ok(Some(Self { door, has_more_body }))
    }
}

impl ServiceExchange {
    /// A call that `has_transaction` holds its response, since that may tell of writes that are not
    /// on disk yet.
    pub(super) fn open(
        context: &CallContext<'_>,
        scope: &InstanceScope,
        streams: Option<Streams>,
        has_transaction: bool,
        shared: Option<Arc<Shared>>,
    ) -> Arc<Self> {
        let (account, time) = (&context.service.account, context.version.limits().call_time);
        Arc::new(Self {
            terms: Terms {
                streams_request: streams.as_ref().is_some_and(|streams| streams.has_more_body),
                streams_response: streams.is_some() && !has_transaction,
            },
            door: streams.map(|streams| scope.parcels.adopt(streams.door)),
            caller: Caller::guest(scope.loaded.identity.clone()),
            deadline: shared.is_none().then(|| Instant::now() + time.min(MAX_DURATION) / 10 * 9),
            shared,
            account: account.clone(),
            meter: context.service.activity.meter.clone(),
            reserved: Mutex::new(account.messages.open()),
        })
    }

    async fn call_door(&self, signature: &Signature, bytes: Bytes) -> Result<Bytes> {
        let door = self.door.as_ref().ok_or_else(not_streamed)?;
        let mut call = Call::new(signature.clone(), Payload { bytes, references: Vec::new() });
        call.set_caller(self.caller.clone());
        call.routing_mut().result_limit = MAX_PART + OVERHEAD;
        let reply = door.call(call);
        let Some(deadline) = self.deadline else { return Ok(reply.await?.result.bytes) };
        // What needs no wait is done even after the deadline.
        let reply = tokio::time::timeout_at(deadline.into(), reply).await;
        let late = |_| ErrorKind::Deadline.error("the client is too slow for the app's call-time");
        Ok(reply.map_err(late)??.result.bytes)
    }

    fn reserve(&self, bytes: usize) -> Result<()> {
        if self.reserved.lock().grow(bytes) {
            return Ok(());
        }
        Err(ErrorKind::Limit
            .error("the service's group has no room to hold so large a response")
            .with_help(budgets::help(&self.account.group, "messages", "answer with less")))
    }
}

impl Exchange for ServiceExchange {
    fn terms(&self) -> Terms {
        self.terms
    }

    fn perform(&self, operation: Operation, bytes: Bytes) -> BoxFuture<'_, Result<Bytes>> {
        Box::pin(async move {
            match operation {
                Operation::Read if self.terms.streams_request => {
                    let result = self.call_door(web::read_part(), Bytes::new()).await?;
                    let part = result.slice_ref(Reader::new(&result).bytes()?);
                    self.meter.count_in(part.len());
                    Ok(part)
                }
                Operation::Write if self.terms.streams_response => {
                    if let Some(shared) = &self.shared {
                        shared.flushed().await?;
                    }
                    self.meter.count_out(bytes.len());
                    self.call_door(web::write_part(), bytes).await.map(|_| Bytes::new())
                }
                Operation::Reserve(bytes) => self.reserve(bytes).map(|()| Bytes::new()),
                Operation::Read | Operation::Write => Err(not_streamed()),
            }
        })
    }
}

fn not_streamed() -> farcall_wire::Error {
    ErrorKind::Denied.error("this call's bodies travel whole")
}
