//! A `peers` rule: farcall hosts that may be dialled.

use std::{fmt, path::PathBuf};

use farcall_wire::{Address, DEFAULT_PORT};

use super::{Endpoint, parse_host};
use crate::policy::Mistake;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::policy) enum PeerRule {
    Tcp(Endpoint),
    Unix(PathBuf),
}

impl PeerRule {
    pub(in crate::policy) fn parse(text: &str) -> Result<Self, Mistake> {
        let text = text.trim();
        if let Ok(Address::Unix(path)) = text.parse() {
            return Ok(Self::Unix(path));
        }
        let (scheme, rest) = text.split_once("//").unwrap_or(("", text));
        let rest = rest.trim_end_matches('/');
        // A rule matches a host with or without TLS.
        let is_ours =
            matches!(&*scheme.to_ascii_lowercase(), "" | "farcall:" | "farcalls:" | "rmi:");
        let rest = rest
            .split_once('@')
            .filter(|_| scheme.eq_ignore_ascii_case("farcalls:"))
            .map_or(rest, |(_, place)| place);
        if rest.contains('/') || !is_ours {
            return Err(Mistake::new(format!("`{text}` is not a farcall host"))
                .help("write farcall://HOST, farcall://HOST:PORT or unix:PATH"));
        }
        // Java exports an object on any free port, so `rmi:` has no default port.
        let port = Some(DEFAULT_PORT).filter(|_| !scheme.eq_ignore_ascii_case("rmi:"));
        Endpoint::parse(rest, port).map(Self::Tcp)
    }

    /// The rule that matches `address` and nothing else, if one can be written.
    pub(in crate::policy) fn exactly(address: &Address) -> Option<Self> {
        match address {
            Address::Tcp { host, port: port @ 1.. }
            | Address::Tls { host, port: port @ 1.., .. } => {
                Some(Self::Tcp(Endpoint::exactly(parse_host(host)?, *port)))
            }
            Address::Unix(path) if path.has_root() => Some(Self::Unix(path.clone())),
            _ => None,
        }
    }

    pub(in crate::policy) fn endpoint(&self) -> Option<&Endpoint> {
        if let Self::Tcp(endpoint) = self { Some(endpoint) } else { None }
    }

    /// Whether this rule matches all that `other` does.
    pub(in crate::policy) fn covers(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Tcp(own), Self::Tcp(other)) => own.covers(other),
            _ => self == other,
        }
    }

    pub(in crate::policy) fn matches(&self, address: &Address) -> bool {
        match (self, address) {
            (Self::Tcp(rule), Address::Tcp { host, port } | Address::Tls { host, port, .. }) => {
                parse_host(host).is_some_and(|host| rule.matches(&host, *port))
            }
            (Self::Unix(rule), Address::Unix(path)) => rule == path,
            _ => false,
        }
    }
}

impl fmt::Display for PeerRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(endpoint) => {
                f.write_str("farcall://")?;
                endpoint.write(f, Some(DEFAULT_PORT))
            }
            Self::Unix(path) => Address::Unix(path.clone()).fmt(f),
        }
    }
}
