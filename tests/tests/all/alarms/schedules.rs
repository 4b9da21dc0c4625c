//! Calls that the host makes on time, of a service that has no state.

use farcall_tests::{guests, set_clock};

use super::*;

async fn schedules(host: &TestHost) -> Json {
    host.run(&["status", "job", "--json"]).await.json()["schedules"].take()
}

#[tokio::test]
async fn a_schedule_runs_and_status_shows_how_it_ended() {
    let host = TestHost::start().await;
    host.bind(
        "job",
        "waker",
        &["--schedule", "every 1s: tick(0)", "--schedule", r#"every 1s: tick(0, "no paper")"#],
    )
    .await;
    let ended = async || {
        let all = schedules(&host).await;
        (&all[0]["last-outcome"], &all[1]["last-outcome"])
            == (&"ok".into(), &r#"err: "no paper""#.into())
    };
    until("both to have run", ended).await;
    host.run(&["status", "job"]).await.shows("every 1s: tick(0)").shows("last run");
    host.run(&["logs", "job"]).await.shows("no paper");

    host.run(&["rebind", "job", &guests::path("waker")]).await.succeeds();
    assert_eq!(schedules(&host).await.as_array().unwrap().len(), 2);
    host.run(&["rebind", "job", &guests::path("echo"), "--force"])
        .await
        .says("--no-schedules")
        .exits(1);
    host.run(&["rebind", "job", &guests::path("waker"), "--no-schedules"]).await.succeeds();
    assert_eq!(schedules(&host).await, serde_json::json!([]));
}

#[tokio::test]
async fn a_run_never_overlaps_the_last_even_across_a_rebind() {
    let host = TestHost::start().await;
    let options = ["--mode", "per-call", "--schedule", "every 1s: tick(3500)"];
    host.bind("job", "waker", &options).await;
    let (mut most, mut is_rebound) = (0, false);
    let two_runs = async || {
        let status = host.run(&["status", "job", "--json"]).await.json();
        most = most.max(status["instances"].as_u64().unwrap());
        if most > 0 && !std::mem::replace(&mut is_rebound, true) {
            host.run(&["rebind", "job", &guests::path("waker"), "--set", "a=b"]).await.succeeds();
        }
        status["calls"] == 2
    };
    until("two runs", two_runs).await;
    assert_eq!(most, 1);
}

#[tokio::test]
async fn after_downtime_a_declared_schedule_runs_once() {
    let Some(setup) = TestHost::start().with_movable_clock() else { return };
    let table = format!(
        "[service.job]\ncodebase = {:?}\nschedule = '0 3 1 1 * Europe/Oslo: tick(0)'",
        guests::path("waker")
    );
    let mut host = setup.config(&table).await;
    until("the first time", async || schedules(&host).await[0]["next-run"].is_string()).await;
    assert!(
        schedules(&host).await[0]["next-run"].as_str().unwrap().ends_with("-01-01T02:00:00.000Z")
    );

    set_clock(&host, "+5y");
    for ticks in ["1", "0"] {
        host.restart().await;
        until("the run", async || schedules(&host).await[0]["last-outcome"] == "ok").await;
        host.call("job", &["ticks()"]).await.prints(&[ticks]);
    }
}

#[tokio::test]
async fn a_run_that_a_kill_cuts_short_is_not_made_again() {
    let Some(setup) = TestHost::start().with_movable_clock() else { return };
    let mut host = setup.await;
    host.bind("job", "waker", &["--schedule", "every 1d: tick(25000)"]).await;
    until("the first time", async || schedules(&host).await[0]["next-run"].is_string()).await;
    set_clock(&host, "+30h");
    host.restart().await;
    until("the run", async || schedules(&host).await[0]["last-run"].is_string()).await;
    host.restart().await;
    until("its outcome", async || schedules(&host).await[0]["last-outcome"].is_string()).await;
    host.run(&["status", "job"]).await.shows("its host stopped during the run").shows("asleep");
}

#[tokio::test]
async fn a_schedule_that_could_never_run_is_refused_at_bind() {
    let host = TestHost::start().await;
    for (guest, schedule, mode, expected) in [
        ("waker", "every 1m: tik(0)", "single", "did you mean `tick`?"),
        ("waker", "every 1m: tick(\"x\")", "single", "pause: expected u32"),
        ("waker", "every 1m: tick(ticks())", "single", "write the value out"),
        ("waker", "every 1m: tick(0", "single", "the EXPR ends"),
        ("waker", "every 1m: let a = ticks()", "single", "not one call"),
        ("waker", "0 3 * *: ticks()", "single", "five cron fields"),
        ("waker", "every 1m: ticks()", "per-key", "names no key"),
        ("flow", "every 1m: count(1)", "single", "nobody would read"),
    ] {
        let bind = ["bind", "job", &guests::path(guest), "--mode", mode, "--schedule", schedule];
        host.run(&bind).await.exits(1).says(expected);
    }
    let config =
        host.write("c.toml", "[service.a]\ncodebase = 'a.wasm'\nschedule = ['daily: f()']");
    host.run(&["check", "--syntax", &config]).await.exits(2).says("c.toml:3");
}
