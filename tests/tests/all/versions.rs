//! Callers and services with different versions of one interface.

use farcall_client::{ErrorKind, Result, Stream, Stub as _};
use farcall_tests::{Shell, TestHost, checkout, embedded, guests};
use futures_util::TryStreamExt as _;

mod old {
    farcall_client::bindgen!("../examples/reminders/wit");
}

mod new {
    farcall_client::bindgen!("../examples/reminders/wit-v2");
}

/// `flow` as another caller has it: `order` has fewer fields, in another order, and one of its own.
mod other {
    farcall_client::bindgen!({ inline: "package test:flow@0.1.5; interface values {
        record order { tags: list<string>, gift: option<bool>, item: string, id: u64 }
        add: async func(b: s32, c: option<s32>, a: s32) -> s32;
        same: async func(orders: stream<order>) -> stream<order>;
    }" });
}

async fn carts(guest: &str) -> TestHost {
    let host = TestHost::start().await;
    host.bind_with("carts", guest, "allow.state = true", &[]).await;
    host
}

fn order(coupon: Option<&str>) -> new::Order {
    new::Order { product: "tea".into(), quantity: 1, coupon: coupon.map(Into::into) }
}

#[tokio::test]
async fn a_new_caller_works_with_an_old_service_while_it_leaves_the_new_field_out() {
    let host = carts("reminders").await;
    let cart: new::Cart = host.lookup("carts").await;
    assert_eq!(cart.add(&order(None)).await.unwrap().unwrap().coupon, None);
    let refused = cart.add(&order(Some("SPRING"))).await.unwrap_err();
    assert_eq!(
        (refused.kind(), refused.message().split(':').next()),
        (ErrorKind::TypeMismatch, Some("order.coupon"))
    );

    let add = |coupon| format!(r#"add({{product: "tea", quantity: 1, coupon: {coupon}}}, none)"#);
    host.call("carts", &[&add("none")]).await.shows("items: 2");
    host.call("carts", &[&add("\"SPRING\"")])
        .await
        .fails("type-mismatch")
        .says("no field `coupon`");
}

#[tokio::test]
async fn a_stored_reply_is_found_by_a_repeat_in_either_version() {
    let host = carts("reminders").await;
    let (old, new): (old::Cart, new::Cart) =
        (host.lookup("carts").await, host.lookup("carts").await);
    let by_old = async |key| {
        let order = old::Order { product: "tea".into(), quantity: 1 };
        old.add(&order).idempotency_key(key).await.unwrap().unwrap().items
    };
    let by_new = async |key, coupon| {
        new.add(&order(coupon)).idempotency_key(key).await.map(|it| it.unwrap().items)
    };
    assert_eq!(by_old("before").await, 1);
    host.run(&["rebind", "carts", &guests::path("reminders-v2")]).await.succeeds();
    assert_eq!((by_old("before").await, by_new("before", None).await), (1, Ok(1)));
    assert_eq!(
        (by_old("after").await, by_new("after", None).await, by_old("after").await),
        (2, Ok(2), 2)
    );
    assert_eq!(by_new("before", Some("SPRING")).await.unwrap_err().kind(), ErrorKind::TypeMismatch);
}

#[tokio::test]
async fn a_programs_own_object_serves_another_version() {
    struct Till;
    impl old::CartServer for Till {
        async fn add(&self, order: old::Order) -> Result<Result<old::Summary, String>> {
            Ok(Ok(old::Summary { items: order.quantity, messages: vec![order.product] }))
        }

        async fn look(&self) -> Result<Result<old::Summary, String>> {
            Ok(Err("closed".into()))
        }
    }
    let cart = new::Cart::from_reference_unchecked(old::Cart::export(Till).into());
    let summary = cart.add(&order(None)).await.unwrap().unwrap();
    assert_eq!(
        (summary.items, summary.coupon, summary.messages),
        (1, None, vec!["tea".to_owned()])
    );
    assert_eq!(cart.look().await.unwrap().unwrap_err(), "closed");
}

#[tokio::test]
async fn the_items_of_streams_are_converted_both_ways() {
    let (here, there) = (embedded(&["flow"]).await, TestHost::start().bind("flow").await);
    for flow in [here.lookup::<other::Values>("flow").await.unwrap(), there.lookup("flow").await] {
        assert_eq!(flow.add(1, None, 2).idempotency_key("k").await, Ok(3));
        assert_eq!(flow.add(1, None, 2).idempotency_key("k").await, Ok(3));
        let order =
            |id, gift| other::Order { tags: vec!["t".into()], gift, item: "tea".into(), id };
        let same = async |orders: Vec<other::Order>| {
            flow.same(Stream::new(futures_util::stream::iter(orders)))
                .await?
                .try_collect::<Vec<_>>()
                .await
        };
        let orders = Vec::from_iter((0..300).map(|id| order(id, None)));
        assert_eq!(same(orders.clone()).await, Ok(orders));
        same(vec![order(1, Some(true))]).await.unwrap_err();
    }
}

#[tokio::test]
async fn a_rebind_needs_force_exactly_where_diff_fails() {
    let host = carts("reminders-v2").await;
    let [old, new] = ["reminders", "reminders-v2"].map(guests::path);
    host.run(&["diff", &old, &new]).await.succeeds();
    host.run(&["diff", "carts", &new]).await.prints(&["no differences"]);
    let lost = "`order` no longer has the field `coupon`";
    host.run(&["diff", &new, &old]).await.exits(1).shows(lost).shows("`summary` no longer");
    host.run(&["rebind", "carts", &old]).await.fails("type-mismatch").says(lost).omits("`summary`");
    host.run(&["rebind", "carts", &old, "--force"])
        .await
        .succeeds()
        .shows(lost)
        .shows("`summary` no longer");
    host.run(&["diff", "absent.wit", &old]).await.exits(2).says("absent.wit");
}

#[tokio::test]
async fn diff_holds_callbacks_to_the_same_rules() {
    let shell = Shell::new();
    let world = |name: &str, event: &str| {
        let text = format!(
            "package a:b; interface ears {{ record event {{ {event} }} resource ear {{ heard: func(e: event); }} }}
             world w {{ use ears.{{ear}}; export join: func(ear: ear); }}"
        );
        shell.write(name, text)
    };
    let (short, long) =
        (world("short.wit", "id: u8"), world("long.wit", "id: u8, note: option<string>"));
    let grown = shell.run(&["diff", &short, &long]).await;
    grown.exits(1).shows("the callback `ear.heard`").shows("`event` has a new field `note`");
    shell.run(&["diff", &long, &short, "--json"]).await.succeeds().shows(r#""compatible":true"#);
}

#[tokio::test]
async fn a_groups_world_takes_a_component_of_an_earlier_version() {
    let host = TestHost::start().await;
    let settings =
        format!("world = {:?}\nallow.state = true", checkout("examples/reminders/wit-v2"));
    host.run(&["group", "set", "acme", &host.write("acme.toml", settings)]).await.succeeds();
    host.bind("acme/carts", "reminders", &["--group", "acme"]).await;
}

#[tokio::test]
async fn a_link_with_notify_sends_a_call_with_no_result_after_the_commit() {
    let host = TestHost::start().await;
    host.bind_with("listener", "listener", "[allow.services]\n'demo:ring/room' = 'room'", &[])
        .await;
    host.bind_with("room", "room", "[allow.services]\n'demo:ring/ears' = { to = 'listener' }", &[])
        .await;
    host.call("room", &["announce()"]).await.exits(1).says("deadlock");

    let policy = host
        .write("p.toml", "[allow.services]\n'demo:ring/ears' = { to = 'listener', notify = true }");
    host.run(&["rebind", "room", &guests::path("room"), "--policy", &policy]).await.succeeds();
    host.call("room", &["announce()"]).await.succeeds();
    host.until_prints("listener", "seen()", "7").await;
    host.run(&["status", "room"]).await.shows("notify = true");
}

#[tokio::test]
async fn a_parameter_that_moves_breaks_callers_that_give_arguments_by_position() {
    let shell = Shell::new();
    let wit = |name, params| {
        shell.write(name, format!("package a:b; world w {{ export f: func({params}); }}"))
    };
    let old = wit("old.wit", "a: u8, b: option<u8>");
    for params in ["b: option<u8>, a: u8", "a: u8, c: option<u8>, b: option<u8>"] {
        let told = shell.run(&["diff", &old, &wit("new.wit", params)]).await;
        told.exits(1).shows("its parameters have moved");
    }
    shell
        .run(&["diff", &old, &wit("new.wit", "a: u8, b: option<u8>, c: option<u8>")])
        .await
        .exits(0);
}
