//! What a group is using, counted against its budgets.

use std::{
    sync::{
        Arc, OnceLock, Weak,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use farcall_wire::{
    Error, ErrorKind, Reason, Result,
    protocol::{Budget, Charge, MAX_CALLS},
    text::Size,
};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::{
    Budgets, IdleInstances, StateBudget, budgets,
    capacity::{PARTS, POOLS, SLOTS},
    restrictions::Restrictions,
    state_budget::Rows,
};
use crate::{
    base::{
        GroupName,
        rate::{Rate, SharedRate},
        scheduler::Share,
    },
    net::MAX_LOOKUPS,
};

/// How much of its log budget a group may save up.
const LOG_BURST: Duration = Duration::from_secs(10);
/// Arguments up to this size are bounded by the queues alone.
const SMALL_MESSAGE: usize = 512;
const MAX_DRY_RUNS: usize = 4;
const MAX_ADMIN_CALLS: usize = 4;
/// The alarms that ring at once on a host.
pub(crate) const MAX_RINGS: usize = 256;

pub(crate) struct Account {
    pub(crate) group: GroupName,
    pub(super) restrictions: Restrictions,
    pub(crate) memory: Budget,
    pub(super) instances: Budget,
    pub(super) mappings: Budget,
    pub(super) worker_mappings: Budget,
    pub(super) descriptors: Budget,
    pub(crate) compiled: Budget,
    /// Its instances in the pooling allocator.
    pub(crate) slots: Budget,
    /// Its name lookups, each of which holds a blocking thread.
    pub(crate) lookups: Arc<Semaphore>,
    /// The instances with which its rebinds try their code. No budget counts them.
    pub(crate) dry_runs: Arc<Semaphore>,
    /// Its tenant's calls that take a host-wide lock or use the store. More wait behind their own.
    pub(crate) admin_calls: Semaphore,
    /// Its alarms that are ringing, or waiting for the host's turn to.
    pub(crate) rings: Semaphore,
    /// Set when the group first has an instance.
    pub(crate) idle_instances: OnceLock<Weak<dyn IdleInstances>>,
    /// Held from measuring the group's stored code until a new component is on disk.
    pub(crate) code_lock: tokio::sync::Mutex<()>,
    /// Held from counting the group's names until a new one is on disk.
    pub(crate) bind_lock: tokio::sync::Mutex<()>,
    /// The group's calls to other hosts. They share a connection, which one group must not fill.
    pub(crate) forwarded: Budget,
    pub(crate) state: Arc<StateBudget>,
    pub(crate) grants: Arc<StateBudget>,
    pub(crate) share: Arc<Share>,
    pub(crate) messages: Budget,
    pub(crate) prunes: Mutex<Rate>,
    /// The calls to its services.
    pub(crate) calls: SharedRate,
    /// Its guests' HTTP requests and TCP connections.
    pub(crate) requests_out: SharedRate,
    log_each_second: AtomicU64,
    log: Mutex<Rate>,
}

impl Account {
    pub(super) fn open(group: &GroupName, budgets: &Budgets) -> Arc<Self> {
        Self::new(group, budgets, if group.is_default() { 1 } else { PARTS })
    }

    /// The account of a group that has this process to itself.
    pub(crate) fn alone(group: &GroupName, descriptors: Option<usize>) -> Arc<Self> {
        Self::new(group, &Budgets { descriptors, ..Budgets::default() }, 1)
    }

    /// The group gets one in `parts` of what no budget of its own bounds.
    fn new(group: &GroupName, budgets: &Budgets, parts: usize) -> Arc<Self> {
        let account = Self {
            group: group.clone(),
            restrictions: Restrictions::default(),
            memory: Budget::new(0),
            instances: Budget::new(0),
            mappings: POOLS.mappings.share(0),
            worker_mappings: Budget::new(POOLS.process_mappings()),
            descriptors: POOLS.descriptors.share(0),
            compiled: Budget::new(0),
            slots: POOLS.slots.share(SLOTS / parts),
            lookups: Arc::new(Semaphore::new(MAX_LOOKUPS / parts)),
            dry_runs: Arc::new(Semaphore::new(MAX_DRY_RUNS)),
            admin_calls: Semaphore::new(MAX_ADMIN_CALLS),
            rings: Semaphore::new(MAX_RINGS / PARTS),
            idle_instances: OnceLock::new(),
            code_lock: tokio::sync::Mutex::default(),
            bind_lock: tokio::sync::Mutex::default(),
            forwarded: Budget::new(MAX_CALLS / parts.max(2)),
            state: StateBudget::new(group, Rows::State),
            grants: StateBudget::new(group, Rows::Grants),
            share: Arc::default(),
            messages: Budget::new(0),
            prunes: Mutex::new(Rate::one_each(Duration::from_secs(20), 3)),
            calls: SharedRate::default(),
            requests_out: SharedRate::default(),
            log_each_second: AtomicU64::new(0),
            log: Mutex::new(Rate::one_each(LOG_BURST, 1)),
        };
        account.set(budgets);
        Arc::new(account)
    }

    /// Sets the budgets. What is in use stays, even past a lower budget.
    pub(super) fn set(&self, budgets: &Budgets) {
        let bytes =
            |limit: Option<u64>| limit.and_then(|it| it.try_into().ok()).unwrap_or(usize::MAX);
        self.memory.set_limit(bytes(budgets.memory));
        self.messages.set_limit(bytes(budgets.messages));
        self.instances.set_limit(budgets.instances.unwrap_or(usize::MAX));
        self.mappings.set_limit(budgets.mappings.unwrap_or(usize::MAX));
        self.descriptors.set_limit(budgets.descriptors.unwrap_or(usize::MAX));
        self.compiled.set_limit(bytes(budgets.compiled));
        self.state.set_limit(budgets.state);
        self.state.set_writes(budgets.writes);
        self.grants.set_limit(budgets.grants);
        self.share.set_weight(budgets.shares());
        self.calls.set(budgets.rate);
        self.requests_out.set(budgets.requests_out);
        self.log_each_second.store(budgets.log.unwrap_or(u64::MAX), Relaxed);
    }

    /// Waits until the tenant's calls that use the store have ended.
    pub(crate) async fn admin_calls_ended(&self) {
        _ = self.admin_calls.acquire_many(MAX_ADMIN_CALLS as u32).await;
    }

    /// Holds room for a call's arguments, until it has been answered.
    pub(crate) fn charge_message(&self, size: usize) -> Result<Option<Charge>> {
        if size <= SMALL_MESSAGE {
            return Ok(None);
        }
        self.messages.charge(size).map(Some).ok_or_else(|| {
            let limit = Size(self.messages.limit() as u64);
            ErrorKind::Overloaded
                .error(format!(
                    "the calls to the service's group hold the {limit} of arguments that they may"
                ))
                .with_help(budgets::help(&self.group, "messages", "send fewer large calls at once"))
        })
    }

    /// If a line of `size` bytes may be logged, gives the number that were dropped since the last that
    /// was. `earlier` is how many the line itself was to tell of.
    pub(crate) fn admit_line(&self, size: usize, earlier: u64, now: Instant) -> Option<u64> {
        let seconds = size as f64 / self.log_each_second.load(Relaxed) as f64;
        let mut rate = self.log.lock();
        rate.add_dropped(earlier);
        rate.admit_costing(Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX), now)
    }

    /// Blames an out-of-memory error on the group's budget, if that is nearly all taken.
    pub(crate) fn explain(&self, error: Error, own_limit: u64) -> Error {
        let (used, limit) = (self.memory.used() as u64, self.memory.limit() as u64);
        let is_of_memory = error.reason() == Some(Reason::OutOfMemory);
        if !is_of_memory || limit.saturating_sub(used) >= own_limit {
            return error;
        }
        let why = format!(
            "the guest ran out of memory: its group holds {} of a budget of {}",
            Size(used),
            Size(limit)
        );
        let explained = ErrorKind::Limit.error(why).with_reason(Reason::OutOfMemory);
        error.notes().iter().fold(explained, Error::with_note).with_help(budgets::help(
            &self.group,
            "memory",
            "use less, or stop other instances with `farcall deactivate`",
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tenant_has_a_quarter_of_the_slots_lookups_and_forwarded_calls() {
        let account = Account::open(&"acme".parse().unwrap(), &Budgets::default());
        assert!(account.slots.charge(SLOTS / 4 + 1).is_none());
        assert!(account.lookups.try_acquire_many(MAX_LOOKUPS as u32 / 4 + 1).is_err());
        assert!(account.forwarded.charge(MAX_CALLS / 4 + 1).is_none());
        assert!(account.forwarded.charge(MAX_CALLS / 4).is_some());
    }

    #[test]
    fn the_log_budget_allows_a_burst_and_then_its_rate() {
        let account = Account::open(
            &"acme".parse().unwrap(),
            &Budgets { log: Some(100), ..Budgets::default() },
        );
        let start = Instant::now();
        let flood = |seconds| {
            (0..100)
                .filter(|_| {
                    account.admit_line(100, 0, start + Duration::from_secs(seconds)).is_some()
                })
                .count()
        };
        assert_eq!([0, 3, 1000].map(flood), [10, 3, 10]);
        assert_eq!(account.admit_line(100, 5000, start + Duration::from_secs(1000)), None);
        assert_eq!(
            account.admit_line(100, 7, start + Duration::from_secs(1001)),
            Some(90 + 5001 + 7)
        );
    }
}
