//! Binding and rebinding. Each runs to its end even if its caller stops waiting.

use std::sync::Arc;

use farcall_client::{
    Caller, Context, Reference,
    hosting::{detached, prelude::*, random_id},
};
use farcall_wire::{ErrorKind, Name, ObjectId, Place, Result, Target};
use tokio::sync::OwnedMutexGuard;

use super::{
    Bindings, Bound, Descriptor, Entry, Requester, compatibility, domains,
    prepare::{Preparer, group_of, too_many},
    record, terms,
    timers::Timers,
};
use crate::{
    base::GroupName,
    sandbox::web,
    service::{Facet, Loader, Service, Spec, Version},
    state::States,
    store::Write,
    tenant::{Tenants, groups::Known},
};

/// The most names in memory, which is the only place where clients' own objects are bound.
const MAX_IN_MEMORY: usize = 1_000_000;

/// A bind that has passed every check, and changed nothing yet. It holds its name's lock.
pub(crate) struct Staged {
    _lock: OwnedMutexGuard<()>,
    pub(super) id: ObjectId,
    existing: Option<Arc<Service>>,
    /// Its group as it was before the checks. The commit fails if that has been changed since.
    group: Arc<Known>,
    pub(super) version: Arc<Version>,
    pub(super) warnings: Vec<String>,
    changes: Vec<String>,
}

pub(crate) struct Binder {
    pub(super) bindings: Arc<Bindings>,
    pub(super) preparer: Preparer,
    pub(super) tenants: Arc<Tenants>,
    pub(super) loader: Arc<Loader>,
    pub(super) states: Arc<States>,
    pub(super) timers: Arc<Timers>,
    /// Whether the store outlasts the process.
    pub(super) is_durable: bool,
}

impl Binder {
    /// Fetches, compiles, links and records a service.
    pub(crate) async fn bind(
        self: Arc<Self>,
        name: Name,
        descriptor: Descriptor,
        replace: bool,
        requester: Requester,
    ) -> Result<Bound> {
        self.bind_as(name, descriptor, replace, requester, Context::current().caller().clone())
            .await
    }

    /// As [`bind`](Self::bind), for a `caller` who has made no call.
    pub(crate) async fn bind_as(
        self: Arc<Self>,
        name: Name,
        descriptor: Descriptor,
        replace: bool,
        requester: Requester,
        caller: Caller,
    ) -> Result<Bound> {
        detached(Box::pin(async move {
            let staged = self.stage(&name, &descriptor, replace, requester).await?;
            // The budget is checked again, since other names may have been bound while this one was
            // compiled.
            let (group, is_new) = (&staged.version.spec.group, staged.existing.is_none());
            let account = self.tenants.groups.account(group);
            let is_bounded = is_new && self.tenants.groups.budgets(group).services.is_some();
            let _guard = if is_bounded { Some(account.bind_lock.lock().await) } else { None };
            self.preparer.check_room(group, &name).await?;
            // The token may have ended while the bind waited, as it does when its group is removed.
            if requester == Requester::Remote {
                self.tenants.access.rights(&caller)?;
            }
            self.commit(&[&staged], &[], Vec::new()).await?;
            Ok(self.install(staged, &caller))
        }))
        .await
    }

    /// Returns a service to the descriptor that it had before. A second rollback undoes the first.
    pub(crate) async fn rollback(self: Arc<Self>, name: Name) -> Result<Bound> {
        let caller = Context::current().caller().clone();
        detached(Box::pin(async move {
            let lock = self.bindings.lock(&name).await;
            let service = self.bindings.service(&name).await?;
            let previous =
                record::previous(&*self.bindings.store, service.id).await?.ok_or_else(|| {
                    ErrorKind::NotBound.error(format!(
                        "`{name}` has never been rebound, so there is nothing to return to"
                    ))
                })?;
            let group = self.tenants.groups.known(&previous.group);
            group.check_not_removed(&previous.group)?;
            let policy = self.tenants.groups.admit(&previous.group, Some(&previous.policy))?;
            let version = Version::new(Spec {
                policy,
                // Going back to old code must not open the service to those who have been shut out since.
                callers: service.version().spec.callers.clone(),
                supplied: service.version().spec.supplied.clone(),
                ..previous
            });
            let contract = &version.load(&self.loader).await?.contract;
            terms::check_world(&version.spec.group, group.settings(), contract).await?;
            let staged =
                self.check_replacement(lock, Some(service), (group, version), true).await?;
            self.commit(&[&staged], &[], Vec::new()).await?;
            Ok(self.install(staged, &caller))
        }))
        .await
    }

