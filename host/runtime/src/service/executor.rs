//! What all of a host's services share in order to run calls.

use std::sync::{Arc, atomic::AtomicBool};

use farcall_client::Client;
use tokio::runtime::Handle;

use super::{InstanceLimiter, Loader, Router};
use crate::{base::scheduler::Scheduler, state::States, tenant::Tenants};

/// The parts of a host that services use. Other layers are given their own parts directly.
pub(crate) struct Executor {
    /// The host's client, through which guests call out.
    pub(super) client: Client,
    pub(crate) tenants: Arc<Tenants>,
    pub(crate) loader: Arc<Loader>,
    pub(super) states: Arc<States>,
    pub(super) limiter: Arc<InstanceLimiter>,
    pub(super) router: Arc<dyn Router>,
    pub(super) log_calls: bool,
    /// Set once the host is stopping. From then on only nested calls may wait in a queue.
    pub(crate) is_stopping: AtomicBool,
    pub(super) scheduler: Arc<Scheduler>,
    /// For work that starts in a `Drop`, which may run on any thread.
    pub(super) runtime: Handle,
}

impl Executor {
    pub(crate) fn new(
        client: Client,
        tenants: Arc<Tenants>,
        loader: Arc<Loader>,
        states: Arc<States>,
        limiter: Arc<InstanceLimiter>,
        router: Arc<dyn Router>,
        log_calls: bool,
    ) -> Arc<Self> {
        let runtime = Handle::current();
        let scheduler = Arc::new(Scheduler::new(runtime.clone()));
        Arc::new(Self {
            client,
            tenants,
            loader,
            states,
            limiter,
            router,
            log_calls,
            is_stopping: AtomicBool::new(false),
            scheduler,
            runtime,
        })
    }
}
