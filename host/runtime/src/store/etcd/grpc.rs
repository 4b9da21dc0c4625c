//! One etcd member, spoken to in gRPC: one message out, and any number back.

use std::{fmt::Display, sync::Arc, time::Duration};

use bytes::{Buf as _, BufMut as _, Bytes, BytesMut};
use farcall_wire::{Error, ErrorKind, Result};
use http::{HeaderMap, HeaderValue};
use http_body_util::{BodyExt as _, Full};
use hyper::{body::Incoming, client::conn::http2};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use prost::Message;
use rustls::{ClientConfig, pki_types::ServerName};
use tokio::{net::TcpStream, sync::Mutex};
use tokio_rustls::TlsConnector;

use super::messages::Request;
use crate::store::with_sources;

const DEFAULT_PORT: u16 = 2379;
const MAX_RESPONSE: usize = 512 << 20;
/// etcd hangs up on a client that pings more often than every five seconds.
const PING_PERIOD: Duration = Duration::from_secs(10);

type Sender = http2::SendRequest<Full<Bytes>>;

pub(super) struct Endpoint {
    /// The member's URL, which holds no credentials.
    pub url: String,
    host: String,
    port: u16,
    tls: Option<Arc<ClientConfig>>,
    /// A connection for each [`Lane`].
    senders: [Mutex<Option<Sender>>; 2],
}

/// Heartbeats and watches have a connection of their own, so that they never wait behind data.
#[derive(Clone, Copy)]
pub(super) enum Lane {
    Data,
    Control,
}

/// Why a request failed, which says whether it may be sent again.
#[derive(Debug)]
pub(super) enum Failure {
    /// The member could not be reached.
    Down(String),
    /// The member did nothing, and may do better in a moment.
    Busy(String),
    /// The member did nothing, because the token is missing or stale.
    Unauthenticated(String),
    /// The member refused the request, as every member would.
    Refused(String),
    /// The request may have been done, or may yet be.
    Uncertain(String),
}

/// The messages of one response.
pub(super) struct Messages {
    body: Incoming,
    buffer: BytesMut,
}

impl Endpoint {
    /// `text` is `host`, `host:port` or a URL. `tls` is asked only for `https`, which `has_certificates` demands.
    pub fn new(
        text: &str,
        has_certificates: bool,
        tls: impl FnOnce() -> Result<Arc<ClientConfig>>,
    ) -> Result<Self> {
        let usual = if has_certificates { "https" } else { "http" };
        let full = if text.contains("://") { text.to_owned() } else { format!("{usual}://{text}") };
        // The text is left out, as it may hold a password.
        let invalid = |why: &dyn Display| {
            ErrorKind::Storage
                .error(format!("one of etcd's URLs cannot be used: {why}"))
                .with_help("write --cluster http://etcd1:2379,http://etcd2:2379, or https://…")
        };
        let url = url::Url::parse(&full).map_err(|why| invalid(&why))?;
        if !url.username().is_empty() || url.password().is_some() {
            return Err(invalid(&"it holds credentials, which others could see")
                .with_help("use --cluster-user and FARCALL_CLUSTER_PASSWORD"));
        }
        let (tls, implied) = match url.scheme() {
            "http" if has_certificates => {
                return Err(invalid(
                    &"it would be dialled in the clear, though certificates are given",
                )
                .with_help("write https://, or leave out --cluster-ca and --cluster-cert"));
            }
            "http" => (None, ":80"),
            "https" => (Some(tls()?), ":443"),
            other => return Err(invalid(&format!("its scheme is `{other}`"))),
        };
        if url.path() != "/" {
            return Err(invalid(&"it has a path").with_help("name a cluster with --cluster-name"));
        }
        let name = url.host_str().ok_or_else(|| invalid(&"it names no host"))?;
        let port = match full.trim_end_matches('/').ends_with(implied) {
            true => url.port_or_known_default(),
            false => url.port(),
        };
        let port = port.unwrap_or(DEFAULT_PORT);
        let (url, host) =
            (format!("{}://{name}:{port}", url.scheme()), name.replace(['[', ']'], ""));
        Ok(Self { url, host, port, tls, senders: Default::default() })
    }

