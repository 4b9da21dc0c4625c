//! Where a host listens.

use std::{
    fmt,
    net::{IpAddr, Ipv6Addr, SocketAddr},
    path::PathBuf,
    str::FromStr,
    sync::Arc,
};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use crate::{Digest, Error, ErrorKind, text::parse_hex};

/// The port of an address that names none.
pub const DEFAULT_PORT: u16 = 7099;

const MAX_HOSTS: usize = 16;

/// What is escaped in one part of a URL.
pub(crate) const RESERVED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// A host's address.
///
/// It parses from `host`, `host:port`, `[::1]:port`, `//host:port`, `farcall://host:port`,
/// `farcalls://[FINGERPRINT@]host:port` and `unix:PATH`. It prints as a URL, which parses too; a
/// socket's is `farcall+unix://` and the percent-encoded path. Hosts of one cluster are separated
/// by commas: `farcall://a:7099,b:7099`.
#[derive(Clone, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Address {
    /// A TCP port.
    Tcp {
        /// A lower-case name or an IP address, without brackets.
        host: String,
        /// The port.
        port: u16,
    },
    /// A TCP port with TLS.
    Tls {
        /// A lower-case name or an IP address, without brackets.
        host: String,
        /// The port.
        port: u16,
        /// The SHA-256 of the host's public key. Without it, a CA must vouch for the host.
        fingerprint: Option<Digest>,
    },
    /// A Unix socket.
    Unix(PathBuf),
    /// Ports of one cluster, all with TLS or all without, of which any will do.
    Several(Arc<[Address]>),
}

impl Address {
    /// Splits a URL into its address and what follows, from the `/`, `?` or `#` on. Text that has
    /// no scheme and does not start with `//` gives `None`.
    pub fn split_url(text: &str) -> Option<Result<(Self, &str), Error>> {
        let (scheme, rest) = text.split_once("//")?;
        let scheme = scheme.to_ascii_lowercase();
        let is_scheme = scheme.strip_suffix(':').is_some_and(|name| {
            !name.is_empty() && name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'+')
        });
        if !scheme.is_empty() && !is_scheme {
            return None;
        }
        let (authority, rest) = rest.split_at(authority_length(rest));
        let address = match scheme.as_str() {
            "" | "farcall:" if authority.is_empty() => Ok(Self::default()),
            "" | "farcall:" => Self::listed(authority, &scheme, Self::tcp),
            "farcalls:" => Self::listed(authority, &scheme, Self::tls),
            "farcall+unix:" => Self::unix(&percent_decode_str(authority).decode_utf8_lossy()),
            _ => Err("its scheme is neither `farcall` nor `farcalls`"),
        };
        Some(address.map(|address| (address, rest)).map_err(|why| invalid(text, why)))
    }

    /// The host and the port, if it is one TCP port.
    pub fn host_and_port(&self) -> Option<(&str, u16)> {
        match self {
            Self::Tcp { host, port } | Self::Tls { host, port, .. } => Some((host, *port)),
            Self::Unix(_) | Self::Several(_) => None,
        }
    }

    fn listed(
        text: &str,
        scheme: &str,
        one: fn(&str) -> Result<Self, &'static str>,
    ) -> Result<Self, &'static str> {
        let is_plain = |scheme: &str| matches!(scheme, "" | "farcall:");
        let parse = |part: &str| match part.split_once("//") {
            None => one(part),
            Some((own, part))
                if own.eq_ignore_ascii_case(scheme) || (is_plain(own) && is_plain(scheme)) =>
            {
                one(part)
            }
            Some(_) => Err("its hosts have different schemes"),
        };
        let parts = text.split(',').map(str::trim).filter(|part| !part.is_empty());
        match &*parts.take(MAX_HOSTS + 1).map(parse).collect::<Result<Vec<_>, _>>()? {
            [] => one(text),
            [only] => Ok(only.clone()),
            hosts if hosts.len() > MAX_HOSTS => Err("it lists over 16 hosts"),
            hosts => Ok(Self::Several(hosts.into())),
        }
    }

    fn tls(text: &str) -> Result<Self, &'static str> {
        let Some((fingerprint, place)) = text.split_once('@') else {
            return Ok(Self::tcp(text)?.with_tls(None));
        };
        let fingerprint = parse_hex(fingerprint).ok_or("its fingerprint is not 64 hex digits")?;
        Ok(Self::tcp(place)?.with_tls(Some(Digest::from_bytes(fingerprint))))
    }

    fn tcp(text: &str) -> Result<Self, &'static str> {
        let (host, port) = match text.strip_prefix('[') {
            Some(rest) => {
                let (host, rest) = rest.split_once(']').ok_or("its `[` is not closed")?;
                host.parse::<Ipv6Addr>().map_err(|_| "the brackets hold no IPv6 address")?;
                match rest {
                    "" => (host, None),
                    _ => (host, Some(rest.strip_prefix(':').ok_or("only `:PORT` may follow `]`")?)),
                }
            }
            None if text.parse::<Ipv6Addr>().is_ok() => (text, None),
            None => text.split_once(':').map_or((text, None), |(host, port)| (host, Some(port))),
        };
        let port = port
            .map_or(Ok(DEFAULT_PORT), str::parse)
            .map_err(|_| "its port is not a number from 0 to 65535")?;
        let in_name = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
        let host = match host.parse::<Ipv6Addr>() {
            Ok(ip) => ip.to_string(),
            Err(_) if host.is_empty() => "127.0.0.1".to_owned(),
            Err(_) if host.len() <= 253 && host.chars().all(in_name) => host.to_ascii_lowercase(),
            Err(_) => return Err("its host is neither a name nor an IP address"),
        };
        Ok(Self::Tcp { host, port })
    }

    fn unix(path: &str) -> Result<Self, &'static str> {
        if path.is_empty() { Err("it names no socket") } else { Ok(Self::Unix(path.into())) }
    }
}

