//! A TCP port that a door listens on: its TLS handshake, its bound on connections, and who is calling.

use std::{
    io,
    net::SocketAddr,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use farcall_client::{
    Caller, Client,
    hosting::{BusyPoll, Connection, Secured, Socket, Stream, prelude::*},
};
use farcall_wire::{Address, Digest, ErrorKind, Result};
use tokio::{
    io::{AsyncRead, AsyncReadExt as _, AsyncWrite, AsyncWriteExt as _, ReadBuf},
    net::{TcpListener, TcpStream},
    sync::{OwnedSemaphorePermit, Semaphore},
};

use super::{
    host_key::{HostKey, names_in},
    listen,
    listen::Listeners,
};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const LINGER_TIME: Duration = Duration::from_secs(2);
const LINGER_BYTES: u64 = 1 << 20;

/// The first byte of a TLS handshake.
const TLS_HANDSHAKE_BYTE: u8 = 0x16;

/// A port that is being listened on.
pub struct Port {
    listener: TcpListener,
    local: SocketAddr,
    key: Option<Arc<HostKey>>,
    fingerprint: Option<Digest>,
    permits: Arc<Semaphore>,
    client: Client,
}

impl Port {
    pub(super) async fn new(
        listeners: &Listeners,
        listener: TcpListener,
        tls: bool,
    ) -> Result<Self> {
        let local =
            listener.local_addr().map_err(|why| ErrorKind::Unreachable.error(why.to_string()))?;
        let fingerprint = match tls {
            true => listeners.host_key.get().await?.fingerprint,
            false => listeners.check_plain(local.ip()).map(|()| None)?,
        };
        let permits =
            Arc::new(Semaphore::new(listeners.client.options().hosting().max_connections));
        Ok(Self {
            listener,
            local,
            key: tls.then(|| listeners.host_key.clone()),
            fingerprint,
            permits,
            client: listeners.client.clone(),
        })
    }

    /// The address that the port is bound to.
    pub fn local_addr(&self) -> SocketAddr {
        self.local
    }

    /// Whether the port speaks TLS.
    pub fn is_tls(&self) -> bool {
        self.key.is_some()
    }

    /// Accepts a connection. Run its [`handshake`](Incoming::handshake) on a task of its own.
    pub async fn accept(&self) -> Incoming {
        loop {
            match self.listener.accept().await {
                Ok((stream, peer)) => {
                    _ = stream.set_nodelay(true);
                    let permit = self.permits.clone().try_acquire_owned().ok();
                    return Incoming {
                        stream: Socket::new(stream),
                        peer,
                        key: self.key.clone(),
                        permit,
                        is_http: false,
                        client: self.client.clone(),
                    };
                }
                Err(why) => listen::pause(&why).await,
            }
        }
    }

    /// The port's address, as a native client writes it.
    pub(super) fn address(&self) -> Address {
        let plain = Address::from(self.local);
        if self.is_tls() { plain.with_tls(self.fingerprint) } else { plain }
    }
}

/// A connection of which nothing has been read.
pub struct Incoming {
    stream: Socket<TcpStream>,
    peer: SocketAddr,
    key: Option<Arc<HostKey>>,
    permit: Option<OwnedSemaphorePermit>,
    is_http: bool,
    client: Client,
}

/// The result of an [`Incoming`] connection's handshake.
pub(super) enum Opened {
    Stream(Pin<Box<dyn Stream>>, Arc<Connection>),
    /// The port speaks TLS, and the client does not.
    Plain(Socket<TcpStream>),
}

impl Incoming {
    /// Whether the door has its `max-connections` already. Then [`handshake`](Self::handshake) fails.
    pub fn is_one_too_many(&self) -> bool {
        self.permit.is_none()
    }

    /// Has the TLS handshake offer HTTP/2 and HTTP/1.
    pub fn for_http(self) -> Self {
        Self { is_http: true, ..self }
    }

    pub(super) fn anonymous(&self) -> Caller {
        Caller::remote(Connection::new(Some(self.peer.into()), None, None))
    }

    /// Makes the TLS handshake, if there is one. The stream counts against `max-connections`.
    pub async fn handshake(mut self) -> io::Result<(Pin<Box<dyn Stream>>, Caller)> {
        let permit = self.permit.take().ok_or(io::ErrorKind::QuotaExceeded)?;
        let busy_poll = BusyPoll::new(&self.client);
        let Opened::Stream(stream, connection) = self.open().await? else {
            return Err(io::Error::other("the client does not speak TLS"));
        };
        let caller = Caller::remote(connection.clone());
        let admitted = Admitted {
            stream,
            connection,
            busy_poll,
            progress: Progress::Reading,
            _permit: permit,
        };
        Ok((Box::pin(admitted), caller))
    }

    /// As [`handshake`](Self::handshake), for the native door, whose sessions are bounded elsewhere.
    pub(super) async fn open(self) -> io::Result<Opened> {
        let (peer, local) =
            (Some(self.peer.into()), Some(self.stream.get_ref().local_addr()?.into()));
        let Some(key) = self.key else {
            return Ok(Opened::Stream(Box::pin(self.stream), Connection::new(peer, local, None)));
        };
        let handshake = async {
            let mut first = [0];
            if self.stream.get_ref().peek(&mut first).await? == 1 && first != [TLS_HANDSHAKE_BYTE] {
                return Ok(Opened::Plain(self.stream));
            }
            let key = key.get().await.map_err(io::Error::other)?;
            let acceptor = if self.is_http { key.http_acceptor } else { key.acceptor };
            let stream = match Box::pin(acceptor.accept(self.stream).into_fallible()).await {
                Ok(stream) => stream,
                Err((why, stream)) => {
                    linger_and_close(stream).await;
                    return Err(why);
                }
            };
            let certificate = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
            // Java sends no name that has no dot.
            let is_local =
                key.is_for_localhost_by_name && self.peer.ip().to_canonical().is_loopback();
            let asked = stream.get_ref().1.server_name().or(is_local.then_some("localhost"));
            let names = certificate.map(names_in).unwrap_or_default();
            let secured = Secured { names, server_name: asked.map(str::to_owned) };
            Ok(Opened::Stream(Box::pin(stream), Connection::new(peer, local, Some(secured))))
        };
        tokio::time::timeout(HANDSHAKE_TIMEOUT, handshake).await?
    }
}

/// Closing a socket with bytes unread resets it, and the peer then never hears TLS say why.
async fn linger_and_close(mut stream: Socket<TcpStream>) {
    _ = stream.shutdown().await;
    let (mut rest, mut nowhere) = (stream.take(LINGER_BYTES), tokio::io::sink());
    _ = tokio::time::timeout(LINGER_TIME, tokio::io::copy(&mut rest, &mut nowhere)).await;
}

struct Admitted {
    stream: Pin<Box<dyn Stream>>,
    connection: Arc<Connection>,
    busy_poll: BusyPoll,
    progress: Progress,
    _permit: OwnedSemaphorePermit,
}

/// How far a request and its answer have got. Only after an answer is the client the next to act.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Progress {
    Reading,
    Answering,
    Answered,
}

impl Drop for Admitted {
    fn drop(&mut self) {
        self.connection.close();
    }
}

impl AsyncRead for Admitted {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Self { stream, busy_poll, progress, .. } = &mut *self;
        loop {
            let read = busy_poll.read(|| stream.as_mut().poll_read(cx, buffer));
            if read.is_ready() {
                *progress = Progress::Reading;
            } else if *progress == Progress::Reading {
                busy_poll.waited_for_task();
            }
            if *progress != Progress::Answered || !busy_poll.wait(cx, || false) {
                return read;
            }
        }
    }
}

impl AsyncWrite for Admitted {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.progress = Progress::Answering;
        self.stream.as_mut().poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flushed = self.stream.as_mut().poll_flush(cx);
        if flushed.is_ready() && self.progress == Progress::Answering {
            self.progress = Progress::Answered;
        }
        flushed
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.stream.as_mut().poll_shutdown(cx)
    }
}
