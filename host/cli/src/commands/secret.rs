//! `secret`: the secrets that a host keeps for a group. A value goes in by stdin, and never comes out.

use std::io::{IsTerminal as _, Read as _};

use clap::{Args, Subcommand};
use farcall_client::{
    Client,
    hosting::{
        prelude::*,
        secrets::{ID, Secrets},
    },
};
use farcall_wire::{
    Address,
    text::{Detect, Escaped, decode},
};
use serde_json::json;

use crate::{
    arguments::parsed,
    terminal::{Failure, Outcome, Output},
};

/// This is above the host's own limit, so that the host gives the refusal.
const MAX_READ: u64 = 1 << 20;
const PIPE_HELP: &str = "pipe it in, or redirect a file: farcall secret set NAME < FILE";

pub(crate) const HELP: &str = "\
A policy hands one to its service, under [allow.secrets]: API_KEY = { stored = \"api-key\" }
The host encrypts them if `serve` was given --secrets-key-file or FARCALL_SECRETS_KEY.

Examples:
  farcall secret set --group acme api-key < key.txt
  farcall secret list --group acme
  farcall secret remove --group acme api-key";

#[derive(Args)]
pub(crate) struct Secret {
    #[command(subcommand)]
    action: Action,
    /// The group [default: the token's own]
    #[arg(long, global = true, value_name = "NAME")]
    group: Option<String>,
    /// HOST:PORT or a URL [default: $FARCALL_HOST, or 127.0.0.1:7099]
    #[arg(long, global = true, value_parser = parsed::<Address>)]
    host: Option<Address>,
}

#[derive(Subcommand)]
enum Action {
    /// Set a secret to what is on stdin, less one final newline
    Set {
        /// What a policy calls it
        name: String,
    },
    /// List the names
    List,
    /// Delete a secret
    Remove {
        /// What a policy calls it
        name: String,
    },
}

pub(super) async fn secret(client: &Client, secret: Secret, output: Output) -> Outcome {
    let registry = client.registry(secret.host.as_ref())?;
    let (secrets, group) = (registry.well_known::<Secrets>(ID)?, secret.group.as_deref());
    match secret.action {
        Action::Set { name } => {
            registry.with_token(secrets.set(group, &name, &read_value()?)).await?;
            output.either(format!("set {name}"), || json!({ "set": name }))
        }
        Action::List => {
            let names = registry.with_token(secrets.names(group)).await?;
            names.iter().try_for_each(|name| {
                output.either(Escaped(name).to_string(), || json!({ "name": name }))
            })
        }
        Action::Remove { name } => {
            registry.with_token(secrets.remove(group, &name)).await?;
            output.either(format!("removed {name}"), || json!({ "removed": name }))
        }
    }
}

fn read_value() -> Outcome<String> {
    let (stdin, mut bytes) = (std::io::stdin().lock(), Vec::new());
    if stdin.is_terminal() {
        return Err(Failure::usage("a secret that is typed would show on the screen", PIPE_HELP));
    }
    stdin.take(MAX_READ).read_to_end(&mut bytes).map_err(|why| Failure::Io("read stdin", why))?;
    let text = decode(&bytes, Detect::ByMark)
        .map_err(|_| Failure::usage("a secret must be text", "encode it first, as with base64"))?;
    match text.strip_suffix("\r\n").or(text.strip_suffix('\n')).unwrap_or(&text) {
        "" => Err(Failure::usage("there is no secret on stdin", PIPE_HELP)),
        value => Ok(value.to_owned()),
    }
}
