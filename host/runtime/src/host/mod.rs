//! A host: a registry, its services, and the sockets that lead to them.

mod config;
pub mod doors;
mod exec;
mod operator;
mod options;
mod reload;
mod serve_options;
mod start;

use std::{
    collections::HashSet,
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Duration,
};

use farcall_client::{
    Caller, Client, ClientOptions, Pending, Stub,
    hosting::{prelude::*, start},
};
use farcall_wire::{Address, Result};
use parking_lot::Mutex;
use tokio::{runtime::Handle, task::JoinHandle};

pub use self::{
    config::Config,
    operator::Operator,
    options::HostOptions,
    serve_options::{ClusterConfig, ServeOptions},
};
use crate::{
    admin::HostDirectory,
    base::{
        GroupName,
        lifecycle::{Lifecycle, Phase},
    },
    cluster::{Cluster, LocalHost},
    codebase::Resolver,
    net::{
        listen,
        listen::{Listeners, Serving},
    },
    policy::Policy,
    registry::{Bound, Descriptor, Inspection, Registry, Requester},
    service::{Executor, Parcels},
    store::{DataFolder, Store},
    tenant::{Tenants, groups::Group},
};

const DRAIN_POLL: Duration = Duration::from_millis(5);

/// A host. It needs a tokio runtime, and stops when its last clone is dropped.
#[derive(Clone)]
pub struct Host(Arc<Running>);

/// What the methods of [`Host`] use. `start.rs` makes it.
struct Running {
    parts: Arc<LocalHost>,
    cluster: Option<Arc<Cluster>>,
    store: Arc<dyn Store>,
    tenants: Arc<Tenants>,
    resolver: Arc<Resolver>,
    executor: Arc<Executor>,
    listeners: Listeners,
    lifecycle: Arc<Lifecycle>,
    _directory: Arc<HostDirectory>,
    runtime: Handle,
    /// Whether references have an address that the operator gave, in place of those that it listens on.
    advertises: bool,
    /// The groups that the config names. The lock is held for the whole of a reload.
    configured_groups: tokio::sync::Mutex<HashSet<GroupName>>,
    /// The tasks that accept connections, and those of its housekeeping.
    tasks: Mutex<Vec<JoinHandle<()>>>,
    /// Holds the lock on the folder.
    data: Mutex<Option<DataFolder>>,
}

impl Host {
    /// Serves `address`, such as `127.0.0.1:7099`, `farcalls://0.0.0.0:7099` or `unix:PATH`, and
    /// returns where it really listens.
    pub async fn listen(&self, address: &str) -> Result<Address> {
        self.serve_and_announce(self.0.listeners.listen(&address.parse()?).await?).await
    }

    /// As [`listen`](Self::listen), on a socket that is listening already, such as a service manager's.
    pub async fn listen_on(&self, socket: std::net::TcpListener, tls: bool) -> Result<Address> {
        self.serve_and_announce(self.0.listeners.adopt(socket, tls).await?).await
    }

    /// As [`listen_on`](Self::listen_on), for a Unix socket. Its file stays when the host stops.
    #[cfg(unix)]
    pub fn listen_on_unix(&self, socket: std::os::unix::net::UnixListener) -> Result<Address> {
        Ok(self.serve(listen::unix::adopt(socket, self.client().clone())?))
    }

    /// Serves a listener. A host becomes a member of its cluster when it first listens on a TCP port.
    async fn serve_and_announce(&self, serving: Serving) -> Result<Address> {
        let bound = self.serve(serving);
        if let Some(cluster) = &self.0.cluster {
            Box::pin(cluster.announce(&self.client().addresses())).await?;
        }
        Ok(bound)
    }

    fn serve(&self, (bound, accepting): Serving) -> Address {
        self.client().add_address(bound.clone(), !self.0.advertises);
        self.0.tasks.lock().push(tokio::spawn(accepting));
        bound
    }

    fn registry(&self) -> &Arc<Registry> {
        &self.0.parts.registry
    }

    /// Fetches, compiles and links a service, and gives it `name`, which must be free.
    pub async fn bind(&self, name: &str, descriptor: Descriptor) -> Result<Bound> {
        self.bind_or_rebind(name, descriptor, false).await
    }

    /// As [`bind`](Self::bind), in place of what has the name. A service keeps its reference.
    pub async fn rebind(&self, name: &str, descriptor: Descriptor) -> Result<Bound> {
        self.bind_or_rebind(name, descriptor, true).await
    }

    async fn bind_or_rebind(
        &self,
        name: &str,
        descriptor: Descriptor,
        replace: bool,
    ) -> Result<Bound> {
        let binder = self.registry().binder.clone();
        let bound = binder.bind(name.parse()?, descriptor, replace, Requester::Embedder).await?;
        self.registry().bindings.propagate().await;
        Ok(bound)
    }

