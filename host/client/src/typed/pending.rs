//! A typed call that has yet to return, and the ways to send it.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
    time::{Duration, Instant},
};

use farcall_wire::{ErrorKind, Result, Signature};

use super::codec::{Decode, Encoder, decode};
use crate::hosting::prelude::*;
use crate::{
    BoxFuture, Call, Metadata, Payload, Reference, Reply, Stub,
    reference::{Indirect, Promise},
    task,
};

/// What a stub's method returns: a future of the result. Nothing is sent until it is first polled,
/// so options go first, as in `bank.total().timeout(second).await`.
#[must_use = "a call is not sent until it is awaited"]
pub struct Pending<T> {
    target: Reference,
    unsent: Option<Call>,
    sent: Option<BoxFuture<'static, Result<Reply>>>,
    decode: fn(&Payload) -> Result<T>,
}

impl<T> Pending<T> {
    pub(crate) fn new(target: &Reference, signature: &Signature, arguments: Encoder) -> Self
    where
        T: Decode,
    {
        Self::with_decoder(
            target.clone(),
            Call::new(signature.clone(), arguments.finish()),
            |result| {
                decode(result).map_err(|cause| {
                    ErrorKind::Trap
                        .error("the object's result is not of its type")
                        .with_cause(cause)
                })
            },
        )
    }

    pub(crate) fn with_decoder(
        target: Reference,
        call: Call,
        decode: fn(&Payload) -> Result<T>,
    ) -> Self {
        Self { target, unsent: Some(call), sent: None, decode }
    }

    /// Stops waiting after `timeout`, with `deadline`. A call that is still queued then is dropped.
    pub fn timeout(self, timeout: Duration) -> Self {
        self.edit(|call| call.set_timeout(timeout))
    }

    /// As [`timeout`](Self::timeout), at a point in time.
    pub fn deadline(self, deadline: Instant) -> Self {
        self.edit(|call| call.deadline = Some(deadline))
    }

    /// Sends `key` and `value` beside the arguments.
    pub fn meta(self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.edit(|call| call.metadata.insert(key, value))
    }

    /// Makes the call run exactly once: the service stores its reply under `key`, and answers a repeat
    /// with that. The stub then repeats the call by itself if the connection breaks.
    pub fn idempotency_key(self, key: impl Into<String>) -> Self {
        self.edit(|call| call.idempotency_key = Some(key.into()))
    }

    /// Refuses a result of over `bytes` with `limit`, without holding it in memory.
    pub fn result_limit(self, bytes: usize) -> Self {
        self.edit(|call| call.routing.result_limit = bytes)
    }

    /// Sends the call now, without waiting. Await it later for the result.
    pub fn start(mut self) -> Self {
        let mut sent = self.send();
        if let Poll::Ready(outcome) = task::poll_now(&mut sent) {
            self.sent = Some(Box::pin(std::future::ready(outcome)));
            return self;
        }
        // The call may be waiting in a line, which it would block if nobody polled it.
        let task = tokio::spawn(sent);
        self.sent = Some(Box::pin(async {
            task.await.unwrap_or_else(|_| {
                Err(ErrorKind::UnknownOutcome.error("the call's task ended early"))
            })
        }));
        self
    }

    /// The result, and the metadata that came back beside it.
    pub async fn with_metadata(mut self) -> Result<(T, Metadata)> {
        let reply = self.send().await?;
        Ok(((self.decode)(&reply.result).map_err(|error| error.met_in_call(true))?, reply.metadata))
    }

    /// The same call, by way of the `nth` host after the one in use, if it is unsent and there is one.
    pub(crate) fn elsewhere(&self, nth: usize) -> Option<Self> {
        Some(Self::with_decoder(self.target.elsewhere(nth)?, self.unsent.clone()?, self.decode))
    }

    pub(crate) fn edit(mut self, change: impl FnOnce(&mut Call)) -> Self {
        if let Some(call) = &mut self.unsent {
            change(call);
        }
        self
    }

    fn send(&mut self) -> BoxFuture<'static, Result<Reply>> {
        match (self.unsent.take(), self.sent.take()) {
            (Some(call), _) => self.target.call(call),
            (None, Some(sent)) => sent,
            (None, None) => panic!("a call was polled after it had returned"),
        }
    }
}

impl Pending<()> {
    /// Sends the call, and waits only until it has left. Nobody is told whether it ran.
    pub fn one_way(self) -> Self {
        self.edit(|call| {
            call.one_way = true;
            call.routing.chain.clear();
        })
    }
}

impl<T: Promised> Pending<T> {
    /// Sends it now, and gives a stub for the object that it will return. Calls on that stub go out
    /// at once, with no round trip in between, and fail unrun if this call fails or returns no object.
    pub fn pipeline(mut self) -> T::Stub {
        let resolver = Promise::open(T::CASE);
        let promise = resolver.0.clone();
        self = self.edit(|call| call.promise = Some(promise.clone()));
        let sent = self.send();
        task::start(Box::pin(async move { resolver.settle(&sent.await) }));
        T::Stub::from_reference_unchecked(Indirect::promise(promise))
    }
}

impl<T> Future for Pending<T> {
    type Output = Result<T>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<T>> {
        let sent = match self.unsent.take_if(|call| call.deadline.is_none()) {
            // The call is polled at once and has no deadline to watch, so it needs no future around it.
            Some(call) => self.target.clone().route(call),
            None => self.send(),
        };
        let reply = ready!(self.sent.insert(sent).as_mut().poll(cx));
        self.sent = None;
        let outcome = reply.and_then(|reply| (self.decode)(&reply.result));
        Poll::Ready(outcome.map_err(|error| error.met_in_call(true)))
    }
}

/// A result that holds one object, and so can be [pipelined](Pending::pipeline) on.
pub trait Promised {
    /// The object's stub.
    type Stub: Stub;
    #[doc(hidden)]
    const CASE: Option<u8>;
}

impl<S: Stub> Promised for S {
    type Stub = S;
    const CASE: Option<u8> = None;
}

impl<S: Stub, E> Promised for Result<S, E> {
    type Stub = S;
    const CASE: Option<u8> = Some(0);
}

impl<S: Stub> Promised for Option<S> {
    type Stub = S;
    const CASE: Option<u8> = Some(1);
}
