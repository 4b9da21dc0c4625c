//! The function numbers of one direction of a connection. A whole signature is sent once, and calls
//! name it by number. A hash alone could not name the field that differs. Parameter names count, so two
//! swapped arguments of one type are never taken for each other.

use std::collections::HashMap;

use super::{Frame, MAX_FRAME, Outbox};
use crate::{Error, ErrorKind, Fingerprint, Malformed, Signature};

const MAX_SIGNATURES: usize = 4096;
const MAX_BYTES: usize = 1 << 20;

/// The caller's side.
#[derive(Debug, Default)]
pub struct SentSignatures {
    numbers: HashMap<Fingerprint, u32>,
    /// Most calls are of the same function as the one before.
    last: Option<(Fingerprint, u32)>,
    bytes: usize,
}

impl SentSignatures {
    /// The number for `signature`, after queueing the frames that give it one.
    pub fn number<T>(
        &mut self,
        signature: &Signature,
        outbox: &mut Outbox<T>,
    ) -> Result<u32, Error> {
        let fingerprint = signature.fingerprint();
        if self.last.is_none_or(|(last, _)| last != *fingerprint) {
            self.last = self.numbers.get(fingerprint).map(|number| (*fingerprint, *number));
        }
        if let Some((_, number)) = self.last {
            return Ok(number);
        }
        let bytes = signature.as_bytes();
        if bytes.len() >= MAX_FRAME {
            return Err(ErrorKind::Limit
                .error(format!("the types of `{signature}` take over 256 KiB to describe")));
        }
        if self.numbers.len() == MAX_SIGNATURES || self.bytes + bytes.len() > MAX_BYTES {
            *self = Self::default();
            outbox.push(&Frame::Forget);
        }
        let number = self.numbers.len() as u32;
        self.numbers.insert(*signature.fingerprint(), number);
        self.bytes += bytes.len();
        outbox.push(&Frame::Define(bytes));
        Ok(number)
    }
}

/// The receiver's side.
#[derive(Debug, Default)]
pub struct ReceivedSignatures {
    signatures: Vec<Signature>,
    bytes: usize,
}

impl ReceivedSignatures {
    /// Takes a `Define` frame's bytes.
    pub fn define(&mut self, bytes: &[u8]) -> Result<(), Malformed> {
        self.bytes += bytes.len();
        if self.signatures.len() == MAX_SIGNATURES || self.bytes > MAX_BYTES {
            return Err(Malformed("over 4096 functions, or 1 MiB of them, are defined at once"));
        }
        self.signatures.push(Signature::from_bytes(bytes)?);
        Ok(())
    }

    /// The approximate memory that the signatures take.
    pub fn weight(&self) -> usize {
        2 * self.bytes + 160 * self.signatures.len()
    }

    /// The signature that a call names.
    pub fn get(&self, number: u32) -> Result<&Signature, Malformed> {
        self.signatures
            .get(number as usize)
            .ok_or(Malformed("a call names a function that was not defined"))
    }
}
