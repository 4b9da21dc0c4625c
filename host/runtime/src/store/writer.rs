//! The one thread that writes to SQLite. Commits that wait together share a transaction, and so
//! one flush. Neither callers nor watches hear of a commit before that flush.

use std::{
    slice,
    sync::{Arc, mpsc},
    time::Duration,
};

use farcall_wire::{ErrorKind, Result, text::Size};
use rusqlite::{Connection, OptionalExtension as _, TransactionBehavior, ffi};
use tokio::{
    sync,
    sync::{OwnedSemaphorePermit, Semaphore, oneshot},
};

use super::{
    Check, JoinOnDrop, Outcome, Revision, Watch, Write,
    disk::{Disk, is_full},
    format,
    reserve::Allowance,
    upkeep::SharedDisk,
    watchers::Watchers,
};

pub(super) const QUEUED_COMMITS: usize = 16_384;
const QUEUED_BYTES: usize = 512 << 20;
const MAX_BATCH: usize = 1024;
/// How often an idle writer checks its files, so that a deleted log is saved before a crash can lose it.
const CHECK_PERIOD: Duration = Duration::from_secs(1);

pub(super) struct Writer {
    queue: mpsc::Sender<Commit>,
    _thread: JoinOnDrop,
    /// The free bytes of the queue. Each commit takes a minimum, so this bounds their number too.
    queue_space: Arc<Semaphore>,
    watchers: Arc<Watchers>,
}

struct Commit {
    checks: Vec<Check>,
    writes: Vec<Write>,
    allowance: Allowance,
    reply: oneshot::Sender<Result<Outcome>>,
    queue_space: OwnedSemaphorePermit,
}

impl Writer {
    pub fn start(
        name: Arc<str>,
        database: Arc<sync::Mutex<Connection>>,
        disk: SharedDisk,
    ) -> Result<Self> {
        let (queue, commits) = mpsc::channel();
        let watchers = Arc::<Watchers>::default();
        let worker = Worker { name, database, disk, watchers: watchers.clone() };
        let thread = JoinOnDrop::spawn("farcall-store", move || worker.run(&commits))?;
        let queue_space = Arc::new(Semaphore::new(QUEUED_BYTES));
        Ok(Self { queue, _thread: thread, queue_space, watchers })
    }

    pub fn queue(
        &self,
        checks: Vec<Check>,
        writes: Vec<Write>,
    ) -> Result<impl Future<Output = Result<Outcome>> + use<>> {
        let checked = checks.iter().map(|check| check.key().len());
        let size: usize = writes.iter().map(Write::size).chain(checked).sum();
        if size > QUEUED_BYTES {
            let (size, limit) = (Size(size as u64), Size(QUEUED_BYTES as u64));
            let message = format!("a commit of {size} is over the store's limit of {limit}");
            return Err(ErrorKind::Storage.error(message));
        }
        let share = size.max(QUEUED_BYTES / QUEUED_COMMITS) as u32;
        let queue_space = self
            .queue_space
            .clone()
            .try_acquire_many_owned(share)
            .map_err(|_| super::queue_full("the disk"))?;
        let (reply, outcome) = oneshot::channel();
        let allowance = Allowance::of(&writes);
        let commit = Commit { checks, writes, allowance, reply, queue_space };
        if self.queue.send(commit).is_err() {
            return Err(ErrorKind::Storage.error("the store has stopped"));
        }
        Ok(async {
            let lost = |_| ErrorKind::UnknownOutcome.error("the store stopped during a commit");
            outcome.await.map_err(lost)?
        })
    }

    pub fn watch(&self, prefix: &[u8]) -> Result<Watch> {
        self.watchers.add(prefix)
    }
}

struct Worker {
    name: Arc<str>,
    database: Arc<sync::Mutex<Connection>>,
    disk: SharedDisk,
    watchers: Arc<Watchers>,
}

impl Worker {
    fn run(&self, commits: &mpsc::Receiver<Commit>) {
        loop {
            let first = match commits.recv_timeout(CHECK_PERIOD) {
                Err(mpsc::RecvTimeoutError::Disconnected) => return,
                first => first.ok(),
            };
            let (mut database, mut disk) = (self.database.blocking_lock(), self.disk.lock());
            let mut batch = Vec::from_iter(first);
            batch.extend(commits.try_iter().take(MAX_BATCH - 1));
            let mut disk = disk.as_mut();
            if let Some(Err(lost)) = disk.as_mut().map(|disk| disk.check(&database)) {
                let refused = batch.extract_if(.., |commit| !commit.writes.is_empty());
                refused.for_each(|commit| self.finish(commit, Err(lost.clone())));
                disk = None;
            }
            if !batch.is_empty() {
                self.write(&mut database, disk, batch);
            }
        }
    }

