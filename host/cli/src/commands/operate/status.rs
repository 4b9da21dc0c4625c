//! `status`: every service in a table, or one in full.

use std::{fmt::Write as _, time::Duration};

use clap::Args;
use farcall_client::{
    Client,
    hosting::{
        admin::{Cluster, Description, Service, State},
        prelude::*,
    },
};
use farcall_wire::{
    Address, Target,
    text::{Escaped, Size},
};
use serde_json::{Value as Json, json};

use super::{admin_of, alarms::Timers, count, logs, timestamp};
use crate::{
    arguments::parsed,
    commands::list::SHORT_DIGEST,
    terminal::{Outcome, Output, table},
};

const COLUMNS: [&str; 10] = [
    "NAME",
    "STATE",
    "MODE",
    "GROUP",
    "CODE",
    "INSTANCES",
    "MEMORY",
    "CALLS",
    "ERRORS",
    "LAST FAILURE",
];
const SHORT_FAILURE: usize = 60;

#[derive(Args)]
pub(crate) struct Status {
    /// A service, as NAME or //HOST/NAME; or a host, as //HOST or HOST:PORT
    #[arg(value_name = "TARGET|HOST", value_parser = subject)]
    subject: Option<Subject>,
    /// Only the services whose names begin with this
    #[arg(long, value_name = "TEXT", default_value = "", hide_default_value = true)]
    prefix: String,
}

#[derive(Clone)]
enum Subject {
    Host(Address),
    Service(Target),
}

pub(super) async fn status(client: &Client, status: Status, output: Output) -> Outcome {
    match status.subject {
        None => of_host(client, None, &status.prefix, output).await,
        Some(Subject::Host(host)) => of_host(client, Some(&host), &status.prefix, output).await,
        Some(Subject::Service(target)) => {
            let (registry, name) = client.registry_of(&target)?;
            let (registry, admin) = admin_of(registry)?;
            let details = registry.with_token(admin.details(name.as_str())).await?;
            let timers = Timers::of(&registry, &admin, name.as_str()).await?;
            output.either(details_text(&details) + &timers.to_text(), || {
                timers.add_to(details_json(&details))
            })
        }
    }
}

async fn of_host(client: &Client, host: Option<&Address>, prefix: &str, output: Output) -> Outcome {
    let (registry, admin) = admin_of(client.registry(host)?)?;
    let overview = registry.with_token(admin.host()).await?;
    let (mut services, mut after) = (Vec::new(), String::new());
    loop {
        let page = registry.with_token(admin.status(prefix, &after, false)).await?;
        services.extend(page.services);
        let Some(next) = page.next.filter(|next| *next > after) else { break };
        after = next;
    }
    let started = timestamp(overview.started);
    let text = format!(
        "farcall {}, up since {started}: {}, {}{}\n{}{}",
        Escaped(&overview.version),
        count(services.len() as u64, "service"),
        count(overview.instances, "instance"),
        overview.memory.map(|bytes| format!(", {}", Size(bytes))).unwrap_or_default(),
        overview.cluster.as_ref().map(hosts).unwrap_or_default(),
        match &overview.cluster {
            _ if services.is_empty() => String::new(),
            Some(_) => table(
                with_placement(COLUMNS, "PLACEMENT"),
                services
                    .iter()
                    .map(|it| with_placement(row(it), it.placement.clone().unwrap_or_default()))
            ),
            None => table(COLUMNS, services.iter().map(row)),
        },
    );
    output.either(text, || {
        json!({
            "version": overview.version,
            "started": started,
            "memory": overview.memory,
            "instances": overview.instances,
            "cluster": overview.cluster.as_ref().map(cluster_json),
            "services": Vec::from_iter(services.iter().map(service_json)),
        })
    })
}

fn hosts(Cluster { name, in_touch, hosts }: &Cluster) -> String {
    let rows = hosts.iter().map(|host| {
        let state = match (host.leaving, host.unreachable) {
            (true, _) => "leaving",
            (_, true) => "unreachable",
            _ => "serving",
        };
        let state = format!("{state}{}", if host.is_this { " (this host)" } else { "" });
        [host.address.clone(), host.shards.to_string(), state]
    });
    let caveat = if *in_touch { "" } else { ", when this host was last in touch with etcd" };
    let table = table(["HOST", "SHARDS", "STATE"], rows);
    format!(
        "cluster {}: {}{caveat}\n{}\n\n",
        Escaped(name),
        count(hosts.len() as u64, "host"),
        table.trim_end()
    )
}

fn cluster_json(Cluster { name, in_touch, hosts }: &Cluster) -> Json {
    let hosts = hosts.iter().map(|it| json!({ "address": it.address, "shards": it.shards, "leaving": it.leaving, "unreachable": it.unreachable, "this": it.is_this }));
    json!({ "name": name, "in-touch": in_touch, "hosts": Vec::from_iter(hosts) })
}

