//! A change to a group, made at one host of a cluster, holds at all.

use super::*;
use crate::cluster::{Cluster, LONG};

const POOL: &[&str] = &["--mode", "pool"];

#[tokio::test]
async fn a_group_is_set_suspended_and_purged_at_every_host() {
    let Some(mut cluster) = Cluster::start(2, LONG).await else { return };
    let first = tenant(&cluster[0], "acme", &format!("public = false\n{STATE}")).await;
    let second = first.with("FARCALL_HOST", cluster[1].address());
    bind(&second, "acme/pool", "probe", POOL).await.succeeds();
    cluster[1].bind_with("acme/ledger", "ledger", STATE, ACME).await;
    second.call("acme/ledger", &["open(\"ada\", 5)"]).await.succeeds();
    for (at, user) in [&first, &second].into_iter().enumerate() {
        user.call("acme/pool", &["print(\"line-of-acme\")"]).await.succeeds();
        cluster[at].stranger().call("acme/pool", &["hits()"]).await.fails("denied");
    }

    cluster[0].run(&["group", "suspend", "acme"]).await.succeeds();
    second.run(&["status"]).await.fails("denied").says("suspended");
    for name in ["acme/pool", "acme/ledger"] {
        cluster[1].run(&["describe", name]).await.fails("denied").says("suspended");
    }
    cluster[1].run(&["group", "resume", "acme"]).await.succeeds();
    first.call("acme/ledger", &["balances()"]).await.shows("ada");
    set(&cluster[0], "acme", "", &["--enforce"]).await.shows("acme/ledger");
    second.call("acme/ledger", &["balances()"]).await.fails("denied");

    cluster[1].run(&["backup", "saved"]).await.succeeds();
    let alone = TestHost::start().cold();
    alone.shell().run(&["restore", &cluster[1].path("saved")]).await.succeeds();
    alone.await.run(&["group", "get", "acme"]).await.shows("# stopped: acme/ledger");

    cluster[0].run(&["group", "remove", "acme", "--purge"]).await.succeeds();
    for at in [0, 1] {
        assert_eq!((listed(&cluster[at]).await, cluster[at].names().await.len()), (json!([]), 0));
        let has_gone = |folder: &str| {
            !std::path::Path::new(&cluster[at].path(&format!("data/{folder}/group-acme"))).exists()
        };
        until("its files to go", async || has_gone("logs") && has_gone("code")).await;
    }
    second.run(&["status"]).await.fails("denied");
    cluster[0].terminate().await.succeeds();
    let used = usage(&cluster[1], "acme").await;
    assert!(used["calls"].as_u64().unwrap() >= 4 && used["state-bytes"] == 0, "{used}");
}

#[tokio::test]
async fn an_api_learns_the_group_of_a_plugin_at_any_host() {
    let Some(cluster) = Cluster::start(2, LONG).await else { return };
    cluster[0].run(&["bind", "api", &terms::api(&cluster[0]), "--callers", ""]).await.succeeds();
    let acme = tenant(&cluster[1], "acme", terms::LINKED).await;
    acme.run(&[&["bind", "acme/plugin", &terms::plugin(&acme)], POOL].concat()).await.succeeds();
    for at in [0, 1] {
        cluster[at].call("acme/plugin", &["ask()"]).await.prints(&["some(\"acme\")"]);
    }
}
