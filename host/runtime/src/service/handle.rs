//! What is known of an instance without holding it: whether it lives, and what it has yet to be told.

use std::{
    sync::{
        OnceLock, Weak,
        atomic::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize, Ordering::SeqCst},
    },
    time::Instant,
};

use parking_lot::Mutex;

use super::pool::Pool;
use crate::sandbox::OwnResource;

const SERVING: u8 = 0;
/// The instance takes no more calls, and its `deactivate` has yet to run.
const RETIRED: u8 = 1;
const ENDED: u8 = 2;

pub(super) struct InstanceHandle {
    pub(super) pool: Weak<Pool>,
    stage: AtomicU8,
    /// The number of the turn that last held the instance.
    pub(super) holder: AtomicU64,
    /// Its resources that are objects, or whose destructors have yet to run.
    pub(super) resources: AtomicUsize,
    /// The permits that its running calls hold, and its open streams, if it runs many calls at once.
    pub(super) calls: AtomicUsize,
    pub(super) streams: AtomicUsize,
    /// Why it stops. Once this is set, nothing keeps it running.
    pub(super) cause: OnceLock<StopCause>,
    /// The guest has asked to be stopped.
    pub(super) wants_to_stop: AtomicBool,
    /// When the last call ended. It is updated only for an instance that stops when idle.
    pub(super) last_used: Mutex<Instant>,
    events: Mutex<Events>,
}

#[derive(Default)]
struct Events {
    /// At most one for each resource and each connection.
    pending: Vec<InstanceEvent>,
    unreferenced: bool,
    is_delivery_due: bool,
}

/// Something for an instance to do between calls.
#[derive(Clone, Copy)]
pub(super) enum InstanceEvent {
    Destroy(OwnResource),
    Disconnected(u64),
    Unreferenced,
    /// It has been [retired](InstanceHandle::retire).
    Stop,
}

/// Why an instance is stopped, for the callers whose calls and streams that ends.
#[derive(Clone, Copy)]
pub(super) enum StopCause {
    Rebound,
    Unbound,
    Moved,
    Operator,
    Suspended,
    Shutdown,
    /// The guest asked for it, or has done its work.
    Asked,
    Abandoned,
    Stale,
}

impl StopCause {
    pub(super) fn describe(self) -> &'static str {
        match self {
            Self::Rebound => "its service was rebound, or its group's settings changed",
            Self::Unbound => "its service was unbound",
            Self::Moved => "its shard has moved to another host",
            Self::Operator => "its service was told to stop",
            Self::Suspended => "its group is suspended",
            Self::Shutdown => "the host is shutting down",
            Self::Asked => "the guest asked for that",
            Self::Abandoned => "calls that nobody waited for held all its permits",
            Self::Stale => "its state was replaced, or a hook of it failed",
        }
    }
}

impl InstanceHandle {
    pub(super) fn new(pool: Weak<Pool>, holder: u64) -> Self {
        Self {
            pool,
            stage: AtomicU8::new(SERVING),
            holder: AtomicU64::new(holder),
            resources: AtomicUsize::new(0),
            calls: AtomicUsize::new(0),
            streams: AtomicUsize::new(0),
            cause: OnceLock::new(),
            wants_to_stop: AtomicBool::new(false),
            last_used: Mutex::new(Instant::now()),
            events: Mutex::default(),
        }
    }

    /// Whether it takes calls.
    pub(super) fn is_alive(&self) -> bool {
        self.stage.load(SeqCst) == SERVING
    }

    pub(super) fn has_ended(&self) -> bool {
        self.stage.load(SeqCst) == ENDED
    }

    /// How many of its resources and streams are held.
    pub(super) fn leases(&self) -> usize {
        self.resources.load(SeqCst) + self.streams.load(SeqCst)
    }

    pub(super) fn is_leased(&self) -> bool {
        self.leases() > 0
    }

    /// How many calls and streams it is serving between turns.
    pub(super) fn load(&self) -> usize {
        self.calls.load(SeqCst) + self.streams.load(SeqCst)
    }

    pub(super) fn must_stop(&self, cause: StopCause) {
        _ = self.cause.set(cause);
    }

    pub(super) fn retire(&self) {
        self.stage.fetch_max(RETIRED, SeqCst);
    }

    pub(super) fn end(&self) {
        self.stage.store(ENDED, SeqCst);
    }

    /// Queues `event`, and returns whether a delivery must be started for it.
    pub(super) fn add_event(&self, event: InstanceEvent) -> bool {
        let mut events = self.events.lock();
        match event {
            InstanceEvent::Stop => {}
            _ if !self.is_alive() => return false,
            InstanceEvent::Unreferenced => events.unreferenced = true,
            _ => events.pending.push(event),
        }
        !std::mem::replace(&mut events.is_delivery_due, true)
    }

    /// Marks a delivery as begun, so that later events start another.
    pub(super) fn start_delivery(&self) {
        self.events.lock().is_delivery_due = false;
    }

    pub(super) fn take_events(&self) -> Vec<InstanceEvent> {
        let mut events = self.events.lock();
        let mut taken = std::mem::take(&mut events.pending);
        taken.extend(
            std::mem::take(&mut events.unreferenced).then_some(InstanceEvent::Unreferenced),
        );
        taken
    }
}
