//! One descriptor of a service, and its code once that is loaded. A rebind makes a new version.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use farcall_client::{BoxFuture, Reference};
use farcall_wire::{Contract, Digest, Kind, Name, ObjectId, Result};
use tokio::sync::OnceCell;

use super::{Loader, loaded::Loaded};
use crate::{
    base::{GroupName, Mode, machine::cores},
    codebase::Codebase,
    policy::{Limits, Policy},
    tenant::access::{AccessList, Callers},
};

/// How long a key's instance stays without a call, unless `idle` is set.
const KEY_IDLE: Duration = Duration::from_secs(300);
/// A `per-call` service's calls mostly wait for something else, so it runs more than there are cores.
const PER_CALL_INSTANCES: usize = 64;
const MIN_POOL: usize = 4;

/// A service's descriptor, fully resolved.
#[derive(Clone)]
pub(crate) struct Spec {
    pub(crate) name: Name,
    pub(crate) group: GroupName,
    pub(crate) codebase: Codebase,
    pub(crate) digest: Digest,
    pub(crate) policy: Policy,
    pub(crate) settings: BTreeMap<String, String>,
    pub(crate) mode: Mode,
    pub(crate) instances: Option<usize>,
    pub(crate) idle: Option<Duration>,
    pub(crate) restart: bool,
    /// Whether it exports a handler for alarms.
    pub(crate) has_handler: bool,
    /// The text of each of its schedules.
    pub(crate) schedules: Vec<String>,
    /// Names its durable state, which outlasts a rebind.
    pub(crate) state: ObjectId,
    /// WIT with doc comments, in place of the component's own.
    pub(crate) wit: Option<String>,
    /// The code that the policy's `{ codebase = … }` links stood for at bind.
    pub(crate) linked: BTreeMap<String, Digest>,
    /// The callers that are allowed, or `None` for a public service.
    pub(crate) callers: Option<Callers>,
    /// The name that it had, if it has been unbound and stays only for its grants.
    pub(crate) unbound_from: Option<Name>,
    /// What front doors need to know of it.
    pub(crate) doors: BTreeMap<String, Arc<str>>,
    /// What it exports, known without loading it.
    pub(crate) interfaces: Vec<String>,
    /// An embedder's objects for its imports. They last as long as the process.
    pub(crate) supplied: BTreeMap<String, Reference>,
}

impl Spec {
    pub(crate) fn is_keyed(&self) -> bool {
        self.mode == Mode::PerKey
    }

    /// Whether its alarms ring. Otherwise any that it has are paused.
    pub(crate) fn has_alarms(&self) -> bool {
        self.has_handler && self.policy.allows_state() && self.unbound_from.is_none()
    }

    /// Whether it must run on one host, or on one for each key.
    pub(crate) fn needs_owner(&self) -> bool {
        matches!(self.mode, Mode::Single | Mode::PerKey) || self.policy.allows_state()
    }

    /// Stands for this service with this code and policy, under whatever name.
    pub(crate) fn fingerprint(&self) -> Digest {
        Digest::of(format!("{} {} {}", self.state, self.digest, self.policy.to_toml()).as_bytes())
    }

    pub(crate) fn access_list(&self) -> AccessList<'_> {
        AccessList {
            name: &self.name,
            group: &self.group,
            callers: self.callers.as_ref(),
            is_unbound: self.unbound_from.is_some(),
        }
    }
}

pub(crate) struct Version {
    pub(crate) spec: Spec,
    pub(super) pool_size: usize,
    /// Its address tells this version from any other, for as long as a copy is held.
    pub(super) identity: Arc<u8>,
    loaded: OnceCell<Arc<Loaded>>,
}

impl Version {
    pub(crate) fn new(spec: Spec) -> Arc<Self> {
        let pool_size = match spec.mode {
            Mode::Single | Mode::PerKey => 1,
            Mode::Pool => spec.instances.unwrap_or_else(|| cores().max(MIN_POOL)),
            Mode::PerCall => spec.instances.unwrap_or(PER_CALL_INSTANCES),
        };
        Arc::new(Self { spec, pool_size, identity: Arc::default(), loaded: OnceCell::new() })
    }

    /// A version whose code has been loaded already.
    pub(crate) fn preloaded(spec: Spec, loaded: Loaded) -> Arc<Self> {
        let version = Self::new(spec);
        _ = version.loaded.set(Arc::new(loaded));
        version
    }

    /// Loads and links the code, the first time that it is needed.
    pub(crate) async fn load(&self, loader: &Loader) -> Result<&Arc<Loaded>> {
        if let Some(loaded) = self.loaded.get() {
            return Ok(loaded);
        }
        let load = async || loader.load(&self.spec).await.map(Arc::new);
        let loading: BoxFuture<'_, _> = Box::pin(self.loaded.get_or_try_init(load));
        loading.await
    }

    /// Until the code is loaded, this has the interfaces and none of their functions.
    pub(crate) fn contract(&self) -> Arc<Contract> {
        let unloaded = || {
            let kind = Kind { resource: None, interfaces: self.spec.interfaces.clone() };
            Contract::new(kind, Vec::new(), "".into())
        };
        self.loaded.get().map_or_else(|| Arc::new(unloaded()), |loaded| loaded.contract.clone())
    }

    /// Whether it runs many calls in one instance. That is not known until it is loaded.
    pub(super) fn is_concurrent(&self) -> bool {
        self.loaded.get().is_some_and(|loaded| loaded.program.is_concurrent)
    }

    pub(super) fn limits(&self) -> &Limits {
        self.spec.policy.limits()
    }

    /// How long an instance stays without a call, if it is one that may be stopped.
    pub(super) fn idle_time(&self) -> Option<Duration> {
        self.spec.idle.or(self.spec.is_keyed().then_some(KEY_IDLE))
    }

    pub(super) fn reuses_instances(&self) -> bool {
        self.spec.mode != Mode::PerCall
    }
}
