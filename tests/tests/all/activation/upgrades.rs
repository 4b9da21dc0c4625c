//! `rebind` and `rollback`.

use super::*;

/// `count` must go on across instances in this mode.
async fn check_upgrade_under_load(mode: &str, count: fn(&Sleeper) -> Pending<u64>) {
    let (host, mut sleeper) = host_with(&["--mode", mode]).await;
    if mode == "per-key" {
        sleeper = sleeper.key("k");
    }
    let load = Load::start(&sleeper, count);
    for edition in ["1", "2", "3"] {
        load.advance().await;
        rebind(&host, &["--set", &format!("EDITION={edition}")]).await.succeeds();
        assert_eq!(sleeper.edition().await.unwrap(), edition);
    }
    rebind(&host, &["--set", "REFUSE=no"]).await.fails("codebase");
    host.run(&["rollback", "s"]).await.succeeds();
    assert_eq!(sleeper.edition().await.unwrap(), "2");
    load.finish().await;
}

#[tokio::test]
async fn a_single_service_loses_no_call_to_an_upgrade() {
    check_upgrade_under_load("single", Sleeper::bump).await;
}

#[tokio::test]
async fn a_keyed_service_loses_no_call_to_an_upgrade() {
    check_upgrade_under_load("per-key", Sleeper::bump).await;
}

#[tokio::test]
async fn a_pool_loses_no_call_to_an_upgrade() {
    check_upgrade_under_load("pool", Sleeper::add).await;
}

#[tokio::test]
async fn a_per_call_service_loses_no_call_to_an_upgrade() {
    check_upgrade_under_load("per-call", Sleeper::add).await;
}

#[tokio::test]
async fn a_running_call_ends_on_the_old_code_and_a_queued_one_runs_on_the_new() -> Result<()> {
    let (host, sleeper) = host_with(&["--set", "EDITION=old"]).await;
    let (barrier, gate) = Barrier::shut();
    let ticket = sleeper.new_ticket().await?;
    let (running, queued) = (sleeper.wait(&gate).start(), sleeper.edition().start());
    barrier.until_reached().await;
    rebind(&host, &["--set", "EDITION=new"]).await.succeeds();
    barrier.open();
    assert_eq!((running.await?, &*queued.await?, sleeper.bump().await?), (1, "new", 2));
    fails(ticket.number().await, ErrorKind::NoSuchObject);
    Ok(())
}

#[tokio::test]
async fn the_old_code_keeps_serving_if_the_new_cannot_activate() -> Result<()> {
    let (mut host, sleeper) = host_with(&[]).await;
    let ticket = sleeper.new_ticket().await?;
    let refused = rebind(&host, &["--set", "REFUSE=not today"]).await;
    refused.fails("codebase").says("the old keeps serving").says("not today");
    assert_eq!((ticket.number().await?, sleeper.add().await?), (1, 1));
    host.run(&["rollback", "s"]).await.fails("not-bound").says("never been rebound");

    host.restart().await;
    host.call("s", &["add()", "life()"]).await.prints(&["2", "2"]);
    Ok(())
}

#[tokio::test]
async fn a_rehearsal_that_succeeds_leaves_no_writes_either() -> Result<()> {
    let (host, sleeper) = host_with(&[]).await;
    rebind(&host, &["--set", "EDITION=new"]).await.succeeds();
    host.until_logged("awake [new]").await;
    assert_eq!(sleeper.life().await?, 1);
    Ok(())
}

#[tokio::test]
async fn rebind_shows_the_differences_and_refuses_a_break_without_force() {
    let host = TestHost::start().await;
    let rebind = async |functions: &[(&str, &str)], options: &[&str]| {
        let file = host.write("guest.wat", sevens(functions));
        host.run(&[&["rebind", "s", &file], options].concat()).await
    };
    rebind(&[("a", "u32")], &[]).await.succeeds();
    let url = host.reference("s").await;
    rebind(&[("a", "u32"), ("b", "u32")], &[]).await.succeeds().shows("`b` is new").omits("`a`");

    let refused = rebind(&[("b", "s32")], &[]).await;
    refused
        .fails("type-mismatch")
        .says("`a` is missing")
        .says("was u32, and is now s32")
        .says("--force");
    host.call(&url, &["a()", "b()"]).await.prints(&["7", "7"]);

    rebind(&[("b", "s32")], &["--force"]).await.succeeds().shows("`a` is missing");
    host.call(&url, &["a()"]).await.fails("no-such-function");
    host.run(&["rollback", "s"]).await.succeeds().shows("`a` is new");
    host.call(&url, &["a()"]).await.prints(&["7"]);
}

#[tokio::test]
async fn a_change_to_or_from_per_key_is_a_break() -> Result<()> {
    let (host, sleeper) = host_with(&[]).await;
    let (barrier, gate) = Barrier::shut();
    sleeper.add().await?;
    let (running, queued) = (sleeper.wait(&gate).start(), sleeper.add().start());
    barrier.until_reached().await;
    rebind(&host, PER_KEY).await.fails("type-mismatch").says("calls without a key fail");
    rebind(&host, &["--mode", "per-key", "--force"]).await.succeeds();
    barrier.open();
    assert_eq!((running.await?, sleeper.key("").add().await?), (1, 1));
    fails(queued.await, ErrorKind::NoSuchObject);

    rebind(&host, &["--mode", "pool"]).await.fails("type-mismatch").says("calls with a key fail");
    host.run(&["rollback", "s"]).await.succeeds();
    assert_eq!(sleeper.add().await?, 2);
    Ok(())
}

#[tokio::test]
async fn a_second_rollback_undoes_the_first_also_across_a_restart() {
    let (mut host, _) = host_with(&["--set", "EDITION=1"]).await;
    for edition in ["EDITION=2", "EDITION=3"] {
        rebind(&host, &["--set", edition]).await.succeeds();
    }
    host.stranger().run(&["rollback", "s"]).await.fails("denied");
    for (count, edition) in [("1", "\"2\""), ("2", "\"3\""), ("3", "\"2\"")] {
        host.run(&["rollback", "s"]).await.succeeds();
        host.call("s", &["edition()"]).await.prints(&[edition]);
        host.restart().await;
        host.call("s", &["add()", "edition()"]).await.prints(&[count, edition]);
    }
}

/// A component whose functions, each with a name and a result type, return 7.
fn sevens(functions: &[(&str, &str)]) -> String {
    let lift = |(name, ty): &(&str, &str)| {
        format!("(func (export {name:?}) (result {ty}) (canon lift (core func $it \"seven\")))")
    };
    format!(
        "(component
           (core module $it (func (export \"seven\") (result i32) (i32.const 7)))
           (core instance $it (instantiate $it))
           {})",
        String::from_iter(functions.iter().map(lift))
    )
}
