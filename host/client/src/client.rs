//! A client is one end of any number of connections. A host has one too, which also accepts them.

use std::{
    collections::HashMap,
    net::IpAddr,
    sync::{
        Arc, LazyLock, OnceLock, Weak,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use farcall_wire::{Address, Error, ObjectId, Result, Target, protocol::Budget};
use parking_lot::{Mutex, RwLock};
use tokio::sync::Semaphore;

use crate::hosting::prelude::*;
use crate::{
    BoxFuture, Caller, ClientOptions, Reference,
    fence::Fence,
    link::{Admission, Link},
    reference::{Form, Indirect, Remote, no_such_object},
};

/// Bytes of messages that all connections together may hold.
const BUFFERED: usize = 2 << 30;
/// How long closing waits for replies to be written.
const CLOSE_TIME: Duration = Duration::from_secs(10);

/// Keeps one connection to each host that it calls, and serves the native objects that it passes over
/// them. Clones share all of that.
#[derive(Clone)]
pub struct Client(Arc<Shared>, Option<Arc<Fence>>);

/// A host, and the label of the fence that it was dialled within.
type LinkKey = (Address, Option<String>);

struct Shared {
    options: ClientOptions,
    turns: Option<Semaphore>,
    budget: Budget,
    dialled: Mutex<HashMap<LinkKey, Weak<Link>>>,
    accepted: Mutex<HashMap<[u8; 16], Weak<Link>>>,
    admission: Admission,
    /// The budget of calls whose object is not known yet, and so has no group to charge.
    unrouted: Budget,
    directory: OnceLock<Weak<dyn Directory>>,
    /// Calls to a service that is being woken share one line, and so keep their order.
    waking: Mutex<HashMap<ObjectId, Weak<Indirect>>>,
    addresses: RwLock<Arc<[Address]>>,
    aliases: RwLock<Vec<Address>>,
    draining: AtomicBool,
    closed: AtomicBool,
}

/// Finds a host's registry and services by id.
pub trait Directory: Send + Sync {
    /// The object with `id`, if it is in memory.
    fn find(&self, id: ObjectId) -> Option<Reference>;

    /// Finds the object with `id`, reading it from the store if need be.
    fn wake(self: Arc<Self>, id: ObjectId) -> BoxFuture<'static, Result<Option<Reference>>>;
}

impl Client {
    /// A client of its own, with its own connections.
    pub fn new(options: ClientOptions) -> Self {
        let shared = Arc::new(Shared {
            turns: options
                .max_calls
                .map(|most| Semaphore::new(most.clamp(1, Semaphore::MAX_PERMITS))),
            options,
            budget: Budget::new(BUFFERED),
            dialled: Mutex::default(),
            accepted: Mutex::default(),
            admission: Admission::default(),
            unrouted: Budget::new(BUFFERED / 4),
            directory: OnceLock::new(),
            waking: Mutex::default(),
            addresses: RwLock::default(),
            aliases: RwLock::default(),
            draining: AtomicBool::new(false),
            closed: AtomicBool::new(false),
        });
        Self(shared, None)
    }

    /// The client with default options that [`lookup`](crate::lookup()) uses.
    pub fn shared() -> &'static Client {
        static SHARED: LazyLock<Client> = LazyLock::new(Client::default);
        &SHARED
    }

    /// The client's settings.
    pub fn options(&self) -> &ClientOptions {
        &self.0.options
    }

    /// Writes what is queued, and ends every connection and every lease, at once and not after the
    /// grace time. Later calls fail with `unreachable`.
    pub async fn close(&self) {
        self.0.draining.store(true, SeqCst);
        self.0.closed.store(true, SeqCst);
        let links = self.links();
        let all_ended = futures_util::future::join_all(links.iter().map(|link| link.close()));
        if tokio::time::timeout(CLOSE_TIME, all_ended).await.is_err() {
            links.iter().for_each(|link| link.abort());
        }
    }

    /// The host that a name without an address is looked up at.
    pub fn default_host(&self) -> Result<Address> {
        match (&self.options().host, environment("FARCALL_HOST")) {
            (Some(host), _) => Ok(host.clone()),
            (None, Some(host)) => host.parse().map_err(|error: Error| error.at("$FARCALL_HOST")),
            (None, None) => Ok(Address::default()),
        }
    }

    pub(crate) fn fence(&self) -> Option<&Fence> {
        self.1.as_deref()
    }

    /// An object of this process, by id.
    pub(crate) fn find(&self, id: ObjectId) -> Option<Reference> {
        self.directory()
            .and_then(|directory| directory.find(id))
            .or_else(|| Reference::exported(id))
    }

    pub(crate) async fn wake(&self, id: ObjectId) -> Result<Reference> {
        self.directory().ok_or_else(no_such_object)?.wake(id).await?.ok_or_else(no_such_object)
    }

    /// The object `id` at `address`, with no lease on it. A host reaches its own without a socket.
    pub(crate) fn object_at(&self, address: Option<&Address>, id: ObjectId) -> Result<Reference> {
        let here = self.directory().is_some()
            && address.is_none_or(|address| self.0.aliases.read().contains(address));
        if here {
            return self.find_or_activate(id).ok_or_else(no_such_object);
        }
        let address = address.cloned().map_or_else(|| self.default_host(), Ok)?;
        let key = (address, self.fence().map(|fence| fence.label.clone()));
        let mut dialled = self.0.dialled.lock();
        let link = dialled.get(&key).and_then(Weak::upgrade).unwrap_or_else(|| {
            dialled.retain(|_, link| link.strong_count() > 0);
            let link = Link::dialling(self.clone(), key.0.clone());
            dialled.insert(key, Arc::downgrade(&link));
            link
        });
        Ok(Remote::unleased(link, id))
    }

    /// Reads a credential from the environment. A host reads none, because others choose where it
    /// dials.
    pub(crate) fn ambient(&self, variable: &str) -> Option<String> {
        (!self.is_host()).then(|| environment(variable)).flatten()
    }

    pub(crate) fn is_host(&self) -> bool {
        self.0.directory.get().is_some()
    }

    pub(crate) fn is_insecure(&self) -> bool {
        self.options().insecure || switch("FARCALL_INSECURE") == Some(true)
    }

    pub(crate) fn polls(&self) -> bool {
        static ALLOWED: LazyLock<bool> =
            LazyLock::new(|| switch("FARCALL_BUSY_POLL") != Some(false));
        self.options().busy_poll && *ALLOWED
    }

    pub(crate) fn accepted(&self) -> &Mutex<HashMap<[u8; 16], Weak<Link>>> {
        &self.0.accepted
    }

    pub(crate) fn admission(&self) -> &Admission {
        &self.0.admission
    }

    pub(crate) fn unrouted(&self) -> &Budget {
        &self.0.unrouted
    }

    pub(crate) fn turns(&self) -> Option<&Semaphore> {
        self.0.turns.as_ref()
    }

    pub(crate) fn budget(&self) -> &Budget {
        &self.0.budget
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.0.closed.load(SeqCst)
    }

    fn directory(&self) -> Option<Arc<dyn Directory>> {
        self.0.directory.get()?.upgrade()
    }

    pub(crate) fn links(&self) -> Vec<Arc<Link>> {
        let mut links: Vec<_> = self.0.dialled.lock().values().filter_map(Weak::upgrade).collect();
        links.extend(self.0.accepted.lock().values().filter_map(Weak::upgrade));
        links
    }
}

/// What makes a [`Client`] the end of a host.
#[easy_ext::ext(ClientExt)]
pub impl Client {
    /// This same client, which dials a host only at the addresses that `allows` passes for it. It
    /// shares connections only with clients of the same `label`.
    fn fenced(
        &self,
        label: String,
        allows: impl Fn(&Address, IpAddr) -> bool + Send + Sync + 'static,
    ) -> Self {
        Self(self.0.clone(), Some(Arc::new(Fence { label, allows: Box::new(allows) })))
    }

    /// Makes this the client of a host, which serves its objects.
    fn set_directory(&self, directory: Weak<dyn Directory>) {
        _ = self.0.directory.set(directory);
    }

    /// Notes that this end is reached at `address`, which goes in references if it is `advertised`.
    fn add_address(&self, address: Address, advertised: bool) {
        if advertised {
            let mut addresses = self.0.addresses.write();
            *addresses = addresses.iter().cloned().chain([address.clone()]).collect();
        }
        self.0.aliases.write().push(address);
    }

    /// The addresses that go in references to this end's objects.
    fn addresses(&self) -> Arc<[Address]> {
        self.0.addresses.read().clone()
    }

    /// Refuses new calls from now on, but for those that running calls wait for.
    fn drain(&self) {
        self.0.draining.store(true, SeqCst);
    }

    /// How many references this end has lent, and how many it holds, over all its connections.
    fn leases(&self) -> (usize, usize) {
        self.links()
            .iter()
            .map(|link| link.leases())
            .fold((0, 0), |sum, each| (sum.0 + each.0, sum.1 + each.1))
    }

    /// Finds an object of this process. At a host, an unknown id may be a service in the store, which
    /// the first call activates.
    fn find_or_activate(&self, id: ObjectId) -> Option<Reference> {
        let waking = self.0.waking.lock().get(&id).and_then(Weak::upgrade);
        if let Some(known) =
            waking.map(|line| Reference(Form::Indirect(line))).or_else(|| self.find(id))
        {
            return Some(known);
        }
        self.directory()?;
        let dormant = Indirect::dormant(self.clone(), id);
        if let Form::Indirect(line) = &dormant.0 {
            let mut waking = self.0.waking.lock();
            if waking.len() == waking.capacity() {
                waking.retain(|_, line| line.strong_count() > 0);
                let room = waking.len().max(16);
                waking.reserve(room);
            }
            waking.insert(id, Arc::downgrade(line));
        }
        Some(dormant)
    }

    /// Whether its host has begun to shut down.
    fn is_draining(&self) -> bool {
        self.0.draining.load(SeqCst)
    }

    /// Notes that `caller` was refused `what`.
    fn refused(&self, caller: &Caller, what: &str, why: &Error) {
        self.options().hosting.on_refusal.iter().for_each(|tell| tell(caller, what, why));
    }

    /// A reference that looks `target` up at its first call, and again when its object has gone.
    fn lazily(&self, mut target: Target, retry_for: Duration) -> Reference {
        let key = target.key.take();
        Indirect::lookup(self.clone(), target, None, retry_for).with_key(key.as_ref())
    }
}

impl Default for Client {
    fn default() -> Self {
        Self::new(ClientOptions::default())
    }
}

/// Reads an environment variable. An empty one counts as unset.
pub(crate) fn environment(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}

/// Reads an environment variable that turns something on or off.
fn switch(name: &str) -> Option<bool> {
    environment(name).map(|value| !matches!(&*value.to_lowercase(), "0" | "false" | "no" | "off"))
}
