//! Requests to whichever of etcd's members answers. One that may have been done is never sent again
//! unless its sender says that is safe.

use std::{
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use farcall_client::hosting::{read_certificates, read_key};
use farcall_wire::{Error, ErrorKind, Result};
use http::HeaderValue;
use parking_lot::Mutex;
use rustls::{
    ClientConfig,
    sign::{CertifiedKey, SingleCertAndKey},
};
use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout},
};

use super::{
    grpc::{Endpoint, Failure, Messages},
    messages::{Authenticate, Request},
};
use crate::net::tls;

/// How long one member gets to answer.
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a request goes on trying: more than an election takes.
pub(crate) const RETRY_TIMEOUT: Duration = Duration::from_secs(8);
const RETRY_DELAY: Duration = Duration::from_millis(50);

/// How to reach etcd. Start from [`new`](Self::new), and set fields.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct EtcdOptions {
    /// The members' client URLs, such as `https://etcd1:2379`.
    pub urls: Vec<String>,
    /// PEM files of the certificate authorities to trust for it, besides the system's.
    pub ca_files: Vec<PathBuf>,
    /// A certificate to show to etcd, as a PEM file.
    pub certificate: Option<PathBuf>,
    /// The certificate's private key, if that is in another file.
    pub private_key: Option<PathBuf>,
    /// A user's name and password.
    pub credentials: Option<(String, String)>,
}

pub(crate) struct Client {
    endpoints: Vec<Endpoint>,
    /// Counts the moves from one member to the next.
    failovers: watch::Sender<usize>,
    credentials: Option<Authenticate>,
    token: Mutex<Option<HeaderValue>>,
    unavailable: AtomicBool,
}

impl EtcdOptions {
    /// `urls` are separated by commas or spaces.
    pub fn new(urls: &str) -> Self {
        let urls =
            urls.split(|c: char| c == ',' || c.is_whitespace()).filter(|url| !url.is_empty());
        Self { urls: urls.map(str::to_owned).collect(), ..Self::default() }
    }

    fn tls(&self) -> Result<Arc<ClientConfig>> {
        let mut config = Arc::unwrap_or_clone(tls::client_config(&self.ca_files)?);
        config.alpn_protocols = vec![b"h2".to_vec()];
        if let Some(file) = &self.certificate {
            let key = read_key(self.private_key.as_ref().unwrap_or(file))?;
            let own =
                CertifiedKey::from_der(read_certificates(file)?, key, config.crypto_provider())
                    .map_err(|why| {
                        ErrorKind::Storage
                            .error(format!("cannot use {} for etcd: {why}", file.display()))
                    })?;
            config.client_auth_cert_resolver = Arc::new(SingleCertAndKey::from(own));
        }
        Ok(Arc::new(config))
    }
}

impl Client {
    /// Makes a client, and dials nothing yet. It reads files, so it blocks.
    pub fn new(options: &EtcdOptions) -> Result<Arc<Self>> {
        let has_certificates = !options.ca_files.is_empty() || options.certificate.is_some();
        let endpoints =
            options.urls.iter().map(|url| Endpoint::new(url, has_certificates, || options.tls()));
        let endpoints = endpoints.collect::<Result<Vec<_>>>()?;
        if endpoints.is_empty() {
            return Err(ErrorKind::Storage
                .error("no URL of etcd is given")
                .with_help("write --cluster http://etcd1:2379,http://etcd2:2379"));
        }
        let credentials = options.credentials.clone();
        let credentials = credentials.map(|(name, password)| Authenticate { name, password });
        let (failovers, token, unavailable) = Default::default();
        Ok(Arc::new(Self { endpoints, failovers, credentials, token, unavailable }))
    }

    /// While etcd is away, every request but a [`probe`](Self::probe) fails at once.
    pub fn set_unavailable(&self, unavailable: bool) {
        self.unavailable.store(unavailable, SeqCst);
    }

    /// Sends a request that is safe to do twice.
    pub(super) async fn request<R: Request>(&self, request: &R) -> Result<R::Response> {
        self.retry(request, true).await
    }

    /// Sends a request that must not be repeated. After `unknown-outcome` it may be done, now or later.
    pub(super) async fn request_once<R: Request>(&self, request: &R) -> Result<R::Response> {
        self.retry(request, false).await
    }

    /// Tries one member once. After a failure, the next request goes to another member.
    pub(super) async fn probe<R: Request>(
        &self,
        request: &R,
        within: Duration,
    ) -> Result<R::Response> {
        let (url, outcome) = self.attempt(request, within, Messages::only).await;
        outcome.map_err(|failure| failure.into_error(url))
    }

