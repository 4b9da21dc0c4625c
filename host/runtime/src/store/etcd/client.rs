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
use prost::Message as _;
use rustls::{
    ClientConfig,
    sign::{CertifiedKey, SingleCertAndKey},
};
use tokio::{
    sync::{Semaphore, watch},
    time::{Instant, sleep, timeout},
};

use super::{
    grpc::{Endpoint, Failure, Lane, Messages},
    messages::{Authenticate, Request, Status, Txn, TxnResponse},
};
use crate::{net::tls, store::uncertain};

/// How long one member gets to answer.
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a request goes on trying: more than an election takes.
pub(crate) const RETRY_TIMEOUT: Duration = Duration::from_secs(8);
const RETRY_DELAY: Duration = Duration::from_millis(50);
/// How often a request logs in, before its refusal stands.
const MAX_LOGINS: usize = 3;
/// etcd applies one commit at a time, and a heartbeat waits for all that it has taken. So it is given
/// this many small commits at once, and this many bytes of others.
const SMALL_COMMITS: usize = 256;
const SMALL: usize = 4 << 10;
const LARGE_BYTES: usize = 512 << 10;
/// How long etcd counts as full after it has said so, unless its status says otherwise.
const FULL_FOR: Duration = Duration::from_secs(10);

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
    /// The last login. One request at a time may make the next.
    login: tokio::sync::Mutex<Login>,
    unavailable: AtomicBool,
    full_until: Mutex<Option<Instant>>,
    small_commits: Semaphore,
    large_commits: Semaphore,
}

