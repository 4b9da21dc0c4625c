//! Removing a group. Its row says so first and goes last, and each step between can be repeated, so
//! a removal that is cut short leaves a group that does nothing, and can be run again.

use std::{collections::BTreeSet, sync::Arc};

use farcall_wire::Result;
use futures_util::future::join_all;

use super::{GroupKeeper, check_not_configured, check_not_default};
use crate::{
    base::GroupName,
    store::{Erasure, with_reserve},
    tenant::groups::{State, Stored, members},
};

const PAGE: usize = 256;

impl GroupKeeper {
    /// Ends a group's services, grants and tokens, and forgets its settings. With `purge`, its state,
    /// secrets, code and logs go too. Returns whether there was such a group.
    pub(crate) async fn remove(self: &Arc<Self>, name: &GroupName, purge: bool) -> Result<bool> {
        check_not_default(name)?;
        let (_lock, known) = self.lock(name).await?;
        check_not_configured(name, &known)?;
        // A purge that was cut short has deleted a part of the data, so the rest is of no use.
        let purge = purge || (known.state() == State::Removing && known.stored.is_purging);
        if !purge {
            self.check_exists(name, &known).await?;
        }
        let existed = self.exists(name, &known).await?;
        let removal = async {
            let removing =
                Stored { state: State::Removing, is_purging: purge, ..known.stored.clone() };
            self.store(name, &known, removing).await?;
            let known = self.tenants.groups.known(name);
            self.bindings.propagate().await;
            // What its tenant has begun to write must not land after the sweep.
            self.tenants.groups.account(name).admin_calls_ended().await;
            self.tenants.access.tokens.revoke_all(name).await?;
            self.unbind_all(name).await?;
            if !purge {
                return self
                    .store(name, &known, Stored { state: State::Removed, ..Stored::default() })
                    .await;
            }
            self.delete_data(name).await?;
            self.erase_here(name).await?;
            self.store(name, &known, Stored::default()).await
        };
        with_reserve(Box::pin(removal)).await?;
        if purge {
            self.bindings.store.erase(Erasure::Quick).await;
        }
        Ok(existed)
    }

    /// Frees the group's names, and waits until its instances have stopped on every host.
    async fn unbind_all(&self, group: &GroupName) -> Result<()> {
        let (mut names, mut after) = (BTreeSet::from_iter(self.members(group).await?), None);
        // A bound reference is no member, and is the group's by its name alone.
        loop {
            let page = self.bindings.page(&format!("{group}/"), after.as_ref(), PAGE).await?;
            let Some((last, _)) = page.last() else { break };
            after = Some(last.clone());
            names.extend(page.into_iter().map(|(name, _)| name));
        }
        let mut services = Vec::new();
        for name in &names {
            services.extend(self.unbinder.evict(name, group).await?);
        }
        join_all(services.iter().map(|service| service.settled())).await;
        self.bindings.propagate().await;
        Ok(())
    }

    async fn delete_data(&self, group: &GroupName) -> Result<()> {
        loop {
            let page = members::page(&*self.bindings.store, group, None).await?;
            if page.is_empty() {
                return self.tenants.secrets.remove_all(group).await;
            }
            for (name, state) in page {
                self.unbinder.delete_evicted(&name, group, state).await?;
            }
        }
    }

    /// Removes what only this host has of a purged group: its code, compiled or not, and its logs.
    pub(super) async fn erase_here(&self, group: &GroupName) -> Result<()> {
        let _maintenance = self.loader.resolver.store.wait_for_maintenance().await;
        // A backup may have kept it waiting until the name had gone to another tenant.
        if self.has_members(group).await? {
            return Ok(());
        }
        self.tenants.logbook.forget_group(group).await;
        self.loader.forget(group).await
    }
}
