//! Which addresses are public, and which of the others a rule opens. Whoever owns a public name can
//! point it anywhere, so only an address, or a name that no outsider can own, opens one.

use std::{
    fmt,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
};

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use super::Host;
use crate::policy::Mistake;

/// Zones that are reserved for private networks, or that will never be delegated.
const PRIVATE_ZONES: [&str; 5] = ["internal", "local", "home.arpa", "home", "corp"];

const LOOPBACK: [IpNet; 2] =
    [v4([127, 0, 0, 0], 8), IpNet::V6(Ipv6Net::new_assert(Ipv6Addr::LOCALHOST, 128))];
const PRIVATE: [IpNet; 5] = [
    v4([10, 0, 0, 0], 8),
    v4([100, 64, 0, 0], 10),
    v4([172, 16, 0, 0], 12),
    v4([192, 168, 0, 0], 16),
    v6([0xfc00, 0], 7),
];
const LINK_LOCAL: [IpNet; 2] = [v4([169, 254, 0, 0], 16), v6([0xfe80, 0], 10)];
const RESERVED: [IpNet; 13] = [
    // Dialling 0.0.0.0 reaches this machine.
    v4([0, 0, 0, 0], 8),
    // Azure's virtual machines reach their platform here.
    v4([168, 63, 129, 16], 32),
    v4([192, 0, 0, 0], 24),
    v4([192, 0, 2, 0], 24),
    v4([192, 88, 99, 0], 24),
    v4([198, 18, 0, 0], 15),
    v4([198, 51, 100, 0], 24),
    v4([203, 0, 113, 0], 24),
    v4([224, 0, 0, 0], 3),
    // Teredo and 6to4, in this and the next but one, tunnel to any IPv4 address.
    v6([0x2001, 0], 23),
    v6([0x2001, 0xdb8], 32),
    v6([0x2002, 0], 16),
    v6([0x3fff, 0], 20),
];
const GLOBAL: [IpNet; 2] = [v4([0, 0, 0, 0], 0), v6([0x2000, 0], 3)];
/// How a network with only IPv6 reaches the IPv4 address in the last four bytes.
const NAT64: IpNet = v6([0x64, 0xff9b], 96);

/// What may be dialled for one host's name: every public address, and these networks.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Reach(pub(in crate::policy) Vec<IpNet>);

impl Reach {
    /// All that an operator's own servers may be at.
    pub(crate) fn private_and_loopback() -> Self {
        Self([&PRIVATE[..], &LOOPBACK].concat())
    }

    /// What a rule for exactly `host` opens.
    pub(in crate::policy) fn of_host(host: &Host) -> Self {
        let address = match host {
            // A name of one label is completed by the machine's own search domains.
            Host::Domain(name) if !name.contains('.') && name != "localhost" => {
                return Self(PRIVATE.into());
            }
            Host::Domain(name) => return Self::of_zone(name),
            Host::Ipv4(address) => IpAddr::from(*address),
            Host::Ipv6(address) => address.to_canonical(),
        };
        Self(Vec::from_iter((Scope::of(address) != Scope::Public).then(|| address.into())))
    }

    /// What a rule for the names in `zone` opens.
    pub(in crate::policy) fn of_zone(zone: &str) -> Self {
        let is_in = |top: &str| {
            zone.strip_suffix(top).is_some_and(|labels| labels.is_empty() || labels.ends_with('.'))
        };
        if is_in("localhost") {
            return Self(LOOPBACK.into());
        }
        if PRIVATE_ZONES.into_iter().any(is_in) { Self(PRIVATE.into()) } else { Self::default() }
    }

    pub(crate) fn allows(&self, address: IpAddr) -> bool {
        let address = address.to_canonical();
        Scope::of(address) == Scope::Public || self.0.iter().any(|own| own.contains(&address))
    }

    pub(in crate::policy) fn covers(&self, network: &IpNet) -> bool {
        self.0.iter().any(|own| own.contains(network))
    }
}

/// The kind of an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scope {
    Public,
    Loopback,
    Private,
    LinkLocal,
    Reserved,
}

impl Scope {
    pub(crate) fn of(address: IpAddr) -> Self {
        let address = address.to_canonical();
        let is_in = |networks: &[IpNet]| networks.iter().any(|network| network.contains(&address));
        match address {
            IpAddr::V6(outer) if NAT64.contains(&address) => {
                let inner = Ipv4Addr::from_bits(outer.to_bits() as u32);
                if Self::of(inner.into()) == Self::Public { Self::Public } else { Self::Reserved }
            }
            _ if is_in(&LOOPBACK) => Self::Loopback,
            _ if is_in(&PRIVATE) => Self::Private,
            _ if is_in(&LINK_LOCAL) => Self::LinkLocal,
            _ if is_in(&RESERVED) || !is_in(&GLOBAL) => Self::Reserved,
            _ => Self::Public,
        }
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Public => "public",
            Self::Loopback => "loopback",
            Self::Private => "private",
            Self::LinkLocal => "link-local",
            Self::Reserved => "reserved",
        })
    }
}

/// A `networks` rule: an address, with or without the length of a prefix.
pub(in crate::policy) fn parse_network(text: &str) -> Result<IpNet, Mistake> {
    let text = text.trim();
    let bare = text.replace(['[', ']'], "");
    let one = || bare.parse().map(|address: IpAddr| address.to_canonical().into());
    bare.parse().map(|network: IpNet| network.trunc()).or_else(|_| one()).map_err(|_| {
        Mistake::new(format!("`{text}` is not a network"))
            .help("write an IP address, or a range such as 10.1.0.0/16 or fd00::/8")
    })
}

const fn v4([a, b, c, d]: [u8; 4], prefix: u8) -> IpNet {
    IpNet::V4(Ipv4Net::new_assert(Ipv4Addr::new(a, b, c, d), prefix))
}

const fn v6([a, b]: [u16; 2], prefix: u8) -> IpNet {
    IpNet::V6(Ipv6Net::new_assert(Ipv6Addr::new(a, b, 0, 0, 0, 0, 0, 0), prefix))
}
