//! Measures services' state for the ledger. That reads the size of every row, so a large state is
//! measured less often.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use farcall_wire::{ErrorKind, Name, Result};
use futures_util::FutureExt as _;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::States;
use crate::{
    base::GroupName,
    tenant::{
        groups::members,
        usage::{Ledger, SAVE_PERIOD},
    },
};

/// One state may keep the store measuring for one part in this many of the time.
const REST_FACTOR: u32 = 20;
/// A measurement that is quicker than this needs no rest.
const QUICK: Duration = Duration::from_millis(100);
/// How long a report, or a host that is stopping, waits for the latest usage to be stored.
const PATIENCE: Duration = Duration::from_secs(3);
const FIRST_SURVEY: Duration = Duration::from_secs(600);
const SURVEY_PERIOD: Duration = Duration::from_secs(24 * 3600);
const SURVEY_PAGE: usize = 200;

pub(crate) struct StateMeter {
    states: Arc<States>,
    ledger: Arc<Ledger>,
    /// The states that were slow to measure, with when they may be measured again.
    resting: Mutex<HashMap<(GroupName, Name), Instant>>,
    /// Held for a round, so that whoever waits for one finds the round before it recorded too.
    measuring: tokio::sync::Mutex<()>,
}

impl StateMeter {
    pub(crate) fn new(states: Arc<States>, ledger: Arc<Ledger>) -> Arc<Self> {
        let (resting, measuring) = Default::default();
        Arc::new(Self { states, ledger, resting, measuring })
    }

    pub(crate) async fn keep_measured(self: Arc<Self>) {
        loop {
            tokio::time::sleep(SAVE_PERIOD).await;
            self.measure_changed(None).await;
        }
    }

    /// Each day, folds old usage and has every state measured. That finds the changes of which no host
    /// knows: replies that have expired, and the last writes before a crash.
    pub(crate) async fn keep_surveyed(self: Arc<Self>) {
        tokio::time::sleep(FIRST_SURVEY).await;
        loop {
            if let Err(error) = self.survey().await {
                tracing::warn!("usage could not be tidied, and will be tomorrow: {error}");
            }
            tokio::time::sleep(SURVEY_PERIOD).await;
        }
    }

    /// Brings the stored usage of `group`, or of all, up to date. What takes long is left to go on.
    pub(crate) async fn save_usage(self: &Arc<Self>, group: Option<GroupName>) -> Result<()> {
        let (meter, (saved, outcome)) = (self.clone(), oneshot::channel());
        let measured = tokio::spawn(async move {
            _ = saved.send(meter.ledger.save(group.as_ref(), SystemTime::now()).await);
            meter.measure_changed(group.as_ref()).await;
        });
        _ = tokio::time::timeout(PATIENCE, measured).await;
        let late = || Err(ErrorKind::Storage.error("the store has not answered in time"));
        outcome.now_or_never().and_then(Result::ok).unwrap_or_else(late)
    }

    /// Records the size of each state of `group`, or of any, that may have changed.
    async fn measure_changed(&self, group: Option<&GroupName>) {
        let _measuring = self.measuring.lock().await;
        let due = {
            let (mut resting, now) = (self.resting.lock(), Instant::now());
            resting.retain(|_, until| *until > now);
            self.ledger.take_changed_states(|owner| {
                group.is_none_or(|only| *only == owner.0) && !resting.contains_key(owner)
            })
        };
        let mut has_failed = false;
        for (group, name) in due {
            // The store is likely to fail for the rest too, and may be slow to say so.
            has_failed = has_failed || self.measure(&group, &name).await.is_err();
            if has_failed {
                self.ledger.state_changed(&group, &name);
            }
        }
    }

    async fn measure(&self, group: &GroupName, name: &Name) -> Result<()> {
        let size = async {
            let Some(state) = members::state(&*self.states.registry, group, name).await? else {
                return Ok(0);
            };
            let (began, size) = (Instant::now(), self.states.size_of(state).await?);
            if began.elapsed() >= QUICK {
                let until = began + began.elapsed() * REST_FACTOR;
                self.resting.lock().insert((group.clone(), name.clone()), until);
            }
            Ok(size)
        };
        self.ledger.record_state((group, name.as_str()), size, SystemTime::now()).await
    }

    async fn survey(&self) -> Result<()> {
        self.ledger.fold(SystemTime::now()).await?;
        let mut owners = members::all(&*self.states.registry, None).await?;
        for (group, name) in self.ledger.state_sizes(None).await?.into_keys() {
            owners.insert((group.parse()?, name.parse()?));
        }
        for page in Vec::from_iter(owners).chunks(SURVEY_PAGE) {
            page.iter().for_each(|(group, name)| self.ledger.state_changed(group, name));
            tokio::time::sleep(SAVE_PERIOD).await;
        }
        Ok(())
    }
}
