//! `farcall group suspend`, `resume` and `remove`.

use farcall_client::hosting::{admin, prelude::*};

use super::*;

const OPEN: &str = "open(\"ada-of-acme\", 5)";

#[tokio::test]
async fn a_suspension_stops_services_grants_and_tokens_and_keeps_their_data() {
    let mut host = TestHost::start().bind("probe").await;
    let acme = tenant(&host, "acme", STATE).await;
    let reader = holder(&host, "acme", &["--logs"]).await;
    host.bind_with("acme/ledger", "ledger", STATE, ACME).await;
    acme.call("acme/ledger", &[OPEN]).await.succeeds();
    let grant = acme.run(&["grant", "acme/ledger"]).await.line();
    let mut connected = host.stranger().caller(&grant);
    assert!(connected.ask("balances()").await.contains("ada"));

    host.run(&["group", "suspend", "acme"]).await.prints(&["suspended acme"]);
    connected.tell("balances()").await;
    connected.finish().await.fails("denied");
    for _ in ["before a restart", "after"] {
        for target in ["acme/ledger", &grant] {
            host.stranger().call(target, &["balances()"]).await.fails("denied").says("suspended");
        }
        acme.run(&["status"]).await.fails("denied").says("farcall group resume acme");
        reader.run(&["logs", "acme/ledger"]).await.fails("denied");
        host.run(&["logs", "acme/ledger"]).await.shows("bound to");
        assert!(usage(&host, "acme").await["state-bytes"].as_u64().unwrap() > 0);
        host.call("probe", &["hits()"]).await.succeeds();
        host.restart().await;
    }
    host.run(&["group", "resume", "acme"]).await.succeeds();
    acme.call(&grant, &["balances()"]).await.shows("ada-of-acme");
    reader.run(&["logs", "acme/ledger"]).await.succeeds();
}

#[tokio::test]
async fn a_suspension_ends_running_calls_in_a_groups_process_too() {
    const LONG: &str = "limits.call-time = '1h'";
    for process in [false, true] {
        let host = TestHost::start().await;
        set(&host, "acme", &format!("process = {process}\n{LONG}"), &[]).await.succeeds();
        let mut callers = Vec::new();
        for (name, call) in [("acme/a", "spin()"), ("acme/b", "sleep(3000000)")] {
            host.bind_with(name, "probe", LONG, ACME).await;
            let mut caller = host.caller(name);
            assert_eq!(caller.ask("hits()").await, "1");
            caller.tell(call).await;
            callers.push(caller);
        }
        let cpu = async || usage(&host, "acme").await["cpu-ms"].as_f64().unwrap();
        let before = cpu().await;
        // A process tells of its time only when a call ends.
        until("the guest to spin", async || process || cpu().await > before + 50.0).await;
        host.run(&["group", "suspend", "acme"]).await.succeeds();
        for caller in &mut callers {
            caller.finish().await.exits(1).says("suspended");
        }
        let instances = async || host.run(&["status", "--json"]).await.json()["instances"].clone();
        until("its instances to stop", async || instances().await == 0).await;
    }
}

#[tokio::test]
async fn a_purge_leaves_nothing_of_a_group_but_its_usage_and_audit_lines() {
    let mut host = TestHost::start().cold().await;
    let acme = tenant(&host, "acme", STATE).await;
    host.bind_with("acme/ledger", "ledger", STATE, ACME).await;
    host.bind_with("acme/old", "ledger", STATE, ACME).await;
    for name in ["acme/ledger", "acme/old"] {
        acme.call(name, &[OPEN]).await.succeeds();
    }
    acme.run(&["unbind", "acme/old"]).await.succeeds();
    let grant = acme.run(&["grant", "acme/ledger"]).await.line();
    let mut secret = acme.spawn(&["secret", "set", "key"]);
    secret.tell("secret-of-acme").await;
    secret.finish().await.succeeds();
    assert!(usage(&host, "acme").await["state-bytes"].as_u64().unwrap() > 0);

    host.run(&["group", "remove", "acme", "--purge"]).await.prints(&["removed acme"]);
    let used = usage(&host, "acme").await;
    assert_eq!((&used["calls"], &used["state-bytes"]), (&json!(2), &json!(0)));
    host.terminate().await.succeeds();
    assert_eq!(files_with(&host, "-of-acme"), [] as [&str; 0]);
    let mut left = files_with(&host, "acme");
    left.retain(|file| !file.starts_with("farcall.db"));
    assert_eq!(left, ["audit.log"]);
    assert_eq!(files_with(&host, "example:ledger"), [] as [&str; 0]);

    host.restart().await;
    assert_eq!((listed(&host).await, host.names().await.len()), (json!([]), 0));
    host.run(&["group", "remove", "acme", "--purge"]).await.succeeds().says("no group");
    let successor = tenant(&host, "acme", STATE).await;
    acme.run(&["status"]).await.fails("denied");
    acme.call(&grant, &["balances()"]).await.fails("no-such-object");
    successor.run(&["secret", "list"]).await.succeeds().omits("key");
    successor.run(&["logs", "acme/old"]).await.fails("not-bound");
    host.bind_with("acme/ledger", "ledger", STATE, ACME).await;
    successor.call("acme/ledger", &["balances()"]).await.prints(&["[]"]);
}

#[tokio::test]
async fn a_purge_that_is_cut_short_leaves_a_group_that_does_nothing_and_is_run_again() {
    check_cut_short_purge(&["group", "remove", "acme", "--purge"]).await;
    check_cut_short_purge(&["group", "remove", "acme"]).await;
}

async fn check_cut_short_purge(repeat: &[&str]) {
    let mut host = TestHost::start().await;
    let acme = tenant(&host, "acme", "").await;
    bind(&acme, "acme/a", "probe", &[]).await.succeeds();
    // Code is not removed while a backup is under way.
    let registry = host.client().registry(None).unwrap();
    let admin: admin::Admin = registry.well_known(admin::ID).unwrap();
    let _backup = registry.with_token(admin.backup()).await.unwrap();
    let _purge = host.spawn(&["group", "remove", "acme", "--purge"]);
    until("its names to go", async || host.names().await.is_empty()).await;
    host.restart().await;

    assert_eq!(listed(&host).await[0]["state"], "removing");
    acme.run(&["status"]).await.fails("denied");
    set(&host, "acme", "", &[]).await.fails("denied").says("farcall group remove acme");
    bind(&host, "acme/a", "probe", ACME).await.fails("denied");
    host.run(repeat).await.succeeds();
    assert_eq!(listed(&host).await, json!([]));
    host.run(&["logs", "acme/a"]).await.fails("not-bound");
}

#[tokio::test]
async fn a_removal_with_no_purge_keeps_the_data_for_the_next_group_of_that_name() {
    let host = TestHost::start().await;
    let acme = tenant(&host, "acme", STATE).await;
    host.bind_with("acme/ledger", "ledger", STATE, ACME).await;
    acme.call("acme/ledger", &[OPEN]).await.succeeds();
    host.run(&["group", "remove", "acme"]).await.succeeds();
    host.run(&["group", "list"]).await.succeeds().omits("acme");
    host.run(&["token", "create", "--group", "acme"]).await.fails("denied").says("--purge");
    host.run(&["logs", "acme/ledger"]).await.shows("unbound");

    set(&host, "acme", STATE, &[]).await.succeeds().says("takes over the state");
    acme.run(&["status"]).await.fails("denied");
    host.bind_with("acme/ledger", "ledger", STATE, ACME).await;
    host.call("acme/ledger", &["balances()"]).await.shows("ada-of-acme");
}
