//! Any host answers.

use farcall_client::Client;
use farcall_tests::{TestHost, in_time};
use futures_util::future::join_all;

use super::{Cluster, LONG, STATE, carts::Cart};
use crate::http::browser::Browser;

#[tokio::test]
async fn a_single_service_has_one_instance_whichever_host_is_called() {
    let Some(cluster) = Cluster::start(3, LONG).await else { return };
    cluster[0].bind_with("s", "sleeper", STATE, &[]).await;
    for at in 0..3 {
        cluster[at].call("s", &["bump()"]).await.prints(&[&(at + 1).to_string()]);
    }
    let [other, third] = Cluster::besides(cluster.owner(0, "s").await);
    cluster[other].run(&["deactivate", "s"]).await.succeeds();
    cluster[third].call("s", &["life()", "bump()"]).await.prints(&["2", "4"]);
    cluster[third].call("s", &["crash()"]).await.fails("trap");
    cluster[third].call("s?key=k", &["bump()"]).await.fails("no-such-object").says("has no keys");
}

#[tokio::test]
async fn resources_callers_and_their_lists_reach_the_owner_through_another_host() {
    let Some(cluster) = Cluster::start(3, LONG).await else { return };
    let token = cluster[0].run(&["token", "create", "--name", "app"]).await.succeeds().line();
    cluster[0].bind("counters", "counters", &["--callers", "app"]).await;
    cluster[0].call("counters", &["live()"]).await.prints(&["0"]);
    let other = &cluster[Cluster::besides(cluster.owner(0, "counters").await)[0]];
    other.stranger().call("counters", &["live()"]).await.fails("denied");

    let mut app = other.stranger().with("FARCALL_TOKEN", token).caller("counters");
    app.tell("let c = counter(5)").await;
    app.tell("let d = counter(1)").await;
    // By the last of these it calls the owner directly, with what it got through the other host.
    for count in 6..30 {
        assert_eq!(app.ask("c.increment()").await, count.to_string());
        assert_eq!(app.ask("sum([c, d])").await, (count + 1).to_string());
    }
    app.finish().await.succeeds();
    other.until_prints("counters", "live()", "0").await;
}

#[tokio::test]
async fn a_grant_keeps_its_terms_at_every_host_and_ends_at_all() {
    let Some(cluster) = Cluster::start(3, LONG).await else { return };
    cluster[0].bind("counters", "counters", &["--callers", "nobody"]).await;
    let url = cluster[0]
        .run(&["grant", "counters", "--only", "counter.zero,increment,sum"])
        .await
        .succeeds()
        .line();
    let at = |host: usize| cluster[host].url(&url[url.find('#').unwrap()..]);
    let stranger = cluster[0].stranger();
    let mut holders = Vec::new();
    for host in 0..3 {
        stranger.call(&at(host), &["live()"]).await.fails("denied").says("does not permit");
        let mut holder = stranger.caller(&at(host));
        holder.tell("let c = counter.zero()").await;
        assert_eq!([holder.ask("c.increment()").await, holder.ask("sum([c])").await], ["1", "1"]);
        holders.push(holder);
    }
    // Its holders keep it through an unbind, as at a lone host.
    cluster[1].run(&["unbind", "counters"]).await.succeeds();
    for holder in &mut holders {
        holder.tell("let c = counter.zero()").await;
        assert_eq!(holder.ask("c.increment()").await, "1");
    }
    cluster[2].run(&["revoke", &at(2)]).await.succeeds();
    for mut holder in holders {
        holder.tell("c.increment()").await;
        holder.finish().await.fails("no-such-object");
    }
}

#[tokio::test]
async fn an_idempotency_key_holds_across_hosts_and_belongs_to_its_caller() {
    let Some(cluster) = Cluster::start(3, LONG).await else { return };
    let token = cluster[0].run(&["token", "create", "--name", "app"]).await.succeeds().line();
    cluster[0].bind_with("s", "sleeper", STATE, &[]).await;
    cluster[0].bind("counters", "counters", &["--mode", "pool"]).await;
    for at in 0..3 {
        let app = cluster[at].stranger().with("FARCALL_TOKEN", &token);
        cluster[at].call("s", &["add()", "--idempotency-key", "k"]).await.prints(&["1"]);
        app.call("s", &["add()", "--idempotency-key", "k"]).await.prints(&["2"]);
    }
    cluster[0].call("counters", &["live()", "--idempotency-key", "k"]).await.prints(&["0"]);
    for at in 0..3 {
        cluster[at]
            .call("counters", &["sum([])", "--idempotency-key", "k"])
            .await
            .fails("type-mismatch");
    }
}

#[tokio::test]
async fn a_stub_learns_where_each_key_is_and_its_calls_keep_their_order_meanwhile() {
    let Some(mut cluster) = Cluster::start(3, LONG).await else { return };
    cluster[0].bind_with("carts", "carts", STATE, &["--mode", "per-key"]).await;
    let client = Client::new(cluster[0].client_options());
    let carts: Cart = client.lookup("carts").await.unwrap();
    let mut held = 0;
    let mut round = async || {
        let calls = (1..=8).flat_map(|more| (0..16).map(move |key| (key, held + more)));
        let add = async |(key, count): (u32, u32)| {
            assert_eq!(carts.key(key.to_string()).add("tea", 1).await, Ok(Ok(count)))
        };
        // Each is sent before the next is made.
        let mut started = Vec::new();
        for call in calls {
            let mut call = Box::pin(add(call));
            if futures_util::FutureExt::now_or_never(tokio::task::coop::unconstrained(&mut call))
                .is_none()
            {
                started.push(call);
            }
        }
        join_all(started).await;
        held += 8;
    };
    for _ in 0..6 {
        round().await;
    }
    let status = cluster[0].run(&["status", "--json"]).await.json();
    let shards = status["cluster"]["hosts"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| it["shards"].as_u64().unwrap());
    assert!(
        shards.clone().sum::<u64>() <= 16 && shards.filter(|count| *count > 0).count() > 1,
        "{status}"
    );

    // The host that it was found at is no longer needed for a key that another has.
    cluster[0].process().signal("STOP");
    let tries = (0..16).map(|key| Box::pin(carts.key(key.to_string()).items().into_future()));
    let answered = in_time("a direct call", futures_util::future::select_all(tries));
    assert_eq!(answered.await.0, Ok(Ok(vec![("tea".to_owned(), held)])));
}

#[tokio::test]
async fn the_console_shows_the_hosts_and_where_a_service_runs() {
    let Some(browser) = Browser::start().await else { return };
    let Some(mut cluster) = Cluster::start(1, LONG).await else { return };
    cluster[0].bind("counters", "counters", &[]).await;
    cluster[0].call("counters", &["live()"]).await.succeeds();
    cluster.add(TestHost::start().args(&["--http", "127.0.0.1:0"])).await;
    let line = cluster[1].process().hear().await;
    browser.open(line.trim_start_matches("listening on ")).await;
    browser.type_in("#token", &format!("{}\n", cluster[1].token())).await;

    browser.until_shown("#hosts", &cluster.nodes[0].advertised).await;
    browser.until_shown("#hosts", "(this host)").await;
    browser.until_shown("#services", &cluster.nodes[0].advertised).await;
    browser.until_shown("#services", "running").await;
    browser.screenshot("cluster").await;
}
