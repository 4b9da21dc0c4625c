//! One function for each command. Each starts only what it needs, so that `call` starts fast.

pub(crate) mod access;
mod bind;
pub(crate) mod bindgen;
mod call;
pub(crate) mod cluster;
mod describe;
pub(crate) mod diff;
pub(crate) mod doors;
pub(crate) mod exec;
pub(crate) mod group;
pub(crate) mod import;
pub(crate) mod keygen;
mod lines;
pub(crate) mod list;
pub(crate) mod mcp;
pub(crate) mod network;
pub(crate) mod operate;
pub(crate) mod sdk;
pub(crate) mod secret;
mod serve;
pub(crate) mod state;
mod system;

use clap::CommandFactory as _;
use farcall_bindgen::Skeleton;
use serde_json::json;
use tokio::runtime::Builder;

use self::network::{Network, close};
use crate::{
    arguments::{Arguments, Command, New},
    new::Start,
    terminal::{Failure, Outcome, Output, log},
};

pub(crate) fn run(command: Command, network: &Network, output: Output) -> Outcome {
    match command {
        Command::Serve(serve) => {
            let _backlog = log::start_in_background()?;
            let is_child = serve.child;
            match block_on(Builder::new_multi_thread(), serve::serve(*serve, network, output)) {
                // Its parent raises the failure, which would otherwise be shown twice.
                Err(failure) if is_child => {
                    output.json_line(&json!({ "error": failure.to_json() }))
                }
                outcome => outcome,
            }
        }
        Command::Exec(exec) => {
            log::start_quietly()?;
            block_on(Builder::new_multi_thread(), exec::exec(&exec, network.client_options()))
        }
        Command::Run(run) => {
            log::start()?;
            block_on(Builder::new_multi_thread(), call::run(&run, network.client_options(), output))
        }
        Command::Mcp(it) => {
            log::start()?;
            block_on(Builder::new_multi_thread(), mcp::mcp(&it, network.client_options()))
        }
        Command::Call(call) => {
            network.client(async |client| call::call(client, &call, output).await)
        }
        Command::Bind(bind) => {
            network.client(async |client| bind::bind(client, bind, output).await)
        }
        Command::Rebind(rebind) => {
            network.client(async |client| bind::rebind(client, rebind, output).await)
        }
        Command::Unbind(it) => {
            network.client(async |client| bind::unbind(client, &it, output).await)
        }
        Command::Rollback(it) => {
            network.client(async |client| bind::rollback(client, &it.target, output).await)
        }
        Command::Deactivate(it) => {
            network.client(async |client| bind::deactivate(client, &it, output).await)
        }
        Command::State(it) => network.client(async |client| state::state(client, it, output).await),
        Command::Publish(it) => {
            network.client(async |client| bind::publish(client, &it, output).await)
        }
        Command::List(it) => {
            network.client(async |client| list::list(client, it.host, output).await)
        }
        Command::Describe(it) => {
            network.client(async |client| describe::describe(client, &it.target, output).await)
        }
        Command::Inspect(it) => {
            network.client(async |client| describe::inspect(client, &it.codebase, output).await)
        }
        Command::Import(it) => import::import(it, output),
        Command::Diff(it) => network.client(async |client| diff::diff(client, it, output).await),
        Command::Access(it) => network.client(async |client| access::run(client, it, output).await),
        Command::Bindgen(it) => {
            network.client(async |client| bindgen::bindgen(client, it, output).await)
        }
        Command::Sdk(it) => network.client(async |client| sdk::run(client, it, output).await),
        Command::Group(it) => network.client(async |client| group::group(client, it, output).await),
        Command::Keygen(it) => keygen::keygen(&it, output),
        Command::Secret(it) => {
            network.client(async |client| secret::secret(client, it, output).await)
        }
        Command::Operate(it) => {
            network.client(async |client| operate::run(client, it, output).await)
        }
        Command::New(new) => new_project(&new, output),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "farcall", &mut script);
            let script = String::from_utf8_lossy(&script);
            output.either(&script, || json!({ "shell": shell.to_string(), "script": script }))
        }
    }
}

fn block_on(mut builder: Builder, command: impl Future<Output = Outcome>) -> Outcome {
    let runtime = builder.enable_all().build().map_err(|error| Failure::Io("start", error))?;
    let outcome = runtime.block_on(command);
    // A name lookup or a compilation that nobody waits for any more must not delay the exit.
    runtime.shutdown_background();
    outcome
}

fn new_project(new: &New, output: Output) -> Outcome {
    let start = match &new.wit {
        Some(path) => {
            Start::World(Skeleton::of(path, new.world.as_deref()).map_err(bind::wit_failure)?)
        }
        None => Start::Greeter { is_async: new.is_async },
    };
    let created = crate::new::create(&new.dir, new.lang, &start)?;
    let (name, dir) = (&created.name, new.dir.to_string_lossy());
    let text = format!("created `{name}` in {dir}. Next:\n  {}", created.next_steps.join("\n  "));
    output.either(text, || json!({ "name": name, "dir": dir, "next": created.next_steps }))
}