    pub async fn connect(&self, lane: Lane) -> Result<Sender, Failure> {
        let mut kept = self.senders[lane as usize].lock().await;
        if let Some(sender) = kept.as_ref().filter(|sender| !sender.is_closed()) {
            return Ok(sender.clone());
        }
        let sender = self.dial().await.map_err(|why| Failure::Down(why.to_string()))?;
        Ok(kept.insert(sender).clone())
    }

    /// The next request gets a new connection.
    pub fn disconnect(&self) {
        self.senders.iter().for_each(|sender| _ = sender.try_lock().map(|mut kept| kept.take()));
    }

    pub async fn send<R: Request>(
        &self,
        mut sender: Sender,
        request: &R,
        token: Option<HeaderValue>,
    ) -> Result<Messages, Failure> {
        let mut body = Vec::with_capacity(5 + request.encoded_len());
        body.put_u8(0);
        body.put_u32(request.encoded_len() as u32);
        request.encode(&mut body).expect("a vector grows");
        let mut head = http::Request::post(format!("{}{}", self.url, R::PATH))
            .header("content-type", "application/grpc")
            .header("te", "trailers")
            // A member that is cut off from the others then refuses, and ends its watches.
            .header("hasleader", "true");
        if let Some(token) = token {
            head = head.header("token", token);
        }
        let request = head.body(body.into()).map_err(|why| Failure::Refused(why.to_string()))?;
        let response = sender.try_send_request(request).await.map_err(|mut failure| {
            let unsent = failure.take_message().is_some();
            let why = with_sources(&failure.into_error());
            if unsent { Failure::Down(why) } else { Failure::Uncertain(why) }
        })?;
        if !response.status().is_success() {
            return Err(Failure::Uncertain(format!("it answered HTTP {}", response.status())));
        }
        check_status(response.headers())?;
        Ok(Messages { body: response.into_body(), buffer: BytesMut::new() })
    }

    async fn dial(&self) -> Result<Sender, Box<dyn std::error::Error + Send + Sync>> {
        let stream = TcpStream::connect((&*self.host, self.port)).await?;
        stream.set_nodelay(true)?;
        let stream: std::pin::Pin<Box<dyn farcall_client::hosting::Stream>> = match &self.tls {
            Some(config) => {
                let name = ServerName::try_from(self.host.clone())?;
                Box::pin(TlsConnector::from(config.clone()).connect(name, stream).await?)
            }
            None => Box::pin(stream),
        };
        let mut builder = http2::Builder::new(TokioExecutor::new());
        builder.timer(TokioTimer::new()).keep_alive_interval(PING_PERIOD);
        let (sender, connection) = builder.handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        Ok(sender)
    }
}

impl Messages {
    pub async fn next<M: Message + Default>(&mut self) -> Result<M, Failure> {
        let uncertain = |why: &dyn Display| Failure::Uncertain(why.to_string());
        loop {
            if let Some(length) = self.buffer.get(1..5).map(|mut it| it.get_u32() as usize) {
                if length > MAX_RESPONSE {
                    return Err(uncertain(&"its answer is over 512 MiB"));
                }
                if self.buffer.len() >= 5 + length {
                    let message = self.buffer.split_to(5 + length).freeze().slice(5..);
                    return M::decode(message).map_err(|why| uncertain(&why));
                }
            }
            let frame = self.body.frame().await.ok_or_else(|| uncertain(&"it sent no answer"))?;
            match frame.map_err(|why| uncertain(&with_sources(&why)))?.into_data() {
                Ok(bytes) => self.buffer.extend_from_slice(&bytes),
                Err(frame) => frame.trailers_ref().map_or(Ok(()), check_status)?,
            }
        }
    }

    /// Returns the first message. The rest is read too, since a stream that is dropped early is reset.
    pub async fn only<M: Message + Default>(mut self) -> Result<M, Failure> {
        let message = self.next().await?;
        while let Some(Ok(_)) = self.body.frame().await {}
        Ok(message)
    }
}

