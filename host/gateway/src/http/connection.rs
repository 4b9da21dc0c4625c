//! One connection, from its handshake to its last answer. No peer can keep one open by doing nothing.

use std::{
    convert::Infallible,
    io,
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use farcall_runtime::doors::{Incoming, Stream};
use futures_util::future::{Either, FutureExt as _, select};
use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    sync::watch,
    time::{Sleep, sleep},
};

use super::{HttpContext, routes};

/// How long a peer may take to send a request's head, or leave an answer unread.
const IO_TIMEOUT: Duration = Duration::from_secs(60);
/// This limit keeps a request's metadata within what a call may carry.
const MAX_HEAD: usize = 60 << 10;
const MAX_COALESCED: usize = 16 << 10;

pub(super) async fn serve(
    door: Arc<HttpContext>,
    incoming: Incoming,
    mut stop: watch::Receiver<bool>,
) {
    let Ok((stream, caller)) = incoming.handshake().await else { return };
    let answer = |request| routes::answer(&door, &caller, request).map(Ok::<_, Infallible>);
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(IO_TIMEOUT)
        .max_buf_size(MAX_HEAD)
        // Otherwise hyper would copy a response into a buffer of its own, which no budget covers.
        .writev(true)
        .serve_connection(TokioIo::new(WriteTimeout { stream, stalled: None }), service_fn(answer));
    let stopping = pin!(async { _ = stop.wait_for(|stop| *stop).await });
    if let Either::Right(((), mut connection)) = select(pin!(connection), stopping).await {
        connection.as_mut().graceful_shutdown();
        _ = connection.await;
    }
}

/// A stream whose writes fail once they have stalled for too long.
struct WriteTimeout {
    stream: Pin<Box<dyn Stream>>,
    stalled: Option<Pin<Box<Sleep>>>,
}

impl WriteTimeout {
    fn watch<T>(&mut self, cx: &mut Context<'_>, step: Poll<io::Result<T>>) -> Poll<io::Result<T>> {
        if step.is_ready() {
            self.stalled = None;
            return step;
        }
        ready!(self.stalled.get_or_insert_with(|| Box::pin(sleep(IO_TIMEOUT))).poll_unpin(cx));
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }
}

impl AsyncRead for WriteTimeout {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.stream.as_mut().poll_read(cx, buffer)
    }
}

impl AsyncWrite for WriteTimeout {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let step = self.stream.as_mut().poll_write(cx, bytes);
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
