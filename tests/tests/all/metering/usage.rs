//! `farcall usage`, and `Client::usage`.

use std::time::SystemTime;

use farcall_client::{UsageBy, UsageOptions};
use farcall_tests::guests;

use super::*;
use crate::cluster::{Cluster, LONG};

const STATE: &str = "allow.state = true";
const KEYS: &str =
    "calls,errors,cpu-ms,memory-mib-seconds,bytes-in,bytes-out,requests-out,state-bytes";

fn figure(usage: &Json, key: &str) -> f64 {
    usage[key].as_f64().unwrap_or_else(|| panic!("no {key} in {usage}"))
}

#[tokio::test]
async fn it_counts_calls_bytes_and_memory_and_outlasts_a_purge_and_a_restart() {
    let mut host = TestHost::start().bind("probe").await;
    host.bind("acme/a", "probe", ACME).await;
    host.call("probe", &["hits()"]).await.succeeds();
    let long = format!("env({:?})", "x".repeat(1000));
    host.call("acme/a", &[&long, "big(5000)"]).await.succeeds();
    let held = async || figure(&usage_of(&host, "acme").await, "memory-mib-seconds") > 0.0;
    until("its memory to count", held).await;
    host.call("acme/a", &["trap()"]).await.fails("trap");

    let usage = usage_of(&host, "acme").await;
    let keys = Vec::from_iter(usage.as_object().unwrap().keys().map(String::as_str));
    assert_eq!(keys.join(","), KEYS);
    let counted = ["calls", "errors", "bytes-in", "bytes-out"].map(|key| figure(&usage, key));
    assert_eq!(counted, [3.0, 1.0, 1004.0, 5003.0]);
    assert!(figure(&usage, "cpu-ms") > 0.0);

    // No report comes between this call and the end of the host.
    host.call("acme/a", &["hits()"]).await.succeeds();
    host.run(&["unbind", "acme/a", "--purge"]).await.succeeds();
    host.terminate().await.succeeds();
    host.restart().await;
    assert_eq!(usage_of(&host, "acme").await["calls"], 4);
    host.bind("acme/a", "probe", ACME).await;
    host.call("acme/a", &["hits()"]).await.succeeds();
    assert_eq!(usage_of(&host, "acme").await["calls"], 5);
}

