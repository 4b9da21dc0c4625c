//! The objects that Java holds stubs of, and its leases on them. No I/O and no clock.
//!
//! An object is held from the message that carries its stub until that is acknowledged, and by then
//! its JVM has asked for a lease. Whatever is freed is returned, to be dropped outside the lock.

use std::{
    collections::{HashMap, hash_map::Entry},
    time::Instant,
};

use farcall_wire::{
    Error, ErrorKind, Result,
    protocol::{Budget, Charge},
};

use super::serial::{ObjId, Uid, VmId};

/// All addresses together may hold this many times what one may.
const FULL_PEERS: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Holder {
    Jvm(VmId),
    Message(Uid),
}

pub(super) struct Exports<T> {
    /// Each object, and its number of holders.
    objects: HashMap<ObjId, (T, usize)>,
    holders: HashMap<Holder, HolderEntry>,
    /// These count holds, for all and for each network address.
    all: Budget,
    shares: HashMap<String, Budget>,
    max_per_peer: usize,
}

struct HolderEntry {
    until: Instant,
    /// Each held object, and the sequence number of its latest `dirty`.
    objects: HashMap<ObjId, i64>,
    charge: Charge,
}

impl<T> Exports<T> {
    pub(super) fn new(max_per_peer: usize) -> Self {
        let all = Budget::new(max_per_peer.saturating_mul(FULL_PEERS));
        let (objects, holders, shares) = Default::default();
        Self { objects, holders, all, shares, max_per_peer }
    }

    pub(super) fn get(&self, id: &ObjId) -> Option<&T> {
        self.objects.get(id).map(|(object, _)| object)
    }

    /// Holds `objects` for `holder`, whose address is `from`. Replaced entries are left in `objects`.
    pub(super) fn lend(
        &mut self,
        holder: Holder,
        from: &str,
        until: Instant,
        objects: &mut [(ObjId, T)],
    ) -> Result<()>
    where
        T: Clone,
    {
        for (id, object) in objects {
            if self.shares.get(from).is_some_and(|share| share.used() >= self.max_per_peer) {
                return Err(too_many(self.max_per_peer));
            }
            let is_new = self.hold(holder, from, until, *id, 0)?;
            let (known, holds) = self.objects.entry(*id).or_insert_with(|| (object.clone(), 0));
            std::mem::swap(known, object);
            *holds += usize::from(is_new);
        }
        Ok(())
    }

    /// Renews all that `jvm` holds, and adds those of `ids` that are still here.
    pub(super) fn dirty(
        &mut self,
        jvm: VmId,
        from: &str,
        until: Instant,
        ids: &[ObjId],
        sequence: i64,
    ) -> Result<()> {
        if let Some(held) = self.holders.get_mut(&Holder::Jvm(jvm)) {
            held.until = until;
        }
        for id in ids {
            if self.objects.contains_key(id)
                && self.hold(Holder::Jvm(jvm), from, until, *id, sequence)?
            {
                self.objects.entry(*id).and_modify(|(_, holds)| *holds += 1);
            }
        }
        Ok(())
    }

    /// A `clean` that was overtaken by a later `dirty` does nothing.
    pub(super) fn clean(&mut self, jvm: VmId, ids: &[ObjId], sequence: i64) -> Vec<T> {
        let Entry::Occupied(mut held) = self.holders.entry(Holder::Jvm(jvm)) else {
            return Vec::new();
        };
        let HolderEntry { objects, charge, .. } = held.get_mut();
        let mut cleaned = ids.to_vec();
        cleaned.retain(|id| {
            objects.get(id).is_some_and(|at| *at < sequence) && objects.remove(id).is_some()
        });
        charge.shrink_to(objects.len());
        if objects.is_empty() {
            held.remove();
        } else if objects.len() < objects.capacity() / 8 {
            objects.shrink_to_fit();
        }
        self.drop_holds(cleaned)
    }

    pub(super) fn release(&mut self, holder: Holder) -> Vec<T> {
        let held = self.holders.remove(&holder);
        self.drop_holds(held.into_iter().flat_map(|held| held.objects.into_keys()))
    }

