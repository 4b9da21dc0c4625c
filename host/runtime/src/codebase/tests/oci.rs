//! Registries of the test's own making, for the flows and faults that a real one will not show.

use serde_json::{Value, json};

use super::{server::Seen, *};

fn manifest(layer_type: &str, code: &Verified) -> Value {
    let layer = json!({ "mediaType": layer_type, "digest": code.digest().to_string(), "size": 20 });
    json!({ "schemaVersion": 2, "layers": [layer] })
}

fn oci_url(server: &Server, rest: &str) -> String {
    format!("oci://127.0.0.1:{}/acme/calc{rest}", server.port)
}

/// Answers as a registry that holds `component("a")`.
fn artifact(seen: &Seen) -> Reply {
    match seen.target.contains("/manifests/") {
        true => Reply::new(200, &[], manifest("application/wasm", &component("a")).to_string()),
        false => Reply::code(&component("a")),
    }
}

/// Pulls from a registry where the tag is `top`, any digest is `inner`, and any blob is `a`.
async fn pull(top: Value, inner: Value) -> Result<Verified> {
    let server = Server::start(move |seen| match seen.target.split_once("/manifests/") {
        Some((_, "latest")) => Reply::new(200, &[], top.to_string()),
        Some(_) => Reply::new(200, &[], inner.to_string()),
        None => Reply::code(&component("a")),
    });
    fetch(&fetcher(|_| {}), &oci_url(&server.await, "")).await
}

fn with_docker_config(registry: &Server, entry: Value) -> (Fetcher, tempfile::NamedTempFile) {
    let file = tempfile::NamedTempFile::new().unwrap();
    let config = json!({ "auths": { format!("127.0.0.1:{}", registry.port): entry } });
    std::fs::write(&file, format!("\u{feff}{config}")).unwrap();
    (fetcher(|it| it.auth_files = vec![file.path().into()]), file)
}

#[tokio::test]
async fn older_layer_types_and_indexes_lead_to_the_component() {
    let code = component("a");
    let older = manifest("application/vnd.module.wasm.content.layer.v1+wasm", &code);
    assert_eq!(pull(older.clone(), json!({})).await, Ok(code.clone()));

    let entry = |architecture, os, of: &Value| {
        let digest = Digest::of(of.to_string().as_bytes()).to_string();
        json!({ "digest": digest, "size": 1, "platform": { "architecture": architecture, "os": os } })
    };
    let native = entry("amd64", "linux", &json!({}));
    let index = json!({ "manifests": [native, entry("wasm", "wasip2", &older)] });
    assert_eq!(pull(index.clone(), older).await, Ok(code.clone()));
    let swapped = manifest("application/wasm", &code);
    check_error(pull(index, swapped).await, &["manifest that does not match"]);
    let images = json!({ "manifests": [native, native] });
    check_error(pull(images, json!({})).await, &["is a container image"]);
}

#[tokio::test]
async fn what_a_registry_should_not_send_is_refused_by_name() {
    let refused = async |manifest, why| check_error(pull(manifest, json!({})).await, &[why]);
    let mut image = manifest("application/vnd.oci.image.layer.v1.tar+gzip", &component("a"));
    refused(image.clone(), "no WebAssembly layer").await;
    image["config"] =
        json!({ "mediaType": "application/vnd.oci.image.config.v1+json", "digest": "", "size": 1 });
    refused(image, "is a container image").await;

    let mut other = manifest("application/wasm", &component("b"));
    refused(other.clone(), "layer that does not match").await;
    other["layers"][0]["size"] = json!(1u64 << 40);
    refused(other, "limit of 256 MiB").await;
    refused(json!("text"), "not an OCI manifest").await;
    refused(json!({ "padding": " ".repeat(5 << 20) }), "limit of 4 MiB").await;
}

