//! Checks the checkout against a release: the crates' public API, the protocol and the stored formats.
//!
//! This module builds what is compared. The comparisons are tests, in `tests/tests/all/compat`.

mod release;
pub(crate) mod rustdoc;

use self::release::Release;
use self::rustdoc::Rustdoc;
use crate::project::{Profile, Project};
use crate::{Result, guests, test};

/// The released commits, oldest first.
const RELEASES: [&str; 1] = ["e32785d"];

/// The prefix of the names of the tests that need a release.
pub(crate) const TESTS: &str = "compat::";

const GUESTS: [&str; 3] = ["counters", "kinds", "sleeper"];

pub(crate) fn run(project: &Project, args: &[String]) -> Result {
    let commits = match args {
        [] => RELEASES.to_vec(),
        [flag] if flag == "--if-in-history" => {
            let (found, absent): (Vec<_>, _) =
                RELEASES.iter().partition(|commit| release::resolve(project, commit).is_ok());
            for commit in absent {
                eprintln!("not compared with {commit}, which is not in this clone's history");
            }
            found
        }
        [commit] if !commit.starts_with('-') => vec![commit.as_str()],
        _ => return Err("write `cargo xtask compat`, or add COMMIT or --if-in-history".into()),
    };
    let commits = commits.iter().map(|commit| release::resolve(project, commit));
    let commits = commits.collect::<Result<Vec<_>>>()?;
    if commits.is_empty() {
        return Ok(());
    }

    let rustdoc = Rustdoc::new()?;
    project.build(Profile::Dev)?;
    guests::build(project, &GUESTS.map(String::from), Profile::Dev)?;
    let (checkout, api) =
        (project.target.join("compat/checkout"), project.target.join("compat/api"));
    rustdoc.write_json(project, || project.cargo_in(&project.root, &checkout), &[], &api)?;

    for commit in commits {
        let release = Release::build(project, &commit, &rustdoc)?;
        eprintln!("comparing the checkout with {commit}");
        let mut tests = project.cargo();
        tests.args(["test", "--workspace", "--test", "all", "--", "--include-ignored", TESTS]);
        tests.env("FARCALL_API", &api).env("FARCALL_RELEASE_API", release.api);
        test::run_tests(project, tests.env("FARCALL_RELEASE_BIN", release.farcall))?;
    }
    Ok(())
}
