//! Code reaches a host from every sort of URL, and is downloaded and compiled once.

use farcall_tests::{
    Authority, Port, Process, Response, Shell, TestHost, WebServer, guests, has_tool,
};
use futures_util::future::join_all;
use serde_json::json;

use crate::fixtures::{arithmetic, calc, hex_digest};

/// Binds `mirrors` at a host that has never seen the code, and calls it.
async fn check_serves(host: &TestHost, mirrors: &[&str]) {
    host.run(&[&["bind", "calc"], mirrors].concat()).await.succeeds();
    host.call("calc", &["add(1, 2)"]).await.prints(&["3"]);
}

#[tokio::test]
async fn http_is_followed_through_redirects() {
    let web = WebServer::start().await;
    web.put("/v2/calc.wasm", calc());
    let url = web.answer("/latest", Response::redirect("/v2/calc.wasm"));
    check_serves(&TestHost::start().await, &[&url]).await;
    assert_eq!(web.targets(), ["/latest", "/v2/calc.wasm"]);
}

#[tokio::test]
async fn https_needs_a_trusted_authority() {
    let authority = Authority::generate();
    let web = WebServer::start_tls(&authority).await;
    let url = web.put("/calc.wasm", calc());

    let refused = TestHost::start().await.run(&["bind", "calc", &url]).await;
    refused.fails("codebase").says("not signed by a trusted CA").says("ca-files");
    assert!(web.requests().is_empty());
    check_serves(&TestHost::start().config(&authority.config()).await, &[&url]).await;
    check_serves(&TestHost::start().env("SSL_CERT_FILE", &authority.file()).await, &[&url]).await;
    let user = farcall_tests::Shell::new();
    user.run(&["run", &url, "add(1, 2)", "--tls-ca", &authority.file()]).await.prints(&["3"]);
    user.run(&["inspect", &url, "--tls-ca", &authority.file()]).await.succeeds();
}

#[tokio::test]
async fn the_proxy_in_the_hosts_environment_is_used() {
    let (proxy, origin) = (WebServer::start().await, Port::reserve());
    let url = format!("http://{}/calc.wasm", origin.address());
    proxy.put(&url, calc());
    check_serves(&TestHost::start().env("HTTP_PROXY", &proxy.url("")).await, &[&url]).await;
    assert_eq!(proxy.targets(), [url]);
}

#[tokio::test]
async fn mirrors_are_tried_in_order_until_one_has_the_pinned_bytes() {
    let (web, down) = (WebServer::start().await, Port::reserve());
    let mirrors = [
        &format!("http://{}/calc.wasm#sha256={}", down.address(), hex_digest(&calc())),
        &web.url("/missing.wasm"),
        &web.put("/other.wasm", arithmetic(&[("add", "i32.mul")])),
        &web.put("/calc.wasm", calc()),
        &web.put("/spare.wasm", calc()),
    ];
    check_serves(&TestHost::start().await, &mirrors.map(String::as_str)).await;
    assert_eq!(web.targets(), ["/missing.wasm", "/other.wasm", "/calc.wasm"]);
}

#[tokio::test]
async fn code_published_to_one_host_binds_at_another() {
    let (origin, host) = (TestHost::start().await, TestHost::start().await);
    let file = origin.write("calc.wasm", calc());
    let url = origin.run(&["publish", &file, &origin.url("")]).await.line();
    assert_eq!(url, origin.url(&format!("sha256:{}", hex_digest(&calc()))));

    check_serves(&host, &[&url]).await;
    Shell::new().run(&["run", &url, "add(2, 3)"]).await.prints(&["5"]);
}

#[tokio::test]
async fn code_published_to_a_folder_binds_by_the_printed_url() {
    let host = TestHost::start().await;
    let url = host.run(&["publish", &host.write("calc.wasm", calc()), "web root"]).await.line();
    assert!(url.ends_with(&format!("#sha256={}", hex_digest(&calc()))), "{url}");
    check_serves(&host, &[&url]).await;
}

#[tokio::test]
async fn an_oci_tag_binds_and_a_new_push_changes_nothing_until_rebind() {
    if !has_tool("docker-registry") {
        return;
    }
    let (mut host, port) = (TestHost::start().await, Port::reserve());
    let config = json!({
        "version": "0.1",
        "log": { "accesslog": { "disabled": true } },
        "storage": { "filesystem": { "rootdirectory": host.path("registry") } },
        "http": { "addr": port.address() },
    });
    let config = host.write("registry.yml", config.to_string());
    let registry = Process::spawn(host.command("docker-registry").args(["serve", &config]));
    registry.until_logged("listening on").await;

    let tag = format!("oci://{}/acme/calc:1", port.address());
    let pinned = host.run(&["publish", &host.write("1.wasm", calc()), &tag]).await.line();
    assert_eq!(pinned, format!("{tag}#sha256={}", hex_digest(&calc())));
    check_serves(&host, &[&tag]).await;

    let next = host.write("2.wasm", arithmetic(&[("add", "i32.mul")]));
    host.run(&["publish", &next, &tag]).await.succeeds();
    host.restart().await;
    host.call("calc", &["add(3, 4)"]).await.prints(&["7"]);
    host.run(&["rebind", "calc", &tag]).await.succeeds();
    host.call("calc", &["add(3, 4)"]).await.prints(&["12"]);
}

#[tokio::test]
async fn many_binds_of_one_url_make_one_download_and_one_compilation() {
    let (mut host, web) = (TestHost::start().cold().await, WebServer::start().await);
    let url = format!("{}#sha256={}", web.put("/calc.wasm", calc()), hex_digest(&calc()));
    web.hold();
    let mut binds = ["a", "b", "c", "d", "e", "f"].map(|name| host.spawn(&["bind", name, &url]));
    web.until_requests(1).await;
    web.release();
    for bind in join_all(binds.iter_mut().map(Process::finish)).await {
        bind.succeeds();
    }
    check_serves(&host, &[&url]).await;

    assert_eq!(web.requests().len(), 1);
    let log = host.terminate().await;
    assert_eq!(log.stderr.matches("compiled sha256:").count(), 1, "{log}");
}

#[tokio::test]
async fn urls_and_paths_work_as_people_type_them() {
    let web = WebServer::start().await;
    web.put("/my%20code/calc.wasm", calc());
    let (url, upper) = (web.url("/my code/calc.wasm"), hex_digest(&calc()).to_uppercase());
    let shell = Shell::new();
    let file = shell.write("my code/calc.wasm", calc());
    for codebase in [
        &url,
        &format!(" {url}/ "),
        &format!("{}#sha256={upper}", url.replace("http:", "HTTP:")),
        "my code/calc.wasm",
        &format!("file://{file}#sha256={upper}"),
    ] {
        shell.run(&["run", codebase, "add(1, 2)"]).await.prints(&["3"]);
    }
}

#[tokio::test]
async fn a_path_is_read_by_the_command_and_is_not_needed_again() {
    let mut host = TestHost::start().await;
    let elsewhere = host.stranger().with("FARCALL_TOKEN", host.token());
    elsewhere.write("here.wasm", guests::bytes("echo"));
    elsewhere.run(&["bind", "echo", "here.wasm"]).await.succeeds();

    drop(elsewhere);
    host.restart().await;
    host.call("echo", &["add(1, 2)"]).await.prints(&["3"]);
}
