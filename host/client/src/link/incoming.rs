//! The calls that the peer makes over one connection, from their heads to their replies.
//!
//! Calls start in the order of their heads. One that cannot start yet, because its body or a
//! promise is still to come, holds back the later calls in its lane, and no others.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    sync::{Arc, atomic::Ordering::Relaxed},
    task::{Context, Poll},
    time::Instant,
};

use bytes::Bytes;
use farcall_wire::{
    Error, ErrorKind, Malformed, ObjectId, Result, Signature,
    protocol::{
        Assembly, CallHead, Envelope, MAX_NESTED_CALLS, MAX_STREAM_READS, ReceivedSignatures,
    },
};
use futures_util::{
    StreamExt,
    future::{AbortHandle, Abortable},
    stream::FuturesUnordered,
};

use super::{Link, packing::too_many_references, replying::unsendable};
use crate::hosting::prelude::*;
use crate::{
    BoxFuture, Call, Caller, Metadata, Payload, Reference, Reply,
    caller::Connection,
    reference::{Form, Indirect, Promise, Resolver},
    task,
};

/// Arguments past this size are read only after their object has admitted the caller.
const LARGE: usize = 64 << 10;

/// The approximate bytes of futures and tables that one waiting call takes.
const CALL_WEIGHT: usize = 3 << 10;

pub(super) struct Incoming {
    link: Arc<Link>,
    caller: Caller,
    pub(super) signatures: ReceivedSignatures,
    /// The first local object that the frames of this read have called, with its route.
    known_target: Option<(ObjectId, Reference)>,
    heads_seen: u64,
    /// How many of the held calls lack some of their body.
    arriving: usize,
    /// The calls that cannot start yet, by the order in which their heads came.
    held: BTreeMap<u64, HeldCall>,
    /// The key in `held` of each call, by its id.
    places: HashMap<u64, u64>,
    /// The lanes of the held calls.
    blocked: HashSet<usize>,
    /// Whether a frame has made a held call ready.
    has_ready: bool,
    running: FuturesUnordered<BoxFuture<'static, (u64, Result<Reply>)>>,
    cancels: HashMap<u64, AbortHandle>,
    /// The ids of the running calls that are reads of streams.
    reads: HashSet<u64>,
}

struct HeldCall {
    head: CallHead,
    caller: Caller,
    deadline: Option<Instant>,
    signature: Signature,
    /// The object, or `None` if the call was refused at its head.
    target: Option<Reference>,
    resolver: Option<Resolver>,
    stage: BodyState,
}

enum BodyState {
    Arriving(Assembly),
    Whole(Result<Call>),
}

impl Incoming {
    pub(super) fn new(link: Arc<Link>, connection: Arc<Connection>) -> Self {
        Self {
            link,
            caller: Caller::remote(connection),
            signatures: ReceivedSignatures::default(),
            known_target: None,
            heads_seen: 0,
            arriving: 0,
            held: BTreeMap::new(),
            places: HashMap::new(),
            blocked: HashSet::new(),
            has_ready: false,
            running: FuturesUnordered::new(),
            cancels: HashMap::new(),
            reads: HashSet::new(),
        }
    }

    pub(super) fn is_idle(&self) -> bool {
        self.held.is_empty() && self.running.is_empty()
    }

    /// Whether the body of a call is still arriving.
    pub(super) fn is_receiving(&self) -> bool {
        self.arriving > 0
    }

    /// The approximate memory of these calls, without their bodies.
    pub(super) fn weight(&self) -> usize {
        (self.held.len() + self.running.len()) * CALL_WEIGHT + self.signatures.weight()
    }

    /// Handles a `Token` frame.
    pub(super) fn identify(&mut self, token: &str) {
        self.caller = self.caller.with_token(token);
    }

