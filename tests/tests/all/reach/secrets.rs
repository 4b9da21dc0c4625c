//! `farcall secret`, and `{ stored = … }` in a policy.

use farcall_client::{
    ErrorKind,
    hosting::{
        prelude::*,
        secrets::{ID, Secrets},
    },
};
use farcall_tests::{Shell, guests};

use super::*;

const POLICY: &str = "allow.secrets.KEY.stored = 'api-key'";
const READ: &str = r#"setting("KEY")"#;

async fn set(shell: &Shell, group: &str, value: &str) -> Output {
    let mut command = shell.spawn(&["secret", "set", "--group", group, "api-key"]);
    command.tell(value).await;
    command.finish().await
}

#[tokio::test]
async fn a_secret_reaches_only_its_own_groups_services_and_changes_while_they_run() {
    let mut host = TestHost::start().await;
    set(&host, "globex", "theirs").await.succeeds();
    let probe = guests::path("probe");
    bind_for_acme(&host, &probe, POLICY)
        .await
        .fails("codebase")
        .says("secret set --group acme api-key");
    set(&host, "acme", "\u{feff}first\r").await.succeeds();
    bind_for_acme(&host, &probe, POLICY).await.succeeds();
    host.call("acme/it", &[READ, "hits()"]).await.prints(&[r#"some("first")"#, "1"]);

    set(&host, "acme", "two\nlines").await.succeeds();
    host.call("acme/it", &[READ, "hits()"]).await.prints(&[r#"some("two\nlines")"#, "2"]);
    host.restart().await;
    host.call("acme/it", &[READ]).await.prints(&[r#"some("two\nlines")"#]);

    let remove = ["secret", "remove", "--group", "acme", "api-key"];
    host.run(&remove).await.succeeds();
    host.run(&remove).await.fails("not-bound");
    host.call("acme/it", &[READ]).await.omits("lines").omits("theirs");
    host.until_logged("group `acme` has none of that name").await;
    host.run(&["secret", "list", "--group", "acme"]).await.prints(&[]);
    host.run(&["secret", "list", "--group", "globex"]).await.prints(&["api-key"]);
}

#[tokio::test]
async fn a_stored_secret_is_never_shown_or_logged() {
    let secret = "stored-secret-51c7";
    let mut host = TestHost::start().args(&["--log-calls"]).await;
    let was_set = set(&host, "acme", secret).await;
    bind_for_acme(&host, &guests::path("probe"), POLICY).await.succeeds();
    host.call("acme/it", &[READ, &format!(r#"log(warn, "it is {secret}")"#)]).await.succeeds();
    let shown = [
        was_set,
        host.run(&["secret", "list", "--group", "acme", "--json"]).await,
        host.run(&["describe", "acme/it", "--json"]).await,
        host.terminate().await,
    ];
    shown[3].says("it is [secret]");
    shown.iter().for_each(|output| _ = output.succeeds().omits(secret));
}

#[tokio::test]
async fn a_tenant_names_a_file_or_variable_of_the_host_only_if_its_ceiling_does() {
    let ceiling = "[group.acme.allow.secrets]\nA.env = 'SHARED'";
    let host = TestHost::start().env("SHARED", "shared").config(ceiling).await;
    let probe = guests::path("probe");
    for source in ["env = 'PATH'", "env = 'UNSET'", "file = 'data/admin.token'", "file = 'absent'"]
    {
        bind_for_acme(&host, &probe, &format!("allow.secrets.KEY.{source}")).await.fails("denied");
    }
    bind_for_acme(&host, &probe, "allow.secrets.KEY.env = 'SHARED'").await.succeeds();
    host.call("acme/it", &[READ]).await.prints(&[r#"some("shared")"#]);
}

#[tokio::test]
async fn secrets_take_a_token() {
    let host = TestHost::start().await;
    set(&host, "acme", "value").await.succeeds();
    let stranger = host.stranger();
    set(&stranger, "acme", "forged").await.fails("denied");
    stranger.run(&["secret", "list", "--group", "acme"]).await.fails("denied").omits("api-key");
    stranger.run(&["secret", "remove", "--group", "acme", "api-key"]).await.fails("denied");
}

#[tokio::test]
async fn secrets_are_bounded_in_size_and_number() {
    let host = TestHost::start().await;
    set(&host, "acme", "").await.exits(2).says("no secret on stdin");
    let registry = host.client().registry(None).unwrap();
    let secrets: Secrets = registry.well_known(ID).unwrap();
    let set = async |group, name: &str, value: &str| {
        registry.with_token(secrets.set(Some(group), name, value)).await.map_err(|it| it.kind())
    };
    assert_eq!(set("acme", "large", &"x".repeat(65 << 10)).await, Err(ErrorKind::Limit));
    assert!(set("acme", "../a", "x").await.is_err() && set("acme/a", "b", "x").await.is_err());

    let names = Vec::from_iter((0..260).map(|number| number.to_string()));
    let all = futures_util::future::join_all(names.iter().map(|name| set("acme", name, "x"))).await;
    assert_eq!(all.iter().filter(|outcome| outcome.is_ok()).count(), 256);
    let kept = registry.with_token(secrets.names(Some("acme"))).await.unwrap();
    assert_eq!((set("acme", &kept[0], "y").await, set("acme2", "a", "x").await), (Ok(()), Ok(())));
}
