//! Durable state as an object: `farcall:state/states`, for the operator and each service's owner.

use std::sync::Arc;

use farcall_client::{Reference, hosting::state as wit};
use farcall_wire::{Error, ErrorKind, MAX_KEY, Name, ObjectId, Result};
use futures_util::future::join_all;
use tokio::sync::Mutex;

use super::{
    Admin,
    object::{AdminApi, AdminObject},
};
use crate::{
    base::{GroupName, Mode},
    cluster::Origin,
    registry::record,
    service::Spec,
    state,
    state::{Dump, Selection},
};

const MAX_KEYS_PER_WRITE: usize = 1024;

pub(super) fn export(admin: &Arc<Admin>) -> Reference {
    AdminObject::open(admin, wit::ID, wit::States::export)
}

/// The state that a scope selects, and its service's rules. An unbound name has no rules.
struct Found {
    selection: Selection,
    group: GroupName,
    has_keys: Option<bool>,
    limit: u64,
}

impl wit::StatesServer for AdminApi {
    async fn sizes(&self, scope: wit::Scope, after: Option<Vec<u8>>) -> Result<wit::Listing> {
        self.find_state(scope).await?.selection.sizes(after.as_deref()).await
    }

    async fn get(&self, scope: wit::Scope, name: String) -> Result<Option<Vec<u8>>> {
        let found = self.find_state(scope).await?;
        found.check(found.selection.key.as_deref())?;
        Ok(found.selection.get(&name).await?.map(Vec::from))
    }

    async fn read(&self, scope: wit::Scope) -> Result<wit::Dump> {
        let dump = self.find_state(scope).await?.selection.dump();
        Ok(wit::Dump::export(DumpReader(Mutex::new(Some(dump)), self.clone())))
    }

    async fn write(
        &self,
        scope: wit::Scope,
        keys: Vec<wit::Contents>,
        replace: bool,
    ) -> Result<()> {
        let name: Name = scope.service.parse()?;
        let admin = self.for_owner(&name).await?;
        if keys.len() > MAX_KEYS_PER_WRITE {
            return Err(
                ErrorKind::Limit.error(format!("a write takes {MAX_KEYS_PER_WRITE} keys at most"))
            );
        }
        // A purge must not come between finding the state and writing to it.
        let _lock = admin.registry.bindings.lock(&name).await;
        let found = self.find_state(scope).await?;
        let growth = admin.tenants.groups.account(&found.group).state.open();
        if let Some(growth) = &growth {
            admin.states.grow(growth, keys.iter().map(stored_size).sum()).await?;
        }
        for contents in keys.iter().filter(|contents| !contents.values.is_empty()) {
            found.check(contents.key.as_deref())?;
        }
        let write = async |contents: wit::Contents| {
            let (key, Found { selection, limit, .. }) = (contents.key.clone(), &found);
            let written = match &admin.cluster {
                Some(cluster) => {
                    let origin = Origin::default();
                    Box::pin(cluster.write_state(selection, contents, *limit, replace, origin))
                        .await
                }
                None => selection.write(contents, *limit, replace).await,
            };
            written
                .map_err(|error| key.iter().fold(error, |it, key| it.at(&format!("key {key:?}"))))
        };
        let written = join_all(keys.into_iter().map(write)).await;
        let count = written.iter().flatten().count();
        if count > 0 {
            admin.tenants.usage.state_changed(&found.group, &name);
            self.changed("import-state", name.as_str(), &format!("{count} keys"));
        }
        written.into_iter().collect()
    }
}

impl AdminApi {
    /// The state of the caller's service `service`, or the one that is kept under that name.
    pub(super) async fn state_of(&self, service: String) -> Result<ObjectId> {
        let scope = wit::Scope { service, group: None, key: None, bucket: None };
        Ok(self.find_state(scope).await?.selection.state)
    }

    /// Finds the state that `scope` selects. A tenant finds only its own group's.
    async fn find_state(&self, mut scope: wit::Scope) -> Result<Found> {
        let (admin, rights) =
            (self.for_owner(&scope.service.parse()?).await?, self.for_tenant()?.1);
        scope.group.iter().try_for_each(|group| rights.check_group(group))?;
        scope.group = scope.group.or(rights.group().map(GroupName::to_string));
        admin.find_state(scope).await
    }
}

/// About what `contents` takes in the store.
fn stored_size(contents: &wit::Contents) -> u64 {
    let row = 64 + contents.key.as_ref().map_or(0, String::len);
    let sizes =
        contents.values.iter().map(|(bucket, name, value)| bucket.len() + name.len() + value.len());
    sizes.map(|size| (row + size) as u64).sum()
}

impl Admin {
    async fn find_state(&self, scope: wit::Scope) -> Result<Found> {
        let wit::Scope { service, group, key, bucket } = scope;
        let name: Name = service.parse()?;
        let in_group = |own: &str| group.as_ref().is_none_or(|group| group == own);
        let version = self.registry.bindings.find_service(&name).await?.map(|it| it.version());
        let (state, group, has_keys, limit) = match version.filter(|it| in_group(&it.spec.group)) {
            Some(version) => {
                let Spec { state, group, mode, policy, .. } = &version.spec;
                (*state, group.clone(), Some(*mode == Mode::PerKey), policy.limits().state)
            }
            None => {
                let mut kept = record::kept(&*self.store, &name).await?;
                kept.retain(|kept| in_group(&kept.group));
                match kept.as_slice() {
                    [only] => (only.state, only.group.clone(), None, u64::MAX),
                    [] if group.is_none() => {
                        return Err(self.registry.bindings.not_bound(&name).await);
                    }
                    _ => return Err(which_group(&name, &kept)),
                }
            }
        };
        let bucket = bucket.as_deref().map(state::bucket).transpose()?.map(str::to_owned);
        let selection = Selection { states: self.states.clone(), state, key, bucket };
        Ok(Found { selection, group, has_keys, limit })
    }
}

impl Found {
    /// Fails if no call to the service could reach the state of `key`.
    fn check(&self, key: Option<&str>) -> Result<()> {
        let (message, help) = match (self.has_keys, key) {
            (Some(true), None) => {
                ("the service has a state for each key", "add ?key=K to its name")
            }
            (Some(false), Some(_)) => {
                ("the service has no keys", "leave out the key, or bind it with --mode per-key")
            }
            (_, Some(key)) if key.len() > MAX_KEY => {
                ("a key is too long", "use at most 1024 bytes")
            }
            _ => return Ok(()),
        };
        Err(ErrorKind::NoSuchObject.error(message).with_help(help))
    }
}

/// After a failure there is no dump, so that a reader cannot go on past a gap.
struct DumpReader(Mutex<Option<Dump>>, AdminApi);

impl wit::DumpServer for DumpReader {
    async fn next(&self) -> Result<Vec<(wit::Place, Vec<u8>)>> {
        // Its reader's token may have been revoked since.
        self.1.for_tenant()?;
        let mut slot = self.0.lock().await;
        let cut_short = || ErrorKind::NoSuchObject.error("the dump was cut short");
        let mut dump = slot.take().ok_or_else(cut_short)?;
        let values = dump.next().await?;
        *slot = Some(dump);
        Ok(values)
    }
}

fn which_group(name: &Name, kept: &[record::Kept]) -> Error {
    let groups: Vec<_> = kept.iter().map(|kept| &*kept.group).collect();
    if groups.is_empty() {
        return ErrorKind::NotBound.error(format!("`{name}` has no state in that group"));
    }
    ErrorKind::NotBound
        .error(format!("`{name}` has kept state in several groups: {}", groups.join(", ")))
        .with_help("choose one with --group")
}
