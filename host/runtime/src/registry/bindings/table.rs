//! The bindings that are in memory. When there are many, unused ones that the store has are evicted.

use std::{
    collections::{BTreeMap, HashMap},
    ops::Bound::{Excluded, Unbounded},
    sync::{Arc, atomic::Ordering::SeqCst},
};

use farcall_client::{Reference, hosting::prelude::*};
use farcall_wire::{Name, ObjectId};

use crate::service::Service;

/// Unused bindings that stay, so that their code stays loaded and their figures stay in `status`.
const KEPT: usize = 512;

#[derive(Clone)]
pub(crate) enum Entry {
    Service(Arc<Service>),
    /// A client's own object is not `stored`: it means nothing after a restart.
    Reference {
        reference: Reference,
        stored: bool,
    },
}

/// Methods return what they displace, for the caller to drop outside the lock.
#[derive(Default)]
pub(in crate::registry) struct Table {
    /// Each name's entry, and the number of its insertion.
    names: BTreeMap<Name, (Entry, u64)>,
    services: HashMap<ObjectId, Arc<Service>>,
    insertions: u64,
    generation: u64,
    trim_at: usize,
    closed: bool,
}

impl Table {
    /// A reference whose client has left for good no longer holds its name.
    pub(crate) fn get(&self, name: &Name) -> Option<Entry> {
        self.names.get(name).map(|(entry, _)| entry).filter(|entry| !entry.has_lapsed()).cloned()
    }

    pub(crate) fn by_id(&self, id: ObjectId) -> Option<Arc<Service>> {
        self.services.get(&id).cloned()
    }

    pub(crate) fn services(&self) -> Vec<Arc<Service>> {
        self.services.values().cloned().collect()
    }

    pub(crate) fn len(&self) -> usize {
        self.names.len()
    }

    /// The names that are in memory and not in the store.
    pub(crate) fn unstored(&self, start: &str, after: Option<&Name>, limit: usize) -> Vec<Name> {
        let later = self.names.range((after.map_or(Unbounded, Excluded), Unbounded));
        let unstored = later.filter(|(name, (entry, _))| {
            name.as_str().starts_with(start)
                && matches!(entry, Entry::Reference { stored: false, .. })
                && !entry.has_lapsed()
        });
        unstored.take(limit).map(|(name, _)| name.clone()).collect()
    }

    /// Changes whenever something read from the store a moment ago may be out of date.
    pub(crate) fn generation(&self) -> u64 {
        self.generation
    }

    /// Discards reads that are under way, since another host may have changed `name`. Returns its
    /// entry.
    pub(crate) fn invalidate(&mut self, name: &Name) -> Option<Entry> {
        self.generation += 1;
        self.get(name)
    }

    pub(crate) fn invalidate_all(&mut self) -> Vec<Name> {
        self.generation += 1;
        self.names.keys().cloned().collect()
    }

    /// Inserts what was read from the store, unless the name has been changed or read meanwhile.
    pub(crate) fn fill(&mut self, name: &Name, entry: Entry, read_at: u64) -> Vec<Entry> {
        if read_at != self.generation || self.get(name).is_some() {
            return vec![entry];
        }
        self.insert(name, entry)
    }

    pub(crate) fn insert(&mut self, name: &Name, entry: Entry) -> Vec<Entry> {
        let mut displaced = self.trim();
        if let Entry::Service(service) = &entry {
            service.mark_bound();
            self.services.insert(service.id, service.clone());
        }
        self.insertions += 1;
        let replaced = self.names.insert(name.clone(), (entry, self.insertions));
        displaced.extend(replaced.map(|(entry, _)| entry));
        displaced
    }

    pub(crate) fn remove(&mut self, name: &Name) -> Option<Entry> {
        self.generation += 1;
        let (entry, _) = self.names.remove(name)?;
        if let Entry::Service(service) = &entry {
            self.services.remove(&service.id);
        }
        Some(entry)
    }

    /// Gives up every entry. Nothing is read from the store again, or a service could run twice.
    pub(crate) fn close(&mut self) -> Self {
        let closed = Self { generation: self.generation + 1, closed: true, ..Self::default() };
        std::mem::replace(self, closed)
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.closed
    }

    fn trim(&mut self) -> Vec<Entry> {
        if self.names.len() < self.trim_at.max(2 * KEPT) {
            return Vec::new();
        }
        let unused = self.names.iter().filter(|(_, (entry, _))| entry.is_unused());
        let mut unused: Vec<_> = unused.map(|(name, (_, order))| (*order, name.clone())).collect();
        unused.sort();
        unused.truncate(unused.len().saturating_sub(KEPT));
        let removed = unused.iter().filter_map(|(_, name)| self.remove(name)).collect();
        self.trim_at = 2 * self.names.len();
        removed
    }
}

impl Entry {
    pub(crate) fn into_service(self) -> Option<Arc<Service>> {
        if let Self::Service(service) = self { Some(service) } else { None }
    }

    fn has_lapsed(&self) -> bool {
        matches!(self, Self::Reference { reference, stored: false } if reference.is_gone())
    }

    fn is_unused(&self) -> bool {
        match self {
            Self::Reference { stored, .. } => *stored || self.has_lapsed(),
            // The table holds the only two references, and only the table can make another.
            Self::Service(service)
                if Arc::strong_count(service) == 2
                    && service.activity.instances.load(SeqCst) == 0 =>
            {
                let spec = &service.version().spec;
                spec.supplied.is_empty() && !spec.restart
            }
            Self::Service(_) => false,
        }
    }
}