    /// A service with no name and no record, which stops with its last reference.
    pub(crate) async fn load(&self, descriptor: Descriptor, requester: Requester) -> Result<Bound> {
        // A plugin goes by its file's name in the log.
        let stem =
            descriptor.file_name().map(|it| it.trim_end_matches(".wasm").trim_end_matches(".wat"));
        let label = stem.unwrap_or_default().parse().or_else(|_| "plugin".parse())?;
        let version = self.preparer.prepare(&label, &descriptor, None, requester).await?;
        if version.spec.policy.allows_state() && self.is_durable {
            return Err(ErrorKind::Denied
                .error("a plugin has no name, so its durable state could never be found again")
                .with_help("bind it under a name, or take `state` out of its policy"));
        }
        if !version.spec.schedules.is_empty() && self.is_durable {
            return Err(ErrorKind::Denied
                .error("a plugin has no name, so the record of its schedules could never be found again")
                .with_help("bind it under a name"));
        }
        let (digest, warnings) =
            (version.spec.digest, version.load(&self.loader).await?.warnings.clone());
        let service = self.bindings.new_service(random_id(), version);
        service.schedule_restart();
        self.timers.follow_plugin(&service);
        Ok(Bound { reference: service.reference(), digest, warnings, changes: Vec::new() })
    }

    pub(crate) async fn stage(
        &self,
        name: &Name,
        descriptor: &Descriptor,
        replace: bool,
        requester: Requester,
    ) -> Result<Staged> {
        let lock = self.bindings.lock(name).await;
        let existing = self.check_free(name, replace).await?;
        let old = existing.as_ref().map(|service| service.version());
        let group = self.tenants.groups.known(&group_of(name, descriptor, old.as_deref())?);
        let version = self.preparer.prepare(name, descriptor, old.as_deref(), requester).await?;
        let has_default_mode = descriptor.mode.is_none() && (old.is_none() || descriptor.is_whole);
        let mut staged =
            self.check_replacement(lock, existing, (group, version), descriptor.force).await?;
        if has_default_mode
            && web::handler_of(&staged.version.spec.interfaces) == Some(web::Handler::Incoming)
        {
            let advice = match descriptor.is_whole {
                true => "add `mode = \"per-call\"` to its table",
                false => "bind it with --mode per-call",
            };
            staged.warnings.push(format!(
                "this app serves one request at a time; to serve many at once, {advice}"
            ));
        }
        Ok(staged)
    }

    /// Records the `staged` binds and `writes` in one commit. The services that are `leaving` are about
    /// to be unbound.
    pub(super) async fn commit(
        &self,
        staged: &[&Staged],
        leaving: &[&Name],
        mut writes: Vec<Write>,
    ) -> Result<()> {
        let (mut checks, claims) = domains::claim(&*self.bindings.store, staged, leaving).await?;
        for Staged { group: known, version, .. } in staged {
            let group = &version.spec.group;
            if self.tenants.groups.known(group).revision != known.revision {
                return Err(ErrorKind::Overloaded
                    .error(format!(
                        "group `{group}` was changed during the bind, so nothing was bound"
                    ))
                    .with_help("try again"));
            }
            let unchanged = known.unchanged(group);
            checks.extend((!checks.contains(&unchanged)).then_some(unchanged));
        }
        writes.extend(staged.iter().flat_map(|staged| staged.writes()).chain(claims));
        self.bindings.commit_if(checks, writes).await
    }

