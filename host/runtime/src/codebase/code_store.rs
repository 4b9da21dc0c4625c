//! Components by group and digest. A digest alone gives no right to another group's code.

use std::{
    collections::{HashMap, HashSet},
    fs, io,
    path::{Path, PathBuf},
    sync::Arc,
    time::SystemTime,
};

use farcall_wire::{Digest, Error, ErrorKind, Result, text::Size};
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;

use super::{Verified, pruning};
use crate::{
    base::{
        GroupName, LoneHost,
        files::{blocking, create_private_folder, write_atomically},
    },
    tenant::{groups, groups::Groups},
};

const MAX_IN_MEMORY: u64 = 2 << 30;

/// Keeps components. What comes out has been checked against its digest.
pub struct CodeStore {
    backing: Backing,
    /// The groups' budgets.
    quotas: Option<Arc<Groups>>,
    replicas: Arc<dyn Replicas>,
    /// Held by a backup and by pruning, which would otherwise remove code that the backup is reading.
    maintenance: Arc<tokio::sync::Mutex<()>>,
}

/// The copies of code that other hosts hold.
pub(crate) trait Replicas: Send + Sync {
    /// The group's component with this digest, from any host that has it.
    fn fetch<'a>(&'a self, group: &'a str, digest: Digest) -> BoxFuture<'a, Option<Verified>>;

    /// Gives a second host a copy of a stored component, if there is a second host.
    fn replicate<'a>(&'a self, group: &'a str, digest: Digest) -> BoxFuture<'a, Result<()>>;
}

impl Replicas for LoneHost {
    fn fetch(&self, _: &str, _: Digest) -> BoxFuture<'_, Option<Verified>> {
        Box::pin(async { None })
    }

    fn replicate(&self, _: &str, _: Digest) -> BoxFuture<'_, Result<()>> {
        Box::pin(async { Ok(()) })
    }
}

