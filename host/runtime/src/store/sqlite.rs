//! The embedded store. Reads have a connection of their own, so they never wait for a flush.

use std::{path::Path, sync::Arc};

use farcall_wire::{Error, Result};
use futures_util::future::BoxFuture;
use rusqlite::{Connection, OpenFlags, OptionalExtension as _, Row};
use tokio::sync::Mutex;

use super::{
    Check, Entry, Erasure, KeyAndSize, Outcome, Revision, Store, Watch, Write, disk::Disk, format,
    reader::Reader, upkeep::Upkeep, writer::Writer,
};

const IN_MEMORY: &str = "in memory";

/// A [`Store`] in SQLite. Dropping it waits for the commits that are queued.
pub(crate) struct Sqlite {
    name: Arc<str>,
    reader: Reader,
    writer: Writer,
    upkeep: Upkeep,
}

impl Sqlite {
    /// Opens the database at `path`, and creates it if there is none. This blocks.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::on_file(path.as_ref(), format::open(path.as_ref())?, None)
    }

    /// As [`open`](Self::open), for the database that a host serves from. It has a [`Disk`].
    pub fn open_for_host(path: &Path) -> Result<Self> {
        let (disk, writer) = Disk::open(path)?;
        Self::on_file(path, writer, Some(disk))
    }

    fn on_file(path: &Path, writer: Connection, disk: Option<Disk>) -> Result<Self> {
        let name: Arc<str> = path.display().to_string().into();
        let reader = format::connect(path, OpenFlags::empty())
            // The first read opens the log, which must be the very file that the writer has.
            .and_then(|reader| reader.prepare("SELECT * FROM latest").map(drop).map(|()| reader))
            .map_err(|error| format::failure(&name, "open", &error))?;
        Self::start(name, Arc::new(Mutex::new(reader)), Arc::new(Mutex::new(writer)), disk)
    }

    fn start(
        name: Arc<str>,
        reader: Arc<Mutex<Connection>>,
        writer: Arc<Mutex<Connection>>,
        disk: Option<Disk>,
    ) -> Result<Self> {
        let disk = Arc::new(parking_lot::Mutex::new(disk));
        let upkeep = Upkeep::new(name.clone(), writer.clone(), disk.clone());
        let writer = Writer::start(name.clone(), writer, disk)?;
        Ok(Self { name, reader: Reader::start(reader)?, writer, upkeep })
    }

    /// A store that lasts as long as this value.
    pub fn in_memory() -> Result<Self> {
        let database = Connection::open_in_memory()
            .and_then(|database| format::create(&database).map(|()| database))
            .map_err(|error| format::failure(IN_MEMORY, "open", &error))?;
        Self::on_one_connection(&Arc::new(Mutex::new(database)))
    }

    fn on_one_connection(database: &Arc<Mutex<Connection>>) -> Result<Self> {
        Self::start(IN_MEMORY.into(), database.clone(), database.clone(), None)
    }

    /// Writes the database at `path`, as it is at one moment, to the empty file `copy`. Commits go on
    /// meanwhile. This blocks.
    pub fn copy(path: &Path, copy: &Path) -> Result<()> {
        let name = copy.as_os_str().as_encoded_bytes();
        format::connect(path, OpenFlags::SQLITE_OPEN_CREATE)
            .and_then(|database| database.execute("VACUUM INTO CAST(? AS TEXT)", [name]).map(drop))
            .map_err(|error| format::failure(&path.display().to_string(), "copy", &error))
    }

    async fn read<T: Send + 'static>(
        &self,
        query: impl FnOnce(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T> {
        let found = self.reader.query(query).await?;
        found.map_err(|error| format::failure(&self.name, "read", &error))
    }

    /// `query` lists rows in order from a given key, with the key in its first column.
    async fn scan<T: Send + 'static>(
        &self,
        query: &'static str,
        convert: fn(&Row<'_>) -> rusqlite::Result<T>,
        prefix: &[u8],
        after: Option<&[u8]>,
        limit: usize,
    ) -> Result<Vec<T>> {
        let prefix = prefix.to_vec();
        // The next key after any key is that key and a zero.
        let first = after.map(|after| [after, &[0]].concat()).unwrap_or_default();
        let first = first.max(prefix.clone());
        self.read(move |database| {
            let mut query = database.prepare_cached(query)?;
            let mut rows = query.query([first])?;
            let mut found = Vec::new();
            while found.len() < limit
                && let Some(row) = rows.next()?
                && row.get::<_, Vec<u8>>(0)?.starts_with(&prefix)
            {
                found.push(convert(row)?);
            }
            Ok(found)
        })
        .await
    }
}

impl Store for Sqlite {
    fn get<'a>(&'a self, key: &'a [u8]) -> BoxFuture<'a, Result<Option<Entry>>> {
        let key = key.to_vec();
        Box::pin(self.read(move |database| {
            let query = "SELECT key, revision, value FROM entries WHERE key = ?";
            database.prepare_cached(query)?.query_row([key], entry).optional()
        }))
    }

