//! Looks after a host's database on its disk: keeps the reserve, notices lost files, and erases what
//! has been deleted.
//!
//! SQLite's `secure_delete` would copy every deleted page to the log, which a full disk cannot take.
//! So deleted pages are only listed as free. Erasing moves the file's last pages into them, cuts the
//! file short, and empties the log. A page that stays in use can still hold a stale piece of a row,
//! so the next clean stop also writes the whole database anew.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::{Arc, OnceLock},
    time::Duration,
};

use farcall_wire::{Error, ErrorKind, Result};
use rusqlite::{Connection, ErrorCode, config::DbConfig, ffi};

use super::{
    format,
    reserve::{Allowance, Reserve},
    stamps::{Loss, Stamps},
};
use crate::base::files::open_private;

/// Enough for SQLite's index of the log, which it must make before it can read.
const ROOM_TO_OPEN: u64 = 256 << 10;
/// The reserve is left this much larger than it need be, so that it is seldom resized.
const SLACK: u64 = 4 << 20;
/// The free pages that are given back in one transaction.
const PAGES_IN_A_STEP: u32 = 256;
/// The most steps that a commit on a full disk waits for.
const STEPS_FOR_A_COMMIT: usize = 16;
/// Up to this size, a database is written anew in memory, and that is quick enough for a running host.
const SMALL: u64 = 64 << 20;
/// How long commits are held up for a reader that keeps the log from being emptied.
const READER_WAIT: Duration = Duration::from_millis(25);
/// rusqlite's default.
const BUSY_WAIT: Duration = Duration::from_secs(5);

/// Every method takes the connection that writes, whose lock is taken first.
pub(super) struct Disk {
    reserve: Reserve,
    stamps: Stamps,
    /// Set for good once a file is lost.
    lost: Arc<OnceLock<Error>>,
    /// An empty file that is there from an erasure until the database has been written anew.
    rewrite_marker: PathBuf,
    page_size: u64,
}

impl Disk {
    /// Opens the database at `path` for writing, with room from the reserve if the disk has none.
    pub(super) fn open(path: &Path) -> Result<(Self, Connection)> {
        let (name, reserve) = (path.display().to_string(), path.with_extension("reserve"));
        let unusable = |file: &Path, why| {
            ErrorKind::Storage
                .error(format!("could not open {}: {why}", file.display()))
                .with_help("check the data folder's permissions, and the room on its disk")
        };
        let mut reserve = Reserve::open(&reserve).map_err(|why| unusable(&reserve, why))?;
        let held = reserve.size();
        reserve.shrink_to(held.saturating_sub(ROOM_TO_OPEN));
        let database = format::open(path).inspect_err(|_| reserve.refill(held))?;
        // The first read makes the log and its index.
        let page_size = number(&database, "SELECT page_size FROM latest, pragma_page_size")
            .map_err(|error| format::failure(&name, "open", &error))?;
        let stamps = Stamps::of(path).map_err(|why| unusable(path, why))?;
        let rewrite_marker = path.with_extension("erase");
        let mut disk = Self { reserve, stamps, lost: Arc::default(), rewrite_marker, page_size };
        disk.refill(&database);
        Ok((disk, database))
    }

    pub(super) fn lost(&self) -> Arc<OnceLock<Error>> {
        self.lost.clone()
    }

    /// Fails if a write could not be found by the next host that starts here.
    pub(super) fn check(&mut self, database: &Connection) -> Result<()> {
        if self.lost.get().is_none()
            && let Err(loss) = self.stamps.check()
        {
            self.give_up(database, &loss);
        }
        self.lost.get().cloned().map_or(Ok(()), Err)
    }

    /// As [`check`](Self::check), without any write, and so without saving a deleted log.
    pub(super) fn peek(&self) -> Result<()> {
        self.stamps.check().map_err(|loss| lost(&loss))
    }

    /// Follows each write. Fails if a file was lost during it, and the write may be lost too.
    pub(super) fn confirm(&mut self, database: &Connection) -> Result<()> {
        match self.stamps.update() {
            Err(loss) if !self.give_up(database, &loss) => Err(lost(&loss)),
            _ => Ok(()),
        }
    }

