//! The store's queues, the audit log, and the locks of the whole host.

use farcall_client::{Client, TokenOptions};
use farcall_tests::{TestHost, guests, in_time};
use futures_util::{StreamExt as _, future::join_all, stream::FuturesUnordered};

use super::{PER_KEY, bind};

async fn tenant(host: &TestHost, group: &str) -> Client {
    let mut options = host.client_options();
    options.token = Some(host.run(&["token", "create", "--group", group]).await.line());
    Client::new(options)
}

#[tokio::test]
async fn a_tenant_has_a_quarter_of_the_refusals_in_the_audit_log() {
    let host = TestHost::start().await;
    let (a, b) = (tenant(&host, "a").await, tenant(&host, "b").await);
    for _ in 0..1100 {
        a.unbind("b/theirs").await.unwrap_err();
    }
    for _ in 0..100 {
        b.unbind("a/theirs").await.unwrap_err();
    }
    let log = std::fs::read_to_string(host.path("data/audit.log")).unwrap();
    assert!((250..1000).contains(&log.matches("b/theirs").count()));
    assert_eq!(log.lines().filter(|line| line.contains(r#""subject":"a/theirs""#)).count(), 100);
    assert!(log.contains("refusals-skipped"));
}

#[tokio::test]
async fn a_group_has_a_thousand_tokens_at_most() {
    let host = TestHost::start().await;
    let (a, b) = (tenant(&host, "a").await, tenant(&host, "b").await);
    for number in 1..1000 {
        a.create_token("a", &format!("t{number}"), TokenOptions::default()).await.unwrap();
    }
    let refused = a.create_token("a", "last", TokenOptions::default()).await.unwrap_err();
    assert_eq!(refused.kind(), farcall_client::ErrorKind::Limit);
    b.create_token("b", "last", TokenOptions::default()).await.unwrap();
}

#[tokio::test]
async fn the_operator_does_not_wait_behind_all_of_a_tenant_s_changes() {
    let host = TestHost::start().await;
    let (a, operator) = (tenant(&host, "a").await, host.client());
    operator.create_token("b", "old", TokenOptions::default()).await.unwrap();
    let names = Vec::from_iter((0..900).map(|number| format!("t{number}")));
    let create = |name| a.create_token("a", name, TokenOptions::default());
    let mut flood = FuturesUnordered::from_iter(names.iter().map(|name| create(name)));
    for _ in 0..20 {
        flood.next().await.unwrap().unwrap();
    }
    let (revoked, _) = in_time("the changes", async {
        tokio::join!(operator.revoke_token(None, "b", "old"), flood.count())
    })
    .await;
    revoked.unwrap();
    let log = std::fs::read_to_string(host.path("data/audit.log")).unwrap();
    assert!(log.split_once("revoke-token").unwrap().1.matches("create-token").count() > 450);
}

#[tokio::test]
async fn a_neighbour_uses_its_state_while_a_group_writes_more_than_its_share() {
    let config =
        "[group.a]\nallow.state = true\nlimits.call-time = '5m'\n[group.b.allow]\nstate = true";
    let host = TestHost::start().config(config).await;
    for (name, time) in [("a/kv", "5m"), ("b/kv", "10s")] {
        let policy = format!("allow.state = true\nlimits.call-time = '{time}'");
        let policy = host.write("policy.toml", policy);
        let options = [PER_KEY, &["--policy", &policy]].concat();
        bind(&host, name, guests::bytes("keyvalue"), &options).await.succeeds();
    }
    let run = async |target: String, steps: &str| {
        host.call(&target, &[&format!(r#"run(second, "", [{steps}])"#)]).await
    };
    let flood = (0..12).map(|key| run(format!("a/kv?key={key}"), r#"fill(("x", 6000000))"#));
    let neighbour = async {
        run("b/kv?key=0".into(), r#"set(("x", "kept"))"#).await.shows("ok(");
        run("b/kv?key=0".into(), r#"get("x")"#).await.shows("kept");
    };
    let (written, ()) = tokio::join!(join_all(flood), neighbour);
    for (key, output) in written.iter().enumerate() {
        output.shows("ok(");
        run(format!("a/kv?key={key}"), r#"exists("x")"#).await.shows("true");
    }
}

#[tokio::test]
async fn a_tenant_prunes_only_a_few_times_a_minute() {
    let host = TestHost::start().await;
    let token = host.run(&["token", "create", "--group", "a"]).await.line();
    let (a, mut done) = (host.stranger().with("FARCALL_TOKEN", token), 0);
    while done < 20 && a.run(&["prune"]).await.code == Some(0) {
        done += 1;
    }
    assert!((3..20).contains(&done), "{done}");
    host.run(&["prune"]).await.succeeds();
}
