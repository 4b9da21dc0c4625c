//! Under load, a door's requests go through each stage together: all are read, then all are run, then
//! all are answered. One request's code is larger than a core's cache, and one stage's is not.

use std::{
    cell::RefCell,
    time::{Duration, Instant},
};

use farcall_client::{Caller, hosting::prelude::*};

/// A thread is under load once this many connections have taken turns on it,
const CONNECTIONS: usize = 8;
/// within this time.
const WITHIN: Duration = Duration::from_millis(4);

thread_local! {
    static RECENT: RefCell<Recent> = RefCell::default();
}

/// How one request goes through its stages.
#[derive(Clone, Copy)]
pub(crate) struct Stages {
    is_under_load: bool,
}

impl Stages {
    /// Notes a request of `caller`.
    pub(crate) fn of(caller: &Caller) -> Self {
        let connection = caller.connection().map_or(0, |it| it.id);
        Self { is_under_load: RECENT.with_borrow_mut(|it| it.note(connection, Instant::now)) }
    }

    /// Lets the other requests finish the stage that this one has, if there are any.
    pub(crate) async fn next(self) {
        if self.is_under_load {
            tokio::task::yield_now().await;
        }
    }
}

/// The connections of a thread's last requests.
#[derive(Default)]
struct Recent {
    requests: [Option<(u64, Instant)>; CONNECTIONS],
    oldest: usize,
}

impl Recent {
    /// Returns whether the thread is under load.
    fn note(&mut self, connection: u64, now: impl FnOnce() -> Instant) -> bool {
        if self.requests.iter().flatten().any(|(own, _)| *own == connection) {
            return false;
        }
        let now = now();
        let replaced = self.requests[self.oldest].replace((connection, now));
        self.oldest = (self.oldest + 1) % CONNECTIONS;
        replaced.is_some_and(|(_, then)| now.saturating_duration_since(then) < WITHIN)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many of 100 requests are under load, if `connections` take turns this many microseconds apart.
    fn under_load(connections: u64, apart: u64) -> usize {
        let (mut recent, start) = (Recent::default(), Instant::now());
        let at = |turn| start + Duration::from_micros(turn * apart);
        (0..100).filter(|turn| recent.note(turn % connections, || at(*turn))).count()
    }

    #[test]
    fn only_many_connections_in_a_short_time_are_a_load() {
        assert_eq!([under_load(1, 20), under_load(8, 20), under_load(64, 1000)], [0, 0, 0]);
        assert_eq!(under_load(64, 20), 92);
    }
}
