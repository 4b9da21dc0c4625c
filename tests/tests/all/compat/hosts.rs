//! The release's `farcall` and the checkout's, as each other's clients, hosts and successors.

use std::fs;

use farcall_tests::{Shell, TestHost, guests};

use super::given;
use crate::{
    cluster::{Cluster, LONG},
    values::ECHOES,
};

const STATE: &str = "allow.state = true";

fn release() -> String {
    given("FARCALL_RELEASE_BIN")
}

#[tokio::test]
#[ignore = "needs a release: run `cargo xtask compat`"]
async fn the_releases_client_uses_the_new_host() {
    check_client_and_host(&release(), &Shell::farcall()).await;
}

#[tokio::test]
#[ignore = "needs a release: run `cargo xtask compat`"]
async fn the_new_client_uses_the_releases_host() {
    check_client_and_host(&Shell::farcall(), &release()).await;
}

#[tokio::test]
#[ignore = "needs a release: run `cargo xtask compat`"]
async fn the_new_host_opens_the_releases_data_folder() {
    let mut host = TestHost::start().program(&release()).await;
    let stored = Stored::write(&host).await;
    host.restart_as(&Shell::farcall()).await;
    stored.check(&host).await;
}

#[tokio::test]
#[ignore = "needs a release: run `cargo xtask compat`"]
async fn the_new_host_starts_from_the_releases_backup() {
    let mut host = TestHost::start().program(&release()).await;
    let stored = Stored::write(&host).await;
    host.run(&["backup", "saved"]).await.succeeds();
    host.kill9().await;
    fs::rename(host.path("data"), host.path("lost")).unwrap();
    host.using(&Shell::farcall()).run(&["restore", "saved"]).await.succeeds();
    host.restart_as(&Shell::farcall()).await;
    stored.check(&host).await;
}

#[tokio::test]
#[ignore = "needs a release: run `cargo xtask compat`"]
async fn an_old_and_a_new_host_forward_calls_to_each_other() {
    let Some(mut cluster) = Cluster::start(0, LONG).await else { return };
    cluster.add(TestHost::start().program(&release())).await;
    cluster.add(TestHost::start()).await;
    cluster.until_hosts(0, 2).await;

    for owner in 0..2 {
        let other = &cluster[1 - owner];
        let name = bind_at(&cluster, owner, "sleeper").await;
        // `bump` counts in memory, so both hosts must have reached one instance.
        cluster[owner].call(&name, &["bump()", "add()"]).await.prints(&["1", "1"]);
        other.call(&name, &["bump()", "add()"]).await.prints(&["2", "2"]);
        other.call(&format!("{name}?key=k"), &["bump()"]).await.fails("no-such-object");
        check_runs_once(&cluster[owner], other, &name, "3").await;
        other.call(&name, &["crash()"]).await.fails("trap");

        let name = bind_at(&cluster, owner, "counters").await;
        check_resources(other, &name).await;
        let grant = cluster[owner].run(&["grant", &name, "--only", "live"]).await.line();
        let grant = other.url(&grant[grant.find('#').unwrap()..]);
        other.until_prints(&grant, "live()", "0").await;
        other.stranger().call(&grant, &["crash()"]).await.fails("denied");
    }

    // The new host takes over what the release's host owned, as in a rolling upgrade.
    let name = bind_at(&cluster, 0, "sleeper").await;
    cluster[1].call(&name, &["add()"]).await.prints(&["1"]);
    cluster[0].terminate().await.succeeds();
    cluster[1].call(&name, &["add()"]).await.prints(&["2"]);
}

#[tokio::test]
#[ignore = "needs a release: run `cargo xtask compat`"]
async fn the_releases_client_calls_async_functions_and_is_refused_those_with_streams() {
    let host = TestHost::start().bind("flow").await;
    let old = host.using(&release());
    old.call("flow", &["add(1, 2)", "sleep(5)"]).await.prints(&["3", "5"]);
    old.call("flow", &["count(1)"]).await.fails("type-mismatch").says("upgrade");
}

/// Binds `guest` under new names until one is placed on `owner`, and returns that name.
async fn bind_at(cluster: &Cluster, owner: usize, guest: &str) -> String {
    let other = &cluster[1 - owner];
    let taken = other.names().await.len();
    for number in taken..taken + 40 {
        let name = format!("{guest}-{number}");
        other.bind_with(&name, guest, STATE, &[]).await;
        other.call(&name, &[if guest == "sleeper" { "life()" } else { "live()" }]).await.succeeds();
        if cluster.owner(owner, &name).await == owner {
            return name;
        }
    }
    panic!("none of 40 services was placed on host {owner}");
}

async fn check_client_and_host(client: &str, host: &str) {
    let host = TestHost::start().program(host).await;
    let (operator, stranger) = (host.using(client), host.stranger().using(client));
    let policy = operator.write("policy.toml", STATE);
    for guest in ["counters", "kinds", "sleeper"] {
        operator.run(&["bind", guest, &guests::path(guest), "--policy", &policy]).await.succeeds();
    }
    stranger.run(&["list"]).await.prints(&["counters", "kinds", "sleeper"]);
    stranger.run(&["describe", "counters"]).await.succeeds().shows("increment: func() -> u32;");
    let status = operator.run(&["status", "kinds", "--json"]).await.json();
    assert_eq!(status["digest"], guests::digest("kinds"));

    let calls = Vec::from_iter(ECHOES.iter().map(|(ty, value)| format!("echo-{ty}({value})")));
    let values = Vec::from_iter(ECHOES.iter().map(|(_, value)| *value));
    stranger.call("kinds", &Vec::from_iter(calls.iter().map(String::as_str))).await.prints(&values);
    check_resources(&stranger, "counters").await;
    host.until_prints("counters", "live()", "0").await;

    stranger.call("sleeper", &["add()"]).await.prints(&["1"]);
    check_runs_once(&stranger, &stranger, "sleeper", "2").await;
    let exported = operator.run(&["state", "export", "sleeper"]).await.succeeds().stdout.clone();
    operator.run(&["bind", "copy", &guests::path("sleeper"), "--policy", &policy]).await.succeeds();
    operator.run(&["state", "import", "copy", &operator.write("dump", exported)]).await.succeeds();
    stranger.call("copy", &["add()"]).await.prints(&["3"]);
    operator.run(&["logs", "copy"]).await.succeeds().shows("awake");

    check_errors(&operator, &stranger).await;
    check_access(&operator, &stranger).await;
    operator.run(&["backup", "saved"]).await.succeeds();
    operator.run(&["stop"]).await.succeeds();
}

