//! A call that would wait for ever fails at once. One that would only wait does not.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use farcall_runtime::Mode;

use super::*;

#[tokio::test]
async fn a_service_that_calls_itself_deadlocks() -> Result<()> {
    let host = embedded(&[]).await;
    let a = hopper(&host, "a", "a").await?;
    assert_deadlock(a.hop(1, None).await);
    assert_eq!(a.hop(0, None).await?, [None]);
    Ok(())
}

#[tokio::test]
async fn a_ring_of_two_services_deadlocks_only_when_it_closes() -> Result<()> {
    let host = embedded(&[]).await;
    let (a, _) = (hopper(&host, "a", "b").await?, hopper(&host, "b", "a").await?);
    assert_deadlock(a.hop(2, None).await);
    assert_eq!(a.hop(1, None).await?.len(), 2);
    Ok(())
}

#[tokio::test]
async fn a_ring_across_hosts_deadlocks() -> Result<()> {
    let (here, there) = (TestHost::start().await, TestHost::start().await);
    here.bind_with("a", "hopper", &linked_to(&there.url("b")), &[]).await;
    there.bind_with("b", "hopper", &linked_to(&here.url("a")), &[]).await;
    let a: Hops = here.lookup("a").await;
    assert_deadlock(a.hop(2, None).await);
    // The name of a service means nothing on another host.
    assert_eq!(a.hop(1, None).await?, [None, None]);
    Ok(())
}

#[tokio::test]
async fn a_callback_that_calls_its_caller_deadlocks_on_any_connection() -> Result<()> {
    let host = TestHost::start().bind("keeper").await;
    let keeper: Keeper = host.lookup("keeper").await;
    for back in [keeper.clone(), host.lookup("keeper").await] {
        let callback = answering(move |_| {
            let call = back.kept();
            async { Ok(u32::from(call.await.is_err_and(|it| it.kind() == ErrorKind::Deadlock))) }
        });
        assert_eq!(keeper.ask_lent(&callback, 0).await?, Ok(1));
    }
    Ok(())
}

#[tokio::test]
async fn of_two_chains_that_wait_for_each_other_one_fails() -> Result<()> {
    let (host, ear) = (embedded(&[]).await, Ear::shut());
    let (a, b) = (hopper(&host, "a", "b").await?, hopper(&host, "b", "a").await?);
    let gate = Gate::export(ear.clone());
    let (from_a, from_b) = (a.hop(1, Some(&gate)).start(), b.hop(1, Some(&gate)).start());
    ear.until_heard(2).await;
    ear.release();

    let mut outcomes = [from_a.await, from_b.await];
    outcomes.sort_by_key(Result::is_ok);
    let [loser, winner] = outcomes;
    assert_deadlock(loser);
    assert_eq!(winner?.len(), 2);
    Ok(())
}

#[tokio::test]
async fn a_chain_waits_for_a_service_that_is_only_busy() -> Result<()> {
    let (mut options, from_guests) = (host_options(), Arc::new(AtomicUsize::new(0)));
    let count = from_guests.clone();
    options.connections.intercept_incoming(move |call, next| {
        let is_hop = call.signature.to_string().contains("hop");
        count.fetch_add(usize::from(is_hop && call.caller().service().is_some()), SeqCst);
        next.run(call)
    });
    let (host, ear) = (embedded_with(options, &[]).await, Ear::shut());
    let (a, b) = (hopper(&host, "a", "b").await?, hopper(&host, "b", "a").await?);
    let busy = b.hop(0, Some(&Gate::export(ear.clone()))).start();
    ear.until_heard(1).await;
    let chain = a.hop(1, None).start();
    until("the chain to reach the busy service", async || from_guests.load(SeqCst) == 1).await;

    ear.release();
    assert_eq!((busy.await?.len(), chain.await?.len()), (1, 2));
    Ok(())
}

#[tokio::test]
async fn a_pool_deadlocks_only_when_the_chain_holds_every_instance() -> Result<()> {
    let host = embedded(&[]).await;
    for (name, mode) in [("pool", Mode::Pool), ("per-call", Mode::PerCall)] {
        host.bind(name, described("hopper", &linked_to(name)).mode(mode).instances(3)).await?;
        let service: Hops = host.lookup(name).await?;
        assert_eq!(service.hop(2, None).await?.len(), 3);
        assert_deadlock(service.hop(3, None).await);
    }
    Ok(())
}

pub(super) async fn hopper(host: &Host, name: &str, next: &str) -> Result<Hops> {
    host.bind(name, described("hopper", &linked_to(next))).await?.reference.cast().await
}

fn linked_to(next: &str) -> String {
    link("test:hopper/hops", next) + "\n[limits]\ncall-time = '60s'"
}

#[track_caller]
fn assert_deadlock<T: Debug>(outcome: Result<T>) {
    let error = fails(outcome, ErrorKind::Trap);
    assert_eq!(kinds(&error).last(), Some(&ErrorKind::Deadlock), "{error:?}");
}
