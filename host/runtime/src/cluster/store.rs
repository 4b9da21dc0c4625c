//! The registry's view of etcd. Secrets are cached, so that a guest which reads one needs no etcd. A
//! commit also writes a notice of which keys it changed, so that one watch follows them all but not
//! state, and one read tells whether the watch has kept up.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
};

use farcall_wire::{Reader, Result};
use futures_util::{FutureExt as _, future::BoxFuture};
use parking_lot::Mutex;

use super::{groups::GROUPS, out_of_touch, validity::Validity};
use crate::{
    store::{Check, CommitLimits, Entry, KeyAndSize, Outcome, Store, Watch, Write, etcd::Etcd},
    tenant::groups::STORED_GROUPS,
};

const SECRETS: &str = "secret/";
/// The prefixes of the keys that hosts keep in memory.
const CACHED: [&str; 7] =
    ["binding/", "restart/", "token/", "grant/", SECRETS, GROUPS, STORED_GROUPS];
const MAX_SECRETS: usize = 4096;

pub(super) struct SharedStore {
    pub(super) rows: Etcd,
    /// The revision of this host's last commit that left a notice.
    pub(super) written: Arc<AtomicU64>,
    /// Ends when a token or grant may have been revoked without this host hearing of it.
    pub(super) current: Validity,
    secrets: Mutex<Secrets>,
}

#[derive(Default)]
struct Secrets {
    /// Grows when a read that is under way may be out of date.
    generation: u64,
    known: HashMap<Vec<u8>, Entry>,
}

impl SharedStore {
    pub(super) fn new(rows: Etcd, notices: Vec<u8>) -> Arc<Self> {
        let (written, current, secrets) = Default::default();
        Arc::new(Self { rows: rows.with_change_log(notices, is_cached), written, current, secrets })
    }

    pub(super) fn forget_secrets(&self) {
        let mut secrets = self.secrets.lock();
        secrets.generation += 1;
        secrets.known.clear();
    }

    pub(super) fn forget_secrets_in(&self, notice: &[u8]) {
        let (mut keys, mut secrets) = (Reader::new(notice), self.secrets.lock());
        secrets.generation += 1;
        while let Ok(key) = keys.bytes() {
            secrets.known.remove(key);
        }
    }

    async fn secret(&self, key: &[u8]) -> Result<Option<Entry>> {
        let generation = match &*self.secrets.lock() {
            Secrets { known, .. } if known.contains_key(key) => return Ok(known.get(key).cloned()),
            Secrets { generation, .. } => *generation,
        };
        let found = self.rows.get(key).await?;
        let mut secrets = self.secrets.lock();
        if secrets.generation == generation && secrets.known.len() < MAX_SECRETS {
            secrets.known.extend(found.clone().map(|entry| (key.to_vec(), entry)));
        }
        Ok(found)
    }
}

impl Store for SharedStore {
    fn get<'a>(&'a self, key: &'a [u8]) -> BoxFuture<'a, Result<Option<Entry>>> {
        if key.starts_with(SECRETS.as_bytes()) {
            self.secret(key).boxed()
        } else {
            self.rows.get(key)
        }
    }

    fn range<'a>(
        &'a self,
        prefix: &'a [u8],
        after: Option<&'a [u8]>,
        limit: usize,
    ) -> BoxFuture<'a, Result<Vec<Entry>>> {
        self.rows.range(prefix, after, limit)
    }

    fn sizes<'a>(
        &'a self,
        prefix: &'a [u8],
        after: Option<&'a [u8]>,
        limit: usize,
    ) -> BoxFuture<'a, Result<Vec<KeyAndSize>>> {
        self.rows.sizes(prefix, after, limit)
    }

    fn keys<'a>(
        &'a self,
        prefix: &'a [u8],
        after: Option<&'a [u8]>,
        limit: usize,
    ) -> BoxFuture<'a, Result<Vec<Vec<u8>>>> {
        self.rows.keys(prefix, after, limit)
    }

    fn page<'a>(
        &'a self,
        prefix: &'a [u8],
        after: Option<&'a [u8]>,
        limit: usize,
        bytes: usize,
    ) -> BoxFuture<'a, Result<(Vec<Entry>, bool)>> {
        self.rows.page(prefix, after, limit, bytes)
    }

    fn watch<'a>(&'a self, prefix: &'a [u8]) -> BoxFuture<'a, Result<Watch>> {
        self.rows.watch(prefix)
    }

    fn commit(
        &self,
        checks: Vec<Check>,
        writes: Vec<Write>,
    ) -> BoxFuture<'static, Result<Outcome>> {
        let written =
            writes.iter().any(|write| is_cached(write.key())).then(|| self.written.clone());
        let noted = move |outcome: &Result<Outcome>| {
            if let (Some(written), Ok(Outcome::Committed(revision))) = (written, outcome) {
                written.fetch_max(revision.0, SeqCst);
            }
        };
        self.rows.commit(checks, writes).inspect(noted).boxed()
    }

    fn limits(&self) -> Option<CommitLimits> {
        self.rows.limits()
    }

    fn is_full(&self) -> bool {
        self.rows.is_full()
    }

    fn is_shared(&self) -> bool {
        true
    }

    fn check_current(&self) -> Result<()> {
        if self.current.holds() { Ok(()) } else { Err(out_of_touch()) }
    }

    fn snapshot(&self) -> BoxFuture<'_, Result<Option<Arc<dyn Store>>>> {
        Box::pin(async { Ok(Some(Arc::new(self.rows.at_current_revision().await?.0) as _)) })
    }
}

fn is_cached(key: &[u8]) -> bool {
    CACHED.iter().any(|prefix| key.starts_with(prefix.as_bytes()))
}
