//! From a request to what answers it. Nothing is reached before the guard has let the request in.

use farcall_client::{Caller, hosting::prelude::*};
use farcall_wire::{ErrorKind, Name};
use http::{HeaderValue, Method, Request, header, request::Parts};
use hyper::body::{Body as _, Incoming};

use super::{
    HttpContext, JSON, Response,
    body::{Buffer, discard},
    call::{convert, parse_object},
    console, headers, metrics, openapi,
    problem::Problem,
    respond,
};
use crate::{
    path,
    requester::{Requester, group_budget},
};

/// One request, and who made it.
pub(super) struct RequestContext<'a> {
    pub(super) door: &'a HttpContext,
    pub(super) requester: Requester<'a>,
}

pub(super) async fn answer(
    door: &HttpContext,
    caller: &Caller,
    request: Request<Incoming>,
) -> Response {
    let (request, mut body) = request.into_parts();
    let mut response = admit(door, caller, &request, &mut body).await;
    // A connection with a refused request still coming in cannot take another, and its client must know.
    if !body.is_end_stream() && !Box::pin(discard(&mut body)).await {
        response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    }
    response
}

async fn admit(
    door: &HttpContext,
    caller: &Caller,
    request: &Parts,
    body: &mut Incoming,
) -> Response {
    let cors = match door.guard.check(request) {
        Ok(cors) => cors,
        Err(refusal) => return Problem::from(refusal).into_response(),
    };
    let mut response = match cors.preflight(request) {
        Some(preflight) => preflight,
        None => {
            // On the apps port, `Authorization` belongs to the app.
            let token = match door.is_for_apps {
                true => request.headers.get("farcall-token").and_then(|it| it.to_str().ok()),
                false => headers::bearer_token(&request.headers),
            };
            let caller = token.map_or_else(|| caller.clone(), |token| caller.with_token(token));
            let context =
                RequestContext { door, requester: Requester { client: &door.client, caller } };
            context.route(request, body).await.unwrap_or_else(|problem| {
                if token.is_some() { problem } else { problem.without_token() }.into_response()
            })
        }
    };
    cors.mark(&mut response);
    response
}

impl RequestContext<'_> {
    async fn route(&self, request: &Parts, body: &mut Incoming) -> Result<Response, Problem> {
        if self.door.is_for_apps {
            return Box::pin(self.app(request, body)).await;
        }
        let path = request.uri.path().trim_start_matches('/');
        let (first, rest) = path.split_once('/').unwrap_or((path, ""));
        let is_release = first == "object" && !rest.trim_end_matches('/').contains('/');
        match (first, &request.method) {
            ("call", &Method::POST) => {
                let (name, function) = path::split(rest)?;
                let service = self.requester.lookup(&name.parse()?).await?;
                self.call(service, &function, request, body).await
            }
            ("object", &Method::DELETE) if is_release => {
                Ok(self.release(parse_object(&path::decode(rest.trim_end_matches('/'))?)?.0)?)
            }
            ("object", _) if is_release => Err(Problem::wrong_method("DELETE")),
            ("object", &Method::POST) => {
                let (object, function) = path::split(rest)?;
                let object = self.object(parse_object(&object)?).await?;
                Box::pin(self.call(object, &function, request, body)).await
            }
            ("call" | "object", _) => Err(Problem::wrong_method("POST")),
            (_, method) => {
                let page = Box::pin(self.page(first, rest)).await?;
                let is_read = [Method::GET, Method::HEAD].contains(method);
                if is_read { Ok(page) } else { Err(Problem::wrong_method("GET, HEAD")) }
            }
        }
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
                let service = self.requester.lookup(&name).await?;
                let contract = self.requester.describe(&service).await?;
                let group = group_budget(&service);
                let text = Buffer::for_result(&self.door.budget, group, openapi::MAX_DOCUMENT);
                let write = move |contract: &_| openapi::write(&name, contract, text);
                Ok(respond(JSON, convert(true, &contract, write).await?.into_bytes()))
            }
            _ => {
                let error = ErrorKind::NoSuchObject
                    .error("there is nothing at this path")
                    .with_help("POST /call/NAME/FUNCTION makes a call, and GET /openapi/NAME describes them");
                Err(error.into())
            }
        }
    }
}
