//! `token`, `grant`, `grants` and `revoke`.

use std::{
    collections::HashSet,
    time::{Duration, UNIX_EPOCH},
};

use clap::{Args, Subcommand};
use farcall_client::{
    Client, GrantOptions, GroupSource,
    hosting::{
        access::{Grant, Token},
        prelude::*,
    },
};
use farcall_wire::{Address, ErrorKind, Target};
use serde_json::{Value as Json, json};

use crate::{
    arguments::{OneTarget, duration, parsed},
    help,
    terminal::{Outcome, Output, table},
};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Make, list or revoke the tokens of tenants and callers
    #[command(subcommand, after_help = help::TOKEN)]
    Token(TokenCommand),
    /// Print a weaker reference to a service, which works for whoever holds it
    #[command(after_help = help::GRANT)]
    Grant {
        /// NAME, NAME?key=K, farcall://HOST:PORT/NAME, or the URL of a grant to weaken
        #[arg(value_parser = parsed::<Target>)]
        target: Target,
        /// The functions that it permits, those of returned resources too [default: all]
        #[arg(long, value_name = "FUNCTION,...", value_delimiter = ',')]
        only: Option<Vec<String>>,
        /// How long it lasts, such as 1h [default: until it is revoked]
        #[arg(long, value_name = "TIME", value_parser = duration)]
        expires: Option<Duration>,
    },
    /// List a service's grants
    #[command(after_help = help::GRANTS)]
    Grants(OneTarget),
    /// End a grant, and every reference got through it
    #[command(after_help = help::REVOKE)]
    Revoke {
        /// The URL that `grant` printed
        #[arg(value_parser = parsed::<Target>)]
        reference: Target,
    },
}

#[derive(Subcommand)]
pub(crate) enum TokenCommand {
    /// Make a token and print it; the host keeps only its digest
    Create {
        #[command(flatten)]
        scope: Scope,
        /// What to call it, in `bind --callers` and in logs [default: a random name]
        #[arg(long)]
        name: Option<String>,
        /// It says who is calling, and can change nothing
        #[arg(long)]
        call_only: bool,
        /// As --call-only, and it reads `status` and /metrics: its group's, or with no group the host's
        #[arg(long)]
        monitor: bool,
        /// It reads the logs of its group's services, and does nothing else
        #[arg(long, conflicts_with_all = ["call_only", "monitor"])]
        logs: bool,
    },
    /// List tokens by name
    List(Scope),
    /// End a token, on open connections too
    Revoke {
        /// Its name, or the token itself
        name: String,
        #[command(flatten)]
        scope: Scope,
    },
}

#[derive(Args)]
pub(crate) struct Scope {
    /// The group [default: that of your own token]
    #[arg(long, value_name = "NAME")]
    group: Option<String>,
    /// HOST:PORT or a URL [default: $FARCALL_HOST, or 127.0.0.1:7099]
    #[arg(long, value_parser = parsed::<Address>)]
    host: Option<Address>,
}

pub(super) async fn run(client: &Client, command: Command, output: Output) -> Outcome {
    match command {
        Command::Token(command) => token(client, command, output).await,
        Command::Grant { target, only, expires } => {
            let mut options = GrantOptions::default();
            (options.only, options.expires) = (only, expires);
            let grant = client.make_grant(&target, options).await?;
            output.either(&grant.url, || grant_json(&grant))
        }
        Command::Grants(OneTarget { target }) => grants(client, &target, output).await,
        Command::Revoke { reference } => {
            client.revoke(&reference.to_string()).await?;
            output.either("revoked", || json!({ "revoked": reference.to_string() }))
        }
    }
}

