//! A session with one peer: its leases and calls, across the connections that carry it.
//!
//! Both ends run this same code. Dropping a [`Reference`] may take the link's lock, so none is ever
//! dropped under it: what is removed goes in [`State::trash`].

mod accept;
mod admission;
mod dial;
mod driver;
mod incoming;
mod outgoing;
mod pace;
mod packing;
mod replying;
mod session;
mod token;

use std::{
    collections::HashSet,
    ops::{Deref, DerefMut},
    sync::{Arc, atomic::AtomicUsize},
    task::Waker,
};

pub use accept::ServeExt;
pub(crate) use admission::Admission;
pub use driver::Stream;
use farcall_wire::{
    Address, ObjectId, Result,
    protocol::{Assembly, Budget, Exports, Frame, Imports, Lengths, Origin, Outbox, ResultCharge},
};
use outgoing::Outgoing;
pub(crate) use packing::name_the_wildcard;
use parking_lot::{Mutex, MutexGuard};
use session::NewConnection;
use tokio::sync::{Notify, oneshot};

use crate::{Client, Reference, Reply, caller::Connection, reference::random_id};

/// Bytes of messages that one link may hold: the largest message, and a window of others.
const BUFFERED: usize = 1280 << 20;
/// Bytes of small messages that a link may hold besides, however much other links have taken.
const RESERVE: usize = 64 << 10;

pub(crate) struct Link {
    client: Client,
    /// The host's address, at the end that dials.
    address: Option<Address>,
    session: [u8; 16],
    budget: Budget,
    reserve: Budget,
    /// The bytes that this link counts for in [`Admission`].
    weight: AtomicUsize,
    state: Mutex<State>,
    /// Wakes the session's task between connections.
    task_waker: Notify,
    /// Is notified when the session's task ends.
    stopped: Notify,
}

#[derive(Default)]
struct State {
    /// Whether a task is running the session.
    running: bool,
    /// Whether this is an accepted session whose grace time has passed.
    over: bool,
    aborted: bool,
    /// Whether the link held the most when memory ran short. It then gets no grace time.
    evicted: bool,
    /// The number of the session's latest connection.
    attempt: u64,
    /// Which of several hosts is in use, or is to be tried first.
    host: usize,
    /// The current connection. Frames may be queued only while there is one.
    connection: Option<Arc<Connection>>,
    /// Whether calls may be queued too.
    open: bool,
    /// A newer connection of this session, for the task to take up.
    arrival: Option<NewConnection>,
    token: Option<token::LinkToken>,
    driver: Option<Waker>,
    outbox: Outbox<KeepAlive>,
    outgoing: Outgoing,
    exports: Exports<Reference>,
    imports: Imports,
    /// The distinct origins of the imports, and the memory that they take.
    origins: (HashSet<Arc<Origin>>, usize),
    trash: Vec<Box<dyn Send>>,
}

/// What must live until a message's last byte is written.
#[derive(Default)]
struct KeepAlive {
    /// A `Release` must not overtake the message that names its route.
    _references: Vec<Reference>,
    _charge: Option<ResultCharge>,
    /// Tells a one-way caller that its call has been written.
    written: Option<oneshot::Sender<Result<Reply>>>,
}

impl Link {
    pub(crate) fn dialling(client: Client, address: Address) -> Arc<Self> {
        Self::new(client, Some(address), *random_id().as_bytes())
    }

    fn new(client: Client, address: Option<Address>, session: [u8; 16]) -> Arc<Self> {
        let budget = client.budget().share(BUFFERED);
        let (task_waker, stopped) = (Notify::new(), Notify::new());
        Arc::new(Self {
            client,
            address,
            session,
            budget,
            reserve: Budget::new(RESERVE),
            weight: AtomicUsize::new(0),
            state: Mutex::default(),
            task_waker,
            stopped,
        })
    }

    pub(crate) fn client(&self) -> &Client {
        &self.client
    }

    pub(crate) fn address(&self) -> Option<&Address> {
        self.address.as_ref()
    }

    pub(crate) fn is_over(&self) -> bool {
        self.lock().over
    }

    /// Returns how many references are lent, and how many are held.
    pub(crate) fn leases(&self) -> (usize, usize) {
        let state = self.lock();
        (state.exports.len(), state.imports.len())
    }

    /// The address that the present connection really leads to.
    pub(crate) fn peer(&self) -> Option<Address> {
        self.lock().connection.as_ref()?.peer.clone()
    }

    pub(crate) fn release(&self, route: ObjectId) {
        let mut state = self.lock();
        let release = state.imports.release(route);
        state.send(&release);
    }

    /// Waits for the session to end, which it does once the client is closed and nothing is owed.
    pub(crate) async fn close(&self) {
        let stopped = self.stopped.notified();
        if self.lock().running {
            self.wake_task();
            stopped.await;
        }
    }

    /// Ends the connection without waiting for replies.
    pub(crate) fn abort(&self) {
        self.lock().aborted = true;
        self.wake_task();
    }

    /// Makes the session's task look at the state again.
    fn wake_task(&self) {
        self.lock().wake_driver();
        self.task_waker.notify_one();
    }

    /// Prepares for a body of `lengths`, of which `first` bytes have come.
    fn assembly(&self, lengths: Lengths, first: usize) -> Assembly {
        let is_small = first == lengths.total() && self.reserve.used() + first <= RESERVE;
        Assembly::new(lengths, if is_small { &self.reserve } else { &self.budget })
    }

    /// Names the peer in error messages.
    fn peer_name(&self) -> String {
        self.address.as_ref().map_or("the object's client".to_owned(), Address::to_string)
    }

    fn lock(&self) -> Locked<'_> {
        Locked(Some(self.state.lock()))
    }
}

impl State {
    /// Queues a control frame. Without a connection it is not needed: leases are stated anew on the next.
    fn send(&mut self, frame: &Frame<'_>) {
        if self.connection.is_some() {
            self.wake_driver_for_output();
            self.outbox.push(frame);
        }
    }

    /// Call this before queueing. If anything is queued already, the driver is awake or waits to write.
    fn wake_driver_for_output(&self) {
        if self.outbox.is_empty() {
            self.wake_driver();
        }
    }

    fn wake_driver(&self) {
        self.driver.iter().for_each(Waker::wake_by_ref);
    }

    fn discard(&mut self, trash: impl Send + 'static) {
        self.trash.push(Box::new(trash));
    }
}

/// The lock, which empties the trash after it is released.
struct Locked<'a>(Option<MutexGuard<'a, State>>);

impl Deref for Locked<'_> {
    type Target = State;

    fn deref(&self) -> &State {
        self.0.as_ref().expect("held until dropped")
    }
}

impl DerefMut for Locked<'_> {
    fn deref_mut(&mut self) -> &mut State {
        self.0.as_mut().expect("held until dropped")
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        if !self.trash.is_empty() {
            let trash = std::mem::take(&mut self.trash);
            self.0 = None;
            drop(trash);
        }
    }
}
