//! What one end has yet to write. Frames leave in order; large bodies follow their heads in
//! chunks, taking turns, so that they hold up nothing small.

use std::collections::VecDeque;

use bytes::Bytes;

use super::{CallHead, Frame, Lengths, MessageId, ReplyHead};
use crate::Error;

/// A chunk and its frame just fill four loopback packets. A little more would cost a fifth, and a
/// wake-up.
const CHUNK: usize = 255 << 10;
/// The frames before a whole chunk are padded to this length. A large body begins 16 bytes into a page, and
/// AMD's processors copy four times slower to a place that is 1 to 31 bytes further into its page.
const MIN_AHEAD_OF_CHUNK: usize = 48;
/// A larger body is not copied into the queue.
const MOST_COPIED: usize = 128 << 10;
/// A body this small always goes with its head.
const TINY: usize = 512;
/// A body that may be copied goes with its head while fewer bytes than this are queued.
const INLINE_BACKLOG: usize = 512 << 10;

/// The queue of frames. A `T` is kept with each message, and is handed back with the message's last
/// byte.
#[derive(Debug)]
pub struct Outbox<T> {
    frames: Vec<u8>,
    keep_alives: Vec<T>,
    bodies: VecDeque<Chunked<T>>,
}

/// The start of a call or a reply.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs, reason = "named after what they hold")]
pub enum Head {
    Call(CallHead),
    Reply(ReplyHead),
}

#[derive(Debug)]
struct Chunked<T> {
    id: MessageId,
    envelope: Bytes,
    values: Bytes,
    keep_alive: Option<T>,
}

impl<T> Default for Outbox<T> {
    fn default() -> Self {
        Self { frames: Vec::new(), keep_alives: Vec::new(), bodies: VecDeque::new() }
    }
}

impl<T> Outbox<T> {
    /// Queues a frame.
    pub fn push(&mut self, frame: &Frame<'_>) {
        frame.write(&mut self.frames);
    }

    /// Whether a body of `size` would be copied into the queue whole, and not kept for later.
    pub fn takes_whole(&self, size: usize) -> bool {
        size <= TINY || (size <= MOST_COPIED && self.frames.len() < INLINE_BACKLOG)
    }

    /// Queues a message. The head's lengths are those of `envelope` and `values`.
    pub fn push_message(
        &mut self,
        head: Head,
        envelope: &Bytes,
        values: &Bytes,
        keep_alive: Option<T>,
    ) {
        let whole = self.takes_whole(envelope.len() + values.len());
        let (first, second): (&[u8], &[u8]) = if whole { (envelope, values) } else { (&[], &[]) };
        let (frame, id) = match head {
            Head::Call(head) => (Frame::Call(head, first), MessageId::Call(head.id)),
            Head::Reply(head) => (Frame::Reply(head, first), MessageId::Reply(head.id)),
        };
        frame.write_ahead_of(&mut self.frames, second.len());
        self.frames.extend_from_slice(second);
        if whole {
            self.keep_alives.extend(keep_alive);
        } else {
            self.bodies.push_back(Chunked {
                id,
                envelope: envelope.clone(),
                values: values.clone(),
                keep_alive,
            });
        }
    }

    /// Queues a reply that says why a call failed. It counts as backlog, however much of that there is.
    pub fn push_failure(&mut self, id: u64, error: &Error) {
        let mut bytes = Vec::new();
        error.write(&mut bytes);
        let mut chunks = bytes.chunks(CHUNK);
        let head =
            ReplyHead { id, failed: true, lengths: Lengths { envelope: 0, values: bytes.len() } };
        self.push(&Frame::Reply(head, chunks.next().unwrap_or_default()));
        chunks.for_each(|chunk| self.push(&Frame::Chunk(MessageId::Reply(id), chunk)));
    }

    /// Moves the queued frames, and one chunk, into `out`, which must be empty. The chunk's values are
    /// returned and not copied: they are written after `out`. `keep_alives` gets those of the messages that end there.
    #[must_use]
    pub fn take(&mut self, out: &mut Vec<u8>, keep_alives: &mut Vec<T>) -> Bytes {
        std::mem::swap(out, &mut self.frames);
        keep_alives.append(&mut self.keep_alives);
        let Some(mut body) = self.bodies.pop_front() else { return Bytes::new() };
        let envelope = body.envelope.split_to(body.envelope.len().min(CHUNK));
        let values = body.values.split_to(body.values.len().min(CHUNK - envelope.len()));
        while values.len() == CHUNK && (1..MIN_AHEAD_OF_CHUNK).contains(&out.len()) {
            Frame::Ping.write(out);
        }
        Frame::Chunk(body.id, &envelope).write_ahead_of(out, values.len());
        if body.envelope.is_empty() && body.values.is_empty() {
            keep_alives.extend(body.keep_alive);
        } else {
            self.bodies.push_back(body);
        }
        values
    }

    /// Whether some of a message's body is still to be taken.
    pub fn is_sending(&self, id: MessageId) -> bool {
        self.bodies.iter().any(|body| body.id == id)
    }

    /// Whether there is nothing to write.
    pub fn is_empty(&self) -> bool {
        self.frames.is_empty() && self.bodies.is_empty()
    }

    /// The bytes of frames that are queued. It grows without end if the peer asks and never reads.
    pub fn backlog(&self) -> usize {
        self.frames.len()
    }

    /// Gives back memory after a burst.
    pub fn shrink(&mut self) {
        self.frames.shrink_to_fit();
    }
}
