//! A registry that other hosts change too. What it has in memory follows the store, and a change to a
//! name goes ahead only if no other host has changed that name since its lock was taken.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
    time::Duration,
};

use farcall_wire::{Name, Result, protocol::reasons};
use futures_util::{
    StreamExt as _, TryStreamExt as _,
    future::{BoxFuture, join_all},
    stream,
};
use parking_lot::Mutex;

use super::Entry;
use crate::{
    base::LoneHost,
    registry::{
        Bindings, record,
        record::{BINDINGS, Stored},
    },
    service::{Service, Spec, Version},
    store::{Check, Outcome, Write},
};

const READS_AT_ONCE: usize = 16;

/// How a change to the registry reaches the other hosts.
pub(crate) trait Propagation: Send + Sync {
    /// Waits until every host that answers has taken in this one's changes. The caller holds no
    /// lock on tokens or grants, since taking in a change needs those.
    fn propagate(&self) -> BoxFuture<'_, ()>;
}

impl Propagation for LoneHost {
    fn propagate(&self) -> BoxFuture<'_, ()> {
        Box::pin(async {})
    }
}

pub(super) struct Sharing {
    propagation: Arc<dyn Propagation>,
    /// For each locked name, the check that its binding is as it was when the lock was taken.
    seen: Mutex<HashMap<Name, Result<Check>>>,
    /// Held so that an older read never replaces a newer one.
    refreshing: tokio::sync::Mutex<()>,
    /// The services that another host has unbound, and whose instances may still write.
    stopping: Mutex<Vec<Weak<Service>>>,
}

impl Sharing {
    pub(super) fn new(propagation: Arc<dyn Propagation>) -> Self {
        let (seen, refreshing, stopping) = Default::default();
        Self { propagation, seen, refreshing, stopping }
    }
}

impl Bindings {
    /// See [`Propagation::propagate`].
    pub(crate) async fn propagate(&self) {
        self.sharing.propagation.propagate().await;
    }

    /// The checks under which a commit goes ahead only while no other host has bound `name`.
    pub(in crate::registry) fn while_unbound(&self, name: &Name) -> Vec<Check> {
        Vec::from_iter(
            self.store.is_shared().then(|| Check::Absent(format!("{BINDINGS}{name}").into())),
        )
    }

    pub(crate) async fn commit(&self, writes: Vec<Write>) -> Result<()> {
        self.commit_if(Vec::new(), writes).await
    }

    /// Records the revision of `name`'s binding, just after its lock has been taken.
    pub(super) async fn note_binding(&self, name: &Name) {
        let seen = async {
            let revision = record::bound_at(&*self.store, name).await?;
            let _guard = self.sharing.refreshing.lock().await;
            self.refresh_name(name).await?;
            Ok(Check::unchanged(format!("{BINDINGS}{name}"), revision))
        };
        let seen = seen.await;
        let mut all = self.sharing.seen.lock();
        all.retain(|name, _| self.locks.get(name).is_some());
        all.insert(name.clone(), seen);
    }

    /// Commits under `checks`. The caller has locked each name that `writes` binds or frees, unless it
    /// made the name up.
    pub(crate) async fn commit_if(&self, mut checks: Vec<Check>, writes: Vec<Write>) -> Result<()> {
        for write in writes.iter().filter(|_| self.store.is_shared()) {
            let name = write.key().strip_prefix(BINDINGS.as_bytes());
            if let Some(name) = name.and_then(|it| str::from_utf8(it).ok()?.parse::<Name>().ok()) {
                checks.extend(self.sharing.seen.lock().remove(&name).transpose()?);
            }
        }
        match self.store.commit(checks, writes).await? {
            Outcome::Committed(_) => Ok(()),
            Outcome::Conflict => Err(reasons::conflict()),
        }
    }

    /// Applies another host's change to the binding of `name`.
    pub(in crate::registry) async fn refresh(self: &Arc<Self>, name: Name) -> Result<()> {
        let _guard = self.sharing.refreshing.lock().await;
        self.refresh_name(&name).await.map(|()| self.refresh_after_change(name))
    }

    /// As [`refresh`](Self::refresh), for every name that is in memory or being changed.
    pub(crate) async fn refresh_all(self: &Arc<Self>) -> Result<()> {
        let _guard = self.sharing.refreshing.lock().await;
        let mut names = self.table.write().invalidate_all();
        names.extend(self.locks.names());
        names.sort();
        names.dedup();
        let refresh = async |name: Name| {
            self.refresh_name(&name).await.map(|()| self.refresh_after_change(name))
        };
        stream::iter(names).map(Ok).try_for_each_concurrent(READS_AT_ONCE, refresh).await
    }

    pub(crate) async fn unbound_have_stopped(&self) {
        let stopping: Vec<_> =
            self.sharing.stopping.lock().iter().filter_map(Weak::upgrade).collect();
        join_all(stopping.iter().map(|service| service.settled())).await;
    }

    /// Refreshes `name` again after this host's own change to it, which may put older data in memory.
    fn refresh_after_change(self: &Arc<Self>, name: Name) {
        let Some(lock) = self.locks.get(&name) else { return };
        let bindings = Arc::downgrade(self);
        tokio::spawn(async move {
            drop(lock.lock_owned().await);
            while let Some(bindings) = bindings.upgrade() {
                let alone = bindings.sharing.refreshing.lock().await;
                if bindings.refresh_name(&name).await.is_ok() {
                    return;
                }
                drop(alone);
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        });
    }

    async fn refresh_name(&self, name: &Name) -> Result<()> {
        let Some(known) = self.table.write().invalidate(name) else { return Ok(()) };
        match (known, record::read(&*self.store, name).await?) {
            (Entry::Service(service), Some(Stored::Service(id, spec))) if id == service.id => {
                follow(&service, *spec)
            }
            (Entry::Service(service), _) => self.release_name(name, &service).await?,
            (Entry::Reference { stored: false, .. }, None) => {}
            (Entry::Reference { .. }, _) => drop(self.table.write().remove(name)),
        }
        Ok(())
    }

    /// Takes `name` from a service that has ended, or that goes on under another name for its grants.
    async fn release_name(&self, name: &Name, service: &Arc<Service>) -> Result<()> {
        let renamed = record::spec_of(&*self.store, service.id).await?;
        let mut table = self.table.write();
        let current = table.get(name).and_then(Entry::into_service);
        let removed = current.filter(|it| Arc::ptr_eq(it, service)).map(|_| table.remove(name));
        let displaced =
            renamed.as_ref().map(|spec| table.insert(&spec.name, Entry::Service(service.clone())));
        drop(table);
        drop((removed, displaced));
        service.forget_log(name);
        match renamed {
            Some(spec) => follow(service, spec),
            None => {
                service.close();
                let mut stopping = self.sharing.stopping.lock();
                stopping.retain(|service| service.strong_count() > 0);
                stopping.push(Arc::downgrade(service));
            }
        }
        Ok(())
    }
}

fn follow(service: &Arc<Service>, spec: Spec) {
    let old = service.version();
    if !record::is_same(&old.spec, &spec) {
        service.replace(Version::new(Spec { supplied: old.spec.supplied.clone(), ..spec }));
    }
}
