//! Java RMI's wire protocol, JRMP, so that a JDK with no library of ours can call services.
//!
//! ```
//! use farcall_gateway::jrmp::{JrmpDoor, JrmpOptions};
//! use farcall_runtime::{Host, HostOptions};
//!
//! # #[tokio::main]
//! # async fn main() -> farcall_runtime::Result<()> {
//! let host = Host::start(HostOptions::default()).await?;
//! let door = JrmpDoor::open(&host, "127.0.0.1:0", JrmpOptions::default()).await?;
//! println!("Naming.lookup(\"rmi://{}/NAME\")", door.local_addr());
//! tokio::spawn(door.serve());
//! # Ok(())
//! # }
//! ```

mod binders;
mod callback;
mod channel;
mod collector;
mod connection;
mod exports;
mod jvm;
mod mapping;
mod marshal;
mod naming;
mod serial;
mod server;

use std::{
    any::Any,
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use farcall_client::{ClientOptions, hosting::random_id};
use farcall_runtime::{
    Host, HostOptions,
    doors::{DoorHost as _, Port},
};
use farcall_wire::{Result, protocol::Budget};
use parking_lot::Mutex;
use tokio::sync::watch;

#[doc(hidden)]
pub use self::server::list;
use self::{
    binders::Binders,
    exports::Exports,
    jvm::Jvms,
    mapping::MappingCache,
    marshal::Export,
    naming::Naming,
    serial::{Endpoint, Security},
};

/// Bytes of messages, and of their tables, that all connections together may hold.
const MAX_BUFFERED: usize = 2 << 30;

/// The bytes of the specification's "RMI Wire Protocol".
mod wire {
    pub(super) const MAGIC: [u8; 4] = *b"JRMI";
    pub(super) const VERSION: u8 = 2;
    pub(super) const STREAM: u8 = 0x4b;
    pub(super) const SINGLE_OP: u8 = 0x4c;
    pub(super) const PROTOCOL_ACK: u8 = 0x4e;
    pub(super) const PROTOCOL_NACK: u8 = 0x4f;

    pub(super) const CALL: u8 = 0x50;
    pub(super) const RETURN: u8 = 0x51;
    pub(super) const PING: u8 = 0x52;
    pub(super) const PING_ACK: u8 = 0x53;
    pub(super) const DGC_ACK: u8 = 0x54;

    pub(super) const RETURNED: u8 = 1;
    pub(super) const THREW: u8 = 2;

    /// An object id, an operation and a hash.
    pub(super) const CALL_HEADER: usize = 34;
    /// A return code, and a `UID`.
    pub(super) const RETURN_HEADER: usize = 15;
    /// The operation of a call whose hash names its method.
    pub(super) const BY_HASH: i32 = -1;
}

/// The settings of a [`JrmpDoor`]. Start from `default()`, and set fields.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct JrmpOptions {
    /// Whether to speak TLS, with the host's certificate.
    pub tls: bool,
    /// The host to put in stubs. By default it is the address that each client reached.
    pub advertised_host: Option<String>,
    /// The port to put in stubs. By default it is the one that each client reached.
    pub advertised_port: Option<u16>,
    /// Who may bind, rebind and unbind: `loopback`, networks, and `cert:NAME`s. Loopback may if anyone may.
    pub binders: Vec<String>,
}

/// A port that is a host's RMI registry, and serves its objects too.
pub struct JrmpDoor {
    port: Port,
    door: Arc<Door>,
}

/// What the connections of one port share.
struct Door {
    host: Host,
    options: JrmpOptions,
    binders: Binders,
    naming: Naming,
    context: Arc<JrmpContext>,
    /// How a Java server reaches this port, if that is known.
    endpoint: Option<Endpoint>,
}

/// What a host's ports share with each other, and with its calls of Java servers.
struct JrmpContext {
    lease: Duration,
    budget: Budget,
    mappings: MappingCache,
    exports: Mutex<Exports<Arc<Export>>>,
    jvms: Jvms,
    /// The open ports' endpoints.
    ports: Mutex<Vec<Option<Endpoint>>>,
}

