//! A binding is public, or limited to those that it names.

use farcall_client::{Client, ErrorKind};
use farcall_tests::{TestHost, client_options, guests};

use super::{STATE, bind, holder};
use crate::fixtures::{Gate, counters::Counters, done, failure, probe::Probe};

#[tokio::test]
async fn only_the_owner_and_those_listed_call_it_and_the_guest_hears_who() {
    let host = TestHost::start().await;
    let acme = holder(&host, "acme", &["--name", "owner"]).await;
    let listed = holder(&host, "acme", &["--name", "app", "--call-only"]).await;
    let unlisted = holder(&host, "acme", &["--name", "other", "--call-only"]).await;
    let namesake = holder(&host, "rival", &["--name", "app"]).await;
    let guest = holder(&host, "rival", &["--name", "friend"]).await;
    bind(&acme, "acme/mirror", "mirror", &["--callers", "app,rival/friend"]).await.succeeds();

    for (user, name) in [
        (&acme, "token:acme/owner"),
        (&listed, "token:acme/app"),
        (&guest, "token:rival/friend"),
        (&host, "operator"),
    ] {
        let forging = ["call", "acme/mirror", "who()", "--meta", "caller=nobody"];
        user.run(&forging).await.prints(&[&format!("some({name:?})")]);
    }
    let by_id = host.reference("acme/mirror").await;
    for user in [&unlisted, &namesake, &host.stranger()] {
        for target in ["acme/mirror", &by_id] {
            user.call(target, &["who()"]).await.fails("denied");
            user.run(&["describe", target]).await.fails("denied");
        }
        user.run(&["list"]).await.prints(&[]);
        user.call("acme/miror", &["who()"]).await.fails("not-bound").omits("mirror");
    }
    unlisted.call("acme/mirror", &["who()"]).await.says("`token:acme/other` to its --callers");
    listed.run(&["list"]).await.prints(&["acme/mirror"]);
}

#[tokio::test]
async fn the_list_outlasts_a_rebind_a_rollback_and_a_restart() {
    let (mut host, mirror) = (TestHost::start().bind("mirror").await, guests::path("mirror"));
    let stranger = host.stranger();
    host.run(&["rebind", "mirror", &mirror, "--callers", "cert:nobody"]).await.succeeds();
    host.run(&["rollback", "mirror"]).await.succeeds();
    host.run(&["rebind", "mirror", &mirror]).await.succeeds();
    host.restart().await;
    stranger.call("mirror", &["who()"]).await.fails("denied");
    host.run(&["rebind", "mirror", &mirror, "--public"]).await.succeeds();
    stranger.call("mirror", &["who()"]).await.prints(&["none"]);
}

#[tokio::test]
async fn the_list_holds_for_resources_and_a_relay_lends_nobody_its_token() {
    let (host, lobby) = (TestHost::start().await, TestHost::start().await);
    host.bind("counters", "counters", &["--callers", ""]).await;
    let counters: Counters = host.lookup("counters").await;
    let counter = done(counters.new_counter(5)).await;

    let stranger = Client::new(client_options(&host.address()));
    let url = farcall_client::Stub::reference(&counter).to_string();
    assert_eq!(
        failure(stranger.lookup::<farcall_client::Reference>(&url)).await,
        ErrorKind::Denied
    );

    // This end has the token, and passes on the lobby's calls because that may not dial.
    let token = lobby.run(&["token", "create", "--group", "acme"]).await.line();
    let mut options = lobby.client_options();
    options.token = Some(token);
    done(Client::new(options).bind("acme/counters", &counters)).await;
    let mut options = client_options(&lobby.address());
    options.dial_third_parties = false;
    let relayed: Counters = done(Client::new(options).lookup("acme/counters")).await;
    assert_eq!(failure(relayed.live()).await, ErrorKind::Denied);
    assert_eq!(done(counters.live()).await, 1);
}

#[tokio::test]
async fn a_queued_call_is_checked_again_when_it_starts() {
    let host = TestHost::start().await;
    let gate = Gate::bind(&host, "probe", "", &["--callers", "app"]).await;
    let mut options = host.client_options();
    options.token = Some(host.run(&["token", "create", "--name", "app"]).await.line());
    let probe: Probe = done(Client::new(options).lookup("probe")).await;
    let (running, queued) = (probe.http_get(&gate.url).start(), probe.hits().start());
    gate.until_arrivals(1).await;
    host.run(&["token", "revoke", "app"]).await.succeeds();
    gate.open();
    assert!(done(running).await.is_ok());
    assert_eq!(failure(queued).await, ErrorKind::Denied);
}