#[derive(Clone, Default)]
struct Login {
    /// It is 0 before the first.
    number: u64,
    /// There is none while etcd's authentication is off.
    token: Option<HeaderValue>,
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
        let (failovers, login, unavailable, full_until) = Default::default();
        let [small_commits, large_commits] = [SMALL_COMMITS, LARGE_BYTES].map(Semaphore::new);
        Ok(Arc::new(Self {
            endpoints,
            failovers,
            credentials,
            login,
            unavailable,
            full_until,
            small_commits,
            large_commits,
        }))
    }

    /// While etcd is away, every request but a [`probe`](Self::probe) fails at once.
    pub fn set_unavailable(&self, unavailable: bool) {
        self.unavailable.store(unavailable, SeqCst);
    }

    pub fn is_full(&self) -> bool {
        self.full_until.lock().is_some_and(|end| end > Instant::now())
    }

    /// Asks whether etcd is full. Some versions tell only their root user.
    pub async fn check_room(&self) {
        if let Ok(status) = self.try_request(&Status {}).await {
            let is_full = status.errors.iter().any(|error| error.contains("NOSPACE"));
            *self.full_until.lock() = is_full.then(|| Instant::now() + FULL_FOR);
        }
    }

    /// Sends a request that is safe to do twice.
    pub(super) async fn request<R: Request>(&self, request: &R) -> Result<R::Response> {
        self.retry(request, true).await
    }

    /// Sends a commit once, in its turn. After `unknown-outcome` it may be done, now or later.
    pub(super) async fn commit(&self, txn: &Txn) -> Result<TxnResponse> {
        let _turn = match txn.encoded_len() {
            ..=SMALL => self.small_commits.acquire().await,
            size => self.large_commits.acquire_many(size.min(LARGE_BYTES) as u32).await,
        };
        self.retry(txn, false).await
    }

    /// A [`probe`](Self::probe) with the usual time.
    pub(super) async fn try_request<R: Request>(&self, request: &R) -> Result<R::Response> {
        self.probe(request, ATTEMPT_TIMEOUT).await
    }

    /// Tries one member once. After a failure, the next request goes to another member.
    pub(super) async fn probe<R: Request>(
        &self,
        request: &R,
        within: Duration,
    ) -> Result<R::Response> {
        let (url, outcome) = self.attempt(Lane::Control, request, within, Messages::only).await;
        outcome.map_err(|failure| failure.into_error(url))
    }

    /// Opens a streaming response. The receiver changes when requests fail over to another member.
    pub(super) async fn open<R: Request>(
        &self,
        request: &R,
    ) -> Result<(Messages, watch::Receiver<usize>)> {
        let failovers = self.failovers.subscribe();
        let (url, opened) = self
            .attempt(Lane::Control, request, ATTEMPT_TIMEOUT, async |messages| Ok(messages))
            .await;
        Ok((opened.map_err(|failure| failure.into_error(url))?, failovers))
    }

    async fn retry<R: Request>(&self, request: &R, may_repeat: bool) -> Result<R::Response> {
        let (end, mut down) = (Instant::now() + RETRY_TIMEOUT, 0);
        loop {
            if self.unavailable.load(SeqCst) {
                return Err(unavailable());
            }
            let (url, outcome) =
                self.attempt(Lane::Data, request, ATTEMPT_TIMEOUT, Messages::only).await;
            let failure = match outcome {
                Ok(response) => return Ok(response),
                Err(failure) => failure,
            };
            down = if matches!(failure, Failure::Down(_)) { down + 1 } else { 0 };
            match failure {
                Failure::Uncertain(_) if !may_repeat => {
                    return Err(uncertain("etcd", failure.into_error(url)));
                }
                _ if failure.is_for_lack_of_room() => {}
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
        lane: Lane,
        request: &R,
        within: Duration,
        read: impl Fn(Messages) -> F,
    ) -> (&str, Result<T, Failure>) {
        let failovers = *self.failovers.borrow();
        let endpoint = &self.endpoints[failovers % self.endpoints.len()];
        let silent = || format!("no answer in {within:?}");
        let (mut refused, mut logins) = (0, 0);
        let outcome = loop {
            let ready = async {
                Ok((endpoint.connect(lane).await?, self.log_in(endpoint, refused).await?))
            };
            let (sender, Login { number, token }) = match timeout(within, ready).await {
                Ok(Ok(ready)) => ready,
                Ok(Err(failure)) => break Err(failure),
                Err(_) => break Err(Failure::Down(silent())),
            };
            let answered = async { read(endpoint.send(sender, request, token).await?).await };
            match timeout(within, answered)
                .await
                .unwrap_or_else(|_| Err(Failure::Uncertain(silent())))
            {
                Err(Failure::Unauthenticated(_)) if number > 0 && logins < MAX_LOGINS => {
                    (refused, logins) = (number, logins + 1)
                }
                outcome => break outcome,
            }
        };
        if outcome.as_ref().is_err_and(Failure::is_for_lack_of_room) {
            *self.full_until.lock() = Some(Instant::now() + FULL_FOR);
            return (&endpoint.url, outcome);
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

    /// Returns a login that is later than the one that was `refused`.
    async fn log_in(&self, endpoint: &Endpoint, refused: u64) -> Result<Login, Failure> {
        let Some(credentials) = &self.credentials else { return Ok(Login::default()) };
        let mut last = self.login.lock().await;
        if last.number > refused {
            return Ok(last.clone());
        }
        let asked = async {
            let sender = endpoint.connect(Lane::Control).await?;
            let messages = endpoint.send(sender, credentials, None).await?;
            messages.only::<<Authenticate as Request>::Response>().await
        };
        let mut token = match asked.await {
            Ok(answer) => Some(
                HeaderValue::try_from(answer.token)
                    .map_err(|why| Failure::Refused(why.to_string()))?,
            ),
            Err(Failure::Refused(why)) if why.contains("authentication is not enabled") => None,
            // The request that needs the token has not been sent.
            Err(Failure::Uncertain(why)) => return Err(Failure::Down(why)),
            Err(failure) => return Err(failure),
        };
        token.iter_mut().for_each(|token| token.set_sensitive(true));
        *last = Login { number: last.number + 1, token };
        Ok(last.clone())
    }
}

pub(crate) fn unavailable() -> Error {
    ErrorKind::Storage
        .error("this host has lost touch with etcd")
        .with_help("try another host of the cluster, or again when etcd is back")
}
