//! Memory, mappings and instances.

use farcall_tests::{TestHost, guests};

use super::{PER_KEY, bind, check_neighbour};
use crate::fixtures::{calc, done, probe::Probe};

const MANY_MEMORIES: &str = include_str!("many-memories.wat");

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_group_takes_a_quarter_of_the_mappings_at_most() {
    let mut host = TestHost::start().await;
    bind(&host, "a/many", MANY_MEMORIES, PER_KEY).await.succeeds();
    for key in 0..256 {
        host.call(&format!("a/many?key={key}"), &["f()"]).await.prints(&["1"]);
    }
    let read = |file: String| std::fs::read_to_string(file).unwrap();
    let mappings = read(format!("/proc/{}/maps", host.process().pid())).lines().count();
    let limit: usize = read("/proc/sys/vm/max_map_count".into()).trim().parse().unwrap();
    assert!(mappings < limit.min(128_000) / 4, "{mappings} of {limit}");
    check_neighbour(&host).await;
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn idle_instances_make_room_in_the_mappings_of_a_group_s_process() {
    let host = TestHost::start().config("[group.a]\nprocess = true").await;
    bind(&host, "a/many", MANY_MEMORIES, PER_KEY).await.succeeds();
    // All of them at once would take more than Linux allows by default.
    for key in 0..256 {
        host.call(&format!("a/many?key={key}"), &["f()"]).await.prints(&["1"]);
    }
    let status = host.run(&["status", "a/many", "--json"]).await.json();
    let limit = std::fs::read_to_string("/proc/sys/vm/max_map_count").unwrap();
    let most = limit.trim().parse::<u64>().unwrap() / (64 * 4);
    assert!((100..most).contains(&status["instances"].as_u64().unwrap()), "{status}");
}

#[tokio::test]
async fn mappings_that_no_idle_instance_frees_are_refused_by_name() {
    let host = TestHost::start().config("[group.a.budget]\nmappings = 300").await;
    for name in ["a/one", "a/two"] {
        bind(&host, name, MANY_MEMORIES, &[]).await.succeeds();
    }
    host.call("a/one", &["f()"]).await.prints(&["1"]);
    host.call("a/two", &["f()"])
        .await
        .fails("overloaded")
        .says("`mappings` under [group.a.budget]");
    check_neighbour(&host).await;
    host.run(&["deactivate", "a/one"]).await.succeeds();
    host.call("a/two", &["f()"]).await.prints(&["1"]);
}

#[tokio::test]
async fn a_group_s_idle_instances_make_room_in_its_memory() {
    let at_start = r#"(component
        (core module $m (memory 128) (func (export "f") (result i32) i32.const 1))
        (core instance $i (instantiate $m))
        (func (export "f") (result u32) (canon lift (core func $i "f"))))"#;
    for process in [false, true] {
        let config = format!("[group.a]\nprocess = {process}\nbudget.memory = '64MiB'");
        let host = TestHost::start().config(&config).await;
        bind(&host, "b/probe", guests::bytes("probe"), &["--idle", "1m"]).await.succeeds();
        host.call("b/probe", &["hits()"]).await.prints(&["1"]);
        bind(&host, "a/large", at_start, PER_KEY).await.succeeds();
        bind(&host, "a/probe", guests::bytes("probe"), PER_KEY).await.succeeds();
        for key in 0..30 {
            host.call(&format!("a/large?key={key}"), &["f()"]).await.prints(&["1"]);
        }
        for key in 0..30 {
            let target = format!("a/probe?key={key}");
            host.call(&target, &["allocate(8)", "hits()"]).await.prints(&["8", "1"]);
        }
        // What could never fit stops nothing, and another group's instances are left alone.
        bind(&host, "a/vast", at_start.replace("128", "1600"), &[]).await.succeeds();
        host.call("a/vast", &["f()"]).await.fails("limit").says("group.a.budget");
        host.call("a/probe?key=29", &["hits()"]).await.prints(&["2"]);
        host.call("b/probe", &["hits()"]).await.prints(&["2"]);
    }
}

#[tokio::test]
async fn handles_count_in_a_group_s_memory() {
    let host = TestHost::start().config("[group.a.budget]\nmemory = '32MiB'").await;
    for name in ["a/one", "a/two"] {
        bind(&host, name, guests::bytes("probe"), &[]).await.succeeds();
    }
    let one: Probe = host.lookup("a/one").await;
    bind(&host, "a/idle", guests::bytes("probe"), &["--idle", "1h"]).await.succeeds();
    host.call("a/idle", &["allocate(16)", "hits()"]).await.prints(&["16", "1"]);
    // Each timer is two handles.
    assert_eq!(done(one.open_handles(200)).await, 200);
    host.call("a/idle", &["hits()"]).await.prints(&["1"]);
    host.call("a/two", &["allocate(16)"]).await.fails("limit").says("group.a.budget");
    host.run(&["deactivate", "a/one"]).await.succeeds();
    host.call("a/two", &["allocate(16)"]).await.prints(&["16"]);
}

#[tokio::test]
async fn on_a_small_host_a_group_has_a_quarter_of_the_instances() {
    let host = TestHost::start().config("max-instances = 4").await;
    for name in ["a/one", "a/two"] {
        bind(&host, name, calc(), &[]).await.succeeds();
    }
    host.call("a/one", &["add(1, 2)"]).await.prints(&["3"]);
    host.call("a/two", &["add(1, 2)"]).await.fails("overloaded").says("`instances` under");
    check_neighbour(&host).await;
}
