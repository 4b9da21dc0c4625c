//! A state's alarms in the order of their times. Memory holds only the earliest time of each state.

use std::sync::{
    Arc, Weak,
    atomic::{AtomicU64, Ordering::SeqCst},
};

use farcall_wire::{ObjectId, Result};
use tokio::sync::Notify;

use super::{
    Shard, States, Transaction,
    rows::{self, Alarm, Prefix},
};
use crate::base::{now_millis, sleep_until_millis};

/// One row of the index.
#[derive(Clone)]
pub(crate) struct Indexed {
    /// When the alarm rings next, or [`PARKED`](super::PARKED).
    pub(crate) time: u64,
    pub(crate) key: Option<String>,
    pub(crate) name: String,
    /// Where to read on from.
    pub(crate) cursor: Vec<u8>,
}

/// Tells whoever rings a state's alarms when there may be one to ring.
pub(crate) struct AlarmClock {
    states: Weak<States>,
    state: ObjectId,
    /// No alarm that is yet to be looked at has an earlier time.
    earliest: AtomicU64,
    changed: Notify,
}

impl States {
    /// The clock that commits set from now on. It is due at once, for the alarms that are stored.
    pub(crate) fn alarm_clock(self: &Arc<Self>, state: ObjectId) -> Arc<AlarmClock> {
        let (states, (earliest, changed)) = (Arc::downgrade(self), Default::default());
        let clock = Arc::new(AlarmClock { states, state, earliest, changed });
        self.clocks.lock().insert(state, Arc::downgrade(&clock));
        clock
    }

    /// Has every index read again, since this host may now ring alarms that another has set.
    pub(crate) fn reset_alarm_clocks(&self) {
        let clocks = Vec::from_iter(self.clocks.lock().values().filter_map(Weak::upgrade));
        clocks.iter().for_each(|clock| clock.set(0));
    }

    pub(super) fn alarm_was_set(&self, state: ObjectId, time: u64) {
        let clock = self.clocks.lock().get(&state).and_then(Weak::upgrade);
        clock.inspect(|clock| clock.set(time));
    }

    /// Up to `limit` of a state's alarms, from after `cursor`.
    pub(crate) async fn alarms(
        &self,
        state: ObjectId,
        cursor: &[u8],
        limit: usize,
    ) -> Result<Vec<Indexed>> {
        let prefix = rows::alarm_times_of(state);
        let after = [&prefix, cursor].concat();
        let read = |row: Vec<u8>| {
            let (time, key, name) = rows::split_alarm_time(&row)?;
            Ok(Indexed { time, key, name, cursor: row[prefix.len()..].to_vec() })
        };
        self.store.keys(&prefix, Some(&after), limit).await?.into_iter().map(read).collect()
    }

    /// The alarm as it is on disk, unless it has gone since the index was read.
    pub(crate) async fn stored_alarm(
        &self,
        state: ObjectId,
        at: &Indexed,
    ) -> Result<Option<Alarm>> {
        let row = self.store.get(&Prefix::new(state, at.key.as_deref()).alarm(&at.name)).await?;
        row.map(|row| Alarm::decode(row.value)).transpose()
    }

    /// Has a parked alarm ring again, and returns whether it was parked. The caller owns its shard.
    pub(crate) async fn unpark_alarm(
        self: &Arc<Self>,
        state: ObjectId,
        key: Option<&str>,
        name: &str,
    ) -> Result<bool> {
        let transaction = Transaction::begin(&self.partition(state, key), u64::MAX, &[]);
        let was_parked = transaction.unpark_alarm(name, now_millis()).await?;
        transaction.commit(Box::new(|| ())).await.map(|()| was_parked)
    }
}

impl Indexed {
    /// The cursor before every alarm of this time.
    pub(crate) fn cursor_at(time: u64) -> Vec<u8> {
        time.to_be_bytes().into()
    }

    pub(crate) fn shard(&self, state: ObjectId) -> Shard {
        Shard::of(state, self.key.as_deref())
    }
}

impl AlarmClock {
    pub(crate) fn set(&self, time: u64) {
        // The sleep for a time that has passed may not have ended, if the clock has jumped.
        let earliest = self.earliest.fetch_min(time, SeqCst);
        if earliest > time || earliest <= now_millis() {
            self.changed.notify_one();
        }
    }

    /// Waits for the earliest time, and returns it. Whoever takes it must look at the index from there on.
    pub(crate) async fn until_due(&self) -> u64 {
        loop {
            tokio::select! {
                () = sleep_until_millis(self.earliest.load(SeqCst)) => return self.earliest.swap(u64::MAX, SeqCst),
                () = self.changed.notified() => {}
            }
        }
    }
}

impl Drop for AlarmClock {
    fn drop(&mut self) {
        if let Some(states) = self.states.upgrade() {
            super::forget_if_unused(&mut states.clocks.lock(), &self.state);
        }
    }
}
