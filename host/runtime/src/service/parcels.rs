//! Opens parcels: checks `allow.code`, gets the code, and runs it in a sandbox with no capabilities,
//! on its opener's memory and time.
//!
//! A parcel's code is never stored or shared with another service. A caller could otherwise fill the
//! disk, or name an allowed URL for code that only some other service was allowed to fetch.

use std::{
    collections::{HashMap, VecDeque},
    sync::{Arc, OnceLock},
};

use farcall_client::{
    BoxFuture, Call, Client, Parcel, Reference,
    hosting::{Opener, prelude::*, random_id},
};
use farcall_wire::{
    Contract, Digest, Error, ErrorKind, Name, Reason, Result, protocol::Budget, text::Escaped,
};
use futures_util::{FutureExt, future::Shared};
use parking_lot::Mutex;

use super::{Executor, Service, Version};
use crate::{
    base::{GroupName, files::blocking},
    codebase::{Codebase, FetchOptions, Resolver, Verified},
    policy::{Limits, Policy, line},
};

/// Different components that one service keeps compiled, or is getting.
const MAX_CODES: usize = 16;
/// What a sandbox is charged beyond its memories and tables.
const SANDBOX_COST: usize = 256 << 10;

type Loading = Shared<BoxFuture<'static, Result<Arc<Version>>>>;

/// The code that one policy may open.
pub(crate) struct ParcelCode {
    name: Name,
    group: GroupName,
    policy: Arc<Policy>,
    linked: Vec<Arc<LinkedCode>>,
    to_peers: OnceLock<Client>,
    /// The code that was loaded lately, with the most recently used at the back.
    recent: Mutex<VecDeque<(Digest, Loading)>>,
}

/// The parcels of one instance, or of one client.
pub(crate) struct Parcels {
    pub(super) executor: Arc<Executor>,
    code: Arc<ParcelCode>,
    memory: Budget,
    /// The instances that serve the plain functions of linked code.
    private: Mutex<HashMap<Digest, Reference>>,
}

/// What an import is linked to by `{ codebase = … }`.
pub(super) struct LinkedCode {
    version: Arc<Version>,
    urls: Vec<String>,
    source: Reference,
}

impl Parcels {
    /// Parcels get three quarters of `memory` at most, so that they cannot leave their opener none.
    pub(crate) fn within(
        executor: Arc<Executor>,
        code: Arc<ParcelCode>,
        memory: &Budget,
    ) -> Arc<Self> {
        let share = usize::try_from(code.policy.limits().memory / 4 * 3).unwrap_or(usize::MAX);
        Arc::new(Self { executor, code, memory: memory.share(share), private: Mutex::default() })
    }

    /// What opens the parcels of a client, which share the limits of `policy`.
    pub(crate) fn opener_for_client(executor: Arc<Executor>, policy: Policy) -> Result<Opener> {
        let memory = Budget::new(usize::try_from(policy.limits().memory).unwrap_or(usize::MAX));
        Ok(Self::within(executor, ParcelCode::of_client("client".parse()?, policy), &memory)
            .opener())
    }

    pub(super) fn limits(&self) -> &Limits {
        self.code.policy.limits()
    }

    pub(super) fn client(&self) -> &Client {
        &self.executor.client
    }

    /// Puts a reference that was handed over under this policy, in place of any other's.
    pub(super) fn adopt(self: &Arc<Self>, reference: Reference) -> Reference {
        if let Some(parcel) = reference.as_parcel() {
            return parcel.opened_by(self.opener());
        }
        let client = self.code.to_peers.get_or_init(|| self.code.policy.to_peers(self.client()));
        reference.shortened(client, |home| {
            let allowed = self.code.policy.allows_peer(home);
            if !allowed && let Some(line) = line::peer(home) {
                tracing::debug!(service = %self.code.name, "calls to {home} go through whoever handed it over; {}", line::help(&line));
            }
            allowed
        })
    }

    pub(crate) fn opener(self: &Arc<Self>) -> Opener {
        let parcels = self.clone();
        Arc::new(move |parcel, chain| Box::pin(parcels.clone().open(parcel, chain)))
    }

