//! `alarms`, and the part of `status` that tells of schedules and parked alarms.

use clap::Args;
use farcall_client::{
    Client,
    hosting::{
        Registry,
        admin::{Admin, Alarm, AlarmPage, Schedule},
        prelude::*,
    },
};
use farcall_wire::{Error, ErrorKind, Result, Target, text::Escaped};
use serde_json::{Value as Json, json};

use super::{admin_of, count, timestamp};
use crate::{
    arguments::parsed,
    terminal::{Failure, Outcome, Output, table},
};

pub(super) const HELP: &str = "\
Alarms are listed in the order in which they ring. One that has failed 36 times is parked.

Examples:
  farcall alarms carts
  farcall alarms 'carts?key=ada' --json
  farcall alarms carts --retry";

/// The most parked alarms that `status` shows.
const MAX_SHOWN: usize = 10;

#[derive(Args)]
pub(crate) struct Alarms {
    /// NAME or //HOST/NAME. With ?key=K, only that key's
    #[arg(value_parser = parsed::<Target>)]
    target: Target,
    /// Only the parked ones
    #[arg(long)]
    parked: bool,
    /// Have all the service's parked alarms ring again, from their first attempt
    #[arg(long, conflicts_with = "parked")]
    retry: bool,
}

/// What `status` adds to a service's details.
pub(super) struct Timers {
    schedules: Vec<Schedule>,
    parked: Vec<Alarm>,
    has_more: bool,
}

pub(super) async fn alarms(client: &Client, asked: &Alarms, output: Output) -> Outcome {
    let (mut target, mut after, mut is_first) = (asked.target.clone(), None::<Vec<u8>>, true);
    let key = target.key.take();
    let (registry, name) = client.registry_of(&target)?;
    let (registry, admin) = admin_of(registry)?;
    if asked.retry {
        if key.is_some() {
            return Err(Failure::usage(
                "--retry is for all of a service's keys",
                "leave out ?key=",
            ));
        }
        let retried = registry.with_token(admin.retry_alarms(name.as_str())).await?;
        return output.either(
            format!("{} will ring again", count(retried, "alarm")),
            || json!({ "retried": retried }),
        );
    }
    // A page is printed as it comes, since there may be millions.
    loop {
        let page = admin.alarms(name.as_str(), after.as_deref(), asked.parked);
        let AlarmPage { mut alarms, next } = registry.with_token(page).await?;
        alarms.retain(|alarm| key.is_none() || alarm.key == key);
        if output.json {
            alarms.iter().try_for_each(|alarm| output.json_line(&to_json(alarm)))?;
        } else if !alarms.is_empty() {
            let text = to_table(&alarms);
            let skipped = usize::from(!std::mem::take(&mut is_first));
            output.either(Vec::from_iter(text.lines().skip(skipped)).join("\n"), Json::default)?;
        }
        after = next.filter(|next| Some(next) > after.as_ref());
        if after.is_none() {
            return Ok(());
        }
    }
}

impl Timers {
    pub(super) async fn of(registry: &Registry, admin: &Admin, name: &str) -> Result<Self> {
        let read = async {
            let schedules = registry.with_token(admin.schedules(name)).await?;
            let mut parked = registry.with_token(admin.alarms(name, None, true)).await?.alarms;
            let has_more = parked.len() > MAX_SHOWN;
            parked.truncate(MAX_SHOWN);
            Ok::<_, Error>(Self { schedules, parked, has_more })
        };
        // An older host has neither, and one whose store is away can still tell the rest.
        read.await.or_else(|error| match error.kind() {
            ErrorKind::NoSuchFunction | ErrorKind::Storage => {
                Ok(Self { schedules: Vec::new(), parked: Vec::new(), has_more: false })
            }
            _ => Err(error),
        })
    }

    pub(super) fn to_text(&self) -> String {
        let mut text = String::new();
        for Schedule { text: schedule, next_run, last_run, last_outcome } in &self.schedules {
            text += &format!("{:<14}{}\n", "schedule", Escaped(schedule));
            let is_running = last_run.is_some() && last_outcome.is_none();
            text.extend(
                next_run
                    .filter(|_| !is_running)
                    .map(|time| format!("{:<14}{}\n", "  next run", timestamp(time))),
            );
            let outcome = Escaped(last_outcome.as_deref().unwrap_or("running"));
            text.extend(
                last_run.map(|time| format!("{:<14}{} {outcome}\n", "  last run", timestamp(time))),
            );
        }
        if !self.parked.is_empty() {
            text += "parked alarms\n";
            text.extend(to_table(&self.parked).lines().map(|line| format!("  {line}\n")));
            text.extend(
                self.has_more.then_some("  and more, which `farcall alarms --parked` lists\n"),
            );
        }
        text
    }

    pub(super) fn add_to(&self, mut details: Json) -> Json {
        let schedule = |it: &Schedule| {
            let (next, last) = (it.next_run.map(timestamp), it.last_run.map(timestamp));
            json!({ "schedule": it.text, "next-run": next, "last-run": last, "last-outcome": it.last_outcome })
        };
        details["schedules"] = self.schedules.iter().map(schedule).collect();
        details["parked-alarms"] = self.parked.iter().map(to_json).collect();
        details
    }
}

fn to_table(alarms: &[Alarm]) -> String {
    let or_dash = |text: &Option<String>| text.clone().unwrap_or_else(|| "-".to_owned());
    let rows = alarms.iter().map(|it| {
        let next = it.next.map_or("parked".to_owned(), timestamp);
        [
            next,
            or_dash(&it.key),
            it.name.clone(),
            it.failures.to_string(),
            or_dash(&it.last_failure),
        ]
    });
    table(["RINGS", "KEY", "NAME", "FAILURES", "LAST FAILURE"], rows)
}

fn to_json(alarm: &Alarm) -> Json {
    json!({
        "key": alarm.key,
        "name": alarm.name,
        "due": timestamp(alarm.due),
        "next": alarm.next.map(timestamp),
        "payload-size": alarm.payload_size,
        "failures": alarm.failures,
        "last-failure": alarm.last_failure,
    })
}
