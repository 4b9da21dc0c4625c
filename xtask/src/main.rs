//! The project's own tasks, run as `cargo xtask TASK`.
//!
//! It has no dependencies and only runs other programs, so it starts at once on a fresh checkout.

mod bench;
mod cluster;
mod compat;
mod demo;
mod dist;
mod guests;
mod java;
mod lint;
mod project;
mod shell;
mod skips;
mod test;
mod walkthrough;
mod web;

use std::process::ExitCode;

use project::{Profile, Project};

/// An error is a message for the person at the terminal.
type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

const USAGE: &str = "\
Usage: cargo xtask TASK

  demo              serve an example from a web server, bind it and call it
  cluster           start etcd and three hosts, and show a failover; with
                    --faults COUNT [--seed NUMBER], check a history under that many faults
  test [ARGS...]    build everything and run the tests, then list what was skipped;
                    ARGS go to the workspace's test runner
  compat [COMMIT]   check the public API, the protocol and the stored formats against each
                    release, or against COMMIT; --if-in-history leaves out releases that
                    a shallow clone lacks
  dist              build the packages for Python and Node, and an archive of the
                    executable, into target/dist
  lint              check formatting, lints and types in Rust, Python, JavaScript and Java
  guests [NAME...]  build the example and test guests into target/guests
  bench [ARGS...]   run the benchmark on a release build; ARGS are names of sections,
                    --quick, --json FILE and --docs (see docs/performance.md)

FARCALL_GUEST_TARGET=wasm32-wasip2|wasm32-unknown-unknown chooses the Rust guests' target.
With CI=true, a missing tool is an error instead of a skipped step.";

fn main() -> ExitCode {
    let args: Vec<String> = std::env::args().skip(1).collect();
    if let Some(outcome) = compat::rustdoc::run_as_wrapper(&args) {
        return finish(outcome);
    }
    let (task, args) = args.split_first().map_or(("help", &[][..]), |(task, args)| (task, args));
    let task: fn(&Project, &[String]) -> Result = match (task, args) {
        ("demo", []) => |project, _| demo::run(project),
        ("dist", []) => |project, _| dist::run(project),
        ("lint", []) => |project, _| lint::run(project),
        ("cluster", _) => cluster::run,
        ("test", _) => test::run,
        ("compat", _) => compat::run,
        ("bench", _) => bench::run,
        ("guests", _) => |project, names| guests::build(project, names, Profile::Dev),
        ("help" | "--help" | "-h", _) => {
            println!("{USAGE}");
            return ExitCode::SUCCESS;
        }
        _ => {
            eprintln!("{USAGE}");
            return ExitCode::from(2);
        }
    };
    finish(Project::locate().and_then(|project| task(&project, args)))
}

fn finish(outcome: Result) -> ExitCode {
    if let Some(summary) = skips::summary() {
        eprint!("\n{summary}");
    }
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}
