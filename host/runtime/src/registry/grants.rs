//! Making, finding and ending grants. They are part of the data folder's format.
//!
//! | key | value |
//! |---|---|
//! | `grant/ID` | a [`Record`] |
//! | `granted/SERVICE/FIRST/ID` | the bytes that the grant takes, in decimal; FIRST is the owner's grant that it was weakened from, or itself |
//! | `grant-expiry/SECONDS/ID` | nothing |

mod locks;
mod size;

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use farcall_client::{Reference, hosting::random_id};
use farcall_wire::{Error, ErrorKind, ObjectId, Result};
use futures_util::{StreamExt as _, TryStreamExt as _, stream};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use self::locks::{Exclusive, Locks, ServiceLocks};
use super::{
    Bindings,
    record::{object_id, to_json, unreadable},
};
use crate::{
    service::{Facet, Service},
    store::{Check, Write},
    tenant::access::{Expiry, Grant, Terms},
};

const EXPIRIES: &str = "grant-expiry/";
/// The most grants of one service.
const MAX_GRANTS: usize = 100_000;
/// The most grants in a family: an owner's grant and those weakened from it, which any holder can make.
const MAX_FAMILY: usize = 256;
/// The most rows in one read or commit, since every group shares the store.
const BATCH: usize = 256;
const READS_AT_ONCE: usize = 16;

pub(crate) struct Grants {
    bindings: Arc<Bindings>,
    /// The grants that are in memory, because someone holds a reference through them.
    held: Mutex<HashMap<ObjectId, Held>>,
    locks: Locks,
    pub(crate) expiry: Arc<Expiry>,
}

