//! Logs in the data folder, and the token that only reads them.

use std::fs;

use farcall_tests::guests;

use super::*;
use crate::cluster::{Cluster, LONG};

/// The files of a group's logs, one after another.
fn on_disk(host: &TestHost, group: &str) -> String {
    let files = fs::read_dir(host.path(&format!("data/logs/group-{group}"))).into_iter().flatten();
    files.flatten().flat_map(|file| fs::read_to_string(file.path())).collect()
}

#[tokio::test]
async fn logs_outlast_a_crash_and_an_unbind_but_not_a_purge() {
    let mut host = TestHost::start().await;
    host.bind("acme/a", "probe", ACME).await;
    host.call("acme/a", &["print(\"before\")"]).await.succeeds();
    until("the line to be written", async || on_disk(&host, "acme").contains("before")).await;
    host.restart().await;
    host.call("acme/a", &["print(\"after\")"]).await.succeeds();
    host.run(&["unbind", "acme/a"]).await.succeeds();
    host.terminate().await.succeeds();
    host.restart().await;

    for user in [&*host, &holder(&host, "acme", &[]).await] {
        let logs = user.run(&["logs", "acme/a"]).await;
        let ends =
            logs.succeeds().lines().into_iter().map(|line| line.rsplit(": ").next().unwrap());
        assert_eq!(Vec::from_iter(ends)[1..], ["before", "after", "unbound"]);
    }
    host.run(&["unbind", "acme/a", "--purge"]).await.succeeds();
    assert_eq!(on_disk(&host, "acme"), "");
    host.run(&["logs", "acme/a"]).await.fails("not-bound");
}

#[tokio::test]
async fn a_name_that_passes_to_another_group_takes_no_lines_along() {
    let mut host = TestHost::start().await;
    host.bind("acme/a", "probe", &[]).await;
    host.call("acme/a", &["print(\"private\")"]).await.succeeds();
    host.run(&["unbind", "acme/a"]).await.succeeds();
    host.terminate().await.succeeds();
    host.restart().await;
    let tenant = holder(&host, "acme", &[]).await;
    tenant.run(&["logs", "acme/a"]).await.fails("not-bound");
    tenant.run(&["bind", "acme/a", &guests::path("probe")]).await.succeeds();
    tenant.run(&["logs", "acme/a"]).await.shows("bound to").omits("private");
}

#[tokio::test]
async fn a_group_keeps_the_latest_lines_that_fit_its_budget() {
    let mut host = TestHost::start().config("[group.acme.budget]\nlog-kept = '32KiB'").await;
    host.bind("acme/a", "probe", ACME).await;
    let lines = Vec::from_iter((0..100).map(|at| format!("print(\"<{at}>{}\")", "x".repeat(1000))));
    host.call("acme/a", &Vec::from_iter(lines.iter().map(String::as_str))).await.succeeds();
    host.terminate().await.succeeds();
    assert!((16 << 10..=32 << 10).contains(&on_disk(&host, "acme").len()));
    host.restart().await;
    host.run(&["logs", "acme/a"]).await.shows("<99>").omits("<0>");
}

#[tokio::test]
async fn a_log_token_reads_its_groups_logs_and_nothing_else() {
    let mut host = TestHost::start().bind("mirror").await;
    host.bind("acme/a", "probe", &["--group", "acme", "--callers", "acme/*"]).await;
    host.bind("acme/operators", "mirror", &[]).await;
    let tenant = holder(&host, "acme", &[]).await;
    let token = tenant.run(&["token", "create", "--name", "support", "--logs"]).await.line();
    host.terminate().await.succeeds();
    host.restart().await;
    tenant.run(&["token", "list"]).await.shows("only read logs");

    let reader = host.stranger().with("FARCALL_TOKEN", token);
    reader.run(&["logs", "acme/a"]).await.shows("bound to");
    for command in [
        &["logs", "mirror"][..],
        &["logs", "acme/operators"],
        &["call", "acme/a", "hits()"],
        &["status"],
        &["status", "acme/a"],
        &["usage"],
        &["unbind", "acme/a"],
        &["grant", "acme/a"],
        &["state", "list", "acme/a"],
        &["secret", "list"],
        &["token", "list"],
        &["token", "create", "--logs"],
    ] {
        reader.run(command).await.fails("denied");
    }
    reader.call("mirror", &["who()"]).await.prints(&["none"]);

    let operators = holder(&host, "default", &["--logs"]).await;
    operators.run(&["logs", "mirror"]).await.shows("bound to");
    operators.run(&["logs", "acme/a"]).await.fails("denied");
    tenant.run(&["token", "revoke", "support"]).await.succeeds();
    reader.run(&["logs", "acme/a"]).await.fails("denied");
}

#[tokio::test]
async fn a_member_keeps_its_logs_but_not_those_of_names_that_went_while_it_was_away() {
    let Some(mut cluster) = Cluster::start(2, LONG).await else { return };
    for name in ["kept", "purged"] {
        cluster[0].bind(name, "probe", &["--mode", "pool"]).await;
        cluster[1].call(name, &[&format!("print(\"is {name}\")")]).await.succeeds();
    }
    cluster[1].terminate().await.succeeds();
    assert!(on_disk(&cluster[1], "default").contains("is purged"));
    cluster[0].run(&["unbind", "purged", "--purge"]).await.succeeds();
    cluster[1].restart().await;
    until("the log to go", async || !on_disk(&cluster[1], "default").contains("is purged")).await;
    cluster[1].run(&["logs", "kept"]).await.shows("is kept");
}
