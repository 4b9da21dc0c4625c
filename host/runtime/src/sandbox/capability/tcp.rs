//! `tcp`: outgoing connections, through wasi:sockets. A guest connects to an address, not a name,
//! so an address is allowed if a rule names it, or names the host that this instance looked up
//! to get it. A name that no rule has is never sent to a resolver.

use std::{
    collections::VecDeque,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    vec,
};

use futures_util::FutureExt as _;
use parking_lot::Mutex;
use wasmtime::component::{Linker, Resource, ResourceType};
use wasmtime_wasi::{
    WasiCtxBuilder,
    p2::{
        Network, Pollable, TcpSocket, UdpSocket,
        bindings::sockets::{
            network::{ErrorCode, IpAddress, IpAddressFamily},
            tcp_create_socket::Host as _,
        },
        subscribe,
    },
    runtime::{AbortOnDropJoinHandle, spawn},
    sockets::{SocketAddrUse, WasiSocketsCtxView},
};

use super::{Capabilities, HasCapabilities, InstanceLog, reopen};
use crate::{
    net::DialError,
    policy::{Host, line, parse_host},
};

const MAX_SOCKETS: usize = 128;
const MAX_REMEMBERED: usize = 1024;
const ONLY_OUTGOING: &str = "no policy allows that: a guest can only make outgoing TCP connections";

/// A guest's error, inside a trap.
type Outcome<T> = wasmtime::Result<Result<T, ErrorCode>>;

/// The addresses that one instance has looked up, with their names. The oldest is first.
#[derive(Default)]
pub(super) struct Resolved(Mutex<VecDeque<(IpAddr, Host)>>);

pub(super) fn link<T: HasCapabilities>(linker: &mut Linker<T>) -> wasmtime::Result<()> {
    reopen(linker, "wasi:sockets/tcp-create-socket")?
        .func_wrap("create-tcp-socket", |mut store, (family,)| {
            Ok((store.data_mut().capabilities().create_socket(family)?,))
        })?;
    reopen(linker, "wasi:sockets/tcp")?.resource(
        "tcp-socket",
        ResourceType::host::<TcpSocket>(),
        |mut store, rep| {
            let this = store.data_mut().capabilities();
            this.table.delete(Resource::<TcpSocket>::new_own(rep))?;
            this.sockets.pop();
            Ok(())
        },
    )?;
    reopen(linker, "wasi:sockets/udp-create-socket")?.func_wrap(
        "create-udp-socket",
        |mut store, _: (IpAddressFamily,)| {
            store.data_mut().capabilities().log.refuse("opening a UDP socket", ONLY_OUTGOING);
            Ok((Err::<Resource<UdpSocket>, _>(ErrorCode::AccessDenied),))
        },
    )?;

    let mut names = reopen(linker, "wasi:sockets/ip-name-lookup")?;
    names.resource(
        "resolve-address-stream",
        ResourceType::host::<Lookup>(),
        |mut store, rep| {
            store.data_mut().capabilities().table.delete(Resource::<Lookup>::new_own(rep))?;
            Ok(())
        },
    )?;
    names.func_wrap("resolve-addresses", |mut store, (_, name): (Resource<Network>, String)| {
        Ok((store.data_mut().capabilities().look_up(&name)?,))
    })?;
    names.func_wrap(
        "[method]resolve-address-stream.resolve-next-address",
        |mut store, (lookup,): (Resource<Lookup>,)| {
            Ok((store.data_mut().capabilities().table.get_mut(&lookup)?.next_address(),))
        },
    )?;
    names.func_wrap(
        "[method]resolve-address-stream.subscribe",
        |mut store, (lookup,): (Resource<Lookup>,)| {
            Ok((subscribe(&mut store.data_mut().capabilities().table, lookup)?,))
        },
    )
}

pub(super) fn grant(wasi: &mut WasiCtxBuilder, log: &Arc<InstanceLog>) -> Arc<Resolved> {
    let resolved = Arc::new(Resolved::default());
    let (known, log) = (resolved.clone(), log.clone());
    // Even a guest with no rule gets a socket, so that the refusal can name the address.
    wasi.allow_tcp(true).allow_udp(false).socket_addr_check(move |address, purpose| {
        Box::pin(std::future::ready(known.allows(&log, address, purpose)))
    });
    resolved
}

impl Capabilities {
    pub(super) fn create_socket(
        &mut self,
        family: IpAddressFamily,
    ) -> Outcome<Resource<TcpSocket>> {
        if self.sockets.len() >= MAX_SOCKETS {
            self.log.too_many(MAX_SOCKETS, "sockets");
            return Ok(Err(ErrorCode::NewSocketLimit));
        }
        let Ok(descriptor) = self.log.take_descriptors(1) else {
            return Ok(Err(ErrorCode::NewSocketLimit));
        };
        let mut sockets = WasiSocketsCtxView { ctx: self.wasi.sockets(), table: &mut self.table };
        match sockets.create_tcp_socket(family) {
            Ok(socket) => {
                self.sockets.push(descriptor);
                Ok(Ok(socket))
            }
            Err(error) => error.downcast().map(Err),
        }
    }

