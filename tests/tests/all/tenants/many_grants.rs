//! A service with very many grants.

use farcall_client::GrantOptions;
use farcall_tests::{Shell, TestHost, has_tool};

use crate::fixtures::done;

/// Adds index rows for grants that nobody holds, as a host would have stored them.
const ADD_GRANTS: &str = r#"
import sqlite3, sys
database, service, count = sys.argv[1:]
with sqlite3.connect(database) as rows:
    keys = ((f"granted/{service}/{at:032x}/{at:032x}".encode(),) for at in range(100, 100 + int(count)))
    rows.executemany("INSERT INTO entries VALUES (?, 1, x'')", keys)
"#;

#[tokio::test]
async fn stored_grants_count_towards_a_service_s_bound_and_a_revocation_makes_room() {
    if !has_tool("python3") {
        return;
    }
    let mut host = TestHost::start().bind("echo").bind("mirror").await;
    let reference = host.reference("echo").await;
    host.terminate().await.succeeds();
    let (database, id) = (host.path("data/farcall.db"), reference.rsplit('#').next().unwrap());
    let added =
        host.command("python3").args(["-c", ADD_GRANTS, &database, id, "99998"]).status().await;
    assert!(added.unwrap().success());
    host.restart().await;

    let first = host.run(&["grant", "echo"]).await.line();
    host.run(&["grant", &first]).await.succeeds();
    for target in ["echo", &first] {
        host.run(&["grant", target]).await.fails("limit").says("at most 100000");
    }
    host.run(&["grant", "mirror"]).await.succeeds();
    host.run(&["revoke", &first]).await.succeeds();
    for _ in 0..2 {
        host.run(&["grant", "echo"]).await.succeeds();
    }
    host.run(&["grant", "echo"]).await.fails("limit");
}

#[tokio::test]
async fn the_bytes_of_a_group_s_grants_stop_at_its_budget() {
    let mut host = TestHost::start().config("[group.a.budget]\ngrants = 4000\n[group.b]").await;
    for (name, group) in [("a/one", "a"), ("a/two", "a"), ("b/one", "b")] {
        host.bind(name, "mirror", &["--group", group, "--mode", "per-key"]).await;
    }
    // With such a key, three grants fit and a fourth does not.
    let keyed = |name: &str| format!("{name}?key={}", "k".repeat(900));
    let first = host.run(&["grant", &keyed("a/one")]).await.line();
    host.run(&["grant", &first]).await.succeeds();
    host.run(&["grant", &keyed("a/two")]).await.succeeds();
    // The grants of a service that is unbound still count.
    host.run(&["unbind", "a/one"]).await.succeeds();
    for _ in 0..2 {
        for target in [&keyed("a/two"), &first] {
            host.run(&["grant", target])
                .await
                .fails("limit")
                .says("`grants` under [group.a.budget]");
        }
        host.run(&["grant", &keyed("b/one")]).await.succeeds();
        host.terminate().await.succeeds();
        host.restart().await;
    }
    host.run(&["revoke", &first]).await.succeeds();
    for _ in 0..2 {
        host.run(&["grant", &keyed("a/two")]).await.succeeds();
    }
    host.run(&["grant", &keyed("a/two")]).await.fails("limit");
}

#[tokio::test]
async fn more_grants_than_one_read_takes_are_listed_and_ended() {
    let host = TestHost::start().bind("echo").await;
    let (client, mut urls) = (host.client(), Vec::new());
    for _ in 0..600 {
        urls.push(done(client.grant("echo", GrantOptions::default())).await);
    }
    let listed = host.run(&["grants", "echo", "--json"]).await.json();
    assert_eq!(listed.as_array().unwrap().len(), 600);
    urls.sort();
    host.run(&["unbind", "echo"]).await.succeeds();
    Shell::new().call(&urls[599], &["add(1, 2)"]).await.prints(&["3"]);
    host.run(&["unbind", "echo", "--purge"]).await.succeeds();
    for url in [&urls[0], &urls[300], &urls[599]] {
        host.run(&["revoke", url]).await.fails("no-such-object").says("ended already");
    }
}
