//! Code goes from host to host by digest, and never through etcd.
//!
//! Nothing records who holds what. The two members that rank highest for a digest are to hold it, and
//! a host that lacks it asks them first, and then the rest.

use std::{collections::HashSet, sync::Arc, time::Duration};

use farcall_wire::{Digest, ErrorKind, Name, Result};
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use super::{Cluster, member::hash_of};
use crate::{
    base::files::blocking,
    codebase::{Replicas, Verified},
    registry::{code_named_in, code_of, record::BINDINGS},
};

const COPIES: usize = 2;
/// The largest component, with its framing.
const MAX_REPLY: usize = (256 << 20) + 16;
const TRANSFER_TIME: Duration = Duration::from_secs(120);
const RETRY_TIME: Duration = Duration::from_secs(10);
/// A delay, so that hosts which join or leave together cause one round of copying.
const DEBOUNCE_TIME: Duration = Duration::from_millis(500);
const HANDOVER_TIME: Duration = Duration::from_secs(20);
/// After this many changes, reading all descriptors is as good, and drops the code that none names now.
const MAX_CHANGES: usize = 4096;

/// The code that descriptors name, or lately did, so that a change of members reads only the changed ones.
#[derive(Default)]
pub(super) struct NamedCode {
    known: tokio::sync::Mutex<HashSet<(String, Digest)>>,
    /// The names that have changed since `known` was read, and how many have in all. Without it, any may have.
    changed: Mutex<Option<(HashSet<Name>, usize)>>,
}

impl NamedCode {
    pub(super) fn forget(&self) {
        *self.changed.lock() = None;
    }

    pub(super) fn note_change(&self, key: &str) {
        let Some(Ok(name)) = key.strip_prefix(BINDINGS).map(str::parse) else { return };
        self.changed.lock().take_if(|(names, count)| {
            *count += usize::from(names.insert(name));
            *count > MAX_CHANGES
        });
    }
}

impl Replicas for Arc<Cluster> {
    fn fetch<'a>(&'a self, group: &'a str, digest: Digest) -> BoxFuture<'a, Option<Verified>> {
        Box::pin(self.fetch_code(group, digest))
    }

    fn replicate<'a>(&'a self, group: &'a str, digest: Digest) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            match self.host()?.code.get(group, digest).await? {
                Some(code) => self.copy_to_members(group, &code, 1).await,
                None => Ok(()),
            }
        })
    }
}

impl Cluster {
    /// Fetches the group's code from any member that has it, and checks it against the digest.
    async fn fetch_code(&self, group: &str, digest: Digest) -> Option<Verified> {
        let name = digest.to_string();
        for member in self.others(hash_of(&digest)) {
            let asked = member
                .ask(|stub| stub.code(group, &name).timeout(TRANSFER_TIME).result_limit(MAX_REPLY));
            let Ok(Some(bytes)) = asked.await else { continue };
            let code = blocking(|| Verified::from_component(bytes)).await;
            if let Some(code) = code.ok().filter(|code| code.digest() == digest) {
                return Some(code);
            }
        }
        None
    }

    /// Sends `code` to `copies` other members. It fails only if there are some, and none took it.
    async fn copy_to_members(&self, group: &str, code: &Verified, copies: usize) -> Result<()> {
        let (mut failure, mut given) = (None, 0);
        let mut staying = self.others(hash_of(&code.digest()));
        staying.retain(|member| !member.is_leaving());
        for member in staying {
            let kept =
                member.ask(|stub| stub.keep_code(group, code.bytes()).timeout(TRANSFER_TIME));
            match kept.await {
                Ok(()) if given + 1 == copies => return Ok(()),
                Ok(()) => given += 1,
                Err(error) => failure = Some(error),
            }
        }
        failure.filter(|_| given == 0).map_or(Ok(()), |cause| {
            Err(ErrorKind::Codebase
                .error("no other host of the cluster would keep a copy of the code, so nothing was bound")
                .with_cause(cause)
                .with_help("try again: a host that has died drops out when its lease ends"))
        })
    }

    /// Whenever the members change, fetches what this host is now to hold.
    pub(super) async fn keep_code_copied(self: Arc<Self>) {
        loop {
            self.wake_copier.notified().await;
            sleep(DEBOUNCE_TIME).await;
            while let Err(error) = self.fetch_own_share().await {
                tracing::warn!("{}", error.message());
                _ = timeout(RETRY_TIME, self.wake_copier.notified()).await;
                sleep(DEBOUNCE_TIME).await;
            }
        }
    }

    async fn fetch_own_share(&self) -> Result<()> {
        let mut missing = self.fetch_named().await?;
        if missing > 0 {
            // It may be code that no descriptor names any more.
            self.named_code.forget();
            missing = self.fetch_named().await?;
        }
        if missing == 0 {
            return Ok(());
        }
        Err(ErrorKind::Codebase.error(format!(
            "no host that answers has {missing} of the components that this one is to keep"
        )))
    }

    /// Returns how many components no host would give.
    async fn fetch_named(&self) -> Result<usize> {
        let (store, mut missing) = (self.host()?.code.clone(), 0);
        for (group, digest) in
            self.read_named_code().await.inspect_err(|_| self.named_code.forget())?
        {
            let is_due =
                self.ranked(hash_of(&digest)).iter().take(COPIES).any(|it| it.id == self.id());
            if is_due && !store.has_file(&group, digest).await {
                missing += usize::from(store.get(&group, digest).await?.is_none());
            }
        }
        Ok(missing)
    }

    async fn read_named_code(&self) -> Result<HashSet<(String, Digest)>> {
        let mut known = self.named_code.known.lock().await;
        let changed = {
            let mut changed = self.named_code.changed.lock();
            let names = changed.as_mut().map(|(names, _)| std::mem::take(names));
            changed.get_or_insert_default();
            names
        };
        match changed {
            None => *known = code_named_in(&*self.store).await?,
            Some(names) => {
                for name in names {
                    known.extend(code_of(&*self.store, &name).await?);
                }
            }
        }
        Ok(known.clone())
    }

    /// Copies code to the remaining members, since a host that leaves may hold the only copy.
    pub(super) async fn hand_over_code(&self) {
        let handed = async {
            let store = self.host()?.code.clone();
            for (group, digest) in code_named_in(&*self.store).await? {
                if let Some(code) = store.get_local(&group, digest).await? {
                    self.copy_to_members(&group, &code, COPIES).await?;
                }
            }
            Result::<()>::Ok(())
        };
        if !self.others(0).is_empty() {
            _ = timeout(HANDOVER_TIME, handed).await;
        }
    }
}
