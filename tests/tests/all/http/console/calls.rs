//! What the form says of a call, and how often it makes it.

use farcall_tests::Proxy;

use super::*;

const FOCUS: &str = "return document.activeElement.matches(arguments[0])";

#[tokio::test]
async fn a_result_is_labelled_and_goes_when_the_key_or_function_changes() {
    let Some(browser) = Browser::start().await else { return };
    let site = Site::start(TestHost::start()).await;
    site.bind("probe", "probe", &["--mode", "per-key"]).await;
    open_form(&browser, &site, "probe", "hits").await;
    browser.click(CALL).await;
    browser.until_shown("#notice", "Give a key").await;
    assert_eq!(browser.run(FOCUS, json!([field("Key")])).await, true);
    assert_eq!(site.run(&["status", "probe", "--json"]).await.json()["calls"], 0);

    browser.type_in(&field("Key"), "ada").await;
    call_shows(&browser, json!(1)).await;
    assert_eq!(browser.text("#outcome .label").await, "hits() for the key \"ada\"");
    browser.type_in(&field("Key"), "m").await;
    assert_eq!(browser.text("#outcome").await, "");
    call_shows(&browser, json!(1)).await;
    browser.pick(&field("Function"), "trap").await;
    assert_eq!(browser.text("#outcome").await + &browser.text("#earlier").await, "");
}

#[tokio::test]
async fn a_slow_call_shows_as_running_and_its_result_lands_under_its_own_name() {
    let Some(browser) = Browser::start().await else { return };
    let (site, web) = (Site::start(TestHost::start()).await, WebServer::start().await);
    let policy = "allow.http = ['http://127.0.0.1:*']\nlimits.call-time = '5m'";
    site.bind_with("probe", "probe", policy, &["--mode", "pool"]).await;
    open_form(&browser, &site, "probe", "http-get").await;
    web.hold();
    browser.type_in(&field("url"), &web.put("/slow", "at last")).await;
    browser.click(CALL).await;
    web.until_requests(1).await;
    assert_eq!([browser.text(RESULT).await, browser.text(CALL).await], ["Running…", "Calling…"]);
    browser.click(CALL).await;

    browser.pick(&field("Function"), "env").await;
    web.release();
    browser.until_shown("#earlier", "at last").await;
    browser.until_shown("#earlier .label", "http-get(").await;
    assert_eq!((browser.text("#outcome").await, web.requests().len()), (String::new(), 1));
    call_shows(&browser, Json::Null).await;
    browser.screenshot("earlier").await;
}

#[tokio::test]
async fn a_call_whose_reply_is_lost_may_have_run_and_is_repeated_safely() {
    let Some(browser) = Browser::start().await else { return };
    let mut site = Site::start(TestHost::start().bind("probe").bind("counters")).await;
    let proxy = Proxy::to(&site.url["http://".len()..]).await;
    site.url = format!("http://{}", proxy.address());
    let lose_reply = async |service: &str| {
        proxy.stall_receiving_after(0);
        browser.click(CALL).await;
        let calls = async || site.run(&["status", service, "--json"]).await.json()["calls"] == 1;
        until("the call to run", calls).await;
        proxy.refuse(true);
        proxy.cut();
        browser.until_shown(RESULT, "may have run").await;
        proxy.resume();
        proxy.refuse(false);
    };
    open_form(&browser, &site, "probe", "hits").await;
    lose_reply("probe").await;
    assert_eq!(browser.text(CALL).await, "Repeat safely");
    browser.screenshot("lost").await;
    call_shows(&browser, json!(1)).await;
    call_shows(&browser, json!(2)).await;

    browser.click("a[href='#service=counters']").await;
    browser.until_shown("#wit", "resource counter").await;
    browser.pick(&field("Function"), "counter.zero").await;
    lose_reply("counters").await;
    browser.until_shown(RESULT, "may run it twice").await;
}

#[tokio::test]
async fn a_double_click_calls_once_and_the_focus_is_never_lost() {
    let Some(browser) = Browser::start().await else { return };
    let site = Site::with("probe").await;
    browser.open(&format!("{}/#service=probe", site.url)).await;
    until("the token's field", async || browser.run(FOCUS, json!(["#token"])).await == true).await;
    browser.type_in("#token", &format!("{}\n", site.token())).await;
    until("the console", async || browser.run(FOCUS, json!(["#console"])).await == true).await;

    browser.pick(&field("Function"), "hits").await;
    call_shows(&browser, json!(1)).await;
    assert_eq!(browser.run(FOCUS, json!([CALL])).await, true);
    // The first call has ended by the time of the second click, as it often has on a quick host.
    browser.nth_click(CALL, 1).await;
    until_result(&browser, json!(2)).await;
    browser.nth_click(CALL, 2).await;
    until_polled(&browser, 2).await;
    assert_eq!(site.result("/call/probe/hits", "").await, 3);
}

#[tokio::test]
async fn an_object_lives_for_as_long_as_its_form_is_shown() {
    let Some(browser) = Browser::start().await else { return };
    let site = Site::start(TestHost::start().lease("6s").bind("counters")).await;
    let until_live = async |count: u32| {
        until("objects to go", async || site.result("/call/counters/live", "").await == count)
            .await;
    };
    open_form(&browser, &site, "counters", "counter.zero").await;
    browser.click(CALL).await;
    browser.until_shown(RESULT, "farcall://").await;
    // One that is made later, and that nothing renews, shows when the lease has passed.
    site.result("/call/counters/counter", "[5]").await;
    until_live(1).await;
    browser.pick(&field("Function"), "counter.increment").await;
    call_shows(&browser, json!(1)).await;

    browser.click("#to-usage").await;
    until_live(0).await;
}

#[tokio::test]
async fn a_form_that_failed_to_load_is_tried_again() {
    let Some(browser) = Browser::start().await else { return };
    let site = Site::with("probe").await;
    sign_in(&browser, &site, &site.token()).await;
    browser.block(&["*/openapi/*"]).await;
    browser.click("a[href='#service=probe']").await;
    browser.until_shown("#trial", "Trying again").await;
    browser.block(&[]).await;
    browser.pick(&field("Function"), "hits").await;
    call_shows(&browser, json!(1)).await;
}

#[tokio::test]
async fn a_stream_shows_as_it_comes_until_it_is_stopped_ends_or_fails() {
    let Some(browser) = Browser::start().await else { return };
    let site = Site::with("flow").await;
    open_form(&browser, &site, "flow", "ticks").await;
    browser.type_in(&field("milliseconds"), "20").await;
    browser.click(CALL).await;
    browser.until_shown(RESULT, "1\n2\n3\n").await;
    browser.click("#outcome button").await;
    browser.until_shown(RESULT, "Stopped.").await;
    site.until_prints("flow", "running()", "0").await;

    for (function, name, text, shown) in [
        ("upper", "body", "quiet", "QUIET\nThe stream has ended."),
        ("count-and-crash", "to", "1", "1\n\nerror[trap]"),
    ] {
        browser.pick(&field("Function"), function).await;
        browser.type_in(&field(name), text).await;
        browser.click(CALL).await;
        browser.until_shown(RESULT, shown).await;
    }
    assert_eq!(browser.errors().await, [] as [Json; 0]);
}
