//! An object is freed when its last holder drops it or vanishes, and not before.

use farcall_client::hosting::prelude::*;

use super::*;

#[tokio::test]
async fn an_object_lives_until_its_last_holder_drops_it() -> Result<()> {
    let host = embedded(&["counters"]).await;
    let options = listen(&host).await;
    let (first, second) = (Client::new(options.clone()), Client::new(options));
    let counters: Counters = first.lookup("counters").await?;
    let counter = counters.new_counter(1).await?;
    let shared: Counter = second.lookup(&counter.to_string()).await?;

    drop(counter);
    assert_eq!((counters.live().await?, shared.increment().await?), (1, 2));
    drop(shared);
    until_live(&counters, 0).await;

    drop(counters);
    for end in [&first, &second, host.client()] {
        until_leases(end, (0, 0)).await;
    }
    Ok(())
}

#[tokio::test]
async fn a_killed_client_loses_its_objects_and_a_quiet_one_does_not() -> Result<()> {
    let host = TestHost::start().lease(SHORT_LEASE).bind("counters").await;
    let (mut quiet, mut killed) = (host.caller("counters"), host.caller("counters"));
    for caller in [&mut quiet, &mut killed] {
        caller.tell("let c = counter(5)").await;
        assert_eq!(caller.ask("c.get()").await, "5");
    }
    killed.kill9().await;
    host.until_prints("counters", "live()", "1").await;
    assert_eq!(quiet.ask("c.increment()").await, "6");
    Ok(())
}

#[tokio::test]
async fn a_client_that_falls_silent_loses_its_objects() -> Result<()> {
    let host = TestHost::start().lease(SHORT_LEASE).bind("counters").await;
    let proxy = Proxy::to(&host.address()).await;
    let counters: Counters = host.lookup(&proxy.url("counters")).await;
    let counter = counters.new_counter(1).await?;
    proxy.refuse(true);
    proxy.stall_sending_after(0);
    host.until_prints("counters", "live()", "0").await;

    proxy.cut();
    proxy.resume();
    proxy.refuse(false);
    until_live(&counters, 0).await;
    fails(counter.get().await, ErrorKind::NoSuchObject);
    Ok(())
}

#[tokio::test]
async fn a_client_that_reconnects_in_time_keeps_what_it_holds_and_what_it_lent() -> Result<()> {
    let host = TestHost::start().lease("10m").bind("counters").bind("keeper").await;
    let (proxy, client, ear) = (Proxy::to(&host.address()).await, host.client(), Ear::open());
    let counters: Counters = client.lookup(&proxy.url("counters")).await?;
    let keeper: Keeper = client.lookup(&proxy.url("keeper")).await?;
    let (kept, dropped) = (counters.new_counter(1).await?, counters.new_counter(1).await?);
    keeper.keep(&ear.callback()).await?;

    // This release is lost with the connection.
    proxy.stall_sending_after(0);
    drop(dropped);
    proxy.cut();
    until("the client to reconnect by itself", async || proxy.connections() > 1).await;
    proxy.resume();

    until_live(&counters, 1).await;
    assert_eq!((kept.increment().await?, keeper.ask(0, 4).await?), (2, Ok(8)));
    drop(kept);
    keeper.forget().await?;
    until_live(&counters, 0).await;
    ear.until_freed().await;
    Ok(())
}

#[tokio::test]
async fn a_reply_that_is_lost_with_its_connection_leaks_nothing() -> Result<()> {
    let host = TestHost::start().lease("10m").bind("counters").await;
    let proxy = Proxy::to(&host.address()).await;
    let counters: Counters = host.lookup(&proxy.url("counters")).await;
    proxy.stall_receiving_after(0);
    let lost = counters.many(&[1, 2, 3]).start();
    host.until_prints("counters", "live()", "3").await;

    proxy.cut();
    fails(lost.await, ErrorKind::UnknownOutcome);
    proxy.resume();
    until_live(&counters, 0).await;
    Ok(())
}

#[tokio::test]
async fn the_result_of_an_abandoned_call_is_freed() -> Result<()> {
    let host = TestHost::start().bind("counters").await;
    let (proxy, client) = (Proxy::to(&host.address()).await, host.client());
    let counters: Counters = client.lookup(&proxy.url("counters")).await?;
    proxy.stall_receiving_after(0);
    tokio::select! {
        outcome = counters.many(&[1, 2, 3]) => panic!("{outcome:?} got past the proxy"),
        () = host.until_prints("counters", "live()", "3") => {}
    }
    proxy.resume();
    until_live(&counters, 0).await;

    fails(counters.many(&[0; 100]).result_limit(10).await, ErrorKind::Limit);
    until_live(&counters, 0).await;
    assert_eq!(client.leases(), (0, 1));
    Ok(())
}

#[tokio::test]
async fn the_arguments_of_calls_that_fail_are_freed() -> Result<()> {
    let host = embedded(&[]).await;
    host.bind("keeper", described("keeper", "[limits]\nqueue = 1\ncall-time = '60s'")).await?;
    let client = Client::new(listen(&host).await);
    let (keeper, gate, ear): (Keeper, _, _) =
        (client.lookup("keeper").await?, Ear::shut(), Ear::open());

    let running = keeper.ask_lent(&gate.callback(), 1).start();
    gate.until_heard(1).await;
    let mut queued = keeper.keep(&ear.callback());
    assert!(futures_util::FutureExt::now_or_never(&mut queued).is_none());
    fails(keeper.keep(&ear.callback()).await, ErrorKind::Overloaded);
    drop(queued);
    ear.until_freed().await;
    gate.release();
    assert_eq!((running.await?, keeper.kept().await?), (Ok(2), 0));

    // A callback is no `risky`, and a trap drops what the instance kept.
    let mistyped = Risky::from_reference_unchecked(ear.callback().into());
    fails(keeper.insist(&mistyped).await, ErrorKind::TypeMismatch);
    keeper.keep(&ear.callback()).await?;
    fails(keeper.notify(&[], true).await, ErrorKind::Trap);

    drop((mistyped, keeper));
    for native in [&ear, &gate] {
        native.until_freed().await;
    }
    until_leases(&client, (0, 0)).await;
    until_leases(host.client(), (0, 0)).await;
    Ok(())
}

#[tokio::test]
async fn a_guest_hears_of_connections_and_of_its_last_reference() -> Result<()> {
    let (host, ear) = (embedded(&["keeper"]).await, Ear::open());
    let options = listen(&host).await;
    host.lookup::<Keeper>("keeper").await?.watch(&ear.callback()).await?;
    assert_eq!(ear.until_heard(1).await, ["unreferenced"]);

    let (first, second) = (Client::new(options.clone()), Client::new(options));
    let stubs: [Keeper; 2] = [first.lookup("keeper").await?, second.lookup("keeper").await?];
    let one = stubs[0].look().await?.connection.unwrap();
    let two = stubs[1].look().await?.connection.unwrap();
    stubs[0].look().await?;
    first.close().await;
    let expected =
        [format!("connected {one}"), format!("connected {two}"), format!("disconnected {one}")];
    assert_eq!(ear.until_heard(4).await[1..], expected);

    drop(stubs);
    assert_eq!(ear.until_heard(5).await[4], "unreferenced");
    Ok(())
}

#[tokio::test]
async fn only_the_host_calls_lifecycle() {
    let host = TestHost::start().bind("keeper").await;
    host.call("keeper", &["unreferenced()"]).await.fails("no-such-function");
}
