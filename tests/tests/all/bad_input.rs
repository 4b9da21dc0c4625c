//! Bad input gets an error that names the cause, and changes nothing.

use farcall_tests::{Output, Port, Response, Shell, TestHost, WebServer, guests};

use crate::fixtures::{arithmetic, calc, hex_digest};

/// What `bind` says of `codebase`, once neither it nor `rebind` has changed the host.
async fn refusal(codebase: &str) -> Output {
    let host = TestHost::start().await;
    host.run(&["bind", "calc", &host.write("calc.wasm", calc())]).await.succeeds();
    let (bind, rebind) = (["bind", "new", codebase], ["rebind", "calc", codebase, "--force"]);
    let (bound, rebound) = tokio::join!(host.run(&bind), host.run(&rebind));
    bound.fails("codebase");
    rebound.fails("codebase");

    assert_eq!(host.names().await, ["calc"]);
    host.call("calc", &["add(1, 2)"]).await.prints(&["3"]);
    bound
}

fn pinned(url: &str) -> String {
    format!("{url}#sha256={}", "0".repeat(64))
}

/// The start of a response that promises the whole of [`calc`].
fn half_a_download() -> bytes::Bytes {
    let head = format!("HTTP/1.1 200 OK\r\ncontent-length: {}\r\n\r\n", calc().len());
    [head.as_bytes(), &calc()[..20]].concat().into()
}

#[tokio::test]
async fn a_404_or_a_web_page_is_not_called_a_digest_mismatch() {
    let web = WebServer::start().await;
    refusal(&pinned(&web.url("/gone.wasm"))).await.says("404").omits("digest");

    let page = Response::new(200, &[("content-type", "text/html")], "<!DOCTYPE html><p>Sign in");
    refusal(&pinned(&web.answer("/calc.wasm", page))).await.says("a web page").omits("digest");
}

#[tokio::test]
async fn a_wrong_pin_shows_both_digests() {
    let (web, code) = (WebServer::start().await, arithmetic(&[("sub", "i32.sub")]));
    let refused = refusal(&pinned(&web.put("/calc.wasm", &code))).await;
    refused.says(&"0".repeat(64)).says(&hex_digest(&code));
}

#[tokio::test]
async fn a_download_that_is_cut_off_says_so() {
    let web = WebServer::start().await;
    refusal(&web.answer("/calc.wasm", Response::Raw(half_a_download()))).await.says("cut off");
}

#[tokio::test]
async fn a_download_that_stalls_is_given_up() {
    let web = WebServer::start().await;
    refusal(&web.answer("/calc.wasm", Response::Stall(half_a_download()))).await.says("stalled");
}

#[tokio::test]
async fn a_download_with_no_end_stops_at_the_limit() {
    let web = WebServer::start().await;
    let start = [b"HTTP/1.1 200 OK\r\n\r\n", &calc()[..]].concat();
    refusal(&web.answer("/calc.wasm", Response::Endless(start.into()))).await.says("256 MiB");
}

#[tokio::test]
async fn a_file_that_is_no_component_is_named_for_what_it_is() {
    let shell = Shell::new();
    let core = wat::parse_str(r#"(module (func (export "add")))"#).unwrap();
    refusal(&shell.write("core.wasm", core)).await.says("a core module with no WIT");
    refusal(&shell.write("half.wasm", &calc()[..40])).await.says("cut off or damaged");
    refusal(&shell.path("absent.wasm")).await.says("no such file");
}

#[tokio::test]
async fn an_import_that_nothing_provides_is_refused_by_name() {
    let needy =
        r#"(component (import "acme:billing/invoices@1.0.0" (instance (export "send" (func)))))"#;
    let shell = Shell::new();
    let refused = refusal(&shell.write("needy.wat", needy)).await;
    refused.says("acme:billing/invoices").says("allow.services.");
}

#[tokio::test]
async fn a_misspelt_function_gets_the_nearest_name() {
    let host = TestHost::start().bind("counters").await;
    host.call("counters", &["consme-all([])"])
        .await
        .fails("no-such-function")
        .says("`consume-all`");
    let method = host.call("counters", &["counter(1).incremnt()"]).await;
    method.fails("no-such-function").says("`increment`");
}

#[tokio::test]
async fn a_wrong_argument_shows_its_place_and_the_expected_type() {
    let host = TestHost::start().bind("echo").await;
    let order =
        |price| format!(r#"{{id: 1, customer: "c", quantity: 1, price: {price}, tags: []}}"#);
    let call = format!("orders([{}, {}])", order("1.5"), order("\"free\""));
    let output = host.call("echo", &["add(1, 2)", &call, "add(3, 4)"]).await;
    output.fails("type-mismatch").says("batch[1].price").says("expected f64");
    assert_eq!(output.lines(), ["3"], "the first failure stops the rest");

    host.call("echo", &["add(1)"]).await.fails("type-mismatch").says("b: s32");
    host.call("echo", &["add(1, 2147483648)"]).await.fails("type-mismatch").says("expected s32");
}

#[tokio::test]
async fn a_port_in_use_stops_the_second_host_alone() {
    let host = TestHost::start().await;
    let second = Shell::new().run(&["serve", "--listen", &host.address()]).await;
    second.exits(1).says(&host.address()).says("already in use").omits("listening on");
    host.run(&["list"]).await.succeeds();
}

#[tokio::test]
async fn a_data_folder_in_use_stops_the_second_host_alone() {
    let (mut host, port) = (TestHost::start().await, Port::reserve());
    let (token, pid) = (host.token(), host.process().pid());
    let second = host.run(&["serve", "--listen", &port.address()]).await;
    second.fails("storage").says("in use by another host").says(&format!("process {pid}"));

    assert_eq!(host.token(), token);
    host.run(&["bind", "calc", &host.write("calc.wasm", calc())]).await.succeeds();
}

#[tokio::test]
async fn files_work_as_people_save_them() {
    let shell = Shell::new();
    let config = shell.write("host.toml", "\u{feff}[host]\r\nlisten = 0\r\nlease = \"1.5s\"\r\n");
    let mut serving = shell.spawn(&["serve", "--config", &config]);
    assert!(serving.hear().await.starts_with("listening on farcall://127.0.0.1:"));

    let policy = "\u{feff}[limits]\r\nmemory = \"64 MiB\"\r\nmessage = \"64MB\"\r\ncall-time = \"90.5s\"\r\n";
    let policy = shell.write("my policy.toml", policy);
    let run = ["run", &guests::path("probe"), "--policy", &policy, "allocate(1)", "allocate(80)"];
    shell.run(&run).await.fails("limit").says("64 MiB").shows("1");
}

#[tokio::test]
async fn a_misspelt_key_gets_its_line_and_the_nearest_key() {
    let host = TestHost::start().await;
    let policy = host.write("policy.toml", "[limits]\nqueue = 1\nmemroy = '1MiB'\n");
    let bind = host.run(&["bind", "echo", &guests::path("echo"), "--policy", &policy]).await;
    bind.exits(2).says("policy.toml:3").says("`memory`");
    assert!(host.names().await.is_empty());
}
