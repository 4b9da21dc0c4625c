//! A backup on disk: saving one that a host sends, and making a data folder of one.

use std::{
    fs,
    fs::File,
    io,
    io::Write as _,
    path::{Path, PathBuf},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use farcall_client::hosting::admin::{Chunk, Snapshot};
use farcall_wire::{Error, ErrorKind, Result, text::Hex};
use sha2::{Digest as _, Sha256};
use tempfile::{NamedTempFile, TempDir};

use super::CREDENTIALS;
use crate::{
    base::files::{
        PARTIAL, blocking, create_private_folder, parent, sync_folder, write_atomically,
    },
    store::{DATABASE, DataFolder},
};

/// The file of checksums, in the form that `sha256sum --check` reads.
const SUMS: &str = "SHA256SUMS";
/// The file with the moment that the backup holds. It has no checksum, since nothing restores it.
const MOMENT: &str = "MOMENT";
/// The end of the year 9999, past which a time cannot be written.
const LAST_MOMENT: u64 = 253_402_300_799_999;

/// Saves what `start` gives as the new or empty folder `folder`, and returns its bytes. If the host lacks
/// some services' code, the rest is saved, and the error names them.
pub(crate) async fn save(
    start: impl Future<Output = Result<Snapshot>>,
    folder: &Path,
) -> Result<u64> {
    let failed = |why| unwritable(folder, why);
    remove_abandoned(if folder.is_dir() { folder } else { parent(folder) });
    let is_taken = folder.is_file() || fs::read_dir(folder).is_ok_and(|mut it| it.next().is_some());
    if is_taken {
        return Err(ErrorKind::Storage
            .error(format!("{} is already there", folder.display()))
            .with_help("name a new or empty folder for each backup"));
    }
    let mut writer = BackupWriter::new(folder).map_err(failed)?;
    let snapshot = start.await?;
    match snapshot.moment().await {
        Ok(moment) => {
            let time = humantime::format_rfc3339_millis(
                UNIX_EPOCH + Duration::from_millis(moment.min(LAST_MOMENT)),
            );
            write_atomically(
                &writer.partial.path().join(MOMENT),
                format!("{time}\n").as_bytes(),
                true,
            )
            .map_err(failed)?
        }
        // An older host does not say.
        Err(error) if error.kind() == ErrorKind::NoSuchFunction => {}
        Err(error) => return Err(error),
    }
    let unsaved = loop {
        let chunk = match snapshot.next().await {
            Ok(Some(chunk)) => chunk,
            Ok(None) => break None,
            Err(unsaved) if unsaved.kind() == ErrorKind::Codebase => break Some(unsaved),
            Err(error) => return Err(error),
        };
        writer = blocking(move || writer.add(chunk).map(|()| writer)).await.map_err(failed)?;
    };
    let bytes = blocking(move || writer.finish()).await.map_err(failed)?;
    let note = format!("all else is saved in {}, their state too", folder.display());
    unsaved.map_or(Ok(bytes), |unsaved| Err(unsaved.with_note(note)))
}

/// The moment that a backup holds, if it says. This blocks.
pub(crate) fn moment(backup: &Path) -> Option<SystemTime> {
    humantime::parse_rfc3339(fs::read_to_string(backup.join(MOMENT)).ok()?.trim()).ok()
}

/// Removes the hidden folders that killed backups have left in `place`. One that is being written is locked.
fn remove_abandoned(place: &Path) {
    let entries = |folder: &Path| fs::read_dir(folder).into_iter().flatten().flatten();
    let name = |entry: &fs::DirEntry| entry.file_name().to_string_lossy().into_owned();
    let is_ours = |name: String| {
        name.starts_with(PARTIAL)
            || ["code", SUMS, MOMENT].contains(&&*name)
            || is_backup_file(&name)
    };
    for entry in entries(place).filter(|entry| name(entry).starts_with(PARTIAL)) {
        let path = entry.path();
        if entry.file_type().is_ok_and(|kind| kind.is_dir())
            && entries(&path).all(|inner| is_ours(name(&inner)))
            && lock(&path).is_ok()
        {
            _ = fs::remove_dir_all(path);
        }
    }
}

/// Locks a folder until the file is dropped. It gives `None` where folders cannot be locked.
fn lock(folder: &Path) -> io::Result<Option<File>> {
    let Ok(file) = File::open(folder) else { return Ok(None) };
    match file.try_lock() {
        Ok(()) => Ok(Some(file)),
        Err(fs::TryLockError::WouldBlock) => Err(io::ErrorKind::WouldBlock.into()),
        Err(fs::TryLockError::Error(_)) => Ok(None),
    }
}

struct BackupWriter {
    open: Option<(String, NamedTempFile, Sha256)>,
    partial: TempDir,
    _lock: Option<File>,
    folder: PathBuf,
    sums: String,
    bytes: u64,
}

impl BackupWriter {
    fn new(folder: &Path) -> io::Result<Self> {
        let folder = std::path::absolute(folder)?;
        // A folder that is there may be a mount point, or someone's working folder, so it stays.
        let place = if folder.is_dir() { &folder } else { parent(&folder) };
        create_private_folder(place)?;
        let mut builder = tempfile::Builder::new();
        #[cfg(unix)]
        builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700));
        let partial = builder.prefix(PARTIAL).tempdir_in(place)?;
        let _lock = lock(partial.path())?;
        Ok(Self { open: None, partial, _lock, folder, sums: String::new(), bytes: 0 })
    }

    fn add(&mut self, Chunk { path, bytes }: Chunk) -> io::Result<()> {
        if self.open.as_ref().is_none_or(|(name, ..)| *name != path) {
            self.close_file()?;
            let file = start_file(self.partial.path(), &path)?;
            self.open = Some((path, file, Sha256::new()));
        }
        let (_, file, sum) = self.open.as_mut().expect("it was opened above");
        sum.update(&bytes);
        self.bytes += bytes.len() as u64;
        file.write_all(&bytes)
    }

    fn close_file(&mut self) -> io::Result<()> {
        let Some((name, file, sum)) = self.open.take() else { return Ok(()) };
        let sum = Hex(&sum.finalize()).to_string();
        if name.starts_with("code/") && !name.contains(&sum) {
            return Err(io::Error::other(format!("the host sent {name} damaged")));
        }
        self.sums += &format!("{sum}  {name}\n");
        finish_file(file, &self.partial.path().join(name))
    }

    fn finish(mut self) -> io::Result<u64> {
        self.close_file()?;
        let (partial, folder) = (self.partial.path(), &self.folder);
        if parent(partial) == folder {
            for entry in fs::read_dir(partial)?.collect::<io::Result<Vec<_>>>()? {
                fs::rename(entry.path(), folder.join(entry.file_name()))?;
            }
            sync_folder(folder)?;
            write_atomically(&folder.join(SUMS), self.sums.as_bytes(), true)?;
        } else {
            write_atomically(&partial.join(SUMS), self.sums.as_bytes(), true)?;
            fs::rename(partial, folder)?;
            sync_folder(parent(folder))?;
        }
        Ok(self.bytes)
    }
}

