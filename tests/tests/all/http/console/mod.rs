//! The console, and pages elsewhere, in a real browser.

mod calls;
mod editors;
mod pages;
mod table;

use farcall_tests::{Port, Response, WebServer, checkout, until};

use super::{browser::Browser, *};

const CALL: &str = "#trial button.primary";
const RESULT: &str = "#outcome pre";

async fn sign_in(browser: &Browser, site: &Site, token: &str) {
    browser.open(&site.url).await;
    browser.type_in("#token", &format!("{token}\n")).await;
}

fn field(name: &str) -> String {
    format!("#trial [aria-label='{name}']")
}

/// Signs in as the operator, and opens a service's form at `function`.
async fn open_form(browser: &Browser, site: &Site, service: &str, function: &str) {
    sign_in(browser, site, &site.token()).await;
    browser.click(&format!("a[href='#service={service}']")).await;
    browser.pick(&field("Function"), function).await;
}

async fn until_result(browser: &Browser, expected: Json) {
    let shown = async || browser.text(RESULT).await.parse::<Json>().ok() == Some(expected.clone());
    until(&format!("the result {expected}"), shown).await;
}

async fn call_shows(browser: &Browser, expected: Json) {
    browser.click(CALL).await;
    until_result(browser, expected).await;
}

/// Waits until the page has asked for the host's overview this many more times.
async fn until_polled(browser: &Browser, times: u64) {
    let script = "return performance.getEntriesByType('resource').filter(it => it.name.endsWith('/host')).length";
    browser.run("performance.clearResourceTimings()", json!([])).await;
    until("polls", async || browser.run(script, json!([])).await.as_u64().unwrap() >= times).await;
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
            let figure = browser.text(&format!("#services tr:last-child .{chart}")).await;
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
    browser.click(CALL).await;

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

#[tokio::test]
async fn it_works_over_https() {
    let Some(browser) = Browser::start().await else { return };
    let shell = farcall_tests::Shell::new();
    let mut host = shell.spawn(&["serve", "--listen", "0", "--http", "0", "--tls"]);
    let shell = shell.with("FARCALL_HOST", host.hear().await.replace("listening on ", ""));
    let url = host.hear().await.replace("listening on ", "");
    shell.run(&["bind", "probe", &farcall_tests::guests::path("probe")]).await.succeeds();
    let token = std::fs::read_to_string(shell.path("data/admin.token")).unwrap();

    browser.open(&format!("{url}/#service=probe")).await;
    browser.type_in("#token", &format!("{}\n", token.trim())).await;
    browser.pick(&field("Function"), "hits").await;
    call_shows(&browser, json!(1)).await;
    browser.until_shown("#log", "bound to").await;
    assert_eq!(browser.run("return location.protocol", json!([])).await, "https:");
    assert_eq!(browser.errors().await, [] as [Json; 0]);
}
