//! What the operator decides for one group, and how a config file says it.

use std::time::Duration;

use super::Budgets;
use crate::{
    base::GroupName,
    policy,
    policy::{Mistake, Policy, node::Node},
    tenant::PublicKey,
};

pub(crate) const KEYS: [&str; 7] =
    ["allow", "limits", "budget", "process", "trusted-keys", "compile-time", "compile-memory"];

/// The settings of a group. Start from `default()` or from a ceiling, and set fields.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Group {
    /// The most that its services' policies may ask for. With none they may ask for nothing,
    /// except in the group `default`, where they may ask for anything.
    pub ceiling: Option<Policy>,
    /// What all its services together may use.
    pub budgets: Budgets,
    /// Whether its guests run in a process of their own. It takes
    /// [`HostOptions::worker`](crate::HostOptions::worker).
    pub process: bool,
    /// If there are any, it runs only code that one of them has signed: services, the code that
    /// they link, and parcels.
    pub trusted_keys: Vec<PublicKey>,
    /// Processor time for compiling one component. 10 minutes if not set. It takes
    /// [`HostOptions::worker`](crate::HostOptions::worker).
    pub compile_time: Option<Duration>,
    /// Bytes of memory for compiling one component. 2 GiB if not set.
    pub compile_memory: Option<u64>,
}

impl From<Policy> for Group {
    fn from(ceiling: Policy) -> Self {
        Self { ceiling: Some(ceiling), ..Self::default() }
    }
}

/// One `[group.NAME]` table.
pub(crate) fn read(table: Node<'_>) -> Result<(String, Group), Mistake> {
    table.key().parse::<GroupName>().map_err(|error| table.locate_key(Mistake::from(&error)))?;
    let [allow, limits, budget, process, trusted_keys, compile_time, compile_memory] =
        table.fields(KEYS, "[group.NAME]")?;
    let has_ceiling = allow.is_some() || limits.is_some();
    let group = Group {
        ceiling: has_ceiling.then(|| policy::read(allow, limits)).transpose()?,
        budgets: budget.map(Budgets::read).transpose()?.unwrap_or_default(),
        process: process.map_or(Ok(false), |flag| flag.boolean())?,
        trusted_keys: trusted_keys.as_ref().map_or(Ok(Vec::new()), keys)?,
        compile_time: compile_time.map(|time| time.duration()).transpose()?,
        compile_memory: compile_memory.map(|size| size.size(1 << 20..=1 << 40)).transpose()?,
    };
    Ok((table.key().to_owned(), group))
}

/// An empty list is a mistake: it reads as "trust nobody", and would mean the opposite.
fn keys(node: &Node<'_>) -> Result<Vec<PublicKey>, Mistake> {
    let key = |file: &Node<'_>| {
        PublicKey::from_file(file.path()?).map_err(|error| file.locate(Mistake::from(&error)))
    };
    match node.list().as_slice() {
        [] => Err(node.expected("one file or more", r#"trusted-keys = ["./release.key.pub"]"#)),
        files => files.iter().map(key).collect(),
    }
}
