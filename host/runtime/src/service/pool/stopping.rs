//! Stopping a pool's instances, between their calls.

use std::sync::{Arc, atomic::Ordering::SeqCst};

use super::{Pool, State};
use crate::service::{
    Version,
    handle::{InstanceEvent, InstanceHandle, StopCause},
    instance::PooledInstance,
};

/// Which of a pool's instances to stop.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::service) enum StopScope {
    All,
    /// Leaves running those with a resource that a caller holds.
    Unleased,
}

/// What is left to do once the lock is released.
#[derive(Default)]
pub(super) struct Stopped {
    #[expect(clippy::vec_box, reason = "they are only carried out of the lock")]
    to_drop: Vec<Box<PooledInstance>>,
    to_deactivate: Vec<Arc<InstanceHandle>>,
}

impl Pool {
    pub(in crate::service) fn replace(self: &Arc<Self>, version: Arc<Version>) {
        let mut old = version;
        self.stop_after(StopScope::All, StopCause::Rebound, |state| {
            std::mem::swap(&mut state.version, &mut old)
        });
    }

    pub(in crate::service) fn close(self: &Arc<Self>) {
        self.stop_after(StopScope::All, StopCause::Unbound, |state| state.closed = true);
    }

    /// Stops the idle instances now, and the others as their calls end.
    pub(in crate::service) fn stop_all(self: &Arc<Self>, scope: StopScope, cause: StopCause) {
        self.stop_after(scope, cause, |_| {});
    }

    /// Whether an instance that was told to stop has yet to.
    pub(in crate::service) fn is_stopping(&self) -> bool {
        let state = self.state.lock();
        state.retired > 0 || state.running.iter().any(|turn| turn.generation < state.generation)
    }

    /// Stops the instance of `handle` if nothing is using it, and returns whether it did.
    pub(in crate::service) fn stop_if_unused(
        self: &Arc<Self>,
        handle: &Arc<InstanceHandle>,
    ) -> bool {
        let mut state = self.state.lock();
        let idle = state.idle.iter().position(|instance| Arc::ptr_eq(&instance.handle, handle));
        let Some(at) =
            idle.filter(|_| handle.is_alive() && !handle.is_leased() && handle.load() == 0)
        else {
            return false;
        };
        let (instance, mut stopped) = (state.idle.remove(at), Stopped::default());
        state.stop(instance, &mut stopped);
        drop(state);
        self.finish_stopping(stopped);
        true
    }

    fn stop_after(
        self: &Arc<Self>,
        scope: StopScope,
        cause: StopCause,
        change: impl FnOnce(&mut State),
    ) {
        let mut state = self.state.lock();
        change(&mut state);
        (state.generation, state.cause) = (state.generation + 1, cause);
        if scope == StopScope::All {
            state.forced_generation = state.generation;
        }
        let mut stopped = Stopped::default();
        for instance in std::mem::take(&mut state.idle) {
            if !instance.handle.is_alive()
                || (scope == StopScope::Unleased && instance.handle.is_leased())
            {
                state.idle.push(instance);
            } else {
                state.stop(instance, &mut stopped);
            }
        }
        self.grant_waiting(state);
        self.finish_stopping(stopped);
    }

    pub(super) fn finish_stopping(&self, stopped: Stopped) {
        drop(stopped.to_drop);
        if stopped.to_deactivate.is_empty() {
            return;
        }
        match self.service.upgrade() {
            Some(service) => stopped
                .to_deactivate
                .iter()
                .for_each(|handle| service.post(handle, InstanceEvent::Stop)),
            // Nothing can run these instances now, and the limiter would hold their pool for good.
            None => {
                let _abandoned = std::mem::take(&mut self.state.lock().idle);
            }
        }
    }
}

impl State {
    pub(super) fn stop(&mut self, instance: Box<PooledInstance>, stopped: &mut Stopped) {
        let has_asked = instance.handle.wants_to_stop.load(SeqCst);
        instance.handle.must_stop(if has_asked { StopCause::Asked } else { self.cause });
        if instance.has_hook("deactivate") || instance.handle.load() > 0 {
            instance.handle.retire();
            stopped.to_deactivate.push(instance.handle.clone());
            self.retired += 1;
            self.idle.push(instance);
        } else {
            instance.handle.end();
            stopped.to_drop.push(instance);
        }
    }
}
