//! Frames: a little-endian `u32` length, a type byte, and the type's fields.

use std::time::Duration;

use super::MAX_ENVELOPE;
use crate::{Error, Malformed, ObjectId, Reader, Writer};

/// What each end sends first. The last byte is the protocol's version.
pub const GREETING: [u8; 8] = *b"farcall\x01";

/// The longest frame, not counting its length.
pub const MAX_FRAME: usize = 256 << 10;

/// The most bytes of values in one call or reply. An object may accept fewer.
pub const MAX_MESSAGE: usize = 1 << 30;

/// The most bytes in a token.
pub const MAX_TOKEN: usize = 1024;

/// One frame. Its bytes are borrowed from the read buffer.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Frame<'a> {
    /// Follows the greeting.
    Hello(Hello),
    /// The last frame. Without an error, all leases end and no unanswered call has run.
    Goodbye(Option<Error>),
    /// A sign of life, which renews every lease.
    Ping,
    /// Gives this signature the next function number.
    Define(&'a [u8]),
    /// Starts the function numbers again.
    Forget,
    /// A call, and the start of its body.
    Call(CallHead, &'a [u8]),
    /// A reply, and the start of its body.
    Reply(ReplyHead, &'a [u8]),
    /// More of a body.
    Chunk(MessageId, &'a [u8]),
    /// The caller has stopped waiting. A reply is still owed.
    Cancel(u64),
    /// Gives up one lease on a route.
    Release(ObjectId),
    /// On a new connection: the sender still holds this many leases on a route.
    Keep(ObjectId, u64),
    /// Ends the `Keep` frames: what they did not name is released.
    Resumed,
    /// The sender's token, for the calls whose heads follow on this connection.
    Token(&'a str),
    /// A frame from a later version, marked as safe to skip.
    Optional,
}

/// Who is at one end of a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hello {
    /// The dialler's secret. A new connection that gives it takes over the old one's leases.
    pub session: [u8; 16],
    /// How long the sender lets its peer be silent.
    pub lease: Duration,
    /// Counts the dialler's connections, so that one that was held up cannot replace a later one.
    pub attempt: u64,
}

/// What a receiver must know of a call in the order sent, ahead of a body that may come in chunks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CallHead {
    /// Chosen by the caller, and repeated in the reply.
    pub id: u64,
    /// An object id, a route, or a promise.
    pub target: ObjectId,
    /// The function's number, from a `Define` frame.
    pub function: u32,
    /// The caller wants no result, and the call outlives the connection.
    pub one_way: bool,
    /// Another call is waiting for this one, so it may use the reserved credit.
    pub nested: bool,
    /// The sender passes it on for someone else, so its token and certificate do not apply.
    pub relayed: bool,
    /// How long the caller will wait.
    pub timeout: Option<Duration>,
    /// The name under which the result's object may be called before it is returned.
    pub promise: Option<Pipelined>,
    /// The size of the body.
    pub lengths: Lengths,
}

/// Asks the receiver to lend the first reference in a call's result under a route of the caller's choice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pipelined {
    /// The route.
    pub route: ObjectId,
    /// The byte that the result must start with: the `ok` or `some` that holds the object.
    pub case: Option<u8>,
}

/// The start of a reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReplyHead {
    /// The id of the call that is answered.
    pub id: u64,
    /// The values are an [`Error`], not the result.
    pub failed: bool,
    /// The size of the body.
    pub lengths: Lengths,
}

/// A body is an envelope and then the values.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Lengths {
    /// Bytes of envelope.
    pub envelope: usize,
    /// Bytes of values.
    pub values: usize,
}

/// Which body a chunk belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "each holds the call's id")]
pub enum MessageId {
    Call(u64),
    Reply(u64),
}

