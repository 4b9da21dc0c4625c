//! Alarms in a transaction. An alarm is a row of its partition, with a second row in the index by time.
//!
//! While an alarm rings, it is gone for every guest, though its rows are still there. The first commit
//! that has a say removes them: the ring's own, or one that sets or cancels that name.

use std::{
    collections::HashMap,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use bytes::Bytes;
use farcall_client::hosting::Backoff;
use farcall_wire::{ErrorKind, Result, text::Size};
use parking_lot::MutexGuard;

use super::{
    Partition, Transaction,
    partition::Commit,
    rows::{self, Alarm, PARKED},
};

/// An alarm is parked when it has failed this often, which takes about a day.
pub(crate) const MAX_ATTEMPTS: u32 = 36;
const RETRIES: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(3600));
const MAX_NAME: usize = 255;
const MAX_PAYLOAD: usize = 64 << 10;
const MAX_FAILURE: usize = 256;

/// The alarms of a partition that are ringing, by row.
pub(super) type Ringing = HashMap<Vec<u8>, Weak<Ring>>;

/// One attempt at an alarm, for as long as it is held.
pub(crate) struct Ring {
    pub(crate) alarm: Alarm,
    partition: Arc<Partition>,
    epoch: u64,
    row: Vec<u8>,
    weight: u64,
    /// Whether a commit that removes its rows has been queued. Set under the lock of [`Ringing`].
    is_removed: AtomicBool,
}

/// What one transaction does to alarms, besides the changes to their own rows.
#[derive(Default)]
pub(super) struct AlarmWork {
    /// When each alarm that it changes was to ring, and when it is to now.
    times: HashMap<Vec<u8>, [Option<u64>; 2]>,
    rings: HashMap<Vec<u8>, Arc<Ring>>,
}

impl Transaction {
    /// Replaces any alarm of that name.
    pub(crate) async fn set_alarm(
        &self,
        name: &str,
        due: u64,
        payload: Bytes,
        now: u64,
    ) -> Result<()> {
        for (what, size, limit) in
            [("name", name.len(), MAX_NAME), ("payload", payload.len(), MAX_PAYLOAD)]
        {
            if size > limit {
                return Err(ErrorKind::Limit
                    .error(format!("an alarm's {what} is over {}", Size(limit as u64)))
                    .with_help("keep what is large in the state"));
            }
        }
        let next = due.clamp(now, PARKED - 1);
        let alarm = Alarm { due, next, failures: 0, last_failure: String::new(), payload };
        self.replace_alarm(name, Some(alarm)).await.map(drop)
    }

    /// Returns whether there was one.
    pub(crate) async fn cancel_alarm(&self, name: &str) -> Result<bool> {
        self.replace_alarm(name, None).await
    }

    pub(crate) async fn alarm(&self, name: &str) -> Result<Option<Alarm>> {
        self.take_turn().await?;
        let row = self.partition.prefix.alarm(name);
        if self.ring_of(&row).is_some() {
            return Ok(None);
        }
        self.read(row).await?.map(Alarm::decode).transpose()
    }

    /// Begins an attempt, if the alarm is still to ring at `time`. This ends the transaction.
    pub(crate) async fn begin_ring(self, name: &str, time: u64) -> Result<Option<Arc<Ring>>> {
        let Some(alarm) = self.idle_alarm(name).await?.filter(|it| it.next == time) else {
            // What was read may yet fail to reach the disk, and then the alarm is still there.
            return self.commit(Box::new(|| ())).await.map(|()| None);
        };
        let (partition, row) = (self.partition.clone(), self.partition.prefix.alarm(name));
        let (weight, is_removed) = (rows::weight(name.len() + alarm.encode().len()), false.into());
        let ring = Arc::new(Ring { alarm, partition, epoch: self.epoch, row, weight, is_removed });
        self.partition.ringing.lock().insert(ring.row.clone(), Arc::downgrade(&ring));
        Ok(Some(ring))
    }

    /// Has the commit remove the alarm of `ring`, unless it has been set again.
    pub(crate) fn end_ring(&self, ring: Arc<Ring>) -> Result<()> {
        if !Arc::ptr_eq(&self.partition, &ring.partition) || self.epoch != ring.epoch {
            return Err(super::partition::stale_epoch());
        }
        self.work.lock().alarms.rings.insert(ring.row.clone(), ring);
        Ok(())
    }

