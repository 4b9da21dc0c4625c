//! One-way calls by UDP. A datagram is `NAME/FUNCTION`, a space, and the arguments as JSON.
//!
//! A sender's address may be forged, so no datagram is answered and its caller has no address.

use std::{
    collections::HashMap,
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::Arc,
    time::{Duration, Instant},
};

use farcall_client::{
    Caller, Payload, Reference,
    hosting::{Connection, json, prelude::*, start},
};
use farcall_runtime::{Descriptor, Host, doors::DoorHost as _};
use farcall_wire::{
    Error, ErrorKind, Result,
    protocol::{Budget, Charge},
    stream,
    text::Escaped,
};
use parking_lot::Mutex;
use socket2::{Domain, Socket, Type};
use tokio::{net::UdpSocket, sync::Semaphore};

use crate::{
    function_name, path,
    requester::{Requester, group_budget, has_handles, message_limit},
};

const OPTION: &str = "udp";
const MAX_DATAGRAM: usize = 64 << 10;
/// Four times a service's default queue, so that one slow service does not silence the rest.
const MAX_WAITING: usize = 4096;
/// The most of those that one tenant's services may have.
const MAX_WAITING_FOR_TENANT: usize = MAX_WAITING / 4;
/// What the system may queue while the host is busy, if it allows so much.
const RECEIVE_BUFFER: usize = 4 << 20;
const WARNING_PERIOD: Duration = Duration::from_secs(1);

/// Lets datagrams reach a service, or stops them. They reach no other.
pub fn accept_datagrams(descriptor: Descriptor, accept: bool) -> Descriptor {
    descriptor.door_option(OPTION, if accept { "true" } else { "" })
}

/// A port that is listening for datagrams.
pub struct UdpDoor {
    socket: UdpSocket,
    address: SocketAddr,
    door: Arc<UdpContext>,
}

struct UdpContext {
    host: Host,
    anonymous: Caller,
    /// The datagrams that wait for each tenant, by the id of its budget for messages.
    waiting: Mutex<HashMap<usize, Budget>>,
    /// When a dropped datagram was last logged, and how many have been dropped since.
    dropped: Mutex<(Option<Instant>, u64)>,
}

impl UdpDoor {
    /// Listens on `address`, and joins it if it is a multicast group. Beyond loopback, that takes an
    /// insecure host. An IPv4 group is joined on the interface with the address `interface`, and an
    /// IPv6 group on that of its scope id; by default the system picks one.
    pub fn open(host: &Host, address: SocketAddr, interface: Option<Ipv4Addr>) -> Result<Self> {
        host.check_plain_door(address.ip()).map_err(|error| {
            error.with_help("datagrams have no TLS; on a network that you trust, add --insecure")
        })?;
        let opened = bind(address, interface).and_then(|it| Ok((it.local_addr()?.port(), it)));
        let (port, socket) = opened.map_err(|why| {
            let help = match address.ip().is_multicast() {
                true => "if no route leads to the group, name an interface with --udp-interface",
                false => "choose another address or port; port 0 picks a free one",
            };
            let error =
                ErrorKind::Unreachable.error(format!("cannot listen on udp://{address}: {why}"));
            error.with_help(help)
        })?;
        let anonymous = Caller::remote(Connection::new(None, None, None));
        let door = Arc::new(UdpContext {
            host: host.clone(),
            anonymous,
            waiting: Mutex::default(),
            dropped: Mutex::default(),
        });
        Ok(Self { socket, address: SocketAddr::new(address.ip(), port), door })
    }

    /// Where it really listens, such as `udp://127.0.0.1:7099`.
    pub fn url(&self) -> String {
        format!("udp://{}", self.address)
    }

    /// Takes datagrams until it is dropped.
    pub async fn serve(self) {
        let (permits, mut buffer) = (Arc::new(Semaphore::new(MAX_WAITING)), vec![0; MAX_DATAGRAM]);
        loop {
            let Ok((length, from)) = self.socket.recv_from(&mut buffer).await else { continue };
            let Ok(permit) = permits.clone().try_acquire_owned() else {
                let full = format!("{MAX_WAITING} datagrams are waiting");
                self.door.report(from, &ErrorKind::Overloaded.error(full));
                continue;
            };
            let (door, datagram) = (self.door.clone(), buffer[..length].to_vec());
            start(Box::pin(async move {
                if let Err(error) = door.deliver(&datagram).await {
                    door.report(from, &error);
                }
                drop(permit);
            }));
        }
    }
}

