//! Unbinding. A service that still has grants gives up its name and goes on under another, `NAME~TAG`,
//! which only its owner sees, until the last of them ends.

use std::sync::Arc;

use farcall_client::{Caller, hosting::random_id};
use farcall_wire::{Name, ObjectId, Result};

use super::{
    Bindings, Entry, declared, domains,
    grants::{Grants, Record},
    record,
    record::Kept,
};
use crate::{
    base::GroupName,
    service::{Service, Spec, Version},
    state::States,
    store::{Erasure, with_reserve},
    tenant::{Tenants, access::Callers, groups::members},
};

/// Leaves room in a name for the tag.
const MAX_STEM: usize = 500;

pub(crate) struct Unbinder {
    pub(super) bindings: Arc<Bindings>,
    pub(super) grants: Arc<Grants>,
    pub(super) tenants: Arc<Tenants>,
    pub(super) states: Arc<States>,
}

impl Unbinder {
    /// Without `purge`, a service's state is kept for the next service of that name and group; kept by
    /// descriptor alone, nothing could reach it again. With `purge`, the state is deleted, along with
    /// what earlier unbinds left in `tenant`'s group, or in any group if there is no tenant.
    pub(crate) async fn unbind(
        &self,
        name: &Name,
        purge: bool,
        tenant: Option<&GroupName>,
        caller: &Caller,
    ) -> Result<()> {
        with_reserve(Box::pin(self.release(name, purge, tenant))).await?;
        let action = if purge { "purge" } else { "unbind" };
        self.tenants.access.changed(caller, action, name.as_str(), "");
        if purge {
            self.bindings.store.erase(Erasure::Quick).await;
        }
        Ok(())
    }

    async fn release(&self, name: &Name, purge: bool, tenant: Option<&GroupName>) -> Result<()> {
        let _lock = self.bindings.lock(name).await;
        let entry = self.bindings.entry(name).await?;
        let is_bound = entry.is_some();
        let service = entry.map(Entry::into_service);
        match &service {
            Some(Some(service)) if !purge && self.stays_for_grants(service).await? => {
                self.rename_for_grants(service).await?
            }
            Some(Some(service)) if purge && self.bindings.store.is_full() => {
                self.purge_by_deletions(service).await?
            }
            Some(Some(service)) => self.remove(service, name).await?,
            Some(None) => self.free_reference(name).await?,
            None => {}
        }
        let was_left = purge && self.purge(name, tenant).await?;
        // A member of a cluster does not hear of a later purge, so there the log goes at once.
        let forgets_log = purge || self.bindings.store.is_shared();
        let had_log = purge && self.tenants.logbook.purge(name, tenant).await;
        if let Some(service) = service.flatten().filter(|_| forgets_log) {
            service.forget_log(name);
            // It wrote the first part of its log under the name that it was unbound from.
            let spec = &service.version().spec;
            if let Some(former) = &spec.unbound_from
                && !self.is_taken(former, &spec.group).await?
            {
                self.tenants.logbook.purge(former, Some(&spec.group)).await;
            }
        }
        if !is_bound && !was_left && !had_log {
            return Err(self.bindings.not_bound(name).await);
        }
        Ok(())
    }

    /// Unbinds `name` for the removal of `group`, if it is a reference or a service of that group. Its
    /// grants end, and its state is kept. Returns the service, whose instances may still be stopping.
    pub(super) async fn evict(
        &self,
        name: &Name,
        group: &GroupName,
    ) -> Result<Option<Arc<Service>>> {
        let lock = self.bindings.lock(name).await;
        let service = match self.bindings.entry(name).await? {
            Some(Entry::Service(service)) if service.version().spec.group == *group => service,
            Some(Entry::Reference { .. }) if name.as_str().starts_with(&format!("{group}/")) => {
                return self.free_reference(name).await.map(|()| None);
            }
            _ => return Ok(None),
        };
        // The grants go first, since nothing leads to them once the service has gone.
        self.grants.revoke_all(service.id).await?;
        self.bindings.commit(vec![declared::forget(name)]).await?;
        if service.version().spec.unbound_from.is_some() {
            drop(lock);
            self.drop_if_ungranted(service.id).await?;
        } else {
            self.remove(&service, name).await?;
        }
        Ok(Some(service))
    }