    pub(super) fn look_up(&mut self, name: &str) -> Outcome<Resource<Lookup>> {
        let Some(host) = parse_host(name) else { return Ok(Err(ErrorCode::InvalidArgument)) };
        if matches!(host, Host::Domain(_)) && !self.log.policy().allows_lookup(&host) {
            let help = line::help(&line::tcp(&host, None));
            self.log.refuse(&format!("looking up {host}"), &help);
            return Ok(Err(ErrorCode::AccessDenied));
        }
        let (log, resolved) = (self.log.clone(), self.resolved.clone());
        let lookup = Lookup::Running(spawn(async move {
            let addresses = find(&log, &host).await?;
            resolved.remember(&host, &addresses);
            Ok(addresses.into_iter())
        }));
        Ok(Ok(self.table.push(lookup)?))
    }
}

/// A guest is not told of the addresses of a name that it could not connect to.
async fn find(log: &InstanceLog, host: &Host) -> Result<Vec<IpAddr>, ErrorCode> {
    let found = match host {
        Host::Domain(_) => log.dialer().find(host, &log.policy().tcp_reach(host, None)).await,
        _ => log.dialer().resolve(host).await.map_err(DialError::Resolve),
    };
    found.map_err(|error| {
        let what = format!("looking up {host}: {error}");
        let DialError::OutOfReach(address) = error else {
            log.report(&what, None);
            return match error.is_temporary_lookup_failure() {
                true => ErrorCode::TemporaryResolverFailure,
                false => ErrorCode::NameUnresolvable,
            };
        };
        log.refuse(&what, &line::help(&line::reaching(line::tcp(host, None), host, address)));
        ErrorCode::AccessDenied
    })
}

impl Resolved {
    pub(super) fn allows(
        &self,
        log: &InstanceLog,
        address: SocketAddr,
        purpose: SocketAddrUse,
    ) -> bool {
        match purpose {
            SocketAddrUse::TcpConnect => self.allows_connection(log, address) && log.take_request(),
            // Connecting binds like this.
            SocketAddrUse::TcpBind if address.ip().is_unspecified() && address.port() == 0 => true,
            _ => {
                log.refuse(&format!("listening on {address}"), ONLY_OUTGOING);
                false
            }
        }
    }

    fn allows_connection(&self, log: &InstanceLog, address: SocketAddr) -> bool {
        let (ip, port) = (address.ip().to_canonical(), address.port());
        let literal = match ip {
            IpAddr::V4(ip) => Host::Ipv4(ip),
            IpAddr::V6(ip) => Host::Ipv6(ip),
        };
        let known = self.0.lock();
        let names = known.iter().rev().filter(|(found, _)| *found == ip).map(|(_, name)| name);
        let policy = log.policy();
        let leads_there =
            |host| policy.allows_tcp(host, port) && policy.tcp_reach(host, Some(port)).allows(ip);
        if names.clone().chain([&literal]).any(leads_there) {
            return true;
        }
        let host = names.into_iter().next().unwrap_or(&literal);
        let help = line::help(&line::reaching(line::tcp(host, Some(port)), host, ip));
        log.refuse(&format!("connecting to {host}:{port}"), &help);
        false
    }

    fn remember(&self, host: &Host, addresses: &[IpAddr]) {
        let mut known = self.0.lock();
        known.retain(|(address, name)| !(addresses.contains(address) && name == host));
        known.extend(addresses.iter().map(|address| (*address, host.clone())));
        let excess = known.len().saturating_sub(MAX_REMEMBERED);
        known.drain(..excess);
    }
}

/// A `resolve-address-stream`.
pub(super) enum Lookup {
    Running(AbortOnDropJoinHandle<Found>),
    Done(Found),
}

type Found = Result<vec::IntoIter<IpAddr>, ErrorCode>;

impl Lookup {
    pub(super) fn next_address(&mut self) -> Result<Option<IpAddress>, ErrorCode> {
        self.ready().now_or_never();
        match self {
            Self::Running(_) => Err(ErrorCode::WouldBlock),
            Self::Done(Ok(addresses)) => Ok(addresses.next().map(IpAddress::from)),
            Self::Done(Err(code)) => Err(*code),
        }
    }
}

#[wasmtime_wasi::async_trait]
impl Pollable for Lookup {
    async fn ready(&mut self) {
        if let Self::Running(task) = self {
            *self = Self::Done(task.await);
        }
    }
}
