//! Who may use which instance, and when. Every mode is this one pool, with a size, with or without
//! reuse, and with or without a key. An instance is a value: whoever has the turn has it.
//!
//! An instance is only ever stopped between turns. If it must hear `deactivate` first, no call starts
//! another until it has, so what it saves is there for the next.

mod sharing;
mod stopping;
mod turn;

use std::{
    collections::VecDeque,
    sync::{Arc, Weak, atomic::Ordering::SeqCst},
};

use farcall_wire::{Error, ErrorKind, Result};
use parking_lot::{Mutex, MutexGuard};
pub(super) use stopping::StopScope;
use tokio::sync::oneshot;
use turn::Queued;
pub(super) use turn::{Ticket, Turn};

use super::{
    Service, Version, deadlock,
    handle::{InstanceHandle, StopCause},
    instance::PooledInstance,
    objects::gone,
};

/// Instances of a `per-call` service that may stay, because their resources are held.
const MAX_KEPT: usize = 256;

pub(super) struct Pool {
    pub(super) key: Option<Arc<str>>,
    service: Weak<Service>,
    state: Mutex<State>,
}

struct State {
    version: Arc<Version>,
    closed: bool,
    /// Why its instances were last told to stop.
    cause: StopCause,
    /// Grows each time that all instances are told to stop. Turns from before then stop theirs.
    generation: u64,
    /// The generation of the last forced stop, which also ends leased instances.
    forced_generation: u64,
    /// The last one used is taken first, so that one caller's resources tend to share an instance.
    #[expect(clippy::vec_box, reason = "each moves in and out at every call")]
    idle: Vec<Box<PooledInstance>>,
    /// How many retired instances have yet to end.
    retired: usize,
    running: Vec<Running>,
    waiting: VecDeque<Waiter>,
    /// How many waiters are the host's own work, which the `queue` limit does not count.
    background: usize,
    tickets: u64,
}

/// A turn, as the pool remembers it.
struct Running {
    number: u64,
    generation: u64,
    handle: Option<Arc<InstanceHandle>>,
}

struct Waiter {
    ticket: u64,
    home: Option<Arc<InstanceHandle>>,
    origin: Origin,
    grant: oneshot::Sender<Result<Turn>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Origin {
    Caller,
    /// A running call has made this one, and waits for it.
    Nested,
    /// The host's own work.
    Background,
}

impl Pool {
    pub(super) fn new(
        service: Weak<Service>,
        key: Option<Arc<str>>,
        version: Arc<Version>,
    ) -> Arc<Self> {
        let state = State {
            version,
            closed: false,
            cause: StopCause::Asked,
            generation: 0,
            forced_generation: 0,
            idle: Vec::new(),
            retired: 0,
            running: Vec::new(),
            waiting: VecDeque::new(),
            background: 0,
            tickets: 0,
        };
        Arc::new(Self { key, service, state: Mutex::new(state) })
    }

    pub(super) fn is_busy(&self) -> bool {
        let state = self.state.lock();
        !state.running.is_empty() || state.retired > 0
    }

    /// How many resources and streams of its instances are held.
    pub(super) fn resources(&self) -> usize {
        let state = self.state.lock();
        let idle = state.idle.iter().map(|instance| &instance.handle);
        let handles = idle.chain(state.running.iter().flat_map(|turn| &turn.handle));
        handles.filter(|handle| handle.is_alive()).map(|handle| handle.leases()).sum()
    }

    /// Takes a place for a call to the instance `home`, or to any.
    pub(super) fn join(
        self: &Arc<Self>,
        home: Option<Arc<InstanceHandle>>,
        chain: &[u64],
    ) -> Result<Ticket> {
        let origin = if chain.is_empty() { Origin::Caller } else { Origin::Nested };
        let mut ticket = self.enqueue(home.clone(), origin)?;
        let host_is_stopping =
            || self.service.upgrade().is_some_and(|it| it.executor.is_stopping.load(SeqCst));
        match &mut ticket {
            Ticket::Queued(queued) if origin == Origin::Nested => {
                queued._waiting = Some(deadlock::wait(self.clone(), home, chain)?);
            }
            // The flag is read once the call is queued, so that either this or `refuse_queued` finds it.
            Ticket::Queued(_) if host_is_stopping() => return Err(not_run()),
            _ => {}
        }
        Ok(ticket)
    }

    /// Refuses the queued calls that no running call waits for.
    pub(super) fn refuse_queued(&self) {
        let mut state = self.state.lock();
        let waiting = std::mem::take(&mut state.waiting).into_iter();
        let (refused, kept): (VecDeque<_>, _) = waiting.partition(|it| it.origin == Origin::Caller);
        state.waiting = kept;
        drop(state);
        refused.into_iter().for_each(|waiter| _ = waiter.grant.send(Err(not_run())));
    }

    /// As [`join`](Self::join), for the host itself, which also reaches a retired instance.
    pub(super) fn join_in_background(
        self: &Arc<Self>,
        home: Option<Arc<InstanceHandle>>,
    ) -> Result<Ticket> {
        self.enqueue(home, Origin::Background)
    }

