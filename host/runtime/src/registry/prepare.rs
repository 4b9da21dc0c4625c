//! From a descriptor to a version that is known to link. Nothing is changed until it does.

use std::{collections::BTreeMap, sync::Arc};

use farcall_bindgen::World;
use farcall_client::hosting::random_id;
use farcall_wire::{Contract, Error, ErrorKind, Name, ObjectId, Result};

use super::{
    Descriptor, compatibility, descriptor::Code, domains, java_map::check_java_map, java_server,
    record, terms, timers::check_schedules,
};
use crate::{
    base::{GroupName, Mode, files::blocking},
    codebase::{Codebase, Progress, Trusted},
    policy::{Policy, ServiceLink},
    sandbox::{Compiled, check_world_size},
    service::{FetchedCode, Loader, STUB_OPTION, Spec, Version, contract_of, handler_of},
    store::Store,
    tenant::{
        Tenants,
        groups::{budgets, members},
    },
};

const MAX_WORLDS: usize = 64;
const MAX_SETTINGS_BYTES: usize = 1 << 20;

/// Who asks for a bind, which decides whether the host's own files may be named.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Requester {
    Embedder,
    Remote,
}

pub(super) struct Preparer {
    pub(super) store: Arc<dyn Store>,
    pub(super) tenants: Arc<Tenants>,
    pub(super) loader: Arc<Loader>,
}

impl Preparer {
    /// Fetches, compiles and links a descriptor. `old` is the version that it replaces, whose options
    /// apply where `descriptor` gives none.
    pub(super) async fn prepare(
        &self,
        name: &Name,
        descriptor: &Descriptor,
        old: Option<&Version>,
        requester: Requester,
    ) -> Result<Arc<Version>> {
        let bound = Vec::from_iter(
            old.iter().flat_map(|old| old.spec.linked.values().chain([&old.spec.digest])).copied(),
        );
        let (state, group) = (old.map(|old| old.spec.state), &group_of(name, descriptor, old)?);
        let old = old.map(|old| &old.spec).filter(|_| !descriptor.is_whole);
        let known = self.tenants.groups.known(group);
        known.check_not_removed(group)?;
        descriptor
            .policy
            .iter()
            .try_for_each(|it| terms::check_links(group, known.settings(), it))?;
        let policy = descriptor.policy.as_ref().or(old.map(|old| &old.policy));
        let policy = self.tenants.groups.admit(group, policy)?;
        let (mode, instances) = sizing(descriptor, old)?;
        let restart = restarts(descriptor, old, mode)?;
        let settings = merged(old.map(|old| &old.settings), &descriptor.settings);
        let mut doors = merged(old.map(|old| &old.doors), &descriptor.doors);
        if let Some(listed) =
            descriptor.domains.as_deref().or(doors.get(domains::OPTION).map(|it| &**it))
        {
            doors.insert(domains::OPTION.to_owned(), domains::normalize(listed)?.into());
        }
        // A stub is the code of the bind that gave it, and no later one keeps it.
        let is_kept = |key: &str| key != STUB_OPTION || descriptor.doors.contains_key(key);
        doors.retain(|key, value| !value.is_empty() && is_kept(key));
        if doors.contains_key(STUB_OPTION)
            && (requester == Requester::Remote || !group.is_default())
        {
            return Err(ErrorKind::Denied
                .error("a stub is bound only by its server, through the Java door"));
        }
        let callers = terms::callers(&self.tenants, group, descriptor, old)?;
        if byte_size(&settings) + byte_size(&doors) > MAX_SETTINGS_BYTES {
            return Err(ErrorKind::Limit
                .error("the settings are over 1 MiB")
                .with_help("grant a folder, and put them in a file there"));
        }

        self.check_room(group, name).await?;
        let wit = old.and_then(|old| old.wit.as_ref());
        let (codebase, compiled) = match descriptor.java_server()? {
            Some(server) => {
                Box::pin(self.compile_interface(group, server, descriptor, wit)).await?
            }
            None => self.compile(group, descriptor, requester).await?,
        };
        // Code that the service runs already stays, whatever bound it was taken under.
        if !bound.contains(&compiled.digest) {
            check_world_size(&compiled.world)?;
        }
        let (contract, wit) = self.check_contract(group, descriptor, &compiled.world, wit).await?;
        let schedules = descriptor.schedules.as_ref().or(old.map(|old| &old.schedules));
        let schedules = check_schedules(schedules.map_or(&[], |it| it), &contract, mode).map_err(|error| {
            match descriptor.schedules {
                Some(_) => error,
                None => error.with_note("a rebind keeps the schedules; replace them with --schedule, or give --no-schedules"),
            }
        })?;
        let linked = self.fetch_links(group, &policy, descriptor, old, requester).await?;
        // These are held until they are linked, so that none is compiled twice.
        let mut checked = Vec::new();
        for (import, code) in linked.iter().filter(|(_, code)| !bound.contains(&code.digest())) {
            let compiled =
                self.loader.compiler.get(group, code.digest(), async { Ok(code.clone()) });
            let compiled = compiled.await.map_err(|error| error.at(import))?;
            check_world_size(&compiled.world).map_err(|error| error.at(import))?;
            checked.push(compiled);
        }

        let state = match state {
            Some(state) => state,
            None => self.state_for(name, group).await?,
        };
        let spec = Spec {
            name: name.clone(),
            group: group.clone(),
            codebase,
            digest: compiled.digest,
            linked: linked.iter().map(|(import, code)| (import.clone(), code.digest())).collect(),
            policy,
            settings,
            callers,
            unbound_from: None,
            doors,
            mode,
            instances,
            idle: descriptor.idle.unwrap_or(old.and_then(|old| old.idle)),
            restart,
            has_handler: handler_of(&compiled.world)?.is_some(),
            schedules,
            state,
            wit,
            interfaces: contract.kind().interfaces.clone(),
            supplied: merged(old.map(|old| &old.supplied), &descriptor.supplied),
        };
        let code = FetchedCode { compiled, contract: Some(contract), linked };
        java_server::check(&spec)?;
        let mut loaded = self.loader.link(&spec, code).await?;
        loaded.try_java_server().await;
        check_java_map(&spec.doors, &loaded.contract).await?;
        let permissions = loaded.permissions.clone();
        blocking(move || permissions.check()).await?;
        // A declared service is bound before the host listens, and so before its secrets can be stored.
        if !descriptor.is_whole {
            self.tenants.secrets.check(group, &spec.policy).await?;
        }
        for (import, object) in &descriptor.supplied {
            let contract = object.contract().await?;
            compatibility::check_supplied(import, &contract, loaded.imports_from(object))?;
        }
        Ok(Version::preloaded(spec, loaded))
    }

