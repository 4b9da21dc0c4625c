//! Brings this host's services into line with a change to their group, wherever that was made.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use farcall_wire::{ErrorKind, Result};

use super::GroupKeeper;
use crate::{
    base::GroupName,
    service::{Service, Version},
    store::Revision,
    tenant::groups::{Group, Known, STORED_GROUPS, State, Stored},
};

/// How long the news of other changes waits while a purged group's files are removed.
const ERASE_WAIT: Duration = Duration::from_secs(1);

impl GroupKeeper {
    /// Applies what a config file or the embedding program says of a group.
    pub(crate) fn configure(self: &Arc<Self>, name: &GroupName, group: Option<Group>) {
        let before = self.tenants.groups.configure(name, group);
        self.follow_soon(name, before);
    }

    /// Reads a group's row again.
    pub(crate) async fn refresh(self: &Arc<Self>, name: &GroupName) -> Result<()> {
        let _guard = self.refreshing.lock().await;
        let row = self.bindings.store.get(Stored::key(name).as_bytes()).await?;
        if row.as_ref().map(|row| row.revision) != self.tenants.groups.known(name).revision {
            let stored = row.map(|row| Stored::read(&row).map(|(_, it)| (it, row.revision)));
            self.note(name, stored.transpose()?).await;
        }
        Ok(())
    }

    /// As [`refresh`](Self::refresh), for every group.
    pub(crate) async fn refresh_all(self: &Arc<Self>) -> Result<()> {
        const PAGE: usize = 64;
        let _guard = self.refreshing.lock().await;
        let known = self.tenants.groups.page(None, usize::MAX).into_iter();
        let mut gone =
            BTreeSet::from_iter(known.filter_map(|(name, it)| it.revision.map(|_| name)));
        let mut after = None;
        loop {
            let rows = self.bindings.store.range(STORED_GROUPS.as_bytes(), after.as_deref(), PAGE);
            let mut rows = rows.await?;
            for row in &rows {
                let (name, stored) = Stored::read(row)?;
                gone.remove(&name);
                self.note(&name, Some((stored, row.revision))).await;
            }
            let Some(last) = rows.pop() else { break };
            after = Some(last.key);
        }
        for name in gone {
            self.note(&name, None).await;
        }
        Ok(())
    }

    async fn note(self: &Arc<Self>, name: &GroupName, row: Option<(Stored, Revision)>) {
        let has_row = row.is_some();
        let before = self.tenants.groups.note_stored(name, row);
        if has_row || before.state() != State::Removing {
            return self.follow_soon(name, before);
        }
        let (keeper, name) = (self.clone(), name.clone());
        let erased = tokio::spawn(async move {
            if let Err(error) = keeper.erase_here(&name).await {
                tracing::warn!(group = %name, "some of its files are left: {error}");
            }
        });
        _ = tokio::time::timeout(ERASE_WAIT, erased).await;
    }

    /// Stops what must stop now, and does the rest of [`follow`](Self::follow) in the background.
    fn follow_soon(self: &Arc<Self>, name: &GroupName, before: Arc<Known>) {
        self.stop_outdated(name, &before);
        let now = self.tenants.groups.known(name);
        if is_resumed(&before, &now) || has_other_keys(&before, &now) {
            let (keeper, name) = (self.clone(), name.clone());
            tokio::spawn(async move { keeper.reload_code(&name, &before).await });
        }
    }

    /// Does what follows from a change to a group, which was as `before` says.
    pub(crate) async fn follow(&self, name: &GroupName, before: &Known) {
        self.stop_outdated(name, before);
        self.reload_code(name, before).await;
    }

    /// It waits for no lock, since a tenant can hold a name's for as long as a download takes.
    fn stop_outdated(&self, name: &GroupName, before: &Known) {
        let now = self.tenants.groups.known(name);
        let (old, new) = (before.settings(), now.settings());
        let relinks = (&old.world, &old.links, old.process)
            != (&new.world, &new.links, new.process)
            || (old.allows_async && !new.allows_async);
        let mut stopped = now.stored.stopped.clone();
        stopped.retain(|it| !before.stored.stopped.contains(it));
        for service in self.in_memory(name) {
            if relinks
                || (!stopped.is_empty() && stopped.contains(&service.version().spec.fingerprint()))
            {
                self.unload(service);
            } else if before.is_active() && !now.is_active() {
                service.stop_instances();
            }
        }
    }

    fn unload(&self, service: Arc<Service>) {
        service.unload();
        // A rebind that is under way may have been linked under the old settings.
        if let Some(lock) = self.bindings.locks.get(&service.version().spec.name) {
            tokio::spawn(async move {
                let _lock = lock.lock_owned().await;
                service.unload();
            });
        }
    }

    /// Starts what a resumed group keeps running, and stops the code that new trusted keys refuse.
    async fn reload_code(&self, group: &GroupName, before: &Known) {
        let now = self.tenants.groups.known(group);
        if is_resumed(before, &now)
            && let Err(error) = self.restart(group).await
        {
            tracing::warn!(%group, "its services start with their next calls: {error}");
        }
        for service in self.in_memory(group).iter().filter(|_| has_other_keys(before, &now)) {
            let name = service.version().spec.name.clone();
            let _lock = self.bindings.lock(&name).await;
            let unloaded = Version::new(service.version().spec.clone());
            if let Err(why) = unloaded.load(&self.loader).await
                && why.kind() == ErrorKind::Codebase
            {
                self.tenants.logbook.of(&name, group).warn(&format!("stopped: {}", why.message()));
                service.replace(unloaded);
            }
        }
    }

    async fn restart(&self, group: &GroupName) -> Result<()> {
        for spec in self.specs(group).await?.iter().filter(|spec| spec.restart) {
            self.bindings.find_service(&spec.name).await?.inspect(|it| it.schedule_restart());
        }
        Ok(())
    }

    fn in_memory(&self, group: &GroupName) -> Vec<Arc<Service>> {
        if !self.tenants.groups.is_in_use(group) {
            return Vec::new();
        }
        let mut services = self.bindings.services();
        services.retain(|service| service.account.group == *group);
        services
    }
}

fn is_resumed(before: &Known, now: &Known) -> bool {
    !before.is_active() && now.is_active()
}

fn has_other_keys(before: &Known, now: &Known) -> bool {
    before.settings().trusted_keys != now.settings().trusted_keys
}
