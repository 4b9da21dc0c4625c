//! A host's config file. It is read as a policy is, with the same tolerance and the same errors.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use farcall_wire::Address;

use super::{ClusterConfig, ServeOptions};
use crate::{
    net::{host_key, host_key::TlsOptions},
    policy::{
        ALLOW, LIMITS, Mistake, PolicyError,
        document::{Document, Layout},
        node::Node,
    },
    registry::{Declarations, declarations},
    tenant::{groups, groups::Group},
};

const HOST: [&str; 41] = [
    "listen",
    "advertise",
    "data",
    "secrets-key-file",
    "ca-files",
    "lease",
    "max-references",
    "max-connections",
    "max-instances",
    "memory",
    "keep-replies",
    "log-calls",
    "busy-poll",
    "insecure",
    "drop-unreadable-secrets",
    // These have the names of their flags, and stand for `ca-files` and the keys of `[tls]`.
    "tls-ca",
    "tls-cert",
    "tls-key",
    "client-ca",
    // `ClusterConfig` reads these.
    "cluster",
    "cluster-name",
    "cluster-lease",
    "cluster-ca",
    "cluster-cert",
    "cluster-key",
    "cluster-user",
    "state",
    "state-ca",
    "state-password-file",
    // `ServeOptions` reads the rest.
    "tls",
    "json",
    "http",
    "http-apps",
    "http-host",
    "http-origin",
    "http-proxy",
    "udp",
    "udp-interface",
    "jrmp",
    "jrmp-advertise",
    "jrmp-bind",
];

const LAYOUT: Layout = Layout {
    kind: "config file",
    tables: &[
        ("host", &HOST),
        ("tls", &host_key::KEYS),
        ("group.NAME.allow", &ALLOW),
        ("group.NAME.limits", &LIMITS),
        ("group.NAME.budget", &groups::budgets::KEYS),
        ("group.NAME", &groups::read::KEYS),
        ("service.NAME", &declarations::KEYS),
    ],
};

/// A config file: `[host]`, `[tls]`, each `[group.NAME]` and each `[service.NAME]`. What a command-line flag can also set is an `Option`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Config {
    /// Where to listen: one address or more.
    pub listen: Option<Vec<Address>>,
    /// The address to put in references.
    pub advertise: Option<Address>,
    /// The data folder.
    pub data: Option<PathBuf>,
    /// The file with the key that stored secrets are encrypted with.
    pub secrets_key_file: Option<PathBuf>,
    /// PEM files of certificate authorities to trust besides the system's.
    pub ca_files: Vec<PathBuf>,
    /// How long a holder that has vanished keeps its leases.
    pub lease: Duration,
    /// The most references that one connection may hold.
    pub max_references: usize,
    /// The most connections that may be open at once.
    pub max_connections: usize,
    /// The most instances that may run at once.
    pub max_instances: Option<usize>,
    /// Bytes of memory past which idle instances are stopped.
    pub memory: Option<u64>,
    /// How long the reply to a call with an idempotency key is kept.
    pub keep_replies: Option<Duration>,
    /// Whether to log a line for each call.
    pub log_calls: bool,
    /// Whether to poll busy connections briefly before sleeping.
    pub busy_poll: bool,
    /// Whether it may listen beyond loopback without TLS.
    pub insecure: bool,
    /// Whether to delete the stored secrets whose key is not given.
    pub drop_unreadable_secrets: bool,
    /// The cluster to join.
    pub cluster: ClusterConfig,
    /// The doors to open.
    pub serve: ServeOptions,
    /// The `[tls]` table.
    pub tls: TlsOptions,
    /// The settings of each group that has some.
    pub groups: Vec<(String, Group)>,
    /// The services that it declares.
    pub services: Declarations,
}

