//! The commands that change what a host has, or runs.

use std::path::Path;

use farcall_bindgen::World;
use farcall_client::Client;
use farcall_runtime::{Bound, Codebase, Descriptor, Operator, Policy, SigningKey};
use farcall_wire::{Target, text::Escaped};
use serde_json::json;

use crate::{
    arguments::{Bind, BindOptions, Deactivate, Mode, Publish, Rebind, Sandbox, Unbind},
    code::{documented_wit, with_spinner},
    terminal::{Failure, Outcome, Output},
};

pub(super) async fn bind(client: &Client, bind: Bind, output: Output) -> Outcome {
    let Bind { target, codebase, options } = bind;
    send(client, &target, &codebase, descriptor(&codebase, &options).await?, false, output).await
}

pub(super) async fn rebind(client: &Client, rebind: Rebind, output: Output) -> Outcome {
    let Rebind { bind: Bind { target, codebase, options }, force } = rebind;
    send(
        client,
        &target,
        &codebase,
        descriptor(&codebase, &options).await?.force(force),
        true,
        output,
    )
    .await
}

pub(super) async fn unbind(client: &Client, unbind: &Unbind, output: Output) -> Outcome {
    let target = unbind.target.to_string();
    if unbind.purge {
        client.purge(&target).await?
    } else {
        client.unbind(&target).await?
    }
    output.either(format!("unbound {target}"), || json!({ "unbound": target }))
}

pub(super) async fn rollback(client: &Client, target: &Target, output: Output) -> Outcome {
    let target = target.to_string();
    print_bound(&target, &Operator::new(client).rollback(&target).await?, output)
}

pub(super) async fn deactivate(
    client: &Client,
    deactivate: &Deactivate,
    output: Output,
) -> Outcome {
    let target = deactivate.target.to_string();
    Operator::new(client).deactivate(&target, deactivate.force).await?;
    output.either(format!("deactivated {target}"), || json!({ "deactivated": target }))
}

pub(super) async fn publish(client: &Client, publish: &Publish, output: Output) -> Outcome {
    let (descriptor, spinner) = with_spinner(Descriptor::new(&publish.file), "publishing");
    let (operator, destination) = (Operator::new(client), &publish.destination);
    let codebase = match publish.sign.as_ref().map(SigningKey::from_file).transpose()? {
        Some(key) => operator.publish_signed(&descriptor, destination, &key).await?,
        None => operator.publish(&descriptor, destination).await?,
    };
    drop(spinner);
    let (url, digest) = (codebase.to_string(), codebase.digest().map(|digest| digest.to_string()));
    output.either(&url, || json!({ "codebase": url, "digest": digest }))
}

pub(super) async fn send(
    client: &Client,
    target: &Target,
    codebase: &[String],
    descriptor: Descriptor,
    replace: bool,
    output: Output,
) -> Outcome {
    let is_local = Codebase::parse(codebase)?.urls().iter().any(|url| url.is_local_file());
    let (descriptor, spinner) =
        with_spinner(descriptor, if is_local { "uploading" } else { "binding" });
    let (operator, target) = (Operator::new(client), target.to_string());
    let bound = match replace {
        true => operator.rebind(&target, descriptor).await?,
        false => operator.bind(&target, descriptor).await?,
    };
    drop(spinner);
    print_bound(&target, &bound, output)
}

fn print_bound(target: &str, bound: &Bound, output: Output) -> Outcome {
    bound.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    let changes: String =
        bound.changes.iter().map(|change| format!("\n  {}", Escaped(change))).collect();
    output.either(format!("bound {target} to {}{changes}", bound.digest), || {
        json!({
            "bound": target,
            "digest": bound.digest.to_string(),
            "reference": bound.reference.to_string(),
            "warnings": bound.warnings,
            "changes": bound.changes,
        })
    })
}

/// Sets only what was given, since a rebind keeps the rest.
pub(super) async fn descriptor(codebase: &[String], bind: &BindOptions) -> Outcome<Descriptor> {
    let (mut descriptor, _) = sandboxed(Descriptor::mirrored(codebase), &bind.sandbox)?;
    if let Some(group) = &bind.group {
        descriptor = descriptor.group(group);
    }
    if let Some(path) = &bind.wit {
        descriptor = descriptor.wit_among(read_wit(path, bind.world.as_deref())?);
    } else if let Some(wit) = documented_wit(&codebase[0]).await {
        descriptor = descriptor.wit_among([wit]);
    }
    if let Some(mode) = bind.mode {
        descriptor = descriptor.mode(match mode {
            Mode::Single => farcall_runtime::Mode::Single,
            Mode::Pool => farcall_runtime::Mode::Pool,
            Mode::PerCall => farcall_runtime::Mode::PerCall,
            Mode::PerKey => farcall_runtime::Mode::PerKey,
        });
    }
    descriptor = bind.callers.iter().fold(descriptor, Descriptor::callers);
    if bind.no_schedules || !bind.schedule.is_empty() {
        descriptor = descriptor.schedules(&bind.schedule);
    }
    if bind.public {
        descriptor = descriptor.public();
    }
    descriptor = bind.jrmp.apply(bind.http.apply(descriptor)?)?;
    descriptor = bind.idle.into_iter().fold(descriptor, |it, idle| it.idle(idle.0));
    descriptor = bind.restart.into_iter().fold(descriptor, Descriptor::restart);
    Ok(bind.instances.into_iter().fold(descriptor, |it, count| it.instances(count.into())))
}

/// Adds `--policy` and `--set`. The policy is returned too.
pub(super) fn sandboxed(
    descriptor: Descriptor,
    sandbox: &Sandbox,
) -> Outcome<(Descriptor, Option<Policy>)> {
    let policy = sandbox.policy.as_deref().map(|file| match piped(file)? {
        Some(text) => Outcome::Ok(Policy::parse(&text)?),
        None => Ok(Policy::from_file(file)?),
    });
    let policy = policy.transpose()?;
    let descriptor = policy.iter().cloned().fold(descriptor, Descriptor::policy);
    Ok((sandbox.set.iter().fold(descriptor, |it, (key, value)| it.set(key, value)), policy))
}

/// The text on stdin, if `file` is `-`.
pub(super) fn piped(file: &Path) -> Outcome<Option<String>> {
    let text = (file == Path::new("-")).then(|| std::io::read_to_string(std::io::stdin()));
    text.transpose().map_err(|error| Failure::Io("read stdin", error))
}

/// Each world at `path` that may be the component's, as a text that needs no other file.
fn read_wit(path: &Path, world: Option<&str>) -> Outcome<Vec<String>> {
    let worlds = World::candidates(path, world);
    worlds.map(|worlds| worlds.into_iter().map(|world| world.wit).collect()).map_err(wit_failure)
}

pub(super) fn wit_failure(error: farcall_wire::Error) -> Failure {
    let notes = error.notes().iter().flat_map(|note| note.lines()).map(str::to_owned);
    let details = notes.chain(error.help().map(|help| format!("help: {help}")));
    let details: String = details.map(|line| format!("\n  {line}")).collect();
    Failure::Usage(format!("{}{details}", Escaped(error.message())))
}
