//! Streams and futures that come out of a guest. What a step writes reaches the reader when that step
//! ends, so a trap takes it back, and many small writes become one batch.

use std::{
    marker::PhantomData,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Waker, ready},
    time::Duration,
};

use farcall_wire::{
    ErrorKind, buffers,
    protocol::{Budget, Charge},
    stream::{FULL, LARGEST, finish_batch, start_batch},
};
use futures_util::{StreamExt as _, task::AtomicWaker};
use parking_lot::Mutex;
use wasmtime::{
    AsContextMut as _, Result, StoreContextMut,
    component::{FutureConsumer, ReadBuffer, Source, StreamConsumer, StreamResult, WriteBuffer},
};

use super::{Items, Shape, Values, instance_ended, values};
use crate::sandbox::{
    Handle, OwnResource,
    guest::Guest,
    marshal::{Item, Readable},
};

/// How far a guest may write ahead of a reader that has yet to ask for anything.
const BEFORE_FIRST_READ: usize = 16 << 10;

/// A write ends a step that is older than this, so that items which take long to make leave as they come.
const LONG_STEP: Duration = Duration::from_millis(1);

/// All the streams of one instance.
pub(super) struct Outlets {
    /// What their unread items may take.
    budget: Budget,
    /// Those that the running step has written to, or closed.
    changed: Mutex<Vec<Arc<Pipe>>>,
    /// The guest's own resources in items whose reader left.
    unread_resources: Mutex<Vec<u64>>,
    driver: AtomicWaker,
}

struct Pipe(Mutex<State>);

struct State {
    /// What ended steps have written, and what the running one has.
    ready: Draft,
    pending: Draft,
    charge: Charge,
    /// How the writer has ended it, and whether the step that did so has ended.
    end: Option<farcall_wire::Result<()>>,
    has_ended: bool,
    is_changed: bool,
    has_been_read: bool,
    has_reader: bool,
    reader: Option<Waker>,
    writer: Option<Waker>,
}

#[derive(Default)]
struct Draft {
    bytes: Vec<u8>,
    count: usize,
    handles: Vec<Handle>,
}

/// The end that wasmtime has. Dropping it closes the stream.
struct Writer<T> {
    pipe: Arc<Pipe>,
    outlets: Arc<Outlets>,
    _open: Arc<()>,
    /// Whether the write that is under way has ended a step.
    has_yielded: bool,
    items: PhantomData<fn(T)>,
}

struct Reader {
    pipe: Arc<Pipe>,
    outlets: Arc<Outlets>,
}

pub(super) fn open(
    mut store: StoreContextMut<'_, Guest>,
    readable: Readable,
) -> Result<(Shape, Items)> {
    let tasks = store.data_mut().tasks();
    let (outlets, open) = (tasks.outlets.clone(), tasks.open_streams.clone());
    let pipe = Arc::new(Pipe(Mutex::new(State {
        ready: Draft::default(),
        pending: Draft::default(),
        charge: outlets.budget.open(),
        end: None,
        has_ended: false,
        is_changed: false,
        has_been_read: false,
        has_reader: true,
        reader: None,
        writer: None,
    })));
    let items = Reader { pipe: pipe.clone(), outlets: outlets.clone() }.boxed();
    macro_rules! piped {
        ($($shape:ident)*) => {
            match readable {
                $(Readable::$shape(reader) => {
                    reader.pipe(store, Writer { pipe, outlets, _open: open, has_yielded: false, items: PhantomData })?;
                    Shape::$shape
                })*
            }
        };
    }
    Ok((piped!(Bytes Items Units Value Unit), items))
}

impl Outlets {
    pub(super) fn new(budget: Budget) -> Arc<Self> {
        let (changed, unread_resources, driver) = Default::default();
        Arc::new(Self { budget, changed, unread_resources, driver })
    }

    /// Lets readers have what the step wrote, and returns whether it wrote anything.
    pub(super) fn end_step(&self) -> bool {
        let changed = std::mem::take(&mut *self.changed.lock());
        for pipe in &changed {
            let state = &mut *pipe.0.lock();
            state.ready.join(std::mem::take(&mut state.pending));
            (state.has_ended, state.is_changed) = (state.end.is_some(), false);
            state.reader.take().into_iter().for_each(Waker::wake);
        }
        !changed.is_empty()
    }

