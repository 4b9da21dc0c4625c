//! A few large buffers, kept for the next large message. An allocator gives such blocks back to the
//! system, and faulting their pages in again costs more than copying a message into them.

use std::sync::{Mutex, PoisonError};

use bytes::Bytes;

use crate::protocol::Charge;

const SMALLEST: usize = 128 << 10;
const LARGEST: usize = 32 << 20;
const MOST: usize = 4;
const MOST_BYTES: usize = 64 << 20;

static SPARE: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

/// An empty buffer with room for `size` bytes and not twice that, if one is spare.
pub fn take(size: usize) -> Option<Vec<u8>> {
    if !(SMALLEST..=LARGEST).contains(&size) {
        return None;
    }
    let mut spare = SPARE.lock().unwrap_or_else(PoisonError::into_inner);
    let at = spare.iter().rposition(|buffer| (size..2 * size).contains(&buffer.capacity()))?;
    Some(spare.remove(at))
}

/// Appends `bytes` to `out`, which first moves to a spare buffer if they are many and do not fit.
#[inline]
pub fn append(out: &mut Vec<u8>, bytes: &[u8]) {
    if out.capacity() - out.len() < bytes.len() {
        reserve(out, bytes.len());
    }
    out.extend_from_slice(bytes);
}

/// Makes room for `more` bytes, in a spare buffer if one fits.
pub fn reserve(out: &mut Vec<u8>, more: usize) {
    if more <= out.capacity() - out.len() {
        return;
    }
    // With room to spare, the fields after a huge list do not move it again.
    let room = more + more.min(256);
    // A buffer that is large already doubles, or many appends would each copy all of it.
    match (out.len() < room).then(|| take(out.len() + room)).flatten() {
        Some(mut spare) => {
            spare.extend_from_slice(out);
            *out = spare;
        }
        None => out.reserve(room),
    }
}

/// Makes `bytes` a spare buffer, if it is large.
pub fn recycle(bytes: Vec<u8>) {
    drop(Lent { bytes, _charge: None });
}

/// Shares `bytes`. When their last slice is dropped, the buffer becomes spare and `charge` is released.
pub fn share(bytes: Vec<u8>, charge: Option<Charge>) -> Bytes {
    match charge {
        None if bytes.capacity() < SMALLEST => bytes.into(),
        _charge => Bytes::from_owner(Lent { bytes, _charge }),
    }
}

/// Frees the spare buffers.
pub fn release() {
    SPARE.lock().unwrap_or_else(PoisonError::into_inner).clear();
}

struct Lent {
    bytes: Vec<u8>,
    _charge: Option<Charge>,
}

impl AsRef<[u8]> for Lent {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for Lent {
    fn drop(&mut self) {
        if !(SMALLEST..=LARGEST).contains(&self.bytes.capacity()) {
            return;
        }
        let mut spare = SPARE.lock().unwrap_or_else(PoisonError::into_inner);
        self.bytes.clear();
        spare.push(std::mem::take(&mut self.bytes));
        while spare.len() > MOST || spare.iter().map(Vec::capacity).sum::<usize>() > MOST_BYTES {
            spare.remove(0);
        }
    }
}