async fn check_resources(user: &Shell, counters: &str) {
    let script = ["let c = counter(5)", "c.increment()", "sum([c, double(c)])", "consume(c)"];
    user.call(counters, &script).await.prints(&["6", "18", "6"]);
}

/// Checks that a call that `second` repeats gets the reply that `first` got.
async fn check_runs_once(first: &Shell, second: &Shell, sleeper: &str, reply: &str) {
    for user in [first, second] {
        user.call(sleeper, &["add()", "--idempotency-key", "once"]).await.prints(&[reply]);
    }
}

async fn check_errors(operator: &Shell, stranger: &Shell) {
    stranger.call("counters", &["crash()"]).await.fails("trap").says("asked to crash");
    stranger.call("countres", &["live()"]).await.fails("not-bound").says("`counters`");
    stranger.call("counters?key=k", &["live()"]).await.fails("no-such-object");
    stranger.run(&["unbind", "counters"]).await.fails("denied");
    operator.run(&["grant", "counters", "--only", "lve"]).await.fails("no-such-function");
    operator.run(&["bind", "kinds", &guests::path("kinds")]).await.fails("already-bound");
    let unlinkable = operator.write("bad.wat", r#"(component (import "absent" (func)))"#);
    operator.run(&["bind", "bad", &unlinkable]).await.fails("codebase");

    let policy = operator.write("small.toml", "limits.message = '1KiB'");
    operator.run(&["bind", "small", &guests::path("kinds"), "--policy", &policy]).await.succeeds();
    stranger.call("small", &[&format!("greet({:?})", "x".repeat(4096))]).await.fails("limit");
}

async fn check_access(operator: &Shell, stranger: &Shell) {
    let token = operator.run(&["token", "create", "--group", "acme", "--name", "app"]).await.line();
    let tenant = stranger.with("FARCALL_TOKEN", token);
    let bind = ["bind", "acme/c", &guests::path("counters"), "--callers", "app"];
    tenant.run(&bind).await.succeeds();
    tenant.call("acme/c", &["live()"]).await.prints(&["0"]);
    stranger.call("acme/c", &["live()"]).await.fails("denied");

    let grant = tenant.run(&["grant", "acme/c", "--only", "counter,get"]).await.line();
    stranger.call(&grant, &["let c = counter(5)", "c.get()"]).await.prints(&["5"]);
    stranger.call(&grant, &["live()"]).await.fails("denied");
    tenant.run(&["revoke", &grant]).await.succeeds();
    stranger.call(&grant, &["counter(5)"]).await.fails("no-such-object");

    operator.run(&["token", "revoke", "app", "--group", "acme"]).await.succeeds();
    tenant.call("acme/c", &["live()"]).await.fails("denied");
}

/// What users hold of a host that has a bit of everything in its store.
struct Stored {
    reference: String,
    token: String,
    grant: String,
}

impl Stored {
    async fn write(host: &TestHost) -> Self {
        let token = host.run(&["token", "create", "--name", "app"]).await.line();
        host.bind_with("s", "sleeper", STATE, &["--set", "EDITION=1", "--callers", "app"]).await;
        host.run(&["rebind", "s", &guests::path("sleeper"), "--set", "EDITION=2"]).await.succeeds();
        host.call("s", &["add()", "--idempotency-key", "once"]).await.prints(&["1"]);
        host.bind_with("keyed", "sleeper", STATE, &["--mode", "per-key"]).await;
        host.call("keyed?key=a", &["add()", "add()"]).await.prints(&["1", "2"]);
        let mut secret = host.spawn(&["secret", "set", "password"]);
        secret.tell("hunter2").await;
        secret.finish().await.succeeds();
        let grant = host.run(&["grant", "s", "--only", "edition"]).await.line();
        Self { reference: host.reference("s").await, token, grant }
    }

    async fn check(&self, host: &TestHost) {
        assert_eq!(host.names().await, ["keyed", "s"]);
        host.call("s", &["add()", "--idempotency-key", "once"]).await.prints(&["1"]);
        let (stranger, app) = (host.stranger(), host.stranger().with("FARCALL_TOKEN", &self.token));
        app.call(&self.reference, &["add()", "edition()"]).await.prints(&["2", r#""2""#]);
        stranger.call("s", &["add()"]).await.fails("denied");
        stranger.call(&self.grant, &["add()"]).await.fails("denied");
        stranger.call("keyed?key=a", &["add()"]).await.prints(&["3"]);
        stranger.call("keyed?key=b", &["add()"]).await.prints(&["1"]);
        host.run(&["secret", "list"]).await.succeeds().shows("password");
        host.run(&["rollback", "s"]).await.succeeds();
        stranger.call(&self.grant, &["edition()"]).await.prints(&[r#""1""#]);
    }
}