    pub(super) fn expire(&mut self, now: Instant) -> Vec<T> {
        let expired = self.holders.extract_if(|_, held| held.until <= now);
        let ids: Vec<_> = expired.flat_map(|(_, held)| held.objects.into_keys()).collect();
        self.shares.retain(|_, share| share.used() > 0);
        self.drop_holds(ids)
    }

    pub(super) fn clear(&mut self) -> Vec<T> {
        self.holders.clear();
        self.objects.drain().map(|(_, (object, _))| object).collect()
    }

    /// Adds a hold on `id`, and returns whether it is new.
    fn hold(
        &mut self,
        holder: Holder,
        from: &str,
        until: Instant,
        id: ObjId,
        sequence: i64,
    ) -> Result<bool> {
        // A message and its JVM both hold an object for a while, and `dirty` must not fail on that.
        let (most, room) = (self.max_per_peer, self.max_per_peer.saturating_mul(2));
        let held = match self.holders.entry(holder) {
            Entry::Occupied(held) => held.into_mut(),
            Entry::Vacant(free) => {
                let share =
                    self.shares.entry(from.to_owned()).or_insert_with(|| self.all.share(room));
                let charge = share.charge(1).ok_or_else(|| too_many(most))?;
                free.insert(HolderEntry {
                    until,
                    objects: HashMap::from([(id, sequence)]),
                    charge,
                });
                return Ok(true);
            }
        };
        match held.objects.get_mut(&id) {
            Some(latest) => *latest = sequence.max(*latest),
            None if held.charge.grow(1) => {
                return Ok(held.objects.insert(id, sequence).is_none());
            }
            None => return Err(too_many(most)),
        }
        Ok(false)
    }

    fn drop_holds(&mut self, ids: impl IntoIterator<Item = ObjId>) -> Vec<T> {
        let mut freed = Vec::new();
        for id in ids {
            if let Entry::Occupied(mut entry) = self.objects.entry(id) {
                entry.get_mut().1 -= 1;
                freed.extend((entry.get().1 == 0).then(|| entry.remove().0));
            }
        }
        freed
    }
}

fn too_many(most: usize) -> Error {
    ErrorKind::Limit
        .error(format!("the Java clients at one address hold {most} stubs at most, and fewer if the host is full"))
        .with_help("let go of those that are done with, or raise `max-references` under [host]")
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    const JVM: VmId = VmId([9; 22]);
    const REPLY: Holder = Holder::Message([7; 14]);
    const SECOND: Duration = Duration::from_secs(1);

    fn id(number: u8) -> ObjId {
        ObjId([number; 22])
    }

    /// Objects 1 and 2, which a JVM has leased for a second.
    fn leased(most: usize, now: Instant) -> Exports<u8> {
        let mut exports = Exports::new(most);
        exports.lend(REPLY, "a", now + SECOND, &mut [(id(1), 1), (id(2), 2)]).unwrap();
        exports.dirty(JVM, "a", now + SECOND, &[id(1), id(2), id(3)], 10).unwrap();
        assert!(exports.release(REPLY).is_empty());
        exports
    }

    #[test]
    fn an_object_lives_until_its_clean_or_the_end_of_its_renewed_lease() {
        let now = Instant::now();
        let mut exports = leased(10, now);
        assert!(exports.clean(JVM, &[id(1)], 9).is_empty());
        assert_eq!(exports.clean(JVM, &[id(1), id(1)], 11), [1]);
        exports.dirty(JVM, "a", now + 3 * SECOND, &[], 12).unwrap();
        assert!(exports.expire(now + 2 * SECOND).is_empty());
        assert_eq!(exports.expire(now + 3 * SECOND), [2]);
        assert!(
            exports.objects.is_empty() && exports.holders.is_empty() && exports.shares.is_empty()
        );
    }

    #[test]
    fn an_address_that_hoards_is_refused_and_another_is_not() {
        let now = Instant::now();
        let mut exports = leased(4, now);
        let mut more = [(id(3), 3), (id(4), 4), (id(5), 5)];
        assert_eq!(exports.lend(REPLY, "a", now, &mut more).unwrap_err().kind(), ErrorKind::Limit);
        assert_eq!(exports.release(REPLY).len(), 2);
        exports.lend(REPLY, "b", now, &mut more).unwrap();
    }
}
