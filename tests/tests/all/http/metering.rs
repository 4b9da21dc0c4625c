//! Rates and usage, as the HTTP doors show them.

use super::*;

#[tokio::test]
async fn past_a_rate_calls_and_apps_get_429_and_when_to_come_back() {
    let mut site = Site::start(TestHost::start().args(&["--http-apps", "127.0.0.1:0"])).await;
    let apps = next_url(&mut site).await;
    for guest in ["probe", "website"] {
        site.bind_with(guest, guest, "limits.rate = '1/h'", &[]).await;
    }
    let call = || site.post("/call/probe/hits", "");
    let page = || site.client.get(format!("{apps}/app/website/"));
    for (request, status) in [(&call as &dyn Fn() -> RequestBuilder, 200), (&page, 201)] {
        request().answer().await.is(status);
        let refused = request().answer().await;
        assert_eq!(refused.fails(429, "overloaded").json()["ran"], "no");
        let seconds: u32 = refused.header("retry-after").unwrap().parse().unwrap();
        assert!((3000..=3600).contains(&seconds), "{seconds}");
    }
    assert_eq!(call().bearer_auth(site.token()).answer().await.is(200).json(), 2);
    assert!(site.get("/openapi/probe").await.json()["components"]["responses"]["429"].is_object());
}

#[tokio::test]
async fn streamed_bodies_count_as_bytes_in_and_out() {
    let mut site = Site::start(TestHost::start().args(&["--http-apps", "127.0.0.1:0"])).await;
    let url = format!("{}/app/website/pipe", next_url(&mut site).await);
    site.bind_with("website", "website", streams::SMALL_MESSAGES, &[]).await;
    let piped = site.client.post(url).body("x".repeat(300_000)).answer().await;
    assert_eq!(piped.is(201).text.len(), 300_000);
    let usage = site.run(&["usage", "--group", "default", "--json"]).await.json();
    for key in ["bytes-in", "bytes-out"] {
        assert!((300_000..302_000).contains(&usage[key].as_u64().unwrap()), "{usage}");
    }
}

#[tokio::test]
async fn metrics_have_the_figures_of_usage() {
    let site =
        Site::start(TestHost::start().config("[group.acme.allow]\nstate = true").bind("probe"))
            .await;
    site.bind_with("acme/ledger", "ledger", "allow.state = true", &["--group", "acme"]).await;
    site.result("/call/probe/hits", "").await;
    site.result("/call/acme/ledger/open", r#"["ada", 5]"#).await;
    let token = site.run(&["token", "create", "--group", "acme", "--monitor"]).await.line();
    let usage = site.run(&["usage", "--group", "acme", "--json"]).await.json();
    let page = site.request(Method::GET, "/metrics").bearer_auth(token).answer().await;
    assert!(!page.is(200).text.contains("probe"));
    for (key, value) in usage.as_object().unwrap() {
        let end = if key == "state-bytes" { "" } else { "_total" };
        let name = key.replace('-', "_");
        let start = format!(r#"farcall_usage_{name}{end}{{service="acme/ledger",group="acme"}} "#);
        let found = page.text.lines().find_map(|line| line.strip_prefix(&start)).expect(&start);
        let (found, value) = (found.parse::<f64>().unwrap(), value.as_f64().unwrap());
        // Memory goes on counting between the two reads.
        assert!(found == value || (key == "memory-mib-seconds" && found > value), "{key}: {found}");
    }
}
