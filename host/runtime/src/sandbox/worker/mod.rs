//! Child processes: one for each compilation, and one for each group that has `process = true`.
//!
//! A child is the `farcall` executable again. It confines itself before it reads a tenant's bytes,
//! speaks in frames over its stdin and stdout, and exits when its stdin closes, which happens
//! however the host ends. The host bounds and checks all that comes back.

mod cgroup;
mod confine;
mod frame;
pub(super) mod group;
mod launcher;

mod translator;

use std::{ffi::OsString, process::ExitCode};

pub(crate) use self::{group::Workers, launcher::Launcher, translator::Translator};

/// The first argument of a child.
pub const SUBCOMMAND: &str = "worker";

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// The whole life of a child, given the arguments after [`SUBCOMMAND`]. The process must have no
/// other thread yet, and no file open that it needs but the standard three.
pub fn main(arguments: impl IntoIterator<Item = OsString>) -> ExitCode {
    confine::close_inherited_files();
    let arguments = Vec::from_iter(arguments);
    let arguments = Vec::from_iter(arguments.iter().map(|word| word.to_str().unwrap_or_default()));
    let outcome = match arguments[..] {
        [translator::ROLE, _group, VERSION] => translator::serve(),
        [group::ROLE, _group, VERSION] => group::serve(),
        [translator::ROLE | group::ROLE, _, other] => Err(std::io::Error::other(format!(
            "this is farcall {VERSION}, and the host is {other}"
        ))),
        _ => {
            eprintln!("error: only a host starts a worker; see `farcall serve --help`");
            return ExitCode::from(2);
        }
    };
    outcome.inspect_err(|why| eprintln!("{why}")).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
