//! Moves one connection's bytes: reads and acts on frames, serves calls, writes, and keeps time.
//!
//! It never stops reading, since the reply that would empty a full queue may be the next frame.

use std::{
    collections::HashMap,
    io::IoSlice,
    ops::Range,
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use farcall_wire::{
    Error, ErrorKind, Malformed, Result, buffers,
    protocol::{Frame, GREETING, Hello, MAX_FRAME, MessageId},
};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    time::{Instant, Interval, MissedTickBehavior},
};

use super::{KeepAlive, Link, admission, incoming::Incoming, outgoing::Arriving, pace::Pace};
use crate::{Reply, busy_poll::BusyPoll, caller::Connection, tls};

/// How long a peer may take to greet.
pub(super) const GREETING_TIME: Duration = Duration::from_secs(10);
/// The most bytes of frames that may be queued for a peer that does not read them.
const MAX_BACKLOG: usize = 64 << 20;
const IDLE_BUFFER: usize = 4 << 10;
/// Where reading starts in a large buffer. Such a buffer begins 16 bytes into a page, and AMD's processors
/// copy four times slower to a place that is 1 to 31 bytes further into its page than the source is.
const LARGE_READ_OFFSET: usize = 512;
/// Rounds of reading and writing before other tasks get a turn.
const ROUNDS: usize = 8;
/// How long calls are served before their replies are written, so that the peer need not wait for them all.
const SLICE: Duration = Duration::from_micros(50);
/// About what a lease takes in the tables, with a small object behind it.
const LEASE_WEIGHT: usize = 256;

/// Any byte stream.
pub trait Stream: AsyncRead + AsyncWrite + Send + 'static {}

impl<T: AsyncRead + AsyncWrite + Send + 'static> Stream for T {}

/// Why a connection ended.
pub(super) enum Ending {
    /// This end owes no replies, and is leaving.
    Left,
    /// The peer is leaving, and has answered every call that it ran.
    PeerLeft,
    /// The peer is no farcall host, or turned this connection away. No call has run.
    Refused(Error),
    /// The peer broke the protocol, and is to be told how.
    Faulted(Error),
    /// The socket failed, fell silent or was replaced; or the peer gave this reason.
    Broke(Option<Error>),
}

pub(super) struct Driver {
    link: Arc<Link>,
    pub(super) stream: Pin<Box<dyn Stream>>,
    /// The peer's hello, once it has come.
    pub(super) hello: Option<Hello>,
    greeted: bool,
    input: Vec<u8>,
    /// The part of `input` that has been read, and not acted on.
    unused: Range<usize>,
    /// Whether `unused` holds whole frames, which were left for the next round.
    is_interrupted: bool,
    pace: Pace,
    output: Vec<u8>,
    /// A chunk of values, which is written after `output`.
    bulk: Bytes,
    written: usize,
    flushed: bool,
    keep_alives: Vec<KeepAlive>,
    incoming: Incoming,
    replies: HashMap<u64, Arriving>,
    ticks: Interval,
    /// The peer's silence is counted in ticks, so that time when this process was stopped is left out.
    pub(super) silence: Duration,
    stall: Duration,
    idle_ticks: u32,
    wrote: bool,
    busy_poll: BusyPoll,
    /// Whether this end has written since it last read, so that the peer is likely to answer.
    expects_bytes: bool,
    /// Whether this turn has woken a caller, which may be waiting for this very thread.
    woke_caller: bool,
}

impl Driver {
    /// `hello` is given if the peer's greeting has been read already.
    pub(super) fn new(
        link: Arc<Link>,
        stream: Pin<Box<dyn Stream>>,
        connection: Arc<Connection>,
        hello: Option<Hello>,
    ) -> Self {
        let mut output = GREETING.to_vec();
        let (lease, attempt) = (link.silence_limit(true), link.lock().attempt);
        Frame::Hello(Hello { session: link.session, lease, attempt }).write(&mut output);
        Self {
            ticks: ticks(&link, hello),
            incoming: Incoming::new(link.clone(), connection),
            busy_poll: BusyPoll::new(&link.client),
            expects_bytes: false,
            woke_caller: false,
            link,
            stream,
            hello,
            greeted: hello.is_some(),
            input: vec![0; IDLE_BUFFER],
            unused: 0..0,
            is_interrupted: false,
            pace: Pace::default(),
            bulk: Bytes::new(),
            output,
            written: 0,
            flushed: false,
            keep_alives: Vec::new(),
            replies: HashMap::new(),
            silence: Duration::ZERO,
            stall: Duration::ZERO,
            idle_ticks: 0,
            wrote: false,
        }
    }

    /// Runs until the connection ends.
    pub(super) async fn run(&mut self) -> Ending {
        std::future::poll_fn(|cx| self.turn(cx).map_or_else(Poll::Ready, |()| Poll::Pending)).await
    }