    /// Deletes the state that an [evicted](Self::evict) name has kept. No service can take it over meanwhile.
    pub(super) async fn delete_evicted(
        &self,
        name: &Name,
        group: &GroupName,
        state: Option<ObjectId>,
    ) -> Result<()> {
        if let Some(state) = state {
            self.states.purge(state, &[]).await?;
        }
        self.bindings
            .commit(vec![record::unkeep(name, group), members::leave(group, name)])
            .await?;
        self.tenants.usage.state_changed(group, name);
        Ok(())
    }

    async fn free_reference(&self, name: &Name) -> Result<()> {
        self.bindings.commit(vec![record::free(name)]).await?;
        let _removed = self.bindings.table.write().remove(name);
        Ok(())
    }

    /// Ends a grant and those weakened from it, and then its service if that stayed only for them.
    pub(crate) async fn revoke(&self, grant: &Record) -> Result<()> {
        with_reserve(Box::pin(async {
            self.grants.revoke(grant).await?;
            self.drop_if_ungranted(grant.service.0).await
        }))
        .await
    }

    /// Removes the service `id`, if it has been unbound and its last grant has ended.
    pub(super) async fn drop_if_ungranted(&self, id: ObjectId) -> Result<()> {
        let Some(service) = self.bindings.service_by_id(id).await? else { return Ok(()) };
        let version = service.version();
        let Some(former) = &version.spec.unbound_from else { return Ok(()) };
        let _locks =
            (self.bindings.lock(former).await, self.bindings.lock(&version.spec.name).await);
        if service.is_closed()
            || service.version().spec.unbound_from.is_none()
            || self.grants.has_any(id).await?
        {
            return Ok(());
        }
        let is_taken = self.is_taken(former, &version.spec.group).await?;
        self.remove(&service, if is_taken { &version.spec.name } else { former }).await?;
        // Nothing lists this name any more, so no purge would find its log.
        service.forget_log(&version.spec.name);
        Ok(())
    }

    /// Whether `name` is bound, or keeps the state of a service of `group`.
    async fn is_taken(&self, name: &Name, group: &GroupName) -> Result<bool> {
        Ok(self.bindings.entry(name).await?.is_some()
            || record::kept(&*self.bindings.store, name).await?.iter().any(|it| it.group == *group))
    }

    async fn stays_for_grants(&self, service: &Service) -> Result<bool> {
        Ok(service.version().spec.unbound_from.is_none() && self.grants.has_any(service.id).await?)
    }

    async fn rename_for_grants(&self, service: &Arc<Service>) -> Result<()> {
        let old = &service.version().spec;
        let name: Name = format!("{}{:.8}", stem(&old.name), random_id().to_string()).parse()?;
        let (callers, unbound_from) = (Some(Callers::default()), Some(old.name.clone()));
        let spec = Spec { name: name.clone(), callers, unbound_from, ..old.clone() };
        let mut writes = vec![record::free(&old.name), members::leave(&old.group, &old.name)];
        writes.extend(record::forget(service.id, &old.name));
        writes.extend(record::of_service(service.id, &spec));
        writes.extend(domains::release(&*self.bindings.store, old).await?);
        // The lock makes a grant that is activated meanwhile wait, or it could find the service under
        // neither name.
        let _changing = self.grants.lock(service.id).await;
        self.bindings.commit(writes).await?;
        let mut table = self.bindings.table.write();
        let displaced =
            (table.remove(&old.name), table.insert(&name, Entry::Service(service.clone())));
        drop(table);
        drop(displaced);
        service.replace(Version::new(spec));
        self.tenants.usage.state_changed(&old.group, &old.name);
        self.tenants.usage.state_changed(&old.group, &name);
        let log = self.tenants.logbook.of(&old.name, &old.group);
        log.info(&format!("unbound; it stays as `{name}` until its grants end"));
        Ok(())
    }