/// What farcall's own crates do with an [`Address`].
#[easy_ext::ext(AddressExt)]
pub impl Address {
    /// Whether what is sent there stays on this machine.
    fn is_local(&self) -> bool {
        if let Self::Several(hosts) = self {
            return hosts.iter().all(Self::is_local);
        }
        self.host_and_port().is_none_or(|(host, _)| {
            host == "localhost"
                || host.parse().is_ok_and(|ip: IpAddr| ip.to_canonical().is_loopback())
        })
    }

    /// The same port with TLS, and with `fingerprint` unless it has one. A Unix socket stays as it is.
    fn with_tls(self, fingerprint: Option<Digest>) -> Self {
        match self {
            Self::Tcp { host, port } | Self::Tls { host, port, fingerprint: None } => {
                Self::Tls { host, port, fingerprint }
            }
            other => other,
        }
    }
}

impl Default for Address {
    fn default() -> Self {
        SocketAddr::from(([127, 0, 0, 1], DEFAULT_PORT)).into()
    }
}

impl From<SocketAddr> for Address {
    fn from(address: SocketAddr) -> Self {
        Self::Tcp { host: address.ip().to_canonical().to_string(), port: address.port() }
    }
}

impl FromStr for Address {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let text = text.trim();
        let parsed = match text.strip_prefix("unix:") {
            Some(path) => Self::unix(path.strip_prefix("//").unwrap_or(path)),
            None => match Self::split_url(text).transpose()? {
                Some((address, "" | "/")) => Ok(address),
                Some(_) => Err("it has a name after the host"),
                None if text.is_empty() => Err("it is empty"),
                None if text.bytes().all(|b| b.is_ascii_digit()) => Self::tcp(&format!(":{text}")),
                None => Self::listed(text.strip_suffix('/').unwrap_or(text), "", Self::tcp),
            },
        };
        parsed.map_err(|why| invalid(text, why))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (host, port) = match self {
            Self::Tcp { host, port } => f.write_str("farcall://").map(|()| (host, port))?,
            Self::Tls { host, port, fingerprint } => {
                f.write_str("farcalls://")?;
                fingerprint.iter().try_for_each(|key| write!(f, "{}@", key.hex()))?;
                (host, port)
            }
            Self::Several(hosts) => {
                return hosts.iter().enumerate().try_for_each(|(at, host)| {
                    match (at, host.to_string()) {
                        (0, url) => f.write_str(&url),
                        (_, url) => write!(f, ",{}", url.split_once("//").unwrap_or_default().1),
                    }
                });
            }
            Self::Unix(path) => {
                let path = path.to_string_lossy();
                return write!(f, "farcall+unix://{}", utf8_percent_encode(&path, RESERVED));
            }
        };
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

impl fmt::Debug for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// The length of `text` up to the `/`, `?` or `#` that ends its hosts, each of which may repeat the
/// scheme.
fn authority_length(text: &str) -> usize {
    let mut end = 0;
    loop {
        end += text[end..].find(['/', '?', '#']).unwrap_or(text.len() - end);
        let last = text[..end].rsplit_once(',').map(|(_, last)| last.trim().to_ascii_lowercase());
        if !matches!(last.as_deref(), Some("" | "farcall:" | "farcalls:"))
            || !text[end..].starts_with("//")
        {
            return end;
        }
        end += 2;
    }
}

fn invalid(text: &str, why: &str) -> Error {
    ErrorKind::Unreachable
        .error(format!("`{text}` is not a host's address: {why}"))
        .with_help("write host:port, farcall://host:port or unix:PATH")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[track_caller]
    fn check(typed: &str, printed: &str) {
        let address: Address = typed.parse().unwrap();
        assert_eq!(address.to_string(), printed);
        assert_eq!(printed.parse(), Ok(address));
    }

    #[test]
    fn addresses_parse_as_people_type_them() {
        check("Example.COM", "farcall://example.com:7099");
        check(" localhost:80/ ", "farcall://localhost:80");
        check("FARCALL://h:1/", "farcall://h:1");
        check("//h", "farcall://h:7099");
        check("[::1]", "farcall://[::1]:7099");
        check("::1", "farcall://[::1]:7099");
        check("[0:0::1]:0", "farcall://[::1]:0");
        check(":8000", "farcall://127.0.0.1:8000");
        check("8000", "farcall://127.0.0.1:8000");
        check("FARCALLS://H", "farcalls://h:7099");
        let pinned = |digits: &str| format!("farcalls://{}@[::1]:1", digits.repeat(32));
        check(&pinned("AB"), &pinned("ab"));
        check("a, B:1,", "farcall://a:7099,b:1");
        check("farcall://a:1,farcall://[::1]:2/", "farcall://a:1,[::1]:2");
        check("farcalls://a,b", "farcalls://a:7099,b:7099");
        check("unix:/run/a b.sock", "farcall+unix://%2Frun%2Fa%20b.sock");
        check("unix:///run/a.sock", "farcall+unix://%2Frun%2Fa.sock");
    }

    #[test]
    fn a_bad_address_says_which_part_is_wrong() {
        for (typed, why) in [
            ("h:99999", "port"),
            ("http://h", "scheme"),
            ("farcall://a,farcalls://b", "different schemes"),
            ("[::1", "not closed"),
            ("a b", "host"),
            ("farcalls://abc@h", "fingerprint"),
            ("//h/x", "name"),
        ] {
            let error = typed.parse::<Address>().unwrap_err();
            assert!(error.message().contains(why), "{error}");
        }
    }
}
