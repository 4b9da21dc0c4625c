//! What all of a group's services together may use.

use super::capacity::{PARTS, POOLS};
use crate::{
    base::{Frequency, GroupName},
    policy::{Mistake, exact_size, node::Node, quote},
};

pub(crate) const KEYS: [&str; 16] = [
    "memory",
    "instances",
    "services",
    "code",
    "state",
    "messages",
    "log",
    "cpu",
    "mappings",
    "descriptors",
    "compiled",
    "grants",
    "rate",
    "requests-out",
    "log-kept",
    "writes",
];

const MAX_SHARES: usize = 1000;

/// A group's budgets. One that is not set has the size given here, except in the group `default`,
/// where it has no bound. On a small host, a default is cut to a quarter of what there is.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Budgets {
    /// Bytes of memory in its instances. 1 GiB.
    pub memory: Option<u64>,
    /// Instances at once. 256.
    pub instances: Option<usize>,
    /// Names that are bound, or whose state is kept. 100.
    pub services: Option<usize>,
    /// Bytes of stored components. 1 GiB.
    pub code: Option<u64>,
    /// Bytes of durable state and stored replies. 1 GiB.
    pub state: Option<u64>,
    /// Bytes of arguments in its queued and running calls. 512 MiB.
    pub messages: Option<u64>,
    /// Bytes that its guests may log each second, with a burst of ten seconds' worth. 64 KiB.
    pub log: Option<u64>,
    /// Its shares of the CPU when groups compete for it, from 1 to 1000. In every group, 1.
    pub cpu: Option<usize>,
    /// Memory mappings of its instances and code. A quarter of those that the host has for guests.
    pub mappings: Option<usize>,
    /// Open files and sockets. A quarter of those that the host has for guests.
    pub descriptors: Option<usize>,
    /// Bytes of compiled code that is loaded, and as many again in the cache on disk. 2 GiB.
    pub compiled: Option<u64>,
    /// Bytes that its services' grants take in the store. 256 MiB.
    pub grants: Option<u64>,
    /// How often its services may be called, by all callers together. No bound.
    pub rate: Option<Frequency>,
    /// How often its guests may make an HTTP request or a TCP connection. No bound.
    pub requests_out: Option<Frequency>,
    /// Bytes of its services' logs that a host keeps on disk. 16 MiB; in the group `default`, 256 MiB.
    pub log_kept: Option<u64>,
    /// Bytes of state that it may write each second, with a burst of 16 seconds' worth. Past it, its calls
    /// wait. 1 MiB where state is in etcd, and elsewhere no bound.
    pub writes: Option<u64>,
}

impl Budgets {
    /// These budgets, with a tenant's defaults where nothing is set.
    pub(super) fn for_tenant(&self, max_instances: usize) -> Self {
        let in_memory = |bytes: u64| Some(bytes.min(POOLS.memory / PARTS as u64));
        Self {
            memory: self.memory.or(in_memory(1 << 30)),
            instances: self.instances.or(Some((max_instances / PARTS).clamp(1, 256))),
            services: self.services.or(Some(100)),
            code: self.code.or(Some(1 << 30)),
            state: self.state.or(Some(1 << 30)),
            messages: self.messages.or(Some(512 << 20)),
            log: self.log.or(Some(64 << 10)),
            cpu: self.cpu,
            mappings: self.mappings.or(Some(POOLS.tenant_mappings())),
            descriptors: self.descriptors.or(Some(POOLS.descriptors.limit() / PARTS)),
            compiled: self.compiled.or(in_memory(2 << 30)),
            grants: self.grants.or(Some(256 << 20)),
            rate: self.rate,
            requests_out: self.requests_out,
            log_kept: self.log_kept.or(Some(16 << 20)),
            writes: self.writes,
        }
    }

    pub(crate) fn shares(&self) -> u64 {
        self.cpu.unwrap_or(1).clamp(1, MAX_SHARES) as u64
    }

    /// Each key of its table, with the value in TOML if it is set.
    pub(super) fn to_toml(&self) -> Vec<(&'static str, Option<String>)> {
        let size = |bytes: Option<u64>| bytes.map(|bytes| quote(&exact_size(bytes)));
        let count = |count: Option<usize>| count.map(|count| count.to_string());
        let rate = |rate: Option<Frequency>| rate.map(|rate| quote(&rate.to_string()));
        let values: [_; KEYS.len()] = [
            size(self.memory),
            count(self.instances),
            count(self.services),
            size(self.code),
            size(self.state),
            size(self.messages),
            size(self.log),
            count(self.cpu),
            count(self.mappings),
            count(self.descriptors),
            size(self.compiled),
            size(self.grants),
            rate(self.rate),
            rate(self.requests_out),
            size(self.log_kept),
            size(self.writes),
        ];
        KEYS.into_iter().zip(values).collect()
    }

    /// A `[group.NAME.budget]` table.
    pub(super) fn read(table: Node<'_>) -> Result<Self, Mistake> {
        let [
            memory,
            instances,
            services,
            code,
            state,
            messages,
            log,
            cpu,
            mappings,
            descriptors,
            compiled,
            grants,
            rate,
            requests_out,
            log_kept,
            writes,
        ] = table.fields(KEYS, "[group.NAME.budget]")?;
        let size = |node: Option<Node<'_>>| node.map(|node| node.size(0..=1 << 50)).transpose();
        let count =
            |node: Option<Node<'_>>| node.map(|node| node.count(0..=100_000_000)).transpose();
        Ok(Self {
            memory: size(memory)?,
            instances: count(instances)?,
            services: count(services)?,
            code: size(code)?,
            state: size(state)?,
            messages: size(messages)?,
            log: size(log)?,
            cpu: cpu.map(|shares| shares.count(1..=MAX_SHARES)).transpose()?,
            mappings: count(mappings)?,
            descriptors: count(descriptors)?,
            compiled: size(compiled)?,
            grants: size(grants)?,
            rate: rate.map(|node| node.frequency()).transpose()?,
            requests_out: requests_out.map(|node| node.frequency()).transpose()?,
            log_kept: size(log_kept)?,
            writes: writes.map(|node| node.size(1..=1 << 50)).transpose()?,
        })
    }
}

/// The help for a refusal by the budget `key`.
pub(crate) fn help(group: &GroupName, key: &str, otherwise: &str) -> String {
    let in_config = format!("[group.{}.budget]", group.toml_key());
    let in_file = format!("[budget] for `farcall group set {group}`");
    format!("{otherwise}; or the operator raises `{key}` under {in_config}, or {in_file}")
}