    /// Whether the policy lets `parcel` be opened.
    pub(super) fn check(&self, parcel: &Parcel) -> Result<()> {
        let code = &self.code;
        let from_caller = parcel.source().is_some() && code.policy.allows_code_from_caller();
        if from_caller
            || code.linked(parcel.digest()).is_some()
            || parcel.urls().iter().any(|url| code.policy.allows_code_url(url))
        {
            return Ok(());
        }
        Err(refusal(parcel.urls().first().map(String::as_str), parcel.source().is_some()))
    }

    /// The one instance of `code` that serves this opener's calls to its plain functions.
    pub(super) fn private_service(&self, code: &LinkedCode) -> Result<Reference> {
        let mut private = self.private.lock();
        if let Some(service) = private.get(&code.version.spec.digest) {
            return Ok(service.clone());
        }
        let service = self.sandbox(code.version.clone())?;
        private.insert(code.version.spec.digest, service.clone());
        Ok(service)
    }

    async fn open(self: Arc<Self>, parcel: Parcel, chain: Vec<u64>) -> Result<Reference> {
        self.check(&parcel)?;
        let version = match self.code.linked(parcel.digest()) {
            Some(linked) => linked.version.clone(),
            None => self.code.load(&self.executor, &parcel)?.await?,
        };
        let mut make = Call::new(parcel.signature().clone(), parcel.arguments().clone());
        make.routing_mut().chain = chain;
        Ok(self.sandbox(version)?.call(make).await?.result.reference(0)?.clone())
    }

    fn sandbox(&self, version: Arc<Version>) -> Result<Reference> {
        let charge = self.memory.charge(SANDBOX_COST).ok_or_else(|| {
            ErrorKind::Limit.error("there is no memory left to open another parcel in").with_reason(Reason::OutOfMemory).with_help(
                "drop the ones that are done with, or raise `memory` under [limits] in the policy",
            )
        })?;
        let (executor, budget) = (self.executor.clone(), Some((self.memory.clone(), charge)));
        let meter = executor.tenants.usage.meter(&self.code.group, &self.code.name);
        Ok(Service::with_parent_budget(executor, random_id(), version, meter, budget).reference())
    }
}

impl ParcelCode {
    pub(super) fn new(
        name: Name,
        group: GroupName,
        policy: Policy,
        linked: Vec<Arc<LinkedCode>>,
    ) -> Arc<Self> {
        let (policy, to_peers, recent) = (Arc::new(policy), OnceLock::new(), Mutex::default());
        Arc::new(Self { name, group, policy, linked, to_peers, recent })
    }

    /// For a client, which has no imports.
    pub(crate) fn of_client(name: Name, policy: Policy) -> Arc<Self> {
        Self::new(name, GroupName::default(), policy, Vec::new())
    }

    fn linked(&self, digest: Digest) -> Option<&LinkedCode> {
        self.linked.iter().map(|code| &**code).find(|code| code.version.spec.digest == digest)
    }

    /// The work goes on if the caller's time runs out, so that a second try finds it done.
    fn load(self: &Arc<Self>, executor: &Arc<Executor>, parcel: &Parcel) -> Result<Loading> {
        let mut recent = self.recent.lock();
        let outcome = |loading: &Loading| loading.clone().now_or_never();
        recent.retain(|(_, loading)| !matches!(outcome(loading), Some(Err(_))));
        let known = recent.iter().position(|(digest, _)| *digest == parcel.digest());
        if known.is_none() && recent.len() == MAX_CODES {
            let unused = recent.iter().position(|(_, loading)| outcome(loading).is_some());
            let busy = || {
                ErrorKind::Overloaded
                    .error(format!("the code of {MAX_CODES} other parcels is still being fetched"))
            };
            recent.remove(unused.ok_or_else(busy)?);
        }
        let loading = known
            .and_then(|at| recent.remove(at))
            .map(|(_, loading)| loading)
            .unwrap_or_else(|| {
                let task =
                    executor.runtime.spawn(self.clone().compile(executor.clone(), parcel.clone()));
                let lost =
                    |_| Err(ErrorKind::Codebase.error("the parcel's code could not be compiled"));
                task.map(move |joined| joined.unwrap_or_else(lost)).boxed().shared()
            });
        recent.push_back((parcel.digest(), loading.clone()));
        Ok(loading)
    }

