//! Streams through a host that does not own their service.

use super::{Cluster, LONG, STATE};
use crate::{
    concurrency::{failure_of, ticking},
    fixtures::flow::Waits,
};

#[tokio::test]
async fn streams_are_forwarded_and_end_with_a_reason_when_their_shard_moves() {
    let Some(mut cluster) = Cluster::start(3, LONG).await else { return };
    cluster[0].bind_with("flow", "flow", STATE, &[]).await;
    let exprs = ["sum(count(50000))", r#"shout(["a"])"#, "sum-tickets(tickets(3))", "triangle(1)"];
    for at in 0..3 {
        cluster[at].call("flow", &exprs).await.prints(&["1250025000", r#""A""#, "6", "[1]"]);
    }
    let owner = cluster.owner(0, "flow").await;
    let [other, _] = Cluster::besides(owner);
    let waits: Waits = cluster[other].lookup("flow").await;
    cluster[other].call("flow", &["increment-slowly()"]).await.prints(&["1"]);
    let (error, stopped) =
        tokio::join!(failure_of(ticking(&waits).await), cluster[owner].terminate());
    stopped.succeeds();
    assert!(format!("{error:?}").contains("was stopped"), "{error:?}");
    cluster[other].call("flow", &["increment-slowly()", "count(1)"]).await.prints(&["2", "1"]);
}
