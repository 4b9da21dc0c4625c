//! Counts a host's instances, and stops those that may be stopped: when they have been idle for
//! their time, when another needs the place, or when memory is short.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    ops::{
        Bound,
        Bound::{Excluded, Unbounded},
    },
    pin::pin,
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use farcall_wire::{ErrorKind, Result, protocol::Charge};
use futures_util::{FutureExt as _, future::BoxFuture};
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, OwnedSemaphorePermit, Semaphore, watch},
    task::coop::unconstrained,
};

use super::{call_context::MAX_DURATION, handle::InstanceHandle, pool::Pool};
use crate::{
    base::{GroupName, machine},
    sandbox::Memories,
    tenant::groups::{Account, IdleInstances, Resource, capacity::MEMORY_MAPPINGS},
};

/// How often memory is looked at while there is an instance that could be stopped for it.
const MEMORY_CHECK: Duration = Duration::from_millis(250);
/// Memory is also checked after this many starts, since starts can come faster.
const STARTS_BETWEEN_CHECKS: u64 = 64;
/// How long a call waits for the place of an instance that is being stopped, before it stops another.
const STOP_TIMEOUT: Duration = Duration::from_secs(2);
const ATTEMPTS: usize = 5;
/// An instance keeps its stack, which has a guard.
const STACK_MAPPINGS: usize = 2;

pub(crate) struct InstanceLimiter {
    places: Arc<Semaphore>,
    most: usize,
    memory: Option<u64>,
    candidates: Mutex<Candidates>,
    changed: Arc<Notify>,
}

/// The instances that may be stopped. A call does not update these; they are put right when they come due.
#[derive(Default)]
struct Candidates {
    by_due: BTreeMap<Slot, Candidate>,
    /// The same for each group, so that making room in one takes no look at the others.
    by_group: HashMap<GroupName, BTreeSet<Slot>>,
    due: HashMap<u64, Instant>,
    count: u64,
}

/// When a candidate is due to stop, and its number.
type Slot = (Instant, u64);

#[derive(Clone)]
struct Candidate {
    /// Keeps a key's pool for as long as its instance.
    pool: Arc<Pool>,
    handle: Arc<InstanceHandle>,
    idle: Duration,
    group: GroupName,
    /// Closes when the instance has ended.
    ended: watch::Receiver<()>,
}

/// One instance's place, until this is dropped.
pub(super) struct InstancePermit {
    limiter: Arc<InstanceLimiter>,
    candidate: Option<u64>,
    /// Its place on the host, or among its group's dry runs.
    _permit: OwnedSemaphorePermit,
    _in_group: Option<Charge>,
    _mapped: [Option<Charge>; 2],
    /// Dropped last, so that whoever waits for the instance's end finds its room free.
    ended: Option<watch::Sender<()>>,
}

impl InstanceLimiter {
    /// Allows `most` instances, and stops idle ones while the process has over `memory` bytes.
    pub(crate) fn start(most: usize, memory: Option<u64>) -> Arc<Self> {
        let places = Arc::new(Semaphore::new(most.min(Semaphore::MAX_PERMITS)));
        let (candidates, changed) = Default::default();
        let limiter = Arc::new(Self { places, most, memory, candidates, changed });
        tokio::spawn(stop_idle_instances(Arc::downgrade(&limiter), limiter.changed.clone()));
        limiter
    }

