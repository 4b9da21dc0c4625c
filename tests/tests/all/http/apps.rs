//! Components that export `wasi:http/incoming-handler`.

use super::*;

/// A host whose `url` is that of its apps, and the URL of its other port.
pub(super) async fn apps(setup: HostSetup) -> (Site, String) {
    let mut site = Site::start(setup.args(&["--http-apps", "127.0.0.1:0"])).await;
    let apps = next_url(&mut site).await;
    let calls = std::mem::replace(&mut site.url, apps);
    (site, calls)
}

#[tokio::test]
async fn an_app_gets_the_request_below_its_name_and_never_the_hosts_token() {
    let (site, _) = apps(TestHost::start()).await;
    site.bind("acme/shop", "website", &[]).await;
    let request = site.request(Method::PUT, "/app/acme/shop/a%20b/c?d=e").bearer_auth("its-own");
    let page = request.header("farcall-token", site.token()).answer().await;
    page.is(201).says(&format!("Put {}/a%20b/c?d=e\n", &site.url["http://".len()..]));
    page.says("authorization: Bearer its-own\n").says("x-forwarded-prefix: /app/acme/shop\n");
    assert!(!page.text.contains(&site.token()));
    assert_eq!(page.headers.get_all("set-cookie").iter().count(), 2);
    assert_eq!(page.header("service-worker-allowed"), None);

    let bare = site.get("/app/acme/shop?x").await;
    assert_eq!(bare.is(308).header("location"), Some("./shop/?x"));
    let text = "0123456789".repeat(100_000);
    assert!(site.post("/app/acme%2Fshop/echo", &text).answer().await.is(201).text == text);
}

#[tokio::test]
async fn apps_and_the_console_never_share_a_port() {
    let (site, calls) = apps(TestHost::start().bind("website").bind("probe")).await;
    for path in ["/", "/metrics", "/console/main.js", "/openapi/probe", "/call/probe/hits"] {
        site.get(path).await.fails(404, "no-such-object");
    }
    site.get("/app/probe/").await.fails(404, "no-such-function");
    site.get("/app/websit/").await.fails(404, "not-bound").says("did you mean `website`?");
    site.client.get(format!("{calls}/app/website/")).answer().await.is(404).says("--http-apps");
    let from_app = site.client.post(format!("{calls}/call/probe/hits")).header("origin", &site.url);
    from_app.answer().await.fails(403, "denied");
}

#[tokio::test]
async fn modes_and_limits_hold_as_for_any_function() {
    let (site, _) = apps(TestHost::start()).await;
    site.bind_with("one", "website", "[limits]\nmessage = '100KiB'", &[]).await;
    site.bind("fresh", "website", &["--mode", "per-call"]).await;
    site.bind("keyed", "website", &["--mode", "per-key"]).await;
    let hits = async |request: RequestBuilder| -> u32 {
        request.answer().await.is(201).header("hits").unwrap().parse().unwrap()
    };
    let get = |name| site.request(Method::GET, &format!("/app/{name}/"));
    for (name, count) in [("one", 1), ("one", 2), ("fresh", 1), ("fresh", 1)] {
        assert_eq!(hits(get(name)).await, count);
    }
    for (key, count) in [("a", 1), ("a", 2), ("b", 1)] {
        assert_eq!(hits(get("keyed").header("farcall-key", key)).await, count);
    }

    site.get("/app/one/silent").await.is(500).says("it gave no response");
    site.get("/app/one/break-off").await.is(500).says("it gave up its response's body");
    site.call("one", &[r#"handle("G T", "nowhere", [], [])"#]).await.shows("status: 400");
    assert_eq!(hits(get("one")).await, 5);

    site.call("one", &[r#"handle("GET", "http://a/endless", [], [])"#]).await.fails("limit");
    site.get("/app/one/crash").await.fails(500, "trap");
    assert_eq!(hits(get("one")).await, 1);
}

#[tokio::test]
async fn responses_that_wasi_and_http_allow_are_served() {
    let (site, _) = apps(TestHost::start().bind("website")).await;
    for guest in ["body-before-head", "never-finished", "head-with-length"] {
        site.bind(guest, guest, &[]).await;
    }
    assert_eq!(site.get("/app/body-before-head/").await.is(200).text.len(), 8000);
    assert_eq!(site.get("/app/never-finished/").await.is(200).text, "hello");
    let head = site.request(Method::HEAD, "/app/head-with-length/").answer().await;
    assert_eq!(head.is(200).header("content-length"), Some("1234"));
    assert_ne!(site.get("/app/head-with-length/").await.status, 200);

    site.get("/app/website/not-modified").await.is(304);
    for route in ["early", "one-write"] {
        let page = site.get(&format!("/app/website/{route}?3000000")).await;
        assert_eq!(page.is(201).text.len(), 3_000_000);
    }
    site.request(Method::HEAD, "/app/website/early?300000").answer().await.is(201);
    assert_eq!(site.get("/app/website/").await.header("hits"), Some("5"));
}

#[tokio::test]
async fn an_app_learns_where_a_request_came_from_and_only_a_listed_proxy_is_believed() {
    let listed = TestHost::start().args(&["--http-proxy", "127.0.0.1"]);
    for (setup, expected) in
        [(TestHost::start(), ["127.0.0.1", "http"]), (listed, ["192.0.2.1, 127.0.0.1", "https"])]
    {
        let (site, _) = apps(setup.bind("tell-header")).await;
        for (name, expected) in ["x-forwarded-for", "x-forwarded-proto"].into_iter().zip(expected) {
            let request = site.request(Method::GET, "/app/tell-header/").header("ask", name);
            let request = request.header("x-forwarded-for", "192.0.2.1");
            assert_eq!(request.header("x-forwarded-proto", "https").answer().await.text, expected);
        }
    }
}

#[tokio::test]
async fn an_apps_own_form_passes_whatever_its_origin() {
    let (site, _) = apps(TestHost::start().bind("website")).await;
    let form = |from| {
        site.post("/app/website/", "").header("origin", "null").header("sec-fetch-site", from)
    };
    form("same-origin").answer().await.is(201);
    form("same-site").answer().await.fails(403, "denied");
}

#[tokio::test]
async fn bind_says_that_an_app_with_no_mode_serves_one_request_at_a_time() {
    let (host, code) = (TestHost::start().await, farcall_tests::guests::path("never-finished"));
    host.run(&["bind", "a", &code]).await.says("one request at a time").says("--mode per-call");
    host.run(&["bind", "b", &code, "--mode", "single"]).await.succeeds().omits("at a time");
    host.run(&["rebind", "b", &code]).await.succeeds().omits("at a time");
}
