//! `/admin/…`: the host's administration as plain routes. Each calls one of the host's own objects
//! as the requester, so rights, budgets and the audit log are as at every door.

mod arguments;
pub(super) mod binding;
pub(super) mod routes;

use std::sync::Arc;

use bytes::Bytes;
use farcall_client::{
    Payload, Reference,
    hosting::{json::write_result, prelude::*},
};
use farcall_wire::{Contract, Digest, Error, ErrorKind, Function, Result, protocol::Budget};
use http::{HeaderValue, Method, StatusCode, header, request::Parts};
use hyper::body::Incoming;
use serde_json::{Map, Value as Json, json};
use tokio::sync::OnceCell;

use self::routes::{Input, Output, ROUTES, Route};
use super::{
    JSON, Response,
    body::{Buffer, MAX_BODY},
    empty, openapi,
    problem::Problem,
    respond,
    routes::RequestContext,
};
use crate::{path, threads::Turn};

const MAX_CODE: usize = 256 << 20;
/// A policy, settings and WIT may each be large, and JSON makes them longer.
const MAX_TEXT: usize = 8 << 20;
/// What is read from a caller with no rights, so that its refusal is made and audited as any other.
const MAX_UNAUTHORIZED: usize = 16 << 10;
/// More is converted on a blocking thread, so that it delays no call.
const MAX_INLINE: usize = 16 << 10;

impl RequestContext<'_> {
    pub(super) async fn admin(
        &self,
        path: &str,
        request: &Parts,
        body: &mut Incoming,
    ) -> Result<Response, Problem> {
        let path = path.trim_end_matches('/');
        let method = if request.method == Method::HEAD { &Method::GET } else { &request.method };
        if matches!(path, "" | "openapi.json") {
            return match *method {
                Method::GET => Ok(respond(JSON, self.admin_document().await?)),
                _ => Err(Problem::wrong_method("GET, HEAD")),
            };
        }
        let here =
            Vec::from_iter(ROUTES.iter().filter_map(|it| Some((it, it.parameters_in(path)?))));
        let Some((route, in_path)) = here.iter().find(|(route, _)| route.method == method) else {
            return Ok(no_route(here.iter().map(|(route, _)| route.method.as_str())));
        };
        let decoded =
            in_path.iter().map(|(name, text)| Ok((name.to_string(), path::decode(text)?.into())));
        let query = request.uri.query().unwrap_or_default().to_owned();
        let mut response = self.follow(route, decoded.collect::<Result<_>>()?, query, body).await?;
        response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
        Ok(response)
    }

    async fn follow(
        &self,
        route: &'static Route,
        in_path: Map<String, Json>,
        query: String,
        body: &mut Incoming,
    ) -> Result<Response, Problem> {
        let (object, contract) = self.object_of(route).await?;
        let group = (self.door.tenant_budget)(&self.requester.caller);
        let body = self.read_body(route, &object, group.clone(), body).await?;
        let (sent, types) = (body.clone(), contract.clone());
        let arguments = convert(body.len(), group.as_ref(), move || {
            arguments::encode(route, function_of(route, &types), in_path, &query, &sent)
        });
        let arguments = Payload { bytes: arguments.await?.into(), references: Vec::new() };
        let function = function_of(route, &contract);
        let call = self.requester.call(function.signature(), arguments);
        let result = object.call(call).await.map_err(problem)?.result;
        if function.result().is_none() && route.output == Output::Same {
            return Ok(empty(StatusCode::NO_CONTENT));
        }
        let mut text = Buffer::for_result(&self.door.budget, group.clone(), MAX_BODY);
        let written = convert(body.len() + result.bytes.len(), group.as_ref(), move || {
            write(route, function_of(route, &contract), &result, &body, &mut text).map(|()| text)
        });
        Ok(respond(JSON, written.await?.into_bytes()))
    }

    async fn object_of(&self, route: &Route) -> Result<(Reference, Arc<Contract>)> {
        let object = self.requester.object(route.object).await?;
        Ok((object.clone(), self.requester.describe(&object).await?))
    }

    async fn read_body(
        &self,
        route: &Route,
        object: &Reference,
        group: Option<Budget>,
        body: &mut Incoming,
    ) -> Result<Bytes, Problem> {
        let admitted =
            object.local_object().map_or(Ok(()), |it| it.admits(&self.requester.caller, MAX_CODE));
        let limit = match route.input {
            Input::Nothing => return Ok(Bytes::new()),
            _ if admitted.is_err() => MAX_UNAUTHORIZED,
            Input::Code => MAX_CODE,
            _ => MAX_TEXT,
        };
        let read = Buffer::read(body, &self.door.budget, group, limit).await;
        read.map(Buffer::into_bytes)
            .map_err(|problem| admitted.err().map_or(problem, Problem::from))
    }

    /// The OpenAPI document, which is the same for every host and caller.
    async fn admin_document(&self) -> Result<Bytes> {
        static DOCUMENT: OnceCell<Bytes> = OnceCell::const_new();
        let write = async || {
            let mut routes = Vec::new();
            for route in ROUTES {
                routes.push((route, self.object_of(route).await?.1));
            }
            Ok(format!("{:#}\n", openapi::admin::document(&routes)).into())
        };
        DOCUMENT.get_or_try_init(write).await.cloned()
    }
}

/// Does `work` on `size` bytes here, or if they are many, on a thread of the caller's group.
async fn convert<T: Send + 'static>(
    size: usize,
    group: Option<&Budget>,
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    if size > MAX_INLINE { Turn::of(group).await.run(work).await } else { work() }
}

pub(super) fn function_of<'a>(route: &Route, contract: &'a Contract) -> &'a Function {
    let found = contract.functions().iter().find(|function| function.name() == route.function);
    found.expect("each route names a function of its object")
}

fn write(
    route: &Route,
    function: &Function,
    result: &Payload,
    request: &[u8],
    text: &mut Buffer,
) -> Result<()> {
    let (mut plain, url) =
        (Vec::new(), &mut |index| result.reference(index).ok().map(Reference::to_string));
    write_result(&result.bytes, function.result(), url, &mut plain)?;
    let mut json: Json = serde_json::from_slice(&plain).unwrap_or_default();
    match route.output {
        Output::Same => {}
        Output::Existed => json = json!({ "existed": json }),
        Output::Digest => json = json!({ "digest": Digest::of(request).to_string() }),
        Output::Group => {
            json["settings"] =
                toml::from_str(json["toml"].as_str().unwrap_or_default()).unwrap_or_default();
        }
        Output::Token => {
            let token = json[1].take();
            json = json[0].take();
            json["token"] = token;
        }
        Output::Bound => {
            json["reference"] =
                json.as_object_mut().and_then(|it| it.shift_remove("service")).into();
        }
    }
    std::io::Write::write_all(text, format!("{json}\n").as_bytes())
        .map_err(|why| ErrorKind::Limit.error(why.to_string()))
}

/// In a call, bad code is the host's failure. Here it is the request's.
fn problem(error: Error) -> Problem {
    match error.kind() {
        ErrorKind::Codebase => Problem::with_status(StatusCode::UNPROCESSABLE_ENTITY, error),
        _ => error.into(),
    }
}

fn no_route<'a>(methods: impl Iterator<Item = &'a str>) -> Response {
    let allowed = Vec::from_iter(methods).join(", ").replace("GET", "GET, HEAD");
    if allowed.is_empty() {
        let error = ErrorKind::NoSuchObject.error("there is nothing at this path");
        return Problem::from(error.with_help("GET /admin/openapi.json lists the routes"))
            .into_response();
    }
    Problem::wrong_method(&allowed).into_response()
}
