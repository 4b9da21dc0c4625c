//! Builds a commit's `farcall` and rustdoc JSON, and keeps them in `target/compat/COMMIT`.

use std::env::consts::EXE_SUFFIX;
use std::path::{Path, PathBuf};

use super::rustdoc::Rustdoc;
use crate::Result;
use crate::project::Project;
use crate::shell::{self, Run};

pub(super) struct Release {
    pub(super) farcall: PathBuf,
    /// The folder of its crates' rustdoc JSON.
    pub(super) api: PathBuf,
}

impl Release {
    /// `commit` is a full hash, from [`resolve`].
    pub(super) fn build(project: &Project, commit: &str, rustdoc: &Rustdoc) -> Result<Self> {
        let dir = project.target.join("compat").join(commit);
        let (source, target, api) = (dir.join("source"), dir.join("target"), dir.join("api"));
        shell::unless_fresh(&source, commit, || unpack(project, commit, &source))?;
        let profile = own_profile(commit, &source)?;
        let cargo = || project.cargo_in(&source, &target);

        let farcall = target.join(format!("debug/farcall{EXE_SUFFIX}"));
        shell::unless_fresh(&farcall, commit, || {
            eprintln!("building farcall as of {commit}");
            // These flags pick the features that `Project::build` does, so dependencies are shared.
            let build = ["build", "--locked", "--workspace", "--bin=farcall", "--examples"];
            cargo().args(build).args(&profile).run()
        })?;
        shell::unless_fresh(&api, rustdoc.version()?, || {
            rustdoc.write_json(project, cargo, &profile, &api)
        })?;
        Ok(Self { farcall, api })
    }
}

/// The full hash of a commit in this clone.
pub(super) fn resolve(project: &Project, commit: &str) -> Result<String> {
    let mut git = project.command("git");
    let hash = git.args(["rev-parse", "--verify", "--quiet", &format!("{commit}^{{commit}}")]);
    let hash = hash.read().map_err(|why| {
        format!("no commit {commit} here: {why}\n  help: in a shallow clone, run `git fetch --unshallow`")
    })?;
    Ok(hash.trim().to_owned())
}

fn unpack(project: &Project, commit: &str, source: &Path) -> Result {
    shell::empty_dir(source)?;
    let archive = source.with_extension("tar");
    project.command("git").args(["archive", commit, "--output"]).arg(&archive).run()?;
    project.command("tar").arg("-xf").arg(&archive).current_dir(source).run()?;
    Ok(std::fs::remove_file(archive)?)
}

/// Options that give the release's own crates files of their own in the shared build folder.
///
/// Cargo names those files by a crate's path within its workspace and its profile, and then trusts
/// modification times, so it would take the checkout's crates for the release's. A number of
/// codegen units that depends on the commit makes the profile differ, and changes no behaviour.
fn own_profile(commit: &str, source: &Path) -> Result<Vec<String>> {
    let units = 1000 + u32::from_str_radix(&commit[..6], 16)?;
    let lock = String::from_utf8(shell::read(&source.join("Cargo.lock"))?)?;
    let options = local_packages(&lock).flat_map(|name| {
        [format!("codegen-units={units}"), "incremental=false".into(), "debug=false".into()]
            .map(|setting| format!("--config=profile.dev.package.{name}.{setting}"))
    });
    Ok(options.collect())
}

/// The packages in a lock file that come from no registry.
fn local_packages(lock: &str) -> impl Iterator<Item = &str> {
    let packages = lock.split("[[package]]").skip(1);
    packages.filter(|it| !it.contains("\nsource = ")).filter_map(|it| it.split('"').nth(1))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_local_packages_are_the_workspaces_own() {
        let found = Vec::from_iter(local_packages(include_str!("../../../Cargo.lock")));
        assert!(found.contains(&"farcall") && found.contains(&"farcall-wire"), "{found:?}");
        assert!(!found.contains(&"wasmtime"), "{found:?}");
    }
}
