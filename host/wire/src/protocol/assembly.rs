//! Puts a body together from its chunks. Memory is taken as bytes arrive, and never for a stated
//! length.

use bytes::{Buf, Bytes};

use super::{Budget, Charge, Lengths};
use crate::{Error, ErrorKind, Malformed, buffers};

/// Bodies up to this size are not charged: the bound on calls in flight bounds them.
const UNCHARGED: usize = 512;

/// A body that is still arriving.
#[derive(Debug)]
pub struct Assembly {
    lengths: Lengths,
    received: usize,
    bytes: Vec<u8>,
    charge: Option<Charge>,
    /// The charge to the group of the call's object, which lasts while the body is arriving.
    group_charge: Option<Charge>,
    refusal: Option<Error>,
}

/// A whole body.
#[derive(Debug)]
pub struct Body {
    /// The envelope is kept even if the values were refused, because its leases must be released.
    pub envelope: Bytes,
    /// The values, or why they were thrown away.
    pub values: Result<Bytes, Error>,
}

impl Assembly {
    /// Expects a body of `lengths`, and charges it to `budget` until its last slice is dropped.
    pub fn new(lengths: Lengths, budget: &Budget) -> Self {
        let charge = (lengths.total() > UNCHARGED).then(|| budget.open());
        Self { lengths, received: 0, bytes: Vec::new(), charge, group_charge: None, refusal: None }
    }

    /// Whether `first` is a whole body that has no envelope and is not charged, and so needs no assembly.
    #[inline]
    pub fn is_needless(lengths: Lengths, first: &[u8]) -> bool {
        lengths.envelope == 0 && lengths.values == first.len() && first.len() <= UNCHARGED
    }

    /// Charges the rest of the body to `budget` too, until its last byte has come.
    pub fn charge_also(&mut self, budget: &Budget) {
        self.group_charge = Some(budget.open());
    }

    /// Throws the values away, now and as they come. The first refusal stands.
    pub fn refuse(&mut self, why: Error) {
        self.refusal.get_or_insert(why);
        self.group_charge = None;
        self.bytes.truncate(self.lengths.envelope);
        self.bytes.shrink_to_fit();
        if let Some(charge) = &mut self.charge {
            charge.shrink_to(self.bytes.len());
        }
    }

    /// Takes the next chunk. An error ends the connection.
    pub fn append(&mut self, chunk: &[u8]) -> Result<(), Error> {
        if chunk.len() > self.lengths.total() - self.received {
            return Err(Malformed("a body is longer than it said").into());
        }
        let of_envelope = self.lengths.envelope.saturating_sub(self.received).min(chunk.len());
        self.received += chunk.len();
        let (envelope, values) = chunk.split_at(of_envelope);
        let no_room = || {
            ErrorKind::Overloaded
                .error("the receiver holds as many bytes of messages as it may")
                .with_help("send fewer large messages at once")
        };
        if !self.store(envelope) {
            return Err(no_room());
        }
        if self.refusal.is_none() && !self.store(values) {
            self.refuse(no_room());
        }
        Ok(())
    }

    /// Whether every byte has come.
    pub fn is_complete(&self) -> bool {
        self.received == self.lengths.total()
    }

    /// Takes the body, once it [`is_complete`](Self::is_complete).
    pub fn finish(&mut self) -> Body {
        let bytes = std::mem::take(&mut self.bytes);
        self.group_charge = None;
        let mut values = buffers::share(bytes, self.charge.take());
        // `split_to` would release the charge if no values were left. The values must keep it, to cover
        // what the envelope is parsed into.
        let envelope = match self.lengths.envelope.min(values.len()) {
            0 => Bytes::new(),
            length => values.slice(..length),
        };
        values.advance(envelope.len());
        Body { envelope, values: self.refusal.take().map_or(Ok(values), Err) }
    }

    /// All of a spare buffer is in memory already, so all of it is charged.
    fn reuse_a_buffer(&mut self) {
        if let (Some(charge), Some(spare)) = (&mut self.charge, buffers::take(self.lengths.total()))
            && charge.grow(spare.capacity())
        {
            self.bytes = spare;
        }
    }

    fn store(&mut self, bytes: &[u8]) -> bool {
        if bytes.is_empty() {
            return true;
        }
        if self.bytes.capacity() == 0 && self.refusal.is_none() {
            self.reuse_a_buffer();
        }
        let needed = self.bytes.len() + bytes.len();
        if needed > self.bytes.capacity() {
            // Untouched capacity is only address space, so grow in few steps.
            let capacity = needed.saturating_mul(8).min(self.lengths.total());
            if self.bytes.try_reserve_exact(capacity - self.bytes.len()).is_err() {
                return false;
            }
        }
        let paid = self.group_charge.as_mut().is_none_or(|charge| charge.grow(bytes.len()))
            && self
                .charge
                .as_mut()
                .is_none_or(|charge| charge.grow(needed.saturating_sub(charge.bytes())));
        if paid {
            self.bytes.extend_from_slice(bytes);
        }
        paid
    }
}