    fn write(&self, database: &mut Connection, mut disk: Option<&mut Disk>, batch: Vec<Commit>) {
        let mut applied = transact(database, disk.as_deref_mut(), &batch);
        if applied.as_ref().is_err_and(is_full) {
            match (&batch[..], disk.as_deref_mut()) {
                ([_], None) => {}
                ([only], Some(disk)) => {
                    applied = disk.retry(database, only.allowance, |database, disk| {
                        transact(database, Some(disk), slice::from_ref(only))
                    });
                }
                // One large commit must not fail the small ones that happened to wait with it.
                _ => {
                    let alone = |commit| self.write(database, disk.as_deref_mut(), vec![commit]);
                    return batch.into_iter().for_each(alone);
                }
            }
        }
        let confirmed = disk.map_or(Ok(()), |disk| disk.confirm(database));
        let failure = match (applied, confirmed) {
            (Ok(applied), Ok(())) => {
                return batch
                    .into_iter()
                    .zip(applied)
                    .for_each(|(it, how)| self.finish(it, Ok(how)));
            }
            // The commit is in a file that may have been deleted, or only moved.
            (Ok(_), Err(lost)) => ErrorKind::UnknownOutcome.error(lost.message()),
            (Err(error), _) => self.failure(&error),
        };
        batch.into_iter().for_each(|commit| self.finish(commit, Err(failure.clone())));
    }

    fn finish(&self, commit: Commit, applied: Result<Applied>) {
        if let Ok(Applied { outcome: Outcome::Committed(revision), effective }) = &applied {
            self.watchers.tell(*revision, effective.iter().map(|at| &commit.writes[*at]));
        }
        drop(commit.queue_space);
        let _ = commit.reply.send(applied.map(|applied| applied.outcome));
    }

    fn failure(&self, error: &rusqlite::Error) -> farcall_wire::Error {
        let failure = format::failure(&self.name, "write to", error);
        match error.sqlite_error().map(|error| error.extended_code.get()) {
            // The log holds the commit, and the disk may or may not: a crash could bring it back.
            Some(ffi::SQLITE_IOERR_FSYNC) => ErrorKind::UnknownOutcome.error(failure.message()),
            _ => failure,
        }
    }
}

struct Applied {
    outcome: Outcome,
    /// Which writes changed something: all but the deletes of keys that were not there.
    effective: Vec<usize>,
}

fn transact(
    database: &mut Connection,
    disk: Option<&mut Disk>,
    batch: &[Commit],
) -> rusqlite::Result<Vec<Applied>> {
    let transaction = database.transaction_with_behavior(TransactionBehavior::Immediate)?;
    let before: i64 = transaction
        .prepare_cached("SELECT revision FROM latest")?
        .query_row([], |row| row.get(0))?;
    let mut latest = before;
    let applied = batch.iter().map(|commit| apply(&transaction, commit, &mut latest));
    let applied = applied.collect::<rusqlite::Result<_>>()?;
    if latest != before {
        transaction.prepare_cached("UPDATE latest SET revision = ?")?.execute([latest])?;
        if let Some((disk, least)) = disk.zip(batch.iter().map(|it| it.allowance).min()) {
            disk.admit(&transaction, least)?;
        }
    }
    transaction.commit()?;
    Ok(applied)
}

fn apply(database: &Connection, commit: &Commit, latest: &mut i64) -> rusqlite::Result<Applied> {
    let mut effective = Vec::new();
    for check in &commit.checks {
        let mut query = database.prepare_cached("SELECT revision FROM entries WHERE key = ?")?;
        let found: Option<i64> = query.query_row([check.key()], |row| row.get(0)).optional()?;
        let expected = match check {
            Check::Absent(_) => None,
            Check::At(_, revision) => Some(revision.0.cast_signed()),
        };
        if found != expected {
            return Ok(Applied { outcome: Outcome::Conflict, effective });
        }
    }
    for (at, write) in commit.writes.iter().enumerate() {
        let changed = match write {
            Write::Put(key, value) => database
                .prepare_cached(
                    "INSERT INTO entries VALUES (?1, ?2, ?3)
                     ON CONFLICT (key) DO UPDATE SET revision = ?2, value = ?3",
                )?
                .execute((key, *latest + 1, &value[..]))?,
            Write::Delete(key) => {
                database.prepare_cached("DELETE FROM entries WHERE key = ?")?.execute([key])?
            }
        };
        effective.extend((changed > 0).then_some(at));
    }
    *latest += i64::from(!effective.is_empty());
    Ok(Applied { outcome: Outcome::Committed(Revision(latest.cast_unsigned())), effective })
}
