//! An expired grant stays expired. Only the host's own process sees its clock move.

use std::fs;

use farcall_tests::{Shell, TestHost, skip, until};

/// A host that serves `echo`, and whose clock [`set_clock`] moves. `None` if the test is to be skipped.
async fn with_movable_clock() -> Option<TestHost> {
    let folders = fs::read_dir("/usr/lib").into_iter().flatten().flatten();
    let mut libraries = folders.map(|folder| folder.path().join("faketime/libfaketimeMT.so.1"));
    let Some(library) = libraries.find(|library| library.exists()) else {
        skip("libfaketime");
        return None;
    };
    let setup = TestHost::start().bind("echo");
    let file = setup.shell().write("clock", "+0");
    let setup = setup.env("LD_PRELOAD", library.to_str().unwrap()).env("FAKETIME_NO_CACHE", "1");
    Some(setup.env("FAKETIME_TIMESTAMP_FILE", &file).env("FAKETIME_DONT_FAKE_MONOTONIC", "1").await)
}

fn set_clock(host: &TestHost, offset: &str) {
    fs::rename(host.write("next-clock", offset), host.path("clock")).unwrap();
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