    /// Refuses all later writes. Returns whether the earlier ones are safe in the database's file.
    fn give_up(&mut self, database: &Connection, loss: &Loss) -> bool {
        let is_saved = loss.is_recoverable && self.empty_log(database).unwrap_or(false);
        // Closing must not fold this log into a file that now holds another database.
        _ = database.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, !is_saved);
        if self.lost.set(lost(loss)).is_ok() {
            let earlier = if is_saved { "; the earlier ones have been saved" } else { "" };
            tracing::error!("{}{earlier}", lost(loss).message());
        }
        is_saved
    }

    /// Ends each transaction: fails as a full disk does, unless the reserve can cover its writes.
    pub(super) fn admit(
        &mut self,
        transaction: &Connection,
        allowance: Allowance,
    ) -> rusqlite::Result<()> {
        let needed = self.must_keep(transaction, allowance)?;
        if allowance == Allowance::None && self.reserve.size() > needed + SLACK {
            self.reserve.shrink_to(needed);
        }
        if self.reserve.grow_to(needed) {
            return Ok(());
        }
        let why = "the disk is full, but for the host's reserve".to_owned();
        Err(rusqlite::Error::SqliteFailure(ffi::Error::new(ffi::SQLITE_FULL), Some(why)))
    }

    /// Runs `write` again after it has found the disk full, with all the room that it may have.
    pub(super) fn retry<T>(
        &mut self,
        database: &mut Connection,
        allowance: Allowance,
        write: impl FnOnce(&mut Connection, &mut Self) -> rusqlite::Result<T>,
    ) -> rusqlite::Result<T> {
        _ = self.empty_log(database);
        if allowance != Allowance::All {
            for _ in 0..STEPS_FOR_A_COMMIT {
                if !self.give_back_pages(database).unwrap_or(false) {
                    break;
                }
            }
            _ = self.empty_log(database);
        }
        let kept = self.must_keep(database, allowance)?;
        self.reserve.shrink_to(kept);
        let outcome = write(database, self);
        // Even a write that failed has left the log long.
        _ = self.empty_log(database);
        self.refill(database);
        outcome
    }

    /// Has the next clean stop write the database anew, even if the host is killed before that.
    pub(super) fn plan_rewrite(&self) {
        _ = open_private(&self.rewrite_marker);
    }

    pub(super) fn is_rewrite_due(&self, database: &Connection) -> rusqlite::Result<bool> {
        Ok(self.rewrite_marker.exists() || !can_shrink(database)?)
    }

    /// Whether the database must be written anew before it can shrink, and that would be quick.
    pub(super) fn is_quick_to_convert(&self, database: &Connection) -> rusqlite::Result<bool> {
        Ok(!can_shrink(database)? && self.used_bytes(database)? <= SMALL)
    }

    /// Writes the database anew, so that it holds nothing but its rows, and can shrink from now on.
    pub(super) fn rewrite(&mut self, database: &mut Connection) -> rusqlite::Result<()> {
        let temp_store = if self.used_bytes(database)? <= SMALL { "MEMORY" } else { "DEFAULT" };
        let script =
            format!("PRAGMA temp_store = {temp_store}; PRAGMA auto_vacuum = INCREMENTAL; VACUUM");
        self.insist(database, |database| database.execute_batch(&script))?;
        if self.empty_log(database)? {
            _ = fs::remove_file(&self.rewrite_marker);
        }
        Ok(())
    }

    /// Cuts some free pages off the database, and returns whether there were any.
    pub(super) fn give_back_pages(&mut self, database: &mut Connection) -> rusqlite::Result<bool> {
        if !can_shrink(database)? || number(database, "PRAGMA freelist_count")? == 0 {
            return Ok(false);
        }
        self.insist(database, |database| {
            let step = format!("PRAGMA incremental_vacuum({PAGES_IN_A_STEP})");
            let mut step = database.prepare(&step)?;
            // It frees one page for each row that is read.
            let mut rows = step.query([])?;
            while rows.next()?.is_some() {}
            Ok(())
        })?;
        Ok(true)
    }

    /// Copies the log into the database and cuts it to nothing. Returns false if a reader still needs it.
    pub(super) fn empty_log(&mut self, database: &Connection) -> rusqlite::Result<bool> {
        let checkpoint = || number(database, "PRAGMA wal_checkpoint(TRUNCATE)");
        database.busy_timeout(READER_WAIT)?;
        let mut is_busy = checkpoint();
        if is_busy.as_ref().is_err_and(is_full) {
            let held = self.reserve.size();
            self.reserve.shrink_to(0);
            is_busy = checkpoint();
            self.reserve.refill(held);
        }
        database.busy_timeout(BUSY_WAIT)?;
        // A lost file is left for `confirm` to report.
        _ = self.stamps.update();
        Ok(is_busy? == 0)
    }

    pub(super) fn refill(&mut self, database: &Connection) {
        if let Ok(size) = self.must_keep(database, Allowance::None) {
            self.reserve.refill(size);
        }
    }

    /// Runs a `write` that frees room, with the reserve if it must.
    fn insist(
        &mut self,
        database: &mut Connection,
        write: impl Fn(&Connection) -> rusqlite::Result<()>,
    ) -> rusqlite::Result<()> {
        match write(database) {
            Err(error) if is_full(&error) => {
                self.retry(database, Allowance::All, |database, _| write(database))
            }
            outcome => outcome,
        }
    }

    fn must_keep(&self, database: &Connection, allowance: Allowance) -> rusqlite::Result<u64> {
        let size = number(database, "PRAGMA page_count")? * self.page_size;
        Ok(allowance.must_keep(size, self.stamps.database_size()))
    }

    fn used_bytes(&self, database: &Connection) -> rusqlite::Result<u64> {
        let query =
            "SELECT page_count - freelist_count FROM pragma_page_count, pragma_freelist_count";
        Ok(number(database, query)? * self.page_size)
    }
}

/// Whether more room may help. A quota, and a log whose index cannot grow, are reported as I/O errors.
pub(super) fn is_full(error: &rusqlite::Error) -> bool {
    error.sqlite_error().is_some_and(|error| {
        error.code == ErrorCode::DiskFull
            || [ffi::SQLITE_IOERR_WRITE, ffi::SQLITE_IOERR_SHMSIZE]
                .contains(&error.extended_code.get())
    })
}

/// A database from farcall 0.1.0 cannot, until it has been written anew.
fn can_shrink(database: &Connection) -> rusqlite::Result<bool> {
    Ok(number(database, "PRAGMA auto_vacuum")? != 0)
}

fn number(database: &Connection, query: &str) -> rusqlite::Result<u64> {
    database.prepare_cached(query)?.query_row([], |row| row.get(0)).map(i64::cast_unsigned)
}

fn lost(loss: &Loss) -> Error {
    let path = loss.path.display();
    let help = match loss.is_recoverable {
        true => "restart the host. It has kept its commits, so you need not restore a backup",
        false => "stop the host, put its data folder back or restore a backup, and start it again",
    };
    let what = "was deleted, moved or changed while the host ran";
    ErrorKind::Storage.error(format!("{path} {what}, so it takes no more writes")).with_help(help)
}
