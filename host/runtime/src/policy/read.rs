//! From a policy's TOML to a [`Policy`]. Nothing is skipped: what is not understood is an error.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Component, Path, PathBuf},
};

use farcall_wire::Address;

use super::{
    Dir, Limits, Mistake, Policy, SecretSource, ServiceLink,
    document::Layout,
    node::Node,
    rule::{Endpoint, PeerRule, UrlRule, parse_network},
};
use crate::base::names::check_secret_name;

pub(crate) const ALLOW: [&str; 12] = [
    "dirs",
    "http",
    "tcp",
    "env",
    "state",
    "code",
    "peers",
    "networks",
    "domains",
    "secrets",
    "services",
    "missing-imports",
];
pub(crate) const LIMITS: [&str; 9] =
    ["memory", "call-time", "message", "queue", "concurrency", "streams", "state", "disk", "rate"];

pub(super) const LAYOUT: Layout =
    Layout { kind: "policy", tables: &[("allow", &ALLOW), ("limits", &LIMITS)] };

pub(crate) fn policy(root: Node<'_>) -> Result<Policy, Mistake> {
    let [allow, limits] = root.fields(["allow", "limits"], "[allow]")?;
    tables(allow, limits)
}

/// A policy from its two tables, wherever a file has them.
pub(crate) fn tables(allow: Option<Node<'_>>, limits: Option<Node<'_>>) -> Result<Policy, Mistake> {
    let mut policy = allow.map(allowances).transpose()?.unwrap_or_default();
    if let Some(table) = limits {
        let given = LIMITS.into_iter().zip(table.fields(LIMITS, "[limits]")?);
        policy.explicit = given.filter_map(|(key, node)| node.map(|_| key)).collect();
        policy.limits = self::limits(table)?;
    }
    Ok(policy)
}

fn allowances(table: Node<'_>) -> Result<Policy, Mistake> {
    let [dirs, http, tcp, env, state, code, peers, networks, domains, secrets, services, missing] =
        table.fields(ALLOW, "[allow]")?;
    let is_caller = |node: &Node<'_>| {
        node.value().as_str().is_some_and(|text| text.trim().eq_ignore_ascii_case("caller"))
    };
    let (callers, code): (Vec<_>, Vec<_>) = items(code).into_iter().partition(is_caller);
    Ok(Policy {
        dirs: folders(items(dirs))?,
        http: rules(items(http), "https://api.example.com", UrlRule::for_http)?,
        tcp: rules(items(tcp), "db.internal:5432", Endpoint::for_tcp)?,
        env: named(env, "env = { MODE = \"live\" }", variable)?,
        state: state.map_or(Ok(false), |state| state.boolean())?,
        missing_imports: missing.map_or(Ok(false), |missing| missing.boolean())?,
        code: rules(code, "https://plugins.example.com/", UrlRule::for_code)?,
        code_from_caller: !callers.is_empty(),
        peers: items(peers).iter().map(peer).collect::<Result<_, _>>()?,
        networks: rules(items(networks), "10.1.0.0/16", parse_network)?,
        domains: rules(items(domains), "shop.example.com", super::domain::parse_rule)?,
        secrets: named(secrets, "[allow.secrets]", secret)?,
        services: named(services, "[allow.services]", service)?,
        limits: Limits::default(),
        explicit: BTreeSet::new(),
    })
}

