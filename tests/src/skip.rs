//! Skipping a test, so that it is seen. This file uses only `std`, so unit tests can include it too.

use std::{
    env,
    fs::OpenOptions,
    io::{self, Write as _},
    thread,
};

/// Reports that the running test is skipped because `what` is missing. With `CI=true` it fails the
/// test too.
///
/// Test runners hide what a passing test prints, so `cargo xtask test` names a file in
/// `FARCALL_SKIPS`, and lists its lines at the end.
pub fn skip(what: &str) {
    let test = thread::current().name().unwrap_or("a test").to_owned();
    let written = match env::var_os("FARCALL_SKIPS") {
        // A single write keeps the lines of concurrent tests apart.
        Some(path) => (OpenOptions::new().create(true).append(true).open(path))
            .and_then(|mut file| file.write_all(format!("{test}\t{what} is missing\n").as_bytes())),
        // Unlike `eprintln!`, this is not captured by `cargo test`.
        None => writeln!(io::stderr(), "skipped {test}, because {what} is missing"),
    };
    written.expect("a skip should be reported");
    assert!(!env::var("CI").is_ok_and(|it| it == "true"), "{what} is missing, and CI=true");
}
