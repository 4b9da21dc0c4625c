//! Registries that redirect, bundle layers, or name a scope of their own.

use farcall_tests::Request;
use serde_json::{Value, json};

use super::*;
use crate::fixtures::arithmetic;

pub(super) fn oci_url(registry: &WebServer) -> String {
    format!("oci://127.0.0.1:{}/acme/calc:1", registry.port())
}

fn descriptor(bytes: &[u8]) -> Value {
    let digest = format!("sha256:{}", hex_digest(bytes));
    json!({ "mediaType": "application/wasm", "digest": digest, "size": bytes.len() })
}

/// Answers as a registry that holds the calculator.
pub(super) fn artifact(request: &Request) -> Response {
    match request.target.contains("/manifests/") {
        true => Response::new(200, &[], json!({ "layers": [descriptor(&calc())] }).to_string()),
        false => Response::new(200, &[], calc()),
    }
}

pub(super) fn challenge(value: &str) -> Response {
    Response::new(401, &[("www-authenticate", value)], "")
}

#[tokio::test]
async fn a_pin_picks_a_layer_of_a_manifest_or_of_an_index() {
    let (web, user) = (WebServer::start().await, Shell::new());
    let (url, both) = (oci_url(&web), [arithmetic(&[("add", "i32.mul")]), calc()]);
    let put = |kind: &str, bytes: &[u8]| {
        web.put(&format!("/v2/acme/calc/{kind}/sha256:{}", hex_digest(bytes)), bytes);
        descriptor(bytes)
    };
    let layers = both.each_ref().map(|code| put("blobs", code));
    web.put("/v2/acme/calc/manifests/1", json!({ "layers": layers }).to_string());
    check_runs(&user, &pinned(&url, &calc())).await;
    run(&user, &pinned(&url, &both[0])).await.prints(&["2"]);
    run(&user, &url).await.fails("codebase").says(&pinned("", &calc()));
    run(&user, &pinned(&url, b"other")).await.fails("codebase").says("none matches the pin");

    let manifests = layers.map(|layer| {
        let mut entry = put("manifests", json!({ "layers": [layer] }).to_string().as_bytes());
        entry["platform"] = json!({ "architecture": "wasm", "os": "wasip2" });
        entry
    });
    web.put("/v2/acme/calc/manifests/1", json!({ "manifests": manifests }).to_string());
    check_runs(&user, &pinned(&url, &calc())).await;
    run(&user, &url).await.prints(&["2"]);
}

#[tokio::test]
async fn a_registry_that_was_redirected_to_gets_its_own_login_and_scope() {
    let (front, back) = (WebServer::start().await, WebServer::start().await);
    let base = back.url("/v2/mirror");
    front.put("/v2/", "{}");
    front.otherwise(move |request| match request.header("authorization") {
        Some(_) => Response::redirect(&request.target.replace("/v2/acme", &base)),
        None => challenge("Basic realm=front"),
    });
    back.put("/token", r#"{"token": "pass"}"#);
    back.otherwise(|request| match request.header("authorization") {
        Some("Bearer pass") => artifact(request),
        _ => challenge(r#"Bearer realm="/token",scope="repository:mirror/calc:pull a:b:c""#),
    });
    let user = Shell::new();
    let login = |server: &WebServer, auth| {
        (format!("127.0.0.1:{}", server.port()), json!({ "auth": auth }))
    };
    let auths = Value::from_iter([login(&front, "YTph"), login(&back, "Yjpi")]);
    user.write(".docker/config.json", json!({ "auths": auths }).to_string());
    check_runs(&user, &oci_url(&front)).await;

    let tokens =
        Vec::from_iter(back.requests().into_iter().filter(|it| it.target.starts_with("/token")));
    let [token] = &tokens[..] else { panic!("{tokens:?}") };
    assert_eq!(
        token.target,
        "/token?scope=repository%3Amirror%2Fcalc%3Apull&scope=a%3Ab%3Ac&account=b"
    );
    assert_eq!(token.header("authorization"), Some("Basic Yjpi"));
    assert!(back.requests().iter().all(|it| !it.head.contains("YTph")));
    assert!(front.requests().iter().all(|it| !it.head.contains("Bearer")));
}

#[tokio::test]
async fn an_upload_follows_a_307_without_the_registrys_login() {
    let (registry, storage, user) =
        (WebServer::start().await, WebServer::start().await, Shell::new());
    let elsewhere = storage.answer("/blob", Response::new(201, &[], ""));
    registry.otherwise(move |request| {
        match (request.header("authorization"), &request.head[..4]) {
            (None, _) => challenge("Basic"),
            (_, "HEAD") => Response::new(404, &[], ""),
            (_, "POST") => Response::new(202, &[("location", "/upload")], ""),
            _ if request.target.starts_with("/upload") => {
                Response::new(307, &[("location", &elsewhere)], "")
            }
            _ => Response::new(201, &[], ""),
        }
    });
    let auths = json!({ format!("127.0.0.1:{}", registry.port()): { "auth": "YTph" } });
    user.write(".docker/config.json", json!({ "auths": auths }).to_string());
    user.run(&["publish", &user.write("calc.wasm", calc()), &oci_url(&registry)]).await.succeeds();
    let [layer, _config] = &storage.requests()[..] else { panic!("{:?}", storage.requests()) };
    assert_eq!(layer.body, String::from_utf8_lossy(&calc()));
    assert_eq!((&layer.head[..3], layer.header("authorization")), ("PUT", None));
}
