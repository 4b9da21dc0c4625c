//! `missing-imports`.

use farcall_tests::{Shell, TestHost};

use super::hello;

const ALLOW: &str = "allow.missing-imports = true";

/// Imports a resource and a function of an unknown interface, a function that WASI's own lacks, and
/// one at the root. Each export but `seven` calls one of them.
const GUEST: &str = r#"(component
  (import "wasi:io/poll@0.2.0" (instance $poll (export "pollable" (type (sub resource)))))
  (alias export $poll "pollable" (type $pollable))
  (import "acme:gpu/device@1.0.0" (instance $gpu
    (export "pollable" (type $p (eq $pollable)))
    (export "buffer" (type $buffer (sub resource)))
    (export "[constructor]buffer" (func (result (own $buffer))))
    (export "ready" (func (result (own $p))))))
  (import "wasi:random/random@0.2.3" (instance $random (export "get-luck" (func (result u32)))))
  (import "beep" (func $beep (result u32)))
  (core module $m
    (func (export "buffer") (import "" "buffer") (result i32))
    (func (export "ready") (import "" "ready") (result i32))
    (func (export "luck") (import "" "luck") (result i32))
    (func (export "beep") (import "" "beep") (result i32))
    (func (export "seven") (result i32) (i32.const 7)))
  (core func $buffer (canon lower (func $gpu "[constructor]buffer")))
  (core func $ready (canon lower (func $gpu "ready")))
  (core func $luck (canon lower (func $random "get-luck")))
  (core func $beep (canon lower (func $beep)))
  (core instance $i (instantiate $m (with "" (instance (export "buffer" (func $buffer))
    (export "ready" (func $ready)) (export "luck" (func $luck)) (export "beep" (func $beep))))))
  (func (export "buffer") (result u32) (canon lift (core func $i "buffer")))
  (func (export "ready") (result u32) (canon lift (core func $i "ready")))
  (func (export "luck") (result u32) (canon lift (core func $i "luck")))
  (func (export "ring") (result u32) (canon lift (core func $i "beep")))
  (func (export "seven") (result u32) (canon lift (core func $i "seven"))))"#;

async fn check_traps_by_name(host: &TestHost, name: &str) {
    for (call, import) in [
        ("buffer()", "acme:gpu/device@1.0.0#[constructor]buffer"),
        ("ready()", "acme:gpu/device@1.0.0#ready"),
        ("luck()", "wasi:random/random@0.2.3#get-luck"),
        ("ring()", "beep"),
    ] {
        host.call(name, &[call]).await.fails("trap").says(&format!("`{import}`, which nothing"));
        host.call(name, &["seven()"]).await.prints(&["7"]);
    }
}

#[tokio::test]
async fn the_refusal_offers_the_line_which_holds_after_a_restart() {
    let mut host = TestHost::start().await;
    let (guest, policy) = (host.write("guest.wat", GUEST), host.write("policy.toml", ALLOW));
    host.run(&["bind", "g", &guest]).await.fails("codebase").says(&format!("  {ALLOW}"));
    host.run(&["inspect", &guest]).await.succeeds().shows("# missing-imports = true");
    host.run(&["bind", "g", &guest, "--policy", &policy, "--mode", "per-call"]).await.succeeds();
    check_traps_by_name(&host, "g").await;
    host.restart().await;
    check_traps_by_name(&host, "g").await;
}

#[tokio::test]
async fn it_may_be_declared_under_any_ceiling_and_in_a_groups_process() {
    let shell = Shell::new();
    let config = format!(
        "[group.acme]\nprocess = true\n[service.g]\ngroup = 'acme'\ncodebase = {:?}\n\
         [service.g.allow]\nmissing-imports = true",
        shell.write("guest.wat", GUEST)
    );
    check_traps_by_name(&TestHost::start().config(&config).await, "g").await;
}

#[tokio::test]
async fn it_covers_a_preview_1_programs_imports_too() {
    let shell = Shell::new();
    let policy = shell.write("policy.toml", ALLOW);
    let import = r#"(module (import "env" "get_Time" (func $time (param f64)))"#;
    let program = hello(0).replacen("(module", import, 1);
    let unused = shell.write("unused.wat", &program);
    let refused = shell.run(&["exec", &unused]).await;
    refused.fails("codebase").says("env-get-time").says("missing-imports = true");
    shell.run(&["exec", &unused, "--policy", &policy]).await.prints(&["hello"]);

    let used = program.replace("(call $exit (i32.const 0))", "(call $time (f64.const 0))");
    let used = shell.write("used.wat", used);
    shell.run(&["exec", &used, "--policy", &policy]).await.fails("trap").says("`env-get-time`");
}
