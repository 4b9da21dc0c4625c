//! What tenants and strangers get to see through the doors.

use super::{browser::Browser, *};

/// A host where `acme/probe` is only for acme's callers, and the tokens of acme and of a rival.
async fn shared() -> (Site, [String; 2]) {
    let site = Site::start(TestHost::start().args(&["--udp", "127.0.0.1:0"])).await;
    let mut tokens = [String::new(), String::new()];
    for (token, group) in tokens.iter_mut().zip(["acme", "rival"]) {
        *token = site.run(&["token", "create", "--group", group, "--name", "ci"]).await.line();
        let (name, code) = (format!("{group}/probe"), farcall_tests::guests::path("probe"));
        let tenant = site.stranger().with("FARCALL_TOKEN", &*token);
        tenant.run(&["bind", &name, &code, "--udp", "--callers", "ci"]).await.succeeds();
    }
    (site, tokens)
}

#[tokio::test]
async fn an_access_list_holds_for_calls_descriptions_and_datagrams() {
    let (mut site, [acme, rival]) = shared().await;
    for (method, path) in
        [(Method::POST, "/call/acme/probe/hits"), (Method::GET, "/openapi/acme/probe")]
    {
        let request = || site.request(method.clone(), path);
        request().answer().await.fails(401, "denied");
        request().bearer_auth(&rival).answer().await.fails(403, "denied");
        request().bearer_auth(&acme).answer().await.is(200);
    }
    let socket = tokio::net::UdpSocket::bind("127.0.0.1:0").await.unwrap();
    socket.connect(&next_url(&mut site).await["udp://".len()..]).await.unwrap();
    socket.send(b"acme/probe/hits").await.unwrap();
    site.until_logged("failed: denied").await;
    let hits = site.post("/call/acme/probe/hits", "").bearer_auth(&acme).answer().await;
    assert_eq!(hits.json(), 2);

    let metrics = site.request(Method::GET, "/metrics").bearer_auth(&acme).answer().await;
    assert!(!metrics.is(200).says("acme/probe").text.contains("rival"));
}

#[tokio::test]
async fn the_console_shows_a_tenant_only_its_own_group() {
    let Some(browser) = Browser::start().await else { return };
    let (site, [acme, _]) = shared().await;
    browser.open(&format!("{}/#service=rival/probe", site.url)).await;
    browser.type_in("#token", &format!("{acme}\n")).await;
    browser.until_shown("#facts", "error[denied]").await;
    let services = browser.text("#services").await;
    assert!(services.contains("acme/probe") && !services.contains("rival"), "{services}");
    browser.type_in("#prefix", "rival").await;
    browser.until_shown("#no-services", "No name starts with").await;
}
