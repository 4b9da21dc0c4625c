//! What each name stands for. The store has every binding, and memory has those in use, so a host
//! starts as fast with a million as with one.

mod locks;
mod shared;
mod table;

use std::{
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Duration,
};

use farcall_client::{Caller, Client, Reference, hosting::prelude::*};
use farcall_wire::{Error, ErrorKind, Name, ObjectId, Result, text::nearest};
use futures_util::future::join_all;
use parking_lot::RwLock;
use tokio::sync::OwnedMutexGuard;

pub(super) use self::locks::NameLocks;
pub(crate) use self::{shared::Propagation, table::Entry};
use self::{shared::Sharing, table::Table};
use super::{record, record::Stored};
use crate::{
    service::{Executor, Service, Spec, Version},
    store::Store,
};

/// Names that are compared with a misspelt one.
const MAX_SUGGESTIONS: usize = 256;
/// The longest chain of services that shutdown follows, in which each wakes the next as it stops.
const SHUTDOWN_ROUNDS: usize = 4;

pub(crate) struct Bindings {
    pub(super) store: Arc<dyn Store>,
    pub(super) table: RwLock<Table>,
    pub(super) locks: NameLocks,
    executor: Arc<Executor>,
    /// The host's client, through which a stored reference finds its object.
    pub(super) client: Client,
    sharing: Sharing,
}

/// What a name stands for, found without waking it.
pub(crate) enum Listed {
    Service(Box<Spec>),
    /// A reference, with its interfaces if they are known.
    Reference(Vec<String>),
}

impl Bindings {
    pub(crate) fn new(
        store: Arc<dyn Store>,
        executor: Arc<Executor>,
        client: Client,
        propagation: Arc<dyn Propagation>,
    ) -> Arc<Self> {
        let (table, locks) = Default::default();
        Arc::new(Self { store, table, locks, executor, client, sharing: Sharing::new(propagation) })
    }

    /// Makes a service of this host. It has no name until it is put in the table.
    pub(super) fn new_service(&self, id: ObjectId, version: Arc<Version>) -> Arc<Service> {
        Service::new(self.executor.clone(), id, version)
    }

    /// The service that has `name`, if it is in memory.
    pub(crate) fn in_memory(&self, name: &Name) -> Option<Arc<Service>> {
        self.table.read().get(name).and_then(Entry::into_service)
    }

    pub(crate) fn services(&self) -> Vec<Arc<Service>> {
        self.table.read().services()
    }

    pub(crate) async fn lookup(&self, name: &Name, caller: &Caller) -> Result<Reference> {
        match self.entry(name).await? {
            Some(Entry::Service(service)) => {
                service.check_caller(caller).map(|()| service.reference())
            }
            Some(Entry::Reference { reference, .. }) => {
                self.check_terms(name, caller).map(|()| reference)
            }
            None => Err(self.not_bound(name).await),
        }
    }

    /// Holds the name of a reference to the terms of the group that it is under.
    pub(crate) fn check_terms(&self, name: &Name, caller: &Caller) -> Result<()> {
        let group = name.as_str().split_once('/').and_then(|(group, _)| group.parse().ok());
        let access = &self.executor.tenants.access;
        group.map_or(Ok(()), |group| access.check_terms(caller, None, (name, &group)))
    }

    /// The service of this host that has `name`.
    pub(crate) async fn service(&self, name: &Name) -> Result<Arc<Service>> {
        match self.entry(name).await? {
            Some(Entry::Service(service)) => Ok(service),
            Some(Entry::Reference { .. }) => Err(ErrorKind::NotBound
                .error(format!("`{name}` stands for a reference, not for a service of this host"))),
            None => Err(self.not_bound(name).await),
        }
    }

    pub(crate) async fn service_by_id(&self, id: ObjectId) -> Result<Option<Arc<Service>>> {
        let Some(spec) = record::spec_of(&*self.store, id).await? else { return Ok(None) };
        let service = self.find_service(&spec.name).await?;
        Ok(service.filter(|service| service.id == id))
    }

    /// As [`service`](Self::service), but a name that is free or stands for a reference gives `None`.
    pub(crate) async fn find_service(&self, name: &Name) -> Result<Option<Arc<Service>>> {
        Ok(self.entry(name).await?.and_then(Entry::into_service))
    }

