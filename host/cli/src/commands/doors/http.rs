//! HTTP, the console and datagrams, on the command line.

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr, ToSocketAddrs as _},
    sync::Mutex,
    time::Duration,
};

use clap::Args;
use farcall_client::BoxFuture;
use farcall_gateway::{
    http::{HttpDoor, HttpOptions},
    udp::{UdpDoor, accept_datagrams},
};
use farcall_runtime::{Descriptor, Host};

use super::Listening;
use crate::terminal::Outcome;

/// How long a host that is stopping waits for its last answers to be read.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Args)]
#[group(id = "http-serve")]
pub(crate) struct Serve {
    /// Serve calls as JSON, the console and metrics, such as at 127.0.0.1:8080
    #[arg(long, value_name = "ADDR", value_parser = host_and_port)]
    http: Option<String>,
    /// Serve components that export wasi:http/incoming-handler, under /app/NAME/ and at their domains
    #[arg(long, value_name = "ADDR", value_parser = host_and_port)]
    http_apps: Option<String>,
    /// A DNS name that HTTP requests may be addressed to; may be repeated
    #[arg(long, value_name = "NAME")]
    http_host: Vec<String>,
    /// Let the web pages of an origin call, such as https://app.example.com; may be repeated
    #[arg(long, value_name = "ORIGIN")]
    http_origin: Vec<String>,
    /// Pass the X-Forwarded-* headers of the proxy at this address on to apps; may be repeated
    #[arg(long, value_name = "IP", requires = "http_apps")]
    http_proxy: Vec<IpAddr>,
    /// Take one-way calls by UDP, at an address or in a multicast group; may be repeated
    #[arg(long, value_name = "ADDR", value_parser = socket_address)]
    udp: Vec<SocketAddr>,
    /// The address of the interface on which to join IPv4 multicast groups
    #[arg(long, value_name = "IP", requires = "udp")]
    udp_interface: Option<Ipv4Addr>,
    #[arg(skip)]
    closing: Mutex<Vec<BoxFuture<'static, ()>>>,
}

impl Serve {
    pub(crate) async fn open(&self, host: &Host, tls: bool) -> Outcome<Vec<Listening>> {
        let mut options = HttpOptions::default();
        (options.hosts, options.origins) = (self.http_host.clone(), self.http_origin.clone());
        (options.tls, options.proxies) = (tls, self.http_proxy.clone());
        let mut doors = Vec::new();
        for (address, apps) in [(&self.http, false), (&self.http_apps, true)] {
            let Some(address) = address else { continue };
            options.apps = apps;
            doors.push(self.listening(HttpDoor::open(host, address, &options).await?));
        }
        for address in &self.udp {
            let door = UdpDoor::open(host, *address, self.udp_interface)?;
            doors.push(Listening { url: door.url(), serving: Box::pin(door.serve()) });
        }
        Ok(doors)
    }

    /// Waits until the answers of the last calls have been sent.
    pub(crate) async fn closed(&self) {
        let doors = self.closing.lock().map(|mut it| std::mem::take(&mut *it)).unwrap_or_default();
        for closed in doors {
            _ = tokio::time::timeout(DRAIN_TIMEOUT, closed).await;
        }
    }

    fn listening(&self, door: HttpDoor) -> Listening {
        if let Ok(mut closing) = self.closing.lock() {
            closing.push(Box::pin(door.closed()));
        }
        Listening { url: door.url(), serving: Box::pin(door.serve()) }
    }
}

#[derive(Args)]
#[group(id = "http-bind")]
pub(crate) struct Bind {
    /// Let anyone call it by datagram, on a host that has --udp; --udp=false stops that
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    udp: Option<bool>,
    /// Serve an app at the root of this DNS name, on a host that has --http-apps; may be repeated
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    domain: Vec<String>,
    /// Drop the domains that it has
    #[arg(long, conflicts_with = "domain")]
    no_domain: bool,
}

impl Bind {
    pub(crate) fn apply(&self, descriptor: Descriptor) -> Outcome<Descriptor> {
        let descriptor = match self.no_domain || !self.domain.is_empty() {
            true => descriptor.domains(&self.domain),
            false => descriptor,
        };
        Ok(self.udp.into_iter().fold(descriptor, accept_datagrams))
    }
}

/// Takes `HOST:PORT`, a URL with those, or a port alone, which is on loopback.
fn host_and_port(text: &str) -> Result<String, String> {
    let text = text.trim().trim_end_matches('/');
    let text = text.strip_prefix("http://").or(text.strip_prefix("udp://")).unwrap_or(text);
    match text.rsplit_once(':').unwrap_or(("", text)) {
        _ if text.starts_with("https://") => Err("write HOST:PORT, and add --tls".to_owned()),
        (_, port) if port.parse::<u16>().is_err() => Err("write HOST:PORT, with a port".to_owned()),
        ("", port) => Ok(format!("127.0.0.1:{port}")),
        _ => Ok(text.to_owned()),
    }
}

fn socket_address(text: &str) -> Result<SocketAddr, String> {
    let mut found = host_and_port(text)?.to_socket_addrs().map_err(|why| why.to_string())?;
    found.next().ok_or_else(|| "that name has no address".to_owned())
}
