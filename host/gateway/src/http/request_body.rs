//! A request's body, read in parts as an app or a stream's reader asks for them.

use std::time::Duration;

use bytes::Bytes;
use farcall_runtime::web::MAX_PART;
use farcall_wire::{Error, ErrorKind, Result};
use futures_util::FutureExt as _;
use http_body_util::BodyExt as _;
use hyper::body::{Body as _, Incoming};
use tokio::time::timeout;

use super::connection::IO_TIMEOUT;

/// A body up to this size is read before the call, so that it does not keep an instance waiting.
const SMALL_BODY: u64 = 64 << 10;
/// A small body that takes longer is streamed, since its client may be waiting for the response.
const SMALL_BODY_TIME: Duration = Duration::from_millis(250);

/// The part of a request's body that its reader has not been given.
pub(super) struct RequestBody {
    /// What has been received already.
    pub(super) unread: Bytes,
    pub(super) rest: Incoming,
    is_http2: bool,
    has_ended: bool,
}

impl RequestBody {
    pub(super) fn new(rest: Incoming, is_http2: bool) -> Self {
        Self { unread: Bytes::new(), has_ended: rest.is_end_stream(), rest, is_http2 }
    }

    /// Receives the body now, if it is small and comes soon.
    pub(super) async fn start(rest: Incoming, is_http2: bool) -> Result<Self> {
        let mut body = Self::new(rest, is_http2);
        if !body.has_ended && body.rest.size_hint().upper().is_some_and(|size| size <= SMALL_BODY) {
            let mut received = Vec::new();
            let receiving = async {
                while !body.has_ended {
                    received.extend_from_slice(&body.receive().await?);
                }
                Ok::<_, Error>(())
            };
            timeout(SMALL_BODY_TIME, receiving).await.unwrap_or(Ok(()))?;
            body.unread = received.into();
        }
        Ok(body)
    }

    pub(super) fn is_all_received(&self) -> bool {
        self.has_ended
    }

    pub(super) async fn receive_first(&mut self) -> Result<()> {
        if !self.has_ended {
            self.unread =
                timeout(IO_TIMEOUT, self.receive()).await.map_err(|_| client_gone())??;
        }
        Ok(())
    }

    /// Waits for some bytes, appends them and those that have come with them, and returns how many.
    /// There are none at the end.
    pub(super) async fn read_into(&mut self, part: &mut Vec<u8>) -> Result<usize> {
        let mut size = 0;
        while size < MAX_PART && !(self.has_ended && self.unread.is_empty()) {
            if self.unread.is_empty() && size == 0 {
                self.receive_first().await?;
            } else if self.unread.is_empty() {
                let Some(more) = self.receive().now_or_never() else { break };
                self.unread = more?;
            }
            let count = self.unread.len().min(MAX_PART - size);
            part.extend_from_slice(&self.unread.split_to(count));
            size += count;
        }
        Ok(size)
    }

    async fn receive(&mut self) -> Result<Bytes> {
        let broken = |why: &dyn std::fmt::Display| {
            ErrorKind::TypeMismatch.error(format!("the request's body is broken: {why}"))
        };
        match self.rest.frame().await {
            Some(frame) => Ok(frame.map_err(|why| broken(&why))?.into_data().unwrap_or_default()),
            // hyper ends a body without an error when the client resets its stream.
            None if self.is_http2 && !self.rest.is_end_stream() => Err(broken(&"it was cancelled")),
            None => {
                self.has_ended = true;
                Ok(Bytes::new())
            }
        }
    }
}

pub(super) fn client_gone() -> Error {
    ErrorKind::Unreachable.error("the client has left, or has stalled")
}
