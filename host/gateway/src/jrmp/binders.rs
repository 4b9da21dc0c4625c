//! Who may change the registry from Java.

use std::net::IpAddr;

use farcall_client::Caller;
use farcall_runtime::doors::java_binder;
use farcall_wire::{ErrorKind, Result};
use ipnet::IpNet;

pub(super) struct Binders {
    is_on: bool,
    networks: Vec<IpNet>,
    certificates: Vec<String>,
}

impl Binders {
    pub(super) fn parse(rules: &[String]) -> Result<Self> {
        let invalid = |why| ErrorKind::Denied.error(format!("a binder cannot be used: {why}"));
        let rules: Vec<_> =
            rules.iter().map(|it| java_binder(it).map_err(invalid)).collect::<Result<_>>()?;
        Ok(Self {
            is_on: !rules.is_empty(),
            networks: rules.iter().filter_map(|rule| rule.parse().ok()).collect(),
            certificates: rules
                .iter()
                .filter_map(|it| Some(it.strip_prefix("cert:")?.to_owned()))
                .collect(),
        })
    }

    pub(super) fn admit(&self, caller: &Caller) -> Result<()> {
        let address = caller.address().and_then(|it| it.host_and_port()?.0.parse::<IpAddr>().ok());
        let is_near = address
            .map(|ip| ip.to_canonical())
            .is_some_and(|ip| ip.is_loopback() || self.networks.iter().any(|it| it.contains(&ip)));
        let is_known =
            caller.certificate_names().iter().any(|name| self.certificates.contains(name));
        match (self.is_on, is_near || is_known) {
            (true, true) => Ok(()),
            (true, false) => Err(ErrorKind::Denied
                .error("this registry cannot be changed from that address")
                .with_help("the operator lists its network or its certificate with --jrmp-bind")),
            (false, _) => Err(ErrorKind::Denied
                .error("this registry cannot be changed over Java RMI")
                .with_help(
                    "use `farcall bind`, `rebind` and `unbind`, or start the host with --jrmp-bind",
                )),
        }
    }
}

#[cfg(test)]
mod tests {
    use farcall_client::hosting::{Connection, Secured, prelude::*};

    use super::*;

    #[test]
    fn only_loopback_and_what_is_listed_may_bind() {
        let admits = |rules: &[&str], from: &str, name: &str| {
            let tls = Secured { names: vec![name.to_owned()], server_name: None };
            let caller = Caller::remote(Connection::new(from.parse().ok(), None, Some(tls)));
            Binders::parse(&Vec::from_iter(rules.iter().map(|it| it.to_string())))
                .unwrap()
                .admit(&caller)
                .is_ok()
        };
        let rules = ["10.0.0.0/8", "cert:old.example"];
        assert!(
            admits(&rules, "[::1]:1", "")
                && admits(&rules, "10.2.3.4:1", "")
                && admits(&rules, "192.0.2.1:1", "old.example")
        );
        assert!(
            !admits(&rules, "192.0.2.1:1", "new.example")
                && !admits(&["loopback"], "10.2.3.4:1", "")
                && !admits(&[], "127.0.0.1:1", "")
        );
    }
}