    /// Publishes a committed bind to the in-memory table.
    pub(crate) fn install(&self, staged: Staged, caller: &Caller) -> Bound {
        let Staged { _lock, id, existing, version, warnings, changes, .. } = staged;
        let (name, digest) = (&version.spec.name, version.spec.digest);
        let action = if existing.is_some() { "rebind" } else { "bind" };
        let callers = match self
            .tenants
            .access
            .callers_of(version.spec.access_list())
            .map(|it| it.to_strings())
        {
            Some(listed) => {
                format!("its owner{}", String::from_iter(listed.iter().map(|it| format!(", {it}"))))
            }
            None => "anyone".to_owned(),
        };
        let detail = format!("{digest} in group {}, for {callers}", version.spec.group);
        self.tenants.access.changed(caller, action, name.as_str(), &detail);
        if existing.is_none() {
            self.tenants.logbook.forget(name, &version.spec.group);
        }
        let mut table = self.bindings.table.write();
        // A lookup may have read the new record already.
        let service = existing
            .or_else(|| table.by_id(id))
            .unwrap_or_else(|| self.bindings.new_service(id, version.clone()));
        let displaced = table.insert(name, Entry::Service(service.clone()));
        if domains::of(&version.spec).next().is_some() {
            // The doors read the rows of domains again.
            table.invalidate(name);
        }
        drop(table);
        drop(displaced);
        self.tenants.logbook.of(name, &version.spec.group).info(&format!("bound to {digest}"));
        service.replace(version);
        Bound { reference: service.reference(), digest, warnings, changes }
    }

    pub(crate) async fn bind_reference(
        &self,
        name: Name,
        reference: Reference,
        replace: bool,
        tenant: Option<&GroupName>,
    ) -> Result<()> {
        let reference = match reference.kind() {
            // It may be a service that has yet to be read from the store.
            None => reference.resolve().await.unwrap_or(reference),
            Some(_) => reference,
        };
        // The operator may have the host dial, so that the binding outlives the binder.
        let reference = reference.shortened(&self.bindings.client, |_| tenant.is_none());
        Reference::claim(vec![reference.clone()]).await;
        let _lock = self.bindings.lock(&name).await;
        if let Some(group) = tenant {
            self.tenants.access.rights(Context::current().caller())?;
            terms::check_reference(group, &self.tenants.groups.settings(group))?;
        }
        if self.check_free(&name, replace).await?.is_some() {
            return Err(ErrorKind::AlreadyBound
                .error(format!("`{name}` is the name of a service of this host"))
                .with_help("unbind it first, which stops it"));
        }
        if self.bindings.table.read().len() >= MAX_IN_MEMORY {
            return Err(ErrorKind::Limit
                .error(format!("the registry holds {MAX_IN_MEMORY} names in memory"))
                .with_help("unbind some"));
        }
        let durable =
            self.durable_url(&reference).filter(|url| tenant.is_none() || url.address.is_none());
        let account = tenant.map(|group| self.tenants.groups.account(group));
        let _guard = match &account {
            Some(account) => Some(account.bind_lock.lock().await),
            None => None,
        };
        if let Some((group, limit)) =
            tenant.and_then(|it| Some((it, self.tenants.groups.budgets(it).services?)))
        {
            let names = self.bindings.page(&format!("{group}/"), None, limit.max(1)).await?;
            if names.len() >= limit && self.bindings.entry(&name).await?.is_none() {
                return Err(too_many(group, limit));
            }
        }
        let write = durable.as_ref().map(|url| record::of_reference(&name, url));
        self.bindings.commit(vec![write.unwrap_or_else(|| record::free(&name))]).await?;
        let entry = Entry::Reference { reference, stored: durable.is_some() };
        let _displaced = self.bindings.table.write().insert(&name, entry);
        Ok(())
    }

