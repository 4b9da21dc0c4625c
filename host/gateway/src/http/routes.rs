//! From a request to what answers it. Nothing is reached before the guard has let the request in.

use std::sync::Arc;

use farcall_client::{Caller, Reference, hosting::prelude::*};
use farcall_wire::{ErrorKind, Name};
use http::{HeaderValue, Method, Request, Version, header, request::Parts};
use hyper::body::{Body as _, Incoming};

use super::{
    HttpContext, JSON, Response,
    body::{Buffer, discard},
    call::parse_object,
    console,
    content::Content,
    headers, metrics, openapi,
    problem::Problem,
    respond, streams,
};
use crate::{
    path,
    requester::{Requester, group_budget},
    stages::Stages,
    threads::Turn,
};

const UNKNOWN_TOKEN: &str =
    "the token is not this host's, or has been revoked, so the caller is taken for anonymous";

/// One request, and who made it.
pub(super) struct RequestContext<'a> {
    pub(super) door: &'a Arc<HttpContext>,
    pub(super) requester: Requester<'a>,
    pub(super) stages: Stages,
}

pub(super) async fn answer(
    door: &Arc<HttpContext>,
    caller: &Caller,
    request: Request<Incoming>,
) -> http::Response<Content> {
    let (mut request, body) = request.into_parts();
    // HTTP/2 names its host in the target, which takes the place of any `Host` (RFC 9113, section 8.3.1).
    let target = request.uri.authority().map(|host| HeaderValue::try_from(host.as_str()));
    if let Some(Ok(host)) = target {
        request.headers.insert(header::HOST, host);
    }
    let mut body = Some(body);
    let admitted = admit(door, caller, &request, &mut body).await;
    let mut response = admitted.unwrap_or_else(|problem| {
        problem.unless_stopping(&door.client).into_response().map(Content::Whole)
    });
    // A connection with a refused request still coming in cannot take another, and its client must know.
    if let Some(body) = body.as_mut().filter(|body| !body.is_end_stream())
        && !Box::pin(discard(body)).await
        && request.version != Version::HTTP_2
    {
        response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    }
    // hyper leaves out the body of a response to HEAD only in HTTP/1.
    if request.method == Method::HEAD {
        let length = std::mem::take(response.body_mut()).size_hint().exact().filter(|it| *it > 0);
        response
            .headers_mut()
            .extend(length.map(|it| (header::CONTENT_LENGTH, HeaderValue::from(it))));
    }
    response
}

/// An app or a stream takes `body` for as long as it may read it.
async fn admit(
    door: &Arc<HttpContext>,
    caller: &Caller,
    request: &Parts,
    body: &mut Option<Incoming>,
) -> Result<http::Response<Content>, Problem> {
    let at_domain = match door.is_for_apps.then(|| headers::authority(&request.headers)).flatten() {
        Some(authority) => Box::pin(door.domains.find(authority.host())).await?,
        None => None,
    };
    let cors = door.guard.check(request, at_domain.is_some())?;
    // On the apps port, `Authorization` belongs to the app.
    let token = match door.is_for_apps {
        true => request.headers.get("farcall-token").and_then(|it| it.to_str().ok()),
        false => headers::bearer_token(&request.headers),
    };
    let caller = token.map_or_else(|| caller.clone(), |token| caller.with_token(token));
    let stages = Stages::of(&caller);
    let context =
        RequestContext { door, stages, requester: Requester { client: &door.client, caller } };
    let outcome = match (cors.preflight(request), body) {
        (Some(preflight), _) => Ok(preflight.map(Content::Whole)),
        (None, body) if !door.is_for_apps => context.route(request, body).await,
        (None, body) => Box::pin(context.app(request, at_domain.as_ref(), body)).await,
    };
    let mut response = outcome.unwrap_or_else(|problem| {
        let problem = if token.is_some() { problem } else { problem.without_token() };
        problem.unless_stopping(&door.client).into_response().map(Content::Whole)
    });
    if token.is_some() && (door.is_unknown_token)(&context.requester.caller) {
        response.headers_mut().insert("farcall-warning", HeaderValue::from_static(UNKNOWN_TOKEN));
    }
    cors.mark(response.headers_mut());
    Ok(response)
}

