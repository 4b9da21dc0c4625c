//! Builds and runs the benchmark. Its peers have workspaces and build folders of their own.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::project::{Profile, Project};
use crate::shell::{self, Run};
use crate::{Result, dist, guests, java};

const GUESTS: [&str; 9] = [
    "async-echo",
    "carts",
    "counters",
    "echo",
    "forecast",
    "kinds",
    "plain-echo",
    "waker",
    "website",
];
const MANIFEST: &str = "--manifest-path=bench/peers/Cargo.toml";
const WASM_MANIFEST: &str = "--manifest-path=bench/wasm-peers/Cargo.toml";

pub(crate) fn run(project: &Project, args: &[String]) -> Result {
    let farcall = project.build(Profile::Release)?;
    guests::build(project, &GUESTS.map(String::from), Profile::Release)?;
    let (line, edited) = ("return None if saved is None", "return [] if saved is None");
    guests::python::build_edited(project, "forecast", line, edited)?;
    cargo_into(project, &peers(project))
        .args(["build", MANIFEST, "--release", "--locked"])
        .run()?;
    build_rmi_peer(project)?;
    let packages = dist::install(project, Profile::Release)?;
    install_extism(project, &packages.join("python"))?;
    let wasm_peers = project.target.join("wasm-peers");
    if args.iter().any(|arg| arg == "wasm-peers" || arg == "--all") {
        build_wasm_peers(project, &wasm_peers)?;
    }

    // The system's temporary folder may be in memory, where a durable write costs nothing.
    let scratch = project.target.join("bench-data");
    shell::empty_dir(&scratch)?;
    Command::new(project.binary(Profile::Release, "farcall-bench"))
        .env("FARCALL_BIN", farcall)
        .env("FARCALL_GUESTS", project.guests())
        .env("FARCALL_PEERS", peers(project))
        .env("FARCALL_WASM_PEERS", wasm_peers.join("release/wasm-peers"))
        .env("FARCALL_PACKAGES", packages)
        .env("TMPDIR", scratch)
        .args(args)
        .run()
}

/// Lints the peers in the release profile, in which clippy shares macros with the benchmark's build.
/// Those that run WebAssembly are linted when they are built.
pub(crate) fn lint_peers(project: &Project) -> Result {
    project.cargo().args(["fmt", MANIFEST, "--check"]).run()?;
    project.cargo().args(["fmt", WASM_MANIFEST, "--check"]).run()?;
    let clippy = ["clippy", MANIFEST, "--release", "--locked", "--", "--deny=warnings"];
    cargo_into(project, &peers(project)).args(clippy).run()?;
    java::formatting(project, &project.root.join("bench/peers"))?;
    build_rmi_peer(project)
}

fn build_wasm_peers(project: &Project, dir: &Path) -> Result {
    let flags = [WASM_MANIFEST, "--release", "--locked"];
    // `cargo clippy` would check every dependency again. As a wrapper, clippy uses those that are built.
    let mut lint = cargo_into(project, dir);
    lint.env("RUSTC_WORKSPACE_WRAPPER", "clippy-driver").arg("rustc").args(flags);
    lint.args(["--", "--deny=warnings", "-Copt-level=0"]).run()?;
    cargo_into(project, dir).arg("build").args(flags).run()
}

fn install_extism(project: &Project, dir: &Path) -> Result {
    let tools = guests::python::tools(project, "Extism's Python package")?;
    let Some(tools) = tools.filter(|_| !dir.join("extism").exists()) else { return Ok(()) };
    let mut pip = project.command(tools.join("pip"));
    pip.args(["install", "--quiet", "--disable-pip-version-check", "extism~=1.0", "--target"])
        .arg(dir)
        .run()
}

fn build_rmi_peer(project: &Project) -> Result {
    java::compile(project, &project.root.join("bench/peers/rmi"), &peers(project).join("rmi"))
}

fn peers(project: &Project) -> PathBuf {
    project.target.join("peers")
}

fn cargo_into(project: &Project, dir: &Path) -> Command {
    let mut cargo = project.cargo();
    cargo.env("CARGO_TARGET_DIR", dir).env("CARGO_BUILD_BUILD_DIR", dir);
    cargo
}
