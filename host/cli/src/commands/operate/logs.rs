//! `logs`: what a host still has of one service's log, and what is added to it.

use std::time::Duration;

use clap::Args;
use farcall_client::{
    Client,
    hosting::{
        admin::{Line, Lines},
        prelude::*,
    },
};
use farcall_wire::{ErrorKind, Result, Target, text::Escaped};
use serde_json::{Value as Json, json};

use super::{admin_of, timestamp};
use crate::{
    arguments::parsed,
    terminal::{Outcome, Output},
};

const RETRY: Duration = Duration::from_millis(500);

#[derive(Args)]
pub(crate) struct Logs {
    /// NAME, //HOST/NAME or farcall://HOST:PORT/NAME
    #[arg(value_parser = parsed::<Target>)]
    target: Target,
    /// Go on printing lines as they come, also across a restart of the host
    #[arg(short, long)]
    follow: bool,
    /// Only the last N of the lines that are there already
    #[arg(short = 'n', long, value_name = "N")]
    lines: Option<usize>,
}

pub(super) async fn logs(client: &Client, logs: &Logs, output: Output) -> Outcome {
    let Lines { lines, next, .. } = read(client, &logs.target, 0, false).await?;
    print(&lines[lines.len().saturating_sub(logs.lines.unwrap_or(usize::MAX))..], output)?;
    if logs.follow { follow(client, &logs.target, next, output).await } else { Ok(()) }
}

/// Prints the lines after the cursor `after`, until it is dropped or fails.
pub(super) async fn follow(
    client: &Client,
    target: &Target,
    mut after: u64,
    output: Output,
) -> Outcome {
    let mut is_retrying = false;
    loop {
        match read(client, target, after, true).await {
            Ok(Lines { lines, next, gap }) => {
                if gap {
                    tracing::warn!("some lines were pushed out before they could be read");
                }
                print(&lines, output)?;
                (after, is_retrying) = (next, false);
            }
            Err(error) if is_transient(error.kind()) => {
                if !std::mem::replace(&mut is_retrying, true) {
                    tracing::warn!("{}; trying again", error.message());
                }
                tokio::time::sleep(RETRY).await;
            }
            Err(error) => return Err(error.into()),
        }
    }
}

pub(super) async fn read(
    client: &Client,
    target: &Target,
    after: u64,
    wait: bool,
) -> Result<Lines> {
    let (registry, name) = client.registry_of(target)?;
    let (registry, admin) = admin_of(registry)?;
    registry.with_token(admin.logs(name.as_str(), after, wait)).await
}

fn is_transient(kind: ErrorKind) -> bool {
    use ErrorKind::{NoSuchObject, NotBound, Overloaded, UnknownOutcome, Unreachable};
    matches!(kind, NoSuchObject | NotBound | Overloaded | UnknownOutcome | Unreachable)
}

fn print(lines: &[Line], output: Output) -> Outcome {
    match output.json {
        true => output.json_lines(lines.iter().map(to_json)),
        false => output.bytes(lines.iter().map(to_text).collect::<String>().as_bytes()),
    }
}

/// The host says who wrote a line, so a guest cannot pass for it.
pub(super) fn to_text(line: &Line) -> String {
    let (time, level, text) = (timestamp(line.time), Escaped(&line.level), Escaped(&line.text));
    let dropped =
        if line.dropped > 0 { format!(" dropped={}", line.dropped) } else { String::new() };
    let help = line.help.as_ref().map(|help| format!("  help: {}\n", Escaped(help)));
    format!("{time} {level} {}{dropped}: {text}\n{}", source(line), help.unwrap_or_default())
}

pub(super) fn to_json(line: &Line) -> Json {
    json!({
        "time": timestamp(line.time),
        "level": line.level,
        "from": source(line),
        "text": line.text,
        "help": line.help,
        "dropped": line.dropped,
    })
}

fn source(line: &Line) -> &'static str {
    if line.from_guest { "guest" } else { "host" }
}
