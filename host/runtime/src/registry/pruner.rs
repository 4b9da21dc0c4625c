//! Removes the code that no descriptor names. No name changes while it looks.

use std::{
    collections::HashSet,
    path::PathBuf,
    sync::{Arc, Weak},
    time::{Duration, Instant, SystemTime},
};

use farcall_client::hosting::admin::Pruned;
use farcall_wire::{Digest, ErrorKind, Name, Result, text::Size};

use super::record::Stored;
use super::{Bindings, record};
use crate::{
    base::{GroupName, files::blocking},
    codebase::{CodeStore, GroupFilter, remove_compiled},
    service::Spec,
    store::Store,
    tenant::groups::Groups,
};

/// How often a host prunes by itself, and how long it leaves an upload to be bound.
const PERIOD: Duration = Duration::from_secs(3600);

/// Where published code is kept. No group can have this name.
pub(crate) const PUBLISHED: &str = "+published";

pub(crate) struct Pruner {
    pub(crate) bindings: Arc<Bindings>,
    pub(crate) groups: Arc<Groups>,
    pub(crate) code: Arc<CodeStore>,
    /// The folder of compiled code, unless other hosts share it.
    pub(crate) own_cache: Option<PathBuf>,
}

impl Pruner {
    /// Removes unused code, except what is younger than `age` or published. A `tenant` prunes only its
    /// own.
    pub(crate) async fn prune(&self, age: Duration, tenant: Option<&GroupName>) -> Result<Pruned> {
        if let Some(account) = tenant.map(|group| self.groups.account(group))
            && account.prunes.lock().admit(Instant::now()).is_none()
        {
            return Err(ErrorKind::Overloaded
                .error("a group may prune only a few times a minute, since all binds wait for that")
                .with_help("try again in a minute"));
        }
        let _code = self.code.lock_for_maintenance()?;
        let _all_names = self.bindings.locks.lock_all().await?;
        let before = SystemTime::now().checked_sub(age).unwrap_or(SystemTime::UNIX_EPOCH);
        let in_use = code_named_in(&*self.bindings.store).await?;
        let digests = in_use.iter().map(|(_, digest)| *digest).collect();
        let filter =
            tenant.map_or(GroupFilter::AllBut(PUBLISHED), |group| GroupFilter::Only(group));
        let (components, mut bytes) = self.code.prune(in_use, filter, before).await?;
        if let Some(cache) = self.own_cache.clone().filter(|_| tenant.is_none()) {
            bytes += blocking(move || remove_compiled(&cache, &digests, before)).await?;
        }
        if bytes > 0 {
            tracing::info!("removed {} of code that nothing uses", Size(bytes));
        }
        Ok(Pruned { components, bytes })
    }

    pub(crate) async fn keep_pruned(pruner: Weak<Self>) {
        loop {
            tokio::time::sleep(PERIOD).await;
            let Some(pruner) = pruner.upgrade() else { return };
            match pruner.prune(PERIOD, None).await {
                Err(error) if error.kind() != ErrorKind::Overloaded => {
                    tracing::warn!("unused code could not be removed: {error}");
                }
                _ => {}
            }
        }
    }
}

/// Each component that a descriptor names, with its group.
pub(crate) async fn code_named_in(store: &dyn Store) -> Result<HashSet<(String, Digest)>> {
    let mut in_use = HashSet::new();
    record::for_each_spec(store, |spec| in_use.extend(named_by(&spec))).await?;
    Ok(in_use)
}

/// As [`code_named_in`], for one service.
pub(crate) async fn code_of(store: &dyn Store, name: &Name) -> Result<Vec<(String, Digest)>> {
    let Some(Stored::Service(id, spec)) = record::read(store, name).await? else {
        return Ok(Vec::new());
    };
    let previous = record::previous(store, id).await?;
    Ok(previous.iter().chain([&*spec]).flat_map(named_by).collect())
}

fn named_by(spec: &Spec) -> impl Iterator<Item = (String, Digest)> {
    spec.linked.values().chain([&spec.digest]).map(|digest| (spec.group.to_string(), *digest))
}
