//! Alarms and schedules whose owner is lost.

use farcall_tests::until;

use super::{Cluster, SHORT, STATE};
use crate::alarms::{Waker, audit, until_none_left};

#[tokio::test]
async fn the_alarms_of_a_host_that_is_killed_ring_at_the_others() {
    let Some(mut cluster) = Cluster::start(3, SHORT).await else { return };
    cluster[0].bind_with("waker", "waker", STATE, &["--mode", "per-key"]).await;
    let (wakers, names) = (cluster.lookup::<Waker>(0, "waker").await, ["a".to_owned()]);
    for key in 0..12 {
        wakers.key(key.to_string()).set("a", 3000, None).await.unwrap();
    }
    cluster[0].kill9().await;
    until_none_left(&cluster[1], "waker").await;
    let wakers = cluster[2].lookup::<Waker>("waker").await;
    for key in 0..12 {
        audit(&wakers.key(key.to_string()), &names).await;
    }
}

#[tokio::test]
async fn a_schedule_runs_at_one_host_and_goes_on_at_another() {
    let Some(mut cluster) = Cluster::start(2, SHORT).await else { return };
    cluster[0]
        .bind(
            "job",
            "waker",
            &["--mode", "pool", "--instances", "1", "--schedule", "every 1s: tick(0)"],
        )
        .await;
    // Each host's instance counts its own runs, in memory.
    let runs = async |cluster: &Cluster, at: usize| {
        cluster[at].call("job", &["ticks()"]).await.line().parse::<u32>().unwrap()
    };
    until("three runs", async || runs(&cluster, 0).await + runs(&cluster, 1).await >= 3).await;
    let counts = [runs(&cluster, 0).await, runs(&cluster, 1).await];
    let idle = counts.iter().position(|count| *count == 0).expect("only one host runs it");
    cluster[1 - idle].terminate().await.succeeds();
    until("a run at the other", async || runs(&cluster, idle).await > 0).await;
}