    /// Handles a `Call` frame. An error ends the connection.
    pub(super) fn begin(&mut self, head: CallHead, bytes: &[u8]) -> Result<()> {
        let signature = self.signatures.get(head.function)?.clone();
        let calls = self.held.len() + self.running.len() - self.reads.len();
        if calls >= MAX_NESTED_CALLS + usize::from(signature.reads_stream())
            || self.reads.len() > MAX_STREAM_READS
        {
            return Err(Malformed("more calls are unanswered than the credit allows").into());
        }
        let caller = if head.relayed { self.caller.relayed() } else { self.caller.clone() };
        match self.admit(&head, &signature, &caller) {
            // Most calls are small and whole, and have nothing to wait for.
            Ok(target @ Reference(Form::Local(_)))
                if Assembly::is_needless(head.lengths, bytes)
                    && head.promise.is_none()
                    && self.held.is_empty() =>
            {
                let arguments =
                    Payload { bytes: Bytes::copy_from_slice(bytes), references: Vec::new() };
                let call = self.call_of(&head, (signature, arguments), caller, deadline_of(&head));
                self.serve(head.id, target, call, None);
                Ok(())
            }
            target => self.hold(head, bytes, (signature, caller), target),
        }
    }

    /// Takes a call that may have to wait, and starts it if it need not.
    #[inline(never)]
    fn hold(
        &mut self,
        head: CallHead,
        bytes: &[u8],
        (signature, caller): (Signature, Caller),
        target: Result<Reference>,
    ) -> Result<()> {
        let mut body = self.link.assembly(head.lengths, bytes.len());
        let target = target.map_err(|refusal| {
            self.link.client.refused(&caller, &format!("call {signature}"), &refusal);
            body.refuse(refusal);
        });
        let target = target.ok();
        if let Some(target) = target.as_ref().filter(|_| bytes.len() < head.lengths.total()) {
            match target.local_object() {
                Some(object) => {
                    object.argument_budget().iter().for_each(|budget| body.charge_also(budget))
                }
                None => body.charge_also(self.link.client.unrouted()),
            }
        }
        let resolver = self
            .promise(&head, target.as_ref())
            .map_err(|refusal| body.refuse(refusal))
            .ok()
            .flatten();
        let deadline = deadline_of(&head);
        let mut held = HeldCall {
            head,
            caller,
            deadline,
            signature,
            target,
            resolver,
            stage: BodyState::Arriving(body),
        };
        self.append(&mut held, bytes)?;
        let behind_another = || !self.held.is_empty() && self.blocked.contains(&held.lane());
        if held.is_ready() && (head.nested || !behind_another()) {
            self.start(held);
            return Ok(());
        }
        self.heads_seen += 1;
        self.arriving += usize::from(matches!(held.stage, BodyState::Arriving(_)));
        self.blocked.insert(held.lane());
        self.places.insert(head.id, self.heads_seen);
        self.held.insert(self.heads_seen, held);
        Ok(())
    }

    /// Handles a `Chunk` frame.
    pub(super) fn chunk(&mut self, id: u64, bytes: &[u8]) -> Result<()> {
        let found = self.places.get(&id).and_then(|place| self.held.remove_entry(place));
        let (place, mut held) = found.ok_or(Malformed("a chunk belongs to no call"))?;
        self.append(&mut held, bytes)?;
        if matches!(held.stage, BodyState::Whole(_)) {
            (self.has_ready, self.arriving) = (true, self.arriving - 1);
        }
        self.held.insert(place, held);
        Ok(())
    }

    /// Handles a `Cancel` frame.
    pub(super) fn cancel(&mut self, id: u64) {
        self.cancels.remove(&id).iter().for_each(AbortHandle::abort);
        match self
            .places
            .get(&id)
            .and_then(|place| self.held.get_mut(place))
            .map(|held| &mut held.stage)
        {
            Some(BodyState::Arriving(body)) => body.refuse(cancelled()),
            Some(stage) => {
                *stage = BodyState::Whole(Err(cancelled()));
                self.has_ready = true;
            }
            None => {}
        }
    }

    /// Starts the calls that a run of frames has made ready. This walks every held call, so it runs
    /// once for many frames.
    pub(super) fn catch_up(&mut self) {
        if std::mem::take(&mut self.has_ready) {
            self.start_held();
        }
    }

    /// Call this after a run of frames, and before any that ends a lease.
    pub(super) fn forget_target(&mut self) {
        self.known_target = None;
    }

    /// Answers the calls that have finished, and returns whether there were any.
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> bool {
        // A stream may stay open for ever, and a client that closes waits for all that it serves.
        if !self.reads.is_empty() && self.link.client.is_closed() {
            self.reads.iter().filter_map(|id| self.cancels.remove(id)).for_each(|it| it.abort());
        }
        let mut any = false;
        while let Poll::Ready(Some((id, outcome))) = self.running.poll_next_unpin(cx) {
            self.cancels.remove(&id);
            let was_cut_off = self.reads.remove(&id) && self.link.client.is_closed();
            let outcome = outcome.map_err(|error| match error.kind() {
                ErrorKind::Deadline if was_cut_off => shutting_down(),
                _ => error,
            });
            self.link.reply(id, outcome);
            any = true;
        }
        if any {
            self.start_held();
        }
        any
    }

