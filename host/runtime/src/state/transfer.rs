//! Reading and replacing state from outside a guest. Each key's state is read or replaced between
//! two of its calls, and a slow reader never holds those calls up.

use std::{
    io,
    io::{Read as _, Seek as _, Write as _},
    sync::Arc,
};

use bytes::Bytes;
use farcall_client::hosting::state::{Contents, Listing, Place};
use farcall_wire::{Error, ErrorKind, ObjectId, Result};
use tempfile::SpooledTempFile;

use super::{PAGE, Partition, States, Transaction, bucket, rows, rows::Prefix};
use crate::{base::files::blocking, store::Entry};

/// The bytes that are read or sent at a time, unless one value is larger.
const CHUNK: usize = 1 << 20;
/// A larger copy of one key's state waits in a temporary file.
const MAX_IN_MEMORY: usize = 4 << 20;

/// One state, or one key or one bucket of it.
#[derive(Clone)]
pub(crate) struct Selection {
    pub states: Arc<States>,
    pub state: ObjectId,
    pub key: Option<String>,
    pub bucket: Option<String>,
}

/// A selection's values, a few at a time.
pub(crate) struct Dump {
    selection: Selection,
    /// The last row of the last partition that has been read or copied.
    after: Option<Vec<u8>>,
    /// What is left to send of one partition: rows and values, each after its length.
    copy: Option<SpooledTempFile>,
}

impl Selection {
    pub(crate) async fn sizes(&self, after: Option<&[u8]>) -> Result<Listing> {
        let rows = self.states.store.sizes(&self.start(), after, PAGE).await?;
        let mut sizes = Vec::new();
        for (row, size) in &rows {
            let place = rows::place(row)?;
            let wanted = |it: &Place| self.bucket.as_ref().is_none_or(|only| *only == it.bucket);
            sizes.extend(place.filter(wanted).map(|place| (place, *size as u64)));
        }
        Ok(Listing { sizes, next: rows.get(PAGE - 1).map(|(row, _)| row.clone()) })
    }

    pub(crate) async fn get(&self, name: &str) -> Result<Option<Bytes>> {
        let prefix = Prefix::new(self.state, self.key.as_deref());
        let row = prefix.value(bucket(self.bucket.as_deref().unwrap_or_default())?, name);
        Ok(self.states.store.get(&row).await?.map(|entry| entry.value))
    }

    pub(crate) fn dump(self) -> Dump {
        Dump { selection: self, after: None, copy: None }
    }

    /// Gives one key these contents, in one transaction that starts a new epoch.
    pub(crate) async fn write(&self, contents: Contents, limit: u64, replace: bool) -> Result<()> {
        self.states.forget_cached(self.state);
        let partition = self.states.partition(self.state, contents.key.as_deref());
        let transaction = Transaction::begin(&partition, limit, &[]);
        let (start, mut after) = (self.start_in(&partition.prefix), None);
        loop {
            let (old, more) = transaction.scan(&start, after.as_deref(), true).await?;
            if !old.is_empty() && !replace {
                return Err(ErrorKind::AlreadyBound
                    .error("the state is not empty")
                    .with_help("to discard what is there, add --replace"));
            }
            for (row, size) in old {
                let (bucket, name) = partition.prefix.names(&row)?;
                transaction.change(row, bucket.len() + name.len(), Some(size), None)?;
            }
            after = more;
            if after.is_none() {
                break;
            }
        }
        for (bucket_name, name, value) in contents.values {
            tokio::task::coop::consume_budget().await;
            transaction.set(bucket(&bucket_name)?, &name, Some(value.into())).await?;
        }
        transaction.work.lock().commit.replaces = true;
        transaction.commit(Box::new(|| ())).await
    }

    fn start(&self) -> Vec<u8> {
        match &self.key {
            Some(key) => self.start_in(&Prefix::new(self.state, Some(key))),
            None => rows::of_state(self.state),
        }
    }

    fn start_in(&self, partition: &Prefix) -> Vec<u8> {
        self.bucket.as_ref().map_or_else(|| partition.data(), |bucket| partition.value(bucket, ""))
    }

