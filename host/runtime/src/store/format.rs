//! The database's format. Nothing is written to a file until it is known to be ours, sound and
//! of a version that this build reads.

use std::{fs, fs::File, io, io::Read as _, path::Path};

use farcall_wire::{Error, ErrorKind, Result};
use rusqlite::{Connection, ErrorCode, OpenFlags, config::DbConfig};

use crate::base::files::write_atomically;

const APPLICATION_ID: i32 = i32::from_be_bytes(*b"farc");
const VERSION: i32 = 1;

/// Up to this size every page is checked on opening. In a larger database, damage is reported by
/// the read that meets it, so that a host's start does not slow down as its data grows.
const MAX_FULLY_CHECKED: u64 = 8 << 20;

/// Opens the database at `path` for writing, and creates it if there is none.
pub(super) fn open(path: &Path) -> Result<Connection> {
    let name = path.display().to_string();
    let size = check_header(path, &name)?;
    if !path.exists() {
        // SQLite would let everyone read it, and its folder may be open. The log gets the same mode.
        _ = write_atomically(path, b"", true);
    }
    let failed = |error| failure(&name, "open", &error);
    let database = connect(path, OpenFlags::SQLITE_OPEN_CREATE).map_err(failed)?;
    // Closing a refused database must not fold its log into it.
    let no_checkpoint = DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE;
    database.set_db_config(no_checkpoint, true).map_err(failed)?;
    database.execute_batch("PRAGMA synchronous = FULL; PRAGMA fullfsync = ON").map_err(failed)?;

    let pragma = |pragma| database.pragma_query_value(None, pragma, |row| row.get::<_, i64>(0));
    match (pragma("page_count").map_err(failed)?, pragma("user_version").map_err(failed)?) {
        // The tables are made before the log is on, so that the file's own header says whose it is.
        (0, _) => create(&database).map_err(failed)?,
        (_, version) if version == i64::from(VERSION) => check_content(&database, &name, size)?,
        (_, version) if version > i64::from(VERSION) => return Err(newer(&name, version)),
        (_, version) => return Err(damaged(&name, &format!("its format is {version}"))),
    }
    database
        .execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA journal_size_limit = 16777216; PRAGMA secure_delete = FAST",
        )
        .map_err(failed)?;
    database.set_db_config(no_checkpoint, false).map_err(failed)?;
    Ok(database)
}

/// A connection to a file. Its path is never taken for a `file:` URL.
pub(super) fn connect(path: &Path, flags: OpenFlags) -> rusqlite::Result<Connection> {
    let flags = flags | OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    Connection::open_with_flags(Path::new(".").join(path), flags)
}

pub(super) fn create(database: &Connection) -> rusqlite::Result<()> {
    database.execute_batch(&format!(
        "BEGIN;
         PRAGMA auto_vacuum = INCREMENTAL;
         PRAGMA application_id = {APPLICATION_ID};
         PRAGMA user_version = {VERSION};
         CREATE TABLE entries (
             key BLOB PRIMARY KEY NOT NULL, revision INTEGER NOT NULL, value BLOB NOT NULL
         ) STRICT;
         CREATE TABLE latest (revision INTEGER NOT NULL) STRICT;
         INSERT INTO latest VALUES (0);
         COMMIT;"
    ))
}

/// Says why the database called `name` could not be opened, read or written.
pub(super) fn failure(name: &str, verb: &str, error: &rusqlite::Error) -> Error {
    let failed = ErrorKind::Storage.error(format!("could not {verb} the database {name}: {error}"));
    match error.sqlite_error_code() {
        Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) => {
            damaged(name, &error.to_string())
        }
        Some(ErrorCode::DiskFull) => failed.with_help("free some space on its disk"),
        Some(ErrorCode::SystemIoFailure) => {
            failed.with_help("check its disk, and any quota or limit on the size of files")
        }
        Some(ErrorCode::DatabaseBusy) => failed.with_help("close the other program that has it"),
        Some(ErrorCode::CannotOpen | ErrorCode::ReadOnly) => {
            failed.with_help("check that you can write to it and to its folder")
        }
        _ => failed,
    }
}

/// Looks at the file before SQLite does, which may repair what it opens. Returns its size.
fn check_header(path: &Path, name: &str) -> Result<u64> {
    let mut header = Vec::new();
    let read = File::open(path).and_then(|file| {
        (&file).take(100).read_to_end(&mut header)?;
        Ok(file.metadata()?.len())
    });
    let size = match read {
        Err(error) if error.kind() == io::ErrorKind::NotFound => 0,
        other => other.map_err(|error| {
            ErrorKind::Storage.error(format!("could not open the database {name}: {error}"))
        })?,
    };
    let mut log = path.as_os_str().to_owned();
    log.push("-wal");
    match header.get(68..72) {
        _ if size == 0 && fs::metadata(log).is_ok_and(|log| log.len() > 0) => {
            Err(damaged(name, "its log is there, but the file itself is empty or missing"))
        }
        _ if size == 0 => Ok(0),
        Some(id) if header.starts_with(b"SQLite format 3\0") => {
            if id == APPLICATION_ID.to_be_bytes() { Ok(size) } else { Err(foreign(name)) }
        }
        _ => Err(damaged(name, "it does not start as an SQLite database does")),
    }
}

