//! The writer's end of a stream, as an object. It takes a batch from its source only for a read, so a
//! reader that stops reading stops the writer.

use std::{
    panic::AssertUnwindSafe,
    sync::{Arc, LazyLock},
};

use farcall_wire::{Contract, Error, ErrorKind, Kind, Reader, Result, stream};
use futures_util::{FutureExt as _, StreamExt as _};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::Batches;
use crate::{BoxFuture, Call, Object, Payload, Reference, Reply};

static CONTRACT: LazyLock<Arc<Contract>> = LazyLock::new(|| {
    let kind = Kind { resource: Some(stream::RESOURCE.id().to_owned()), interfaces: Vec::new() };
    Arc::new(Contract::new(kind, vec![stream::READ.clone()], "".into()))
});

/// The reference that stands for `batches` in a call or a result. They are dropped when their reader
/// leaves.
pub fn export_stream(batches: Batches) -> Reference {
    let state = State { batches: Some(batches), next: 0, waiting: 0, end: None };
    Reference::export(Source { state: Mutex::new(state), turn: Notify::new() })
}

pub(super) struct Source {
    state: Mutex<State>,
    turn: Notify,
}

struct State {
    /// The read whose turn it is takes these out.
    batches: Option<Batches>,
    /// The number of that read.
    next: u64,
    /// A bit for each read that has come, from that one on.
    waiting: u8,
    end: Option<Result<()>>,
}

/// A read that has come. If it is given up, a batch would be missing, so the stream ends.
struct Read<'a>(Option<&'a Source>);

impl Source {
    /// Takes the batches for a reader in this process, unless another has begun.
    pub(super) fn take(&self) -> Result<Batches> {
        let mut state = self.state.lock();
        let is_unread = state.next == 0 && state.waiting == 0;
        let batches = state.batches.take_if(|_| is_unread).ok_or_else(has_reader)?;
        state.end = Some(Err(has_reader()));
        Ok(batches)
    }

    async fn read(&self, number: u64) -> Result<Payload> {
        self.state.lock().admit(number)?;
        let mut read = Read(Some(self));
        let mut batches = loop {
            let turn = self.turn.notified();
            match &mut *self.state.lock() {
                State { end: Some(end), .. } => return end.clone().map(|()| last()),
                State { batches, next, .. } if *next == number => break batches.take(),
                _ => {}
            }
            turn.await;
        };
        let next = AssertUnwindSafe(batches.as_mut().ok_or_else(has_reader)?.next()).catch_unwind();
        let panicked = |_| Some(Err(ErrorKind::Trap.error("the stream's writer panicked")));
        let next = next.await.unwrap_or_else(panicked);
        read.0 = None;
        let mut state = self.state.lock();
        (state.next, state.waiting) = (number + 1, state.waiting >> 1);
        match &next {
            _ if state.end.is_some() => {}
            Some(Ok(_)) => state.batches = batches.take(),
            Some(Err(error)) => state.end = Some(Err(error.clone())),
            None => state.end = Some(Ok(())),
        }
        drop(state);
        self.turn.notify_waiters();
        next.unwrap_or_else(|| Ok(last()))
    }
}

impl State {
    fn admit(&mut self, number: u64) -> Result<()> {
        match number.checked_sub(self.next) {
            Some(stream::MAX_READS..) => Err(ErrorKind::Limit.error(format!(
                "a stream may have {} reads under way, in the order of their numbers",
                stream::MAX_READS
            ))),
            Some(ahead) if self.waiting & 1 << ahead == 0 => {
                self.waiting |= 1 << ahead;
                Ok(())
            }
            _ => Err(has_reader()),
        }
    }
}

impl Drop for Read<'_> {
    fn drop(&mut self) {
        let Some(source) = self.0 else { return };
        let mut state = source.state.lock();
        let left = || Err(ErrorKind::NoSuchObject.error("the stream's reader has left"));
        state.end.get_or_insert_with(left);
        let _batches = state.batches.take();
        drop(state);
        source.turn.notify_waiters();
    }
}

impl Object for Source {
    fn contract(&self) -> Arc<Contract> {
        CONTRACT.clone()
    }

    fn call(&self, call: Call) -> BoxFuture<'_, Result<Reply>> {
        let number = CONTRACT.find(&call.signature).and_then(|_| {
            if call.one_way {
                return Err(ErrorKind::TypeMismatch.error("a read of a stream cannot be one-way"));
            }
            Ok(Reader::new(&call.arguments.bytes).unsigned()?)
        });
        Box::pin(async move { self.read(number?).await.map(Reply::from) })
    }
}

fn last() -> Payload {
    Payload { bytes: stream::END, references: Vec::new() }
}

pub(super) fn has_reader() -> Error {
    ErrorKind::NoSuchObject
        .error("the stream has been read or passed on already")
        .with_help("a stream has one reader; ask for another")
}