    fn admit(
        &mut self,
        head: &CallHead,
        function: &Signature,
        caller: &Caller,
    ) -> Result<Reference> {
        let is_new = || !head.nested && !function.reads_stream();
        if self.link.client.is_closed() || (self.link.client.is_draining() && is_new()) {
            return Err(shutting_down());
        }
        let target = match &self.known_target {
            Some((route, target)) if *route == head.target => target.clone(),
            _ => self.link.follow(head.target)?,
        };
        // Any other kind of object may have been found by the next frame.
        if self.known_target.is_none() && target.local_object().is_some() {
            self.known_target = Some((head.target, target.clone()));
        }
        // A promise's limit is not known yet, so its object checks the size.
        if let Some(object) = target.local_object() {
            if head.lengths.values > target.message_limit() {
                return Err(Call::too_large(head.lengths.values, target.message_limit()));
            }
            if head.lengths.values > LARGE {
                object.admits(caller, head.lengths.values)?;
            }
        }
        Ok(target)
    }

    fn promise(&self, head: &CallHead, target: Option<&Reference>) -> Result<Option<Resolver>> {
        let Some(pipelined) = head.promise else { return Ok(None) };
        let resolver = Promise::open(pipelined.case);
        resolver.0.lane.store(target.map_or(0, Reference::lane), Relaxed);
        let promised = Indirect::promise(resolver.0.clone());
        let most = self.link.client.options().max_references;
        let mut state = self.link.lock();
        if state.exports.len() >= most {
            return Err(too_many_references(most));
        }
        state.exports.lend(pipelined.route, &promised, 1);
        Ok(Some(resolver))
    }

    fn append(&self, held: &mut HeldCall, bytes: &[u8]) -> Result<()> {
        let BodyState::Arriving(body) = &mut held.stage else {
            return Err(Malformed("a body is longer than it said").into());
        };
        body.append(bytes)?;
        if !body.is_complete() {
            return Ok(());
        }
        let body = body.finish();
        let mut envelope = Envelope::parse(&body.envelope)?;
        let references = self.link.unpack(&mut envelope).inspect_err(|refusal| {
            self.link.client.refused(&held.caller, &format!("call {}", held.signature), refusal);
        });
        held.stage = BodyState::Whole(body.values.and_then(|bytes| {
            if envelope.misunderstood {
                return Err(ErrorKind::TypeMismatch
                    .error("the call needs a later version of farcall than its receiver's"));
            }
            let values = (held.signature.clone(), Payload { bytes, references: references? });
            let caller = std::mem::take(&mut held.caller);
            let mut call = self.call_of(&held.head, values, caller, held.deadline);
            call.metadata = Metadata(envelope.metadata);
            (call.routing.chain, call.routing.key) = (envelope.chain, envelope.key);
            call.idempotency_key = envelope.idempotency_key;
            Ok(call)
        }));
        Ok(())
    }

    /// The call, but for what its envelope has.
    #[inline(always)]
    fn call_of(
        &self,
        head: &CallHead,
        (signature, arguments): (Signature, Payload),
        caller: Caller,
        deadline: Option<Instant>,
    ) -> Call {
        let (mut call, client) =
            (Call::in_chain(signature, arguments, Vec::new()), &self.link.client);
        (call.one_way, call.deadline, call.caller) = (head.one_way, deadline, caller);
        call.routing.intercepted_by =
            client.options().intercepts_incoming().then(|| client.clone());
        call
    }

    fn start_held(&mut self) {
        if self.held.is_empty() {
            return;
        }
        let mut blocked = HashSet::new();
        for (place, held) in std::mem::take(&mut self.held) {
            if held.is_ready() && (held.head.nested || !blocked.contains(&held.lane())) {
                self.places.remove(&held.head.id);
                self.start(held);
            } else {
                blocked.insert(held.lane());
                self.held.insert(place, held);
            }
        }
        self.blocked = blocked;
    }

