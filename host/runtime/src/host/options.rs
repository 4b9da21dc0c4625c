//! The settings that a host is started with.

use std::{path::PathBuf, time::Duration};

use farcall_client::ClientOptions;
use farcall_wire::Address;

use super::Config;
use crate::{
    cluster::ClusterOptions, net::host_key::TlsOptions, registry::Declarations,
    tenant::groups::Group,
};

/// The settings of a [`Host`]. Start from `default()`, which keeps nothing on disk, and set fields.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct HostOptions {
    /// Where bindings, code and the operator's token are kept. One host at a time may open it.
    pub data: Option<PathBuf>,
    /// Where compiled code is kept, which hosts may share. By default it is in `data`. Whoever can
    /// write there can run code outside the sandbox.
    pub cache: Option<PathBuf>,
    /// The operator's token, in place of the one in `data`. With neither, only this program can
    /// change the registry.
    pub token: Option<String>,
    /// A file with the key that stored secrets are encrypted with: 32 bytes, in hex or base64. Further
    /// keys after it only decrypt, which is how a key is changed. It must be outside `data`.
    pub secrets_key_file: Option<PathBuf>,
    /// The text of such a file, for a host with no `secrets_key_file`.
    pub secrets_key: Option<String>,
    /// Deletes the stored secrets whose key is not given. Without this, such a host does not start.
    pub drop_unreadable_secrets: bool,
    /// The address to put in references, in place of those that it listens on.
    pub advertise: Option<Address>,
    /// PEM files of certificate authorities to trust besides the system's.
    pub ca_files: Vec<PathBuf>,
    /// How it speaks TLS, where it listens on a `farcalls://` address.
    pub tls: TlsOptions,
    /// Lets it listen beyond loopback without TLS.
    pub insecure: bool,
    /// The most connections at once. 10,000 if not set.
    pub max_connections: Option<usize>,
    /// The most instances at once. Past it, one that may be stopped makes room. 8,192 if not set.
    pub max_instances: Option<usize>,
    /// Bytes of memory past which the process stops the idle instances that may be stopped. If not
    /// set, three quarters of what the machine or its control group has. It takes Linux.
    pub memory: Option<u64>,
    /// How long the reply to a call with an idempotency key is kept. 24 hours if not set.
    pub keep_replies: Option<Duration>,
    /// Whether to log a line for each call.
    pub log_calls: bool,
    /// The settings of each group that has some. See [`Host::set_group`].
    pub groups: Vec<(String, Group)>,
    /// The services to bind, from a [`Config`]. With `None`, those declared earlier stay as they are.
    pub services: Option<Declarations>,
    /// The `farcall` executable, of this same version. With it, code is compiled in a child
    /// process with limits, and a [`Group`] can have a process of its own.
    pub worker: Option<PathBuf>,
    /// The cluster to join. Then bindings and state are in etcd, and `data` has only code and keys.
    pub cluster: Option<ClusterOptions>,
    /// How to call Java servers. `farcall_gateway::jrmp::call_java_servers` sets it.
    #[doc(hidden)]
    pub java: Option<std::sync::Arc<dyn crate::service::JavaClient>>,
    /// Leases, bounds and interceptors. Incoming interceptors wrap every call to a service, wherever
    /// it comes from. A host dials third parties only where a policy says so, whatever is set here.
    pub connections: ClientOptions,
}

impl From<Config> for HostOptions {
    fn from(config: Config) -> Self {
        let mut connections = ClientOptions::default();
        (connections.lease, connections.max_references) = (config.lease, config.max_references);
        connections.busy_poll = config.busy_poll;
        Self {
            data: config.data,
            secrets_key_file: config.secrets_key_file,
            drop_unreadable_secrets: config.drop_unreadable_secrets,
            cluster: config.cluster.into_options(),
            advertise: config.advertise,
            ca_files: config.ca_files,
            tls: config.tls,
            insecure: config.insecure,
            max_connections: Some(config.max_connections),
            max_instances: config.max_instances,
            memory: config.memory,
            keep_replies: config.keep_replies,
            log_calls: config.log_calls,
            groups: config.groups,
            services: Some(config.services),
            connections,
            ..Self::default()
        }
    }
}