/// Lets the host that is started with `options` bind an `rmi://` URL. Set its `connections` first.
pub fn call_java_servers(options: &mut HostOptions) {
    options.java = Some(JrmpContext::new(&options.connections));
}

impl JrmpDoor {
    /// Listens on `address`, such as `127.0.0.1:1099`, under the host's rule on TLS.
    pub async fn open(host: &Host, address: &str, options: JrmpOptions) -> Result<Self> {
        let (binders, naming) = (Binders::parse(&options.binders)?, Naming::of(host).await?);
        let port = host.open_door(address, options.tls).await?;
        let shared =
            host.java_client().and_then(|it| Arc::downcast(it as Arc<dyn Any + Send + Sync>).ok());
        let context = shared.unwrap_or_else(|| JrmpContext::new(host.client().options()));
        let local = port.local_addr();
        let is_known = options.advertised_host.is_some() || !local.ip().is_unspecified();
        let endpoint = is_known.then(|| options.endpoint(local.ip().to_string(), local.port()));
        context.ports.lock().push(endpoint.clone());
        let door = Door { host: host.clone(), options, binders, naming, context, endpoint };
        Ok(Self { port, door: Arc::new(door) })
    }

    /// Where it really listens.
    pub fn local_addr(&self) -> SocketAddr {
        self.port.local_addr()
    }

    /// Serves until it is dropped. Calls that are running then are still answered.
    pub async fn serve(self) {
        let (_open, closing) = watch::channel(());
        let period =
            (self.door.context.lease / 4).clamp(Duration::from_millis(10), Duration::from_secs(5));
        let mut sweeps = tokio::time::interval(period);
        loop {
            tokio::select! {
                incoming = self.port.accept() => {
                    tokio::spawn(connection::serve(self.door.clone(), incoming, closing.clone()));
                }
                _ = sweeps.tick() => self.door.context.release(|exports| exports.expire(Instant::now())),
            }
        }
    }
}

impl JrmpOptions {
    /// The address in stubs, for a client that has reached this one.
    fn endpoint(&self, host: String, port: u16) -> Endpoint {
        Endpoint {
            host: self.advertised_host.clone().unwrap_or(host),
            port: self.advertised_port.unwrap_or(port),
            security: if self.tls { Security::Tls } else { Security::Plain },
        }
    }
}

/// The host holds the context, so that must let go of the host's objects with its last port.
impl Drop for Door {
    fn drop(&mut self) {
        let mut ports = self.context.ports.lock();
        ports.iter().position(|it| *it == self.endpoint).map(|at| ports.remove(at));
        if ports.is_empty() {
            drop(ports);
            self.context.release(Exports::clear);
        }
    }
}

impl JrmpContext {
    fn new(connections: &ClientOptions) -> Arc<Self> {
        Arc::new(Self {
            lease: connections.lease,
            budget: Budget::new(MAX_BUFFERED),
            mappings: MappingCache::default(),
            exports: Mutex::new(Exports::new(connections.max_references)),
            jvms: Jvms::default(),
            ports: Mutex::default(),
        })
    }

    /// Drops what `change` frees outside the lock, since a destructor may take it again.
    fn release(&self, change: impl FnOnce(&mut Exports<Arc<Export>>) -> Vec<Arc<Export>>) {
        let freed = change(&mut self.exports.lock());
        drop(freed);
    }
}

/// Up to 32 unguessable bytes.
fn random<const N: usize>() -> [u8; N] {
    let ids = [random_id(), random_id()];
    std::array::from_fn(|at| ids[at / 16].as_bytes()[at % 16])
}

/// The longest stream that may stand for `message` bytes of wire values. Java's are far wordier.
fn stream_limit(message: usize) -> usize {
    message.saturating_mul(4).clamp(1 << 20, 512 << 20)
}
