//! Where things are in the checkout, and the one way to build the host.
//!
//! Every build takes `--workspace`: a smaller set would change features, and rebuild wasmtime.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::Result;
use crate::shell::Run;

pub(crate) struct Project {
    pub(crate) root: PathBuf,
    pub(crate) target: PathBuf,
    /// Where cargo keeps compiled dependencies: `target`, unless `build.build-dir` is set.
    build_dir: PathBuf,
}

#[derive(Clone, Copy)]
pub(crate) enum Profile {
    Dev,
    Release,
}

impl Project {
    pub(crate) fn locate() -> Result<Self> {
        // `cargo run` sets this too, and is still right after the checkout has moved.
        let xtask = env::var_os("CARGO_MANIFEST_DIR").unwrap_or(env!("CARGO_MANIFEST_DIR").into());
        let root = Path::new(&xtask).parent().ok_or("xtask is not inside a checkout")?.to_owned();
        let mut project = Self { target: root.join("target"), build_dir: PathBuf::new(), root };
        let metadata =
            project.cargo().args(["metadata", "--no-deps", "--format-version=1"]).read()?;
        if let Some(target) = json_paths(&metadata, "target_directory").last() {
            project.target = target;
        }
        let build_dir = json_paths(&metadata, "build_directory").last();
        project.build_dir = build_dir.unwrap_or_else(|| project.target.clone());
        Ok(project)
    }

    /// The folder of built guests. Their build folder and tools are below it.
    pub(crate) fn guests(&self) -> PathBuf {
        self.target.join("guests")
    }

    pub(crate) fn cargo(&self) -> Command {
        self.command(env::var_os("CARGO").unwrap_or("cargo".into()))
    }

    /// Cargo for the source tree in `source`. It writes its results to `target`, and shares the
    /// checkout's compiled dependencies.
    pub(crate) fn cargo_in(&self, source: &Path, target: &Path) -> Command {
        let mut cargo = self.cargo();
        cargo.current_dir(source).env("CARGO_TARGET_DIR", target);
        cargo.env("CARGO_BUILD_BUILD_DIR", &self.build_dir);
        cargo
    }

    /// A program that starts in the checkout's root.
    pub(crate) fn command(&self, program: impl AsRef<Path>) -> Command {
        let mut command = Command::new(program.as_ref());
        command.current_dir(&self.root);
        // `cargo run` describes xtask in these variables. Build scripts that watch them would run again, and
        // rebuild all that depends on them, whenever cargo is next started by hand.
        for (name, _) in env::vars_os() {
            let text = name.to_string_lossy();
            if text.starts_with("CARGO_PKG_") || text.starts_with("CARGO_MANIFEST_") {
                command.env_remove(&name);
            }
        }
        command
    }

    /// Builds the workspace, and returns the path of `farcall`.
    pub(crate) fn build(&self, profile: Profile) -> Result<PathBuf> {
        let flags: &[&str] = match profile {
            // With examples, cargo picks the features that the tests will need, and builds each crate once.
            Profile::Dev => &["--bins", "--examples"],
            // Each program is optimized as a whole, which takes minutes, so the examples are left out.
            Profile::Release => &["--release", "--bin=farcall", "--bin=farcall-bench"],
        };
        // Windows cannot replace a running program.
        let running = cfg!(windows).then_some("--exclude=xtask");
        self.cargo().args(["build", "--workspace"]).args(flags).args(running).run()?;
        Ok(self.binary(profile, "farcall"))
    }

    pub(crate) fn binary(&self, profile: Profile, name: &str) -> PathBuf {
        let folder = match profile {
            Profile::Dev => "debug",
            Profile::Release => "release",
        };
        self.target.join(folder).join(format!("{name}{}", env::consts::EXE_SUFFIX))
    }
}

/// The values of `key` in the output of `cargo metadata`, which has no spaces between tokens.
pub(crate) fn json_paths(json: &str, key: &str) -> impl Iterator<Item = PathBuf> {
    let starts: Vec<_> = json.split(&format!("\"{key}\":\"")).skip(1).collect();
    starts.into_iter().map(|rest| {
        let (mut chars, mut path) = (rest.chars(), String::new());
        while let Some(next) = chars.next().filter(|&next| next != '"') {
            path.extend(if next == '\\' { chars.next() } else { Some(next) });
        }
        path.into()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_are_read_from_json_with_their_escapes() {
        let json = r#"{"path":"C:\\a b\\é","other":"x","list":[{"path":"/say \"hi\""}]}"#;
        let paths: Vec<_> = json_paths(json, "path").collect();
        assert_eq!(paths, [Path::new(r"C:\a b\é"), Path::new(r#"/say "hi""#)]);
    }
}
