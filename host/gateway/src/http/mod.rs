//! HTTP and JSON: calls, their OpenAPI, administration, the console, metrics, and guests' pages on another port.
//!
//! The door uses hyper without axum: it has a few fixed routes, and needs its own bounds on
//! connections and bodies.
//!
//! ```
//! use farcall_gateway::http::{HttpDoor, HttpOptions};
//!
//! # #[tokio::main] async fn main() -> farcall_runtime::Result<()> {
//! let host = farcall_runtime::Host::start(Default::default()).await?;
//! let door = HttpDoor::open(&host, "127.0.0.1:0", &HttpOptions::default()).await?;
//! println!("listening on {}", door.url());
//! tokio::spawn(door.serve());
//! # Ok(()) }
//! ```

mod admin;
mod app;
mod body;
mod call;
mod connection;
mod console;
mod content;
mod exchange;
mod guard;
mod headers;
mod http2;
mod leases;
mod metrics;
mod openapi;
mod problem;
mod repoll;
mod request_body;
mod results;
mod routes;
mod streams;

use std::{
    net::IpAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use farcall_client::{Client, hosting::prelude::*};
use farcall_runtime::{
    Host,
    doors::{Domains, DoorHost as _, Port},
};
use farcall_wire::{Result, protocol::Budget};
use http::{HeaderValue, StatusCode, header};
use http_body_util::Full;
use parking_lot::Mutex;
use tokio::sync::watch;

pub(crate) use self::openapi::tools::Describer;
use self::{guard::Guard, leases::LeaseTable};

const JSON: &str = "application/json";
/// Bytes of requests and responses that one door may hold. A group's default budget is a quarter of it.
const MAX_BUFFERED: usize = 2 << 30;
/// A lease may outlast its grace time by one sweep.
const SWEEPS_PER_LEASE: u32 = 4;

type Response = http::Response<Full<Bytes>>;

/// The settings of an [`HttpDoor`]. Start from `default()` and set fields.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct HttpOptions {
    /// Whether to speak TLS, with the host's certificate.
    pub tls: bool,
    /// The DNS names that requests without TLS may be addressed to, besides the one advertised.
    pub hosts: Vec<String>,
    /// The origins whose pages may call, or `*`.
    pub origins: Vec<String>,
    /// Serve the pages of components that export `wasi:http/incoming-handler`, at their domains and under
    /// `/app/NAME/`, and nothing else.
    pub apps: bool,
    /// The addresses of the proxies whose `Forwarded` and `X-Forwarded-*` headers reach apps.
    pub proxies: Vec<IpAddr>,
}

/// A port that is listening for HTTP.
pub struct HttpDoor {
    port: Port,
    door: Arc<HttpContext>,
}

/// What a door's connections share.
struct HttpContext {
    client: Client,
    is_for_apps: bool,
    domains: Domains,
    proxies: Vec<IpAddr>,
    guard: Guard,
    budget: Budget,
    leases: Mutex<LeaseTable>,
    quick_lookup: farcall_runtime::doors::QuickLookup,
    readiness: farcall_runtime::doors::Readiness,
    is_unknown_token: farcall_runtime::doors::TokenCheck,
    tenant_budget: farcall_runtime::doors::TenantBudget,
    /// When the door began to close. Whatever it must wait for holds a receiver.
    stop: watch::Sender<Option<Instant>>,
}

impl HttpDoor {
    /// Listens on `HOST:PORT`. Beyond loopback, that takes TLS or an insecure host.
    pub async fn open(host: &Host, address: &str, options: &HttpOptions) -> Result<Self> {
        let client = host.client().clone();
        let advertised = client.addresses();
        let advertised = advertised.iter().filter_map(|address| address.host_and_port());
        let names = advertised.map(|(name, _)| name.to_owned()).filter(|name| !name.contains(':'));
        let hosts: Vec<_> = names.chain(options.hosts.iter().cloned()).collect();
        let guard = Guard::new(options.tls, &hosts, &options.origins)?;
        let leases =
            Mutex::new(LeaseTable::new(client.options().lease, client.options().max_references));
        let budget = Budget::new(MAX_BUFFERED);
        Ok(Self {
            port: host.open_door(address, options.tls).await?,
            door: Arc::new(HttpContext {
                client,
                is_for_apps: options.apps,
                domains: host.domains(),
                proxies: options.proxies.iter().map(IpAddr::to_canonical).collect(),
                guard,
                budget,
                leases,
                quick_lookup: host.quick_lookup(),
                readiness: host.readiness(),
                is_unknown_token: host.token_check(),
                tenant_budget: host.tenant_budget(),
                stop: watch::Sender::new(None),
            }),
        })
    }

    /// Where it really listens, such as `http://127.0.0.1:8080`.
    pub fn url(&self) -> String {
        let scheme = if self.port.is_tls() { "https" } else { "http" };
        format!("{scheme}://{}", self.port.local_addr())
    }

    /// Takes connections until it is dropped. Requests that are under way then still get their answers.
    pub async fn serve(self) {
        let period =
            (self.door.client.options().lease / SWEEPS_PER_LEASE).max(Duration::from_millis(10));
        let mut sweeps = tokio::time::interval(period);
        loop {
            tokio::select! {
                incoming = self.port.accept() => {
                    tokio::spawn(connection::serve(self.door.clone(), incoming, self.door.stop.subscribe()));
                }
                _ = sweeps.tick() => {
                    let _expired = self.door.leases.lock().expire(Instant::now());
                }
            }
        }
    }

    /// Ends once [`serve`](Self::serve) has been dropped, and the last answer has been sent.
    pub fn closed(&self) -> impl Future<Output = ()> + Send + use<> {
        let stop = self.door.stop.clone();
        async move {
            _ = stop.subscribe().wait_for(Option::is_some).await;
            stop.closed().await;
        }
    }
}

impl Drop for HttpDoor {
    fn drop(&mut self) {
        self.door.stop.send_replace(Some(Instant::now()));
    }
}

fn respond(media_type: &'static str, body: impl Into<Bytes>) -> Response {
    let mut response = Response::new(Full::new(body.into()));
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(media_type));
    response
}

fn empty(status: StatusCode) -> Response {
    let mut response = Response::default();
    *response.status_mut() = status;
    response
}
