//! Where state lies in the store. This is a data format: every later version must read it.
//!
//! | row | value |
//! |---|---|
//! | PARTITION `a` name | an alarm: when it is due, when it rings next, its failures, the last of them as a string, its payload |
//! | PARTITION `d` text(bucket) name | the guest's bytes |
//! | PARTITION `r` SLOT | TIME, the request's SHA-256, a count of metadata pairs, the pairs, the reply |
//! | PARTITION `s` | the runs of the service's schedules, as JSON |
//! | PARTITION `u` | what the `a`, `d` and `s` rows weigh, then what the `r` rows weigh |
//! | `reply-age/` TIME PARTITION `r` SLOT | nothing: it orders the replies for expiry |
//! | `alarm-time/` the state's id, when it rings next, the rest of an `a` row | nothing: it orders a state's alarms |
//!
//! - PARTITION is `state/`, the state's 16-byte id, then a 0 byte, or a 1 byte and text(key).
//! - text(x) is x with each 0 byte written as 0 255, then 0 0. So no text is the start of another,
//!   and texts sort as their contents do.
//! - SLOT is the SHA-256 of text(caller) text(idempotency key).
//! - TIME is when the reply was stored, in milliseconds since 1970.
//! - A reply's last pair may be `\0signature`, and the function that it was made for, in base64.
//! - A number is 8 bytes, big-endian. A pair is two strings, each after its length.
//! - A row weighs its value, its bucket's name and its own name if it has them, and 32 bytes. The
//!   `u` row is there exactly when some other row of its partition is.

use base64::{Engine as _, engine::general_purpose::STANDARD as BASE64};
use bytes::{Buf as _, BufMut as _, Bytes};
use farcall_client::hosting::state::Place;
use farcall_wire::{Digest, Error, ErrorKind, ObjectId, Result, Signature};

use super::{Shard, StoredReply};

pub(super) const AGES: &[u8] = b"reply-age/";
/// When an alarm that has failed too often rings next.
pub(crate) const PARKED: u64 = u64::MAX;
const ALARM_TIMES: &[u8] = b"alarm-time/";
const SIGNATURE: &str = "\0signature";
const STATES: &[u8] = b"state/";
const KEY_AT: usize = STATES.len() + 16;
const ROW_WEIGHT: u64 = 32;

/// Whether the key is one of this module's.
pub(crate) fn is_of_state(key: &[u8]) -> bool {
    [STATES, AGES, ALARM_TIMES].iter().any(|prefix| key.starts_with(prefix))
}

/// The start of the rows of one partition.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Prefix(Box<[u8]>);

impl Prefix {
    pub fn new(state: ObjectId, key: Option<&str>) -> Self {
        let mut prefix = of_state(state);
        prefix.push(key.is_some().into());
        key.inspect(|key| put_text(&mut prefix, key));
        Self(prefix.into())
    }

    /// The partition that `row` belongs to, and the rest of the row.
    pub fn split(row: &[u8]) -> Result<(Self, &[u8])> {
        let rest = match row.get(KEY_AT..) {
            Some([0, rest @ ..]) => rest,
            Some([1, key @ ..]) => take_text(key)?.1,
            _ => return Err(damaged()),
        };
        Ok((Self(row[..row.len() - rest.len()].into()), rest))
    }

    pub fn state(&self) -> ObjectId {
        ObjectId::from_bytes(std::array::from_fn(|at| self.0[STATES.len() + at]))
    }

    fn key(&self) -> Option<String> {
        Some(take_text(self.0[KEY_AT..].strip_prefix(&[1])?).ok()?.0)
    }

    pub fn shard(&self) -> Shard {
        Shard::of(self.state(), self.key().as_deref())
    }

    pub fn alarm(&self, name: &str) -> Vec<u8> {
        [&self.0, &b"a"[..], name.as_bytes()].concat()
    }

    pub fn runs(&self) -> Vec<u8> {
        [&self.0, &b"s"[..]].concat()
    }

    /// Whether the row is the partition's own, and not an index's.
    pub fn holds(&self, row: &[u8]) -> bool {
        row.starts_with(&self.0)
    }

    pub fn is_of(&self, state: ObjectId) -> bool {
        self.0[STATES.len()..KEY_AT] == *state.as_bytes()
    }

