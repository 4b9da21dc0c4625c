//! How calls share instances, and what a caller's deadline does to them.

use std::time::Duration;

use farcall_client::ErrorKind;
use farcall_tests::{TestHost, until};

use crate::fixtures::{Gate, done, failure, probe::Probe};

/// Starts one call more than `most`, and checks that it waits for the others.
async fn check_runs_at_once(most: usize, options: &[&str]) {
    let host = TestHost::start().await;
    let gate = Gate::bind(&host, "probe", "queue = 1", options).await;
    let probe: Probe = host.lookup("probe").await;
    let calls = Vec::from_iter((0..=most).map(|_| probe.http_get(&gate.url).start()));
    gate.until_arrivals(most).await;
    // The queue's one place is taken, so the last of those calls is not running.
    assert_eq!(failure(probe.hits()).await, ErrorKind::Overloaded);
    assert_eq!(gate.arrivals(), most);

    gate.open();
    for call in calls {
        assert_eq!(done(call).await.unwrap().body, "through");
    }
}

#[tokio::test]
async fn each_mode_runs_as_many_calls_at_once_as_it_has_instances() {
    check_runs_at_once(1, &[]).await;
    check_runs_at_once(3, &["--mode", "pool", "--instances", "3"]).await;
    check_runs_at_once(2, &["--mode", "per-call", "--instances", "2"]).await;
}

#[tokio::test]
async fn memory_lasts_between_calls_except_in_per_call_mode() {
    let host = TestHost::start().await;
    for (mode, hits) in [("single", ["1", "2"]), ("pool", ["1", "2"]), ("per-call", ["1", "1"])] {
        host.bind(mode, "probe", &["--mode", mode]).await;
        for hits in hits {
            host.call(mode, &["hits()"]).await.prints(&[hits]);
        }
    }
}

#[tokio::test]
async fn a_resource_stays_with_the_instance_that_made_it() {
    let host = TestHost::start().await;
    let calls =
        ["let a = counter(1)", "let b = counter(10)", "a.increment()", "b.increment()", "sum([a])"];
    for mode in ["pool", "per-call"] {
        host.bind(mode, "counters", &["--mode", mode]).await;
        host.call(mode, &calls).await.prints(&["2", "11", "2"]);
    }
    host.call("per-call", &["let a = counter(1)", "live()"]).await.prints(&["0"]);
}

#[tokio::test]
async fn a_trap_in_a_pool_spares_the_other_instances() {
    let host = TestHost::start().await;
    let gate = Gate::bind(&host, "probe", "", &["--mode", "pool", "--instances", "2"]).await;
    let mut running = host.spawn(&["call", "probe", &gate.expr()]);
    gate.until_arrivals(1).await;

    host.call("probe", &["trap()"]).await.fails("trap");
    gate.open();
    running.finish().await.prints(&[Gate::PASSED]);
}

#[tokio::test]
async fn a_deadline_drops_a_call_that_is_still_queued() {
    let host = TestHost::start().await;
    let gate = Gate::bind(&host, "probe", "", &[]).await;
    let client = host.client();
    let probe: Probe = done(client.lookup("probe")).await;
    let running = probe.http_get(&gate.url).start();
    gate.until_arrivals(1).await;

    host.call("probe", &["hits()", "--timeout", "200ms"]).await.fails("deadline");
    assert_eq!(failure(probe.hits().timeout(Duration::from_millis(50))).await, ErrorKind::Deadline);
    // One more round trip, and the host has heard that the caller gave up.
    done(client.list(None)).await;
    gate.open();
    assert!(done(running).await.is_ok());
    assert_eq!(done(probe.hits()).await, 1);
}

#[tokio::test]
async fn a_running_call_outlives_its_callers_deadline_and_its_callers_death() {
    let host = TestHost::start().await;
    let gate = Gate::bind(&host, "probe", "", &["--mode", "single"]).await;
    let client = host.client();
    let probe: Probe = done(client.lookup("probe")).await;
    assert_eq!(done(probe.hits()).await, 1);

    // On a busy machine a call may reach its deadline before it starts, so it is made again.
    until("a call to be running at its deadline", async || {
        let late = probe.http_get(&gate.url).timeout(Duration::from_millis(500));
        assert_eq!(failure(late).await, ErrorKind::Deadline);
        gate.arrivals() > 0
    })
    .await;
    done(client.list(None)).await;
    gate.open();
    assert_eq!(done(probe.hits()).await, 2, "the instance should have come through");

    gate.close();
    let arrivals = gate.arrivals();
    let mut caller = host.spawn(&["call", "probe", &gate.expr()]);
    gate.until_arrivals(arrivals + 1).await;
    caller.kill9().await;
    let behind = probe.hits().timeout(Duration::from_millis(200));
    assert_eq!(failure(behind).await, ErrorKind::Deadline, "the call should still be running");
    done(client.list(None)).await;
    gate.open();
    assert_eq!(done(probe.hits()).await, 3);
}
