//! Hosts that die, pause, are cut off or restart, and an etcd that goes away.

use std::cell::Cell;

use farcall_tests::{Port, TestHost, until};
use futures_util::future::join_all;

use super::{Cluster, LONG, SHORT, STATE, carts::Cart, constant};
use crate::http::web_client;

#[tokio::test]
async fn a_dead_hosts_services_wake_elsewhere_with_their_state_and_a_stub_follows() {
    let Some(mut cluster) = Cluster::start(3, SHORT).await else { return };
    cluster[0].bind_with("cart", "carts", STATE, &["--restart"]).await;
    let owner = cluster.owner(0, "cart").await;
    let cart: Cart = cluster.lookup(owner, "cart").await;
    assert_eq!(cart.add("tea", 1).idempotency_key("first").await, Ok(Ok(1)));
    assert!(cart.to_string().starts_with(&cluster.url(owner, "#")));

    cluster[owner].kill9().await;
    // No call wakes it.
    let survivors = Cluster::besides(owner);
    let is_running = async |at| cluster.status(at, "cart").await["state"] == "running";
    until("it to wake", async || is_running(survivors[0]).await || is_running(survivors[1]).await)
        .await;
    assert_eq!(cart.add("tea", 1).idempotency_key("first").await, Ok(Ok(1)));
    assert_eq!(cart.add("tea", 1).await, Ok(Ok(2)));
    assert!(survivors.contains(&cluster.owner(survivors[0], "cart").await));
}

#[tokio::test]
async fn an_owner_that_was_paused_neither_writes_nor_answers_from_its_memory() {
    let Some(mut cluster) = Cluster::start(3, SHORT).await else { return };
    cluster[0].bind_with("s", "sleeper", STATE, &[]).await;
    cluster[0].call("s", &["add()"]).await.prints(&["1"]);
    let owner = cluster.owner(0, "s").await;
    let (mut reader, mut writer) = (cluster[owner].caller("s"), cluster[owner].caller("s"));
    assert_eq!([reader.ask("life()").await, writer.ask("add()").await], ["1", "2"]);

    cluster[owner].process().signal("STOP");
    let other = Cluster::besides(owner)[0];
    cluster.until_hosts(other, 2).await;
    cluster[other].call("s", &["life()", "add()"]).await.prints(&["2", "3"]);
    reader.tell("life()").await;
    writer.tell("add()").await;
    cluster[owner].process().signal("CONT");
    // Each is refused, or is passed on once the host has joined again.
    let (read, written) = (reader.finish().await, writer.finish().await);
    assert!(read.stdout != "1\n" && ["", "4\n"].contains(&&*written.stdout), "{read}\n{written}");
    cluster.until_hosts(other, 3).await;
    let next = if written.stdout.is_empty() { "4" } else { "5" };
    cluster[owner].call("s", &["add()"]).await.prints(&[next]);
}

