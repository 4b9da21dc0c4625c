//! Alarms and schedules, with real hosts and the guest `waker`.

mod example;
mod ringing;
mod schedules;

use std::collections::BTreeMap;

use farcall_tests::{TestHost, in_time, until};
use serde_json::Value as Json;

farcall_client::bindgen!({ path: "guests/waker/wit", world: "plain" });

pub const STATE: &str = "allow.state = true\n";
const HOUR: u64 = 3_600_000;

/// Each alarm that has taken effect, with the attempt of each time that it did.
pub async fn rung(waker: &Waker) -> BTreeMap<String, Vec<u32>> {
    in_time("what has rung", waker.rung()).await.unwrap().into_iter().collect()
}

/// The lines of `farcall alarms --json`. It wakes nothing.
pub async fn listed(host: &TestHost, target: &str) -> Vec<Json> {
    let output = host.run(&["alarms", target, "--json"]).await;
    output.succeeds().lines().iter().map(|line| line.parse().unwrap()).collect()
}

pub async fn until_none_left(host: &TestHost, target: &str) {
    let is_empty = async || {
        let output = host.run(&["alarms", target]).await;
        output.code == Some(0) && output.stdout.is_empty()
    };
    until("every alarm to ring", is_empty).await;
}

/// Checks that each alarm that was set has taken effect once, and that those `acknowledged` were set.
pub async fn audit(waker: &Waker, acknowledged: &[String]) {
    let (asked, rung) = (waker.asked().await.unwrap(), rung(waker).await);
    assert!(acknowledged.iter().all(|name| asked.contains(name)), "a set was lost");
    assert_eq!(Vec::from_iter(rung.keys()), Vec::from_iter(&asked), "an alarm was lost");
    assert!(rung.values().all(|times| times.len() == 1), "an alarm took effect twice: {rung:?}");
}
