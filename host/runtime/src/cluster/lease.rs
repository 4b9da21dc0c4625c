//! A host's lease, and the heartbeat that renews it.
//!
//! Every time is counted from when a request was sent. etcd counts from later, so it is the last to
//! believe that a lease holds, however long an answer or this process was held up.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

use farcall_wire::Result;
use tokio::time::{sleep, sleep_until, timeout};

use super::{CHANGED, Cluster, founding::FOUNDED, member::Record, validity::Validity};
use crate::{
    registry::record::to_json,
    store::{
        Check, Store as _, Write,
        etcd::{Client, Lease},
    },
};

const PERIOD: Duration = Duration::from_secs(1);
const PAUSE: Duration = Duration::from_millis(100);
/// How long tokens and grants are trusted after the registry was last known to be current.
const CURRENT_FOR: Duration = Duration::from_millis(4500);
/// The heartbeats for which the watch may lag before it is restarted.
const MAX_BEHIND: u32 = 3;

/// One lease. A host that loses it owns nothing, and goes on as a new member.
pub(super) struct Session {
    pub(super) id: u64,
    until: Validity,
    ended: AtomicBool,
}

#[derive(Default)]
struct HeartbeatState {
    published: Option<Record>,
    behind: u32,
    /// The revision at which the cluster was founded, and the latest that etcd is known to have had.
    history: Option<(u64, u64)>,
    /// The latest revision at which the registry is known to have changed.
    changed: u64,
    /// etcd has been wiped, or put back to an older copy.
    etcd_was_reset: bool,
}

impl Session {
    pub(super) async fn start(client: &Client, lease: Duration) -> Result<Arc<Self>> {
        let sent = Instant::now();
        Ok(Self::of(&client.grant(lease).await?, sent))
    }

    fn of(granted: &Lease, sent: Instant) -> Arc<Self> {
        let session =
            Self { id: granted.id, until: Validity::default(), ended: AtomicBool::new(false) };
        session.renew(granted, sent);
        Arc::new(session)
    }

    /// Whether the lease is sure not to have expired in etcd.
    pub(super) fn holds(&self) -> bool {
        self.until.holds() && !self.ended.load(SeqCst)
    }

    pub(super) fn end(&self) {
        self.ended.store(true, SeqCst);
    }

    // A tenth of the lease is held back, for clocks that run at different speeds.
    fn renew(&self, leased: &Lease, sent: Instant) {
        self.until.extend(sent + Duration::from_millis(900 * leased.seconds.clamp(0, 3600) as u64));
    }
}

impl Cluster {
    pub(super) async fn send_heartbeats(self: Arc<Self>) {
        let (mut state, mut is_failing) = (HeartbeatState::default(), false);
        loop {
            let next = Instant::now() + PERIOD.min(self.lease / 4);
            let outcome = self.heartbeat(&mut state).await;
            if state.etcd_was_reset {
                return self.leave_for_good().await;
            }
            match &outcome {
                Ok(()) => {
                    _ = tokio::time::timeout_at(next.into(), self.wake_heartbeat.notified()).await
                }
                Err(error) if !is_failing => tracing::warn!("{}", error.message()),
                Err(_) => sleep(PAUSE).await,
            }
            is_failing = outcome.is_err();
            self.was_interrupted.fetch_or(is_failing, SeqCst);
        }
    }

    /// While the lease may have lapsed, requests fail at once, and do not each wait to find that out.
    pub(super) async fn watch_for_lapses(self: Arc<Self>) {
        let client = &self.control.client;
        loop {
            while self.is_in_touch() {
                sleep_until(self.session().until.end().into()).await;
            }
            tracing::warn!(
                "out of touch with etcd: only public services with no state answer here"
            );
            client.set_unavailable(true);
            self.updates.send_replace(());
            while !self.is_in_touch() {
                sleep(PAUSE / 10).await;
            }
            client.set_unavailable(false);
            tracing::info!("in touch with etcd again");
            self.wake_rebalancer.notify_one();
        }
    }