impl Config {
    /// Reads a config file. Relative paths in it start from the file's folder.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, PolicyError> {
        let (config, drafts) = Document::open(path.as_ref(), &LAYOUT)?.read(|root| {
            let [table, tls, groups, services] =
                root.fields(["host", "tls", "group", "service"], "[host]")?;
            let config = table.map_or_else(|| Ok(Self::default()), host)?;
            let groups = groups.map_or(Ok(Vec::new()), |all| all.entries("[group.NAME.allow]"))?;
            let config = Self {
                tls: tls.map_or(Ok(config.tls.clone()), |table| with_table(&config.tls, table))?,
                groups: groups.into_iter().map(groups::read::table).collect::<Result<_, _>>()?,
                ..config
            };
            let drafts = services.map(|all| Declarations::read(all, &config.groups)).transpose()?;
            Ok((config, drafts.unwrap_or_default()))
        })?;
        Ok(Self { services: Declarations::of(drafts)?, ..config })
    }
}

impl Default for Config {
    fn default() -> Self {
        Self {
            listen: None,
            advertise: None,
            data: None,
            secrets_key_file: None,
            ca_files: Vec::new(),
            lease: Duration::from_secs(30),
            max_references: 250_000,
            max_connections: 10_000,
            max_instances: None,
            memory: None,
            keep_replies: None,
            log_calls: false,
            busy_poll: true,
            insecure: false,
            drop_unreadable_secrets: false,
            cluster: ClusterConfig::default(),
            serve: ServeOptions::default(),
            tls: TlsOptions::default(),
            groups: Vec::new(),
            services: Declarations::default(),
        }
    }
}

fn host(table: Node<'_>) -> Result<Config, Mistake> {
    let [
        listen,
        advertise,
        data,
        secrets_key_file,
        ca_files,
        lease,
        max_references,
        max_connections,
        max_instances,
        memory,
        keep_replies,
        log_calls,
        busy_poll,
        insecure,
        drop_unreadable_secrets,
        tls_ca,
        tls_cert,
        tls_key,
        client_ca,
        rest @ ..,
    ] = table.fields(HOST, "[host]")?;
    let mut rest = rest.into_iter();
    let cluster = ClusterConfig::read(std::array::from_fn(|_| rest.next().flatten()))?;
    let serve = ServeOptions::read(std::array::from_fn(|_| rest.next().flatten()))?;
    let client_ca = client_ca.iter().flat_map(Node::list).map(|file| file.path());
    let tls = TlsOptions {
        certificate: tls_cert.as_ref().map(Node::path).transpose()?,
        private_key: tls_key.as_ref().map(Node::path).transpose()?,
        client_authorities: client_ca.collect::<Result<_, _>>()?,
        ..TlsOptions::default()
    };
    let default = Config::default();
    let count = |node: Node<'_>| node.count(1..=100_000_000);
    let ca_files = ca_files.iter().chain(&tls_ca).flat_map(Node::list).map(|file| file.path());
    Ok(Config {
        listen: listen.as_ref().map(addresses).transpose()?,
        advertise: advertise.as_ref().map(address).transpose()?,
        data: data.as_ref().map(Node::path).transpose()?,
        secrets_key_file: secrets_key_file.as_ref().map(Node::path).transpose()?,
        ca_files: ca_files.collect::<Result<_, _>>()?,
        lease: lease.map_or(Ok(default.lease), |lease| lease.duration())?,
        max_references: max_references.map_or(Ok(default.max_references), count)?,
        max_connections: max_connections.map_or(Ok(default.max_connections), count)?,
        max_instances: max_instances.map(count).transpose()?,
        memory: memory.map(|size| size.size(1 << 20..=1 << 50)).transpose()?,
        keep_replies: keep_replies.map(|time| time.duration()).transpose()?,
        log_calls: log_calls.map_or(Ok(false), |flag| flag.boolean())?,
        busy_poll: busy_poll.map_or(Ok(true), |flag| flag.boolean())?,
        insecure: insecure.map_or(Ok(false), |flag| flag.boolean())?,
        drop_unreadable_secrets: drop_unreadable_secrets.map_or(Ok(false), |it| it.boolean())?,
        cluster,
        serve,
        tls,
        ..default
    })
}

