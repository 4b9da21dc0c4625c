//! What a group is using, counted against its budgets.

use std::{
    sync::{
        Arc,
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
use tokio::sync::Notify;

use super::{Budgets, StateBudget, budgets};
use crate::base::{GroupName, rate::Rate, scheduler::Share};

/// How much of its log budget a group may save up.
const LOG_BURST: Duration = Duration::from_secs(10);
/// Arguments up to this size are bounded by the queues alone.
const SMALL_MESSAGE: usize = 512;

pub(crate) struct Account {
    pub(crate) group: GroupName,
    pub(crate) memory: Budget,
    pub(crate) instances: Budget,
    /// Notified when one of the group's instances has ended.
    pub(crate) instance_ended: Notify,
    /// Held from counting the group's names until a new one is on disk.
    pub(crate) bind_lock: tokio::sync::Mutex<()>,
    /// The group's calls to other hosts. They share a connection, which one group must not fill.
    pub(crate) forwarded: Budget,
    pub(crate) state: Arc<StateBudget>,
    pub(crate) share: Arc<Share>,
    pub(crate) messages: Budget,
    pub(crate) prunes: Mutex<Rate>,
    log_each_second: AtomicU64,
    log: Mutex<Rate>,
}

impl Account {
    pub(super) fn open(group: &GroupName, budgets: &Budgets) -> Arc<Self> {
        let account = Self {
            group: group.clone(),
            memory: Budget::new(0),
            instances: Budget::new(0),
            instance_ended: Notify::new(),
            bind_lock: tokio::sync::Mutex::default(),
            forwarded: Budget::new(MAX_CALLS / 2),
            state: StateBudget::new(group),
            share: Arc::default(),
            messages: Budget::new(0),
            prunes: Mutex::new(Rate::one_each(Duration::from_secs(20), 3)),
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
        self.state.set_limit(budgets.state);
        self.share.set_weight(budgets.shares());
        self.log_each_second.store(budgets.log.unwrap_or(u64::MAX), Relaxed);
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
