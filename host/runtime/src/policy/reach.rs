//! The addresses that a policy lets a name lead to. A rule opens an address only for what that same
//! rule matches, so a wildcard beside it gains nothing.

use std::net::IpAddr;

use super::{
    Host, Location, Policy, Reach, ServiceLink,
    rule::{Endpoint, UrlRule},
};

impl Policy {
    pub(crate) fn http_reach(&self, request: &Location) -> Reach {
        self.reach(self.http.iter().filter(|rule| rule.matches(request)).map(UrlRule::endpoint))
    }

    /// The addresses that TCP to `host` may reach. With no `port`, every rule for `host` counts.
    pub(crate) fn tcp_reach(&self, host: &Host, port: Option<u16>) -> Reach {
        let matches =
            |rule: &&Endpoint| port.map_or(rule.matches_host(host), |it| rule.matches(host, it));
        self.reach(self.tcp.iter().filter(matches))
    }

    pub(crate) fn has_java_peers(&self) -> bool {
        self.peers.iter().any(|rule| rule.endpoint().is_some())
    }

    /// The addresses that a peer may resolve to, or `None` if no `peers` rule matches.
    pub(crate) fn peer_reach(&self, host: &Host, port: u16) -> Option<Reach> {
        let endpoints = self.peers.iter().filter_map(|rule| rule.endpoint());
        let mut matching = endpoints.filter(|rule| rule.matches(host, port)).peekable();
        matching.peek().is_some().then(|| self.reach(matching))
    }

    /// The addresses that a fetch of `url` may reach. A link's mirror counts as a `code` rule.
    pub(crate) fn code_reach(&self, url: &str) -> Reach {
        let Some(url) = Location::parse(url) else { return Reach::default() };
        let mirrors = self.services.values().flat_map(|link| match link {
            ServiceLink::Codebase(urls) => urls.as_slice(),
            ServiceLink::Target { .. } => &[],
        });
        let linked =
            mirrors.filter_map(|url| UrlRule::for_code(url.split(['?', '#']).next()?).ok());
        let linked: Vec<_> = linked.collect();
        let rules = self.code.iter().chain(&linked);
        self.reach(rules.filter(|rule| rule.matches(&url)).map(UrlRule::endpoint))
    }

    pub(super) fn reach<'a>(&self, matching: impl IntoIterator<Item = &'a Endpoint>) -> Reach {
        let mut matching = matching.into_iter().peekable();
        let networks = if matching.peek().is_some() { self.networks.as_slice() } else { &[] };
        Reach(matching.flat_map(|rule| rule.opens().0).chain(networks.iter().copied()).collect())
    }
}

/// Whether a rule for exactly `host` would let it lead to `address`.
pub(super) fn is_named_by(host: &Host, address: IpAddr) -> bool {
    Reach::of_host(host).allows(address)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::policy::{Scope, tests::seeded};

    /// Under `policy`, a request for `url` may be sent to each of `open`, and to none of `closed`.
    #[track_caller]
    fn check(policy: &str, url: &str, open: &[&str], closed: &[&str]) {
        let policy = Policy::parse(&format!("[allow]\n{policy}")).unwrap();
        let reach = policy.http_reach(&Location::parse(url).unwrap());
        for (addresses, expected) in [(open, true), (closed, false)] {
            for address in addresses {
                assert_eq!(reach.allows(address.parse().unwrap()), expected, "{url} at {address}");
            }
        }
    }

    #[test]
    fn every_special_address_is_known_for_what_it_is() {
        let public = "1.1.1.1 100.128.0.0 172.32.0.0 223.255.255.255 2606:4700::1 64:ff9b::808:808";
        let reserved = "0.0.0.0 0.1.2.3 168.63.129.16 192.0.0.192 198.19.0.1 224.0.0.1 \
            255.255.255.255 :: ::127.0.0.1 ::ffff:0:127.0.0.1 64:ff9b::7f00:1 64:ff9b:1::1 \
            2001::1 2002:7f00:1:: fec0::1 ff02::1";
        for (scope, addresses) in [
            (Scope::Public, public),
            (Scope::Loopback, "127.0.0.1 127.255.255.254 ::1 ::ffff:127.0.0.1"),
            (Scope::Private, "10.0.0.1 100.64.0.1 172.31.255.255 192.168.1.1 fd00::1 ::ffff:a00:1"),
            (Scope::LinkLocal, "169.254.0.1 ::ffff:169.254.0.1 fe80::1"),
            (Scope::Reserved, reserved),
        ] {
            for address in addresses.split_whitespace() {
                assert_eq!(Scope::of(address.parse().unwrap()), scope, "{address}");
            }
        }
    }

    #[test]
    fn a_wildcard_or_a_public_name_leads_to_public_addresses_alone() {
        let closed = ["127.0.0.1", "::1", "10.0.0.1", "169.254.0.1", "0.0.0.0"];
        for (rule, host) in [
            ("*", "localhost"),
            ("*", "127.0.0.1"),
            ("*", "db.internal"),
            ("*.example.org", "a.example.org"),
            ("example.org", "example.org"),
            ("localhost.example.org", "localhost.example.org"),
            ("a.notinternal", "a.notinternal"),
        ] {
            check(
                &format!("http = 'http://{rule}'"),
                &format!("http://{host}"),
                &["1.1.1.1"],
                &closed,
            );
        }
    }

    #[test]
    fn an_address_or_a_private_name_opens_its_own_kind_and_no_other() {
        check("http = 'http://10.0.0.1'", "http://10.0.0.1", &["10.0.0.1"], &["10.0.0.2"]);
        check(
            "http = 'http://localhost'",
            "http://localhost",
            &["127.0.0.1", "::1"],
            &["10.0.0.1"],
        );
        for (rule, url) in [("*.internal", "http://a.b.internal"), ("db", "http://db")] {
            let closed = ["127.0.0.1", "169.254.0.1"];
            check(&format!("http = 'http://{rule}'"), url, &["10.0.0.1", "fd00::1"], &closed);
        }
    }

    #[test]
    fn a_rule_opens_an_address_only_for_what_it_matches() {
        let policy = "http = ['http://*:*', 'http://10.0.0.1/v1/']";
        check(policy, "http://10.0.0.1/v1/a", &["10.0.0.1"], &[]);
        for url in ["10.0.0.1/admin", "10.0.0.1/v1/%2e%2e/admin", "10.0.0.1:81/v1/", "a.org/v1/"] {
            check(policy, &format!("http://{url}"), &[], &["10.0.0.1"]);
        }
    }

    #[test]
    fn networks_are_open_to_the_names_that_a_rule_matches() {
        let policy = "http = 'https://wiki.example.org'\nnetworks = ['10.1.2.3/16', '[fd00::1]']";
        check(policy, "https://wiki.example.org", &["10.1.9.9", "fd00::1"], &["10.2.0.1", "::1"]);
        check(policy, "https://other.example.org", &[], &["10.1.9.9"]);
        let policy = Policy::parse(&format!("[allow]\n{policy}")).unwrap();
        assert_eq!(Policy::parse(&policy.to_toml()), Ok(policy));
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn no_way_to_write_an_ipv4_address_in_ipv6_makes_it_public(bits: u32) {
            let inner = u128::from(bits);
            let is_public = Scope::of(std::net::Ipv4Addr::from(bits).into()) == Scope::Public;
            let forms = [inner, 0xffff << 32 | inner, 0x64_ff9b << 96 | inner, 0x2002 << 112 | inner << 80];
            for form in forms {
                prop_assert!(is_public || !Reach::default().allows(IpAddr::V6(form.into())));
            }
        }
    }
}
