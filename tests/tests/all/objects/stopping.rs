//! A host that stops lets the calls of its running calls wait their turn.

use std::time::Duration;

use super::{deadlock::hopper, *};

#[tokio::test]
async fn a_running_calls_nested_call_keeps_its_place_while_the_host_stops() -> Result<()> {
    let (host, at_a, at_b) = (embedded(&[]).await, Ear::shut(), Ear::shut());
    let (a, b) = (hopper(&host, "a", "b").await?, hopper(&host, "b", "a").await?);
    let busy = b.hop(0, Some(&Gate::export(at_b.clone()))).start();
    let outer = a.hop(1, Some(&Gate::export(at_a.clone()))).start();
    at_a.until_heard(1).await;
    at_b.until_heard(1).await;
    let queued = b.hop(0, None).start();

    let calls = async {
        fails(queued.await, ErrorKind::Unreachable);
        at_a.release();
        let mut outer = Box::pin(outer.into_future());
        let early = tokio::time::timeout(Duration::from_millis(200), &mut outer).await;
        assert!(early.is_err(), "the nested call did not wait: {early:?}");
        at_b.release();
        busy.await?;
        outer.await
    };
    assert_eq!(tokio::join!(host.shutdown(), calls).1?.len(), 2);
    Ok(())
}
