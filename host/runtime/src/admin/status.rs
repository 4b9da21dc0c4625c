//! A running host as an object: `farcall:admin/admin`. A tenant sees only its own services there.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use farcall_client::{Reference, hosting::admin as wit};
use farcall_wire::{Name, Result};

use super::{
    Admin,
    backup::Snapshot,
    object::{AdminApi, AdminObject},
};
use crate::{
    base::{lifecycle::Phase, machine, unix_millis},
    cluster::Cluster,
    registry::{record, record::Stored},
    service::{Activity, Spec},
    tenant::access::Callers,
};

const PAGE: usize = 1000;

pub(super) fn export(admin: &Arc<Admin>) -> Reference {
    AdminObject::open(admin, wit::ID, wit::Admin::export)
}

impl wit::AdminServer for AdminApi {
    async fn host(&self) -> Result<wit::Overview> {
        let (admin, rights) = self.for_viewer()?;
        let mut services = admin.registry.bindings.services();
        services.retain(|it| rights.group().is_none_or(|own| it.version().spec.group == *own));
        let account = rights.group().map(|group| admin.tenants.groups.account(group));
        Ok(wit::Overview {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            started: unix_millis(admin.lifecycle.started),
            cluster: admin.cluster.as_ref().filter(|_| account.is_none()).map(|it| it.describe()),
            memory: account
                .map_or_else(machine::resident_memory, |it| Some(it.memory.used() as u64)),
            instances: services.iter().map(|it| it.activity.instances.load(Relaxed) as u64).sum(),
        })
    }

    async fn status(&self, prefix: String, after: String, in_use: bool) -> Result<wit::Services> {
        let (admin, rights) = self.for_viewer()?;
        let own = rights.prefix();
        let prefix = if own.starts_with(&prefix) { &own } else { &prefix };
        if !prefix.starts_with(&own) {
            rights.check_name(&prefix.parse()?)?;
        }
        let mut page = admin.status(prefix, after.parse().ok(), in_use).await?;
        page.services.retain(|it| rights.group().is_none_or(|own| it.group == **own));
        Ok(page)
    }

    async fn details(&self, name: String) -> Result<wit::Description> {
        let name = name.parse()?;
        self.for_owner(&name).await?.details(&name).await
    }

    async fn alarms(
        &self,
        name: String,
        after: Option<Vec<u8>>,
        parked: bool,
    ) -> Result<wit::AlarmPage> {
        let state = self.state_of(name).await?;
        self.public()?.alarms(state, after, parked).await
    }

    async fn retry_alarms(&self, name: String) -> Result<u64> {
        let state = self.state_of(name.clone()).await?;
        let count = self.public()?.retry_alarms(state).await?;
        self.changed("retry-alarms", &name, &count.to_string());
        Ok(count)
    }

    async fn schedules(&self, name: String) -> Result<Vec<wit::Schedule>> {
        let name = name.parse()?;
        self.for_owner(&name).await?.schedules(&name).await
    }

    async fn logs(&self, name: String, after: u64, wait: bool) -> Result<wit::Lines> {
        self.read_log(&name.parse()?, after, wait).await
    }

    async fn stop(&self) -> Result<()> {
        let lifecycle = self.for_operator()?.lifecycle.clone();
        lifecycle.request_stop()?;
        self.changed("stop", "", "");
        lifecycle.reached(Phase::Stopped).await;
        Ok(())
    }

    async fn backup(&self) -> Result<wit::Snapshot> {
        let admin = self.for_operator()?;
        let snapshot = Snapshot::take(&admin).await?;
        self.changed("backup", "", "");
        Ok(wit::Snapshot::export(snapshot))
    }

    async fn prune(&self, age: u64) -> Result<wit::Pruned> {
        let (admin, rights) = self.for_tenant()?;
        let pruned = admin.pruner.prune(Duration::from_millis(age), rights.group()).await?;
        self.changed("prune", rights.group().map_or("", |group| group), "");
        Ok(pruned)
    }
}

impl Admin {
    async fn status(
        &self,
        prefix: &str,
        after: Option<Name>,
        in_use: bool,
    ) -> Result<wit::Services> {
        // Without etcd, what is in memory is all that can be told.
        let is_cut_off = self.cluster.as_ref().is_some_and(|it| !it.is_in_touch());
        let names = match in_use || is_cut_off {
            true => self.names_in_use(prefix, after.as_ref()),
            false => record::names(&*self.store, prefix, after.as_ref(), PAGE).await?,
        };
        let next = names.get(PAGE - 1).map(Name::to_string);
        let (mut services, cluster) = (Vec::new(), self.cluster.as_deref());
        for name in names {
            if let Some(service) = self.registry.bindings.in_memory(&name) {
                services.push(summary(&service.version().spec, &service.activity, cluster));
            } else if let Some(Stored::Service(_, spec)) = record::read(&*self.store, &name).await?
            {
                services.push(summary(&spec, &Activity::default(), cluster));
            }
        }
        // Metrics ask for those in use, and each host's are added up by whoever collects them.
        if let Some(cluster) = cluster.filter(|_| !in_use && !services.is_empty()) {
            cluster.add_others_figures(&mut services).await;
        }
        Ok(wit::Services { services, next })
    }

    fn names_in_use(&self, prefix: &str, after: Option<&Name>) -> Vec<Name> {
        let services = self.registry.bindings.services();
        let mut names: Vec<_> = services
            .iter()
            .map(|service| service.version().spec.name.clone())
            .filter(|name| name.as_str().starts_with(prefix) && Some(name) > after)
            .collect();
        names.sort();
        names.truncate(PAGE);
        names
    }

    async fn details(&self, name: &Name) -> Result<wit::Description> {
        let service = self.registry.bindings.service(name).await?;
        let previous = record::previous(&*self.store, service.id).await?;
        let spec = &service.version().spec;
        let mut figures = summary(spec, &service.activity, self.cluster.as_deref());
        if let Some(cluster) = &self.cluster {
            cluster.add_others_figures(std::slice::from_mut(&mut figures)).await;
        }
        Ok(wit::Description {
            service: figures,
            codebase: spec.codebase.urls().iter().map(ToString::to_string).collect(),
            previous: previous.map(|previous| previous.digest.to_string()),
            interfaces: spec.interfaces.clone(),
            policy: spec.policy.to_toml(),
            settings: spec.settings.keys().cloned().collect(),
            idle: spec.idle.map(|idle| idle.as_millis().try_into().unwrap_or(u64::MAX)),
            restart: spec.restart,
            callers: self
                .tenants
                .access
                .callers_of(spec.access_list())
                .as_ref()
                .map(Callers::to_strings),
            refusals: self.tenants.logbook.refusals(name, &spec.group),
        })
    }
}

fn summary(spec: &Spec, activity: &Activity, cluster: Option<&Cluster>) -> wit::Service {
    let (instances, (calls, latency)) = (activity.instances.load(Relaxed), activity.calls());
    wit::Service {
        name: spec.name.to_string(),
        state: match instances {
            1.. => wit::State::Running,
            0 if cluster.is_some_and(|cluster| cluster.is_elsewhere(spec)) => wit::State::Elsewhere,
            0 if activity.failing.load(Relaxed) => wit::State::Failed,
            0 => wit::State::Asleep,
        },
        group: spec.group.to_string(),
        mode: spec.mode.to_string(),
        placement: cluster.map(|cluster| cluster.placement(spec)),
        digest: spec.digest.to_string(),
        instances: instances as u64,
        memory: activity.memory.used() as u64,
        calls,
        errors: activity.errors.load(Relaxed),
        latency,
        last_failure: activity.last_failure(),
    }
}
