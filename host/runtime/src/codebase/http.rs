//! HTTP with a bound on everything: silence, slowness, size, retries and redirects.

use std::{
    convert::Infallible,
    path::PathBuf,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use base64::prelude::{BASE64_STANDARD, Engine as _};
use bytes::Bytes;
use farcall_wire::{Error, ErrorKind, Result, text::Size};
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use http_body_util::StreamBody;
use hyper::body::Frame;
use reqwest::{Body, Client, ClientBuilder, Response};
use tokio::{
    sync::OnceCell,
    time::{sleep, timeout},
};
use url::Url;

use super::{
    encoding::{self, Encoding},
    fence::AddressFilter,
    location::without_user,
    proxies::Proxies,
    retry::Retries,
    transport_error::{explain, failed, shown, too_large},
};
use crate::{base::files::blocking, net::Network};

const MAX_REDIRECTS: usize = 10;

#[derive(Clone, Copy)]
pub(super) struct Limits {
    /// Bytes in a component.
    pub size: u64,
    /// How long a server may be silent.
    pub stall: Duration,
    /// The `stall` of an upload: buffers hide its progress, and a registry must then store it.
    pub upload_stall: Duration,
    /// A body must bring `min_in_window` bytes in each `window`.
    pub window: Duration,
    pub min_in_window: u64,
    /// How long one mirror may take in all.
    pub whole: Duration,
    pub max_running: usize,
    pub max_running_per_group: usize,
    pub max_queued_per_group: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            size: 256 << 20,
            stall: Duration::from_secs(10),
            upload_stall: Duration::from_secs(120),
            window: Duration::from_secs(20),
            min_in_window: 20 << 10,
            whole: Duration::from_secs(30 * 60),
            max_running: 16,
            max_running_per_group: 4,
            max_queued_per_group: 1024,
        }
    }
}

pub(super) struct Http {
    pub limits: Limits,
    network: Arc<Network>,
    proxies: Proxies,
    client: OnceCell<Client>,
}

#[derive(Clone)]
pub(super) struct Request {
    pub method: Method,
    pub url: Url,
    pub headers: HeaderMap,
    /// Sent to the origin of `url`, and to no other.
    pub authorization: Option<HeaderValue>,
    pub body: Bytes,
    /// Whether the body may follow a redirect to another origin. One that holds a secret may not.
    pub is_upload: bool,
}

/// Sees each URL before it is requested. It may refuse, or add headers or a fence for that URL alone.
pub(super) type Guard<'a> =
    &'a (dyn Fn(&Url, &mut HeaderMap) -> Result<Option<AddressFilter>> + Sync);

impl Http {
    pub fn new(limits: Limits, ca_files: Vec<PathBuf>, proxies: Proxies) -> Self {
        Self { limits, network: Arc::new(Network::new(ca_files)), proxies, client: OnceCell::new() }
    }

    /// Sends `request`, retries it and follows redirects. `action` is what follows "could not" in an error.
    pub async fn send(
        &self,
        action: &str,
        request: &Request,
        guard: Guard<'_>,
    ) -> Result<Response> {
        let (mut url, mut retries) = (request.url.clone(), Retries::new());
        for redirects in 0..=MAX_REDIRECTS {
            let sent = self.send_to(action, request, &url, guard, &mut retries).await;
            let response = sent.map_err(|error| match redirects {
                0 => error,
                _ => error.with_note(format!("after a redirect to {}", shown(&url))),
            })?;
            let follows = |next: &Url| {
                request.body.is_empty() || request.is_upload || next.origin() == url.origin()
            };
            match redirect(action, &url, &response)?.filter(follows) {
                Some(next) => url = next,
                None => return Ok(response),
            }
        }
        Err(failed(action, format!("it redirects more than {MAX_REDIRECTS} times")))
    }

    /// Reads a body of at most `limit` bytes, both as it is sent and once it is decompressed. It tells
    /// `report` how many have come, of how many.
    pub async fn read(
        &self,
        action: &str,
        response: Response,
        limit: u64,
        report: impl Fn(u64, Option<u64>),
    ) -> Result<Bytes> {
        let encodings = Encoding::all_of(response.headers());
        let mut body = self.receive(action, response, limit, report).await?;
        if !encodings.is_empty() {
            let action = action.to_owned();
            body = blocking(move || encoding::undo(&action, &encodings, body, limit)).await?;
        }
        Ok(body.into_boxed_slice().into())
    }

