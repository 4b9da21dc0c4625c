//! A host's names and descriptors. A change is on disk before it shows.
//!
//! [`Bindings`] knows what each name stands for, and [`Grants`] which grants exist. Each kind of
//! change has a type of its own on top of those two.

mod binder;
mod bindings;
mod compatibility;
pub(crate) mod declarations;
mod declared;
mod descriptor;
pub(crate) mod grants;
mod inspection;
mod java_map;
mod prepare;
mod pruner;
pub(crate) mod record;
mod unbinder;

use std::sync::Arc;

use farcall_client::Reference;
use farcall_wire::{ErrorKind, Name, ObjectId, Result, text::parse_hex};

use self::{
    binder::Binder, declared::Reconciler, grants::Grants, prepare::Preparer, unbinder::Unbinder,
};
pub(crate) use self::{
    bindings::{Bindings, Entry, Listed, Propagation},
    descriptor::Code,
    prepare::Requester,
    pruner::{PUBLISHED, Pruner, code_named_in},
};
pub use self::{
    declarations::Declarations,
    descriptor::{Bound, Descriptor},
    inspection::Inspection,
    java_map::read_java_map,
};
use crate::{
    base::GroupName,
    service::{Loader, Version},
    state::States,
    tenant::{Tenants, groups::Group},
};

pub(crate) struct Registry {
    pub(crate) bindings: Arc<Bindings>,
    pub(crate) grants: Arc<Grants>,
    pub(crate) binder: Arc<Binder>,
    pub(crate) unbinder: Arc<Unbinder>,
    pub(crate) reconciler: Reconciler,
    tenants: Arc<Tenants>,
    loader: Arc<Loader>,
}

impl Registry {
    /// `is_durable` says whether the store outlasts the process.
    pub(crate) fn new(
        bindings: Arc<Bindings>,
        tenants: Arc<Tenants>,
        loader: Arc<Loader>,
        states: Arc<States>,
        is_durable: bool,
    ) -> Arc<Self> {
        let grants = Grants::new(bindings.clone());
        let preparer = Preparer::new(bindings.store.clone(), tenants.clone(), loader.clone());
        let binder = Binder::new(
            bindings.clone(),
            preparer,
            tenants.clone(),
            loader.clone(),
            states.clone(),
            is_durable,
        );
        let unbinder = Unbinder::new(bindings.clone(), grants.clone(), tenants.clone(), states);
        let reconciler =
            Reconciler::new(bindings.clone(), binder.clone(), unbinder.clone(), tenants.clone());
        Arc::new(Self { bindings, grants, binder, unbinder, reconciler, tenants, loader })
    }

    /// The service or grant `id`, if it is in memory.
    pub(crate) fn find(&self, id: ObjectId) -> Option<Reference> {
        let service = self.bindings.table.read().by_id(id);
        service.map(|service| service.reference()).or_else(|| self.grants.find(id))
    }

    /// Reads the service or grant `id` from the store.
    pub(crate) async fn activate(&self, id: ObjectId) -> Result<Option<Reference>> {
        match self.bindings.service_by_id(id).await? {
            Some(service) => Ok(Some(service.reference())),
            None => self.grants.activate(id).await,
        }
    }

    /// Starts the services that are to be kept running.
    pub(crate) async fn restart_services(&self) -> Result<()> {
        for name in record::to_restart(&*self.bindings.store).await? {
            match self.bindings.service(&name).await {
                Ok(service) => service.schedule_restart(),
                Err(error) => {
                    self.tenants.logbook.of(&name).warn(&format!("cannot be started: {error}"))
                }
            }
        }
        Ok(())
    }

    /// Takes in another host's write to `key` of the store.
    pub(crate) async fn refresh(&self, key: &str) -> Result<()> {
        let Some((kind, rest)) = key.split_once('/') else { return Ok(()) };
        match (kind, rest.parse::<Name>()) {
            ("binding", Ok(name)) => self.bindings.refresh(name).await?,
            ("restart", Ok(name)) => {
                if self.bindings.store.get(key.as_bytes()).await?.is_some()
                    && let Some(Entry::Service(service)) = self.bindings.entry(&name).await?
                {
                    service.schedule_restart();
                }
            }
            ("token", _) => self.tenants.access.tokens.refresh(Some(rest)).await?,
            ("grant", _) if let Some(id) = parse_hex(rest) => {
                self.grants.refresh(Some(ObjectId::from_bytes(id))).await?
            }
            _ => {}
        }
        Ok(())
    }

    /// As [`refresh`](Self::refresh), when any key may have been written.
    pub(crate) async fn refresh_all(&self) -> Result<()> {
        self.tenants.access.tokens.refresh(None).await?;
        self.grants.refresh(None).await?;
        self.bindings.refresh_all().await
    }

    /// Changes a group's settings now, and [rechecks](Self::recheck_signatures) its code soon.
    pub(crate) fn set_group(self: &Arc<Self>, name: GroupName, group: Group) {
        let has_other_keys = self.tenants.groups.settings(&name).trusted_keys != group.trusted_keys;
        self.tenants.groups.set(&name, group);
        if has_other_keys {
            let registry = self.clone();
            tokio::spawn(async move { registry.recheck_signatures(&name).await });
        }
    }

    /// Stops each service whose code the group's trusted keys would refuse now. The others keep their instances.
    pub(crate) async fn recheck_signatures(&self, group: &GroupName) {
        let mut services = self.bindings.services();
        services.retain(|service| service.version().spec.group == *group);
        for service in services {
            let name = service.version().spec.name.clone();
            let _lock = self.bindings.lock(&name).await;
            let unloaded = Version::new(service.version().spec.clone());
            if let Err(why) = unloaded.load(&self.loader).await
                && why.kind() == ErrorKind::Codebase
            {
                self.tenants.logbook.of(&name).warn(&format!("stopped: {}", why.message()));
                service.replace(unloaded);
            }
        }
    }
}
