//! The tables of services and of hosts, and what each kind of token is shown.

use super::*;
use crate::cluster::{Cluster, LONG};

#[tokio::test]
async fn a_host_that_hangs_is_not_shown_as_running() {
    let Some(browser) = Browser::start().await else { return };
    let mut site = Site::with("probe").await;
    site.result("/call/probe/hits", "").await;
    sign_in(&browser, &site, &site.token()).await;
    browser.until_shown("#services", "running").await;
    site.process().signal("STOP");
    browser.until_shown("#trouble", "does not answer in time").await;
    let table = browser.text("#services").await;
    assert!(table.contains("unknown") && !table.contains("running"), "{table}");
    browser.screenshot("hung").await;
    site.process().signal("CONT");
    browser.until_shown("#services", "running").await;
    until("the warning to go", async || browser.text("#trouble").await.is_empty()).await;
}

#[tokio::test]
async fn a_crash_stays_in_the_table_and_names_stay_whole_in_a_narrow_window() {
    let Some(browser) = Browser::start().await else { return };
    let site = Site::start(TestHost::start()).await;
    site.bind("acme/pricing-rules", "probe", &[]).await;
    site.call("acme/pricing-rules", &["trap()"]).await.fails("trap");
    site.call("acme/pricing-rules", &["hits()"]).await.succeeds();
    sign_in(&browser, &site, &site.token()).await;
    browser.until_shown("#services", "running").await;
    assert_eq!(browser.text(".total-errors").await, "1");
    browser.until_shown(".last-failure", "trap at ").await;

    let layout = "const text = document.createRange(), page = document.documentElement; \
                  text.selectNodeContents(document.querySelector('#services a')); \
                  return [text.getClientRects().length, page.scrollWidth <= page.clientWidth]";
    for width in [1090, 800, 500] {
        browser.resize(width).await;
        assert_eq!(browser.run(layout, json!([])).await, json!([1, true]), "at {width}");
        browser.screenshot(&format!("narrow-{width}")).await;
    }
}

#[tokio::test]
async fn a_filter_with_no_match_says_so_and_what_is_denied_is_asked_for_once() {
    let Some(browser) = Browser::start().await else { return };
    let site = Site::with("probe").await;
    site.bind("acme/a", "probe", &["--group", "acme"]).await;
    let token = site.run(&["token", "create", "--group", "acme", "--name", "ci"]).await.line();
    browser.open(&format!("{}/#service=probe", site.url)).await;
    browser.type_in("#token", &format!("{token}\n")).await;
    browser.until_shown("#facts", "denied").await;
    browser.type_in("#prefix", "pro").await;
    browser.until_shown("#no-services", "No name starts with “pro”").await;
    until_polled(&browser, 4).await;
    let audit = std::fs::read_to_string(site.path("data/audit.log")).unwrap();
    assert_eq!(audit.matches(r#""outcome":"denied""#).count(), 1, "{audit}");

    site.run(&["token", "revoke", "ci"]).await.succeeds();
    browser.until_shown("#trouble", "revoked").await;
    browser.until_shown("#sign-in", "Token").await;
}

#[tokio::test]
async fn a_monitor_is_shown_only_the_links_that_it_can_use() {
    let Some(browser) = Browser::start().await else { return };
    let site = Site::with("probe").await;
    site.result("/call/probe/hits", "").await;
    let token = site.run(&["token", "create", "--monitor"]).await.line();
    browser.open(&format!("{}/#service=probe", site.url)).await;
    browser.type_in("#token", &format!("{token}\n")).await;
    browser.until_shown("#services", "probe").await;
    let links = "return [...document.links].filter(it => it.checkVisibility()).map(it => it.text)";
    assert_eq!(browser.run(links, json!([])).await, json!(["Services", "Usage"]));
    browser.click("#to-usage").await;
    browser.click("#usage-lines a").await;
    browser.until_shown("#usage-lines", "probe").await;
    assert!(!std::fs::read_to_string(site.path("data/audit.log")).unwrap().contains("denied"));
}

#[tokio::test]
async fn the_hosts_of_a_cluster_are_listed_as_they_come_and_go() {
    let Some(browser) = Browser::start().await else { return };
    let Some(mut cluster) = Cluster::start(1, LONG).await else { return };
    cluster.add(TestHost::start().args(&["--http", "0"])).await;
    cluster[0].bind("probe", "probe", &["--mode", "pool"]).await;
    browser.open(&next_url(&mut cluster[1]).await).await;
    browser.type_in("#token", &format!("{}\n", cluster[1].token())).await;
    browser.until_shown("#cluster-name", "Cluster default").await;
    browser.until_shown("#services", "any host").await;
    let serving = async || browser.text("#hosts").await.matches("serving").count();
    until("two hosts", async || serving().await == 2).await;
    browser.screenshot("cluster").await;
    cluster[0].terminate().await.succeeds();
    until("one host", async || browser.text("#hosts").await.trim().lines().count() == 1).await;
    browser.until_shown("#hosts", "serving (this host)").await;
}
