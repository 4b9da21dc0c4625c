//! The size of each service's state. It is measured after the calls that may have changed it, and only
//! its changes are stored, so state that lies unused costs no rows.

use std::{collections::BTreeMap, time::SystemTime};

use farcall_wire::{Name, Result, protocol::reasons};

use super::{
    Counts, Ledger, rows,
    rows::{HOURS, Key, PAGE, STATES, hour_of},
};
use crate::{
    base::GroupName,
    store::{Check, Outcome, Store, Write},
};

impl Ledger {
    /// Has the state of `name` measured soon.
    pub(crate) fn state_changed(&self, group: &GroupName, name: &Name) {
        self.changed_states.lock().insert((group.clone(), name.clone()));
    }

    /// Takes those of the states to be measured that are `wanted`.
    pub(crate) fn take_changed_states(
        &self,
        wanted: impl FnMut(&(GroupName, Name)) -> bool,
    ) -> Vec<(GroupName, Name)> {
        self.changed_states.lock().extract_if(wanted).collect()
    }

    /// Records the `size` of a state. It is awaited after the last size has been read, so that of two
    /// hosts that measure at once, one fails.
    pub(crate) async fn record_state(
        &self,
        (group, service): (&str, &str),
        size: impl Future<Output = Result<u64>>,
        now: SystemTime,
    ) -> Result<()> {
        let key = rows::state_key(group, service);
        let last = self.store.get(&key).await?;
        let old: u64 = last.as_ref().map_or(Ok(0), rows::value)?;
        let new = size.await?;
        if new == old {
            return Ok(());
        }
        let growth_key = Key { group, hour: hour_of(now), writer: "state", service }.under(HOURS);
        let growth = self.store.get(&growth_key).await?;
        let mut counts: Counts = growth.as_ref().map_or(Ok(Counts::default()), rows::value)?;
        counts.state_growth += new as i64 - old as i64;
        let checks = vec![
            Check::unchanged(key.clone(), last.map(|row| row.revision)),
            Check::unchanged(growth_key.clone(), growth.map(|row| row.revision)),
        ];
        let size = if new == 0 { Write::delete(key) } else { rows::put(key, &new) };
        match self.store.commit(checks, vec![size, rows::put(growth_key, &counts)]).await? {
            Outcome::Committed(_) => Ok(()),
            Outcome::Conflict => Err(reasons::conflict()),
        }
    }

    /// The last recorded size of each state of `group`, or of all, by group and service.
    pub(crate) async fn state_sizes(&self, group: Option<&str>) -> Result<Sizes> {
        sizes(&*self.store, group).await
    }
}

type Sizes = BTreeMap<(String, String), u64>;

pub(super) async fn sizes(store: &dyn Store, group: Option<&str>) -> Result<Sizes> {
    let (prefix, mut after, mut sizes) = (rows::of_group(STATES, group), None, Sizes::new());
    loop {
        let page = store.range(&prefix, after.as_deref(), PAGE).await?;
        for row in &page {
            let (group, service) = rows::state_owner(row)?;
            sizes.insert((group.to_owned(), service.to_owned()), rows::value(row)?);
        }
        let Some(last) = page.get(PAGE - 1) else { return Ok(sizes) };
        after = Some(last.key.clone());
    }
}
