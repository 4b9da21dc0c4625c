//! When each of a service's schedules is next due, and how its last run ended. It is one row of the state.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use farcall_wire::{ObjectId, Result};
use serde::{Deserialize, Serialize};

use super::{
    States, Transaction,
    rows::{self, Prefix},
};

/// By the text of the schedule.
pub(crate) type Runs = BTreeMap<String, Run>;

/// Times are milliseconds since 1970.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Run {
    pub(crate) next: u64,
    /// When the last run began.
    pub(crate) began: Option<u64>,
    /// How it ended, once it has.
    pub(crate) outcome: Option<String>,
}

impl States {
    pub(crate) async fn runs(&self, state: ObjectId) -> Result<Runs> {
        let row = self.store.get(&Prefix::new(state, None).runs()).await?;
        decode(row.map(|row| row.value))
    }

    /// Lets `change` edit them, in a transaction that no limit refuses. The caller owns the shard.
    pub(crate) async fn change_runs<T>(
        self: &Arc<Self>,
        state: ObjectId,
        change: impl FnOnce(&mut Runs) -> T,
    ) -> Result<T> {
        let partition = self.partition(state, None);
        let (transaction, row) =
            (Transaction::begin(&partition, u64::MAX, &[]), partition.prefix.runs());
        transaction.take_turn().await?;
        let old = transaction.read(row.clone()).await?;
        let mut runs = decode(old.clone())?;
        let outcome = change(&mut runs);
        let new = Bytes::from(serde_json::to_vec(&runs).map_err(|_| rows::damaged())?);
        if old.as_ref() != Some(&new) {
            transaction.change(row, 0, old.map(|it| it.len()), Some(new))?;
        }
        transaction.commit(Box::new(|| ())).await.map(|()| outcome)
    }
}

fn decode(row: Option<Bytes>) -> Result<Runs> {
    row.map_or(Ok(Runs::new()), |json| serde_json::from_slice(&json).map_err(|_| rows::damaged()))
}
