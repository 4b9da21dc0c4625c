//! One service's `rate`, which each of its callers has to itself.
//!
//! A caller that has a slot is admitted with no lock. Those that find their slot in use are kept in
//! a table, for as long as they owe time.

use std::{
    collections::HashMap,
    hash::BuildHasher as _,
    net::Ipv6Addr,
    sync::{
        OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use farcall_client::{Caller, hosting::prelude::*};
use farcall_wire::{Address, Digest};
use foldhash::quality::RandomState;
use parking_lot::Mutex;

use super::{Access, Credential};
use crate::base::{
    Frequency,
    rate::{BURST, PaidUntil},
};

const SLOTS: usize = 64;
/// While this many more callers owe time, all further ones count as one.
const MAX_CALLERS: usize = 16_384;

#[derive(Default)]
pub(crate) struct CallerRates {
    /// It is zero while there is no limit.
    interval: AtomicU64,
    /// Made at the first call that has a limit.
    callers: OnceLock<Box<Callers>>,
}

/// Callers, each by a hash of who it is.
struct Callers {
    hasher: RandomState,
    slots: [(AtomicU64, PaidUntil); SLOTS],
    others: Mutex<Others>,
}

#[derive(Default)]
struct Others {
    by_key: HashMap<u64, PaidUntil, RandomState>,
    beyond_bound: PaidUntil,
    /// When those that owe nothing are next removed.
    next_sweep: u64,
}

/// Who a caller is, as far as it cannot choose that freely.
#[derive(Hash)]
enum Identity<'a> {
    Token(&'a [u8]),
    Service(&'a str),
    Certificate(&'a str),
    Address(&'a str),
    /// One subscriber has a whole /64 of IPv6.
    Network(u64),
    /// This program, or with `true`, a peer that has no address.
    Unknown(bool),
}

impl CallerRates {
    pub(crate) fn new(limit: Option<Frequency>) -> Self {
        Self { interval: limit.map_or(0, Frequency::interval).into(), callers: OnceLock::new() }
    }

    /// What was owed at another rate is forgiven.
    pub(crate) fn set(&self, limit: Option<Frequency>) {
        let interval = limit.map_or(0, Frequency::interval);
        if self.interval.swap(interval, Relaxed) != interval
            && let Some(callers) = self.callers.get()
        {
            *callers.others.lock() = Others::default();
            callers.slots.iter().for_each(|(_, paid_until)| paid_until.set(0));
        }
    }

    pub(crate) fn is_set(&self) -> bool {
        self.interval.load(Relaxed) != 0
    }

    /// Admits one call of `caller` at the tick `now`, or says how long it must wait.
    pub(crate) fn admit(&self, caller: &Caller, access: &Access, now: u64) -> Result<(), Duration> {
        let is_valid =
            || matches!(access.credential(caller), Credential::Operator | Credential::Holder(_));
        self.admit_as(caller.token(), is_valid, || Identity::without_token(caller), now)
    }

    /// A token is checked only when it has no slot. A wrong one counts as none, or each guess would
    /// get a rate of its own.
    fn admit_as<'a>(
        &self,
        token: Option<&Digest>,
        is_valid: impl FnOnce() -> bool,
        otherwise: impl FnOnce() -> Identity<'a>,
        now: u64,
    ) -> Result<(), Duration> {
        let interval @ 1.. = self.interval.load(Relaxed) else { return Ok(()) };
        let callers = self.callers.get_or_init(Callers::new);
        if let Some(token) = token {
            let key = callers.hasher.hash_one(Identity::Token(token.as_bytes()));
            if let Some(paid_until) = callers.slot_of(key, now) {
                return paid_until.admit(interval, now);
            }
            if is_valid() {
                return callers.admit_without_slot(key, interval, now);
            }
        }
        let key = callers.hasher.hash_one(otherwise());
        match callers.slot_of(key, now) {
            Some(paid_until) => paid_until.admit(interval, now),
            None => callers.admit_without_slot(key, interval, now),
        }
    }
}

impl Callers {
    fn new() -> Box<Self> {
        let slots = std::array::from_fn(|_| Default::default());
        Box::new(Self { hasher: RandomState::default(), slots, others: Mutex::default() })
    }

    fn slot_of(&self, key: u64, now: u64) -> Option<&PaidUntil> {
        let (owner, paid_until) = &self.slots[key as usize % SLOTS];
        (owner.load(Relaxed) == key && !has_lapsed(paid_until, now)).then_some(paid_until)
    }

    #[cold]
    fn admit_without_slot(&self, key: u64, interval: u64, now: u64) -> Result<(), Duration> {
        let (mut others, (owner, slot)) = (self.others.lock(), &self.slots[key as usize % SLOTS]);
        if has_lapsed(slot, now) {
            slot.set(others.by_key.remove(&key).map_or(0, |owed| owed.get()));
            owner.store(key, Relaxed);
        }
        if owner.load(Relaxed) == key {
            return slot.admit(interval, now);
        }
        if now >= others.next_sweep {
            others.by_key.retain(|_, paid_until| paid_until.get() > now);
            others.by_key.shrink_to_fit();
            others.next_sweep = now + BURST;
        }
        if others.by_key.len() >= MAX_CALLERS && !others.by_key.contains_key(&key) {
            return others.beyond_bound.admit(interval, now);
        }
        others.by_key.entry(key).or_default().admit(interval, now)
    }
}

/// A slot is free once its caller has owed nothing for a second.
fn has_lapsed(slot: &PaidUntil, now: u64) -> bool {
    slot.get() + BURST < now
}

impl<'a> Identity<'a> {
    fn without_token(caller: &'a Caller) -> Self {
        if let Some(service) = caller.service() {
            return Self::Service(service.as_str());
        }
        match (caller.certificate_names(), caller.address().and_then(Address::host_and_port)) {
            ([name, ..], _) => Self::Certificate(name),
            (_, Some((host, _))) => Self::of_address(host),
            _ => Self::Unknown(caller.connection().is_some()),
        }
    }

    fn of_address(host: &'a str) -> Self {
        let ipv4 = host.strip_prefix("::ffff:").unwrap_or(host);
        match ipv4.contains(':').then(|| host.parse::<Ipv6Addr>()) {
            Some(Ok(ip)) => Self::Network((ip.to_bits() >> 64) as u64),
            _ => Self::Address(ipv4),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: u64 = 10 * BURST;

    fn rates(text: &str) -> CallerRates {
        CallerRates::new(Some(text.parse().unwrap()))
    }

    /// How many of 20 calls from `host` pass.
    fn flood(rates: &CallerRates, host: &str, now: u64) -> usize {
        let call = || rates.admit_as(None, || false, || Identity::of_address(host), now);
        (0..20).filter(|_| call().is_ok()).count()
    }

    #[test]
    fn each_caller_has_its_own_rate_with_a_slot_or_without() {
        let (rates, hosts) = (rates("4/s"), Vec::from_iter((0..1000).map(|it| it.to_string())));
        for (now, passed) in [(NOW, 4), (NOW, 0), (NOW + BURST / 2, 2), (NOW + 9 * BURST, 4)] {
            assert!(hosts.iter().all(|host| flood(&rates, host, now) == passed), "at {now}");
        }
    }

    #[test]
    fn a_caller_gets_no_more_by_changing_its_wrong_token_or_its_place_in_a_network() {
        let rates = rates("4/s");
        let with = |token: u8, is_valid| {
            let token = Digest::of(&[token]);
            rates.admit_as(Some(&token), || is_valid, || Identity::Address("a"), NOW).is_ok()
        };
        assert_eq!((0..20).filter(|token| with(*token, false)).count(), 4);
        assert_eq!((0..20).filter(|_| with(99, true)).count(), 4);
        let hosts =
            ["2001:db8::1", "2001:db8::2", "2001:db8:0:1::1", "::ffff:10.0.0.1", "10.0.0.1"];
        assert_eq!(hosts.map(|host| flood(&rates, host, NOW)), [4, 0, 4, 4, 0]);
    }

    #[test]
    fn the_table_is_bounded_and_empties_itself() {
        let rates = rates("1/s");
        let passed: usize = (0..20_000).map(|host| flood(&rates, &host.to_string(), NOW)).sum();
        assert_eq!(passed, SLOTS + MAX_CALLERS + 1);
        assert!((0..200).all(|host| flood(&rates, &format!("new {host}"), NOW + 5 * BURST) == 1));
        assert!(rates.callers.get().unwrap().others.lock().by_key.len() <= 200);
    }
}
