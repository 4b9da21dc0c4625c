//! What HTTP/2 needs beyond HTTP/1.1: bounds on a connection's streams, and its requests put in the
//! form that the rest of the door reads.

use std::{
    convert::Infallible,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use farcall_client::{BoxFuture, Caller};
use farcall_wire::{ErrorKind, protocol::Charge};
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode, header};
use hyper::{
    body::{Body as _, Incoming},
    server::conn::http2,
    service::service_fn,
};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

use super::{
    HttpContext,
    connection::{IO_TIMEOUT, MAX_HEAD, Socket},
    content::Content,
    problem::Problem,
    routes,
};

/// The first bytes of every HTTP/2 connection.
pub(super) const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

const MAX_STREAMS: u32 = 100;
/// The most bytes of one request that arrive before they are asked for.
const STREAM_WINDOW: u32 = 64 << 10;
/// A smaller body is bounded by the number of streams alone.
const UNCHARGED: usize = 16 << 10;
/// The same bound as hyper's for HTTP/1.1.
const MAX_HEADERS: usize = 100;
/// How long an idle client has to take the notice that its connection is ending.
const GOODBYE_TIME: Duration = Duration::from_secs(2);

/// What a connection has been doing. A client can stall an HTTP/2 response and still read its socket,
/// so the socket's own timeout does not bound it.
#[derive(Default)]
pub(super) struct Activity {
    running: AtomicUsize,
    has_progressed: AtomicBool,
}

/// Counts a request as running. It is among the request's extensions, for work that outlasts the head
/// of its response to keep.
pub(super) struct Running {
    activity: Arc<Activity>,
    _window: Option<Charge>,
}

pub(super) async fn serve(
    door: Arc<HttpContext>,
    caller: Caller,
    mut socket: Socket,
    mut stop: watch::Receiver<Option<Instant>>,
) {
    let activity = socket.activity.insert(Arc::default()).clone();
    let of_requests = activity.clone();
    let service = service_fn(move |request| -> BoxFuture<'static, Result<_, Infallible>> {
        let (door, caller, activity) = (door.clone(), caller.clone(), of_requests.clone());
        Box::pin(async move { Ok(answer(&door, &caller, activity, request).await) })
    });
    let connection = http2::Builder::new(TokioExecutor::new())
        .max_concurrent_streams(MAX_STREAMS)
        .initial_stream_window_size(STREAM_WINDOW)
        // With less, requests that are queued could leave no room for the one that is being read.
        .initial_connection_window_size(MAX_STREAMS * STREAM_WINDOW)
        .max_header_list_size(MAX_HEAD as u32)
        .max_send_buf_size(STREAM_WINDOW as usize)
        .serve_connection(TokioIo::new(socket), service);
    let mut connection = pin!(connection);
    let mut is_stopping = false;
    loop {
        tokio::select! {
            _ = &mut connection => return,
            () = activity.until_idle() => break,
            () = async { _ = stop.wait_for(Option::is_some).await }, if !is_stopping => {
                is_stopping = true;
                connection.as_mut().graceful_shutdown();
            }
        }
    }
    connection.as_mut().graceful_shutdown();
    _ = timeout(GOODBYE_TIME, connection).await;
}

async fn answer(
    door: &Arc<HttpContext>,
    caller: &Caller,
    activity: Arc<Activity>,
    mut request: Request<Incoming>,
) -> Response<Content> {
    let refuse = |problem: Problem| problem.into_response().map(Content::Whole);
    join_cookies(request.headers_mut());
    if request.headers().len() > MAX_HEADERS {
        let error = ErrorKind::Limit.error(format!("the request has over {MAX_HEADERS} headers"));
        return refuse(Problem::with_status(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, error));
    }
    let size = request.body().size_hint().upper().unwrap_or(u64::MAX);
    let size = size.min(STREAM_WINDOW.into()) as usize;
    let window = (size > UNCHARGED).then(|| door.budget.charge(size));
    if let Some(None) = window {
        let error = ErrorKind::Overloaded.error("the host has no room for another large request");
        return refuse(error.with_help("try again in a moment").into());
    }
    activity.running.fetch_add(1, Relaxed);
    let running = Arc::new(Running { activity, _window: window.flatten() });
    request.extensions_mut().insert(running);
    routes::answer(door, caller, request).await
}

/// HTTP/2 may send each cookie as a field of its own, and an app expects one (RFC 9113, section 8.2.3).
fn join_cookies(headers: &mut HeaderMap) {
    let cookies = Vec::from_iter(headers.get_all(header::COOKIE).iter().map(HeaderValue::as_bytes));
    if cookies.len() > 1
        && let Ok(joined) = HeaderValue::from_bytes(&cookies.join(&b"; "[..]))
    {
        headers.insert(header::COOKIE, joined);
    }
}

impl Activity {
    /// Notes bytes that were sent. The answer to a ping is too small to count.
    pub(super) fn wrote(&self, bytes: usize) {
        const LARGEST_CONTROL_FRAMES: usize = 64;
        self.has_progressed.fetch_or(bytes > LARGEST_CONTROL_FRAMES, Relaxed);
    }

    /// Ends once no request has run, and no response has moved, for [`IO_TIMEOUT`].
    async fn until_idle(&self) {
        const CHECKS: u32 = 6;
        let mut quiet = 0;
        while quiet < CHECKS {
            sleep(IO_TIMEOUT / CHECKS).await;
            let is_busy =
                self.has_progressed.swap(false, Relaxed) || self.running.load(Relaxed) > 0;
            quiet = if is_busy { 0 } else { quiet + 1 };
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.activity.has_progressed.store(true, Relaxed);
        self.activity.running.fetch_sub(1, Relaxed);
    }
}
