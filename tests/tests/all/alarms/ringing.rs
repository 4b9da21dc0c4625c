//! When alarms ring, and what they do to state.

use farcall_tests::{guests, set_clock};

use super::*;

async fn host_with(guest: &str, policy: &str, options: &[&str]) -> (TestHost, Waker) {
    let host = TestHost::start().await;
    host.bind_with("waker", guest, &format!("{STATE}{policy}"), options).await;
    let waker = host.lookup("waker").await;
    (host, waker)
}

async fn set_replace_cancel_and_fail(host: &TestHost, waker: &Waker) {
    waker.set("replaced", HOUR, None).await.unwrap();
    waker.set("cancelled", HOUR, None).await.unwrap();
    assert!(waker.due("replaced").await.unwrap().is_some());
    assert_eq!(
        (waker.cancel("cancelled").await, waker.cancel("cancelled").await),
        (Ok(true), Ok(false))
    );
    waker.set_and_trap("undone").await.unwrap_err();
    assert_eq!(
        Vec::from_iter(listed(host, "waker").await.iter().map(|it| &it["name"])),
        ["replaced"]
    );

    waker.set("replaced", 1, None).await.unwrap();
    for (name, act, count) in
        [("trap", Act::Trap, 1), ("decline", Act::Decline, 2), ("repeat", Act::Repeat, 3)]
    {
        let set = async || {
            waker.set(name, 0, Some(&Plan { act, count })).idempotency_key(name).await.is_ok()
        };
        // The trap of a handler fails the other calls of an instance that runs many.
        until("the alarm to be set", set).await;
    }
    until_none_left(host, "waker").await;
    let expected = [("decline", &[3][..]), ("repeat", &[1; 4]), ("replaced", &[1]), ("trap", &[2])];
    assert_eq!(
        rung(waker).await,
        expected.map(|(name, attempts)| (name.into(), attempts.into())).into()
    );
    host.run(&["logs", "waker"]).await.shows("failed in attempt 2 of 36: not yet");
}

#[tokio::test]
async fn an_alarm_takes_effect_once_in_every_mode() {
    for mode in ["single", "pool", "per-call", "per-key"] {
        let (host, waker) = host_with("waker", "", &["--mode", mode]).await;
        set_replace_cancel_and_fail(&host, &if mode == "per-key" { waker.key("k") } else { waker })
            .await;
    }
}

