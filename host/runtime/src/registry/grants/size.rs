//! Measuring a group's grants for its budget. The index has each one's size, so no grant is read.

use std::sync::Arc;

use farcall_wire::Result;

use super::of_service;
use crate::{
    base::GroupName,
    registry::record::{self, Stored},
    store::Store,
    tenant::groups::members,
};

/// The size of a grant whose row does not give it, since farcall 0.1.0 made it.
const USUAL: u64 = 256;
const MEASURED_ROWS: usize = 4096;

pub(super) async fn of_group(store: Arc<dyn Store>, group: GroupName) -> Result<u64> {
    let (store, group) = (&*store, &group);
    // Commits that are queued come first.
    _ = store.commit(Vec::new(), Vec::new()).await?;
    let mut total = 0;
    for (_, name) in members::all(store, Some(group)).await? {
        // A name whose state the group keeps may now be another group's.
        let id = match record::read(store, &name).await? {
            Some(Stored::Service(id, spec)) if spec.group == *group => id,
            _ => continue,
        };
        let (index, mut after) = (of_service(id), None);
        loop {
            let mut page = store.range(index.as_bytes(), after.as_deref(), MEASURED_ROWS).await?;
            total += page.iter().map(|row| stated(&row.value).unwrap_or(USUAL)).sum::<u64>();
            if page.len() < MEASURED_ROWS {
                break;
            }
            after = page.pop().map(|row| row.key);
        }
    }
    Ok(total)
}

fn stated(value: &[u8]) -> Option<u64> {
    str::from_utf8(value).ok()?.parse().ok()
}
