//! Admission control: bounds the connections that are greeting, the sessions of one address, and the
//! memory that connections hold besides their messages.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use farcall_wire::{Error, ErrorKind};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::Link;
use crate::caller::Connection;
use crate::hosting::prelude::*;

/// Bytes that all connections together may hold in tables, buffers and unwritten frames.
const OVERHEAD: usize = 1 << 30;
/// A connection's weight is noted in steps of this, so most calls change nothing that is shared.
const WEIGHT_STEP: usize = 16 << 10;
/// The last quarter of the sessions is for addresses that have fewer connections than this.
const FEW: usize = 64;

#[derive(Default)]
pub(crate) struct Admission {
    /// Connections that have yet to greet, by their order of arrival.
    waiting: Mutex<(u64, BTreeMap<u64, oneshot::Sender<()>>)>,
    by_address: Arc<Mutex<HashMap<String, usize>>>,
    weight: AtomicUsize,
}

struct GreetingSlot<'a>(&'a Admission, u64);

impl Admission {
    /// Runs `greeting`, or returns `None` once `most` newer connections are waiting to greet.
    pub(super) async fn while_greeting<T>(
        &self,
        most: usize,
        greeting: impl Future<Output = T>,
    ) -> Option<T> {
        let (evict, evicted) = oneshot::channel();
        let _slot = {
            let (count, waiting) = &mut *self.waiting.lock();
            if waiting.len() >= most.max(FEW) {
                waiting.pop_first();
            }
            *count += 1;
            waiting.insert(*count, evict);
            GreetingSlot(self, *count)
        };
        tokio::select! {
            biased;
            greeted = greeting => Some(greeted),
            _ = evicted => None,
        }
    }

    /// Whether `connection` may open a session, when `sessions` of the `most` allowed are open.
    pub(super) fn admits(&self, connection: &Connection, sessions: usize, most: usize) -> bool {
        let remote = connection.peer.as_ref().filter(|peer| !peer.is_local());
        let Some((host, _)) = remote.and_then(|peer| peer.host_and_port()) else {
            return sessions < most;
        };
        let mut by_address = self.by_address.lock();
        let own = by_address.get(host).copied().unwrap_or(0);
        if sessions >= most || (sessions >= most - most / 4 && own >= FEW) {
            return false;
        }
        by_address.insert(host.to_owned(), own + 1);
        drop(by_address);
        let (by_address, host) = (self.by_address.clone(), host.to_owned());
        connection.on_close(move || {
            let mut by_address = by_address.lock();
            if let Some(others @ 1..) = by_address.remove(&host).map(|count| count - 1) {
                by_address.insert(host, others);
            }
        });
        true
    }
}

impl Link {
    /// Records the link's memory, not counting messages. Past the bound on all links, the heaviest
    /// session is ended, which need not be this one. Call this without the link's lock.
    pub(super) fn weigh(&self, bytes: usize) {
        let (total, bytes) = (&self.client.admission().weight, bytes / WEIGHT_STEP * WEIGHT_STEP);
        if self.weight.load(Relaxed) == bytes {
            return;
        }
        let before = self.weight.swap(bytes, Relaxed);
        let now = total
            .fetch_add(bytes.wrapping_sub(before), Relaxed)
            .wrapping_add(bytes.wrapping_sub(before));
        if bytes > before && now.cast_signed() > OVERHEAD.cast_signed() {
            let mut accepted = self.client.links();
            accepted.retain(|link| link.address.is_none());
            if let Some(heaviest) = accepted.iter().max_by_key(|link| link.weight.load(Relaxed)) {
                heaviest.lock().evicted = true;
                heaviest.weigh(0);
                heaviest.wake_task();
            }
        }
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.weigh(0);
    }
}

impl Drop for GreetingSlot<'_> {
    fn drop(&mut self) {
        self.0.waiting.lock().1.remove(&self.1);
    }
}

pub(super) fn evicted() -> Error {
    ErrorKind::Overloaded
        .error(
            "the host's connections hold all the memory that they may, and this one held the most",
        )
        .with_help("read replies as they come, and drop the references that are done with")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Client;

    fn from(host: &str) -> Arc<Connection> {
        Connection::new(Some(host.parse().unwrap()), None, None)
    }

    #[test]
    fn one_address_cannot_take_the_last_sessions() {
        let admission = Admission::default();
        let greedy: Vec<_> = (0..1000).map(|_| from("192.0.2.1")).collect();
        let admitted =
            greedy.iter().enumerate().take_while(|(open, it)| admission.admits(it, *open, 1000));
        assert_eq!(admitted.count(), 750);
        assert!(admission.admits(&from("192.0.2.2"), 750, 1000));
        assert!(!admission.admits(&from("192.0.2.3"), 1000, 1000));
        greedy.iter().for_each(|connection| connection.close());
        assert_eq!(admission.by_address.lock().len(), 1);
    }

    #[test]
    fn past_the_bound_the_heaviest_session_ends_and_not_the_last_to_grow() {
        let client = Client::default();
        let links = [1, 2, 3].map(|session| {
            let link = Link::new(client.clone(), None, [session; 16]);
            client.accepted().lock().insert(link.session, Arc::downgrade(&link));
            link
        });
        links.iter().zip([400, 600, 30]).for_each(|(link, size)| link.weigh(size << 20));
        assert_eq!(links.each_ref().map(|link| link.lock().evicted), [false, true, false]);
        drop(links);
        assert_eq!(client.admission().weight.load(Relaxed), 0);
    }
}
