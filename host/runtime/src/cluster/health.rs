//! Whether the cluster's stores can be used.

use std::{sync::Arc, time::Duration};

use farcall_wire::Result;
use tokio::time::{interval, sleep};

use super::Cluster;
use crate::store::etcd;

const PERIOD: Duration = Duration::from_secs(1);
/// A commit that nobody heard the answer to may set an alarm in PostgreSQL, until its shard's next use.
const ALARM_SEARCH_PERIOD: Duration = Duration::from_secs(60);

impl Cluster {
    /// Fails unless this host can serve every kind of call.
    pub(crate) fn check_ready(&self) -> Result<()> {
        self.check_in_touch().and_then(|()| self.check_stores())
    }

    fn check_stores(&self) -> Result<()> {
        if self.control.client.is_full() {
            return Err(etcd::full());
        }
        self.postgres.iter().try_for_each(|postgres| postgres.check())
    }

    pub(super) async fn watch_stores(self: Arc<Self>) {
        let mut was_usable = true;
        loop {
            let postgres = async {
                if let Some(postgres) = &self.postgres {
                    postgres.probe().await;
                }
            };
            tokio::join!(self.control.client.check_room(), postgres);
            let checked = self.check_stores();
            match (&checked, was_usable) {
                (Err(error), true) => {
                    tracing::warn!(
                        "{}\n  help: {}",
                        error.message(),
                        error.help().unwrap_or_default()
                    )
                }
                (Ok(()), false) => tracing::info!("the cluster's stores can be used again"),
                _ => {}
            }
            was_usable = checked.is_ok();
            sleep(PERIOD).await;
        }
    }

    /// Keeps what this host remembers from differing for long from what PostgreSQL has.
    pub(super) async fn follow_postgres(self: Arc<Self>) {
        let Some(postgres) = &self.postgres else { return };
        let mut searches = interval(ALARM_SEARCH_PERIOD);
        loop {
            let is_replaced = tokio::select! {
                () = postgres.until_replaced() => true,
                _ = searches.tick() => false,
            };
            let Ok(host) = self.host() else { return };
            if is_replaced { host.states.forget_all() } else { host.states.reset_alarm_clocks() }
        }
    }
}
