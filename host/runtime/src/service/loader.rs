//! Code's way from a descriptor to a [`Loaded`] version: fetch, check the signature, compile, link.
//!
//! A bind has done the first steps to check its descriptor, and hands their result on as [`FetchedCode`].
//! A service that wakes from the store starts from its [`Spec`] alone. Either way each step runs once.

use std::{collections::BTreeMap, future::ready, sync::Arc, time::Duration};

use farcall_bindgen::{World, java::MAP_OPTION};
use farcall_client::{
    Client, Reference,
    hosting::{prelude::*, random_id},
};
use farcall_wire::{Contract, ErrorKind, Name, Result, Target};

use super::{
    JavaClient, JavaServer, Peers, STUB_OPTION, Spec, Version, contract_of,
    imports::{Route, names},
    loaded::Loaded,
    parcels::LinkedCode,
};
use crate::{
    base::{GroupName, Mode, files::blocking},
    codebase::{Codebase, Resolver, Trusted},
    net::{Network, host_key::HostKey},
    policy::{Policy, ServiceLink},
    sandbox::{Compiled, Compiler, Permissions, worker::Workers},
    tenant::Tenants,
};

pub(crate) struct Loader {
    pub(crate) resolver: Arc<Resolver>,
    pub(crate) compiler: Compiler,
    pub(crate) workers: Workers,
    pub(crate) java: Option<Arc<dyn JavaClient>>,
    pub(super) network: Arc<Network>,
    pub(super) host_key: Arc<HostKey>,
    pub(super) tenants: Arc<Tenants>,
    /// The host's client, through which links reach other services.
    client: Client,
}

/// All of a service's code, ready to link.
pub(crate) struct FetchedCode {
    pub(crate) compiled: Arc<Compiled>,
    /// The service's contract, if it has been built already.
    pub(crate) contract: Option<Arc<Contract>>,
    /// The code for each import that the policy links to a codebase.
    pub(crate) linked: BTreeMap<String, Trusted>,
}

impl Loader {
    pub(crate) fn new(
        resolver: Arc<Resolver>,
        compiler: Compiler,
        workers: Workers,
        java: Option<Arc<dyn JavaClient>>,
        (network, host_key): (Arc<Network>, Arc<HostKey>),
        tenants: Arc<Tenants>,
        client: Client,
    ) -> Arc<Self> {
        Arc::new(Self { resolver, compiler, workers, java, network, host_key, tenants, client })
    }

    /// Loads a service that has been bound.
    pub(super) async fn load(&self, spec: &Spec) -> Result<Loaded> {
        self.check_not_stopped(spec)?;
        let compiled = self.compiled(spec).await?;
        let mut linked = BTreeMap::new();
        for (import, link) in spec.policy.services() {
            if let (ServiceLink::Codebase(urls), Some(digest)) = (link, spec.linked.get(import)) {
                let pinned = Codebase::parse(urls)?.pinned(*digest);
                linked
                    .insert(import.clone(), self.resolver.fetch_bound(&spec.group, &pinned).await?);
            }
        }
        self.link(spec, FetchedCode { compiled, contract: None, linked }).await
    }

    fn check_not_stopped(&self, spec: &Spec) -> Result<()> {
        let (Spec { name, group, .. }, known) = (spec, self.tenants.groups.known(&spec.group));
        if known.stored.stopped.is_empty() || !known.stored.stopped.contains(&spec.fingerprint()) {
            return Ok(());
        }
        Err(ErrorKind::Denied
            .error(format!("`{name}` has been stopped: it is over the ceiling of group `{group}`, or lacks its world"))
            .with_help("`farcall logs` says how; rebind it with code and a --policy that fit"))
    }

    fn check_async_is_allowed(&self, group: &GroupName) -> Result<()> {
        if group.is_default() || self.tenants.groups.settings(group).allows_async {
            return Ok(());
        }
        Err(ErrorKind::Denied
            .error(format!("the component has async functions, streams or futures, which group `{group}` may not run"))
            .with_note("wasmtime makes no security releases for faults in WASI 0.3 alone")
            .with_help("to allow them, the operator adds to the group's settings:  async = true"))
    }

    /// Removes what this host holds of the code of `group`, which has no service left.
    pub(crate) async fn forget(&self, group: &GroupName) -> Result<()> {
        self.workers.forget(group);
        self.compiler.forget(group).await;
        self.resolver.store.remove_group(group).await
    }

    /// The compiled code of a service that has been bound. Its component is read only if that is needed.
    pub(crate) async fn compiled(&self, spec: &Spec) -> Result<Arc<Compiled>> {
        let (group, pinned) = (&spec.group, spec.codebase.pinned(spec.digest));
        let fetch = self.resolver.fetch_bound(group, &pinned);
        if self.tenants.groups.settings(group).trusted_keys.is_empty() {
            return self.compiler.get(group, spec.digest, fetch).await;
        }
        // The keys may have changed since it was compiled, so the signature is checked in any case.
        self.compiler.get(group, spec.digest, ready(Ok(fetch.await?))).await
    }