    /// Counts a failure of the alarm that was to ring at `time`, and returns the alarm as it then is.
    pub(crate) async fn postpone_alarm(
        &self,
        name: &str,
        time: u64,
        why: &str,
        now: u64,
    ) -> Result<Option<Alarm>> {
        let Some(mut alarm) = self.idle_alarm(name).await?.filter(|it| it.next == time) else {
            return Ok(None);
        };
        alarm.failures += 1;
        alarm.last_failure = why[..why.floor_char_boundary(MAX_FAILURE)].to_owned();
        alarm.next = match alarm.failures {
            MAX_ATTEMPTS.. => PARKED,
            failures => now + RETRIES.delay_after(failures).as_millis() as u64,
        };
        self.replace_alarm(name, Some(alarm.clone())).await.map(|_| Some(alarm))
    }

    /// Has a parked alarm start again from its first attempt. Returns whether it was parked.
    pub(crate) async fn unpark_alarm(&self, name: &str, now: u64) -> Result<bool> {
        let Some(alarm) = self.alarm(name).await?.filter(|it| it.next == PARKED) else {
            return Ok(false);
        };
        self.replace_alarm(name, Some(Alarm { next: now, failures: 0, ..alarm })).await
    }

    /// The alarm, for the host's own use. It fails while an attempt is under way.
    async fn idle_alarm(&self, name: &str) -> Result<Option<Alarm>> {
        self.take_turn().await?;
        if self.ring_of(&self.partition.prefix.alarm(name)).is_some() {
            return Err(ErrorKind::Overloaded.error("the alarm is ringing already"));
        }
        self.alarm(name).await
    }

    async fn replace_alarm(&self, name: &str, new: Option<Alarm>) -> Result<bool> {
        self.take_turn().await?;
        let row = self.partition.prefix.alarm(name);
        let old = match self.ring_of(&row) {
            Some(ring) => {
                let (mut work, weight) = (self.work.lock(), ring.weight);
                if work.alarms.rings.insert(row.clone(), ring).is_none() {
                    work.weight = work.weight.saturating_sub(weight);
                }
                None
            }
            None => self.read(row.clone()).await?,
        };
        let (before, value) = (old.as_ref().map(Bytes::len), new.as_ref().map(Alarm::encode));
        self.grow_by(&row, before, value.as_ref()).await?;
        self.change(row.clone(), name.len(), before, value)?;
        let (old, times) =
            (old.map(Alarm::decode).transpose()?, &mut self.work.lock().alarms.times);
        let stored =
            times.remove(&row).map_or(old.as_ref().map(|it| it.next), |[stored, _]| stored);
        if stored.is_some() || new.is_some() {
            times.insert(row, [stored, new.map(|it| it.next)]);
        }
        Ok(old.is_some())
    }

    /// The attempt that is under way at the alarm in `row`, unless this transaction has set it anew.
    fn ring_of(&self, row: &[u8]) -> Option<Arc<Ring>> {
        let work = self.work.lock();
        if work.commit.changes.contains_key(row) {
            return None;
        }
        let known = work.alarms.rings.get(row).cloned();
        known.or_else(|| {
            let ring = self.partition.ringing.lock().get(row)?.upgrade()?;
            (ring.epoch == self.epoch).then_some(ring)
        })
    }
}

impl AlarmWork {
    /// The earliest time that the commit gives to an alarm.
    pub(super) fn earliest(&self) -> Option<u64> {
        self.times.values().filter_map(|[_, new]| *new).min()
    }

    /// Adds the index's rows to `commit`, and removes the alarms that have rung. Any lock that it returns
    /// must be held until the commit is queued, so that a removal cannot land on a later alarm.
    pub(super) fn finish<'p>(
        &self,
        commit: &mut Commit,
        partition: &'p Partition,
    ) -> Option<MutexGuard<'p, Ringing>> {
        for (row, [old, new]) in &self.times {
            commit.changes.extend(old.map(|time| (rows::alarm_time(time, row), None)));
            commit
                .changes
                .extend(new.map(|time| (rows::alarm_time(time, row), Some(Bytes::new()))));
        }
        let mut ringing = (!self.rings.is_empty()).then(|| partition.ringing.lock())?;
        let mut has_removed = false;
        for ring in self.rings.values().filter(|ring| !ring.is_removed.swap(true, SeqCst)) {
            ringing.remove(&ring.row);
            commit.freed.data += ring.weight;
            commit.changes.entry(ring.row.clone()).or_insert(None);
            commit.changes.entry(rows::alarm_time(ring.alarm.next, &ring.row)).or_insert(None);
            has_removed = true;
        }
        has_removed.then_some(ringing)
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        super::forget_if_unused(&mut self.partition.ringing.lock(), &self.row);
    }
}
