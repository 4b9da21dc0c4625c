//! Values with streams between a host and its worker. Both ends run this code. A stream stays where it
//! is, and the other end asks for one batch at a time, so neither end holds more than it asked for.

use std::{
    collections::HashMap,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use farcall_client::{BoxFuture, Reference};
use farcall_wire::{ErrorKind, Result};
use futures_util::{FutureExt as _, StreamExt as _};
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, oneshot},
    task::AbortHandle,
};

use super::{
    message::{Note, Passed},
    requests::Violation,
};
use crate::sandbox::{
    Handle, OwnResource,
    concurrent::{Items, Values, instance_ended},
};

/// How a stream may fail. The first stands for any other kind.
const KINDS: [ErrorKind; 2] = [ErrorKind::Trap, ErrorKind::Limit];

/// What differs between the two ends.
pub(super) trait End: Send + Sync + 'static {
    /// Sends `note` at once. The future resolves when it has been written.
    fn send(&self, note: Note, body: Bytes) -> BoxFuture<'static, ()>;

    fn stub_number(&self, reference: &Reference) -> Result<u64>;

    fn stub(&self, number: u64) -> Result<Reference, Violation>;

    /// References that have just been sent have been dropped.
    fn released(&self) {}
}

pub(super) struct Bridge<E> {
    pub(super) end: E,
    streams: Mutex<Streams>,
}

#[derive(Default)]
struct Streams {
    last: u64,
    /// This end's streams, by its own numbers: how to ask for a batch, and the task that sends it.
    own: HashMap<u64, (Arc<Notify>, AbortHandle)>,
    /// The other end's streams that a batch has been asked of.
    awaited: HashMap<u64, oneshot::Sender<Option<Result<Values>>>>,
    is_closed: bool,
}

/// One of the other end's streams.
struct Remote<E: End> {
    bridge: Arc<Bridge<E>>,
    /// `None` once it has ended.
    number: Option<u64>,
    asked: Option<oneshot::Receiver<Option<Result<Values>>>>,
}

impl<E: End> Bridge<E> {
    pub(super) fn new(end: E) -> Arc<Self> {
        Arc::new(Self { end, streams: Mutex::default() })
    }

    /// Sends `values` in the note that `wrap` makes of their handles.
    pub(super) fn send(
        self: &Arc<Self>,
        Values { bytes, handles }: Values,
        wrap: impl FnOnce(Vec<Passed>) -> Note,
    ) -> Result<BoxFuture<'static, ()>> {
        // A stub's release must not overtake the note that names it.
        let mut kept = Vec::new();
        let passed = handles.into_iter().map(|handle| {
            Ok(match handle {
                Handle::Own(resource) => Passed::Own(resource.number()?),
                Handle::Lent(resource) => Passed::Lent(resource.number()?),
                Handle::Stub { reference, owned } => {
                    let stub = self.end.stub_number(&reference)?;
                    kept.push(reference);
                    Passed::Stub { stub, owned }
                }
                Handle::Stream(shape, items) => Passed::Stream(self.offer(items), shape),
            })
        });
        let written = self.end.send(wrap(passed.collect::<Result<_>>()?), bytes);
        drop(kept);
        self.end.released();
        Ok(written)
    }

    pub(super) fn receive(
        self: &Arc<Self>,
        passed: Vec<Passed>,
        bytes: Bytes,
    ) -> Result<Values, Violation> {
        let handles = passed.into_iter().map(|passed| {
            Ok(match passed {
                Passed::Own(number) => Handle::Own(OwnResource::Numbered(number)),
                Passed::Lent(number) => Handle::Lent(OwnResource::Numbered(number)),
                Passed::Stub { stub, owned } => {
                    Handle::Stub { reference: self.end.stub(stub)?, owned }
                }
                Passed::Stream(number, shape) => {
                    let remote = Remote { bridge: self.clone(), number: Some(number), asked: None };
                    Handle::Stream(shape, remote.boxed())
                }
            })
        });
        Ok(Values { bytes, handles: handles.collect::<Result<_, _>>()? })
    }

    /// Acts on a note about a stream. One that crosses the stream's close finds nothing, and is dropped.
    pub(super) fn act_on(self: &Arc<Self>, note: Note, body: Bytes) -> Result<(), Violation> {
        let (stream, next) = match note {
            Note::Read(stream) => {
                self.streams.lock().own.get(&stream).inspect(|(wanted, _)| wanted.notify_one());
                return Ok(());
            }
            Note::Close(stream) => {
                self.streams.lock().own.remove(&stream).inspect(|(_, task)| task.abort());
                return Ok(());
            }
            Note::Batch { stream, handles } => (stream, Some(Ok(self.receive(handles, body)?))),
            Note::End { stream, failure } => (stream, failure.map(|it| Err(it.of_kinds(&KINDS)))),
            _ => return Err(Violation("it spoke out of turn")),
        };
        let reader = self.streams.lock().awaited.remove(&stream);
        reader.map(|reader| reader.send(next));
        Ok(())
    }

    /// The instance has ended: drops this end's streams, and fails the other's.
    pub(super) fn close(&self) {
        let closed = Streams { is_closed: true, ..Streams::default() };
        let streams = std::mem::replace(&mut *self.streams.lock(), closed);
        streams.own.values().for_each(|(_, task)| task.abort());
    }

    fn offer(self: &Arc<Self>, items: Items) -> u64 {
        let (mut streams, wanted) = (self.streams.lock(), Arc::new(Notify::new()));
        streams.last += 1;
        let number = streams.last;
        let task = tokio::spawn(self.clone().serve(number, items, wanted.clone())).abort_handle();
        match streams.is_closed {
            true => task.abort(),
            false => drop(streams.own.insert(number, (wanted, task))),
        }
        number
    }

    fn serve(
        self: Arc<Self>,
        stream: u64,
        mut items: Items,
        wanted: Arc<Notify>,
    ) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            let failure = loop {
                wanted.notified().await;
                let Some(batch) = items.next().await else { break None };
                match batch.and_then(|it| self.send(it, |handles| Note::Batch { stream, handles }))
                {
                    Ok(written) => written.await,
                    Err(error) => break Some(error.into()),
                }
            };
            self.streams.lock().own.remove(&stream);
            drop(self.end.send(Note::End { stream, failure }, Bytes::new()));
        })
    }
}

impl<E: End> futures_util::Stream for Remote<E> {
    type Item = Result<Values>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let Self { bridge, number: Some(number), asked } = &mut *self else {
            return Poll::Ready(None);
        };
        let answer = asked.get_or_insert_with(|| {
            let ((sender, answer), mut streams) = (oneshot::channel(), bridge.streams.lock());
            if !streams.is_closed {
                streams.awaited.insert(*number, sender);
                drop(streams);
                drop(bridge.end.send(Note::Read(*number), Bytes::new()));
            }
            answer
        });
        let next = ready!(answer.poll_unpin(cx)).unwrap_or_else(|_| Some(Err(instance_ended())));
        self.asked = None;
        self.number.take_if(|_| !matches!(next, Some(Ok(_))));
        Poll::Ready(next)
    }
}

impl<E: End> Drop for Remote<E> {
    fn drop(&mut self) {
        let Some(number) = self.number else { return };
        let _unwanted = self.bridge.streams.lock().awaited.remove(&number);
        drop(self.bridge.end.send(Note::Close(number), Bytes::new()));
    }
}
