//! `http`: outgoing requests, through wasi:http. The host that is dialled and the `Host` header
//! both come from the URL that was checked. A redirect goes back to the guest, to be checked anew.

mod pool;
mod response;

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use farcall_wire::protocol::Charge;
use futures_util::{StreamExt as _, stream};
use http::{HeaderName, HeaderValue, Method, Request, Response, Uri, header, uri::PathAndQuery};
use http_body_util::{BodyExt as _, BodyStream, StreamBody};
use hyper::{
    body::{Body as _, Incoming},
    client::conn::http1,
};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    sync::{OwnedSemaphorePermit, Semaphore, watch},
    time::timeout,
};
use wasmtime::{
    AsContextMut as _,
    component::{Linker, Resource},
};
use wasmtime_wasi::runtime::spawn;
use wasmtime_wasi_http::{
    Error, RequestOptions, Result, WasiBody, WasiHttp, WasiHttpCtxView, WasiHttpHooks,
    p2::{
        bindings::http::{outgoing_handler::Host as _, types::ErrorCode},
        types::HostOutgoingRequest,
    },
    p3::{
        self,
        bindings::http::{client::HostWithStore as _, types::ErrorCode as NewerCode},
    },
};

pub(super) use self::pool::Pool;
use self::pool::{Connection, Destination};
pub(crate) use self::response::OpenResponse;
use super::{
    Capabilities, HasCapabilities, InstanceLog, handles::CHUNK, is_concurrent, reopen,
    reopen_concurrent,
};
use crate::{
    net::{DialError, MAX_ATTEMPTS},
    policy::{Location, line},
};

const MAX_REQUESTS: usize = 128;

/// For each timeout that the guest does not set. Its `call-time` is usually what stops it first.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(600);
/// How long a request of no stated length waits to learn whether its body is empty.
const FIRST_FRAME_TIME: Duration = Duration::from_millis(50);

/// What must be kept running for as long as a request's body is being sent.
type Background = Box<dyn Future<Output = Result<()>> + Send>;
type Reply = Result<(Response<WasiBody>, Background)>;

/// One instance's outgoing requests.
pub(super) struct Requests {
    log: Arc<InstanceLog>,
    connections: Arc<Semaphore>,
    pool: Arc<Pool>,
    /// The headers that join the trace of the call that is running.
    trace: Vec<(String, String)>,
    /// The response to the request that the instance is serving, if it is serving one.
    response: Weak<OpenResponse>,
}

pub(super) fn link<T: HasCapabilities>(linker: &mut Linker<T>) -> wasmtime::Result<()> {
    type Arguments = (Resource<HostOutgoingRequest>, Option<Resource<RequestOptions>>);
    let mut handler = reopen(linker, "wasi:http/outgoing-handler")?;
    handler.func_wrap("handle", |mut store, (request, options): Arguments| {
        T::join_trace(store.as_context_mut());
        let mut http = store.data_mut().capabilities().http_view();
        // WASI lets the path be empty, and HTTP then has `/` in its place.
        let target = http.table.get_mut(&request)?.path_with_query.get_or_insert_default();
        if !target.starts_with('/') {
            target.insert(0, '/');
        }
        match http.handle(request, options) {
            Ok(response) => Ok((Ok(response),)),
            Err(error) => Ok((Err::<_, ErrorCode>(error.downcast()?),)),
        }
    })?;
    response::link(linker)?;
    if is_concurrent(linker) { link_client(linker) } else { Ok(()) }
}

fn link_client<T: HasCapabilities>(linker: &mut Linker<T>) -> wasmtime::Result<()> {
    fn view<T: HasCapabilities>(data: &mut T) -> WasiHttpCtxView<'_> {
        data.capabilities().http_view()
    }
    let mut client = reopen_concurrent(linker, "wasi:http/client")?;
    client.func_wrap_concurrent("send", |accessor, (request,): (Resource<p3::Request>,)| {
        Box::pin(async move {
            accessor.with(|mut store| {
                T::join_trace(store.as_context_mut());
                let target = &mut view(store.data_mut()).table.get_mut(&request)?.path_with_query;
                let given = target.as_ref().map_or("", PathAndQuery::as_str);
                if !given.starts_with('/') {
                    *target = format!("/{given}").parse().ok();
                }
                wasmtime::error::Ok(())
            })?;
            match WasiHttp::send(&accessor.with_getter::<WasiHttp>(view::<T>), request).await {
                Ok(response) => Ok((Ok(response),)),
                Err(error) => Ok((Err(error.downcast()?),)),
            }
        })
    })
}