impl RequestContext<'_> {
    pub(super) async fn lookup(&self, name: &Name) -> farcall_wire::Result<Reference> {
        match (self.door.quick_lookup)(name, &self.requester.caller) {
            Some(service) => Ok(service),
            None => Box::pin(self.requester.lookup(name)).await,
        }
    }

    async fn route(
        &self,
        request: &Parts,
        body: &mut Option<Incoming>,
    ) -> Result<http::Response<Content>, Problem> {
        let path = request.uri.path().trim_start_matches('/');
        let (first, rest) = path.split_once('/').unwrap_or((path, ""));
        let is_hold = first == "object" && !rest.trim_end_matches('/').contains('/');
        // An `EventSource` can only GET.
        let is_call = request.method == Method::POST
            || (request.method == Method::GET
                && streams::accepts(&request.headers, streams::EVENTS));
        let response = match (first, &request.method) {
            ("call", _) if is_call => {
                let (name, function) = path::split(rest)?;
                let service = self.lookup(&name.parse()?).await?;
                return self.call(service, &function, request, body).await;
            }
            ("object", &Method::DELETE) if is_hold => {
                self.release(parse_object(&path::decode(rest.trim_end_matches('/'))?)?.0)?
            }
            ("object", &Method::PUT) if is_hold => {
                self.renew(parse_object(&path::decode(rest.trim_end_matches('/'))?)?.0)?
            }
            ("object", _) if is_hold => return Err(Problem::wrong_method("PUT, DELETE")),
            ("object", _) if is_call => {
                let (object, function) = path::split(rest)?;
                let object = self.object(parse_object(&object)?).await?;
                return Box::pin(self.call(object, &function, request, body)).await;
            }
            ("admin", _) if let Some(body) = body => {
                Box::pin(self.admin(rest, request, body)).await?
            }
            ("call" | "object", _) => return Err(Problem::wrong_method("POST")),
            (_, method) => {
                let page = Box::pin(self.page(first, rest)).await?;
                if ![Method::GET, Method::HEAD].contains(method) {
                    return Err(Problem::wrong_method("GET, HEAD"));
                }
                page
            }
        };
        Ok(response.map(Content::Whole))
    }

    async fn page(&self, first: &str, rest: &str) -> Result<Response, Problem> {
        match (first, rest) {
            ("healthz", "") => Ok(respond("text/plain", "ok\n")),
            ("readyz", "") => Ok((self.door.readiness)().map(|()| respond("text/plain", "ok\n"))?),
            ("metrics", "") => {
                Ok(respond(metrics::MEDIA_TYPE, metrics::scrape(&self.requester).await?))
            }
            _ if let Some(file) = console::file(first, rest) => Ok(file),
            ("app", _) => Err(ErrorKind::NoSuchObject
                .error("apps are not served on this port, so that none shares the console's origin")
                .with_help("serve with --http-apps ADDR, and ask there")
                .into()),
            ("openapi", name) => {
                let name: Name = path::decode(name)?.parse()?;
                let service = self.lookup(&name).await?;
                let contract = self.requester.describe(&service).await?;
                let group = group_budget(&service);
                let turn = Turn::of(group.as_ref()).await;
                let text = Buffer::for_result(&self.door.budget, group, openapi::MAX_DOCUMENT);
                let text = turn.run(move || openapi::write(&name, &contract, text)).await?;
                Ok(respond(JSON, text.into_bytes()))
            }
            _ => {
                let error = ErrorKind::NoSuchObject
                    .error("there is nothing at this path")
                    .with_help("POST /call/NAME/FUNCTION makes a call, and GET /openapi/NAME describes them; GET /admin/openapi.json describes administration");
                Err(error.into())
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use farcall_runtime::Host;
    use tokio::{
        io::{AsyncReadExt as _, AsyncWriteExt as _},
        net::TcpStream,
    };

    use crate::http::{HttpDoor, HttpOptions};

    async fn status(address: &str, path: &str) -> String {
        let (mut stream, mut line) = (TcpStream::connect(address).await.unwrap(), [0; 12]);
        let request = format!("POST {path} HTTP/1.1\r\nhost: localhost\r\n\r\n");
        stream.write_all(request.as_bytes()).await.unwrap();
        stream.read_exact(&mut line).await.unwrap();
        String::from_utf8_lossy(&line[9..]).into_owned()
    }

    #[tokio::test]
    async fn a_host_that_has_shut_down_does_not_say_that_its_services_are_gone() {
        for (apps, path) in [(false, "/call/calc/add"), (true, "/app/site/")] {
            let host = Host::start(Default::default()).await.unwrap();
            let options = HttpOptions { apps, ..HttpOptions::default() };
            let door = HttpDoor::open(&host, "127.0.0.1:0", &options).await.unwrap();
            let address = door.url().replace("http://", "");
            tokio::spawn(door.serve());
            assert_eq!(status(&address, path).await, "404");
            host.shutdown().await;
            assert_eq!(status(&address, path).await, "503");
        }
    }
}
