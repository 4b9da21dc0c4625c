//! HTTP, the console and datagrams, on the command line.

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    sync::Mutex,
    time::Duration,
};

use clap::Args;
use farcall_client::BoxFuture;
use farcall_gateway::{
    http::{HttpDoor, HttpOptions},
    udp::{UdpDoor, accept_datagrams},
};
use farcall_runtime::{
    Descriptor, Host, ServeOptions,
    doors::{host_and_port, socket_address},
};

use super::Listening;
use crate::{
    commands::serve::{many, one},
    terminal::Outcome,
};

/// How long a host that is stopping waits for its last answers to be read.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Args)]
#[group(id = "http-serve")]
pub(crate) struct Serve {
    /// Serve calls as JSON, administration, the console and metrics, such as at 127.0.0.1:8080
    #[arg(long, value_name = "ADDR", value_parser = host_and_port)]
    http: Option<String>,
    /// Serve components that export wasi:http/incoming-handler or handler, under /app/NAME/ and at their domains
    #[arg(long, value_name = "ADDR", value_parser = host_and_port)]
    http_apps: Option<String>,
    /// A DNS name that HTTP requests may be addressed to; may be repeated
    #[arg(long, value_name = "NAME")]
    http_host: Vec<String>,
    /// Let the web pages of an origin call, such as https://app.example.com; may be repeated
    #[arg(long, value_name = "ORIGIN")]
    http_origin: Vec<String>,
    /// Pass the X-Forwarded-* headers of the proxy at this address on to apps; may be repeated
    #[arg(long, value_name = "IP")]
    http_proxy: Vec<IpAddr>,
    /// Take one-way calls by UDP, at an address or in a multicast group; may be repeated
    #[arg(long, value_name = "ADDR", value_parser = socket_address)]
    udp: Vec<SocketAddr>,
    /// The address of the interface on which to join IPv4 multicast groups
    #[arg(long, value_name = "IP")]
    udp_interface: Option<Ipv4Addr>,
    #[arg(skip)]
    closing: Mutex<Vec<BoxFuture<'static, ()>>>,
}

impl Serve {
    /// Puts the flags that were given in place of the config file's keys.
    pub(crate) fn apply(&self, serve: &mut ServeOptions) {
        one(&mut serve.http, &self.http);
        one(&mut serve.http_apps, &self.http_apps);
        many(&mut serve.http_hosts, &self.http_host);
        many(&mut serve.http_origins, &self.http_origin);
        many(&mut serve.http_proxies, &self.http_proxy);
        many(&mut serve.udp, &self.udp);
        one(&mut serve.udp_interface, &self.udp_interface);
    }

    pub(crate) async fn open(
        &self,
        host: &Host,
        serve: &ServeOptions,
        tls: bool,
    ) -> Outcome<Vec<Listening>> {
        let mut options = HttpOptions::default();
        (options.hosts, options.origins) = (serve.http_hosts.clone(), serve.http_origins.clone());
        (options.tls, options.proxies) = (tls, serve.http_proxies.clone());
        let mut doors = Vec::new();
        for (address, apps) in [(&serve.http, false), (&serve.http_apps, true)] {
            let Some(address) = address else { continue };
            options.apps = apps;
            doors.push(self.listening(HttpDoor::open(host, address, &options).await?));
        }
        for address in &serve.udp {
            let door = UdpDoor::open(host, *address, serve.udp_interface)?;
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
