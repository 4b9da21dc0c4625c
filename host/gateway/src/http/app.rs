//! A component's own pages, at its domain or under `/app/NAME/`. They have a port to themselves, and
//! so another origin than the console, whose token they must never reach.

use std::{net::IpAddr, sync::Arc, time::Duration};

use bytes::Bytes;
use farcall_client::{Call, Payload, Reference, Reply, hosting::prelude::*};
use farcall_runtime::web::{self, Head};
use farcall_wire::{Error, ErrorKind, Name, Ran, Result};
use http::{
    HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode, Version, header,
    request::Parts,
};
use http_body_util::BodyExt as _;
use hyper::body::Incoming;

use super::{
    body::{Buffer, MAX_BODY, discard},
    content::Content,
    exchange::{Exchange, ExchangeObject, not_http},
    headers,
    http2::Running,
    problem::Problem,
    request_body::RequestBody,
    routes::RequestContext,
};
use crate::{
    path,
    requester::{group_budget, message_limit},
};

/// How many segments of a path are tried as a name. A longer name is written with `%2F`.
const MAX_NAME_SEGMENTS: usize = 4;
/// How long an app may go on writing a body that HTTP does not send, before its writes fail.
const UNSENT_BODY_TIME: Duration = Duration::from_secs(2);
/// The door sets these headers of a response.
const DOOR_HEADERS: [&str; 6] = [
    "connection",
    "keep-alive",
    "transfer-encoding",
    "upgrade",
    "alt-svc",
    "access-control-allow-origin",
];
/// These headers would let one app act for the others on a shared origin.
const ORIGIN_HEADERS: [&str; 3] =
    ["clear-site-data", "service-worker-allowed", "strict-transport-security"];

const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
const FORWARDED_PREFIX: HeaderName = HeaderName::from_static("x-forwarded-prefix");

/// A request as its app gets it.
struct AppRequest {
    app: Reference,
    /// The call, without its arguments.
    call: Call,
    head: Parts,
    url: String,
}

