//! The other farcall hosts that a host dials: for references, links and codebases.

use farcall_client::{Result, hosting::prelude::*};
use farcall_tests::{Proxy, guests};

use super::*;

farcall_client::bindgen!({
    path: ["../wit/host.wit", "guests/counters/wit", "guests/keeper/wit/keeper.wit"],
    inline: "package test:reach;
        world all {
            import test:counters/counters@0.1.0;
            import test:keeper/keeper@0.1.0;
        }",
});

/// A host, and the proxy where whoever dials `name` for it shows.
async fn home_called(name: &str) -> (TestHost, Proxy, String) {
    let mut home = TestHost::start().config("").bind("counters").await;
    let proxy = Proxy::to(&home.address()).await;
    let place = proxy.address().replace("127.0.0.1", name);
    home.write("host.toml", format!("[host]\nadvertise = {place:?}"));
    home.restart().await;
    (home, proxy, place)
}

#[tokio::test]
async fn a_peers_wildcard_dials_no_reference_at_loopback() -> Result<()> {
    let ((home, proxy, place), host) = (home_called("localhost").await, TestHost::start().await);
    let client = host.client();
    let counters: Counters = client.lookup(&home.url("counters")).await?;
    let hand_over = async |name, rule: &str| {
        host.bind_with(name, "keeper", &format!("allow.peers = {rule:?}"), &[]).await;
        let keeper: Keeper = client.lookup(name).await?;
        keeper.keep_counter(&counters.new_counter(5).await?).await?;
        assert_eq!(keeper.bump().await?, Ok(6));
        Result::<_>::Ok((proxy.connections(), client.leases().0))
    };
    assert_eq!(hand_over("wild", "*:*").await?, (0, 1));
    assert_eq!(hand_over("named", &place).await?.0, 1);

    // Nor does it get the use of a connection that another's rule has opened.
    farcall_tests::until("the relay to be released", async || client.leases().0 == 1).await;
    assert_eq!(hand_over("later", "*:*").await?, (1, 2));
    Ok(())
}

#[tokio::test]
async fn a_tenants_link_reaches_loopback_only_by_a_name_that_says_so() {
    // The system's resolver takes this for 127.0.0.1, as it might any public name.
    let (_home, proxy, odd) = home_called("0x7f.0x1").await;
    let (odd, plain) = (format!("farcall://{odd}/counters"), proxy.url("counters"));
    let ceiling = format!("[group.acme.allow.services]\na = {odd:?}\nb = {plain:?}");
    let host = TestHost::start().config(&ceiling).await;
    let fetch = async |target: &str| {
        let policy = format!("allow.services.'test:counters/counters' = {target:?}");
        bind_for_acme(&host, &guests::path("keeper"), &policy).await.succeeds();
        host.call("acme/it", &["fetch-counter()"]).await
    };
    fetch(&odd).await.succeeds().shows("Denied").shows("not public");
    assert_eq!(proxy.connections(), 0);
    fetch(&plain).await.prints(&["ok"]);
}

#[tokio::test]
async fn a_tenant_gets_code_from_a_host_at_loopback_only_under_a_rule() {
    let (home, proxy, place) = home_called("localhost").await;
    let host =
        TestHost::start().config(&format!("[group.acme.allow]\ncode = {:?}", proxy.url(""))).await;
    let (code, digest) =
        (home.write("calc.wasm", calc()), format!("sha256:{}", hex_digest(&calc())));
    home.run(&["publish", &code, &home.url("")]).await.succeeds();
    for scheme in ["farcall", "farcalls"] {
        let url = format!("{scheme}://{place}/{digest}");
        bind_for_acme(&host, &url, "")
            .await
            .fails("denied")
            .says(&format!("code = [\"farcall://{place}/"));
    }
    assert_eq!(proxy.connections(), 0);
    bind_for_acme(&host, &proxy.url(&digest), "").await.succeeds();

    // What was published to the host itself takes no dialling.
    let own = host.run(&["publish", &code, &host.url("")]).await.line();
    host.run(&["bind", "globex/calc", &own, "--group", "globex"]).await.succeeds();
}
