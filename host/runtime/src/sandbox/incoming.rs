//! Runs a guest's `wasi:http/incoming-handler` for one call of [`web::handle`].

use std::pin::pin;

use bytes::Bytes;
use futures_util::{
    FutureExt as _,
    future::{Either, select},
};
use http::{HeaderMap, Response, StatusCode};
use http_body_util::{BodyExt as _, Full};
use tokio::{sync::oneshot, task::coop::unconstrained};
use wasmtime::{Store, component::Func};
use wasmtime_wasi_http::{
    Error, WasiBody,
    p2::bindings::http::types::{ErrorCode, Scheme},
};

use super::{Returned, guest::Guest, marshal::TooLarge, web};

/// A bad request, or a guest that gives no answer, is a response: neither costs the instance.
pub(super) async fn serve(
    store: &mut Store<Guest>,
    handler: Func,
    arguments: &Bytes,
    limit: usize,
) -> wasmtime::Result<Returned> {
    let Some(request) = web::read_request(arguments) else {
        return Ok(plain(StatusCode::BAD_REQUEST, "that is not an HTTP request with a whole URL"));
    };
    let is_https = request.uri().scheme_str() == Some("https");
    let request = request.map(|body| Full::new(body).map_err(|never| -> Error { match never {} }));
    let (sender, answer) = oneshot::channel();
    let mut http = store.data_mut().capabilities.http_view();
    let handles = (
        http.new_incoming_request(if is_https { Scheme::Https } else { Scheme::Http }, request)?,
        http.new_response_outparam(sender)?,
    );
    let handler = handler.typed::<_, ()>(&*store)?;

    // The guest waits while its body is not being read, so the two go on together.
    let (running, collecting) =
        (pin!(handler.call_async(store, handles)), pin!(collect(answer, limit)));
    match select(running, collecting).await {
        Either::Left((ran, collecting)) => {
            ran?;
            let unfinished = || failed("it returned before it had finished its response");
            unconstrained(collecting).now_or_never().unwrap_or_else(unfinished)
        }
        Either::Right((response, running)) => {
            let response = response?;
            running.await.map(|()| response)
        }
    }
}

async fn collect(
    answer: oneshot::Receiver<Result<Response<WasiBody>, ErrorCode>>,
    limit: usize,
) -> wasmtime::Result<Returned> {
    let (head, mut frames) = match answer.await {
        Ok(Ok(response)) => response.into_parts(),
        // An error's own text is left out, since it could hold a secret.
        Ok(Err(_)) => return failed("it answered with an error code"),
        Err(_) => return failed("it gave no response"),
    };
    let mut body = Vec::new();
    while let Some(frame) = frames.frame().await {
        let Ok(frame) = frame else { return failed("it gave up its response's body") };
        body.extend_from_slice(&frame.into_data().unwrap_or_default());
        if body.len() > limit {
            return Err(TooLarge.into());
        }
    }
    let bytes = web::write_response(head.status.as_u16(), &head.headers, &body);
    if bytes.len() > limit {
        return Err(TooLarge.into());
    }
    Ok(Returned { bytes, handles: Vec::new() })
}

fn failed(why: &str) -> wasmtime::Result<Returned> {
    Ok(plain(StatusCode::INTERNAL_SERVER_ERROR, &format!("the app failed: {why}")))
}

fn plain(status: StatusCode, text: &str) -> Returned {
    let bytes = web::write_response(status.as_u16(), &HeaderMap::new(), text.as_bytes());
    Returned { bytes, handles: Vec::new() }
}