    /// The store has been dropped, which closed every stream. None of those is a normal end.
    pub(super) fn fail(&self) {
        let changed = std::mem::take(&mut *self.changed.lock());
        for pipe in changed {
            let mut state = pipe.0.lock();
            let _undone = std::mem::take(&mut state.pending);
            (state.end, state.has_ended) = (Some(Err(instance_ended())), true);
            state.reader.take().into_iter().for_each(Waker::wake);
            drop(state);
        }
    }

    pub(super) fn poll_unread_resource(&self, cx: &Context<'_>) -> Option<u64> {
        self.driver.register(cx.waker());
        self.unread_resources.lock().pop()
    }

    /// Has the resources in `draft` destroyed, since nobody will get them.
    fn discard(&self, draft: Draft) {
        for handle in draft.handles {
            if let Handle::Own(OwnResource::Numbered(number)) = handle {
                self.unread_resources.lock().push(number);
                self.driver.wake();
            }
        }
    }
}

impl Draft {
    /// Items that have no type count as a byte each.
    fn size(&self) -> usize {
        self.bytes.len().max(self.count)
    }

    fn append(&mut self, items: &[u8], count: usize, mut handles: Vec<Handle>) {
        if self.bytes.is_empty() {
            buffers::reserve(&mut self.bytes, items.len());
            self.bytes.append(&mut start_batch());
        }
        buffers::append(&mut self.bytes, items);
        self.count += count;
        self.handles.append(&mut handles);
    }

    fn join(&mut self, later: Self) {
        match later.bytes.get(start_batch().len()..) {
            _ if self.count == 0 => *self = later,
            Some(items) => self.append(items, later.count, later.handles),
            None => {}
        }
    }
}

impl<T> Writer<T> {
    /// About how many bytes more the reader may be given. Otherwise, what to tell the writer. A large
    /// write of `whole` bytes becomes a batch of its own, so that it is copied once.
    fn poll_room(
        &self,
        cx: &Context<'_>,
        finish: bool,
        whole: usize,
    ) -> Poll<Result<usize, StreamResult>> {
        let (mut state, budget) = (self.pipe.0.lock(), &self.outlets.budget);
        if !state.has_reader || state.end.is_some() {
            return Poll::Ready(Err(StreamResult::Dropped));
        }
        let most = match (state.has_been_read, budget.used() > budget.limit() / 2) {
            // Handles are numbered from the start of their batch, so nothing is added after any.
            _ if !state.ready.handles.is_empty() || !state.pending.handles.is_empty() => 0,
            (_, true) if state.reader.is_none() => 0,
            (true, _) => FULL,
            (false, _) => BEFORE_FIRST_READ,
        };
        let room = match state.ready.size() + state.pending.size() {
            0 if most == FULL => whole.clamp(FULL, LARGEST),
            _ if most == FULL && whole > FULL / 2 => 0,
            unread => most.saturating_sub(unread),
        };
        match room {
            0 if finish => Poll::Ready(Err(StreamResult::Cancelled)),
            0 => {
                state.writer = Some(cx.waker().clone());
                Poll::Pending
            }
            room => Poll::Ready(Ok(room)),
        }
    }

    fn write(&self, items: &[u8], count: usize, handles: Vec<Handle>) -> StreamResult {
        if count == 0 {
            return StreamResult::Completed;
        }
        let mut state = self.pipe.0.lock();
        if state.has_reader && state.charge.grow(items.len()) {
            state.pending.append(items, count, handles);
            self.note_change(&mut state);
            return StreamResult::Completed;
        }
        let full = ErrorKind::Limit
            .error("there is no room for the stream's next item")
            .with_note(
                "unread items may take the service's `memory` limit, and its group's `messages`",
            )
            .with_help("write smaller items, or raise the limit");
        state.end = Some(Err(full));
        self.note_change(&mut state);
        drop(state);
        self.outlets.discard(Draft { handles, ..Draft::default() });
        StreamResult::Dropped
    }

    fn close(&self) {
        let mut state = self.pipe.0.lock();
        if state.end.is_none() {
            state.end = Some(Ok(()));
            self.note_change(&mut state);
        }
    }

    fn note_change(&self, state: &mut State) {
        if !std::mem::replace(&mut state.is_changed, true) {
            self.outlets.changed.lock().push(self.pipe.clone());
            self.outlets.driver.wake();
        }
    }
}

