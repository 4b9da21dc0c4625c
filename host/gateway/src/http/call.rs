//! `POST /call/NAME/FUNCTION` and `/object/ID/FUNCTION`: JSON in, JSON out.

use std::{sync::Arc, time::Instant};

use farcall_client::{
    Payload, Reference,
    hosting::{json, prelude::*},
};
use farcall_wire::{
    Address, Contract, ErrorKind, ObjectId, Place, Result, Target, Type,
    protocol::{Budget, ResultCharge},
};
use http::{StatusCode, request::Parts};
use hyper::body::Incoming;

use super::{
    JSON, Response,
    body::{Buffer, MAX_BODY},
    empty, headers,
    leases::Holder,
    problem::Problem,
    respond,
    routes::RequestContext,
};
use crate::{
    function_name, path,
    requester::{group_budget, has_handles, message_limit},
    threads::Turn,
};

/// JSON may be this many times longer than the `message` limit: it spells out names and digits.
const JSON_FACTOR: usize = 4;
/// Longer JSON is converted on a blocking thread, so that it delays no other call.
const MAX_INLINE: usize = 256 << 10;
const MAX_HANDLES: usize = 10_000;

/// An id, and a key. The address in a URL is never dialled, and so is not kept.
type ObjectUrl = (ObjectId, Option<String>);

impl RequestContext<'_> {
    pub(super) async fn call(
        &self,
        object: Reference,
        function: &str,
        request: &Parts,
        body: &mut Incoming,
    ) -> Result<Response, Problem> {
        let contract = self.requester.describe(&object).await?;
        let at = function_name::find(&contract, function)?;
        let function = &contract.functions()[at];
        let mut call = self.requester.call(function.signature(), Payload::default());
        headers::read(&request.headers, &mut call)?;
        call.idempotency_key = headers::idempotency_key(&request.headers)?;
        call.routing_mut().key = path::key(request.uri.query())?;

        let limit = message_limit(&object);
        let longest = limit.saturating_mul(JSON_FACTOR).clamp(MAX_INLINE, MAX_BODY);
        let group = group_budget(&object);
        let text =
            Buffer::read(body, &self.door.budget, group.clone(), longest).await?.into_bytes();
        // The body's charge stands for the arguments while the call waits.
        let charged = text.clone();
        let types = contract.clone();
        let read = move || {
            let mut urls = Vec::new();
            let params = types.functions()[at].params();
            let bytes = json::read_arguments(&text, params, limit, &mut collect_into(&mut urls))?;
            Ok((bytes, urls))
        };
        let read = match charged.len() > MAX_INLINE {
            true => Box::pin(Turn::of(group.as_ref())).await.run(read).await,
            false => read(),
        };
        let (bytes, urls) = read.map_err(as_too_large)?;
        call.arguments.bytes = bytes.into();
        for url in urls {
            call.arguments.references.push(Box::pin(self.object(url)).await?);
        }
        if has_handles(function.result()) {
            self.door.leases.lock().check_room(self.holder(group.as_ref()))?;
        }
        group.iter().try_for_each(|group| check_result_room(group, function.result()))?;

        let mut reply = object.call(call).await?;
        drop(charged);
        let group = group.or(reply.group_budget_mut().take());
        let text = self.write_result(&contract, at, reply.result, group).await?;
        let mut response = respond(JSON, text.into_bytes());
        headers::write(&reply.metadata, response.headers_mut());
        Ok(response)
    }

    /// Finds an object of this host, and renews its lease if the door has one.
    pub(super) async fn object(&self, (id, key): ObjectUrl) -> Result<Reference> {
        let leased = self.door.leases.lock().renew(id, Instant::now());
        let object =
            if let Some(leased) = leased { leased } else { self.requester.object(id).await? };
        Ok(key.map_or(object.clone(), |key| object.key(key)))
    }

    pub(super) fn release(&self, id: ObjectId) -> Result<Response> {
        let released = self.door.leases.lock().release(id);
        released.map(|_| empty(StatusCode::NO_CONTENT)).ok_or_else(not_held)
    }

    pub(super) fn renew(&self, id: ObjectId) -> Result<Response> {
        let mut leases = self.door.leases.lock();
        leases.renew(id, Instant::now()).ok_or_else(not_held)?;
        Ok(respond(JSON, format!("{{\"lease-ms\":{}}}\n", leases.grace.as_millis())))
    }

    async fn write_result(
        &self,
        contract: &Arc<Contract>,
        at: usize,
        result: Payload,
        group: Option<Budget>,
    ) -> Result<Buffer> {
        if !result.references.is_empty() {
            let holder = self.holder(group.as_ref());
            self.door.leases.lock().insert(holder, &result.references, Instant::now());
        }
        let write = move |contract: &Contract, result: &Payload, mut text: Buffer| {
            let url = &mut |index| result.reference(index).ok().map(Reference::to_string);
            json::write_result(&result.bytes, contract.functions()[at].result(), url, &mut text)?;
            _ = text.push(b"\n");
            Ok(text)
        };
        let buffer = |limit| Buffer::for_result(&self.door.budget, group.clone(), limit);
        // A few bytes can stand for much JSON, so only trying tells whether a result is small.
        if result.bytes.len() <= MAX_INLINE
            && let Ok(text) = write(contract, &result, buffer(MAX_INLINE))
        {
            return Ok(text);
        }
        let written = async {
            let turn = self.turn_for_result(group.as_ref(), result.bytes.len()).await?;
            let (contract, text) = (contract.clone(), buffer(MAX_BODY));
            turn.run(move || write(&contract, &result, text)).await
        };
        Box::pin(written).await.map_err(|why| {
            let kind = if why.kind() == ErrorKind::Limit { why.kind() } else { ErrorKind::Trap };
            kind.error("the call ran, and its result cannot be sent").with_cause(why)
        })
    }

    /// A result's own `size` is charged while it waits, and its JSON from then on.
    async fn turn_for_result(&self, group: Option<&Budget>, size: usize) -> Result<Turn> {
        let mut waiting = ResultCharge::open(&self.door.budget, group);
        if !waiting.cover(size) {
            return Err(ErrorKind::Limit
                .error("the port, or the `messages` budget of the service's group, is full")
                .with_help("read results as they come, and ask for fewer large ones at once"));
        }
        Ok(Turn::of(group).await)
    }

    fn holder(&self, group: Option<&Budget>) -> Holder<'_> {
        let peer = self.requester.caller.address().and_then(Address::host_and_port);
        let tenant = group.filter(|group| group.is_bounded()).map(Budget::id);
        Holder { peer: peer.map_or("", |(host, _)| host), tenant }
    }
}

