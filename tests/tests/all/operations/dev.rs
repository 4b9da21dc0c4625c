//! `farcall dev`.

use farcall_tests::{Shell, TestHost, guests};

use super::{constant, until_heard};

#[tokio::test]
async fn each_build_is_bound_and_a_broken_one_leaves_the_last_serving() {
    let host = TestHost::start().await;
    host.write("out/calc.wat", constant("f", 1));
    let mut dev = host.spawn(&["dev", "out/calc.wat"]);
    until_heard(&mut dev, "bound calc to").await;
    host.call("calc", &["f()"]).await.prints(&["1"]);

    host.write("out/calc.wat", "(component (oops");
    dev.until_logged("error[codebase]").await;
    host.call("calc", &["f()"]).await.prints(&["1"]);

    std::fs::remove_dir_all(host.path("out")).unwrap();
    host.write("out/calc.wat", constant("renamed", 2));
    until_heard(&mut dev, "`f` is missing").await;
    host.call("calc", &["renamed()"]).await.prints(&["2"]);
}

#[tokio::test]
async fn it_watches_the_policy_and_shows_the_log() {
    let host = TestHost::start().await;
    host.write("policy.toml", "allow.env.MODE = 'one'");
    let mut dev =
        host.spawn(&["dev", &guests::path("probe"), "--name", "p", "--policy", "policy.toml"]);
    until_heard(&mut dev, "bound p to").await;
    host.call("p", &["print(\"hello\")"]).await.succeeds();
    until_heard(&mut dev, "guest: hello").await;

    host.write("policy.toml", "allow.env.MODE = 'second'");
    host.until_prints("p", "env(\"MODE\")", "some(\"second\")").await;
}

#[tokio::test]
async fn it_needs_a_host_and_a_file() {
    let shell = Shell::new();
    shell.run(&["dev", "calc.wasm"]).await.fails("unreachable");
    shell.run(&["dev", "http://127.0.0.1:9/calc.wasm"]).await.exits(2).says("cannot be watched");
}

#[tokio::test]
async fn it_runs_the_build_at_the_start_and_when_a_source_changes() {
    let host = TestHost::start().await;
    host.write("src/calc.txt", constant("f", 1));
    let mut dev = host.spawn(&["dev", "calc.wat", "--build", "cp src/calc.txt calc.wat"]);
    until_heard(&mut dev, "bound calc to").await;
    host.write("src/calc.txt", constant("f", 22));
    host.until_prints("calc", "f()", "22").await;
}
