//! The command line. Whatever can be judged without a host is parsed here, so its mistakes exit 2.

use std::{path::PathBuf, str::FromStr, time::Duration};

use clap::{Args, Parser, Subcommand, ValueEnum, ValueHint};
use farcall_wire::{Address, Error, Target};

use crate::{
    commands::{doors, network::Network},
    help,
};

/// Remote objects whose code travels: serve and call sandboxed WebAssembly components
#[derive(Parser)]
#[command(name = "farcall", version, after_help = help::FARCALL, max_term_width = 100)]
pub(crate) struct Arguments {
    #[command(subcommand)]
    pub command: Command,
    /// Print results and errors as JSON, a line each
    #[arg(long, global = true, display_order = 100)]
    pub json: bool,
    #[command(flatten)]
    pub network: Network,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Start a host
    #[command(after_help = help::SERVE)]
    Serve(Box<Serve>),
    /// Load a component into a host, under a name that is free
    #[command(after_help = help::BIND)]
    Bind(Bind),
    /// Replace what is under a name, and keep each option that is not given
    #[command(after_help = help::REBIND)]
    Rebind(Rebind),
    /// Remove a name, and stop its service
    #[command(after_help = help::UNBIND)]
    Unbind(Unbind),
    /// Return a service to what it was before its last rebind
    #[command(after_help = help::ROLLBACK)]
    Rollback(OneTarget),
    /// Stop a service's instances; the next call starts it again
    #[command(after_help = help::DEACTIVATE)]
    Deactivate(Deactivate),
    /// List the names at a host
    #[command(after_help = help::LIST)]
    List(List),
    /// Print a service's WIT
    #[command(after_help = help::DESCRIBE)]
    Describe(OneTarget),
    /// Call a service
    #[command(after_help = help::CALL)]
    Call(Call),
    /// List, read, export or import a service's durable state
    #[command(subcommand, after_help = help::STATE)]
    State(crate::commands::state::Command),
    #[command(flatten)]
    Operate(crate::commands::operate::Command),
    /// Run a WASI program in a sandbox of this process
    #[command(after_help = help::EXEC)]
    Exec(crate::commands::exec::Exec),
    /// Call a component in a sandbox of this process, with no host to start
    #[command(after_help = help::RUN)]
    Run(Run),
    /// Serve functions as tools of the Model Context Protocol, on stdin and stdout
    #[command(after_help = crate::commands::mcp::HELP)]
    Mcp(crate::commands::mcp::Mcp),
    /// Print a component's digest, exports and imports, and the policy that it would need
    #[command(after_help = help::INSPECT)]
    Inspect(Inspect),
    /// Compare two versions of a service, and fail if a caller of the old one could
    #[command(after_help = crate::commands::diff::HELP)]
    Diff(crate::commands::diff::Diff),
    /// Write WIT and a map for an interface that exists in another language
    #[command(subcommand, after_help = crate::commands::import::HELP)]
    Import(crate::commands::import::Import),
    /// Put a component where hosts can fetch it, and print its pinned URL
    #[command(after_help = help::PUBLISH)]
    Publish(Publish),
    /// Make a key to sign code with
    #[command(after_help = crate::commands::keygen::HELP)]
    Keygen(crate::commands::keygen::Keygen),
    /// Make, change, suspend or remove the groups that tenants run in
    #[command(after_help = crate::commands::group::HELP)]
    Group(crate::commands::group::Group),
    /// Set, list or remove the secrets that a host keeps for a group
    #[command(after_help = crate::commands::secret::HELP)]
    Secret(crate::commands::secret::Secret),
    #[command(flatten)]
    Access(crate::commands::access::Command),
    /// Make a guest project that builds and runs as it stands
    #[command(after_help = help::NEW)]
    New(New),
    /// Write the types with which another language calls a service
    #[command(subcommand, after_help = crate::commands::bindgen::HELP)]
    Bindgen(crate::commands::bindgen::Language),
    #[command(subcommand, hide = true)]
    Sdk(crate::commands::sdk::Command),
    /// Print a shell's completion script
    #[command(after_help = help::COMPLETIONS)]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

#[derive(Args)]
pub(crate) struct Serve {
    /// Where to listen: HOST:PORT, farcalls://HOST:PORT or unix:PATH. May repeat [default: 127.0.0.1:7099]
    #[arg(long, value_name = "ADDR", value_parser = parsed::<Address>)]
    pub listen: Vec<Address>,
    /// The address to put in references, if callers reach this host by another
    #[arg(long, value_name = "ADDR", value_parser = parsed::<Address>)]
    pub advertise: Option<Address>,
    /// The data folder [default: the config's, $FARCALL_DATA, or the platform's]
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    pub data: Option<PathBuf>,
    /// The host's config file
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Encrypt stored secrets with the key in this file [default: the config's, or the key in $FARCALL_SECRETS_KEY]
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub secrets_key_file: Option<PathBuf>,
    /// Delete the stored secrets whose key has been lost
    #[arg(long)]
    pub drop_unreadable_secrets: bool,
    /// Serve the program that started this one, and stop with it
    #[arg(long, hide = true)]
    pub child: bool,
    /// Log a line for each call
    #[arg(long)]
    pub log_calls: bool,
    /// Speak TLS on every port. With no --tls-cert, the host makes its own key
    #[arg(long)]
    pub tls: bool,
    /// Serve only clients whose certificate this authority has signed. May repeat
    #[arg(long, value_name = "FILE")]
    pub client_ca: Vec<PathBuf>,
    #[command(flatten)]
    pub http: doors::http::Serve,
    #[command(flatten)]
    pub jrmp: doors::jrmp::Serve,
    #[command(flatten)]
    pub cluster: crate::commands::cluster::Cluster,
}

#[derive(Args)]
pub(crate) struct OneTarget {
    /// NAME, //HOST/NAME, farcall://HOST:PORT/NAME, or a reference's URL
    #[arg(value_parser = parsed::<Target>)]
    pub target: Target,
}

#[derive(Args)]
pub(crate) struct Bind {
    /// NAME, //HOST/NAME or farcall://HOST:PORT/NAME
    #[arg(value_parser = parsed::<Target>)]
    pub target: Target,
    /// The component's path or URL. Several are mirrors, tried in order
    #[arg(required = true, value_hint = ValueHint::FilePath)]
    pub codebase: Vec<String>,
    #[command(flatten)]
    pub options: BindOptions,
}

#[derive(Args)]
pub(crate) struct BindOptions {
    #[command(flatten)]
    pub sandbox: Sandbox,
    /// The group that the service belongs to [default: default]
    #[arg(long, value_name = "NAME")]
    pub group: Option<String>,
    /// A WIT file, folder or binary package, whose doc comments `describe` will show
    #[arg(long, value_name = "PATH")]
    pub wit: Option<PathBuf>,
    /// Which world of that WIT [default: the one that fits the component]
    #[arg(long, value_name = "NAME", requires = "wit")]
    pub world: Option<String>,
    /// How calls share instances [default: single]
    #[arg(long)]
    pub mode: Option<Mode>,
    /// The most instances that may run at once, in the modes pool and per-call
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    pub instances: Option<u16>,
    /// Stop an instance after this long without a call, such as 5m; or `never`
    #[arg(long, value_name = "TIME", value_parser = idle)]
    pub idle: Option<Idle>,
    /// Start it with the host, and again after a crash
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    pub restart: Option<bool>,
    /// A call for the host to make on time: 'every 10m: sweep()', '0 3 * * * Europe/Oslo: nightly()'. May repeat
    #[arg(long, value_name = "WHEN: EXPR")]
    pub schedule: Vec<String>,
    /// Remove the schedules that it had
    #[arg(long, conflicts_with = "schedule")]
    pub no_schedules: bool,
    /// Let only its owner and these call it: tokens' names, cert:NAME or service:NAME
    #[arg(long, value_name = "WHO,...", value_delimiter = ',')]
    pub callers: Option<Vec<String>>,
    /// Let whoever reaches the host call it, as they may unless --callers was given
    #[arg(long, conflicts_with = "callers")]
    pub public: bool,
    #[command(flatten)]
    pub http: doors::http::Bind,
    #[command(flatten)]
    pub jrmp: doors::jrmp::Bind,
}

/// The idle time, or `None` for `never`.
#[derive(Clone, Copy)]
pub(crate) struct Idle(pub Option<Duration>);

#[derive(Args)]
pub(crate) struct Unbind {
    /// NAME, //HOST/NAME or farcall://HOST:PORT/NAME
    #[arg(value_parser = parsed::<Target>)]
    pub target: Target,
    /// Delete its durable state too, or the state that an earlier unbind kept
    #[arg(long)]
    pub purge: bool,
}

#[derive(Args)]
pub(crate) struct Deactivate {
    /// NAME, //HOST/NAME or farcall://HOST:PORT/NAME. With ?key=K, only that key's instance
    #[arg(value_parser = parsed::<Target>)]
    pub target: Target,
    /// Go ahead even if callers hold its resources, which are then gone
    #[arg(long)]
    pub force: bool,
}

#[derive(Args)]
pub(crate) struct Rebind {
    #[command(flatten)]
    pub bind: Bind,
    /// Go ahead even if a caller of the old code could fail
    #[arg(long)]
    pub force: bool,
}

#[derive(Args)]
pub(crate) struct Sandbox {
    /// What the component may reach and use [default: nothing]
    #[arg(long, value_name = "FILE")]
    pub policy: Option<PathBuf>,
    /// A setting, which the component reads through wasi:config. May repeat
    #[arg(long, value_name = "KEY=VALUE", value_parser = pair)]
    pub set: Vec<(String, String)>,
}

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum Mode {
    /// One instance; calls take turns, and its memory lasts
    Single,
    /// Several instances, which are used again
    Pool,
    /// A fresh instance for each call
    PerCall,
    /// One instance, and one durable state, for each NAME?key=K
    PerKey,
}

#[derive(Args)]
pub(crate) struct List {
    /// HOST:PORT or a URL, such as rmi://HOST for a Java registry [default: $FARCALL_HOST, or 127.0.0.1:7099]
    #[arg(value_parser = crate::commands::list::registry)]
    pub host: Option<crate::commands::list::Registry>,
}

#[derive(Args)]
pub(crate) struct Call {
    /// NAME, //HOST/NAME, farcall://HOST:PORT/NAME, or a reference's URL
    #[arg(value_parser = parsed::<Target>)]
    pub target: Target,
    #[command(flatten)]
    pub calls: Calls,
    /// What code that the service sends may be opened here, in a sandbox [default: none]
    #[arg(long, value_name = "FILE")]
    pub policy: Option<PathBuf>,
}

#[derive(Args)]
pub(crate) struct Run {
    /// The component's path or URL
    #[arg(value_hint = ValueHint::FilePath)]
    pub codebase: String,
    #[command(flatten)]
    pub calls: Calls,
    #[command(flatten)]
    pub sandbox: Sandbox,
}

#[derive(Args)]
pub(crate) struct Calls {
    /// Calls, such as 'add(1, 2)', made in order. With none, they are read from stdin, a line each
    #[arg(value_name = "EXPR")]
    pub exprs: Vec<String>,
    /// How long to wait for each call, such as 500ms or 5s
    #[arg(long, value_name = "TIME", value_parser = duration)]
    pub timeout: Option<Duration>,
    /// Metadata to send with each call. May repeat
    #[arg(long, value_name = "KEY=VALUE", value_parser = pair)]
    pub meta: Vec<(String, String)>,
    /// Run exactly once: a repeat of this command gets the stored replies
    #[arg(long, value_name = "KEY")]
    pub idempotency_key: Option<String>,
}

#[derive(Args)]
pub(crate) struct Inspect {
    /// The component's path or URL
    #[arg(value_hint = ValueHint::FilePath)]
    pub codebase: String,
}

#[derive(Args)]
pub(crate) struct Publish {
    /// The component
    #[arg(value_hint = ValueHint::FilePath)]
    pub file: String,
    /// farcall://HOST:PORT, oci://REGISTRY/REPO:TAG, or a folder
    #[arg(value_hint = ValueHint::DirPath)]
    pub destination: String,
    /// Sign it first, with a secret key from `farcall keygen`
    #[arg(long, value_name = "KEY", value_hint = ValueHint::FilePath)]
    pub sign: Option<PathBuf>,
}

#[derive(Args)]
pub(crate) struct New {
    /// The project's folder, whose name becomes the service's
    #[arg(value_hint = ValueHint::DirPath)]
    pub dir: PathBuf,
    /// The guest's language
    #[arg(long, default_value = "rust")]
    pub lang: crate::new::Lang,
    /// Start with async functions and a stream (WASI 0.3)
    #[arg(long = "async")]
    pub is_async: bool,
    /// Implement a world of this WIT file or folder, in place of the greeter
    #[arg(long, value_name = "PATH", conflicts_with = "is_async")]
    pub wit: Option<PathBuf>,
    /// Which world of that WIT, if several export something
    #[arg(long, value_name = "NAME", requires = "wit")]
    pub world: Option<String>,
}

pub(crate) fn parsed<T: FromStr<Err = Error>>(text: &str) -> Result<T, String> {
    text.parse().map_err(|error: Error| match error.help() {
        Some(help) => format!("{}\n  help: {help}", error.message()),
        None => error.message().to_owned(),
    })
}

pub(crate) fn duration(text: &str) -> Result<Duration, String> {
    farcall_runtime::parse_duration(text).map_err(|error| error.to_string())
}

fn idle(text: &str) -> Result<Idle, String> {
    if text.trim().eq_ignore_ascii_case("never") {
        Ok(Idle(None))
    } else {
        duration(text).map(Some).map(Idle)
    }
}

fn pair(text: &str) -> Result<(String, String), &'static str> {
    match text.split_once('=') {
        Some((key, value)) if !key.trim().is_empty() => Ok((key.trim().into(), value.into())),
        _ => Err("write a key, `=` and a value, such as region=eu"),
    }
}
