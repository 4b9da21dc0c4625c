//! A store in PostgreSQL, for what a cluster's guests keep. Its watches see only the commits that this
//! host makes with [`Store::commit`].

mod commit;
mod connection;
mod health;
mod options;
mod schema;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use bytes::Bytes;
use farcall_wire::{ErrorKind, Result};
use futures_util::future::BoxFuture;
use tokio::{
    runtime::Handle,
    sync::{Mutex, OwnedSemaphorePermit, Semaphore},
    time::timeout,
};
use tokio_postgres::Row;

pub use self::options::PostgresOptions;
use self::{
    commit::Batches,
    connection::{Connection, Connections, Params, Server, TIMEOUT},
    schema::{Key, column},
};
use super::{
    Check, Entry, KeyAndSize, Outcome, Revision, Store, Watch, Write, end_of, queue::CommitQueue,
    watchers::Watchers,
};

/// Each holds a connection, which calls then lack.
const MAX_SNAPSHOTS: usize = 4;
/// A read may be of one value as large as a commit.
const READ_TIME: std::time::Duration = TIMEOUT.saturating_mul(2);
const ENTRY: &str = "head || tail, value, revision";

/// Clones share their connections and queues.
#[derive(Clone)]
pub(crate) struct Postgres {
    shared: Arc<Shared>,
    /// The transaction that reads go through, if this is a snapshot.
    frozen: Option<Arc<Frozen>>,
}

struct Shared {
    connections: Connections,
    batches: Batches,
    queue: CommitQueue,
    watchers: Watchers,
    snapshots: Arc<Semaphore>,
}

struct Frozen(Mutex<Option<(Connection, OwnedSemaphorePermit)>>);

impl Postgres {
    /// Dials nothing yet. It reads files, so it blocks. `cluster` is a name that needs no escapes.
    pub(crate) fn new(options: &PostgresOptions, cluster: &str) -> Result<Self> {
        let shared = Shared {
            connections: Connections::new(options, cluster)?,
            batches: Batches::new(),
            queue: CommitQueue::new("PostgreSQL"),
            watchers: Watchers::default(),
            snapshots: Arc::new(Semaphore::new(MAX_SNAPSHOTS)),
        };
        Ok(Self { shared: Arc::new(shared), frozen: None })
    }

    /// The servers and the database, for messages.
    pub(crate) fn place(&self) -> &str {
        &self.server().place
    }

    /// The store as it is now, for reading.
    pub(crate) async fn frozen(&self) -> Result<Self> {
        let permit = timeout(READ_TIME, self.shared.snapshots.clone().acquire_owned()).await;
        let permit = permit.ok().and_then(Result::ok).ok_or_else(|| {
            ErrorKind::Overloaded
                .error(format!(
                    "{MAX_SNAPSHOTS} backups, exports or reports are reading PostgreSQL"
                ))
                .with_help("try again later")
        })?;
        let mut connection = self.shared.connections.get().await?;
        // The snapshot is taken by the first query.
        let begin = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY;
            SET LOCAL idle_in_transaction_session_timeout = '10min'; SELECT 1";
        connection.begin(begin).await?;
        let frozen = Arc::new(Frozen(Mutex::new(Some((connection, permit)))));
        Ok(Self { shared: self.shared.clone(), frozen: Some(frozen) })
    }

    fn server(&self) -> &Server {
        &self.shared.connections.server
    }

    async fn read(&self, sql: &str, params: Params<'_>) -> Result<Vec<Row>> {
        if let Some(frozen) = &self.frozen
            && let Some((connection, _)) = &mut *frozen.0.lock().await
        {
            return Ok(connection.query(sql, params, READ_TIME).await?);
        }
        Ok(self.shared.connections.get().await?.query(sql, params, READ_TIME).await?)
    }

    async fn scan<T>(
        &self,
        columns: &str,
        (prefix, after, limit): (&[u8], Option<&[u8]>, usize),
        convert: fn(&Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        let start =
            after.map(|after| [after, &[0]].concat()).unwrap_or_default().max(prefix.into());
        // No key starts with this many bytes of 255.
        let end = Some(end_of(prefix)).filter(|end| !end.is_empty()).unwrap_or(vec![255; 256]);
        let (first, last) = (Key::of(&start).head, Key::of(&end).head);
        let sql = format!(
            "SELECT {columns} FROM rows WHERE head BETWEEN $1 AND $2 AND head || tail >= $3 AND head || tail < $4
             ORDER BY head, tail LIMIT $5"
        );
        let limit = i64::try_from(limit).unwrap_or(i64::MAX);
        self.read(&sql, &[&first, &last, &start, &end, &limit]).await?.iter().map(convert).collect()
    }
}

impl Store for Postgres {
    fn get<'a>(&'a self, key: &'a [u8]) -> BoxFuture<'a, Result<Option<Entry>>> {
        Box::pin(async move {
            let sql = format!("SELECT {ENTRY} FROM rows WHERE head = $1 AND hash = $2");
            let Key { head, hash, .. } = Key::of(key);
            self.read(&sql, &[&head, &hash]).await?.first().map(entry).transpose()
        })
    }

    fn range<'a>(
        &'a self,
        prefix: &'a [u8],
        after: Option<&'a [u8]>,
        limit: usize,
    ) -> BoxFuture<'a, Result<Vec<Entry>>> {
        Box::pin(self.scan(ENTRY, (prefix, after, limit), entry))
    }

    fn sizes<'a>(
        &'a self,
        prefix: &'a [u8],
        after: Option<&'a [u8]>,
        limit: usize,
    ) -> BoxFuture<'a, Result<Vec<KeyAndSize>>> {
        let convert = |row: &Row| Ok((column(row, 0)?, column::<i32>(row, 1)? as usize));
        Box::pin(self.scan("head || tail, octet_length(value)", (prefix, after, limit), convert))
    }

    fn watch<'a>(&'a self, prefix: &'a [u8]) -> BoxFuture<'a, Result<Watch>> {
        Box::pin(std::future::ready(self.shared.watchers.add(prefix)))
    }

    fn commit(
        &self,
        checks: Vec<Check>,
        writes: Vec<Write>,
    ) -> BoxFuture<'static, Result<Outcome>> {
        self.shared.queue.push(self.clone().commit_checked(checks, writes))
    }

    fn is_shared(&self) -> bool {
        true
    }

    fn snapshot(&self) -> BoxFuture<'_, Result<Option<Arc<dyn Store>>>> {
        Box::pin(async { Ok(Some(Arc::new(self.frozen().await?) as _)) })
    }
}

impl Drop for Frozen {
    fn drop(&mut self) {
        if let (Some((connection, permit)), Ok(runtime)) =
            (self.0.get_mut().take(), Handle::try_current())
        {
            runtime.spawn(async move { drop((connection.end("ROLLBACK", TIMEOUT).await, permit)) });
        }
    }
}

fn entry(row: &Row) -> Result<Entry> {
    let (value, revision) = (Bytes::from(column::<Vec<u8>>(row, 1)?), column::<i64>(row, 2)?);
    Ok(Entry { key: column(row, 0)?, value, revision: Revision(revision as u64) })
}
