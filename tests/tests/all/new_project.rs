//! `farcall new` makes a project that builds and runs as it stands.

use std::{fs, path::Path};

use farcall_tests::{Process, Shell, checkout, guests, skip};
use tokio::process::Command;

use crate::fixtures::LONG_BUILD;

#[tokio::test]
async fn a_new_rust_project_builds_and_runs_on_each_target_that_is_installed() {
    check_rust_project(&[], &[], &[]).await;
}

#[tokio::test]
async fn a_new_async_rust_project_builds_and_streams() {
    check_rust_project(&["--async"], &["countdown(2)"], &["2", "1"]).await;
}

#[tokio::test]
async fn a_new_async_python_project_builds_and_streams() {
    let build = "--quiet --wit-path wit componentize guest --output a.wasm";
    check_async_script("python", "python/bin/componentize-py", build).await;
}

#[tokio::test]
async fn a_new_async_javascript_project_builds_and_streams() {
    let build = "componentize guest.js --wit wit --out a.wasm --backend qjs";
    check_async_script("js", "js/node_modules/.bin/jco", build).await;
}

/// Builds with the tool that built the test guests, and the arguments that the project gives it.
async fn check_async_script(language: &str, tool: &str, build: &str) {
    let (shell, tool) = (Shell::new(), guests::folder().join("tools").join(tool));
    if !tool.exists() {
        return skip(&format!("the toolchain for {language}"));
    }
    shell.run(&["new", "a", "--async", "--lang", language]).await.succeeds();
    let told = ["README.md", "package.json"]
        .map(|file| fs::read_to_string(shell.path(&format!("a/{file}"))));
    assert!(told.iter().flatten().any(|text| text.contains(build.trim_start_matches("--quiet "))));
    let mut command = shell.command(tool.to_str().unwrap());
    command.current_dir(shell.path("a")).args(build.split(' '));
    Process::spawn(&mut command).finish_within(LONG_BUILD).await.succeeds();
    let mut run = shell.spawn(&["run", "a/a.wasm", r#"greet("you")"#, "countdown(2)"]);
    run.finish_within(LONG_BUILD).await.prints(&[r#""Hello, you!""#, "2", "1"]);
}

async fn check_rust_project(options: &[&str], more_calls: &[&str], more_lines: &[&str]) {
    let shell = Shell::new();
    shell.run(&[&["new", "my greeter"], options].concat()).await.succeeds().shows("cargo build");
    // The test guests' versions are already downloaded and compiled.
    let project = shell.path("my greeter");
    fs::copy(checkout("tests/guests/Cargo.lock"), format!("{project}/Cargo.lock")).unwrap();

    let mut targets = vec!["wasm32-wasip2", "wasm32-unknown-unknown"];
    targets.retain(|target| is_installed(target));
    if targets.is_empty() {
        return skip("a WebAssembly target for Rust");
    }
    for target in targets {
        let (mut cargo, build) = (Command::new(tool("cargo")), guests::folder().join("build"));
        cargo.current_dir(&project).args(["build", "--offline", "--release", "--target", target]);
        cargo.env("RUSTC", tool("rustc"));
        cargo.env("CARGO_TARGET_DIR", shell.path("target")).env("CARGO_BUILD_BUILD_DIR", build);
        Process::spawn(&mut cargo).finish_within(LONG_BUILD).await.succeeds().omits("warning");

        let built = format!("target/{target}/release/my_greeter.wasm");
        let run = ["run", &built, "--set", "GREETING=Hej", r#"greet("you")"#];
        let output = shell.run(&[&run, more_calls].concat()).await;
        output.prints(&[&[r#""Hej, you!""#], more_lines].concat()).says("greeting you");
    }
}

#[tokio::test]
async fn a_folder_that_holds_something_is_left_alone() {
    let shell = Shell::new();
    shell.write("taken/notes.txt", "mine");
    shell.run(&["new", "taken"]).await.exits(1).says("not empty");
    assert_eq!(fs::read_dir(shell.path("taken")).unwrap().count(), 1);
}

/// A program of the toolchain that built the test guests: conda's if xtask had to get that.
fn tool(name: &str) -> String {
    let conda = guests::folder().join("tools/rust/bin").join(name);
    if conda.exists() { conda.to_str().unwrap().to_owned() } else { name.to_owned() }
}

fn is_installed(target: &str) -> bool {
    let mut rustc = std::process::Command::new(tool("rustc"));
    let output = rustc.args(["--print=target-libdir", "--target", target]).output().unwrap();
    Path::new(String::from_utf8_lossy(&output.stdout).trim()).exists()
}
