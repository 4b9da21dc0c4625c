//! `farcall new` makes a project that builds and runs as it stands.

use std::{fs, path::Path};

use farcall_tests::{Process, Shell, TestHost, WebServer, checkout, guests, skip};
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
async fn a_new_async_python_or_javascript_project_builds_and_streams() {
    for language in ["python", "js"] {
        let shell = Shell::new();
        shell.run(&["new", "a", "--async", "--lang", language]).await.succeeds();
        let Some(built) = build_script(&shell, language).await else { continue };
        let mut run = shell.spawn(&["run", built, r#"greet("you")"#, "countdown(2)"]);
        run.finish_within(LONG_BUILD).await.prints(&[r#""Hello, you!""#, "2", "1"]);
    }
}

const SHOP: &str = "package test:shop;
    interface shop {
        resource cart { constructor(owner: string); empty: static func() -> cart; add: func(%type: u8); }
        /// Asks a server.
        fetch: func(url: string) -> result<string, string>;
    }
    world service { export shop; export total: func(%in: list<tuple<s32, f32>>) -> option<bool>; }";

/// Makes a project for [`SHOP`], writes `fetch` into `file`, and calls that.
async fn check_library(language: &str, file: &str, edits: &[(&str, &str)], failure: &str) {
    let (host, web) = (TestHost::start().await, WebServer::start().await);
    host.run(&["new", "a", "--lang", language, "--wit", &host.write("shop.wit", SHOP)])
        .await
        .succeeds();
    let mut source = fs::read_to_string(host.path(file)).unwrap();
    for (old, new) in edits {
        assert!(source.contains(old), "{source}");
        source = source.replacen(old, new, 1);
    }
    host.write(file, source);
    host.write("a/node_modules/shout/index.js", "export default (text) => text.toUpperCase();");
    let Some(built) = build_script(&host, language).await else { return };
    let policy =
        host.write("policy.toml", format!("[allow]\nstate = true\nhttp = [{:?}]", web.url("")));
    host.spawn(&["bind", "a", built, "--policy", &policy])
        .finish_within(LONG_BUILD)
        .await
        .succeeds();
    let fetch = format!("fetch({:?})", web.put("/", "got"));
    let lines = [r#"ok("GOT 1")"#, r#"ok("GOT 2")"#, r#"err("bad sku")"#];
    host.call("a", &[&fetch, &fetch, r#"fetch("")"#]).await.prints(&lines);
    assert_eq!(web.requests()[0].body, "sent");
    host.run(&["logs", "a"]).await.shows("asking").shows(failure);
    host.run(&["describe", "a"]).await.shows("/// Asks a server.");
}

#[tokio::test]
async fn a_python_project_for_a_given_world_has_state_logging_and_http() {
    let imports =
        "from componentize_py_types import Err\nfrom farcall_guest import http, log, state";
    let fetch = "def fetch(self, url):
        log.info('asking')
        if not url: raise Err('bad sku')
        state.set('n', state.get('n', 0) + 1)
        return f\"{http.post(url, 'sent').text.upper()} {state.get('n')}\"";
    let edits = [("import farcall_guest", imports), ("def fetch(self, url):", fetch)];
    check_library("python", "a/guest.py", &edits, "asking").await;
}

#[tokio::test]
async fn a_javascript_project_imports_packages_and_its_errors_keep_their_message_and_line() {
    let fetch = "async fetch(url) { log.info('asking'); if (!url) throw new Error('bad sku');
        state.set('n', (state.get('n') ?? 0) + 1);
        return `${shout((await http.post(url, 'sent')).text)} ${state.get('n')}`;";
    let imports = "import shout from 'shout'; import { http, log, service, state }";
    let edits = [("import { service }", imports), ("fetch(url) {", fetch)];
    check_library("js", "a/guest.js", &edits, "bad sku, at fetch (guest.js:").await;
}

#[tokio::test]
async fn a_rust_project_for_a_given_world_builds() {
    if !is_installed("wasm32-wasip2") {
        return skip("the target wasm32-wasip2");
    }
    for guest in ["kinds", "counters", "flow", "hopper"] {
        let shell = Shell::new();
        shell
            .run(&["new", "given", "--wit", &checkout(&format!("tests/guests/{guest}/wit"))])
            .await
            .succeeds();
        build_rust(&shell, "given", "wasm32-wasip2").await;
        shell.run(&["inspect", "target/wasm32-wasip2/release/given.wasm"]).await.succeeds();
    }
}

/// Builds the project `a` by its own command, with the tool that built the test guests.
async fn build_script(shell: &Shell, language: &str) -> Option<&'static str> {
    let (tools, name, file) = match language {
        "python" => ("python/bin", "componentize-py", "a/README.md"),
        _ => ("js/node_modules/.bin", "jco", "a/package.json"),
    };
    let tool = guests::folder().join("tools").join(tools).join(name);
    if !tool.exists() {
        skip(&format!("the toolchain for {language}"));
        return None;
    }
    let told = fs::read_to_string(shell.path(file)).unwrap();
    let args = told.split_once(&format!("{name} ")).unwrap().1.split(['\n', '"']).next().unwrap();
    let mut command = shell.command(tool.to_str().unwrap());
    command.current_dir(shell.path("a")).args(args.split(' '));
    Process::spawn(&mut command).finish_within(LONG_BUILD).await.succeeds();
    Some("a/a.wasm")
}

async fn build_rust(shell: &Shell, project: &str, target: &str) {
    // The test guests' versions are already downloaded and compiled.
    fs::copy(checkout("tests/guests/Cargo.lock"), shell.path(&format!("{project}/Cargo.lock")))
        .unwrap();
    let (mut cargo, build) = (Command::new(tool("cargo")), guests::folder().join("build"));
    cargo.current_dir(shell.path(project)).args([
        "build",
        "--offline",
        "--release",
        "--target",
        target,
    ]);
    cargo.env("RUSTC", tool("rustc"));
    cargo.env("CARGO_TARGET_DIR", shell.path("target")).env("CARGO_BUILD_BUILD_DIR", build);
    Process::spawn(&mut cargo).finish_within(LONG_BUILD).await.succeeds().omits("warning");
}

async fn check_rust_project(options: &[&str], more_calls: &[&str], more_lines: &[&str]) {
    let shell = Shell::new();
    shell.run(&[&["new", "my greeter"], options].concat()).await.succeeds().shows("cargo build");
    let mut targets = vec!["wasm32-wasip2", "wasm32-unknown-unknown"];
    targets.retain(|target| is_installed(target));
    if targets.is_empty() {
        return skip("a WebAssembly target for Rust");
    }
    for target in targets {
        build_rust(&shell, "my greeter", target).await;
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
