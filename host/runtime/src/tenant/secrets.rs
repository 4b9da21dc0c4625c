//! The secrets that are set for each group. Only a guest of that group can read one.
//!
//! This is part of the data folder's format.
//!
//! | key | value |
//! |---|---|
//! | `secret/GROUP/NAME` | its text, plain or [encrypted](super::secrets_key) |
//! | `secrets-key` | the id of the key that secrets are to be encrypted with, if they are |

use std::sync::Arc;

use farcall_wire::{Error, ErrorKind, Result, protocol::reasons, text::Size};
use futures_util::future::BoxFuture;
use tokio::sync::Mutex;

use super::secrets_key::{Key, Keyring, key_id};
use crate::{
    base::{GroupName, names::check_secret_name},
    policy::{Policy, SecretSource},
    store::{Check, Entry, Erasure, Outcome, Store, Write, with_reserve},
};

const SECRETS: &str = "secret/";
const KEY_IN_USE: &str = "secrets-key";
const PAGE: usize = 16;
const MAX_PER_GROUP: usize = 256;
const MAX_SIZE: usize = 64 << 10;

/// Reads one group's secret, by its name.
pub(crate) type ReadSecret =
    Arc<dyn Fn(String) -> BoxFuture<'static, Result<String>> + Send + Sync>;

pub(crate) struct Secrets {
    store: Arc<dyn Store>,
    keys: Keyring,
    /// Held from counting a group's secrets until a new one has its place in the store.
    counting: Mutex<()>,
}

impl Secrets {
    pub(crate) fn new(store: Arc<dyn Store>, keys: Keyring) -> Arc<Self> {
        Arc::new(Self { store, keys, counting: Mutex::default() })
    }

    /// Encrypts every secret with the host's first key, if it has one. If it lacks a key that is in use,
    /// this fails and changes nothing; or, with `drop_unreadable`, deletes the secrets under that key.
    pub(crate) async fn adopt_key(&self, drop_unreadable: bool) -> Result<()> {
        let (in_use, key) = (self.store.get(KEY_IN_USE.as_bytes()).await?, self.keys.first());
        if in_use.is_none() && key.is_none() {
            return Ok(());
        }
        if !drop_unreadable {
            self.check_keys(in_use.as_ref()).await.map_err(|error| {
                error.with_note("if the key is lost, --drop-unreadable-secrets deletes them")
            })?;
        }
        let is_new = in_use.as_ref().map(|row| &row.value[..]) != key.map(|key| &key.id[..]);
        // The key is recorded first, so that no other host stores a secret the old way meanwhile.
        if let Some(key) = key.filter(|_| is_new) {
            let record = vec![Write::put(KEY_IN_USE, key.id.to_vec())];
            _ = with_reserve(async { self.store.commit(Vec::new(), record).await }).await?;
        }
        let (mut page, mut changed) = (self.page_after(None).await?, 0);
        while let Some(last) = page.last() {
            for row in &page {
                let Some(write) = self.converted(row, key) else { continue };
                // After a conflict the row is as another host has just set it, with the new key.
                let unchanged = vec![Check::At(row.key.clone(), row.revision)];
                _ = with_reserve(async { self.store.commit(unchanged, vec![write]).await }).await?;
                changed += 1;
            }
            page = self.page_after(Some(&last.key)).await?;
        }
        if key.is_none() {
            _ = self.store.commit(Vec::new(), vec![Write::delete(KEY_IN_USE)]).await?;
        } else if changed > 0 {
            tracing::info!("the stored secrets are now encrypted with the first key");
        }
        if is_new || changed > 0 {
            self.store.erase(Erasure::Thorough).await;
        }
        Ok(())
    }

    async fn check_keys(&self, in_use: Option<&Entry>) -> Result<()> {
        in_use.map(|row| self.keys.find(&row.value)).transpose()?;
        // A change of keys that was cut short has left some secrets under the old one.
        let mut page = self.page_after(None).await?;
        while let Some(last) = page.last() {
            for id in page.iter().filter_map(|row| key_id(&row.value)) {
                self.keys.find(id)?;
            }
            page = self.page_after(Some(&last.key)).await?;
        }
        Ok(())
    }

