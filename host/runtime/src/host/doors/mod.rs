//! What every front door shares: a port, the rule on TLS, a bound on connections, and who is calling.
//! `farcall-gateway` is built on it, and it may change in any release.

mod java;

use std::{net::IpAddr, sync::Arc};

pub use farcall_client::hosting::Stream;
use farcall_client::{Caller, Reference, hosting::prelude::*};
use farcall_wire::{Address, Name, Result, protocol::Budget};

pub use self::java::JavaNames;
use super::Host;
pub use super::serve_options::{
    CLUSTER_PASSWORD, advertised_java_address, host_and_port, java_address, java_binder, java_port,
    socket_address,
};
use crate::service::{Facet, Service};
pub use crate::{
    base::machine::lower_thread_priority,
    codebase::RmiUrl,
    net::port::{Incoming, Port},
    registry::{Domains, read_java_map},
    service::{JavaClient, JavaServer, JavaService, Peer, Peers, STUB_OPTION, is_tls_alert},
};

/// Says whether a host can serve all that it has.
pub type Readiness = Box<dyn Fn() -> Result<()> + Send + Sync>;

/// Says whether a caller has shown a token that is not the host's.
pub type TokenCheck = Box<dyn Fn(&Caller) -> bool + Send + Sync>;

/// Gives the budget of messages of the group whose token a caller has shown.
pub type TenantBudget = Box<dyn Fn(&Caller) -> Option<Budget> + Send + Sync>;

/// Finds a service that is in memory and open to a caller. `None` means that the registry must be asked.
pub type QuickLookup = Box<dyn Fn(&Name, &Caller) -> Option<Reference> + Send + Sync>;

/// What a door asks of its host.
pub trait DoorHost {
    /// Listens on `address`, which is `HOST:PORT`. Beyond loopback, it takes `tls` or an insecure host.
    fn open_door(&self, address: &str, tls: bool) -> impl Future<Output = Result<Port>> + Send;

    /// A check that fails while this host is out of touch with its cluster, or has lost its database.
    fn readiness(&self) -> Readiness;

    /// A check for wrong tokens, so that the door can warn their bearers.
    fn token_check(&self) -> TokenCheck;

    /// A way to charge a tenant's administration to its own group.
    fn tenant_budget(&self) -> TenantBudget;

    /// A way round the call to the registry, for a door that looks a name up at each request.
    fn quick_lookup(&self) -> QuickLookup;

    /// A way to find the app that is served at a DNS name.
    fn domains(&self) -> Domains;

    /// Fails if this host may not listen on `ip` without TLS.
    fn check_plain_door(&self, ip: IpAddr) -> Result<()>;

    /// What [`Descriptor::door_option`](crate::Descriptor::door_option) set for the service that
    /// `object` is, or belongs to.
    fn door_option(&self, object: &Reference, key: &str) -> Option<Arc<str>>;

    /// The `allow.peers` of the service that `object` is, or belongs to.
    fn peers_of(&self, object: &Reference) -> Option<Peers>;

    /// Counts a call of `object` as one that failed, though the door never made it.
    fn count_refusal(&self, object: &Reference);

    /// What the host was given to call Java servers with.
    fn java_client(&self) -> Option<Arc<dyn JavaClient>>;

    /// A way for Java servers to bind their stubs.
    fn java_names(&self) -> JavaNames;
}

impl DoorHost for Host {
    async fn open_door(&self, address: &str, tls: bool) -> Result<Port> {
        let address: Address = address.parse()?;
        self.0.listeners.open(&if tls { address.with_tls(None) } else { address }).await
    }

    fn readiness(&self) -> Readiness {
        let (cluster, store) = (self.0.cluster.clone(), Arc::downgrade(&self.0.store));
        Box::new(move || {
            store.upgrade().iter().try_for_each(|store| store.check_files())?;
            cluster.iter().try_for_each(|cluster| cluster.check_ready())
        })
    }

    fn token_check(&self) -> TokenCheck {
        let access = Arc::downgrade(&self.0.tenants.access);
        Box::new(move |caller| access.upgrade().is_some_and(|it| it.is_unknown_token(caller)))
    }

    fn tenant_budget(&self) -> TenantBudget {
        let tenants = Arc::downgrade(&self.0.tenants);
        Box::new(move |caller| {
            let tenants = tenants.upgrade()?;
            let holder = tenants.access.holder(caller)?;
            Some(tenants.groups.account(&holder.group).messages.clone())
        })
    }

    fn quick_lookup(&self) -> QuickLookup {
        let registry = Arc::downgrade(self.registry());
        // Interceptors see every lookup. Refusals and wrong tokens are the registry's to log.
        let is_intercepted = self.client().options().intercepts_incoming();
        let is_unknown_token = self.token_check();
        Box::new(move |name, caller| {
            if is_intercepted || (caller.token().is_some() && is_unknown_token(caller)) {
                return None;
            }
            let service = registry.upgrade()?.bindings.in_memory(name)?;
            (!service.is_closed() && service.check_caller(caller).is_ok())
                .then(|| service.reference())
        })
    }

    fn domains(&self) -> Domains {
        Domains::new(self.registry())
    }

    fn check_plain_door(&self, ip: IpAddr) -> Result<()> {
        self.0.listeners.check_plain(ip)
    }

    fn door_option(&self, object: &Reference, key: &str) -> Option<Arc<str>> {
        service_behind(object)?.version().spec.doors.get(key).cloned()
    }

    fn peers_of(&self, object: &Reference) -> Option<Peers> {
        Some(service_behind(object)?.peers())
    }

    fn count_refusal(&self, object: &Reference) {
        service_behind(object).inspect(|service| service.count_refusal());
    }

    fn java_client(&self) -> Option<Arc<dyn JavaClient>> {
        self.0.executor.loader.java.clone()
    }

    fn java_names(&self) -> JavaNames {
        JavaNames::new(self)
    }
}

fn service_behind(object: &Reference) -> Option<Arc<Service>> {
    Service::owning(&Facet::innermost(object)?).cloned()
}
