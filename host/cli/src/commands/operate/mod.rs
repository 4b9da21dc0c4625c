//! The commands for running a host, other than `serve`.

mod alarms;
mod build;
mod dev;
mod logs;
mod status;
mod usage;

use std::{
    io,
    path::PathBuf,
    time::{Duration, SystemTime},
};

use clap::{Subcommand, ValueHint};
use farcall_client::{
    Client,
    hosting::{
        Registry,
        admin::{Admin, ID},
        prelude::*,
    },
};
use farcall_runtime::{Config, Host, HostOptions, Operator};
use farcall_wire::{Address, Result, text::Size};
use serde_json::json;

use super::{serve::data_folder, system::Signals};
use crate::{
    arguments::{duration, parsed},
    code::cache_folder,
    help,
    terminal::{Failure, Outcome, Output, Spinner},
};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Bind a component, and rebind it whenever its file changes
    #[command(after_help = help::DEV)]
    Dev(Box<dev::Dev>),
    /// Show what a host's services are doing, or one service in full
    #[command(after_help = help::STATUS)]
    Status(status::Status),
    /// List a service's alarms, or have the parked ones ring again
    #[command(after_help = alarms::HELP)]
    Alarms(alarms::Alarms),
    /// Print a service's latest log lines
    #[command(after_help = help::LOGS)]
    Logs(logs::Logs),
    /// Show what groups have used: calls, CPU, memory, traffic and state
    #[command(after_help = help::USAGE)]
    Usage(usage::Usage),
    /// Check a host's config file, and the code of each service that it declares
    #[command(after_help = help::CHECK)]
    Check {
        /// The config file
        #[arg(value_hint = ValueHint::FilePath)]
        file: PathBuf,
        /// Only read the file: fetch no code, and look for no folder or secret
        #[arg(long)]
        syntax: bool,
    },
    /// Stop a host, once its running calls have finished
    #[command(after_help = help::STOP)]
    Stop(HostArg),
    /// Save a running host's names, state and code in a new folder
    #[command(after_help = help::BACKUP)]
    Backup {
        /// The folder to make
        #[arg(value_hint = ValueHint::DirPath)]
        dir: PathBuf,
        #[command(flatten)]
        at: HostArg,
    },
    /// Make a data folder from a backup
    #[command(after_help = help::RESTORE)]
    Restore {
        /// A folder that `backup` made
        #[arg(value_hint = ValueHint::DirPath)]
        backup: PathBuf,
        /// The data folder, which must have no database [default: $FARCALL_DATA, or the platform's]
        #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
        data: Option<PathBuf>,
    },
    /// Remove the code that nothing at a host uses
    #[command(after_help = help::PRUNE)]
    Prune {
        #[command(flatten)]
        at: HostArg,
        /// Spare what came more recently, since its bind may be on its way
        #[arg(long, value_name = "TIME", default_value = "1m", value_parser = duration)]
        older_than: Duration,
    },
}

#[derive(clap::Args)]
pub(crate) struct HostArg {
    /// HOST:PORT or a URL [default: $FARCALL_HOST, or 127.0.0.1:7099]
    #[arg(value_parser = parsed::<Address>)]
    host: Option<Address>,
}