const HELLO: u8 = 0;
const GOODBYE: u8 = 1;
const PING: u8 = 2;
const DEFINE: u8 = 3;
const FORGET: u8 = 4;
const CALL: u8 = 5;
const REPLY: u8 = 6;
const CALL_CHUNK: u8 = 7;
const REPLY_CHUNK: u8 = 8;
const CANCEL: u8 = 9;
const RELEASE: u8 = 10;
const KEEP: u8 = 11;
const RESUMED: u8 = 12;
const TOKEN: u8 = 13;
const FIRST_OPTIONAL: u8 = 128;

const ONE_WAY: u8 = 1;
const NESTED: u8 = 2;
const HAS_TIMEOUT: u8 = 4;
const HAS_PROMISE: u8 = 8;
const RELAYED: u8 = 16;

impl<'a> Frame<'a> {
    /// The size of the frame that `bytes` start with, its length included, once the length is there.
    pub fn measure(bytes: &[u8]) -> Result<Option<usize>, Malformed> {
        match bytes.first_chunk().map(|length| u32::from_le_bytes(*length) as usize) {
            Some(length) if length > MAX_FRAME => Err(Malformed("a frame is longer than 256 KiB")),
            length => Ok(length.map(|length| length + 4)),
        }
    }

    /// Parses one whole frame, as [`measure`](Self::measure) sized it.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let reader = &mut Reader::new(bytes);
        reader.take(4)?;
        let id = |reader: &mut Reader<'_>| reader.array().map(ObjectId::from_bytes);
        // Bytes after the last field are for later versions.
        Ok(match reader.byte()? {
            HELLO => Self::Hello(Hello {
                session: reader.array()?,
                lease: Duration::from_millis(reader.unsigned::<u32>()?.into()),
                attempt: reader.unsigned()?,
            }),
            GOODBYE => Self::Goodbye(reader.option(Error::read)?),
            PING => Self::Ping,
            DEFINE => Self::Define(reader.rest()),
            FORGET => Self::Forget,
            CALL => Self::Call(CallHead::read(reader)?, reader.rest()),
            REPLY => {
                let head = ReplyHead {
                    id: reader.unsigned()?,
                    failed: reader.bool()?,
                    lengths: Lengths::read(reader)?,
                };
                Self::Reply(head, reader.rest())
            }
            CALL_CHUNK => Self::Chunk(MessageId::Call(reader.unsigned()?), reader.rest()),
            REPLY_CHUNK => Self::Chunk(MessageId::Reply(reader.unsigned()?), reader.rest()),
            CANCEL => Self::Cancel(reader.unsigned()?),
            RELEASE => Self::Release(id(reader)?),
            KEEP => Self::Keep(id(reader)?, reader.unsigned()?),
            RESUMED => Self::Resumed,
            TOKEN => match std::str::from_utf8(reader.rest()) {
                Ok(token) if token.len() <= MAX_TOKEN => Self::Token(token),
                _ => return Err(Malformed("a token is over 1 KiB, or is not UTF-8")),
            },
            FIRST_OPTIONAL.. => Self::Optional,
            _ => return Err(Malformed("a frame is of an unknown type")),
        })
    }

    /// Appends the frame's encoding.
    pub fn write(&self, out: &mut Vec<u8>) {
        self.write_ahead_of(out, 0);
    }

    /// Appends the frame, with a length that counts `more` bytes which the caller writes after it.
    pub(crate) fn write_ahead_of(&self, out: &mut Vec<u8>, more: usize) {
        let start = out.len();
        out.extend([0; 5]);
        let (kind, tail) = self.write_fields(out);
        out.extend_from_slice(tail);
        let length = (out.len() + more - start - 4) as u32;
        out[start..start + 4].copy_from_slice(&length.to_le_bytes());
        out[start + 4] = kind;
    }

    fn write_fields(&self, out: &mut Vec<u8>) -> (u8, &'a [u8]) {
        match *self {
            Self::Hello(hello) => {
                out.extend(hello.session);
                out.put_unsigned(hello.lease.as_millis().min(u32::MAX.into()) as u64);
                out.put_unsigned(hello.attempt);
                (HELLO, &[])
            }
            Self::Goodbye(ref error) => {
                out.put_option(error.as_ref(), |out, error| error.write(out));
                (GOODBYE, &[])
            }
            Self::Call(ref head, body) => {
                head.write(out);
                (CALL, body)
            }
            Self::Reply(head, body) => {
                out.put_unsigned(head.id);
                out.push(head.failed.into());
                head.lengths.write(out);
                (REPLY, body)
            }
            Self::Chunk(message @ (MessageId::Call(id) | MessageId::Reply(id)), body) => {
                out.put_unsigned(id);
                (if message == MessageId::Call(id) { CALL_CHUNK } else { REPLY_CHUNK }, body)
            }
            Self::Cancel(id) => {
                out.put_unsigned(id);
                (CANCEL, &[])
            }
            Self::Release(route) => {
                out.extend(route.as_bytes());
                (RELEASE, &[])
            }
            Self::Keep(route, count) => {
                out.extend(route.as_bytes());
                out.put_unsigned(count);
                (KEEP, &[])
            }
            Self::Define(signature) => (DEFINE, signature),
            Self::Token(token) => (TOKEN, token.as_bytes()),
            Self::Ping => (PING, &[]),
            Self::Forget => (FORGET, &[]),
            Self::Resumed => (RESUMED, &[]),
            Self::Optional => (FIRST_OPTIONAL, &[]),
        }
    }
}

