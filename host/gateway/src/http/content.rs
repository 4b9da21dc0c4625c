//! A response's body: all there at once, or in pieces from an app or a stream.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use futures_util::{StreamExt as _, stream::BoxStream};
use http_body_util::Full;
use hyper::body::{Body, Frame, SizeHint};
use tokio::sync::mpsc;

pub(super) enum Content {
    Whole(Full<Bytes>),
    /// An empty piece ends the body. If the channel closes without one, the response is cut off, so
    /// that the client cannot take it for complete.
    Streamed(mpsc::UnboundedReceiver<Bytes>),
    /// Pieces that are made as the client takes them. A failure cuts the response off.
    Pulled(BoxStream<'static, io::Result<Bytes>>),
}

impl Content {
    pub(super) fn of(bytes: Bytes) -> Self {
        Self::Whole(Full::new(bytes))
    }
}

impl Default for Content {
    fn default() -> Self {
        Self::Whole(Full::default())
    }
}

impl Body for Content {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let piece = match &mut *self {
            Self::Whole(whole) => return Pin::new(whole).poll_frame(cx).map_err(|it| match it {}),
            Self::Streamed(pieces) => ready!(pieces.poll_recv(cx)),
            Self::Pulled(pieces) => return pieces.poll_next_unpin(cx).map_ok(Frame::data),
        };
        Poll::Ready(match piece {
            Some(piece) if piece.is_empty() => {
                *self = Self::default();
                None
            }
            Some(piece) => Some(Ok(Frame::data(piece))),
            None => Some(Err(io::Error::other("the app did not finish its response"))),
        })
    }

    fn is_end_stream(&self) -> bool {
        matches!(self, Self::Whole(whole) if whole.is_end_stream())
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(whole) => whole.size_hint(),
            Self::Streamed(_) | Self::Pulled(_) => SizeHint::default(),
        }
    }
}
