//! A service's idle connections. All of its instances share them, and no other service does.

use std::{
    collections::VecDeque,
    sync::{Arc, Weak},
    time::Duration,
};

use hyper::client::conn::http1::SendRequest;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until, timeout};
use wasmtime_wasi::runtime::{AbortOnDropJoinHandle, spawn};
use wasmtime_wasi_http::WasiBody;

use crate::policy::Reach;

const MAX_IDLE: usize = 16;
const IDLE_TIME: Duration = Duration::from_secs(30);
/// How long a connection whose response has just ended may take to be ready for another request.
const READY_TIME: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(in crate::sandbox::capability) struct Pool {
    /// The oldest is first.
    idle: Mutex<VecDeque<Idle>>,
}

/// Where a connection leads. Rules for two paths of one origin may open different addresses.
#[derive(PartialEq)]
pub(super) struct Destination {
    /// Whether it has TLS, and its host and port.
    pub(super) origin: (bool, String),
    pub(super) reach: Reach,
}

/// The connection is closed when this is dropped.
pub(super) struct Connection {
    pub(super) sender: SendRequest<WasiBody>,
    pub(super) _task: AbortOnDropJoinHandle<()>,
}

struct Idle {
    destination: Destination,
    connection: Connection,
    expires: Instant,
    _timer: AbortOnDropJoinHandle<()>,
}

impl Pool {
    /// The connection to `destination` that was used last, of those that are still open.
    pub(super) async fn take(&self, destination: &Destination) -> Option<Connection> {
        loop {
            let mut connection = {
                let mut idle = self.idle.lock();
                let place = idle.iter().rposition(|idle| idle.destination == *destination)?;
                idle.remove(place)?.connection
            };
            if let Ok(Ok(())) = timeout(READY_TIME, connection.sender.ready()).await {
                return Some(connection);
            }
        }
    }

    pub(super) fn put(self: &Arc<Self>, destination: Destination, connection: Connection) {
        let expires = Instant::now() + IDLE_TIME;
        let _timer = spawn(expire(Arc::downgrade(self), expires));
        let mut idle = self.idle.lock();
        idle.retain(|idle| !idle.connection.sender.is_closed());
        if idle.len() == MAX_IDLE {
            idle.pop_front();
        }
        idle.push_back(Idle { destination, connection, expires, _timer });
    }
}

async fn expire(pool: Weak<Pool>, at: Instant) {
    sleep_until(at).await;
    if let Some(pool) = pool.upgrade() {
        pool.idle.lock().retain(|idle| idle.expires > at);
    }
}