    /// The start of the rows of every bucket.
    pub fn data(&self) -> Vec<u8> {
        [&self.0, &b"d"[..]].concat()
    }

    pub fn value(&self, bucket: &str, name: &str) -> Vec<u8> {
        let mut row = self.data();
        put_text(&mut row, bucket);
        row.extend(name.as_bytes());
        row
    }

    /// The bucket and the name that [`Self::value`] made `row` of.
    pub fn names(&self, row: &[u8]) -> Result<(String, String)> {
        let (bucket, name) = take_text(row.get(self.0.len() + 1..).ok_or_else(damaged)?)?;
        Ok((bucket, String::from_utf8(name.into()).map_err(|_| damaged())?))
    }

    pub fn reply(&self, caller: &str, idempotency_key: &str) -> Vec<u8> {
        let mut slot = Vec::new();
        put_text(&mut slot, caller);
        put_text(&mut slot, idempotency_key);
        [&self.0, &b"r"[..], Digest::of(&slot).as_bytes()].concat()
    }

    /// The usage row, which is the partition's last.
    pub fn usage(&self) -> Vec<u8> {
        [&self.0, &b"u"[..]].concat()
    }
}

/// What a partition's rows weigh.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Usage {
    pub data: u64,
    pub replies: u64,
}

impl Usage {
    pub fn encode(self) -> Option<Bytes> {
        let bytes = [self.data, self.replies].map(u64::to_be_bytes);
        (self != Self::default()).then(|| bytes.concat().into())
    }

    pub fn decode(mut bytes: Bytes) -> Result<Self> {
        Ok(Self { data: take_number(&mut bytes)?, replies: take_number(&mut bytes)? })
    }
}

/// The value of a reply's row.
#[derive(Debug, PartialEq)]
pub(crate) struct ReplyRow {
    pub time: u64,
    pub request: Digest,
    /// The version of the function that the request and the reply are in. Format 1 has none.
    pub signature: Option<Signature>,
    pub reply: StoredReply,
}

impl ReplyRow {
    pub fn encode(&self) -> Bytes {
        let mut bytes = Vec::new();
        bytes.put_u64(self.time);
        bytes.extend(self.request.as_bytes());
        let signature =
            self.signature.as_ref().map(|it| (SIGNATURE.into(), BASE64.encode(it.as_bytes())));
        let pairs = self.reply.metadata.iter().chain(&signature);
        bytes.put_u64(pairs.clone().count() as u64);
        pairs.flat_map(|(name, value)| [name, value]).for_each(|text| put_string(&mut bytes, text));
        bytes.extend_from_slice(&self.reply.bytes);
        bytes.into()
    }

    pub fn decode(mut bytes: Bytes) -> Result<Self> {
        let time = take_number(&mut bytes)?;
        let mut request = [0; 32];
        bytes.try_copy_to_slice(&mut request).map_err(|_| damaged())?;
        let mut metadata: Vec<_> = (0..take_number(&mut bytes)?)
            .map(|_| Ok((take_string(&mut bytes)?, take_string(&mut bytes)?)))
            .collect::<Result<_>>()?;
        let signature = metadata.pop_if(|(name, _)| name == SIGNATURE);
        let signature =
            signature.and_then(|(_, it)| Signature::from_bytes(&BASE64.decode(it).ok()?).ok());
        let reply = StoredReply { bytes, metadata };
        Ok(Self { time, request: Digest::from_bytes(request), signature, reply })
    }
}

/// The value of an alarm's row. Times are milliseconds since 1970.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Alarm {
    /// The time that the guest gave.
    pub due: u64,
    pub next: u64,
    pub failures: u32,
    pub last_failure: String,
    pub payload: Bytes,
}

impl Alarm {
    pub(super) fn encode(&self) -> Bytes {
        let mut bytes = [self.due, self.next, self.failures.into()].map(u64::to_be_bytes).concat();
        put_string(&mut bytes, &self.last_failure);
        bytes.extend_from_slice(&self.payload);
        bytes.into()
    }

