//! `farcall exec`, and preview 1 commands wherever a component is taken.

use std::fs;

use farcall_tests::{Shell, TestHost, WebServer, guests};
use farcall_wire::Digest;

use super::{command, hello};

#[tokio::test]
async fn the_exit_code_is_the_programs_own_and_nothing_is_added_to_its_output() {
    let shell = Shell::new();
    for code in [0, 1, 33, 255] {
        let output = shell.run(&["exec", &shell.write("hello.wat", hello(code))]).await;
        output.exits(code as i32);
        assert_eq!((output.stdout.as_str(), output.stderr.as_str()), ("hello\n", ""));
    }
    let bare = shell.write("bare.wat", r#"(module (func (export "_start")))"#);
    shell.run(&["exec", &bare]).await.prints(&[]);
}

#[tokio::test]
async fn arguments_and_stdin_reach_the_program_unchanged() {
    let imports =
        [("args_sizes_get", "i32 i32"), ("args_get", "i32 i32"), ("fd_read", "i32 i32 i32 i32")];
    // It prints its arguments to stderr from the second one's pointer on, and then copies stdin.
    let start = "
        (drop (call $args_sizes_get (i32.const 16) (i32.const 20)))
        (drop (call $args_get (i32.const 100) (i32.const 200)))
        (call $say (i32.const 2) (i32.load (i32.const 104))
            (i32.sub (i32.add (i32.const 200) (i32.load (i32.const 20))) (i32.load (i32.const 104))))
        (i32.store (i32.const 40) (i32.const 2000))
        (i32.store (i32.const 44) (i32.const 5))
        (loop $more
            (drop (call $fd_read (i32.const 0) (i32.const 32) (i32.const 2) (i32.const 48)))
            (call $say (i32.const 1) (i32.const 2000) (i32.load (i32.const 48)))
            (br_if $more (i32.load (i32.const 48))))";
    let shell = Shell::new();
    let cat = shell.write("cat.wat", command(&imports, "", start));
    let mut cat = shell.spawn(&["exec", &cat, "--", "--json", "é b", ""]);
    assert_eq!(cat.ask("a \x1b[1m line").await, "a \x1b[1m line");
    assert_eq!(cat.finish().await.succeeds().stderr, "--json\0é b\0\0");
    let mistake = shell.run(&["exec", "--no-such-flag", "a.wasm", "--", "--json"]).await;
    assert!(mistake.exits(2).stderr.starts_with("error: ") && mistake.stdout.is_empty());
}

#[tokio::test]
async fn a_program_may_take_every_page_of_its_memory_for_its_own() {
    let start = "
        (call $say (i32.const 1) (i32.const 1024) (i32.const 2))
        (memory.fill (i32.const 2048) (i32.const 255)
            (i32.sub (i32.shl (memory.size) (i32.const 16)) (i32.const 2048)))
        (call $say (i32.const 1) (i32.const 1026) (i32.const 2))
        (drop (memory.grow (i32.const 4)))
        (memory.fill (i32.const 2048) (i32.const 120) (i32.const 300000))
        (call $say (i32.const 1) (i32.const 2048) (i32.const 300000))";
    let shell = Shell::new();
    let program = shell.write("greedy.wat", command(&[], "a\\nb\\n", start));
    shell.run(&["exec", &program]).await.prints(&["a", "b", &"x".repeat(300_000)]);
}

#[tokio::test]
async fn a_program_has_a_time_limit_only_if_its_policy_sets_one() {
    // One subscription to the monotonic clock, for longer than the default `call-time`.
    let start = "
        (i32.store (i32.const 116) (i32.const 1))
        (i64.store (i32.const 124) (i64.const 10500000000))
        (call $exit (call $poll_oneoff (i32.const 100) (i32.const 200) (i32.const 1) (i32.const 8)))";
    let shell = Shell::new();
    let sleep = shell.write("sleep.wat", command(&[("poll_oneoff", "i32 i32 i32 i32")], "", start));
    let timed = shell.write("timed.toml", "limits.call-time = '100ms'");
    shell.run(&["exec", &sleep, "--policy", &timed]).await.fails("limit").says("call-time");
    let untimed = shell.write("untimed.toml", "limits.memory = '8MiB'");
    shell.run(&["exec", &sleep, "--policy", &untimed]).await.prints(&[]);
}

#[tokio::test]
async fn a_preview_1_program_is_held_to_its_folders_and_their_quota() {
    // It writes 60,000 bytes to a new file, and exits with the first error's number.
    let start = "(local $errno i32)
        (local.set $errno (call $path_open (i32.const 3) (i32.const 0) (i32.const 1024) (i32.const 3)
            (i32.const 9) (i64.const 64) (i64.const 0) (i32.const 0) (i32.const 16)))
        (if (local.get $errno) (then (call $exit (local.get $errno))))
        (i32.store (i32.const 4) (i32.const 60000))
        (call $exit (call $fd_write (i32.load (i32.const 16)) (i32.const 0) (i32.const 1) (i32.const 8)))";
    let shell = Shell::new();
    let imports = [("path_open", "i32 i32 i32 i32 i32 i64 i64 i32 i32")];
    let program = shell.write("write.wat", command(&imports, "new", start));
    fs::create_dir(shell.path("folder")).unwrap();
    let exec = async |shell: &Shell, write: bool, disk: &str| {
        let dirs = format!("allow.dirs = {{ host = 'folder', guest = '/', write = {write} }}");
        let policy = shell.write("policy.toml", format!("{dirs}\nlimits.disk = '{disk}'"));
        shell.run(&["exec", &program, "--policy", &policy]).await
    };
    let (bad_descriptor, no_space, not_permitted) = (8, 51, 63);
    assert_eq!(shell.run(&["exec", &program]).await.exits(bad_descriptor).stderr, "");
    assert_eq!(exec(&shell, false, "1MiB").await.exits(not_permitted).stderr, "");
    exec(&shell.with("FARCALL_LOG", "warn"), false, "1MiB").await.says("write = true");
    exec(&shell, true, "32KiB").await.exits(no_space);
    exec(&shell, true, "1MiB").await.succeeds();
    assert_eq!(fs::metadata(shell.path("folder/new")).unwrap().len(), 60_000);
}

#[tokio::test]
async fn what_cannot_run_to_its_end_is_explained() {
    let shell = Shell::new();
    let trap = shell.write("trap.wat", command(&[], "", "unreachable"));
    shell.run(&["exec", &trap]).await.fails("trap").says("unreachable").omits("dirs");
    shell.run(&["exec", &guests::path("mirror")]).await.fails("codebase").says("farcall run");
    let threads =
        r#"(module (import "env" "memory" (memory 1 1 shared)) (func (export "_start")))"#;
    let threads = shell.write("threads.wat", threads);
    shell.run(&["exec", &threads]).await.fails("codebase").says("built for threads");
}

#[tokio::test]
async fn a_module_is_taken_from_a_url_under_the_pin_of_its_file() {
    let (host, web) = (TestHost::start().await, WebServer::start().await);
    let module = wat::parse_str(hello(0)).unwrap();
    let url = web.put("/hello.wasm", &module);
    let pinned = format!("{url}#sha256={}", Digest::of(&module).hex());
    host.run(&["exec", &pinned]).await.prints(&["hello"]);
    let wrong = format!("{url}{}", guests::pin("mirror"));
    host.run(&["exec", &wrong]).await.fails("codebase").says("does not match the pin");

    host.run(&["bind", "hello", &pinned]).await.succeeds();
    host.call("hello", &["run()"]).await.prints(&["ok"]);
    host.until_logged("hello").await;
}

#[tokio::test]
async fn wit_that_nests_without_end_does_not_stop_a_host() {
    let (host, web) = (TestHost::start().await, WebServer::start().await);
    let size = |size: usize| [size as u8 | 0x80, (size >> 7) as u8 | 0x80, (size >> 14) as u8];
    for depth in [2000, 500_000] {
        let types = [&[1][..], &[0x42, 1, 1].repeat(depth), &[0x42, 0]].concat();
        let wit = [&b"\x0ecomponent-type\0asm\x0d\0\x01\0\x07"[..], &size(types.len()), &types];
        let module = [&b"\0asm\x01\0\0\0\0"[..], &size(wit.concat().len()), &wit.concat()].concat();
        let url = web.put("/deep.wasm", module);
        host.run(&["bind", "deep", &url])
            .await
            .fails("codebase")
            .says("could not make a component");
    }
    assert!(host.names().await.is_empty());
}

#[tokio::test]
async fn exit_0_is_success_for_a_service_and_each_run_starts_afresh() {
    for config in ["", "[group.default]\nprocess = true"] {
        let host = TestHost::start().config(config).await;
        host.run(&["bind", "zero", &host.write("zero.wat", hello(0))]).await.succeeds();
        host.call("zero", &["run()", "run()"]).await.prints(&["ok", "ok"]);
        host.run(&["bind", "three", &host.write("three.wat", hello(3))]).await.succeeds();
        host.call("three", &["run()"]).await.fails("trap").says("exited with status 3");
    }
}
