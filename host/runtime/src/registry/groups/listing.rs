//! Which groups there are. One with no settings exists while it has a token, a service or a secret.

use std::{collections::BTreeSet, sync::Arc};

use farcall_wire::{Name, Result};

use super::GroupKeeper;
use crate::{
    base::GroupName,
    registry::{record, record::Stored},
    service::Spec,
    tenant::groups::{Known, members},
};

impl GroupKeeper {
    /// Up to `limit` of the groups, in order, from the first after `after`. The operator's own is
    /// among them only if it has settings.
    pub(crate) async fn names(
        &self,
        after: Option<&GroupName>,
        limit: usize,
    ) -> Result<Vec<GroupName>> {
        let mut names =
            BTreeSet::from_iter(members::groups(&*self.bindings.store, after, limit + 1).await?);
        let holders = self.tenants.access.tokens.list(None).into_iter();
        names.extend(holders.map(|holder| holder.group.clone()).filter(|it| Some(it) > after));
        names.remove(&GroupName::default());
        names.extend(self.tenants.groups.page(after, limit).into_iter().map(|(name, _)| name));
        Ok(names.into_iter().take(limit).collect())
    }

    /// A group, and the services of it that have been stopped for being over its ceiling.
    pub(crate) async fn get(&self, name: &GroupName) -> Result<(Arc<Known>, Vec<Name>)> {
        let known = self.tenants.groups.known(name);
        self.check_exists(name, &known).await?;
        let mut specs =
            if known.stored.stopped.is_empty() { Vec::new() } else { self.specs(name).await? };
        specs.retain(|spec| known.stored.stopped.contains(&spec.fingerprint()));
        Ok((known, specs.into_iter().map(|spec| spec.name).collect()))
    }

    pub(super) async fn exists(&self, name: &GroupName, known: &Known) -> Result<bool> {
        Ok(!known.is_empty()
            || name.is_default()
            || self.has_members(name).await?
            || !self.tenants.access.tokens.list(Some(name)).is_empty()
            || !self.tenants.secrets.names(name).await?.is_empty())
    }

    pub(super) async fn has_members(&self, group: &GroupName) -> Result<bool> {
        Ok(!members::page(&*self.bindings.store, group, None).await?.is_empty())
    }

    /// The group's names, those that have only kept their state included.
    pub(super) async fn members(&self, group: &GroupName) -> Result<Vec<Name>> {
        let mut names = Vec::new();
        loop {
            let page = members::page(&*self.bindings.store, group, names.last()).await?;
            if page.is_empty() {
                return Ok(names);
            }
            names.extend(page.into_iter().map(|(name, _)| name));
        }
    }

    /// The descriptors of the group's services. It wakes none.
    pub(super) async fn specs(&self, group: &GroupName) -> Result<Vec<Spec>> {
        let mut specs = Vec::new();
        for name in self.members(group).await? {
            if let Some(Stored::Service(_, spec)) =
                record::read(&*self.bindings.store, &name).await?
            {
                specs.extend(Some(*spec).filter(|spec| spec.group == *group));
            }
        }
        Ok(specs)
    }
}
