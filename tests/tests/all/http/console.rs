//! The console, and pages elsewhere, in a real browser.

use farcall_tests::{Port, Response, WebServer, checkout, until};

use super::{browser::Browser, *};

async fn sign_in(browser: &Browser, site: &Site, token: &str) {
    browser.open(&site.url).await;
    browser.type_in("#token", &format!("{token}\n")).await;
}

fn field(name: &str) -> String {
    format!("#trial [aria-label='{name}']")
}

async fn call_shows(browser: &Browser, expected: Json) {
    browser.click("#trial button.primary").await;
    let shown =
        async || browser.text("#outcome").await.parse::<Json>().ok() == Some(expected.clone());
    until(&format!("the result {expected}"), shown).await;
}

#[tokio::test]
async fn it_takes_a_token_and_then_shows_what_the_services_do() {
    let Some(browser) = Browser::start().await else { return };
    let site = Site::start(TestHost::start().bind("probe").bind("markdown")).await;
    let wit = ["--wit", &checkout("examples/ledger/wit")];
    site.bind_with("ledger", "ledger", "[allow]\nstate = true", &wit).await;
    sign_in(&browser, &site, "gue§s").await;
    browser.until_shown("#trouble", "does not accept").await;
    assert!(!browser.text("body").await.contains("ledger"));
    browser.screenshot("sign-in").await;

    sign_in(&browser, &site, &site.token()).await;
    browser.click("a[href='#service=ledger']").await;
    browser.until_shown("#facts", &farcall_tests::guests::digest("ledger")).await;
    browser.until_shown("#wit", "/// Opens an account.").await;
    browser.until_shown("#policy", "state = true").await;
    for chart in ["calls", "errors", "latency", "memory"] {
        let moving = async || {
            site.post("/call/probe/trap", "").answer().await.is(500);
            site.result("/call/probe/hits", "").await;
            let figure = browser.text(&format!("tr:last-child .{chart}")).await;
            figure.contains(|digit| ('1'..='9').contains(&digit))
        };
        until(&format!("the chart of {chart} to move"), moving).await;
    }
    browser.screenshot("services").await;

    browser.type_in("#prefix", "mar").await;
    until("the filter", async || !browser.text("#services").await.contains("ledger")).await;
    browser.click("#sign-out").await;
    browser.until_shown("#sign-in", "Token").await;
    assert_eq!(browser.errors().await, [] as [Json; 0]);
}

#[tokio::test]
async fn its_form_calls_functions_of_any_type_and_methods_too() {
    let Some(browser) = Browser::start().await else { return };
    let site = Site::start(TestHost::start().lease("10m").bind("kinds").bind("counters")).await;
    sign_in(&browser, &site, &site.token()).await;
    browser.click("a[href='#service=kinds']").await;
    browser.pick(&field("Function"), "echo-person").await;
    browser.click(&field("value.note is given")).await;
    browser.click(&field("add to value.tags")).await;
    for (name, text) in
        [("name", "Åsa"), ("age", "7"), ("note", "hi"), ("home.y", "-2"), ("tags[]", "t")]
    {
        browser.type_in(&field(&format!("value.{name}")), text).await;
    }
    let home = json!({ "x": 0, "y": -2 });
    call_shows(
        &browser,
        json!({ "name": "Åsa", "age": 7, "note": "hi", "home": home, "tags": ["t"] }),
    )
    .await;
    browser.type_in(&field("value.age"), "00").await;
    browser.click("#trial button.primary").await;
    browser.until_shown("#outcome", "value.age: expected u8, found 700").await;
    browser.screenshot("form").await;

    browser.pick(&field("Function"), "echo-mixed").await;
    browser.pick(&field("value"), "whole").await;
    browser.type_in(&field("value.whole"), "9007199254740993").await;
    call_shows(&browser, json!({ "whole": "9007199254740993" })).await;
    browser.pick(&field("Function"), "echo-access").await;
    browser.click(&field("value.run")).await;
    call_shows(&browser, json!(["run"])).await;
    // Each form, left as it starts, makes values of its function's types.
    for (function, expected) in [
        ("echo-tuple", json!([0, "", 0])),
        ("echo-bare-result", json!({ "ok": null })),
        ("echo-nested-option", Json::Null),
        ("echo-colour", json!("red")),
        ("echo-bytes", json!("")),
    ] {
        browser.pick(&field("Function"), function).await;
        call_shows(&browser, expected).await;
    }

    browser.click("a[href='#service=counters']").await;
    browser.until_shown("#wit", "resource counter").await;
    browser.pick(&field("Function"), "counter.zero").await;
    browser.click("#trial button.primary").await;
    browser.until_shown("#outcome", "farcall://").await;
    browser.pick(&field("Function"), "counter.increment").await;
    call_shows(&browser, json!(1)).await;
    assert_eq!(browser.errors().await, [] as [Json; 0]);
}

#[tokio::test]
async fn what_a_guest_says_stays_text() {
    const MARKUP: &str = "<img src=x onerror=alert(1)>";
    let Some(browser) = Browser::start().await else { return };
    let (site, closed) = (Site::start(TestHost::start()).await, Port::reserve());
    site.bind(MARKUP, "probe", &[]).await;
    sign_in(&browser, &site, &site.token()).await;
    browser.click("#services a").await;
    let denied = format!(r#"http-get("http://{}/")"#, closed.address());
    site.call(MARKUP, &[&format!("log(warn, {MARKUP:?})"), &denied]).await.succeeds();
    browser.pick(&field("Function"), "panic").await;
    browser.type_in(&field("message"), MARKUP).await;
    browser.click("#trial button.primary").await;

    for place in ["#services", "#name", "#log", "#outcome"] {
        browser.until_shown(place, MARKUP).await;
    }
    browser.until_shown("#refusals", "allow.http = ").await;
    browser.until_shown("#facts", "trap").await;
    browser.screenshot("markup").await;
    assert_eq!(browser.run("return document.images.length", json!([])).await, 0);
    assert_eq!(browser.errors().await, [] as [Json; 0]);
}

#[tokio::test]
async fn a_page_calls_the_host_only_if_its_origin_is_listed() {
    let Some(browser) = Browser::start().await else { return };
    let (listed, other) = (WebServer::start().await, WebServer::start().await);
    let setup = TestHost::start().args(&["--http-origin", &listed.url("")]);
    let site = Site::start(setup.bind("probe")).await;
    let (page, hits) = (
        Response::new(200, &[("content-type", "text/html")], "<p>"),
        format!("{}/call/probe/hits", site.url),
    );

    browser.open(&other.answer("/", page.clone())).await;
    let blind =
        "return fetch(arguments[0], { method: 'POST', mode: 'no-cors' }).then(it => it.type)";
    assert_eq!(browser.run(blind, json!([hits])).await, "opaque");
    browser.open(&listed.answer("/", page)).await;
    let asking = "return fetch(arguments[0], { method: 'POST', headers: { 'farcall-timeout': '2m' } })\
                  .then(it => it.json())";
    assert_eq!(browser.run(asking, json!([hits])).await, 1);
}