    /// Returns the stream, and the rest of a write that was under way.
    pub(super) fn into_parts(mut self) -> (Pin<Box<dyn Stream>>, Vec<u8>) {
        self.release_spare_buffers();
        self.output.extend(self.bulk);
        self.output.drain(..self.written);
        (self.stream, self.output)
    }

    fn turn(&mut self, cx: &mut Context<'_>) -> Result<(), Ending> {
        self.woke_caller = false;
        self.busy_poll.waited_for_task();
        let mut rounds = 0;
        while rounds < ROUNDS {
            rounds += 1;
            let read = self.read(cx)?;
            let answered = self.incoming.poll(cx);
            let more_to_write = match self.write(cx) {
                // What has been read may hold one-way calls of a peer that has left, and they must run.
                Err(Ending::Broke(None)) if self.is_interrupted => true,
                wrote => wrote?,
            };
            if more_to_write {
                break;
            }
            if !(read || answered || self.tick(cx)?) {
                if !self.poll_for_bytes(cx)? {
                    return Ok(());
                }
                // Polling has found no other work for this thread, and bounds its own time.
                rounds = 0;
            }
        }
        self.tick(cx)?;
        // Unlike a plain wake, this has the runtime look at its sockets first. Without that, no frame
        // is read for as long as a large message is being written.
        _ = pin!(tokio::task::yield_now()).poll(cx);
        Ok(())
    }

