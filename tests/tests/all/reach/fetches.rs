//! Code that a host fetches for a tenant, or for a parcel.

use farcall_client::hosting::prelude::*;
use farcall_tests::guests;

use super::*;

async fn host_with_code_rule(rule: &str) -> TestHost {
    TestHost::start().config(&format!("[group.acme.allow]\ncode = {rule:?}")).await
}

#[tokio::test]
async fn a_tenants_fetch_does_not_reach_loopback_by_any_name_or_proxy() {
    let (web, proxy) = (WebServer::start().await, WebServer::start().await);
    let ceiling = "[group.acme.allow]\ncode = ['http://*:*', 'oci://*:*']";
    let host = TestHost::start().env("ALL_PROXY", &proxy.url("")).config(ceiling).await;
    web.put("/calc.wasm", calc());
    for name in ["127.0.0.1", "localhost", "[::ffff:127.0.0.1]", "2130706433", "0x7f.1"] {
        for scheme in ["http", "https", "oci"] {
            let url = format!(
                "{scheme}://{name}:{}/calc.wasm#sha256={}",
                web.port(),
                hex_digest(&calc())
            );
            bind_for_acme(&host, &url, "").await.fails("denied").says("loopback address");
        }
    }
    assert!(web.requests().is_empty() && proxy.requests().is_empty());
}

#[tokio::test]
async fn a_rule_in_the_ceiling_opens_its_own_urls_and_none_that_they_redirect_to() {
    let (web, inner) = (WebServer::start().await, WebServer::start().await);
    let host = host_with_code_rule(&web.url("/acme/")).await;
    let (beside, elsewhere) =
        (web.put("/other/calc.wasm", calc()), inner.put("/acme/calc.wasm", calc()));
    let moved = [("/acme/a", &beside), ("/acme/b", &elsewhere)];
    let moved = moved.map(|(path, to)| web.answer(path, Response::redirect(to)));
    let climbs = ["..", "%2e%2e", "..%2f.", "%252e%252e"];
    let climbs = climbs.map(|up| web.url(&format!("/acme/{up}/other/calc.wasm")));
    for url in moved.iter().chain(&climbs) {
        bind_for_acme(&host, url, "").await.fails("denied").says("no rule names");
    }
    bind_for_acme(&host, &beside, "").await.says(&format!("allow.code = [{beside:?}]"));
    assert_eq!(web.targets(), ["/acme/a", "/acme/b"]);
    assert!(inner.requests().is_empty());

    bind_for_acme(&host, &web.put("/acme/calc.wasm", calc()), "").await.succeeds();
    host.run(&["bind", "operators", &elsewhere]).await.succeeds();
}

#[tokio::test]
async fn a_registry_cannot_point_a_tenants_fetch_at_another_private_server() {
    let (registry, inner) = (WebServer::start().await, WebServer::start().await);
    let root = format!("oci://127.0.0.1:{}", registry.port());
    let host = host_with_code_rule(&root).await;
    let realm = format!("Bearer realm={:?}", inner.url("/token"));
    registry.answer("/v2/a/manifests/1", Response::new(401, &[("www-authenticate", &realm)], ""));
    registry.answer("/v2/b/manifests/1", Response::redirect(&inner.url("/manifest")));
    for name in ["a", "b"] {
        bind_for_acme(&host, &format!("{root}/{name}:1"), "").await.fails("denied");
    }
    assert!(
        registry.targets().contains(&"/v2/b/manifests/1".into()) && inner.requests().is_empty()
    );

    host.run(&["bind", "operators", &format!("{root}/a:1")]).await.fails("codebase");
    assert_eq!(inner.requests().len(), 1);
}

