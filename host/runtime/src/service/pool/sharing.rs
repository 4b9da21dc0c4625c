//! Instances that run many calls at once. One is idle to its pool whenever no call is being handed to it,
//! so its permits and its load decide who gets it next.

use std::{
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Instant,
};

use farcall_wire::protocol::MAX_CHAIN;

use super::{Origin, Pool, State, stopping::Stopped};
use crate::service::{handle::InstanceHandle, instance::PooledInstance};

impl Pool {
    /// A call or a stream of this instance has ended. It may have to stop now, or have room for a call.
    pub(in crate::service) fn review(self: &Arc<Self>, handle: &Arc<InstanceHandle>) {
        let (mut state, mut stopped) = (self.state.lock(), Stopped::default());
        if state.version.idle_time().is_some() {
            *handle.last_used.lock() = Instant::now();
        }
        let idle = state.idle.iter().position(|instance| Arc::ptr_eq(&instance.handle, handle));
        if let Some(at) = idle.filter(|at| handle.is_alive() && !state.idle[*at].goes_on()) {
            let instance = state.idle.remove(at);
            state.stop(instance, &mut stopped);
        }
        self.grant_waiting(state);
        self.finish_stopping(stopped);
    }
}

impl State {
    /// Calls that a running call waits for have a few permits more, so that a full instance can call itself.
    pub(super) fn has_permit(&self, handle: &InstanceHandle, origin: Origin) -> bool {
        let calls = handle.calls.load(SeqCst);
        match origin {
            _ if calls == 0 => true,
            Origin::Caller => calls < self.version.limits().concurrency,
            Origin::Nested => calls < self.version.limits().concurrency + MAX_CHAIN,
            Origin::Background => true,
        }
    }

    /// The instance for a call, or `Some(None)` to start one. With `None`, the call has to wait.
    pub(super) fn choose_shared(&mut self, origin: Origin) -> Option<Option<Box<PooledInstance>>> {
        let loads = self.idle.iter().map(|instance| instance.handle.load());
        if !self.version.reuses_instances() {
            let busy = loads.filter(|load| *load > 0).count();
            return (self.running.len() + busy < self.version.pool_size).then_some(None);
        }
        let may_start = self.running.len() + self.idle.len() < self.version.pool_size;
        let with_room =
            loads.zip(0..).filter(|(_, at)| self.has_permit(&self.idle[*at].handle, origin));
        match with_room.min_by_key(|(load, at)| (*load, std::cmp::Reverse(*at))) {
            Some((load, at)) if load == 0 || !may_start => Some(Some(self.idle.remove(at))),
            _ => may_start.then_some(None),
        }
    }
}

impl PooledInstance {
    /// Whether it stays in its pool, unless that is told to stop.
    pub(super) fn goes_on(&self) -> bool {
        let handle = &self.handle;
        let is_wanted = match self.version.reuses_instances() {
            true => !handle.wants_to_stop.load(SeqCst),
            false => handle.calls.load(SeqCst) > 0,
        };
        handle.cause.get().is_none() && (is_wanted || handle.is_leased())
    }
}
