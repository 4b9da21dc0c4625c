//! `http`: outgoing requests, through wasi:http. The host that is dialled and the `Host` header
//! both come from the URL that was checked. A redirect goes back to the guest, to be checked anew.

use std::{sync::Arc, time::Duration};

use farcall_wire::protocol::Charge;
use futures_util::{StreamExt as _, stream};
use http::{HeaderValue, Method, Request, Response, Uri, header};
use http_body_util::{BodyExt as _, StreamBody};
use hyper::{body::Incoming, client::conn::http1};
use hyper_util::rt::TokioIo;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};

use wasmtime_wasi::runtime::spawn;
use wasmtime_wasi_http::{
    Error, RequestOptions, Result, WasiBody, WasiHttpHooks, p2::bindings::http::types::ErrorCode,
};

use super::{InstanceLog, handles::CHUNK};
use crate::{
    net::{DialError, MAX_ATTEMPTS},
    policy::{Location, line},
};

const MAX_REQUESTS: usize = 128;

/// For each timeout that the guest does not set. Its `call-time` is usually what stops it first.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(600);

/// What must be kept running for as long as a body is being sent or read.
type Background = Box<dyn Future<Output = Result<()>> + Send>;
type Reply = Result<(Response<WasiBody>, Background)>;

/// One instance's outgoing requests.
pub(super) struct Requests {
    log: Arc<InstanceLog>,
    connections: Arc<Semaphore>,
}

impl Requests {
    pub(super) fn new(log: Arc<InstanceLog>) -> Self {
        Self { log, connections: Arc::new(Semaphore::new(MAX_REQUESTS)) }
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
        Ok(Allowed { url, permit, descriptors, log: self.log.clone() })
    }
}

impl WasiHttpHooks for Requests {
    fn send_request(
        &mut self,
        request: Request<WasiBody>,
        options: Option<RequestOptions>,
        _: Background,
    ) -> Box<dyn Future<Output = Reply> + Send> {
        let allowed = self.check(&request);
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
}

/// A request that the policy allows. Only [`Requests::check`] makes one.
struct Allowed {
    url: Location,
    permit: OwnedSemaphorePermit,
    descriptors: Charge,
    log: Arc<InstanceLog>,
}

impl Allowed {
    async fn send(mut self, mut request: Request<WasiBody>, options: RequestOptions) -> Reply {
        self.address(&mut request)?;
        let stream = timeout(options.connect_timeout.unwrap_or(DEFAULT_TIMEOUT), self.dial());
        let stream = stream.await.map_err(|_| Error::ConnectionTimeout)?;
        let stream = TokioIo::new(stream.map_err(|error| self.explain(&error))?);
        self.descriptors.shrink_to(1);
        let (mut sender, connection) =
            http1::Builder::new().max_buf_size(CHUNK).handshake(stream).await?;
        let connection = spawn(async move {
            let _held = (self.permit, self.descriptors);
            // Its failure reaches the guest through the response or its body.
            let _ = connection.await;
            Ok(())
        });
        let response = sender.send_request(request);
        let response = timeout(options.first_byte_timeout.unwrap_or(DEFAULT_TIMEOUT), response);
        let response = response.await.map_err(|_| Error::ConnectionReadTimeout)??;
        let read_timeout = options.between_bytes_timeout.unwrap_or(DEFAULT_TIMEOUT);
        Ok((response.map(|body| with_read_timeout(body, read_timeout)), Box::new(connection)))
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

/// `body`, which fails if its reader has to wait longer than `read_timeout` for the next part.
fn with_read_timeout(body: Incoming, read_timeout: Duration) -> WasiBody {
    let frames = stream::try_unfold(body, move |mut body| async move {
        let frame = timeout(read_timeout, body.frame()).await;
        let frame = frame.map_err(|_| Error::ConnectionReadTimeout)?.transpose()?;
        Ok::<_, Error>(frame.map(|frame| (frame, body)))
    });
    StreamBody::new(frames.fuse()).boxed_unsync()
}
