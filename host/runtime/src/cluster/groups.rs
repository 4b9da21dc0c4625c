//! Keeps configured groups in etcd, so that what one host's config file says applies on every host.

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
        groups::{Budgets, Group, read::Origin},
    },
};

pub(super) const GROUPS: &str = "group/";

#[derive(Serialize, Deserialize)]
struct Record {
    /// Its table, as TOML. farcall 0.1.0 writes none.
    settings: Option<String>,
    #[serde(flatten)]
    first_format: FirstFormat,
}

/// What farcall 0.1.0 reads and writes. It gets no new field.
#[derive(Serialize, Deserialize)]
struct FirstFormat {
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
}

impl Cluster {
    /// Stores these settings. `None` is for a group that is no longer configured.
    pub(crate) async fn share_groups(&self, groups: Vec<(GroupName, Option<Group>)>) -> Result<()> {
        let write = |(name, group): &(GroupName, Option<Group>)| match group {
            Some(group) => Write::put(format!("{GROUPS}{name}"), to_json(&Record::of(group))),
            None => Write::delete(format!("{GROUPS}{name}")),
        };
        for some in groups.chunks(64) {
            _ = self.store.commit(Vec::new(), some.iter().map(write).collect()).await?;
        }
        Ok(())
    }

    pub(super) async fn load_groups(&self) -> Result<()> {
        let rows = self.store.range(GROUPS.as_bytes(), None, usize::MAX).await?;
        let host = self.host()?;
        let known = host.groups.page(None, usize::MAX).into_iter();
        let mut gone: HashSet<_> =
            known.filter(|(_, it)| it.configured.is_some()).map(|(name, _)| name).collect();
        for row in &rows {
            let name = String::from_utf8_lossy(&row.key[GROUPS.len()..]).parse()?;
            gone.remove(&name);
            host.registry.groups.configure(&name, Some(Record::read(row)?));
        }
        gone.iter().for_each(|name| host.registry.groups.configure(name, None));
        Ok(())
    }

    pub(super) async fn load_group(&self, name: &str) -> Result<()> {
        let row = self.store.get(format!("{GROUPS}{name}").as_bytes()).await?;
        let group = row.as_ref().map(Record::read).transpose()?;
        self.registry()?.groups.configure(&name.parse()?, group);
        Ok(())
    }
}

impl Record {
    fn of(group: &Group) -> Self {
        let Budgets { memory, instances, services, code, state, messages, log, cpu, .. } =
            group.budgets;
        let first_format = FirstFormat {
            ceiling: group.ceiling.as_ref().map(Policy::to_toml),
            process: group.process,
            compile_time: group.compile_time,
            compile_memory: group.compile_memory,
            trusted_keys: group.trusted_keys.iter().map(PublicKey::to_bytes).collect(),
            sizes: [memory, code, state, messages, log],
            counts: [instances, services, cpu],
        };
        Self { settings: Some(group.to_toml()), first_format }
    }

    fn read(row: &Entry) -> Result<Group> {
        let read = || -> Result<Group, Box<dyn std::error::Error>> {
            let Self { settings, first_format: old } = serde_json::from_slice(&row.value)?;
            if let Some(text) = settings {
                return Ok(Group::parse_from(&text, Origin::Store)?);
            }
            let ([memory, code, state, messages, log], [instances, services, cpu]) =
                (old.sizes, old.counts);
            let keys = old.trusted_keys.iter().map(|key| PublicKey::from_bytes(key));
            Ok(Group {
                ceiling: old.ceiling.as_deref().map(Policy::parse).transpose()?,
                budgets: Budgets {
                    memory,
                    instances,
                    services,
                    code,
                    state,
                    messages,
                    log,
                    cpu,
                    ..Budgets::default()
                },
                process: old.process,
                compile_time: old.compile_time,
                compile_memory: old.compile_memory,
                trusted_keys: keys.collect::<Option<_>>().ok_or("a key is damaged")?,
                ..Group::default()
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
    fn all_settings_are_kept_and_the_first_format_is_still_read_and_written() {
        let older = r#"{"process":false,"trusted_keys":[],"sizes":[1,2,3,4,5],"counts":[6,7,8]}"#;
        let mut group = read(older);
        assert_eq!((group.budgets.cpu, group.budgets.mappings), (Some(8), None));
        (group.budgets.mappings, group.private) = (Some(9), true);
        let json = to_json(&Record::of(&group));
        assert_eq!(
            serde_json::from_slice::<FirstFormat>(&json).unwrap().counts,
            [6, 7, 8].map(Some)
        );
        assert_eq!(read(json), group);
    }
}
