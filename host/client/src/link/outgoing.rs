//! The calls that this end makes: from waiting for credit to their replies.

use std::{
    collections::BTreeMap,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Instant,
};

use bytes::Bytes;
use farcall_wire::{
    Error, ErrorKind, Malformed, ObjectId, Reader, Result,
    protocol::{
        Assembly, Budget, CallHead, Charge, Credit, Envelope, Frame, Head, Lengths, MAX_MESSAGE,
        MAX_STREAM_READS, MessageId, Pipelined, ReplyHead, SentSignatures,
    },
    text::Size,
};
use tokio::sync::oneshot;

use super::{KeepAlive, Link, Locked, State, packing::Packed};
use crate::hosting::prelude::*;
use crate::lookup::AFTER_SENDING;
use crate::{
    BoxFuture, Call, Metadata, Payload, Reference, Reply,
    reference::{Remote, random_id},
};

/// Calls that may wait for credit or for a connection.
const MAX_WAITING: usize = 65_536;
/// The most bytes of waiting calls. One-way callers do not wait long, so nothing else bounds them.
const MAX_WAITING_BYTES: usize = 256 << 20;
/// An error always fits, however small a result the caller takes.
const MAX_ERROR: usize = 512 << 10;

type Answer = oneshot::Sender<Result<Reply>>;

#[derive(Default)]
pub(super) struct Outgoing {
    last_id: u64,
    waiting: BTreeMap<u64, Unsent>,
    waiting_bytes: usize,
    on_connection: OnConnection,
}

/// The state that is lost when a connection breaks.
#[derive(Default)]
struct OnConnection {
    /// This end chooses the ids, so the hash need not withstand a peer.
    sent: foldhash::HashMap<u64, SentCall>,
    credit: Credit,
    /// How many of the calls are reads of streams, which spend no credit.
    reads: usize,
    signatures: SentSignatures,
}

struct Unsent {
    route: ObjectId,
    call: Call,
    packed: Packed,
    nested: bool,
    answer: Answer,
}

struct SentCall {
    /// The credit that it has spent, or `None` for a read of a stream.
    size: Option<usize>,
    result_limit: usize,
    result_budget: Option<Budget>,
    /// Where the reply goes, or `None` once the caller has stopped waiting.
    answer: Option<Answer>,
}

/// A reply that is arriving.
pub(super) struct Arriving {
    failed: bool,
    pub(super) body: Assembly,
    budget: Option<Budget>,
}

