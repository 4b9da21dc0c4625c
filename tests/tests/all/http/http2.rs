//! HTTP/2 on both ports, with curl as the client.

use farcall_tests::{Authority, Shell, guests, has_tool};

use super::{apps::apps, *};

/// What curl prints: the body, and then the version and status.
async fn curl(site: &Shell, args: &[&str]) -> String {
    let mut command = site.command("curl");
    command.args(["-sS", "--noproxy", "*", "-w", " %{http_version} %{http_code}"]).args(args);
    let output = in_time("curl", command.output()).await.unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[tokio::test]
async fn both_ports_take_prior_knowledge() {
    if !has_tool("curl") {
        return;
    }
    let (site, calls) = apps(TestHost::start().bind("probe").bind("website")).await;
    let curl =
        async |args: &[&str]| curl(&site, &[&["--http2-prior-knowledge"], args].concat()).await;
    let hits = format!("{calls}/call/probe/hits");
    assert_eq!(
        Vec::from_iter(curl(&["-d", "", &hits]).await.split_whitespace()),
        ["1", "2", "200"]
    );
    assert!(curl(&["-d", "", "-H", "host: a.test", &hits]).await.ends_with(" 2 403"));
    assert!(curl(&["--head", &format!("{calls}/healthz")]).await.contains("content-length: 3"));

    let app = format!("{}/app/website", site.url);
    let page = curl(&["-H", "cookie: a=1", "-H", "cookie: b=2", &format!("{app}/")]).await;
    assert!(page.contains("cookie: a=1; b=2\n") && page.ends_with(" 2 201"), "{page}");
    let text = "0123456789".repeat(200_000);
    let file = format!("@{}", site.write("body", &text));
    assert!(curl(&["--data-binary", &file, &format!("{app}/pipe")]).await == text + " 2 201");
}

#[tokio::test]
async fn both_ports_offer_it_in_their_tls_handshake() {
    if !has_tool("curl") {
        return;
    }
    let authority = Authority::generate();
    let (site, any) = (Shell::new(), "127.0.0.1:0");
    let certificate = site.write("host.pem", authority.issue("localhost"));
    let roots = authority.file();
    let config = format!("[service.site]\ncodebase = '{}'", guests::path("tell-header"));
    let ports = ["serve", "--listen", any, "--http", any, "--http-apps", any];
    let files = ["--tls-cert", &certificate, "--config", &site.write("host.toml", config)];
    let mut host = site.spawn(&[&ports[..], &["--tls"], &files].concat());
    host.hear().await;
    let mut url = async |path| {
        host.hear().await.replace("listening on https://127.0.0.1", "https://localhost") + path
    };
    let (health, page) = (url("/healthz").await, url("/app/site/").await);
    assert_eq!(curl(&site, &["--cacert", &roots, &health]).await, "ok\n 2 200");
    assert_eq!(curl(&site, &["--cacert", &roots, "--http1.1", &health]).await, "ok\n 1.1 200");
    let page = curl(&site, &["--cacert", &roots, "-H", "ask: x-forwarded-proto", &page]).await;
    assert_eq!(page, "https 2 200");
}