    /// Checks `version` against what it replaces.
    async fn check_replacement(
        &self,
        lock: OwnedMutexGuard<()>,
        existing: Option<Arc<Service>>,
        (known, version): (Arc<Known>, Arc<Version>),
        force: bool,
    ) -> Result<Staged> {
        domains::check(&self.tenants.groups, &version.spec)?;
        let loaded = version.load(&self.loader).await?;
        let (mut warnings, mut changes) = (loaded.warnings.clone(), Vec::new());
        let unknown = self.tenants.access.unknown_tokens(version.spec.access_list()).into_iter();
        warnings.extend(unknown.map(|name| {
            format!("its callers list the token `{name}`, and the group has none of that name yet")
        }));
        warnings.extend(self.outside_its_group(&version.spec).filter(|_| existing.is_none()));
        match &existing {
            Some(service) => {
                let old = &service.version().spec;
                changes =
                    compatibility::check_upgrade(&self.loader, old, &version.spec, force).await?;
                if known.is_active() {
                    service.dry_run(&version).await?;
                }
            }
            None if version.spec.policy.allows_state()
                && !self.states.is_empty(version.spec.state).await? =>
            {
                warnings.push("it takes over the state that was kept when this name was unbound; `unbind --purge` deletes that".to_owned());
            }
            None => {}
        }
        let Spec { group, linked, digest, .. } = &version.spec;
        for digest in linked.values().chain([digest]) {
            self.loader.resolver.store.replicate(group, *digest).await?;
        }
        let id = existing.as_ref().map_or_else(random_id, |service| service.id);
        Ok(Staged { _lock: lock, id, existing, group: known, version, warnings, changes })
    }

    /// A warning for a service of the operator's whose name suggests that it is a tenant's.
    fn outside_its_group(&self, spec: &Spec) -> Option<String> {
        let named: GroupName = spec.name.as_str().split_once('/')?.0.parse().ok()?;
        let is_tenant = !named.is_default() && !self.tenants.groups.known(&named).is_empty();
        (is_tenant && spec.group.is_default()).then(|| {
            format!(
                "it is in the group `default`, and the terms of `{named}` do not hold for it; \
                 to put it there, unbind it, and bind it with --group {named}"
            )
        })
    }

    /// Checks that `name` may be bound, and returns the service that has it.
    async fn check_free(&self, name: &Name, replace: bool) -> Result<Option<Arc<Service>>> {
        match self.bindings.entry(name).await? {
            Some(_) if !replace => Err(ErrorKind::AlreadyBound
                .error(format!("`{name}` is already bound"))
                .with_help("use `farcall rebind` to replace it, or choose another name")),
            entry => Ok(entry.and_then(Entry::into_service)),
        }
    }

    /// The URL to store, if any. Only a service at a known address, or a key of one, outlasts a
    /// restart.
    fn durable_url(&self, reference: &Reference) -> Option<Target> {
        let mut url = reference.target();
        if let Some(service) = Service::of(reference.without_key()) {
            (url.address, url.place) = (None, Place::Object(service.id));
            return self.bindings.table.read().by_id(service.id).map(|_| url);
        }
        if Facet::is_grant(reference.without_key()) {
            url.address = None;
            return Some(url);
        }
        let is_service = reference.kind().is_some_and(|kind| kind.resource.is_none());
        Some(url).filter(|url| {
            is_service && url.address.is_some() && reference.without_key().local_object().is_none()
        })
    }
}

impl Staged {
    /// The version that this bind replaces.
    pub(super) fn replaced(&self) -> Option<Arc<Version>> {
        self.existing.as_ref().map(|service| service.version())
    }

    /// The writes that record this bind, apart from its domains.
    pub(super) fn writes(&self) -> Vec<Write> {
        let spec = &self.version.spec;
        let mut writes = record::of_service(self.id, spec);
        writes.push(match &self.existing {
            Some(service) => record::of_previous(self.id, &service.version().spec),
            None => record::unkeep(&spec.name, &spec.group),
        });
        writes
    }
}
