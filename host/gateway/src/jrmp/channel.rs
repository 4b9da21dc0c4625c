//! One JRMP connection's bytes, in either role. Nothing here waits or buffers without a bound.

use std::{io, pin::Pin, sync::Arc, time::Duration};

use bytes::{Buf as _, Bytes, BytesMut};
use farcall_bindgen::java::Forms;
use farcall_runtime::doors::{Stream, is_tls_alert};
use farcall_wire::{
    Error, ErrorKind, Result, buffers,
    protocol::{Budget, Charge, ResultCharge},
};
use tokio::{
    io::{AsyncReadExt as _, AsyncWriteExt as _},
    time::{Instant, timeout, timeout_at},
};

use super::serial::{Extent, Graph, Parser, put_utf};

/// A message has this long once it starts, and a second more for each [`MIN_RATE`] bytes.
pub(super) const IO_TIMEOUT: Duration = Duration::from_secs(30);
const MIN_RATE: usize = 64 << 10;

/// A read has at least this much room, and at most as much as has come already.
const MIN_READ: usize = 4 << 10;
/// What a connection may hold without a charge, and keeps between messages.
const UNCHARGED: usize = 64 << 10;

pub(super) struct Channel {
    stream: Pin<Box<dyn Stream>>,
    inbox: BytesMut,
    parser: Parser,
    charge: Charge,
    /// Charges the same bytes to the called object's group.
    group_charge: Option<Charge>,
    /// Whether the connection broke because the peer sent a fatal TLS alert.
    pub(super) got_tls_alert: bool,
    /// Whether a message has been large enough to leave a spare buffer behind.
    pub(super) had_large_message: bool,
}

impl Channel {
    pub(super) fn new(stream: Pin<Box<dyn Stream>>, budget: &Budget) -> Self {
        let (inbox, parser, group_charge) = Default::default();
        Self {
            stream,
            inbox,
            parser,
            charge: budget.open(),
            group_charge,
            got_tls_alert: false,
            had_large_message: false,
        }
    }

    /// The next `N` bytes. The caller bounds the wait.
    pub(super) async fn take<const N: usize>(&mut self) -> Result<[u8; N]> {
        loop {
            if let Some(&bytes) = self.inbox.first_chunk() {
                self.inbox.advance(N);
                return Ok(bytes);
            }
            self.fill().await?;
        }
    }

    /// Passes over the host and port in a handshake, which nothing here relies on.
    pub(super) async fn skip_endpoint(&mut self) -> Result<()> {
        let length = usize::from(u16::from_be_bytes(self.take().await?)) + 4;
        while self.inbox.len() < length {
            self.fill().await?;
        }
        self.inbox.advance(length);
        Ok(())
    }

    /// Sends `before`, and then a host and port for the handshake.
    pub(super) async fn send_endpoint(
        &mut self,
        before: &[u8],
        host: &str,
        port: u16,
    ) -> Result<()> {
        let mut bytes = before.to_vec();
        put_utf(&mut bytes, host);
        bytes.extend(u32::from(port).to_be_bytes());
        self.send(&bytes).await
    }

    /// Has streams read by what a map says of its classes.
    pub(super) fn expect(&mut self, forms: &Arc<Forms>) {
        self.parser.expect(forms);
    }

    /// Reads on in the current stream until it has `extent`, within `limit` bytes.
    pub(super) async fn parse(&mut self, extent: Extent, limit: usize) -> Result<()> {
        let mut started = None;
        loop {
            let is_whole = self.parser.advance(&self.inbox, extent, limit);
            let is_whole = is_whole.map_err(|error| self.parser.explain(&self.inbox, error))?;
            self.charge(self.inbox.len() + self.parser.footprint())?;
            if is_whole {
                return Ok(());
            }
            self.reuse_a_buffer();
            let deadline = *started.get_or_insert_with(Instant::now) + time_for(self.inbox.len());
            let filled = timeout_at(deadline, self.fill()).await;
            filled.map_err(|_| self.parser.explain(&self.inbox, too_slow()))??;
        }
    }

    /// Moves a large stream into a spare buffer. All of that is in memory already, so all is charged.
    fn reuse_a_buffer(&mut self) {
        let length = self.parser.least_length();
        if length > self.inbox.capacity()
            && let Some(mut spare) = buffers::take(length)
            && self.charge(spare.capacity()).is_ok()
        {
            spare.extend_from_slice(&self.inbox);
            self.inbox = Bytes::from(spare).into();
        }
    }

