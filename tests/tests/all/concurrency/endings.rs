//! How calls and streams end, and whom that touches.

use super::*;

#[track_caller]
fn assert_says(error: &Error, why: &str) {
    assert!(format!("{error:?}").contains(why), "no {why:?} in {error:?}");
}

#[tokio::test]
async fn one_callers_deadline_or_disconnect_spares_the_other_calls() {
    on_each_host(async |host| {
        let (_, waits) = bind_flow(&host, "limits.call-time = '1s'", &[]).await;
        let spared = async { done(waits.wait_for_change()).await };
        let others = async {
            until_running(&waits, 1).await;
            host.call("flow", &["--timeout", "300ms", "sleep(99999)"]).await.fails("deadline");
            let mut killed = host.spawn(&["call", "flow", "sleep(99999)"]);
            until_running(&waits, 3).await;
            killed.kill9().await;
            // A call may wait for longer than `call-time`.
            assert_eq!(done(waits.sleep(2500)).await, 2500);
            done(waits.set(7)).await;
        };
        assert_eq!(tokio::join!(spared, others).0, (0, 7));
        // With nothing but abandoned calls, the instance is stopped.
        until("a new instance", async || {
            tokio::time::sleep(Duration::from_millis(1500)).await;
            waits.begun().await.ok() == Some(0)
        })
        .await;
    })
    .await;
}

#[tokio::test]
async fn a_reader_that_leaves_makes_the_write_fail() {
    on_each_host(async |host| {
        let (_, waits) = bind_flow(&host, "limits.call-time = '5m'", &[]).await;
        drop(ticking(&waits).await);
        until_running(&waits, 0).await;

        let mut killed = host.spawn(&["call", "flow", "ticks(5)"]);
        assert_eq!(killed.hear().await, "1");
        killed.kill9().await;
        until_running(&waits, 0).await;
        assert_eq!(done(waits.begun()).await, 2);
    })
    .await;
}

#[tokio::test]
async fn rebind_unbind_and_sigterm_end_open_streams_and_say_why() {
    on_each_host(async |mut host| {
        let (_, waits) = bind_flow(&host, "", &[]).await;
        let (ticks, guest) = (ticking(&waits).await, guests::path("flow"));
        let rebind = ["rebind", "flow", &guest, "--set", "A=1"];
        let (error, rebound) = tokio::join!(failure_of(ticks), host.run(&rebind));
        rebound.succeeds();
        assert_says(&error, "rebound");

        let ticks = ticking(&waits).await;
        let (error, unbound) = tokio::join!(failure_of(ticks), host.run(&["unbind", "flow"]));
        unbound.succeeds();
        assert_says(&error, "unbound");

        let (_, waits) = bind_flow(&host, "", &[]).await;
        let (error, stopped) = tokio::join!(failure_of(ticking(&waits).await), host.terminate());
        stopped.succeeds();
        assert_says(&error, "shutting down");
    })
    .await;
}

#[tokio::test]
async fn a_grant_passes_streams_and_its_revocation_ends_them() {
    let host = TestHost::start().await;
    let (_, waits) = bind_flow(&host, "", &["--callers", ""]).await;
    let grant = host.run(&["grant", "flow", "--only", "ticks,sum,count"]).await.line();
    host.stranger().call(&grant, &["sum(count(3))"]).await.prints(&["6"]);
    for expr in ["ticks(5)", "ticks(1500)"] {
        let grant = host.run(&["grant", "flow", "--only", "ticks"]).await.line();
        let mut holder = host.stranger().spawn(&["call", &grant, expr]);
        assert_eq!(holder.hear().await, "1");
        host.run(&["revoke", &grant]).await.succeeds();
        holder.finish().await.exits(1).says("revoked");
        until_running(&waits, 0).await;
    }
}

#[tokio::test]
async fn a_killed_host_is_a_failure_of_its_streams_and_never_their_end() {
    let mut host = TestHost::start().await;
    let ticks = ticking(&bind_flow(&host, "", &[]).await.1).await;
    host.kill9().await;
    assert_says(&failure_of(ticks).await, "broke off");
}

#[tokio::test]
async fn an_open_stream_keeps_an_instance_from_being_idle() {
    let host = TestHost::start().await;
    let (_, waits) = bind_flow(&host, "", &["--idle", "200ms"]).await;
    let mut ticks = done(waits.ticks(1000)).await;
    for tick in 1..=2 {
        assert_eq!(in_time("a tick", ticks.next()).await.unwrap().unwrap(), tick);
    }
    drop(ticks);
    let instances = async || host.run(&["status", "flow", "--json"]).await.json()["instances"] == 0;
    until("the instance to stop", instances).await;
}
