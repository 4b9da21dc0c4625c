//! How full a folder is. All the services of a process that write there share one count, which is
//! never too low: it grows with each write, and the folder is measured when it reaches a limit.

use std::{
    collections::HashMap,
    fs,
    fs::{File, Metadata},
    io,
    path::{Path, PathBuf},
    sync::{
        Arc, LazyLock, Weak,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
};

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::base::files::blocking;

/// What a file, a folder or a link counts for, besides its bytes.
pub(super) const ENTRY: u64 = 4096;

/// Above every limit, and far from overflowing.
const UNKNOWN: u64 = 1 << 60;
/// A guest that keeps trying a full folder has it measured a tenth of the time at most.
const SCAN_PAUSE_FACTOR: u32 = 9;

static FOLDERS: LazyLock<Mutex<HashMap<PathBuf, Arc<Usage>>>> = LazyLock::new(Mutex::default);

pub(super) struct Usage {
    folder: PathBuf,
    bytes: AtomicU64,
    /// The files that guests have open for writing. They take room even after their names are
    /// removed.
    open: Mutex<Vec<Weak<File>>>,
    /// When the folder may next be measured. It is locked during a measurement, and while a file is
    /// moved.
    next_scan: Arc<tokio::sync::Mutex<Instant>>,
}

impl Usage {
    pub(super) fn of(folder: &Path) -> Arc<Self> {
        let mut folders = FOLDERS.lock();
        if folders.len() == folders.capacity() {
            folders.retain(|_, usage| Arc::strong_count(usage) > 1);
        }
        let new = || {
            let (folder, next_scan) = (folder.to_owned(), Arc::new(Instant::now().into()));
            Arc::new(Self { folder, bytes: UNKNOWN.into(), open: Mutex::default(), next_scan })
        };
        folders.entry(folder.to_owned()).or_insert_with(new).clone()
    }

    pub(super) fn watch(&self, file: &Arc<File>) {
        let mut open = self.open.lock();
        open.retain(|file| file.strong_count() > 0);
        open.push(Arc::downgrade(file));
    }

    /// Counts `bytes` more, if that is known to stay within `limit`.
    pub(super) fn try_add(&self, bytes: u64, limit: u64) -> bool {
        let sum = |used: u64| used.checked_add(bytes).filter(|sum| *sum <= limit);
        bytes == 0 || self.bytes.fetch_update(SeqCst, SeqCst, sum).is_ok()
    }

    /// As [`Self::try_add`], but measures the folder before it refuses.
    pub(super) async fn add(self: &Arc<Self>, bytes: u64, limit: u64) -> bool {
        if self.try_add(bytes, limit) {
            return true;
        }
        let mut next = self.next_scan.clone().lock_owned().await;
        if self.try_add(bytes, limit) {
            return true;
        }
        tokio::time::sleep_until(*next).await;
        let usage = self.clone();
        blocking(move || {
            let (start, before) = (Instant::now(), usage.bytes.load(SeqCst));
            let found = usage.measure().unwrap_or(UNKNOWN).min(UNKNOWN);
            _ = usage.bytes.fetch_update(SeqCst, SeqCst, |now| Some(found + (now - before)));
            *next = Instant::now() + start.elapsed() * SCAN_PAUSE_FACTOR;
        })
        .await;
        self.try_add(bytes, limit)
    }

    /// Keeps the folder from being measured, since a file that is moved meanwhile could be missed.
    pub(super) async fn hold(&self) -> impl Send + use<> {
        self.next_scan.clone().lock_owned().await
    }

    fn measure(&self) -> io::Result<u64> {
        let (mut folders, mut bytes) = (vec![self.folder.clone()], 0_u64);
        while let Some(folder) = folders.pop() {
            for entry in unless_gone(fs::read_dir(folder))?.into_iter().flatten() {
                let entry = entry?;
                let Some(found) = unless_gone(entry.metadata())? else { continue };
                folders.extend(found.is_dir().then(|| entry.path()));
                bytes = bytes.saturating_add(ENTRY + if found.is_file() { found.len() } else { 0 });
            }
        }
        // Last, so that a file whose name goes during the walk is not missed by both.
        let open: Vec<_> = self.open.lock().iter().filter_map(Weak::upgrade).collect();
        let unlinked = open.iter().filter_map(|file| file.metadata().ok()).filter(is_unlinked);
        Ok(unlinked.fold(bytes, |sum, file| sum.saturating_add(file.len())))
    }
}

/// What the host may not read, such as `lost+found`, a guest cannot have written either.
fn unless_gone<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    use io::ErrorKind::{NotFound, PermissionDenied};
    match result {
        Err(error) if matches!(error.kind(), NotFound | PermissionDenied) => Ok(None),
        other => other.map(Some),
    }
}

#[cfg(unix)]
fn is_unlinked(file: &Metadata) -> bool {
    std::os::unix::fs::MetadataExt::nlink(file) == 0
}

/// Other systems cannot tell that a file has been unlinked, so an open file counts twice.
#[cfg(not(unix))]
fn is_unlinked(_: &Metadata) -> bool {
    true
}
