//! Restricts the addresses that a host dials for guests and peers to those that a policy allows.

use std::{
    io,
    net::{IpAddr, SocketAddr},
};

use farcall_wire::{Address, ErrorKind, Result};

type Allows = dyn Fn(&Address, IpAddr) -> bool + Send + Sync;

pub(crate) struct Fence {
    /// Two fenced clients share connections only if their labels are equal.
    pub(crate) label: String,
    pub(crate) allows: Box<Allows>,
}

/// Resolves `address` to the sockets that may be dialled. The name is resolved only here, so what is
/// checked is what is dialled.
pub(crate) async fn resolve(
    fence: Option<&Fence>,
    address: &Address,
    place: (&str, u16),
) -> io::Result<Result<Vec<SocketAddr>>> {
    let found = tokio::net::lookup_host(place).await?;
    let is_open = |it: &SocketAddr| fence.is_none_or(|fence| (fence.allows)(address, it.ip()));
    let (open, closed): (Vec<_>, Vec<_>) = found.partition(is_open);
    if open.is_empty() && !closed.is_empty() {
        let message =
            format!("{address} leads to an address that is not public, which no rule names");
        return Ok(Err(ErrorKind::Denied.error(message)));
    }
    Ok(Ok(open))
}