    async fn compile(
        self: Arc<Self>,
        executor: Arc<Executor>,
        parcel: Parcel,
    ) -> Result<Arc<Version>> {
        // The fetch gets several times a call's time, since all who send this code share it.
        let timeout = self.policy.limits().call_time.saturating_mul(3);
        let fetched =
            tokio::time::timeout(timeout, self.fetch(&executor.loader.resolver, &parcel)).await;
        let code = fetched.map_err(|_| {
            ErrorKind::Codebase
                .error(format!("the parcel's code did not arrive within {timeout:?}"))
        })??;
        let loader = &executor.loader;
        let code = loader.resolver.check_signed(&self.group, code).await?;
        let compiled = loader.compiler.once(&self.group, code).await?;
        loader.sandboxed(&self.name, &self.group, &self.policy, compiled).await
    }

    async fn fetch(&self, resolver: &Resolver, parcel: &Parcel) -> Result<Verified> {
        let source = parcel.source().filter(|_| self.policy.allows_code_from_caller());
        let allowed: Vec<_> =
            parcel.urls().iter().filter(|url| self.policy.allows_code_url(url)).collect();
        let policy = self.policy.clone();
        let allow = move |url: &str| match policy.allows_code_url(url) {
            true => Ok(policy.code_reach(url)),
            false => Err(refusal(Some(url), false)),
        };
        let options = FetchOptions { allow: Some(Arc::new(allow)), ..FetchOptions::default() };
        let from_url = async {
            let pinned = Codebase::parse(allowed)?.pinned(parcel.digest());
            resolver.fetch_transient(&self.group, &pinned, &options).await
        };
        let source = match (from_url.await, source) {
            (Err(_), Some(source)) => source,
            (outcome, _) => return outcome,
        };
        let sent = Parcel::ask_for_code(source).await;
        let sent = sent.map_err(|cause| {
            ErrorKind::Codebase
                .error("the parcel's sender did not hand over its code")
                .with_cause(cause)
        })?;
        let code = blocking(|| Verified::from_component(sent)).await?;
        if code.digest() != parcel.digest() {
            return Err(ErrorKind::Codebase
                .error("the parcel's sender handed over other code than the parcel names")
                .with_note(format!("expected {}", parcel.digest()))
                .with_note(format!("got      {}", code.digest())));
        }
        Ok(code)
    }
}

impl LinkedCode {
    pub(super) fn new(version: Arc<Version>, codebase: &Codebase, code: &Verified) -> Arc<Self> {
        // A URL prints without its password.
        let remote = codebase.urls().iter().filter(|url| !url.is_local_file());
        let urls = remote.map(ToString::to_string).collect();
        Arc::new(Self { version, urls, source: Parcel::source_of(code.bytes().clone()) })
    }

    pub(super) fn contract(&self) -> Arc<Contract> {
        self.version.contract()
    }

    pub(super) async fn parcel(&self, make: Call) -> Result<Reference> {
        let (digest, source) = (self.version.spec.digest, Some(self.source.clone()));
        Ok(Parcel::pack(self.urls.clone(), digest, source, make).await?.into())
    }
}

fn refusal(url: Option<&str>, offered: bool) -> Error {
    let origin = url.map_or("its sender".to_owned(), |url| {
        Escaped(&url[..url.floor_char_boundary(256)]).to_string()
    });
    let error =
        ErrorKind::Denied.error(format!("the policy does not allow a parcel's code from {origin}"));
    match url.and_then(line::code_url).or(offered.then(line::code_from_caller)) {
        Some(line) => error.with_help(line::help(&line)),
        None => error,
    }
}
