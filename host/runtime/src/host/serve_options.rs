//! The keys under `[host]` that are for `farcall serve` alone: its doors, and its cluster. Each has
//! the name of its flag, and the forms that the flag takes.

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr, ToSocketAddrs as _},
    path::PathBuf,
    str::FromStr,
    time::Duration,
};

use farcall_wire::{Address, Error};

use crate::{
    cluster::ClusterOptions,
    policy::{Mistake, node::Node},
    store::postgres::PostgresOptions,
};

/// The variable that holds the password of etcd's user, which belongs in no file.
pub const CLUSTER_PASSWORD: &str = "FARCALL_CLUSTER_PASSWORD";
const STATE_PASSWORD: &str = "FARCALL_STATE_PASSWORD";

/// What a [`Config`](super::Config) says of a host's doors. A [`Host`](super::Host) opens none by itself.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ServeOptions {
    /// Whether every port speaks TLS.
    pub tls: bool,
    /// Whether what the host prints and logs is JSON.
    pub json: bool,
    /// The `HOST:PORT` for calls as JSON, administration, the console and metrics.
    pub http: Option<String>,
    /// The `HOST:PORT` for apps.
    pub http_apps: Option<String>,
    /// The DNS names that HTTP requests may be addressed to.
    pub http_hosts: Vec<String>,
    /// The origins whose pages may call.
    pub http_origins: Vec<String>,
    /// The proxies whose `X-Forwarded-*` headers reach apps.
    pub http_proxies: Vec<IpAddr>,
    /// Where datagrams are taken.
    pub udp: Vec<SocketAddr>,
    /// The interface on which to join IPv4 multicast groups.
    pub udp_interface: Option<Ipv4Addr>,
    /// The host for Java RMI, and the port if one is given.
    pub jrmp: Option<(String, Option<u16>)>,
    /// Further ports for Java RMI, and any that says for itself whether it speaks TLS.
    pub jrmp_more: Vec<JavaPort>,
    /// Who may bind in the Java registry: networks, and `cert:NAME`s.
    pub jrmp_bind: Vec<String>,
    /// A host and a port to put in Java's stubs.
    pub jrmp_advertise: Option<(String, Option<u16>)>,
}

/// A host, a port if one is given, and whether to speak TLS if that is.
pub type JavaPort = ((String, Option<u16>), Option<bool>);

/// What a [`Config`](super::Config) says of the cluster to join.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ClusterConfig {
    /// etcd's URLs, separated by commas. Without them, the host is in no cluster.
    pub urls: Option<String>,
    /// Which cluster, if the etcd has several.
    pub name: Option<String>,
    /// How long a silent host keeps its services.
    pub lease: Option<Duration>,
    /// Certificate authorities to trust for etcd.
    pub ca_files: Vec<PathBuf>,
    /// A certificate to show etcd.
    pub certificate: Option<PathBuf>,
    /// Its private key, if that is in another file.
    pub private_key: Option<PathBuf>,
    /// etcd's user, whose password is in `FARCALL_CLUSTER_PASSWORD`.
    pub user: Option<String>,
    /// The URL of the PostgreSQL that has guests' state. Its password is in `FARCALL_STATE_PASSWORD`.
    pub state: Option<String>,
    /// Certificate authorities to trust for that.
    pub state_ca_files: Vec<PathBuf>,
    /// A file with its password, in place of the variable.
    pub state_password_file: Option<PathBuf>,
}

impl ServeOptions {
    /// `ports` as [`jrmp`](Self::jrmp) and [`jrmp_more`](Self::jrmp_more).
    #[doc(hidden)]
    pub fn java_ports(mut ports: Vec<JavaPort>) -> (Option<(String, Option<u16>)>, Vec<JavaPort>) {
        let is_usual = ports.first().is_some_and(|(_, tls)| tls.is_none());
        (is_usual.then(|| ports.remove(0).0), ports)
    }

