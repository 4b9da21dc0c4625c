//! A web request in an instance that runs many calls, for a handler of either version of WASI.

use std::{pin::pin, sync::Arc};

use bytes::Bytes;
use futures_util::future::{Either, select};
use tokio::sync::oneshot;
use wasmtime::{
    Result,
    component::{Accessor, Func, GuestTaskId, Resource},
};
use wasmtime_wasi::runtime::spawn;
use wasmtime_wasi_http::p3::{self, bindings::http::types::ErrorCode};

use super::{Values, driver::Running};
use crate::sandbox::{
    Returned,
    guest::Guest,
    incoming::{self, Responder, Serving},
    marshal::own_accessor,
    web::{self, Exchange, Handler},
};

pub(super) struct Request {
    pub(super) arguments: Bytes,
    pub(super) exchange: Arc<dyn Exchange>,
    /// Resolves when nobody reads the response any more.
    pub(super) abandoned: oneshot::Receiver<()>,
    /// The service's `message` limit.
    pub(super) limit: usize,
}

/// A request that is no request starts no task.
pub(super) fn start(
    accessor: &Accessor<Guest>,
    handler: Handler,
    func: Func,
    request: Request,
) -> Result<(Option<GuestTaskId>, Running)> {
    let Some(parsed) = web::read_request(&request.arguments) else {
        return Ok((None, Box::pin(async { Ok(values(incoming::bad_request())) })));
    };
    let started = match handler {
        Handler::Incoming => start_incoming(own_accessor(accessor), func, parsed, request),
        Handler::Async => start_async(own_accessor(accessor), func, parsed, request),
    };
    started.map(|(task, running)| (Some(task), running))
}

/// This handler holds the store while it waits for a body, so its bodies are moved by a task apart.
fn start_incoming(
    accessor: Accessor<Guest>,
    func: Func,
    parsed: http::Request<Bytes>,
    Request { exchange, limit, .. }: Request,
) -> Result<(GuestTaskId, Running)> {
    let (func, call, serving) = accessor.with(|mut store| -> Result<_> {
        let (handles, serving) =
            Serving::begin(&mut store.data_mut().capabilities, parsed, exchange)?;
        let func = func.typed::<_, ()>(&store)?;
        Ok((func, func.start_call_concurrent(store, handles)?, serving))
    })?;
    let (task, (has_returned, returned)) = (call.task(), oneshot::channel());
    let response = spawn(serving.run(async { Ok(returned.await?) }, limit));
    let running = async move {
        _ = has_returned.send(func.finish_call_concurrent(&accessor, call).await?);
        response.await.map(values)
    };
    Ok((task, Box::pin(running)))
}

fn start_async(
    accessor: Accessor<Guest>,
    func: Func,
    parsed: http::Request<Bytes>,
    Request { exchange, abandoned, limit, .. }: Request,
) -> Result<(GuestTaskId, Running)> {
    type Answer = (std::result::Result<Resource<p3::Response>, ErrorCode>,);
    let (head, start) = parsed.into_parts();
    let responder = Responder::after_return(exchange.clone(), &head.method, limit);
    let (body, feeding) = incoming::request_body(start, exchange);
    let (func, call) = accessor.with(|mut store| -> Result<_> {
        let http = store.data_mut().capabilities.http_view();
        let (request, _) =
            p3::Request::from_http(http.hooks, http::Request::from_parts(head, body));
        let request = http.table.push(request)?;
        let func = func.typed::<_, Answer>(&store)?;
        Ok((func, func.start_call_concurrent(store, (request,))?))
    })?;
    let task = call.task();
    let responding = async move {
        let Ok(response) = func.finish_call_concurrent(&accessor, call).await?.0 else {
            return Ok(responder.fail("it answered with an error code"));
        };
        let (_is_sending, sent) = oneshot::channel::<()>();
        let response = accessor.with(|mut store| {
            let response = store.data_mut().capabilities.http_view().table.delete(response)?;
            Ok::<_, wasmtime::Error>(response.into_http(store, async { sent.await.or(Ok(())) }))
        })?;
        let Ok(response) = response else { return Ok(responder.fail("its response is not valid")) };
        match select(Box::pin(responder.send_response(response)), abandoned).await {
            Either::Left((sent, _)) => sent,
            Either::Right(_) => Ok(incoming::already_sent()),
        }
    };
    let running = async move {
        match select(pin!(responding), pin!(feeding)).await {
            Either::Left((response, _)) => response.map(values),
            Either::Right((never, _)) => match never {},
        }
    };
    Ok((task, Box::pin(running)))
}

fn values(Returned { bytes, handles }: Returned) -> Values {
    Values { bytes: bytes.into(), handles }
}