impl Link {
    /// Calls `route`, whose lease `target` keeps until the call is sent. Poll the result at once.
    pub(crate) fn call(
        self: Arc<Self>,
        route: ObjectId,
        target: Reference,
        mut call: Call,
    ) -> BoxFuture<'static, Result<Reply>> {
        let needs_turn = call.routing.chain.is_empty()
            && self.client.turns().is_some()
            && !call.signature.reads_stream();
        if !needs_turn && call.arguments.references.is_empty() {
            return match self.send(route, target, call) {
                Ok(awaited) => Box::pin(awaited),
                Err(refusal) => Box::pin(std::future::ready(Err(refusal))),
            };
        }
        Box::pin(async move {
            let _turn = match self.client.turns() {
                Some(turns) if needs_turn => turns.acquire().await.ok(),
                _ => None,
            };
            self.settle(&mut call.arguments.references).await?;
            self.clone().send(route, target, call)?.await
        })
    }

    /// Sends a call whose references are [settled](Self::settle).
    fn send(
        self: Arc<Self>,
        route: ObjectId,
        target: Reference,
        mut call: Call,
    ) -> Result<Awaited> {
        if call.arguments.bytes.len() > MAX_MESSAGE {
            return Err(ErrorKind::Limit
                .error("the arguments are over 1 GiB, the most that a connection carries"));
        }
        let nested = !call.routing.chain.is_empty();
        let has_envelope = nested
            || !call.arguments.references.is_empty()
            || !call.metadata.is_empty()
            || call.routing.key.is_some()
            || call.idempotency_key.is_some();
        let packed = if has_envelope { self.pack_call(&mut call)? } else { Packed::default() };
        let (answer, answered) = oneshot::channel();
        let id = self.submit(Unsent { route, call, packed, nested, answer })?;
        Ok(Awaited { link: self, id: Some(id), answered, claiming: None, _target: target })
    }

    fn pack_call(&self, call: &mut Call) -> Result<Packed> {
        if call.caller.connection().is_some() {
            call.metadata.0.retain(|(key, _)| key != crate::call::CALLER_GROUP);
        }
        let envelope = Envelope {
            metadata: std::mem::take(&mut call.metadata).0,
            chain: std::mem::take(&mut call.routing.chain),
            key: call.routing.key.take(),
            idempotency_key: call.idempotency_key.take(),
            ..Envelope::default()
        };
        self.pack(envelope, &std::mem::take(&mut call.arguments.references))
    }

    fn submit(self: &Arc<Self>, unsent: Unsent) -> Result<u64> {
        let mut state = self.lock();
        if let Err(refusal) = self.check_room(&state, &unsent) {
            state.discard(unsent);
            return Err(refusal);
        }
        let outgoing = &mut state.outgoing;
        outgoing.last_id += 1;
        let id = outgoing.last_id;
        let its_turn = outgoing.waiting.is_empty() || unsent.nested || unsent.reads_stream();
        if its_turn && outgoing.on_connection.allows(&unsent) && state.open {
            self.send_call(&mut state, id, unsent);
            return Ok(id);
        }
        state.outgoing.waiting_bytes += unsent.size();
        state.outgoing.waiting.insert(id, unsent);
        if state.connection.is_none() {
            drop(state);
            self.connect();
        }
        Ok(id)
    }

    fn check_room(&self, state: &State, unsent: &Unsent) -> Result<()> {
        if self.client.is_closed() {
            return Err(ErrorKind::Unreachable.error("this client has been closed"));
        }
        if self.address.is_none() && !state.open {
            return Err(self.not_connected());
        }
        let Outgoing { waiting, waiting_bytes, on_connection, .. } = &state.outgoing;
        if unsent.reads_stream() && on_connection.reads >= MAX_STREAM_READS {
            return Err(too_many_reads());
        }
        let most_bytes = if unsent.call.one_way { MAX_WAITING_BYTES } else { super::BUFFERED };
        if waiting.len() >= MAX_WAITING
            || (*waiting_bytes > 0 && waiting_bytes + unsent.size() > most_bytes)
        {
            return Err(ErrorKind::Overloaded
                .error(format!(
                    "{} calls of {} are waiting to be sent to {}",
                    waiting.len(),
                    Size(*waiting_bytes as u64),
                    self.peer_name()
                ))
                .with_help("make fewer calls at once, or set ClientOptions::max_calls"));
        }
        Ok(())
    }

    /// Sends the waiting calls that there is credit for.
    pub(super) fn send_waiting(self: &Arc<Self>, state: &mut State) {
        while state.open {
            let Outgoing { waiting, waiting_bytes, on_connection, .. } = &mut state.outgoing;
            let Some(first) = waiting.first_entry() else { return };
            if !on_connection.allows(first.get()) {
                return;
            }
            let (id, unsent) = first.remove_entry();
            *waiting_bytes -= unsent.size();
            self.send_call(state, id, unsent);
        }
    }

    fn send_call(self: &Arc<Self>, state: &mut State, id: u64, mut unsent: Unsent) {
        state.wake_driver_for_output();
        let relayed = !unsent.call.caller.is_this_program();
        if !relayed {
            self.show_token(state);
        }
        let size = (!unsent.reads_stream()).then(|| unsent.size());
        let numbered = state
            .outgoing
            .on_connection
            .signatures
            .number(&unsent.call.signature, &mut state.outbox);
        let lent = numbered.and_then(|number| {
            unsent.packed.lend(state, self.client.options().max_references).map(|()| number)
        });
        let Unsent { route, call, packed, nested, answer } = unsent;
        let function = match lent {
            Ok(number) => number,
            Err(refusal) => {
                _ = answer.send(Err(refusal));
                return state.discard((call, packed));
            }
        };
        let promise = call.promise.map(|promise| {
            let pipelined = Pipelined { route: random_id(), case: promise.case };
            state.imports.hold(pipelined.route);
            let displaced = promise.sent(Remote::leased(
                self.clone(),
                pipelined.route,
                pipelined.route,
                0,
                None,
            ));
            state.discard((displaced, promise));
            pipelined
        });
        let timeout =
            call.deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
        let lengths =
            Lengths { envelope: packed.envelope.len(), values: call.arguments.bytes.len() };
        let head = CallHead {
            id,
            target: route,
            function,
            one_way: call.one_way,
            nested,
            relayed,
            timeout,
            promise,
            lengths,
        };
        let (written, answer) =
            if call.one_way { (Some(answer), None) } else { (None, Some(answer)) };
        let needs_keep_alive = written.is_some() || !packed.returned.is_empty();
        let keep_alive = needs_keep_alive.then(|| KeepAlive {
            _references: packed.returned,
            _charge: None,
            written,
        });
        state.outbox.push_message(
            Head::Call(head),
            &packed.envelope,
            &call.arguments.bytes,
            keep_alive,
        );
        let on_connection = &mut state.outgoing.on_connection;
        match size {
            Some(size) => on_connection.credit.spend(size),
            None => on_connection.reads += 1,
        }
        let (result_limit, result_budget) = (call.routing.result_limit, call.routing.result_budget);
        on_connection.sent.insert(id, SentCall { size, result_limit, result_budget, answer });
    }

    /// Handles a small result that is whole, as most are. Returns whether `head` is of one.
    pub(super) fn take_small_reply(
        self: &Arc<Self>,
        head: &ReplyHead,
        body: &[u8],
    ) -> Result<bool> {
        if head.failed || !Assembly::is_needless(head.lengths, body) {
            return Ok(false);
        }
        let state = self.lock();
        let sent = state.answered(head.id)?;
        if sent.result_budget.is_some() || body.len() > sent.result_limit {
            return Ok(false);
        }
        if let Some(answer) = self.end_call(state, head.id) {
            let result = Payload { bytes: Bytes::copy_from_slice(body), references: Vec::new() };
            _ = answer.send(Ok(result.into()));
        }
        Ok(true)
    }

    /// Handles a reply's head, which came with `first` bytes of its body.
    pub(super) fn begin_reply(&self, head: ReplyHead, first: usize) -> Result<Arriving> {
        let state = self.lock();
        let sent = state.answered(head.id)?;
        let most = if head.failed { MAX_ERROR } else { sent.result_limit };
        let mut body = self.assembly(head.lengths, first);
        sent.result_budget.iter().for_each(|budget| body.charge_also(budget));
        if head.lengths.values > most {
            let (size, most) = (Size(head.lengths.values as u64), Size(most as u64));
            body.refuse(
                ErrorKind::Limit
                    .error(format!("the result is {size}, and the caller takes at most {most}")),
            );
        }
        Ok(Arriving { failed: head.failed, body, budget: sent.result_budget.clone() })
    }

    /// Handles a complete reply. An error ends the connection.
    pub(super) fn finish_reply(self: &Arc<Self>, id: u64, mut arriving: Arriving) -> Result<()> {
        let mut body = arriving.body.finish();
        if let Some(budget) = arriving.budget.filter(|_| !arriving.failed) {
            body.values = body.values.and_then(|bytes| charged(bytes, &budget));
        }
        let mut envelope = Envelope::parse(&body.envelope)?;
        let references = self.unpack(&mut envelope);
        // The call has run, so no failure of this end may say that it has not.
        let lost = |cause: Error| match cause.kind() {
            ErrorKind::Limit => cause,
            _ => {
                ErrorKind::UnknownOutcome.error("the reply could not be taken in").with_cause(cause)
            }
        };
        let outcome = match (body.values, references) {
            (Ok(bytes), _) if arriving.failed => Err(Error::read(&mut Reader::new(&bytes))?),
            _ if envelope.misunderstood => Err(lost(
                ErrorKind::TypeMismatch.error("it needs a later version of farcall than this"),
            )),
            (Ok(bytes), Ok(references)) => Ok(Reply {
                result: Payload { bytes, references },
                metadata: Metadata(envelope.metadata),
                owner: None,
                hint: envelope.owner,
                group_budget: None,
            }),
            (Err(refusal), _) | (_, Err(refusal)) => Err(lost(refusal)),
        };
        if let Some(answer) = self.end_call(self.lock(), id) {
            _ = answer.send(outcome);
        }
        Ok(())
    }

    /// Refunds the credit of a call that has been answered, and returns where its reply goes.
    fn end_call(self: &Arc<Self>, mut state: Locked<'_>, id: u64) -> Option<Answer> {
        let sent = state.outgoing.on_connection.sent.remove(&id)?;
        match sent.size {
            Some(size) => state.outgoing.on_connection.credit.refund(size),
            None => state.outgoing.on_connection.reads -= 1,
        }
        self.send_waiting(&mut state);
        sent.answer
    }

    pub(super) fn broke(&self) -> Error {
        ErrorKind::UnknownOutcome
            .error(format!("the connection to {} broke{AFTER_SENDING}", self.peer_name()))
            .with_help("it may have run; repeat it only if running twice is safe")
    }

    pub(super) fn not_connected(&self) -> Error {
        ErrorKind::Unreachable.error(format!("{} is no longer connected", self.peer_name()))
    }
}