/// Copies `backup` into a data folder that has no database. This blocks.
pub(crate) fn restore(backup: &Path, data: &Path) -> Result<()> {
    let mut files = listed(backup)?;
    let data = DataFolder::open(data)?;
    let data = data.path();
    if [DATABASE, &format!("{DATABASE}-wal")].iter().any(|name| data.join(name).exists()) {
        return Err(ErrorKind::Storage
            .error(format!("the data folder {} already has a database", data.display()))
            .with_help("move that folder away first, or name a new one with --data"));
    }
    // The database goes last, so that a restore that is cut short can be made again.
    files.sort_by_key(|(_, name)| name == DATABASE);
    for (sum, name) in files {
        let failed = |why| unwritable(data, why);
        let mut source = File::open(backup.join(&name))
            .map_err(|why| damaged(backup, &format!("cannot read {name}: {why}")))?;
        let (mut copy, mut found) = (start_file(data, &name).map_err(failed)?, Sha256::new());
        io::copy(&mut source, &mut copy).map_err(failed)?;
        copy.reopen().and_then(|mut copy| io::copy(&mut copy, &mut found)).map_err(failed)?;
        if !Hex(&found.finalize()).to_string().eq_ignore_ascii_case(&sum) {
            return Err(damaged(backup, &format!("{name} has changed since it was saved")));
        }
        finish_file(copy, &data.join(name)).map_err(failed)?;
    }
    Ok(())
}

/// Each file's checksum and name.
fn listed(backup: &Path) -> Result<Vec<(String, String)>> {
    let sums = fs::read_to_string(backup.join(SUMS)).map_err(|why| {
        ErrorKind::Storage
            .error(format!("{} is not a backup: cannot read its {SUMS}: {why}", backup.display()))
            .with_help("name a folder that `farcall backup` made")
    })?;
    let files = sums.lines().map(|line| {
        let (sum, name) = line.split_once("  ").filter(|(_, name)| is_backup_file(name))?;
        Some((sum.to_owned(), name.to_owned()))
    });
    files
        .collect::<Option<Vec<_>>>()
        .filter(|files| files.iter().any(|(_, name)| name == DATABASE))
        .ok_or_else(|| damaged(backup, &format!("its {SUMS} is not as it was saved")))
}

fn start_file(folder: &Path, name: &str) -> io::Result<NamedTempFile> {
    if !is_backup_file(name) {
        return Err(io::Error::other(format!("{name:?} cannot be a file of a data folder")));
    }
    let path = folder.join(name);
    create_private_folder(parent(&path))?;
    NamedTempFile::with_prefix_in(PARTIAL, parent(&path))
}

fn finish_file(file: NamedTempFile, path: &Path) -> io::Result<()> {
    file.as_file().sync_all()?;
    file.persist(path)?;
    sync_folder(parent(path))
}

/// Whether `name` is a file that a backup may hold. Compiled code, above all, is not taken on trust.
fn is_backup_file(name: &str) -> bool {
    let is_word = |word: &str| {
        word.starts_with(|c: char| c.is_ascii_alphanumeric())
            && word.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
    };
    name == DATABASE
        || CREDENTIALS.contains(&name)
        || (name.starts_with("code/") && name.split('/').all(is_word))
}

fn unwritable(folder: &Path, why: io::Error) -> Error {
    ErrorKind::Storage
        .error(format!("could not write to {}: {why}", folder.display()))
        .with_help("check its permissions, and the room on its disk")
}

fn damaged(backup: &Path, why: &str) -> Error {
    ErrorKind::Storage
        .error(format!("the backup {} is damaged: {why}", backup.display()))
        .with_help("restore another one")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_name_leads_to_a_file_that_a_backup_does_not_hold() {
        assert!(is_backup_file("farcall.db") && is_backup_file("code/group.1f/2e.wasm"));
        for name in ["", "/code/a", "code/../a", "code//a", "code/a\\b", "code/C:", "compiled/a"] {
            assert!(!is_backup_file(name), "{name}");
        }
    }
}