    pub(super) fn read(fields: [Option<Node<'_>>; 12]) -> Result<Self, Mistake> {
        let [
            tls,
            json,
            http,
            apps,
            hosts,
            origins,
            proxies,
            udp,
            interface,
            jrmp,
            advertise,
            binders,
        ] = fields;
        let text = |text: &str| Ok(text.to_owned());
        let (jrmp, jrmp_more) = Self::java_ports(many(jrmp, "127.0.0.1:1099", java_port)?);
        let jrmp_bind = match binders.as_ref().map(Node::boolean) {
            Some(Ok(is_on)) => Vec::from_iter(is_on.then(|| "loopback".to_owned())),
            _ => many(binders, "10.0.0.0/8", java_binder)?,
        };
        Ok(Self {
            tls: tls.map_or(Ok(false), |flag| flag.boolean())?,
            json: json.map_or(Ok(false), |flag| flag.boolean())?,
            http: one(http, "127.0.0.1:8080", host_and_port)?,
            http_apps: one(apps, "127.0.0.1:8081", host_and_port)?,
            http_hosts: many(hosts, "api.example.com", text)?,
            http_origins: many(origins, "https://app.example.com", text)?,
            http_proxies: many(proxies, "10.0.0.1", ip)?,
            udp: many(udp, "127.0.0.1:7100", socket_address)?,
            udp_interface: one(interface, "10.0.0.5", ip)?,
            jrmp,
            jrmp_more,
            jrmp_bind,
            jrmp_advertise: one(advertise, "rmi.example.com", advertised_java_address)?,
        })
    }
}

impl ClusterConfig {
    pub(super) fn read(fields: [Option<Node<'_>>; 10]) -> Result<Self, Mistake> {
        let [
            urls,
            name,
            lease,
            ca_files,
            certificate,
            private_key,
            user,
            state,
            state_ca,
            password,
        ] = fields;
        let text = |text: &str| Ok(text.to_owned());
        let ca_files = ca_files.iter().flat_map(Node::list).map(|file| file.path());
        let urls = urls.map(|urls| many(Some(urls), "http://etcd1:2379", text));
        Ok(Self {
            urls: urls.transpose()?.map(|urls| urls.join(",")),
            name: one(name, "production", text)?,
            lease: lease.as_ref().map(Node::duration).transpose()?,
            ca_files: ca_files.collect::<Result<_, _>>()?,
            certificate: certificate.as_ref().map(Node::path).transpose()?,
            private_key: private_key.as_ref().map(Node::path).transpose()?,
            user: one(user, "farcall", text)?,
            state: one(state, "postgres://farcall@db/farcall", text)?,
            state_ca_files: state_ca
                .iter()
                .flat_map(Node::list)
                .map(|file| file.path())
                .collect::<Result<_, _>>()?,
            state_password_file: password.as_ref().map(Node::path).transpose()?,
        })
    }

    pub(super) fn into_options(self) -> Option<ClusterOptions> {
        let mut options = ClusterOptions::new(&self.urls?);
        options.name = self.name.unwrap_or(options.name);
        options.lease = self.lease.unwrap_or(options.lease);
        options.etcd.ca_files = self.ca_files;
        (options.etcd.certificate, options.etcd.private_key) = (self.certificate, self.private_key);
        let password = std::env::var(CLUSTER_PASSWORD).unwrap_or_default();
        let password = password.trim_end_matches(['\r', '\n']).to_owned();
        options.etcd.credentials = self.user.map(|user| (user, password));
        options.state = self.state.map(|url| PostgresOptions {
            url,
            ca_files: self.state_ca_files,
            password: std::env::var(STATE_PASSWORD).ok(),
            password_file: self.state_password_file,
        });
        Some(options)
    }
}

/// Takes `HOST:PORT`, a URL with those, or a port alone, which is on loopback.
pub fn host_and_port(text: &str) -> Result<String, String> {
    let text = text.trim().trim_end_matches('/');
    let text = text.strip_prefix("http://").or(text.strip_prefix("udp://")).unwrap_or(text);
    match text.rsplit_once(':').unwrap_or(("", text)) {
        _ if text.starts_with("https://") => Err("write HOST:PORT, and add --tls".to_owned()),
        (_, port) if port.parse::<u16>().is_err() => Err("write HOST:PORT, with a port".to_owned()),
        ("", port) => Ok(format!("127.0.0.1:{port}")),
        _ => Ok(text.to_owned()),
    }
}

/// As [`host_and_port`], with the name resolved.
pub fn socket_address(text: &str) -> Result<SocketAddr, String> {
    let mut found = host_and_port(text)?.to_socket_addrs().map_err(|why| why.to_string())?;
    found.next().ok_or_else(|| "that name has no address".to_owned())
}

/// Takes `HOST`, `HOST:PORT`, either as an `rmi://` URL, or a port alone, which is on loopback.
pub fn java_address(text: &str) -> Result<(String, Option<u16>), String> {
    let text = text.trim().trim_start_matches("rmi:").trim_matches('/');
    if let Ok(port) = text.trim_start_matches(':').parse() {
        return Ok(("127.0.0.1".to_owned(), Some(port)));
    }
    match text.parse().map_err(|error: Error| error.message().to_owned())? {
        Address::Tcp { host, port } => {
            Ok((host, text.ends_with(&format!(":{port}")).then_some(port)))
        }
        _ => Err("write HOST:PORT".to_owned()),
    }
}

/// As [`java_address`], which `rmi+tls://` or `rmi+plain://` may precede.
pub fn java_port(text: &str) -> Result<JavaPort, String> {
    match text.trim().split_once(':') {
        Some(("rmi+tls", rest)) => Ok((java_address(rest)?, Some(true))),
        Some(("rmi+plain", rest)) => Ok((java_address(rest)?, Some(false))),
        _ => Ok((java_address(text)?, None)),
    }
}

/// Takes `loopback`, an address, a network, or `cert:NAME`.
pub fn java_binder(text: &str) -> Result<String, String> {
    let text = text.trim();
    let is_name = text.strip_prefix("cert:").is_some_and(|name| !name.is_empty());
    match text.parse::<IpAddr>().map(ipnet::IpNet::from).or_else(|_| text.parse::<ipnet::IpNet>()) {
        Ok(network) => Ok(network.to_string()),
        Err(_) if is_name || text == "loopback" => Ok(text.to_owned()),
        Err(_) => Err("write a network such as 10.0.0.0/8, or cert:NAME".to_owned()),
    }
}

/// As [`java_address`], for an address that clients are to dial.
pub fn advertised_java_address(text: &str) -> Result<(String, Option<u16>), String> {
    let (host, port) = java_address(text)?;
    if port == Some(0) || host.parse().is_ok_and(|ip: IpAddr| ip.is_unspecified()) {
        return Err(
            "no client can dial that; write the HOST or HOST:PORT that they reach".to_owned()
        );
    }
    Ok((host, port))
}

fn ip<T: FromStr>(text: &str) -> Result<T, String> {
    text.trim().parse().map_err(|_| "write an IP address, with no port".to_owned())
}

fn one<T>(
    node: Option<Node<'_>>,
    example: &str,
    parse: impl Fn(&str) -> Result<T, String>,
) -> Result<Option<T>, Mistake> {
    let Some(node) = node else { return Ok(None) };
    let (key, text) = (node.key(), node.text(&format!("{} = \"{example}\"", node.key()))?);
    let mistake = |why| Mistake::new(format!("`{key}` cannot be `{text}`")).help(why);
    parse(&text).map(Some).map_err(|why| node.locate(mistake(why)))
}

fn many<T>(
    node: Option<Node<'_>>,
    example: &str,
    parse: impl Fn(&str) -> Result<T, String>,
) -> Result<Vec<T>, Mistake> {
    let items = node.iter().flat_map(Node::list);
    items.filter_map(|item| one(Some(item), example, &parse).transpose()).collect()
}
