//! A guest in a worker has what it would have in the host, and is held to the same limits.

use std::fs;

use farcall_tests::{Response, WebServer};

use super::{Child, all_apart};

#[tokio::test]
async fn folders_are_granted_as_in_the_host() {
    let host = all_apart().await;
    host.write("shown/a.txt", "alpha");
    fs::create_dir(host.path("open")).unwrap();
    let policy = "allow.dirs = [{ host = 'shown', guest = '/shown' }, { host = 'open', guest = '/open', write = true }]";
    host.bind_with("probe", "probe", policy, &[]).await;

    let calls = [r#"read-file("/shown/a.txt")"#, r#"write-file("/open/b.txt", "beta")"#];
    host.call("probe", &calls).await.prints(&[r#"ok("alpha")"#, "ok"]);
    assert_eq!(fs::read_to_string(host.path("open/b.txt")).unwrap(), "beta");
    host.call("probe", &[r#"write-file("/shown/a.txt", "")"#]).await.succeeds().shows("denied");
    host.until_logged("service=probe: denied: the folder /shown is read-only").await;
}

#[tokio::test]
async fn a_folder_that_the_process_lacks_gets_another_process_and_the_data_folder_none() {
    let mut host = all_apart().bind("probe").await;
    host.call("probe", &["hits()"]).await.prints(&["1"]);
    host.write("later/a.txt", "alpha");
    host.bind_with("reader", "probe", "allow.dirs = [{ host = 'later', guest = '/d' }]", &[]).await;
    host.call("reader", &[r#"read-file("/d/a.txt")"#]).await.prints(&[r#"ok("alpha")"#]);
    host.call("probe", &["hits()"]).await.prints(&["2"]);
    assert_eq!(Child::all(&mut host, "group", "default").len(), 2);

    let policy = host.write("wide.toml", "allow.dirs = [{ host = '.', guest = '/d' }]");
    let bind = ["bind", "wide", &farcall_tests::guests::path("probe"), "--policy", &policy];
    host.run(&bind).await.fails("denied").says("the host's own data");
}

#[tokio::test]
async fn http_and_tcp_reach_what_the_policy_names() {
    let (host, web) = (all_apart().bind("probe").await, WebServer::start().await);
    let (url, port) = (web.put("/rates", "1.25"), web.port());
    web.answer("/", Response::Raw("pong".into()));
    let get = format!("http-get({url:?})");
    let connect = format!(r#"tcp-echo("localhost", {port}, "GET / HTTP/1.1\r\n\r\n")"#);

    for call in [&get, &connect.replace("localhost", "127.0.0.1")] {
        host.call("probe", &[call]).await.succeeds().shows("denied");
    }
    host.until_logged(&format!("allow.tcp = [\"127.0.0.1:{port}\"]")).await;
    assert!(web.requests().is_empty());

    let policy = format!("allow.http = {:?}\nallow.tcp = 'localhost:{port}'", web.url(""));
    host.bind_with("allowed", "probe", &policy, &[]).await;
    let answers = [r#"ok({status: 200, body: "1.25"})"#, r#"ok("pong")"#];
    host.call("allowed", &[&get, &connect]).await.prints(&answers);
}

#[tokio::test]
async fn secrets_and_settings_come_from_the_host_and_stay_out_of_the_log() {
    let mut host = all_apart().env("HOST_KEY", "from-a-variable").await;
    host.write("key", "first-value");
    let policy = "[allow.secrets]\nA = { file = 'key' }\nB = { env = 'HOST_KEY' }";
    host.bind_with("probe", "probe", policy, &["--set", "C=plain"]).await;
    let all = r#"[("A", "first-value"), ("B", "from-a-variable"), ("C", "plain")]"#;
    host.call("probe", &["settings()", r#"setting("HOST_KEY")"#]).await.prints(&[all, "none"]);

    host.write("key", "second-value");
    let calls = [
        r#"setting("A")"#,
        r#"log(warn, "it is second-value\nERROR forged")"#,
        r#"print("out\n")"#,
    ];
    host.call("probe", &calls).await.prints(&[r#"some("second-value")"#, "ok"]);
    host.call("probe", &[r#"panic("second-value")"#]).await.fails("trap").says("[secret]");
    let log = host.terminate().await;
    log.says("WARN service=probe: probe: it is [secret]\\nERROR")
        .says("service=probe: out")
        .omits("-value");
}

#[tokio::test]
async fn a_limit_costs_the_instance_and_not_the_process() {
    let mut host = all_apart().await;
    host.bind_with("probe", "probe", "[limits]\nmemory = '16MiB'\nmessage = '1MiB'", &[]).await;
    host.bind_with("hasty", "probe", "limits.call-time = '1s'", &[]).await;
    let worker = Child::of(&mut host, "group", "default").await;
    let calls = [
        ("hasty", "spin()", "limit", "call-time"),
        ("hasty", "sleep(100000)", "limit", "call-time"),
        ("probe", "allocate(32)", "limit", "16 MiB"),
        ("probe", "aliases(100000, 100000)", "limit", "message"),
        ("probe", "recurse()", "trap", "stack"),
        ("probe", "exit(1)", "trap", "exited"),
    ];
    for (service, call, kind, says) in calls {
        host.call(service, &[call]).await.fails(kind).says(says);
    }
    host.call("probe", &["hits()", "allocate(8)", "hits()"]).await.prints(&["1", "8", "2"]);
    assert_eq!(Child::all(&mut host, "group", "default"), [worker]);
}

#[tokio::test]
async fn a_call_is_one_transaction_in_every_mode() {
    let host = all_apart().await;
    for (mode, key) in [("single", ""), ("pool", ""), ("per-call", ""), ("per-key", "?key=k")] {
        host.bind_with(
            mode,
            "keyvalue",
            "allow.state = true\nlimits.state = '1KiB'",
            &["--mode", mode],
        )
        .await;
        let run = async |steps: &str| {
            host.call(&format!("{mode}{key}"), &[&format!(r#"run(second, "", [{steps}])"#)]).await
        };
        run(r#"set-many(["a", "b"]), delete("b"), increment(("n", 5))"#)
            .await
            .prints(&[r#"ok(["5"])"#]);
        run(r#"set(("undone", "")), crash"#).await.fails("trap");
        run(r#"delete("a"), fill(("big", 2000))"#).await.fails("limit").says("raise `state`");
        run(r#"keys, get("a"), get("b")"#).await.prints(&[r#"ok(["a", "n", "a", "-"])"#]);
    }
}
