//! Streams and futures in every place, from the command line and from Rust.

use farcall_client::FutureValue;

use super::*;

#[tokio::test]
async fn the_command_line_gives_and_prints_streams_and_futures_at_any_depth() {
    on_each_host(async |host| {
        bind_flow(&host, "", &[]).await;
        for (expr, lines) in [
            ("add(1, 2)", &["3"][..]),
            ("plain-add(1, 2)", &["3"]),
            ("spread(3)", &[r#"(3, 1.5, "3", some(3))"#]),
            ("count(3)", &["1", "2", "3"]),
            ("count(0)", &[]),
            ("try-count(2)", &["1", "2"]),
            ("try-count(0)", &[r#"err("nothing to count")"#]),
            ("sum([1, 2, 3])", &["6"]),
            ("sum(count(100000))", &["5000050000"]),
            ("sum(try-count(3))", &["6"]),
            (r#"same([{id: 1, item: "a", tags: ["x"]}])"#, &[r#"{id: 1, item: "a", tags: ["x"]}"#]),
            (r#"shout(shout(["a", "é"]))"#, &[r#""A""#, r#""É""#]),
            ("upper([104, 105])", &["HI"]),
            ("beats(2)", &["()", "()"]),
            (r#"later("x", 10)"#, &[r#""x""#]),
            (r#"await-value("x")"#, &[r#""x""#]),
            (r#"await-value(later("x", 10))"#, &[r#""x""#]),
            ("open-feed(3)", &[r#"{name: "feed", numbers: [1, 2, 3], total: 6}"#]),
            ("open-feed(2).numbers", &["1", "2"]),
            ("triangle(2)", &["[1]", "[1, 2]"]),
            ("sum-all([[1, 2], none, count(3)])", &["9"]),
            ("sum-tickets(tickets(4))", &["10"]),
            ("sum-tickets([ticket(2), ticket(5)])", &["7"]),
            ("ticket(7).repeat(2)", &["7", "7"]),
        ] {
            host.call("flow", &[expr]).await.prints(lines);
        }
        host.call("flow", &["--json", "shout([\"a\"])", "beats(1)"])
            .await
            .prints(&["\"A\"", "null"]);
        host.call("flow", &["let s = count(1)", "s", "s"]).await.fails("no-such-object");
        host.call("flow", &["sum(beats(1))"]).await.fails("type-mismatch").says("stream<u32>");
        host.call("flow", &["sum([1, true])"]).await.fails("type-mismatch").says("numbers[1]");
        host.call("flow", &["count-and-crash(2)"]).await.fails("trap").shows("1\n2\n");
        host.run(&["describe", "flow"]).await.shows("count: async func(to: u32) -> stream<u32>;");
    })
    .await;
}

#[tokio::test]
async fn standard_input_flows_through_a_call_as_it_comes() {
    let host = TestHost::start().bind("flow").await;
    let mut filter = host.spawn(&["call", "flow", "upper(stdin)"]);
    assert_eq!(filter.ask("one").await, "ONE");
    assert_eq!(filter.ask("two").await, "TWO");
    filter.finish().await.prints(&[]);
    host.call("flow", &["upper(stdin)", "upper(stdin)"]).await.says("standard input is taken");
}

#[tokio::test]
async fn stubs_read_and_write_streams_of_records_bytes_and_objects() {
    on_each_host(async |host| {
        let (values, _) = bind_flow(&host, "", &[]).await;
        let orders = done(done(values.orders(50)).await.into_vec()).await;
        assert!(orders.iter().map(|order| order.id).eq(0..5000));
        assert_eq!((orders[5].item.as_str(), orders[5].tags.len()), ("item 5", 2));
        let back = done(values.same(orders.clone().into())).await;
        assert_eq!(done(back.into_vec()).await, orders);

        let text = b"abcdefg".repeat(500_000);
        let upper = done(values.upper(text.clone().into())).await;
        assert!(done(upper.into_vec()).await == text.to_ascii_uppercase());

        let (writer, words) = Stream::channel();
        let mut shouts = done(values.shout(words)).await;
        for word in ["a", "b"] {
            done(writer.write(word.to_owned())).await;
            assert_eq!(shouts.next().await.unwrap().unwrap(), word.to_uppercase());
        }
        drop(writer);
        assert!(in_time("the end", shouts.next()).await.is_none());

        let tickets = done(done(values.tickets(3)).await.into_vec()).await;
        assert_eq!(done(tickets[2].number()).await, 3);
        assert_eq!(done(values.sum_tickets(tickets.into())).await, 6);
        let value = FutureValue::from("now".to_owned());
        assert_eq!(done(values.await_value(value)).await, "now");
    })
    .await;
}

#[tokio::test]
async fn a_blocking_stub_reads_a_stream_as_an_iterator() {
    let host = TestHost::start().bind("flow").await;
    let url = host.url("flow");
    let read = tokio::task::spawn_blocking(move || {
        let values: ValuesBlocking = farcall_client::blocking::lookup(&url)?;
        values.count(3)?.blocking().collect::<Result<Vec<_>, _>>()
    });
    assert_eq!(read.await.unwrap().unwrap(), [1, 2, 3]);
}

#[tokio::test]
async fn a_reader_that_stalls_stops_its_writer_and_nothing_else_on_the_connection() {
    let host = TestHost::start().await;
    let (values, _) = bind_flow(&host, "", &[]).await;
    let mut stalled = done(values.zeros(1 << 40)).await;
    stalled.next_batch().await.unwrap().unwrap();
    let before = host.rss();
    let other = done(values.zeros(64 << 20)).await;
    assert_eq!(done(other.into_vec()).await.len(), 64 << 20);
    assert!(host.rss() < before + (32 << 20));
    stalled.next_batch().await.unwrap().unwrap();
}

#[tokio::test]
async fn items_that_take_long_to_make_leave_as_they_come() {
    let host = TestHost::start().await;
    let (_, waits) = bind_flow(&host, "limits.call-time = '1s'", &[]).await;
    assert_eq!(done(done(waits.computed_ticks(15, 100)).await.into_vec()).await.len(), 15);
}

#[tokio::test]
async fn every_mode_serves_streams_and_after_a_restart_too() {
    let mut host = TestHost::start().await;
    let modes = ["single", "pool", "per-call", "per-key"];
    for mode in modes {
        host.bind(mode, "flow", &["--mode", mode]).await;
    }
    host.restart().await;
    for mode in modes {
        let target = if mode == "per-key" { "per-key?key=k" } else { mode };
        host.call(target, &["sum(count(4))", r#"shout(["a"])"#]).await.prints(&["10", r#""A""#]);
    }
}

#[tokio::test]
async fn each_call_keeps_its_own_caller_while_it_waits() {
    on_each_host(async |host| {
        let (_, operator) = bind_flow(&host, "", &[]).await;
        let mut options = host.client_options();
        options.token = None;
        let stranger: Waits = done(Client::new(options).lookup("flow")).await;
        let both = [&operator, &stranger].repeat(5);
        let callers = join_all(both.iter().map(|it| done(it.caller_after_sleep()))).await;
        assert!(callers.chunks(2).all(|pair| pair == [Some("operator".to_owned()), None]));
    })
    .await;
}

#[tokio::test]
async fn a_group_runs_async_components_only_if_its_settings_say_so() {
    let host = TestHost::start().config("[group.no]\n[group.yes]\nasync = true").await;
    let bind = ["bind", "no/flow", &guests::path("flow"), "--group", "no"];
    host.run(&bind).await.fails("denied").says("async = true");
    host.bind("yes/flow", "flow", &["--group", "yes"]).await;
    host.call("yes/flow", &["count(1)"]).await.prints(&["1"]);
}