#[tokio::test]
async fn a_commit_that_reaches_etcd_after_its_host_lost_the_shard_is_fenced_off() {
    let Some(cluster) = Cluster::start(3, SHORT).await else { return };
    cluster[0].bind_with("ledger", "ledger", STATE, &[]).await;
    cluster[0].call("ledger", &[r#"open("a", 9)"#, r#"open("b", 0)"#]).await.succeeds();
    let owner = cluster.owner(0, "ledger").await;
    let held = cluster.nodes[owner].to_etcd.cut_at("held up");
    cluster[owner]
        .call("ledger", &[r#"transfer("a", "b", 5, "held up")"#])
        .await
        .fails("unknown-outcome");

    let other = Cluster::besides(owner)[0];
    cluster.until_hosts(other, 2).await;
    cluster[other]
        .call("ledger", &[r#"transfer("a", "b", 1, "in time")"#])
        .await
        .prints(&["ok(1)"]);
    held.deliver(async || cluster.etcd.members[0].has_logged("held up")).await;
    cluster.until_hosts(other, 3).await;
    cluster[owner].until_logged("in touch with etcd again").await;
    cluster[owner]
        .call("ledger", &["balances()", "journal(0)"])
        .await
        .shows(r#"("a", 8)"#)
        .omits("held up");
}

#[tokio::test]
async fn a_commit_that_one_member_of_etcd_sits_on_is_made_through_another_and_only_once() {
    let Some(cluster) = Cluster::on(3, 1, LONG).await else { return };
    cluster[0].bind_with("ledger", "ledger", STATE, &[]).await;
    cluster[0].call("ledger", &[r#"open("a", 9)"#, r#"open("b", 0)"#]).await.succeeds();
    let held = cluster.nodes[0].to_etcd.hold_connection_at("held up");
    let transfers = [r#"transfer("a", "b", 5, "held up")"#, r#"transfer("a", "b", 1, "next")"#];
    cluster[0].call("ledger", &transfers).await.prints(&["ok(1)", "ok(2)"]);

    let before = cluster.etcd.operations().await[1];
    held.deliver(async || cluster.etcd.operations().await[1] > before).await;
    cluster[0].call("ledger", &["balances()"]).await.prints(&[r#"[("a", 3), ("b", 6)]"#]);
}

#[tokio::test]
async fn a_rolling_restart_fails_no_call() {
    let Some(mut cluster) = Cluster::start(3, LONG).await else { return };
    cluster[0].bind_with("carts", "carts", STATE, &["--mode", "per-key"]).await;
    cluster[0].bind_with("s", "sleeper", STATE, &[]).await;
    cluster[0].call("s", &["bump()", "bump()"]).await.succeeds();
    let stubs: Vec<Cart> = join_all((0..3).map(|first| cluster.lookup(first, "carts"))).await;
    let (calls, stop) = (Cell::new(0), Cell::new(false));
    let shop = async |shopper: usize| {
        let (cart, mut held) = (stubs[shopper % 3].key(shopper.to_string()), 0);
        while !stop.get() {
            held += 1;
            assert_eq!(cart.add("tea", 1).await, Ok(Ok(held)));
            calls.set(calls.get() + 1);
        }
    };
    let restart = async {
        for at in 0..3 {
            let before = calls.get();
            until("more load", async || calls.get() > before + 50).await;
            cluster[at].terminate().await.succeeds();
            cluster[at].restart().await;
        }
        stop.set(true);
    };
    tokio::join!(join_all((0..9).map(shop)), restart);
    // What it had only in memory was saved at each move.
    cluster[0].call("s", &["bump()"]).await.prints(&["3"]);
}

#[tokio::test]
async fn while_etcd_is_away_public_stateless_services_answer_and_the_rest_say_why_not() {
    let Some(mut cluster) = Cluster::start(2, SHORT).await else { return };
    let (host, code) = (&cluster[0], constant(&cluster[0], 1));
    host.run(&["bind", "open", &code, "--mode", "pool"]).await.succeeds();
    host.run(&["bind", "listed", &code, "--mode", "pool", "--callers", "app"]).await.succeeds();
    host.bind_with("s", "sleeper", STATE, &[]).await;
    host.call("s", &["add()"]).await.prints(&["1"]);

    cluster.etcd.members[0].process.kill9().await;
    let host = &cluster[0];
    host.until_logged("out of touch with etcd").await;
    host.call("open", &["f()"]).await.prints(&["1"]);
    host.call("s", &["add()"]).await.fails("storage").says("lost touch with etcd");
    host.run(&["status"]).await.shows("last in touch with etcd").shows("open");
    host.call("unknown", &["f()"]).await.fails("storage").says("etcd");
    host.run(&["bind", "new", &code]).await.fails("storage").says("etcd");
    until("a refusal", async || host.call("listed", &["f()"]).await.stderr.contains("lost touch"))
        .await;

    cluster.etcd.members[0].restart();
    cluster[0].until_prints("s", "add()", "2").await;
    cluster[0].until_prints("listed", "f()", "1").await;
}

#[tokio::test]
async fn a_host_that_is_cut_off_does_not_serve_a_group_that_has_been_suspended() {
    let Some(cluster) = Cluster::start(2, LONG).await else { return };
    let (host, code) = (&cluster[0], constant(&cluster[0], 1));
    host.run(&["group", "set", "acme", &host.write("group.toml", "")]).await.succeeds();
    host.run(&["bind", "acme/c", &code, "--mode", "pool", "--group", "acme"]).await.succeeds();
    let mut caller = cluster[1].stranger().caller("acme/c");
    assert_eq!(caller.ask("f()").await, "1");

    cluster.nodes[1].to_etcd.cut(true);
    host.run(&["group", "suspend", "acme"]).await.succeeds();
    caller.tell("f()").await;
    caller.finish().await.fails("storage").says("lost touch with etcd");
}

#[tokio::test]
async fn a_host_that_is_cut_off_refuses_what_has_been_revoked_and_a_stub_goes_round_it() {
    // The lease is long, so it is not the lease that ends its trust.
    let Some(cluster) = Cluster::start(2, LONG).await else { return };
    let token = cluster[0].run(&["token", "create", "--name", "app"]).await.succeeds().line();
    cluster[0]
        .run(&["bind", "c", &constant(&cluster[0], 1), "--mode", "pool", "--callers", "app"])
        .await
        .succeeds();
    let grant = cluster[1].run(&["grant", "c"]).await.succeeds().line();
    let app = cluster[1].stranger().with("FARCALL_TOKEN", token);
    let mut callers = [app.caller("c"), cluster[1].stranger().caller(&grant)];
    let mut operator =
        cluster[1].with("FARCALL_TOKEN", cluster[0].token()).caller(&cluster.url(1, "c"));
    for caller in callers.iter_mut().chain([&mut operator]) {
        assert_eq!(caller.ask("f()").await, "1");
    }

    cluster.nodes[1].to_etcd.cut(true);
    // Neither is acknowledged before every host has heard of it, or has ceased to trust what it knows.
    let at_first = cluster[0].url(&grant[grant.find('#').unwrap()..]);
    let revocations = [&["token", "revoke", "app"][..], &["revoke", &at_first]];
    for output in join_all(revocations.map(|args| cluster[0].run(args))).await {
        output.succeeds();
    }
    for mut caller in callers {
        caller.tell("f()").await;
        caller.finish().await.fails("storage").says("lost touch with etcd");
    }
    assert_eq!(operator.ask("f()").await, "1");

    cluster.nodes[1].to_etcd.cut(false);
    until("a denial", async || app.call("c", &["f()"]).await.stderr.contains("error[denied]"))
        .await;
}

#[tokio::test]
async fn commands_go_round_a_host_that_has_lost_etcd_and_a_grant_names_every_host() {
    let Some(mut cluster) = Cluster::start(0, SHORT).await else { return };
    let web = Port::reserve();
    cluster.add(TestHost::start().args(&["--http", &web.address()])).await;
    cluster.add(TestHost::start()).await;
    let (curl, url) =
        (web_client(rustls::RootCertStore::empty()), format!("http://{}/readyz", web.address()));
    let is_ready = async || curl.get(&url).send().await.is_ok_and(|page| page.status() == 200);
    until("readiness", &is_ready).await;
    let code = constant(&cluster[0], 1);
    let operator = (cluster[0].stranger().with("FARCALL_TOKEN", cluster[0].token()))
        .with("FARCALL_HOST", cluster.url(0, ""));
    cluster.nodes[0].to_etcd.cut(true);
    cluster[0].until_logged("out of touch with etcd").await;
    assert!(!is_ready().await);
    cluster.until_hosts(1, 1).await;
    operator.run(&["bind", "c", &code]).await.succeeds();
    operator.run(&["list"]).await.prints(&["c"]);
    operator.run(&["status", "c"]).await.shows("single");
    let grant = operator.run(&["grant", "c"]).await.line();

    cluster[0].kill9().await;
    cluster[1].stranger().call(&grant, &["f()"]).await.prints(&["1"]);
    operator.run(&["revoke", &grant]).await.succeeds();
}

#[tokio::test]
async fn a_host_stops_trusting_its_memory_when_etcd_has_lost_what_it_had() {
    let Some(mut cluster) = Cluster::start(1, LONG).await else { return };
    cluster[0].bind_with("s", "sleeper", STATE, &[]).await;
    cluster[0].call("s", &["add()"]).await.prints(&["1"]);
    cluster.etcd.members[0].process.kill9().await;
    cluster.etcd.members[0].wipe();
    cluster.etcd.members[0].restart();
    cluster[0].until_logged("restart this host").await;
    cluster[0].call("s", &["add()"]).await.fails("storage");

    let token = cluster[0].token();
    cluster[0].terminate().await.succeeds();
    cluster[0].restart().await;
    assert_eq!((cluster[0].names().await.len(), cluster[0].token()), (0, token));
}

#[tokio::test]
async fn a_restore_that_raises_the_revision_and_keeps_the_lease_is_noticed() {
    let Some(mut cluster) = Cluster::start(1, "60s").await else { return };
    cluster[0].bind_with("s", "bulk-state", STATE, &[]).await;
    cluster[0].call("s", &["incr()"]).await.prints(&["1"]);
    let swap = async |cluster: &mut Cluster, is_restore| {
        cluster[0].process().signal("STOP");
        cluster.etcd.members[0].process.kill9().await;
        cluster.etcd.members[0].copy(is_restore).await;
        cluster.etcd.members[0].restart();
        cluster.etcd.until_healthy().await;
    };
    swap(&mut cluster, false).await;
    cluster[0].process().signal("CONT");
    cluster[0].until_prints("s", "count()", "1").await;
    let token = cluster[0].run(&["token", "create", "--name", "late", "--monitor"]).await.line();
    let late = cluster[0].stranger().with("FARCALL_TOKEN", token);
    late.run(&["status"]).await.succeeds();
    cluster[0].call("s", &["incr()"]).await.prints(&["2"]);

    // etcd 3.4 has no --bump-revision, so this does what that does.
    swap(&mut cluster, true).await;
    for _ in 0..100 {
        cluster.etcd.post("kv/put", serde_json::json!({ "key": "AA==" })).await;
    }
    cluster.etcd.compact().await;
    cluster[0].process().signal("CONT");
    cluster[0].until_logged("it joins the cluster anew").await;
    cluster[0].until_prints("s", "count()", "1").await;
    late.run(&["status"]).await.fails("denied");
}
