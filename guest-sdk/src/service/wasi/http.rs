//! Requests through `wasi:http`. A child resource is dropped before its parent, or the guest traps.

use wasip2::http::outgoing_handler;
use wasip2::http::types::{
    ErrorCode, Fields, IncomingResponse, Method, OutgoingBody, OutgoingRequest, Scheme,
};

use super::{read_all, write_all};
use crate::service::http::{Request, Response, Url};

pub(super) const DENIED: &str = "denied by the policy's [allow] http";

pub(crate) fn send(request: &Request, url: &Url) -> Result<Response, String> {
    let head = head(request, url)?;
    let body = head.body().expect("the body is taken once");
    // The request starts first: a large body would otherwise fill the host's buffer and wait for ever.
    let pending = outgoing_handler::handle(head, None).map_err(describe)?;
    let sent = write_all(body.write().expect("the stream is taken once"), &request.body)
        .and_then(|()| OutgoingBody::finish(body, None).map_err(describe));

    pending.subscribe().block();
    let outcome = pending.get().and_then(Result::ok).expect("a ready response is taken once");
    // A refusal, or a server's early answer, says more than the write that it broke.
    match (outcome, sent) {
        (Ok(response), _) => receive(&response),
        (Err(code @ ErrorCode::HttpRequestDenied), _) | (Err(code), Ok(())) => Err(describe(code)),
        (Err(code), Err(why)) => Err(format!("{} ({why})", describe(code))),
    }
}

fn head(request: &Request, url: &Url) -> Result<OutgoingRequest, String> {
    let headers = Fields::new();
    for (name, value) in fields(request) {
        let added = headers.append(&name, value.as_bytes());
        added.map_err(|why| format!("the header {name:?} cannot be sent: {why}"))?;
    }
    let head = OutgoingRequest::new(headers);
    let scheme = if url.secure { Scheme::Https } else { Scheme::Http };
    head.set_method(&method(&request.method)).map_err(|()| "the method is not valid")?;
    head.set_scheme(Some(&scheme)).map_err(|()| "the scheme is not valid")?;
    head.set_authority(Some(url.authority)).map_err(|()| "the host or port is not valid")?;
    head.set_path_with_query(Some(&url.path_and_query)).map_err(|()| "the path is not valid")?;
    Ok(head)
}

/// The request's headers, with the true length of any body.
pub(super) fn fields(request: &Request) -> Vec<(String, String)> {
    let mut fields = request.headers.clone();
    if !request.body.is_empty() {
        fields.retain(|(name, _)| !name.eq_ignore_ascii_case("content-length"));
        fields.push(("content-length".into(), request.body.len().to_string()));
    }
    fields
}

fn receive(response: &IncomingResponse) -> Result<Response, String> {
    let entries = response.headers().entries().into_iter();
    let headers = entries.map(|(name, value)| (name, String::from_utf8_lossy(&value).into()));
    let incoming = response.consume().expect("the body is taken once");
    let body = read_all(incoming.stream().expect("the stream is taken once"))?;
    Ok(Response { status: response.status(), headers: headers.collect(), body })
}

fn method(name: &str) -> Method {
    match name.to_ascii_uppercase().as_str() {
        "GET" => Method::Get,
        "HEAD" => Method::Head,
        "POST" => Method::Post,
        "PUT" => Method::Put,
        "DELETE" => Method::Delete,
        "OPTIONS" => Method::Options,
        "PATCH" => Method::Patch,
        other => Method::Other(other.into()),
    }
}

fn describe(code: ErrorCode) -> String {
    match code {
        ErrorCode::HttpRequestDenied => DENIED.into(),
        other => format!("{other:?}").trim_start_matches("ErrorCode::").into(),
    }
}