fn limits(table: Node<'_>) -> Result<Limits, Mistake> {
    const WASM_PAGE: u64 = 64 << 10;
    let [memory, call_time, message, queue, concurrency, streams, state, disk, rate] =
        table.fields(LIMITS, "[limits]")?;
    let default = Limits::default();
    Ok(Limits {
        memory: memory.map_or(Ok(default.memory), |node| node.size(WASM_PAGE..=1 << 40))?,
        call_time: call_time.map_or(Ok(default.call_time), |node| node.duration())?,
        message: match message {
            Some(node) => node.size(1..=1 << 30)? as usize,
            None => default.message,
        },
        queue: queue.map_or(Ok(default.queue), |node| node.count(0..=10_000_000))?,
        concurrency: concurrency
            .map_or(Ok(default.concurrency), |node| node.count(1..=1_000_000))?,
        streams: streams.map_or(Ok(default.streams), |node| node.count(0..=1_000_000))?,
        state: state.map_or(Ok(default.state), |node| node.size(1..=1 << 40))?,
        disk: disk.map_or(Ok(default.disk), |node| node.size(1..=1 << 50))?,
        rate: rate.map(|node| node.frequency()).transpose()?,
    })
}

fn folders(nodes: Vec<Node<'_>>) -> Result<Vec<Dir>, Mistake> {
    const EXAMPLE: &str = r#"dirs = [{ host = "./reports", guest = "/data", write = false }]"#;
    let mut dirs: Vec<Dir> = Vec::new();
    for node in nodes {
        let [Some(host), Some(guest), write, within] =
            node.fields(["host", "guest", "write", "within"], EXAMPLE)?
        else {
            return Err(node.expected("given both `host` and `guest`", EXAMPLE));
        };
        let path = match guest.string(EXAMPLE)?.trim() {
            "" => return Err(guest.expected("a path", EXAMPLE)),
            path => path.trim_end_matches(|c: char| c == '/' || c.is_whitespace()),
        };
        let path = if path.is_empty() { "/" } else { path };
        let write = write.map_or(Ok(false), |write| write.boolean())?;
        let host = host.path()?;
        let within = within.map(|within| folder_above(&host, &within)).transpose()?;
        match dirs.iter_mut().find(|dir| dir.guest == path) {
            // The line that a refused write logs names a folder that the policy has.
            Some(same) if same.host == host => {
                same.write |= write;
                same.within = same.within.take().or(within);
            }
            Some(_) => {
                let twice = Mistake::new(format!("two folders are at `{path}`"));
                return Err(guest.locate(twice.help("give each its own `guest` path")));
            }
            None => dirs.push(Dir { host, guest: path.to_owned(), write, within }),
        }
    }
    Ok(dirs)
}