    /// Finds a place for one more instance.
    pub(super) async fn admit(
        self: &Arc<Self>,
        account: &Account,
        memories: Memories,
    ) -> Result<InstancePermit> {
        account.idle_instances.get_or_init(|| Arc::<Self>::downgrade(self));
        let in_group = account.take(Resource::Instances, 1).await?;
        let mappings = |count| STACK_MAPPINGS + count * MEMORY_MAPPINGS;
        let mapped = match memories {
            Memories::Here(count) => [
                Some(account.take(Resource::Mappings, mappings(count)).await?),
                Some(account.take(Resource::Memories, count).await?),
            ],
            Memories::InWorker(count) => {
                [Some(account.take(Resource::WorkerMappings, mappings(count)).await?), None]
            }
        };
        let permit = match self.places.clone().try_acquire_owned() {
            Ok(permit) => permit,
            Err(_) => Box::pin(self.make_room()).await.ok_or_else(|| {
                ErrorKind::Overloaded
                    .error(format!("the host runs its {} instances, and none may be stopped now", self.most))
                    .with_help("bind services with --idle, or raise max-instances under [host] in the host's config")
            })?,
        };
        Ok(InstancePermit {
            limiter: self.clone(),
            candidate: None,
            _permit: permit,
            _in_group: Some(in_group),
            _mapped: mapped,
            ended: None,
        })
    }

    /// Admits a dry run's instance from the host's reserve, since a full host must still take a rebind.
    pub(super) async fn admit_dry_run(self: &Arc<Self>, account: &Account) -> InstancePermit {
        InstancePermit {
            limiter: self.clone(),
            candidate: None,
            _permit: account.dry_runs.clone().acquire_owned().await.expect("it is never closed"),
            _in_group: None,
            _mapped: [None, None],
            ended: None,
        }
    }

    async fn make_room(&self) -> Option<OwnedSemaphorePermit> {
        // In line before anything is stopped, or a newcomer could take the place that comes free.
        let mut freed = pin!(unconstrained(self.places.clone().acquire_owned()));
        if let Some(permit) = freed.as_mut().now_or_never() {
            return permit.ok();
        }
        if self.stop_oldest(None, 1).is_empty() {
            return freed.now_or_never()?.ok();
        }
        for _ in 0..ATTEMPTS {
            match tokio::time::timeout(STOP_TIMEOUT, freed.as_mut()).await {
                Ok(permit) => return permit.ok(),
                Err(_) => _ = self.stop_oldest(None, 1),
            }
        }
        None
    }

    fn relieve_memory(&self) {
        let is_exceeded = |limit| machine::resident_memory().is_some_and(|used| used > limit);
        if self.memory.is_some_and(is_exceeded) {
            let share = (self.candidates.lock().due.len() / 8).max(STARTS_BETWEEN_CHECKS as usize);
            let stopped = self.stop_oldest(None, share).len();
            tracing::debug!("memory is short: stopped {stopped} idle instances");
        }
    }

    /// Stops up to `wanted` instances, of `group` if one is given, those nearest their idle time
    /// first. Returns a channel for each, which closes at its end.
    fn stop_oldest(&self, group: Option<&GroupName>, wanted: usize) -> Vec<watch::Receiver<()>> {
        // One that has been used is moved back, and met again.
        let (mut stopped, tries) = (Vec::new(), 4 * self.candidates.lock().due.len());
        let mut passed = Unbounded;
        for _ in 0..tries {
            let Some((at, unused)) = self.candidates.lock().next_after(group, passed) else {
                break;
            };
            passed = Excluded(at);
            stopped.extend(unused.filter(Candidate::stop).map(|candidate| candidate.ended));
            if stopped.len() == wanted {
                break;
            }
        }
        stopped
    }

    /// Stops the first candidate if it is unused, or moves it back. Returns whether one was due by
    /// `now`.
    fn consider_first(&self, now: Instant) -> bool {
        let mut candidates = self.candidates.lock();
        if candidates.by_due.first_key_value().is_none_or(|((due, _), _)| *due > now) {
            return false;
        }
        if let Some(((_, number), Some(candidate))) = candidates.next_after(None, Unbounded) {
            // So that one that is busy, or slow to stop, does not stay in front.
            candidates.reschedule(number, now + candidate.idle.max(MEMORY_CHECK));
            drop(candidates);
            candidate.stop();
        }
        true
    }
}