    async fn receive(
        &self,
        action: &str,
        mut response: Response,
        limit: u64,
        report: impl Fn(u64, Option<u64>),
    ) -> Result<Vec<u8>> {
        let Limits { stall, window, min_in_window, .. } = self.limits;
        let total = response.content_length();
        if let Some(total) = total.filter(|total| *total > limit) {
            return Err(too_large(action, limit).with_note(format!("it is {}", Size(total))));
        }
        let mut body = Vec::new();
        let (mut window_start, mut before_window) = (Instant::now(), 0);
        loop {
            let received = body.len() as u64;
            report(received, total);
            let stopped = |how: String| {
                let of_total = total.map(|it| format!(" of {}", Size(it))).unwrap_or_default();
                failed(action, format!("the download {how} after {}{of_total}", Size(received)))
                    .with_help("try again, or give a mirror")
            };
            if window_start.elapsed() >= window {
                if received - before_window < min_in_window {
                    let note = format!("less than {} came in {window:?}", Size(min_in_window));
                    return Err(stopped("was too slow, and was given up".into()).with_note(note));
                }
                (window_start, before_window) = (Instant::now(), received);
            }
            match timeout(stall, response.chunk()).await {
                Ok(Ok(Some(chunk))) if received + chunk.len() as u64 > limit => {
                    return Err(too_large(action, limit));
                }
                Ok(Ok(Some(chunk))) => body.extend_from_slice(&chunk),
                Ok(Ok(None)) => return Ok(body),
                Ok(Err(_)) => return Err(stopped("was cut off".into())),
                Err(_) => return Err(stopped(format!("stalled for {stall:?}"))),
            }
        }
    }

    /// Sends `request` to `url` until the answer is final.
    async fn send_to(
        &self,
        action: &str,
        request: &Request,
        url: &Url,
        guard: Guard<'_>,
        retries: &mut Retries,
    ) -> Result<Response> {
        loop {
            let mut headers = request.headers.clone();
            let is_same_origin = url.origin() == request.url.origin();
            if let Some(authorization) = request.authorization.clone().filter(|_| is_same_origin) {
                headers.insert(header::AUTHORIZATION, authorization);
            }
            let fence = guard(url, &mut headers)?;
            let response = self.send_once(action, request, url, headers, fence).await?;
            let Some(delay) = retries.delay_after(&response) else { return Ok(response) };
            drop(response);
            sleep(delay).await;
        }
    }

    async fn send_once(
        &self,
        action: &str,
        request: &Request,
        url: &Url,
        headers: HeaderMap,
        fence: Option<AddressFilter>,
    ) -> Result<Response> {
        let client = match &fence {
            Some(fence) => self.fenced_client(action, url, fence).await?,
            None => self.client.get_or_try_init(|| self.shared_client()).await?.clone(),
        };
        let mut sending = client.request(request.method.clone(), url.clone()).headers(headers);
        let moved = Arc::new(AtomicBool::new(false));
        if !request.method.is_safe() {
            sending = sending.header(header::CONTENT_LENGTH, request.body.len());
            sending = sending.body(watched(request.body.clone(), moved.clone()));
        }
        let stall_timeout = match request.method {
            Method::PUT => self.limits.upload_stall,
            _ => self.limits.stall,
        };
        let mut sending = pin!(sending.send());
        let error = loop {
            match timeout(stall_timeout, &mut sending).await {
                Ok(Ok(response)) => return Ok(response),
                Ok(Err(error)) => break explain(action, url, &error),
                Err(_) if moved.swap(false, Relaxed) => {}
                Err(_) => {
                    let why = format!("the server stalled, with no answer for {stall_timeout:?}");
                    break failed(action, why).with_help("check that it is up and within reach");
                }
            }
        };
        let note = self.proxies.note(url).filter(|_| fence.is_none());
        Err(note.into_iter().fold(error, |error, note| error.with_note(note)))
    }

