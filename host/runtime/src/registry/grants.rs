//! Making, finding and ending grants. They are part of the data folder's format.
//!
//! | key | value |
//! |---|---|
//! | `grant/ID` | a [`Record`] |
//! | `granted/SERVICE/FIRST/ID` | nothing; FIRST is the owner's grant that it was weakened from, or itself |
//! | `grant-expiry/SECONDS/ID` | nothing |

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
    time::{SystemTime, UNIX_EPOCH},
};

use farcall_client::{Reference, hosting::random_id};
use farcall_wire::{ErrorKind, ObjectId, Result};
use futures_util::{StreamExt as _, TryStreamExt as _, stream};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{
    Bindings,
    record::{object_id, to_json, unreadable},
};
use crate::{
    service::{Facet, Service},
    store::{Check, Write},
    tenant::access::{Grant, Terms},
};

const EXPIRIES: &str = "grant-expiry/";
/// The most grants of one service.
const MAX_GRANTS: usize = 100_000;
/// The most grants in a family: an owner's grant and those weakened from it, which any holder can make.
const MAX_FAMILY: usize = 256;
const BATCH: usize = 256;
const READS_AT_ONCE: usize = 16;

pub(crate) struct Grants {
    bindings: Arc<Bindings>,
    /// The grants that are in memory, because someone holds a reference through them.
    held: Mutex<HashMap<ObjectId, Weak<Grant>>>,
    /// Held so that a grant is neither loaded nor weakened while it is being revoked.
    pub(super) changing: tokio::sync::Mutex<()>,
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
        Arc::new(Self { bindings, held: Mutex::default(), changing: Default::default() })
    }

    /// The grant `id`, if it is in memory and its service is too.
    pub(super) fn find(&self, id: ObjectId) -> Option<Reference> {
        let grant = self.held.lock().get(&id)?.upgrade()?;
        let service = self.bindings.table.read().by_id(grant.service)?;
        Some(Facet::of_grant(grant, service.reference()))
    }

    pub(super) async fn activate(&self, id: ObjectId) -> Result<Option<Reference>> {
        // Read first without the lock, since most ids that get here are no grants at all.
        let Some(record) = self.read(id).await? else { return Ok(None) };
        let _changing = self.changing.lock().await;
        let Some(service) = self.bindings.service_by_id(record.service.0).await? else {
            return Ok(None);
        };
        let Some(Record { terms, .. }) = self.read(id).await? else { return Ok(None) };
        let mut held = self.held.lock();
        if held.len() == held.capacity() {
            held.retain(|_, grant| grant.strong_count() > 0);
            let room = held.len().max(16);
            held.reserve(room);
        }
        let grant = held.get(&id).and_then(Weak::upgrade);
        let grant = grant.unwrap_or_else(|| Grant::new(id, service.id, terms));
        held.insert(id, Arc::downgrade(&grant));
        drop(held);
        Ok(Some(Facet::of_grant(grant, service.reference())))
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
        let _changing = self.changing.lock().await;
        let held: Vec<_> = match (id, self.held.lock()) {
            (Some(id), held) => held.get(&id).and_then(Weak::upgrade).into_iter().collect(),
            (None, held) => held.values().filter_map(Weak::upgrade).collect(),
        };
        let refresh = async |grant: Arc<Grant>| {
            if self.read(grant.id).await?.is_none() {
                self.held.lock().remove(&grant.id);
                grant.end();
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
        let _changing = self.changing.lock().await;
        let ancestors =
            parent.iter().flat_map(|parent| parent.ancestors.iter().chain([&parent.id]));
        let record = Record {
            id: Id(random_id()),
            service: Id(service.id),
            ancestors: ancestors.copied().collect(),
            terms,
        };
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
        let (among, limit, whose) = match parent {
            Some(_) => (
                record.family(),
                MAX_FAMILY,
                "one of the owner's grants and those weakened from it",
            ),
            None => (of_service(service.id), MAX_GRANTS, "a service's grants"),
        };
        if self.bindings.store.sizes(among.as_bytes(), None, limit).await?.len() == limit {
            return Err(ErrorKind::Limit
                .error(format!("{whose} are at most {limit}"))
                .with_help("revoke some, or make them with --expires"));
        }
        let mut keys = record.keys();
        let mut writes = Vec::from_iter(keys.next().map(|key| Write::put(key, to_json(&record))));
        writes.extend(keys.map(|key| Write::put(key, Vec::new())));
        self.bindings.commit_if(checks, writes).await?;
        Ok(record)
    }

    /// Every grant of `service`, those that have just expired too.
    pub(crate) async fn list(&self, service: ObjectId, limit: usize) -> Result<Vec<Record>> {
        self.grants_under(&of_service(service), limit).await
    }

    /// Ends every grant of a service that is gone.
    pub(super) async fn revoke_all(&self, service: ObjectId) -> Result<()> {
        let _changing = self.changing.lock().await;
        loop {
            match self.list(service, BATCH).await?.as_slice() {
                [] => return Ok(()),
                some => self.end_grants(some).await?,
            }
        }
    }

    /// Ends `record`, and all that were weakened from it.
    pub(super) async fn revoke(&self, record: &Record) -> Result<()> {
        let _changing = self.changing.lock().await;
        // This repeats, since another host may have weakened one of them in between.
        loop {
            let mut family = self.grants_under(&record.family(), usize::MAX).await?;
            family.retain(|member| member.id == record.id || member.ancestors.contains(&record.id));
            if family.is_empty() {
                return Ok(());
            }
            self.end_grants(&family).await?;
        }
    }

    /// Deletes some of the grants that have expired, and returns them. There are none when all are gone.
    pub(super) async fn end_expired(&self, now: SystemTime) -> Result<Vec<Record>> {
        let mut expired = self.grants_under(EXPIRIES, BATCH).await?;
        expired.retain(|record| record.terms.has_expired(|| now));
        if !expired.is_empty() {
            self.end_grants(&expired).await?;
        }
        Ok(expired)
    }

    async fn end_grants(&self, records: &[Record]) -> Result<()> {
        let deletes = records.iter().flat_map(Record::keys).map(Write::delete);
        self.bindings.commit(deletes.collect()).await?;
        for record in records {
            let held = self.held.lock().remove(&record.id.0);
            held.and_then(|grant| grant.upgrade()).inspect(|grant| grant.end());
        }
        Ok(())
    }

    async fn grants_under(&self, index: &str, limit: usize) -> Result<Vec<Record>> {
        let mut records = Vec::new();
        for (key, _) in self.bindings.store.sizes(index.as_bytes(), None, limit).await? {
            if let Some(Ok(id)) = String::from_utf8_lossy(&key).rsplit('/').next().map(object_id) {
                records.extend(self.read(id).await?);
            }
        }
        Ok(records)
    }
}

impl Record {
    fn family(&self) -> String {
        format!("{}{}/", of_service(self.service.0), self.ancestors.first().unwrap_or(&self.id).0)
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
