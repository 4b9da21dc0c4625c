//! The commands that read and change a registry, and those that need no host.

use farcall_tests::{Port, Shell, TestHost, checkout, guests};

use crate::fixtures::{Gate, arithmetic, calc, hex_digest};

#[tokio::test]
async fn a_name_is_bound_listed_called_and_unbound() {
    let host = TestHost::start().await;
    let file = host.write("calc.wasm", calc());
    host.run(&["bind", "calc", &file]).await.succeeds().shows(&hex_digest(&calc()));
    host.run(&["bind", "équipe/計算 2", &file]).await.succeeds();
    host.run(&["bind", "calc", &file]).await.fails("already-bound").says("rebind");
    assert_eq!(host.names().await, ["calc", "équipe/計算 2"]);

    let reference = host.reference("calc").await;
    let (url, short) = (host.url("calc"), format!("//{}/équipe/計算 2", host.address()));
    for target in [&url, &format!("{url}/"), &short, &reference] {
        Shell::new().call(target, &["add(1, 2)"]).await.prints(&["3"]);
    }
    host.call("clac", &["add(1, 2)"]).await.fails("not-bound").says("did you mean `calc`");

    host.run(&["unbind", "calc"]).await.succeeds();
    host.run(&["unbind", "calc"]).await.fails("not-bound");
    host.call("calc", &["add(1, 2)"]).await.fails("not-bound");
    host.run(&["bind", "calc", &file]).await.succeeds();
    host.call(&reference, &["add(1, 2)"]).await.fails("no-such-object");
}

#[tokio::test]
async fn port_0_picks_a_free_port_and_says_which() {
    let shell = Shell::new();
    let mut host = shell.spawn(&["serve", "--listen", "127.0.0.1:0"]);
    let line = host.hear().await;
    shell.run(&["list", line.strip_prefix("listening on ").unwrap()]).await.prints(&[]);
}

#[tokio::test]
async fn references_carry_the_advertised_address() {
    let outside = Port::reserve();
    let host = TestHost::start().args(&["--advertise", &outside.address()]).await;
    let bound =
        host.run(&["bind", "calc", &host.write("calc.wasm", calc()), "--json"]).await.json();
    let reference = bound["reference"].as_str().unwrap();
    assert!(reference.starts_with(&format!("farcall://{}/", outside.address())), "{reference}");
}

#[tokio::test]
async fn describe_prints_the_wit_and_its_comments_if_it_was_given() {
    let host = TestHost::start().bind("echo").await;
    let (add, comment) = ("add: func(a: s32, b: s32) -> s32", "/// The smallest call");
    host.run(&["describe", "echo"]).await.succeeds().shows(add).omits(comment);

    host.bind("told", "echo", &["--wit", &checkout("bench/wit/echo.wit")]).await;
    host.run(&["describe", "told"]).await.succeeds().shows(add).shows(comment);

    let wrong =
        ["bind", "wrong", &guests::path("echo"), "--wit", &checkout("tests/guests/probe/wit")];
    host.run(&wrong).await.fails("type-mismatch").says("does not describe");
}

#[tokio::test]
async fn inspect_shows_what_a_component_offers_and_a_policy_that_binds() {
    let (host, probe) = (TestHost::start().await, guests::path("probe"));
    let text = host.run(&["inspect", &probe]).await;
    text.succeeds().shows(&guests::digest("probe")).shows("test:probe/probe@0.1.0");
    text.shows("wasi:http/outgoing-handler").shows("[allow]");

    let found = host.run(&["inspect", &probe, "--json"]).await.json();
    host.bind_with("probe", "probe", found["policy"].as_str().unwrap(), &[]).await;
}

#[tokio::test]
async fn rebind_changes_the_code_and_keeps_the_reference() {
    let host = TestHost::start().await;
    host.run(&["bind", "calc", &host.write("1.wasm", calc())]).await.succeeds();
    let reference = host.reference("calc").await;
    let mut client = host.caller("calc");
    assert_eq!(client.ask("add(3, 4)").await, "7");

    let next = host.write("2.wasm", arithmetic(&[("add", "i32.mul"), ("sub", "i32.sub")]));
    host.run(&["rebind", "calc", &next]).await.succeeds();
    assert_eq!(client.ask("add(3, 4)").await, "12");
    host.call(&reference, &["sub(3, 4)"]).await.prints(&["-1"]);
}

