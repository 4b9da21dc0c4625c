//! `farcall logs`, and a line for each call.

use farcall_tests::TestHost;

use super::until_heard;

#[tokio::test]
async fn a_services_log_has_its_own_lines_as_text_whatever_the_hosts_level() {
    let host = TestHost::start().env("FARCALL_LOG", "off").bind("probe").await;
    host.bind("other", "probe", &[]).await;
    host.call("other", &["print(\"not mine\")"]).await.succeeds();
    let exprs = ["print(\"hello\")", r#"log(warn, "a\nb\u{1b}[2J")"#, "trap()"];
    host.call("probe", &exprs).await.fails("trap");

    let logs = host.run(&["logs", "probe"]).await;
    logs.succeeds().shows("INFO host: bound to sha256:").shows("INFO guest: hello\n");
    logs.shows("WARN guest: probe: a\\nb").omits("\u{1b}").omits("not mine");
    let last = host.run(&["logs", "probe", "-n", "1", "--json"]).await.json();
    assert!(
        last["from"] == "host" && last["text"].as_str().unwrap().starts_with("failed in"),
        "{last}"
    );
    host.run(&["logs", "prob"]).await.fails("not-bound").says("did you mean `probe`?");

    host.run(&["unbind", "probe"]).await.succeeds();
    host.run(&["logs", "probe"]).await.succeeds().shows("hello").shows("unbound");
    host.bind("probe", "probe", &[]).await;
    host.run(&["logs", "probe"]).await.succeeds().omits("hello");
}

#[tokio::test]
async fn following_gives_each_line_once_across_a_restart() {
    let mut host = TestHost::start().bind("probe").await;
    let mut follower = host.spawn(&["logs", "-f", "probe"]);
    until_heard(&mut follower, "bound to").await;
    for word in ["one", "two", "three"] {
        host.call("probe", &[&format!("print({word:?})")]).await.succeeds();
        assert!(follower.hear().await.ends_with(&format!("guest: {word}")));
        match word {
            "one" => _ = host.terminate().await.succeeds(),
            _ => host.kill9().await,
        }
        host.restart().await;
    }
}

#[tokio::test]
async fn calls_are_logged_on_request_without_their_arguments() {
    let quiet = TestHost::start().bind("probe").await;
    let host = TestHost::start().args(&["--log-calls"]).bind("probe").await;
    for host in [&quiet, &host] {
        host.call("probe", &["env(\"private\")", "trap()"]).await.fails("trap");
    }
    host.until_logged(": trap in ").await;
    let logs = host.run(&["logs", "probe"]).await;
    logs.succeeds().shows("env from farcall://127.0.0.1:").shows(": ok in ").omits("private");
    quiet.run(&["logs", "probe"]).await.succeeds().omits(": ok in ");
}

#[tokio::test]
async fn a_trap_logs_a_backtrace_that_its_caller_does_not_see() {
    let host = TestHost::start().bind("counters").await;
    host.call("counters", &["crash()"]).await.fails("trap").omits("backtrace:");
    host.run(&["logs", "counters"]).await.shows("backtrace: ").shows("crash ←");
}
