//! What a tenant cannot undo: its group's world, `public = false`, and the operator's links.

use farcall_client::{Context, Result};
use farcall_tests::checkout;

use super::*;

farcall_client::bindgen!({ inline: "package test:terms; world api { export who: func() -> option<string>; }" });

pub(super) const LINKED: &str = "links.who = 'api'";

/// An API whose `who` gives its caller's group.
pub(super) fn api(user: &Shell) -> String {
    let mirror = std::fs::read_to_string(checkout("tests/guests/mirror.wat")).unwrap();
    let text = mirror
        .replace(r#"(export "caller" (func (result"#, r#"(export "caller-group" (func (result"#);
    user.write("api.wat", text.replace(r#"$context "caller""#, r#"$context "caller-group""#))
}

/// A plugin whose `ask` gives what its import `who` does.
pub(super) fn plugin(user: &Shell) -> String {
    let text = r#"(component
      (import "who" (func $who (result (option string))))
      (core module $heap
        (memory (export "memory") 1)
        (func (export "realloc") (param i32 i32 i32 i32) (result i32) (i32.const 1024)))
      (core instance $heap (instantiate $heap))
      (core func $who (canon lower (func $who)
        (memory (core memory $heap "memory")) (realloc (core func $heap "realloc"))))
      (core module $main
        (import "api" "who" (func $who (param i32)))
        (func (export "ask") (result i32) (call $who (i32.const 0)) (i32.const 0)))
      (core instance $main (instantiate $main (with "api" (instance (export "who" (func $who))))))
      (func (export "ask") (result (option string))
        (canon lift (core func $main "ask") (memory (core memory $heap "memory")))))"#;
    user.write("plugin.wat", text)
}

#[tokio::test]
async fn every_service_exports_its_groups_world_and_has_its_doc_comments() {
    let mut host = TestHost::start().await;
    host.write("ledger.wit", std::fs::read(checkout("examples/ledger/wit/ledger.wit")).unwrap());
    let acme = tenant(&host, "acme", "world = './ledger.wit'").await;
    std::fs::remove_file(host.path("ledger.wit")).unwrap();
    bind(&acme, "acme/a", "probe", &[]).await.fails("type-mismatch").says("transfer");
    bind(&acme, "acme/a", "ledger", &[]).await.succeeds();
    for _ in ["before a restart", "after"] {
        let forced = acme.run(&["rebind", "acme/a", &guests::path("probe"), "--force"]).await;
        forced.fails("type-mismatch").says("world of group `acme`");
        acme.run(&["describe", "acme/a"]).await.shows("/// Opens an account.");
        host.restart().await;
    }
}

#[tokio::test]
async fn a_new_world_lists_the_services_that_lack_it_and_bars_a_rollback_to_them() {
    let host = TestHost::start().await;
    let acme = tenant(&host, "acme", "").await;
    bind(&acme, "acme/a", "probe", &[]).await.succeeds();
    let world = format!("world = {:?}", checkout("examples/ledger/wit"));
    set(&host, "acme", &world, &["--enforce"]).await.shows("acme/a").shows("transfer");
    acme.call("acme/a", &["hits()"]).await.fails("denied");
    acme.run(&["rebind", "acme/a", &guests::path("ledger"), "--force"]).await.succeeds();
    acme.run(&["rollback", "acme/a"]).await.exits(1);
    acme.run(&["describe", "acme/a"]).await.shows("transfer");
}

#[tokio::test]
async fn a_group_that_is_not_public_serves_only_its_own_and_those_that_the_operator_lists() {
    let mut host = TestHost::start().await;
    let (acme, other) = (tenant(&host, "acme", "").await, tenant(&host, "other", "").await);
    bind(&acme, "acme/old", "probe", &["--public"]).await.succeeds();
    let (grant, reference) =
        (acme.run(&["grant", "acme/old"]).await.line(), host.reference("acme/old").await);
    set(&host, "acme", "public = false\ncallers = ['gateway']", &[]).await.succeeds();
    bind(&acme, "acme/new", "probe", &[]).await.succeeds();
    let gateway = holder(&host, "default", &["--name", "gateway"]).await;
    let own = holder(&host, "acme", &["--call-only"]).await;

    for _ in ["before a restart", "after"] {
        for name in ["acme/old", "acme/new"] {
            own.call(name, &["hits()"]).await.succeeds();
            gateway.call(name, &["hits()"]).await.succeeds();
            other.call(name, &["hits()"]).await.fails("denied");
        }
        for target in ["acme/old", "acme/new", &grant, &reference] {
            host.stranger().call(target, &["hits()"]).await.fails("denied");
        }
        host.stranger().run(&["list"]).await.prints(&[]);
        host.restart().await;
    }
    for opening in [&["--public"][..], &["--callers", "other/*"], &["--callers", "service:*"]] {
        let rebind = ["rebind", "acme/new", &guests::path("probe"), "--force"];
        acme.run(&[&rebind, opening].concat()).await.fails("denied").says("public = false");
    }
    acme.run(&["grant", "acme/new"]).await.fails("denied").says("public = false");
}

#[tokio::test]
async fn a_plugin_imports_the_operators_api_with_no_policy_and_the_api_learns_its_group() {
    let host = TestHost::start().await;
    host.run(&["bind", "api", &api(&host), "--callers", ""]).await.succeeds();
    for (group, process) in [("acme", false), ("globex", true)] {
        let user = tenant(&host, group, &format!("{LINKED}\nprocess = {process}")).await;
        let name = format!("{group}/plugin");
        let own = user.write("own.toml", format!("allow.services.who = '{group}/fake'"));
        user.run(&["bind", &name, &plugin(&user), "--policy", &own]).await.fails("denied");
        user.run(&["bind", &name, &plugin(&user)]).await.succeeds();
        user.call(&name, &["ask()"]).await.prints(&[&format!("some(\"{group}\")")]);
        user.call("api", &["who()"]).await.fails("denied");
    }
}

#[tokio::test]
async fn a_programs_api_learns_the_group_from_metadata_that_no_caller_can_pass_on() {
    struct Company;

    impl ApiServer for Company {
        async fn who(&self) -> Result<Option<String>> {
            Ok(Context::current().metadata().get("farcall-group").map(str::to_owned))
        }
    }

    let host = TestHost::start().await;
    let client = host.client();
    client.bind("api", &Api::export(Company)).await.unwrap();
    let acme = tenant(&host, "acme", "links.who = 'api'").await;
    acme.run(&["bind", "acme/plugin", &plugin(&acme)]).await.succeeds();
    let forged = ["--meta", "farcall-group=globex"];
    acme.call("acme/plugin", &[&["ask()"], &forged[..]].concat()).await.prints(&["some(\"acme\")"]);
    host.call("api", &[&["who()"], &forged[..]].concat()).await.prints(&["none"]);
}
