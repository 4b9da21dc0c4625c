//! `rate` and `requests-out`. The rates here are so slow that no call is paid for while a test runs.

use std::time::Duration;

use farcall_client::{ErrorKind, Reason};
use farcall_tests::{Authority, WebServer, guests};

use super::*;
use crate::cluster::{Cluster, LONG};

const ONE: &str = "limits.rate = '1/h'";

farcall_client::bindgen!({ inline: "package test:probe@0.1.0; interface probe { hits: func() -> u32; }" });

async fn has_one_call(caller: &Shell, target: &str) {
    caller.call(target, &["hits()"]).await.succeeds();
    caller.call(target, &["hits()"]).await.fails("overloaded").says("rate of 1/h");
}

#[tokio::test]
async fn a_noisy_caller_spends_only_its_own_rate() {
    let mut host = TestHost::start().await;
    host.bind_with("probe", "probe", ONE, &[]).await;
    let (first, second) = (holder(&host, "a", &[]).await, holder(&host, "a", &[]).await);
    for caller in [&first, &second, &host.stranger()] {
        has_one_call(caller, "probe").await;
    }
    let guesser = host.stranger().with("FARCALL_TOKEN", "farcall_guess");
    guesser.call("probe", &["hits()"]).await.fails("overloaded");

    let probe: Probe = host.lookup("probe").await;
    let error = probe.hits().await.and(probe.hits().await).unwrap_err();
    assert_eq!((error.kind(), error.reason()), (ErrorKind::Overloaded, Some(Reason::OverRate)));
    assert!(error.retry_after().unwrap() > Duration::from_secs(3000));

    host.restart().await;
    has_one_call(&first, "probe").await;
    let none = host.write("none.toml", "");
    host.run(&["rebind", "probe", &guests::path("probe"), "--policy", &none]).await.succeeds();
    first.call("probe", &["hits()", "hits()"]).await.prints(&["1", "2"]);
}

#[tokio::test]
async fn a_seconds_worth_passes_at_once_and_a_refused_caller_is_served_again() {
    let host = TestHost::start().await;
    host.bind_with("probe", "probe", "limits.rate = '5/s'", &[]).await;
    let probe: Probe = host.lookup("probe").await;
    for hit in 1..=5 {
        assert_eq!(probe.hits().await, Ok(hit));
    }
    let burst = || futures_util::future::join_all((0..50).map(|_| async { probe.hits().await }));
    until("a refusal", async || burst().await.iter().any(Result::is_err)).await;
    until("room", async || probe.hits().await.is_ok()).await;
}

#[tokio::test]
async fn each_certificate_is_a_caller() {
    let (operator, authority) = (Shell::new(), Authority::generate());
    let mut host = operator.spawn(&["serve", "--listen", "0", "--client-ca", &authority.file()]);
    let url = host.hear().await.replace("listening on ", "");
    let showing = |user: &Shell, name| {
        let file = user.write("me.pem", authority.issue(name));
        user.with("FARCALL_TLS_CERT", file).with("FARCALL_HOST", &url)
    };
    let bind =
        ["bind", "probe", &guests::path("probe"), "--policy", &operator.write("p.toml", ONE)];
    showing(&operator, "ops").run(&bind).await.succeeds();
    for name in ["billing", "shop"] {
        has_one_call(&showing(&Shell::new(), name), "probe").await;
    }
}

#[tokio::test]
async fn a_groups_rate_holds_for_all_its_services_and_callers_together() {
    let mut host =
        TestHost::start().config("[group.acme.budget]\nrate = '1/h'").bind("probe").await;
    host.bind("acme/a", "probe", ACME).await;
    host.bind("acme/b", "probe", &["--group", "acme", "--callers", ""]).await;
    // Those who may not call cannot use the rate up.
    host.stranger().call("acme/b", &["hits()"]).await.fails("denied");
    has_one_call(&host.stranger(), "acme/a").await;
    let tenant = holder(&host, "acme", &[]).await;
    tenant.call("acme/b", &["hits()"]).await.fails("overloaded").says("[group.acme.budget]");
    host.call("probe", &["hits()", "hits()"]).await.succeeds();

    host.write("host.toml", "[group.acme.budget]\nrate = '1000/s'");
    host.process().signal("HUP");
    host.until_prints("acme/a", "hits()", "2").await;
}

#[tokio::test]
async fn a_ceilings_rate_is_given_to_each_service_and_cannot_be_raised() {
    let host = TestHost::start().config("[group.acme.limits]\nrate = '1/h'").await;
    let (tenant, probe) = (holder(&host, "acme", &[]).await, guests::path("probe"));
    let bind = async |policy| {
        tenant.run(&["bind", "acme/a", &probe, "--policy", &tenant.write("p.toml", policy)]).await
    };
    bind("limits.rate = '2/h'").await.fails("denied").says("the ceiling has rate = \"1/h\"");
    bind("[limits]\nrate = 'fast'").await.says("`fast` is not a rate").says("p.toml:2");
    bind("").await.succeeds();
    has_one_call(&tenant, "acme/a").await;
}

#[tokio::test]
async fn outgoing_requests_are_bounded_and_counted_in_a_groups_process_too() {
    for process in [false, true] {
        let web = WebServer::start().await;
        let allow = "http = ['http://127.0.0.1:*']\ntcp = ['127.0.0.1:*']";
        let config = |rate: &str| {
            format!(
                "[group.acme]\nprocess = {process}\nbudget.requests-out = '{rate}'\n[group.acme.allow]\n{allow}"
            )
        };
        let mut host = TestHost::start().config(&config("1/h")).await;
        host.bind_with("acme/a", "probe", &format!("[allow]\n{allow}"), ACME).await;
        let get = format!("http-get({:?})", web.put("/page", "hello"));
        let connect = format!("tcp-echo(\"127.0.0.1\", {}, \"\")", web.port());
        let called = host.call("acme/a", &[&get, &get, &connect]).await;
        let outcomes = Vec::from_iter(called.lines().into_iter().map(|line| &line[..3]));
        assert_eq!(outcomes, ["ok(", "err", "err"]);
        assert_eq!(web.requests().len(), 1);
        host.until_logged("over its rate of 1/h outgoing requests").await;
        assert_eq!(usage_of(&host, "acme").await["requests-out"], 1);

        host.write("host.toml", config("1000/s"));
        host.process().signal("HUP");
        host.until_prints("acme/a", &connect, "ok(\"\")").await;
        assert_eq!(usage_of(&host, "acme").await["requests-out"], 2);
    }
}

#[tokio::test]
async fn in_a_cluster_a_rate_is_counted_where_the_call_runs() {
    let Some(mut cluster) = Cluster::start(1, LONG).await else { return };
    cluster.add(TestHost::start().config("[group.acme.budget]\nrate = '1/h'")).await;
    cluster[0].bind_with("single", "probe", ONE, &[]).await;
    cluster[0].bind("acme/pool", "probe", &["--group", "acme", "--mode", "pool"]).await;
    let caller = holder(&cluster[0], "a", &[]).await;
    has_one_call(&caller, "single").await;
    let elsewhere = caller.with("FARCALL_HOST", cluster[1].address());
    elsewhere.call("single", &["hits()"]).await.fails("overloaded");
    for caller in [&caller, &elsewhere] {
        has_one_call(caller, "acme/pool").await;
    }
}
