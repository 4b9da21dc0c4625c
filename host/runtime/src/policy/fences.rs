//! Restricts a host's client to the addresses that a policy opens for other farcall hosts.

use farcall_client::{Client, hosting::prelude::*};
use farcall_wire::Address;

use super::{Policy, Reach, rule::PeerRule};

impl Policy {
    /// Restricts `client` to the peers whose references a service may call.
    pub(crate) fn to_peers(&self, client: &Client) -> Client {
        let (peers, networks) = (self.peers.clone(), self.networks.clone());
        let label = format!("{peers:?} {networks:?}");
        let own = Self { peers, networks, ..Self::default() };
        client.fenced(label, move |host, address| {
            let matching = own.peers.iter().filter(|rule| rule.matches(host));
            own.reach(matching.filter_map(PeerRule::endpoint)).allows(address)
        })
    }

    /// The addresses that an import's link may reach. The link counts as a rule for its host.
    pub(crate) fn link_reach(&self, host: &Address) -> Reach {
        let hosts = if let Address::Several(hosts) = host {
            &hosts[..]
        } else {
            std::slice::from_ref(host)
        };
        let rules: Vec<_> = hosts.iter().filter_map(PeerRule::exactly).collect();
        self.reach(rules.iter().filter_map(PeerRule::endpoint))
    }
}

impl Reach {
    /// Restricts `client` to these addresses.
    pub(crate) fn fence(self, client: &Client) -> Client {
        client.fenced(format!("{self:?}"), move |_, address| self.allows(address))
    }
}