impl Capabilities {
    pub(crate) fn set_trace(&mut self, headers: Vec<(String, String)>) {
        self.requests.trace = headers;
    }
}

impl Requests {
    pub(super) fn new(log: Arc<InstanceLog>, pool: Arc<Pool>) -> Self {
        let connections = Arc::new(Semaphore::new(MAX_REQUESTS));
        Self { log, connections, pool, trace: Vec::new(), response: Weak::new() }
    }

    /// A guest that sends a `traceparent` of its own keeps it.
    fn join_trace(&self, request: &mut Request<WasiBody>) {
        if !request.headers().contains_key("traceparent") {
            let headers = self.trace.iter().filter_map(|(name, value)| {
                HeaderName::try_from(name).ok().zip(HeaderValue::try_from(value).ok())
            });
            request.headers_mut().extend(headers);
        }
    }

    fn check(&self, request: &Request<WasiBody>) -> Result<Allowed> {
        let method = request.method();
        let Some(url) = Location::parse(&request.uri().to_string()) else {
            // The URL is left out, since it may hold a password.
            let what = format!("{method} to a URL whose authority is not just a host and a port");
            self.log.refuse(&what, "send credentials in a header");
            return Err(Error::HttpRequestUriInvalid);
        };
        if method == Method::CONNECT {
            self.log.refuse(&format!("{method} {url}"), "no policy allows a tunnel");
            return Err(Error::HttpRequestDenied);
        }
        if !self.log.policy().allows_http(&url) {
            self.log.refuse(&format!("{method} {url}"), &line::help(&line::http(&url)));
            return Err(Error::HttpRequestDenied);
        }
        let permit = self.connections.clone().try_acquire_owned().map_err(|_| {
            self.log.too_many(MAX_REQUESTS, "HTTP requests under way");
            Error::ConnectionLimitReached
        })?;
        let descriptors =
            self.log.take_descriptors(MAX_ATTEMPTS).map_err(|_| Error::ConnectionLimitReached)?;
        if !self.log.take_request() {
            return Err(Error::ConnectionLimitReached);
        }
        Ok(Allowed {
            url,
            _permit: permit,
            descriptors: Some(descriptors),
            log: self.log.clone(),
            pool: self.pool.clone(),
        })
    }
}

impl WasiHttpHooks for Requests {
    fn send_request(
        &mut self,
        mut request: Request<WasiBody>,
        options: Option<RequestOptions>,
        _: Background,
    ) -> Box<dyn Future<Output = Reply> + Send> {
        let allowed = self.check(&request);
        self.join_trace(&mut request);
        Box::new(async move { allowed?.send(request, options.unwrap_or_default()).await })
    }

    // A body takes a large write whole, since nothing reads it before its head is sent.
    fn p2_outgoing_body_chunk_size(&mut self) -> usize {
        self.log.policy().limits().message.max(CHUNK)
    }

    // wasmtime's own version logs with no bound, and without the service's name.
    fn p2_error_from_hyper(&mut self, error: &hyper::Error) -> ErrorCode {
        self.log.report(&format!("an HTTP exchange failed: {error}"), None);
        match error {
            _ if error.is_incomplete_message() => ErrorCode::HttpResponseIncomplete,
            _ if error.is_parse_too_large() => ErrorCode::HttpResponseHeaderSectionSize(None),
            _ if error.is_body_write_aborted() || error.is_canceled() => {
                ErrorCode::ConnectionTerminated
            }
            _ => ErrorCode::HttpProtocolError,
        }
    }

    fn p3_outgoing_body_chunk_size(&mut self) -> usize {
        CHUNK
    }

    fn p3_error_from_hyper(&mut self, error: &hyper::Error) -> NewerCode {
        match self.p2_error_from_hyper(error) {
            ErrorCode::HttpResponseIncomplete => NewerCode::HttpResponseIncomplete,
            ErrorCode::HttpResponseHeaderSectionSize(size) => {
                NewerCode::HttpResponseHeaderSectionSize(size)
            }
            ErrorCode::ConnectionTerminated => NewerCode::ConnectionTerminated,
            _ => NewerCode::HttpProtocolError,
        }
    }
}