pub(super) async fn run(client: &Client, command: Command, output: Output) -> Outcome {
    match command {
        Command::Dev(dev) => dev::dev(client, &dev, output).await,
        Command::Status(status) => status::status(client, status, output).await,
        Command::Alarms(it) => alarms::alarms(client, &it, output).await,
        Command::Logs(logs) => logs::logs(client, &logs, output).await,
        Command::Usage(it) => usage::usage(client, it, output).await,
        Command::Check { file, syntax } => check(client, file, syntax, output).await,
        Command::Stop(HostArg { host }) => {
            let (registry, admin) = admin_of(client.registry(host.as_ref())?)?;
            let spinner = Spinner::new("finishing the running calls");
            registry.with_token(admin.stop()).await?;
            drop(spinner);
            let host = host.map_or_else(|| client.default_host(), Ok)?.to_string();
            output.either(format!("stopped {host}"), || json!({ "stopped": host }))
        }
        Command::Backup { dir, at } => {
            let spinner = Spinner::new("saving");
            let mut signals =
                Signals::new().map_err(|why| Failure::Io("watch for signals", why))?;
            let operator = Operator::new(client);
            // Dropping the backup removes what it has written.
            let bytes = tokio::select! {
                saved = operator.backup(at.host.as_ref(), &dir) => saved?,
                () = signals.next() => {
                    return Err(Failure::Io("finish the backup", io::Error::other("a signal came")));
                }
            };
            drop(spinner);
            let ((as_of, moment), dir) = (moment_of(&dir), dir.to_string_lossy());
            output.either(
                format!("saved {} in {dir}{as_of}", Size(bytes)),
                || json!({ "backup": dir, "bytes": bytes, "moment": moment }),
            )
        }
        Command::Restore { backup, data } => {
            let data = data_folder(data)?;
            Operator::restore(&backup, &data).await?;
            let ((as_of, moment), data) = (moment_of(&backup), data.to_string_lossy());
            output.either(
                format!("restored {data}{as_of}"),
                || json!({ "restored": data, "moment": moment }),
            )
        }
        Command::Prune { at, older_than } => {
            let (registry, admin) = admin_of(client.registry(at.host.as_ref())?)?;
            let age = older_than.as_millis().try_into().unwrap_or(u64::MAX);
            let pruned = registry.with_token(admin.prune(age)).await?;
            let text = format!(
                "removed {}, {}",
                count(pruned.components, "component"),
                Size(pruned.bytes)
            );
            output
                .either(text, || json!({ "components": pruned.components, "bytes": pruned.bytes }))
        }
    }
}

/// The moment that a backup holds: as the end of a sentence, and alone.
fn moment_of(backup: &std::path::Path) -> (String, Option<String>) {
    let since =
        Operator::moment_of(backup).and_then(|it| it.duration_since(std::time::UNIX_EPOCH).ok());
    let moment = since.map(|since| timestamp(since.as_millis() as u64));
    (moment.as_ref().map(|moment| format!(", as of {moment}")).unwrap_or_default(), moment)
}

async fn check(client: &Client, file: PathBuf, syntax: bool, output: Output) -> Outcome {
    let mut options = HostOptions::from(Config::from_file(&file)?);
    (options.cache, options.worker) = (cache_folder(), std::env::current_exe().ok());
    farcall_gateway::jrmp::call_java_servers(&mut options);
    options.ca_files.extend(client.options().ca_files.iter().cloned());
    let spinner = Spinner::new("checking");
    let services = if syntax { Vec::new() } else { Host::check(options).await? };
    drop(spinner);
    let file = file.to_string_lossy();
    let lines: String =
        services.iter().map(|(name, digest)| format!("{name}: {digest}\n")).collect();
    output.either(format!("{lines}{file} is good"), || {
        let services = services
            .iter()
            .map(|(name, digest)| json!({ "name": name.as_str(), "digest": digest.to_string() }));
        json!({ "checked": file, "services": Vec::from_iter(services) })
    })
}

fn admin_of(registry: Registry) -> Result<(Registry, Admin)> {
    let admin = registry.well_known(ID)?;
    Ok((registry, admin))
}

/// A time that a host gave, in RFC 3339.
fn timestamp(millis: u64) -> String {
    // RFC 3339 has no later time.
    const END_OF_9999: u64 = 253_402_300_799_999;
    let time = SystemTime::UNIX_EPOCH + Duration::from_millis(millis.min(END_OF_9999));
    humantime::format_rfc3339_millis(time).to_string()
}

fn count(number: u64, thing: &str) -> String {
    format!("{number} {thing}{}", if number == 1 { "" } else { "s" })
}
