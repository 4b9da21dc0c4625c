//! The rows that this host has read or written as their owner. Nobody else writes those, so a row is good
//! for as long as the claim under which it was seen.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use bytes::Bytes;
use farcall_wire::ObjectId;
use hashlink::LruCache;
use parking_lot::Mutex;

const MAX_BYTES: usize = 64 << 20;
const MAX_VALUE: usize = 4 << 20;
/// What an entry takes besides its row and its value.
const OVERHEAD: usize = 160;

type Entries = LruCache<Vec<u8>, (Stamp, Option<Bytes>)>;

pub(super) struct Cache {
    /// The entries, and their bytes.
    entries: Mutex<(Entries, usize)>,
    /// By the first byte of a state's id. Raising one forgets those states' rows, with no search.
    generations: [AtomicU64; 256],
}

/// When a row was seen.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Stamp {
    claim: u64,
    generation: u64,
}

impl Cache {
    pub fn new() -> Self {
        let generations = std::array::from_fn(|_| AtomicU64::new(0));
        Self { entries: Mutex::new((LruCache::new_unbounded(), 0)), generations }
    }

    pub fn stamp(&self, state: ObjectId, claim: u64) -> Stamp {
        Stamp { claim, generation: self.generation(state).load(SeqCst) }
    }

    /// The row's value, or that it has none, if that is known.
    pub fn get(&self, stamp: Stamp, row: &[u8]) -> Option<Option<Bytes>> {
        let entries = &mut self.entries.lock().0;
        entries.get(row).filter(|(seen, _)| *seen == stamp).map(|(_, value)| value.clone())
    }

    pub fn put(&self, stamp: Stamp, row: &[u8], value: Option<&Bytes>) {
        if value.is_some_and(|value| value.len() > MAX_VALUE) {
            return self.remove(row);
        }
        // A value may be a part of a larger buffer, which it would keep.
        let value = value.map(|value| Bytes::copy_from_slice(value));
        let (entries, bytes) = &mut *self.entries.lock();
        *bytes += size(row, &value);
        *bytes -= entries.insert(row.to_vec(), (stamp, value)).map_or(0, |old| size(row, &old.1));
        while *bytes > MAX_BYTES
            && let Some((row, (_, value))) = entries.remove_lru()
        {
            *bytes -= size(&row, &value);
        }
    }

    pub fn remove(&self, row: &[u8]) {
        let (entries, bytes) = &mut *self.entries.lock();
        *bytes -= entries.remove(row).map_or(0, |old| size(row, &old.1));
    }

    pub fn forget(&self, state: ObjectId) {
        self.generation(state).fetch_add(1, SeqCst);
    }

    pub fn forget_all(&self) {
        self.generations.iter().for_each(|generation| _ = generation.fetch_add(1, SeqCst));
    }

    fn generation(&self, state: ObjectId) -> &AtomicU64 {
        &self.generations[usize::from(state.as_bytes()[0])]
    }
}

fn size(row: &[u8], value: &Option<Bytes>) -> usize {
    OVERHEAD + row.len() + value.as_ref().map_or(0, Bytes::len)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_is_known_only_under_its_claim_and_until_it_is_forgotten_or_pushed_out() {
        let (cache, state, value) =
            (Cache::new(), ObjectId::from_bytes([7; 16]), Bytes::from(vec![1; 1 << 20]));
        let stamp = cache.stamp(state, 1);
        cache.put(stamp, b"absent", None);
        for row in 0..100 {
            cache.put(stamp, &[row], Some(&value));
            assert_eq!(cache.get(stamp, b"absent"), Some(None));
        }
        assert_eq!((cache.get(stamp, &[0]), cache.get(stamp, &[99])), (None, Some(Some(value))));
        assert!(cache.entries.lock().1 <= MAX_BYTES);
        assert_eq!(cache.get(cache.stamp(state, 2), &[99]), None);
        cache.put(stamp, &[99], Some(&vec![0; MAX_VALUE + 1].into()));
        assert_eq!(cache.get(stamp, &[99]), None);
        cache.forget(state);
        assert_eq!(cache.get(cache.stamp(state, 1), b"absent"), None);
    }
}
