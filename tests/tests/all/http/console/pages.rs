//! The pages of usage, of groups, and for binding.

use farcall_tests::guests;

use super::*;

#[tokio::test]
async fn usage_is_charted_for_all_groups_and_for_one() {
    let Some(browser) = Browser::start().await else { return };
    let site = Site::with("probe").await;
    site.bind("acme/<b>a", "probe", &["--group", "acme"]).await;
    site.call("probe", &["hits()"; 2]).await.succeeds();
    site.call("acme/<b>a", &["big(2046)", "hits()", "trap()"]).await.fails("trap");
    sign_in(&browser, &site, &site.token()).await;
    browser.click("#to-usage").await;
    browser.until_shown("figure.calls strong", "5").await;
    browser.screenshot("usage").await;

    browser.click("#usage-lines a[href$='group=acme']").await;
    browser.until_shown("#usage-lines", "acme/<b>a").await;
    browser.pick("#period", "Last 30 days").await;
    for (chart, total) in [("calls", "3"), ("errors", "1"), ("bytes-out", "2 KiB")] {
        browser.until_shown(&format!("figure.{chart} strong"), total).await;
    }
    let bars =
        "return ['calls', 'requests-out'].map(it => !!document.querySelector(`figure.${it} rect`))";
    assert_eq!(browser.run(bars, json!([])).await, json!([true, false]));
    assert_eq!(browser.errors().await, [] as [Json; 0]);
}

#[tokio::test]
async fn a_group_is_made_changed_suspended_and_removed() {
    let Some(browser) = Browser::start().await else { return };
    let site = Site::start(TestHost::start().config("[group.filed.budget]\ncpu = 2")).await;
    let save = async |toml: &str, expected: &str| {
        browser.clear("#group-toml").await;
        browser.type_in("#group-toml", toml).await;
        browser.click("#group-form .primary").await;
        browser.until_shown("#group-outcome", expected).await;
    };
    sign_in(&browser, &site, &site.token()).await;
    browser.click("#to-groups").await;
    browser.type_in("#group-name", "acme").await;
    save("[limits]\nrate = 'fast'", "`fast` is not a rate").await;
    save("[allow]\nstate = true", "Made acme").await;
    browser.until_shown("#groups", "acme").await;
    site.bind_with("acme/a", "probe", "allow.state = true", &["--group", "acme"]).await;
    save("[budget]\nrate = '1000/s'", "acme/a is over it, and still runs").await;
    browser.screenshot("groups").await;
    site.run(&["group", "get", "acme"]).await.shows("1000/s");

    browser.click("#group-suspend").await;
    browser.until_shown("#groups", "suspended").await;
    site.call("acme/a", &["hits()"]).await.exits(1);
    browser.until_shown("#group-suspend", "Resume").await;
    browser.click("#group-suspend").await;
    browser.until_shown("#group-outcome", "Resumed").await;
    browser.click("#group-token").await;
    browser.until_shown("#group-outcome", "farcall_").await;
    let token = browser.text("#group-outcome").await.lines().last().unwrap().to_owned();
    site.stranger().with("FARCALL_TOKEN", token).run(&["status"]).await.shows("acme/a");

    browser.click("#new-group").await;
    browser.type_in("#group-name", "acme").await;
    save("", "there is a group `acme` already").await;
    browser.click("#groups a[href='#page=groups&group=filed']").await;
    browser.until_shown("#group-in-file", "config file").await;
    assert_eq!(browser.text("#group-saving").await, "");

    browser.click("#groups a[href='#page=groups&group=acme']").await;
    browser.click("#group-purge").await;
    browser.click("#group-removal button").await;
    browser.until_shown("#group-outcome", "type its name").await;
    browser.type_in("#group-confirm", "acme\n").await;
    browser.until_shown("#group-outcome", "Removed acme, and purged").await;
    until("the row to go", async || !browser.text("#groups").await.contains("acme")).await;
    assert_eq!(site.names().await, [] as [&str; 0]);
    assert_eq!(browser.errors().await, [] as [Json; 0]);
}

#[tokio::test]
async fn a_file_or_a_url_is_bound_by_the_operator_or_a_tenant() {
    let Some(browser) = Browser::start().await else { return };
    let (site, web) = (Site::start(TestHost::start()).await, WebServer::start().await);
    let bind = async |expected: &str| {
        browser.click("#bind-form .primary").await;
        browser.until_shown("#bind-outcome", expected).await;
    };
    sign_in(&browser, &site, &site.token()).await;
    browser.click("#to-bind").await;
    browser.type_in("#bind-name", "a b/c").await;
    bind("choose a file, or give a URL").await;
    browser.type_in("#bind-url", &web.put("/probe.wasm", guests::bytes("probe"))).await;
    browser.pick("#bind-mode", "per-call").await;
    browser.type_in("#bind-policy", "allow.env.MODE = 'live'").await;
    bind(&guests::digest("probe")).await;
    browser.screenshot("bind").await;
    let called = site.call("a b/c", &["env(\"MODE\")", "hits()", "hits()"]).await;
    called.prints(&["some(\"live\")", "1", "1"]);
    bind("error[already-bound]").await;
    browser.type_in("#bind-file", &guests::path("probe")).await;
    browser.click("#bind-replace").await;
    bind(&guests::digest("probe")).await;

    browser.click("#sign-out").await;
    let token = site.run(&["token", "create", "--group", "acme"]).await.line();
    browser.type_in("#token", &format!("{token}\n")).await;
    browser.click("#to-bind").await;
    assert_eq!(browser.text("#to-groups").await, "");
    until_polled(&browser, 2).await;
    browser.type_in("#bind-name", "kinds").await;
    browser.type_in("#bind-file", &site.write("notes.wasm", "not a component")).await;
    bind("error[codebase]").await;
    browser.type_in("#bind-file", &guests::path("kinds")).await;
    bind("Bound acme/kinds").await;
    browser.click("#bind-outcome a").await;
    browser.until_shown("#services", "acme/kinds").await;
    browser.until_shown("#wit", "echo-bool").await;
    assert_eq!(browser.errors().await, [] as [Json; 0]);
}
