//! Sockets, files and outgoing requests, out of the process's real limit.

use farcall_tests::{Shell, TestHost, guests, has_network_namespace};
use futures_util::future::join_all;

use super::{PER_KEY, bind, check_neighbour};
use crate::fixtures::{Gate, done, probe::Probe};

const IDLE_SOCKETS: &str = include_str!("idle-sockets.wat");

#[cfg(unix)]
#[tokio::test]
async fn descriptors_are_shared_out_from_the_real_limit() {
    use std::{fs, os::unix::fs::PermissionsExt as _};

    let setup = TestHost::start();
    let script = format!("#!/bin/sh\nulimit -n 4096\nexec '{}' \"$@\"\n", Shell::farcall());
    let limited = setup.shell().write("limited", script);
    fs::set_permissions(&limited, fs::Permissions::from_mode(0o755)).unwrap();
    let host = setup.program(&limited).await;
    bind(&host, "a/sockets", IDLE_SOCKETS, PER_KEY).await.succeeds();
    let mut opened = 0;
    for key in 0..40 {
        let count = host.call(&format!("a/sockets?key={key}"), &["open()"]).await.line();
        opened += count.parse::<usize>().unwrap();
    }
    assert!((512..=1024).contains(&opened), "{opened}");
    host.until_logged("`descriptors` under [group.a.budget]").await;
    check_neighbour(&host).await;
    bind(&host, "b/sockets", IDLE_SOCKETS, &[]).await.succeeds();
    host.call("b/sockets", &["open()"]).await.prints(&["128"]);
    host.run(&["deactivate", "a/sockets"]).await.succeeds();
    host.call("a/sockets?key=0", &["open()"]).await.prints(&["128"]);
}

#[tokio::test]
async fn a_budget_of_descriptors_holds_in_a_group_s_own_process() {
    let config = "[group.a]\nprocess = true\nbudget.descriptors = 20\nallow.tcp = '127.0.0.1:*'";
    let host = TestHost::start().config(config).await;
    let policy = host.write("policy.toml", "allow.tcp = '127.0.0.1:*'");
    bind(&host, "a/sockets", IDLE_SOCKETS, &["--policy", &policy]).await.succeeds();
    host.call("a/sockets", &["open()"]).await.prints(&["20"]);
}

#[tokio::test]
async fn files_and_sockets_are_charged_while_they_are_open() {
    let setup = TestHost::start();
    setup.shell().write("folder/note", "hello");
    // The code takes one, the folder another, and the third is for whatever is opened.
    let host = setup.config("[group.default.budget]\ndescriptors = 3").await;
    let closed = farcall_tests::Port::reserve();
    let policy = "[allow]\ndirs = [{ host = 'folder', guest = '/' }]\ntcp = '127.0.0.1:*'";
    for name in ["one", "two"] {
        host.bind_with(name, "probe", policy, &[]).await;
    }
    let one: Probe = host.lookup("one").await;
    for _ in 0..10 {
        assert_eq!(done(one.read_file("/note")).await.unwrap(), "hello");
        let refused = done(one.tcp_echo("127.0.0.1", closed.number(), "")).await.unwrap_err();
        assert!(refused.contains("connection-refused"), "{refused}");
    }
    host.call("two", &[r#"read-file("/note")"#]).await.shows("quota");
    host.until_logged("`descriptors` under [group.default.budget]").await;
}

#[tokio::test]
async fn outgoing_requests_are_charged_while_they_last() {
    let host = TestHost::start().config("[group.default.budget]\ndescriptors = 5").await;
    let gate = Gate::bind(&host, "probe", "", &["--mode", "pool", "--instances", "8"]).await;
    let (probe, mut held): (Probe, _) = (host.lookup("probe").await, Vec::new());
    for count in 1..=3 {
        held.push(probe.http_get(&gate.url).start());
        gate.until_arrivals(count).await;
    }
    host.call("probe", &[&gate.expr()]).await.shows("ConnectionLimitReached");
    gate.open();
    assert!(join_all(held.into_iter().map(done)).await.iter().all(Result::is_ok));
    host.until_prints("probe", &gate.expr(), Gate::PASSED).await;
}

#[tokio::test]
async fn a_resolver_that_cannot_be_reached_is_a_temporary_failure() {
    if !has_network_namespace("link set lo up") {
        return;
    }
    let shell = Shell::new();
    let policy = shell.write("policy.toml", "allow.tcp = 'db.example.test:1'");
    let (farcall, probe) = (Shell::farcall(), guests::path("probe"));
    let run = [&*farcall, "run", &probe, r#"lookup("db.example.test")"#, "--policy", &policy];
    let args = [&["--map-root-user", "--net"], &run[..]].concat();
    shell.using("unshare").run(&args).await.shows("temporary-resolver-failure");
}
