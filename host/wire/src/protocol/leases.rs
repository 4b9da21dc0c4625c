//! The two lease tables of one end of a session.
//!
//! Every reference sent is one lease, and every `Release` ends one, so a release that crosses a
//! fresh loan of the same route frees nothing early. A broken connection loses frames either way,
//! so the counts are not trusted across it: the holder states them anew.

use std::collections::{HashMap, hash_map::Entry};

use super::Frame;
use crate::ObjectId;

/// What this end has lent. Methods hand back what they remove, for the caller to drop outside its lock.
#[derive(Debug)]
pub struct Exports<T> {
    objects: HashMap<ObjectId, T>,
    /// How many leases a route has, if not the `usual` number. There may be millions, nearly all with one.
    counts: HashMap<ObjectId, u64>,
    /// The count of a route that is not in `counts`. It is 1, or 0 until a broken connection's leases
    /// are restated.
    usual: u64,
}

impl<T> Default for Exports<T> {
    fn default() -> Self {
        Self { objects: HashMap::new(), counts: HashMap::new(), usual: 1 }
    }
}

impl<T: Clone> Exports<T> {
    /// Adds `count` leases on `route`, which keeps `object` alive.
    pub fn lend(&mut self, route: ObjectId, object: &T, count: u64) {
        let leases = self.leases(route).unwrap_or(0).saturating_add(count);
        self.objects.entry(route).or_insert_with(|| object.clone());
        self.set_leases(route, leases);
    }

    /// What `route` leads to.
    pub fn get(&self, route: ObjectId) -> Option<&T> {
        self.objects.get(&route)
    }

    /// Ends one lease, and returns the object if that was the last.
    #[must_use]
    pub fn release(&mut self, route: ObjectId) -> Option<T> {
        if let leases @ 2.. = self.leases(route)? {
            self.set_leases(route, leases - 1);
            return None;
        }
        self.counts.remove(&route);
        let object = self.objects.remove(&route);
        if self.objects.len() < self.objects.capacity() / 8 && self.objects.capacity() > 64 {
            self.objects.shrink_to(2 * self.objects.len());
            self.counts.shrink_to_fit();
        }
        object
    }

    /// Marks the connection as broken. Everything stays alive until [`resume`](Self::resume) or
    /// [`clear`](Self::clear).
    pub fn suspend(&mut self) {
        (self.counts, self.usual) = (HashMap::new(), 0);
    }

    /// Removes and returns the objects that the holder has not restated.
    #[must_use]
    pub fn resume(&mut self) -> Vec<T> {
        let Self { objects, counts, usual } = self;
        let unheld = objects.extract_if(|route, _| *counts.get(route).unwrap_or(usual) == 0);
        let unheld = unheld.map(|(_, object)| object).collect();
        *usual = 1;
        counts.retain(|_, leases| *leases > 1);
        counts.shrink_to_fit();
        unheld
    }

    /// Removes and returns every object, when the holder is gone for good.
    #[must_use]
    pub fn clear(&mut self) -> Vec<T> {
        std::mem::take(self).objects.into_values().collect()
    }

    /// How many routes are lent.
    pub fn len(&self) -> usize {
        self.objects.len()
    }

    /// Whether no route is lent.
    pub fn is_empty(&self) -> bool {
        self.objects.is_empty()
    }

    fn leases(&self, route: ObjectId) -> Option<u64> {
        self.objects.contains_key(&route).then(|| *self.counts.get(&route).unwrap_or(&self.usual))
    }

    fn set_leases(&mut self, route: ObjectId, leases: u64) {
        if leases == self.usual {
            self.counts.remove(&route);
        } else {
            self.counts.insert(route, leases);
        }
    }
}

/// The leases that this end holds.
#[derive(Debug, Default)]
pub struct Imports {
    routes: HashMap<ObjectId, u64>,
    leases: usize,
}

impl Imports {
    /// Counts a lease for a reference that has arrived.
    pub fn hold(&mut self, route: ObjectId) {
        *self.routes.entry(route).or_default() += 1;
        self.leases += 1;
    }

    /// Ends a lease, and returns the frame to send if there is a connection.
    pub fn release(&mut self, route: ObjectId) -> Frame<'static> {
        if let Entry::Occupied(mut entry) = self.routes.entry(route) {
            self.leases -= 1;
            *entry.get_mut() -= 1;
            if *entry.get() == 0 {
                entry.remove();
            }
        }
        Frame::Release(route)
    }

    /// The frames that follow `Hello` on every connection.
    pub fn restate(&self) -> impl Iterator<Item = Frame<'static>> {
        self.routes.iter().map(|(route, count)| Frame::Keep(*route, *count)).chain([Frame::Resumed])
    }

    /// How many leases are held.
    pub fn len(&self) -> usize {
        self.leases
    }

    /// Whether no lease is held.
    pub fn is_empty(&self) -> bool {
        self.leases == 0
    }
}
