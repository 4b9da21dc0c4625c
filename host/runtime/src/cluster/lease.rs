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
use crate::store::etcd::{Client, Lease};

const PERIOD: Duration = Duration::from_secs(1);
const PAUSE: Duration = Duration::from_millis(100);
/// How long tokens and grants are trusted after the registry was last known to be current.
const CURRENT_FOR: Duration = Duration::from_millis(4500);
/// Beats for which the watch may lag before it is taken to be broken.
const MAX_BEHIND: u32 = 3;

/// One lease. A host that loses it owns nothing, and goes on as a new member.
pub(super) struct Session {
    pub(super) id: u64,
    until: Validity,
    ended: AtomicBool,
}

#[derive(Default)]
struct Heart {
    published: Option<Record>,
    behind: u32,
    /// The revision at which the cluster was founded, and the latest that etcd is known to have had.
    history: Option<(u64, u64)>,
    /// etcd has been wiped, or put back to an older copy.
    is_orphaned: bool,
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

    /// Whether etcd cannot have let it expire yet.
    pub(super) fn holds(&self) -> bool {
        self.until.holds() && !self.ended.load(SeqCst)
    }

    pub(super) fn end(&self) {
        self.ended.store(true, SeqCst);
    }

    pub(super) async fn revoke(&self, client: &Client) {
        client.try_revoke(self.id).await;
    }

    // A tenth is left for clocks that run at different speeds.
    fn renew(&self, leased: &Lease, sent: Instant) {
        self.until.extend(sent + Duration::from_millis(900 * leased.seconds.clamp(0, 3600) as u64));
    }
}

impl Cluster {
    pub(super) async fn keep_alive(self: Arc<Self>) {
        tokio::join!(self.keep_beating(), self.watch_for_lapses());
    }

    async fn keep_beating(&self) {
        let (mut heart, mut is_failing) = (Heart::default(), false);
        loop {
            let next = Instant::now() + PERIOD.min(self.lease / 4);
            let outcome = self.beat(&mut heart).await;
            if heart.is_orphaned {
                return self.give_up().await;
            }
            match &outcome {
                Ok(()) => {
                    _ = tokio::time::timeout_at(next.into(), self.wake_heart.notified()).await
                }
                Err(error) if !is_failing => tracing::warn!("{}", error.message()),
                Err(_) => sleep(PAUSE).await,
            }
            is_failing = outcome.is_err();
        }
    }

    /// While the lease may have lapsed, requests fail at once, and do not each wait to find that out.
    async fn watch_for_lapses(&self) {
        let client = &self.control.client;
        loop {
            while self.is_in_touch() {
                sleep_until(self.session().until.end().into()).await;
            }
            tracing::warn!(
                "out of touch with etcd: only public services with no state answer here"
            );
            client.set_away(true);
            self.moved.send_replace(());
            while !self.is_in_touch() {
                sleep(PAUSE / 10).await;
            }
            client.set_away(false);
            tracing::info!("in touch with etcd again");
            self.wake_tender.notify_one();
        }
    }

    async fn beat(&self, heart: &mut Heart) -> Result<()> {
        let (client, session, sent) = (&self.control.client, self.session(), Instant::now());
        let kept = client.try_renew(session.id).await?;
        if kept.seconds <= 0 {
            heart.published = None;
            return self.start_anew().await;
        }
        let own = Record::key(session.id);
        let known = (*self.applied.borrow()).max(self.written());
        let record = self.record().filter(|record| heart.published.as_ref() != Some(record));
        let put = record.as_ref().map(|record| (&*own, record.encode(), session.id));
        let read = self.control.try_read_and_put([CHANGED, &own, FOUNDED], put).await?;
        let [notice, published, founded] = read.keys;
        let (founded, revision) = (founded.map_or(0, |(created, _)| created), read.revision);
        let (was_founded, latest) =
            heart.history.replace((founded, revision)).unwrap_or((founded, 0));
        if founded != was_founded || revision < latest.max(known) {
            heart.is_orphaned = true;
            return Ok(());
        }
        heart.published = record.or(heart.published.take().filter(|_| published.is_some()));
        // A leader that has been deposed without knowing it still renews leases, to no effect. The
        // read went through a quorum, so it has the true term.
        if kept.term == read.term {
            session.renew(&kept, sent);
        }
        let changed = notice.map_or(1, |(_, written)| written);
        let mut applied = self.applied.subscribe();
        if timeout(PERIOD / 2, applied.wait_for(|applied| *applied >= changed)).await.is_ok() {
            self.store.current.extend(sent + CURRENT_FOR);
            heart.behind = 0;
        } else if heart.behind < MAX_BEHIND {
            heart.behind += 1;
        } else {
            self.restart_watch.notify_waiters();
        }
        self.moved.send_replace(());
        Ok(())
    }

    /// Its memory holds what the cluster no longer does, so it stays out of touch for good.
    async fn give_up(&self) {
        self.session().end();
        self.claims().for_each(|claim| claim.end());
        self.control.client.set_away(true);
        tracing::error!(
            "etcd has lost what it had, as if wiped or restored from an older copy; restart this host"
        );
        self.session().revoke(&self.control.client).await;
    }

    async fn start_anew(&self) -> Result<()> {
        self.session().end();
        self.claims().for_each(|claim| claim.end());
        let sent = Instant::now();
        let granted = self.control.client.try_grant(self.lease).await?;
        *self.session.write() = Session::of(&granted, sent);
        tracing::warn!(
            "this host's lease ended, so it has lost its shards; it joins the cluster anew"
        );
        self.wake_heart.notify_one();
        Ok(())
    }

    fn record(&self) -> Option<Record> {
        let (address, door) = (self.address.get()?.to_string(), self.door.get()?.id().to_string());
        Some(Record { address, door, leaving: self.leaving.load(SeqCst) })
    }
}