#[tokio::test]
async fn rebind_drops_or_changes_a_function_only_by_force() {
    let host = TestHost::start().await;
    host.run(&["bind", "calc", &host.write("1.wasm", calc())]).await.succeeds();
    let dropped = host.write("2.wasm", arithmetic(&[("sub", "i32.sub")]));
    let changed = r#"(component
        (core module $m (func (export "f") (result i32) (i32.const 9)))
        (core instance $i (instantiate $m))
        (func (export "add") (result u32) (canon lift (core func $i "f"))))"#;
    let changed = host.write("3.wat", changed);
    for file in [&dropped, &changed] {
        host.run(&["rebind", "calc", file])
            .await
            .fails("type-mismatch")
            .says("`add`")
            .says("--force");
    }
    let mut old_client = host.caller("calc");
    assert_eq!(old_client.ask("add(3, 4)").await, "7");

    host.run(&["rebind", "calc", &changed, "--force"]).await.succeeds();
    host.call("calc", &["add()"]).await.prints(&["9"]);
    old_client.tell("add(3, 4)").await;
    old_client.finish().await.fails("type-mismatch");
}

#[tokio::test]
async fn rebind_keeps_each_option_that_is_not_given() {
    let host = TestHost::start().await;
    let options = ["--set", "A=1", "--mode", "per-call"];
    host.bind_with("probe", "probe", "[allow]\nenv = { E = 'e' }", &options).await;
    let calls = [r#"env("E")"#, r#"setting("A")"#, "hits()", "hits()"];

    host.run(&["rebind", "probe", &guests::path("probe")]).await.succeeds();
    host.call("probe", &calls).await.prints(&[r#"some("e")"#, r#"some("1")"#, "1", "1"]);
    let changes = ["rebind", "probe", &guests::path("probe"), "--set", "A=2", "--mode", "single"];
    host.run(&changes).await.succeeds();
    host.call("probe", &calls).await.prints(&[r#"some("e")"#, r#"some("2")"#, "1", "2"]);
}

#[tokio::test]
async fn rebind_lets_a_running_call_finish_and_ends_the_old_objects() {
    let host = TestHost::start().bind("counters").await;
    let gate = Gate::bind(&host, "probe", "", &[]).await;
    let mut running = host.spawn(&["call", "probe", &gate.expr()]);
    let mut holder = host.caller("counters");
    holder.tell("let c = counter(1)").await;
    assert_eq!(holder.ask("c.get()").await, "1");
    gate.until_arrivals(1).await;

    for name in ["probe", "counters"] {
        host.run(&["rebind", name, &guests::path(name)]).await.succeeds();
    }
    gate.open();
    running.finish().await.prints(&[Gate::PASSED]);
    holder.tell("c.get()").await;
    holder.finish().await.fails("no-such-object");
}

#[tokio::test]
async fn the_exit_code_tells_a_failure_from_a_wrong_command_line() {
    let shell = Shell::new();
    shell.call("calc", &["add(1, 2)"]).await.fails("unreachable");
    let as_json = shell.run(&["list", "--json"]).await;
    let error: serde_json::Value = as_json.exits(1).stderr.parse().unwrap();
    assert_eq!(error["error"]["kind"], "unreachable");

    let wrong: [&[&str]; 5] = [
        &["frobnicate"],
        &["bind", "calc"],
        &["bind", "calc", "calc.wasm", "--mode", "many"],
        &["call", "calc", "add(1, 2"],
        &["call", "calc", "add(1, 2)", "--timeout", "soon"],
    ];
    for args in wrong {
        shell.run(args).await.exits(2).says("error");
    }
}

#[tokio::test]
async fn every_command_has_an_example_and_completions() {
    let shell = Shell::new();
    let completions = shell.run(&["completions", "bash"]).await;
    for command in "serve bind rebind unbind list describe call run inspect publish new".split(' ')
    {
        let help = shell.run(&[command, "--help"]).await;
        let (_, examples) = help.succeeds().stdout.split_once("Example").expect(command);
        assert!(examples.contains(&format!("farcall {command}")), "{help}");
        completions.succeeds().shows(command);
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_terminal_is_shown_progress_and_a_table() {
    use farcall_tests::{Process, WebServer};

    // `script` gives a command a terminal.
    if !farcall_tests::has_tool("script") {
        return;
    }
    let (host, web) = (TestHost::start().await, WebServer::start().await);
    let (url, screen) = (web.put("/calc.wasm", calc()), host.path("screen"));
    web.hold();
    let line = format!(r#"stty cols 120; "$FARCALL" bind calc {url} && "$FARCALL" list"#);
    let shell = host.with("FARCALL", Shell::farcall()).with("TERM", "xterm");
    let mut terminal = Process::spawn(shell.command("script").args(["-qefc", &line, &screen]));

    let shows = |text| std::fs::read_to_string(&screen).is_ok_and(|screen| screen.contains(text));
    farcall_tests::until("progress", async || shows("binding") || shows("fetching")).await;
    web.release();
    terminal.finish().await.succeeds().shows("NAME").shows("single");
}