impl RequestContext<'_> {
    /// Serves the app that is at the request's domain, or else the one that its path names. `body` is
    /// taken while the app may read it.
    pub(super) async fn app(
        &self,
        request: &Parts,
        at_domain: Option<&Name>,
        body: &mut Option<Incoming>,
    ) -> Result<Response<Content>, Problem> {
        self.stages.next().await;
        let path = request.uri.path();
        let (app, root) = match at_domain {
            Some(name) => (self.lookup(name).await?, ""),
            None => self.find_app(path).await?,
        };
        let query = request.uri.query().map(|query| format!("?{query}")).unwrap_or_default();
        if at_domain.is_none() && root == path {
            return Ok(add_final_slash(root, &query));
        }
        if !path.starts_with('/') {
            return Err(ErrorKind::NoSuchObject.error("an app is asked for a path").into());
        }
        let mut call = self.requester.call(web::handle(), Payload::default());
        headers::read(&request.headers, &mut call)?;
        let key = request.headers.get("farcall-key").map(headers::text).transpose()?;
        call.routing_mut().key = key.map(path::decode).transpose()?.map(Into::into);
        let host = headers::authority(&request.headers);
        let host = host.as_ref().map_or("localhost", |host| host.as_str());
        let url = [self.scheme(), "://", host, &path[root.len()..], &query].concat();
        let asked = AppRequest { app, call, head: self.for_app(request, root), url };

        let ((status, mut headers), content) = self.call_streamed(&asked, body).await?;
        if status.is_informational() {
            return Err(not_http().into());
        }
        let is_refused = |name: &&HeaderName| {
            DOOR_HEADERS.contains(&name.as_str())
                || (at_domain.is_none() && ORIGIN_HEADERS.contains(&name.as_str()))
        };
        while let Some(name) = headers.keys().find(is_refused).cloned() {
            headers.remove(name);
        }
        let content = frame(&request.method, status, &mut headers, content);
        let mut response = Response::new(content);
        (*response.status_mut(), *response.headers_mut()) = (status, headers);
        Ok(response)
    }

    /// Returns as soon as the response has begun. The call then goes on by itself.
    async fn call_streamed(
        &self,
        asked: &AppRequest,
        body: &mut Option<Incoming>,
    ) -> Result<(Head, Content), Problem> {
        let AppRequest { app, head, url, .. } = asked;
        let incoming = body.take().expect("a request is routed once");
        let mut rest = RequestBody::start(incoming, head.version == Version::HTTP_2).await?;
        let (start, has_more) = (rest.unread.clone(), !rest.is_all_received());
        let mut arguments = web::write_streamed_request(head, url, &start, has_more);
        match arguments.len() <= message_limit(app) {
            true => rest.unread.clear(),
            false => arguments = web::write_streamed_request(head, url, &[], true),
        }
        let budgets = group_budget(app).into_iter().chain([self.door.budget.clone()]);
        let (exchange, mut begun) = Exchange::new(rest, budgets.collect());
        let mut call = asked.call.clone();
        call.signature = web::handle_streamed().clone();
        let references = vec![Reference::export(ExchangeObject(exchange.clone()))];
        call.arguments = Payload { bytes: arguments.into(), references };

        self.stages.next().await;
        let mut calling = app.call(call);
        let outcome = tokio::select! {
            biased;
            outcome = &mut calling => outcome,
            Ok(response) = &mut begun => {
                let running = head.extensions.get::<Arc<Running>>().cloned();
                tokio::spawn(async move {
                    // The service has logged a failure, and the client sees its response cut off.
                    _ = calling.await;
                    if let Some(mut body) = exchange.close() {
                        discard(&mut body.rest).await;
                    }
                    drop(running);
                });
                return Ok(response);
            }
        };
        self.stages.next().await;
        *body = exchange.close().map(|body| body.rest);
        match (begun.try_recv(), outcome, body) {
            (Ok(response), ..) => Ok(response),
            (_, Err(error), Some(body)) if takes_no_streams(&error) && !exchange.is_used() => {
                Box::pin(self.call_whole(asked, start, body)).await
            }
            (_, outcome, _) => Ok(self.whole_response(app, outcome?)?),
        }
    }

    /// Calls an app that takes only whole bodies: one on an older host, or a program's own object.
    async fn call_whole(
        &self,
        AppRequest { app, call, head, url }: &AppRequest,
        start: Bytes,
        rest: &mut Incoming,
    ) -> Result<(Head, Content), Problem> {
        let limit = message_limit(app).min(MAX_BODY);
        let mut body = Buffer::read(rest, &self.door.budget, group_budget(app), limit).await?;
        body.replace(web::write_request(head, url, &[&start[..], body.as_ref()].concat()));
        let mut call = call.clone();
        call.arguments.bytes = body.into_bytes();
        Ok(self.whole_response(app, app.call(call).await?)?)
    }

    fn whole_response(&self, app: &Reference, reply: Reply) -> Result<(Head, Content)> {
        let response = web::read_response(&reply.result.bytes).ok_or_else(not_http)?;
        let (head, content) = response.into_parts();
        let mut body = Buffer::for_result(&self.door.budget, group_budget(app), MAX_BODY);
        body.push(&content).map_err(|_| {
            ErrorKind::Limit.error("the call ran, and there is no room for so large a response")
        })?;
        Ok(((head.status, head.headers), Content::of(body.into_bytes())))
    }

    /// Returns the first app whose name starts `path`, and that prefix.
    async fn find_app<'p>(&self, path: &'p str) -> Result<(Reference, &'p str)> {
        const START: &str = "/app/";
        let nothing = || {
            ErrorKind::NoSuchObject.error("there is nothing at this path").with_help(
                "this port serves /app/NAME/, and the apps that were bound with --domain",
            )
        };
        let rest = path.strip_prefix(START).ok_or_else(nothing)?;
        let ends = rest.match_indices('/').map(|(at, _)| at).chain([rest.len()]);
        let (ends, mut refusal) = (Vec::from_iter(ends.take(MAX_NAME_SEGMENTS)), None);
        for end in ends {
            match self.app_named(&rest[..end]).await {
                Ok(app) => return Ok((app, &path[..START.len() + end])),
                Err(error) if !is_not_found(&error) => return Err(error),
                Err(error) => _ = refusal.get_or_insert(error),
            }
        }
        Err(refusal.unwrap_or_else(nothing))
    }

    async fn app_named(&self, name: &str) -> Result<Reference> {
        let name = path::decode(name)?.parse()?;
        let object = self.lookup(&name).await?;
        match object.kind().is_none_or(|kind| web::is_exported_by(&kind.interfaces)) {
            true => Ok(object),
            false => Err(ErrorKind::NoSuchFunction.error(format!(
                "`{name}` does not export wasi:http/incoming-handler or wasi:http/handler"
            ))),
        }
    }

    fn scheme(&self) -> &'static str {
        let connection = self.requester.caller.connection();
        if connection.is_some_and(|it| it.tls.is_some()) { "https" } else { "http" }
    }

    /// Strips the headers that were meant for the host, such as its token, and says where the request
    /// came from. Only a listed proxy is believed about that.
    fn for_app(&self, request: &Parts, root: &str) -> Parts {
        let peer = self.requester.caller.address().and_then(|address| address.host_and_port());
        let peer = peer.and_then(|(host, _)| host.trim_matches(['[', ']']).parse::<IpAddr>().ok());
        let peer = peer.map(|peer| peer.to_canonical());
        let is_proxy = peer.is_some_and(|peer| self.door.proxies.contains(&peer));
        let is_kept = |name: &str| {
            let is_of_route = name == "forwarded" || name.starts_with("x-forwarded-");
            !name.starts_with("farcall-") && (is_proxy || !is_of_route)
        };
        let kept = request.headers.iter().filter(|(name, _)| is_kept(name.as_str()));
        let mut headers = HeaderMap::with_capacity(request.headers.keys_len() + 3);
        kept.for_each(|(name, it)| _ = headers.append(name, it.clone()));

        let earlier = headers.get_all(FORWARDED_FOR).iter().filter_map(|it| it.to_str().ok());
        let hops = Vec::from_iter(earlier.map(str::to_owned).chain(peer.map(|it| it.to_string())));
        for (name, value) in [(FORWARDED_FOR, &*hops.join(", ")), (FORWARDED_PREFIX, root)] {
            if let Some(value) = HeaderValue::try_from(value).ok().filter(|it| !it.is_empty()) {
                headers.insert(name, value);
            }
        }
        headers.entry(FORWARDED_PROTO).or_insert(HeaderValue::from_static(self.scheme()));
        let (mut head, ()) = http::Request::new(()).into_parts();
        (head.method, head.version) = (request.method.clone(), request.version);
        (head.headers, head.extensions) = (headers, request.extensions.clone());
        head
    }
}

