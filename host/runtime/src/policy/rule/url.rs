//! An `http` or `code` rule: a scheme, an endpoint and a path prefix.

use std::fmt;

use farcall_wire::DEFAULT_PORT;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode, percent_encode};

use super::{
    Endpoint, Host,
    endpoint::{parse_host, parse_port, split_port},
};
use crate::policy::Mistake;

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::policy) struct UrlRule {
    scheme: Scheme,
    endpoint: Endpoint,
    /// The segments that a path must start with, percent-decoded.
    prefix: Vec<Vec<u8>>,
    /// An OCI `:tag` or `@digest`. If there is one, the rule is for that artifact alone.
    version: String,
}

impl UrlRule {
    pub(in crate::policy) fn for_http(text: &str) -> Result<Self, Mistake> {
        Self::parse(text, &[Scheme::Https, Scheme::Http], "https:// or http://")
    }

    pub(in crate::policy) fn for_code(text: &str) -> Result<Self, Mistake> {
        Self::parse(text, &Scheme::ALL, "https://, http://, oci:// or farcall://, or be \"caller\"")
    }

    fn parse(text: &str, schemes: &[Scheme], forms: &str) -> Result<Self, Mistake> {
        let text = text.trim();
        let parts = Parts::of(text).filter(|parts| schemes.contains(&parts.scheme));
        let Some(Parts { scheme, authority, path, version }) = parts else {
            let mistake = Mistake::new(format!("this rule must start with {forms}"));
            return Err(match text.contains(":/") || text.is_empty() {
                true => mistake,
                false => mistake.help(format!("did you mean \"https://{text}\"?")),
            });
        };
        if text.contains(['?', '#']) {
            let mistake = Mistake::new("a rule cannot have a query or a fragment");
            return Err(mistake.help("end it before the `?` or `#`"));
        }
        let endpoint = Endpoint::parse(authority, Some(scheme.default_port()))?;
        // Before a tag, a `*` stands for a repository's name, so it cannot be dropped.
        let trimmed = ["/*", "/**"].iter().find_map(|end| path.strip_suffix(end));
        let path = trimmed.filter(|_| version.is_empty()).unwrap_or(path);
        if path.contains('*') || version.contains('*') {
            let help = "a rule already allows everything below its path";
            return Err(Mistake::new("a path cannot hold a wildcard").help(help));
        }
        if may_traverse(path) || (!version.is_empty() && path.ends_with('/')) {
            let mistake = Mistake::new("this path is not in its plain form");
            return Err(mistake.help("write it without `..` or a stray `/`"));
        }
        let prefix = segments(path.trim_end_matches('/')).collect();
        Ok(Self { scheme, endpoint, prefix, version: version.to_owned() })
    }

    pub(in crate::policy) fn endpoint(&self) -> &Endpoint {
        &self.endpoint
    }

    /// Whether this rule matches all that `other` does.
    pub(in crate::policy) fn covers(&self, other: &Self) -> bool {
        let covers_path = match self.version.is_empty() {
            true => other.prefix.starts_with(&self.prefix),
            false => self.version == other.version && self.prefix == other.prefix,
        };
        self.scheme == other.scheme && self.endpoint.covers(&other.endpoint) && covers_path
    }

    pub(in crate::policy) fn matches(&self, url: &Location) -> bool {
        if self.scheme != url.scheme || !self.endpoint.matches(&url.host, url.port) {
            return false;
        }
        let mut path = segments(&url.path);
        let is_below = self.prefix.iter().all(|own| path.next().as_ref() == Some(own));
        let is_version =
            self.version.is_empty() || (self.version == url.version && path.next().is_none());
        is_below && is_version && (self.prefix.is_empty() || !may_traverse(&url.path))
    }
}

impl fmt::Display for UrlRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://", self.scheme.name())?;
        self.endpoint.write(f, Some(self.scheme.default_port()))?;
        for segment in &self.prefix {
            write!(f, "/{}", percent_encode(segment, ESCAPED))?;
        }
        f.write_str(&self.version)
    }
}

/// A URL to be checked, without its query. Dial the host and port that it gives, so that what is
/// reached is what was checked.
#[derive(Debug)]
pub(crate) struct Location {
    scheme: Scheme,
    host: Host,
    port: u16,
    path: String,
    version: String,
}

impl Location {
    /// Parses `url`. Another scheme, a user name or anything else ambiguous gives `None`.
    pub(crate) fn parse(url: &str) -> Option<Self> {
        let parts = Parts::of(url.trim())?;
        let (host, port) = split_port(parts.authority);
        Some(Self {
            scheme: parts.scheme,
            host: parse_host(host)?,
            port: port.map_or(Some(parts.scheme.default_port()), parse_port)?,
            path: parts.path.to_owned(),
            version: parts.version.to_owned(),
        })
    }

