//! Who is calling. It is filled in by the side that receives a call and never read from the wire,
//! so a caller cannot forge it.

use std::{
    any::Any,
    fmt,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use crate::hosting::prelude::*;
use farcall_wire::{Address, Digest, Name};
use parking_lot::Mutex;

/// Who is calling: a connection, a service of this host, or neither for the program itself.
#[derive(Clone, Default)]
pub struct Caller(Option<Arc<Details>>);

#[derive(Clone, Default)]
struct Details {
    connection: Option<Arc<Connection>>,
    identity: Option<Arc<Identity>>,
    /// Only the token's digest is kept, so that nothing here can leak the token.
    token: Option<Digest>,
    /// The peer only passed the call on, so its certificate says nothing of the caller.
    relayed: bool,
    /// The host's own record of the grants that the call came through.
    grant: Option<Arc<dyn Any + Send + Sync>>,
}

impl Caller {
    /// The address at the other end of the connection that the call came in on.
    pub fn address(&self) -> Option<&Address> {
        self.connection()?.peer.as_ref()
    }

    /// The name of the service whose guest is calling, if it runs in this process.
    pub fn service(&self) -> Option<&Name> {
        Some(&self.0.as_ref()?.identity.as_ref()?.service)
    }

    /// That service's group.
    pub fn group(&self) -> Option<&str> {
        Some(&self.0.as_ref()?.identity.as_ref()?.group)
    }

    /// The names in the client certificate that the host has verified: its common name, and then
    /// its alternative names. There are none without one.
    pub fn certificate_names(&self) -> &[String] {
        let direct = self.0.as_ref().filter(|details| !details.relayed);
        direct
            .and_then(|details| details.connection.as_ref()?.tls.as_ref())
            .map_or(&[], |tls| &tls.names)
    }

    /// The unknown caller whose call this peer has relayed.
    pub(crate) fn relayed(&self) -> Self {
        self.changed(|details| (details.token, details.relayed) = (None, true))
    }

    fn changed(&self, change: impl FnOnce(&mut Details)) -> Self {
        let mut details = self.0.as_deref().cloned().unwrap_or_default();
        change(&mut details);
        Self(Some(Arc::new(details)))
    }
}

/// How a host makes a [`Caller`], and what it reads of one.
#[easy_ext::ext(CallerExt)]
pub impl Caller {
    /// Whether it is this program's own code, and neither a peer nor a guest.
    fn is_this_program(&self) -> bool {
        self.0
            .as_ref()
            .is_none_or(|details| details.connection.is_none() && details.identity.is_none())
    }

    /// The connection that the call came in on.
    fn connection(&self) -> Option<&Arc<Connection>> {
        self.0.as_ref()?.connection.as_ref()
    }

    /// The digest of the token that the caller showed.
    fn token(&self) -> Option<&Digest> {
        self.0.as_ref()?.token.as_ref()
    }

    /// The host's record of the grants that the call came through.
    fn grant(&self) -> Option<&Arc<dyn Any + Send + Sync>> {
        self.0.as_ref()?.grant.as_ref()
    }

    /// The same caller, having shown `token`.
    fn with_token(&self, token: &str) -> Self {
        let token = Some(token.trim()).filter(|token| !token.is_empty());
        self.changed(|details| details.token = token.map(|token| Digest::of(token.as_bytes())))
    }

    /// The same caller, having shown a member of the cluster the token with this digest.
    fn with_token_digest(&self, digest: Digest) -> Self {
        self.changed(|details| details.token = Some(digest))
    }

    /// The same caller, having come through `grant`.
    fn with_grant(&self, grant: Arc<dyn Any + Send + Sync>) -> Self {
        self.changed(|details| details.grant = Some(grant))
    }

    /// The guest of the service `identity`.
    fn guest(identity: Arc<Identity>) -> Self {
        Self::default().changed(|details| details.identity = Some(identity))
    }

    /// Whoever is at the other end of `connection`.
    fn remote(connection: Arc<Connection>) -> Self {
        Self::default().changed(|details| details.connection = Some(connection))
    }
}

impl fmt::Debug for Caller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Caller")
            .field("address", &self.address())
            .field("service", &self.service())
            .finish()
    }
}

/// A calling service.
#[derive(Debug)]
pub struct Identity {
    /// The name it was bound under.
    pub service: Name,
    /// The service's group.
    pub group: String,
}

/// One socket, from its greeting to its end.
pub struct Connection {
    /// An id that is unique in this process.
    pub id: u64,
    /// The other end.
    pub peer: Option<Address>,
    /// This end.
    pub local: Option<Address>,
    /// What the TLS handshake established, if the connection is encrypted.
    pub tls: Option<Secured>,
    /// The callbacks to run at its close, or `None` once it has closed.
    on_close: Mutex<Option<Vec<OnClose>>>,
}

/// What a TLS handshake established.
#[derive(Default)]
pub struct Secured {
    /// The names in the client's certificate.
    pub names: Vec<String>,
    /// The name by which the client knows the server, if that is known.
    pub server_name: Option<String>,
}

type OnClose = Box<dyn FnOnce() + Send>;

impl Connection {
    /// Describes a connection that has just been made.
    pub fn new(peer: Option<Address>, local: Option<Address>, tls: Option<Secured>) -> Arc<Self> {
        static NEXT: AtomicU64 = AtomicU64::new(1);
        Arc::new(Self {
            id: NEXT.fetch_add(1, Relaxed),
            peer,
            local,
            tls,
            on_close: Mutex::new(Some(Vec::new())),
        })
    }

    /// Calls `then` when it closes, or now if it has.
    pub fn on_close(&self, then: impl FnOnce() + Send + 'static) {
        if let Some(waiting) = &mut *self.on_close.lock() {
            return waiting.push(Box::new(then));
        }
        then();
    }

    /// Whether the connection is encrypted, or stays on this machine.
    pub fn is_private(&self) -> bool {
        self.tls.is_some() || self.peer.as_ref().is_none_or(Address::is_local)
    }

    /// Runs the callbacks that wait for the connection to close.
    pub fn close(&self) {
        let waiting = self.on_close.lock().take();
        waiting.into_iter().flatten().for_each(|then| then());
    }
}