#[tokio::test]
async fn it_is_saved_unasked_and_so_outlasts_a_crash() {
    let mut host = TestHost::start().bind("probe").await;
    host.call("probe", &["hits()"; 7]).await.succeeds();
    let is_saved = |file: &str| {
        let bytes = std::fs::read(host.path(file)).unwrap_or_default();
        String::from_utf8_lossy(&bytes).contains(r#"{"calls":7,"#)
    };
    until("a save", async || ["data/farcall.db", "data/farcall.db-wal"].into_iter().any(is_saved))
        .await;
    // That row is in the file, but only a later commit shows that its own has ended.
    host.run(&["token", "create"]).await.succeeds();
    host.restart().await;
    assert_eq!(usage_of(&host, "default").await["calls"], 7);
}

#[tokio::test]
async fn cpu_is_time_spent_running_and_not_asleep_in_a_groups_process_too() {
    for process in [false, true] {
        let host = TestHost::start().config(&format!("[group.default]\nprocess = {process}")).await;
        host.bind("sleeper", "probe", &[]).await;
        host.bind_with("spinner", "probe", "limits.call-time = '500ms'", &[]).await;
        let cpu = async |at: usize| {
            let lines = host.run(&["usage", "--by", "service", "--json"]).await.json();
            figure(&lines[at], "cpu-ms")
        };
        host.call("sleeper", &["hits()"]).await.succeeds();
        let before = cpu(0).await;
        host.call("sleeper", &["sleep(2000)"]).await.succeeds();
        assert!(cpu(0).await - before < 1000.0);
        let has_spun = async || {
            host.call("spinner", &["spin()"]).await.fails("limit");
            cpu(1).await > 400.0
        };
        until("spinning to count", has_spun).await;
    }
}

#[tokio::test]
async fn cpu_counts_while_a_call_still_runs_in_a_groups_process_too() {
    for process in [false, true] {
        let host = TestHost::start().config(&format!("[group.default]\nprocess = {process}")).await;
        host.bind_with("spinner", "probe", "limits.call-time = '1h'", &[]).await;
        let _spinning = host.spawn(&["call", "spinner", "spin()"]);
        let has_spun = async || figure(&usage_of(&host, "default").await, "cpu-ms") > 400.0;
        until("spinning to count", has_spun).await;
    }
}

#[tokio::test]
async fn a_parcels_time_counts_for_the_service_that_opened_it() {
    let host = TestHost::start().await;
    let policy = "allow.code = ['caller']\nlimits.call-time = '100s'";
    host.bind_with("engine", "engine", policy, &[]).await;
    let run = async |digits: u32| {
        let make = format!("let t = parcel({:?}).make({digits})", guests::path("pi"));
        host.call("engine", &[&make, "run(t)"]).await.succeeds();
        host.run(&["usage", "--by", "service", "--json"]).await.json()
    };
    let (before, after) = (run(1).await, run(5000).await);
    assert_eq!((after.as_array().unwrap().len(), &after[0]["calls"]), (1, &json!(2)));
    assert!(figure(&after[0], "cpu-ms") - figure(&before[0], "cpu-ms") > 20.0, "{before} {after}");
}

#[tokio::test]
async fn state_counts_while_it_is_kept() {
    let mut host = TestHost::start().await;
    host.bind_with("carts", "carts", STATE, &["--mode", "per-key"]).await;
    let state = async |host: &TestHost| figure(&usage_of(host, "default").await, "state-bytes");
    let add = format!("add({:?}, 1)", "x".repeat(200));
    host.call("carts?key=ada", &[&add]).await.succeeds();
    let one = state(&host).await;
    assert!((200.0..1000.0).contains(&one), "{one}");
    host.call("carts?key=bob", &[&add]).await.succeeds();
    host.run(&["unbind", "carts"]).await.succeeds();
    host.terminate().await.succeeds();
    host.restart().await;
    assert_eq!(state(&host).await, 2.0 * one);
    host.run(&["unbind", "carts", "--purge"]).await.succeeds();
    assert_eq!(state(&host).await, 0.0);
}

#[tokio::test]
async fn a_tenant_and_its_monitor_see_only_their_own() {
    let host = TestHost::start().bind("probe").await;
    host.bind("acme/a", "probe", ACME).await;
    for name in ["probe", "acme/a"] {
        host.call(name, &["hits()"]).await.succeeds();
    }
    let groups = async |user: &Shell| {
        let lines = user.run(&["usage", "--json"]).await.json();
        Json::from_iter(lines.as_array().unwrap().iter().map(|line| line["group"].clone()))
    };
    assert_eq!(groups(&host).await, json!(["acme", "default"]));
    assert_eq!(groups(&holder(&host, "default", &["--monitor"]).await).await, groups(&host).await);
    for options in [&[][..], &["--monitor"]] {
        let tenant = holder(&host, "acme", options).await;
        assert_eq!(groups(&tenant).await, json!(["acme"]));
        tenant.run(&["usage", "--group", "default"]).await.fails("denied");
    }
    for user in [host.stranger(), holder(&host, "acme", &["--call-only"]).await] {
        user.run(&["usage", "--group", "acme"]).await.fails("denied");
    }
}

#[tokio::test]
async fn it_is_given_for_a_time_by_hour_day_or_service_and_as_csv() {
    let host = TestHost::start().await;
    for name in ["=SUM(1,\"2\")", "plain"] {
        host.bind(name, "probe", &[]).await;
        host.call(name, &["hits()"]).await.succeeds();
    }
    let csv = host.run(&["usage", "--by", "service", "--csv"]).await;
    assert_eq!(csv.lines()[0], format!("group,service,{KEYS}"));
    csv.shows("\ndefault,\"'=SUM(1,\"\"2\"\")\",1,0,").shows("\ndefault,plain,1,0,");
    host.run(&["usage"]).await.succeeds().shows("GROUP    CALLS  ERRORS  CPU-MS");
    host.run(&["usage", "--by", "day"]).await.shows("DAY");
    host.run(&["usage", "--by", "hour", "--json"]).await.shows(":00:00Z\",\"calls\":");
    host.run(&["usage", "--since", "2026-01-01T09:30Z"])
        .await
        .says("begins at 2026-01-01T09:00:00Z");

    for (period, calls) in
        [(["--since", "1h"], 2), (["--until", "2h"], 0), (["--since", "2999-01"], 0)]
    {
        let usage =
            host.run(&[&["usage", "--group", "default", "--json"], &period[..]].concat()).await;
        assert_eq!(usage.json()["calls"], calls, "{period:?}");
    }
    host.run(&["usage", "--since", "soon"]).await.exits(2).says("2026-03-01");
    host.run(&["usage", "--csv", "--json"]).await.exits(2);
    host.run(&["usage", "--since", "1h", "--until", "2h"]).await.fails("type-mismatch");
    host.run(&["usage", "--group", "a/b"]).await.says("cannot be a group's name").exits(1);

    let mut options = UsageOptions::default();
    (options.by, options.until) = (Some(UsageBy::Hour), Some(SystemTime::now()));
    let hours = host.client().usage(options).await.unwrap();
    assert_eq!(hours.iter().map(|hour| hour.calls).sum::<u64>(), 2);
    assert!(hours[0].start.unwrap().elapsed().unwrap().as_secs() < 2 * 3600);
}

#[tokio::test]
async fn it_is_summed_over_a_cluster_and_a_forwarded_call_counts_once() {
    let Some(mut cluster) = Cluster::start(2, LONG).await else { return };
    cluster[0].bind("pool", "probe", &["--mode", "pool"]).await;
    cluster[0].bind_with("ledger", "ledger", STATE, &[]).await;
    for at in [0, 1] {
        cluster[at].call("pool", &["hits()"; 3]).await.succeeds();
        cluster[at].call("ledger", &[&format!("open(\"{at}\", 5)")]).await.succeeds();
    }
    let usage = usage_of(&cluster[0], "default").await;
    assert!(usage["calls"] == 8 && figure(&usage, "state-bytes") > 0.0, "{usage}");
    cluster[0].call("pool", &["hits()"]).await.succeeds();
    cluster[0].terminate().await.succeeds();
    let later = usage_of(&cluster[1], "default").await;
    assert_eq!((&later["calls"], &later["state-bytes"]), (&json!(9), &usage["state-bytes"]));
}
