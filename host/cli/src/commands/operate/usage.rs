//! `usage`: what groups have used, as a table, JSON or CSV.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use clap::{Args, ValueEnum};
use farcall_client::{Client, Usage as Line, UsageBy, UsageOptions};
use farcall_wire::{Address, text::Escaped};
use serde_json::{Map, Value as Json};

use crate::{
    arguments::parsed,
    terminal::{Outcome, Output, table},
};

const HOUR: u64 = 3600;
const FIGURES: [&str; 8] = [
    "calls",
    "errors",
    "cpu-ms",
    "memory-mib-seconds",
    "bytes-in",
    "bytes-out",
    "requests-out",
    "state-bytes",
];

#[derive(Args)]
pub(crate) struct Usage {
    /// The one group to show [default: each that your token may see]
    #[arg(long, value_name = "NAME")]
    group: Option<String>,
    /// From this time on: 2026-03-01, 2026-03-01T09:00Z, today, or a time ago such as 24h
    #[arg(long, value_name = "TIME", value_parser = time)]
    since: Option<SystemTime>,
    /// Up to this time
    #[arg(long, value_name = "TIME", value_parser = time)]
    until: Option<SystemTime>,
    /// Show a line for each of these, within each group
    #[arg(long, value_name = "WHAT", ignore_case = true)]
    by: Option<By>,
    /// Print CSV, with a header
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    /// HOST:PORT or a URL [default: $FARCALL_HOST, or 127.0.0.1:7099]
    #[arg(long, value_parser = parsed::<Address>)]
    host: Option<Address>,
}

#[derive(Clone, Copy, ValueEnum)]
enum By {
    Hour,
    Day,
    Service,
}

pub(super) async fn usage(client: &Client, usage: Usage, output: Output) -> Outcome {
    let Usage { group, since, until, by, csv, host } = usage;
    let is_one_object = group.is_some() && by.is_none();
    let (by, division) = match by {
        Some(By::Hour) => (Some(UsageBy::Hour), Some("hour")),
        Some(By::Day) => (Some(UsageBy::Day), Some("day")),
        Some(By::Service) => (Some(UsageBy::Service), Some("service")),
        None => (None, None),
    };
    let mut options = UsageOptions::default();
    (options.host, options.group, options.since, options.until) = (host, group, since, until);
    options.by = by;
    let lines = client.usage(options).await?;
    if !output.json {
        tell_of_rounding(since, until);
    }

    let header = Vec::from_iter(["group"].into_iter().chain(division).chain(FIGURES));
    let rows = Vec::from_iter(lines.iter().map(|line| cells(line, by)));
    if csv {
        let rows =
            rows.iter().map(|row| Vec::from_iter(row.iter().map(csv_field)).join(",") + "\n");
        return output
            .bytes(format!("{}\n{}", header.join(","), String::from_iter(rows)).as_bytes());
    }
    let object = |row: &Vec<Json>| {
        let fields = header.iter().map(|key| key.to_string()).zip(row.iter().cloned());
        Json::Object(Map::from_iter(fields.skip(is_one_object.into())))
    };
    let titles = Vec::from_iter(header.iter().map(|key| key.to_uppercase()));
    let text =
        table(titles.iter().map(String::as_str), rows.iter().map(|row| row.iter().map(plain)));
    output.either(text, || match &rows[..] {
        [only] if is_one_object => object(only),
        rows => rows.iter().map(object).collect(),
    })
}

fn cells(line: &Line, by: Option<UsageBy>) -> Vec<Json> {
    let start = line.start.map(|start| match by {
        Some(UsageBy::Day) => format!("{:.10}", moment(start)),
        _ => moment(start),
    });
    let names = [line.group.clone()].into_iter().chain(line.service.clone()).chain(start);
    let figures: [Json; FIGURES.len()] = [
        line.calls.into(),
        line.errors.into(),
        line.cpu_ms.into(),
        line.memory_mib_seconds.into(),
        line.bytes_in.into(),
        line.bytes_out.into(),
        line.requests_out.into(),
        line.state_bytes.into(),
    ];
    names.map(Json::from).chain(figures).collect()
}

/// Someone who bills for a part of an hour must know that the next bill would count it again.
fn tell_of_rounding(since: Option<SystemTime>, until: Option<SystemTime>) {
    let seconds = |time: SystemTime| time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
    for (time, edge, is_end) in [(since, "begins", false), (until, "ends", true)] {
        if let Some(time) = time.map(seconds).filter(|time| time % HOUR != 0) {
            let hour = UNIX_EPOCH + Duration::from_secs((time / HOUR + u64::from(is_end)) * HOUR);
            tracing::info!("usage is kept by the hour, so this {edge} at {}", moment(hour));
        }
    }
}

fn moment(time: SystemTime) -> String {
    let millis = time.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis();
    format!("{:.19}Z", super::timestamp(millis.try_into().unwrap_or(u64::MAX)))
}

fn plain(cell: &Json) -> String {
    cell.as_str().map_or_else(|| cell.to_string(), str::to_owned)
}

/// A tenant chooses its services' names, so one that a spreadsheet would run gets a `'` before it.
fn csv_field(cell: &Json) -> String {
    let Some(text) = cell.as_str() else { return cell.to_string() };
    let guard = if text.trim_start().starts_with(['=', '+', '-', '@']) { "'" } else { "" };
    match format!("{guard}{}", Escaped(text)) {
        text if text.contains([',', ';', '"']) => format!("\"{}\"", text.replace('"', "\"\"")),
        text => text,
    }
}

fn time(text: &str) -> Result<SystemTime, String> {
    farcall_runtime::parse_time(text).map_err(|error| error.to_string())
}
