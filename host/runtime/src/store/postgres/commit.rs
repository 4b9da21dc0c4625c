//! Commits: an owner's, which pass their shard's fence, and any host's, which pass their checks.
//!
//! A fence is a shard's row, with its owner's epoch. A commit locks that row for its transaction, so
//! once a new owner has raised the epoch, no commit of an earlier one is under way or can begin.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::{Arc, LazyLock},
    time::Duration,
};

use farcall_wire::{ErrorKind, Result, text::Size};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, oneshot};

use super::{
    Postgres,
    connection::{Params, TIMEOUT},
    schema::{Key, only},
};
use crate::store::{Check, Outcome, Revision, Write, queue_full, stopped_during_commit};

const MAX_BYTES: usize = 512 << 20;
/// What a write costs the server besides its bytes, in bytes that would take as long.
const WRITE_WEIGHT: usize = 400;
/// Commits that wait together share a transaction of about this weight. A heavier one goes alone.
const BATCH_WEIGHT: usize = 1 << 20;
/// The transactions of each kind, shared and alone, that are under way at once.
const WRITERS: usize = 2;
const MAX_WAITING: usize = 16_384;

/// The rest of a statement that starts with `held`, the numbers of the commits that may go ahead.
const APPLY: &str = "
    next AS (SELECT nextval('revisions') AS revision),
    writes AS (
        SELECT * FROM unnest($1::int8[], $2::bytea[], $3::bytea[], $4::bytea[], $5::bytea[])
            AS w (n, head, hash, tail, value)
        WHERE n = ANY (ARRAY (SELECT n FROM held))),
    put AS (
        INSERT INTO rows SELECT head, hash, tail, value, (SELECT revision FROM next)
        FROM writes WHERE value IS NOT NULL
        ON CONFLICT (head, hash) DO UPDATE SET value = excluded.value, revision = excluded.revision),
    gone AS (
        DELETE FROM rows WHERE ctid = ANY (ARRAY (
            SELECT (SELECT ctid FROM rows WHERE head = w.head AND hash = w.hash)
            FROM writes AS w WHERE value IS NULL))
        RETURNING head || tail AS key)";
static FENCED: LazyLock<String> = LazyLock::new(|| {
    format!(
        "WITH held AS MATERIALIZED (
            SELECT n FROM unnest($6::int4[], $7::int8[]) WITH ORDINALITY AS f (shard, epoch, n)
            JOIN shards USING (shard, epoch) FOR SHARE OF shards), {APPLY}
        SELECT ARRAY (SELECT n FROM held)"
    )
});
static UNFENCED: LazyLock<String> = LazyLock::new(|| {
    format!(
        "WITH held AS (SELECT 1::int8 AS n), {APPLY} SELECT revision, ARRAY (SELECT key FROM gone) FROM next"
    )
});
const CHECK: &str = "SELECT (SELECT last_value FROM revisions), NOT EXISTS (
    SELECT FROM unnest($1::bytea[], $2::bytea[], $3::int8[]) AS c (head, hash, revision)
    WHERE revision <> coalesce((SELECT revision FROM rows WHERE head = c.head AND hash = c.hash), 0))";
const RAISE: &str = "INSERT INTO shards VALUES ($1, $2)
    ON CONFLICT (shard) DO UPDATE SET epoch = greatest(shards.epoch, $2) RETURNING epoch";

/// The fenced commits that wait for a transaction.
pub(super) struct Batches {
    /// Those that will share one, and the number of tasks that take from them.
    waiting: Mutex<(VecDeque<Waiting>, usize)>,
    heavy: Semaphore,
}

struct Waiting {
    commit: Fenced,
    done: oneshot::Sender<Result<bool>>,
}

struct Fenced {
    shard: i32,
    epoch: i64,
    writes: Arc<[Write]>,
}

/// Some commits' writes, as the parameters of [`APPLY`].
#[derive(Default)]
struct Columns<'a> {
    commits: Vec<i64>,
    heads: Vec<&'a [u8]>,
    hashes: Vec<Vec<u8>>,
    tails: Vec<&'a [u8]>,
    values: Vec<Option<&'a [u8]>>,
    weight: usize,
}

impl Batches {
    pub fn new() -> Self {
        Self { waiting: Mutex::default(), heavy: Semaphore::new(WRITERS) }
    }
}

impl Postgres {
    /// Raises the shard's epoch, and returns whether no later owner has raised it further.
    pub(crate) async fn raise_epoch(&self, shard: usize, epoch: u64) -> Result<bool> {
        let (mut connection, epoch) = (self.shared.connections.get().await?, epoch.cast_signed());
        let raised = connection.query(RAISE, &[&(shard as i32), &epoch], TIMEOUT).await?;
        Ok(only::<i64>(&raised, 0)? == epoch)
    }

    /// Sends `writes` once. Returns whether they were applied, which needs the shard to be at `epoch`.
    pub(crate) async fn commit_at_epoch(
        &self,
        shard: usize,
        epoch: u64,
        writes: Arc<[Write]>,
    ) -> Result<bool> {
        check_size(&writes)?;
        let batches = &self.shared.batches;
        let commit = Fenced { shard: shard as i32, epoch: epoch.cast_signed(), writes };
        if weight(&commit.writes) > BATCH_WEIGHT {
            let _turn = batches.heavy.acquire().await;
            return Ok(!self.send(&[commit]).await?.is_empty());
        }
        let (done, outcome) = oneshot::channel();
        {
            let (waiting, writers) = &mut *batches.waiting.lock();
            if waiting.len() >= MAX_WAITING {
                return Err(queue_full("PostgreSQL"));
            }
            waiting.push_back(Waiting { commit, done });
            if *writers < WRITERS {
                *writers += 1;
                tokio::spawn(self.clone().send_waiting());
            }
        }
        outcome.await.map_err(stopped_during_commit)?
    }

