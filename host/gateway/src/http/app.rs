//! `/app/NAME/`: a component's own pages. They have a port to themselves, and so another origin than
//! the console, whose token they must never reach.

use farcall_client::{Payload, Reference, hosting::prelude::*};
use farcall_runtime::web;
use farcall_wire::{Error, ErrorKind, Result};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header, request::Parts};
use http_body_util::Full;
use hyper::body::Incoming;

use super::{
    Response,
    body::{Buffer, MAX_BODY},
    empty, headers,
    problem::Problem,
    routes::RequestContext,
};
use crate::{
    path,
    requester::{group_budget, message_limit},
};

/// How many segments of a path are tried as a name. A longer name is written with `%2F`.
const MAX_NAME_SEGMENTS: usize = 4;
/// The door sets these headers, or they would let one app act for others on its origin.
const RESERVED_HEADERS: [&str; 10] = [
    "connection",
    "content-length",
    "keep-alive",
    "transfer-encoding",
    "upgrade",
    "alt-svc",
    "clear-site-data",
    "service-worker-allowed",
    "strict-transport-security",
    "access-control-allow-origin",
];

impl RequestContext<'_> {
    pub(super) async fn app(
        &self,
        request: &Parts,
        body: &mut Incoming,
    ) -> Result<Response, Problem> {
        let path = request.uri.path();
        let (app, root) = self.find_app(path).await?;
        let query = request.uri.query().map(|query| format!("?{query}")).unwrap_or_default();
        if root == path {
            // An app's links need the final slash. A relative redirect also works behind a proxy.
            let last = root.rsplit('/').next().unwrap_or_default();
            let mut response = empty(StatusCode::PERMANENT_REDIRECT);
            let location = HeaderValue::try_from(format!("./{last}/{query}"));
            response.headers_mut().extend(location.ok().map(|to| (header::LOCATION, to)));
            return Ok(response);
        }
        let mut call = self.requester.call(web::handle(), Payload::default());
        headers::read(&request.headers, &mut call)?;
        let key = request.headers.get("farcall-key").map(headers::text).transpose()?;
        call.routing_mut().key = key.map(path::decode).transpose()?.map(Into::into);

        let limit = message_limit(&app).min(MAX_BODY);
        let mut body = Buffer::read(body, &self.door.budget, &app, limit).await?;
        let url = format!("{}{}{query}", self.origin(request), &path[root.len()..]);
        let arguments = web::write_request(&for_app(request, root), &url, body.as_ref());
        body.replace(arguments);
        call.arguments.bytes = body.into_bytes();

        let reply = app.call(call).await?;
        let response = web::read_response(&reply.result.bytes)
            .filter(|response| !response.status().is_informational())
            .ok_or_else(|| ErrorKind::Trap.error("the app's response is not valid HTTP"))?;
        let (mut head, content) = response.into_parts();
        let length = head.headers.get(header::CONTENT_LENGTH).cloned();
        RESERVED_HEADERS.into_iter().for_each(|name| drop(head.headers.remove(name)));
        let length = length.filter(|_| request.method == Method::HEAD && content.is_empty());
        head.headers.extend(length.map(|length| (header::CONTENT_LENGTH, length)));
        let mut body = Buffer::for_result(&self.door.budget, group_budget(&app), MAX_BODY);
        body.push(&content).map_err(|_| {
            ErrorKind::Limit.error("the call ran, and there is no room for so large a response")
        })?;
        Ok(Response::from_parts(head, Full::new(body.into_bytes())))
    }

    /// Returns the first app whose name starts `path`, and that prefix.
    async fn find_app<'p>(&self, path: &'p str) -> Result<(Reference, &'p str)> {
        const START: &str = "/app/";
        let mut refusal = ErrorKind::NoSuchObject
            .error("there is nothing at this path")
            .with_help("this port serves only /app/NAME/");
        let Some(rest) = path.strip_prefix(START) else { return Err(refusal) };
        let ends = rest.match_indices('/').map(|(at, _)| at).chain([rest.len()]);
        let ends = Vec::from_iter(ends.take(MAX_NAME_SEGMENTS));
        for (tried, end) in ends.into_iter().enumerate() {
            match self.app_named(&rest[..end]).await {
                Ok(app) => return Ok((app, &path[..START.len() + end])),
                Err(error) if !is_not_found(&error) => return Err(error),
                Err(error) if tried == 0 => refusal = error,
                Err(_) => {}
            }
        }
        Err(refusal)
    }

    async fn app_named(&self, name: &str) -> Result<Reference> {
        let name = path::decode(name)?.parse()?;
        let object = self.requester.lookup(&name).await?;
        match object.kind().is_none_or(|kind| kind.has_interface(web::handle().interface())) {
            true => Ok(object),
            false => Err(ErrorKind::NoSuchFunction
                .error(format!("`{name}` does not export wasi:http/incoming-handler"))),
        }
    }

    fn origin(&self, request: &Parts) -> String {
        let connection = self.requester.caller.connection();
        let scheme = if connection.is_some_and(|it| it.tls.is_some()) { "https" } else { "http" };
        let host = request.headers.get(header::HOST).map(HeaderValue::as_bytes);
        let host = host.and_then(|host| http::uri::Authority::try_from(host).ok());
        format!("{scheme}://{}", host.as_ref().map_or("localhost", |host| host.as_str()))
    }
}

fn is_not_found(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::NotBound | ErrorKind::NoSuchFunction)
}

/// Strips the headers that were meant for the host, such as its token.
fn for_app(request: &Parts, root: &str) -> Parts {
    const PREFIX: HeaderName = HeaderName::from_static("x-forwarded-prefix");
    let own = request.headers.iter().filter(|(name, _)| !name.as_str().starts_with("farcall-"));
    let mut headers: HeaderMap = own.map(|(name, value)| (name.clone(), value.clone())).collect();
    if let Ok(root) = HeaderValue::try_from(root) {
        headers.insert(PREFIX, root);
    }
    let mut head = request.clone();
    head.headers = headers;
    head
}
