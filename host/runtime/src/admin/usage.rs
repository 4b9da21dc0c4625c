//! What groups have used, as an object: `farcall:usage/usage`. A tenant sees only its own.

use std::{collections::BTreeMap, sync::Arc, time::SystemTime};

use farcall_client::{Reference, hosting::usage as wit};
use farcall_wire::{ErrorKind, Result};

use super::{
    Admin,
    object::{AdminApi, AdminObject},
};
use crate::{
    base::{GroupName, files::blocking},
    tenant::usage::{By, Counts, HOUR_MILLIS, Line, Query},
};

pub(super) fn export(admin: &Arc<Admin>) -> Reference {
    AdminObject::open(admin, wit::ID, wit::Usage::export)
}

impl wit::UsageServer for AdminApi {
    async fn usage(
        &self,
        group: Option<String>,
        since: Option<u64>,
        until: Option<u64>,
        by: Option<wit::Division>,
    ) -> Result<Vec<wit::Line>> {
        let (admin, rights) = self.for_viewer()?;
        let is_of_one = group.is_some() || rights.group().is_some();
        let group = is_of_one.then(|| rights.choose_group(group.as_deref())).transpose()?;
        let (since, until) = (since.unwrap_or(0), until.unwrap_or(u64::MAX));
        if since > until {
            return Err(ErrorKind::TypeMismatch
                .error("the period ends before it begins")
                .with_help("give the earlier time as `since`, and the later as `until`"));
        }
        let by = match by {
            None => By::Group,
            Some(wit::Division::Hour) => By::Hours(1),
            Some(wit::Division::Day) => By::Hours(24),
            Some(wit::Division::Service) => By::Service,
        };
        admin.save_usage(group.as_ref()).await;
        let hours = since / HOUR_MILLIS..until.div_ceil(HOUR_MILLIS);
        let query = Query { group: group.as_deref(), hours, by };
        let mut lines = admin.tenants.usage.report(&query, SystemTime::now()).await?;
        if let (Some(group), By::Group, []) = (&group, by, &lines[..]) {
            lines.push(line_of(group.to_string(), None, Counts::default()));
        }
        Ok(lines.into_iter().map(described).collect())
    }

    async fn counters(&self) -> Result<Vec<wit::Line>> {
        let (admin, rights) = self.for_viewer()?;
        let (ledger, group) = (admin.tenants.usage.clone(), rights.group().cloned());
        // Without etcd, what is in memory is all that can be told.
        let sizes = match admin.cluster.as_ref().is_some_and(|it| !it.is_in_touch()) {
            true => BTreeMap::new(),
            false => ledger.state_sizes(group.as_deref()).await?,
        };
        let mut all: BTreeMap<_, _> =
            sizes.keys().map(|it| (it.clone(), Counts::default())).collect();
        let totals = blocking(move || ledger.totals(group.as_ref())).await.into_iter();
        all.extend(totals.map(|(group, name, counts)| ((group.into(), name.to_string()), counts)));
        let lines = all.into_iter().map(|(owner, counts)| Line {
            state_bytes: sizes.get(&owner).copied().unwrap_or(0),
            ..line_of(owner.0, Some(owner.1), counts)
        });
        Ok(lines.map(described).collect())
    }
}

impl Admin {
    /// A report does not fail with this: what could not be stored shows in a later one.
    async fn save_usage(&self, group: Option<&GroupName>) {
        let elsewhere = async {
            if let Some(cluster) = &self.cluster {
                cluster.save_usage(group.map(|group| &**group)).await;
            }
        };
        _ = tokio::join!(self.state_meter.save_usage(group.cloned()), elsewhere);
    }
}

fn line_of(group: String, service: Option<String>, counts: Counts) -> Line {
    Line { group, service, hour: None, counts, state_bytes: 0 }
}

fn described(Line { group, service, hour, counts, state_bytes }: Line) -> wit::Line {
    wit::Line {
        group,
        service,
        start: hour.map(|hour| hour * HOUR_MILLIS),
        calls: counts.calls,
        errors: counts.errors,
        cpu_ms: (counts.cpu_ns / 1000) as f64 / 1e3,
        memory_mib_seconds: (counts.memory_kib_seconds as f64 / 1.024).round() / 1e3,
        bytes_in: counts.bytes_in,
        bytes_out: counts.bytes_out,
        requests_out: counts.requests_out,
        state_bytes,
    }
}
