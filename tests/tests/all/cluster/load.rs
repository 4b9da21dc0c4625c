//! What a cluster with state in etcd asks of it, and what happens when it has no more to give.

use std::time::Instant;

use farcall_tests::{Port, Shell, TestHost, guests, until};
use futures_util::future::join_all;
use serde_json::json;

use super::{Cluster, Etcd, LONG, SHORT, STATE, constant, postgres::until_ready};

mod bulk {
    farcall_client::bindgen!({ inline: "package test:bulk; world bulk {
        export fill: func(start: u32, n: u32, size: u32); export incr: func() -> u64; }" });
}

const SENT: &str = "etcd_network_client_grpc_sent_bytes_total";

#[tokio::test]
async fn a_backup_and_an_export_read_each_value_once_and_a_purge_reads_none() {
    let Some(cluster) = Cluster::start(1, LONG).await else { return };
    cluster[0].bind_with("bulk", "bulk-state", STATE, &["--mode", "per-key"]).await;
    for key in 0..20 {
        cluster[0].call(&format!("bulk?key={key}"), &["fill(0, 10, 100000)"]).await.succeeds();
    }
    // The meter reads the state too, until it has its size.
    let size = async || {
        cluster[0].run(&["usage", "--group", "default", "--json"]).await.json()["state-bytes"]
            .as_u64()
    };
    until("the state's size", async || size().await > Some(20_000_000)).await;
    for (command, most) in [
        (&["backup", "one"][..], 21e6),
        (&["state", "export", "bulk"], 30e6),
        (&["unbind", "bulk", "--purge"], 1e6),
    ] {
        let before = cluster.etcd.metric(SENT).await;
        cluster[0].run(command).await.succeeds();
        let sent = cluster.etcd.metric(SENT).await - before;
        assert!((sent as f64) < most, "{command:?} read {sent} bytes");
    }
}

#[tokio::test]
async fn a_tenants_calls_wait_past_its_budget_of_writes() {
    let Some(cluster) = Cluster::start(1, LONG).await else { return };
    let settings = cluster[0].write("acme.toml", "allow.state = true\nbudget.writes = '64KiB'");
    cluster[0].run(&["group", "set", "acme", &settings]).await.succeeds();
    cluster[0].bind_with("acme/bulk", "bulk-state", STATE, &["--group", "acme"]).await;
    let began = Instant::now();
    cluster[0].call("acme/bulk", &["fill(0, 1, 65536)"; 19]).await.succeeds();
    assert!(began.elapsed().as_secs() >= 3);
}

#[tokio::test]
async fn many_large_commits_at_once_cost_no_call_and_no_lease() {
    let Some(cluster) = Cluster::start(1, SHORT).await else { return };
    cluster[0].bind_with("bulk", "bulk-state", STATE, &["--mode", "per-key"]).await;
    let stub: bulk::Bulk = cluster[0].lookup("bulk").await;
    let calls = (0..60).map(|key| stub.key(key.to_string()).fill(0, 3900, 1).into_future());
    join_all(calls).await.into_iter().for_each(Result::unwrap);
    assert!(!cluster[0].log().contains("out of touch"));
}

#[tokio::test]
async fn a_full_etcd_fails_readiness_and_still_takes_a_revocation_and_a_purge() {
    let small = |_: &Port| vec!["--quota-backend-bytes=8000000".to_owned()];
    let Some(etcd) = Etcd::with(1, small).await else { return };
    let (mut cluster, web) = (Cluster::over(etcd, LONG), Port::reserve());
    cluster.add(TestHost::start()).await;
    cluster.add(TestHost::start().args(&["--http", &web.address()])).await;
    cluster[0].bind_with("bulk", "bulk-state", STATE, &[]).await;
    cluster[0].bind_with("kept", "bulk-state", STATE, &[]).await;
    let mut tenants = Vec::new();
    for name in ["first", "second"] {
        let made = cluster[0]
            .run(&["token", "create", "--name", name, "--group", "acme", "--json"])
            .await
            .json();
        tenants.push((
            name,
            cluster[1].stranger().with("FARCALL_TOKEN", made["token"].as_str().unwrap()),
        ));
    }
    let fills = Vec::from_iter((0..40).map(|n| format!("fill({n}, 1, 500000)")));
    cluster[0]
        .call("bulk", &Vec::from_iter(fills.iter().map(String::as_str)))
        .await
        .exits(1)
        .says("etcd is full");
    until_ready(&web, false).await;
    cluster[0].until_logged("etcd is full").await;

    for (name, tenant) in &tenants {
        tenant.run(&["status"]).await.succeeds();
        cluster[0].run(&["token", "revoke", name, "--group", "acme"]).await.succeeds();
        tenant.run(&["status"]).await.exits(1);
    }
    cluster[1].run(&["unbind", "bulk", "--purge"]).await.succeeds();
    assert_eq!(cluster.etcd.count("farcall/default/d/state/").await, 0);
    assert_eq!(cluster[0].names().await, ["kept"]);

    cluster.etcd.compact().await;
    cluster.etcd.post("maintenance/defragment", json!({})).await;
    for alarm in
        cluster.etcd.post("maintenance/alarm", json!({})).await["alarms"].as_array().unwrap()
    {
        let disarm =
            json!({ "action": "DEACTIVATE", "alarm": "NOSPACE", "memberID": alarm["memberID"] });
        cluster.etcd.post("maintenance/alarm", disarm).await;
    }
    until_ready(&web, true).await;
    cluster[1].until_prints("kept", "incr()", "1").await;
}

#[tokio::test]
async fn a_user_is_ignored_until_etcd_asks_for_one_and_then_one_login_serves_all_callers() {
    let Some(mut cluster) = Cluster::start(0, LONG).await else { return };
    cluster
        .add(
            TestHost::start()
                .args(&["--cluster-user", "root"])
                .env("FARCALL_CLUSTER_PASSWORD", "sesame"),
        )
        .await;
    cluster[0].bind_with("bulk", "bulk-state", STATE, &["--mode", "per-key"]).await;
    let (stub, etcd): (bulk::Bulk, _) = (cluster[0].lookup("bulk").await, &cluster.etcd);
    etcd.post("auth/user/add", json!({ "name": "root", "password": "sesame" })).await;
    etcd.post("auth/role/add", json!({ "name": "root" })).await;
    etcd.post("auth/user/grant", json!({ "user": "root", "role": "root" })).await;
    let logins =
        async || etcd.metric("grpc_server_started_total{grpc_method=\"Authenticate\"").await;
    let before = logins().await;
    let caller = async |key: u32| {
        for count in 1..=20 {
            assert_eq!(stub.key(key.to_string()).incr().await, Ok(count));
        }
    };
    let enable = async {
        stub.key("first").incr().await.unwrap();
        etcd.post("auth/enable", json!({})).await
    };
    tokio::join!(join_all((0..64).map(caller)), enable);
    stub.key("last").incr().await.unwrap();
    assert_eq!(logins().await - before, 1);
}

#[tokio::test]
async fn a_thousand_declared_services_start_and_a_member_that_leaves_makes_no_other_read_them() {
    let Some(mut cluster) = Cluster::start(0, LONG).await else { return };
    let path = guests::path("bulk-state");
    let declared =
        String::from_iter((0..1000).map(|n| {
            format!("[service.s{n}]\ncodebase = {path:?}\nset.a = {:?}\n", "x".repeat(900))
        }));
    cluster.add(TestHost::start().config(&declared)).await;
    assert_eq!(cluster[0].names().await.len(), 1000);
    cluster.add(TestHost::start()).await;
    cluster[1].run(&["bind", "c", &constant(&cluster[1], 1)]).await.succeeds();
    let is_quiet = async |cluster: &Cluster| {
        let before = cluster.etcd.metric(SENT).await;
        tokio::time::sleep(std::time::Duration::from_secs(2)).await;
        cluster.etcd.metric(SENT).await - before < 100_000
    };
    until("both to have read them", async || is_quiet(&cluster).await).await;
    // The host that leaves reads them once, for the code that it is to hand over.
    let before = cluster.etcd.metric(SENT).await;
    cluster[1].terminate().await.succeeds();
    cluster[0].until_logged("has left the cluster").await;
    until("the other to be done", async || is_quiet(&cluster).await).await;
    let read = cluster.etcd.metric(SENT).await - before;
    assert!(read < 1000 * 1500 * 3 / 2, "{read} bytes, for descriptors of 1,500 each");
}

#[tokio::test]
async fn a_host_without_tls_cannot_join_one_that_has_it() {
    let Some(cluster) = Cluster::start(1, LONG).await else { return };
    let etcd = cluster.etcd.members[0].port.address();
    let serve = ["serve", "--listen", "127.0.0.1:0", "--cluster", &etcd];
    let shell = Shell::new();
    let mut secure = shell.spawn(&[&serve[..], &["--tls"]].concat());
    secure.hear().await;
    Shell::new().run(&serve).await.fails("denied").says("--tls");
}

#[tokio::test]
async fn status_and_logs_show_all_hosts_from_any() {
    let Some(mut cluster) = Cluster::start(3, LONG).await else { return };
    cluster[0].bind("s", "counters", &["--mode", "pool"]).await;
    let mut follower = cluster[0].spawn(&["logs", "-f", "s"]);
    assert!(follower.hear().await.contains("bound to"));
    for at in [1, 2] {
        cluster[at].call("s", &["live()", "crash()"]).await.fails("trap");
        while !follower.hear().await.contains("asked to crash") {}
    }
    let [first, last] =
        [cluster[0].run(&["logs", "s"]).await, cluster[2].run(&["logs", "s"]).await];
    assert_eq!(first.shows("bound to").stdout, last.stdout);
    let status = cluster.status(0, "s").await;
    assert_eq!(
        [&status["calls"], &status["errors"], &status["last-failure"]["kind"]],
        [&json!(4), &json!(2), &json!("trap")]
    );
    assert_eq!(cluster[1].run(&["status", "--json"]).await.json()["services"][0]["calls"], 4);

    cluster[2].process().signal("STOP");
    cluster[0].run(&["logs", "s"]).await.shows("asked to crash").shows("did not answer");
    assert_eq!(cluster.status(0, "s").await["calls"], 2);
}
