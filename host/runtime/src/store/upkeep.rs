//! Erasing and tidying a host's database. The work goes in short steps, and commits run between them.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use farcall_wire::{Error, Result};
use parking_lot::Mutex;
use rusqlite::Connection;
use tokio::sync;

use super::{Erasure, disk::Disk, format};
use crate::base::files::blocking;

/// How often, and at what intervals, an erasure tries to empty a log that a backup is reading.
const LOG_TRIES: usize = 40;
const LOG_PAUSE: Duration = Duration::from_millis(250);

/// Holds `None` for a store that is no host's own file, and once the host has stopped.
pub(super) type SharedDisk = Arc<Mutex<Option<Disk>>>;

#[derive(Clone)]
pub(super) struct Upkeep {
    name: Arc<str>,
    database: Arc<sync::Mutex<Connection>>,
    disk: SharedDisk,
    lost: Arc<OnceLock<Error>>,
}

impl Upkeep {
    pub(super) fn new(
        name: Arc<str>,
        database: Arc<sync::Mutex<Connection>>,
        disk: SharedDisk,
    ) -> Self {
        let lost = disk.lock().as_ref().map(Disk::lost).unwrap_or_default();
        Self { name, database, disk, lost }
    }

    pub(super) fn check_files(&self) -> Result<()> {
        self.lost.get().cloned().map_or(Ok(()), Err)?;
        // Whoever has the lock is writing, and checks the files for itself.
        self.disk.try_lock().map_or(Ok(()), |disk| disk.as_ref().map_or(Ok(()), Disk::peek))
    }

    pub(super) async fn erase(&self, erasure: Erasure) -> Result<()> {
        let rewritten = self.step(move |disk, database| {
            disk.plan_rewrite();
            if erasure == Erasure::Thorough || disk.is_quick_to_convert(database)? {
                disk.rewrite(database)?;
            }
            Ok(())
        });
        let rewritten = rewritten.await;
        self.shrink().await.and(rewritten)
    }

    /// Leaves the database as one file, with nothing in it that has been deleted.
    pub(super) async fn close(&self) -> Result<()> {
        let shrunk = self.shrink().await;
        let rewritten = self.step(|disk, database| match disk.is_rewrite_due(database)? {
            true => disk.rewrite(database).map(|()| disk.refill(database)),
            false => Ok(()),
        });
        let rewritten = rewritten.await;
        // Another host may have the folder from now on.
        let disk = self.disk.clone();
        blocking(move || drop(disk.lock().take())).await;
        shrunk.and(rewritten)
    }

    async fn shrink(&self) -> Result<()> {
        while self.step(Disk::give_back_pages).await? {}
        for _ in 0..LOG_TRIES {
            let is_in_use = self.step(|disk, database| {
                let is_empty = disk.empty_log(database)?;
                disk.refill(database);
                Ok(!is_empty)
            });
            if !is_in_use.await? {
                break;
            }
            tokio::time::sleep(LOG_PAUSE).await;
        }
        Ok(())
    }

    /// Runs `work` between two commits. With no disk, there is nothing to do.
    async fn step<T: Default + Send + 'static>(
        &self,
        work: impl FnOnce(&mut Disk, &mut Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T> {
        let (mut database, upkeep) = (self.database.clone().lock_owned().await, self.clone());
        blocking(move || {
            let mut disk = upkeep.disk.lock();
            let Some(disk) = disk.as_mut() else { return Ok(T::default()) };
            disk.check(&database)?;
            let outcome = work(disk, &mut database);
            disk.confirm(&database)?;
            outcome.map_err(|error| format::failure(&upkeep.name, "compact", &error))
        })
        .await
    }
}
