//! Streams and futures that go into a guest. WIT gives them no way to fail, so a stream whose source
//! fails is closed, and such a future never resolves. The host fails the call that they belong to.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::{Buf as _, Bytes};
use farcall_wire::stream::open_batch;
use futures_util::StreamExt as _;
use wasmtime::{
    AsContextMut as _, Result, StoreContextMut,
    component::{
        Destination, FutureProducer, FutureReader, StreamProducer, StreamReader, StreamResult,
        VecBuffer,
    },
};

use super::{Items, Shape, Values, values};
use crate::sandbox::{
    guest::Guest,
    marshal::{Batch, Item, Readable},
};

/// The most bytes that are handed to WASI at once.
const CHUNK: usize = 64 << 10;

/// A source of batches, and what is left of the last: its bytes, or an [`Item`].
struct Inlet<Rest> {
    /// The batches, until they end.
    items: Option<(Items, Arc<()>)>,
    next: Option<Values>,
    /// Whether the guest must wait before it gets another batch.
    must_yield: bool,
    rest: Rest,
}

pub(super) fn open(
    mut store: StoreContextMut<'_, Guest>,
    shape: Shape,
    items: Items,
) -> Result<Readable> {
    fn inlet<Rest: Default>(items: (Items, Arc<()>)) -> Inlet<Rest> {
        Inlet { items: Some(items), next: None, must_yield: false, rest: Rest::default() }
    }
    let items = (items, store.data_mut().tasks().open_streams.clone());
    Ok(match shape {
        Shape::Bytes => Readable::Bytes(StreamReader::new(store, inlet::<Bytes>(items))?),
        Shape::Items => Readable::Items(StreamReader::new(store, inlet::<Item>(items))?),
        Shape::Units => Readable::Units(StreamReader::new(store, inlet::<()>(items))?),
        Shape::Value => Readable::Value(FutureReader::new(store, inlet::<Item>(items))?),
        Shape::Unit => Readable::Unit(FutureReader::new(store, inlet::<()>(items))?),
    })
}

impl<Rest> Inlet<Rest> {
    /// The next batch, if the reader has `room` for any. Otherwise, what to tell the reader.
    fn poll_batch(
        &mut self,
        cx: &mut Context<'_>,
        store: &mut StoreContextMut<'_, Guest>,
        room: Option<usize>,
        finish: bool,
    ) -> Poll<Result<Values, StreamResult>> {
        let polled = match &mut self.items {
            _ if self.next.is_some() => Poll::Ready(self.next.take()),
            // Otherwise a source that is quicker than the guest would make one step of it all.
            Some(_) if std::mem::take(&mut self.must_yield) => {
                cx.waker().wake_by_ref();
                Poll::Pending
            }
            Some((items, _)) => items.poll_next_unpin(cx).map(|next| next?.ok()),
            None => Poll::Ready(None),
        };
        Poll::Ready(match polled {
            Poll::Pending if finish => Err(StreamResult::Cancelled),
            Poll::Pending => return Poll::Pending,
            Poll::Ready(None) => {
                self.items = None;
                Err(StreamResult::Dropped)
            }
            Poll::Ready(batch) if room == Some(0) => {
                self.next = batch;
                Err(StreamResult::Completed)
            }
            Poll::Ready(Some(batch)) => {
                (self.must_yield, store.data_mut().tasks().has_read) = (true, true);
                Ok(batch)
            }
        })
    }

    /// A future's one batch, or `None` if the read is cancelled.
    fn poll_value(
        &mut self,
        cx: &mut Context<'_>,
        store: &mut StoreContextMut<'_, Guest>,
        finish: bool,
    ) -> Poll<Option<Values>> {
        match ready!(self.poll_batch(cx, store, None, finish)) {
            Ok(batch) => {
                self.items = None;
                Poll::Ready(Some(batch))
            }
            Err(_) if finish => Poll::Ready(None),
            Err(_) => Poll::Pending,
        }
    }
}

