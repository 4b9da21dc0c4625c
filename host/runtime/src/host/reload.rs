//! Applying a config's groups and services to a host: at its start, on a reload, and as a dry run.

use std::{collections::HashSet, sync::Arc};

use farcall_client::{Caller, hosting::detached};
use farcall_wire::{Digest, Name, Reason, Result, text::Escaped};

use super::{Host, HostOptions};
use crate::{
    base::GroupName,
    net::host_key::TlsOptions,
    tenant::groups::{Group, Known},
};

const MAX_CONFLICTS: usize = 8;

impl Host {
    /// Applies the `groups` and `services` of `options` in place of those that it was started or
    /// last reloaded with. A group that is gone has its stored settings, or the default ones, and a declared
    /// service that is gone is unbound, with its state kept. The files of its certificates are read again.
    /// If this fails, all is as it was.
    pub async fn reload(&self, options: HostOptions) -> Result<()> {
        let host = self.clone();
        detached(Box::pin(async move {
            let (outcome, access) = (host.reconfigure(&options).await, &host.0.tenants.access);
            match &outcome {
                Ok(()) => access.changed(&Caller::default(), "reload", "", ""),
                Err(why) => access.refused(&Caller::default(), "reload", "", why),
            }
            outcome
        }))
        .await
    }

    /// Fetches, compiles and links each of the `services` of `options`, and gives its code. It
    /// opens no data folder and runs no guest.
    pub async fn check(mut options: HostOptions) -> Result<Vec<(Name, Digest)>> {
        let (services, has_tls) = (options.services.take(), options.tls != TlsOptions::default());
        let host = Self::start(HostOptions { data: None, cluster: None, ..options }).await?;
        if has_tls {
            host.0.listeners.host_key.get().await?;
        }
        host.registry().reconciler.dry_run(&services.unwrap_or_default()).await
    }

    async fn reconfigure(&self, options: &HostOptions) -> Result<()> {
        let host_key = &self.0.listeners.host_key;
        let fresh = host_key.reload().await?;
        self.configure(options, true).await?;
        fresh.into_iter().for_each(|fresh| host_key.replace(fresh));
        Ok(())
    }

    /// Applies the groups and services of `options`. If that fails, the groups get their old settings back.
    pub(super) async fn configure(&self, options: &HostOptions, is_reload: bool) -> Result<()> {
        let (registry, groups) = (self.registry(), &self.0.tenants.groups);
        let mut configured = self.0.configured_groups.lock().await;
        let named = options.groups.iter().map(|(name, group)| {
            group.check().map_err(|error| error.at(&format!("group `{name}`")))?;
            Ok((name.parse()?, Some(group.clone())))
        });
        let named: Vec<(GroupName, Option<Group>)> = named.collect::<Result<_>>()?;
        let names: HashSet<_> = named.iter().map(|(name, _)| name.clone()).collect();
        let current = |name: &GroupName| (name.clone(), groups.known(name));
        let before: Vec<_> = names.union(&configured).map(current).collect();
        let gone = configured.difference(&names).map(|name| (name.clone(), None));
        let settings = gone.chain(named).collect();

        // The groups come first, because a declared service is admitted and started under its group's settings.
        let applied = async {
            self.set_groups(settings).await?;
            let Some(services) = &options.services else { return Ok(()) };
            // The hosts of a cluster often start together, with one file.
            for _ in 0..MAX_CONFLICTS {
                match Box::pin(registry.reconciler.declare(services)).await {
                    Err(error) if error.reason() == Some(Reason::Conflict) => {}
                    outcome => return outcome,
                }
            }
            Box::pin(registry.reconciler.declare(services)).await
        };
        let outcome = applied.await;
        if outcome.is_ok() {
            *configured = names;
            for (name, old) in &before {
                Box::pin(registry.groups.follow(name, old)).await;
                Box::pin(self.warn_of_excesses(name, old, is_reload)).await;
            }
        } else {
            let configured =
                |(name, old): (_, Arc<Known>)| (name, old.configured.as_deref().cloned());
            _ = self.set_groups(before.into_iter().map(configured).collect()).await;
        }
        registry.bindings.propagate().await;
        outcome
    }

    /// Logs the services that are over a group's new settings, and lets those run that no longer are.
    async fn warn_of_excesses(&self, group: &GroupName, before: &Known, is_reload: bool) {
        let now = self.0.tenants.groups.known(group);
        if now.settings() == before.settings() || (!is_reload && now.stored.stopped.is_empty()) {
            return;
        }
        let Ok(review) = self.registry().groups.recheck(group, false).await else { return };
        for it in review.over.iter().filter(|it| !it.is_stopped) {
            tracing::warn!(
                service = %it.service,
                "is over the settings of its group: {}\n  help: `farcall group enforce {group}` stops it",
                Escaped(&it.reasons.join("; "))
            );
        }
    }

    /// Gives groups these settings here, and on the other hosts of a cluster.
    async fn set_groups(&self, settings: Vec<(GroupName, Option<Group>)>) -> Result<()> {
        settings
            .iter()
            .for_each(|(name, group)| _ = self.0.tenants.groups.configure(name, group.clone()));
        let Some(cluster) = &self.0.cluster else { return Ok(()) };
        Box::pin(cluster.share_groups(settings)).await
    }
}
