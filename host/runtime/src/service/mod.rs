//! Services: a descriptor, the instances of it that are running, and the one way a call reaches them.
//!
//! `call.rs` has the whole way of a call, and `loader.rs` that of code.

mod activation;
mod activity;
mod alarms;
mod arguments;
mod call;
mod call_context;
mod deadlock;
mod effects;
mod exchange;
mod executor;
mod facet;
mod guest_context;
mod handle;
mod imports;
mod instance;
mod java;
mod lifecycle;
mod limiter;
mod loaded;
mod loader;
mod objects;
mod outbound;
mod parcels;
mod peers;
mod placement;
mod pool;
mod rates;
mod replay;
mod shared;
mod version;

use std::{
    collections::HashMap,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    time::Instant,
};

use farcall_client::{Client, Reference, hosting::prelude::*};
use farcall_wire::{
    Contract, Error, ErrorKind, ObjectId, Result,
    protocol::{Budget, Charge},
};
use parking_lot::{Mutex, RwLock};

pub(crate) use self::{
    activity::Activity,
    alarms::handler_of,
    executor::Executor,
    facet::Facet,
    imports::{names, needs_link},
    limiter::InstanceLimiter,
    loaded::contract_of,
    loader::{FetchedCode, Loader},
    objects::{ResourceObject, gone},
    parcels::Parcels,
    placement::Router,
    version::{Spec, Version},
};
pub use self::{
    java::{JavaClient, JavaServer, JavaService, STUB_OPTION},
    peers::{Peer, Peers, is_tls_alert},
};
use self::{
    lifecycle::Subscribers,
    objects::{ServiceObject, ServiceRef},
    pool::Pool,
    shared::STOP_GRACE,
};
use crate::{
    base::{Mode, meter::Meter, scheduler::Runner},
    tenant::{access::CallerRates, groups::Account},
};

pub(crate) struct Service {
    pub(crate) id: ObjectId,
    pub(crate) activity: Arc<Activity>,
    executor: Arc<Executor>,
    /// The account of its group, which a rebind cannot change.
    pub(crate) account: Arc<Account>,
    runner: Arc<Runner>,
    rates: CallerRates,
    /// Whether it has a list of callers. A call to a public service then needs no lock to be admitted.
    is_limited: AtomicBool,
    version: RwLock<Arc<Version>>,
    message_limit: AtomicUsize,
    closed: AtomicBool,
    is_bound: AtomicBool,
    /// For calls with no key.
    pool: Arc<Pool>,
    /// A key's pool lasts while it has an instance or a call.
    keyed: Mutex<HashMap<Arc<str>, Weak<Pool>>>,
    /// Set for a parcel's sandbox, which uses the memory and time of the instance that opened it.
    /// The charge is for the sandbox itself.
    parent_budget: Option<(Budget, Charge)>,
    service_ref: Mutex<Weak<ServiceRef>>,
    subscribers: Mutex<Subscribers>,
}

impl Service {
    /// The addresses at which its clients' Java objects may be called.
    pub(crate) fn peers(&self) -> Peers {
        let version = self.version();
        Peers::new(&self.executor.loader, &version.spec, version.identity.clone())
    }

    /// Counts a call that a door has refused before it came here.
    pub(crate) fn count_refusal(&self) {
        drop(self.activity.time_call());
    }

    pub(crate) fn new(executor: Arc<Executor>, id: ObjectId, version: Arc<Version>) -> Arc<Self> {
        let (usage, Spec { group, name, .. }) = (&executor.tenants.usage, &version.spec);
        let meter = usage.meter(group, name);
        executor.states.forget_cached(version.spec.state);
        let service = Self::with_parent_budget(executor.clone(), id, version.clone(), meter, None);
        usage.watch(group, name, service.activity.clone());
        service
    }

    fn with_parent_budget(
        executor: Arc<Executor>,
        id: ObjectId,
        version: Arc<Version>,
        meter: Arc<Meter>,
        parent_budget: Option<(Budget, Charge)>,
    ) -> Arc<Self> {
        let account = executor.tenants.groups.account(&version.spec.group);
        Arc::new_cyclic(|service| Self {
            id,
            activity: Arc::new(Activity::within(
                &account.memory,
                // What a parcel and its opener pass each other is no caller's traffic.
                if parent_budget.is_some() { Arc::default() } else { meter.clone() },
            )),
            runner: Runner::new(executor.scheduler.clone(), account.share.clone(), meter),
            rates: CallerRates::new(version.limits().rate),
            account,
            is_limited: AtomicBool::new(version.spec.callers.is_some()),

            executor,
            message_limit: AtomicUsize::new(version.limits().message),
            closed: AtomicBool::new(false),
            is_bound: AtomicBool::new(false),
            pool: Pool::new(service.clone(), None, version.clone()),
            version: RwLock::new(version),
            keyed: Mutex::default(),
            parent_budget,
            service_ref: Mutex::default(),
            subscribers: Mutex::default(),
        })
    }

