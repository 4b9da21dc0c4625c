//! The folder where a host keeps its data. One host at a time holds it.

use std::{
    fs,
    fs::{File, TryLockError},
    io,
    path::{Path, PathBuf},
};

use farcall_wire::{Error, ErrorKind, Result};

use crate::base::files::{PARTIAL, create_private_folder};

/// The copy of the database that a backup reads.
pub(crate) const BACKUP_COPY: &str = "backup.partial";

/// A data folder, locked until this is dropped or the process ends, however it ends.
#[derive(Debug)]
pub(crate) struct DataFolder {
    path: PathBuf,
    lock: File,
}

impl DataFolder {
    /// Creates the folder if need be, and locks it.
    pub fn open(folder: impl AsRef<Path>) -> Result<Self> {
        let folder = folder.as_ref();
        let unusable = |error| unusable(folder, error);
        let path = std::path::absolute(folder).map_err(unusable)?;
        create_private_folder(&path).map_err(unusable)?;
        let lock =
            File::options().create(true).write(true).truncate(false).open(path.join("host.lock"));
        let lock = lock.map_err(unusable)?;
        // On Windows nobody else can read a locked file, so the holder's id has a file of its own.
        let holder = path.join("host.pid");
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Err(in_use(&path, &holder)),
            Err(TryLockError::Error(error)) => return Err(unusable(error)),
        }
        remove_leftovers(&path);
        // The id only improves a message. A full disk must not stop a host from serving what it has.
        let _ = fs::write(holder, format!("{}\n", std::process::id()));
        Ok(Self { path, lock })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }
}

impl Drop for DataFolder {
    fn drop(&mut self) {
        // Closing is not enough while a child process, between fork and exec, shares the file.
        let _ = self.lock.unlock();
    }
}

/// Removes what a backup or a restore that was killed has left. It may hold data that has been erased since.
fn remove_leftovers(folder: &Path) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        let name = entry.file_name();
        if [BACKUP_COPY, PARTIAL].iter().any(|start| name.to_string_lossy().starts_with(start)) {
            _ = fs::remove_file(entry.path());
        }
    }
}

fn in_use(folder: &Path, holder: &Path) -> Error {
    let id = fs::read_to_string(holder).ok().and_then(|text| text.trim().parse::<u32>().ok());
    let holder = id.map(|id| format!(" (process {id})")).unwrap_or_default();
    ErrorKind::Storage
        .error(format!("the data folder {} is in use by another host{holder}", folder.display()))
        .with_help("stop that host, or give this one a folder of its own with --data")
}

fn unusable(folder: &Path, error: io::Error) -> Error {
    let why = if folder.is_file() { "it is a file".to_owned() } else { error.to_string() };
    ErrorKind::Storage
        .error(format!("cannot use {} as the data folder: {why}", folder.display()))
        .with_help("name a folder that you can write to with --data")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_second_host_is_told_who_holds_the_folder_until_the_first_lets_go() {
        let root = tempfile::tempdir().unwrap();
        let folder = root.path().join("new/data");
        let first = DataFolder::open(&folder).unwrap();
        assert_eq!(first.path(), folder);

        let error = DataFolder::open(&folder).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Storage);
        assert!(error.message().contains(&folder.display().to_string()), "{error}");
        assert!(error.message().contains(&format!("process {}", std::process::id())), "{error}");

        drop(first);
        DataFolder::open(&folder).unwrap();
    }

    #[test]
    fn a_file_is_no_data_folder() {
        let file = tempfile::NamedTempFile::new().unwrap();
        assert!(DataFolder::open(file.path()).unwrap_err().message().ends_with("it is a file"));
    }
}
