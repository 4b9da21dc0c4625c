//! Components that call components, and that call their clients back.

use super::*;

const HOPS: &str = "test:hopper/hops";

#[tokio::test]
async fn an_import_is_linked_to_a_service_of_a_host_with_no_socket() -> Result<()> {
    let host = embedded(&[]).await;
    for (name, next) in [("a", "b"), ("b", "c"), ("c", "nobody")] {
        host.bind(name, described("hopper", &link(HOPS, next))).await?;
    }
    let a: Hops = host.lookup("a").await?;
    assert_eq!(a.hop(2, None).await?, [None, Some("a".into()), Some("b".into())]);

    let error = fails(a.hop(3, None).await, ErrorKind::Trap);
    assert_eq!(kinds(&error).last(), Some(&ErrorKind::NotBound), "{error:?}");
    Ok(())
}

#[tokio::test]
async fn an_import_that_nothing_provides_is_refused_with_the_line_that_links_it() {
    let host = TestHost::start().await;
    let bound = host.run(&["bind", "a", &guests::path("hopper")]).await;
    bound.fails("codebase").says("allow.services.").says(HOPS);
}

#[tokio::test]
async fn a_link_to_another_host_gives_failures_as_values_and_outlives_its_restart() -> Result<()> {
    let (near, mut far) = (TestHost::start().await, TestHost::start().bind("counters").await);
    let policy = link("test:counters/counters", &far.url("counters"));
    near.bind_with("keeper", "keeper", &policy, &[]).await;
    let keeper: Keeper = near.lookup("keeper").await;
    assert_eq!(keeper.fetch_counter().await?, Ok(()));
    assert_eq!((keeper.bump().await?, keeper.bump().await?), (Ok(1), Ok(2)));

    far.restart().await;
    until("the link to be back", async || keeper.fetch_counter().await == Ok(Ok(()))).await;
    assert_eq!(keeper.bump().await?, Ok(1));

    far.call("counters", &["crash()"]).await.fails("trap");
    met(keeper.bump().await, ErrorKind::NoSuchObject);
    far.kill9().await;
    let unreachable = async || keeper.bump().await.unwrap().unwrap_err().starts_with("Unreachable");
    until("the host to be unreachable", unreachable).await;
    Ok(())
}

#[tokio::test]
async fn a_guest_that_drops_a_stub_frees_the_object_on_the_other_host() -> Result<()> {
    let (near, far) = (TestHost::start().await, TestHost::start().bind("counters").await);
    let policy = link("test:counters/counters", &far.url("counters"));
    near.bind_with("keeper", "keeper", &policy, &[]).await;
    let (keeper, counters): (Keeper, Counters) =
        (near.lookup("keeper").await, far.lookup("counters").await);
    assert_eq!((keeper.fetch_counter().await?, counters.live().await?), (Ok(()), 1));
    keeper.forget().await?;
    until_live(&counters, 0).await;
    Ok(())
}

#[tokio::test]
async fn a_callback_interface_links_to_nothing_by_itself() -> Result<()> {
    let host = embedded(&["keeper", "counters"]).await;
    let keeper: Keeper = host.lookup("keeper").await?;
    met(keeper.fetch_counter().await, ErrorKind::Denied);
    Ok(())
}

#[tokio::test]
async fn a_failed_callback_traps_only_a_guest_that_did_not_wrap_its_result() -> Result<()> {
    struct Refusing;

    impl RiskyServer for Refusing {
        async fn insist(&self) -> Result<u32> {
            Err(ErrorKind::Denied.error("not today"))
        }
    }

    let host = embedded(&[]).await;
    let bound = host.bind("keeper", described("keeper", "")).await?;
    assert!(matches!(&bound.warnings[..], [only] if only.contains("insist")), "{bound:?}");
    let keeper: Keeper = Client::new(listen(&host).await).lookup("keeper").await?;

    keeper.keep(&answering(async |_| Err(ErrorKind::Denied.error("not today")))).await?;
    assert_eq!(keeper.ask(0, 1).await?, Err("Denied: not today".into()));
    assert_eq!(keeper.kept().await?, 1);

    let error = keeper.insist(&Risky::export(Refusing)).await.unwrap_err();
    assert_eq!(kinds(&error), [ErrorKind::Trap, ErrorKind::Denied]);
    assert_eq!(keeper.kept().await?, 0);
    Ok(())
}

#[tokio::test]
async fn a_guest_lives_to_hear_that_a_callback_never_answered() -> Result<()> {
    let host = TestHost::start().await;
    host.bind_with("keeper", "keeper", "[limits]\ncall-time = '8s'", &[]).await;
    let (keeper, ear): (Keeper, _) = (host.lookup("keeper").await, Ear::shut());
    keeper.keep(&ear.callback()).await?;
    met(keeper.ask(0, 1).await, ErrorKind::Deadline);
    assert_eq!(keeper.kept().await?, 1);
    Ok(())
}

#[tokio::test]
async fn notifications_arrive_in_order_whatever_other_listeners_do() -> Result<()> {
    let host = TestHost::start().bind("keeper").await;
    let (stuck, ear) = (Ear::shut(), Ear::open());
    let proxy = Proxy::to(&host.address()).await;
    let (stalled, gone) = (host.client(), host.client());
    stalled.lookup::<Keeper>(&proxy.url("keeper")).await?.keep(&Ear::open().callback()).await?;
    proxy.stall_receiving_after(0);
    gone.lookup::<Keeper>("keeper").await?.keep(&Ear::open().callback()).await?;
    gone.close().await;
    let keeper: Keeper = host.lookup("keeper").await;
    keeper.keep(&stuck.callback()).await?;
    keeper.keep(&ear.callback()).await?;

    // Some go in chunks, and the small ones behind them must not overtake.
    let size = |number| if number % 100 == 0 { 200_000 } else { 1 };
    let texts = Vec::from_iter((0..1000).map(|number| format!("{number} ").repeat(size(number))));
    for batch in texts.chunks(50) {
        keeper.notify(batch, false).await?;
    }
    assert!(ear.until_heard(texts.len()).await == texts, "they came in another order");
    assert_eq!(keeper.kept().await?, 4);
    Ok(())
}

#[tokio::test]
async fn the_notifications_of_a_call_that_traps_are_not_sent() -> Result<()> {
    let host = TestHost::start().bind("keeper").await;
    let (keeper, ear): (Keeper, _) = (host.lookup("keeper").await, Ear::open());
    let callback = ear.callback();
    keeper.keep(&callback).await?;
    fails(keeper.notify(&["undone".into()], true).await, ErrorKind::Trap);
    keeper.keep(&callback).await?;
    keeper.notify(&["done".into()], false).await?;
    assert_eq!(ear.until_heard(1).await, ["done"]);
    Ok(())
}
