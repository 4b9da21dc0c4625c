//! The audit log has every change and refusal, as text, and no secret.

use farcall_client::hosting::prelude::*;
use farcall_tests::TestHost;
use serde_json::Value;

use super::bind;

fn events(host: &TestHost) -> Vec<String> {
    let text = std::fs::read_to_string(host.path("data/audit.log")).unwrap();
    let event = |line: &str| {
        let line: Value = serde_json::from_str(line).unwrap();
        ["who", "action", "subject", "outcome"]
            .map(|key| line[key].as_str().unwrap_or("-"))
            .join(" ")
    };
    text.lines().map(event).collect()
}

#[tokio::test]
async fn changes_and_refusals_are_recorded_with_who_made_them_and_no_secret_whole() {
    let host = TestHost::start().env("FARCALL_LOG", "trace").args(&["--log-calls"]).await;
    let token = host.run(&["token", "create", "--group", "acme", "--name", "ci"]).await.line();
    let acme = host.stranger().with("FARCALL_TOKEN", &token);
    bind(&acme, "acme/probe", "probe", &["--callers", "nobody"])
        .await
        .succeeds()
        .says("none of that name");
    acme.run(&["status", "acme/probe"]).await.shows("callers       token:nobody");
    let grant = acme.run(&["grant", "acme/probe", "--only", "hits", "--json"]).await.json();
    let (url, label) = (grant["reference"].as_str().unwrap(), grant["label"].as_str().unwrap());
    host.stranger().call("acme/probe", &["hits()"]).await.fails("denied");
    host.stranger().call(url, &["trap()"]).await.fails("denied");
    acme.call("acme/probe", &[r#"tcp-echo("127.0.0.1", 9, "")"#]).await.shows("err(");
    acme.run(&["unbind", "other"]).await.fails("denied");
    bind(&acme, "other", "probe", &[]).await.fails("denied");
    acme.run(&["grant", "other"]).await.fails("denied");
    // A token where a name should be.
    acme.run(&["unbind", &token]).await.fails("denied");
    acme.run(&["revoke", url]).await.succeeds();
    acme.run(&["unbind", "acme/probe"]).await.succeeds();
    host.run(&["token", "revoke", &token]).await.succeeds();

    let expected = [
        "operator create-token acme/ci done",
        "token:acme/ci upload acme done",
        "token:acme/ci bind acme/probe done",
        "token:acme/ci grant acme/probe done",
        "anonymous lookup acme/probe denied",
        &format!("grant:{label} call trap acme/probe denied"),
        "service:acme/probe reach - denied",
        "token:acme/ci unbind other denied",
        "token:acme/ci bind other denied",
        "token:acme/ci grant other denied",
        "token:acme/ci revoke acme/probe done",
        "token:acme/ci unbind acme/probe done",
        "operator revoke-token acme/ci done",
    ];
    let mut recorded = events(&host);
    recorded.retain(|event| expected.contains(&event.as_str()));
    assert_eq!(recorded, expected, "{:#?}", events(&host));
    let logs = std::fs::read_to_string(host.path("data/audit.log")).unwrap() + &host.log();
    assert!(logs.contains("in group acme, for its owner, token:nobody"), "{logs}");
    for secret in [&token[8..40], &host.token()[..32], url.rsplit('#').next().unwrap()] {
        assert!(!logs.contains(secret), "{logs}");
    }
}

#[tokio::test]
async fn a_caller_s_text_forges_no_line_and_drives_no_terminal() {
    let host = TestHost::start().await;
    let name = "x\n{\"action\":\"forged\"}\u{1b}[2J\u{9b}2J\u{202e}";
    let stranger = farcall_client::Client::new(farcall_tests::client_options(&host.address()));
    let registry = stranger.registry(None).unwrap();
    registry.stub.upload(name, &[]).await.unwrap_err();
    let text = std::fs::read_to_string(host.path("data/audit.log")).unwrap();
    assert!(text.contains("forged") && events(&host).len() == 1, "{text}");
    assert!(text.trim_end().chars().all(|c| c.is_ascii_graphic() || c == ' '), "{text}");
}