/// A request that the policy allows. Only [`Requests::check`] makes one.
struct Allowed {
    url: Location,
    _permit: OwnedSemaphorePermit,
    /// Room to dial, which a new connection takes with it.
    descriptors: Option<Charge>,
    log: Arc<InstanceLog>,
    pool: Arc<Pool>,
}

/// A connection while one request uses it. It is closed when this is dropped, unless it has been
/// given back.
struct InUse {
    held: Mutex<Option<(Allowed, Connection)>>,
    /// Its sender is alive until the request's body has been sent.
    sending: watch::Receiver<()>,
}

impl InUse {
    /// Gives the connection back, now that its response has ended.
    fn release(&self) {
        let held = self.held.lock().take_if(|_| self.sending.has_changed().is_err());
        if let Some((allowed, connection)) = held {
            allowed.pool.put(allowed.destination(), connection);
        }
    }
}

impl Allowed {
    async fn send(mut self, mut request: Request<WasiBody>, options: RequestOptions) -> Reply {
        self.address(&mut request)?;
        let (sending, is_sending) = watch::channel(());
        let request = with_length_if_empty(request).await.map(|body| match body.is_end_stream() {
            true => body,
            false => WasiBody::new(body.map_err(move |error| {
                let _held = &sending;
                error
            })),
        });
        let (response, connection) = self.exchange(request, &options).await?;
        self.descriptors = None;
        let in_use = Arc::new(InUse { held: Some((self, connection)).into(), sending: is_sending });
        if response.body().is_end_stream() {
            in_use.release();
        }
        let read_timeout = options.between_bytes_timeout.unwrap_or(DEFAULT_TIMEOUT);
        let response = response.map(|body| read_body(body, read_timeout, in_use.clone()));
        // In WASI 0.3 a guest can wait for this, to learn that its request has been sent.
        let background = async move {
            _ = in_use.sending.clone().changed().await;
            Ok(())
        };
        Ok((response, Box::new(background)))
    }

    /// Sends the request, on an idle connection if there is one. A server may close that at any time, so
    /// a request that it cannot have acted on, or that is safe to repeat, then gets a new one.
    async fn exchange(
        &mut self,
        mut request: Request<WasiBody>,
        options: &RequestOptions,
    ) -> Result<(Response<Incoming>, Connection)> {
        let patience = options.first_byte_timeout.unwrap_or(DEFAULT_TIMEOUT);
        if let Some(mut connection) = self.pool.take(&self.destination()).await {
            let repeat = repeat_of(&request);
            let response = timeout(patience, connection.sender.try_send_request(request)).await;
            request = match response.map_err(|_| Error::ConnectionReadTimeout)? {
                Ok(response) => return Ok((response, connection)),
                Err(mut error) => error.take_message().or(repeat).ok_or(error.into_error())?,
            };
        }
        let connecting =
            timeout(options.connect_timeout.unwrap_or(DEFAULT_TIMEOUT), self.connect());
        let mut connection = connecting.await.map_err(|_| Error::ConnectionTimeout)??;
        let response = timeout(patience, connection.sender.send_request(request)).await;
        Ok((response.map_err(|_| Error::ConnectionReadTimeout)??, connection))
    }

    async fn connect(&mut self) -> Result<Connection> {
        let stream = TokioIo::new(self.dial().await.map_err(|error| self.explain(&error))?);
        let mut descriptors = self.descriptors.take();
        descriptors.iter_mut().for_each(|charge| charge.shrink_to(1));
        let (sender, connection) =
            http1::Builder::new().max_buf_size(CHUNK).handshake(stream).await?;
        let _task = spawn(async move {
            let _held = descriptors;
            // Its failure reaches the guest through the response or its body.
            _ = connection.await;
        });
        Ok(Connection { sender, _task })
    }

    fn destination(&self) -> Destination {
        let origin = (self.url.is_https(), self.url.authority());
        Destination { origin, reach: self.log.policy().http_reach(&self.url) }
    }

