//! Tenants' and callers' tokens. Only their digests are kept. This is part of the data folder's format.
//!
//! | key | value |
//! |---|---|
//! | `token/SHA256` | a [`Holder`] |

use std::{
    collections::HashMap,
    sync::Arc,
    time::{SystemTime, UNIX_EPOCH},
};

use farcall_client::hosting::random_id;
use farcall_wire::{Digest, ErrorKind, Result, text::nearest};
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

use crate::{
    base::GroupName,
    store::{Store, Write},
};

const TOKENS: &str = "token/";
const MAX_PER_GROUP: usize = 1000;
const MAX_NAME: usize = 64;

/// Whom a token stands for.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Holder {
    pub(crate) group: GroupName,
    pub(crate) name: String,
    /// Whether the token only names a caller, and may change nothing.
    pub(crate) call_only: bool,
    /// Whether the token may read its group's figures. In the operator's group, it reads every group's.
    #[serde(default)]
    pub(crate) monitor: bool,
    /// Whether the token reads its group's logs, and does not even name a caller.
    #[serde(default)]
    pub(crate) logs: bool,
    /// When the token was made, in seconds since 1970.
    pub(crate) created: u64,
}

/// What a new token may do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Power {
    Change,
    Call,
    Monitor,
    ReadLogs,
}

pub(crate) struct Tokens {
    store: Arc<dyn Store>,
    holders: RwLock<HashMap<Digest, Arc<Holder>>>,
    changing: tokio::sync::Mutex<()>,
}

impl Tokens {
    pub(super) async fn load(store: Arc<dyn Store>) -> Result<Self> {
        let tokens =
            Self { store, holders: RwLock::default(), changing: tokio::sync::Mutex::default() };
        tokens.refresh(None).await.map(|()| tokens)
    }

    /// Reads the token with this digest from the store again, or all of them.
    pub(crate) async fn refresh(&self, digest: Option<&str>) -> Result<()> {
        let (_changing, mut holders) = (self.changing.lock().await, HashMap::new());
        let prefix = format!("{TOKENS}{}", digest.unwrap_or_default());
        for row in self.store.range(prefix.as_bytes(), None, usize::MAX).await? {
            let digest = String::from_utf8_lossy(&row.key[TOKENS.len()..]).parse().ok();
            let (digest, holder) =
                digest.zip(serde_json::from_slice(&row.value).ok()).ok_or_else(|| {
                    ErrorKind::Storage.error("a stored token cannot be read").with_help(
                        "restore the data folder from a backup; nothing in it has been changed",
                    )
                })?;
            holders.insert(digest, Arc::new(holder));
        }
        let mut known = self.holders.write();
        match digest.map(str::parse::<Digest>) {
            Some(digest) => _ = known.remove(&digest?),
            None => known.clear(),
        }
        known.extend(holders);
        Ok(())
    }

    pub(super) fn holder(&self, token: &Digest) -> Option<Arc<Holder>> {
        self.holders.read().get(token).cloned()
    }

    /// The holders in `group`, or all, in order.
    pub(crate) fn list(&self, group: Option<&str>) -> Vec<Arc<Holder>> {
        let is_meant = |holder: &&Arc<Holder>| group.is_none_or(|group| *holder.group == *group);
        let mut holders: Vec<_> = self.holders.read().values().filter(is_meant).cloned().collect();
        holders.sort_by(|a, b| (&a.group, &a.name).cmp(&(&b.group, &b.name)));
        holders
    }