/// The `[tls]` table, with what `[host]` has said of TLS.
fn with_table(under_host: &TlsOptions, table: Node<'_>) -> Result<TlsOptions, Mistake> {
    let mut tls = TlsOptions::read(table.clone())?;
    let pairs = [
        (&mut tls.certificate, &under_host.certificate),
        (&mut tls.private_key, &under_host.private_key),
    ];
    for (own, other) in pairs.into_iter().filter(|(_, other)| other.is_some()) {
        if std::mem::replace(own, other.clone()).is_some() {
            let twice = Mistake::new("a certificate or key is given under both [host] and [tls]");
            return Err(table.locate_key(twice.help("remove one")));
        }
    }
    tls.client_authorities.extend(under_host.client_authorities.iter().cloned());
    Ok(tls)
}

fn addresses(node: &Node<'_>) -> Result<Vec<Address>, Mistake> {
    match node.list().as_slice() {
        [] => Err(node.expected("one address or more", "listen = \"127.0.0.1:7099\"")),
        items => items.iter().map(address).collect(),
    }
}

fn address(node: &Node<'_>) -> Result<Address, Mistake> {
    match node.text("\"127.0.0.1:7099\"")?.parse() {
        Ok(Address::Unix(path)) => node.absolute(&path).map(Address::Unix),
        Ok(address) => Ok(address),
        Err(error) => Err(node.locate(Mistake::from(&error))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> (Result<Config, PolicyError>, PathBuf) {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("host.toml");
        std::fs::write(&path, text).unwrap();
        (Config::from_file(path), folder.path().to_owned())
    }

    #[test]
    fn every_key_is_read() {
        let (config, folder) = read(
            "\u{feff}[host]\r
            listen = [8000, '[::1]:7099', 'unix:farcall.sock']\r
            advertise = 'Example.com/'\r
            data = './data'\r
            secrets-key-file = 'key'\r
            ca_files = 'ca.pem'\r
            lease = '1.5s'\r
            max-references = 1_000\r
            max-connections = 5\r
            max-instances = 6\r
            memory = '1GiB'\r
            keep-replies = '2s'\r
            log-calls = true\r
            busy-poll = false\r
            insecure = true\r
            drop-unreadable-secrets = true\r
            tls-key = 'host.key'\r
            cluster = ['http://a:2379', 'http://b:2379']\r
            cluster-name = 'c'\r
            cluster-lease = 7\r
            cluster-ca = 'etcd-ca.pem'\r
            cluster-cert = 'etcd.pem'\r
            cluster-key = 'etcd.key'\r
            cluster-user = 'u'\r
            state = 'postgres://db'\r
            state-ca = 'db-ca.pem'\r
            state-password-file = 'db.txt'\r
            tls = true\r
            json = true\r
            http = 8080\r
            http-apps = 'http://a.test:81/'\r
            http-host = 'a.test'\r
            http-origin = ['*']\r
            http-proxy = '::1'\r
            udp = [7100, '239.0.0.1:7100']\r
            udp-interface = '10.0.0.5'\r
            jrmp = [1099, 'rmi+tls://1100']\r
            jrmp-bind = ['10.0.0.1', 'cert:a.test']\r
            jrmp-advertise = 'a.test'\r
            [tls]\r
            cert = 'host.pem'\r
            client-ca = 'ca.pem'\r
            [group.acme]\r
            allow.tcp = 'db:1'\r
            limits.queue = 3",
        );
        let tcp = |text: &str| text.parse::<Address>().unwrap();
        let socket = Address::Unix(folder.join("farcall.sock"));
        let ceiling: crate::policy::Policy =
            "allow.tcp = 'db:1'\nlimits.queue = 3".parse().unwrap();
        let expected = Config {
            listen: Some(vec![tcp("127.0.0.1:8000"), tcp("[::1]"), socket]),
            advertise: Some(tcp("example.com:7099")),
            data: Some(folder.join("data")),
            secrets_key_file: Some(folder.join("key")),
            ca_files: vec![folder.join("ca.pem")],
            lease: Duration::from_millis(1500),
            max_references: 1000,
            max_connections: 5,
            max_instances: Some(6),
            memory: Some(1 << 30),
            keep_replies: Some(Duration::from_secs(2)),
            log_calls: true,
            busy_poll: false,
            insecure: true,
            drop_unreadable_secrets: true,
            cluster: ClusterConfig {
                urls: Some("http://a:2379,http://b:2379".into()),
                name: Some("c".into()),
                lease: Some(Duration::from_secs(7)),
                ca_files: vec![folder.join("etcd-ca.pem")],
                certificate: Some(folder.join("etcd.pem")),
                private_key: Some(folder.join("etcd.key")),
                user: Some("u".into()),
                state: Some("postgres://db".into()),
                state_ca_files: vec![folder.join("db-ca.pem")],
                state_password_file: Some(folder.join("db.txt")),
            },
            serve: ServeOptions {
                tls: true,
                json: true,
                http: Some("127.0.0.1:8080".into()),
                http_apps: Some("a.test:81".into()),
                http_hosts: vec!["a.test".into()],
                http_origins: vec!["*".into()],
                http_proxies: vec!["::1".parse().unwrap()],
                udp: ["127.0.0.1:7100", "239.0.0.1:7100"].map(|it| it.parse().unwrap()).into(),
                udp_interface: Some([10, 0, 0, 5].into()),
                jrmp: Some(("127.0.0.1".into(), Some(1099))),
                jrmp_more: vec![(("127.0.0.1".into(), Some(1100)), Some(true))],
                jrmp_bind: vec!["10.0.0.1/32".into(), "cert:a.test".into()],
                jrmp_advertise: Some(("a.test".into(), None)),
            },
            tls: TlsOptions {
                private_key: Some(folder.join("host.key")),
                certificate: Some(folder.join("host.pem")),
                client_authorities: vec![folder.join("ca.pem")],
                ..TlsOptions::default()
            },
            groups: vec![("acme".into(), ceiling.into())],
            services: Declarations::default(),
        };
        assert_eq!(config, Ok(expected));
    }

    #[test]
    fn what_is_left_out_has_its_default() {
        assert_eq!(read("").0, Ok(Config::default()));
        assert_eq!(read("[host]").0, Ok(Config::default()));
    }

    #[test]
    fn a_mistake_is_shown_with_its_file_and_line() {
        for (text, expected) in [
            ("[host]\nlisen = 1", "did you mean `listen`?"),
            ("\nlease = 1", "belongs under [host]"),
            ("\n[groups.a]", "did you mean `group`?"),
            ("\n[group.'a b']", "cannot be a group's name"),
            ("[group.a]\nmemory = 1", "belongs under [group.NAME.limits]"),
            ("\n[allow]", "write [group.NAME.allow]"),
            ("\n[services.a]", "did you mean `service`?"),
            ("\n[service.a]", "`a` has no codebase"),
            ("[service]\ncodebase = 'a.wasm'", "[service.NAME]"),
            ("[service.a]\ncodebas = 'a.wasm'", "did you mean `codebase`?"),
            ("[service.a]\ngroup = 'Acme'\ncodebase = 'a'\n[group.acme]", "did you mean `acme`?"),
            ("[service.a]\nstate = true", "belongs under [service.NAME.allow]"),
            ("[service.a]\nmode = 'many'\ncodebase = 'a'", "no mode `many`"),
            ("[service.a]\ninstances = 3\ncodebase = 'a'", "add `mode = \"pool\"`"),
            ("[service.a]\nrestart = true\nmode = 'per-key'\ncodebase = 'a'", "none to restart"),
            ("[service.a]\ncodebase = 'ftp://a/b'", "ftp"),
            ("[service.a]\npolicy = 'p'\ncodebase = 'a'\nallow.state = true", "as well"),
            ("service.a.codebase = 'a'\nservice.'a/'.codebase = 'a'", "declared twice"),
            ("[host]\nhttp = 'localhost'", "with a port"),
            ("[host]\njrmp-advertise = '0.0.0.0'", "no client can dial"),
            ("[host]\nhttp-proxy = ['10.0.0.1:80']", "an IP address"),
            ("host.tls-cert = 'a'\ntls.cert = 'b'", "both [host] and [tls]"),
            ("[group.a.limits]\npublic = false", "belongs under [group.NAME]"),
            ("[host]\nlisten = []", "one address or more"),
            ("[host]\nlisten = 'h:99999'", "port"),
            ("[host]\nmax-connections = 0", "from 1 to"),
        ] {
            let error = read(text).0.unwrap_err().to_string();
            assert!(error.contains(expected) && error.contains("host.toml:2:"), "{error}");
        }
    }
}
