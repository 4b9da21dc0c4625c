//! Bodies in memory. All that a door holds, in both directions, is charged to its budget, and to
//! that of the service's group.

use std::{io, time::Duration};

use bytes::Bytes;
use farcall_wire::{
    ErrorKind,
    protocol::{Budget, Charge, ResultCharge},
    text::Size,
};
use http::StatusCode;
use http_body_util::BodyExt as _;
use hyper::body::{Body as _, Incoming};
use tokio::time::{Instant, timeout, timeout_at};

use super::problem::Problem;

pub(super) const MAX_BODY: usize = 512 << 20;
/// Smaller buffers are bounded by the connection limit, so they work when the budget is full.
const UNCHARGED: usize = 16 << 10;
/// A request's body has this long, and a second more for each [`MIN_RATE`] bytes that arrive.
const READ_TIMEOUT: Duration = Duration::from_secs(30);
const MIN_RATE: usize = 64 << 10;
const MAX_DISCARDED: usize = 4 << 20;
const DISCARD_TIME: Duration = Duration::from_secs(2);

pub(super) struct Buffer {
    bytes: Vec<u8>,
    limit: usize,
    budget: Budget,
    /// The budget of the service's group.
    group: Option<Budget>,
    is_result: bool,
    /// What a request has taken.
    charges: Vec<Charge>,
    /// What a result has taken.
    result_charge: Option<ResultCharge>,
}

pub(super) enum Overflow {
    Limit,
    Budget,
}

impl Buffer {
    pub(super) fn new(budget: &Budget, limit: usize) -> Self {
        let (bytes, group, is_result, charges, result_charge) = Default::default();
        Self { bytes, limit, budget: budget.clone(), group, is_result, charges, result_charge }
    }

    /// Makes a buffer for what a service of `group` answers.
    pub(super) fn for_result(budget: &Budget, group: Option<Budget>, limit: usize) -> Self {
        Self { group, is_result: true, ..Self::new(budget, limit) }
    }

    /// Reads a whole request, charged to `group` too, of at most `limit` bytes.
    pub(super) async fn read(
        body: &mut Incoming,
        budget: &Budget,
        group: Option<Budget>,
        limit: usize,
    ) -> Result<Self, Problem> {
        let mut buffer = Self { group, ..Self::new(budget, limit) };
        if body.size_hint().lower() > limit as u64 {
            return Err(buffer.refusal(Overflow::Limit));
        }
        let started = Instant::now();
        while !body.is_end_stream() {
            let extra = Duration::from_secs((buffer.bytes.len() / MIN_RATE) as u64);
            let frame =
                timeout_at(started + READ_TIMEOUT + extra, body.frame()).await.map_err(|_| {
                    let error = ErrorKind::Unreachable.error("the request's body came too slowly");
                    Problem::with_status(StatusCode::REQUEST_TIMEOUT, error)
                })?;
            let Some(frame) = frame else { break };
            let frame = frame.map_err(|why| {
                ErrorKind::TypeMismatch.error(format!("the request's body is broken: {why}"))
            })?;
            if let Some(data) = frame.data_ref() {
                buffer.push(data).map_err(|overflow| buffer.refusal(overflow))?;
            }
        }
        Ok(buffer)
    }

    #[inline]
    pub(super) fn push(&mut self, more: &[u8]) -> Result<(), Overflow> {
        if more.len() > self.bytes.capacity() - self.bytes.len() {
            self.grow(self.bytes.len() + more.len())?;
        }
        self.bytes.extend_from_slice(more);
        Ok(())
    }

    fn grow(&mut self, needed: usize) -> Result<(), Overflow> {
        if needed > self.limit {
            return Err(Overflow::Limit);
        }
        let room = needed.max(2 * self.bytes.capacity()).max(64).min(self.limit);
        if room > UNCHARGED && !self.charge(room) {
            return Err(Overflow::Budget);
        }
        self.bytes.reserve_exact(room - self.bytes.len());
        Ok(())
    }

    fn charge(&mut self, room: usize) -> bool {
        if self.is_result {
            let open = || ResultCharge::open(&self.budget, self.group.as_ref());
            return self.result_charge.get_or_insert_with(open).cover(room);
        }
        if self.charges.is_empty() {
            self.charges = self.group.iter().chain([&self.budget]).map(Budget::open).collect();
        }
        self.charges.iter_mut().all(|it| it.grow(room.saturating_sub(it.bytes())))
    }

    /// Replaces the contents with another encoding of them, and keeps the charge.
    pub(super) fn replace(&mut self, bytes: Vec<u8>) {
        self.bytes = bytes;
    }

    /// The bytes stay charged until all of them have been sent.
    pub(super) fn into_bytes(self) -> Bytes {
        let is_charged = !self.charges.is_empty() || self.result_charge.is_some();
        if is_charged { Bytes::from_owner(self) } else { self.bytes.into() }
    }

    fn refusal(&self, overflow: Overflow) -> Problem {
        match overflow {
            Overflow::Limit => {
                let error = ErrorKind::Limit
                    .error(format!("the request's body is over {}", Size(self.limit as u64)))
                    .with_help(
                        "send less at once, or raise `message` under [limits] in the policy",
                    );
                Problem::with_status(StatusCode::PAYLOAD_TOO_LARGE, error)
            }
            Overflow::Budget => ErrorKind::Overloaded
                .error("the host, or the service's group, has no room for another large request")
                .with_help("try again in a moment")
                .into(),
        }
    }
}

/// Reads and drops what is left of a request, if that is little. Returns whether it got to the end.
pub(super) async fn discard(body: &mut Incoming) -> bool {
    let mut left = MAX_DISCARDED;
    let reading = async {
        while body.size_hint().lower() <= left as u64 {
            let Some(frame) = body.frame().await else { return true };
            let length = frame.ok().map(|frame| frame.data_ref().map_or(0, Bytes::len));
            let Some(less) = length.and_then(|length| left.checked_sub(length)) else { break };
            left = less;
        }
        false
    };
    timeout(DISCARD_TIME, reading).await.unwrap_or(false)
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl io::Write for Buffer {
    #[inline]
    fn write(&mut self, more: &[u8]) -> io::Result<usize> {
        self.push(more).map(|()| more.len()).map_err(|overflow| {
            io::Error::other(match overflow {
                Overflow::Limit => {
                    format!("the result is over {} as JSON", Size(self.limit as u64))
                }
                Overflow::Budget => {
                    "unread results leave the service's group, or the host, no room for this one"
                        .to_owned()
                }
            })
        })
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_body_is_charged_until_it_is_sent_and_a_small_one_never_waits() {
        let budget = Budget::new(100_000);
        let [mut first, mut second] = [(); 2].map(|()| Buffer::new(&budget, 90_000));
        assert!(first.push(&[0; 90_000]).is_ok());
        assert!(matches!(first.push(&[0]), Err(Overflow::Limit)));
        let sent = first.into_bytes();
        assert!(second.push(&[0; UNCHARGED]).is_ok());
        assert!(matches!(second.push(&[0]), Err(Overflow::Budget)));
        drop(sent);
        assert!(second.push(&[0]).is_ok());
    }
}
