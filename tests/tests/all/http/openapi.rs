//! `GET /openapi`, and whether the host does what that says.

use std::time::Duration;

use farcall_tests::{Process, checkout, has_tool};

use super::*;

#[tokio::test]
async fn doc_comments_are_there_if_the_wit_was_given() {
    let site = Site::start(TestHost::start()).await;
    site.bind("bare", "ledger", &[]).await;
    site.bind("ledger", "ledger", &["--wit", &checkout("examples/ledger/wit")]).await;
    let document = site.get("/openapi/ledger").await.is(200).json();
    let schemas = &document["components"]["schemas"];
    assert_eq!(
        (&document["openapi"], &document["info"]["version"]),
        (&json!("3.1.0"), &json!("1.0.0"))
    );
    assert_eq!(document["paths"]["/call/ledger/open"]["post"]["description"], "Opens an account.");
    assert_eq!(schemas["entry"]["description"], "A transfer that was made.");
    assert_eq!(schemas["refusal"]["oneOf"][2]["description"], "The payer has only this much.");

    let bare = site.get("/openapi/bare").await;
    assert!(!bare.is(200).says("/call/bare/open").text.contains("Opens an account."));
    site.get("/openapi/missing").await.fails(404, "not-bound");
}

#[tokio::test]
async fn schemathesis_finds_nothing_that_the_document_does_not_say() {
    let program = std::env::var("SCHEMATHESIS").unwrap_or_else(|_| "schemathesis".to_owned());
    if !has_tool(&program) {
        return;
    }
    let site = Site::start(TestHost::start().bind("kinds").bind("counters")).await;
    site.write("schemathesis.toml", include_str!("schemathesis.toml"));
    for name in ["kinds", "counters"] {
        let mut document = site.get(&format!("/openapi/{name}")).await.is(200).json();
        // It would give one key to different calls, and count the refusal as a fault.
        document["components"]["parameters"]["idempotency-key"]["name"] = "Unused".into();
        let file = site.write("openapi.json", document.to_string());
        let mut run = site.command(&program);
        run.args(["run", "--seed=1", &file, "--url", &site.url]);
        let output = Process::spawn(&mut run).finish_within(Duration::from_secs(900)).await;
        assert_eq!(output.code, Some(0), "{}{}", output.stdout, output.stderr);
        output.shows("passed");
    }
}
