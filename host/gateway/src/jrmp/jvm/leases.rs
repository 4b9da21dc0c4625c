//! This host's leases on a JVM's objects. Without one, the JVM would collect a listener that its
//! program keeps no reference to.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use farcall_wire::{ErrorKind, Result};
use parking_lot::Mutex;
use tokio::{
    sync::Notify,
    time::{Instant, timeout, timeout_at},
};

use super::{IDLE_TIME, Jvm};
use crate::jrmp::{
    channel::{IO_TIMEOUT, too_slow},
    collector::{CLEAN, DIRTY, INTERFACE_HASH},
    random,
    serial::{Extent, ObjId, VmId, Writer},
    wire,
};

/// The JDK's default. The JVM may grant another time.
const REQUESTED_LEASE: Duration = Duration::from_secs(600);
const MIN_RENEWAL: Duration = Duration::from_millis(250);
/// The JDK's collector refuses longer arrays.
const MAX_IDS: usize = 10_000;
const MAX_REPLY: usize = 1 << 20;

pub(super) struct Leases {
    holder: VmId,
    state: Mutex<LeaseState>,
    changed: Notify,
    /// Whether a `dirty` has gone unanswered, and so may yet arrive.
    may_have_late_dirty: AtomicBool,
}

/// Sets the flag if a call fails, or is given up.
struct Unanswered<'a>(&'a AtomicBool);

impl Drop for Unanswered<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

struct LeaseState {
    /// The number of callbacks for each object. An object at zero awaits `clean`.
    objects: HashMap<ObjId, usize>,
    /// The JVM orders calls by this, and not by their arrival.
    sequence: i64,
    renew_at: Instant,
    is_renewing: bool,
}

/// Keeps one Java object alive.
pub(in crate::jrmp) struct Lease {
    pub(in crate::jrmp) jvm: Arc<Jvm>,
    id: ObjId,
}

impl Leases {
    pub(super) fn new() -> Self {
        let renew_at = Instant::now() + REQUESTED_LEASE / 2;
        let state =
            LeaseState { objects: HashMap::new(), sequence: 0, renew_at, is_renewing: false };
        Self {
            holder: VmId(random()),
            state: Mutex::new(state),
            changed: Notify::new(),
            may_have_late_dirty: false.into(),
        }
    }
}

impl LeaseState {
    fn next_sequence(&mut self) -> i64 {
        self.sequence += 1;
        self.sequence
    }
}

impl Jvm {
    /// Holds an object. The JVM learns of it from [`first_dirty`](Self::first_dirty).
    pub(in crate::jrmp) fn hold(self: &Arc<Self>, id: ObjId) -> Lease {
        let mut state = self.leases.state.lock();
        *state.objects.entry(id).or_default() += 1;
        if !std::mem::replace(&mut state.is_renewing, true) {
            tokio::spawn(self.clone().renew_loop());
        }
        Lease { jvm: self.clone(), id }
    }

    /// A failure here refuses the call that brought the objects, which has not run.
    pub(in crate::jrmp) async fn first_dirty(&self, ids: &[ObjId]) -> Result<()> {
        let sequence = self.leases.state.lock().next_sequence();
        self.dirty(ids, sequence).await.map_err(|cause| match cause.kind() {
            ErrorKind::Unreachable => cause,
            _ => ErrorKind::Unreachable
                .error(format!("{} grants no lease on its object", self.endpoint))
                .with_cause(cause),
        })?;
        self.leases.changed.notify_one();
        Ok(())
    }

    /// Renews and cleans until nothing is held.
    async fn renew_loop(self: Arc<Self>) {
        loop {
            let wake_at = self.leases.state.lock().renew_at.min(Instant::now() + IDLE_TIME);
            _ = timeout_at(wake_at, self.leases.changed.notified()).await;
            self.close_idle();
            let (dropped, due, sequence) = {
                let state = &mut *self.leases.state.lock();
                let dropped =
                    Vec::from_iter(state.objects.extract_if(|_, count| *count == 0).map(|it| it.0));
                let mut due = Vec::new();
                if state.renew_at <= Instant::now() {
                    state.renew_at = Instant::now() + REQUESTED_LEASE / 2;
                    due.extend(state.objects.keys());
                }
                (dropped, due, state.next_sequence())
            };
            // If a `clean` is lost, the JVM lets go when the lease ends.
            for ids in dropped.chunks(MAX_IDS) {
                _ = self.call_collector(CLEAN, ids, sequence).await;
            }
            let has_failed = self.dirty(&due, sequence).await.is_err();
            let mut state = self.leases.state.lock();
            if has_failed {
                state.renew_at = Instant::now() + IDLE_TIME;
            }
            if state.objects.is_empty() {
                state.is_renewing = false;
                return;
            }
        }
    }

    async fn dirty(&self, ids: &[ObjId], sequence: i64) -> Result<()> {
        for ids in ids.chunks(MAX_IDS) {
            let asked_at = Instant::now();
            let unanswered = Unanswered(&self.leases.may_have_late_dirty);
            let granted = self.call_collector(DIRTY, ids, sequence).await?;
            std::mem::forget(unanswered);
            let mut state = self.leases.state.lock();
            state.renew_at =
                state.renew_at.min(asked_at + (granted.min(REQUESTED_LEASE) / 2).max(MIN_RENEWAL));
        }
        Ok(())
    }

    /// Returns the time that a `dirty` was granted.
    async fn call_collector(
        &self,
        operation: i32,
        ids: &[ObjId],
        sequence: i64,
    ) -> Result<Duration> {
        let header =
            [&ObjId::COLLECTOR.0[..], &operation.to_be_bytes(), &INTERFACE_HASH.to_be_bytes()];
        let mut call = Writer::new(wire::CALL, &header);
        call.ids(ids);
        call.data(&[&sequence.to_be_bytes()]);
        if operation == DIRTY {
            call.lease(&self.leases.holder, REQUESTED_LEASE);
        } else {
            call.vm_id(&self.leases.holder);
            // For a strong one the JVM keeps an entry for good, so that a late `dirty` does nothing.
            call.data(&[&[self.leases.may_have_late_dirty.load(SeqCst).into()]]);
        }
        let extent = Extent { data: wire::RETURN_HEADER, objects: (operation == DIRTY).into() };
        let response =
            timeout(IO_TIMEOUT, self.exchange(&call.bytes, (extent, &Arc::default()), MAX_REPLY))
                .await;
        let response = response.map_err(|_| too_slow())??;
        if response.threw {
            return Err(response.failure());
        }
        let graph = response.graph();
        let lease = graph.objects.first().and_then(|lease| graph.object(*lease));
        let millis =
            lease.and_then(|lease| graph.primitive(lease, "value")).map(u64::from_be_bytes);
        self.finish(response, false).await;
        Ok(millis.map_or(REQUESTED_LEASE, Duration::from_millis))
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let leases = &self.jvm.leases;
        leases.state.lock().objects.entry(self.id).and_modify(|count| *count -= 1);
        leases.changed.notify_one();
    }
}