    /// Puts the request in the form that a server expects: the host in a header, not in the URL.
    fn address(&self, request: &mut Request<WasiBody>) -> Result<()> {
        let query = request.uri().query().map(|query| format!("?{query}")).unwrap_or_default();
        let target = Uri::try_from(format!("{}{query}", request.uri().path()));
        let host = HeaderValue::try_from(self.url.authority());
        let (Ok(target), Ok(host)) = (target, host) else {
            return Err(Error::HttpRequestUriInvalid);
        };
        *request.uri_mut() = target;
        request.headers_mut().insert(header::HOST, host);
        Ok(())
    }

    async fn dial(&self) -> Result<Box<dyn Stream>, DialError> {
        let (dialer, host, port) = (self.log.dialer(), self.url.host(), self.url.port());
        let reach = self.log.policy().http_reach(&self.url);
        Ok(match self.url.is_https() {
            true => Box::new(dialer.connect_tls(host, port, &reach).await?),
            false => Box::new(dialer.connect(host, port, &reach).await?),
        })
    }

    /// WASI's errors carry little, so the log gets the rest.
    fn explain(&self, error: &DialError) -> Error {
        let what = format!("{}: {error}", self.url);
        if let DialError::OutOfReach(address) = error {
            let line = line::reaching(line::http(&self.url), self.url.host(), *address);
            self.log.refuse(&what, &line::help(&line));
        } else {
            let help =
                "if a private CA signed it, add that to `ca-files` in the host's config file";
            self.log.report(&what, error.is_bad_certificate().then_some(help));
        }
        match error {
            DialError::OutOfReach(_) => Error::HttpRequestDenied,
            DialError::Settings(_) => Error::ConfigurationError,
            DialError::Resolve(_) => Error::DnsError { rcode: None, info_code: None },
            DialError::Connect(error) => match error.kind() {
                std::io::ErrorKind::ConnectionRefused => Error::ConnectionRefused,
                std::io::ErrorKind::TimedOut => Error::ConnectionTimeout,
                _ => Error::DestinationUnavailable,
            },
            DialError::Tls(_) if error.is_bad_certificate() => Error::TlsCertificateError,
            DialError::Tls(_) => Error::TlsProtocolError,
        }
    }
}

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// Servers may refuse a POST of no stated length, so an empty one states it (RFC 9110, section 8.6).
async fn with_length_if_empty(request: Request<WasiBody>) -> Request<WasiBody> {
    let (mut head, mut body) = request.into_parts();
    let is_stated = head.headers.contains_key(header::CONTENT_LENGTH);
    if !is_stated && !body.is_end_stream() {
        match timeout(FIRST_FRAME_TIME, body.frame()).await {
            Ok(None) => body = WasiBody::default(),
            Ok(Some(first)) => {
                let frames = stream::iter([first]).chain(BodyStream::new(body));
                body = StreamBody::new(frames).boxed_unsync();
            }
            Err(_) => {}
        }
    }
    let has_content = [Method::POST, Method::PUT, Method::PATCH].contains(&head.method);
    if !is_stated && has_content && body.is_end_stream() {
        head.headers.insert(header::CONTENT_LENGTH, HeaderValue::from(0));
    }
    Request::from_parts(head, body)
}

/// A copy of `request`, if it has no body and is safe to repeat.
fn repeat_of(request: &Request<WasiBody>) -> Option<Request<WasiBody>> {
    (request.method().is_idempotent() && request.body().is_end_stream()).then(|| {
        let mut copy = Request::new(WasiBody::default());
        (*copy.method_mut(), *copy.uri_mut()) = (request.method().clone(), request.uri().clone());
        *copy.headers_mut() = request.headers().clone();
        copy
    })
}

/// `body`, which fails if its reader has to wait longer than `read_timeout` for the next part, and which
/// releases its connection at its end.
fn read_body(body: Incoming, read_timeout: Duration, in_use: Arc<InUse>) -> WasiBody {
    let frames = stream::try_unfold((body, in_use), move |(mut body, in_use)| async move {
        let frame = timeout(read_timeout, body.frame()).await;
        let frame = frame.map_err(|_| Error::ConnectionReadTimeout)?.transpose()?;
        if frame.is_none() || body.is_end_stream() {
            in_use.release();
        }
        Ok::<_, Error>(frame.map(|frame| (frame, (body, in_use))))
    });
    StreamBody::new(frames.fuse()).boxed_unsync()
}