#[tokio::test]
async fn an_alarm_takes_effect_once_in_an_async_service() {
    let (host, waker) = host_with("async-waker", "", &[]).await;
    set_replace_cancel_and_fail(&host, &waker).await;
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn an_alarm_takes_effect_once_in_a_groups_process() {
    for guest in ["waker", "async-waker"] {
        let host = TestHost::start().config("[group.default]\nprocess = true").await;
        host.bind_with("waker", guest, STATE, &[]).await;
        set_replace_cancel_and_fail(&host, &host.lookup("waker").await).await;
    }
}

#[tokio::test]
async fn after_any_kill_no_alarm_is_lost_and_none_takes_effect_twice() {
    let rounds = if std::env::var("FARCALL_LONG").is_ok_and(|it| it == "1") { 200 } else { 10 };
    let (mut host, _) = host_with("waker", "", &["--mode", "per-key"]).await;
    let mut acknowledged = [(); 4].map(|()| Vec::new());
    for round in 0..rounds {
        let wakers: Waker = host.lookup("waker").await;
        let callers = acknowledged.iter_mut().enumerate().map(async |(key, names)| {
            for number in 0..5 + round % 7 {
                let name = format!("{round}-{number}");
                wakers.key(key.to_string()).set(&name, number * 7 % 20, None).await.unwrap();
                names.push(name);
            }
        });
        // The first caller to finish cuts the others off, in the middle of their calls and rings.
        futures_util::future::select_all(callers.map(Box::pin)).await;
        host.restart().await;
    }
    until_none_left(&host, "waker").await;
    for (key, names) in acknowledged.iter().enumerate() {
        audit(&host.lookup::<Waker>("waker").await.key(key.to_string()), names).await;
    }
}

#[tokio::test]
async fn alarms_outlast_a_rebind_pause_with_an_unbind_and_go_with_a_purge() {
    let Some(setup) = TestHost::start().with_movable_clock() else { return };
    let mut host = setup.await;
    host.bind_with("waker", "waker", STATE, &[]).await;
    host.call("waker", &[r#"set("a", 3600000)"#, r#"set("b", 36000000)"#]).await.succeeds();
    host.run(&["rebind", "waker", &guests::path("async-waker")]).await.succeeds();
    host.run(&["unbind", "waker"]).await.succeeds();
    set_clock(&host, "+2h");
    host.restart().await;
    assert_eq!(listed(&host, "waker").await.len(), 2);

    host.bind_with("waker", "waker", STATE, &[]).await;
    host.until_prints("waker", "rung()", r#"[("a", [1])]"#).await;
    host.run(&["unbind", "waker", "--purge"]).await.succeeds();
    host.bind_with("waker", "waker", STATE, &[]).await;
    assert_eq!(listed(&host, "waker").await, [] as [Json; 0]);
}

#[tokio::test]
async fn a_backup_holds_alarms_and_they_ring_after_a_restore() {
    let Some(later) = TestHost::start().cold().with_movable_clock() else { return };
    let (host, waker) = host_with("waker", "", &[]).await;
    waker.set("a", HOUR, None).await.unwrap();
    host.run(&["backup", "saved"]).await.succeeds();
    later.shell().run(&["restore", &host.path("saved")]).await.succeeds();
    set_clock(later.shell(), "+2h");
    let later = later.await;
    until_none_left(&later, "waker").await;
    later.call("waker", &["rung()"]).await.prints(&[r#"[("a", [1])]"#]);
}

#[tokio::test]
async fn an_alarm_that_keeps_failing_is_parked_and_can_be_retried() {
    let Some(setup) = TestHost::start().with_movable_clock() else { return };
    let host = setup.await;
    host.bind_with("waker", "waker", STATE, &[]).await;
    let waker: Waker = host.lookup("waker").await;
    waker.set("stuck", 0, Some(&Plan { act: Act::Decline, count: 255 })).await.unwrap();
    for attempt in 1..=36 {
        until("an attempt", async || {
            listed(&host, "waker").await.iter().any(|it| it["failures"] == attempt)
        })
        .await;
        set_clock(&host, &format!("+{}h", 2 * attempt));
        // Any new alarm has the host look at its clock.
        waker.set("other", 0, None).await.unwrap();
    }
    let status = host.run(&["status", "waker"]).await;
    status.shows("parked alarms").shows("stuck").shows("not yet");
    host.run(&["alarms", "waker", "--retry"]).await.prints(&["1 alarm will ring again"]);
    until("a first attempt", async || {
        listed(&host, "waker")
            .await
            .iter()
            .any(|it| it["failures"].as_u64() < Some(9) && it["name"] == "stuck")
    })
    .await;
    assert!(!rung(&waker).await.contains_key("stuck"));
}

#[tokio::test]
async fn a_suspended_groups_alarms_wait_and_its_rate_holds_for_them() {
    let host = TestHost::start().await;
    let settings = host.write("acme.toml", "allow.state = true\nbudget.rate = '20/s'");
    host.run(&["group", "set", "acme", &settings]).await.succeeds();
    host.bind_with("acme/waker", "waker", STATE, &["--group", "acme"]).await;
    host.bind_with("other", "waker", STATE, &[]).await;
    host.call("acme/waker", &["fill(0, 100, 0)"]).await.succeeds();
    host.run(&["group", "suspend", "acme"]).await.succeeds();
    host.call("other", &["fill(0, 50, 1500)"]).await.succeeds();
    until_none_left(&host, "other").await;
    assert!(!listed(&host, "acme/waker").await.is_empty());

    host.run(&["group", "resume", "acme"]).await.succeeds();
    until_none_left(&host, "acme/waker").await;
    let status = host.run(&["status", "acme/waker", "--json"]).await.json();
    assert!(status["calls"].as_u64() >= Some(101), "{status}");
    host.stranger().run(&["alarms", "acme/waker"]).await.fails("denied");
}

#[tokio::test]
async fn alarms_count_in_the_states_limit_and_give_their_room_back() {
    let (host, waker) = host_with("waker", "limits.state = '8KiB'", &[]).await;
    host.call("waker", &["fill(0, 200, 3600000)"]).await.fails("limit").says("8 KiB");
    for _ in 0..3 {
        waker.fill(0, 50, 0).await.unwrap();
        until_none_left(&host, "waker").await;
    }
    host.call("waker", &[&format!("set({:?}, 1)", "n".repeat(256))])
        .await
        .fails("limit")
        .says("name");
}

#[tokio::test]
async fn a_guest_that_could_not_be_rung_is_told_so() {
    let host = TestHost::start().await;
    let deaf = r#"(component (import "farcall:alarms/alarms@0.1.0" (instance
        (type $when (variant (case "after" u64) (case "at" u64))) (export "when" (type $named (eq $when)))
        (export "set" (func (param "name" string) (param "when" $named) (param "payload" (list u8)))))))"#;
    host.run(&["bind", "deaf", &host.write("deaf.wat", deaf)])
        .await
        .fails("codebase")
        .says("export farcall:alarms/handler");

    host.run(&["bind", "waker", &guests::path("waker")])
        .await
        .succeeds()
        .says("allow.state = true");
    host.call("waker", &["fill(0, 1, 0)"]).await.fails("trap").says("allow.state = true");
    host.call("waker", &[r#"ring("a", [], 1)"#]).await.fails("no-such-function");
}

#[tokio::test]
async fn a_component_that_is_run_with_no_host_has_alarms_too() {
    let shell = farcall_tests::Shell::new();
    let mut run =
        shell.spawn(&["run", &guests::path("waker"), "--policy", &shell.write("p.toml", STATE)]);
    run.tell(r#"set("a", 1)"#).await;
    until("the alarm", async || run.ask("rung()").await == r#"[("a", [1])]"#).await;
}