    async fn heartbeat(&self, state: &mut HeartbeatState) -> Result<()> {
        let (client, session, sent) = (&self.control.client, self.session(), Instant::now());
        let kept = client.try_renew(session.id).await?;
        if kept.seconds <= 0 {
            state.published = None;
            return self.rejoin().await;
        }
        let own = Record::key(session.id);
        let known = (*self.applied.borrow()).max(self.written());
        let record = self.record().filter(|record| state.published.as_ref() != Some(record));
        let put = record.as_ref().map(|record| (&*own, to_json(record), session.id));
        let read = self.control.try_read_and_put([CHANGED, &own, FOUNDED], put).await?;
        let [notice, published, founded] = read.keys;
        let (founded, revision) = (founded.map_or(0, |(created, _)| created), read.revision);
        let (was_founded, latest) = state.history.unwrap_or((founded, 0));
        // A restore that raises etcd's revision hides what was lost, but it compacts all history too.
        if self.was_interrupted.swap(false, SeqCst)
            && founded == was_founded
            && latest < revision
            && self.control.has_compacted(latest).await?
        {
            self.end_session();
            self.reload_registry();
            client.try_revoke(session.id).await;
            *state = HeartbeatState { history: Some((founded, revision)), ..Default::default() };
            return self.rejoin().await;
        }
        state.history = Some((founded, revision));
        let changed = notice.map(|(_, written)| written);
        let is_older = changed.is_some_and(|changed| changed < state.changed);
        state.changed = changed.unwrap_or(state.changed);
        if founded != was_founded || revision < latest.max(known) || is_older {
            state.etcd_was_reset = true;
            return Ok(());
        }
        state.published = record.or(state.published.take().filter(|_| published.is_some()));
        // A leader that has been deposed without knowing it still renews leases, to no effect. The
        // read went through a quorum, so it has the true term.
        if kept.term == read.term {
            session.renew(&kept, sent);
        }
        let changed = match changed {
            Some(changed) => changed,
            None => self.do_without_notices(revision),
        };
        let mut applied = self.applied.subscribe();
        if timeout(PERIOD / 2, applied.wait_for(|applied| *applied >= changed)).await.is_ok() {
            self.store.current.extend(sent + CURRENT_FOR);
            state.behind = 0;
        } else if state.behind < MAX_BEHIND {
            state.behind += 1;
        } else {
            self.restart_watch.notify_waiters();
        }
        self.updates.send_replace(());
        Ok(())
    }

    /// With no notice, any commit may have changed the registry. Returns the revision to wait for.
    fn do_without_notices(&self, revision: u64) -> u64 {
        if *self.applied.borrow() < revision {
            self.reload_registry();
        }
        if !self.control.client.is_full() {
            let empty = vec![Write::put(CHANGED, "")];
            // The commit goes ahead by itself.
            drop(self.control.commit(vec![Check::Absent(CHANGED.into())], empty));
        }
        revision
    }

    /// Stops using etcd for good, because this host's memory holds data that etcd has lost.
    async fn leave_for_good(&self) {
        self.end_session();
        self.control.client.set_unavailable(true);
        tracing::error!(
            "etcd has lost what it had, as if wiped or restored from an older copy; restart this host"
        );
        self.control.client.try_revoke(self.id()).await;
    }

    async fn rejoin(&self) -> Result<()> {
        self.end_session();
        let sent = Instant::now();
        let granted = self.control.client.try_grant(self.lease).await?;
        *self.session.write() = Session::of(&granted, sent);
        tracing::warn!(
            "this host's lease ended, so it has lost its shards; it joins the cluster anew"
        );
        self.wake_heartbeat.notify_one();
        Ok(())
    }

    fn record(&self) -> Option<Record> {
        let (address, object) =
            (self.address.get()?.to_string(), self.object.get()?.id().to_string());
        Some(Record { address, object, leaving: self.leaving.load(SeqCst) })
    }
}