fn check_content(database: &Connection, name: &str, size: u64) -> Result<()> {
    let failed = |error: rusqlite::Error| match error.sqlite_error_code() {
        None | Some(ErrorCode::Unknown) => damaged(name, &error.to_string()),
        Some(_) => failure(name, "open", &error),
    };
    database.query_row("SELECT revision FROM latest", [], |_| Ok(())).map_err(failed)?;
    database.prepare("SELECT key, revision, value FROM entries").map_err(failed)?;
    if size <= MAX_FULLY_CHECKED {
        let verdict: String =
            database.query_row("PRAGMA quick_check(1)", [], |row| row.get(0)).map_err(failed)?;
        if verdict != "ok" {
            return Err(damaged(name, verdict.lines().last().unwrap_or_default()));
        }
    }
    Ok(())
}

fn damaged(name: &str, why: &str) -> Error {
    ErrorKind::Storage
        .error(format!("the database {name} is damaged: {why}"))
        .with_help("restore it from a backup, or move it and its -wal file away to start empty")
}

fn foreign(name: &str) -> Error {
    ErrorKind::Storage
        .error(format!("the database {name} belongs to another program"))
        .with_help("give the host a folder of its own with --data")
}

fn newer(name: &str, version: i64) -> Error {
    ErrorKind::Storage
        .error(format!("the database {name} was written by a newer farcall"))
        .with_note(format!("its format is {version}, and this version reads format {VERSION}"))
        .with_help("upgrade farcall, or name another folder with --data")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[track_caller]
    fn check_refused(spoil: impl FnOnce(&Path), expected: &str) {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("store.db");
        let fill = "INSERT INTO entries VALUES (x'01', 1, zeroblob(50000))";
        open(&path).unwrap().execute_batch(fill).unwrap();
        spoil(&path);
        let before = fs::read(&path).unwrap();

        let error = open(&path).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Storage);
        assert!(error.message().contains(expected), "{error:?}");
        assert!(error.message().contains("store.db"), "{error:?}");
        assert!(fs::read(&path).unwrap() == before, "the file was changed");
    }

    fn sql(statement: &str) -> impl FnOnce(&Path) {
        move |path| Connection::open(path).unwrap().execute_batch(statement).unwrap()
    }

    fn edit(change: impl FnOnce(&mut Vec<u8>)) -> impl FnOnce(&Path) {
        move |path| {
            let mut bytes = fs::read(path).unwrap();
            change(&mut bytes);
            fs::write(path, bytes).unwrap();
        }
    }

    #[test]
    fn a_damaged_database_is_refused_and_left_untouched() {
        check_refused(edit(|bytes| bytes.fill(b'x')), "damaged");
        check_refused(edit(|bytes| bytes.truncate(20)), "damaged");
        check_refused(edit(|bytes| bytes.truncate(20_000)), "damaged");
        check_refused(edit(|bytes| bytes[4096..8192].fill(0xff)), "damaged");
        check_refused(sql("DROP TABLE entries"), "damaged");
        let only_the_log_is_left = |path: &Path| {
            fs::write(path, "").unwrap();
            fs::write(path.with_extension("db-wal"), "commits").unwrap();
        };
        check_refused(only_the_log_is_left, "damaged");
    }

    #[test]
    fn a_foreign_or_newer_database_is_refused_and_left_untouched() {
        check_refused(sql("PRAGMA application_id = 0"), "another program");
        check_refused(sql("PRAGMA user_version = 2"), "newer farcall");
        let upgrade_then_crash = |path: &Path| {
            let database = Connection::open(path).unwrap();
            database.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true).unwrap();
            database.execute_batch("PRAGMA user_version = 2").unwrap();
        };
        check_refused(upgrade_then_crash, "newer farcall");
    }

    #[test]
    fn every_commit_is_logged_and_flushed() {
        let folder = tempfile::tempdir().unwrap();
        let database = open(&folder.path().join("store.db")).unwrap();
        let query = "SELECT journal_mode, synchronous FROM pragma_journal_mode, pragma_synchronous";
        let modes: (String, i64) = database.query_row(query, [], |row| row.try_into()).unwrap();
        assert_eq!(modes, ("wal".to_owned(), 2));
    }
}
