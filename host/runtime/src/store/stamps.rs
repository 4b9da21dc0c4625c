//! Tells whether the database and its log are still the files that the host opened. A process can go on
//! writing to a deleted file, and all that it writes there is lost when it ends.

use std::{
    fs, io,
    path::{Path, PathBuf},
    time::SystemTime,
};

/// The database and its log, as this host last left them.
pub(super) struct Stamps {
    database: (PathBuf, Stamp),
    log: (PathBuf, Stamp),
}

#[derive(Clone, Copy, PartialEq)]
struct Stamp {
    /// The device and the inode.
    id: (u64, u64),
    size: u64,
    modified: Option<SystemTime>,
}

/// A file that another program has deleted, replaced or written over.
pub(super) struct Loss {
    pub(super) path: PathBuf,
    /// Whether only the log's name is gone, so that its commits can still be copied to the database.
    pub(super) is_recoverable: bool,
}

impl Stamps {
    pub(super) fn of(database: &Path) -> io::Result<Self> {
        let stamped = |path: PathBuf| Stamp::of(&path).map(|stamp| (path, stamp));
        let mut log = database.as_os_str().to_owned();
        log.push("-wal");
        Ok(Self { database: stamped(database.to_owned())?, log: stamped(log.into())? })
    }

    pub(super) fn database_size(&self) -> u64 {
        self.database.1.size
    }

    /// Fails unless the files are as this host left them.
    pub(super) fn check(&self) -> Result<(), Loss> {
        let (database, log) = self.read()?;
        // Elsewhere an open file cannot be replaced, and its time may be set late.
        if cfg!(unix) && database != self.database.1 {
            return Err(Loss { path: self.database.0.clone(), is_recoverable: false });
        }
        if log.size < self.log.1.size {
            return Err(Loss { path: self.log.0.clone(), is_recoverable: false });
        }
        Ok(())
    }

    /// Takes in this host's own writes. Fails unless they went to the files that have the names.
    pub(super) fn update(&mut self) -> Result<(), Loss> {
        (self.database.1, self.log.1) = self.read()?;
        Ok(())
    }

    fn read(&self) -> Result<(Stamp, Stamp), Loss> {
        let same_file = |(path, known): &(PathBuf, Stamp), is_recoverable| {
            use io::ErrorKind::{NotADirectory, NotFound};
            match Stamp::of(path) {
                Ok(found) if found.id == known.id => Ok(found),
                Err(why) if !matches!(why.kind(), NotFound | NotADirectory) => Ok(*known),
                _ => Err(Loss { path: path.clone(), is_recoverable }),
            }
        };
        Ok((same_file(&self.database, false)?, same_file(&self.log, true)?))
    }
}

impl Stamp {
    fn of(path: &Path) -> io::Result<Self> {
        let file = fs::metadata(path)?;
        #[cfg(unix)]
        let id = {
            use std::os::unix::fs::MetadataExt as _;
            (file.dev(), file.ino())
        };
        #[cfg(not(unix))]
        let id = (0, 0);
        Ok(Self { id, size: file.len(), modified: file.modified().ok() })
    }
}