    /// Makes a token, and returns its text, which is not kept.
    pub(crate) async fn create(
        &self,
        group: &GroupName,
        name: Option<String>,
        power: Power,
    ) -> Result<(Holder, String)> {
        let name = name.unwrap_or_else(|| format!("token-{:.8}", random_id().to_string()));
        check_name(&name)?;
        let _changing = self.changing.lock().await;
        let others = self.list(Some(group));
        if others.iter().any(|other| other.name == name) {
            return Err(ErrorKind::AlreadyBound
                .error(format!("group `{group}` has a token called `{name}` already"))
                .with_help("revoke that one first, or choose another name"));
        }
        if others.len() >= MAX_PER_GROUP {
            return Err(ErrorKind::Limit
                .error(format!("group `{group}` has its {MAX_PER_GROUP} tokens"))
                .with_help("revoke some, or hand out grants in their place"));
        }
        let created = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
        let (call_only, monitor, logs) =
            (power != Power::Change, power == Power::Monitor, power == Power::ReadLogs);
        let holder = Holder { group: group.clone(), name, call_only, monitor, logs, created };
        let text = format!("farcall_{}{}", random_id(), random_id());
        let digest = Digest::of(text.as_bytes());
        let record =
            serde_json::to_vec(&holder).expect("strings and numbers can be written as JSON");
        _ = self.store.commit(Vec::new(), vec![Write::put(key(digest), record)]).await?;
        self.holders.write().insert(digest, Arc::new(holder.clone()));
        Ok((holder, text))
    }

    /// Ends the token of `group`, or of any, that has `name` or is `name`, if `check` lets it.
    pub(crate) async fn revoke(
        &self,
        group: Option<&str>,
        name: &str,
        check: impl FnOnce(&Holder) -> Result<()>,
    ) -> Result<Arc<Holder>> {
        let _changing = self.changing.lock().await;
        let (digest, holder) = self.find(group, name.trim())?;
        check(&holder)?;
        _ = self.store.commit(Vec::new(), vec![Write::delete(key(digest))]).await?;
        self.holders.write().remove(&digest);
        Ok(holder)
    }

    /// Ends every token of `group`.
    pub(crate) async fn revoke_all(&self, group: &GroupName) -> Result<()> {
        let _changing = self.changing.lock().await;
        let digests = Vec::from_iter(
            self.holders.read().iter().filter(|(_, it)| it.group == *group).map(|(it, _)| *it),
        );
        for some in digests.chunks(64) {
            let deletes = some.iter().map(|digest| Write::delete(key(*digest)));
            _ = self.store.commit(Vec::new(), deletes.collect()).await?;
            let mut holders = self.holders.write();
            some.iter().for_each(|digest| _ = holders.remove(digest));
        }
        Ok(())
    }

    fn find(&self, group: Option<&str>, name: &str) -> Result<(Digest, Arc<Holder>)> {
        let (holders, as_text) = (self.holders.read(), Digest::of(name.as_bytes()));
        let in_group =
            holders.iter().filter(|(_, holder)| group.is_none_or(|own| *holder.group == *own));
        let mut found = in_group.clone().filter(|(digest, holder)| {
            **digest == as_text
                || holder.name == name
                || name.split_once('/') == Some((&holder.group, &holder.name))
        });
        match (found.next(), found.next()) {
            (Some((digest, holder)), None) => Ok((*digest, holder.clone())),
            (Some(_), Some(_)) => Err(ErrorKind::NotBound
                .error(format!("several groups have a token called `{name}`"))
                .with_help("choose one with --group")),
            // What was given may be a token, so it is not repeated.
            (None, _) => Err(ErrorKind::NotBound.error("there is no such token").with_help(
                match nearest(name, in_group.map(|(_, holder)| holder.name.as_str())) {
                    Some(other) => format!("did you mean `{other}`?"),
                    None => "`farcall token list` shows their names".to_owned(),
                },
            )),
        }
    }
}

fn key(digest: Digest) -> String {
    format!("{TOKENS}{digest}")
}

fn check_name(name: &str) -> Result<()> {
    let is_plain = |c: char| c.is_alphanumeric() || "-_.@".contains(c);
    if (1..=MAX_NAME).contains(&name.len()) && name.chars().all(is_plain) {
        return Ok(());
    }
    Err(ErrorKind::TypeMismatch.error("that cannot be a token's name").with_help(format!(
        "use up to {MAX_NAME} letters, digits, dashes, dots, underscores and `@`"
    )))
}
