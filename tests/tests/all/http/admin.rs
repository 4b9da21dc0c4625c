//! The administration API under `/admin/`, and the doors that a config file opens.

use std::time::Duration;

use farcall_tests::{Process, checkout, guests, has_tool};

use super::*;

impl Site {
    async fn admin(&self, token: &str, request: &str, body: impl Into<reqwest::Body>) -> Answer {
        let (method, path) = request.split_once(' ').unwrap();
        let request = self.request(method.parse().unwrap(), &format!("/admin/{path}"));
        request.bearer_auth(token).body(body).answer().await
    }

    async fn new_token(&self, token: &str, request: &str) -> String {
        self.admin(token, request, "").await.is(200).json()["token"].as_str().unwrap().to_owned()
    }
}

#[tokio::test]
async fn a_customer_is_signed_up_served_billed_and_removed_over_http() {
    let site = Site::start(TestHost::start()).await;
    let operator = &site.token();
    let wit = std::fs::read_to_string(checkout("examples/ledger/wit/ledger.wit")).unwrap();
    let settings = json!({ "public": false, "world": { "text": wit }, "allow": { "state": true } });
    let made = site.admin(operator, "PUT groups/acme", settings.to_string()).await;
    assert_eq!(made.is(200).json()["created"], true);
    let group = site.admin(operator, "GET groups/acme", "").await.is(200).json();
    assert_eq!((&group["state"], &group["settings"]["public"]), (&json!("active"), &json!(false)));
    let acme = &site.new_token(operator, "POST groups/acme/tokens").await;

    site.admin(acme, "PUT groups/acme/secrets/key", "hush").await.is(204);
    assert_eq!(site.admin(acme, "GET groups/acme/secrets", "").await.json(), json!(["key"]));
    site.admin(acme, "DELETE groups/acme/secrets/key", "").await.is(204);
    let uploaded = site.admin(acme, "POST groups/acme/code", guests::bytes("ledger")).await;
    let digest = guests::digest("ledger");
    assert_eq!(uploaded.is(200).json(), json!({ "digest": digest }));
    let binding = json!({ "codebase": digest, "policy": { "allow": { "state": true } } });
    let bound = site.admin(acme, "PUT services/acme/ledger", binding.to_string()).await;
    assert!(bound.is(200).json()["reference"].as_str().unwrap().starts_with("farcall://"));
    let opened = json!({ "codebase": digest, "public": true }).to_string();
    site.admin(acme, "PUT services/acme/ledger", opened).await.fails(403, "denied");

    let call = || site.post("/call/acme/ledger/open", r#"["ada", 5]"#);
    call().answer().await.fails(401, "denied");
    call().bearer_auth(acme).answer().await.is(200);
    let described = site.request(Method::GET, "/openapi/acme/ledger").bearer_auth(acme);
    described.answer().await.is(200).says("Opens an account.");
    site.admin(acme, "GET status", "").await.is(200).says("version");
    site.admin(acme, "GET services?prefix=acme/", "").await.is(200).says("acme/ledger");
    site.admin(acme, "GET services/acme%2Fledger", "").await.is(200).says(&digest);
    let used = site.admin(acme, "GET usage?since=yesterday&by=service", "").await.is(200).json();
    assert_eq!((&used[0]["service"], &used[0]["calls"]), (&json!("acme/ledger"), &json!(1)));
    let earlier = site.admin(operator, "GET usage?group=acme&until=2020-01-01", "").await;
    assert_eq!(earlier.is(200).json()[0]["calls"], 0);

    let reader = &site.new_token(acme, "POST groups/acme/log-tokens").await;
    site.admin(reader, "GET logs/acme/ledger", "").await.is(200).says("bound to");
    site.admin(reader, "GET usage", "").await.fails(403, "denied");
    let readers = site.admin(acme, "GET groups/acme/log-tokens", "").await.is(200).json();
    let revoke = format!("DELETE groups/acme/tokens/{}", readers[0]["name"].as_str().unwrap());
    site.admin(acme, &revoke, "").await.is(200);
    site.admin(reader, "GET logs/acme/ledger", "").await.fails(403, "denied");

    site.admin(operator, "POST groups/acme/suspend", "").await.is(204);
    call().bearer_auth(acme).answer().await.fails(403, "denied");
    site.admin(operator, "POST groups/acme/resume", "").await.is(204);
    site.admin(acme, "DELETE services/acme/ledger", "").await.is(204);
    for existed in [true, false] {
        let removed = site.admin(operator, "DELETE groups/acme?purge=true", "").await;
        assert_eq!(removed.is(200).json(), json!({ "existed": existed }));
    }
    assert_eq!(site.admin(operator, "GET groups", "").await.json()["groups"], json!([]));
}

#[tokio::test]
async fn no_admin_route_serves_a_stranger_or_another_groups_tenant() {
    let site = Site::start(TestHost::start()).await;
    site.bind("acme/a", "probe", &["--group", "acme"]).await;
    let other = site.new_token(&site.token(), "POST groups/other/tokens").await;
    let document = site.get("/admin/openapi.json").await.is(200).json();
    let paths = document["paths"].as_object().unwrap();
    assert!(paths.len() > 15);
    for (template, operations) in paths {
        let name = if template.contains("{group}") { "key" } else { "acme/a" };
        let path = template.replace("{group}", "acme").replace("{name}", name);
        for (method, operation) in operations.as_object().unwrap() {
            let body = match operation["operationId"].as_str().unwrap() {
                "bind" => json!({ "codebase": guests::digest("probe") }),
                _ => json!({}),
            };
            let method: Method = method.to_uppercase().parse().unwrap();
            let request = || site.request(method.clone(), &path).body(body.to_string());
            request().answer().await.fails(401, "denied");
            let answer = request().bearer_auth(&other).answer().await;
            match template.contains('{') {
                true => _ = answer.fails(403, "denied"),
                false => assert!(!answer.is(200).text.contains("acme"), "{path}"),
            }
        }
    }
    site.call("acme/a", &["hits()"]).await.succeeds();
}

#[tokio::test]
async fn a_tenants_upload_over_http_is_charged_to_its_own_group() {
    let site =
        Site::start(TestHost::start().config("[group.acme.budget]\nmessages = '64KiB'")).await;
    let acme = site.new_token(&site.token(), "POST groups/acme/tokens").await;
    let refused = site.admin(&acme, "POST groups/acme/code", vec![0; 1 << 20]).await;
    refused.fails(503, "overloaded").says("no room for another large request");
    site.admin(&site.token(), "POST groups/acme/code", guests::bytes("probe")).await.is(200);
}

#[tokio::test]
async fn a_wrong_admin_request_says_what_is_wrong_and_changes_nothing() {
    let site = Site::start(TestHost::start()).await;
    let operator = &site.token();
    for (request, body, cause) in [
        ("PUT groups/acme", "[limits]\nrate = 'fast'", "not a rate"),
        ("PUT groups/acme", r#"{"public": null}"#, "null"),
        ("PUT groups/acme", r#"{"world": {"text": "world {"}}"#, "world"),
        ("PUT groups/acme?enforse", "", "`enforce`"),
        ("PUT groups/a%2Fb", "", "group's name"),
        ("PUT groups/a..b", "", "group's name"),
        ("PUT services/a", r#"{"code": "x"}"#, "`codebase`"),
        ("GET usage?since=soon", "", "2026-03-01"),
        ("GET usage?since=1772355600000", "", "2026-03-01"),
        ("GET usage?by=week", "", "hour"),
    ] {
        site.admin(operator, request, body).await.fails(400, "type-mismatch").says(cause);
    }
    site.admin(operator, "GET groups/acme", "").await.fails(404, "not-bound");
    site.admin(operator, "GET nothing", "").await.is(404).says("openapi.json");
    assert_eq!(
        site.admin(operator, "POST usage", "").await.is(405).header("allow"),
        Some("GET, HEAD")
    );
}

#[tokio::test]
async fn schemathesis_finds_no_admin_answer_that_the_document_does_not_describe() {
    let program = std::env::var("SCHEMATHESIS").unwrap_or_else(|_| "schemathesis".to_owned());
    if !has_tool(&program) {
        return;
    }
    let site = Site::start(TestHost::start().bind("probe")).await;
    site.call("probe", &["hits()"]).await.succeeds();
    let file = site.write("openapi.json", site.get("/admin/openapi.json").await.text);
    let checks = "--checks=not_a_server_error,status_code_conformance,response_schema_conformance";
    let mut run = site.command(&program);
    run.args(["run", "--seed=1", "--max-examples=5", "--phases=fuzzing", checks, &file]);
    // A made-up codebase could be any URL, and the host would fetch it.
    run.args(["--exclude-operation-id=bind", "--url", &site.url, "--header"]);
    run.arg(format!("Authorization: Bearer {}", site.token()));
    let output = Process::spawn(&mut run).finish_within(Duration::from_secs(900)).await;
    assert_eq!(output.code, Some(0), "{}{}", output.stdout, output.stderr);
}

#[tokio::test]
async fn the_config_file_opens_the_doors_that_flags_do() {
    let mut host = TestHost::start().config("http = 0\nudp = 0\njrmp = 0").await;
    let urls = [next_url(&mut host).await, next_url(&mut host).await, next_url(&mut host).await];
    assert_eq!(urls.each_ref().map(|url| url.split_once(':').unwrap().0), ["http", "udp", "rmi"]);
    let status =
        web_client(rustls::RootCertStore::empty()).get(format!("{}/admin/status", urls[0]));
    status.bearer_auth(host.token()).answer().await.is(200);
}
