//! One connection, from its handshake to its last answer. No peer can keep one open by doing nothing.

use std::{
    convert::Infallible,
    io,
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll, ready},
    time::{Duration, Instant},
};

use bytes::{Buf as _, Bytes};
use farcall_runtime::doors::{Incoming, Stream};
use futures_util::future::{Either, FutureExt as _, select};
use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::{
    io::{AsyncRead, AsyncReadExt as _, AsyncWrite, ReadBuf},
    sync::watch,
    time::{Sleep, sleep, timeout},
};

use super::{HttpContext, http2, repoll::repolled, routes};

/// How long a peer may take to send a request's head, or leave an answer unread.
pub(super) const IO_TIMEOUT: Duration = Duration::from_secs(60);
/// This limit keeps a request's metadata within what a call may carry.
pub(super) const MAX_HEAD: usize = 60 << 10;
const MAX_COALESCED: usize = 16 << 10;

pub(super) async fn serve(
    door: Arc<HttpContext>,
    incoming: Incoming,
    mut stop: watch::Receiver<Option<Instant>>,
) {
    let Ok((stream, caller)) = incoming.for_http().handshake().await else { return };
    let mut socket = Socket { stream, unread: Bytes::new(), stalled: None, activity: None };
    let is_http2 = tokio::select! {
        started = timeout(IO_TIMEOUT, socket.starts_http2()) => started,
        () = async { _ = stop.wait_for(Option::is_some).await } => return,
    };
    match is_http2 {
        Ok(Ok(true)) => return Box::pin(http2::serve(door, caller, socket, stop)).await,
        Ok(Ok(false)) => {}
        _ => return,
    }
    let answer = |request| routes::answer(&door, &caller, request).map(Ok::<_, Infallible>);
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(IO_TIMEOUT)
        .max_buf_size(MAX_HEAD)
        // Otherwise hyper would copy a response into a buffer of its own, which no budget covers.
        .writev(true)
        .serve_connection(TokioIo::new(socket), service_fn(answer));
    let stopping = pin!(async { _ = stop.wait_for(Option::is_some).await });
    let mut connection = pin!(connection);
    let is_stopping =
        matches!(select(repolled(connection.as_mut()), stopping).await, Either::Right(_));
    if is_stopping {
        connection.as_mut().graceful_shutdown();
        _ = connection.await;
    }
}

/// A stream whose writes fail once they have stalled for too long.
pub(super) struct Socket {
    stream: Pin<Box<dyn Stream>>,
    /// What was read to tell the version of HTTP.
    unread: Bytes,
    stalled: Option<Pin<Box<Sleep>>>,
    pub(super) activity: Option<Arc<http2::Activity>>,
}

impl Socket {
    /// Whether the client speaks HTTP/2. It starts alike with ALPN and with prior knowledge.
    async fn starts_http2(&mut self) -> io::Result<bool> {
        let mut start = Vec::with_capacity(http2::PREFACE.len());
        while start.len() < http2::PREFACE.len() && http2::PREFACE.starts_with(&start) {
            if self.stream.read_buf(&mut start).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        self.unread = start.into();
        Ok(self.unread.starts_with(http2::PREFACE))
    }

    fn watch<T>(&mut self, cx: &mut Context<'_>, step: Poll<io::Result<T>>) -> Poll<io::Result<T>> {
        if step.is_ready() {
            self.stalled = None;
            return step;
        }
        ready!(self.stalled.get_or_insert_with(|| Box::pin(sleep(IO_TIMEOUT))).poll_unpin(cx));
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.unread.is_empty() {
            return self.stream.as_mut().poll_read(cx, buffer);
        }
        let count = self.unread.len().min(buffer.remaining());
        buffer.put_slice(&self.unread[..count]);
        self.unread.advance(count);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let step = self.stream.as_mut().poll_write(cx, bytes);
        if let (Some(activity), Poll::Ready(Ok(written))) = (&self.activity, &step) {
            activity.wrote(*written);
        }
        self.watch(cx, step)
    }

    /// The stream below sends one slice at a time, so a small response is joined into one packet.
    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let mut slices = slices.iter().filter(|slice| !slice.is_empty());
        let first = slices.next().map_or(&[][..], |slice| slice);
        match slices.next() {
            Some(second) if first.len() < MAX_COALESCED => {
                let second = &second[..second.len().min(MAX_COALESCED - first.len())];
                self.poll_write(cx, &[first, second].concat())
            }
            _ => self.poll_write(cx, first),
        }
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let step = self.stream.as_mut().poll_flush(cx);
        self.watch(cx, step)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let step = self.stream.as_mut().poll_shutdown(cx);
        self.watch(cx, step)
    }
}