    fn range<'a>(
        &'a self,
        prefix: &'a [u8],
        after: Option<&'a [u8]>,
        limit: usize,
    ) -> BoxFuture<'a, Result<Vec<Entry>>> {
        let query = "SELECT key, revision, value FROM entries WHERE key >= ? ORDER BY key";
        Box::pin(self.scan(query, entry, prefix, after, limit))
    }

    fn sizes<'a>(
        &'a self,
        prefix: &'a [u8],
        after: Option<&'a [u8]>,
        limit: usize,
    ) -> BoxFuture<'a, Result<Vec<KeyAndSize>>> {
        let query = "SELECT key, length(value) FROM entries WHERE key >= ? ORDER BY key";
        let sized = |row: &Row<'_>| Ok((row.get(0)?, row.get::<_, i64>(1)? as usize));
        Box::pin(self.scan(query, sized, prefix, after, limit))
    }

    fn watch<'a>(&'a self, prefix: &'a [u8]) -> BoxFuture<'a, Result<Watch>> {
        Box::pin(std::future::ready(self.writer.watch(prefix)))
    }

    fn commit(
        &self,
        checks: Vec<Check>,
        writes: Vec<Write>,
    ) -> BoxFuture<'static, Result<Outcome>> {
        let queued = self.writer.queue(checks, writes);
        Box::pin(async move { queued?.await })
    }

    fn check_files(&self) -> Result<()> {
        self.upkeep.check_files()
    }

    fn erase(&self, erasure: Erasure) -> BoxFuture<'_, ()> {
        Box::pin(async move { self.upkeep.erase(erasure).await.unwrap_or_else(warn_not_erased) })
    }

    /// Folds the log into the file, which is all that some people copy. If that fails, the log stays.
    fn close(&self) -> BoxFuture<'_, ()> {
        Box::pin(async move { self.upkeep.close().await.unwrap_or_else(warn_not_erased) })
    }
}

fn warn_not_erased(why: Error) {
    tracing::warn!("deleted data may stay on the disk until a later clean stop: {}", why.message());
}

fn entry(row: &Row<'_>) -> rusqlite::Result<Entry> {
    Ok(Entry {
        key: row.get(0)?,
        revision: Revision(row.get::<_, i64>(1)?.cast_unsigned()),
        value: row.get::<_, Vec<u8>>(2)?.into(),
    })
}

#[cfg(test)]
mod tests {
    use farcall_wire::ErrorKind;
    use futures_util::{StreamExt as _, future::join_all};

    use super::*;
    use crate::store::{
        conformance::{conformance_suite, put},
        watchers::WATCH_BACKLOG,
        writer::QUEUED_COMMITS,
    };

    conformance_suite!(in_memory, async |_| Some(Box::new(Sqlite::in_memory().unwrap())));
    conformance_suite!(on_disk, async |folder: &Path| {
        Some(Box::new(Sqlite::open(folder.join("store.db")).unwrap()))
    });

    fn with_its_connection() -> (Sqlite, Arc<Mutex<Connection>>) {
        let database = Connection::open_in_memory().unwrap();
        format::create(&database).unwrap();
        let connection = Arc::new(Mutex::new(database));
        (Sqlite::on_one_connection(&connection).unwrap(), connection)
    }

    #[tokio::test]
    async fn entries_and_revisions_outlast_the_store() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("store.db");
        let store = Sqlite::open(&path).unwrap();
        let kept = put(&store, "kept", "value").await;
        let gone = put(&store, "gone", "value").await;
        drop(store.commit(vec![], vec![Write::delete("gone")]));
        drop(store);

        let store = Sqlite::open(&path).unwrap();
        let entry = Entry { key: "kept".into(), value: "value".into(), revision: kept };
        assert_eq!(store.range(b"", None, 9).await.unwrap(), [entry]);
        assert_eq!(put(&store, "new", "").await, Revision(gone.0 + 2));
    }

    #[tokio::test]
    async fn a_full_queue_refuses_at_once_and_recovers() {
        let (store, connection) = with_its_connection();
        let commit = || store.commit(vec![], vec![Write::put("key", "value")]);
        let writer_is_held_up = connection.lock().await;
        let queued: Vec<_> = (0..QUEUED_COMMITS).map(|_| commit()).collect();
        assert!(commit().await.unwrap_err().message().contains("waiting"));

        drop(writer_is_held_up);
        assert!(join_all(queued).await.iter().all(Result::is_ok));
        assert!(commit().await.is_ok());
    }

    #[tokio::test]
    async fn a_full_disk_fails_only_the_commit_that_does_not_fit() {
        let (store, connection) = with_its_connection();
        let database = connection.lock().await;
        database.execute_batch("PRAGMA max_page_count = 16").unwrap();
        let large = || vec![Write::put("half", ""), Write::put("large", vec![0; 1 << 20])];
        let small = || vec![Write::put("small", "")];
        let commits = [small(), large(), small()].map(|writes| store.commit(vec![], writes));
        drop(database);

        let [before, full, after] = join_all(commits).await.try_into().unwrap();
        assert!(before.is_ok() && after.is_ok());
        let error = full.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Storage);
        assert!(error.message().contains("full"), "{error}");
        assert_eq!(store.get(b"half").await.unwrap(), None);

        connection.lock().await.execute_batch("PRAGMA max_page_count = 4096").unwrap();
        assert!(store.commit(vec![], large()).await.is_ok());
    }

    #[tokio::test]
    async fn a_watch_that_falls_behind_ends_with_an_error_and_no_gap() {
        let store = Sqlite::in_memory().unwrap();
        let watch = store.watch(b"").await.unwrap();
        let commit = |_| store.commit(vec![], vec![Write::put("key", "")]);
        join_all((0..WATCH_BACKLOG + 5).map(commit)).await;

        let mut seen: Vec<_> = watch.collect().await;
        seen.pop().unwrap().unwrap_err();
        assert!(seen.into_iter().map(|it| it.unwrap().revision.0).eq(1..=WATCH_BACKLOG as u64));
    }
}