async fn token(client: &Client, command: TokenCommand, output: Output) -> Outcome {
    let (TokenCommand::Create { scope, .. }
    | TokenCommand::List(scope)
    | TokenCommand::Revoke { scope, .. }) = &command;
    let ((registry, access), group) = (client.access(scope.host.as_ref())?, scope.group.as_deref());
    match &command {
        TokenCommand::Create { name, call_only, monitor, logs, .. } => {
            let create = match logs {
                true => access.create_log_token(group, name.as_deref()),
                false => access.create_token(group, name.as_deref(), *call_only, *monitor),
            };
            let (token, text) = registry.with_token(create).await?;
            tracing::info!(
                "made the token `{}` of group `{}`, which may {}",
                token.name,
                token.group,
                permissions(&token, *logs)
            );
            if let Some(group) = group.filter(|group| *group != "default") {
                warn_of_no_settings(client, scope, group).await;
            }
            output.either(&text, || {
                let mut json = token_json(&token);
                json["logs"] = (*logs).into();
                json["token"] = text.clone().into();
                json
            })
        }
        TokenCommand::List(_) => {
            let tokens = registry.with_token(access.tokens(group)).await?;
            let readers = match registry.with_token(access.log_tokens(group)).await {
                // A host of an earlier release has no such tokens.
                Err(error) if error.kind() == ErrorKind::NoSuchFunction => Vec::new(),
                readers => readers?,
            };
            let readers: HashSet<_> = readers.iter().map(|it| (&it.group, &it.name)).collect();
            let reads_logs = |it: &Token| readers.contains(&(&it.group, &it.name));
            let to_json = |it: &Token| {
                let mut json = token_json(it);
                json["logs"] = reads_logs(it).into();
                json
            };
            let row = |it: &Token| {
                [
                    it.name.clone(),
                    it.group.clone(),
                    time(it.created.saturating_mul(1000)),
                    permissions(it, reads_logs(it)),
                ]
            };
            let text = table(["NAME", "GROUP", "CREATED", "MAY"], tokens.iter().map(row));
            output.either(text, || tokens.iter().map(to_json).collect())
        }
        TokenCommand::Revoke { name, .. } => {
            let token = registry.with_token(access.revoke_token(group, name)).await?;
            output.either(
                format!("revoked {}/{}", token.group, token.name),
                || json!({ "revoked": token_json(&token) }),
            )
        }
    }
}

async fn grants(client: &Client, target: &Target, output: Output) -> Outcome {
    let name = client.registry_of(target)?.1;
    let (registry, access) = client.access(target.address.as_ref())?;
    let mut grants = registry.with_token(access.grants(name.as_str())).await?;
    for grant in &mut grants {
        grant.url = client.reachable(&grant.url, target.address.as_ref())?;
    }
    let or = |cell: Option<String>, otherwise: &str| cell.unwrap_or_else(|| otherwise.to_owned());
    let row = |it: &Grant| {
        [
            it.label.clone(),
            or(it.weakened_from.clone(), "-"),
            or(it.key.clone(), "-"),
            or(it.only.as_ref().map(|only| only.join(",")), "*"),
            or(it.expires.map(time), "never"),
            it.url.clone(),
        ]
    };
    let text = table(["LABEL", "FROM", "KEY", "ONLY", "EXPIRES", "URL"], grants.iter().map(row));
    output.either(text, || grants.iter().map(grant_json).collect())
}

/// A misspelt name makes a tenant with no terms. Only the operator can ask, and only a host that has `group set`.
async fn warn_of_no_settings(client: &Client, scope: &Scope, group: &str) {
    let details = async { client.groups(scope.host.as_ref())?.get(group).await };
    if details.await.is_ok_and(|it| it.summary.source == GroupSource::Implicit) {
        tracing::warn!(
            "group `{group}` has no settings, so it has the default budgets and no terms; `farcall group set {group} FILE` gives it some"
        );
    }
}

fn permissions(token: &Token, reads_logs: bool) -> String {
    match (token.monitor, token.call_only) {
        _ if reads_logs => "only read logs".to_owned(),
        (true, _) => "call and monitor".to_owned(),
        (_, true) => "only call".to_owned(),
        _ => format!("change {}/", token.group),
    }
}

fn token_json(token: &Token) -> Json {
    let created = time(token.created.saturating_mul(1000));
    json!({ "name": token.name, "group": token.group, "call-only": token.call_only, "monitor": token.monitor, "created": created })
}

fn grant_json(grant: &Grant) -> Json {
    json!({
        "reference": grant.url,
        "label": grant.label,
        "weakened-from": grant.weakened_from,
        "key": grant.key,
        "only": grant.only,
        "expires": grant.expires.map(time),
    })
}

fn time(millis: u64) -> String {
    /// The end of the year 9999, which is as far as RFC 3339 goes.
    const LATEST: u64 = 253_402_300_799_000;
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_millis(millis.min(LATEST)))
        .to_string()
}
