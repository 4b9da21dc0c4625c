//! The packages for Python and Node, as `cargo xtask test` has installed them with pip and npm.

use std::fs;

use farcall_tests::{Output, Process, Shell, TestHost, WebServer, checkout, guests, skip};

use crate::{fixtures::LONG_BUILD, http::web_client};

/// A user outside the checkout who has the package, or `None` if the test is to be skipped.
fn user(installed: &str) -> Option<Shell> {
    let (shell, sdk) = (Shell::new(), guests::folder().join("sdk"));
    if !sdk.join(installed).exists() {
        skip(&format!("the package in {installed}"));
        return None;
    }
    #[cfg(unix)]
    std::os::unix::fs::symlink(sdk.join("node_modules"), shell.path("node_modules")).unwrap();
    let shell = shell.with("PYTHONPATH", sdk.join("python").to_str().unwrap());
    let shell = shell.with("PYTHONDONTWRITEBYTECODE", "1");
    Some(shell.with("FARCALL_GUESTS", guests::folder().to_str().unwrap()))
}

fn tool(path: &str) -> String {
    guests::folder().join(path).to_str().unwrap().to_owned()
}

async fn run(shell: &Shell, program: &str, args: &[&str]) -> Output {
    Process::spawn(shell.command(program).args(args)).finish_within(LONG_BUILD).await
}

const PYTHON: &str = "tools/python/bin/python";

#[tokio::test]
async fn the_python_package_passes_its_tests_and_has_the_command() {
    let Some(shell) = user("python") else { return };
    let tests = ["-m", "unittest", "discover", "-s", &checkout("sdk/python/tests")];
    run(&shell, &tool(PYTHON), &tests).await.succeeds().omits("Ran 0");
    run(&shell, &tool("sdk/python/bin/farcall"), &["--version"]).await.succeeds().shows("farcall");
}

#[tokio::test]
async fn the_node_package_passes_its_tests_and_has_the_command() {
    let Some(shell) = user("node_modules") else { return };
    let tests =
        shell.write("tests.mjs", fs::read(checkout("sdk/node/tests/package.test.mjs")).unwrap());
    run(&shell, "node", &["--expose-gc", &tests]).await.succeeds().shows("fail 0").omits("pass 0");
    run(&shell, &shell.path("node_modules/.bin/farcall"), &["--version"]).await.shows("farcall");
}

#[tokio::test]
async fn the_billing_example_takes_on_customers_and_bills_each() {
    let Some(shell) = user("python") else { return };
    let mut app = Process::spawn(
        shell.command(&tool(PYTHON)).args([&checkout("examples/billing/app.py"), "0"]),
    );
    let (url, client) =
        (app.hear().await.replace("listening on ", ""), web_client(rustls::RootCertStore::empty()));
    let text = async |request: reqwest::RequestBuilder| {
        request.send().await.unwrap().text().await.unwrap()
    };
    for (customer, price) in [("acme", "900\n"), ("initech", "1000\n")] {
        text(client.put(format!("{url}/{customer}"))).await;
        let upload =
            |guest| client.put(format!("{url}/{customer}/plugin")).body(guests::bytes(guest));
        assert!(text(upload("bank")).await.contains("price"));
        assert_eq!(text(upload("plugin-acme")).await, "accepted\n");
        assert_eq!(
            text(client.get(format!("{url}/{customer}/price?shopper=ada&cents=1000"))).await,
            price
        );
    }
    assert_eq!(
        text(client.get(format!("{url}/acme/bill"))).await,
        "acme made 1 calls, and owes 2 cents\n"
    );
}

#[tokio::test]
async fn the_node_example_loads_a_url_and_reads_its_stream() {
    let Some(shell) = user("node_modules") else { return };
    let web = WebServer::start().await;
    let program =
        shell.write("shout.mjs", fs::read(checkout("examples/node-stream/shout.mjs")).unwrap());
    let mut node = Process::spawn(
        shell.command("node").args([program, web.put("/f.wasm", guests::bytes("filter"))]),
    );
    assert_eq!(node.ask("hello").await, "HELLO");
    node.finish().await.prints(&[]);
}

/// Has `bindgen` write a module for WIT, for a component and for live services.
async fn write_types(shell: &Shell, options: &[&str], extension: &str) -> Vec<String> {
    let (host, mut files) = (TestHost::start().bind("flow").await, Vec::new());
    let sources = [
        checkout("tests/guests/kinds/wit"),
        guests::path("counters"),
        guests::path("hopper"),
        host.url("flow"),
    ];
    for (name, source) in ["kinds", "counters", "hopper", "flow"].into_iter().zip(&sources) {
        let file = files.push_mut(format!("{name}.{extension}"));
        shell.run(&[&["bindgen"], options, &[source, "--out", file]].concat()).await.succeeds();
    }
    files
}

#[tokio::test]
async fn mypy_accepts_the_generated_types_and_results_are_their_classes() {
    let Some(shell) = user("python") else { return };
    let program = format!(
        "import farcall, kinds\nit: kinds.Service = farcall.Host().load({:?})\n\
         assert it.echo_mixed(kinds.Mixed_At(kinds.Point(1, 2))) == kinds.Mixed_At(kinds.Point(1, 2))\n\
         assert it.echo_access(kinds.Access.RUN) is kinds.Access.RUN\n",
        guests::path("kinds")
    );
    let mypy = async |files: &[String]| {
        let files = Vec::from_iter(files.iter().map(String::as_str));
        run(&shell, &tool("tools/python/bin/mypy"), &[&["--strict"], &files[..]].concat()).await
    };
    mypy(&write_types(&shell, &["python", "--async"], "py").await).await.succeeds();
    let mut files = write_types(&shell, &["python"], "py").await;
    files.push(shell.write("app.py", &program));
    mypy(&files).await.succeeds();
    run(&shell, &tool(PYTHON), &["app.py"]).await.succeeds();
    mypy(&[shell.write("wrong.py", program + "it.echo_u8('1')\n")]).await.exits(1).shows("echo_u8");
}

#[tokio::test]
async fn tsc_accepts_the_generated_types_and_finds_a_wrong_argument() {
    let Some(shell) = user("node_modules") else { return };
    let mut files = write_types(&shell, &["ts"], "ts").await;
    let program = "import { Host } from 'farcall'; import type { Service } from './flow.js';
        const it = await (await Host.start()).load<Service>('flow.wasm');
        using ticket = await it.ticket(1);
        for await (const number of await ticket.repeat(2)) await it.sum([number]);
        // @ts-expect-error
        await it.add('1', 2);";
    files.push(shell.write("app.mts", program));
    let mut args = vec!["--strict", "--noEmit", "--target", "es2022", "--module", "nodenext"];
    let types = tool("tools/js/node_modules/@types");
    args.extend(["--types", "node", "--typeRoots", &types, "--lib", "es2022,esnext.disposable"]);
    args.extend(files.iter().map(String::as_str));
    run(&shell, &tool("tools/js/node_modules/.bin/tsc"), &args).await.succeeds();
}

#[tokio::test]
async fn the_official_client_uses_a_service_and_a_component_as_tools() {
    if user("node_modules").is_none() {
        return;
    }
    let host = TestHost::start().await;
    host.bind("flow", "flow", &["--wit", &checkout("tests/guests/flow/wit")]).await;
    let (client, tools) = (checkout("tests/tests/all/mcp-client.mjs"), tool("tools/js"));
    let args = [&client, &tools, &Shell::farcall(), "mcp", "flow", &guests::path("kinds")];
    run(&host, "node", &args).await.succeeds().says("`tickets` is left out");
}
