//! The CPU share of a group's process. A plain folder stands in for the control group.

use std::fs;

use farcall_tests::TestHost;

use super::bind;
use crate::fixtures::calc;

const CONFIG: &str = "[group.a]\nprocess = true\nbudget.cpu = 7\n[group.b.budget]\ncpu = 2";

async fn start_in_control_group(controllers: &str) -> TestHost {
    let setup = TestHost::start().config(CONFIG);
    setup.shell().write("cgroup/cgroup.controllers", controllers);
    let folder = setup.shell().path("cgroup");
    setup.env("FARCALL_CGROUP", &folder).await
}

#[tokio::test]
async fn a_group_s_process_gets_its_shares_in_a_delegated_control_group() {
    let mut host = start_in_control_group("cpuset cpu memory\n").await;
    let pid = host.process().pid();
    bind(&host, "a/calc", calc(), &[]).await.succeeds();
    host.call("a/calc", &["add(1, 2)"]).await.prints(&["3"]);
    let read = |file: &str| fs::read_to_string(host.path(&format!("cgroup/{file}"))).unwrap();
    assert_eq!(read("host/cgroup.procs"), pid.to_string());
    let settings = ["cgroup.subtree_control", "host/cpu.weight", "group-a/cpu.weight"];
    assert_eq!(settings.map(read), ["+cpu", "50", "70"]);
    let command = fs::read_to_string(format!("/proc/{}/cmdline", read("group-a/cgroup.procs")));
    assert!(command.unwrap().contains("worker\0group\0a\0"));
    assert!(!host.log().contains("no CPU share"));
}

#[tokio::test]
async fn a_host_that_cannot_share_the_cpu_between_processes_says_so_at_its_start() {
    let host = start_in_control_group("cpuset memory\n").await;
    host.until_logged("have no CPU share").await;
    host.until_logged("no `cpu` controller").await;
    bind(&host, "a/calc", calc(), &[]).await.succeeds();
    host.call("a/calc", &["add(1, 2)"]).await.prints(&["3"]);
}
