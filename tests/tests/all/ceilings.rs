//! A group's ceiling, from the host's config file to a bind.

use farcall_tests::{TestHost, guests};

const ACME: &str = "
[group.acme.allow]
http = ['https://*.acme.test']
[group.acme.limits]
message = '1KiB'";

#[tokio::test]
async fn a_policy_over_its_groups_ceiling_is_denied_and_binds_nothing() {
    let host = TestHost::start().config(ACME).await;
    let policy =
        host.write("wide.toml", "allow.http = 'https://other.test'\nlimits.message = '1MiB'");
    let bind = ["bind", "echo", &guests::path("echo"), "--policy", &policy];
    host.run(&[&bind[..], &["--group", "acme"]].concat())
        .await
        .fails("denied")
        .says(r#"group.acme.allow.http = ["https://other.test"]"#)
        .says(r#"group.acme.limits.message = "1MiB""#);
    assert!(host.names().await.is_empty());
    host.run(&bind).await.succeeds();
}

#[tokio::test]
async fn a_limit_taken_from_the_ceiling_outlasts_a_restart() {
    let mut host = TestHost::start().config(ACME).await;
    host.bind_with("echo", "echo", "allow.http = 'https://a.acme.test/v1'", &["--group", "acme"])
        .await;
    host.restart().await;
    host.call("echo", &["bytes([1])"]).await.prints(&["[1]"]);
    host.call("echo", &[&format!("bytes({:?})", [0; 2000])]).await.fails("limit");
}