    pub(super) fn whole_objects(&self) -> usize {
        self.parser.whole_objects()
    }

    pub(super) fn graph(&self) -> Graph<'_> {
        self.parser.graph(&self.inbox)
    }

    /// Forgets the stream that has been parsed.
    pub(super) fn end_stream(&mut self) {
        let length = self.parser.reset();
        self.inbox.advance(length);
        if length > UNCHARGED {
            self.had_large_message = true;
            let rest = BytesMut::from(&self.inbox[..]);
            buffers::recycle(std::mem::replace(&mut self.inbox, rest).into());
        }
    }

    /// Charges what is held to `group` too, until the next [`send`](Self::send) has ended.
    pub(super) fn set_group_budget(&mut self, group: Option<Budget>) {
        self.group_charge = group.as_ref().map(Budget::open);
    }

    /// Makes sure that `bytes` are charged, until the next [`send`](Self::send) has ended.
    pub(super) fn charge(&mut self, bytes: usize) -> Result<()> {
        let covers = |charge: &mut Charge| {
            let more = bytes.saturating_sub(UNCHARGED + charge.bytes());
            more == 0 || charge.grow(more)
        };
        if covers(&mut self.charge) && self.group_charge.as_mut().is_none_or(covers) {
            return Ok(());
        }
        Err(ErrorKind::Overloaded
            .error("the host, or the service's group, holds all the messages that it has room for"))
    }

    /// Gives back the room of a call that has been answered, and takes room for a reply of `bytes`.
    pub(super) fn charge_reply(&mut self, bytes: usize) -> Result<Option<ResultCharge>> {
        if bytes <= UNCHARGED {
            return Ok(None);
        }
        self.had_large_message = true;
        let group = self.group_charge.as_ref().map(Charge::budget);
        let mut charge = ResultCharge::open(self.charge.budget(), group);
        self.release_charges();
        if charge.cover(bytes) {
            return Ok(Some(charge));
        }
        Err(ErrorKind::UnknownOutcome.error(
            "the call ran, and unread results leave the service's group, or the host, no room for this one",
        ))
    }

    pub(super) async fn send(&mut self, bytes: &[u8]) -> Result<()> {
        let writing = async {
            self.stream.write_all(bytes).await?;
            self.stream.flush().await
        };
        let written = timeout(time_for(bytes.len()), writing).await;
        self.release_charges();
        written.map_err(|_| too_slow())?.map_err(|why| self.broken(why))
    }

    pub(super) fn release_charges(&mut self) {
        self.group_charge = None;
        if self.charge.bytes() > 0 {
            self.charge.shrink_to(0);
        }
    }

    /// Resolves if the peer hangs up, and never if it sends more.
    pub(super) async fn closed(&mut self) -> Error {
        if self.inbox.is_empty()
            && let Err(error) = self.fill().await
        {
            return error;
        }
        std::future::pending().await
    }

    /// A Java client reads a refusal only after it has written its whole call. Closing before that
    /// would give it a broken pipe instead.
    pub(super) async fn linger(self) {
        let Self { mut stream, inbox, parser, .. } = self;
        drop((inbox, parser));
        _ = timeout(IO_TIMEOUT, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await;
    }

    async fn fill(&mut self) -> Result<()> {
        if self.inbox.capacity() - self.inbox.len() < MIN_READ / 4 {
            self.inbox.reserve(self.inbox.len().max(MIN_READ));
        }
        match self.stream.read_buf(&mut self.inbox).await.map_err(|why| self.broken(why))? {
            0 => Err(self.broken(io::ErrorKind::UnexpectedEof.into())),
            _ => Ok(()),
        }
    }

    fn broken(&mut self, why: io::Error) -> Error {
        self.got_tls_alert = is_tls_alert(&why);
        ErrorKind::UnknownOutcome.error(format!("the connection to the Java peer broke: {why}"))
    }
}

fn time_for(bytes: usize) -> Duration {
    IO_TIMEOUT + Duration::from_secs((bytes / MIN_RATE) as u64)
}

pub(super) fn too_slow() -> Error {
    ErrorKind::Deadline.error("the Java peer took too long")
}
