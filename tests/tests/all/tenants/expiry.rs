//! An expired grant stays expired. Only the host's own process sees its clock move.

use farcall_tests::{Shell, TestHost, set_clock, until};

/// A host that serves `echo`. `None` if the test is to be skipped.
async fn with_movable_clock() -> Option<TestHost> {
    Some(TestHost::start().bind("echo").with_movable_clock()?.await)
}

async fn grant(host: &TestHost, lifetime: &str) -> String {
    host.run(&["grant", "echo", "--expires", lifetime]).await.line()
}

#[tokio::test]
async fn an_expired_grant_stays_expired_when_the_clock_goes_back() {
    let Some(mut host) = with_movable_clock().await else { return };
    let (short, long) = (grant(&host, "1h").await, grant(&host, "10h").await);
    let holder = Shell::new();
    holder.call(&short, &["add(1, 2)"]).await.prints(&["3"]);
    set_clock(&host, "+2h");
    holder.call(&short, &["add(1, 2)"]).await.fails("no-such-object");
    set_clock(&host, "+0");
    holder.call(&short, &["add(1, 2)"]).await.fails("no-such-object");
    holder.run(&["grant", &short]).await.fails("no-such-object");

    // The time that the clock once showed does not end a new grant.
    let works =
        async || holder.call(&grant(&host, "10m").await, &["add(1, 2)"]).await.code == Some(0);
    until("a new grant to work", works).await;
    host.restart().await;
    holder.call(&short, &["add(1, 2)"]).await.fails("no-such-object");
    holder.call(&long, &["add(1, 2)"]).await.prints(&["3"]);
}

#[tokio::test]
async fn a_grant_that_nobody_uses_ends_when_it_expires() {
    let Some(mut host) = with_movable_clock().await else { return };
    let url = grant(&host, "2s").await;
    host.run(&["unbind", "echo"]).await.succeeds();
    // The service stays for as long as its grant is stored.
    until("the grant to be deleted", async || host.names().await.is_empty()).await;
    set_clock(&host, "-1h");
    host.restart().await;
    Shell::new().call(&url, &["add(1, 2)"]).await.fails("no-such-object");
}
