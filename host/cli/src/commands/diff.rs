//! `diff`: the verdict that `rebind` would give, with no host.

use clap::Args;
use farcall_client::Client;
use farcall_runtime::compare;
use farcall_wire::{ErrorKind, text::Escaped};
use serde_json::json;

use super::bindgen::Source;
use crate::terminal::{Failure, Outcome, Output};

pub(crate) const HELP: &str = "\
Each version is a component, a WIT file or folder, or a running service. It exits with 0 if every caller
of OLD keeps working, 1 if one could fail, so that `rebind` would need --force, and 2 if a version
cannot be read.

Examples:
  farcall diff carts-1.wasm carts-2.wasm
  farcall diff //10.0.0.5/carts ./wit";

#[derive(Args)]
pub(crate) struct Diff {
    /// The version that callers have
    old: String,
    /// The version that is to serve them
    new: String,
    /// Which world of the WIT, if several export something
    #[arg(long, value_name = "NAME")]
    world: Option<String>,
}

pub(super) async fn diff(
    client: &Client,
    Diff { old, new, world }: Diff,
    output: Output,
) -> Outcome {
    let read = async |source: String| {
        let unreadable = |failure: Failure| {
            Failure::Usage(format!(
                "cannot read {}\n  {}",
                Escaped(&source),
                failure.lines().join("\n  ")
            ))
        };
        Source { source: source.clone(), world: world.clone() }
            .world(client)
            .await
            .map_err(unreadable)
    };
    let changes = compare(&read(old).await?, &read(new).await?);
    let breaking = changes.iter().filter(|change| change.breaks).count();
    let lines = changes.iter().map(|it| {
        format!("{:<12}{}\n", if it.breaks { "breaks" } else { "compatible" }, Escaped(&it.text))
    });
    let text = if changes.is_empty() { "no differences".to_owned() } else { lines.collect() };
    output.either(text, || {
        let changes = changes.iter().map(|it| json!({ "text": it.text, "breaks": it.breaks }));
        json!({ "compatible": breaking == 0, "changes": Vec::from_iter(changes) })
    })?;
    if breaking == 0 {
        return Ok(());
    }
    let message = format!("a caller of the old version could fail, for {breaking} of these");
    Err(ErrorKind::TypeMismatch
        .error(message)
        .with_help("`farcall rebind` would need --force")
        .into())
}