fn not_held() -> farcall_wire::Error {
    ErrorKind::NoSuchObject.error("no such object is being held for HTTP callers")
}

/// Refuses a call that could return much while its group is full, since after the call a refusal
/// would lose the result.
fn check_result_room(group: &Budget, result: Option<&Type>) -> Result<()> {
    let may_be_large = |ty: &Type| *ty == Type::String || !ty.children().is_empty();
    if group.used() < group.limit().max(1) || !result.is_some_and(may_be_large) {
        return Ok(());
    }
    Err(ErrorKind::Overloaded
        .error("the arguments and unread results of the service's group take all of its `messages` budget")
        .with_help("read results as they come, and try again in a moment"))
}

/// Takes the URL that an object was returned as, or its id alone.
pub(super) fn parse_object(text: &str) -> Result<ObjectUrl> {
    let url = if text.contains('#') { text.to_owned() } else { format!("farcall:#{text}") };
    match url.parse() {
        Ok(Target { place: Place::Object(id), key, .. }) => Ok((id, key)),
        _ => Err(ErrorKind::NoSuchObject
            .error(format!("`{text:.100}` is not a reference"))
            .with_help("give the URL that a call returned, or the 32 digits after its `#`")),
    }
}

fn collect_into(urls: &mut Vec<ObjectUrl>) -> impl FnMut(&str) -> Result<usize> {
    |url| {
        if urls.len() == MAX_HANDLES {
            return Err(ErrorKind::Limit.error(format!("a call takes {MAX_HANDLES} references")));
        }
        urls.push(parse_object(url)?);
        Ok(urls.len() - 1)
    }
}

fn as_too_large(error: farcall_wire::Error) -> Problem {
    match error.kind() {
        ErrorKind::Limit => Problem::with_status(StatusCode::PAYLOAD_TOO_LARGE, error),
        _ => error.into(),
    }
}
