//! The objects that calls have returned. HTTP has no connection to tie a lease to, so the door holds
//! each until it has gone unused for the host's grace time.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use farcall_client::{Reference, hosting::prelude::*};
use farcall_wire::{ErrorKind, ObjectId, Result};

/// How many peers' worth of objects the table takes.
const FULL_PEERS: usize = 4;

pub(super) struct LeaseTable {
    objects: HashMap<ObjectId, Lease>,
    /// Each of a peer's leases has a clone of its `Arc`, which so counts them. Keyed by address.
    peers: HashMap<String, Arc<()>>,
    grace: Duration,
    max_per_peer: usize,
}

struct Lease {
    reference: Reference,
    used: Instant,
    _peer_count: Arc<()>,
}

/// Removed references are returned, so that the caller drops them outside the lock.
impl LeaseTable {
    pub(super) fn new(grace: Duration, max_per_peer: usize) -> Self {
        Self { objects: HashMap::new(), peers: HashMap::new(), grace, max_per_peer }
    }

    /// Checks for room before a call, since a refusal after it would lose the result.
    pub(super) fn check_room(&self, peer: &str) -> Result<()> {
        let own = self.peers.get(peer).map_or(0, |peer_count| Arc::strong_count(peer_count) - 1);
        if own < self.max_per_peer
            && self.objects.len() < self.max_per_peer.saturating_mul(FULL_PEERS)
        {
            return Ok(());
        }
        Err(ErrorKind::Overloaded
            .error("too many objects are being held for HTTP callers")
            .with_help("release those that are done with: DELETE /object/ID"))
    }

    pub(super) fn insert(&mut self, peer: &str, references: &[Reference], now: Instant) {
        let peer_count = self.peers.entry(peer.to_owned()).or_default();
        for reference in references.iter().map(Reference::without_key) {
            let lease = || Lease {
                reference: reference.clone(),
                used: now,
                _peer_count: peer_count.clone(),
            };
            self.objects.entry(reference.id()).or_insert_with(lease).used = now;
        }
    }

    pub(super) fn renew(&mut self, id: ObjectId, now: Instant) -> Option<Reference> {
        let lease = self.objects.get_mut(&id)?;
        lease.used = now;
        Some(lease.reference.clone())
    }

    pub(super) fn release(&mut self, id: ObjectId) -> Option<Reference> {
        self.objects.remove(&id).map(|lease| lease.reference)
    }

    pub(super) fn expire(&mut self, now: Instant) -> Vec<Reference> {
        let unused =
            self.objects.extract_if(|_, lease| now.duration_since(lease.used) >= self.grace);
        let expired = unused.map(|(_, lease)| lease.reference).collect();
        self.peers.retain(|_, peer_count| Arc::strong_count(peer_count) > 1);
        if self.objects.len() < self.objects.capacity() / 8 {
            self.objects.shrink_to_fit();
        }
        expired
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn object(number: u8) -> Reference {
        format!("farcall:#{}", ObjectId::well_known(number)).parse().unwrap()
    }

    #[test]
    fn use_renews_a_hold_and_one_peer_cannot_fill_the_table() {
        let (start, second) = (Instant::now(), Duration::from_secs(1));
        let mut table = LeaseTable::new(30 * second, 2);
        table.insert("greedy", &[object(1), object(2)], start);
        assert!(table.check_room("greedy").is_err() && table.check_room("other").is_ok());

        assert_eq!(table.renew(object(1).id(), start + 20 * second), Some(object(1)));
        assert_eq!(table.expire(start + 30 * second), [object(2)]);
        assert!(table.check_room("greedy").is_ok());
        assert_eq!(table.expire(start + 50 * second), [object(1)]);
        assert!(table.objects.is_empty() && table.peers.is_empty());
    }
}
