//! The objects that calls have returned. HTTP has no connection to tie a lease to, so the door holds
//! each until it has gone unused for the host's grace time.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use farcall_client::{Reference, hosting::prelude::*};
use farcall_wire::{ErrorKind, ObjectId, Result};

/// How many peers' or tenants' worth of objects the table takes.
const FULL_PEERS: usize = 4;

pub(super) struct LeaseTable {
    objects: HashMap<ObjectId, Lease>,
    /// Each lease of a share has a clone of its `Arc`, which so counts them.
    shares: HashMap<Share, Arc<()>>,
    pub(super) grace: Duration,
    max_per_peer: usize,
}

/// Whom an object is held for.
#[derive(Clone, Copy)]
pub(super) struct Holder<'a> {
    /// The caller's address.
    pub(super) peer: &'a str,
    /// Identifies the service's group, if that has budgets.
    pub(super) tenant: Option<usize>,
}

#[derive(PartialEq, Eq, Hash)]
enum Share {
    /// What an address holds of one tenant's objects, or of those that are no tenant's.
    Peer(String, Option<usize>),
    Tenant(usize),
}

struct Lease {
    reference: Reference,
    used: Instant,
    _counts: [Option<Arc<()>>; 2],
}

impl Holder<'_> {
    fn shares(self) -> [Option<Share>; 2] {
        [Some(Share::Peer(self.peer.to_owned(), self.tenant)), self.tenant.map(Share::Tenant)]
    }
}

/// Removed references are returned, so that the caller drops them outside the lock.
impl LeaseTable {
    pub(super) fn new(grace: Duration, max_per_peer: usize) -> Self {
        Self { objects: HashMap::new(), shares: HashMap::new(), grace, max_per_peer }
    }

    /// Checks for room before a call, since a refusal after it would lose the result.
    pub(super) fn check_room(&self, holder: Holder<'_>) -> Result<()> {
        let has_room = |share: &Share| {
            // One address must not take all of a tenant's share.
            let most = match share {
                Share::Peer(_, Some(_)) => self.max_per_peer.div_ceil(2),
                _ => self.max_per_peer,
            };
            self.shares.get(share).map_or(0, |count| Arc::strong_count(count) - 1) < most
        };
        if holder.shares().iter().flatten().all(has_room)
            && self.objects.len() < self.max_per_peer.saturating_mul(FULL_PEERS)
        {
            return Ok(());
        }
        Err(ErrorKind::Overloaded
            .error("too many objects are being held for HTTP callers")
            .with_help("release those that are done with: DELETE /object/ID"))
    }

    pub(super) fn insert(&mut self, holder: Holder<'_>, references: &[Reference], now: Instant) {
        let counts =
            holder.shares().map(|share| Some(self.shares.entry(share?).or_default().clone()));
        for reference in references.iter().map(Reference::without_key) {
            let lease =
                || Lease { reference: reference.clone(), used: now, _counts: counts.clone() };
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
        self.shares.retain(|_, count| Arc::strong_count(count) > 1);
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
        let [greedy, other] = ["greedy", "other"].map(|peer| Holder { peer, tenant: None });
        table.insert(greedy, &[object(1), object(2)], start);
        assert!(table.check_room(greedy).is_err() && table.check_room(other).is_ok());

        assert_eq!(table.renew(object(1).id(), start + 20 * second), Some(object(1)));
        assert_eq!(table.expire(start + 30 * second), [object(2)]);
        assert!(table.check_room(greedy).is_ok());
        assert_eq!(table.expire(start + 50 * second), [object(1)]);
        assert!(table.objects.is_empty() && table.shares.is_empty());
    }
}
