//! `farcall status`, and the object behind it.

use farcall_client::hosting::{
    admin::{Admin, ID},
    prelude::*,
};
use farcall_runtime::Descriptor;
use farcall_tests::{TestHost, embedded, guests};
use serde_json::json;

use super::{constant, status};

#[tokio::test]
async fn status_follows_a_service_through_calls_a_failure_and_a_restart() {
    let mut host = TestHost::start().bind("probe").await;
    assert_eq!(status(&host, "probe").await["state"], "asleep");

    host.call("probe", &["hits()", "sleep(30)"]).await.succeeds();
    let running = status(&host, "probe").await;
    let figures = ["state", "instances", "calls", "errors", "digest"].map(|key| &running[key]);
    assert_eq!(json!(figures), json!(["running", 1, 2, 0, guests::digest("probe")]));
    assert!(running["memory"].as_u64().unwrap() >= 64 << 10, "{running}");
    assert!(running["latency"]["sum"].as_u64().unwrap() >= 30_000, "{running}");
    let buckets = running["latency"]["buckets"].as_array().unwrap();
    let under_25_ms = buckets.iter().find(|bucket| bucket[0] == 25_000).unwrap();
    assert!(under_25_ms[1].as_u64().unwrap() <= 1, "{running}");

    host.call("probe", &["trap()"]).await.fails("trap");
    let failed = status(&host, "probe").await;
    let figures = ["state", "instances", "memory", "calls", "errors"].map(|key| &failed[key]);
    assert_eq!(json!(figures), json!(["failed", 0, 0, 3, 1]));
    assert_eq!(failed["last-failure"]["kind"], "trap");
    host.run(&["status"]).await.succeeds().shows("1 service,").shows("failed").shows("trap: ");

    host.call("probe", &["hits()"]).await.succeeds();
    host.run(&["deactivate", "probe"]).await.succeeds();
    assert_eq!(status(&host, "probe").await["state"], "asleep");

    host.restart().await;
    let all = host.run(&["status", &host.address(), "--json"]).await.json();
    assert_eq!(
        json!([all["services"][0]["name"], all["services"][0]["calls"]]),
        json!(["probe", 0])
    );
}

#[tokio::test]
async fn details_give_the_policy_and_its_refusals_and_no_secret() {
    let host = TestHost::start().env("THE_KEY", "hunter2-hunter2").await;
    let policy = "[allow.secrets]\nKEY = { env = 'THE_KEY' }";
    host.bind_with("p", "probe", policy, &["--set", "password=swordfish"]).await;
    let exprs = ["setting(\"KEY\")", "http-get(\"http://127.0.0.1:9/hunter2-hunter2\")"];
    host.call("p", &exprs).await.succeeds();

    for format in [&[][..], &["--json"]] {
        let details = host.run(&[&["status", "p"], format].concat()).await;
        details
            .succeeds()
            .shows("THE_KEY")
            .shows("password")
            .shows("denied: GET http://127.0.0.1:9");
        details.omits("hunter2").omits("swordfish");
    }
    host.run(&["status", "q"]).await.fails("not-bound");
}

#[tokio::test]
async fn pages_hold_each_service_under_a_prefix_once() {
    let host = embedded(&[]).await;
    let code = wat::parse_str(constant("f", 1)).unwrap();
    let wanted: Vec<_> = (0..1030).map(|number| format!("a/{number:04}")).collect();
    for name in wanted.iter().map(String::as_str).chain(["a", "a0", "b/1"]) {
        host.bind(name, Descriptor::from_bytes(code.clone())).await.unwrap();
    }
    let admin: Admin = host.client().registry(None).unwrap().well_known(ID).unwrap();
    let first = admin.status("a/", "", false).await.unwrap();
    let second = admin.status("a/", first.next.as_ref().unwrap(), false).await.unwrap();
    assert_eq!(second.next, None);
    let names = first.services.into_iter().chain(second.services).map(|service| service.name);
    assert_eq!(Vec::from_iter(names), wanted);

    let in_use = admin.status("a/", "", true).await.unwrap().services;
    assert!(in_use.len() < 1000 && in_use.last().unwrap().name == "a/1029", "{}", in_use.len());
}

#[tokio::test]
async fn a_stranger_can_neither_look_nor_act() {
    let host = TestHost::start().bind("probe").await;
    let stranger = host.stranger();
    let commands: [&[&str]; 6] = [
        &["status"],
        &["status", "probe"],
        &["logs", "probe"],
        &["stop"],
        &["backup", "b"],
        &["prune"],
    ];
    for command in commands {
        stranger.run(command).await.fails("denied");
    }
    assert_eq!(std::fs::read_dir(stranger.path("")).unwrap().count(), 0);
    host.call("probe", &["hits()"]).await.prints(&["1"]);
}