    /// Opens a streaming response. The receiver changes when requests fail over to another member.
    pub(super) async fn open<R: Request>(
        &self,
        request: &R,
    ) -> Result<(Messages, watch::Receiver<usize>)> {
        let failovers = self.failovers.subscribe();
        let (url, opened) =
            self.attempt(request, ATTEMPT_TIMEOUT, async |messages| Ok(messages)).await;
        Ok((opened.map_err(|failure| failure.into_error(url))?, failovers))
    }

    async fn retry<R: Request>(&self, request: &R, may_repeat: bool) -> Result<R::Response> {
        let (end, mut down) = (Instant::now() + RETRY_TIMEOUT, 0);
        loop {
            if self.unavailable.load(SeqCst) {
                return Err(unavailable());
            }
            let (url, outcome) = self.attempt(request, ATTEMPT_TIMEOUT, Messages::only).await;
            let failure = match outcome {
                Ok(response) => return Ok(response),
                Err(failure) => failure,
            };
            down = if matches!(failure, Failure::Down(_)) { down + 1 } else { 0 };
            match failure {
                Failure::Uncertain(_) if !may_repeat => {
                    return Err(uncertain(failure.into_error(url)));
                }
                Failure::Uncertain(ref why) if why.contains("space exceeded") => {}
                Failure::Refused(_) | Failure::Unauthenticated(_) => {}
                _ if down >= self.endpoints.len() || Instant::now() >= end => {}
                _ => {
                    sleep(RETRY_DELAY).await;
                    continue;
                }
            }
            return Err(failure.into_error(url));
        }
    }

    async fn attempt<R: Request, T, F: Future<Output = Result<T, Failure>>>(
        &self,
        request: &R,
        within: Duration,
        read: impl Fn(Messages) -> F,
    ) -> (&str, Result<T, Failure>) {
        let failovers = *self.failovers.borrow();
        let endpoint = &self.endpoints[failovers % self.endpoints.len()];
        let silent = || format!("no answer in {within:?}");
        let send = async || {
            let ready = async { Ok((endpoint.connect().await?, self.token(endpoint).await?)) };
            let ready = timeout(within, ready).await;
            let (sender, token) = ready.unwrap_or_else(|_| Err(Failure::Down(silent())))?;
            let answered = async { read(endpoint.send(sender, request, token).await?).await };
            timeout(within, answered).await.unwrap_or_else(|_| Err(Failure::Uncertain(silent())))
        };
        let mut outcome = send().await;
        if matches!(outcome, Err(Failure::Unauthenticated(_))) && self.credentials.is_some() {
            *self.token.lock() = None;
            outcome = send().await;
        }
        if matches!(outcome, Err(Failure::Down(_) | Failure::Busy(_) | Failure::Uncertain(_))) {
            // Of the requests that failed together, only the first moves on.
            let is_first = |now: &mut usize| (*now == failovers).then(|| *now += 1).is_some();
            if self.failovers.send_if_modified(is_first) {
                endpoint.disconnect();
            }
        }
        (&endpoint.url, outcome)
    }

    async fn token(&self, endpoint: &Endpoint) -> Result<Option<HeaderValue>, Failure> {
        let (Some(credentials), None) = (&self.credentials, self.token.lock().clone()) else {
            return Ok(self.token.lock().clone());
        };
        let asked = async {
            let messages = endpoint.send(endpoint.connect().await?, credentials, None).await?;
            messages.only::<<Authenticate as Request>::Response>().await
        };
        let token = match asked.await {
            Ok(authenticated) => authenticated.token,
            // The request that needs the token has not been sent.
            Err(Failure::Uncertain(why)) => return Err(Failure::Down(why)),
            Err(failure) => return Err(failure),
        };
        let mut token =
            HeaderValue::try_from(token).map_err(|why| Failure::Refused(why.to_string()))?;
        token.set_sensitive(true);
        *self.token.lock() = Some(token.clone());
        Ok(Some(token))
    }
}

pub(crate) fn unavailable() -> Error {
    ErrorKind::Storage
        .error("this host has lost touch with etcd")
        .with_help("try another host of the cluster, or again when etcd is back")
}

fn uncertain(cause: Error) -> Error {
    ErrorKind::UnknownOutcome
        .error("etcd did not say whether the commit was made")
        .with_cause(cause)
        .with_help(
            "it may have been; repeat the call only if that is safe, as with an idempotency key",
        )
}
