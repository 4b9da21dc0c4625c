//! Objects by value: who may open them, and at whose cost.

use farcall_client::{Digest, Parcel, hosting::prelude::*};
use farcall_tests::WebServer;

use super::*;

/// The time is for compiling a parcel's code on a busy machine.
const FROM_CALLER: &str = "[allow]\ncode = ['caller']\n[limits]\ncall-time = '100s'\n";

#[tokio::test]
async fn a_parcel_runs_where_it_is_sent_and_outlives_its_sender() -> Result<()> {
    let host = TestHost::start().await;
    host.bind_with("keeper", "keeper", FROM_CALLER, &[]).await;
    let sender = host.client();
    let (keeper, job): (Keeper, _) =
        (sender.lookup("keeper").await?, jobs().make(Act::Add, 10).await?);
    keeper.keep(&job).await?;
    keeper.keep(&job).await?;
    assert_eq!(keeper.ask(0, 1).await?, Ok(11));
    sender.close().await;

    // Each copy is an object of its own, and the code is there by now.
    host.call("keeper", &["ask(0, 1)", "ask(1, 5)"]).await.prints(&["ok(12)", "ok(15)"]);
    fails(job.ask(1).await, ErrorKind::Denied);
    Ok(())
}

#[tokio::test]
async fn a_parcel_is_refused_by_default_before_its_code_is_asked_for() -> Result<()> {
    let host = TestHost::start().bind("keeper").await;
    let (proxy, web) = (Proxy::to(&host.address()).await, WebServer::start().await);
    let keeper: Keeper = host.lookup(&proxy.url("keeper")).await;
    let code = guests::bytes("job");
    let at_url: Jobs = Parcel::factory_at([web.put("/job.wasm", &code)], Digest::of(&code));

    for factory in [jobs(), at_url] {
        let job = factory.make(Act::Add, 0).await?;
        // This guest can hear of a failure, so it takes the parcel and is refused at first use.
        let place = keeper.keep(&job).await?;
        met(keeper.ask(place, 1).await, ErrorKind::Denied);
    }
    assert!(web.requests().is_empty() && proxy.sent().len() < code.len());
    Ok(())
}

#[tokio::test]
async fn a_parcel_whose_refusal_would_trap_the_guest_never_reaches_it() {
    let host = TestHost::start().bind("engine").await;
    let make = format!("let t = parcel({:?}).make(5)", guests::path("pi"));
    host.call("engine", &[&make, "run(t)"]).await.fails("denied").says("code = [\"caller\"]");
    assert!(!host.log().contains("failed in"), "{}", host.log());
}

#[tokio::test]
async fn code_is_fetched_once_and_only_from_an_allowed_url() -> Result<()> {
    let (host, web) = (TestHost::start().await, WebServer::start().await);
    host.bind_with("keeper", "keeper", &FROM_CALLER.replace("caller", &web.url("/good/")), &[])
        .await;
    let keeper: Keeper = host.lookup("keeper").await;
    let code = guests::bytes("job");
    let (good, bad) = (web.put("/good/job.wasm", &code), web.put("/bad/job.wasm", &code));
    let moved = web.answer("/good/moved.wasm", farcall_tests::Response::redirect(&bad));
    let ask = async |urls: &[&str], digest| {
        let job =
            Parcel::factory_at::<Jobs>(urls.iter().copied(), digest).make(Act::Add, 1).await?;
        keeper.ask_lent(&job, 1).await
    };

    met(ask(&[&moved], Digest::of(&code)).await, ErrorKind::Denied);
    for _ in 0..2 {
        assert_eq!(ask(&[&bad, &good], Digest::of(&code)).await?, Ok(2));
    }
    met(ask(&[&bad], Digest::of(&code)).await, ErrorKind::Denied);
    met(
        ask(&[&format!("file://{}", guests::path("job"))], Digest::of(&code)).await,
        ErrorKind::Denied,
    );
    assert_eq!(web.targets(), ["/good/moved.wasm", "/good/job.wasm"]);

    met(ask(&[&good], Digest::of(b"other code")).await, ErrorKind::Codebase);
    met(keeper.ask_lent(&jobs().make(Act::Add, 1).await?, 1).await, ErrorKind::Denied);
    Ok(())
}

