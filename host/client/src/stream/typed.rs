//! Streams and futures of Rust values.

use std::{
    collections::VecDeque,
    fmt,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use farcall_wire::{Error, ErrorKind, Result, stream};
use futures_util::{
    FutureExt as _, StreamExt as _, TryStreamExt as _,
    stream::{BoxStream, iter, poll_fn},
};
use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::{export_stream, read_stream, source::has_reader};
use crate::hosting::prelude::*;
use crate::{
    Payload, Reference, blocking,
    typed::codec::{Decode, Decoder, Encode, Encoder, decode_with},
};

/// The most items that are gathered into a batch, of those that are ready one by one.
const GATHERED: usize = 4096;
/// The writes that a [`StreamWriter`] may be ahead of its reader.
const WRITES_AHEAD: usize = 16;

/// WIT's `stream<T>`: items that come over time. A failure, such as a trap or a broken connection, is
/// its last item, so an end without one means that nothing is missing.
///
/// A stream has one reader. Its clones share that place, and passing one in a call gives it up.
/// Dropping the last clone tells the writer.
///
/// ```
/// use farcall_client::Stream;
///
/// # fn main() -> farcall_client::Result<()> { farcall_client::blocking::wait(async {
/// let (writer, mut numbers) = Stream::channel();
/// tokio::spawn(async move { writer.write_all(vec![1, 2]).await });
/// while let Some(number) = numbers.next().await {
///     println!("{}", number?);
/// }
/// # Ok(()) }) }
/// ```
pub struct Stream<T>(Arc<Mutex<State<T>>>);

struct State<T> {
    ready: VecDeque<T>,
    batches: BoxStream<'static, Result<Vec<T>>>,
    /// What stands for the stream in a message, for as long as nothing has been read from it here.
    unread: Option<Reference>,
}

/// The writer's end of a [`Stream::channel`]. Dropping it ends the stream.
pub struct StreamWriter<T> {
    batches: mpsc::Sender<Vec<T>>,
    failure: Arc<Mutex<Option<Error>>>,
}

/// WIT's `future<T>`: one value that comes later. Await it. Like a [`Stream`], it has one reader.
pub struct FutureValue<T>(Stream<T>);

impl<T: Send + 'static> Stream<T> {
    /// A stream of `items`, which are polled only as the reader asks for more.
    pub fn new(items: impl futures_util::Stream<Item = T> + Send + 'static) -> Self {
        Self::from_batches(items.ready_chunks(GATHERED).map(Ok))
    }

    /// As [`new`](Self::new), for a source that has many items at a time, or that can fail.
    pub fn from_batches(
        batches: impl futures_util::Stream<Item = Result<Vec<T>>> + Send + 'static,
    ) -> Self {
        let batches = batches.try_filter(|batch| std::future::ready(!batch.is_empty()));
        let state = State { ready: VecDeque::new(), batches: batches.fuse().boxed(), unread: None };
        Self(Arc::new(Mutex::new(state)))
    }

    /// A stream, and the writer that fills it.
    pub fn channel() -> (StreamWriter<T>, Self) {
        let (sender, mut batches) = mpsc::channel(WRITES_AHEAD);
        let writer = StreamWriter { batches: sender, failure: Arc::default() };
        let failure = writer.failure.clone();
        let next = move |cx: &mut Context<'_>| {
            let Some(mut batch): Option<Vec<T>> = ready!(batches.poll_recv(cx)) else {
                return Poll::Ready(failure.lock().take().map(Err));
            };
            while batch.len() < GATHERED
                && let Ok(more) = batches.try_recv()
            {
                batch.extend(more);
            }
            Poll::Ready(Some(Ok(batch)))
        };
        (writer, Self::from_batches(poll_fn(next)))
    }

    /// The next item, or `None` at the end.
    pub async fn next(&mut self) -> Option<Result<T>> {
        std::future::poll_fn(|cx| self.0.lock().poll_next(cx)).await
    }

    /// The items that have come, which are one or more, or `None` at the end. This is the quick way
    /// to read bytes.
    pub async fn next_batch(&mut self) -> Option<Result<Vec<T>>> {
        std::future::poll_fn(|cx| self.0.lock().poll_batch(cx)).await
    }

    /// Reads all the items. Nothing bounds them but their writer.
    pub async fn into_vec(mut self) -> Result<Vec<T>> {
        let mut all = Vec::new();
        while let Some(batch) = self.next_batch().await {
            all.extend(batch?);
        }
        Ok(all)
    }

    /// The items, for a program with no async runtime. See [`blocking::wait`].
    pub fn blocking(mut self) -> impl Iterator<Item = Result<T>> {
        std::iter::from_fn(move || {
            let ready = self.0.lock().ready.pop_front();
            ready.map(Ok).or_else(|| blocking::wait(self.next()))
        })
    }
}

impl<T: Send + 'static> State<T> {
    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<T>>> {
        if self.ready.is_empty() {
            self.ready = ready!(self.poll_batch(cx)?).unwrap_or_default().into();
        }
        Poll::Ready(self.ready.pop_front().map(Ok))
    }

    fn poll_batch(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Vec<T>>>> {
        if !self.ready.is_empty() {
            return Poll::Ready(Some(Ok(std::mem::take(&mut self.ready).into())));
        }
        self.unread = None;
        let next = ready!(self.batches.poll_next_unpin(cx));
        if !matches!(next, Some(Ok(_))) {
            self.batches = iter([]).boxed();
        }
        Poll::Ready(next.map(|next| next.map_err(|error| error.met_in_call(true))))
    }
}