    /// Fails if `name` would be one more than `group` may have.
    pub(super) async fn check_room(&self, group: &GroupName, name: &Name) -> Result<()> {
        match self.tenants.groups.budgets(group).services {
            Some(limit) if !members::has_room(&*self.store, group, name, limit).await? => {
                Err(too_many(group, limit))
            }
            _ => Ok(()),
        }
    }

    /// The state that a new service gets: what was kept under its name in its group, or none yet.
    async fn state_for(&self, name: &Name, group: &GroupName) -> Result<ObjectId> {
        let kept = record::kept(&*self.store, name).await?;
        let own = kept.iter().find(|kept| kept.group == *group);
        Ok(own.map_or_else(random_id, |kept| kept.state))
    }

    /// Returns the codebase pinned, and its code compiled.
    async fn compile(
        &self,
        group: &GroupName,
        descriptor: &Descriptor,
        requester: Requester,
    ) -> Result<(Codebase, Arc<Compiled>)> {
        let (codebase, code) = self.fetch(group, descriptor, requester).await?;
        if matches!(descriptor.code, Code::Bytes(_)) {
            self.loader.resolver.store.put(group, &code).await?;
        }
        let compiled = self.loader.compiler.get(group, code.digest(), async {
            descriptor.progress.iter().for_each(|listener| listener(Progress::Compiling));
            Ok(code.clone())
        });
        Ok((codebase, compiled.await?))
    }

    /// As [`compile`](Self::compile), for a Java `server`, whose code is made of its WIT.
    async fn compile_interface(
        &self,
        group: &GroupName,
        server: Codebase,
        descriptor: &Descriptor,
        old_wit: Option<&String>,
    ) -> Result<(Codebase, Arc<Compiled>)> {
        let text = match old_wit.filter(|_| descriptor.wit.is_empty()) {
            _ if descriptor.doors.contains_key(STUB_OPTION) => java_server::NO_FUNCTIONS,
            _ if server.java_server().is_some_and(|url| url.name.is_empty()) => {
                return Err(ErrorKind::Codebase.error(format!("{server} names no object")).with_help("write rmi://HOST:PORT/NAME; `farcall list rmi://HOST:PORT` shows the names"));
            }
            Some(old) => old,
            None => java_server::only_world(&descriptor.wit)?,
        };
        let world = self.loader.compiler.read_wit(group, text).await?;
        check_world_size(&world)?;
        let code =
            Descriptor::from_bytes(blocking(move || java_server::component_of(&world)).await?);
        let (_, compiled) = self.compile(group, &code, Requester::Remote).await?;
        Ok((server.pinned(compiled.digest), compiled))
    }