    async fn shared_client(&self) -> Result<Client> {
        let builder = self.builder().await?;
        let builder = self.proxies.list()?.into_iter().fold(builder, |it, proxy| it.proxy(proxy));
        builder.build().map_err(unusable)
    }

    /// A client for one request, so that no connection that another was allowed is used again.
    async fn fenced_client(
        &self,
        action: &str,
        url: &Url,
        fence: &AddressFilter,
    ) -> Result<Client> {
        let stall = self.limits.stall;
        let late = |_| failed(action, format!("its name was not resolved within {stall:?}"));
        let checked =
            timeout(stall, fence.check(&self.network, action, url)).await.map_err(late)??;
        self.builder().await?.dns_resolver(Arc::new(checked)).build().map_err(unusable)
    }

    async fn builder(&self) -> Result<ClientBuilder> {
        let tls = self.network.tls().await.map_err(|error| {
            error.help().into_iter().fold(unusable(error.message()), |it, help| it.with_help(help))
        })?;
        Ok(Client::builder()
            .tls_backend_preconfigured(rustls::ClientConfig::clone(&tls))
            .user_agent(concat!("farcall/", env!("CARGO_PKG_VERSION")))
            .redirect(reqwest::redirect::Policy::none())
            .pool_max_idle_per_host(2)
            .pool_idle_timeout(Duration::from_secs(2))
            .no_proxy())
    }
}

impl Request {
    pub fn new(method: Method, url: Url) -> Self {
        Self {
            method,
            url,
            headers: HeaderMap::new(),
            authorization: None,
            body: Bytes::new(),
            is_upload: false,
        }
    }

    pub fn header(mut self, name: header::HeaderName, value: &'static str) -> Self {
        self.headers.insert(name, HeaderValue::from_static(value));
        self
    }

    pub fn body(self, content_type: &'static str, body: impl Into<Bytes>) -> Self {
        Self { body: body.into(), ..self.header(header::CONTENT_TYPE, content_type) }
    }

    pub fn upload(url: Url, content_type: &'static str, body: Bytes) -> Self {
        Self { is_upload: true, ..Self::new(Method::PUT, url).body(content_type, body) }
    }
}

fn unusable(why: impl std::fmt::Display) -> Error {
    ErrorKind::Codebase.error(format!("could not set up for fetching code: {why}"))
}

pub(super) fn basic_auth(user: &[u8], password: &[u8]) -> Option<HeaderValue> {
    secret_header(&format!("Basic {}", BASE64_STANDARD.encode([user, b":", password].concat())))
}

pub(super) fn secret_header(value: &str) -> Option<HeaderValue> {
    let mut value = HeaderValue::from_str(value).ok()?;
    value.set_sensitive(true);
    Some(value)
}

/// The `Location` of a response from `url`, if it is an http or https URL.
pub(super) fn location(url: &Url, response: &Response) -> Option<Url> {
    let location = str::from_utf8(response.headers().get(header::LOCATION)?.as_bytes()).ok()?;
    let mut next = without_user(&url.join(location).ok()?);
    next.set_fragment(None);
    matches!(next.scheme(), "http" | "https").then_some(next)
}

fn redirect(action: &str, url: &Url, response: &Response) -> Result<Option<Url>> {
    if !response.status().is_redirection() || response.status() == StatusCode::NOT_MODIFIED {
        return Ok(None);
    }
    let nowhere = || failed(action, "it redirects, but not to an http or https URL");
    location(url, response).map(Some).ok_or_else(nowhere)
}

/// A body that sets `moved` each time that the connection takes a piece of it.
fn watched(body: Bytes, moved: Arc<AtomicBool>) -> Body {
    const PIECE: usize = 64 << 10;
    let pieces = (0..body.len()).step_by(PIECE).map(move |start| {
        moved.store(true, Relaxed);
        Ok::<_, Infallible>(Frame::data(body.slice(start..body.len().min(start + PIECE))))
    });
    Body::wrap(StreamBody::new(futures_util::stream::iter(pieces)))
}