    /// A plugin: a service with no name, which is not stored, and stops with its last reference.
    pub async fn load(&self, descriptor: Descriptor) -> Result<Bound> {
        self.registry().binder.load(descriptor, Requester::Embedder).await
    }

    /// A stub for a name here, which calls with no socket; or for a URL of another host.
    pub fn lookup<S: Stub>(&self, target: &str) -> Pending<S> {
        self.client().lookup(target)
    }

    /// The host's own client. On it a bare name means this host, so its `bind`, `unbind` and `list`
    /// serve native objects here and change this registry with no token.
    pub fn client(&self) -> &Client {
        &self.0.parts.client
    }

    /// A client that opens the parcels that it is sent, where `policy` has their code under
    /// `allow.code`. They run in this host's sandbox, and share the policy's limits.
    pub fn client_with(&self, policy: Policy, mut options: ClientOptions) -> Result<Client> {
        options.hosting_mut().opener =
            Some(Parcels::opener_for_client(self.0.executor.clone(), policy)?);
        Ok(Client::new(options))
    }

    /// Makes a group, or changes its settings. A [`Policy`] stands for a group with that ceiling:
    /// a later bind that asks for more is `denied`. Like a config file's, these settings last until the
    /// host stops; [`Client::groups`] stores them, and suspends and removes groups.
    pub fn set_group(&self, name: &str, group: impl Into<Group>) -> Result<()> {
        let (name, group): (GroupName, Group) = (name.parse()?, group.into());
        group.check()?;
        let _entered = self.0.runtime.enter();
        self.registry().groups.configure(&name, Some(group.clone()));
        if let Some(cluster) = self.0.cluster.clone() {
            let groups = vec![(name.clone(), Some(group))];
            start(Box::pin(async move {
                if let Err(error) = cluster.share_groups(groups).await {
                    tracing::error!("a group's settings did not reach the other hosts: {error}");
                }
            }));
        }
        self.0.tenants.access.changed(&Caller::default(), "set-group", &name, "");
        Ok(())
    }

    /// What a component offers and needs. It is fetched, but neither compiled nor run.
    pub async fn inspect(&self, descriptor: &Descriptor) -> Result<Inspection> {
        Inspection::of(&self.0.resolver.fetcher, descriptor).await
    }

    /// Ends when the operator asks the host to stop, as `farcall stop` does; the program then calls
    /// [`shutdown`](Self::shutdown). While no such future exists, the request is refused.
    pub fn stop_requested(&self) -> impl Future<Output = ()> + use<> {
        self.0.lifecycle.stop_requested()
    }

    /// Stops taking calls, refuses those that are queued, waits for those that are running, and closes
    /// every connection and the data folder. In a cluster it first hands its services over.
    pub async fn shutdown(&self) {
        self.0.executor.is_stopping.store(true, SeqCst);
        self.registry().bindings.services().iter().for_each(|service| service.refuse_queued());
        let cluster = &self.0.cluster;
        if let Some(cluster) = cluster {
            Box::pin(cluster.drain()).await;
        }
        let tasks = std::mem::take(&mut *self.0.tasks.lock());
        for task in tasks {
            task.abort();
            _ = task.await;
        }
        self.client().drain();
        self.0.lifecycle.enter(Phase::Stopping);
        let since = std::time::Instant::now();
        while self.registry().bindings.is_busy(since) {
            tokio::time::sleep(DRAIN_POLL).await;
        }
        // Before the connections go, since `deactivate` may have calls to make.
        self.registry().bindings.deactivate_all().await;
        self.registry().bindings.close().await;
        self.registry().timers.settled().await;
        if let Err(error) = self.0.parts.state_meter.save_usage(None).await {
            tracing::warn!("the last seconds of usage were not saved: {error}");
        }
        self.0.tenants.logbook.save().await;
        if let Some(cluster) = cluster {
            Box::pin(cluster.stop()).await;
        }
        self.0.store.close().await;
        // Whoever asked it to stop hears of that only when another host could start here.
        self.0.data.lock().take();
        self.0.lifecycle.enter(Phase::Stopped);
        self.client().close().await;
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.tasks.get_mut().iter().for_each(JoinHandle::abort);
        let (client, cluster, lifecycle) =
            (self.parts.client.clone(), self.cluster.clone(), self.lifecycle.clone());
        client.drain();
        let stopped = self.parts.registry.bindings.close();
        self.runtime.spawn(async move {
            stopped.await;
            if let Some(cluster) = cluster {
                cluster.stop().await;
            }
            lifecycle.enter(Phase::Stopped);
            client.close().await;
        });
    }
}
