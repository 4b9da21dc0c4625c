//! Reading a service's log: for the operator, for its tenant, or with a token that only reads logs.

use std::{
    pin::pin,
    time::{Duration, Instant},
};

use farcall_client::{Context, hosting::admin::Lines};
use farcall_wire::{Name, Result};

use super::object::AdminApi;
use crate::{
    base::{GroupName, lifecycle::Phase},
    tenant::access::Rights,
};

const MAX_WAIT: Duration = Duration::from_secs(20);
/// How often a reader that waits has the hosts of a cluster asked again.
const POLL: Duration = Duration::from_millis(500);

impl AdminApi {
    pub(super) async fn read_log(&self, name: &Name, after: u64, wait: bool) -> Result<Lines> {
        let (admin, group) = (self.public()?, self.group_of_log(name).await?);
        if let Some(cluster) = &admin.cluster {
            let (end, mut found) =
                (Instant::now() + MAX_WAIT, cluster.read_log(name, &group, after).await?);
            while wait && found.lines.is_empty() && !found.gap && Instant::now() < end {
                if tokio::time::timeout(POLL, admin.lifecycle.reached(Phase::Stopping))
                    .await
                    .is_ok()
                {
                    break;
                }
                found = cluster.read_log(name, &group, found.next).await?;
            }
            return self.log_rights().map(|_| found);
        }
        let logbook = &admin.tenants.logbook;
        let mut found = logbook.read(name, &group, after).await;
        if !wait || !found.lines.is_empty() {
            return Ok(found);
        }
        let (after, stopping) = (found.next, admin.lifecycle.reached(Phase::Stopping));
        let mut deadline = pin!(tokio::time::timeout(MAX_WAIT, stopping));
        loop {
            let written = logbook.written.notified();
            found = logbook.latest(name, &group, after);
            if !found.lines.is_empty() {
                break;
            }
            tokio::select! {
                () = written => {}
                _ = &mut deadline => break,
            }
        }
        // The token may have been revoked during the wait.
        self.log_rights().map(|_| found)
    }

    /// The group whose log of `name` the caller may read. That of an unbound service can still be read.
    async fn group_of_log(&self, name: &Name) -> Result<GroupName> {
        let (admin, rights) = (self.public()?, self.log_rights()?);
        // The services of the operator's group have names of any kind.
        if rights.group().is_some_and(|group| !group.is_default()) {
            rights.check_name(name)?;
        }
        match admin.registry.bindings.service(name).await {
            Ok(service) => {
                rights.check_group(&service.account.group).map_err(|why| {
                    why.with_help("the operator has bound that name in another group")
                })?;
                Ok(service.account.group.clone())
            }
            Err(why) => {
                admin.tenants.logbook.groups_of(name, rights.group()).await.pop().ok_or(why)
            }
        }
    }

    /// A token that reads logs reads those that its group's tenant does.
    fn log_rights(&self) -> Result<Rights> {
        match self.public()?.tenants.access.holder(Context::current().caller()) {
            Some(holder) if holder.logs => Ok(Rights::Tenant(holder.group.clone())),
            _ => Ok(self.for_tenant()?.1),
        }
    }
}