    /// Copies the partition's rows, as they are between two calls.
    async fn copy(&self, partition: Arc<Partition>) -> Result<SpooledTempFile> {
        let (_turn, store) = match self.states.store.snapshot().await? {
            // Its calls may be running at another host.
            Some(snapshot) => (None, snapshot),
            None => {
                let turn = partition.turn.take(&[]).await;
                partition.wait_for_flush().await;
                (turn, self.states.store.clone())
            }
        };
        let start = self.start_in(&partition.prefix);
        let (mut copy, mut after) = (SpooledTempFile::new(MAX_IN_MEMORY), None);
        loop {
            let (entries, is_last) = store.page(&start, after.as_deref(), PAGE, CHUNK).await?;
            after = entries.last().map(|entry| entry.key.clone());
            copy = blocking(move || append(copy, &entries, is_last)).await.map_err(spool_error)?;
            if is_last {
                return Ok(copy);
            }
        }
    }
}

impl Dump {
    /// The next few values. There are none at the end.
    pub(crate) async fn next(&mut self) -> Result<Vec<(Place, Vec<u8>)>> {
        let (mut values, mut bytes) = (Vec::new(), 0);
        while bytes < CHUNK && values.len() < PAGE {
            let rows = match self.copy.take() {
                Some(copy) => {
                    let chunk = blocking(move || take_chunk(copy)).await.map_err(spool_error)?;
                    self.copy = chunk.1;
                    chunk.0
                }
                None => match self.next_partitions().await? {
                    Some(rows) => rows,
                    None => break,
                },
            };
            let only = self.selection.bucket.as_ref();
            for (row, value) in rows {
                let place = rows::place(&row)?;
                if let Some(place) = place.filter(|it| only.is_none_or(|only| *only == it.bucket)) {
                    bytes += row.len() + value.len();
                    values.push((place, value));
                }
            }
        }
        Ok(values)
    }

    /// Reads the partitions that fit in one read, or else starts to copy the next one. Returns `None`
    /// at the end.
    ///
    /// One read sees the store at one moment, and a call's writes are one commit. So each partition
    /// that lies whole in a read is as it was between two calls, with no need to take its turn.
    async fn next_partitions(&mut self) -> Result<Option<Rows>> {
        let (states, start) = (&self.selection.states, self.selection.start());
        let store = states.store.snapshot().await?.unwrap_or_else(|| states.store.clone());
        let (mut entries, is_all) =
            store.page(&start, self.after.as_deref(), PAGE, 4 * CHUNK).await?;
        drop(store);
        let Some(first) = entries.first() else { return Ok(None) };
        let first = Prefix::split(&first.key)?.0;
        if !is_all {
            entries
                .truncate(entries.iter().rposition(|it| is_usage(&it.key)).map_or(0, |at| at + 1));
        }
        if let Some(last) = entries.last() {
            self.after = Some(Prefix::split(&last.key)?.0.usage());
            return Ok(Some(entries.into_iter().map(|it| (it.key, it.value.into())).collect()));
        }
        self.after = Some(first.usage());
        self.copy = Some(self.selection.copy(states.open(first)).await?);
        Ok(Some(Rows::new()))
    }
}

/// Whether `row` is the last of its partition.
fn is_usage(row: &[u8]) -> bool {
    Prefix::split(row).is_ok_and(|(prefix, _)| prefix.usage() == row)
}

fn append(
    mut copy: SpooledTempFile,
    entries: &[Entry],
    rewind: bool,
) -> io::Result<SpooledTempFile> {
    let mut out = io::BufWriter::new(&mut copy);
    for part in entries.iter().flat_map(|entry| [&entry.key[..], &entry.value[..]]) {
        out.write_all(&part.len().to_ne_bytes())?;
        out.write_all(part)?;
    }
    out.into_inner()?;
    if rewind {
        copy.rewind()?;
    }
    Ok(copy)
}

type Rows = Vec<(Vec<u8>, Vec<u8>)>;

/// Some rows with their values, and the copy unless it has ended.
fn take_chunk(mut copy: SpooledTempFile) -> io::Result<(Rows, Option<SpooledTempFile>)> {
    let mut part = || {
        let mut length = [0; size_of::<usize>()];
        copy.read_exact(&mut length)?;
        let mut part = vec![0; usize::from_ne_bytes(length)];
        copy.read_exact(&mut part).map(|()| part)
    };
    let (mut rows, mut bytes) = (Vec::new(), 0);
    while bytes < CHUNK {
        let row = match part() {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok((rows, None)),
            row => row?,
        };
        let value = part()?;
        bytes += row.len() + value.len();
        rows.push((row, value));
    }
    Ok((rows, Some(copy)))
}

fn spool_error(error: io::Error) -> Error {
    ErrorKind::Storage
        .error(format!("the host could not keep a temporary copy of the state: {error}"))
        .with_help("make room in the host's folder for temporary files, or name another in TMPDIR")
}