    fn start(&mut self, held: HeldCall) {
        let HeldCall { head: CallHead { id, .. }, resolver, .. } = held;
        let (target, call) = match (held.target, held.stage) {
            (Some(target), BodyState::Whole(Ok(call))) => (target, call),
            (_, stage) => {
                let refusal = if let BodyState::Whole(Err(refusal)) = stage {
                    Err(refusal)
                } else {
                    Err(cancelled())
                };
                resolver.into_iter().for_each(|resolver| resolver.settle(&refusal));
                return self.link.reply(id, refusal);
            }
        };
        resolver.iter().for_each(|resolver| resolver.0.lane.store(target.lane(), Relaxed));
        self.serve(id, target, call, resolver);
    }

    #[inline(always)]
    fn serve(&mut self, id: u64, target: Reference, call: Call, resolver: Option<Resolver>) {
        let (one_way, reads_stream) = (call.one_way, call.signature.reads_stream());
        let unclaimed = Reference::unclaimed(&call.arguments.references);
        let mut called =
            if call.deadline.is_some() { target.call(call) } else { target.route(call) };
        let has_returned = match task::poll_now(&mut called) {
            // Most calls finish at once, and need only their reply.
            Poll::Ready(Ok(reply))
                if reply.result.references.is_empty()
                    && unclaimed.is_empty()
                    && resolver.is_none()
                    && !one_way =>
            {
                return self.link.reply(id, Ok(reply));
            }
            Poll::Ready(outcome) => {
                called = Box::pin(std::future::ready(outcome));
                true
            }
            Poll::Pending => false,
        };
        let mut work: BoxFuture<'static, _> =
            Box::pin(finish_call(self.link.clone(), called, unclaimed, one_way, resolver));
        if has_returned && let Poll::Ready(outcome) = task::poll_now(&mut work) {
            return self.link.reply(id, outcome);
        }
        self.reads.extend(reads_stream.then_some(id));
        if one_way {
            // A one-way call gets its own task, because its caller need not stay connected.
            let task = tokio::spawn(work);
            self.running.push(Box::pin(async move {
                (id, task.await.unwrap_or_else(|_| Err(cancelled())))
            }));
        } else {
            let (cancel, registration) = AbortHandle::new_pair();
            self.cancels.insert(id, cancel);
            let work = Abortable::new(work, registration);
            self.running.push(Box::pin(async move {
                (id, work.await.unwrap_or_else(|_| Err(cancelled())))
            }));
        }
    }
}

/// Waits for a call, and makes its outcome fit to send.
async fn finish_call(
    link: Arc<Link>,
    called: BoxFuture<'static, Result<Reply>>,
    unclaimed: Vec<Reference>,
    one_way: bool,
    resolver: Option<Resolver>,
) -> Result<Reply> {
    let mut outcome = called.await.map_err(|error| error.met_in_call(true));
    if !unclaimed.is_empty() {
        Box::pin(Reference::claim(unclaimed)).await;
    }
    match &mut outcome {
        Ok(reply) if one_way => *reply = Reply::default(),
        Ok(reply) if !reply.result.references.is_empty() => {
            if let Err(cause) = Box::pin(link.settle(&mut reply.result.references)).await {
                outcome = Err(unsendable(cause));
            }
        }
        _ => {}
    }
    resolver.into_iter().for_each(|resolver| resolver.settle(&outcome));
    outcome
}

impl HeldCall {
    fn is_ready(&self) -> bool {
        let promised = |reference: &Reference| matches!(&reference.0, Form::Indirect(it) if it.as_promise().is_some_and(|promise| !promise.is_settled()));
        match &self.stage {
            BodyState::Arriving(_) => false,
            BodyState::Whole(Ok(call)) => {
                !self.target.iter().chain(&call.arguments.references).any(promised)
            }
            BodyState::Whole(Err(_)) => true,
        }
    }

    /// A refused call is in no object's lane.
    fn lane(&self) -> usize {
        self.target.as_ref().map_or(0, Reference::lane)
    }
}

fn deadline_of(head: &CallHead) -> Option<Instant> {
    head.timeout.and_then(|timeout| Instant::now().checked_add(timeout))
}

fn shutting_down() -> Error {
    ErrorKind::Unreachable.error("the host is shutting down").with_help("try again when it is back")
}

fn cancelled() -> Error {
    ErrorKind::Deadline.error("the caller stopped waiting")
}
