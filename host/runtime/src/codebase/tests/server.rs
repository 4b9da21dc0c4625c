//! A web server that can be told to misbehave, and that is also a proxy.

use std::{path::PathBuf, sync::Arc, time::Duration};

use bytes::Bytes;
use parking_lot::Mutex;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tokio::{
    io,
    io::{AsyncBufReadExt as _, AsyncRead, AsyncReadExt as _, AsyncWrite, AsyncWriteExt as _},
    net::{TcpListener, TcpStream},
    sync::{Notify, Semaphore},
};
use tokio_rustls::TlsAcceptor;

use crate::codebase::Verified;

pub struct Server {
    pub port: u16,
    scheme: &'static str,
    state: Arc<State>,
}

struct State {
    handler: Box<dyn Fn(&Seen) -> Reply + Send + Sync>,
    seen: Mutex<Vec<Seen>>,
    arrived: Notify,
}

/// A request.
#[derive(Clone, Debug)]
pub struct Seen {
    pub target: String,
    pub body: String,
    head: String,
}

pub enum Reply {
    /// These bytes, then the end of the connection.
    Raw(Vec<u8>),
    /// These bytes, then silence.
    Stall(&'static str),
    /// A body with no end: this many bytes, after each such pause.
    Endless(usize, Duration),
    /// The reply, once the gate has been closed.
    Held(Arc<Semaphore>, Box<Reply>),
    /// As a proxy: joins the client to this port on loopback.
    Tunnel(u16),
}

impl Server {
    pub async fn start(handler: impl Fn(&Seen) -> Reply + Send + Sync + 'static) -> Self {
        Self::start_with(None, handler).await
    }

    pub async fn serving(code: &Verified) -> Self {
        let code = code.clone();
        Self::start(move |_| Reply::code(&code)).await
    }

    pub async fn start_with(
        tls: Option<TlsAcceptor>,
        handler: impl Fn(&Seen) -> Reply + Send + Sync + 'static,
    ) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (seen, arrived) = Default::default();
        let state = Arc::new(State { handler: Box::new(handler), seen, arrived });
        let scheme = if tls.is_some() { "https" } else { "http" };
        let server =
            Self { port: listener.local_addr().unwrap().port(), scheme, state: state.clone() };
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                let (tls, state) = (tls.clone(), state.clone());
                tokio::spawn(async move {
                    match tls {
                        Some(tls) => state.serve(tls.accept(stream).await?).await,
                        None => state.serve(stream).await,
                    }
                });
            }
        });
        server
    }

    pub fn url(&self, path: &str) -> String {
        format!("{}://127.0.0.1:{}{path}", self.scheme, self.port)
    }

    pub fn seen(&self) -> Vec<Seen> {
        self.state.seen.lock().clone()
    }

    pub async fn until_it_has_seen(&self, requests: usize) {
        while self.seen().len() < requests {
            self.state.arrived.notified().await;
        }
    }
}

impl State {
    async fn serve(&self, stream: impl AsyncRead + AsyncWrite + Unpin) -> io::Result<()> {
        let mut stream = io::BufReader::new(stream);
        if !stream.fill_buf().await?.first().is_some_and(u8::is_ascii_uppercase) {
            return stream.write_all(b"HTTP/1.1 400 Bad Request\r\n\r\n").await;
        }
        let mut head = String::new();
        while stream.read_line(&mut head).await? > "\r\n".len() {}
        let target = head.split(' ').nth(1).unwrap().to_owned();
        let mut seen = Seen { target, head, body: String::new() };
        let length = seen.header("content-length").map_or(0, |length| length.parse().unwrap());
        (&mut stream).take(length).read_to_string(&mut seen.body).await?;
        let mut reply = (self.handler)(&seen);
        self.seen.lock().push(seen);
        self.arrived.notify_one();
        if let Reply::Held(gate, held) = reply {
            let _ = gate.acquire().await;
            reply = *held;
        }
        match reply {
            Reply::Raw(bytes) => stream.write_all(&bytes).await?,
            Reply::Stall(start) => {
                stream.write_all(start.as_bytes()).await?;
                std::future::pending().await
            }
            Reply::Endless(size, pause) => {
                stream.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await?;
                loop {
                    stream.write_all(&vec![0; size]).await?;
                    tokio::time::sleep(pause).await;
                }
            }
            Reply::Tunnel(port) => {
                let mut origin = TcpStream::connect(("127.0.0.1", port)).await?;
                stream.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await?;
                io::copy_bidirectional(&mut stream, &mut origin).await?;
            }
            Reply::Held(..) => unreachable!("a reply is held once"),
        }
        stream.shutdown().await
    }
}

impl Seen {
    pub fn header(&self, name: &str) -> Option<&str> {
        let mut headers = self.head.lines().filter_map(|line| line.split_once(": "));
        headers.find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }
}

impl Reply {
    pub fn new(status: u16, headers: &[(&str, &str)], body: impl Into<Bytes>) -> Self {
        let body = body.into();
        let mut head = format!("HTTP/1.1 {status} -\r\nconnection: close\r\n");
        head.extend(headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")));
        head += &format!("content-length: {}\r\n\r\n", body.len());
        Self::Raw([head.as_bytes(), &body].concat())
    }

    pub fn code(code: &Verified) -> Self {
        Self::new(200, &[], code.bytes().clone())
    }

    pub fn redirect(to: &str) -> Self {
        Self::new(302, &[("location", to)], "")
    }
}

/// A private CA.
pub struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    folder: tempfile::TempDir,
}

impl Authority {
    pub fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, "test CA");
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let authority = Self { issuer, folder: tempfile::tempdir().unwrap() };
        std::fs::write(authority.file(), authority.issuer.pem()).unwrap();
        authority
    }

    pub fn file(&self) -> PathBuf {
        self.folder.path().join("ca.pem")
    }

    pub fn sign(&self, name: &str, last_year: i32) -> (rcgen::Certificate, KeyPair) {
        let mut params = CertificateParams::new([name.to_owned()]).unwrap();
        params.not_after = rcgen::date_time_ymd(last_year, 1, 1);
        let key = KeyPair::generate().unwrap();
        (params.signed_by(&key, &self.issuer).unwrap(), key)
    }

    pub async fn serve(&self, name: &str, last_year: i32, code: &Verified) -> Server {
        let (certificate, key) = self.sign(name, last_year);
        let provider = crate::net::tls::client_config(&[]).unwrap().crypto_provider().clone();
        let config = rustls::ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth()
            .with_single_cert(vec![certificate.into()], key.serialize_der().try_into().unwrap());
        let code = code.clone();
        Server::start_with(Some(Arc::new(config.unwrap()).into()), move |_| Reply::code(&code))
            .await
    }
}
