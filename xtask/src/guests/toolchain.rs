//! Finds a Rust that builds for WebAssembly: an installed target, else rustup's, else conda-forge's.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::Result;
use crate::project::Project;
use crate::shell::{self, Run};

const WASI: &str = "wasm32-wasip2";
const BARE: &str = "wasm32-unknown-unknown";
const CONDA_PACKAGES: [&str; 2] = ["rust=1.96.0", "rust-std-wasm32-unknown-unknown=1.96.0"];

pub(crate) struct Toolchain {
    pub(crate) target: &'static str,
    /// The conda environment that holds the toolchain, or `None` for the user's own Rust.
    conda: Option<PathBuf>,
}

impl Toolchain {
    pub(crate) fn get(project: &Project) -> Result<Self> {
        let targets = wanted_targets()?;
        let own = |target| Self { target, conda: None };
        if let Some(target) = targets.iter().find(|target| is_installed(project, target)) {
            return Ok(own(target));
        }

        // conda-forge has no standard library for WASI.
        let conda = targets.contains(&BARE).then(|| project.guests().join("tools/rust"));
        // If conda's toolchain is installed, rustup has failed before, and may be slow to fail again.
        if !conda.as_ref().is_some_and(|dir| dir.exists()) && rustup_adds(project, targets[0]) {
            return Ok(own(targets[0]));
        }
        match conda {
            Some(dir) if dir.exists() || project.command("micromamba").arg("--version").works() => {
                install_conda(project, &dir).map_err(|why| advice(&why.to_string(), &targets))?;
                Ok(Self { target: BARE, conda: Some(dir) })
            }
            _ => Err(advice("rustup could not add a target", &targets).into()),
        }
    }

    pub(crate) fn cargo(&self, project: &Project) -> Result<Command> {
        let Some(dir) = &self.conda else { return Ok(project.cargo()) };
        let bin = dir.join(if cfg!(windows) { "Library/bin" } else { "bin" });
        let path = env::var_os("PATH").unwrap_or_default();
        let mut cargo = project.command(bin.join("cargo"));
        cargo.env(
            "PATH",
            env::join_paths([bin.clone()].into_iter().chain(env::split_paths(&path)))?,
        );
        cargo.env("RUSTC", bin.join("rustc")).env("CARGO", bin.join("cargo"));
        Ok(cargo)
    }
}

/// The targets that will do, best first.
fn wanted_targets() -> Result<Vec<&'static str>> {
    match env::var("FARCALL_GUEST_TARGET").unwrap_or_default().trim() {
        "" => Ok(vec![WASI, BARE]),
        WASI => Ok(vec![WASI]),
        BARE => Ok(vec![BARE]),
        other => Err(format!("FARCALL_GUEST_TARGET is {other:?}; use {WASI} or {BARE}").into()),
    }
}

fn is_installed(project: &Project, target: &str) -> bool {
    let mut rustc = project.command(env::var_os("RUSTC").unwrap_or("rustc".into()));
    let libraries = rustc.args(["--print=target-libdir", "--target", target]).read();
    libraries.is_ok_and(|dir| !shell::entries(Path::new(dir.trim())).is_empty())
}

fn rustup_adds(project: &Project, target: &str) -> bool {
    eprintln!("this Rust cannot build for WebAssembly yet; trying `rustup target add {target}`");
    project.command("rustup").args(["target", "add", target]).works()
        && is_installed(project, target)
}

fn install_conda(project: &Project, dir: &Path) -> Result {
    shell::unless_fresh(dir, CONDA_PACKAGES, || {
        eprintln!("installing Rust from conda-forge into {}", dir.display());
        if dir.exists() {
            std::fs::remove_dir_all(dir)?;
        }
        let mut micromamba = project.command("micromamba");
        micromamba.args(["create", "--yes", "--quiet", "--override-channels", "-c", "conda-forge"]);
        micromamba.arg("--root-prefix").arg(dir.with_file_name("mamba"));
        micromamba.arg("--prefix").arg(dir).args(CONDA_PACKAGES).run()
    })
}

fn advice(why: &str, targets: &[&str]) -> String {
    let mut text = format!("no Rust here can build for {}: {why}", targets.join(" or "));
    text += &format!("\n  help: install rustup, then run `rustup target add {}`", targets[0]);
    if targets.contains(&BARE) {
        text += "\n  help: or install micromamba, and xtask gets a toolchain from conda-forge";
    }
    text
}