impl<T> StreamWriter<T> {
    /// Writes one item, once the reader is not far behind. It fails if the reader has left.
    pub async fn write(&self, item: T) -> Result<()> {
        self.write_all(vec![item]).await
    }

    /// As [`write`](Self::write), for many.
    pub async fn write_all(&self, items: Vec<T>) -> Result<()> {
        let left = |_| ErrorKind::NoSuchObject.error("the stream's reader has left");
        self.batches.send(items).await.map_err(left)
    }

    /// Ends the stream with `error`, which its reader gets after the items.
    pub fn fail(self, error: Error) {
        *self.failure.lock() = Some(error);
    }
}

impl<T> Drop for StreamWriter<T> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            *self.failure.lock() = Some(ErrorKind::Trap.error("the stream's writer panicked"));
        }
    }
}

impl<T: Send + 'static> FutureValue<T> {
    /// The value that `work` gives. It is first polled when the reader asks.
    pub fn new(work: impl Future<Output = Result<T>> + Send + 'static) -> Self {
        Self(Stream::from_batches(work.into_stream().map_ok(|value| vec![value])))
    }
}

impl<T: Send + 'static> From<T> for FutureValue<T> {
    fn from(value: T) -> Self {
        Self(vec![value].into())
    }
}

impl<T: Send + 'static> Future for FutureValue<T> {
    type Output = Result<T>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<T>> {
        let none = || Err(ErrorKind::Trap.error("the future ended without a value"));
        self.0.0.lock().poll_next(cx).map(|value| value.unwrap_or_else(none))
    }
}

impl<T: Send + 'static> From<Vec<T>> for Stream<T> {
    fn from(items: Vec<T>) -> Self {
        Self::from_batches(iter([Ok(items)]))
    }
}

impl<T: Send + 'static> futures_util::Stream for Stream<T> {
    type Item = Result<T>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<T>>> {
        self.0.lock().poll_next(cx)
    }
}

impl<T: Encode + Send + 'static> Encode for Stream<T> {
    fn encode(&self, out: &mut Encoder) {
        let mut state = self.0.lock();
        let rest = std::mem::replace(&mut state.batches, iter([Err(has_reader())]).boxed());
        let ready = Vec::from(std::mem::take(&mut state.ready));
        let reference = state.unread.take().unwrap_or_else(|| {
            let batches = iter([Ok(ready)]).chain(rest);
            export_stream(batches.map_ok(|items| iter(encode_batches(items))).try_flatten().boxed())
        });
        reference.encode(out);
    }
}

impl<T: Decode + Send + 'static> Decode for Stream<T> {
    fn decode(input: &mut Decoder<'_>) -> Result<Self> {
        let reference = Reference::decode(input)?;
        reference.check_fits(&stream::RESOURCE)?;
        let batches = read_stream(reference.clone()).map(|batch| decode_batch(&batch?));
        let stream = Self::from_batches(batches);
        stream.0.lock().unread = Some(reference);
        Ok(stream)
    }
}

impl<T: Encode + Send + 'static> Encode for FutureValue<T> {
    fn encode(&self, out: &mut Encoder) {
        self.0.encode(out);
    }
}

impl<T: Decode + Send + 'static> Decode for FutureValue<T> {
    fn decode(input: &mut Decoder<'_>) -> Result<Self> {
        Stream::decode(input).map(Self)
    }
}

/// Encodes `items` as the reader asks for them, so that a long list is no large message.
fn encode_batches<T: Encode>(items: Vec<T>) -> impl Iterator<Item = Result<Payload>> {
    // Bytes are copied at once. Anything else may be of any size.
    let at_once = if size_of::<T>() == 1 { stream::FULL } else { 1 };
    let mut done = 0;
    std::iter::from_fn(move || {
        let (mut out, first) =
            (Encoder { bytes: stream::start_batch(), ..Encoder::default() }, done);
        while done < items.len() && out.bytes.len().max(done - first) < stream::FULL {
            let some = &items[done..items.len().min(done + at_once)];
            T::encode_all(some, &mut out);
            done += some.len();
        }
        let bytes = stream::finish_batch(out.bytes, done - first);
        (done > first).then_some(Ok(Payload { bytes, references: out.references }))
    })
}

fn decode_batch<T: Decode>(batch: &Payload) -> Result<Vec<T>> {
    let (count, bytes) = stream::open_batch(&batch.bytes)?;
    let items = Payload { bytes, references: batch.references.clone() };
    decode_with(&items, |input| T::decode_all(count, input)).map_err(|cause| {
        ErrorKind::Trap.error("an item of the stream is not of its type").with_cause(cause)
    })
}

/// Generated records derive these. Two ends are equal if one is a clone of the other.
macro_rules! shared_end {
    ($name:ident, $($state:tt).+, $wrap:expr) => {
        impl<T> Clone for $name<T> {
            fn clone(&self) -> Self {
                $wrap(Stream(self.$($state).+.clone()))
            }
        }

        impl<T> PartialEq for $name<T> {
            fn eq(&self, other: &Self) -> bool {
                Arc::ptr_eq(&self.$($state).+, &other.$($state).+)
            }
        }

        impl<T> fmt::Debug for $name<T> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(stringify!($name))
            }
        }
    };
}

shared_end!(Stream, 0, std::convert::identity);
shared_end!(FutureValue, 0.0, FutureValue);
