//! From a [`Policy`] back to TOML, whole or one line at a time. Every string is quoted here.

use std::{
    fmt,
    fmt::{Display, Write as _},
    path::Path,
};

use super::{Dir, Limits, Policy, SecretSource, ServiceLink, units};

/// Writes a policy as TOML, and leaves out whatever was not given.
pub(super) fn policy(policy: &Policy) -> String {
    let limits = limits(&policy.limits).into_iter().filter(|it| policy.explicit.contains(it.key));
    let env = policy.env.iter().map(|(name, value)| format!("{} = {}", quote(name), quote(value)));
    let tables = [
        ("allow", allow(policy)),
        ("allow.env", env.collect()),
        ("allow.secrets", policy.secrets.iter().map(secret).collect()),
        ("allow.services", policy.services.iter().map(service).collect()),
        ("limits", limits.map(|limit| limit.to_string()).collect()),
    ];
    let tables = tables.iter().filter(|(_, lines)| !lines.is_empty());
    let tables = tables.map(|(name, lines)| format!("[{name}]\n{}\n", lines.join("\n")));
    tables.collect::<Vec<_>>().join("\n")
}

fn allow(policy: &Policy) -> Vec<String> {
    let mut code = quote_all(&policy.code);
    code.extend(policy.code_from_caller.then(|| quote("caller")));
    let lists = [
        ("dirs", policy.dirs.iter().map(dir).collect()),
        ("http", quote_all(&policy.http)),
        ("tcp", quote_all(&policy.tcp)),
        ("code", code),
        ("peers", quote_all(&policy.peers)),
        ("networks", quote_all(&policy.networks)),
        ("domains", quote_all(&policy.domains)),
    ];
    let lists = lists.iter().filter(|(_, items)| !items.is_empty());
    let lists = lists.map(|(key, items)| format!("{key} = [{}]", items.join(", ")));
    let flags = [("state", policy.state), ("missing-imports", policy.missing_imports)];
    let flags = flags.iter().filter(|(_, is_set)| *is_set);
    lists.chain(flags.map(|(key, _)| format!("{key} = true"))).collect()
}

pub(super) fn secret((name, source): (&String, &SecretSource)) -> String {
    match source {
        SecretSource::File(file) => format!("{} = {{ file = {} }}", quote(name), path(file)),
        SecretSource::Env(env) => format!("{} = {{ env = {} }}", quote(name), quote(env)),
        SecretSource::Stored(key) => format!("{} = {{ stored = {} }}", quote(name), quote(key)),
    }
}

pub(super) fn service((name, link): (&String, &ServiceLink)) -> String {
    match link {
        ServiceLink::Target { to, notify: false } => format!("{} = {}", quote(name), quote(to)),
        ServiceLink::Target { to, notify: true } => {
            format!("{} = {{ to = {}, notify = true }}", quote(name), quote(to))
        }
        ServiceLink::Codebase(urls) => {
            format!("{} = {{ codebase = [{}] }}", quote(name), quote_all(urls).join(", "))
        }
    }
}

/// One limit, which prints as its line.
pub(super) struct Limit {
    pub key: &'static str,
    /// The limit as a number, to compare with another limit of the same key.
    pub size: u128,
    value: String,
}

impl Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} = {}", self.key, self.value)
    }
}

pub(super) fn limits(limits: &Limits) -> Vec<Limit> {
    let Limits { memory, call_time, message, queue, concurrency, streams, state, disk, rate } =
        *limits;
    let bytes =
        |key, size: u64| Limit { key, size: size.into(), value: quote(&units::exact_size(size)) };
    let count = |key, count: usize| Limit { key, size: count as u128, value: count.to_string() };
    let time = quote(&units::exact_duration(call_time));
    vec![
        bytes("memory", memory),
        Limit { key: "call-time", size: call_time.as_nanos(), value: time },
        bytes("message", message as u64),
        count("queue", queue),
        count("concurrency", concurrency),
        count("streams", streams),
        bytes("state", state),
        bytes("disk", disk),
        Limit {
            key: "rate",
            size: u128::MAX - rate.map_or(0, |rate| rate.interval().into()),
            value: rate.map_or_else(|| "none".to_owned(), |rate| quote(&rate.to_string())),
        },
    ]
}