impl Failure {
    pub fn is_for_lack_of_room(&self) -> bool {
        matches!(self, Self::Uncertain(why) if why.contains("database space exceeded"))
    }

    /// The error for a request that changes nothing, or whose outcome is settled in another way.
    pub fn into_error(self, url: &str) -> Error {
        let error = |what: &str, why: &str| ErrorKind::Storage.error(format!("{what}: {why}"));
        match &self {
            _ if self.is_for_lack_of_room() => full(),
            Self::Down(why) | Self::Busy(why) | Self::Uncertain(why) => {
                error(&format!("etcd is not answering at {url}"), why).with_help(help_with(why))
            }
            Self::Refused(why) if why.contains("too large") || why.contains("too many operations") => {
                error("etcd refused the commit", why)
                    .with_help("leave its --max-request-bytes and --max-txn-ops at their defaults, or above")
            }
            Self::Refused(why) if why.contains("has been compacted") => compacted(),
            Self::Refused(why) if !["auth", "permission", "password"].iter().any(|it| why.contains(it)) => {
                error("etcd refused", why)
            }
            Self::Unauthenticated(why) | Self::Refused(why) => error("etcd refused", why).with_help(
                "if it asks for a user, set --cluster-user and FARCALL_CLUSTER_PASSWORD to one who may write under the cluster's name",
            ),
        }
    }
}

pub(crate) fn full() -> Error {
    ErrorKind::Storage.error("etcd is full, and takes only deletions").with_help(
        "purge what is not needed, or raise its --quota-backend-bytes; then run etcdctl's `compact`, `defrag` and `alarm disarm`",
    )
}

pub(super) fn compacted() -> Error {
    ErrorKind::Storage
        .error("etcd compacted its history during the read, past the revision that was being read")
        .with_help("try again; if that keeps happening, raise its --auto-compaction-retention")
}

/// A mistake about TLS mostly shows as a connection that is closed at once.
fn help_with(failure: &str) -> &'static str {
    let says = |words: &[&str]| words.iter().any(|word| failure.to_lowercase().contains(word));
    if says(&["peer certificate"]) {
        "trust etcd's CA with --cluster-ca, and use a name that its certificate holds"
    } else if says(&["handshake", "closed", "reset", "broken pipe", "alert", "corrupt"]) {
        "if it runs, check http:// against https://, and whether it asks for --cluster-cert"
    } else {
        "check that most of etcd's members run, and that the host can reach one"
    }
}

fn check_status(headers: &HeaderMap) -> Result<(), Failure> {
    let text = |name| headers.get(name).and_then(|value| value.to_str().ok());
    let Some(code) = text("grpc-status").filter(|code| *code != "0") else { return Ok(()) };
    let why = percent_encoding::percent_decode_str(text("grpc-message").unwrap_or(code));
    let why = why.decode_utf8_lossy().trim_start_matches("etcdserver: ").to_owned();
    Err(match (code, &*why) {
        ("16", _) | (_, "user name is empty" | "revision of auth store is old") => {
            Failure::Unauthenticated(why)
        }
        (_, "no leader" | "too many requests") => Failure::Busy(why),
        // Invalid argument, not found, permission denied, failed precondition, out of range.
        ("3" | "5" | "7" | "9" | "11", _) => Failure::Refused(why),
        // A full database is among these: the transaction that fills it is applied, and then reported.
        _ => Failure::Uncertain(why),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urls_parse_as_people_type_them_and_a_password_is_never_repeated() {
        let parse =
            |text| Endpoint::new(text, false, || unreachable!()).map(|endpoint| endpoint.url);
        assert_eq!(parse("Etcd1").unwrap(), "http://etcd1:2379");
        assert_eq!(parse("localhost:80").unwrap(), "http://localhost:80");
        assert_eq!(parse("HTTP://[::1]:1/").unwrap(), "http://[::1]:1");
        for bad in ["ftp://h", "http://h/x", "http://h:99999", "http://me:hunter2@h"] {
            assert!(!format!("{:?}", parse(bad).unwrap_err()).contains("hunter2"));
        }
    }
}
