//! `POST /call/NAME/FUNCTION` and `/object/ID/FUNCTION`: JSON in, JSON out.

use std::{sync::Arc, time::Instant};

use bytes::Bytes;
use farcall_client::{
    Payload, Reference,
    hosting::{Items, Reading, collect_streams, json, make_streams, prelude::*},
};
use farcall_wire::{
    Contract, ErrorKind, Function, ObjectId, Place, Result, Target, Type, protocol::Budget, stream,
};
use http::{Method, StatusCode, request::Parts};
use hyper::body::Incoming;

use super::{
    JSON, Response,
    body::{Buffer, MAX_BODY},
    content::Content,
    empty, guard, headers,
    problem::Problem,
    respond,
    results::{MAX_INLINE, Recipient},
    routes::RequestContext,
    streams::{self, Download},
};
use crate::{
    function_name, path,
    requester::{group_budget, has_handles, message_limit},
    threads::Turn,
};

/// JSON may be this many times longer than the `message` limit: it spells out names and digits.
const JSON_FACTOR: usize = 4;
const MAX_HANDLES: usize = 10_000;

/// An id, and a key. The address in a URL is never dialled, and so is not kept.
type ObjectUrl = (ObjectId, Option<String>);

impl RequestContext<'_> {
    pub(super) async fn call(
        &self,
        object: Reference,
        function: &str,
        request: &Parts,
        body: &mut Option<Incoming>,
    ) -> Result<http::Response<Content>, Problem> {
        let contract = self.requester.describe(&object).await?;
        let at = function_name::find(&contract, function)?;
        let function = &contract.functions()[at];
        let mut call = self.requester.call(function.signature(), Payload::default());
        headers::read(&request.headers, &mut call)?;
        call.idempotency_key = headers::idempotency_key(&request.headers)?;
        let is_get = request.method == Method::GET;
        let (key, in_query) = path::query(request.uri.query(), is_get)?;
        call.routing_mut().key = key;
        if is_get {
            check_is_for_events(request, function)?;
        }

        let limit = message_limit(&object);
        let group = group_budget(&object);
        // The body's charge stands for the arguments while the call waits.
        let mut text = Bytes::from(in_query.unwrap_or_default());
        if let Some(body) = body.take_if(|_| streams::takes_body(function) && !is_get) {
            call.arguments = Box::pin(streams::upload(request, body)).await?;
        } else {
            if let Some(body) = body.as_mut().filter(|_| !is_get) {
                let longest = limit.saturating_mul(JSON_FACTOR).clamp(MAX_INLINE, MAX_BODY);
                let budget = &self.door.budget;
                text = Buffer::read(body, budget, group.clone(), longest).await?.into_bytes();
            }
            call.arguments = self.arguments(&contract, at, &text, limit, group.as_ref()).await?;
        }
        if has_handles(function.result()) {
            self.recipient(group.as_ref()).check_room_for_objects()?;
        }
        group.iter().try_for_each(|group| check_result_room(group, function.result()))?;

        let deadline = call.deadline;
        self.stages.next().await;
        let mut reply = object.call(call).await?;
        self.stages.next().await;
        let group = group.or(reply.group_budget_mut().take());
        let mut response = match function.result() {
            Some(ty) if stream::is_in(ty) => {
                let answer = self.with_streams(request, ty, reply.result, limit, group);
                Box::pin(within(deadline, answer)).await?
            }
            ty => {
                drop(text);
                let recipient = self.recipient(group.as_ref());
                let text = recipient.result(ty.cloned(), reply.result).await?;
                respond(JSON, text.into_bytes()).map(Content::Whole)
            }
        };
        headers::write(&reply.metadata, response.headers_mut());
        Ok(response)
    }

    async fn arguments(
        &self,
        contract: &Arc<Contract>,
        at: usize,
        text: &Bytes,
        limit: usize,
        group: Option<&Budget>,
    ) -> Result<Payload, Problem> {
        let params = contract.functions()[at].params();
        let has_streams = params.iter().any(|(_, ty)| stream::is_in(ty));
        let (types, json) = (contract.clone(), text.clone());
        let read = move || {
            let mut urls = Vec::new();
            let params = types.functions()[at].params();
            let collected = has_streams.then(|| stream::collected_params(params));
            let params = collected.as_deref().unwrap_or(params);
            let bytes = json::read_arguments(&json, params, limit, &mut collect_into(&mut urls))?;
            Ok((bytes, urls))
        };
        let read = match text.len() > MAX_INLINE {
            true => Box::pin(Turn::of(group)).await.run(read).await,
            false => read(),
        };
        let (bytes, urls) = read.map_err(as_too_large)?;
        let mut arguments = Payload { bytes: bytes.into(), references: Vec::new() };
        for url in urls {
            arguments.references.push(Box::pin(self.object(url)).await?);
        }
        match has_streams {
            true => make_streams(params.iter().map(|(_, ty)| ty), &arguments).map_err(as_too_large),
            false => Ok(arguments),
        }
    }

    /// Passes on the stream that `result` is. Any other streams and futures in it are awaited.
    async fn with_streams(
        &self,
        request: &Parts,
        ty: &Type,
        result: Payload,
        limit: usize,
        group: Option<Budget>,
    ) -> Result<http::Response<Content>> {
        let (caller, shared) =
            (&self.requester.caller, group.as_ref().unwrap_or(&self.door.budget));
        let reading = Reading { caller: caller.clone(), limit, budget: Some(shared.clone()) };
        let room = shared.share(limit);
        if let Some(items) = Items::of(ty, &result, &reading, &room) {
            let download = Download::new(self.door.clone(), caller.clone(), group, request, items);
            return Ok(download.into_response());
        }
        let collected = collect_streams(ty, result, &reading, &room).await;
        let collected = collected.map_err(|error| error.met_in_call(true))?;
        let recipient = self.recipient(group.as_ref());
        let text = recipient.result(Some(stream::collected(ty)), collected).await?;
        Ok(respond(JSON, text.into_bytes()).map(Content::Whole))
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

    fn recipient<'a>(&'a self, group: Option<&'a Budget>) -> Recipient<'a> {
        Recipient { door: self.door, caller: &self.requester.caller, group }
    }
}

/// Refuses a GET that no `EventSource` would send, since anything may make a browser send one.
fn check_is_for_events(request: &Parts, function: &Function) -> Result<(), Problem> {
    if function.result().and_then(stream::streamed).is_none() {
        return Err(Problem::wrong_method("POST"));
    }
    Ok(guard::check_page_is_known(&request.headers)?)
}

async fn within<T>(deadline: Option<Instant>, work: impl Future<Output = Result<T>>) -> Result<T> {
    let Some(deadline) = deadline else { return work.await };
    let late =
        |_| Err(ErrorKind::Deadline.error("the result's streams and futures did not end in time"));
    tokio::time::timeout_at(deadline.into(), work).await.unwrap_or_else(late)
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
