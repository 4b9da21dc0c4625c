//! A host's names and descriptors. A change is on disk before callers can see it.
//!
//! [`Bindings`] knows what each name stands for, and [`Grants`] which grants exist. Each kind of
//! change has a type of its own on top of those two.

mod binder;
mod bindings;
mod compatibility;
pub(crate) mod declarations;
mod declared;
mod descriptor;
mod domains;
pub(crate) mod grants;
mod groups;
mod inspection;
mod java_map;
mod java_server;
mod prepare;
mod pruner;
pub(crate) mod record;
mod sweeper;
mod terms;
mod timers;
mod unbinder;
mod upgrade;

use std::sync::Arc;

use farcall_client::Reference;
use farcall_wire::{Name, ObjectId, Result};

use self::{
    binder::Binder, declared::Reconciler, grants::Grants, prepare::Preparer, timers::Timers,
    unbinder::Unbinder,
};
pub(crate) use self::{
    bindings::{Bindings, Entry, Listed, Propagation},
    descriptor::Code,
    groups::{GroupKeeper, Review},
    prepare::Requester,
    pruner::{PUBLISHED, Pruner, code_named_in, code_of},
};
pub use self::{
    declarations::Declarations,
    descriptor::{Bound, Descriptor},
    domains::Domains,
    inspection::Inspection,
    java_map::read_java_map,
    upgrade::{Change, compare},
};
use crate::{base::GroupName, service::Loader, state::States, tenant::Tenants};

pub(crate) struct Registry {
    pub(crate) bindings: Arc<Bindings>,
    pub(crate) grants: Arc<Grants>,
    pub(crate) binder: Arc<Binder>,
    pub(crate) unbinder: Arc<Unbinder>,
    pub(crate) reconciler: Reconciler,
    pub(crate) groups: Arc<GroupKeeper>,
    pub(crate) timers: Arc<Timers>,
    tenants: Arc<Tenants>,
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
        let preparer = Preparer {
            store: bindings.store.clone(),
            tenants: tenants.clone(),
            loader: loader.clone(),
        };
        let timers = Timers::new(&bindings, states.clone(), tenants.clone());
        let binder = Arc::new(Binder {
            timers: timers.clone(),
            bindings: bindings.clone(),
            preparer,
            tenants: tenants.clone(),
            loader: loader.clone(),
            states: states.clone(),
            is_durable,
        });
        let unbinder = Arc::new(Unbinder {
            bindings: bindings.clone(),
            grants: grants.clone(),
            tenants: tenants.clone(),
            states,
        });
        let reconciler = Reconciler {
            bindings: bindings.clone(),
            tenants: tenants.clone(),
            binder: binder.clone(),
            unbinder: unbinder.clone(),
        };
        let groups = GroupKeeper::new(bindings.clone(), unbinder.clone(), tenants.clone(), loader);
        Arc::new(Self { bindings, grants, binder, unbinder, reconciler, groups, timers, tenants })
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

    /// Starts the services that are to be kept running, and those whose alarms or schedules are due.
    pub(crate) async fn restart_services(&self) -> Result<()> {
        self.timers.shards_have_moved();
        for name in record::to_restart(&*self.bindings.store).await? {
            match self.bindings.service(&name).await {
                Ok(service) => service.schedule_restart(),
                Err(error) => {
                    let log = self.tenants.logbook.of(&name, &GroupName::default());
                    log.warn(&format!("cannot be started: {error}"))
                }
            }
        }
        Ok(())
    }

    /// Applies another host's write to `key` of the store.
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
            ("stored-group", _) => self.groups.refresh(&rest.parse()?).await?,
            ("token", _) => self.tenants.access.tokens.refresh(Some(rest)).await?,
            ("grant", _) if let Ok(id) = record::object_id(rest) => {
                self.grants.refresh(Some(id)).await?
            }
            _ => {}
        }
        Ok(())
    }

    /// As [`refresh`](Self::refresh), when any key may have been written.
    pub(crate) async fn refresh_all(&self) -> Result<()> {
        self.groups.refresh_all().await?;
        self.tenants.access.tokens.refresh(None).await?;
        self.grants.refresh(None).await?;
        self.bindings.refresh_all().await
    }
}
