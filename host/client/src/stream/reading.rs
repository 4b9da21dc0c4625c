//! The reader's end of a stream. It keeps one read under way, and more while the batches are large.

use std::{
    collections::VecDeque,
    pin::Pin,
    task::{Context, Poll},
};

use farcall_wire::{
    Error, ErrorKind, Result, Writer,
    protocol::{Budget, MAX_MESSAGE},
    stream,
};
use futures_util::{
    FutureExt as _, StreamExt as _,
    future::{MaybeDone, maybe_done},
};

use super::{Batches, source::Source};
use crate::hosting::prelude::*;
use crate::{BoxFuture, Call, Caller, Payload, Reference, Reply};

/// After a batch of this size, the writer is likely to have more at once.
const LARGE: usize = 32 << 10;

/// The batches of the stream or future that `reference` stands for. They are unchecked.
pub fn read_stream(reference: Reference) -> Batches {
    Reading::default().start(reference)
}

/// Who reads a stream, and how much they take.
#[derive(Clone)]
pub struct Reading {
    /// Whom the reads are made for.
    pub caller: Caller,
    /// The most bytes in a batch that comes over a connection.
    pub limit: usize,
    /// What such a batch is charged to, for as long as it is held.
    pub budget: Option<Budget>,
}

struct Reader {
    terms: Reading,
    target: Reference,
    reads: VecDeque<MaybeDone<BoxFuture<'static, Result<Reply>>>>,
    sent: u64,
}

impl Default for Reading {
    fn default() -> Self {
        Self { caller: Caller::default(), limit: MAX_MESSAGE, budget: None }
    }
}

impl Reading {
    /// Nothing is asked for until the batches are first polled.
    pub fn start(self, target: Reference) -> Batches {
        let open = async move {
            match target.downcast::<Source>().map(Source::take) {
                Some(Ok(batches)) => batches,
                Some(Err(error)) => futures_util::stream::iter([Err(error)]).boxed(),
                None => Reader { terms: self, target, reads: VecDeque::new(), sent: 0 }.boxed(),
            }
        };
        open.flatten_stream().boxed()
    }
}

impl Reader {
    /// Sends reads until `count` are under way, and moves them all on.
    fn read_ahead(&mut self, count: u64, cx: &mut Context<'_>) {
        while (self.reads.len() as u64) < count {
            let mut number = Vec::new();
            number.put_unsigned(self.sent);
            let arguments = Payload { bytes: number.into(), references: Vec::new() };
            let mut call = Call::new(stream::READ.signature().clone(), arguments);
            call.caller = self.terms.caller.clone();
            call.routing.chain.clear();
            call.routing.result_limit = self.terms.limit.max(2 * stream::LARGEST);
            call.routing.result_budget = self.terms.budget.clone();
            self.reads.push_back(maybe_done(self.target.call(call)));
            self.sent += 1;
        }
        self.reads.iter_mut().for_each(|read| _ = read.poll_unpin(cx));
    }
}

impl futures_util::Stream for Reader {
    type Item = Result<Payload>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let is_new = self.sent == 0;
        self.read_ahead(is_new.into(), cx);
        let Some(first) = self.reads.front_mut() else { return Poll::Ready(None) };
        let Some(reply) = Pin::new(first).take_output() else { return Poll::Pending };
        self.reads.pop_front();
        let batch = reply
            .map(|reply| reply.result)
            .map_err(explain)
            .and_then(|batch| Ok((stream::open_batch(&batch.bytes)?.0 > 0).then_some(batch)));
        match &batch {
            Ok(Some(batch)) if batch.bytes.len() >= LARGE => self.read_ahead(stream::MAX_READS, cx),
            Ok(Some(_)) => self.read_ahead(1, cx),
            _ => self.reads.clear(),
        }
        Poll::Ready(batch.transpose())
    }
}

/// A connection speaks of calls, and the reader has made none.
fn explain(error: Error) -> Error {
    match error.kind() {
        ErrorKind::UnknownOutcome | ErrorKind::Unreachable => ErrorKind::UnknownOutcome
            .error("the stream broke off before its end")
            .with_cause(error)
            .with_help("ask for it again; items may have been lost"),
        _ => error,
    }
}
