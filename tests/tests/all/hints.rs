//! The line in a refusal works when it is pasted, whatever the file has already.

use farcall_tests::{Output, Shell, TestHost, WebServer, guests};

use crate::fixtures::calc;

const POLICY: &str = "[allow]\nhttp = ['https://a.test']\ntcp = 'a.test:1'\n\
    dirs = [{ host = './data', guest = '/data' }]\n[limits]\nqueue = 5\n";

/// The last line that `output` says to put in a policy.
fn hint(output: &Output) -> String {
    let (_, rest) =
        output.stderr.rsplit_once("the policy:  ").unwrap_or_else(|| panic!("{output}"));
    format!("{}\n", rest.lines().next().unwrap())
}

#[tokio::test]
async fn a_guests_refusal_is_lifted_by_its_line_at_either_end_of_the_policy() {
    let (user, web) = (Shell::new(), WebServer::start().await);
    user.write("data/a.txt", "");
    let run = async |policy: String, call: &str| {
        let policy = user.write("policy.toml", policy);
        user.run(&["run", &guests::path("probe"), call, "--policy", &policy]).await
    };
    let echo = |host| format!(r#"tcp-echo({host:?}, {}, "GET / HTTP/1.1\r\n\r\n")"#, web.port());
    for call in [
        format!("http-get({:?})", web.put("/", "hello")),
        echo("127.0.0.1"),
        echo("localhost"),
        r#"write-file("/data/a.txt", "a")"#.to_owned(),
    ] {
        let line = hint(run(POLICY.to_owned(), &call).await.shows("err("));
        for policy in
            [format!("{line}{POLICY}"), format!("{POLICY}{line}"), format!("{POLICY}{line}{line}")]
        {
            run(policy, &call).await.succeeds().shows("ok").omits("denied");
        }
    }
}

#[tokio::test]
async fn a_ceilings_lines_lift_it_at_the_end_of_the_config() {
    let setup = TestHost::start();
    let [own, other] = ["own", "other"].map(|name| {
        setup.shell().write(&format!("{name}/file"), "");
        setup.shell().path(name)
    });
    let ceiling = format!(
        "[group.acme.allow]\nhttp = ['https://a.test']\ndirs = [{{ host = {own:?}, guest = '/data' }}]\n\
         [group.acme.limits]\nqueue = 5\n[group.last.limits]\nqueue = 5\n"
    );
    let policy = format!(
        "[allow]\nhttp = ['https://b.test', 'https://c.test']\ntcp = 'b.test:1'\nstate = true\n\
         code = ['caller', 'https://b.test']\npeers = 'farcall://b.test'\nnetworks = '10.0.0.0/8'\n\
         dirs = [{{ host = {other:?}, guest = '/data' }}]\nsecrets.KEY.file = '{other}/file'\n\
         services.'a:b/c' = 'elsewhere'\n[limits]\nmemory = '1GiB'"
    );
    let bind = async |host: &TestHost| {
        let (code, policy) = (host.write("calc.wasm", calc()), host.write("policy.toml", &policy));
        host.run(&["bind", "acme/calc", &code, "--group", "acme", "--policy", &policy]).await
    };
    let first = setup.config(&ceiling).await;
    let refused = bind(&first).await;
    let lines = refused.fails("denied").stderr.lines().filter(|line| line.starts_with("  group."));
    let pasted = format!("{ceiling}{}", Vec::from_iter(lines).join("\n"));
    bind(&TestHost::start().config(&pasted).await).await.succeeds();
}

#[tokio::test]
async fn in_a_config_a_line_belongs_to_the_group_above_it() {
    let web = WebServer::start().await;
    let url = web.put("/calc.wasm", calc());
    let bind = async |pasted: &str, group: &str| {
        let config = format!("[group.acme.allow]\ncode = 'https://a.test'\n{pasted}[group.other]");
        let host = TestHost::start().config(&config).await;
        host.run(&["bind", &format!("{group}/calc"), &url, "--group", group]).await
    };
    let line = hint(&bind("", "acme").await);
    bind(&line, "acme").await.succeeds();
    bind(&line, "other").await.fails("denied");
}
