//! An instance's steps as transactions. Each is committed when it ends, and the instance goes on
//! without waiting for the disk. Whatever leaves it waits instead, for all the commits before.

use std::{
    collections::VecDeque,
    mem,
    sync::{Arc, Weak},
};

use farcall_client::{BoxFuture, Reply, hosting::start};
use farcall_wire::{Error, Result};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{Ending, Shared};
use crate::{
    service::outbound::Notifications,
    state::{Partition, Transaction},
};

pub(super) struct Steps {
    shared: Weak<Shared>,
    /// The instance's state, and the epoch that it had when the instance started.
    partition: Option<(Arc<Partition>, u64)>,
    is_dry_run: bool,
    state: Mutex<State>,
    on_commit: Notify,
}

/// How many commits must be on disk before something may leave.
#[derive(Clone, Copy)]
pub(super) struct Ticket(u64);

#[derive(Default)]
struct State {
    step: Step,
    /// The commits that nobody has yet seen the end of, but for the one that is being waited for.
    commits: VecDeque<BoxFuture<'static, Result<()>>>,
    queued: u64,
    done: u64,
    /// Why commit number `done`, and so every later one, has failed.
    failure: Option<Error>,
    /// Why the instance has ended, once it has.
    ending: Option<Error>,
}

/// What the running step has done.
#[derive(Default)]
struct Step {
    transaction: Option<Arc<Transaction>>,
    /// The transactions that hold the idempotency keys of the calls that have returned.
    claims: Vec<Arc<Transaction>>,
    notifications: Notifications,
    replies: Vec<(u64, Reply)>,
}

impl State {
    /// Records the end of the oldest commit, and returns whether it was the last.
    fn count(&mut self, outcome: &Result<()>) -> bool {
        match outcome {
            Ok(()) => self.done += 1,
            Err(error) => self.failure = Some(error.clone()),
        }
        self.done == self.queued
    }
}

impl Steps {
    pub(super) fn new(
        shared: Weak<Shared>,
        partition: Option<(Arc<Partition>, u64)>,
        is_dry_run: bool,
    ) -> Self {
        Self { shared, partition, is_dry_run, state: Mutex::default(), on_commit: Notify::new() }
    }

    /// It begins at the step's first use of state, so a step that uses none waits for no other.
    pub(super) fn transaction(&self) -> Option<Arc<Transaction>> {
        let ((partition, epoch), shared) = (self.partition.as_ref()?, self.shared.upgrade()?);
        let service = shared.service.upgrade()?;
        let begin = || service.begin(&shared.version, partition, &[shared.mark]).at_epoch(*epoch);
        let mut state = self.state.lock();
        state
            .ending
            .is_none()
            .then(|| state.step.transaction.get_or_insert_with(|| begin().into()).clone())
    }

    /// Lets `add` queue a notification, which leaves once the step and those before it are on disk.
    pub(super) fn notify<T>(&self, add: impl FnOnce(&mut Notifications) -> T) -> T {
        self.transaction();
        add(&mut self.state.lock().step.notifications)
    }

    pub(super) fn add_reply(&self, call: u64, reply: Reply, claim: Option<Arc<Transaction>>) {
        let step = &mut self.state.lock().step;
        step.replies.push((call, reply));
        step.claims.extend(claim);
    }

    /// Queues the step's commit. Returns the replies of the calls that returned in it, if any did.
    pub(super) fn end(&self) -> Option<(Vec<(u64, Reply)>, Ticket)> {
        let mut state = self.state.lock();
        let ticket = Ticket(state.queued);
        let Step { transaction, claims, notifications, replies } = &mut state.step;
        if transaction.is_none() && claims.is_empty() && notifications.is_empty() {
            let replies = mem::take(replies);
            let is_due = !replies.is_empty() && state.ending.is_none();
            drop(state);
            return is_due.then_some((replies, ticket));
        }
        let Step { transaction, mut claims, notifications, replies } = mem::take(&mut state.step);
        if state.ending.is_some() || self.is_dry_run {
            drop(state);
            return self.is_dry_run.then_some((replies, ticket));
        }
        // A reply is stored with the writes of the step that made it, or not at all.
        claims.retain(|claim| transaction.as_ref().is_none_or(|step| !step.take_claims_of(claim)));
        let count = usize::from(transaction.is_some()) + claims.len();
        let was_idle = state.done == state.queued;
        state.queued += count as u64;
        let ticket = Ticket(state.queued);
        drop(state);

        let shared = self.shared.upgrade()?;
        let notify = notifications.sender(&shared.scope.loaded.identity);
        let commit = match transaction {
            Some(transaction) => Some(transaction.commit(notify)),
            None => {
                notify();
                None
            }
        };
        let commits = commit.into_iter().chain(claims.iter().map(|it| it.commit(Box::new(|| {}))));
        let commits = Vec::from_iter(commits);
        self.state.lock().commits.extend(commits);
        self.on_commit.notify_waiters();
        if was_idle && count > 0 {
            start(Box::pin(async move { shared.steps.watch_commits(&shared).await }));
        }
        Some((replies, ticket))
    }

    /// Undoes the running step's writes and notifications. A step runs the code of one call.
    pub(super) fn undo_writes(&self) {
        let mut state = self.state.lock();
        let _undone = (state.step.transaction.take(), mem::take(&mut state.step.notifications));
        drop(state);
    }

    /// The instance has ended, so the running step is never committed.
    pub(super) fn undo(&self, why: Error) {
        let mut state = self.state.lock();
        let _undone = mem::take(&mut state.step);
        state.ending = Some(why);
        drop(state);
        self.on_commit.notify_waiters();
    }

    /// The ticket for what the steps that have ended let out.
    pub(super) fn ticket(&self) -> Ticket {
        Ticket(self.state.lock().queued)
    }

    /// The ticket for what may have been written in the running step, once that has ended.
    pub(super) async fn ticket_after_step(&self) -> Result<Ticket> {
        let first = self.ticket();
        self.until(|state| match &state.ending {
            _ if state.queued > first.0 => Some(Ok(Ticket(state.queued))),
            Some(why) => Some(Err(why.clone())),
            None => state.step.transaction.is_none().then_some(Ok(first)),
        })
        .await
    }

    /// Waits until the commits of `ticket` are on disk.
    pub(super) async fn durable(&self, Ticket(ticket): Ticket) -> Result<()> {
        self.until(|state| match state.done >= ticket {
            true => Some(Ok(())),
            false => state.failure.clone().map(Err),
        })
        .await
    }

    async fn until<T>(&self, reached: impl Fn(&mut State) -> Option<T>) -> T {
        loop {
            let changed = self.on_commit.notified();
            if let Some(outcome) = reached(&mut self.state.lock()) {
                return outcome;
            }
            changed.await;
        }
    }

    /// Follows the commits in their order, so that every waiter hears of the first failure. That one
    /// says whether its writes may have been kept.
    async fn watch_commits(&self, shared: &Shared) {
        loop {
            // A commit is counted a moment before it is made.
            let outcome = self.until(|state| state.commits.pop_front()).await.await;
            let is_idle = self.state.lock().count(&outcome);
            self.on_commit.notify_waiters();
            match outcome {
                Err(error) => return shared.fail(Ending::Stopped(error)),
                Ok(()) if is_idle => return,
                Ok(()) => {}
            }
        }
    }
}
