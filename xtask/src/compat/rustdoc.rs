//! Writes the public API of the crates as rustdoc JSON.
//!
//! On stable Rust that format takes `RUSTC_BOOTSTRAP=1`. Build scripts watch that variable, so giving
//! it to cargo would rebuild most dependencies. Cargo runs xtask in place of rustdoc instead, and
//! xtask sets it for rustdoc alone.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::Result;
use crate::guests::rust;
use crate::project::Project;
use crate::shell::{self, Run};

/// The crates with a public API, and those whose items they re-export.
const CRATES: [&str; 6] = [
    "farcall_client",
    "farcall_gateway",
    "farcall_guest",
    "farcall_runtime",
    "farcall_telemetry",
    "farcall_wire",
];

/// Names the folder for the JSON. It is set only when xtask is run in place of rustdoc.
const OUTPUT: &str = "FARCALL_RUSTDOC_JSON";

pub(super) struct Rustdoc {
    xtask: PathBuf,
}

impl Rustdoc {
    /// Call this before a build, which may replace the running program's file.
    pub(super) fn new() -> Result<Self> {
        Ok(Self { xtask: env::current_exe()? })
    }

    /// The JSON's format changes with the version.
    pub(super) fn version(&self) -> Result<String> {
        Command::new("rustdoc").arg("--version").read()
    }

    /// Fills `output` with a file for each crate of the source tree that `cargo` runs in. `profile`
    /// holds options for its host workspace.
    pub(super) fn write_json(
        &self,
        project: &Project,
        cargo: impl Fn() -> Command,
        profile: &[String],
        output: &Path,
    ) -> Result {
        shell::empty_dir(output)?;
        let doc = |mut cargo: Command, args: &[&str], profile: &[String]| {
            cargo.env("RUSTDOC", &self.xtask).env(OUTPUT, output);
            cargo.args(["doc", "--locked", "--no-deps", "--lib"]).args(args).args(profile).run()
        };
        // With examples, cargo picks the features that clippy has already checked dependencies with.
        doc(cargo(), &["--workspace", "--examples"], profile)?;
        // The host's workspace has the SDK without its `service` feature, so this file replaces that.
        let sdk = [rust::MANIFEST, "--release", rust::NATIVE, "--package=farcall-guest"];
        std::fs::remove_file(output.join("farcall_guest.json"))?;
        doc(rust::with_build_dir(project, cargo()), &sdk, &[])
    }
}

/// Runs rustdoc if cargo started xtask in its place, and returns `None` if not.
pub(crate) fn run_as_wrapper(args: &[String]) -> Option<Result> {
    let output = env::var_os(OUTPUT)?;
    let is_wanted =
        |[flag, name]: &[String; 2]| flag == "--crate-name" && CRATES.contains(&&**name);
    if !args.array_windows().any(is_wanted) {
        return Some(Ok(()));
    }
    // Cargo's own folder stays empty, so cargo never takes an earlier run for up to date.
    let mut args = args.to_vec();
    if let Some(at) = args.iter().position(|arg| arg == "-o") {
        args.drain(at..at + 2);
    }
    let mut rustdoc = Command::new("rustdoc");
    rustdoc.env("RUSTC_BOOTSTRAP", "1").args(args).arg("-o").arg(output);
    Some(rustdoc.args(["-Zunstable-options", "--output-format=json", "--cap-lints=allow"]).run())
}