#[tokio::test]
async fn a_parcel_is_stored_and_passed_on_unopened() -> Result<()> {
    let (depot, opener) = (TestHost::start().bind("keeper").await, TestHost::start().await);
    opener.bind_with("keeper", "keeper", FROM_CALLER, &[]).await;
    let job = jobs().make(Act::Add, 10).await?;
    depot.lookup::<Keeper>("keeper").await.keep(&job).await?;

    let passed = depot.lookup::<Keeper>("keeper").await.give().await?.unwrap();
    assert!(passed == job && passed.reference().as_parcel().is_some());
    let keeper: Keeper = opener.lookup("keeper").await;
    keeper.keep(&passed).await?;
    assert_eq!(keeper.ask(0, 1).await?, Ok(11));

    // What leaves is the parcel, and not the object that it became.
    let again = keeper.give().await?.unwrap();
    assert_eq!(keeper.ask_lent(&again, 1).await?, Ok(11));
    Ok(())
}

#[tokio::test]
async fn parcels_are_equal_by_code_function_and_arguments() -> Result<()> {
    let at = |code: &[u8]| Parcel::factory_at::<Jobs>(["https://example.com/a"], Digest::of(code));
    let job = jobs().make(Act::Add, 1).await?;
    assert_eq!(job, at(&guests::bytes("job")).make(Act::Add, 1).await?);
    assert_ne!(job, at(b"other code").make(Act::Add, 1).await?);
    assert_ne!(job, jobs().make(Act::Add, 2).await?);

    let counters: Counters = Parcel::factory(guests::bytes("counters"));
    assert_ne!(counters.counter_zero().await?, counters.new_counter(0).await?);
    fails(counters.live().await, ErrorKind::TypeMismatch);
    Ok(())
}

#[tokio::test]
async fn a_parcel_that_traps_takes_only_its_own_sandbox() -> Result<()> {
    let host = embedded(&[]).await;
    let keeper: Keeper =
        host.load(described("keeper", FROM_CALLER)).await?.reference.cast().await?;
    for act in [Act::Add, Act::Trap] {
        keeper.keep(&jobs().make(act, 0).await?).await?;
    }
    assert_eq!(keeper.ask(0, 1).await?, Ok(1));
    met(keeper.ask(1, 1).await, ErrorKind::Trap);
    met(keeper.ask(1, 1).await, ErrorKind::NoSuchObject);
    assert_eq!(keeper.ask(0, 1).await?, Ok(2));
    Ok(())
}

#[tokio::test]
async fn parcels_share_three_quarters_of_their_openers_memory() -> Result<()> {
    let host = embedded(&[]).await;
    let descriptor = described("keeper", &format!("{FROM_CALLER}memory = '64MiB'"));
    let keeper: Keeper = host.load(descriptor).await?.reference.cast().await?;
    let hoarder = jobs().make(Act::Hoard, 0).await?;
    keeper.keep(&hoarder).await?;
    assert_eq!(keeper.ask(0, 26).await?, Ok(26));
    met(keeper.ask_lent(&hoarder, 26).await, ErrorKind::Limit);
    assert_eq!(keeper.ask(0, 1).await?, Ok(27));

    keeper.forget().await?;
    let fits = async || keeper.ask_lent(&hoarder, 40).await == Ok(Ok(40));
    until("the memory to come back", fits).await;
    Ok(())
}

#[tokio::test]
async fn a_parcel_that_spins_is_stopped_within_its_openers_time() -> Result<()> {
    let host = embedded(&[]).await;
    let descriptor = described("keeper", &FROM_CALLER.replace("100s", "8s"));
    let keeper: Keeper = host.load(descriptor).await?.reference.cast().await?;
    let job = jobs().make(Act::Add, 0).await?;
    until("the code to be compiled", async || keeper.ask_lent(&job, 1).await == Ok(Ok(1))).await;

    keeper.keep(&jobs().make(Act::Spin, 0).await?).await?;
    let failure = keeper.ask(0, 1).await?.unwrap_err();
    assert!(failure.starts_with("Limit") || failure.starts_with("Deadline"), "{failure}");
    met(keeper.ask(0, 1).await, ErrorKind::NoSuchObject);
    Ok(())
}