    /// Builds the contract, and checks it against the world that is required and the WIT that describes it.
    /// Returns that WIT too: the descriptor's that fits best, or else `old_wit` if it is still true.
    async fn check_contract(
        &self,
        group: &GroupName,
        descriptor: &Descriptor,
        world: &World,
        old_wit: Option<&String>,
    ) -> Result<(Arc<Contract>, Option<String>)> {
        let (contract, compiler) = (contract_of(world, None), &self.loader.compiler);
        terms::check_world(group, &self.tenants.groups.settings(group), &contract).await?;
        if let Some(required) = &descriptor.required {
            let required = compiler.read_wit(group, required).await?;
            compatibility::check_required(&required, world, &contract)?;
        }
        if descriptor.wit.len() > MAX_WORLDS {
            return Err(ErrorKind::Limit
                .error(format!("the WIT has more than {MAX_WORLDS} worlds to choose from"))
                .with_help("give only the component's"));
        }
        let mut fits = Vec::new();
        for text in descriptor.wit.iter().chain(old_wit.filter(|_| descriptor.wit.is_empty())) {
            fits.push(match compiler.read_wit(group, text).await {
                Ok(described) => (
                    compatibility::distance(&described, world, &contract),
                    compatibility::check_documented(&described, &contract).map(|()| text),
                ),
                Err(error) => ([usize::MAX; 3], Err(error)),
            });
        }
        match fits.into_iter().min_by_key(|(distance, _)| *distance).map(|(_, fit)| fit) {
            Some(Ok(text)) => Ok((Arc::new(contract_of(world, Some(text))), Some(text.clone()))),
            Some(Err(error)) if !descriptor.wit.is_empty() => Err(error),
            _ => Ok((Arc::new(contract), None)),
        }
    }

    /// Fetches a descriptor's code under the rules of `group`, with its codebase pinned to the digest.
    pub(super) async fn fetch(
        &self,
        group: &GroupName,
        descriptor: &Descriptor,
        requester: Requester,
    ) -> Result<(Codebase, Trusted)> {
        let resolver = &self.loader.resolver;
        let fetch = |codebase: Codebase, options| async move {
            resolver.fetch(group, &codebase, options).await
        };
        let (codebase, code) =
            descriptor.fetch_with(requester == Requester::Embedder, fetch).await?;
        Ok((codebase, resolver.check_signed(group, code).await?))
    }

    /// Fetches what the policy links by codebase. A link in a policy that is kept keeps its code.
    async fn fetch_links(
        &self,
        group: &GroupName,
        policy: &Policy,
        descriptor: &Descriptor,
        old: Option<&Spec>,
        requester: Requester,
    ) -> Result<BTreeMap<String, Trusted>> {
        let mut linked = BTreeMap::new();
        for (import, link) in policy.services() {
            let ServiceLink::Codebase(urls) = link else { continue };
            let kept =
                old.filter(|_| descriptor.policy.is_none()).and_then(|old| old.linked.get(import));
            let codebase = Codebase::parse(urls)?;
            let pin = descriptor.linked.get(import).or(kept);
            let codebase = pin.map_or(codebase.clone(), |pin| codebase.pinned(*pin));
            let link = Descriptor { progress: descriptor.progress.clone(), ..codebase.into() };
            let fetched = self.fetch(group, &link, requester).await;
            linked.insert(import.clone(), fetched.map_err(|error| error.at(import))?.1);
        }
        Ok(linked)
    }
}

/// The group that a bind is for, where it replaces `old`.
pub(super) fn group_of(
    name: &Name,
    descriptor: &Descriptor,
    old: Option<&Version>,
) -> Result<GroupName> {
    let old = old.map(|old| &*old.spec.group);
    let group = descriptor.group.as_deref().or(old.filter(|_| !descriptor.is_whole));
    let group = group.unwrap_or(GroupName::DEFAULT);
    if old.is_some_and(|old| old != group) {
        return Err(ErrorKind::Denied
            .error(format!("`{name}` is another group's, and a service keeps its group"))
            .with_help("unbind it first; `farcall state export` and `import` can move its state"));
    }
    group.parse()
}

fn sizing(descriptor: &Descriptor, old: Option<&Spec>) -> Result<(Mode, Option<usize>)> {
    let mode = descriptor.mode.or(old.map(|old| old.mode)).unwrap_or_default();
    descriptor.instances.into_iter().try_for_each(|count| mode.check_instances(count))?;
    Ok((mode, descriptor.instances.or(old.and_then(|old| old.instances))))
}

fn restarts(descriptor: &Descriptor, old: Option<&Spec>, mode: Mode) -> Result<bool> {
    match descriptor.restart {
        Some(true) => mode.check_restart().map(|()| true),
        Some(false) => Ok(false),
        None => Ok(old.is_some_and(|old| old.restart) && mode.check_restart().is_ok()),
    }
}

fn byte_size(table: &BTreeMap<String, impl AsRef<str>>) -> usize {
    table.iter().map(|(key, value)| key.len() + value.as_ref().len()).sum()
}

fn merged<V: Clone>(
    old: Option<&BTreeMap<String, V>>,
    new: &BTreeMap<String, V>,
) -> BTreeMap<String, V> {
    old.into_iter().flatten().chain(new).map(|(key, value)| (key.clone(), value.clone())).collect()
}

pub(super) fn too_many(group: &GroupName, limit: usize) -> Error {
    ErrorKind::Limit
        .error(format!("group `{group}` has the {limit} services that it may, those whose state is kept included"))
        .with_help(budgets::help(group, "services", "remove one with `farcall unbind --purge`"))
}