    /// Links `code` against the policy and the supplied objects of `spec`, and its group's links.
    pub(crate) async fn link(&self, spec: &Spec, mut code: FetchedCode) -> Result<Loaded> {
        let mut links = BTreeMap::new();
        for (import, link) in spec.policy.services() {
            let route = match link {
                ServiceLink::Target { to, notify } => {
                    let service = self.link_to_service(spec, to.parse()?);
                    if *notify { Route::Listener(service) } else { Route::Object(service) }
                }
                ServiceLink::Codebase(urls) => {
                    let unpinned =
                        || ErrorKind::Codebase.error(format!("no code was recorded for {import}"));
                    let linked = code.linked.get(import).ok_or_else(unpinned)?;
                    Route::Code(self.link_to_code(spec, urls, linked).await?)
                }
            };
            links.insert(import.clone(), route);
        }
        let group = self.tenants.groups.settings(&spec.group);
        let of_group = group.links.iter().map(|(import, target)| {
            Ok((import, Route::GroupLink(self.client.lazily(target.parse()?, Duration::ZERO))))
        });
        let supplied =
            spec.supplied.iter().map(|(import, it)| Ok((import, Route::Object(it.clone()))));
        for (import, route) in of_group.chain(supplied).collect::<Result<Vec<_>>>()? {
            links.retain(|key: &String, _| !names(key, import) && !names(import, key));
            links.insert(import.clone(), route);
        }
        if let Some(world) = group.world.clone() {
            let own = spec.wit.as_ref().unwrap_or(&code.compiled.world.wit).clone();
            // WIT that cannot be read is described as it is.
            if let Ok(wit) = blocking(move || World::with_docs(&own, &world)).await {
                code.contract = Some(Arc::new(contract_of(&code.compiled.world, Some(&wit))));
            }
        }
        let mut loaded = self.assemble(spec, &spec.name, code, links).await?;
        if let Some(url) = spec.codebase.java_server().cloned() {
            let client = self.java.clone().ok_or_else(|| {
                ErrorKind::Codebase
                    .error("this host cannot call Java servers")
                    .with_help("bind it at `farcall serve`; an embedder calls farcall_gateway::jrmp::call_java_servers")
            })?;
            let (peers, stub) =
                (Peers::of_server(self, spec), spec.doors.get(STUB_OPTION).cloned());
            peers.admit(&url.host, url.port)?;
            let (contract, map) =
                (loaded.contract.clone(), spec.doors.get(MAP_OPTION).cloned().unwrap_or_default());
            let opened =
                blocking(move || client.open(JavaServer { url, stub, contract, map, peers })).await;
            loaded.java = Some(opened.map_err(|error| error.at("the Java map"))?);
            // They are of what a guest would do.
            loaded.warnings.clear();
        }
        Ok(loaded)
    }

    /// Loads code with no capabilities, under the limits of the service `name` that runs it.
    pub(super) async fn sandboxed(
        &self,
        name: &Name,
        group: &GroupName,
        policy: &Policy,
        compiled: Arc<Compiled>,
    ) -> Result<Arc<Version>> {
        let spec = Spec {
            name: format!("{name} (code {:.8})", compiled.digest.hex())
                .parse()
                .unwrap_or_else(|_| name.clone()),
            group: group.clone(),
            codebase: compiled.digest.into(),
            digest: compiled.digest,
            policy: policy.limits_alone(),
            settings: BTreeMap::new(),
            mode: Mode::Single,
            instances: None,
            idle: None,
            restart: false,
            has_handler: false,
            schedules: Vec::new(),
            state: random_id(),
            wit: None,
            linked: BTreeMap::new(),
            callers: None,
            unbound_from: None,
            doors: BTreeMap::new(),
            interfaces: Vec::new(),
            supplied: BTreeMap::new(),
        };
        let code = FetchedCode { compiled, contract: None, linked: BTreeMap::new() };
        let loaded = self.assemble(&spec, name, code, BTreeMap::new()).await?;
        Ok(Version::preloaded(spec, loaded))
    }

    fn link_to_service(&self, spec: &Spec, target: Target) -> Reference {
        // Only a tenant's links are held to the addresses that its policy opens.
        let host = target.address.as_ref().filter(|_| !spec.group.is_default());
        let fenced = host.map(|host| spec.policy.link_reach(host).fence(&self.client));
        // There are no retries: a guest hears at once that a host is away, and decides for itself.
        fenced.as_ref().unwrap_or(&self.client).lazily(target, Duration::ZERO)
    }

    async fn link_to_code(
        &self,
        importer: &Spec,
        urls: &[String],
        code: &Trusted,
    ) -> Result<Arc<LinkedCode>> {
        let Spec { name, group, policy, .. } = importer;
        let compiled = self.compiler.get(group, code.digest(), ready(Ok(code.clone()))).await?;
        let version = self.sandboxed(name, group, policy, compiled).await?;
        Ok(LinkedCode::new(version, &Codebase::parse(urls)?.pinned(code.digest()), code))
    }

    /// `owner` is the service whose log the code writes to.
    async fn assemble(
        &self,
        spec: &Spec,
        owner: &Name,
        code: FetchedCode,
        links: BTreeMap<String, Route>,
    ) -> Result<Loaded> {
        if code.compiled.world.is_concurrent {
            self.check_async_is_allowed(&spec.group)?;
        }
        let placement = self.workers.placement(&spec.group)?;
        let permissions = Permissions::new(
            self.tenants.log_of(owner, &spec.group).labelled(&spec.name),
            &spec.policy,
            &spec.settings,
            self.network.clone(),
            self.tenants.groups.account(&spec.group),
            self.tenants.usage.meter(&spec.group, owner),
            Some(self.tenants.secrets.reader(&spec.group)),
        )?;
        let loaded = if code.compiled.is_quick_to_link(spec.mode == Mode::PerCall) {
            Loaded::new(spec, code, &links, permissions, placement)?
        } else {
            let spec = spec.clone();
            blocking(move || Loaded::new(&spec, code, &links, permissions, placement)).await?
        };
        loaded.program.prepare().await?;
        Ok(loaded)
    }
}