    /// Up to `limit` of the names that begin with `start`, in order, from the first after `after`.
    pub(crate) async fn page(
        &self,
        start: &str,
        after: Option<&Name>,
        limit: usize,
    ) -> Result<Vec<(Name, Listed)>> {
        let mut names = record::names(&*self.store, start, after, limit).await?;
        names.extend(self.table.read().unstored(start, after, limit));
        names.sort();
        names.dedup();
        let mut page = Vec::new();
        for name in names.into_iter().take(limit) {
            let known = self.table.read().get(&name);
            let listed = match known {
                Some(Entry::Service(service)) => {
                    Listed::Service(Box::new(service.version().spec.clone()))
                }
                Some(Entry::Reference { reference, .. }) => Listed::Reference(
                    reference.kind().map(|it| it.interfaces.clone()).unwrap_or_default(),
                ),
                None => match record::read(&*self.store, &name).await? {
                    Some(Stored::Service(_, spec)) => Listed::Service(spec),
                    Some(Stored::Reference(_)) => Listed::Reference(Vec::new()),
                    None => continue,
                },
            };
            page.push((name, listed));
        }
        Ok(page)
    }

    /// Stops every instance while the services still answer, since a `deactivate` may call one.
    pub(crate) async fn deactivate_all(&self) {
        for _ in 0..SHUTDOWN_ROUNDS {
            let mut services = self.services();
            services.retain(|service| service.activity.instances.load(SeqCst) > 0);
            join_all(services.iter().map(|service| service.deactivate(None, true))).await;
        }
    }

    /// Stops every service for good, and waits until their instances have.
    pub(crate) fn close(&self) -> impl Future<Output = ()> + use<> {
        let table = self.table.write().close();
        let services = table.services();
        services.iter().for_each(|service| service.close());
        async move { drop(join_all(services.iter().map(|service| service.settled())).await) }
    }

    pub(crate) fn is_busy(&self, since: std::time::Instant) -> bool {
        self.locks.is_any_held() || self.services().iter().any(|service| service.is_busy(since))
    }

    /// Returns what `name` stands for, and loads it from the store if it is not in memory.
    pub(crate) async fn entry(&self, name: &Name) -> Result<Option<Entry>> {
        loop {
            let (known, generation) = {
                let table = self.table.read();
                if table.is_closed() {
                    return Err(ErrorKind::NoSuchObject.error("the host has shut down"));
                }
                (table.get(name), table.generation())
            };
            if known.is_some() {
                return Ok(known);
            }
            let entry = match record::read(&*self.store, name).await? {
                None => return Ok(None),
                Some(Stored::Service(id, spec)) => {
                    Entry::Service(self.new_service(id, Version::new(*spec)))
                }
                Some(Stored::Reference(url)) => Entry::Reference {
                    reference: self.client.lazily(url, Duration::ZERO),
                    stored: true,
                },
            };
            let _displaced = self.table.write().fill(name, entry, generation);
        }
    }

    /// Takes the lock that is held for the whole of a change to `name`.
    pub(crate) async fn lock(&self, name: &Name) -> OwnedMutexGuard<()> {
        let guard = self.locks.lock(name).await;
        if self.store.is_shared() {
            Box::pin(self.note_binding(name)).await;
        }
        guard
    }

    async fn is_public(&self, name: &Name) -> bool {
        match record::read(&*self.store, name).await {
            Ok(Some(Stored::Service(_, spec))) => {
                self.executor.tenants.access.callers_of(spec.access_list()).is_none()
            }
            stored => stored.is_ok(),
        }
    }

    pub(crate) async fn not_bound(&self, name: &Name) -> Error {
        let initial = &name.as_str()[..name.as_str().ceil_char_boundary(1)];
        let mut others = self.table.read().unstored("", None, MAX_SUGGESTIONS);
        for start in ["", initial] {
            others.extend(
                record::names(&*self.store, start, None, MAX_SUGGESTIONS).await.unwrap_or_default(),
            );
        }
        let error = ErrorKind::NotBound.error(format!("nothing is bound to `{name}`"));
        let others = others.iter().filter(|other| *other != name).map(Name::as_str);
        match nearest(name.as_str(), others).and_then(|other| other.parse().ok()) {
            Some(other) if self.is_public(&other).await => {
                error.with_help(format!("did you mean `{other}`?"))
            }
            _ => error.with_help("`farcall list` shows what is bound"),
        }
    }
}
