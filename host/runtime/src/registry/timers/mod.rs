//! Wakes services for their alarms and schedules. Each such service has a small task for each, which
//! sleeps until it is due. In a cluster every host has them all, and acts for the shards that it may own.

mod alarms;
mod schedules;

use std::{
    collections::HashMap,
    convert::Infallible,
    sync::{Arc, Weak},
    time::Duration,
};

use farcall_wire::{ErrorKind, Name, ObjectId, Result};
use futures_util::StreamExt as _;
use parking_lot::Mutex;
use tokio::{
    sync::{RwLock, Semaphore, watch},
    task::AbortHandle,
};

pub(super) use self::schedules::check as check_schedules;
use super::{
    Bindings,
    record::{self, Timed},
};
use crate::{
    service::Service,
    state::States,
    store::Write,
    tenant::{Tenants, groups::MAX_RINGS},
};

/// The wait before work that could not be done is tried again.
const PAUSE: Duration = Duration::from_secs(1);
/// How often the tasks of a plugin look whether it is still there.
const PLUGIN_POLL: Duration = Duration::from_secs(10);
/// How long a host that is stopping waits for the outcomes of runs to be stored.
const STOP_PATIENCE: Duration = Duration::from_secs(3);
const MAX_READS: usize = 8;

pub(crate) struct Timers {
    bindings: Weak<Bindings>,
    states: Arc<States>,
    tenants: Arc<Tenants>,
    /// The alarms that ring at once on this host. A group waits here only with its share.
    rings: Semaphore,
    reads: Semaphore,
    /// Signals that shards may have changed hands.
    moves: watch::Sender<()>,
    /// Each run of a schedule holds this for reading.
    runs: RwLock<()>,
}

/// The service that some tasks are for.
struct Target {
    source: Source,
    state: ObjectId,
    /// The texts of all its schedules.
    schedules: Mutex<Vec<String>>,
}

enum Source {
    Bound(Name),
    Plugin(Weak<Service>),
}

/// One service's tasks, by the text of their schedule. That of its alarms has none.
struct Tasks {
    target: Arc<Target>,
    running: HashMap<Option<String>, AbortHandle>,
}

impl Timers {
    pub(super) fn new(
        bindings: &Arc<Bindings>,
        states: Arc<States>,
        tenants: Arc<Tenants>,
    ) -> Arc<Self> {
        Arc::new(Self {
            bindings: Arc::downgrade(bindings),
            states,
            tenants,
            rings: Semaphore::new(MAX_RINGS),
            reads: Semaphore::new(MAX_READS),
            moves: watch::Sender::default(),
            runs: RwLock::default(),
        })
    }

    /// Keeps tasks for every bound service that needs them, until this is dropped.
    pub(crate) async fn follow(self: Arc<Self>) {
        let mut tasks = HashMap::new();
        loop {
            let Err(error) = self.read_and_watch(&mut tasks).await;
            tracing::debug!("reading anew which services have alarms or schedules: {error}");
            tokio::time::sleep(PAUSE).await;
        }
    }

    /// Keeps tasks for a service that has no name, for as long as it lasts.
    pub(super) fn follow_plugin(self: &Arc<Self>, service: &Arc<Service>) {
        let Some(timed) = Timed::of(&service.version().spec) else { return };
        let service = Arc::downgrade(service);
        let mut tasks = Tasks::new(Source::Plugin(service.clone()), timed.state);
        tasks.update(self, timed);
        tokio::spawn(async move {
            while service.strong_count() > 0 {
                tokio::time::sleep(PLUGIN_POLL).await;
            }
            drop(tasks);
        });
    }

    /// Has every task look again at what is due, since this host may now own what another did.
    pub(super) fn shards_have_moved(&self) {
        self.states.reset_alarm_clocks();
        self.moves.send_replace(());
    }

    /// Waits a little for the schedules' runs that have begun to be recorded.
    pub(crate) async fn settled(&self) {
        _ = tokio::time::timeout(STOP_PATIENCE, self.runs.write()).await;
    }

    async fn read_and_watch(
        self: &Arc<Self>,
        tasks: &mut HashMap<Name, Tasks>,
    ) -> Result<Infallible> {
        let store = self.bindings()?.store.clone();
        let mut changes = store.watch(record::TIMED.as_bytes()).await?;
        let all = record::all_timed(&*store).await?;
        tasks.retain(|name, _| all.contains_key(name));
        all.into_iter().for_each(|(name, timed)| self.update(tasks, name, timed));
        loop {
            let change = changes
                .next()
                .await
                .ok_or_else(|| ErrorKind::Storage.error("the watch has ended"))?;
            for write in change?.writes {
                let name = record::timed_name(write.key())?;
                match write {
                    Write::Put(_, json) => self.update(tasks, name, Timed::decode(&json)?),
                    Write::Delete(_) => _ = tasks.remove(&name),
                }
            }
        }
    }

    fn update(self: &Arc<Self>, tasks: &mut HashMap<Name, Tasks>, name: Name, timed: Timed) {
        let known = tasks.remove(&name).filter(|it| it.target.state == timed.state);
        let mut own = known.unwrap_or_else(|| Tasks::new(Source::Bound(name.clone()), timed.state));
        own.update(self, timed);
        tasks.insert(name, own);
    }

    fn bindings(&self) -> Result<Arc<Bindings>> {
        self.bindings
            .upgrade()
            .ok_or_else(|| ErrorKind::Unreachable.error("the host has shut down"))
    }

    /// The service of `target`. It fails while the service's group is suspended.
    async fn service(&self, target: &Target) -> Result<Arc<Service>> {
        let service = match &target.source {
            Source::Bound(name) => self.bindings()?.find_service(name).await?,
            Source::Plugin(service) => service.upgrade(),
        };
        let service = service.filter(|it| it.version().spec.state == target.state);
        let service = service.ok_or_else(|| ErrorKind::NotBound.error("the service has gone"))?;
        service.account.check_active().map(|()| service)
    }
}

impl Tasks {
    fn new(source: Source, state: ObjectId) -> Self {
        Self {
            target: Arc::new(Target { source, state, schedules: Mutex::default() }),
            running: HashMap::new(),
        }
    }

    /// A task that is still wanted goes on, so that a rebind starts no run beside one that is under way.
    fn update(&mut self, timers: &Arc<Timers>, Timed { has_alarms, schedules, .. }: Timed) {
        self.target.schedules.lock().clone_from(&schedules);
        let mut old = std::mem::take(&mut self.running);
        for job in has_alarms.then_some(None).into_iter().chain(schedules.into_iter().map(Some)) {
            let (timers, target) = (timers.clone(), self.target.clone());
            let task = old.remove(&job).unwrap_or_else(|| match job.clone() {
                None => tokio::spawn(timers.keep_ringing(target)).abort_handle(),
                Some(text) => tokio::spawn(timers.keep_running(target, text)).abort_handle(),
            });
            self.running.insert(job, task);
        }
        old.values().for_each(AbortHandle::abort);
    }
}

impl Drop for Tasks {
    fn drop(&mut self) {
        self.running.values().for_each(AbortHandle::abort);
    }
}
