//! The cluster as the operator sees it, from what the watch has told this host.

use std::sync::atomic::Ordering::SeqCst;

use farcall_client::hosting::admin as wit;

use super::Cluster;
use crate::{service::Spec, state::Shard};

impl Cluster {
    pub(crate) fn describe(&self) -> wit::Cluster {
        let (own, view) = (self.session(), self.view.read());
        let hosts = view.members.values().map(|member| wit::Member {
            address: member.address.to_string(),
            shards: view.owners.iter().filter(|owner| **owner == member.id).count() as u32,
            leaving: member.is_leaving(),
            unreachable: member.has_failed.load(SeqCst) && !member.is_connected(),
            is_this: member.id == own.id,
        });
        let mut hosts: Vec<_> = hosts.collect();
        hosts.sort_by(|a, b| a.address.cmp(&b.address));
        wit::Cluster {
            name: self.name.clone(),
            in_touch: own.holds() && self.store.current.holds(),
            hosts,
        }
    }

    pub(crate) fn is_elsewhere(&self, spec: &Spec) -> bool {
        let owner = self.view.read().owners[Shard::of(spec.state, None).0];
        spec.needs_owner() && !spec.is_keyed() && owner != 0 && owner != self.id()
    }

    pub(crate) fn placement(&self, spec: &Spec) -> String {
        let view = self.view.read();
        match view.members.get(&view.owners[Shard::of(spec.state, None).0]) {
            _ if spec.is_keyed() => "by key".to_owned(),
            _ if !spec.needs_owner() => "any host".to_owned(),
            Some(owner) => owner.address.to_string(),
            None => "unplaced".to_owned(),
        }
    }
}