    pub(crate) fn host(&self) -> &Host {
        &self.host
    }

    pub(crate) fn port(&self) -> u16 {
        self.port
    }

    pub(crate) fn is_https(&self) -> bool {
        self.scheme == Scheme::Https
    }

    /// The host, and the port unless it is the scheme's own.
    pub(crate) fn authority(&self) -> String {
        match self.port == self.scheme.default_port() {
            true => self.host.to_string(),
            false => format!("{}:{}", self.host, self.port),
        }
    }

    pub(in crate::policy) fn origin(&self) -> String {
        format!("{}://{}", self.scheme.name(), self.authority())
    }

    /// The rule for this path, or for the whole origin if the path cannot be part of a rule.
    pub(in crate::policy) fn narrowest_rule(&self) -> String {
        let rule = self.to_string();
        let fits = UrlRule::for_code(&rule).is_ok_and(|rule| rule.matches(self));
        if fits { rule } else { self.origin() }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}{}", self.origin(), self.path, self.version)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Scheme {
    Https,
    Http,
    Oci,
    Farcall,
}

impl Scheme {
    const ALL: [Self; 4] = [Self::Https, Self::Http, Self::Oci, Self::Farcall];

    fn name(self) -> &'static str {
        match self {
            Self::Https => "https",
            Self::Http => "http",
            Self::Oci => "oci",
            Self::Farcall => "farcall",
        }
    }

    fn default_port(self) -> u16 {
        match self {
            Self::Https | Self::Oci => 443,
            Self::Http => 80,
            Self::Farcall => DEFAULT_PORT,
        }
    }
}

/// A URL cut up and otherwise untouched. A general parser would tidy the path, but a request is
/// sent as the guest wrote it, so that is what must be checked.
struct Parts<'a> {
    scheme: Scheme,
    authority: &'a str,
    path: &'a str,
    version: &'a str,
}

impl<'a> Parts<'a> {
    fn of(url: &'a str) -> Option<Self> {
        // URL parsers skip tabs and newlines, which could hide a `..` from the check.
        if url.contains(char::is_control) {
            return None;
        }
        let (name, rest) = url.split(['?', '#']).next()?.split_once("://")?;
        // A rule matches a host with or without TLS.
        let (name, rest) = match name.eq_ignore_ascii_case("farcalls") {
            true => ("farcall", without_fingerprint(rest)),
            false => (name, rest),
        };
        let scheme = Scheme::ALL.into_iter().find(|it| it.name().eq_ignore_ascii_case(name))?;
        let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        let version_at = path.find([':', '@']).filter(|_| scheme == Scheme::Oci);
        let (path, version) = path.split_at(version_at.unwrap_or(path.len()));
        let version = version.trim_end_matches('/');
        let in_version = |c: char| c.is_ascii_alphanumeric() || ":@._-+*".contains(c);
        version.chars().all(in_version).then_some(Self { scheme, authority, path, version })
    }
}

fn without_fingerprint(url: &str) -> &str {
    let is_hex = |text: &str| text.bytes().all(|byte| byte.is_ascii_hexdigit());
    url.split_once('@').filter(|(key, _)| is_hex(key)).map_or(url, |(_, rest)| rest)
}

fn segments(path: &str) -> impl Iterator<Item = Vec<u8>> {
    path.split('/').skip(1).map(|segment| percent_decode(segment.as_bytes()).collect())
}

/// Whether some server could read a `..` in `path`. Servers decode more than once, take `\` for
/// `/`, accept overlong UTF-8, and ignore `;parameters` and padding.
fn may_traverse(path: &str) -> bool {
    const MAX_DECODINGS: usize = 4;
    let is_parent = |segment: &[u8]| {
        let name = segment.split(|byte| b";\0?#".contains(byte)).next().unwrap_or(segment);
        let name = name.trim_ascii();
        name.len() >= 2 && name.iter().all(|byte| *byte == b'.')
    };
    let mut path = path.as_bytes().to_vec();
    for _ in 0..=MAX_DECODINGS {
        let decoded: Vec<u8> = percent_decode(&path).collect();
        if decoded == path {
            let is_overlong = path.iter().any(|byte| matches!(byte, 0xc0 | 0xc1));
            return is_overlong || path.split(|byte| b"/\\".contains(byte)).any(is_parent);
        }
        path = decoded;
    }
    true
}
