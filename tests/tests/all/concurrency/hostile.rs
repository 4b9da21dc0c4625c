//! Guests and callers that abuse tasks and streams. Each story ends with a neighbour's call.

use farcall_client::{Call, Payload, Reference};
use farcall_wire::stream;

use super::*;

const LIMITS: &str = "[limits]\ncall-time = '1s'\nmemory = '32MiB'\n";

async fn assert_all_is_well(host: &TestHost) {
    host.bind("neighbour", "flow", &[]).await;
    host.call("neighbour", &["sum(count(3))"]).await.prints(&["6"]);
    host.until_prints("flow", "add(1, 2)", "3").await;
    assert!(host.rss() < 400 << 20);
}

async fn check_is_stopped(expr: &str, why: &str) {
    on_each_host(async |host| {
        bind_flow(&host, LIMITS, &[]).await;
        host.call("flow", &[expr]).await.exits(1).says(why);
        assert_all_is_well(&host).await;
    })
    .await;
}

#[tokio::test]
async fn an_async_guest_that_spins_or_yields_for_ever_is_stopped() {
    check_is_stopped("spin()", "call-time").await;
    check_is_stopped("yield-for-ever()", "call-time").await;
}

#[tokio::test]
async fn a_guest_that_starts_tasks_without_end_is_stopped() {
    check_is_stopped("spawn-tasks()", "error[limit]").await;
    check_is_stopped("start-timers()", "error[limit]").await;
}

#[tokio::test]
async fn a_guest_that_makes_streams_or_futures_without_end_is_stopped() {
    check_is_stopped("make-streams()", "error[limit]").await;
    check_is_stopped("make-futures()", "error[limit]").await;
    on_each_host(async |host| {
        bind_flow(&host, LIMITS, &[]).await;
        let streams = done(host.lookup::<Abuse>("flow").await.return_streams()).await;
        assert_eq!(failure_of(streams).await.kind(), ErrorKind::Limit);
        assert_all_is_well(&host).await;
    })
    .await;
}

#[tokio::test]
async fn a_guest_that_writes_nothing_in_a_loop_is_stopped() {
    check_is_stopped("write-nothing()", "call-time").await;
}

#[tokio::test]
async fn a_guest_that_waits_on_itself_keeps_only_its_own_caller_waiting() {
    on_each_host(async |host| {
        bind_flow(&host, LIMITS, &[]).await;
        host.call("flow", &["--timeout", "2s", "wait-on-itself()"]).await.exits(1);
        assert_all_is_well(&host).await;
    })
    .await;
}

#[tokio::test]
async fn a_caller_that_opens_streams_and_never_reads_meets_a_bound() {
    on_each_host(async |host| {
        let (values, _) = bind_flow(&host, "[limits]\nstreams = 40", &[]).await;
        let mut unread = Vec::new();
        let refusal = loop {
            match in_time("a call", values.zeros(1 << 40)).await {
                Ok(stream) => unread.push(stream),
                Err(refusal) => break refusal,
            }
            assert!(unread.len() <= 40);
        };
        assert_eq!(refusal.kind(), ErrorKind::Overloaded);
        drop(unread);
        assert_all_is_well(&host).await;
    })
    .await;
}

#[tokio::test]
async fn a_caller_that_ignores_its_credit_is_refused() {
    let host = TestHost::start().await;
    bind_flow(&host, "", &[]).await;
    let flow: Reference = host.lookup("flow").await;
    let contract = done(flow.contract()).await;
    let ticks = contract.functions().iter().find(|function| function.label() == "ticks").unwrap();
    let call = |function: &farcall_wire::Function, bytes: Vec<u8>| {
        Call::new(function.signature().clone(), Payload { bytes: bytes.into(), references: vec![] })
    };
    let slow = done(flow.call(call(ticks, vec![0xff, 0x7f]))).await.result.references.remove(0);
    let numbers = stream::MAX_READS as u8..100;
    let beyond = numbers.map(|number| slow.call(call(&stream::READ, vec![number])));
    for outcome in in_time("refusals", join_all(beyond)).await {
        assert_eq!(outcome.err().unwrap().kind(), ErrorKind::Limit);
    }
    assert_all_is_well(&host).await;
}

#[tokio::test]
async fn a_caller_that_abandons_calls_until_the_permits_are_gone_only_costs_the_instance() {
    on_each_host(async |host| {
        let (_, waits) = bind_flow(&host, &format!("{LIMITS}concurrency = 8"), &[]).await;
        let abandoned = |_| {
            tokio::time::timeout(Duration::from_millis(300), waits.sleep(u32::MAX).into_future())
        };
        assert!(join_all((0..20).map(abandoned)).await.iter().all(Result::is_err));
        assert_all_is_well(&host).await;
    })
    .await;
}
