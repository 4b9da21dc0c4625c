//! Which imports the capabilities answer, and which policy rule each of them calls for.

use std::collections::BTreeSet;

use farcall_wire::text::Escaped;

use super::{CONCURRENT_VERSION, WASI_VERSION, output, secrets, state};
use crate::policy::line;

type Packages = [(&'static str, &'static [&'static str])];

/// WASI 0.3 has the interfaces of `cli`, `filesystem` and `random` that 0.2 has, and these.
const CONCURRENT_WASI: &Packages = &[
    ("cli", &["types"]),
    ("clocks", &["monotonic-clock", "system-clock", "types"]),
    ("http", &["client", "types"]),
    ("sockets", &["ip-name-lookup", "types"]),
];

const WASI: &Packages = &[
    (
        "cli",
        &[
            "environment",
            "exit",
            "stderr",
            "stdin",
            "stdout",
            "terminal-input",
            "terminal-output",
            "terminal-stderr",
            "terminal-stdin",
            "terminal-stdout",
        ],
    ),
    ("clocks", &["monotonic-clock", "timezone", "wall-clock"]),
    ("filesystem", &["preopens", "types"]),
    ("http", &["outgoing-handler", "types"]),
    ("io", &["error", "poll", "streams"]),
    ("random", &["insecure", "insecure-seed", "random"]),
    (
        "sockets",
        &[
            "instance-network",
            "ip-name-lookup",
            "network",
            "tcp",
            "tcp-create-socket",
            "udp",
            "udp-create-socket",
        ],
    ),
];

/// The start of an import's name, and the table and example of the rule that makes it useful.
const RULES: [(&str, &str, &str); 9] = [
    ("wasi:filesystem/preopens@", "allow", r#"dirs = [{ host = "./data", guest = "/data" }]"#),
    ("wasi:http/outgoing-handler@", "allow", r#"http = ["https://api.example.com"]"#),
    ("wasi:sockets/tcp-create-socket@", "allow", r#"tcp = ["db.internal:5432"]"#),
    ("wasi:http/client@", "allow", r#"http = ["https://api.example.com"]"#),
    ("wasi:sockets/types@", "allow", r#"tcp = ["db.internal:5432"]"#),
    ("wasi:cli/environment@", "allow", r#"env = { NAME = "value" }"#),
    ("wasi:keyvalue/store@", "allow", "state = true"),
    ("farcall:alarms/", "allow", "state = true"),
    ("wasi:config/", "allow.secrets", r#"API_KEY = { file = "/run/secrets/api-key" }"#),
];

/// Whether [`link`](super::link) satisfies the import of this name.
pub(crate) fn provides(import_name: &str) -> bool {
    secrets::INTERFACES.contains(&import_name)
        || output::INTERFACES.contains(&import_name)
        || state::provides(import_name)
        || wasi_interface(import_name).is_some()
}

/// The name under which a linker keeps the interface that is imported by this name.
pub(crate) fn linked_name(import_name: &str) -> String {
    match wasi_interface(import_name) {
        Some((name, version)) => format!("wasi:{name}@{version}"),
        None => import_name.to_owned(),
    }
}

/// The package and interface, such as `io/poll`, and the version that is linked, if the import is one
/// of WASI's.
fn wasi_interface(import_name: &str) -> Option<(&str, &'static str)> {
    let (name, version) = import_name.strip_prefix("wasi:")?.split_once('@')?;
    let ((package, interface), (minor, patch)) = (name.split_once('/')?, version.rsplit_once('.')?);
    let has = |packages: &Packages| {
        packages
            .iter()
            .any(|(known, interfaces)| *known == package && interfaces.contains(&interface))
    };
    let is_in_both = || matches!(package, "cli" | "filesystem" | "random") && has(WASI);
    patch.parse::<u64>().ok()?;
    match minor {
        "0.2" if has(WASI) => Some((name, WASI_VERSION)),
        "0.3" if has(CONCURRENT_WASI) || is_in_both() => Some((name, CONCURRENT_VERSION)),
        _ => None,
    }
}

/// Whether the import is one of WASI 0.3, which only the concurrent engine has.
pub(crate) fn needs_concurrency(import_name: &str) -> bool {
    wasi_interface(import_name).is_some_and(|(_, version)| version == CONCURRENT_VERSION)
}

/// A policy for a component with these imports. Its rules are comments, for a person to fill in:
/// an import shows what a guest could ask for, not what it will.
pub(crate) fn suggest_policy(imports: &[&str]) -> String {
    let is_hosts = |name: &str| {
        provides(name) || name.starts_with("farcall:host/") || name.starts_with("farcall:alarms/")
    };
    let mut lines: Vec<(&str, String)> = Vec::new();
    for (prefix, table, rule) in RULES {
        let is_new = !lines.iter().any(|(_, line)| line == rule);
        if is_new && imports.iter().any(|name| name.starts_with(prefix) && is_hosts(name)) {
            lines.push((table, rule.to_owned()));
        }
    }
    let others = imports.iter().filter(|name| !is_hosts(name));
    let others: BTreeSet<_> = others.filter_map(|name| name.split('@').next()).collect();
    if !others.is_empty() {
        lines.insert(0, ("allow", "missing-imports = true".to_owned()));
    }
    lines.extend(others.into_iter().map(|name| ("allow.services", line::service_entry(name))));
    if lines.is_empty() {
        return "# It needs no policy.\n".to_owned();
    }

    let mut text =
        "# Toolchains import more than a program uses: uncomment only what it needs.".to_owned();
    for rules in lines.chunk_by(|one, next| one.0 == next.0) {
        text += &format!("\n[{}]\n", rules[0].0);
        text.extend(rules.iter().map(|(_, rule)| format!("# {}\n", Escaped(rule))));
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::Policy;

    #[test]
    fn wasi_is_provided_at_any_patch_version() {
        for name in ["wasi:io/poll@0.2.0", "wasi:http/types@0.2.99", "wasi:logging/logging"] {
            assert!(provides(name), "{name}");
        }
        for name in [
            "wasi:io/poll",
            "wasi:io/poll@0.3.0",
            "wasi:io/poll@0.2.0-rc-2023-11-10",
            "wasi:http/incoming-handler@0.2.0",
            "wasi:keyvalue/store@0.1.0",
            "wasi:keyvalue/watcher@0.2.0-draft",
            "acme:io/poll@0.2.0",
        ] {
            assert!(!provides(name), "{name}");
        }
    }

    #[test]
    fn a_suggested_policy_allows_nothing_until_it_is_uncommented() {
        let text = suggest_policy(&[
            "acme:billing/invoices@1.0.0",
            "farcall:host/types@0.1.0",
            "wasi:cli/environment@0.2.3",
            "wasi:config/store@0.2.0-rc.1",
            "wasi:filesystem/preopens@0.2.3",
            "wasi:http/outgoing-handler@0.2.0",
            "wasi:keyvalue/store@0.2.0-draft2",
            "wasi:sockets/tcp-create-socket@0.2.0",
        ]);
        assert_eq!(Policy::parse(&text), Ok(Policy::default()));

        let policy = Policy::parse(&text.replace("\n# ", "\n")).unwrap();
        assert_eq!(Vec::from_iter(policy.services().keys()), ["acme:billing/invoices"]);
        assert_eq!((policy.dirs().len(), policy.env().len(), policy.secrets().len()), (1, 1, 1));
        assert!(policy.allows_state());
        assert!(text.contains("# http = ") && text.contains("# tcp = "), "{text}");
    }

    #[test]
    fn clocks_and_logs_need_no_policy() {
        let imports = ["wasi:clocks/wall-clock@0.2.0", "wasi:logging/logging"];
        assert_eq!(suggest_policy(&imports), "# It needs no policy.\n");
    }
}