struct Held {
    grant: Weak<Grant>,
    /// Whether the store still had the grant after it was put here, from where a revocation ends it.
    is_confirmed: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Record {
    #[serde(skip)]
    pub(crate) id: Id,
    pub(crate) service: Id,
    /// The grants that it was weakened from, the owner's first.
    pub(crate) ancestors: Vec<Id>,
    pub(crate) terms: Terms,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub(crate) struct Id(pub(crate) ObjectId);

impl Grants {
    pub(super) fn new(bindings: Arc<Bindings>) -> Arc<Self> {
        let (held, locks, expiry) = Default::default();
        Arc::new(Self { bindings, held, locks, expiry })
    }

    /// The grant `id`, if it is in memory and its service is too.
    pub(super) fn find(&self, id: ObjectId) -> Option<Reference> {
        let grant = self.held.lock().get(&id).filter(|it| it.is_confirmed)?.grant.upgrade()?;
        let service = self.bindings.table.read().by_id(grant.service)?;
        Some(Facet::of_grant(grant, service.reference()))
    }

    pub(super) async fn activate(&self, id: ObjectId) -> Result<Option<Reference>> {
        let Some(Record { service, terms, .. }) = self.read(id).await? else { return Ok(None) };
        let locks = self.locks.of(service.0);
        let _shared = locks.shared().await;
        let Some(service) = self.bindings.service_by_id(service.0).await? else { return Ok(None) };
        let grant = self.hold(id, service.id, terms);
        if self.read(id).await?.is_none() {
            self.end_in_memory(id);
            return Ok(None);
        }
        if let Some(held) = self.held.lock().get_mut(&id) {
            held.is_confirmed |= held.grant.as_ptr() == Arc::as_ptr(&grant);
        }
        Ok(Some(Facet::of_grant(grant, service.reference())))
    }

    fn hold(&self, id: ObjectId, service: ObjectId, terms: Terms) -> Arc<Grant> {
        let mut held = self.held.lock();
        if let Some(grant) = held.get(&id).and_then(|it| it.grant.upgrade()) {
            return grant;
        }
        if held.len() == held.capacity() {
            held.retain(|_, it| it.grant.strong_count() > 0);
            let room = held.len().max(16);
            held.reserve(room);
        }
        let grant = Grant::new(id, service, terms, self.expiry.clone());
        held.insert(id, Held { grant: Arc::downgrade(&grant), is_confirmed: false });
        grant
    }

    fn end_in_memory(&self, id: ObjectId) {
        let held = self.held.lock().remove(&id);
        held.and_then(|it| it.grant.upgrade()).inspect(|grant| grant.end());
    }

    /// Keeps the grants of `service` from being loaded, made or ended, until the guard is dropped.
    pub(super) async fn lock(&self, service: ObjectId) -> Exclusive {
        self.locks.of(service).exclusive().await
    }

    pub(crate) async fn read(&self, id: ObjectId) -> Result<Option<Record>> {
        let Some(row) = self.bindings.store.get(format!("grant/{id}").as_bytes()).await? else {
            return Ok(None);
        };
        let record: Record =
            serde_json::from_slice(&row.value).map_err(|why| unreadable("grant", why))?;
        Ok(Some(Record { id: Id(id), ..record }))
    }

    /// Ends the grant `id` in memory if another host has revoked it. With `None`, checks every grant.
    pub(super) async fn refresh(&self, id: Option<ObjectId>) -> Result<()> {
        self.locks.note_changes(if id.is_some() { 1 } else { MAX_GRANTS });
        let held: Vec<_> = match (id, self.held.lock()) {
            (Some(id), held) => held.contains_key(&id).then_some(id).into_iter().collect(),
            (None, held) => held.keys().copied().collect(),
        };
        let refresh = async |id: ObjectId| {
            if self.read(id).await?.is_none() {
                self.end_in_memory(id);
            }
            Ok(())
        };
        stream::iter(held).map(Ok).try_for_each_concurrent(READS_AT_ONCE, refresh).await
    }

    /// Records a grant of `service`, weakened from `parent` if there is one.
    pub(crate) async fn add(
        &self,
        service: &Service,
        parent: Option<&Record>,
        terms: Terms,
    ) -> Result<Record> {
        let ancestors =
            parent.iter().flat_map(|parent| parent.ancestors.iter().chain([&parent.id]));
        let record = Record {
            id: Id(random_id()),
            service: Id(service.id),
            ancestors: ancestors.copied().collect(),
            terms,
        };
        let (writes, size) = record.rows();
        // Measuring can take long, so it comes before the locks.
        let growth = service.account.grants.open();
        if let Some(growth) = &growth {
            growth
                .take(size, || size::of_group(self.bindings.store.clone(), growth.group().clone()))
                .await?;
        }
        let locks = self.locks.of(service.id);
        let _guards = (locks.making.lock().await, locks.shared().await);
        // In a cluster, another host may revoke the parent before this is written.
        let mut checks = Vec::new();
        let is_there = match parent {
            Some(parent) => {
                let row =
                    self.bindings.store.get(format!("grant/{}", parent.id.0).as_bytes()).await?;
                checks.extend(row.map(|row| Check::At(row.key, row.revision)));
                !checks.is_empty()
            }
            None => !service.is_closed(),
        };
        if !is_there {
            return Err(Grant::gone());
        }
        if parent.is_some()
            && self.index(&record.family(), None, MAX_FAMILY).await?.len() == MAX_FAMILY
        {
            return Err(too_many(
                "one of the owner's grants and those weakened from it",
                MAX_FAMILY,
            ));
        }
        if self.count(service.id, &locks).await? >= MAX_GRANTS {
            return Err(too_many("a service's grants", MAX_GRANTS));
        }
        // It is counted first, since the commit goes ahead even if the caller leaves.
        locks.adjust_count(1);
        self.bindings.commit_if(checks, writes).await.inspect_err(|why| {
            locks.adjust_count(if why.kind() == ErrorKind::UnknownOutcome { 0 } else { -1 })
        })?;
        record.terms.expires.inspect(|expires| self.expiry.expect(*expires));
        Ok(record)
    }

    /// How many grants `service` has. They are counted in the store once, and in memory from then on.
    async fn count(&self, service: ObjectId, locks: &ServiceLocks) -> Result<usize> {
        let changes = self.locks.changes();
        if let Some(count) = locks.count(changes, MAX_GRANTS) {
            return Ok(count);
        }
        let (index, mut count, mut after) = (of_service(service), 0, None);
        loop {
            let mut page = self.index(&index, after.as_deref(), BATCH).await?;
            count += page.len();
            if page.len() < BATCH {
                locks.set_count(count, changes);
                return Ok(count);
            }
            after = page.pop();
        }
    }

    /// The grants of `service`, those that have just expired too.
    pub(crate) async fn list(&self, service: ObjectId) -> Result<Vec<Record>> {
        let (index, mut records, mut after) = (of_service(service), Vec::new(), None);
        while records.len() < MAX_GRANTS {
            let mut page = self.index(&index, after.as_deref(), BATCH).await?;
            records.extend(self.records(&page).await?);
            let Some(last) = page.pop() else { break };
            after = Some(last);
        }
        Ok(records)
    }

    /// Whether `service` has a grant that has not expired.
    pub(super) async fn has_any(&self, service: ObjectId) -> Result<bool> {
        let (index, mut after) = (of_service(service), None);
        loop {
            let mut page = self.index(&index, after.as_deref(), READS_AT_ONCE).await?;
            if self.records(&page).await?.iter().any(|it| !self.expiry.has_passed(&it.terms)) {
                return Ok(true);
            }
            let Some(last) = page.pop() else { return Ok(false) };
            after = Some(last);
        }
    }

    /// Ends every grant of a service that is gone.
    pub(super) async fn revoke_all(&self, service: ObjectId) -> Result<()> {
        let (index, mut after) = (of_service(service), None);
        let guard = self.lock(service).await;
        loop {
            let mut page = self.index(&index, after.as_deref(), BATCH).await?;
            self.end_grants(&self.records(&page).await?, &guard).await?;
            let Some(last) = page.pop() else { break };
            after = Some(last);
        }
        guard.forget_count();
        Ok(())
    }

    /// Ends `record`, and all that were weakened from it.
    pub(super) async fn revoke(&self, record: &Record) -> Result<()> {
        let guard = self.lock(record.service.0).await;
        // This repeats, since another host may have weakened one of them in between.
        loop {
            let keys = self.index(&record.family(), None, usize::MAX).await?;
            let mut family = self.records(&keys).await?;
            family.retain(|member| member.id == record.id || member.ancestors.contains(&record.id));
            if family.is_empty() {
                return Ok(());
            }
            self.end_grants(&family, &guard).await?;
        }
    }

    /// Deletes the grants that have expired, and tells `ended` the id of each service that had one.
    pub(super) async fn end_expired(&self, mut ended: impl FnMut(ObjectId)) -> Result<()> {
        let (now, mut after) = (self.expiry.start_sweep(), None);
        loop {
            let mut page = self.index(EXPIRIES, after.as_deref(), BATCH).await?;
            let due = page.partition_point(|key| second_of(key) <= now);
            let mut expired: HashMap<ObjectId, Vec<ObjectId>> = HashMap::new();
            for record in self.records(&page[..due]).await? {
                match record.terms.expires {
                    Some(later) if later > now => self.expiry.expect(later),
                    _ => expired.entry(record.service.0).or_default().push(record.id.0),
                }
            }
            for (service, ids) in expired {
                // They are read again under the lock, so that none is counted as ended twice.
                let guard = self.lock(service).await;
                self.end_grants(&self.read_all(ids).await?, &guard).await?;
                ended(service);
            }
            if due < BATCH {
                page.get(due).inspect(|key| self.expiry.expect(second_of(key)));
                self.expiry.end_sweep(now);
                return Ok(());
            }
            after = page.pop();
        }
    }

    /// Ends some grants of the service that `guard` has locked.
    async fn end_grants(&self, records: &[Record], guard: &Exclusive) -> Result<()> {
        if records.is_empty() {
            return Ok(());
        }
        let deletes = records.iter().flat_map(Record::keys).map(Write::delete);
        self.bindings.commit(deletes.collect()).await.inspect_err(|_| guard.forget_count())?;
        guard.adjust_count(-records.len().cast_signed());
        records.iter().for_each(|record| self.end_in_memory(record.id.0));
        Ok(())
    }

    /// Some keys of an index, in order.
    async fn index(&self, index: &str, after: Option<&str>, limit: usize) -> Result<Vec<String>> {
        let rows = self.bindings.store.keys(index.as_bytes(), after.map(str::as_bytes), limit);
        Ok(rows.await?.iter().map(|key| String::from_utf8_lossy(key).into_owned()).collect())
    }

    /// The grants that these keys of an index name, and that are still there.
    async fn records(&self, keys: &[String]) -> Result<Vec<Record>> {
        let ids = keys.iter().filter_map(|key| object_id(key.rsplit('/').next()?).ok()).collect();
        self.read_all(ids).await
    }

    async fn read_all(&self, ids: Vec<ObjectId>) -> Result<Vec<Record>> {
        let reads = stream::iter(ids).map(|id| self.read(id)).buffered(READS_AT_ONCE);
        let found: Vec<_> = reads.try_collect().await?;
        Ok(found.into_iter().flatten().collect())
    }
}

fn too_many(what: &str, limit: usize) -> Error {
    ErrorKind::Limit
        .error(format!("{what} are at most {limit}"))
        .with_help("revoke some, or make them with --expires")
}

/// The start of the second in which the grant with this key under [`EXPIRIES`] expires.
fn second_of(key: &str) -> SystemTime {
    let seconds = key.split('/').nth(1).and_then(|digits| digits.parse().ok());
    UNIX_EPOCH.checked_add(Duration::from_secs(seconds.unwrap_or(0))).unwrap_or(UNIX_EPOCH)
}

impl Record {
    fn family(&self) -> String {
        format!("{}{}/", of_service(self.service.0), self.ancestors.first().unwrap_or(&self.id).0)
    }

    /// The writes that store the grant, and the bytes that they take.
    fn rows(&self) -> (Vec<Write>, u64) {
        let json = to_json(self);
        let size = json.len() + self.keys().map(|key| key.len()).sum::<usize>();
        let values = [json, size.to_string().into_bytes(), Vec::new()];
        (self.keys().zip(values).map(|(key, value)| Write::put(key, value)).collect(), size as u64)
    }

    /// The grant's own key, and then those of its indexes.
    fn keys(&self) -> impl Iterator<Item = String> + use<> {
        let id = self.id.0;
        let seconds =
            |time: SystemTime| time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
        let expiry = self.terms.expires.map(|time| format!("{EXPIRIES}{:020}/{id}", seconds(time)));
        [format!("grant/{id}"), format!("{}{id}", self.family())].into_iter().chain(expiry)
    }
}

fn of_service(service: ObjectId) -> String {
    format!("granted/{service}/")
}

impl Default for Id {
    fn default() -> Self {
        Self(ObjectId::REGISTRY)
    }
}

impl From<Id> for String {
    fn from(id: Id) -> Self {
        id.0.to_string()
    }
}

impl TryFrom<String> for Id {
    type Error = &'static str;

    fn try_from(hex: String) -> Result<Self, Self::Error> {
        object_id(&hex).map(Self)
    }
}