    async fn page_after(&self, after: Option<&[u8]>) -> Result<Vec<Entry>> {
        self.store.range(SECRETS.as_bytes(), after, PAGE).await
    }

    /// The write that brings `row` under `key`, if it needs one. A damaged value stays as it is.
    fn converted(&self, row: &Entry, key: Option<&Key>) -> Option<Write> {
        let id = key_id(&row.value);
        if id.is_some_and(|id| self.keys.find(id).is_err()) {
            let name = String::from_utf8_lossy(&row.key[SECRETS.len()..]);
            tracing::warn!("deleting the secret {name}, whose key this host was not given");
            return Some(Write::delete(row.key.clone()));
        }
        let key = key.filter(|key| id != Some(&key.id))?;
        let secret = self.keys.decrypt(&row.key, &row.value).ok()?;
        Some(Write::put(row.key.clone(), key.encrypt(&row.key, secret)))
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
        let counting = self.counting.lock().await;
        let names = self.names(&group).await?;
        if names.len() >= MAX_PER_GROUP && !names.contains(&name) {
            return Err(ErrorKind::Limit
                .error(format!("group `{group}` has {MAX_PER_GROUP} secrets, which is the most"))
                .with_help("`farcall secret remove NAME` makes room"));
        }
        // In a cluster, the key in use is that of the host that started last.
        let in_use = self.store.get(KEY_IN_USE.as_bytes()).await?;
        let value = match &in_use {
            Some(row) => self.keys.find(&row.value)?.encrypt(key.as_bytes(), value.into()),
            None => value.into(),
        };
        let same_key = vec![Check::unchanged(KEY_IN_USE, in_use.map(|row| row.revision))];
        if self.store.commit(same_key, vec![Write::put(key, value)]).await? == Outcome::Conflict {
            return Err(reasons::conflict());
        }
        drop(counting);
        if names.contains(&name) {
            self.store.erase(Erasure::Quick).await;
        }
        Ok(())
    }

    pub(crate) async fn names(&self, group: &GroupName) -> Result<Vec<String>> {
        let prefix = prefix(group);
        let found = self.store.keys(prefix.as_bytes(), None, MAX_PER_GROUP).await?;
        Ok(found.iter().map(|key| String::from_utf8_lossy(&key[prefix.len()..]).into()).collect())
    }

    pub(crate) async fn remove(&self, group: &GroupName, name: &str) -> Result<()> {
        let key = key(group, name)?;
        if self.store.get(key.as_bytes()).await?.is_none() {
            return Err(ErrorKind::NotBound
                .error(format!("group `{group}` has no secret `{name}`"))
                .with_help("`farcall secret list` shows their names"));
        }
        _ = self.store.commit(Vec::new(), vec![Write::delete(key)]).await?;
        self.store.erase(Erasure::Quick).await;
        Ok(())
    }

    /// Deletes every secret of `group`. The caller [erases](Store::erase) them.
    pub(crate) async fn remove_all(&self, group: &GroupName) -> Result<()> {
        loop {
            let rows = self.store.keys(prefix(group).as_bytes(), None, 64).await?;
            if rows.is_empty() {
                return Ok(());
            }
            let deletes = rows.into_iter().map(Write::Delete);
            _ = self.store.commit(Vec::new(), deletes.collect()).await?;
        }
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
        let entry = entry.ok_or_else(|| unset(group, name))?;
        let secret = self.keys.decrypt(&entry.key, &entry.value).map_err(|why| {
            let message = format!("cannot read the stored secret `{name}`: {}", why.message());
            why.kind().error(message).with_help(why.help().unwrap_or_default())
        })?;
        Ok(String::from_utf8_lossy(&secret).into())
    }
}

fn prefix(group: &GroupName) -> String {
    format!("{SECRETS}{group}/")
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