impl UdpContext {
    async fn deliver(&self, datagram: &[u8]) -> Result<()> {
        let (target, arguments) = parse(datagram)?;
        let (route, query) = target.split_once('?').map_or((target, None), |(a, b)| (a, Some(b)));
        let (name, function) = path::split(route)?;
        let requester = Requester { client: self.host.client(), caller: self.anonymous.clone() };
        let service = requester.lookup(&name.parse()?).await?;
        if self.host.door_option(&service, OPTION).is_none() {
            return Err(ErrorKind::Denied
                .error(format!("`{name}` takes no datagrams"))
                .with_help("to allow them, rebind it with --udp"));
        }
        let _place = self.take_place(&service)?;
        let contract = requester.describe(&service).await?;
        let function = &contract.functions()[function_name::find(&contract, &function)?];
        let no_handles = || {
            let name = function.signature();
            ErrorKind::TypeMismatch.error(format!("`{name}` passes objects, and a datagram cannot"))
        };
        if has_handles(function.types()) {
            return Err(no_handles());
        }
        if stream::is_used_by(function) {
            let name = function.signature();
            let error = format!("`{name}` has a stream or a future, and a datagram cannot");
            return Err(ErrorKind::TypeMismatch.error(error));
        }
        // Omitted fields are encoded too, but few functions have enough to pass this limit.
        let limit = message_limit(&service).min(4 * MAX_DATAGRAM);
        let bytes =
            json::read_arguments(arguments, function.params(), limit, &mut |_| Err(no_handles()))?;
        let mut call = requester.call(function.signature(), Payload::default());
        (call.arguments.bytes, call.routing_mut().key, call.one_way) =
            (bytes.into(), path::query(query, false)?.0, true);
        service.call(call).await.map(drop)
    }

    /// Counts a datagram against the share of the service's group, if that has budgets.
    fn take_place(&self, service: &Reference) -> Result<Option<Charge>> {
        let Some(group) = group_budget(service).filter(Budget::is_bounded) else { return Ok(None) };
        let mut waiting = self.waiting.lock();
        if waiting.len() == waiting.capacity() {
            waiting.retain(|_, share| share.used() > 0);
        }
        let share =
            waiting.entry(group.id()).or_insert_with(|| Budget::new(MAX_WAITING_FOR_TENANT));
        share.charge(1).map(Some).ok_or_else(|| {
            ErrorKind::Overloaded.error(format!(
                "{MAX_WAITING_FOR_TENANT} datagrams are waiting for the service's group"
            ))
        })
    }

    /// The log is the only place where a sender can learn of a mistake.
    fn report(&self, from: SocketAddr, error: &Error) {
        let (last, unlogged) = &mut *self.dropped.lock();
        if last.is_some_and(|last| last.elapsed() < WARNING_PERIOD) {
            return *unlogged += 1;
        }
        *last = Some(Instant::now());
        let others = match std::mem::take(unlogged) {
            0 => String::new(),
            count => format!(" (as did {count} more since the last such line)"),
        };
        let help = error.help().map(|help| format!("\n  help: {help}")).unwrap_or_default();
        tracing::warn!(
            "a datagram from {from} failed{others}: {}{help}",
            Escaped(&error.to_string())
        );
    }
}

fn parse(datagram: &[u8]) -> Result<(&str, &[u8])> {
    let text = datagram.strip_prefix("\u{feff}".as_bytes()).unwrap_or(datagram).trim_ascii_start();
    let end = text.iter().position(u8::is_ascii_whitespace).unwrap_or(text.len());
    let (target, arguments) = text.split_at(end);
    let target = str::from_utf8(target).map_err(|_| {
        ErrorKind::TypeMismatch
            .error("it does not start with NAME/FUNCTION")
            .with_help("send text such as: sensors/report [21.5]")
    })?;
    Ok((target, arguments))
}

fn bind(address: SocketAddr, interface: Option<Ipv4Addr>) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    socket.set_nonblocking(true)?;
    _ = socket.set_recv_buffer_size(RECEIVE_BUFFER);
    let mut local = address;
    if address.ip().is_multicast() {
        // So that several hosts on one machine can be in the group.
        socket.set_reuse_address(true)?;
        // Elsewhere, binding to the group keeps out what is sent to other addresses.
        if cfg!(windows) {
            let any: [IpAddr; 2] = [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()];
            local.set_ip(any[usize::from(address.is_ipv6())]);
        }
    }
    socket.bind(&local.into())?;
    match address {
        _ if !address.ip().is_multicast() => {}
        SocketAddr::V4(group) => {
            socket.join_multicast_v4(group.ip(), &interface.unwrap_or(Ipv4Addr::UNSPECIFIED))?
        }
        SocketAddr::V6(group) => socket.join_multicast_v6(group.ip(), group.scope_id())?,
    }
    UdpSocket::from_std(socket.into())
}
