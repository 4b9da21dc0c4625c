//! The bindings that are in memory. One that nothing uses, and that the store can give back, is
//! let go when there are many.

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
    /// With when each came in.
    names: BTreeMap<Name, (Entry, u64)>,
    services: HashMap<ObjectId, Arc<Service>>,
    arrivals: u64,
    edition: u64,
    trim_at: usize,
    closed: bool,
}

impl Table {
    /// A reference whose client has left for good no longer holds its name.
    pub(in crate::registry) fn get(&self, name: &Name) -> Option<Entry> {
        self.names.get(name).map(|(entry, _)| entry).filter(|entry| !entry.has_lapsed()).cloned()
    }

    pub(in crate::registry) fn by_id(&self, id: ObjectId) -> Option<Arc<Service>> {
        self.services.get(&id).cloned()
    }

    pub(in crate::registry) fn services(&self) -> Vec<Arc<Service>> {
        self.services.values().cloned().collect()
    }

    pub(in crate::registry) fn len(&self) -> usize {
        self.names.len()
    }

    /// The names that are only here.
    pub(in crate::registry) fn unstored(
        &self,
        start: &str,
        after: Option<&Name>,
        most: usize,
    ) -> Vec<Name> {
        let later = self.names.range((after.map_or(Unbounded, Excluded), Unbounded));
        let unstored = later.filter(|(name, (entry, _))| {
            name.as_str().starts_with(start)
                && matches!(entry, Entry::Reference { stored: false, .. })
                && !entry.has_lapsed()
        });
        unstored.take(most).map(|(name, _)| name.clone()).collect()
    }

    /// Changes whenever something read from the store a moment ago may be out of date.
    pub(in crate::registry) fn edition(&self) -> u64 {
        self.edition
    }

    /// Another host may have changed `name`, so what is being read is not to be taken in.
    pub(in crate::registry) fn outdate(&mut self, name: &Name) -> Option<Entry> {
        self.edition += 1;
        self.get(name)
    }

    pub(in crate::registry) fn outdate_all(&mut self) -> Vec<Name> {
        self.edition += 1;
        self.names.keys().cloned().collect()
    }

    /// Takes in what was read from the store, unless the name has been changed or read meanwhile.
    pub(in crate::registry) fn fill(
        &mut self,
        name: &Name,
        entry: Entry,
        read_at: u64,
    ) -> Vec<Entry> {
        if read_at != self.edition || self.get(name).is_some() {
            return vec![entry];
        }
        self.insert(name, entry)
    }

    pub(in crate::registry) fn insert(&mut self, name: &Name, entry: Entry) -> Vec<Entry> {
        let mut displaced = self.trim();
        if let Entry::Service(service) = &entry {
            service.mark_bound();
            self.services.insert(service.id, service.clone());
        }
        self.arrivals += 1;
        displaced.extend(
            self.names.insert(name.clone(), (entry, self.arrivals)).map(|(entry, _)| entry),
        );
        displaced
    }

    pub(in crate::registry) fn remove(&mut self, name: &Name) -> Option<Entry> {
        self.edition += 1;
        let (entry, _) = self.names.remove(name)?;
        if let Entry::Service(service) = &entry {
            self.services.remove(&service.id);
        }
        Some(entry)
    }

    /// Gives up every entry. Nothing is read from the store again, or a service could run twice.
    pub(in crate::registry) fn close(&mut self) -> Self {
        let closed = Self { edition: self.edition + 1, closed: true, ..Self::default() };
        std::mem::replace(self, closed)
    }

    pub(in crate::registry) fn is_closed(&self) -> bool {
        self.closed
    }

    fn trim(&mut self) -> Vec<Entry> {
        if self.names.len() < self.trim_at.max(2 * KEPT) {
            return Vec::new();
        }
        let mut unused: Vec<_> = self
            .names
            .iter()
            .filter(|(_, (entry, _))| entry.is_unused())
            .map(|(name, (_, came))| (*came, name.clone()))
            .collect();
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
            // The table's own two are the only ones, and only the table can make another.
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
