//! Logins, in each place and form that docker and podman keep them.

use serde_json::{Value, json};

use super::{
    registries::{artifact, challenge, oci_url},
    *,
};

/// `me:p:ss`, which the registry takes, and `me:old`, which it does not.
const GOOD: &str = "bWU6cDpzcw==";
const EXPIRED: &str = "bWU6b2xk";

/// A registry with a token server of its own, and its name in a config file.
async fn registry(is_public: bool) -> (WebServer, String) {
    let web = WebServer::start().await;
    let realm = format!("Bearer realm={:?},error=\"insufficient_scope\"", web.url("/token"));
    web.otherwise(move |request| {
        let token = |token| Response::new(200, &[], json!({ "token": token }).to_string());
        match (request.target.starts_with("/token"), request.header("authorization")) {
            (true, _) if request.body.ends_with("refresh_token=fresh") => token("pass"),
            (true, _) if request.body.ends_with("refresh_token=p%3Ass") => {
                Response::new(404, &[], "")
            }
            (true, _) if !request.body.is_empty() => Response::new(400, &[], ""),
            (true, Some(sent)) if sent == format!("Basic {GOOD}") => token("pass"),
            (true, Some(_)) => Response::new(401, &[], ""),
            (true, None) => token(if is_public { "pass" } else { "none" }),
            (false, Some("Bearer pass")) => artifact(request),
            (false, _) => challenge(&realm),
        }
    });
    let name = format!("127.0.0.1:{}", web.port());
    (web, name)
}

/// A user whose only credential file is `path`.
fn user_with(path: &str, config: Value) -> Shell {
    let user = Shell::new();
    user.write(path, config.to_string());
    user.with("XDG_RUNTIME_DIR", user.path("run"))
        .with("DOCKER_CONFIG", user.path("docker"))
        .with("REGISTRY_AUTH_FILE", user.path("named.json"))
}

#[tokio::test]
async fn every_place_key_and_form_of_a_login_works() {
    let (web, name) = registry(false).await;
    let (url, good) = (oci_url(&web), json!({ "auth": GOOD }));
    for path in [
        "named.json",
        "run/containers/auth.json",
        ".config/containers/auth.json",
        "docker/config.json",
    ] {
        check_runs(&user_with(path, json!({ "auths": { &name: good } })), &url).await;
    }
    check_runs(&user_with(".dockercfg", json!({ &name: good })), &url).await;
    for auths in [
        json!({ format!("https://{name}/v1/"): good, &name: {} }),
        json!({ format!("http://{name}"): good, "other.test": null }),
        json!({ format!("{name}/acme"): good }),
        json!({ &name: { "auth": "", "username": "me", "password": "p:ss" } }),
        json!({ &name: { "auth": GOOD.trim_end_matches('='), "identitytoken": "" } }),
        json!({ &name: { "auth": "bWU6", "identitytoken": "fresh" } }),
        json!({ &name: { "auth": "bWU6", "identitytoken": "p:ss" } }),
        json!({ &name: { "registrytoken": "pass" } }),
    ] {
        check_runs(&user_with("docker/config.json", json!({ "auths": auths })), &url).await;
    }
    let others = json!({ "auths": { format!("{name}/ac"): good, "127.0.0.1": good } });
    let refused = run(&user_with("docker/config.json", others), &url).await;
    refused.fails("codebase").says("has no credentials").says("insufficient_scope");
}

#[tokio::test]
async fn an_expired_login_gives_way_to_the_next_and_then_to_none() {
    let [(public, _), (private, _)] = &[registry(true).await, registry(false).await];
    let config = |web: &WebServer, entry| json!({ "auths": { web.url(""): entry } });
    for expired in [
        json!({ "auth": EXPIRED }),
        json!({ "identitytoken": "stale" }),
        json!({ "registrytoken": "stale" }),
    ] {
        let path = "run/containers/auth.json";
        check_runs(&user_with(path, config(public, expired.clone())), &oci_url(public)).await;
        let (user, url) = (user_with(path, config(private, expired)), oci_url(private));
        run(&user, &url).await.fails("codebase").says("auth.json were not enough").omits("stale");
        user.write("docker/config.json", config(private, json!({ "auth": GOOD })).to_string());
        check_runs(&user, &url).await;
    }
}

#[cfg(unix)]
#[tokio::test]
async fn a_helper_comes_before_an_inline_login() {
    use std::{fs, os::unix::fs::PermissionsExt as _};
    let (web, name) = registry(false).await;
    let expired = json!({ &name: { "auth": EXPIRED } });
    for config in [
        json!({ "auths": expired, "credsStore": "good" }),
        json!({ "auths": expired, "credsStore": "empty", "credHelpers": { &name: "good" } }),
        json!({ "auths": { &name: { "auth": GOOD } }, "credsStore": "empty" }),
    ] {
        let user = user_with("docker/config.json", config);
        let good = r#"echo '{"Username": "me", "Secret": "p:ss"}'"#;
        for (helper, script) in [("good", good), ("empty", "exit 1")] {
            let path = format!("bin/docker-credential-{helper}");
            let path = user.write(&path, format!("#!/bin/sh\n{script}\n"));
            fs::set_permissions(path, fs::Permissions::from_mode(0o700)).unwrap();
        }
        check_runs(&user.with("PATH", user.path("bin")), &oci_url(&web)).await;
    }
    assert!(web.requests().iter().all(|request| !request.head.contains(EXPIRED)));
}
