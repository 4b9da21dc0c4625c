//! The host's side of a backup: its database at one moment, and all the code that this can name.

use std::{
    fs,
    fs::File,
    io,
    io::Read as _,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::{Duration, Instant, SystemTime},
};

use farcall_client::{
    Context,
    hosting::{
        admin::{Chunk, SnapshotServer},
        prelude::*,
    },
};
use farcall_wire::{Error, ErrorKind, Result};
use tempfile::TempPath;
use tokio::{
    runtime::Handle,
    sync::{Mutex, OwnedMutexGuard},
};

use super::{CREDENTIALS, code};
use crate::{
    admin::Admin,
    base::{
        files::{blocking, write_atomically},
        unix_millis,
    },
    codebase::components_in,
    store::{BACKUP_COPY as COPY, DATABASE, Sqlite},
};

const CHUNK: u64 = 1 << 20;
/// How long a backup waits for another, in case the host has yet to see that its reader has gone.
const GRACE: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_millis(20);

/// Whether the connection that asked for the latest backup has closed.
#[derive(Default)]
pub(crate) struct Backups(parking_lot::Mutex<Arc<AtomicBool>>);

/// After a failure there is nothing to read, so that a reader cannot go on past a gap.
pub(crate) struct Snapshot {
    files: Arc<Mutex<Option<Files>>>,
    moment: SystemTime,
}

struct Files {
    /// The files yet to be sent, each with its name in the backup and its path. The next is last.
    waiting: Vec<(String, PathBuf)>,
    open: Option<File>,
    /// The copy of the database, and the hold on the code, until all is read.
    held: Option<(TempPath, OwnedMutexGuard<()>)>,
    /// The `codebase` error that follows the last file, if some services' code is not among them.
    unsaved: Option<Error>,
}

impl Snapshot {
    /// It ends with the caller's connection. Left to its lease, it would hold up the next backup.
    pub(crate) async fn take(admin: &Admin) -> Result<Self> {
        let (slot, is_abandoned) = (Arc::new(Mutex::new(None)), Arc::new(AtomicBool::new(false)));
        if let Some(connection) = Context::current().caller().connection() {
            let (slot, is_abandoned, runtime) =
                (Arc::downgrade(&slot), is_abandoned.clone(), Handle::current());
            connection.on_close(move || {
                is_abandoned.store(true, SeqCst);
                if let Some(slot) = slot.upgrade() {
                    runtime.spawn(async move { *slot.lock().await = None });
                }
            });
        }
        let mut files = slot.lock().await;
        let code = admin.backups.lock_code(admin).await?;
        *admin.backups.0.lock() = is_abandoned;
        let (gathered, moment) = Box::pin(Files::gather(admin, code)).await?;
        *files = Some(gathered);
        drop(files);
        Ok(Self { files: slot, moment })
    }
}

impl Backups {
    /// Takes the hold on the code. An abandoned backup is waited for, since it ends once its copy is made.
    async fn lock_code(&self, admin: &Admin) -> Result<OwnedMutexGuard<()>> {
        let start = Instant::now();
        loop {
            match admin.code.lock_for_maintenance() {
                Err(_) if start.elapsed() < GRACE || self.0.lock().load(SeqCst) => {}
                outcome => return outcome,
            }
            tokio::time::sleep(POLL).await;
        }
    }
}

impl SnapshotServer for Snapshot {
    async fn moment(&self) -> Result<u64> {
        Ok(unix_millis(self.moment))
    }

    async fn next(&self) -> Result<Option<Chunk>> {
        let mut slot = self.files.lock().await;
        let cut_short = || ErrorKind::NoSuchObject.error("the backup was cut short");
        let mut files = slot.take().ok_or_else(cut_short)?;
        let read = blocking(move || files.next().map(|chunk| (chunk, files))).await;
        let (chunk, files) = read.map_err(failure)?;
        if let (None, Some(unsaved)) = (&chunk, &files.unsaved) {
            return Err(unsaved.clone());
        }
        *slot = Some(files);
        Ok(chunk)
    }
}

impl Files {
    async fn gather(admin: &Admin, code: OwnedMutexGuard<()>) -> Result<(Self, SystemTime)> {
        let data = admin.data.clone().ok_or_else(|| {
            ErrorKind::Storage.error("this host has no data folder, so there is nothing to back up")
        })?;
        admin.store.check_files()?;
        let unsaved = code::unsaved_services(admin).await?;
        let folder = data.clone();
        let (copy, code) = blocking(move || empty_copy(&folder).map(|copy| (copy, code))).await?;
        let is_copied = admin.cluster.is_some();
        let moment = match &admin.cluster {
            Some(cluster) => Box::pin(cluster.export(&copy)).await?,
            None => SystemTime::now(),
        };
        let files = blocking(move || {
            if !is_copied {
                Sqlite::copy(&data.join(DATABASE), &copy)?;
            }
            Self::of(&data, copy, code)
        });
        Ok((Self { unsaved, ..files.await? }, moment))
    }

    fn of(data: &Path, copy: TempPath, code: OwnedMutexGuard<()>) -> Result<Self> {
        // Listed second, because code is stored before the descriptor that names it.
        let components = components_in(&data.join("code")).map_err(failure)?;
        let credentials =
            CREDENTIALS.iter().map(|name| data.join(name)).filter(|file| file.is_file());
        let files = components.into_iter().filter(|file| code::is_sound(file)).chain(credentials);
        let mut waiting: Vec<_> = files.map(|file| (name_in(data, &file), file)).collect();
        waiting.push((DATABASE.to_owned(), copy.to_path_buf()));
        Ok(Self { waiting, open: None, held: Some((copy, code)), unsaved: None })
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
