//! Deletes each grant when it expires, and with the last of them a service that stayed only for its grants.

use std::{collections::HashSet, sync::Weak, time::Duration};

use farcall_wire::Result;

use super::Registry;

/// The longest wait between sweeps, which covers a clock that jumps, and the grants of a host that has
/// left the cluster.
const LONGEST_WAIT: Duration = Duration::from_secs(60);
/// The shortest, so that grants that expire close together are deleted together.
const SHORTEST_WAIT: Duration = Duration::from_millis(100);
const WAIT_AFTER_FAILURE: Duration = Duration::from_secs(10);

impl Registry {
    pub(crate) async fn keep_grants_swept(registry: Weak<Self>) {
        while let Some(registry) = registry.upgrade() {
            let (swept, expiry) = (registry.sweep_grants().await, registry.grants.expiry.clone());
            drop(registry);
            if let Err(error) = swept {
                tracing::warn!("expired grants could not be deleted: {error}");
                tokio::time::sleep(WAIT_AFTER_FAILURE).await;
                continue;
            }
            tokio::time::sleep(SHORTEST_WAIT).await;
            expiry.until_due(LONGEST_WAIT).await;
        }
    }

    async fn sweep_grants(&self) -> Result<()> {
        let mut services = HashSet::new();
        let swept = self.grants.end_expired(|service| _ = services.insert(service)).await;
        for service in services {
            // A service may be slow to stop, and other groups' grants must not wait for that.
            let unbinder = self.unbinder.clone();
            tokio::spawn(async move {
                if let Err(error) = unbinder.drop_if_ungranted(service).await {
                    tracing::warn!(
                        "a service whose grants have ended could not be removed: {error}"
                    );
                }
            });
        }
        swept
    }
}
