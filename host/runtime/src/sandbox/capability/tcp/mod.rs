//! `tcp`: outgoing connections, through wasi:sockets. A guest connects to an address, not a name,
//! so an address is allowed if a rule names it, or names the host that this instance looked up
//! to get it. A name that no rule has is never sent to a resolver.

mod concurrent;

use std::{
    collections::{HashMap, VecDeque},
    net::{IpAddr, SocketAddr},
    sync::{Arc, Weak},
    vec,
};

use farcall_wire::protocol::Charge;
use futures_util::FutureExt as _;
use parking_lot::Mutex;
use wasmtime::component::{Linker, LinkerInstance, Resource, ResourceType};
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

use super::{Capabilities, HasCapabilities, InstanceLog, is_concurrent, reopen};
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

/// The descriptors of one instance's sockets.
#[derive(Default)]
pub(super) struct Sockets {
    by_handle: HashMap<u32, Arc<Charge>>,
    all: Vec<Weak<Charge>>,
}

impl Sockets {
    fn descriptor(&self, handle: u32) -> Option<Arc<Charge>> {
        self.by_handle.get(&handle).cloned()
    }
}

pub(super) fn link<T: HasCapabilities>(linker: &mut Linker<T>) -> wasmtime::Result<()> {
    reopen(linker, "wasi:sockets/tcp-create-socket")?
        .func_wrap("create-tcp-socket", |mut store, (family,)| {
            Ok((store.data_mut().capabilities().create_socket(family)?,))
        })?;
    link_socket::<_, TcpSocket>(&mut reopen(linker, "wasi:sockets/tcp")?)?;
    reopen(linker, "wasi:sockets/udp-create-socket")?.func_wrap(
        "create-udp-socket",
        |mut store, _: (IpAddressFamily,)| {
            store.data_mut().capabilities().refuse_udp();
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
    )?;
    if is_concurrent(linker) { concurrent::link(linker) } else { Ok(()) }
}

fn link_socket<T: HasCapabilities, Socket: 'static>(
    place: &mut LinkerInstance<'_, T>,
) -> wasmtime::Result<()> {
    place.resource("tcp-socket", ResourceType::host::<Socket>(), |mut store, rep| {
        let this = store.data_mut().capabilities();
        this.table.delete(Resource::<Socket>::new_own(rep))?;
        this.sockets.by_handle.remove(&rep);
        Ok(())
    })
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
        let Some(descriptor) = self.room_for_socket() else {
            return Ok(Err(ErrorCode::NewSocketLimit));
        };
        match self.sockets_view().create_tcp_socket(family) {
            Ok(socket) => {
                self.sockets.by_handle.insert(socket.rep(), descriptor);
                Ok(Ok(socket))
            }
            Err(error) => error.downcast().map(Err),
        }
    }

    fn room_for_socket(&mut self) -> Option<Arc<Charge>> {
        self.sockets.all.retain(|descriptor| descriptor.strong_count() > 0);
        if self.sockets.all.len() >= MAX_SOCKETS {
            self.log.too_many(MAX_SOCKETS, "sockets");
            return None;
        }
        let descriptor = Arc::new(self.log.take_descriptors(1).ok()?);
        self.sockets.all.push(Arc::downgrade(&descriptor));
        Some(descriptor)
    }

    fn sockets_view(&mut self) -> WasiSocketsCtxView<'_> {
        WasiSocketsCtxView { ctx: self.wasi.sockets(), table: &mut self.table }
    }

    fn refuse_udp(&self) {
        self.log.refuse("opening a UDP socket", ONLY_OUTGOING);
    }

    pub(super) fn look_up(&mut self, name: &str) -> Outcome<Resource<Lookup>> {
        Ok(match self.start_lookup(name) {
            Ok(lookup) => Ok(self.table.push(Lookup::Running(spawn(lookup)))?),
            Err(code) => Err(code),
        })
    }

    fn start_lookup(&self, name: &str) -> Result<impl Future<Output = Found> + use<>, ErrorCode> {
        let host = parse_host(name).ok_or(ErrorCode::InvalidArgument)?;
        if matches!(host, Host::Domain(_)) && !self.log.policy().allows_lookup(&host) {
            let help = line::help(&line::tcp(&host, None));
            self.log.refuse(&format!("looking up {host}"), &help);
            return Err(ErrorCode::AccessDenied);
        }
        let (log, resolved) = (self.log.clone(), self.resolved.clone());
        Ok(async move {
            let addresses = find(&log, &host).await?;
            resolved.remember(&host, &addresses);
            Ok(addresses.into_iter())
        })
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
