//! The one watch, which tells a host of members, owners and changes to the registry.

use std::{
    collections::HashSet,
    convert::Infallible,
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Duration,
};

use farcall_client::hosting::SHARDS;
use farcall_wire::{ErrorKind, Reader, Result};
use futures_util::{
    StreamExt as _, TryStreamExt as _,
    future::{BoxFuture, join_all, ready},
};
use tokio::time::{sleep, timeout};

use super::{
    CHANGED, Cluster, groups,
    member::{HOSTS, Member, Record},
    shards::{OWNERS, owner_key},
};
use crate::{
    registry::Propagation,
    state::Shard,
    store::{Change, Store as _, Write},
};

const PAUSE: Duration = Duration::from_millis(200);
/// After this long, a host that has not heard of a change no longer counts its registry as current.
const PROPAGATION_TIME: Duration = Duration::from_secs(5);

impl Propagation for Arc<Cluster> {
    fn propagate(&self) -> BoxFuture<'_, ()> {
        Box::pin(async {
            let revision = self.written();
            tokio::join!(self.sync_members(revision), self.catch_up(revision));
        })
    }
}

impl Cluster {
    pub(super) async fn follow(self: Arc<Self>) {
        let mut last = None;
        loop {
            let Err(error) = self.read_and_watch().await;
            self.was_interrupted.store(true, SeqCst);
            if last.as_ref() != Some(&error) {
                tracing::debug!("reading the cluster anew: {error}");
            }
            last = Some(error);
            sleep(PAUSE).await;
        }
    }

    /// The revision of this host's last change to the registry.
    pub(crate) fn written(&self) -> u64 {
        self.store.written.load(SeqCst)
    }

    pub(super) async fn sync_members(&self, revision: u64) {
        let others = self.others(0);
        let told = join_all(others.iter().map(|member| member.ask(|stub| stub.catch_up(revision))));
        _ = timeout(PROPAGATION_TIME, told).await;
    }

    pub(super) async fn catch_up(&self, revision: u64) {
        let caught_up = async {
            _ = self.applied.subscribe().wait_for(|applied| *applied >= revision).await;
            if let Ok(registry) = self.registry() {
                registry.bindings.unbound_have_stopped().await;
            }
        };
        _ = timeout(PROPAGATION_TIME, caught_up).await;
    }

    pub(super) fn reload_registry(&self) {
        self.must_reload.store(true, SeqCst);
        self.restart_watch.notify_waiters();
    }

    async fn read_and_watch(&self) -> Result<Infallible> {
        let watch = self.control.watch(b"").await?;
        let (frozen, revision) = self.control.at_current_revision().await?;
        let entries = frozen.range(b"", None, usize::MAX).await?;
        let mut watch =
            watch.try_skip_while(move |change: &Change| ready(Ok(change.revision <= revision)));
        let there: HashSet<_> = entries.iter().map(|entry| &entry.key[..]).collect();
        let hosts: Vec<_> = self.view.read().members.keys().copied().map(Record::key).collect();
        for key in hosts.into_iter().chain(Shard::all().map(owner_key)) {
            if !there.contains(key.as_bytes()) {
                self.note(key.as_bytes(), None, revision.0);
            }
        }
        entries.iter().for_each(|entry| self.note(&entry.key, Some(&entry.value), revision.0));
        self.updates.send_replace(());
        // Only the last notice is there to read, so if any was missed, all is read again.
        let (notice, applied) =
            (entries.iter().find(|it| it.key == CHANGED.as_bytes()), *self.applied.borrow());
        if self.must_reload.swap(false, SeqCst) || notice.is_none_or(|it| it.revision.0 > applied) {
            self.store.forget_secrets();
            self.named_code.forget();
            let reloaded = async {
                self.load_groups().await?;
                self.registry()?.refresh_all().await
            };
            reloaded.await.inspect_err(|_| self.must_reload.store(true, SeqCst))?;
            self.wake_rebalancer.notify_one();
        }
        self.applied.send_replace(revision.0);
        loop {
            let ended = || ErrorKind::Storage.error("the watch has stalled");
            let restart = self.restart_watch.notified();
            if self.must_reload.load(SeqCst) {
                return Err(ended());
            }
            let Change { revision, writes } = tokio::select! {
                biased;
                change = watch.next() => change.ok_or_else(ended)??,
                () = restart => return Err(ended()),
            };
            for write in &writes {
                match write {
                    // Changes may have been made without a notice, from when it goes until it is back.
                    _ if write.key() == CHANGED.as_bytes()
                        && (notice.is_none() || matches!(write, Write::Delete(_))) =>
                    {
                        return Err(ended());
                    }
                    Write::Put(key, keys) if key == CHANGED.as_bytes() => {
                        self.apply_notice(keys).await?
                    }
                    Write::Put(key, value) => self.note(key, Some(value), revision.0),
                    Write::Delete(key) => self.note(key, None, revision.0),
                }
            }
            if notice.is_some() {
                self.applied.send_replace(revision.0);
            }
            self.updates.send_replace(());
        }
    }

    async fn apply_notice(&self, notice: &[u8]) -> Result<()> {
        let (registry, mut keys) = (self.registry()?, Reader::new(notice));
        self.store.forget_secrets_in(notice);
        while !keys.rest().is_empty() {
            let key = String::from_utf8_lossy(keys.bytes()?);
            self.named_code.note_change(&key);
            match key.strip_prefix(groups::GROUPS) {
                Some(name) => self.load_group(name).await?,
                None => registry.refresh(&key).await?,
            }
        }
        Ok(())
    }

    /// Updates the view with the value that `key` has as of `revision`.
    fn note(&self, key: &[u8], value: Option<&[u8]>, revision: u64) {
        let number = |text: &[u8]| str::from_utf8(text).ok()?.parse::<u64>().ok();
        if let Some(id) = key.strip_prefix(HOSTS.as_bytes()).and_then(number) {
            self.note_member(id, value.and_then(|json| serde_json::from_slice(json).ok()));
        } else if let Some(at) = key.strip_prefix(OWNERS.as_bytes()).and_then(number)
            && at < SHARDS as u64
        {
            let owner = value.and_then(number).unwrap_or(0);
            if ![0, owner]
                .contains(&std::mem::replace(&mut self.view.write().owners[at as usize], owner))
            {
                self.wake_rebalancer.notify_one();
            }
            let claim = self.slots[at as usize].claim();
            claim.inspect(|claim| claim.observe_owner(owner, revision));
        }
    }

    fn note_member(&self, id: u64, record: Option<Record>) {
        let mut view = self.view.write();
        match (record, view.members.get(&id)) {
            (Some(record), Some(known))
                if known.leaving.swap(record.leaving, SeqCst) == record.leaving =>
            {
                return;
            }
            (Some(_), Some(_)) => {}
            (Some(record), None) => {
                view.members.extend(Member::new(id, &record, &self.client).map(|it| (id, it)))
            }
            (None, _) => {
                let Some(member) = view.members.remove(&id) else { return };
                tracing::info!("the host at {} has left the cluster", member.address);
                member.depart();
            }
        }
        self.wake_rebalancer.notify_one();
        self.wake_copier.notify_one();
    }
}
