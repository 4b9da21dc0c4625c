//! The responses that a guest builds while it serves a request. wasmtime keeps a body out of reach
//! until its response is handed over, and knows nothing of the request's method.

use std::{
    collections::VecDeque,
    pin::Pin,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Context, Poll},
};

use bytes::Bytes;
use futures_util::stream;
use http::{Method, StatusCode};
use http_body_util::{BodyExt as _, StreamBody};
use hyper::body::{Body as _, Frame};
use parking_lot::Mutex;
use wasmtime::component::{Linker, Resource};
use wasmtime_wasi_http::{
    FieldMap, Result, WasiBody,
    p2::{
        bindings::http::types::{self, ErrorCode},
        body::HostOutgoingBody,
        types::HostOutgoingResponse,
    },
};

use crate::sandbox::{
    capability::{Capabilities, HasCapabilities, handles::CHUNK, reopen},
    web::has_no_body,
};

/// The response to the request that is being served.
pub(crate) struct OpenResponse {
    needs_no_body: AtomicBool,
    /// The bodies of all the responses that the guest holds. It may hand over any one of them.
    bodies: Mutex<Vec<Weak<Mutex<ReadAhead>>>>,
}

/// A body, and what has been read of it before its response was handed over.
struct ReadAhead {
    body: WasiBody,
    chunks: VecDeque<Vec<u8>>,
    /// What followed the data, once that is known.
    end: Option<Option<Result<Frame<Bytes>>>>,
}

pub(super) fn link<T: HasCapabilities>(linker: &mut Linker<T>) -> wasmtime::Result<()> {
    let mut types = reopen(linker, "wasi:http/types")?;
    types.func_wrap(
        "[method]outgoing-response.body",
        |mut store, (response,): (Resource<HostOutgoingResponse>,)| {
            Ok((store.data_mut().capabilities().response_body(response)?,))
        },
    )?;
    types.func_wrap(
        "[static]outgoing-body.finish",
        |mut store, (body, trailers): (Resource<HostOutgoingBody>, Option<Resource<FieldMap>>)| {
            Ok((store.data_mut().capabilities().finish_body(body, trailers)?,))
        },
    )
}

impl Capabilities {
    /// Begins to serve a request, until the result is dropped.
    pub(crate) fn open_response(&mut self, method: &Method) -> Arc<OpenResponse> {
        let open = OpenResponse::new(method);
        self.requests.response = Arc::downgrade(&open);
        open
    }

    fn response_body(
        &mut self,
        response: Resource<HostOutgoingResponse>,
    ) -> wasmtime::Result<Result<Resource<HostOutgoingBody>, ()>> {
        let same = Resource::<HostOutgoingResponse>::new_borrow(response.rep());
        let body = types::HostOutgoingResponse::body(&mut self.http_view(), response)?;
        if let Some(open) = self.requests.response.upgrade().filter(|_| body.is_ok()) {
            let response = self.table.get_mut(&same)?;
            response.body = response.body.take().map(|body| open.track(body));
        }
        Ok(body)
    }

    /// A response to HEAD, or a 304, may state a length and have no body (RFC 9110, section 8.6).
    fn finish_body(
        &mut self,
        body: Resource<HostOutgoingBody>,
        trailers: Option<Resource<FieldMap>>,
    ) -> wasmtime::Result<Result<(), ErrorCode>> {
        let Err(error) = types::HostOutgoingBody::finish(&mut self.http_view(), body, trailers)
        else {
            return Ok(Ok(()));
        };
        let code = error.downcast()?;
        let is_allowed = matches!(code, ErrorCode::HttpResponseBodySize(Some(0)))
            && (self.requests.response.upgrade().is_some_and(|open| open.needs_no_body())
                || self.table.iter_mut().any(|held| {
                    let response = held.downcast_ref::<HostOutgoingResponse>();
                    response.is_some_and(|response| has_no_body(response.status))
                }));
        Ok(if is_allowed { Ok(()) } else { Err(code) })
    }
}

impl OpenResponse {
    pub(crate) fn new(method: &Method) -> Arc<Self> {
        let needs_no_body = AtomicBool::new(method == Method::HEAD);
        Arc::new(Self { needs_no_body, bodies: Mutex::default() })
    }

    /// Notes the status of the response that was handed over.
    pub(crate) fn set_status(&self, status: StatusCode) {
        self.needs_no_body.fetch_or(has_no_body(status), Relaxed);
    }

    /// Whether HTTP sends this response without a body.
    pub(crate) fn needs_no_body(&self) -> bool {
        self.needs_no_body.load(Relaxed)
    }

    /// Reads one write of any body into memory, and returns its size.
    pub(crate) fn poll_read_ahead(&self, cx: &mut Context<'_>) -> Poll<usize> {
        let bodies = self.bodies.lock();
        let mut bodies = bodies.iter().filter_map(Weak::upgrade);
        bodies.find_map(|body| body.lock().read(cx)).map_or(Poll::Pending, Poll::Ready)
    }

    fn track(&self, body: WasiBody) -> WasiBody {
        let shared = Arc::new(Mutex::new(ReadAhead { body, chunks: VecDeque::new(), end: None }));
        let mut bodies = self.bodies.lock();
        bodies.retain(|body| body.strong_count() > 0);
        bodies.push(Arc::downgrade(&shared));
        StreamBody::new(stream::poll_fn(move |cx| shared.lock().poll_frame(cx))).boxed_unsync()
    }
}

impl ReadAhead {
    fn read(&mut self, cx: &mut Context<'_>) -> Option<usize> {
        if self.end.is_some() {
            return None;
        }
        let Poll::Ready(next) = Pin::new(&mut self.body).poll_frame(cx) else { return None };
        let Some(data) = next.as_ref().and_then(|frame| frame.as_ref().ok()?.data_ref()) else {
            self.end = Some(next);
            return None;
        };
        match self.chunks.back_mut().filter(|last| last.len() + data.len() <= CHUNK) {
            Some(last) => last.extend_from_slice(data),
            None => self.chunks.push_back(data.to_vec()),
        }
        Some(data.len())
    }

    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>>>> {
        match (self.chunks.pop_front(), &mut self.end) {
            (Some(chunk), _) => Poll::Ready(Some(Ok(Frame::data(chunk.into())))),
            (None, Some(end)) => Poll::Ready(end.take()),
            (None, None) => Pin::new(&mut self.body).poll_frame(cx),
        }
    }
}