#[tokio::test]
async fn one_caller_does_not_get_another_s_stored_reply() {
    let host = TestHost::start().await;
    host.bind_with("mirror", "mirror", STATE, &[]).await;
    let app = holder(&host, "default", &["--name", "app"]).await;
    let call = ["call", "mirror", "who()", "--idempotency-key", "1"];
    app.run(&call).await.prints(&[r#"some("token:default/app")"#]);
    host.stranger().run(&call).await.prints(&["none"]);
}

#[tokio::test]
async fn a_star_stands_for_every_service_under_a_name() {
    let host = TestHost::start().await;
    let link = "[allow.services]\n'test:hopper/hops' = 'last'";
    host.bind_with("last", "hopper", link, &["--callers", "service:acme/*"]).await;
    for name in ["acme/one", "acme/deep/two", "acme-not/three", "acme"] {
        host.bind_with(name, "hopper", link, &[]).await;
        let called = host.call(name, &["hop(1, none)"]).await;
        match name.starts_with("acme/") {
            true => called.succeeds().shows(name),
            false => called.exits(1).says("denied"),
        };
    }
    let half = bind(&host, "half", "mirror", &["--callers", "service:acme*"]).await;
    half.fails("type-mismatch").says("service:acme/*");
}

#[tokio::test]
async fn a_star_stands_for_every_token_of_a_group() {
    let host = TestHost::start().await;
    host.bind("mirror", "mirror", &["--callers", "friends/*"]).await;
    holder(&host, "friends", &[]).await.call("mirror", &["who()"]).await.succeeds();
    holder(&host, "rival", &[]).await.call("mirror", &["who()"]).await.fails("denied");
}

#[tokio::test]
async fn a_star_that_no_certificate_could_have_is_refused() {
    let (host, code) = (TestHost::start().await, farcall_tests::guests::path("mirror"));
    let bind = async |callers| host.run(&["bind", "mirror", &code, "--callers", callers]).await;
    for callers in ["cert:*", "cert:spiffe://acme/*", "cert:web*.example.com"] {
        bind(callers).await.fails("type-mismatch").says("must match exactly");
    }
    bind("cert:*.example.com").await.succeeds();
}

#[tokio::test]
async fn a_wrong_token_is_warned_of_over_http() {
    let (host, address) = super::results::with_http("").await;
    host.bind("mirror", "mirror", &[]).await;
    let known = host.run(&["token", "create", "--call-only"]).await.line();
    let web = crate::http::web_client(rustls::RootCertStore::empty());
    for (token, is_wrong) in [(None, false), (Some(&*known), false), (Some("farcall_wrong"), true)]
    {
        let request = web.post(format!("http://{address}/call/mirror/who"));
        let request = token.into_iter().fold(request, |request, it| request.bearer_auth(it));
        let response = request.send().await.unwrap().error_for_status().unwrap();
        assert_eq!(response.headers().contains_key("farcall-warning"), is_wrong, "{token:?}");
    }
}

#[tokio::test]
async fn a_wrong_token_that_is_taken_for_none_is_warned_of() {
    const WARNING: &str = "is not this host's";
    let host = TestHost::start().bind("mirror").await;
    for user in [&host.stranger(), &holder(&host, "acme", &[]).await] {
        user.call("mirror", &["who()"]).await.succeeds().omits(WARNING);
        user.run(&["list"]).await.succeeds().omits(WARNING);
    }
    assert!(!host.log().contains(WARNING));
    let wrong = host.stranger().with("FARCALL_TOKEN", "farcall_wrong");
    wrong.call("mirror", &["who()"]).await.prints(&["none"]).says(WARNING);
    wrong.run(&["list"]).await.prints(&["mirror"]).says(WARNING);
    host.until_logged(WARNING).await;

    let mut options = host.client_options();
    options.token = Some("farcall_wrong".to_owned());
    let client = Client::new(options);
    for _ in 0..100 {
        done(client.lookup::<farcall_client::Reference>("mirror")).await;
    }
    assert!(host.log().matches(WARNING).count() < 20 && !host.log().contains("farcall_wrong"));
}
