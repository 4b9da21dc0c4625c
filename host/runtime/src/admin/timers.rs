//! A service's alarms and schedules, for its owner.

use farcall_client::hosting::admin as wit;
use farcall_wire::{Name, ObjectId, Result};
use futures_util::future::try_join_all;

use super::Admin;
use crate::{
    cluster::Origin,
    state::{Indexed, PARKED},
};

const PAGE: usize = 256;

impl Admin {
    /// `state` may be that of a service that has been unbound.
    pub(super) async fn alarms(
        &self,
        state: ObjectId,
        after: Option<Vec<u8>>,
        parked: bool,
    ) -> Result<wit::AlarmPage> {
        let page = self.alarm_page(state, after, parked).await?;
        let (next, mut alarms) = (page.get(PAGE - 1).map(|it| it.cursor.clone()), Vec::new());
        for indexed in page {
            let Some(alarm) = self.states.stored_alarm(state, &indexed).await? else { continue };
            alarms.push(wit::Alarm {
                key: indexed.key,
                name: indexed.name,
                due: alarm.due,
                next: (alarm.next != PARKED).then_some(alarm.next),
                payload_size: alarm.payload.len() as u64,
                failures: alarm.failures,
                last_failure: Some(alarm.last_failure).filter(|_| alarm.failures > 0),
            });
        }
        Ok(wit::AlarmPage { alarms, next })
    }

    /// Returns how many parked alarms are to ring again.
    pub(super) async fn retry_alarms(&self, state: ObjectId) -> Result<u64> {
        let (mut after, mut count) = (None, 0);
        loop {
            let page = self.alarm_page(state, after, true).await?;
            let unpark = async |Indexed { key, name, .. }: &Indexed| match &self.cluster {
                Some(cluster) => {
                    Box::pin(cluster.unpark_alarm(state, key.as_deref(), name, Origin::default()))
                        .await
                }
                None => self.states.unpark_alarm(state, key.as_deref(), name).await,
            };
            count += try_join_all(page.iter().map(unpark))
                .await?
                .into_iter()
                .map(u64::from)
                .sum::<u64>();
            after = page.get(PAGE - 1).map(|it| it.cursor.clone());
            if after.is_none() {
                return Ok(count);
            }
        }
    }

    pub(super) async fn schedules(&self, name: &Name) -> Result<Vec<wit::Schedule>> {
        let spec = &self.registry.bindings.service(name).await?.version().spec;
        let runs = if spec.schedules.is_empty() {
            Default::default()
        } else {
            self.states.runs(spec.state).await?
        };
        let describe = |text: &String| {
            let run = runs.get(text).cloned();
            wit::Schedule {
                text: text.clone(),
                next_run: run.as_ref().map(|it| it.next),
                last_run: run.as_ref().and_then(|it| it.began),
                last_outcome: run.and_then(|it| it.outcome),
            }
        };
        Ok(spec.schedules.iter().map(describe).collect())
    }

    async fn alarm_page(
        &self,
        state: ObjectId,
        after: Option<Vec<u8>>,
        parked: bool,
    ) -> Result<Vec<Indexed>> {
        let start = Indexed::cursor_at(if parked { PARKED } else { 0 });
        self.states.alarms(state, &after.unwrap_or_default().max(start), PAGE).await
    }
}
