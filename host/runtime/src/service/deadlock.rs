//! Finds the call that would wait for ever.
//!
//! Each turn has a mark, which travels in the chain of every call made during it, to other hosts and
//! back. A turn cannot end while a call with its mark waits. So a call is stuck if every turn that it
//! waits for is held up by a call that is stuck, itself included.

use std::{
    collections::{HashMap, HashSet},
    hash::{BuildHasher, RandomState},
    sync::{
        Arc, LazyLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use farcall_wire::{ErrorKind, Result};
use parking_lot::Mutex;

use super::{handle::InstanceHandle, pool::Pool};

/// The queued calls that hold up each turn. Marks are unique, so one table serves the process.
static HELD_UP_BY: LazyLock<Mutex<HashMap<u64, Vec<Arc<Wait>>>>> = LazyLock::new(Mutex::default);

struct Wait {
    pool: Arc<Pool>,
    home: Option<Arc<InstanceHandle>>,
    chain: Vec<u64>,
}

/// A queued call's entry in the table, until this is dropped.
pub(super) struct Waiting(Arc<Wait>);

/// A number for a turn. Most turns make no call, and never need their mark worked out.
pub(super) fn new_number() -> u64 {
    static COUNT: AtomicU64 = AtomicU64::new(0);
    COUNT.fetch_add(1, Relaxed)
}

/// Unguessable, so that a caller cannot make another's call look stuck.
pub(super) fn mark_of(number: u64) -> u64 {
    static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    KEY.hash_one(number)
}

pub(super) fn new_mark() -> u64 {
    mark_of(new_number())
}

/// Records that a call with `chain` is queued, unless it would never leave the queue.
pub(super) fn wait(
    pool: Arc<Pool>,
    home: Option<Arc<InstanceHandle>>,
    chain: &[u64],
) -> Result<Waiting> {
    let wait = Arc::new(Wait { pool, home, chain: chain.to_vec() });
    let mut table = HELD_UP_BY.lock();
    chain.iter().for_each(|mark| table.entry(*mark).or_default().push(wait.clone()));
    if !is_stuck(&wait, &table) {
        return Ok(Waiting(wait));
    }
    // Still under the lock, so that of two chains that wait for each other only one fails.
    remove(&wait, &mut table);
    Err(ErrorKind::Deadlock
        .error("the call would wait for an instance that is waiting for it")
        .with_help("make the callback a notification (a method with no result, and `notify = true` if it goes through a link), or bind the service with --mode pool"))
}

fn is_stuck(newest: &Arc<Wait>, table: &HashMap<u64, Vec<Arc<Wait>>>) -> bool {
    let holding_up = |mark: &u64| table.get(mark).into_iter().flatten();
    let mut blockers = HashMap::new();
    let mut unseen = vec![newest];
    while let Some(wait) = unseen.pop() {
        blockers.entry(Arc::as_ptr(wait)).or_insert_with(|| {
            let marks = wait.pool.blockers(wait.home.as_deref());
            unseen.extend(marks.iter().flat_map(holding_up));
            marks
        });
    }
    // Suppose that all are stuck, and strike out each that has a way forward until none is left to strike.
    let mut stuck: HashSet<_> = blockers.keys().copied().collect();
    loop {
        let is_held_up = |mark| holding_up(mark).any(|wait| stuck.contains(&Arc::as_ptr(wait)));
        let freed: Vec<_> = stuck
            .iter()
            .copied()
            .filter(|wait| blockers[wait].is_empty() || !blockers[wait].iter().all(is_held_up))
            .collect();
        if freed.is_empty() {
            return stuck.contains(&Arc::as_ptr(newest));
        }
        freed.iter().for_each(|wait| _ = stuck.remove(wait));
    }
}

fn remove(wait: &Arc<Wait>, table: &mut HashMap<u64, Vec<Arc<Wait>>>) {
    for mark in &wait.chain {
        let waits = table.entry(*mark).or_default();
        waits.retain(|other| !Arc::ptr_eq(other, wait));
        if waits.is_empty() {
            table.remove(mark);
        }
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        remove(&self.0, &mut HELD_UP_BY.lock());
    }
}
