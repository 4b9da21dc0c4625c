//! Gets a group's code under the group's rules: where it may fetch from, and who must have signed.

use std::{ops::Deref, path::PathBuf, sync::Arc};

use farcall_client::Client;
use farcall_wire::{ErrorKind, Result};

use super::{CodeStore, Codebase, FetchOptions, Fetcher, Verified, from_hosts};
use crate::{base::GroupName, tenant::groups::Groups};

pub(crate) struct Resolver {
    pub(crate) store: Arc<CodeStore>,
    /// Adds what it fetches to `store`. It is for the embedding program, which no group's rules bind.
    pub(crate) fetcher: Fetcher,
    /// Fetches a parcel's code, and stores nothing.
    transient_fetcher: Fetcher,
    groups: Arc<Groups>,
}

/// Code that its group's trusted keys let it run. Only a [`Resolver`] makes one.
#[derive(Clone)]
pub(crate) struct Trusted(Verified);

impl Deref for Trusted {
    type Target = Verified;

    fn deref(&self) -> &Verified {
        &self.0
    }
}

impl Resolver {
    /// `client` fetches from other farcall hosts.
    pub(crate) fn new(
        store: CodeStore,
        groups: Arc<Groups>,
        ca_files: &[PathBuf],
        client: &Client,
    ) -> Arc<Self> {
        let store = Arc::new(store.within(groups.clone()));
        let fetcher = |store| Fetcher::new(store, ca_files.to_vec(), from_hosts(client));
        Arc::new(Self {
            fetcher: fetcher(store.clone()),
            transient_fetcher: fetcher(Arc::new(CodeStore::nowhere())),
            store,
            groups,
        })
    }

    /// Fetches and stores code for a bind. For any group but the operator's, a fetch reaches only
    /// the addresses that its ceiling opens.
    pub(crate) async fn fetch(
        &self,
        group: &GroupName,
        codebase: &Codebase,
        options: FetchOptions,
    ) -> Result<Verified> {
        let ceiling = self.groups.ceiling(group).filter(|_| !group.is_default());
        let allow =
            ceiling.map(|ceiling| Arc::new(move |url: &str| Ok(ceiling.code_reach(url))) as _);
        self.fetcher.fetch(group, codebase, &FetchOptions { allow, ..options }).await
    }

    /// Fetches a parcel's code, which is never stored, since callers could then fill the disk.
    pub(crate) async fn fetch_transient(
        &self,
        group: &GroupName,
        codebase: &Codebase,
        options: &FetchOptions,
    ) -> Result<Verified> {
        self.transient_fetcher.fetch(group, codebase, options).await
    }

    /// Code that has been bound: from the group's store, or from its origin if the stored copy is lost.
    pub(crate) async fn fetch_bound(
        &self,
        group: &GroupName,
        pinned: &Codebase,
    ) -> Result<Trusted> {
        let fetched = self.fetch(group, pinned, FetchOptions::default()).await;
        let code = fetched.map_err(|cause| match cause.kind() {
            ErrorKind::Codebase => cause,
            _ => ErrorKind::Codebase
                .error("the service's code is not in the host's store")
                .with_cause(cause)
                .with_help("rebind it"),
        })?;
        self.check_signed(group, code).await
    }

    pub(crate) async fn check_signed(&self, group: &GroupName, code: Verified) -> Result<Trusted> {
        code.check_signed(group, &self.groups.settings(group).trusted_keys).await?;
        Ok(Trusted(code))
    }
}
