//! Values on their way in and out of an instance, and the streams in them. Each batch is checked as
//! arguments are, or waits for the disk as a reply does.

use std::{
    pin::pin,
    sync::{Arc, atomic::Ordering::SeqCst},
};

use bytes::Bytes;
use farcall_client::{
    Call, Caller, Payload, Reference,
    dynamic::{Batches, export_stream},
    hosting::{Reading, prelude::*},
};
use farcall_wire::{Error, ErrorKind, Result, Type, stream, validate};
use futures_util::{
    StreamExt as _,
    future::{Either, select},
    stream::{once, try_unfold, unfold},
};

use super::{Record, Shared};
use crate::{
    sandbox::{
        Handle,
        concurrent::{Items, Shape, Values},
    },
    service::{arguments::Destination, objects::ServiceRef},
};

/// A stream that counts against the instance's `streams`, and keeps it from being idle.
struct Open {
    record: Arc<Record>,
    shape: Shape,
    batch_type: Type,
    /// Whether it is a future that has had its value.
    is_done: bool,
}

impl Record {
    /// Makes a stream that the guest is to read. A failure of it fails this call.
    pub(in crate::service) fn import_stream(
        self: &Arc<Self>,
        ty: &Type,
        source: Reference,
    ) -> Result<Handle> {
        let (open, Shared { scope, version, account, .. }) = (self.open(ty)?, &*self.shared);
        let caller = Caller::guest(scope.loaded.identity.clone());
        let (limit, budget) = (version.limits().message, Some(account.messages.clone()));
        let (shape, batches) = (open.shape, Reading { caller, limit, budget }.start(source));
        let items = unfold((open, batches), async |(mut open, mut batches): (Open, Batches)| {
            let next = open.take_in(&mut batches).await.inspect_err(|cause| {
                let broken = ErrorKind::Trap.error("a stream that the call was reading has failed");
                open.record.fail(broken.with_cause(cause.clone()));
            });
            Some((Ok(next.ok()??), (open, batches)))
        });
        Ok(Handle::Stream(shape, items.boxed()))
    }

    /// Makes objects of the handles in what the guest gives: a value of each of `types`. If that is
    /// `for_caller`, its streams end when the caller may no longer call the service.
    pub(super) fn export<'a>(
        self: &Arc<Self>,
        types: impl IntoIterator<Item = &'a Type>,
        Values { bytes, handles }: Values,
        for_caller: bool,
    ) -> Result<Payload> {
        let Shared { scope, .. } = &*self.shared;
        let mut payload = Payload { bytes, references: Vec::new() };
        if handles.is_empty() && !scope.loaded.program.is_in_worker() {
            return Ok(payload);
        }
        let (service, mut handles) = (self.shared.service()?, handles.into_iter());
        let mismatch = || ErrorKind::Trap.error("the guest gave what its types do not list");
        let exported =
            validate(types.into_iter().map(|ty| ("value", ty)), &payload.bytes, |handle| {
                let next = handles.next().filter(|_| handle.index == payload.references.len());
                payload.references.push(match (next.ok_or_else(mismatch)?, Shape::of(handle.ty)) {
                    (Handle::Stub { reference, .. }, None) => reference,
                    (Handle::Own(resource), None) => {
                        self.shared.note_resource(resource)?;
                        scope.export(&service, resource, handle.resource).ok_or_else(mismatch)?
                    }
                    (Handle::Stream(shape, items), Some(listed)) if shape == listed => {
                        self.export_stream(handle.ty, items, service.service_ref(), for_caller)
                    }
                    _ => return Err(mismatch()),
                });
                Ok(())
            });
        exported.map(|_| payload).map_err(|cause| mismatch().with_cause(cause))
    }

    /// One stream too many fails by itself, and costs the instance nothing.
    fn export_stream(
        self: &Arc<Self>,
        ty: &Type,
        items: Items,
        service: Arc<ServiceRef>,
        for_caller: bool,
    ) -> Reference {
        let open = match self.open(ty) {
            Ok(open) => open,
            Err(error) => return export_stream(once(async { Err(error) }).boxed()),
        };
        let batches =
            try_unfold((open, items, service), move |(mut open, mut items, service)| async move {
                let Some(batch) = open.take_out(&mut items, for_caller).await? else {
                    return Ok(None);
                };
                Ok(Some((batch, (open, items, service))))
            });
        export_stream(batches.boxed())
    }

    fn open(self: &Arc<Self>, ty: &Type) -> Result<Open> {
        let (Type::Stream(item) | Type::Future(item), Some(shape)) = (ty, Shape::of(ty)) else {
            return Err(ErrorKind::TypeMismatch.error(format!("{ty} is no stream")));
        };
        let most = self.shared.version.limits().streams;
        let streams = &self.shared.scope.handle.streams;
        let counted =
            streams.fetch_update(SeqCst, SeqCst, |open| (open < most).then_some(open + 1));
        counted.map_err(|_| too_many_streams(most))?;
        let batch_type = stream::batch_type(item.as_ref());
        Ok(Open { record: self.clone(), shape, batch_type, is_done: false })
    }
}