    pub(super) fn decode(mut bytes: Bytes) -> Result<Self> {
        let (due, next) = (take_number(&mut bytes)?, take_number(&mut bytes)?);
        let failures = take_number(&mut bytes)?.try_into().map_err(|_| damaged())?;
        Ok(Self { due, next, failures, last_failure: take_string(&mut bytes)?, payload: bytes })
    }
}

/// The start of the rows that order a state's alarms.
pub(super) fn alarm_times_of(state: ObjectId) -> Vec<u8> {
    [ALARM_TIMES, state.as_bytes()].concat()
}

pub(super) fn alarm_time(time: u64, alarm_row: &[u8]) -> Vec<u8> {
    let (state, rest) = alarm_row[STATES.len()..].split_at(16);
    [ALARM_TIMES, state, &time.to_be_bytes(), rest].concat()
}

/// The time, the key and the name that [`alarm_time`] made `row` of.
pub(super) fn split_alarm_time(row: &[u8]) -> Result<(u64, Option<String>, String)> {
    let (time, rest) = row
        .get(ALARM_TIMES.len() + 16..)
        .and_then(<[u8]>::split_first_chunk)
        .ok_or_else(damaged)?;
    let alarm_row = [&[0; KEY_AT], rest].concat();
    let (prefix, [b'a', name @ ..]) = Prefix::split(&alarm_row)? else { return Err(damaged()) };
    Ok((
        u64::from_be_bytes(*time),
        prefix.key(),
        str::from_utf8(name).map_err(|_| damaged())?.into(),
    ))
}

/// The start of the rows of all of a state's partitions.
pub(super) fn of_state(state: ObjectId) -> Vec<u8> {
    [STATES, state.as_bytes()].concat()
}

/// Where the guest has the value in `row`, unless the row is the host's own.
pub(super) fn place(row: &[u8]) -> Result<Option<Place>> {
    let (prefix, [b'd', ..]) = Prefix::split(row)? else { return Ok(None) };
    let (bucket, name) = prefix.names(row)?;
    Ok(Some(Place { key: prefix.key(), bucket, name }))
}

pub(super) fn is_reply(row: &[u8]) -> bool {
    row.starts_with(STATES) && Prefix::split(row).is_ok_and(|(_, rest)| rest.starts_with(b"r"))
}

pub(super) fn age(time: u64, reply_row: &[u8]) -> Vec<u8> {
    [AGES, &time.to_be_bytes(), reply_row].concat()
}

/// What [`age`] made `row` of.
pub(super) fn split_age(row: &[u8]) -> Result<(u64, &[u8])> {
    let rest = row.strip_prefix(AGES).and_then(<[u8]>::split_first_chunk);
    rest.map(|(time, reply_row)| (u64::from_be_bytes(*time), reply_row)).ok_or_else(damaged)
}

pub(super) fn weight(bytes: usize) -> u64 {
    bytes as u64 + ROW_WEIGHT
}

fn put_text(row: &mut Vec<u8>, text: &str) {
    for byte in text.bytes() {
        row.push(byte);
        row.extend((byte == 0).then_some(255));
    }
    row.extend([0, 0]);
}

fn take_text(mut rest: &[u8]) -> Result<(String, &[u8])> {
    let mut text = Vec::new();
    loop {
        match rest {
            [0, 0, rest @ ..] => {
                return Ok((String::from_utf8(text).map_err(|_| damaged())?, rest));
            }
            [byte @ 0, 255, after @ ..] | [byte @ 1..=255, after @ ..] => {
                text.push(*byte);
                rest = after;
            }
            _ => return Err(damaged()),
        }
    }
}

fn put_string(bytes: &mut Vec<u8>, text: &str) {
    bytes.put_u64(text.len() as u64);
    bytes.extend(text.as_bytes());
}

fn take_number(bytes: &mut Bytes) -> Result<u64> {
    bytes.try_get_u64().map_err(|_| damaged())
}

fn take_string(bytes: &mut Bytes) -> Result<String> {
    let length = take_number(bytes)?;
    if length > bytes.len() as u64 {
        return Err(damaged());
    }
    String::from_utf8(bytes.split_to(length as usize).into()).map_err(|_| damaged())
}

pub(super) fn damaged() -> Error {
    ErrorKind::Storage
        .error("a row of the service's state is damaged")
        .with_help("restore the host's data folder from a backup")
}
