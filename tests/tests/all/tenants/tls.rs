//! `farcalls://`: a key of the host's own, or certificates; and nothing in the clear unasked.

use farcall_tests::{Authority, Process, Proxy, Shell, guests, has_network_namespace};

/// A host with a data folder in `operator`'s own, and the URL that it prints.
async fn serve(operator: &Shell, args: &[&str]) -> (Process, String) {
    let mut process = operator.spawn(&[&["serve", "--listen", "127.0.0.1:0"], args].concat());
    let url = process.hear().await.strip_prefix("listening on ").unwrap().to_owned();
    (process, url)
}

#[tokio::test]
async fn with_no_set_up_the_url_names_the_key_and_no_other_key_is_taken() {
    let operator = Shell::new();
    let (mut host, url) = serve(&operator, &["--tls"]).await;
    let (pinned, place) = url.split_once('@').unwrap();
    let proxy = Proxy::to(place).await;
    operator.run(&["bind", &format!("{url}/echo"), &guests::path("echo")]).await.succeeds();
    let user = Shell::new();
    user.call(&format!("{pinned}@{}/echo", proxy.address()), &["add(1, 2)"]).await.prints(&["3"]);
    assert!(!String::from_utf8_lossy(&proxy.sent()).contains("farcall"));
    let granted = operator.run(&["grant", &format!("{url}/echo")]).await.line();
    assert!(granted.starts_with(&url));
    user.call(&granted, &["add(1, 2)"]).await.prints(&["3"]);

    let wrong = format!("farcalls://{}@{place}", "0".repeat(64));
    user.run(&["list", &wrong]).await.fails("unreachable").says("not the one");
    user.run(&["list", &format!("farcalls://{place}")])
        .await
        .fails("unreachable")
        .says("fingerprint");
    user.run(&["list", place]).await.fails("unreachable").says("farcalls://");

    host.kill9().await;
    assert!(serve(&operator, &["--tls"]).await.1.starts_with(pinned));
    let (_plain, url) = serve(&Shell::new(), &[]).await;
    user.run(&["list", &url.replace("farcall:", "farcalls:")])
        .await
        .fails("unreachable")
        .says("does not speak TLS");
}

#[cfg(unix)]
#[tokio::test]
async fn certificates_are_reloaded_on_sighup_and_a_bad_one_changes_nothing() {
    let (operator, old, new) = (Shell::new(), Authority::generate(), Authority::generate());
    let file = operator
        .write("host.pem", format!("\u{feff}{}", old.issue("127.0.0.1").replace('\n', "\r\n")));
    let (host, url) = serve(&operator, &["--tls-cert", &file]).await;
    let list = async |authority: &Authority| {
        Shell::new().run(&["list", &url, "--tls-ca", &authority.file()]).await
    };
    list(&old).await.succeeds();
    list(&new).await.fails("unreachable");

    operator.write("host.pem", "half a file");
    host.signal("HUP");
    host.until_logged("host.pem").await;
    list(&old).await.succeeds();
    operator.write("host.pem", new.issue("127.0.0.1"));
    host.signal("HUP");
    farcall_tests::until("the new certificate", async || list(&new).await.code == Some(0)).await;
    list(&old).await.fails("unreachable");
}

#[tokio::test]
async fn a_client_certificate_can_be_required_and_names_the_caller() {
    let (operator, authority) = (Shell::new(), Authority::generate());
    let (_host, url) = serve(&operator, &["--client-ca", &authority.file()]).await;
    let showing = |user: &Shell, pem: String| {
        user.with("FARCALL_TLS_CERT", user.write("me.pem", pem)).with("FARCALL_HOST", &url)
    };
    let operator = showing(&operator, authority.issue("ops"));
    operator
        .run(&["bind", "mirror", &guests::path("mirror"), "--callers", "cert:billing"])
        .await
        .succeeds();

    let who = async |pem| showing(&Shell::new(), pem).call("mirror", &["who()"]).await;
    who(authority.issue("billing")).await.prints(&[r#"some("cert:billing")"#]);
    who(authority.issue("shop")).await.fails("denied").says("cert:shop");
    who(Authority::generate().issue("billing")).await.fails("unreachable").says("--tls-cert");
    // The refusal races with the client's first call.
    for _ in 0..10 {
        Shell::new().run(&["list", &url]).await.fails("unreachable").says("--tls-cert");
    }
}

/// The addresses are those of a network namespace that holds nothing else.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn beyond_loopback_listening_or_sending_a_token_in_the_clear_takes_insecure() {
    const SCRIPT: &str = r#"
        ip link set lo up && ip address add 192.0.2.1/32 dev lo || exit 9
        for listen in 192.0.2.1:7099 0.0.0.0:7099; do "$0" serve --listen $listen; echo "serve $?"; done
        mkfifo ready; "$0" serve --listen 192.0.2.1:7099 --insecure > ready & read line < ready
        export FARCALL_HOST=192.0.2.1
        "$0" bind mirror "$1" > /dev/null; echo "file $?"
        export FARCALL_TOKEN=$(cat data/admin.token)
        "$0" bind mirror "$1" > /dev/null; echo "given $?"
        "$0" bind mirror "$1" --insecure > /dev/null; echo "insecure $?"
        "$0" call mirror 'who()'; FARCALL_INSECURE=1 "$0" call mirror 'who()'
        kill $!
    "#;
    let shell = Shell::new();
    if !has_network_namespace("link") {
        return;
    }
    let mut unshare = shell.command("unshare");
    unshare.args(["--map-root-user", "--net", "sh", "-c", SCRIPT]);
    let output =
        Process::spawn(unshare.args([Shell::farcall(), guests::path("mirror")])).finish().await;
    output.prints(&[
        "serve 1",
        "serve 1",
        "file 1",
        "given 1",
        "insecure 0",
        "none",
        r#"some("operator")"#,
    ]);
    output.says("add --tls").says("the token was not sent");
}
