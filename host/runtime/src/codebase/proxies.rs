//! The proxies that the environment names.

use std::net::IpAddr;

use farcall_wire::{ErrorKind, Result};
use ipnet::IpNet;
use reqwest::Proxy;
use url::{Host, Url};

use super::location::is_loopback;

#[derive(Default)]
pub(super) struct Proxies {
    http: Option<Variable>,
    https: Option<Variable>,
    exceptions: Vec<Exception>,
}

/// One entry of `NO_PROXY`, read as Go and curl read it.
#[derive(Clone)]
struct Exception {
    hosts: Hosts,
    port: Option<u16>,
}

#[derive(Clone)]
enum Hosts {
    All,
    Network(IpNet),
    /// `name` or `.name`: that name, and those below it.
    Domain(String),
    /// `*.name`: only those below it.
    Below(String),
}

struct Variable {
    name: String,
    value: String,
}

impl Proxies {
    pub fn from_variables(get: impl Fn(&str) -> Option<String>) -> Self {
        let find = |name: &str| {
            [name.to_lowercase(), name.to_owned()].into_iter().find_map(|name| {
                let value = get(&name)?.trim().to_owned();
                (!value.is_empty()).then_some(Variable { name, value })
            })
        };
        let exceptions = find("NO_PROXY").map(|it| it.value).unwrap_or_default();
        let exceptions = exceptions.split([',', ' ', '\t', '\n']).filter_map(Exception::parse);
        let exceptions = exceptions.collect();
        let [http, https] =
            ["HTTP_PROXY", "HTTPS_PROXY"].map(|name| find(name).or_else(|| find("ALL_PROXY")));
        Self { http, https, exceptions }
    }

    pub fn list(&self) -> Result<Vec<Proxy>> {
        if self
            .exceptions
            .iter()
            .any(|it| matches!(it, Exception { hosts: Hosts::All, port: None }))
        {
            return Ok(Vec::new());
        }
        let http = self.http.iter().map(|variable| self.proxy(variable, "http"));
        http.chain(self.https.iter().map(|variable| self.proxy(variable, "https"))).collect()
    }

    /// A line for the error of a request to `url`, whose real cause may be a proxy.
    pub fn note(&self, url: &Url) -> Option<String> {
        let variable = if url.scheme() == "https" { &self.https } else { &self.http }.as_ref()?;
        let (name, proxy) = (&variable.name, variable.url()?);
        if is_direct(url, &proxy, &self.exceptions) {
            return None;
        }
        Some(match is_http(&proxy) {
            true => {
                let proxy = proxy.origin().ascii_serialization();
                format!("{name} sends requests through {proxy}, unless NO_PROXY lists the server")
            }
            false => format!("{name} names a {} proxy; only HTTP proxies work", proxy.scheme()),
        })
    }

    fn proxy(&self, variable: &Variable, scheme: &'static str) -> Result<Proxy> {
        // The value may hold a password, so it is not shown.
        let invalid = || {
            ErrorKind::Codebase
                .error(format!("could not fetch code: {} is not a proxy's URL", variable.name))
                .with_help("write http://host:port, or unset it")
        };
        let proxy = variable.url().filter(Url::has_host).ok_or_else(invalid)?;
        let exceptions = self.exceptions.clone();
        Ok(Proxy::custom(move |url| {
            (url.scheme() == scheme && !is_direct(url, &proxy, &exceptions)).then(|| proxy.clone())
        }))
    }
}

impl Exception {
    fn parse(text: &str) -> Option<Self> {
        let text = text.trim();
        let text = text.split_once("://").map_or(text, |(_, rest)| rest).trim_end_matches('/');
        let network = |text: &str| {
            let text = text.replace(['[', ']'], "");
            text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from))
        };
        // The last group of a bare IPv6 address is no port.
        let is_bare = !text.starts_with('[') && network(text).is_some();
        let (host, port) = match text.rsplit_once(':') {
            Some((host, port)) if !is_bare && !port.contains(']') => {
                (host, Some(port.parse().ok()?))
            }
            _ => (text, None),
        };
        let name = |text: &str| Some(Host::parse(text.trim_matches('.')).ok()?.to_string());
        let hosts = match (network(host), host.strip_prefix("*.")) {
            (Some(network), _) => Hosts::Network(network),
            _ if host == "*" => Hosts::All,
            (_, Some(parent)) => Hosts::Below(name(parent)?),
            _ => Hosts::Domain(name(host)?),
        };
        Some(Self { hosts, port })
    }

    fn matches(&self, url: &Url) -> bool {
        let name = url.domain().map(|name| name.trim_end_matches('.'));
        let before = |parent: &str| name?.strip_suffix(parent);
        let is_listed = match (&self.hosts, url.host()) {
            (Hosts::All, _) => true,
            (Hosts::Network(network), Some(Host::Ipv4(ip))) => network.contains(&IpAddr::V4(ip)),
            (Hosts::Network(network), Some(Host::Ipv6(ip))) => network.contains(&ip.to_canonical()),
            (Hosts::Network(_), _) => false,
            (Hosts::Domain(own), _) => {
                before(own).is_some_and(|it| it.is_empty() || it.ends_with('.'))
            }
            (Hosts::Below(parent), _) => before(parent).is_some_and(|it| it.ends_with('.')),
        };
        is_listed && self.port.is_none_or(|port| url.port_or_known_default() == Some(port))
    }
}

impl Variable {
    fn url(&self) -> Option<Url> {
        let scheme = if self.value.contains("://") { "" } else { "http://" };
        Url::parse(&format!("{scheme}{}", self.value)).ok()
    }
}

fn is_http(proxy: &Url) -> bool {
    matches!(proxy.scheme(), "http" | "https")
}

/// Plain HTTP to loopback is trusted because it stays on this machine.
fn serves_loopback(proxy: &Url) -> bool {
    is_http(proxy) && is_loopback(proxy)
}

fn is_direct(url: &Url, proxy: &Url, exceptions: &[Exception]) -> bool {
    (is_loopback(url) && !serves_loopback(proxy)) || exceptions.iter().any(|it| it.matches(url))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_exception_matches_whole_labels_networks_and_its_own_port() {
        for (entry, direct, proxied) in [
            ("a.test", "https://x.A.test.", "https://xa.test"),
            (".A.test", "https://a.test", "https://a.test.x"),
            ("*.a.test", "https://x.y.a.test", "https://a.test"),
            ("a.test:443", "https://a.test", "http://a.test"),
            ("*.a.test:81", "http://x.a.test:81", "http://x.a.test"),
            ("*:81", "http://a.test:81", "http://a.test"),
            ("https://a.test/", "https://a.test", "https://b.test"),
            ("10.0.0.0/8", "http://10.1.2.3", "http://11.0.0.1"),
            ("10.0.0.1:81", "http://10.0.0.1:81", "http://10.0.0.1"),
            ("fd00::1:81", "http://[fd00::1:81]", "http://[fd00::1]:81"),
            ("[fd00::1]:81", "http://[fd00::1]:81", "http://[fd00::1:81]"),
            ("[fd00::1]", "http://[fd00::1]:81", "http://[fd00::2]"),
        ] {
            let matches =
                |url: &str| Exception::parse(entry).unwrap().matches(&url.parse().unwrap());
            assert!(matches(direct) && !matches(proxied), "{entry}");
        }
        assert!(["", ".", "a.test:x"].into_iter().all(|entry| Exception::parse(entry).is_none()));
    }
}
