//! Bounds the stored usage: old hours are folded into their days, and old days are deleted.
//!
//! Every host of a cluster does this. A commit checks the rows that it folds, so each is folded once.

use std::{collections::BTreeMap, time::SystemTime};

use farcall_wire::Result;

use super::{
    Counts, Ledger, rows,
    rows::{DAYS, HOURS, Key, LAST_HOUR, hour_of},
};
use crate::store::{Check, Entry, Write};

const KEPT_HOURLY_DAYS: u64 = 62;
pub(super) const KEPT_DAYS: u64 = 800;
/// Each row takes up to two checks, and etcd takes 128 in a commit.
const BATCH: usize = 48;

impl Ledger {
    pub(crate) async fn fold(&self, now: SystemTime) -> Result<()> {
        for (prefix, days) in [(HOURS, KEPT_HOURLY_DAYS), (DAYS, KEPT_DAYS)] {
            let (kept_from, mut after) = ((hour_of(now) / 24).saturating_sub(days) * 24, None);
            loop {
                let mut page = self.store.range(prefix.as_bytes(), after.as_deref(), BATCH).await?;
                let Some(last) = page.last() else { break };
                after = Some(match Key::read(prefix, last)? {
                    key if key.hour < kept_from => last.key.clone(),
                    key => rows::before(prefix, key.group, LAST_HOUR).max(last.key.clone()),
                });
                page.retain(|row| Key::read(prefix, row).is_ok_and(|key| key.hour < kept_from));
                if !page.is_empty() {
                    self.remove(&page, prefix == HOURS).await?;
                }
            }
        }
        Ok(())
    }

    async fn remove(&self, old: &[Entry], adds_to_days: bool) -> Result<()> {
        let _folding = self.folding.write().await;
        let mut checks =
            Vec::from_iter(old.iter().map(|row| Check::At(row.key.clone(), row.revision)));
        let mut writes = Vec::from_iter(old.iter().map(|row| Write::delete(row.key.clone())));
        let mut days: BTreeMap<_, Counts> = BTreeMap::new();
        for row in old.iter().filter(|_| adds_to_days) {
            let key = Key::read(HOURS, row)?;
            let day = Key { hour: key.hour - key.hour % 24, writer: "", ..key };
            days.entry(day.under(DAYS)).or_default().add(&rows::value(row)?);
        }
        for (key, mut counts) in days {
            let day = self.store.get(&key).await?;
            counts.add(&day.as_ref().map_or(Ok(Counts::default()), rows::value)?);
            checks.push(Check::unchanged(key.clone(), day.map(|row| row.revision)));
            writes.push(rows::put(key, &counts));
        }
        // After a conflict, another host has done it.
        self.store.commit(checks, writes).await.map(drop)
    }
}
