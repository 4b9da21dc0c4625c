//! The example `reminders`, run as its README says.

use farcall_tests::{Process, checkout, guests, set_clock};

use super::*;

#[tokio::test]
async fn carts_remind_expire_and_gain_a_coupon_under_an_old_client() {
    let Some(setup) = TestHost::start().with_movable_clock() else { return };
    let mut host = setup.await;
    let policy = checkout("examples/reminders/policy.toml");
    host.bind("carts", "reminders", &["--mode", "per-key", "--policy", &policy]).await;
    let old_client = async |product: &str| {
        let mut client = host.command(env!("CARGO_BIN_EXE_reminders-client"));
        Process::spawn(client.args(["carts?key=ada", product])).finish().await
    };
    old_client("tea").await.prints(&["the cart holds 1"]);
    host.run(&["alarms", "carts"]).await.shows("ada  remind").shows("ada  expire");

    let [old, new] = ["wit", "wit-v2"].map(|it| checkout(&format!("examples/reminders/{it}")));
    host.run(&["diff", &old, &new]).await.succeeds().shows("`order` has a new field `coupon`");
    let rebound = host.run(&["rebind", "carts", &guests::path("reminders-v2")]).await;
    rebound
        .succeeds()
        .shows("`order` has a new field `coupon`")
        .shows("`summary` has a new field `coupon`");
    old_client("jam").await.prints(&["the cart holds 2"]);
    let add = r#"add({product: "bun", quantity: 1, coupon: "SPRING"})"#;
    host.call("carts?key=ada", &[add]).await.shows(r#"some("SPRING")"#);

    for (later, left, message) in
        [("+2h", 1, "you left bun in your cart"), ("+8d", 0, "your cart has expired")]
    {
        set_clock(&host, later);
        host.restart().await;
        until("the alarm", async || listed(&host, "carts").await.len() == left).await;
        host.call("carts?key=ada", &["look()"]).await.shows(message);
    }
}