    pub(crate) fn reference(self: &Arc<Self>) -> Reference {
        Reference::with_id(self.id, ServiceObject(self.service_ref()))
    }

    /// A reference that other connections can find by its id, for a service that no registry has.
    pub(crate) fn export(self: &Arc<Self>) -> Reference {
        Reference::export(ServiceObject(self.service_ref()))
    }

    /// The service that `reference` stands for, if it is one of this process.
    pub(crate) fn of(reference: &Reference) -> Option<&Arc<Self>> {
        Some(&reference.downcast::<ServiceObject>()?.0.service)
    }

    /// The service of this process that `object` is, or is a key or a resource of.
    pub(crate) fn owning(object: &Reference) -> Option<&Arc<Self>> {
        let object = object.without_key();
        Self::of(object).or_else(|| object.downcast().map(ResourceObject::service))
    }

    pub(crate) fn version(&self) -> Arc<Version> {
        self.version.read().clone()
    }

    /// Loads the current version's code, if that has not been done.
    pub(crate) async fn load_contract(&self) -> Result<Arc<Contract>> {
        Ok(self.version().load(&self.executor.loader).await?.contract.clone())
    }

    /// The client of the host that runs it.
    pub(crate) fn client(&self) -> &Client {
        &self.executor.client
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.closed.load(SeqCst)
    }

    /// Whether a host that began to stop `since` has calls to wait for. One that it has passed on may
    /// wait for ever at its owner, so those get only as long as a plain call takes.
    pub(crate) fn is_busy(&self, since: Instant) -> bool {
        let is_patient =
            || since.elapsed() < self.version().limits().call_time.saturating_add(STOP_GRACE);
        (self.account.forwarded.used() > 0 && is_patient())
            || self.pools().iter().any(|pool| pool.is_busy())
    }

    fn pool_for(self: &Arc<Self>, key: Option<&str>) -> Result<Arc<Pool>> {
        // Held so that a rebind finds every pool that has the old version.
        let version = self.version.read();
        match (key, version.spec.mode == Mode::PerKey) {
            _ if self.closed.load(SeqCst) => Err(objects::gone()),
            (None, false) => Ok(self.pool.clone()),
            (Some(_), false) => Err(no_keys()),
            (None, true) => Err(ErrorKind::NoSuchObject
                .error("the service has one object for each key, and the call names no key")
                .with_help("call it as NAME?key=K, or through stub.key(k)")),
            (Some(key), true) => {
                let mut keyed = self.keyed.lock();
                Ok(keyed.get(key).and_then(Weak::upgrade).unwrap_or_else(|| {
                    let key: Arc<str> = key.into();
                    let pool = Pool::new(Arc::downgrade(self), Some(key.clone()), version.clone());
                    keyed.insert(key, Arc::downgrade(&pool));
                    pool
                }))
            }
        }
    }

    /// A pool for `key` has been dropped. Another may have taken its place.
    fn forget_key(&self, key: &str) {
        let mut keyed = self.keyed.lock();
        if keyed.get(key).is_some_and(|pool| pool.strong_count() == 0) {
            keyed.remove(key);
        }
    }

    fn pools(&self) -> Vec<Arc<Pool>> {
        let keyed: Vec<_> = self.keyed.lock().values().filter_map(Weak::upgrade).collect();
        [self.pool.clone()].into_iter().chain(keyed).collect()
    }

    fn service_ref(self: &Arc<Self>) -> Arc<ServiceRef> {
        let mut current = self.service_ref.lock();
        current.upgrade().unwrap_or_else(|| {
            let service_ref = Arc::new(ServiceRef { service: self.clone() });
            *current = Arc::downgrade(&service_ref);
            service_ref
        })
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        // The limiter holds the pools of instances that may be stopped, and would keep them running.
        self.pools().iter().for_each(|pool| pool.close());
    }
}

fn no_keys() -> Error {
    ErrorKind::NoSuchObject
        .error("the object has no keys")
        .with_help("leave the key out, or bind the service with --mode per-key")
}
