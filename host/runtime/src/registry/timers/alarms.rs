//! Rings one service's alarms as they come due, earliest first, a few at a time.
//!
//! An alarm that has been read from the index stays with its task until it has rung, has a later time,
//! or is another host's. So the index is read only forwards, from the earliest time that is new.

use std::sync::Arc;

use farcall_wire::Result;
use tokio::task::JoinSet;

use super::{PAUSE, Target, Timers};
use crate::{
    base::now_millis,
    state::{AlarmClock, Indexed},
};

/// The alarms of one service that ring, or wait to, at once.
const MAX_RINGING: usize = 16;
const FIRST_PAGE: usize = 4;
const MAX_PAGE: usize = 256;

impl Timers {
    pub(super) async fn keep_ringing(self: Arc<Self>, target: Arc<Target>) {
        let (clock, mut ringing) = (self.states.alarm_clock(target.state), JoinSet::new());
        loop {
            let from = clock.until_due().await;
            if let Err(error) = Box::pin(self.ring_due(&target, from, &clock, &mut ringing)).await {
                tracing::debug!("alarms could not be read: {error}");
                clock.set(from);
                tokio::time::sleep(PAUSE).await;
            }
        }
    }

    /// Starts the alarms that are due from `from` on, and sets `clock` for the first that is not.
    async fn ring_due(
        self: &Arc<Self>,
        target: &Arc<Target>,
        from: u64,
        clock: &AlarmClock,
        ringing: &mut JoinSet<()>,
    ) -> Result<()> {
        // A later alarm is left for the next pass, or one that is set meanwhile would be started twice.
        let (now, mut cursor, mut limit) = (now_millis(), Indexed::cursor_at(from), FIRST_PAGE);
        loop {
            let page = {
                let _turn = self.reads.acquire().await;
                self.states.alarms(target.state, &cursor, limit).await?
            };
            let is_last = page.len() < limit;
            for alarm in page {
                if alarm.time > now {
                    clock.set(alarm.time);
                    return Ok(());
                }
                while ringing.try_join_next().is_some() {}
                if ringing.len() >= MAX_RINGING {
                    ringing.join_next().await;
                }
                cursor.clone_from(&alarm.cursor);
                ringing.spawn(self.clone().ring(target.clone(), alarm));
            }
            if is_last {
                return Ok(());
            }
            limit = (4 * limit).min(MAX_PAGE);
        }
    }

    async fn ring(self: Arc<Self>, target: Arc<Target>, alarm: Indexed) {
        while let Err(error) = self.try_ring(&target, &alarm).await {
            tracing::debug!("an alarm waits: {error}");
            tokio::time::sleep(error.retry_after().unwrap_or(PAUSE)).await;
        }
    }

    async fn try_ring(&self, target: &Target, alarm: &Indexed) -> Result<()> {
        let shard = alarm.shard(target.state);
        if self.states.ownership.acquire(shard).await.is_none() {
            return Ok(());
        }
        let service = self.service(target).await?;
        let _turns = (service.account.rings.acquire().await, self.rings.acquire().await);
        // The shard is not held during the wait for a turn, so that it can be handed over.
        let Some(_owned) = self.states.ownership.acquire(shard).await else { return Ok(()) };
        service.ring(alarm).await
    }
}