/// An app's links need the final slash. A relative redirect also works behind a proxy.
fn add_final_slash(root: &str, query: &str) -> Response<Content> {
    let last = root.rsplit('/').next().unwrap_or_default();
    let mut response = Response::<Content>::default();
    *response.status_mut() = StatusCode::PERMANENT_REDIRECT;
    let location = HeaderValue::try_from(format!("./{last}/{query}"));
    response.headers_mut().extend(location.ok().map(|to| (header::LOCATION, to)));
    response
}

/// Keeps the app's `Content-Length` only where the door cannot count the body itself, and drops a body
/// that HTTP does not send.
fn frame(
    method: &Method,
    status: StatusCode,
    headers: &mut HeaderMap,
    content: Content,
) -> Content {
    use hyper::body::Body as _;

    let stated = headers.remove(header::CONTENT_LENGTH);
    let stated = stated.and_then(|length| length.to_str().ok()?.parse::<u64>().ok());
    let is_sent = method != Method::HEAD && !web::has_no_body(status);
    let length = match content.size_hint().exact() {
        _ if status == StatusCode::NO_CONTENT => None,
        Some(_) if is_sent => None,
        Some(counted @ 1..) => Some(counted),
        _ => stated,
    };
    headers.extend(length.map(|length| (header::CONTENT_LENGTH, HeaderValue::from(length))));
    match content {
        _ if is_sent => return content,
        Content::Whole(_) => {}
        // Most apps answer HEAD as they do GET, and would trap if their writes failed.
        mut unsent @ (Content::Streamed(_) | Content::Pulled(_)) => {
            let draining = async move { while let Some(Ok(_)) = unsent.frame().await {} };
            tokio::spawn(tokio::time::timeout(UNSENT_BODY_TIME, draining));
        }
    }
    Content::default()
}

fn is_not_found(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::NotBound | ErrorKind::NoSuchFunction)
}

fn takes_no_streams(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::TypeMismatch | ErrorKind::NoSuchFunction)
        && error.ran() == Ran::No
}
