//! Finds a shard's owner for a call, waits for one if need be, and tries again where the call has not run.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    task::Poll,
    time::{Duration, Instant},
};

use farcall_client::{
    BoxFuture,
    hosting::{InLine, poll_now},
};
use farcall_wire::{Error, ErrorKind, Reason, Result, protocol::reasons};
use tokio::time::timeout;

use super::{Cluster, claim::ShardGuard, member::Member, out_of_touch};
use crate::state::Shard;

/// How long after a lease's end a call still waits for a new owner.
const TAKEOVER_TIME: Duration = Duration::from_secs(5);
const PAUSE: Duration = Duration::from_millis(100);
/// The most calls that may wait for one shard's owner.
const MAX_QUEUED: usize = 4096;

/// Where a call is to run.
pub(crate) enum Owner {
    Here(ShardGuard),
    There(Arc<Member>),
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Origin {
    /// Whether a running call is waiting for this one.
    pub(crate) nested: bool,
    /// Whether a member has forwarded the call already, in which case it goes no further.
    pub(crate) forwarded: bool,
}

enum NextAction {
    Go(Owner),
    Claim,
    Wait,
}

/// The state of one call's search for its shard's owner.
struct Search {
    shard: Shard,
    origin: Origin,
    end: Instant,
    /// The last member that did not take the call, and why.
    failed: Option<(u64, Error)>,
}

impl Cluster {
    /// Returns a guard, if the shard is this host's and no earlier call is waiting for it.
    pub(crate) fn enter(&self, shard: Shard, nested: bool) -> Option<ShardGuard> {
        let slot = &self.slots[shard.0];
        (nested || slot.queued.load(SeqCst) == 0).then(|| slot.admit(nested))?
    }

    /// Runs `attempt` at the shard's owner. It is retried only if it failed at another host without
    /// running.
    pub(super) async fn at_owner<'a, T>(
        self: &Arc<Self>,
        shard: Shard,
        origin: Origin,
        mut attempt: impl FnMut(Owner) -> BoxFuture<'a, Result<T>>,
    ) -> Result<T> {
        let end = Instant::now() + self.lease + TAKEOVER_TIME;
        let mut search = Search { shard, origin, end, failed: None };
        loop {
            let (place, queue) = self.find(&mut search).await?;
            let there = if let Owner::There(member) = &place { Some(member.id) } else { None };
            let mut work = attempt(place);
            let first = poll_now(&mut work);
            drop(queue);
            match (if let Poll::Ready(outcome) = first { outcome } else { work.await }, there) {
                (Err(error), Some(member))
                    if error.kind() == ErrorKind::Unreachable
                        || error.reason() == Some(Reason::NotRun) =>
                {
                    search.failed = Some((member, error));
                    self.pause(&search).await?;
                }
                (outcome, _) => return outcome,
            }
        }
    }

    /// Finds the owner. If the call had to wait, this also returns its place in the queue.
    async fn find(
        self: &Arc<Self>,
        search: &mut Search,
    ) -> Result<(Owner, Option<impl Sized + Send>)> {
        let slot = &self.slots[search.shard.0];
        if search.origin.nested || slot.queued.load(SeqCst) == 0 {
            match self.next_action(search)? {
                NextAction::Go(Owner::There(member)) if !member.is_connected() => {}
                NextAction::Go(place) => return Ok((place, None)),
                NextAction::Claim | NextAction::Wait => {}
            }
        }
        let queue = (join_queue(&slot.queued)?, slot.queue.lock().await);
        loop {
            match self.next_action(search)? {
                NextAction::Go(Owner::There(member)) if Instant::now() < search.end => {
                    match member.object().await.map(drop) {
                        Ok(()) => return Ok((Owner::There(member), Some(queue))),
                        Err(error) => search.failed = Some((member.id, error)),
                    }
                }
                NextAction::Go(place @ Owner::Here(_)) => return Ok((place, Some(queue))),
                NextAction::Claim
                    if self.try_claim(search.shard).await.map_err(reasons::not_run)? =>
                {
                    continue;
                }
                _ => {}
            }
            self.pause(search).await?;
        }
    }

    fn next_action(&self, search: &Search) -> Result<NextAction> {
        let (Shard(at), Origin { nested, forwarded }) = (search.shard, search.origin);
        if let Some(guard) = self.slots[at].admit(nested) {
            return Ok(NextAction::Go(Owner::Here(guard)));
        }
        let session = self.session();
        if !session.holds() {
            return Err(out_of_touch());
        }
        let (is_empty, may_claim, view) =
            (self.slots[at].claim().is_none(), self.may_claim(), self.view.read());
        // A member that only disagrees about the owner has not failed, since its view will soon catch
        // up.
        let failed =
            search.failed.as_ref().filter(|(_, why)| why.reason() != Some(Reason::NotOwner));
        let has_failed = |member: &Member| failed.is_some_and(|(id, _)| *id == member.id);
        let other = match view.owners[at] {
            _ if !is_empty => return Ok(NextAction::Wait),
            0 => view.preferred(at as u64).filter(|member| !(may_claim && has_failed(member))),
            owner => match view.members.get(&owner) {
                None if owner != session.id => return Ok(NextAction::Wait),
                member => member,
            },
        };
        match other.filter(|member| member.id != session.id) {
            None if may_claim => Ok(NextAction::Claim),
            _ if forwarded => Err(reasons::not_owner()),
            Some(member) => Ok(NextAction::Go(Owner::There(member.clone()))),
            None if view.preferred(0).is_some() => Ok(NextAction::Wait),
            None => Err(ErrorKind::Unreachable
                .error("no host of the cluster takes services")
                .with_help("start one that listens on a TCP port")),
        }
    }

    async fn pause(&self, search: &Search) -> Result<()> {
        if Instant::now() < search.end {
            _ = timeout(PAUSE, self.updates.subscribe().changed()).await;
            return Ok(());
        }
        let error = ErrorKind::Unreachable
            .error("the object's owner could not be reached, and no host took its place");
        let causes = search.failed.iter().map(|(_, cause)| cause.clone());
        Err(causes.fold(error.with_help("`farcall status` shows the hosts"), Error::with_cause))
    }
}

fn join_queue(count: &AtomicUsize) -> Result<InLine<'_>> {
    match InLine::join(count) {
        (place, ..MAX_QUEUED) => Ok(place),
        _ => Err(ErrorKind::Overloaded
            .error(format!("{MAX_QUEUED} calls are waiting for the object's owner"))
            .with_help("try again later")),
    }
}
