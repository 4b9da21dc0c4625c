//! `group`: a host's tenants, made, changed and removed while it runs.

use std::path::PathBuf;

use clap::{Args, Subcommand, ValueHint};
use farcall_client::{Client, GroupReview, GroupState, GroupSummary, Violation};
use farcall_wire::{Address, text::Escaped};
use serde_json::{Value as Json, json};

use crate::{
    arguments::parsed,
    terminal::{Outcome, Output, Spinner, table},
};

pub(crate) const HELP: &str = "\
FILE has the keys of a config file's [group.NAME] at its top level, and its paths start from its
folder. A group that is in the host's config file is set and removed only there.

Examples:
  farcall group set acme customer.toml
  farcall group set acme smaller.toml --enforce
  farcall group get acme > acme.toml
  farcall group list
  farcall group suspend acme
  farcall group remove acme --purge";

#[derive(Args)]
pub(crate) struct Group {
    #[command(subcommand)]
    action: Action,
    /// HOST:PORT or a URL [default: $FARCALL_HOST, or 127.0.0.1:7099]
    #[arg(long, global = true, value_parser = parsed::<Address>)]
    host: Option<Address>,
}

#[derive(Subcommand)]
enum Action {
    /// Make a group or replace its settings, and list the services that are over them
    Set {
        /// The group
        name: String,
        /// Its settings
        #[arg(value_hint = ValueHint::FilePath)]
        file: PathBuf,
        /// Stop the services that are over its ceiling, or that lack its world
        #[arg(long)]
        enforce: bool,
    },
    /// Print a group's settings, as a file that `set` takes
    Get(Named),
    /// List the groups
    List {
        /// Also those that were removed without --purge
        #[arg(long)]
        removed: bool,
    },
    /// Stop the services that are over a group's ceiling, or that lack its world
    Enforce(Named),
    /// Stop a group's services, grants and tokens, and keep all of them
    Suspend(Named),
    /// End a suspension
    Resume(Named),
    /// End a group's services, grants and tokens, and forget its settings
    Remove {
        /// The group
        name: String,
        /// Delete its state, secrets, code and logs too. If that is cut short, run it again
        #[arg(long)]
        purge: bool,
    },
}

#[derive(Args)]
struct Named {
    /// The group
    name: String,
}

pub(super) async fn group(client: &Client, group: Group, output: Output) -> Outcome {
    let groups = client.groups(group.host.as_ref())?;
    let done =
        |word: &str, name: &str| output.either(format!("{word} {name}"), || json!({ word: name }));
    match group.action {
        Action::Set { name, file, enforce } => {
            let toml = match super::bind::piped(&file)? {
                Some(text) => farcall_runtime::Group::parse(&text)?.to_toml(),
                None => farcall_runtime::Group::from_file(file)?.to_toml(),
            };
            let review = match enforce {
                true => groups.set_and_enforce(&name, &toml).await?,
                false => groups.set(&name, &toml).await?,
            };
            print_review("set", &name, &review, output)
        }
        Action::Enforce(Named { name }) => {
            print_review("enforced", &name, &groups.enforce(&name).await?, output)
        }
        Action::Get(Named { name }) => {
            let details = groups.get(&name).await?;
            let GroupSummary { source, state, .. } = details.summary;
            let mut text = format!("# group {name}: {}, source: {}\n", state.name(), source.name());
            text.extend(details.stopped.iter().map(|it| format!("# stopped: {}\n", Escaped(it))));
            output.either(text + &details.toml, || {
                let mut json = summary_json(&details.summary);
                json["settings"] = toml::from_str(&details.toml).unwrap_or_default();
                (json["toml"], json["stopped"]) = (json!(details.toml), json!(details.stopped));
                json
            })
        }
        Action::List { removed } => {
            let mut listed = groups.list().await?;
            listed.retain(|it| removed || it.state != GroupState::Removed);
            let row = |it: &GroupSummary| {
                [&it.name, it.state.name(), it.source.name()].map(str::to_owned)
            };
            let text = table(["NAME", "STATE", "SOURCE"], listed.iter().map(row));
            output.either(text, || listed.iter().map(summary_json).collect())
        }
        Action::Suspend(Named { name }) => {
            groups.suspend(&name).await?;
            done("suspended", &name)
        }
        Action::Resume(Named { name }) => {
            groups.resume(&name).await?;
            done("resumed", &name)
        }
        Action::Remove { name, purge } => {
            let spinner = Spinner::new("removing");
            let existed = if purge {
                groups.purge(&name).await?
            } else {
                groups.remove(&name).await.map(|()| true)?
            };
            drop(spinner);
            if !existed {
                tracing::warn!("there was no group `{name}` left to remove");
            }
            done("removed", &name)
        }
    }
}

fn print_review(word: &str, name: &str, review: &GroupReview, output: Output) -> Outcome {
    review.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    let mut text = format!("{word} {name}");
    for Violation { service, reasons, stopped, .. } in &review.over {
        let outcome = if *stopped { "is stopped" } else { "still runs; --enforce stops it" };
        text += &format!("\n  {} is over its group's settings, and {outcome}", Escaped(service));
        text.extend(reasons.iter().map(|reason| format!("\n    {}", Escaped(reason))));
    }
    output.either(text, || {
        let violation = |it: &Violation| json!({ "service": it.service, "reasons": it.reasons, "stopped": it.stopped });
        let over = Vec::from_iter(review.over.iter().map(violation));
        json!({ word: name, "created": review.created, "over": over, "warnings": review.warnings })
    })
}

fn summary_json(group: &GroupSummary) -> Json {
    json!({ "name": group.name, "source": group.source.name(), "state": group.state.name() })
}