/// Some groups' code.
#[derive(Clone, Copy)]
pub enum GroupFilter<'a> {
    Only(&'a str),
    AllBut(&'a str),
}

enum Backing {
    Nowhere,
    Folder(PathBuf),
    /// The components, each with the time when it was last put.
    Memory(Mutex<HashMap<(String, Digest), (Verified, SystemTime)>>),
}

impl CodeStore {
    /// A store in `folder`, which is created when it is first needed.
    pub fn in_folder(folder: impl Into<PathBuf>) -> Self {
        Self::new(Backing::Folder(folder.into()))
    }

    /// A store of up to 2 GiB that lasts as long as this value.
    pub fn in_memory() -> Self {
        Self::new(Backing::Memory(Mutex::default()))
    }

    /// A store that keeps nothing.
    pub fn nowhere() -> Self {
        Self::new(Backing::Nowhere)
    }

    fn new(backing: Backing) -> Self {
        Self { backing, quotas: None, replicas: Arc::new(LoneHost), maintenance: Arc::default() }
    }

    /// Keeps each group within its budget.
    pub(crate) fn within(self, groups: Arc<Groups>) -> Self {
        Self { quotas: Some(groups), ..self }
    }

    /// Gets what it lacks from `replicas`.
    pub(crate) fn replicated(self, replicas: Arc<dyn Replicas>) -> Self {
        Self { replicas, ..self }
    }

    pub(crate) async fn replicate(&self, group: &str, digest: Digest) -> Result<()> {
        self.replicas.replicate(group, digest).await
    }

    /// Keeps other backups and pruning out, until the guard is dropped.
    pub(crate) fn lock_for_maintenance(&self) -> Result<OwnedMutexGuard<()>> {
        self.maintenance.clone().try_lock_owned().map_err(|_| {
            ErrorKind::Overloaded
                .error("the host is making a backup, or removing unused code")
                .with_help("try again when that is done")
        })
    }

    /// Adds `code` to the group's. In a folder, it is on disk when this returns.
    pub async fn put(&self, group: &str, code: &Verified) -> Result<()> {
        // Published code belongs to no group, and has no budget.
        let quotas = self.quotas.as_ref().zip(group.parse::<GroupName>().ok());
        let budget =
            quotas.and_then(|(it, name)| Some((it.budgets(&name).code?, it.account(&name))));
        let Some((limit, account)) = budget else {
            return self.keep(group, code).await;
        };
        let _alone = account.code_lock.lock().await;
        let held = self.size_besides(group, code.digest()).await;
        if held.is_some_and(|held| held + code.bytes().len() as u64 > limit) {
            let otherwise = "run `farcall prune --older-than 0s`, which removes the code of failed binds, old versions and unbound services";
            return Err(ErrorKind::Limit
                .error(format!(
                    "the stored code of group `{group}` would grow past its budget of {}",
                    Size(limit)
                ))
                .with_help(groups::budgets::help(&account.group, "code", otherwise)));
        }
        self.keep(group, code).await
    }

    /// The bytes of the group's components, unless `digest` is one of them already.
    async fn size_besides(&self, group: &str, digest: Digest) -> Option<u64> {
        match &self.backing {
            Backing::Nowhere => None,
            Backing::Folder(folder) => {
                let (own, wanted) = (group_folder(folder, group), file(folder, group, digest));
                let files = move || fs::read_dir(own).into_iter().flatten().flatten();
                let size = |file: fs::DirEntry| file.metadata().map_or(0, |it| it.len());
                blocking(move || (!wanted.exists()).then(|| files().map(size).sum())).await
            }
            Backing::Memory(components) => {
                let components = components.lock();
                let own = components.iter().filter(|((own, _), _)| own == group);
                let size = own.map(|(_, (code, _))| code.bytes().len() as u64).sum();
                (!components.contains_key(&(group.to_owned(), digest))).then_some(size)
            }
        }
    }

    /// As [`put`](Self::put), for code that its group's budget has admitted already.
    pub(crate) async fn keep(&self, group: &str, code: &Verified) -> Result<()> {
        match &self.backing {
            Backing::Nowhere => Ok(()),
            Backing::Folder(folder) => {
                let (path, code) = (file(folder, group, code.digest()), code.clone());
                blocking(move || write(&path, &code).map_err(|why| failure("store", &path, &why)))
                    .await
            }
            Backing::Memory(components) => {
                let (mut components, key) = (components.lock(), (group.to_owned(), code.digest()));
                let all = components.values().map(|(code, _)| code).chain([code]);
                let size: u64 = all.map(|it| it.bytes().len() as u64).sum();
                if !components.contains_key(&key) && size > MAX_IN_MEMORY {
                    let limit = Size(MAX_IN_MEMORY);
                    return Err(ErrorKind::Codebase
                        .error(format!("could not store more than {limit} of code in memory"))
                        .with_help("give the host a data folder"));
                }
                components.entry(key).or_insert_with(|| (code.clone(), SystemTime::now())).1 =
                    SystemTime::now();
                Ok(())
            }
        }
    }

    /// The group's component with this digest. A damaged file counts as absent, and is removed.
    pub async fn get(&self, group: &str, digest: Digest) -> Result<Option<Verified>> {
        if let Some(code) = self.get_local(group, digest).await? {
            return Ok(Some(code));
        }
        let Some(code) = self.replicas.fetch(group, digest).await else { return Ok(None) };
        self.keep(group, &code).await.map(|()| Some(code))
    }

    /// Whether the store has a file for the component. The file is not read.
    pub(crate) async fn has_file(&self, group: &str, digest: Digest) -> bool {
        let Backing::Folder(folder) = &self.backing else { return false };
        tokio::fs::try_exists(file(folder, group, digest)).await.unwrap_or(false)
    }

    /// As [`get`](Self::get), without asking other hosts.
    pub(crate) async fn get_local(&self, group: &str, digest: Digest) -> Result<Option<Verified>> {
        match &self.backing {
            Backing::Folder(folder) => {
                let path = file(folder, group, digest);
                blocking(move || read(&path, digest).map_err(|why| failure("read", &path, &why)))
                    .await
            }
            Backing::Nowhere => Ok(None),
            Backing::Memory(components) => {
                Ok(components.lock().get(&(group.to_owned(), digest)).map(|(code, _)| code.clone()))
            }
        }
    }

    /// Removes what the groups in `filter` stored `before` then, unless it is `in_use`. Returns how
    /// many components that was, and their bytes.
    pub async fn prune(
        &self,
        in_use: HashSet<(String, Digest)>,
        filter: GroupFilter<'_>,
        before: SystemTime,
    ) -> Result<(u64, u64)> {
        let (named, is_meant) = match filter {
            GroupFilter::Only(group) => (group, true),
            GroupFilter::AllBut(group) => (group, false),
        };
        let sizes = match &self.backing {
            Backing::Nowhere => Vec::new(),
            Backing::Folder(folder) => {
                let in_use: HashSet<_> =
                    in_use.iter().map(|(group, digest)| file(folder, group, *digest)).collect();
                let (folder, named) = (folder.clone(), group_folder(folder, named));
                let is_unused = move |file: &Path| {
                    !in_use.contains(file) && file.starts_with(&named) == is_meant
                };
                blocking(move || pruning::remove_components(&folder, is_unused, before)).await?
            }
            Backing::Memory(components) => components
                .lock()
                .extract_if(|key, (_, put)| {
                    *put < before && (key.0 == named) == is_meant && !in_use.contains(key)
                })
                .map(|(_, (code, _))| code.bytes().len() as u64)
                .collect(),
        };
        Ok((sizes.len() as u64, sizes.iter().sum()))
    }

    /// Waits until no backup or pruning is under way, and keeps them out until the guard is dropped.
    pub(crate) async fn wait_for_maintenance(&self) -> OwnedMutexGuard<()> {
        self.maintenance.clone().lock_owned().await
    }

    /// Removes all the code of `group`.
    pub(crate) async fn remove_group(&self, group: &str) -> Result<()> {
        match &self.backing {
            Backing::Nowhere => {}
            Backing::Memory(components) => components.lock().retain(|(own, _), _| own != group),
            Backing::Folder(folder) => {
                let folder = group_folder(folder, group);
                if let Err(why) = tokio::fs::remove_dir_all(&folder).await
                    && why.kind() != io::ErrorKind::NotFound
                {
                    return Err(failure("remove", &folder, &why));
                }
            }
        }
        Ok(())
    }

    /// Whether [`CodeStore::get`] would find it. This reads the file: a damaged one does not count.
    #[cfg(test)]
    pub async fn contains(&self, group: &str, digest: Digest) -> bool {
        matches!(self.get(group, digest).await, Ok(Some(_)))
    }
}

fn file(folder: &Path, group: &str, digest: Digest) -> PathBuf {
    group_folder(folder, group).join(format!("{}.wasm", digest.hex()))
}

/// The folder of a group's code. A name that is not plain is hashed, since it could leave the
/// folder, or equal another where case is ignored.
fn group_folder(folder: &Path, group: &str) -> PathBuf {
    let is_plain = |b: u8| b.is_ascii_lowercase() || b.is_ascii_digit() || b"-_".contains(&b);
    let group = match group.len() <= 64 && group.bytes().all(is_plain) {
        true => format!("group-{group}"),
        false => format!("group.{}", Digest::of(group.as_bytes()).hex()),
    };
    folder.join(group)
}

fn write(path: &Path, code: &Verified) -> io::Result<()> {
    if fs::read(path).is_ok_and(|there| there == *code.bytes()) {
        // It counts as new again, so that it is not pruned before its bind comes.
        _ = fs::File::options()
            .write(true)
            .open(path)
            .and_then(|it| it.set_modified(SystemTime::now()));
        return Ok(());
    }
    path.parent().map_or(Ok(()), create_private_folder)?;
    write_atomically(path, code.bytes(), true)
}

fn read(path: &Path, digest: Digest) -> io::Result<Option<Verified>> {
    let code = match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        bytes => Verified::stored(bytes?.into(), digest),
    };
    if code.is_none() {
        tracing::warn!("removing {}: it does not match its digest", path.display());
        let _ = fs::remove_file(path);
    }
    Ok(code)
}

fn failure(verb: &str, path: &Path, why: &io::Error) -> Error {
    ErrorKind::Codebase
        .error(format!("could not {verb} the component {}: {why}", path.display()))
        .with_help("check the data folder's permissions, and the room on its disk")
}
