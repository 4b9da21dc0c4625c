//! A host and a port, either of which may be a wildcard: a `tcp` rule, and the core of the others.

use std::{
    fmt,
    net::{IpAddr, Ipv6Addr},
};

use super::Reach;
use crate::policy::Mistake;

/// A name in lower-case ASCII with no final dot, or an IP address. [`parse_host`] makes one.
pub(crate) type Host = url::Host<String>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::policy) struct Endpoint {
    hosts: Hosts,
    /// The port, or `None` for any port.
    port: Option<u16>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Hosts {
    Any,
    /// The subdomains of this name.
    Below(String),
    One(Host),
}

impl Endpoint {
    pub(in crate::policy) fn for_tcp(text: &str) -> Result<Self, Mistake> {
        let text = text.trim().trim_end_matches('/');
        match text.split_once("://") {
            None => Self::parse(text, None),
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("tcp") => Self::parse(rest, None),
            Some(_) => Err(Mistake::new("a `tcp` rule is a host and a port, not a URL")
                .help("for example: tcp = [\"db.internal:5432\"]")),
        }
    }

    pub(super) fn parse(text: &str, default_port: Option<u16>) -> Result<Self, Mistake> {
        if text.contains('@') {
            let help = "leave it out; credentials belong under [allow.secrets]";
            return Err(Mistake::new("a rule cannot hold a user name or password").help(help));
        }
        let (host, port) = split_port(text);
        let hosts = Hosts::parse(host).ok_or_else(|| {
            Mistake::new(format!("`{host}` is not a host")).help(
                "write a name, an IP address (IPv6 in brackets), `*.example.org` for every name \
                 below one, or `*` for any host",
            )
        })?;
        let help = || format!("write {hosts}:PORT, with a port from 1 to 65535, or `*` for any");
        let port = match port {
            Some("*") => None,
            Some(port) => Some(
                parse_port(port)
                    .ok_or_else(|| Mistake::new(format!("`{port}` is not a port")).help(help()))?,
            ),
            None => Some(
                default_port
                    .ok_or_else(|| Mistake::new(format!("`{text}` needs a port")).help(help()))?,
            ),
        };
        Ok(Self { hosts, port })
    }

    pub(super) fn exactly(host: Host, port: u16) -> Self {
        Self { hosts: Hosts::One(host), port: Some(port) }
    }

    pub(in crate::policy) fn matches(&self, host: &Host, port: u16) -> bool {
        self.port.is_none_or(|own| own == port) && self.matches_host(host)
    }

    pub(in crate::policy) fn matches_host(&self, host: &Host) -> bool {
        match (&self.hosts, host) {
            (Hosts::Any, _) => true,
            (Hosts::One(own), _) => own == host,
            (Hosts::Below(parent), Host::Domain(name)) => {
                name.strip_suffix(parent).is_some_and(|labels| labels.ends_with('.'))
            }
            (Hosts::Below(_), _) => false,
        }
    }

    /// The addresses that this rule opens, besides the public ones.
    pub(in crate::policy) fn opens(&self) -> Reach {
        match &self.hosts {
            Hosts::Any => Reach::default(),
            Hosts::Below(zone) => Reach::of_zone(zone),
            Hosts::One(host) => Reach::of_host(host),
        }
    }

    /// Whether this rule matches all that `other` does.
    pub(in crate::policy) fn covers(&self, other: &Self) -> bool {
        let covers_hosts = match &other.hosts {
            hosts if *hosts == self.hosts => true,
            Hosts::Any => false,
            Hosts::One(host) => self.matches_host(host),
            Hosts::Below(parent) => {
                !matches!(self.hosts, Hosts::One(_))
                    && self.matches_host(&Host::Domain(parent.clone()))
            }
        };
        covers_hosts && (self.port.is_none() || self.port == other.port)
    }

    /// Prints the endpoint, without its port if that is `default_port`.
    pub(super) fn write(
        &self,
        f: &mut fmt::Formatter<'_>,
        default_port: Option<u16>,
    ) -> fmt::Result {
        match self.port {
            None => write!(f, "{}:*", self.hosts),
            port if port == default_port => write!(f, "{}", self.hosts),
            Some(port) => write!(f, "{}:{port}", self.hosts),
        }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.write(f, None)
    }
}

impl Hosts {
    fn parse(text: &str) -> Option<Self> {
        match text.strip_prefix("*.").map(parse_host) {
            Some(Some(Host::Domain(parent))) => Some(Self::Below(parent)),
            Some(_) => None,
            None if text == "*" => Some(Self::Any),
            None => parse_host(text).map(Self::One),
        }
    }
}

impl fmt::Display for Hosts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Any => f.write_str("*"),
            Self::Below(parent) => write!(f, "*.{parent}"),
            Self::One(host) => host.fmt(f),
        }
    }
}

/// Reads a name or an IP address. Odd spellings of an address, such as `0x7f.1`, are refused,
/// since resolvers disagree about them.
pub(crate) fn parse_host(text: &str) -> Option<Host> {
    const MAX_NAME: usize = 253;
    let address = match text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        Some(inner) => Some(IpAddr::V6(inner.parse().ok()?)),
        None => text.parse().ok(),
    };
    match address.map(|address| address.to_canonical()) {
        Some(IpAddr::V4(address)) => return Some(Host::Ipv4(address)),
        Some(IpAddr::V6(address)) => return Some(Host::Ipv6(address)),
        // A character takes at most four bytes, and is at least one in the name's ASCII form.
        None if text.contains('%') || text.len() > 4 * MAX_NAME => return None,
        None => {}
    }
    let Ok(Host::Domain(name)) = Host::parse(text) else { return None };
    let name = name.strip_suffix('.').unwrap_or(&name);
    let is_label = |label: &str| {
        !label.is_empty() && label.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b))
    };
    (name.len() <= MAX_NAME && name.split('.').all(is_label)).then(|| Host::Domain(name.into()))
}

pub(super) fn split_port(text: &str) -> (&str, Option<&str>) {
    match text.rsplit_once(':') {
        Some((host, port)) if !text.ends_with(']') && text.parse::<Ipv6Addr>().is_err() => {
            (host, Some(port))
        }
        _ => (text, None),
    }
}

pub(super) fn parse_port(text: &str) -> Option<u16> {
    text.parse().ok().filter(|port| *port != 0 && !text.starts_with('+'))
}
