//! A tenant's token reaches its own names, and nothing else.

use farcall_client::hosting::prelude::*;
use farcall_tests::{TestHost, guests};

use super::{STATE, bind, bind_with, holder};

const CEILINGS: &str = "[group.acme.allow]\nstate = true\n[group.rival.allow]\nstate = true";

#[tokio::test]
async fn a_tenant_changes_and_reads_only_under_its_own_prefix() {
    let host = TestHost::start().config(CEILINGS).bind("echo").await;
    let (acme, rival) = (holder(&host, "acme", &[]).await, holder(&host, "rival", &[]).await);
    for (user, name) in [(&acme, "acme/carts"), (&rival, "rival/carts")] {
        bind_with(user, name, "carts", STATE, &["--mode", "per-key"]).await.succeeds();
        user.call(&format!("{name}?key=k"), &[r#"add("tea", 1)"#]).await.prints(&["ok(1)"]);
    }
    // The operator's own service, under the tenant's prefix.
    host.bind("acme/shared", "echo", &[]).await;

    acme.run(&["list"]).await.prints(&["acme/carts", "acme/shared"]);
    acme.run(&["status"]).await.shows("acme/carts").omits("rival").omits("shared");
    acme.run(&["logs", "acme/carts"]).await.shows("bound to");
    acme.run(&["state", "export", "acme/carts"]).await.succeeds().shows("\"k\"");

    let exported = acme.run(&["state", "export", "acme/carts"]).await.stdout;
    let (echo, file) = (guests::path("echo"), acme.write("state.jsonl", exported));
    for name in ["rival/carts", "echo", "acme/shared", "acme", "acme-2/x", "rival/nothing"] {
        let attempts: [&[&str]; 11] = [
            &["rebind", name, &echo, "--force"],
            &["unbind", name],
            &["unbind", name, "--purge"],
            &["rollback", name],
            &["deactivate", name],
            &["logs", name],
            &["state", "list", name],
            &["state", "export", name, "--group", "rival"],
            &["state", "import", name, &file, "--replace"],
            &["grant", name],
            &["grants", name],
        ];
        for attempt in attempts {
            acme.run(attempt).await.fails("denied");
        }
    }
    bind(&acme, "acme/x", "echo", &["--group", "default"]).await.fails("denied");
    let attempts: [&[&str]; 6] = [
        &["stop"],
        &["backup", "backup.tar"],
        &["publish", &echo, &host.url("")],
        &["token", "create", "--group", "rival"],
        &["token", "list", "--group", "rival"],
        &["secret", "list", "--group", "rival"],
    ];
    for attempt in attempts {
        acme.run(attempt).await.fails("denied");
    }
    rival.call("rival/carts?key=k", &["items()"]).await.prints(&[r#"ok([("tea", 1)])"#]);
}

#[tokio::test]
async fn a_tenant_s_ceiling_starts_empty_and_its_secrets_are_its_own() {
    let host = TestHost::start().env("HOST_ONLY", "operator's").await;
    let acme = holder(&host, "acme", &[]).await;
    for policy in [STATE, "allow.secrets.KEY = { env = 'HOST_ONLY' }", "limits.memory = '1GiB'"] {
        bind_with(&acme, "acme/probe", "probe", policy, &[])
            .await
            .fails("denied")
            .says("group.acme.");
    }
    let mut set = acme.spawn(&["secret", "set", "key"]);
    set.tell("swordfish").await;
    set.finish().await.succeeds();
    bind_with(&acme, "acme/probe", "probe", "allow.secrets.KEY = { stored = 'key' }", &[])
        .await
        .succeeds();
    acme.call("acme/probe", &[r#"setting("KEY")"#]).await.prints(&[r#"some("swordfish")"#]);
    acme.run(&["secret", "list"]).await.shows("key").omits("swordfish");
    host.run(&["secret", "list"]).await.succeeds().omits("key");
}

#[tokio::test]
async fn a_tenant_can_neither_read_nor_probe_another_group_s_code() {
    let host = TestHost::start().await;
    let (acme, rival) = (holder(&host, "acme", &[]).await, holder(&host, "rival", &[]).await);
    bind(&rival, "rival/echo", "echo", &[]).await.succeeds();
    let digest = guests::digest("echo");
    rival.run(&["list", "--json"]).await.shows(&digest);
    host.stranger().run(&["list", "--json"]).await.shows("rival/echo").omits(&digest);

    let mut answers = Vec::new();
    for digest in [digest, guests::digest("kinds")] {
        let options = [("group".to_owned(), "acme".to_owned())];
        let token = host.run(&["token", "create", "--group", "acme"]).await.line();
        let mut client = host.client_options();
        client.token = Some(token);
        let registry = farcall_client::Client::new(client).registry(None).unwrap();
        let pinned = [format!("file:///x.wasm#{}", digest.replace(':', "="))];
        let refusal = registry
            .with_token(registry.stub.bind_service("acme/x", &pinned, &options, false, None))
            .await;
        let download = registry.stub.download(&digest).await;
        answers.push(
            format!("{:?} {:?}", refusal.err().unwrap(), download.unwrap_err())
                .replace(&digest[7..], ""),
        );
    }
    assert_eq!(answers[0], answers[1]);
    acme.run(&["list"]).await.prints(&[]);
}

#[tokio::test]
async fn a_token_is_stored_hashed_outlasts_a_restart_and_ends_at_once() {
    let mut host = TestHost::start().await;
    let token = host.run(&["token", "create", "--group", "acme", "--name", "ci"]).await.line();
    host.run(&["token", "create", "--group", "acme", "--name", "ci"]).await.fails("already-bound");
    host.run(&["token", "list", "--group", "acme"]).await.shows("ci").omits(&token);
    host.restart().await;
    for file in std::fs::read_dir(host.path("data")).unwrap() {
        let bytes = std::fs::read(file.unwrap().path()).unwrap_or_default();
        assert!(!String::from_utf8_lossy(&bytes).contains(&token[8..]));
    }
    let acme = host.stranger().with("FARCALL_TOKEN", &token);
    bind(&acme, "acme/echo", "echo", &["--callers", ""]).await.succeeds();
    let mut open = acme.caller("acme/echo");
    assert_eq!(open.ask("add(1, 2)").await, "3");

    host.run(&["token", "revoke", "cj"]).await.fails("not-bound").says("`ci`");
    host.run(&["token", "revoke", "ci", "--group", "acme"]).await.succeeds();
    open.tell("add(1, 2)").await;
    open.finish().await.fails("denied").says("revoked");
    acme.run(&["unbind", "acme/echo"]).await.fails("denied");
}

#[tokio::test]
async fn a_tenant_cannot_make_a_token_as_strong_as_its_own() {
    let host = TestHost::start().await;
    let acme = holder(&host, "acme", &["--name", "owner"]).await;
    let made = acme.run(&["token", "create", "--name", "app"]).await.line();
    let (app, plain) =
        (host.stranger().with("FARCALL_TOKEN", made), holder(&host, "default", &[]).await);
    bind(&app, "acme/echo", "echo", &[]).await.fails("denied").says("may only call");
    bind(&plain, "default/echo", "echo", &[]).await.fails("denied").says("may only call");
    acme.run(&["token", "revoke", "owner"]).await.fails("denied");
    acme.run(&["token", "revoke", "app"]).await.succeeds();
}
