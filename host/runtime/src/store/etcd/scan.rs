//! Reads a range in pages. Whatever its limit, a request costs etcd as much as its whole range holds, so
//! each asks only for the keys that share their first bytes with where it starts.

use std::collections::VecDeque;

use farcall_wire::Result;
use parking_lot::Mutex;

use super::{
    Etcd,
    messages::{KeyValue, Range},
};
use crate::store::{Entry, Revision, end_of};

/// The entries in one answer, each of which may be as large as a commit.
const MAX_VALUES: usize = 256;
const MAX_KEYS: usize = 2048;
/// A scan with a bound in bytes knows no sizes at first.
const FIRST_VALUES: usize = 4;
/// A request's range is narrowed if it holds more than this many keys.
const WIDEST: u64 = 8192;
const MAX_DEPTHS: usize = 64;

/// What a scan reads of each key.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Read {
    Keys,
    Values,
    /// Values, until they come to this many bytes.
    UpTo(usize),
}

/// For the prefixes of some recent scans, how many bytes a request's keys shared. The next scan goes on so.
#[derive(Default)]
pub(super) struct Depths(Mutex<VecDeque<(Vec<u8>, usize)>>);

impl Etcd {
    /// Returns the entries as they were at one revision, and whether there are no more.
    pub(super) async fn scan<T>(
        &self,
        (prefix, after, limit): (&[u8], Option<&[u8]>, usize),
        read: Read,
        convert: impl Fn(Entry) -> T,
    ) -> Result<(Vec<T>, bool)> {
        let (prefix, keys_only) = (self.key(prefix), read == Read::Keys);
        let first = after.map(|after| self.key([after, &[0]].concat())).unwrap_or_default();
        let (key, end) = (first.max(prefix.clone()), end_of(&prefix));
        let mut range = Range { key, revision: self.frozen_at, keys_only, ..Range::default() };
        let (mut room, mut count) = match read {
            Read::Keys => (usize::MAX, MAX_KEYS),
            Read::Values => (usize::MAX, MAX_VALUES),
            Read::UpTo(bytes) => (bytes, FIRST_VALUES),
        };
        let (mut found, mut depth, mut misses) = (Vec::new(), self.depths.of(&prefix), 0u32);
        while found.len() < limit && room > 0 && range.key < end {
            depth = depth.min(range.key.len()).max(prefix.len());
            range.range_end = end_of(&range.key[..depth]);
            range.limit = (limit - found.len()).min(count) as u64;
            let page = self.client.request(&range).await?;
            if range.revision == 0 {
                range.revision = page.header.revision;
            }
            misses = if page.kvs.is_empty() { misses + 1 } else { 0 };
            match (page.kvs.first(), page.kvs.last()) {
                (Some(first), Some(last)) if page.more => {
                    if page.count > WIDEST {
                        let shared = first.key.iter().zip(&last.key).take_while(|(a, b)| a == b);
                        // A few keys say little of how the rest are spread.
                        depth =
                            if page.kvs.len() < 32 { depth } else { shared.count().max(depth + 1) };
                        self.depths.note(&prefix, depth);
                    }
                    range.key = [&last.key[..], &[0]].concat();
                }
                _ => {
                    range.key.clone_from(&range.range_end);
                    depth =
                        depth.min(range.key.len()).saturating_sub(1 << misses.saturating_sub(1));
                }
            }
            if let Read::UpTo(_) = read
                && let Some(largest) = page.kvs.iter().map(|it| it.value.len()).max()
            {
                room = room.saturating_sub(page.kvs.iter().map(|it| it.value.len()).sum());
                count = (room / largest.max(1)).clamp(1, (8 * count).min(MAX_VALUES));
            }
            found.extend(page.kvs.into_iter().map(|found| convert(self.entry(found))));
        }
        Ok((found, range.key >= end))
    }

    pub(super) fn entry(&self, KeyValue { key, value, mod_revision, .. }: KeyValue) -> Entry {
        let key = key.get(self.root.len()..).unwrap_or_default().to_vec();
        Entry { key, value, revision: Revision(mod_revision) }
    }
}

impl Depths {
    fn of(&self, prefix: &[u8]) -> usize {
        self.0.lock().iter().find(|(known, _)| known == prefix).map_or(0, |(_, depth)| *depth)
    }

    fn note(&self, prefix: &[u8], depth: usize) {
        let mut depths = self.0.lock();
        depths.retain(|(known, _)| known != prefix);
        depths.truncate(MAX_DEPTHS - 1);
        depths.push_front((prefix.to_vec(), depth));
    }
}
