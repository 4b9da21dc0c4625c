//! Accepts connections, and hands them to the host's client.

use std::{io, net::IpAddr, sync::Arc, time::Duration};

use farcall_client::{BoxFuture, Client, hosting::prelude::*};
use farcall_wire::{Address, Error, ErrorKind, Result};
use tokio::net::{TcpListener, TcpSocket};

use super::{
    host_key::HostKey,
    port::{Incoming, Opened, Port},
};

const BACKLOG: u32 = 4096;
/// The wait after a failed accept, which mostly means that there are no file descriptors left.
const ACCEPT_BACKOFF: Duration = Duration::from_millis(100);

/// Where a socket really listens, and the loop that serves it until that is dropped.
pub(crate) type Serving = (Address, BoxFuture<'static, ()>);

/// Opens a host's ports, all under one rule on TLS.
pub(crate) struct Listeners {
    /// The host's client, which serves the native protocol.
    pub(super) client: Client,
    pub(crate) host_key: Arc<HostKey>,
    /// Whether the host may listen beyond loopback without TLS.
    insecure: bool,
}

impl Listeners {
    pub(crate) fn new(client: Client, host_key: HostKey, insecure: bool) -> Self {
        Self { client, host_key: Arc::new(host_key), insecure }
    }

    /// Binds `address` for the native protocol.
    pub(crate) async fn listen(&self, address: &Address) -> Result<Serving> {
        #[cfg(unix)]
        if let Address::Unix(path) = address {
            let listening = unix::listen(path, self.client.clone()).await;
            return listening.map_err(|why| cannot_listen(address, &why));
        }
        Ok(self.serve(self.open(address).await?))
    }

    /// As [`listen`](Self::listen), on a socket that is listening already.
    pub(crate) async fn adopt(&self, socket: std::net::TcpListener, tls: bool) -> Result<Serving> {
        let listener = socket.set_nonblocking(true).and_then(|()| TcpListener::from_std(socket));
        Ok(self.serve(Port::new(self, listener.map_err(cannot_adopt)?, tls).await?))
    }

    /// Binds `address` for any protocol.
    pub(crate) async fn open(&self, address: &Address) -> Result<Port> {
        Port::new(self, bind_tcp(address).await?, matches!(address, Address::Tls { .. })).await
    }

    /// Fails if the host may not listen on `ip` without TLS.
    pub(crate) fn check_plain(&self, ip: IpAddr) -> Result<()> {
        let is_loopback = ip.to_canonical().is_loopback();
        let why = match self.insecure {
            false if !is_loopback => "whoever is on the network could read and change its calls",
            false if self.host_key.requires_certificates() => {
                "it could not ask for client certificates"
            }
            _ => return Ok(()),
        };
        Err(ErrorKind::Denied.error(format!("cannot listen on {ip} without TLS: {why}")).with_help(
            "add --tls, which needs no set-up; or, on a network that you trust, --insecure",
        ))
    }

    fn serve(&self, port: Port) -> Serving {
        let (bound, client) = (port.address(), self.client.clone());
        let serving = async move {
            loop {
                tokio::spawn(serve(port.accept().await, client.clone()));
            }
        };
        (bound, Box::pin(serving))
    }
}

async fn serve(incoming: Incoming, client: Client) {
    let caller = incoming.anonymous();
    let Some(opened) = Box::pin(client.while_greeting(incoming.open())).await else { return };
    match opened {
        Ok(Opened::Stream(stream, connection)) => client.serve_connection(stream, connection).await,
        Ok(Opened::Plain(stream)) => {
            let refusal = ErrorKind::Unreachable
                .error("the host speaks TLS on this port")
                .with_help("use the farcalls:// URL that it prints when it starts");
            client.refused(&caller, "connect", &refusal);
            Client::refuse_connection(Box::pin(stream), refusal).await;
        }
        Err(why) => {
            let refusal = ErrorKind::Denied.error(format!("the TLS handshake failed: {why}"));
            client.refused(&caller, "connect", &refusal);
        }
    }
}

async fn bind_tcp(address: &Address) -> Result<TcpListener> {
    let bind = async {
        let unsupported = || io::Error::new(io::ErrorKind::Unsupported, "it is not a TCP port");
        let found =
            tokio::net::lookup_host(address.host_and_port().ok_or_else(unsupported)?).await?;
        let local =
            found.min_by_key(|local| local.is_ipv6()).ok_or(io::ErrorKind::AddrNotAvailable)?;
        let socket = if local.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        // This lets a restarted host get its port back at once. On Windows it would let others take it.
        socket.set_reuseaddr(cfg!(unix))?;
        socket.bind(local)?;
        socket.listen(BACKLOG)
    };
    bind.await.map_err(|why| cannot_listen(address, &why))
}

pub(super) async fn pause(why: &io::Error) {
    if why.kind() != io::ErrorKind::ConnectionAborted {
        tracing::warn!("cannot accept a connection: {why}");
        tokio::time::sleep(ACCEPT_BACKOFF).await;
    }
}

fn cannot_listen(address: &Address, why: &io::Error) -> Error {
    // Every protocol's listener uses this error, so it names neither a scheme nor a flag.
    let address = address.to_string();
    let local = address.rsplit("://").next().unwrap_or_default();
    let error = |why: &dyn std::fmt::Display| {
        ErrorKind::Unreachable.error(format!("cannot listen on {local}: {why}"))
    };
    match why.kind() {
        io::ErrorKind::AddrInUse => error(&"the address is already in use")
            .with_help("stop what is using it, or choose another; port 0 picks a free one"),
        io::ErrorKind::AddrNotAvailable => {
            error(why).with_help("use an address of this machine, such as 127.0.0.1 or 0.0.0.0")
        }
        _ => error(why).with_help("choose another address"),
    }
}

fn cannot_adopt(why: io::Error) -> Error {
    ErrorKind::Unreachable.error(format!("cannot listen on the socket that was handed over: {why}"))
}

#[cfg(unix)]
pub(crate) mod unix {
    use std::{
        fs,
        os::unix::fs::FileTypeExt,
        path::{Path, PathBuf},
    };

    use tokio::net::{UnixListener, UnixStream};

    use super::*;

    pub(super) async fn listen(path: &Path, client: Client) -> io::Result<Serving> {
        // A killed host leaves its socket behind. Nothing else at that path is ours to remove.
        let is_socket = fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket());
        if is_socket
            && UnixStream::connect(path)
                .await
                .is_err_and(|why| why.kind() == io::ErrorKind::ConnectionRefused)
        {
            fs::remove_file(path)?;
        }
        let listener = UnixListener::bind(path)?;
        let file = SocketFile(path.canonicalize()?);
        Ok(accept(listener, Address::Unix(file.0.clone()), Some(file), client))
    }

    pub(crate) fn adopt(
        socket: std::os::unix::net::UnixListener,
        client: Client,
    ) -> Result<Serving> {
        let adopted = || {
            let local = socket.local_addr()?;
            let path = local.as_pathname().ok_or_else(|| io::Error::other("it has no path"))?;
            let bound = Address::Unix(path.canonicalize()?);
            socket.set_nonblocking(true)?;
            Ok(accept(UnixListener::from_std(socket)?, bound, None, client))
        };
        adopted().map_err(cannot_adopt)
    }

    fn accept(
        listener: UnixListener,
        bound: Address,
        file: Option<SocketFile>,
        client: Client,
    ) -> Serving {
        let local = bound.clone();
        let serving = async move {
            let _file = file;
            loop {
                match listener.accept().await {
                    Ok((stream, _)) => {
                        let stream = farcall_client::hosting::Socket::new(stream);
                        let (peer, local) = (Some(local.clone()), Some(local.clone()));
                        tokio::spawn(client.clone().serve(stream, peer, local));
                    }
                    Err(why) => pause(&why).await,
                }
            }
        };
        (bound, Box::pin(serving))
    }

    struct SocketFile(PathBuf);

    impl Drop for SocketFile {
        fn drop(&mut self) {
            _ = fs::remove_file(&self.0);
        }
    }
}
