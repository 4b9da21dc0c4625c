//! Many hosts with one registry. etcd decides who is a member and who owns what; nothing here votes.
//!
//! Whatever must run in one place falls in a shard, and a shard has one owner, whose [`ShardClaim`] lasts
//! no longer than its lease. A commit names its claim, and an answer leaves only while the lease is
//! known to hold. What a host has read of the registry counts only while it is known to be current.
//!
//! | key, after `farcall/NAME/` | value |
//! |---|---|
//! | `d/…` | the store, as in a data folder, and `group/NAME`; with PostgreSQL, all but state and usage |
//! | `c/founded` | the format, the operator's token, and the id of any PostgreSQL database |
//! | `c/changed` | the keys of the registry that the last such commit wrote; absent after one that a full etcd took |
//! | `c/host/LEASE` | a member's address and object id, under its lease |
//! | `c/owner/SHARD` | its owner's lease, under that lease |

mod address_check;
mod claim;
mod code;
mod copying;
mod follow;
mod forward;
mod founding;
mod groups;
mod health;
mod lease;
mod logs;
mod member;
mod member_object;
mod router;
mod routing;
mod shards;
mod status;
mod store;
mod validity;

use std::{
    collections::BTreeMap,
    path::Path,
    sync::{
        Arc, OnceLock, Weak,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use farcall_client::{Client, ClientOptions, Reference, hosting::SHARDS};
use farcall_wire::{Address, ErrorKind, Result, protocol::reasons};
use parking_lot::{Mutex, RwLock};
use tokio::{
    sync::{Notify, watch},
    task::JoinSet,
};

use self::{
    claim::Unowned, code::NamedCode, lease::Session, member::Member, shards::ShardSlot,
    store::SharedStore,
};
pub(crate) use self::{
    founding::note_membership,
    routing::{Origin, Owner},
};
use crate::{
    base::files::blocking,
    codebase::CodeStore,
    registry::Registry,
    state::{StateMeter, States},
    store::{
        Fence, Store, etcd,
        etcd::{Etcd, EtcdOptions},
        postgres::{Postgres, PostgresOptions},
    },
    tenant::{groups::Groups, logbook::Logbook},
};

const DEFAULT_LEASE: Duration = Duration::from_secs(5);
const MAX_NAME: usize = 32;
const CHANGED: &str = "changed";

/// How a host joins a cluster. Start from [`new`](Self::new), and set fields.
#[derive(Clone)]
#[non_exhaustive]
pub struct ClusterOptions {
    /// Where the cluster keeps its registry.
    pub etcd: EtcdOptions,
    /// The name that tells the cluster from others in the same etcd. The default is `default`.
    pub name: String,
    /// How long a host that has fallen silent keeps its services: from 2 seconds to an hour, and 5
    /// seconds at first.
    pub lease: Duration,
    /// Where the cluster keeps guests' state, and usage. Without it they are in etcd.
    pub state: Option<PostgresOptions>,
}

pub(crate) struct Cluster {
    name: String,
    lease: Duration,
    control: Etcd,
    store: Arc<SharedStore>,
    postgres: Option<Postgres>,
    named_code: NamedCode,
    /// Whether the watch must read the whole registry again, since etcd may have lost changes.
    must_reload: AtomicBool,
    /// Whether a heartbeat or the watch has failed since etcd's history was last checked.
    was_interrupted: AtomicBool,
    /// The client that is used only for calls to other members.
    client: Client,
    host: OnceLock<Weak<LocalHost>>,
    /// The fence of every shard that is not this host's.
    unowned: Arc<dyn Fence>,
    object: OnceLock<Reference>,
    address: OnceLock<Address>,
    leaving: AtomicBool,
    session: RwLock<Arc<Session>>,
    view: RwLock<View>,
    slots: Box<[ShardSlot]>,
    /// The revision up to which this host has applied every change.
    applied: watch::Sender<u64>,
    /// Signals each change to the view or to a shard's slot.
    updates: watch::Sender<()>,
    wake_heartbeat: Notify,
    wake_rebalancer: Notify,
    wake_copier: Notify,
    restart_watch: Notify,
    tasks: Mutex<JoinSet<()>>,
}

/// The parts of this host that the cluster acts on. They lead back to the cluster, so it holds them weakly.
pub(crate) struct LocalHost {
    pub(crate) registry: Arc<Registry>,
    pub(crate) groups: Arc<Groups>,
    pub(crate) code: Arc<CodeStore>,
    pub(crate) states: Arc<States>,
    pub(crate) state_meter: Arc<StateMeter>,
    pub(crate) logbook: Arc<Logbook>,
    pub(crate) client: Client,
}

/// What the watch has told this host.
struct View {
    /// The members, by lease id.
    members: BTreeMap<u64, Arc<Member>>,
    /// The lease id of each shard's owner, or 0 if the shard is free.
    owners: Vec<u64>,
}

impl ClusterOptions {
    /// `urls` are etcd's, separated by commas.
    pub fn new(urls: &str) -> Self {
        Self {
            etcd: EtcdOptions::new(urls),
            name: "default".to_owned(),
            lease: DEFAULT_LEASE,
            state: None,
        }
    }

    /// Fails if no host could join with these. It reads files, and dials nothing.
    pub fn check(&self) -> Result<()> {
        self.clients().map(drop)
    }

    fn clients(&self) -> Result<(Arc<etcd::Client>, Option<Postgres>)> {
        let is_plain = |b: u8| b.is_ascii_alphanumeric() || b"-_.".contains(&b);
        if !(1..=MAX_NAME).contains(&self.name.len()) || !self.name.bytes().all(is_plain) {
            return Err(ErrorKind::Storage
                .error(format!("{:?} cannot be a cluster's name", self.name))
                .with_help(format!(
                    "use up to {MAX_NAME} ASCII letters, digits, dashes, dots and underscores"
                )));
        }
        if !(2..=3600).contains(&self.lease.as_secs()) {
            return Err(ErrorKind::Limit.error(format!(
                "a cluster's lease is from 2 seconds to an hour, not {:?}",
                self.lease
            )));
        }
        let postgres = self.state.as_ref().map(|state| Postgres::new(state, &self.name));
        Ok((etcd::Client::new(&self.etcd)?, postgres.transpose()?))
    }
}

impl Cluster {
    /// Founds the cluster or joins it, and returns the operator's token too. The host owns nothing
    /// until it has been [started](Self::start), and has [announced](Self::announce) itself.
    pub(crate) async fn join(
        options: &ClusterOptions,
        token: Option<&str>,
        connections: ClientOptions,
        data: Option<&Path>,
    ) -> Result<(Arc<Self>, String)> {
        let data = data.ok_or_else(|| {
            ErrorKind::Storage
                .error("a member of a cluster needs a data folder, for its copies of code")
                .with_help("set HostOptions::data")
        })?;
        let settings = options.clone();
        let (client, postgres) = blocking(move || settings.clients()).await?;
        let part = |part| Etcd::new(client.clone(), &format!("farcall/{}/{part}/", options.name));
        let (control, rows) = (part("c"), part("d"));
        let token =
            Box::pin(founding::found_or_join(&control, &rows, postgres.as_ref(), data, token))
                .await?;
        let session = Session::start(&client, options.lease).await?;
        let cluster = Self {
            name: options.name.clone(),
            lease: options.lease,
            store: SharedStore::new(rows, control.key(CHANGED)),
            control,
            postgres,
            named_code: NamedCode::default(),
            must_reload: AtomicBool::new(true),
            was_interrupted: AtomicBool::new(false),
            client: Client::new(connections),
            host: OnceLock::new(),
            unowned: Arc::new(Unowned),
            object: OnceLock::new(),
            address: OnceLock::new(),
            leaving: AtomicBool::new(false),
            session: RwLock::new(session),
            view: RwLock::new(View { members: BTreeMap::new(), owners: vec![0; SHARDS] }),
            slots: (0..SHARDS).map(|_| ShardSlot::default()).collect(),
            applied: watch::Sender::default(),
            updates: watch::Sender::default(),
            wake_heartbeat: Notify::new(),
            wake_rebalancer: Notify::new(),
            wake_copier: Notify::new(),
            restart_watch: Notify::new(),
            tasks: Mutex::default(),
        };
        Ok((Arc::new(cluster), token))
    }

    pub(crate) fn store(&self) -> Arc<dyn Store> {
        self.store.clone()
    }

    /// The store of state and usage, if that is not the registry's.
    pub(crate) fn state_store(&self) -> Option<Arc<dyn Store>> {
        Some(Arc::new(self.postgres.clone()?))
    }

    /// Follows the cluster for `host`, until [`stop`](Self::stop).
    pub(crate) async fn start(self: &Arc<Self>, host: &Arc<LocalHost>) -> Result<()> {
        _ = self.host.set(Arc::downgrade(host));
        _ = self.object.set(member_object::export(self));
        self.spawn(Self::send_heartbeats);
        self.spawn(Self::watch_for_lapses);
        self.spawn(Self::watch_stores);
        self.spawn(Self::follow_postgres);
        self.spawn(Self::follow);
        self.spawn(Self::rebalance);
        self.spawn(Self::check_addresses);
        self.spawn(Self::keep_code_copied);
        self.until(|| self.store.current.holds()).await
    }

    /// Becomes a member at the first of `addresses` that is on a network, if it is none yet.
    pub(crate) async fn announce(&self, addresses: &[Address]) -> Result<()> {
        let Some(address) = addresses.iter().find(|it| !matches!(it, Address::Unix(_))) else {
            return Ok(());
        };
        if address.host_and_port().is_none_or(|(host, _)| matches!(host, "0.0.0.0" | "::")) {
            return Err(ErrorKind::Unreachable
                .error(format!("the other hosts of the cluster cannot reach this one at {address}"))
                .with_help("say where they can, with --advertise HOST:PORT"));
        }
        if self.address.get().is_none() {
            self.check_tls(address)?;
        }
        if self.address.set(address.clone()).is_err() {
            return Ok(());
        }
        self.wake_heartbeat.notify_one();
        self.until(|| self.view.read().members.contains_key(&self.id())).await?;
        // Every member learns of this one now, so that all route the next call in the same way.
        let revision = *self.applied.borrow();
        self.sync_members(revision).await;
        tracing::info!("joined the cluster `{}` as {address}", self.name);
        Ok(())
    }

    /// Members pass each other tokens and callers' data, so one must not undo the others' TLS. The other
    /// way is open, so that a cluster can gain TLS one host at a time.
    fn check_tls(&self, own: &Address) -> Result<()> {
        let (has_tls, view) = (|it: &Address| matches!(it, Address::Tls { .. }), self.view.read());
        let mut others = view.members.values().filter(|it| !it.is_leaving());
        let Some(secure) = others.find(|it| !has_tls(own) && has_tls(&it.address)) else {
            return Ok(());
        };
        Err(ErrorKind::Denied
            .error(format!(
                "this host has no TLS at {own}, and the cluster's host at {} has",
                secure.address
            ))
            .with_help("add --tls"))
    }

    /// Hands every shard over, each when its running calls have ended. Later calls are passed on.
    pub(crate) async fn drain(&self) {
        self.leaving.store(true, SeqCst);
        self.wake_heartbeat.notify_one();
        self.claims().for_each(|claim| claim.leave());
        let mut updates = self.updates.subscribe();
        while self.claims().next().is_some() {
            _ = updates.changed().await;
        }
        if self.is_in_touch() {
            self.hand_over_code().await;
        }
    }

    /// Ends this host's membership. Revoking the lease tells the other members at once.
    pub(crate) fn stop(self: &Arc<Self>) -> impl Future<Output = ()> + use<> {
        self.tasks.lock().abort_all();
        self.end_session();
        let cluster = self.clone();
        async move {
            cluster.control.client.try_revoke(cluster.id()).await;
            cluster.client.close().await;
        }
    }

    fn end_session(&self) {
        self.session().end();
        self.claims().for_each(|claim| claim.end());
    }

    fn spawn<F: Future<Output = ()> + Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(Arc<Self>) -> F,
    ) {
        let mut tasks = self.tasks.lock();
        while tasks.try_join_next().is_some() {}
        tasks.spawn(work(self.clone()));
    }

    async fn until(&self, condition: impl Fn() -> bool) -> Result<()> {
        let mut updates = self.updates.subscribe();
        let met = async {
            while !condition() {
                _ = updates.changed().await;
            }
        };
        tokio::time::timeout(4 * etcd::RETRY_TIMEOUT, met).await.map_err(|_| etcd::unavailable())
    }

    fn host(&self) -> Result<Arc<LocalHost>> {
        let host = self.host.get().and_then(Weak::upgrade);
        host.ok_or_else(|| ErrorKind::Unreachable.error("the host has shut down"))
    }

    fn registry(&self) -> Result<Arc<Registry>> {
        Ok(self.host()?.registry.clone())
    }

    pub(crate) fn is_in_touch(&self) -> bool {
        self.session.read().holds()
    }

    pub(crate) fn check_in_touch(&self) -> Result<()> {
        if self.is_in_touch() { Ok(()) } else { Err(out_of_touch()) }
    }

    fn session(&self) -> Arc<Session> {
        self.session.read().clone()
    }

    fn id(&self) -> u64 {
        self.session.read().id
    }
}

/// The refusal of a call that has not run, and that another host may be able to serve.
pub(crate) fn out_of_touch() -> farcall_wire::Error {
    reasons::not_run(etcd::unavailable())
}