    /// The turns of which one must end before a call to `home`, or to any instance, can start.
    pub(super) fn blockers(&self, home: Option<&InstanceHandle>) -> Vec<u64> {
        if let Some(home) = home {
            return vec![deadlock::mark_of(home.holder.load(SeqCst))];
        }
        let state = self.state.lock();
        // With room to spare, the call waits only for the instances that are stopping.
        let is_full = state.running.len() >= state.version.pool_size;
        let is_retired =
            |turn: &&Running| turn.handle.as_ref().is_some_and(|handle| !handle.is_alive());
        let blocking = state.running.iter().filter(|turn| is_full || is_retired(turn));
        blocking.map(|turn| deadlock::mark_of(turn.number)).collect()
    }

    fn enqueue(
        self: &Arc<Self>,
        home: Option<Arc<InstanceHandle>>,
        origin: Origin,
    ) -> Result<Ticket> {
        let is_background = origin == Origin::Background;
        let mut state = self.state.lock();
        if let Some(turn) = self.try_grant(&mut state, home.as_deref(), origin) {
            return turn.map(Ticket::Granted);
        }
        // Calls are not refused for the moment that an instance takes to stop.
        let most = state.version.limits().queue
            + if state.retired > 0 { state.version.pool_size } else { 0 };
        if !is_background && state.waiting.len() - state.background >= most {
            return Err(ErrorKind::Overloaded
                .error(format!("the service is busy, and its queue of {most} calls is full"))
                .with_help("try again later; or raise `queue` under [limits] in the policy, or bind with --mode pool"));
        }
        let (grant, granted) = oneshot::channel();
        state.tickets += 1;
        state.background += usize::from(is_background);
        let ticket = state.tickets;
        state.waiting.push_back(Waiter { ticket, home, origin, grant });
        let queued = Queued { pool: self.clone(), ticket: Some(ticket), granted, _waiting: None };
        Ok(Ticket::Queued(queued))
    }

    /// `None` if the call has to wait.
    fn try_grant(
        self: &Arc<Self>,
        state: &mut State,
        home: Option<&InstanceHandle>,
        origin: Origin,
    ) -> Option<Result<Turn>> {
        let is_background = origin == Origin::Background;
        let instance = match home {
            Some(home)
                if home.has_ended() || (!is_background && (state.closed || !home.is_alive())) =>
            {
                return Some(Err(gone()));
            }
            Some(home) if !state.has_permit(home, origin) => return None,
            Some(home) => {
                let at = state.idle.iter().rposition(|it| std::ptr::eq(&*it.handle, home))?;
                Some(state.idle.remove(at))
            }
            None if state.closed => return Some(Err(gone())),
            None if state.retired > 0 || state.running.len() >= state.version.pool_size => {
                return None;
            }
            None if state.version.is_concurrent()
                && state.idle.len() < MAX_KEPT + state.version.pool_size =>
            {
                state.choose_shared(origin)?
            }
            None if state.version.reuses_instances() => state.idle.pop(),
            None if state.idle.len() >= MAX_KEPT => {
                return Some(Err(ErrorKind::Overloaded
                    .error(format!(
                        "{MAX_KEPT} instances of this per-call service are kept for their resources"
                    ))
                    .with_help(
                        "drop the resources that are done with, or bind with --mode pool",
                    )));
            }
            None => None,
        };
        let (number, handle) =
            (deadlock::new_number(), instance.as_ref().map(|instance| instance.handle.clone()));
        handle.iter().for_each(|handle| handle.holder.store(number, SeqCst));
        let ends_retirement = handle.as_ref().is_some_and(|handle| !handle.is_alive());
        state.running.push(Running { number, generation: state.generation, handle });
        let version =
            instance.as_ref().map_or(&state.version, |instance| &instance.version).clone();
        Some(Ok(Turn { pool: self.clone(), version, instance, number, ends_retirement }))
    }

    fn grant_waiting(self: &Arc<Self>, mut state: MutexGuard<'_, State>) {
        if state.waiting.is_empty() {
            return;
        }
        let mut grants = Vec::new();
        let mut at = 0;
        let has_room = |state: &State| {
            state.closed || !state.idle.is_empty() || state.running.len() < state.version.pool_size
        };
        while at < state.waiting.len() && has_room(&state) {
            let (home, origin) = (state.waiting[at].home.clone(), state.waiting[at].origin);
            match self.try_grant(&mut state, home.as_deref(), origin) {
                Some(turn) => grants.extend(state.leave(at).map(|waiter| (waiter.grant, turn))),
                None => at += 1,
            }
        }
        // A turn that nobody takes comes back through its `Drop`, which needs the lock.
        drop(state);
        grants.into_iter().for_each(|(grant, turn)| _ = grant.send(turn));
    }
}

impl State {
    fn leave(&mut self, at: usize) -> Option<Waiter> {
        self.waiting
            .remove(at)
            .inspect(|waiter| self.background -= usize::from(waiter.origin == Origin::Background))
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        if let (Some(key), Some(service)) = (&self.key, self.service.upgrade()) {
            service.forget_key(key);
        }
    }
}

/// Callers and the other members of a cluster take `unreachable` to mean that a call may be sent again.
fn not_run() -> Error {
    ErrorKind::Unreachable
        .error("the host is shutting down, and the queued call has not run")
        .with_help("try again at another host, or when this one is back")
}
