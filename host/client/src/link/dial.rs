//! Opens a socket to a host.

use std::{io, pin::Pin, time::Duration};

use farcall_wire::{Address, Error, ErrorKind, Result};
use tokio::net::TcpStream;

use super::{Link, Stream, session::NewConnection};
use crate::{
    Client,
    busy_poll::Socket,
    caller::{Connection, Secured},
    fence, tls,
};

const CONNECT_TIME: Duration = Duration::from_secs(10);
/// A link with several hosts gives each less time to answer, and less time to be silent.
const BRIEF_CONNECT_TIME: Duration = Duration::from_secs(2);
const BRIEF_SILENCE: Duration = Duration::from_secs(4);

impl Link {
    /// Dials `address`. Several hosts are tried once each, starting from the one in use.
    pub(super) async fn dial(&self, address: &Address) -> Result<NewConnection> {
        let Address::Several(hosts) = address else {
            return dial(&self.client, address, CONNECT_TIME).await;
        };
        let mut failure = cannot_connect(address, io::ErrorKind::NotFound.into());
        for _ in 0..hosts.len() {
            match dial(&self.client, &hosts[self.host_in_use() % hosts.len()], BRIEF_CONNECT_TIME)
                .await
            {
                Ok(arrival) => return Ok(arrival),
                Err(error) => failure = error,
            }
            self.lock().host += 1;
        }
        Err(failure)
    }

    pub(crate) fn host_in_use(&self) -> usize {
        self.lock().host
    }

    pub(super) fn has_several_hosts(&self) -> bool {
        matches!(self.address, Some(Address::Several(_)))
    }

    /// How long the peer may be silent, before its greeting or after.
    pub(super) fn silence_limit(&self, has_greeted: bool) -> Duration {
        match (has_greeted, self.has_several_hosts(), self.client.options().lease) {
            (true, false, lease) => lease,
            (true, true, lease) => lease.min(BRIEF_SILENCE),
            (false, false, _) => super::driver::GREETING_TIME,
            (false, true, _) => BRIEF_CONNECT_TIME,
        }
    }
}

async fn dial(client: &Client, address: &Address, within: Duration) -> Result<NewConnection> {
    let connected = tokio::time::timeout(within, connect(client, address)).await;
    connected.unwrap_or_else(|_| Err(cannot_connect(address, io::ErrorKind::TimedOut.into())))
}

async fn connect(client: &Client, address: &Address) -> Result<NewConnection> {
    let failed = |cause| cannot_connect(address, cause);
    let Some(place) = address.host_and_port() else {
        return connect_unix(address).await.map_err(failed);
    };
    let open = fence::resolve(client.fence(), address, place).await.map_err(failed)??;
    let stream = TcpStream::connect(open.as_slice()).await.map_err(failed)?;
    stream.set_nodelay(true).map_err(failed)?;
    let (peer, local) = (stream.peer_addr().map_err(failed)?, stream.local_addr().map_err(failed)?);
    let stream = Socket::new(stream);
    let (stream, tls): (Pin<Box<dyn Stream>>, _) = match address {
        Address::Tls { .. } => {
            (Box::pin(tls::secure(client, stream, address).await?), Some(Secured::default()))
        }
        _ => (Box::pin(stream), None),
    };
    let connection = Connection::new(Some(peer.into()), Some(local.into()), tls);
    Ok(NewConnection { stream, connection, hello: None })
}

async fn connect_unix(address: &Address) -> io::Result<NewConnection> {
    match address {
        #[cfg(unix)]
        Address::Unix(path) => {
            let stream = tokio::net::UnixStream::connect(path).await?;
            let connection = Connection::new(Some(Address::Unix(path.canonicalize()?)), None, None);
            Ok(NewConnection { stream: Box::pin(Socket::new(stream)), connection, hello: None })
        }
        _ => Err(io::Error::new(io::ErrorKind::Unsupported, "this system has no such sockets")),
    }
}

fn cannot_connect(address: &Address, cause: io::Error) -> Error {
    ErrorKind::Unreachable.error(format!("cannot connect to {address}: {cause}")).with_help(
        "start a host with `farcall serve`, or name a running one in the target or in FARCALL_HOST",
    )
}
