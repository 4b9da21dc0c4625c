//! The objects that every host serves at well-known ids: its registry, state, secrets, tokens, groups and status.
//!
//! Each method reaches the host only through [`AdminApi`], and so must say who may call it.

mod access;
pub(crate) mod backup;
mod groups;
mod logs;
mod object;
mod registry;
mod secrets;
mod state;
mod status;
mod timers;
mod usage;

use std::{path::PathBuf, sync::Arc};

use farcall_client::{
    Client, Reference,
    hosting::{Directory, prelude::*},
};
use farcall_wire::{ObjectId, Result};
use futures_util::future::BoxFuture;

use crate::{
    base::lifecycle::Lifecycle,
    cluster::Cluster,
    codebase::CodeStore,
    registry::{Pruner, Registry},
    service::Executor,
    state::{StateMeter, States},
    store::Store,
    tenant::Tenants,
};

/// What the objects act on.
pub(crate) struct Admin {
    pub(crate) registry: Arc<Registry>,
    pub(crate) executor: Arc<Executor>,
    pub(crate) pruner: Arc<Pruner>,
    pub(crate) tenants: Arc<Tenants>,
    pub(crate) store: Arc<dyn Store>,
    pub(crate) states: Arc<States>,
    pub(crate) state_meter: Arc<StateMeter>,
    pub(crate) code: Arc<CodeStore>,
    pub(crate) cluster: Option<Arc<Cluster>>,
    pub(crate) lifecycle: Arc<Lifecycle>,
    pub(crate) client: Client,
    pub(crate) data: Option<PathBuf>,
    pub(crate) backups: backup::Backups,
}

/// Finds any object of a host by its id: a service, a grant, or a well-known object.
pub(crate) struct HostDirectory {
    admin: Arc<Admin>,
    well_known: [Reference; 7],
}

impl Admin {
    /// Has the host's client serve the objects, for as long as the directory is held.
    pub(crate) fn serve(self) -> Arc<HostDirectory> {
        let admin = Arc::new(self);
        let exports = [
            registry::export,
            state::export,
            secrets::export,
            status::export,
            access::export,
            groups::export,
            usage::export,
        ];
        let directory =
            Arc::new(HostDirectory { well_known: exports.map(|export| export(&admin)), admin });
        directory.admin.client.set_directory(Arc::downgrade(&directory) as _);
        directory
    }
}

impl Directory for HostDirectory {
    fn find(&self, id: ObjectId) -> Option<Reference> {
        let found = self.admin.registry.find(id);
        found.or_else(|| self.well_known.iter().find(|it| it.id() == id).cloned())
    }

    fn wake(self: Arc<Self>, id: ObjectId) -> BoxFuture<'static, Result<Option<Reference>>> {
        Box::pin(async move { self.admin.registry.activate(id).await })
    }
}
