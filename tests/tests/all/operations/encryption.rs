//! Stored secrets, encrypted at rest.

use std::fs;

use farcall_tests::{Output, Process, Shell, TestHost, guests};

use super::{holds, set_secret};
use crate::cluster::{Cluster, LONG};

const OLD: &str = "0a1b2c3d4e5f60718293a4b5c6d7e8f90a1b2c3d4e5f60718293a4b5c6d7e8f9";
const NEW: &str = "3q2+7wABAgMEBQYHCAkKCwwNDg8QERITFBUWFxgZGhs=";
const SECRET: &str = "hunter2-51c7";

async fn bind_reader(shell: &Shell) {
    let policy = shell.write("policy.toml", "allow.secrets.KEY.stored = 'key'");
    // In this mode a cluster runs a call at the member that got it.
    let bind = ["bind", "it", &guests::path("probe"), "--policy", &policy, "--mode", "per-call"];
    shell.run(&bind).await.succeeds();
}

async fn check_read(shell: &Shell) {
    shell.call("it", &[r#"setting("KEY")"#]).await.prints(&[&format!("some({SECRET:?})")]);
}

/// Starts a host on the shell's data folder, and returns a shell that names it.
async fn serve(shell: &Shell, args: &[&str]) -> (Process, Shell) {
    let mut host = shell.spawn(&[&["serve", "--listen", "127.0.0.1:0"], args].concat());
    let url = host.hear().await.replace("listening on ", "");
    (host, shell.with("FARCALL_HOST", url))
}

async fn refused(shell: &Shell, args: &[&str]) -> Output {
    let output = shell.run(&[&["serve", "--listen", "127.0.0.1:0"], args].concat()).await;
    output.fails("storage").omits(OLD).omits(NEW);
    output
}

#[tokio::test]
async fn a_key_encrypts_the_stored_secrets_and_can_be_changed() {
    let mut plain = TestHost::start().await;
    set_secret(&plain, "key", SECRET).await.succeeds();
    bind_reader(&plain).await;
    plain.kill9().await;
    let (user, data) = (Shell::clone(&plain), plain.path("data"));
    assert!(holds(&data, SECRET));

    let (mut host, shell) = serve(&user.with("FARCALL_SECRETS_KEY", OLD), &[]).await;
    check_read(&shell).await;
    set_secret(&shell, "later", "later-secret").await.succeeds();
    shell.run(&["backup", "b"]).await.succeeds();
    for folder in [&data, &user.path("b")] {
        assert!([SECRET, "later-secret", OLD].iter().all(|text| !holds(folder, text)));
    }
    host.kill9().await;

    let file = ["--secrets-key-file", "keys"];
    refused(&user, &[]).await.says("was given no key");
    user.write("keys", NEW);
    refused(&user, &file).await.says("another key");
    user.write("keys", format!("{NEW}\r\n{OLD}\r\n"));
    serve(&user, &file).await.0.kill9().await;
    refused(&user.with("FARCALL_SECRETS_KEY", OLD), &[]).await.says("another key");
    user.write("keys", NEW);
    let config = user.write("host.toml", "[host]\nsecrets-key-file = 'keys'");
    let (mut host, shell) = serve(&user, &["--config", &config]).await;
    check_read(&shell).await;
    host.kill9().await;

    // A backup needs the key that it was made under.
    fs::rename(&data, user.path("lost")).unwrap();
    user.run(&["restore", "b"]).await.succeeds();
    fs::rename(user.path("lost/compiled"), user.path("data/compiled")).unwrap();
    refused(&user, &file).await.says("another key");
    let (_host, shell) = serve(&user.with("FARCALL_SECRETS_KEY", OLD), &[]).await;
    check_read(&shell).await;
}

#[tokio::test]
async fn a_key_that_is_malformed_or_in_the_data_folder_is_refused() {
    let user = Shell::new();
    user.write("data/key", OLD);
    std::os::unix::fs::symlink("data/key", user.path("link")).unwrap();
    for file in ["data/key", "link"] {
        refused(&user, &["--secrets-key-file", file]).await.says("inside the data folder");
    }
    refused(&user, &["--secrets-key-file", "absent"]).await.says("cannot read");
    for text in ["", "password", &OLD[2..]] {
        refused(&user.with("FARCALL_SECRETS_KEY", text), &[]).await.says("not 32 bytes");
    }
}

#[tokio::test]
async fn a_lost_key_costs_only_the_secrets() {
    let user = Shell::new();
    let (mut host, shell) = serve(&user.with("FARCALL_SECRETS_KEY", OLD), &[]).await;
    set_secret(&shell, "key", SECRET).await.succeeds();
    host.kill9().await;
    refused(&user, &[]).await.says("--drop-unreadable-secrets");

    serve(&user, &["--drop-unreadable-secrets"]).await.0.kill9().await;
    let (_host, shell) = serve(&user, &[]).await;
    shell.run(&["secret", "list"]).await.prints(&[]);
    set_secret(&shell, "key", SECRET).await.succeeds();
}

#[tokio::test]
async fn the_members_of_a_cluster_share_a_key() {
    let Some(mut cluster) = Cluster::start(1, LONG).await else { return };
    set_secret(&cluster[0], "key", SECRET).await.succeeds();
    for _ in 0..2 {
        cluster.add(TestHost::start().env("FARCALL_SECRETS_KEY", OLD)).await;
    }
    bind_reader(&cluster[1]).await;
    check_read(&cluster[2]).await;
    set_secret(&cluster[0], "other", "plain").await.fails("storage").says("was given no key");
    cluster[2].run(&["backup", "b"]).await.succeeds();
    assert!(!holds(&cluster[2].path("b"), SECRET));
}
