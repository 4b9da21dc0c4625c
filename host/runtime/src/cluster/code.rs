//! Code goes from host to host by digest, and never through etcd.
//!
//! Nothing records who holds what. The two members that rank highest for a digest are to hold it, and
//! a host that lacks it asks them first, and then the rest.

use std::{collections::HashSet, sync::Arc, time::Duration};

use farcall_wire::{Digest, ErrorKind, Result};
use futures_util::future::BoxFuture;
use tokio::time::{sleep, timeout};

use super::{Cluster, member::number_of};
use crate::{
    base::files::blocking,
    codebase::{Replicas, Verified},
    registry::code_named_in,
};

const COPIES: usize = 2;
/// The largest component, with its framing.
const MAX_REPLY: usize = (256 << 20) + 16;
const TRANSFER_TIME: Duration = Duration::from_secs(120);
const RETRY_TIME: Duration = Duration::from_secs(10);
/// Lets hosts that come or go together cause one pass.
const SETTLING_TIME: Duration = Duration::from_millis(500);
const FAREWELL_TIME: Duration = Duration::from_secs(20);

impl Replicas for Arc<Cluster> {
    fn fetch<'a>(&'a self, group: &'a str, digest: Digest) -> BoxFuture<'a, Option<Verified>> {
        Box::pin(self.fetch_code(group, digest))
    }

    fn replicate<'a>(&'a self, group: &'a str, digest: Digest) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            match self.host()?.code.get(group, digest).await? {
                Some(code) => self.give(group, &code, 1).await,
                None => Ok(()),
            }
        })
    }
}

impl Cluster {
    /// The group's code from any member that has it. What comes is checked against the digest.
    async fn fetch_code(&self, group: &str, digest: Digest) -> Option<Verified> {
        let name = digest.to_string();
        for member in self.others(number_of(&digest)) {
            let asked = member
                .ask(|door| door.code(group, &name).timeout(TRANSFER_TIME).result_limit(MAX_REPLY));
            let Ok(Some(bytes)) = asked.await else { continue };
            let code = blocking(|| Verified::from_component(bytes)).await;
            if let Some(code) = code.ok().filter(|code| code.digest() == digest) {
                return Some(code);
            }
        }
        None
    }

    /// Fails only if there are others, and none took it.
    async fn give(&self, group: &str, code: &Verified, copies: usize) -> Result<()> {
        let (mut failure, mut given) = (None, 0);
        let mut staying = self.others(number_of(&code.digest()));
        staying.retain(|member| !member.is_leaving());
        for member in staying {
            match member
                .ask(|door| door.keep_code(group, code.bytes()).timeout(TRANSFER_TIME))
                .await
            {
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
            sleep(SETTLING_TIME).await;
            while let Err(error) = self.fetch_own_share().await {
                tracing::warn!("{}", error.message());
                _ = timeout(RETRY_TIME, self.wake_copier.notified()).await;
                sleep(SETTLING_TIME).await;
            }
        }
    }

    async fn fetch_own_share(&self) -> Result<()> {
        let (store, mut missing) = (self.host()?.code.clone(), 0);
        for (group, digest) in self.code_in_use().await? {
            let is_due =
                self.ranked(number_of(&digest)).iter().take(COPIES).any(|it| it.id == self.id());
            if is_due && !store.has_file(&group, digest).await {
                missing += usize::from(store.get(&group, digest).await?.is_none());
            }
        }
        if missing == 0 {
            return Ok(());
        }
        Err(ErrorKind::Codebase.error(format!(
            "no host that answers has {missing} of the components that this one is to keep"
        )))
    }

    /// A host that leaves may hold the only copy, if it has been the only host.
    pub(super) async fn hand_over_code(&self) {
        let handed = async {
            let store = self.host()?.code.clone();
            for (group, digest) in self.code_in_use().await? {
                if let Some(code) = store.get_here(&group, digest).await? {
                    self.give(&group, &code, COPIES).await?;
                }
            }
            Result::<()>::Ok(())
        };
        if !self.others(0).is_empty() {
            _ = timeout(FAREWELL_TIME, handed).await;
        }
    }

    async fn code_in_use(&self) -> Result<HashSet<(String, Digest)>> {
        code_named_in(&*self.store).await
    }
}