fn item_of(store: StoreContextMut<'_, Guest>, batch: Values) -> Result<Item> {
    let (count, bytes) = open_batch(&batch.bytes)?;
    let (lowered, _) = values::lower(store, None, batch)?;
    let (handles, has_free_lists) = (lowered.handles, lowered.has_free_lists);
    Ok(Item::of(Batch { bytes, count, handles, has_free_lists }))
}

impl StreamProducer<Guest> for Inlet<Bytes> {
    type Item = u8;
    type Buffer = Option<u8>;

    fn poll_produce<'a>(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        mut store: StoreContextMut<'a, Guest>,
        destination: Destination<'a, u8, Option<u8>>,
        finish: bool,
    ) -> Poll<Result<StreamResult>> {
        if self.rest.is_empty() {
            let room = destination.remaining(&mut store);
            match ready!(self.poll_batch(cx, &mut store, room, finish)) {
                Ok(batch) => self.rest = open_batch(&batch.bytes)?.1,
                Err(result) => return Poll::Ready(Ok(result)),
            }
        }
        let mut destination = destination.as_direct(store, self.rest.len().min(CHUNK));
        let room = destination.remaining();
        let count = room.len().min(self.rest.len());
        room[..count].copy_from_slice(&self.rest[..count]);
        destination.mark_written(count);
        self.rest.advance(count);
        if self.rest.is_empty() {
            self.rest = Bytes::new();
        }
        Poll::Ready(Ok(StreamResult::Completed))
    }
}

impl StreamProducer<Guest> for Inlet<Item> {
    type Item = Item;
    type Buffer = VecBuffer<Item>;

    fn poll_produce<'a>(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        mut store: StoreContextMut<'a, Guest>,
        mut destination: Destination<'a, Item, VecBuffer<Item>>,
        finish: bool,
    ) -> Poll<Result<StreamResult>> {
        let room = destination.remaining(&mut store);
        if self.rest.left() == 0 {
            match ready!(self.poll_batch(cx, &mut store, room, finish)) {
                Ok(batch) => self.rest = item_of(store.as_context_mut(), batch)?,
                Err(result) => return Poll::Ready(Ok(result)),
            }
        }
        let count = room.map_or(1, |room| room.min(self.rest.left()));
        destination.set_buffer(vec![self.rest.clone(); count].into());
        Poll::Ready(Ok(StreamResult::Completed))
    }
}

impl StreamProducer<Guest> for Inlet<()> {
    type Item = ();
    type Buffer = VecBuffer<()>;

    fn poll_produce<'a>(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        mut store: StoreContextMut<'a, Guest>,
        mut destination: Destination<'a, (), VecBuffer<()>>,
        finish: bool,
    ) -> Poll<Result<StreamResult>> {
        let room = destination.remaining(&mut store);
        Poll::Ready(Ok(match ready!(self.poll_batch(cx, &mut store, room, finish)) {
            Ok(batch) => {
                destination.set_buffer(vec![(); open_batch(&batch.bytes)?.0].into());
                StreamResult::Completed
            }
            Err(result) => result,
        }))
    }
}

impl FutureProducer<Guest> for Inlet<Item> {
    type Item = Item;

    fn poll_produce(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        mut store: StoreContextMut<'_, Guest>,
        finish: bool,
    ) -> Poll<Result<Option<Item>>> {
        let batch = ready!(self.poll_value(cx, &mut store, finish));
        Poll::Ready(batch.map(|batch| item_of(store, batch)).transpose())
    }
}

impl FutureProducer<Guest> for Inlet<()> {
    type Item = ();

    fn poll_produce(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        mut store: StoreContextMut<'_, Guest>,
        finish: bool,
    ) -> Poll<Result<Option<()>>> {
        self.poll_value(cx, &mut store, finish).map(|batch| Ok(batch.map(drop)))
    }
}