/// Inserts `placement` after the name.
fn with_placement<T: Clone>(cells: [T; 10], placement: T) -> [T; 11] {
    std::array::from_fn(|at| {
        if at == 1 { &placement } else { &cells[at.saturating_sub(1)] }.clone()
    })
}

fn row(service: &Service) -> [String; 10] {
    let failure = service.last_failure.as_ref().map(|it| format!("{}: {}", it.kind, it.message));
    [
        service.name.clone(),
        state(service).to_owned(),
        service.mode.clone(),
        service.group.clone(),
        service.digest.chars().take(SHORT_DIGEST).collect(),
        service.instances.to_string(),
        if service.memory == 0 { "-".to_owned() } else { Size(service.memory).to_string() },
        service.calls.to_string(),
        service.errors.to_string(),
        failure.map_or("-".to_owned(), |text| text.chars().take(SHORT_FAILURE).collect()),
    ]
}

fn details_text(details: &Description) -> String {
    let Description { service, codebase, interfaces, settings, .. } = details;
    let list = |items: &[String]| Some(items.join(", ")).filter(|text| !text.is_empty());
    let mean = service.latency.sum.checked_div(service.calls).map(Duration::from_micros);
    let mean = mean.map(|mean| format!(", {mean:.1?} on average")).unwrap_or_default();
    let failure = service.last_failure.as_ref();
    let callers = details.callers.as_ref().map_or("anyone".to_owned(), |listed| {
        list(listed).unwrap_or_else(|| "only its owner".to_owned())
    });
    let facts = [
        ("name", Some(service.name.clone())),
        ("state", Some(state(service).to_owned())),
        ("group", Some(service.group.clone())),
        ("callers", Some(callers)),
        ("mode", Some(service.mode.clone())),
        ("placement", service.placement.clone()),
        (
            "idle",
            details
                .idle
                .map(|it| humantime::format_duration(Duration::from_millis(it)).to_string()),
        ),
        ("restart", details.restart.then(|| "true".to_owned())),
        ("code", Some(service.digest.clone())),
        ("previous", details.previous.clone()),
        ("codebase", list(codebase)),
        ("interfaces", list(interfaces)),
        ("settings", list(settings)),
        ("instances", Some(service.instances.to_string())),
        ("memory", Some(Size(service.memory).to_string())),
        ("calls", Some(format!("{}{mean}", service.calls))),
        ("errors", Some(service.errors.to_string())),
        (
            "last failure",
            failure.map(|it| format!("{} {}: {}", timestamp(it.time), it.kind, it.message)),
        ),
    ];
    let mut text = String::new();
    for (label, fact) in facts.iter().filter_map(|(label, fact)| Some((label, fact.as_ref()?))) {
        let _ = writeln!(text, "{label:<14}{}", Escaped(fact));
    }
    let refusals: String = details.refusals.iter().map(logs::to_text).collect();
    for (label, lines) in [("policy", &details.policy), ("refusals", &refusals)] {
        if !lines.trim().is_empty() {
            text += &format!("{label}\n");
            text.extend(lines.lines().map(|line| format!("  {line}\n")));
        }
    }
    text
}

fn service_json(service: &Service) -> Json {
    let failure = service.last_failure.as_ref();
    json!({
        "name": service.name,
        "state": state(service),
        "group": service.group,
        "mode": service.mode,
        "placement": service.placement,
        "digest": service.digest,
        "instances": service.instances,
        "memory": service.memory,
        "calls": service.calls,
        "errors": service.errors,
        "latency": { "buckets": service.latency.buckets, "sum": service.latency.sum },
        "last-failure": failure.map(|it| json!({ "time": timestamp(it.time), "kind": it.kind, "message": it.message })),
    })
}

fn details_json(details: &Description) -> Json {
    let mut json = service_json(&details.service);
    json["codebase"] = json!(details.codebase);
    json["previous"] = json!(details.previous);
    json["interfaces"] = json!(details.interfaces);
    json["policy"] = json!(details.policy);
    json["settings"] = json!(details.settings);
    json["idle"] = json!(details.idle);
    json["restart"] = json!(details.restart);
    json["callers"] = json!(details.callers);
    json["refusals"] = details.refusals.iter().map(logs::to_json).collect();
    json
}

fn state(service: &Service) -> &'static str {
    match service.state {
        State::Asleep => "asleep",
        State::Running => "running",
        State::Failed => "failed",
        State::Elsewhere => "elsewhere",
    }
}

/// A bare word is a name, unless it has a port.
fn subject(text: &str) -> Result<Subject, String> {
    match (parsed::<Target>(text), text.parse()) {
        (Ok(target), Ok(host)) if target.address.is_none() && text.contains(':') => {
            Ok(Subject::Host(host))
        }
        (Err(_), Ok(host)) => Ok(Subject::Host(host)),
        (target, _) => target.map(Subject::Service),
    }
}
