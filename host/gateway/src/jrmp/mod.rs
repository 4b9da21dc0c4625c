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

use std::{
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use farcall_client::hosting::random_id;
use farcall_runtime::{
    Host,
    doors::{DoorHost as _, Port},
};
use farcall_wire::{Result, protocol::Budget};
use parking_lot::Mutex;
use tokio::sync::watch;

use self::{exports::Exports, jvm::Jvms, mapping::MappingCache, marshal::Export, naming::Naming};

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
}

/// A port that is a host's RMI registry, and serves its objects too.
pub struct JrmpDoor {
    port: Port,
    door: Arc<JrmpContext>,
}

/// What the connections of one port share.
struct JrmpContext {
    host: Host,
    options: JrmpOptions,
    lease: Duration,
    budget: Budget,
    naming: Naming,
    mappings: MappingCache,
    exports: Mutex<Exports<Arc<Export>>>,
    jvms: Jvms,
}

impl JrmpDoor {
    /// Listens on `address`, such as `127.0.0.1:1099`, under the host's rule on TLS.
    pub async fn open(host: &Host, address: &str, options: JrmpOptions) -> Result<Self> {
        let port = host.open_door(address, options.tls).await?;
        let connections = host.client().options();
        let door = JrmpContext {
            host: host.clone(),
            options,
            lease: connections.lease,
            budget: Budget::new(MAX_BUFFERED),
            naming: Naming::of(host).await?,
            mappings: MappingCache::default(),
            exports: Mutex::new(Exports::new(connections.max_references)),
            jvms: Jvms::default(),
        };
        Ok(Self { port, door: Arc::new(door) })
    }

    /// Where it really listens.
    pub fn local_addr(&self) -> SocketAddr {
        self.port.local_addr()
    }

    /// Serves until it is dropped. Calls that are running then are still answered.
    pub async fn serve(self) {
        let (_open, closing) = watch::channel(());
        let period = (self.door.lease / 4).clamp(Duration::from_millis(10), Duration::from_secs(5));
        let mut sweeps = tokio::time::interval(period);
        loop {
            tokio::select! {
                incoming = self.port.accept() => {
                    tokio::spawn(connection::serve(self.door.clone(), incoming, closing.clone()));
                }
                _ = sweeps.tick() => self.door.release(|exports| exports.expire(Instant::now())),
            }
        }
    }
}

impl JrmpContext {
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
