//! A guest reaches what its policy grants and nothing else, and a refusal logs the line that would grant it.

use std::{fs, path::Path};

use farcall_tests::{Output, Proxy, Response, TestHost, WebServer, guests};

/// Asserts that the guest got WASI's own error, which says `why`.
#[track_caller]
fn check_refused(output: &Output, why: &str) {
    let line = output.line();
    assert!(line.starts_with("err(") && line.contains(why), "{output}");
}

/// Rebinds the probe with the last line that the log gave, as an operator would.
async fn follow_the_logs_advice(host: &TestHost) {
    let log = host.log();
    let (_, line) = log.rsplit_once("the policy:  ").unwrap();
    let policy = host.write("advice.toml", line.lines().next().unwrap());
    host.run(&["rebind", "probe", &guests::path("probe"), "--policy", &policy]).await.succeeds();
}

#[tokio::test]
async fn with_no_policy_a_guest_has_settings_clocks_and_randomness_but_nothing_of_the_hosts() {
    let host = TestHost::start().env("PRIVATE", "the host's").await;
    host.bind("probe", "probe", &["--set", "GREETING=a=b"]).await;
    let calls = ["environment()", "settings()", "sleep(1)"];
    host.call("probe", &calls).await.prints(&["[]", r#"[("GREETING", "a=b")]"#]);
    let random = host.call("probe", &["random(16)", "random(16)"]).await;
    assert_ne!(random.succeeds().lines()[0], random.lines()[1]);

    let read = format!("read-file({:?})", host.write("private.txt", "private"));
    check_refused(&host.call("probe", &[&read]).await, "denied");
    host.until_logged("allow.dirs = [").await;
}

#[tokio::test]
async fn a_folder_is_read_only_unless_the_policy_says_write() {
    let host = TestHost::start().await;
    host.write("reports/a.txt", "alpha");
    let policy = "[allow]\ndirs = [{ host = './reports', guest = '/data' }]";
    host.bind_with("probe", "probe", policy, &[]).await;
    let reads = [r#"list-dir("/data")"#, r#"read-file("/data/a.txt")"#];
    host.call("probe", &reads).await.prints(&[r#"ok(["a.txt"])"#, r#"ok("alpha")"#]);

    let write = [r#"write-file("/data/a.txt", "beta")"#];
    check_refused(&host.call("probe", &write).await, "denied");
    assert_eq!(fs::read_to_string(host.path("reports/a.txt")).unwrap(), "alpha");

    host.until_logged("write = true").await;
    follow_the_logs_advice(&host).await;
    host.call("probe", &write).await.prints(&["ok"]);
    assert_eq!(fs::read_to_string(host.path("reports/a.txt")).unwrap(), "beta");
}

#[cfg(unix)]
#[tokio::test]
async fn neither_dots_nor_links_lead_out_of_a_folder() {
    let host = TestHost::start().await;
    let outside = host.write("outside.txt", "private");
    fs::create_dir(host.path("open")).unwrap();
    std::os::unix::fs::symlink(&outside, host.path("open/link")).unwrap();
    let policy = "[allow]\ndirs = [{ host = 'open', guest = '/data', write = true }]";
    host.bind_with("probe", "probe", policy, &[]).await;

    for path in ["/data/../outside.txt", "/data/link"] {
        for call in [format!("read-file({path:?})"), format!("write-file({path:?}, \"x\")")] {
            check_refused(&host.call("probe", &[&call]).await, "denied");
        }
    }
    assert_eq!(fs::read_to_string(outside).unwrap(), "private");
}

#[tokio::test]
async fn http_is_refused_until_the_logged_line_is_in_the_policy() {
    let (host, web) = (TestHost::start().bind("probe").await, WebServer::start().await);
    let url = web.put("/rates", "1.25");
    let post = format!(r#"http-send("POST", "{url}?key=private", [("x-a", "b")], "body")"#);

    check_refused(&host.call("probe", &[&post]).await, "denied");
    host.until_logged(&format!("allow.http = [{:?}]", web.url(""))).await;
    assert!(host.log().contains(&format!("service=probe: denied: POST {url}\n")), "{}", host.log());
    assert!(web.requests().is_empty());

    follow_the_logs_advice(&host).await;
    host.call("probe", &[&post]).await.prints(&[r#"ok({status: 200, body: "1.25"})"#]);
    let [request] = &web.requests()[..] else { panic!("{:?}", web.requests()) };
    assert_eq!((request.header("x-a"), request.body.as_str()), (Some("b"), "body"));
}

#[tokio::test]
async fn an_http_rule_gives_no_other_path_port_or_redirect() {
    let host = TestHost::start().await;
    let (web, other) = (WebServer::start().await, WebServer::start().await);
    host.bind_with("probe", "probe", &format!("[allow]\nhttp = [{:?}]", web.url("/v1/")), &[])
        .await;
    let get = async |url: String| host.call("probe", &[&format!("http-get({url:?})")]).await;

    for url in [web.url("/admin"), web.url("/v1/../admin"), other.url("/v1/")] {
        check_refused(&get(url).await, "denied");
    }
    let moved = web.answer("/v1/moved", Response::redirect(&other.url("/v1/")));
    get(moved).await.succeeds().shows("status: 302");
    assert_eq!((web.targets(), other.targets()), (vec!["/v1/moved".to_owned()], vec![]));
}

#[tokio::test]
async fn tcp_is_refused_until_the_logged_line_is_in_the_policy() {
    let (host, web) = (TestHost::start().bind("probe").await, WebServer::start().await);
    web.answer("/", Response::Raw("pong".into()));
    let server = Proxy::to(&format!("127.0.0.1:{}", web.port())).await;
    let connect =
        |name: &str, port| format!(r#"tcp-echo({name:?}, {port}, "GET / HTTP/1.1\r\n\r\n")"#);
    let port: u16 = server.address().rsplit_once(':').unwrap().1.parse().unwrap();

    check_refused(&host.call("probe", &[&connect("127.0.0.1", port)]).await, "access-denied");
    host.until_logged(&format!("allow.tcp = [{:?}]", server.address())).await;
    follow_the_logs_advice(&host).await;
    host.call("probe", &[&connect("127.0.0.1", port)]).await.prints(&[r#"ok("pong")"#]);
    assert_eq!(server.connections(), 1);

    let others = [
        connect("127.0.0.1", web.port()),
        connect("localhost", port),
        "listen(0)".to_owned(),
        format!(r#"udp-send("127.0.0.1", {port}, "x")"#),
    ];
    for call in others {
        check_refused(&host.call("probe", &[&call]).await, "access-denied");
    }
    host.bind_with("named", "probe", &format!("[allow]\ntcp = ['localhost:{port}']"), &[]).await;
    host.call("named", &[&connect("localhost", port)]).await.prints(&[r#"ok("pong")"#]);
}

#[tokio::test]
async fn a_guest_sees_the_policys_variables_alone() {
    let host = TestHost::start().env("MODE", "the host's").await;
    host.bind_with("probe", "probe", "[allow]\nenv = { MODE = 'live' }", &[]).await;
    host.call("probe", &["environment()"]).await.prints(&[r#"[("MODE", "live")]"#]);
}

#[tokio::test]
async fn a_secret_reaches_its_guest_and_is_never_stored_shown_or_logged() {
    let secrets = ["from-a-file-1f9c", "from-a-variable-77ab"];
    let mut host = TestHost::start().env("HOST_KEY", secrets[1]).bind("probe").await;
    host.write("key", format!("{}\n", secrets[0]));
    let policy = "[allow.secrets]\nA = { file = 'key' }\nB = { env = 'HOST_KEY' }";
    host.bind_with("trusted", "probe", policy, &[]).await;

    let (reads, expected) =
        ([r#"setting("A")"#, r#"setting("B")"#], secrets.map(|it| format!("some({it:?})")));
    host.call("trusted", &reads).await.prints(&[&expected[0], &expected[1]]);
    host.call("probe", &reads).await.prints(&["none", "none"]);

    let slip = [reads[0], &format!(r#"log(info, "my key is {}")"#, secrets[0])];
    host.call("trusted", &slip).await.succeeds();
    let shown = [
        host.run(&["describe", "trusted", "--json"]).await,
        host.run(&["list", "--json"]).await,
        host.terminate().await,
    ];
    shown[2].says("my key is [secret]");
    for secret in secrets {
        shown.iter().for_each(|output| _ = output.succeeds().omits(secret));
        assert!(!is_stored(Path::new(&host.path("data")), secret));
    }
}

#[tokio::test]
async fn a_missing_folder_or_secret_is_refused_at_bind() {
    let host = TestHost::start().await;
    let policies = [
        "[allow]\ndirs = [{ host = 'absent', guest = '/d' }]",
        "[allow.secrets]\nK = { env = 'absent' }",
    ];
    for policy in policies {
        let bind =
            ["bind", "probe", &guests::path("probe"), "--policy", &host.write("p.toml", policy)];
        host.run(&bind).await.fails("codebase").says("absent");
    }
    assert!(host.names().await.is_empty());
}

#[tokio::test]
async fn a_guests_output_goes_to_the_log_as_text_under_its_name() {
    let mut host = TestHost::start().bind("probe").await;
    let calls =
        [r#"print("out\n")"#, r#"eprint("err\u{1b}[2J\n")"#, r#"log(warn, "one\nERROR forged")"#];
    host.call("probe", &calls).await.prints(&["ok", "ok"]);

    let log = host.terminate().await;
    log.omits("\u{1b}").omits("\nERROR").prints(&[]);
    for text in [" out", " err", " one"] {
        let is_tagged = |line: &str| line.contains("service=probe") && line.contains(text);
        assert!(log.stderr.lines().any(is_tagged), "{text}\n{log}");
    }
}

/// Whether a file in `folder` holds `text`. The link to the tests' compiled code is not followed.
fn is_stored(folder: &Path, text: &str) -> bool {
    fs::read_dir(folder).unwrap().map(Result::unwrap).any(|entry| {
        match entry.file_type().unwrap() {
            kind if kind.is_dir() => is_stored(&entry.path(), text),
            kind => {
                kind.is_file()
                    && String::from_utf8_lossy(&fs::read(entry.path()).unwrap()).contains(text)
            }
        }
    })
}
