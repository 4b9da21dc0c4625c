//! Checks for the programs and kernel features that some tests need.

use std::process::Command;

use crate::skip;

/// Whether `program --version` works. If not, the test is reported as [skipped](skip), and must return.
#[must_use]
pub fn has_tool(program: &str) -> bool {
    works_or_skip(program, Command::new(program).arg("--version"))
}

/// Whether this user can make a network namespace, and run `ip ARGS` in it. If not, the test is
/// reported as [skipped](skip), and must return.
#[must_use]
pub fn has_network_namespace(ip_args: &str) -> bool {
    let mut unshare = Command::new("unshare");
    unshare.args(["--map-root-user", "--net", "ip"]).args(ip_args.split(' '));
    works_or_skip(&format!("a network namespace in which `ip {ip_args}` works"), &mut unshare)
}

fn works_or_skip(what: &str, command: &mut Command) -> bool {
    let works = command.output().is_ok_and(|output| output.status.success());
    if !works {
        skip(what);
    }
    works
}
