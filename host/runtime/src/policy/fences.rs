//! A host's client, held to the addresses that a policy opens for other farcall hosts.

use farcall_client::{Client, hosting::prelude::*};
use farcall_wire::Address;

use super::{Policy, Reach, rule::PeerRule};

impl Policy {
    /// `client`, for the hosts of the references that a service is handed.
    pub(crate) fn to_peers(&self, client: &Client) -> Client {
        let (peers, networks) = (self.peers.clone(), self.networks.clone());
        let label = format!("{peers:?} {networks:?}");
        let own = Self { peers, networks, ..Self::default() };
        client.fenced(label, move |host, address| {
            let matching = own.peers.iter().filter(|rule| rule.matches(host));
            own.reach(matching.filter_map(PeerRule::endpoint)).allows(address)
        })
    }

    /// For the host that an import is linked to, which is a rule in itself.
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
    /// `client`, which then dials nothing beyond this.
    pub(crate) fn fence(self, client: &Client) -> Client {
        client.fenced(format!("{self:?}"), move |_, address| self.allows(address))
    }
}