impl CallHead {
    fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let (id, flags) = (reader.unsigned()?, reader.byte()?);
        if flags & !(ONE_WAY | NESTED | HAS_TIMEOUT | HAS_PROMISE | RELAYED) != 0 {
            return Err(Malformed("a call has an unknown flag"));
        }
        let (target, function) = (ObjectId::from_bytes(reader.array()?), reader.unsigned()?);
        let timeout = (flags & HAS_TIMEOUT != 0)
            .then(|| reader.unsigned().map(Duration::from_micros))
            .transpose()?;
        let promise = match flags & HAS_PROMISE {
            0 => None,
            _ => Some(Pipelined {
                route: ObjectId::from_bytes(reader.array()?),
                case: reader.option(Reader::byte)?,
            }),
        };
        let (one_way, nested) = (flags & ONE_WAY != 0, flags & NESTED != 0);
        Ok(Self {
            id,
            target,
            function,
            one_way,
            nested,
            relayed: flags & RELAYED != 0,
            timeout,
            promise,
            lengths: Lengths::read(reader)?,
        })
    }

    fn write(&self, out: &mut Vec<u8>) {
        out.put_unsigned(self.id);
        let flag = |set: bool, bit: u8| if set { bit } else { 0 };
        out.push(
            flag(self.one_way, ONE_WAY)
                | flag(self.nested, NESTED)
                | flag(self.relayed, RELAYED)
                | flag(self.timeout.is_some(), HAS_TIMEOUT)
                | flag(self.promise.is_some(), HAS_PROMISE),
        );
        out.extend(self.target.as_bytes());
        out.put_unsigned(self.function.into());
        if let Some(timeout) = self.timeout {
            out.put_unsigned(u64::try_from(timeout.as_micros()).unwrap_or(u64::MAX));
        }
        if let Some(promise) = self.promise {
            out.extend(promise.route.as_bytes());
            out.put_option(promise.case, Vec::push);
        }
        self.lengths.write(out);
    }
}

impl Lengths {
    /// The whole body.
    pub fn total(&self) -> usize {
        self.envelope + self.values
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        match (reader.unsigned()?, reader.unsigned()?) {
            (envelope @ ..=MAX_ENVELOPE, values @ ..=MAX_MESSAGE) => Ok(Self { envelope, values }),
            _ => Err(Malformed("a message is longer than 1 GiB, or its envelope than 32 MiB")),
        }
    }

    fn write(&self, out: &mut Vec<u8>) {
        out.put_unsigned(self.envelope as u64);
        out.put_unsigned(self.values as u64);
    }
}