impl IdleInstances for InstanceLimiter {
    fn stop_one<'a>(&'a self, group: Option<&'a GroupName>) -> BoxFuture<'a, bool> {
        Box::pin(async move {
            let Some(mut ended) = self.stop_oldest(group, 1).pop() else { return false };
            tokio::time::timeout(STOP_TIMEOUT, ended.changed()).await.is_ok()
        })
    }
}

impl Candidate {
    fn stop(&self) -> bool {
        self.pool.stop_if_unused(&self.handle)
    }
}

impl InstancePermit {
    /// From now on the instance is stopped when it has not been used for `idle`.
    pub(super) fn stop_when_idle(
        &mut self,
        pool: Arc<Pool>,
        handle: Arc<InstanceHandle>,
        idle: Duration,
        group: GroupName,
    ) {
        let idle = idle.min(MAX_DURATION);
        let ended = self.ended.insert(watch::Sender::new(())).subscribe();
        let due = *handle.last_used.lock() + idle;
        let mut candidates = self.limiter.candidates.lock();
        candidates.count += 1;
        let number = *self.candidate.insert(candidates.count);
        if candidates.by_due.first_key_value().is_none_or(|((first, _), _)| due < *first) {
            self.limiter.changed.notify_one();
        }
        candidates.insert((due, number), Candidate { pool, handle, idle, group, ended });
        drop(candidates);
        if number.is_multiple_of(STARTS_BETWEEN_CHECKS) {
            self.limiter.relieve_memory();
        }
    }
}

impl Drop for InstancePermit {
    fn drop(&mut self) {
        let _removed =
            self.candidate.and_then(|number| self.limiter.candidates.lock().remove(number));
    }
}

impl Drop for InstanceLimiter {
    fn drop(&mut self) {
        self.changed.notify_one();
    }
}

impl Candidates {
    /// The next candidate's slot, and the candidate unless it has been used since, which moves it
    /// back.
    fn next_after(
        &mut self,
        group: Option<&GroupName>,
        passed: Bound<Slot>,
    ) -> Option<(Slot, Option<Candidate>)> {
        let &(due, number) = match group {
            Some(group) => self.by_group.get(group)?.range((passed, Unbounded)).next()?,
            None => self.by_due.range((passed, Unbounded)).next()?.0,
        };
        let candidate = self.by_due.get(&(due, number))?;
        let really_due = *candidate.handle.last_used.lock() + candidate.idle;
        if really_due <= due {
            return Some(((due, number), Some(candidate.clone())));
        }
        self.reschedule(number, really_due);
        Some(((due, number), None))
    }

    fn insert(&mut self, (due, number): Slot, candidate: Candidate) {
        self.by_group.entry(candidate.group.clone()).or_default().insert((due, number));
        self.by_due.insert((due, number), candidate);
        self.due.insert(number, due);
    }

    fn remove(&mut self, number: u64) -> Option<Candidate> {
        let slot = (self.due.remove(&number)?, number);
        let candidate = self.by_due.remove(&slot)?;
        self.by_group.entry(candidate.group.clone()).and_modify(|own| _ = own.remove(&slot));
        Some(candidate)
    }

    fn reschedule(&mut self, number: u64, due: Instant) {
        if let Some(candidate) = self.remove(number) {
            self.insert((due, number), candidate);
        }
    }
}

/// Stops instances as they come due. It sets no timer while there is nothing that could be stopped.
async fn stop_idle_instances(limiter: Weak<InstanceLimiter>, changed: Arc<Notify>) {
    while let Some(limiter) = limiter.upgrade() {
        let now = Instant::now();
        while limiter.consider_first(now) {
            tokio::task::coop::consume_budget().await;
        }
        let next = limiter.candidates.lock().by_due.first_key_value().map(|((due, _), _)| *due);
        next.inspect(|_| limiter.relieve_memory());
        drop(limiter);
        match next {
            Some(due) => {
                _ = tokio::time::timeout_at(due.min(now + MEMORY_CHECK).into(), changed.notified())
                    .await
            }
            None => changed.notified().await,
        }
    }
}