impl Outgoing {
    pub(super) fn has_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    pub(super) fn is_idle(&self) -> bool {
        self.waiting.is_empty() && self.on_connection.sent.is_empty()
    }
}

impl State {
    /// The call that a reply with `id` answers.
    fn answered(&self, id: u64) -> Result<&SentCall, Malformed> {
        let sent = self.outgoing.on_connection.sent.get(&id);
        // An early reply would refund credit for bytes that are still queued, and unbound the queue.
        if self.outbox.is_sending(MessageId::Call(id)) {
            return Err(Malformed("a call is answered before all of it has been sent"));
        }
        sent.ok_or(Malformed("a reply answers no call"))
    }

    pub(super) fn fail_sent(&mut self, error: &Error) {
        let sent = std::mem::take(&mut self.outgoing.on_connection).sent;
        sent.into_values()
            .filter_map(|sent| sent.answer)
            .for_each(|answer| _ = answer.send(Err(error.clone())));
    }

    pub(super) fn fail_waiting(&mut self, error: &Error) {
        self.outgoing.waiting_bytes = 0;
        for Unsent { call, packed, answer, .. } in
            std::mem::take(&mut self.outgoing.waiting).into_values()
        {
            _ = answer.send(Err(error.clone()));
            self.discard((call, packed));
        }
    }
}

