//! What a service may reach and how much it may use. A [`Policy`] is plain data, checked in full
//! when it is parsed; it holds absolute paths, and where secrets are but never what they are.

mod ceiling;
pub(crate) mod document;
mod domain;
mod error;
mod fences;
pub(crate) mod node;
mod pasted;
mod reach;
mod read;
mod rule;
mod schedule;
mod time;
mod units;
mod write;

#[cfg(test)]
pub(crate) mod tests;

use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
    str::FromStr,
    time::Duration,
};

use farcall_wire::Address;
use ipnet::IpNet;

pub(crate) use self::{
    ceiling::Excess,
    domain::{domain_line, parse_domain},
    error::Mistake,
    read::{ALLOW, LIMITS, tables as read},
    rule::{Host, Location, Reach, Scope, parse_host},
    schedule::Schedule,
    units::{exact_duration, exact_size},
    write::{line, quote},
};
use self::{
    document::Document,
    rule::{Endpoint, PeerRule, UrlRule},
};
pub use self::{
    error::PolicyError,
    time::parse_time,
    units::{parse_duration, parse_size},
};
use crate::base::Frequency;

/// What a service may reach and how much it may use. The default policy allows nothing.
///
/// ```
/// use farcall_runtime::Policy;
///
/// let policy = Policy::parse(r#"
///     [allow]
///     http = ["https://api.example.com"]
///
///     [limits]
///     memory = "64MiB"
/// "#)?;
/// assert_eq!(Policy::parse(&policy.to_toml())?, policy);
/// # Ok::<(), farcall_runtime::PolicyError>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Policy {
    dirs: Vec<Dir>,
    http: Vec<UrlRule>,
    tcp: Vec<Endpoint>,
    env: BTreeMap<String, String>,
    state: bool,
    missing_imports: bool,
    code: Vec<UrlRule>,
    code_from_caller: bool,
    peers: Vec<PeerRule>,
    networks: Vec<IpNet>,
    /// In a ceiling, the DNS names that the group's apps may be served at.
    domains: Vec<String>,
    secrets: BTreeMap<String, SecretSource>,
    services: BTreeMap<String, ServiceLink>,
    limits: Limits,
    /// The keys of the limits that were given. A ceiling lowers the others, and does not refuse them.
    explicit: BTreeSet<&'static str>,
}

impl Policy {
    /// Reads a policy file. Relative paths in it start from the file's folder.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, PolicyError> {
        Document::open(path.as_ref(), &read::LAYOUT)?.read(read::policy)
    }

    /// Reads a policy from TOML. Relative paths in it start from the current folder.
    pub fn parse(text: &str) -> Result<Self, PolicyError> {
        Document::new(text, &read::LAYOUT)?.read(read::policy)
    }

    /// The policy as TOML, which parses to an equal policy in any folder.
    pub fn to_toml(&self) -> String {
        write::policy(self)
    }

    pub(crate) fn limits(&self) -> &Limits {
        &self.limits
    }

    /// The same limits, and no capability. `missing-imports` is none, so it stays.
    pub(crate) fn limits_alone(&self) -> Self {
        let Self { limits, missing_imports, .. } = *self;
        Self { limits, missing_imports, explicit: self.explicit.clone(), ..Self::default() }
    }

    /// The same policy, with ten years of `call-time` unless it gives its own.
    pub(crate) fn untimed_by_default(mut self) -> Self {
        if !self.explicit.contains("call-time") {
            self.limits.call_time = Duration::from_secs(3650 * 24 * 3600);
        }
        self
    }

    /// Whether an import that nothing provides links, and traps when it is called.
    pub(crate) fn allows_missing_imports(&self) -> bool {
        self.missing_imports
    }

    pub(crate) fn dirs(&self) -> &[Dir] {
        &self.dirs
    }

    pub(crate) fn env(&self) -> &BTreeMap<String, String> {
        &self.env
    }

    pub(crate) fn secrets(&self) -> &BTreeMap<String, SecretSource> {
        &self.secrets
    }

    /// What each imported interface is linked to, by its name as the policy spells it.
    pub(crate) fn services(&self) -> &BTreeMap<String, ServiceLink> {
        &self.services
    }

    pub(crate) fn allows_state(&self) -> bool {
        self.state
    }

    pub(crate) fn allows_network(&self) -> bool {
        !self.http.is_empty() || !self.tcp.is_empty()
    }

    pub(crate) fn allows_http(&self, request: &Location) -> bool {
        self.http.iter().any(|rule| rule.matches(request))
    }

    pub(crate) fn allows_tcp(&self, host: &Host, port: u16) -> bool {
        self.tcp.iter().any(|rule| rule.matches(host, port))
    }

    /// Whether some `tcp` rule names `host`, at whatever port.
    pub(crate) fn allows_lookup(&self, host: &Host) -> bool {
        self.tcp.iter().any(|rule| rule.matches_host(host))
    }

    /// Whether a parcel's code may be fetched from `url`. A path or a `file:` URL never may.
    pub(crate) fn allows_code_url(&self, url: &str) -> bool {
        Location::parse(url).is_some_and(|url| self.code.iter().any(|rule| rule.matches(&url)))
    }

    /// Whether a parcel's code may come over the connection of the call that brought it.
    pub(crate) fn allows_code_from_caller(&self) -> bool {
        self.code_from_caller
    }

    /// Whether `address` may be dialled for a reference that the service was handed.
    pub(crate) fn allows_peer(&self, address: &Address) -> bool {
        self.peers.iter().any(|rule| rule.matches(address))
    }
}

impl FromStr for Policy {
    type Err = PolicyError;

    fn from_str(text: &str) -> Result<Self, PolicyError> {
        Self::parse(text)
    }
}

/// How much a service may use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Limits {
    /// Bytes for one instance's memories, tables and host-side handles together.
    pub memory: u64,
    /// The time that one call may spend running, sleeping and waiting.
    pub call_time: Duration,
    /// Bytes in one call's arguments, or in its result.
    pub message: usize,
    /// Calls that may wait for an instance. It may be zero.
    pub queue: usize,
    /// Calls that one instance of a component with async functions may run at once.
    pub concurrency: usize,
    /// Streams and futures that may be open between one instance and its callers.
    pub streams: usize,
    /// Bytes of durable state for the service, or for each of its keys; and as many of stored replies.
    pub state: u64,
    /// Bytes in a folder, past which the service cannot add to it.
    pub disk: u64,
    /// How often each of its callers may call it.
    pub rate: Option<Frequency>,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            memory: 256 << 20,
            call_time: Duration::from_secs(10),
            message: 64 << 20,
            queue: 1024,
            concurrency: 256,
            streams: 4096,
            state: 64 << 20,
            disk: 1 << 30,
            rate: None,
        }
    }
}

/// A folder of the host, and where the guest sees it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Dir {
    pub host: PathBuf,
    pub guest: String,
    pub write: bool,
    /// A folder above `host`, from which `host` is opened so that no link can lead elsewhere.
    pub within: Option<PathBuf>,
}

/// Where the host finds a secret.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum SecretSource {
    File(PathBuf),
    Env(String),
    /// A secret that was set for the service's group, by its name there.
    Stored(String),
}

/// What an import is linked to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum ServiceLink {
    /// A URL, or the bare name of a service on this host. With `notify`, a call with no result is sent
    /// after the caller's commit, and is not waited for.
    Target { to: String, notify: bool },
    /// One or more mirrors, each a URL or an absolute path.
    Codebase(Vec<String>),
}
