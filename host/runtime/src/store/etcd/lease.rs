//! etcd's leases, and the keys that a host holds under one. A cluster builds membership and fencing on these.

use std::{sync::Arc, time::Duration};

use farcall_wire::Result;

use super::{
    Client, Etcd,
    messages::{Compare, Grant, KeepAlive, LeaseResponse, Operation, Revoke, Txn},
};
use crate::store::Write;

/// How long one of etcd's members gets to answer a single try, before the next member is tried.
const ATTEMPT_TIMEOUT: Duration = Duration::from_millis(1500);

/// etcd's answer to a grant or a renewal.
pub(crate) struct Lease {
    pub id: u64,
    /// How long the lease lasts from now. It is not positive if the lease has expired.
    pub seconds: i64,
    /// The Raft term of the member that answered.
    pub term: u64,
}

/// What a read through a quorum found of some keys.
pub(crate) struct KeyRevisions<const N: usize> {
    pub revision: u64,
    pub term: u64,
    /// For each key that exists, the revisions at which it was created and last written.
    pub keys: [Option<(u64, u64)>; N],
}

/// A key whose value is the id of the lease that it is held under.
pub(crate) struct LeasedKey {
    client: Arc<Client>,
    key: Vec<u8>,
    lease: u64,
    /// The revision at which the key was created, or 0 before it is taken.
    created: u64,
}

/// Writes that are known to fit in a commit, and can be sent more than once.
pub(crate) struct PreparedCommit(Txn);

impl From<LeaseResponse> for Lease {
    fn from(leased: LeaseResponse) -> Self {
        Self { id: leased.id, seconds: leased.seconds, term: leased.header.raft_term }
    }
}

impl Client {
    /// Asks for a lease, and keeps trying while etcd elects a leader.
    pub async fn grant(&self, time: Duration) -> Result<Lease> {
        self.request(&grant(time)).await.map(Lease::from)
    }

    /// As [`grant`](Self::grant), with a single try.
    pub async fn try_grant(&self, time: Duration) -> Result<Lease> {
        self.probe(&grant(time), ATTEMPT_TIMEOUT).await.map(Lease::from)
    }

    pub async fn try_renew(&self, id: u64) -> Result<Lease> {
        self.probe(&KeepAlive { id }, ATTEMPT_TIMEOUT).await.map(Lease::from)
    }

    /// A failure is ignored, since the lease expires in any case.
    pub async fn try_revoke(&self, id: u64) {
        _ = self.probe(&Revoke { id }, ATTEMPT_TIMEOUT).await;
    }
}

impl Etcd {
    /// Reads `keys`, and then writes `put` if there is one: a key, its value and its lease. It makes a single try.
    pub async fn try_read_and_put<const N: usize>(
        &self,
        keys: [&str; N],
        put: Option<(&str, Vec<u8>, u64)>,
    ) -> Result<KeyRevisions<N>> {
        let mut success = Vec::from(keys.map(|key| Operation::get(self.key(key))));
        success.extend(put.map(|(key, value, lease)| Operation::put(self.key(key), value, lease)));
        let read = self.client.probe(&Txn { success, ..Txn::default() }, ATTEMPT_TIMEOUT).await?;
        let keys = std::array::from_fn(|at| {
            read.found(at).map(|it| (it.create_revision, it.mod_revision))
        });
        Ok(KeyRevisions { revision: read.header.revision, term: read.header.raft_term, keys })
    }

    /// Takes `key` for `lease`, and returns the revision of that too. Gives `None` if another lease has the key.
    pub async fn take_key(&self, key: &str, lease: u64) -> Result<Option<(LeasedKey, u64)>> {
        let mut taken =
            LeasedKey { client: self.client.clone(), key: self.key(key), lease, created: 0 };
        loop {
            let answer = self.client.request(&taken.write_or_read()).await?;
            if answer.succeeded {
                let revision = answer.header.revision;
                taken.created = if taken.created == 0 { revision } else { taken.created };
                return Ok(Some((taken, revision)));
            }
            // The lease has the key already if it never released it, or an earlier answer was lost.
            match answer.found(0) {
                Some(own) if own.value == lease.to_string() => taken.created = own.create_revision,
                _ => return Ok(None),
            }
        }
    }

    pub fn prepare(&self, writes: Vec<Write>) -> Result<PreparedCommit> {
        Ok(PreparedCommit(Txn { success: self.operations(writes)?, ..Txn::default() }))
    }
}

impl LeasedKey {
    /// Writes the key again, and returns the revision of that. Gives `None` if the key has been lost.
    pub async fn rewrite(&self) -> Result<Option<u64>> {
        let answer = self.client.request(&self.write_or_read()).await?;
        Ok(answer.succeeded.then_some(answer.header.revision))
    }

    /// Sends `commit` once. Returns whether it was applied, which needs the key to be as it was at `revision`.
    pub async fn commit_if_at(&self, revision: u64, commit: &mut PreparedCommit) -> Result<bool> {
        commit.0.compare = vec![Compare::written_at(self.key.clone(), revision)];
        Ok(self.client.commit(&commit.0).await?.succeeded)
    }

    /// Deletes the key if it is as it was at `revision`, and returns whether it did.
    pub async fn delete_if_at(&self, revision: u64) -> Result<bool> {
        let compare = vec![Compare::written_at(self.key.clone(), revision)];
        let success = vec![Operation::delete(self.key.clone())];
        Ok(self.client.request(&Txn { compare, success, failure: Vec::new() }).await?.succeeded)
    }

    /// Writes the key if it is the one that was created at `self.created`, and otherwise reads it.
    fn write_or_read(&self) -> Txn {
        Txn {
            compare: vec![Compare::created_at(self.key.clone(), self.created)],
            success: vec![Operation::put(self.key.clone(), self.lease.to_string(), self.lease)],
            failure: vec![Operation::get(self.key.clone())],
        }
    }
}

fn grant(time: Duration) -> Grant {
    Grant { seconds: time.as_secs().cast_signed() }
}
