//! The secrets that are set for each group. Only a guest of that group can read one.
//!
//! Each is in the store at `secret/GROUP/NAME`. This is part of the data folder's format.

use std::sync::Arc;

use farcall_wire::{Error, ErrorKind, Result, text::Size};
use futures_util::future::BoxFuture;
use tokio::sync::Mutex;

use crate::{
    base::{GroupName, names::check_secret_name},
    policy::{Policy, SecretSource},
    store::{Store, Write},
};

const MAX_PER_GROUP: usize = 256;
const MAX_SIZE: usize = 64 << 10;

/// Reads one group's secret, by its name.
pub(crate) type ReadSecret =
    Arc<dyn Fn(String) -> BoxFuture<'static, Result<String>> + Send + Sync>;

pub(crate) struct Secrets {
    store: Arc<dyn Store>,
    /// Held from counting a group's secrets until a new one has its place in the store.
    counting: Mutex<()>,
}

impl Secrets {
    pub(crate) fn new(store: Arc<dyn Store>) -> Arc<Self> {
        Arc::new(Self { store, counting: Mutex::default() })
    }

    pub(crate) async fn set(
        self: Arc<Self>,
        group: GroupName,
        name: String,
        value: String,
    ) -> Result<()> {
        let key = key(&group, &name)?;
        if value.len() > MAX_SIZE {
            return Err(
                ErrorKind::Limit.error(format!("a secret is at most {}", Size(MAX_SIZE as u64)))
            );
        }
        let _counting = self.counting.lock().await;
        let names = self.names(&group).await?;
        if names.len() >= MAX_PER_GROUP && !names.contains(&name) {
            return Err(ErrorKind::Limit
                .error(format!("group `{group}` has {MAX_PER_GROUP} secrets, which is the most"))
                .with_help("`farcall secret remove NAME` makes room"));
        }
        self.store.commit(Vec::new(), vec![Write::put(key, value)]).await.map(drop)
    }

    pub(crate) async fn names(&self, group: &GroupName) -> Result<Vec<String>> {
        let prefix = prefix(group);
        let found = self.store.sizes(prefix.as_bytes(), None, MAX_PER_GROUP).await?;
        Ok(found
            .iter()
            .map(|(key, _)| String::from_utf8_lossy(&key[prefix.len()..]).into())
            .collect())
    }

    pub(crate) async fn remove(&self, group: &GroupName, name: &str) -> Result<()> {
        let key = key(group, name)?;
        if self.store.get(key.as_bytes()).await?.is_none() {
            return Err(ErrorKind::NotBound
                .error(format!("group `{group}` has no secret `{name}`"))
                .with_help("`farcall secret list` shows their names"));
        }
        self.store.commit(Vec::new(), vec![Write::delete(key)]).await.map(drop)
    }

    /// Fails if `policy` names a stored secret that `group` does not have.
    pub(crate) async fn check(&self, group: &GroupName, policy: &Policy) -> Result<()> {
        for source in policy.secrets().values() {
            if let SecretSource::Stored(name) = source {
                self.read(group, name).await?;
            }
        }
        Ok(())
    }

    /// The reader asks the store each time, so that a change reaches the services that are running.
    pub(crate) fn reader(self: &Arc<Self>, group: &GroupName) -> ReadSecret {
        let (secrets, group) = (self.clone(), group.clone());
        Arc::new(move |name| {
            let (secrets, group) = (secrets.clone(), group.clone());
            Box::pin(async move { secrets.read(&group, &name).await })
        })
    }

    async fn read(&self, group: &GroupName, name: &str) -> Result<String> {
        let entry = self.store.get(key(group, name)?.as_bytes()).await?;
        Ok(String::from_utf8_lossy(&entry.ok_or_else(|| unset(group, name))?.value).into())
    }
}

fn prefix(group: &GroupName) -> String {
    format!("secret/{group}/")
}

fn key(group: &GroupName, name: &str) -> Result<String> {
    check_secret_name(name).map(|()| prefix(group) + name)
}

fn unset(group: &GroupName, name: &str) -> Error {
    ErrorKind::Codebase
        .error(format!(
            "cannot read the stored secret `{name}`: group `{group}` has none of that name"
        ))
        .with_help(format!("set it with `farcall secret set --group {group} {name}`"))
}