    async fn send_waiting(self) {
        while let Some(batch) = self.next_batch() {
            let (commits, waiters): (Vec<_>, Vec<_>) =
                batch.into_iter().map(|it| (it.commit, it.done)).unzip();
            let held = self.send(&commits).await;
            for (number, done) in (1..).zip(waiters) {
                _ = done
                    .send(held.as_ref().map(|held| held.contains(&number)).map_err(Clone::clone));
            }
        }
    }

    /// Gives `None`, and counts its caller out, if nothing waits.
    fn next_batch(&self) -> Option<Vec<Waiting>> {
        let ((waiting, writers), mut total) = (&mut *self.shared.batches.waiting.lock(), 0);
        let fits = |it: &&Waiting| {
            total += weight(&it.commit.writes);
            total <= BATCH_WEIGHT
        };
        let count = waiting.iter().take_while(fits).count();
        *writers -= usize::from(count == 0);
        (count > 0).then(|| waiting.drain(..count).collect())
    }

    /// Returns the numbers, from 1, of the commits that were applied. It is one statement, so that no
    /// lock is held while the server waits for this host.
    async fn send(&self, commits: &[Fenced]) -> Result<Vec<i64>> {
        let it = Columns::of(commits.iter().map(|commit| &*commit.writes));
        let (shards, epochs): (Vec<_>, Vec<_>) =
            commits.iter().map(|it| (it.shard, it.epoch)).unzip();
        let params: Params<'_> =
            &[&it.commits, &it.heads, &it.hashes, &it.tails, &it.values, &shards, &epochs];
        let mut connection = self.shared.connections.get().await?;
        let answer = connection.query(&FENCED, params, it.time()).await;
        only(&answer.map_err(|failure| failure.of_commit())?, 0)
    }

    pub(super) async fn commit_checked(
        self,
        checks: Vec<Check>,
        writes: Vec<Write>,
    ) -> Result<Outcome> {
        check_size(&writes)?;
        let mut connection = self.shared.connections.get().await?;
        // A commit with checks goes alone, so that they still hold when it ends.
        let mode = if checks.is_empty() { "_shared" } else { "" };
        let lock = format!("pg_advisory_xact_lock{mode}(hashtext(current_schema()), 1)");
        connection.begin(&format!("BEGIN; SELECT {lock}")).await?;
        let keys = checks.iter().map(|check| Key::of(check.key()));
        let (heads, hashes): (Vec<_>, Vec<_>) = keys.map(|key| (key.head, key.hash)).unzip();
        let revisions = Vec::from_iter(checks.iter().map(|check| match check {
            Check::Absent(_) => 0,
            Check::At(_, revision) => revision.0.cast_signed(),
        }));
        let checked = connection.query(CHECK, &[&heads, &hashes, &revisions], TIMEOUT).await?;
        let (latest, holds) =
            (Revision(only::<i64>(&checked, 0)? as u64), only::<bool>(&checked, 1)?);
        if !holds || writes.is_empty() {
            connection.end("ROLLBACK", TIMEOUT).await?;
            return Ok(if holds { Outcome::Committed(latest) } else { Outcome::Conflict });
        }
        let it = Columns::of([&*writes].into_iter());
        let params: Params<'_> = &[&it.commits, &it.heads, &it.hashes, &it.tails, &it.values];
        let written = connection.query(&UNFENCED, params, it.time()).await?;
        let (revision, gone) = (only::<i64>(&written, 0)?, only::<Vec<&[u8]>>(&written, 1)?);
        connection.end("COMMIT", it.time()).await.map_err(|failure| failure.of_commit())?;
        let revision = Revision(revision as u64);
        let changed = |it: &&Write| matches!(it, Write::Put(..)) || gone.contains(&it.key());
        self.shared.watchers.tell(revision, writes.iter().filter(changed));
        Ok(Outcome::Committed(revision))
    }
}

impl<'a> Columns<'a> {
    fn of(commits: impl Iterator<Item = &'a [Write]>) -> Self {
        let mut columns = Self::default();
        for (number, writes) in (1..).zip(commits) {
            columns.weight += weight(writes);
            // A statement may write a row only once.
            for write in BTreeMap::from_iter(writes.iter().map(|it| (it.key(), it))).into_values() {
                let Key { head, hash, tail } = Key::of(write.key());
                columns.commits.push(number);
                columns.heads.push(head);
                columns.hashes.push(hash);
                columns.tails.push(tail);
                columns.values.push(if let Write::Put(_, value) = write {
                    Some(value)
                } else {
                    None
                });
            }
        }
        columns
    }

    /// A server gets a second more for each 2 MiB.
    fn time(&self) -> Duration {
        TIMEOUT + Duration::from_secs(self.weight as u64 >> 21)
    }
}

fn weight(writes: &[Write]) -> usize {
    writes.iter().map(|write| write.size() + WRITE_WEIGHT).sum()
}

fn check_size(writes: &[Write]) -> Result<()> {
    let size: usize = writes.iter().map(Write::size).sum();
    if size <= MAX_BYTES {
        return Ok(());
    }
    let (size, limit) = (Size(size as u64), Size(MAX_BYTES as u64));
    Err(ErrorKind::Storage
        .error(format!("a commit of {size} is over the store's limit of {limit}")))
}