fn folder_above(host: &Path, node: &Node<'_>) -> Result<PathBuf, Mistake> {
    let above = node.path()?;
    match host.strip_prefix(&above).map(|rest| rest.components().next()) {
        Ok(Some(Component::Normal(_))) => Ok(above),
        _ => Err(node.expected("a folder above `host`", r#"host = "/srv/a", within = "/srv""#)),
    }
}

fn variable(node: &Node<'_>) -> Result<String, Mistake> {
    if node.key().contains(['=', '\0']) {
        return Err(node.locate_key(Mistake::new("a variable's name cannot hold `=` or a NUL")));
    }
    node.text("MODE = \"live\"").map_err(|mistake| node.misplaced().unwrap_or(mistake))
}

fn peer(node: &Node<'_>) -> Result<PeerRule, Mistake> {
    let text = node.string(r#"peers = ["farcall://*.internal"]"#)?;
    match PeerRule::parse(text).map_err(|mistake| node.locate(mistake))? {
        PeerRule::Unix(path) => node.absolute(&path).map(PeerRule::Unix),
        rule => Ok(rule),
    }
}

fn secret(node: &Node<'_>) -> Result<SecretSource, Mistake> {
    let name = node.key();
    let example = format!(
        r#"{name} = {{ file = "/run/secrets/key" }}, {{ env = "NAME" }} or {{ stored = "name" }}"#
    );
    if !node.value().is_table() {
        let mistake = Mistake::new("a policy says where a secret is, never what it is");
        let mistake = node.locate_key(mistake.help(format!("write {example}")));
        return Err(node.misplaced().unwrap_or(mistake).redacted());
    }
    match node.fields(["file", "env", "stored"], &example).map_err(Mistake::redacted)? {
        [Some(file), None, None] => file.path().map(SecretSource::File),
        [None, Some(env), None] => match env.string(&example)?.trim() {
            name if name.is_empty() || name.contains(['=', '\0']) || name.starts_with('$') => {
                Err(env.expected("the bare name of an environment variable", &example))
            }
            name => Ok(SecretSource::Env(name.to_owned())),
        },
        [None, None, Some(stored)] => {
            let name = stored.string(&example)?.trim();
            check_secret_name(name).map_err(|error| stored.locate(Mistake::from(&error)))?;
            Ok(SecretSource::Stored(name.to_owned()))
        }
        _ => Err(node.expected("given one of `file`, `env` and `stored`", &example)),
    }
}

fn service(node: &Node<'_>) -> Result<ServiceLink, Mistake> {
    const EXAMPLE: &str = r#""acme:billing/invoices" = "farcall://host/name", { to = "name", notify = true } or { codebase = "URL" }"#;
    if let Some(mistake) = node.misplaced() {
        return Err(mistake);
    }
    let target = |node: &Node<'_>, notify| match node.string(EXAMPLE)?.trim() {
        "" => Err(node.expected("a URL or a service's name", EXAMPLE)),
        to => match Address::split_url(to) {
            Some(Err(error)) => {
                Err(node.locate(Mistake::new(error.message()).help(format!("write {EXAMPLE}"))))
            }
            _ => Ok(ServiceLink::Target { to: to.to_owned(), notify }),
        },
    };
    if !node.value().is_table() {
        return target(node, false);
    }
    match node.fields(["codebase", "to", "notify"], EXAMPLE)? {
        [None, Some(to), notify] => target(&to, notify.map_or(Ok(false), |it| it.boolean())?),
        [Some(_), _, Some(notify)] => Err(notify.locate_key(
            Mistake::new(
                "code that is linked runs within its caller's call, so it takes no notifications",
            )
            .help("bind it as a service, and link to that with `to`"),
        )),
        [Some(urls), None, None] if !urls.list().is_empty() => {
            urls.list().iter().map(codebase).collect::<Result<_, _>>().map(ServiceLink::Codebase)
        }
        _ => Err(node.expected("given a `codebase`, or else a `to`", EXAMPLE)),
    }
}

fn codebase(node: &Node<'_>) -> Result<String, Mistake> {
    let text = node.string(r#"codebase = "oci://example.com/rules:2""#)?;
    // A scheme of one letter is a Windows drive.
    let is_url = text.trim().split_once(":/").is_some_and(|(scheme, _)| {
        scheme.len() > 1 && scheme.chars().all(|c| c.is_ascii_alphanumeric() || c == '+')
    });
    if is_url {
        return Ok(text.trim().to_owned());
    }
    Ok(node.absolute(Path::new(text))?.display().to_string())
}

fn items(list: Option<Node<'_>>) -> Vec<Node<'_>> {
    list.map(|list| list.list()).unwrap_or_default()
}

fn rules<T>(
    nodes: Vec<Node<'_>>,
    example: &str,
    parse: fn(&str) -> Result<T, Mistake>,
) -> Result<Vec<T>, Mistake> {
    let rule = |node: &Node<'_>| {
        let text = node.string(&format!("{} = [\"{example}\"]", node.key()))?;
        parse(text).map_err(|mistake| node.locate(mistake))
    };
    nodes.iter().map(rule).collect()
}

fn named<T>(
    table: Option<Node<'_>>,
    example: &str,
    read: fn(&Node<'_>) -> Result<T, Mistake>,
) -> Result<BTreeMap<String, T>, Mistake> {
    let entry = |node: &Node<'_>| match node.key() {
        "" => Err(node.locate_key(Mistake::new("a name cannot be empty"))),
        name => Ok((name.to_owned(), read(node)?)),
    };
    table.map_or(Ok(Vec::new()), |table| table.entries(example))?.iter().map(entry).collect()
}