    /// Polls, if the peer is the next to act. Returns whether anything came.
    fn poll_for_bytes(&mut self, cx: &mut Context<'_>) -> Result<bool, Ending> {
        if self.expects_bytes && self.flushed && !self.woke_caller && self.incoming.is_idle() {
            while self.busy_poll.wait(cx, || !self.link.lock().outbox.is_empty()) {
                if self.read(cx)? {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    /// Returns whether anything came.
    fn read(&mut self, cx: &mut Context<'_>) -> Result<bool, Ending> {
        let count = if self.is_interrupted { 0 } else { self.fill(cx)? };
        if count == 0 && !self.is_interrupted {
            return Ok(false);
        }
        let input = std::mem::take(&mut self.input);
        let used = self.take_frames(&input[self.unused.clone()]);
        self.input = input;
        // One-way calls that came ahead of a `Goodbye` must start before it is acted on.
        self.incoming.catch_up();
        self.incoming.forget_target();
        let used = used?;
        self.unused.start += used;
        if self.is_interrupted {
            return Ok(true);
        }
        if self.incoming.is_receiving() || !self.replies.is_empty() || (used == 0 && count > 0) {
            self.pace.fell_behind(count, std::time::Instant::now()).map_err(Ending::Faulted)?;
        } else {
            self.pace.caught_up();
        }
        if self.unused.end == self.input.len() {
            self.input.resize((self.input.len() * 4).min(2 * MAX_FRAME), 0);
        }
        let start = if self.input.len() >= MAX_FRAME { LARGE_READ_OFFSET } else { 0 };
        if self.unused.start != start {
            self.input.copy_within(self.unused.clone(), start);
            self.unused = start..start + self.unused.len();
        }
        Ok(true)
    }

    /// Returns how many bytes came.
    fn fill(&mut self, cx: &mut Context<'_>) -> Result<usize, Ending> {
        let mut room = ReadBuf::new(&mut self.input[self.unused.end..]);
        match self.busy_poll.read(|| self.stream.as_mut().poll_read(cx, &mut room)) {
            Poll::Pending => Ok(0),
            Poll::Ready(Ok(())) if !room.filled().is_empty() => {
                self.unused.end += room.filled().len();
                (self.silence, self.expects_bytes) = (Duration::ZERO, false);
                Ok(room.filled().len())
            }
            // In TLS 1.3 a host refuses a client's certificate after the client's handshake is done.
            Poll::Ready(Err(why)) if !self.greeted => {
                let refusal = self.link.address().and_then(|address| tls::explain(address, &why));
                Err(refusal.map_or(Ending::Broke(None), Ending::Refused))
            }
            Poll::Ready(_) => Err(Ending::Broke(None)),
        }
    }

    /// Acts on the whole frames in `bytes`, or on as many as a slice of time has room for, and returns their length.
    fn take_frames(&mut self, bytes: &[u8]) -> Result<usize, Ending> {
        let (mut used, mut calls, mut began) = (0, 0, None);
        self.is_interrupted = false;
        if !self.greeted {
            check_greeting(bytes).map_err(|why| Ending::Refused(why.at(&self.link.peer_name())))?;
            if bytes.len() < GREETING.len() {
                return Ok(0);
            }
            (self.greeted, used) = (true, GREETING.len());
        }
        let faulted = |malformed: Malformed| Ending::Faulted(malformed.into());
        while let Some(whole) = Frame::measure(&bytes[used..])
            .map_err(faulted)?
            .and_then(|size| bytes[used..].get(..size))
        {
            let frame = Frame::parse(whole).map_err(faulted)?;
            if matches!(frame, Frame::Call(..)) {
                calls += 1;
                // A lone call is not worth a look at the clock.
                if calls % 4 == 2
                    && began.get_or_insert_with(std::time::Instant::now).elapsed() > SLICE
                {
                    self.is_interrupted = true;
                    break;
                }
            }
            used += whole.len();
            match (frame, self.hello) {
                (Frame::Goodbye(None), _) => return Err(Ending::PeerLeft),
                (Frame::Goodbye(Some(refusal)), None) => return Err(Ending::Refused(refusal)),
                (Frame::Goodbye(reason), Some(_)) => return Err(Ending::Broke(reason)),
                (Frame::Hello(hello), None) => {
                    (self.hello, self.ticks) = (Some(hello), ticks(&self.link, Some(hello)));
                    self.link.open();
                }
                (frame, Some(_)) => self.act_on(frame).map_err(Ending::Faulted)?,
                (_, None) => return Err(faulted(Malformed("the first frame is not a hello"))),
            }
        }
        Ok(used)
    }

    fn act_on(&mut self, frame: Frame<'_>) -> Result<()> {
        match frame {
            Frame::Call(head, bytes) => self.incoming.begin(head, bytes)?,
            Frame::Chunk(MessageId::Call(id), bytes) => self.incoming.chunk(id, bytes)?,
            Frame::Reply(head, _) if self.replies.contains_key(&head.id) => {
                return Err(Malformed("a call is answered twice").into());
            }
            Frame::Reply(head, bytes) => {
                if self.link.take_small_reply(&head, bytes)? {
                    (self.idle_ticks, self.woke_caller) = (0, true);
                    return Ok(());
                }
                self.continue_reply(head.id, self.link.begin_reply(head, bytes.len())?, bytes)?
            }
            Frame::Chunk(MessageId::Reply(id), bytes) => {
                let arriving =
                    self.replies.remove(&id).ok_or(Malformed("a chunk belongs to no reply"))?;
                self.continue_reply(id, arriving, bytes)?;
            }
            Frame::Cancel(id) => self.incoming.cancel(id),
            Frame::Define(signature) => self.incoming.signatures.define(signature)?,
            Frame::Token(token) => self.incoming.identify(token),
            Frame::Forget => self.incoming.signatures = Default::default(),
            Frame::Release(route) => {
                self.incoming.forget_target();
                let _last = self.link.lock().exports.release(route);
            }
            Frame::Keep(route, count) => self.link.keep(route, count),
            Frame::Resumed => {
                self.incoming.forget_target();
                let _lost = self.link.lock().exports.resume();
            }
            Frame::Hello(_) => return Err(Malformed("a second hello").into()),
            _ => {}
        }
        Ok(())
    }

    fn continue_reply(&mut self, id: u64, mut arriving: Arriving, bytes: &[u8]) -> Result<()> {
        self.idle_ticks = 0;
        arriving.body.append(bytes)?;
        if arriving.body.is_complete() {
            self.woke_caller = true;
            return self.link.finish_reply(id, arriving);
        }
        self.replies.insert(id, arriving);
        Ok(())
    }

    /// Writes one batch, and returns whether to come round again.
    fn write(&mut self, cx: &mut Context<'_>) -> Result<bool, Ending> {
        let more = self.refill(cx)?;
        if self.flushed {
            return Ok(false);
        }
        while self.written < self.output.len() + self.bulk.len() {
            let (frames, stream) =
                (self.output.get(self.written..).unwrap_or_default(), self.stream.as_mut());
            let bulk = &self.bulk[self.written.saturating_sub(self.output.len())..];
            let wrote = match bulk {
                [] => stream.poll_write(cx, frames),
                _ => stream.poll_write_vectored(cx, &[frames, bulk].map(IoSlice::new)),
            };
            match wrote {
                Poll::Pending => return Ok(false),
                Poll::Ready(Ok(count @ 1..)) => self.written += count,
                Poll::Ready(_) => return Err(Ending::Broke(None)),
            }
            (self.wrote, self.expects_bytes, self.stall) = (true, true, Duration::ZERO);
        }
        match self.stream.as_mut().poll_flush(cx) {
            Poll::Pending => return Ok(false),
            Poll::Ready(flushed) => flushed.map_err(|_| Ending::Broke(None))?,
        }
        self.output.clear();
        self.bulk = Bytes::new();
        (self.written, self.flushed) = (0, true);
        for caller in self.keep_alives.drain(..).filter_map(|keep_alive| keep_alive.written) {
            self.woke_caller = true;
            _ = caller.send(Ok(Reply::default()));
        }
        Ok(more)
    }

    /// Takes the next batch if the last has gone. Returns whether more is queued, or the link is closing.
    fn refill(&mut self, cx: &mut Context<'_>) -> Result<bool, Ending> {
        let mut state = self.link.lock();
        if !state.driver.as_ref().is_some_and(|waker| waker.will_wake(cx.waker())) {
            state.driver = Some(cx.waker().clone());
        }
        if state.aborted || state.arrival.is_some() {
            return Err(Ending::Broke(None));
        }
        if state.outbox.backlog() > MAX_BACKLOG {
            return Err(Ending::Faulted(
                ErrorKind::Overloaded.error("the peer does not read what it asks for"),
            ));
        }
        if state.evicted {
            return Err(Ending::Faulted(admission::evicted()));
        }
        let closed = self.link.client.is_closed();
        if self.flushed && !state.outbox.is_empty() {
            self.bulk = state.outbox.take(&mut self.output, &mut self.keep_alives);
            self.flushed = false;
        } else if self.flushed && closed && self.incoming.is_idle() && !state.outgoing.has_waiting()
        {
            state.open = false;
            return Err(Ending::Left);
        }
        let tables = (state.exports.len() + state.imports.len()) * LEASE_WEIGHT + state.origins.1;
        let (queued, more) = (state.outbox.backlog(), closed || !state.outbox.is_empty());
        drop(state);
        let buffers = self.input.len() + self.output.capacity();
        self.link.weigh(tables + 2 * queued + buffers + self.incoming.weight());
        Ok(more)
    }

    /// Spare buffers belong to the process, so only a connection that had large messages frees them.
    fn release_spare_buffers(&self) {
        if self.input.len() >= MAX_FRAME {
            buffers::release();
        }
    }

    /// Returns whether time has passed.
    fn tick(&mut self, cx: &mut Context<'_>) -> Result<bool, Ending> {
        if self.ticks.poll_tick(cx).is_pending() {
            return Ok(false);
        }
        let silence_limit = self.link.silence_limit(self.hello.is_some());
        if self.silence >= silence_limit || self.stall >= silence_limit {
            let why = format!(
                "{} was silent, or did not read, for {silence_limit:?}",
                self.link.peer_name()
            );
            return Err(Ending::Broke(Some(ErrorKind::Unreachable.error(why))));
        }
        self.silence += self.ticks.period();
        self.stall = if self.flushed { Duration::ZERO } else { self.stall + self.ticks.period() };
        self.idle_ticks += 1;
        let mut state = self.link.lock();
        let unused =
            state.exports.is_empty() && state.imports.is_empty() && state.outgoing.is_idle();
        if self.link.address.is_some()
            && self.idle_ticks > 2
            && unused
            && self.flushed
            && self.incoming.is_idle()
        {
            state.open = false;
            return Err(Ending::Left);
        }
        if !std::mem::take(&mut self.wrote) && self.flushed {
            state.outbox.shrink();
            state.outbox.push(&Frame::Ping);
            self.output = Vec::new();
            self.release_spare_buffers();
            self.input.truncate(IDLE_BUFFER.max(self.unused.end + 1));
            self.input.shrink_to_fit();
        }
        Ok(true)
    }
}

/// Ticks often enough that each end hears from the other twice within its lease time.
fn ticks(link: &Link, hello: Option<Hello>) -> Interval {
    let lease =
        link.silence_limit(true).min(hello.map_or(link.silence_limit(false), |hello| hello.lease));
    let period = (lease / 4).clamp(Duration::from_millis(10), Duration::from_secs(60));
    let mut ticks = tokio::time::interval_at(Instant::now() + period, period);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    ticks
}

/// Checks as much of a greeting as has come.
pub(super) fn check_greeting(bytes: &[u8]) -> Result<()> {
    let (version, magic) = (GREETING[GREETING.len() - 1], &GREETING[..GREETING.len() - 1]);
    let seen = &bytes[..bytes.len().min(magic.len())];
    match bytes.get(magic.len()) {
        _ if !magic.starts_with(seen) => Err(ErrorKind::Unreachable
            .error(format!(
                "it does not speak farcall: it began with \"{}\"",
                bytes[..bytes.len().min(16)].escape_ascii()
            ))
            .with_help("check the port; `farcall serve` prints its address when it starts")),
        Some(other) if *other != version => Err(ErrorKind::Unreachable
            .error(format!(
                "one end speaks version {other} of the protocol, and the other version {version}"
            ))
            .with_help("upgrade the older farcall")),
        _ => Ok(()),
    }
}