impl Open {
    async fn take_in(&mut self, batches: &mut Batches) -> Result<Option<Values>> {
        if self.is_done {
            return Ok(None);
        }
        let Some(mut batch) = self.unless_failed(batches.next()).await?.transpose()? else {
            return self.at_end();
        };
        let Shared { scope, version, view, .. } = &*self.record.shared.clone();
        if batch.bytes.len() > version.limits().message.max(stream::LARGEST) * 2 {
            return Err(Call::too_large(batch.bytes.len(), version.limits().message));
        }
        self.count(&batch.bytes)?;
        Reference::resolve_all(&mut batch.references).await?;
        let destination =
            Destination::new(scope, version.limits(), view.stubs.load(SeqCst), Some(&self.record));
        let checked =
            destination.check_values([("items", &self.batch_type)], None, &batch, false)?;
        self.record.shared.take_back(checked.handles())?;
        self.record.shared.service()?.activity.meter.count_in(batch.bytes.len());
        Ok(Some(Values { handles: checked.commit(), bytes: batch.bytes }))
    }

    async fn take_out(&mut self, items: &mut Items, for_caller: bool) -> Result<Option<Payload>> {
        if self.is_done {
            return Ok(None);
        }
        let shared = self.record.shared.clone();
        let batch = match self.unless_failed(items.next()).await? {
            Some(Err(error)) if error.kind() == ErrorKind::Trap => {
                shared.ended().await;
                return Err(shared.error_for(Some(self.record.id)));
            }
            Some(batch) => {
                let batch = batch?;
                self.count(&batch.bytes)?;
                Some(self.record.export([&self.batch_type], batch, for_caller)?)
            }
            None => self.at_end()?,
        };
        shared.steps.durable(shared.steps.ticket()).await?;
        let service = shared.service()?;
        service.check_owner_of(&shared.version.spec, shared.scope.key.as_deref())?;
        if let Some(caller) = self.record.context.caller().filter(|_| for_caller) {
            service.check_caller(caller)?;
        }
        service.activity.meter.count_out(batch.as_ref().map_or(0, |batch| batch.bytes.len()));
        Ok(batch)
    }

    async fn unless_failed<T>(&self, next: impl Future<Output = T>) -> Result<T> {
        match select(pin!(self.record.failure()), pin!(next)).await {
            Either::Left((failure, _)) => Err(failure),
            // A guest closes its output when its input fails, and that must not pass for its end.
            Either::Right((next, _)) => {
                self.record.context.failure.get().cloned().map_or(Ok(next), Err)
            }
        }
    }

    fn count(&mut self, batch: &Bytes) -> Result<()> {
        self.is_done = self.shape.is_future();
        match stream::open_batch(batch)?.0 {
            1 => Ok(()),
            2.. if !self.is_done => Ok(()),
            _ => {
                Err(ErrorKind::TypeMismatch
                    .error("a batch is empty, or a future has several values"))
            }
        }
    }

    fn at_end<T>(&self) -> Result<Option<T>> {
        match self.shape.is_future() {
            true => Err(ErrorKind::Trap.error("the future ended without a value")),
            false => Ok(None),
        }
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        self.record.shared.scope.handle.streams.fetch_sub(1, SeqCst);
        self.record.shared.review();
    }
}

pub(super) fn too_many_streams(most: usize) -> Error {
    ErrorKind::Overloaded
        .error(format!("the instance has the {most} open streams and futures that it may"))
        .with_help(
            "try again when some have ended, or raise `streams` under [limits] in the policy",
        )
}
