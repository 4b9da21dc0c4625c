//! Runs the tests, and gathers what they skipped.

use std::fs;
use std::process::Command;

use crate::project::{Profile, Project};
use crate::shell::{self, Run};
use crate::{Result, compat, dist, guests, skips};

pub(crate) fn run(project: &Project, args: &[String]) -> Result {
    project.build(Profile::Dev)?;
    guests::build(project, &[], Profile::Dev)?;
    dist::install(project, Profile::Dev)?;

    let has_nextest = project.cargo().args(["nextest", "--version"]).works();
    let runner: &[&str] = if has_nextest { &["nextest", "run"] } else { &["test"] };
    let mut tests = project.cargo();
    tests.args(runner).args(["--workspace", "--no-fail-fast"]).args(args);
    // Each stage runs even after one has failed, so that the list of skips is whole.
    let mut outcomes = vec![run_tests(project, &mut tests)];

    // Arguments pick tests, and only the runner above is sure to understand them.
    if args.is_empty() {
        if has_nextest {
            let doc_tests = ["test", "--workspace", "--doc", "--no-fail-fast"];
            outcomes.push(run_tests(project, project.cargo().args(doc_tests)));
        }
        outcomes.push(guests::rust::test(project));
        outcomes.push(record_ignored(project));
    }
    if !cfg!(target_os = "linux") {
        outcomes.push(skips::skip("the tests of Linux's own features", "this is not Linux"));
    }
    if skips::summary().is_none() {
        eprintln!("\nno test was skipped for want of a tool");
    }
    outcomes.into_iter().collect()
}

/// Runs a test runner against the built `farcall` and guests, and records what the tests skipped.
pub(crate) fn run_tests(project: &Project, runner: &mut Command) -> Result {
    // A test that skips appends `NAME<tab>REASON` to this file: see `tests/src/skip.rs`.
    let file = project.target.join(format!("tmp/skips-{}", std::process::id()));
    shell::write(&file, "")?;
    runner.env("FARCALL_BIN", project.binary(Profile::Dev, "farcall"));
    let outcome = runner.env("FARCALL_GUESTS", project.guests()).env("FARCALL_SKIPS", &file).run();

    let lines = String::from_utf8(shell::read(&file)?)?;
    fs::remove_file(file)?;
    let skipped = lines.lines().map(|line| line.split_once('\t').unwrap_or(("a test", line)));
    let recorded = Vec::from_iter(skipped.map(|(test, why)| skips::skip(test, why)));
    outcome.and(recorded.into_iter().collect())
}

/// Counts an `#[ignore]` as a skip, except on the tests that `cargo xtask compat` runs.
fn record_ignored(project: &Project) -> Result {
    let list = ["test", "--quiet", "--workspace", "--tests", "--", "--list", "--ignored"];
    let listed = project.cargo().args(list).read()?;
    let tests = listed.lines().filter_map(|line| line.strip_suffix(": test"));
    let tests = tests.filter(|test| !test.starts_with(compat::TESTS));
    let recorded = Vec::from_iter(tests.map(|test| skips::skip(test, "it is marked #[ignore]")));
    recorded.into_iter().collect()
}