#[tokio::test]
async fn a_host_ships_linked_code_only_to_a_client_that_allows_it() -> Result<()> {
    let mut host = TestHost::start().await;
    let policy = format!(
        "[allow.services]\n'test:counters/counters' = {{ codebase = {:?} }}",
        guests::path("counters")
    );
    host.bind_with("keeper", "keeper", &policy, &[]).await;
    let (options, sandbox) = (host.client_options(), embedded(&[]).await);
    let fetch = async |client: Client| {
        let keeper: Keeper = client.lookup("keeper").await?;
        assert_eq!((keeper.fetch_counter().await?, keeper.bump().await?), (Ok(()), Ok(1)));
        keeper.give_counter().await.map(Option::unwrap)
    };

    for client in [host.client(), sandbox.client_with(Policy::default(), options.clone())?] {
        fails(fetch(client).await?.get().await, ErrorKind::Denied);
    }
    let counter = fetch(sandbox.client_with(Policy::parse(FROM_CALLER).unwrap(), options)?).await?;
    assert_eq!(counter.increment().await?, 1);
    host.kill9().await;
    assert_eq!(counter.increment().await?, 2);
    Ok(())
}

#[tokio::test]
async fn a_parcel_holds_the_references_among_its_arguments_and_no_longer_than_it_lives()
-> Result<()> {
    mod atlas {
        farcall_client::bindgen!({ path: "../examples/proxy/wit", world: "front" });
    }
    let host = TestHost::start().bind("atlas-store").await;
    let policy = format!(
        "{}\n'example:atlas/caches' = {{ codebase = {:?} }}",
        link("example:atlas/store", "atlas-store"),
        guests::path("atlas-cache")
    );
    host.bind_with("atlas", "atlas", &policy, &[]).await;
    let sandbox = embedded(&[]).await;
    let client = sandbox.client_with(Policy::parse(FROM_CALLER).unwrap(), host.client_options())?;

    // The references are to the store's source, and to the object that hands out the code.
    let gazetteer = client.lookup::<atlas::Atlas>("atlas").await?.connect().await?;
    assert_eq!(client.leases(), (0, 2));
    assert_eq!(gazetteer.capital("Kenya").await?.as_deref(), Some("Nairobi"));
    drop(gazetteer);
    until_leases(&client, (0, 0)).await;
    Ok(())
}

#[tokio::test]
async fn a_parcel_that_is_done_with_leaves_no_lease_behind() -> Result<()> {
    let host = TestHost::start().bind("keeper").await;
    host.bind_with("opener", "keeper", FROM_CALLER, &[]).await;
    let client = host.client();
    for name in ["keeper", "opener"] {
        let keeper: Keeper = client.lookup(name).await?;
        for factory in [jobs(), Parcel::factory(b"not a component".as_slice())] {
            for act in [Act::Add, Act::Trap] {
                let _ = keeper.ask_lent(&factory.make(act, 0).await?, 1).await?;
            }
        }
    }
    until_leases(&client, (0, 0)).await;
    Ok(())
}

#[tokio::test]
async fn a_parcel_makes_the_host_dial_no_other_host() -> Result<()> {
    let (host, other) = (TestHost::start().await, TestHost::start().await);
    host.bind_with("keeper", "keeper", FROM_CALLER, &[]).await;
    other.run(&["publish", &guests::path("job"), &other.url("")]).await.succeeds();
    let (proxy, digest) = (Proxy::to(&other.address()).await, guests::digest("job"));
    let factory: Jobs = Parcel::factory_at([proxy.url(&digest)], digest.parse()?);
    let job = factory.make(Act::Add, 1).await?;
    met(host.lookup::<Keeper>("keeper").await.ask_lent(&job, 1).await, ErrorKind::Denied);
    assert_eq!(proxy.connections(), 0);

    host.bind_with("allowed", "keeper", &FROM_CALLER.replace("caller", &proxy.url("")), &[]).await;
    assert_eq!(host.lookup::<Keeper>("allowed").await.ask_lent(&job, 1).await?, Ok(2));
    Ok(())
}

fn jobs() -> Jobs {
    Parcel::factory(guests::bytes("job"))
}