    /// A full store cannot record that state is kept, so the state goes first, and again once no instance
    /// can write to it.
    async fn purge_by_deletions(&self, service: &Arc<Service>) -> Result<()> {
        let Spec { name, group, state, .. } = &service.version().spec;
        self.states.purge(*state, &[]).await?;
        self.end(service, None).await?;
        self.tenants.usage.state_changed(group, name);
        self.bindings.propagate().await;
        self.states.purge(*state, &[]).await
    }

    /// Ends a service and its grants. Any state that it has is kept under the name `kept_as`.
    async fn remove(&self, service: &Arc<Service>, kept_as: &Name) -> Result<()> {
        self.end(service, Some(kept_as)).await
    }

    async fn end(&self, service: &Arc<Service>, kept_as: Option<&Name>) -> Result<()> {
        let Spec { name, group, state, policy, .. } = &service.version().spec;
        let mut writes = vec![record::free(name), members::leave(group, name)];
        writes.extend(record::forget(service.id, name));
        writes.extend(domains::release(&*self.bindings.store, &service.version().spec).await?);
        // The state is recorded even for a purge, so that a purge that is cut short can be repeated.
        // So is one that cannot be looked at now.
        if let Some(kept_as) = kept_as
            && (policy.allows_state() || self.states.is_empty(*state).await != Ok(true))
        {
            writes.push(record::keep(kept_as, &Kept { group: group.clone(), state: *state }));
            writes.push(members::join(group, kept_as, *state));
        }
        self.bindings.commit(writes).await?;
        let _removed = self.bindings.table.write().remove(name);
        self.tenants.logbook.of(name, group).info("unbound");
        if let Some(kept_as) = kept_as.filter(|kept_as| *kept_as != name) {
            self.tenants.usage.state_changed(group, name);
            self.tenants.usage.state_changed(group, kept_as);
        }
        service.close();
        self.grants.revoke_all(service.id).await?;
        // What it writes as it stops must not come after a purge, or after its successor's start.
        if policy.allows_state() {
            service.settled().await;
        }
        Ok(())
    }

    /// Returns whether there was anything to delete.
    async fn purge(&self, name: &Name, tenant: Option<&GroupName>) -> Result<bool> {
        let is_own = |group: &GroupName| tenant.is_none_or(|own| own == group);
        let mut any = false;
        for renamed in record::names(&*self.bindings.store, &stem(name), None, usize::MAX).await? {
            let _lock =
                if renamed == *name { None } else { Some(self.bindings.lock(&renamed).await) };
            let Some(Entry::Service(service)) = self.bindings.entry(&renamed).await? else {
                continue;
            };
            let spec = &service.version().spec;
            if spec.unbound_from.as_ref() == Some(name) && is_own(&spec.group) {
                self.remove(&service, &renamed).await?;
                self.delete_kept(&renamed, is_own).await?;
                service.forget_log(&renamed);
                any = true;
            }
        }
        Ok(self.delete_kept(name, is_own).await? || any)
    }

    async fn delete_kept(&self, name: &Name, is_own: impl Fn(&GroupName) -> bool) -> Result<bool> {
        let mut all = record::kept(&*self.bindings.store, name).await?;
        all.retain(|kept| is_own(&kept.group));
        let unbound = self.bindings.while_unbound(name);
        for Kept { group, state } in &all {
            // What the other hosts' instances write as they stop must not come after the purge.
            self.bindings.propagate().await;
            self.states.purge(*state, &unbound).await?;
            let writes = vec![record::unkeep(name, group), members::leave(group, name)];
            self.bindings.commit(writes).await?;
            self.tenants.usage.state_changed(group, name);
        }
        Ok(!all.is_empty())
    }
}

fn stem(name: &Name) -> String {
    format!("{}~", &name.as_str()[..name.as_str().floor_char_boundary(MAX_STEM)])
}