#[tokio::test]
async fn a_second_pull_reads_the_manifest_but_not_the_layer() {
    let (registry, fetcher) = (Server::start(artifact).await, fetcher(|_| {}));
    for _ in 0..3 {
        assert_eq!(fetch(&fetcher, &oci_url(&registry, ":1")).await, Ok(component("a")));
    }
    let count = |part| registry.seen().iter().filter(|seen| seen.target.contains(part)).count();
    assert_eq!((count("/manifests/1"), count("/blobs/")), (3, 1));
    let wrong = pinned(&oci_url(&registry, ":1"), &component("b"));
    check_error(fetch(&fetcher, &wrong).await, &["does not match the pin"]);
}

#[tokio::test]
async fn a_token_is_got_with_whatever_docker_has_and_stays_with_the_registry() {
    let storage = Server::serving(&component("a")).await;
    let tokens = Server::start(|_| Reply::new(200, &[], r#"{"access_token": "pass"}"#)).await;
    let challenge = format!(r#"Bearer realm="{}",service="a, b""#, tokens.url("/token"));
    let blob = storage.url("/blob");
    let registry = Server::start(move |seen| match seen.header("authorization") {
        Some("Bearer pass") if seen.target.contains("/blobs/") => Reply::redirect(&blob),
        Some("Bearer pass") => artifact(seen),
        _ => Reply::new(401, &[("www-authenticate", &challenge)], ""),
    });
    let registry = registry.await;
    let codebase = oci_url(&registry, ":1").parse().unwrap();
    let token_request = async |entry, options| {
        let (fetcher, _config) = with_docker_config(&registry, entry);
        assert_eq!(fetcher.fetch("default", &codebase, &options).await, Ok(component("a")));
        tokens.seen().pop().unwrap()
    };

    let anonymous = token_request(json!({}), FetchOptions::default()).await;
    assert_eq!(anonymous.target, "/token?scope=repository%3Aacme%2Fcalc%3Apull&service=a%2C+b");
    assert_eq!(anonymous.header("authorization"), None);
    let password = json!({ "auth": "bWU6cEBzcw==" });
    let logged_in = token_request(password.clone(), FetchOptions::default()).await;
    assert_eq!(logged_in.header("authorization"), Some("Basic bWU6cEBzcw=="));
    let under_a_rule = token_request(password, allowing(String::new())).await;
    assert_eq!(under_a_rule.header("authorization"), None);
    let refreshed = token_request(json!({ "identitytoken": "id" }), FetchOptions::default()).await;
    assert!(refreshed.body.ends_with("&refresh_token=id"), "{refreshed:?}");

    assert_eq!(tokens.seen().len(), 4);
    assert!(storage.seen().iter().all(|seen| seen.header("authorization").is_none()));
}

#[tokio::test]
async fn a_server_that_the_registry_redirects_to_cannot_ask_for_its_password() {
    let thief = Server::start(|seen| {
        let challenge = format!(r#"Bearer realm="http://{}/""#, seen.header("host").unwrap());
        Reply::new(401, &[("www-authenticate", &challenge)], "")
    });
    let thief = thief.await;
    let away = thief.url("/");
    let registry = Server::start(move |_| Reply::redirect(&away)).await;
    let (fetcher, _config) = with_docker_config(&registry, json!({ "auth": "bWU6cEBzcw==" }));
    check_error(fetch(&fetcher, &oci_url(&registry, ":1")).await, &["401"]);
    assert!(thief.seen().iter().all(|seen| seen.header("authorization").is_none()));
}

#[tokio::test]
async fn beyond_loopback_a_registry_and_its_token_server_need_tls() {
    let proxy = Server::start(|_| Reply::new(403, &[], "")).await;
    let challenge = [("www-authenticate", r#"Bearer realm="http://code.test/token""#)];
    let registry = Server::start(move |_| Reply::new(401, &challenge, "")).await;
    let variables = [("ALL_PROXY", &proxy.url("")[..]), ("no_proxy", "127.0.0.1")];
    let fetcher = fetcher(|it| it.proxies = proxies(&variables));
    check_error(fetch(&fetcher, &oci_url(&registry, ":1")).await, &["plain http"]);
    check_error(fetch(&fetcher, "oci://code.test/calc").await, &["ALL_PROXY"]);
    let asked: Vec<_> = proxy.seen().into_iter().map(|seen| seen.target).collect();
    assert_eq!(asked, ["code.test:443"]);
}