impl OnConnection {
    fn allows(&self, unsent: &Unsent) -> bool {
        match unsent.reads_stream() {
            true => self.reads < MAX_STREAM_READS,
            false => self.credit.allows(unsent.size(), unsent.nested),
        }
    }
}

impl Unsent {
    fn reads_stream(&self) -> bool {
        self.call.signature.reads_stream()
    }

    fn size(&self) -> usize {
        self.packed.envelope.len() + self.call.arguments.bytes.len()
    }
}

/// `bytes`, which count against `budget` until they are dropped.
fn charged(bytes: Bytes, budget: &Budget) -> Result<Bytes> {
    struct Charged(Bytes, #[expect(dead_code, reason = "it is only held")] Charge);
    impl AsRef<[u8]> for Charged {
        fn as_ref(&self) -> &[u8] {
            &self.0
        }
    }
    let full = || ErrorKind::Limit.error("the reader's group has no room for more messages");
    let charge = budget.charge(bytes.len()).ok_or_else(full)?;
    Ok(Bytes::from_owner(Charged(bytes, charge)))
}

fn too_many_reads() -> Error {
    ErrorKind::Overloaded
        .error(format!("one connection has {MAX_STREAM_READS} reads of streams under way"))
        .with_help("drop the streams that are done with, or use a second client")
}

/// A call that has been submitted. Dropped before its reply, it withdraws the call.
struct Awaited {
    link: Arc<Link>,
    /// The call's id, or `None` once it is answered.
    id: Option<u64>,
    answered: oneshot::Receiver<Result<Reply>>,
    /// Takes leases of this end's own on the reply's references.
    claiming: Option<BoxFuture<'static, Result<Reply>>>,
    _target: Reference,
}

impl Future for Awaited {
    type Output = Result<Reply>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<Reply>> {
        if self.claiming.is_none() {
            let reply = ready!(Pin::new(&mut self.answered).poll(cx));
            self.id = None;
            match reply {
                Ok(Ok(reply)) if !reply.result.references.is_empty() => {
                    self.claiming = Some(Box::pin(async move {
                        Reference::claim(Reference::unclaimed(&reply.result.references)).await;
                        Ok(reply)
                    }));
                }
                Ok(outcome) => return Poll::Ready(outcome),
                Err(_) => return Poll::Ready(Err(self.link.broke())),
            }
        }
        self.claiming.as_mut().map_or(Poll::Pending, |claiming| claiming.as_mut().poll(cx))
    }
}

impl Drop for Awaited {
    fn drop(&mut self) {
        let Some(id) = self.id else { return };
        let mut state = self.link.lock();
        if let Some(unsent) = state.outgoing.waiting.remove(&id) {
            state.outgoing.waiting_bytes -= unsent.size();
            state.discard(unsent);
            // The withdrawn call may have been too large for the credit, and held up smaller ones.
            self.link.send_waiting(&mut state);
        } else if state
            .outgoing
            .on_connection
            .sent
            .get_mut(&id)
            .and_then(|sent| sent.answer.take())
            .is_some()
        {
            state.send(&Frame::Cancel(id));
        }
    }
}
