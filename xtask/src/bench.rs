//! Builds and runs the benchmark. Its peers have a workspace and a build folder of their own.

use std::path::PathBuf;
use std::process::Command;

use crate::project::{Profile, Project};
use crate::shell::{self, Run};
use crate::{Result, guests, java};

const GUESTS: [&str; 6] = ["carts", "counters", "echo", "forecast", "kinds", "plain-echo"];
const MANIFEST: &str = "--manifest-path=bench/peers/Cargo.toml";

pub(crate) fn run(project: &Project, args: &[String]) -> Result {
    let farcall = project.build(Profile::Release)?;
    guests::build(project, &GUESTS.map(String::from), Profile::Release)?;
    peers_cargo(project).args(["build", MANIFEST, "--release", "--locked"]).run()?;
    build_rmi_peer(project)?;

    // The system's temporary folder may be in memory, where a durable write costs nothing.
    let scratch = project.target.join("bench-data");
    shell::empty_dir(&scratch)?;
    Command::new(project.binary(Profile::Release, "farcall-bench"))
        .env("FARCALL_BIN", farcall)
        .env("FARCALL_GUESTS", project.guests())
        .env("FARCALL_PEERS", peers(project))
        .env("TMPDIR", scratch)
        .args(args)
        .run()
}

/// Lints the peers in the release profile, in which clippy shares macros with the benchmark's build.
pub(crate) fn lint_peers(project: &Project) -> Result {
    project.cargo().args(["fmt", MANIFEST, "--check"]).run()?;
    let clippy = ["clippy", MANIFEST, "--release", "--locked", "--", "--deny=warnings"];
    peers_cargo(project).args(clippy).run()?;
    java::formatting(project, &project.root.join("bench/peers"))?;
    build_rmi_peer(project)
}

fn build_rmi_peer(project: &Project) -> Result {
    java::compile(project, &project.root.join("bench/peers/rmi"), &peers(project).join("rmi"))
}

fn peers(project: &Project) -> PathBuf {
    project.target.join("peers")
}

fn peers_cargo(project: &Project) -> Command {
    let (mut cargo, dir) = (project.cargo(), peers(project));
    cargo.env("CARGO_TARGET_DIR", &dir).env("CARGO_BUILD_BUILD_DIR", &dir);
    cargo
}
