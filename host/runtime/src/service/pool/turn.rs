//! The right to run one call, and a place in line for it.

use std::{sync::Arc, time::Instant};

use farcall_wire::Result;
use tokio::sync::oneshot;

use super::{Pool, stopping::Stopped};
use crate::service::{Version, deadlock::Waiting, instance::PooledInstance, objects::gone};

/// The right to run one call. Dropping it gives the instance, if there still is one, to the next.
pub(in crate::service) struct Turn {
    pub(in crate::service) pool: Arc<Pool>,
    pub(in crate::service) version: Arc<Version>,
    /// `None` means that one is to be started.
    pub(in crate::service) instance: Option<Box<PooledInstance>>,
    /// Its mark stands for this turn in the chain of the calls that the guest makes.
    pub(in crate::service) number: u64,
    /// Whether its instance is a retired one, which does not come back.
    pub(super) ends_retirement: bool,
}

pub(in crate::service) enum Ticket {
    Granted(Turn),
    Queued(Queued),
}

pub(in crate::service) struct Queued {
    pub(super) pool: Arc<Pool>,
    pub(super) ticket: Option<u64>,
    pub(super) granted: oneshot::Receiver<Result<Turn>>,
    pub(super) _waiting: Option<Waiting>,
}

impl Ticket {
    pub(in crate::service) async fn wait(self) -> Result<Turn> {
        match self {
            Self::Granted(turn) => Ok(turn),
            Self::Queued(mut queued) => {
                let turn = (&mut queued.granted).await;
                queued.ticket = None;
                turn.unwrap_or_else(|_| Err(gone()))
            }
        }
    }
}

impl Drop for Queued {
    fn drop(&mut self) {
        let Some(ticket) = self.ticket else { return };
        let mut state = self.pool.state.lock();
        if let Ok(at) = state.waiting.binary_search_by_key(&ticket, |waiter| waiter.ticket) {
            state.leave(at);
        }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let returned = self.instance.take().filter(|_| !self.ends_retirement);
        if let Some(instance) = returned.as_ref().filter(|_| self.version.idle_time().is_some()) {
            *instance.handle.last_used.lock() = Instant::now();
        }
        let mut state = self.pool.state.lock();
        let at = state.running.iter().position(|turn| turn.number == self.number);
        let generation = at.map_or(0, |at| state.running.swap_remove(at).generation);
        state.retired -= usize::from(self.ends_retirement);
        let mut stopped = Stopped::default();
        if let Some(instance) = returned {
            let is_spared = || instance.handle.is_leased() && generation >= state.forced_generation;
            if !state.closed
                && instance.goes_on()
                && (generation == state.generation || is_spared())
            {
                state.idle.push(instance);
            } else {
                state.stop(instance, &mut stopped);
            }
        }
        self.pool.grant_waiting(state);
        self.pool.finish_stopping(stopped);
    }
}
