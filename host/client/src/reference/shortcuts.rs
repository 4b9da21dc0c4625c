//! Routes in a cluster that bypass the host where a stub was found. One goes straight to an object's
//! owner, or to another host that the target lists. A route that fails is forgotten.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use farcall_wire::{Address, ErrorKind, Reason, Result};
use parking_lot::Mutex;

use super::{Form, Indirect, Reference, Remote};
use crate::hosting::prelude::*;
use crate::{BoxFuture, Call, Payload, Reply, builtin::BARRIER};

/// How many shards a cluster has.
pub const SHARDS: usize = 1024;
const PROBE_TIME: Duration = Duration::from_secs(3);
/// How long a stub keeps to its own host after an owner could not be reached.
const PROBE_PAUSE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Shortcuts {
    /// The route for each [`key_shard`].
    routes: Mutex<HashMap<usize, Reference>>,
    /// No other route is probed until this time.
    busy_until: Mutex<Option<Instant>>,
}

/// Keys of one service with the same shard have the same owner. It is FNV-1a, folded.
pub fn key_shard(key: Option<&str>) -> usize {
    let step = |hash: u32, byte: u8| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193);
    let hash = key.map_or(0, |key| key.bytes().fold(0x811c_9dc5, step));
    (hash ^ (hash >> 16)) as usize % SHARDS
}

/// Makes `attempts` at other hosts in turn, for as long as the outcome is an error of a kind in
/// `moves_on`. An attempt that gives `None` has been skipped, and the outcome before it stands.
pub(crate) async fn try_other_hosts<T>(
    mut outcome: Result<T>,
    moves_on: &[ErrorKind],
    attempts: impl IntoIterator<Item = impl Future<Output = Option<Result<T>>>>,
) -> Result<T> {
    let mut attempts = attempts.into_iter();
    while outcome.as_ref().is_err_and(|error| moves_on.contains(&error.kind()))
        && let Some(attempt) = attempts.next()
    {
        outcome = attempt.await.unwrap_or(outcome);
    }
    outcome
}

impl Shortcuts {
    pub(super) fn send(
        self: &Arc<Self>,
        home: Reference,
        call: Call,
    ) -> BoxFuture<'static, Result<Reply>> {
        let shard = key_shard(call.routing.key.as_deref());
        let direct = self.routes.lock().get(&shard).filter(|direct| **direct == home).cloned();
        let Some(direct) = direct else { return home.route(call) };
        let shortcuts = self.clone();
        Box::pin(async move {
            let error = match direct.route(call.clone()).await {
                Ok(reply) => return Ok(reply),
                Err(error) => error,
            };
            let has_not_run = error.reason() == Some(Reason::NotRun)
                || matches!(error.kind(), ErrorKind::Unreachable | ErrorKind::Denied);
            if has_not_run
                || matches!(error.kind(), ErrorKind::UnknownOutcome | ErrorKind::Deadline)
            {
                let _forgotten = shortcuts.routes.lock().remove(&shard);
            }
            if has_not_run { home.route(call).await } else { Err(error) }
        })
    }

    fn keep(&self, call: &Call, route: Reference) {
        let _old = self.routes.lock().insert(key_shard(call.routing.key.as_deref()), route);
    }

    /// Whether to probe a route now. If so, no other is probed until that succeeds or a pause has
    /// passed.
    fn start_looking(&self) -> bool {
        let (mut busy_until, now) = (self.busy_until.lock(), Instant::now());
        let is_free = busy_until.is_none_or(|until| until <= now);
        if is_free {
            *busy_until = Some(now + PROBE_PAUSE);
        }
        is_free
    }
}

impl Indirect {
    /// Probes `owner`, which `home` passed `call` on to, and then sends later calls of that shard
    /// there.
    pub(super) fn follow_hint(self: &Arc<Self>, home: Reference, owner: &Address, call: &Call) {
        let Some(direct) = home.at_owner(owner) else { return };
        let shortcuts = self.shortcuts.get_or_init(Arc::default).clone();
        if !shortcuts.start_looking() {
            return;
        }
        let mut barrier = Call::new(BARRIER.clone(), Payload::default());
        (barrier.routing.key, barrier.metadata) = (call.routing.key.clone(), call.metadata.clone());
        let stub = self.clone();
        let switch = async move {
            direct.clone().route(barrier.clone()).await?;
            // Later calls wait until the earlier ones have reached the owner, or they could overtake them.
            let _line = stub.hold_line().await;
            shortcuts.send(home, barrier.clone()).await?;
            shortcuts.keep(&barrier, direct);
            *shortcuts.busy_until.lock() = None;
            Result::<()>::Ok(())
        };
        tokio::spawn(tokio::time::timeout(PROBE_TIME, switch));
    }

    /// Sends the calls of `call`'s shard to the `nth` host after `home`. Returns whether there is one.
    pub(super) fn detour(&self, home: &Reference, nth: usize, call: &Call) -> bool {
        let other = home.elsewhere(nth);
        other.map(|other| self.shortcuts.get_or_init(Arc::default).keep(call, other)).is_some()
    }
}

impl Reference {
    /// The same object, by way of the `nth` host after the one in use, if its address lists so many.
    pub(crate) fn elsewhere(&self, nth: usize) -> Option<Reference> {
        let remote = self.at_a_host()?;
        let Address::Several(hosts) = remote.link.address()? else { return None };
        let mut hosts = hosts.to_vec();
        let first = (remote.link.host_in_use() + nth) % hosts.len();
        if nth >= hosts.len() {
            return None;
        }
        hosts.rotate_left(first);
        // An identical list would share the link that is in use, so it is made to differ.
        hosts.extend((first == 0).then(|| hosts[0].clone()));
        remote.at(Address::Several(hosts.into()))
    }

    fn at_owner(&self, owner: &Address) -> Option<Reference> {
        let remote = self.at_a_host().filter(|it| it.link.client().options().dial_third_parties)?;
        let home = remote.link.connection()?;
        // Another machine's loopback is not this one's, and TLS is not given up on a host's word.
        let is_nearby = home.peer.as_ref().is_some_and(Address::is_local);
        let is_safe = match owner {
            Address::Tls { .. } => true,
            Address::Tcp { .. } => home.tls.is_none(),
            _ => false,
        };
        // A link to `Several` hosts gives up sooner on one that falls silent.
        (is_safe && (is_nearby || !owner.is_local()))
            .then(|| remote.at(Address::Several([owner.clone()].into())))?
    }

    fn at_a_host(&self) -> Option<&Remote> {
        let Form::Remote(remote) = &self.0 else { return None };
        (remote.hops == 0 && remote.link.address().is_some()).then_some(&**remote)
    }
}

impl Remote {
    /// The same object at `address`. The token goes along, since a cluster's hosts share their tokens.
    fn at(&self, address: Address) -> Option<Reference> {
        let other = self.link.client().object_at(Some(&address), self.id).ok()?;
        self.link.share_token(&other.at_a_host()?.link);
        Some(other)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Hosts and clients of every version must agree on these.
    #[test]
    fn a_keys_shard_never_changes_and_similar_keys_spread_out() {
        assert_eq!(
            [None, Some(""), Some("a")].map(key_shard),
            [0, (0x811c ^ 0x9dc5) % SHARDS, (0xe40c ^ 0x292c) % SHARDS]
        );
        let mut counts = [0; SHARDS];
        (0..100 * SHARDS).for_each(|n| counts[key_shard(Some(&format!("user-{n}")))] += 1);
        assert!(counts.iter().all(|count| (50..150).contains(count)));
    }
}