/// How items of one Rust type are taken from their writer.
trait Take: Sized + 'static {
    fn take(
        writer: &Writer<Self>,
        store: StoreContextMut<'_, Guest>,
        source: Source<'_, Self>,
        room: usize,
    ) -> Result<StreamResult>;
}

impl Take for u8 {
    fn take(
        writer: &Writer<Self>,
        store: StoreContextMut<'_, Guest>,
        source: Source<'_, Self>,
        room: usize,
    ) -> Result<StreamResult> {
        let mut source = source.as_direct(store);
        let bytes = source.remaining();
        let count = bytes.len().min(room);
        let result = writer.write(&bytes[..count], count, Vec::new());
        source.mark_read(count);
        Ok(result)
    }
}

impl Take for Item {
    fn take(
        writer: &Writer<Self>,
        mut store: StoreContextMut<'_, Guest>,
        mut source: Source<'_, Self>,
        room: usize,
    ) -> Result<StreamResult> {
        let batch = Item::read(store.as_context_mut(), &mut source, room)?;
        Ok(writer.write(&batch.bytes, batch.count, values::lift(store, batch.handles)?))
    }
}

impl Take for () {
    fn take(
        writer: &Writer<Self>,
        store: StoreContextMut<'_, Guest>,
        mut source: Source<'_, Self>,
        room: usize,
    ) -> Result<StreamResult> {
        let mut left = Room(room);
        source.read(store, &mut left)?;
        Ok(writer.write(&[], room - left.0, Vec::new()))
    }
}

/// Counts items that have no type. A `Vec` of those has room for any number.
struct Room(usize);

impl ReadBuffer<()> for Room {
    fn extend<I: IntoIterator<Item = ()>>(&mut self, items: I) {
        self.0 -= items.into_iter().count();
    }

    fn remaining_capacity(&self) -> usize {
        self.0
    }

    fn move_from(&mut self, input: &mut dyn WriteBuffer<()>, count: usize) {
        input.skip(count);
        self.0 -= count;
    }
}

impl<T: Take> StreamConsumer<Guest> for Writer<T> {
    type Item = T;

    fn poll_consume(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        mut store: StoreContextMut<'_, Guest>,
        source: Source<'_, T>,
        finish: bool,
    ) -> Poll<Result<StreamResult>> {
        if !finish && !self.has_yielded && store.data_mut().tasks().clock.step_age() > LONG_STEP {
            self.has_yielded = true;
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        let whole = if size_of::<T>() == 1 { source.remaining(&mut store) } else { 0 };
        let room = ready!(self.poll_room(cx, finish, whole));
        self.has_yielded = false;
        Poll::Ready(room.map_or_else(Ok, |room| T::take(&self, store, source, room)))
    }
}

impl<T: Take> FutureConsumer<Guest> for Writer<T> {
    type Item = T;

    fn poll_consume(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        store: StoreContextMut<'_, Guest>,
        source: Source<'_, T>,
        _: bool,
    ) -> Poll<Result<()>> {
        Poll::Ready(T::take(&self, store, source, 1).map(|_| self.close()))
    }
}

impl<T> Drop for Writer<T> {
    fn drop(&mut self) {
        self.close();
    }
}

impl futures_util::Stream for Reader {
    type Item = farcall_wire::Result<Values>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let state = &mut *self.pipe.0.lock();
        state.has_been_read = true;
        state.writer.take().into_iter().for_each(Waker::wake);
        if state.ready.count > 0 {
            let Draft { bytes, count, handles } = std::mem::take(&mut state.ready);
            state.charge.shrink_to(state.pending.bytes.len());
            return Poll::Ready(Some(Ok(Values { bytes: finish_batch(bytes, count), handles })));
        }
        if state.has_ended {
            return Poll::Ready(state.end.replace(Ok(())).and_then(|end| end.err()).map(Err));
        }
        state.reader = Some(cx.waker().clone());
        Poll::Pending
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        let mut state = self.pipe.0.lock();
        state.has_reader = false;
        state.charge.shrink_to(0);
        state.writer.take().into_iter().for_each(Waker::wake);
        let unread = [std::mem::take(&mut state.ready), std::mem::take(&mut state.pending)];
        drop(state);
        unread.into_iter().for_each(|draft| self.outlets.discard(draft));
    }
}