#[tokio::test]
async fn a_tenants_fetch_uses_none_of_the_hosts_credentials_or_files() {
    let registry = WebServer::start().await;
    let place = format!("127.0.0.1:{}", registry.port());
    let host = host_with_code_rule(&format!("oci://{place}")).await;
    host.write(
        ".docker/config.json",
        format!(r#"{{"auths": {{"{place}": {{"auth": "bWU6cEBzcw=="}}}}}}"#),
    );
    let asks = Response::new(401, &[("www-authenticate", "Basic realm=\"r\"")], "");
    registry.answer("/v2/a/manifests/1", asks);
    let was_told = || registry.requests().iter().any(|it| it.header("authorization").is_some());

    let url = format!("oci://{place}/a:1");
    bind_for_acme(&host, &url, "").await.fails("codebase").says("401");
    assert!(!was_told());
    host.run(&["bind", "operators", &url]).await.fails("codebase");
    assert!(was_told());

    // The command would upload a file, so this asks the host itself.
    let remote = host.client().registry(None).unwrap();
    let socket = farcall_client::Address::Unix(host.path("absent.sock").into());
    let socket = format!("{socket}/sha256:{}", hex_digest(&calc()));
    for codebase in [host.write("calc.wasm", calc()), host.path("absent.wasm"), socket] {
        let (codebase, options) = ([codebase], [("group".to_owned(), "acme".to_owned())]);
        let bind = remote.stub.bind_service("acme/it", &codebase, &options, false, None);
        let error = remote.with_token(bind).await.unwrap_err();
        assert_eq!(error.kind(), farcall_client::ErrorKind::Denied, "{error}");
    }
}

#[tokio::test]
async fn another_groups_code_looks_the_same_as_code_that_nobody_has() {
    let web = WebServer::start().await;
    let (host, digest) = (host_with_code_rule(&web.url("")).await, hex_digest(&calc()));
    let probes = [
        format!("sha256:{digest}"),
        format!("{}#sha256={digest}", web.url("/absent.wasm")),
        format!("{}#sha256={digest}", web.put("/other.wasm", guests::bytes("echo"))),
        host.url(&format!("sha256:{digest}")),
    ];
    let answers = async || {
        let mut answers = Vec::new();
        for probe in &probes {
            answers.push(bind_for_acme(&host, probe, "").await.fails("codebase").stderr.clone());
        }
        answers
    };
    let before = answers().await;
    for group in ["default", "globex"] {
        let code = host.write("calc.wasm", calc());
        host.run(&["bind", &format!("{group}/calc"), &code, "--group", group]).await.succeeds();
    }
    assert_eq!(answers().await, before);
}

#[tokio::test]
async fn a_tenant_does_not_join_another_groups_download() {
    let web = WebServer::start().await;
    let host = TestHost::start().await;
    let url = format!("{}#sha256={}", web.put("/calc.wasm", calc()), hex_digest(&calc()));
    web.hold();
    let mut operators = host.spawn(&["bind", "calc", &url]);
    web.until_requests(1).await;
    bind_for_acme(&host, &url, "").await.fails("denied");
    web.release();
    operators.finish().await.succeeds();
    bind_for_acme(&host, &url, "").await.fails("denied");
}

#[tokio::test]
async fn a_code_wildcard_fetches_no_parcel_from_loopback() {
    let (host, web) = (TestHost::start().await, WebServer::start().await);
    web.put("/pi.wasm", guests::bytes("pi"));
    let policy = "allow.code = 'http://*:*'\nlimits.call-time = '5m'";
    host.bind_with("engine", "engine", policy, &[]).await;
    host.bind_with("wide", "engine", &format!("{policy}\nallow.networks = '127.0.0.1'"), &[]).await;
    let make = format!(r#"let t = parcel("http://localhost:{}/pi.wasm").make(3)"#, web.port());

    // The command itself fetches the code once, to learn its types.
    host.call("engine", &[&make, "run(t)"]).await.exits(1).says("loopback address");
    assert_eq!(web.requests().len(), 1);
    host.call("wide", &[&make, "run(t)"]).await.succeeds().shows("3.14");
}
