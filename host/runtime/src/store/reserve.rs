//! Room that is set aside on the database's disk, so that the commits which take power away or free
//! room succeed when the disk is full. It is a file, so nothing else on the disk can take the room.

use std::{
    fs::File,
    io,
    io::{Read as _, Seek as _, SeekFrom},
    path::Path,
};

use super::Write;
use crate::base::files::{allocate, open_private};

const MIN_SIZE: u64 = 4 << 20;
const MAX_SIZE: u64 = 64 << 20;
/// Between those, the reserve is this fraction of the database, since a deletion touches more pages in a large one.
const FRACTION: u64 = 64;
/// The file grows by whole steps, so that few commits have to grow it.
const STEP: u64 = 1 << 20;
/// The most that a commit may write, and still count as one that mainly deletes.
const MAX_SMALL_PUTS: usize = 16 << 10;

tokio::task_local! {
    static MAY_USE_RESERVE: ();
}

/// Runs `work`, whose commits may use the whole reserve. Each must delete about as much as it writes.
pub(crate) async fn with_reserve<T>(work: impl Future<Output = T>) -> T {
    MAY_USE_RESERVE.scope((), work).await
}

/// How much of the reserve a commit may use.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Allowance {
    None,
    /// For a commit that deletes and writes a little. A guest can make those without end.
    Half,
    All,
}

impl Allowance {
    /// Must be called by the task that commits.
    pub(super) fn of(writes: &[Write]) -> Self {
        let puts = || writes.iter().filter(|write| matches!(write, Write::Put(..)));
        match puts().count() {
            0 => Self::All,
            _ if MAY_USE_RESERVE.try_with(|()| ()).is_ok() => Self::All,
            all if all == writes.len() => Self::None,
            _ if puts().map(Write::size).sum::<usize>() <= MAX_SMALL_PUTS => Self::Half,
            _ => Self::None,
        }
    }

    /// The bytes that must stay reserved for a database of `size`, of which `on_disk` are in its file.
    /// The rest is only in the log, which cannot be emptied unless the file has room to grow.
    pub(super) fn must_keep(self, size: u64, on_disk: u64) -> u64 {
        let whole = (size / FRACTION).clamp(MIN_SIZE, MAX_SIZE);
        let owed = size.saturating_sub(on_disk);
        match self {
            Self::None => (whole + owed).next_multiple_of(STEP),
            Self::Half => whole / 2 + owed,
            Self::All => 0,
        }
    }
}

/// The file that holds the room. Its content means nothing.
pub(super) struct Reserve {
    file: File,
    size: u64,
}

impl Reserve {
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        let file = open_private(path)?;
        Ok(Self { size: file.metadata()?.len(), file })
    }

    pub(super) fn size(&self) -> u64 {
        self.size
    }

    pub(super) fn shrink_to(&mut self, size: u64) {
        if size < self.size && self.file.set_len(size).is_ok() {
            self.size = size;
        }
    }

    /// Returns whether the reserve has `size` bytes now. If they do not all fit, it takes none.
    pub(super) fn grow_to(&mut self, size: u64) -> bool {
        if size > self.size {
            match self.extend(size - self.size) {
                Ok(()) => self.size = size,
                Err(_) => _ = self.file.set_len(self.size),
            }
        }
        self.size >= size
    }

    /// Makes the reserve `size` bytes, or as near to that as the disk allows.
    pub(super) fn refill(&mut self, size: u64) {
        self.shrink_to(size);
        let mut step = size - size.min(self.size);
        while self.size < size && step >= 4096 {
            if !self.grow_to(size.min(self.size + step)) {
                step /= 2;
            }
        }
    }

    fn extend(&mut self, bytes: u64) -> io::Result<()> {
        match allocate(&self.file, self.size, bytes) {
            Ok(()) => self.file.set_len(self.size + bytes),
            Err(why) if why.kind() == io::ErrorKind::Unsupported => {
                self.file.seek(SeekFrom::Start(self.size))?;
                io::copy(&mut io::repeat(0).take(bytes), &mut self.file).map(drop)
            }
            Err(why) => Err(why),
        }
    }
}