/// The lines that would allow what was refused, each a dotted key that can be [pasted](super::pasted):
/// `allow.http = ["https://api.example.com"]`. `None` means that no rule could allow it.
pub(crate) mod line {
    use std::{fmt::Display, net::IpAddr};

    use farcall_wire::Address;

    use super::quote;
    use crate::policy::{Dir, Host, Location, reach::is_named_by, rule::PeerRule};

    /// The help for a refusal that `line` would lift.
    pub(crate) fn help(line: &str) -> String {
        format!("to allow it, add to the policy:  {line}")
    }

    pub(crate) fn dir(dir: &Dir) -> String {
        format!("allow.dirs = [{}]", super::dir(dir))
    }

    pub(crate) fn http(request: &Location) -> String {
        list("http", request.origin())
    }

    /// A lookup has no port yet, so its line allows them all.
    pub(crate) fn tcp(host: &Host, port: Option<u16>) -> String {
        match port {
            Some(port) => list("tcp", format!("{host}:{port}")),
            None => list("tcp", format!("{host}:*")),
        }
    }

    /// The line that lets `host` resolve to `address`, given the `exact` line for that host. The
    /// reader fills in the address, since a tenant must not learn what private names stand for.
    pub(crate) fn reaching(exact: String, host: &Host, address: IpAddr) -> String {
        match is_named_by(host, address) {
            true => exact,
            false => format!(
                "allow = {{ {}, networks = [\"ADDRESS\"] }}  # with its address for ADDRESS",
                exact.trim_start_matches("allow.")
            ),
        }
    }

    pub(crate) fn state() -> String {
        "allow.state = true".to_owned()
    }

    pub(crate) fn code_url(url: &str) -> Option<String> {
        Some(list("code", Location::parse(url)?.narrowest_rule()))
    }

    pub(crate) fn missing_imports() -> String {
        "allow.missing-imports = true".to_owned()
    }

    pub(crate) fn code_from_caller() -> String {
        list("code", "caller")
    }

    pub(crate) fn peer(address: &Address) -> Option<String> {
        Some(list("peers", PeerRule::exactly(address)?))
    }

    /// A Java client listens on a port of its own choosing.
    pub(crate) fn java_peer(host: &Host) -> String {
        list("peers", format!("rmi://{host}:*"))
    }

    pub(crate) fn service(interface: &str) -> String {
        format!("allow.services.{}", service_entry(interface))
    }

    /// As [`service`], without the table.
    pub(crate) fn service_entry(interface: &str) -> String {
        format!("{} = \"farcall://HOST/NAME\"", quote(interface))
    }

    pub(in crate::policy) fn list(key: &str, rule: impl Display) -> String {
        format!("allow.{key} = [{}]", quote(&rule.to_string()))
    }
}

fn dir(dir: &Dir) -> String {
    let write = if dir.write { ", write = true" } else { "" };
    let within = dir.within.as_ref().map(|above| format!(", within = {}", path(above)));
    let within = within.unwrap_or_default();
    format!("{{ host = {}, guest = {}{write}{within} }}", path(&dir.host), quote(&dir.guest))
}

fn path(path: &Path) -> String {
    quote(&path.to_string_lossy())
}

fn quote_all(items: &[impl Display]) -> Vec<String> {
    items.iter().map(|item| quote(&item.to_string())).collect()
}

/// A TOML string on one line, which also serves as a key and is safe in a log.
pub(crate) fn quote(text: &str) -> String {
    let mut quoted = String::from('"');
    for c in text.chars() {
        match c {
            '"' | '\\' => quoted.extend(['\\', c]),
            '\0'..='\x1f'
            | '\x7f'..='\u{9f}'
            | '\u{2028}'..='\u{202e}'
            | '\u{2066}'..='\u{2069}' => {
                let _ = write!(quoted, "\\u{:04X}", u32::from(c));
            }
            _ => quoted.push(c),
        }
    }
    quoted + "\""
}
