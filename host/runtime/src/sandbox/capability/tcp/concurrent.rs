//! Sockets through WASI 0.3, with the checks of 0.2.

use wasmtime::{
    AsContextMut as _, Result,
    component::{Access, Linker, Resource},
};
use wasmtime_wasi::{
    p2::bindings::sockets::network::ErrorCode as Older,
    p3::bindings::sockets::{
        ip_name_lookup::ErrorCode as LookupError,
        types::{
            ErrorCode, HostTcpSocket, HostTcpSocketWithStore, IpAddress, IpAddressFamily,
            TcpSocket, UdpSocket,
        },
    },
    sockets::{WasiSockets, WasiSocketsCtxView},
};

use super::link_socket;
use crate::sandbox::capability::{HasCapabilities, handles::hold_until, reopen_concurrent};

/// No name is longer. It is checked first, since a lookup that waits holds its name.
const MAX_NAME: usize = 1024;

pub(super) fn link<T: HasCapabilities>(linker: &mut Linker<T>) -> Result<()> {
    let mut types = reopen_concurrent(linker, "wasi:sockets/types")?;
    link_socket::<_, TcpSocket>(&mut types)?;
    types.func_wrap("[static]tcp-socket.create", |mut store, (family,)| {
        let this = store.data_mut().capabilities();
        let Some(descriptor) = this.room_for_socket() else {
            return Ok((Err(ErrorCode::Other(Some("too many sockets are open".to_owned()))),));
        };
        match HostTcpSocket::create(&mut this.sockets_view(), family) {
            Ok(socket) => {
                this.sockets.by_handle.insert(socket.rep(), descriptor);
                Ok((Ok(socket),))
            }
            Err(error) => Ok((Err(error.downcast()?),)),
        }
    })?;
    types.func_wrap("[static]udp-socket.create", |mut store, _: (IpAddressFamily,)| {
        store.data_mut().capabilities().refuse_udp();
        Ok((Err::<Resource<UdpSocket>, _>(ErrorCode::AccessDenied),))
    })?;
    // A stream keeps its socket open after the handle is dropped.
    types.func_wrap(
        "[method]tcp-socket.send",
        |mut store, (socket, bytes): (Resource<TcpSocket>, _)| {
            let descriptor = store.data_mut().capabilities().sockets.descriptor(socket.rep());
            let done = WasiSockets::send(
                Access::<T, WasiSockets>::new(store.as_context_mut(), sockets::<T>),
                socket,
                bytes,
            )?;
            Ok((hold_until(store, done, descriptor)?,))
        },
    )?;
    types.func_wrap(
        "[method]tcp-socket.receive",
        |mut store, (socket,): (Resource<TcpSocket>,)| {
            let descriptor = store.data_mut().capabilities().sockets.descriptor(socket.rep());
            let (bytes, done) = WasiSockets::receive(
                Access::<T, WasiSockets>::new(store.as_context_mut(), sockets::<T>),
                socket,
            )?;
            Ok(((bytes, hold_until(store, done, descriptor)?),))
        },
    )?;
    let mut names = reopen_concurrent(linker, "wasi:sockets/ip-name-lookup")?;
    names.func_wrap_concurrent("resolve-addresses", |accessor, (name,): (String,)| {
        Box::pin(async move {
            let lookup = match name.len() {
                ..=MAX_NAME => {
                    accessor.with(|mut it| it.data_mut().capabilities().start_lookup(&name))
                }
                _ => Err(Older::InvalidArgument),
            };
            let found = async { lookup?.await }.await.map_err(|code| match code {
                Older::AccessDenied => LookupError::AccessDenied,
                Older::InvalidArgument => LookupError::InvalidArgument,
                Older::TemporaryResolverFailure => LookupError::TemporaryResolverFailure,
                _ => LookupError::NameUnresolvable,
            });
            Ok((found.map(|found| Vec::from_iter(found.map(IpAddress::from))),))
        })
    })
}

fn sockets<T: HasCapabilities>(data: &mut T) -> WasiSocketsCtxView<'_> {
    data.capabilities().sockets_view()
}
