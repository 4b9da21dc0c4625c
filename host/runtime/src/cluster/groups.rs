//! Keeps groups' settings in etcd, so that what one host is configured with applies on every host.

use std::{collections::HashSet, time::Duration};

use farcall_wire::{ErrorKind, Result};
use serde::{Deserialize, Serialize};

use super::Cluster;
use crate::{
    base::GroupName,
    policy::Policy,
    registry::record::to_json,
    store::{Entry, Store as _, Write},
    tenant::{
        PublicKey,
        groups::{Budgets, Group},
    },
};

pub(super) const GROUPS: &str = "group/";

#[derive(Serialize, Deserialize)]
struct Record {
    /// The ceiling policy, as TOML.
    ceiling: Option<String>,
    process: bool,
    compile_time: Option<Duration>,
    compile_memory: Option<u64>,
    trusted_keys: Vec<Vec<u8>>,
    /// The budgets for memory, code, state, messages and log.
    sizes: [Option<u64>; 5],
    /// The budgets for instances, services and CPU.
    counts: [Option<usize>; 3],
    mappings: Option<usize>,
    descriptors: Option<usize>,
    compiled: Option<u64>,
    grants: Option<u64>,
}

impl Cluster {
    /// Stores these settings. A group with the default ones has no record.
    pub(crate) async fn share_groups(&self, groups: Vec<(GroupName, Group)>) -> Result<()> {
        let write = |(name, group): (GroupName, Group)| match group == Group::default() {
            true => Write::delete(format!("{GROUPS}{name}")),
            false => Write::put(format!("{GROUPS}{name}"), to_json(&Record::of(&group))),
        };
        for some in groups.chunks(64) {
            _ = self.store.commit(Vec::new(), some.iter().cloned().map(write).collect()).await?;
        }
        Ok(())
    }

    pub(super) async fn load_groups(&self) -> Result<()> {
        let rows = self.store.range(GROUPS.as_bytes(), None, usize::MAX).await?;
        let host = self.host()?;
        let mut gone: HashSet<_> = host.groups.names().into_iter().collect();
        for row in &rows {
            let name = String::from_utf8_lossy(&row.key[GROUPS.len()..]).parse()?;
            gone.remove(&name);
            host.registry.set_group(name, Record::read(row)?);
        }
        gone.into_iter().for_each(|name| host.registry.set_group(name, Group::default()));
        Ok(())
    }

    pub(super) async fn load_group(&self, name: &str) -> Result<()> {
        let row = self.store.get(format!("{GROUPS}{name}").as_bytes()).await?;
        let group = row.as_ref().map(Record::read).transpose()?;
        self.registry()?.set_group(name.parse()?, group.unwrap_or_default());
        Ok(())
    }
}

impl Record {
    fn of(
        Group { ceiling, budgets, process, trusted_keys, compile_time, compile_memory }: &Group,
    ) -> Self {
        let Budgets {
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
        } = *budgets;
        Self {
            ceiling: ceiling.as_ref().map(Policy::to_toml),
            process: *process,
            compile_time: *compile_time,
            compile_memory: *compile_memory,
            trusted_keys: trusted_keys.iter().map(PublicKey::to_bytes).collect(),
            sizes: [memory, code, state, messages, log],
            counts: [instances, services, cpu],
            mappings,
            descriptors,
            compiled,
            grants,
        }
    }

    fn read(row: &Entry) -> Result<Group> {
        let read = || -> Result<Group, Box<dyn std::error::Error>> {
            let record: Self = serde_json::from_slice(&row.value)?;
            let [memory, code, state, messages, log] = record.sizes;
            let [instances, services, cpu] = record.counts;
            let keys = record.trusted_keys.iter().map(|key| PublicKey::from_bytes(key));
            Ok(Group {
                ceiling: record.ceiling.as_deref().map(Policy::parse).transpose()?,
                budgets: Budgets {
                    memory,
                    instances,
                    services,
                    code,
                    state,
                    messages,
                    log,
                    cpu,
                    mappings: record.mappings,
                    descriptors: record.descriptors,
                    compiled: record.compiled,
                    grants: record.grants,
                },
                process: record.process,
                compile_time: record.compile_time,
                compile_memory: record.compile_memory,
                trusted_keys: keys.collect::<Option<_>>().ok_or("a key is damaged")?,
            })
        };
        read().map_err(|why| {
            ErrorKind::Storage.error(format!("a group's settings in etcd cannot be read: {why}"))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Revision;

    fn read(json: impl Into<bytes::Bytes>) -> Group {
        Record::read(&Entry { key: Vec::new(), value: json.into(), revision: Revision(1) }).unwrap()
    }

    #[test]
    fn named_budgets_are_kept_and_a_record_may_lack_them() {
        let older = r#"{"process":false,"trusted_keys":[],"sizes":[1,2,3,4,5],"counts":[6,7,8]}"#;
        let mut group = read(older);
        assert_eq!((group.budgets.cpu, group.budgets.mappings), (Some(8), None));
        let budgets = &mut group.budgets;
        (budgets.mappings, budgets.descriptors, budgets.compiled) = (Some(9), Some(10), Some(11));
        budgets.grants = Some(12);
        assert_eq!(read(to_json(&Record::of(&group))), group);
    }
}
