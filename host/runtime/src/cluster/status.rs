//! The cluster as the operator sees it, from what the watch has told this host and what the others answer.

use std::{collections::HashMap, sync::atomic::Ordering::SeqCst};

use farcall_client::hosting::admin as wit;

use farcall_wire::Result;

use super::{Cluster, member_object::wit::Figures};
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

    /// Adds the other hosts' figures to this one's.
    pub(crate) async fn add_others_figures(&self, services: &mut [wit::Service]) {
        let names = Vec::from_iter(services.iter().map(|service| service.name.clone()));
        let places: HashMap<_, _> = names.iter().zip(0..).collect();
        let (answers, silent) = self.ask_all(|stub| stub.read_figures(&names)).await;
        // A service stays `elsewhere` only if its owner has not told of it.
        for service in services.iter_mut().filter(|it| it.state == wit::State::Elsewhere) {
            if service.placement.as_ref().is_none_or(|owner| !silent.contains(owner)) {
                service.state = wit::State::Asleep;
            }
        }
        for figures in answers.into_iter().flatten() {
            if let Some(at) = places.get(&figures.name) {
                add(&mut services[*at], figures);
            }
        }
    }

    /// The figures of those of the services that are in memory.
    pub(super) fn own_figures(&self, names: Vec<String>) -> Result<Vec<Figures>> {
        let registry = self.registry()?;
        let of = |name: String| {
            let activity = &registry.bindings.in_memory(&name.parse().ok()?)?.activity;
            let (calls, latency) = activity.calls();
            Some(Figures {
                name,
                instances: activity.instances.load(SeqCst) as u64,
                memory: activity.memory.used() as u64,
                calls,
                errors: activity.errors.load(SeqCst),
                failing: activity.failing.load(SeqCst),
                buckets: latency.buckets.iter().map(|(_, count)| *count).collect(),
                microseconds: latency.sum,
                last_failure: activity.last_failure().map(|it| (it.time, it.kind, it.message)),
            })
        };
        Ok(names.into_iter().filter_map(of).collect())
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

fn add(service: &mut wit::Service, other: Figures) {
    service.instances += other.instances;
    service.memory += other.memory;
    service.calls += other.calls;
    service.errors += other.errors;
    service.latency.sum += other.microseconds;
    service
        .latency
        .buckets
        .iter_mut()
        .zip(other.buckets)
        .for_each(|((_, count), more)| *count += more);
    let failure =
        other.last_failure.map(|(time, kind, message)| wit::Failure { time, kind, message });
    service.last_failure =
        service.last_failure.take().into_iter().chain(failure).max_by_key(|it| it.time);
    service.state = match service.state {
        _ if service.instances > 0 => wit::State::Running,
        _ if other.failing => wit::State::Failed,
        state => state,
    };
}
