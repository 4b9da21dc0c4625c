//! The host's side of a backup: its database at one moment, and all the code that this can name.

use std::{
    fs,
    fs::File,
    io,
    io::Read as _,
    path::{Path, PathBuf},
};

use farcall_client::hosting::admin::{Chunk, SnapshotServer};
use farcall_wire::{Error, ErrorKind, Result};
use tempfile::TempPath;
use tokio::sync::{Mutex, OwnedMutexGuard};

use super::CREDENTIALS;
use crate::{
    admin::Admin,
    base::files::{blocking, write_atomically},
    codebase::components_in,
    store::{DATABASE, Sqlite},
};

const CHUNK: u64 = 1 << 20;
/// The database's copy always has this name, so that the next backup replaces one that a crash left.
const COPY: &str = "backup.partial";

/// After a failure there is nothing to read, so that a reader cannot go on past a gap.
pub(crate) struct Snapshot(Mutex<Option<Files>>);

struct Files {
    /// The files yet to be sent, each with its name in the backup and its path. The next is last.
    waiting: Vec<(String, PathBuf)>,
    open: Option<File>,
    /// The copy of the database, and the hold on the code, until all is read.
    held: Option<(TempPath, OwnedMutexGuard<()>)>,
}

impl Snapshot {
    pub(crate) async fn take(admin: &Admin) -> Result<Self> {
        let data = admin.data.clone().ok_or_else(|| {
            ErrorKind::Storage.error("this host has no data folder, so there is nothing to back up")
        })?;
        let code = admin.code.lock_for_maintenance()?;
        let folder = data.clone();
        let copy = blocking(move || empty_copy(&folder)).await?;
        let is_copied = admin.cluster.is_some();
        if let Some(cluster) = &admin.cluster {
            Box::pin(cluster.export(&copy)).await?;
        }
        let files = blocking(move || {
            if !is_copied {
                Sqlite::copy(&data.join(DATABASE), &copy)?;
            }
            Files::of(&data, copy, code)
        });
        Ok(Self(Mutex::new(Some(files.await?))))
    }
}

impl SnapshotServer for Snapshot {
    async fn next(&self) -> Result<Option<Chunk>> {
        let mut slot = self.0.lock().await;
        let cut_short = || ErrorKind::NoSuchObject.error("the backup was cut short");
        let mut files = slot.take().ok_or_else(cut_short)?;
        let read = blocking(move || files.next().map(|chunk| (chunk, files))).await;
        let (chunk, files) = read.map_err(failure)?;
        *slot = Some(files);
        Ok(chunk)
    }
}

impl Files {
    fn of(data: &Path, copy: TempPath, code: OwnedMutexGuard<()>) -> Result<Self> {
        // Listed second, because code is stored before the descriptor that names it.
        let components = components_in(&data.join("code")).map_err(failure)?;
        let credentials =
            CREDENTIALS.iter().map(|name| data.join(name)).filter(|file| file.is_file());
        let files = components.into_iter().chain(credentials);
        let mut waiting: Vec<_> = files.map(|file| (name_in(data, &file), file)).collect();
        waiting.push((DATABASE.to_owned(), copy.to_path_buf()));
        Ok(Self { waiting, open: None, held: Some((copy, code)) })
    }

    fn next(&mut self) -> io::Result<Option<Chunk>> {
        let Some((name, path)) = self.waiting.last().cloned() else {
            self.held = None;
            return Ok(None);
        };
        let file = self.open.take().map_or_else(|| File::open(path), Ok)?;
        let mut bytes = Vec::new();
        match (&file).take(CHUNK).read_to_end(&mut bytes)? as u64 {
            CHUNK => self.open = Some(file),
            _ => _ = self.waiting.pop(),
        }
        Ok(Some(Chunk { path: name, bytes }))
    }
}

fn empty_copy(data: &Path) -> Result<TempPath> {
    let copy = TempPath::try_from_path(data.join(COPY)).map_err(failure)?;
    for log in ["journal", "wal", "shm"] {
        _ = fs::remove_file(data.join(format!("{COPY}-{log}")));
    }
    write_atomically(&copy, &[], true).map_err(failure)?;
    Ok(copy)
}

fn name_in(data: &Path, file: &Path) -> String {
    let names = file.strip_prefix(data).unwrap_or(file).iter();
    names.map(|name| name.to_string_lossy()).collect::<Vec<_>>().join("/")
}

fn failure(why: io::Error) -> Error {
    ErrorKind::Storage
        .error(format!("the host could not make the backup: {why}"))
        .with_help("its data folder needs room for a second copy of the database")
}
