//! Async functions, streams and futures: many calls in one instance.

mod capabilities;
mod endings;
mod examples;
mod hostile;
mod links;
mod state;
mod values;

use std::time::Duration;

use farcall_client::{Client, Error, ErrorKind, Stream};
use farcall_tests::{TestHost, guests, in_time, until};
use futures_util::future::join_all;

use crate::fixtures::{done, failure, flow::*};

const STATE: &str = "allow.state = true\n";

/// Runs `story` on a host that runs its guests itself, and then on one that has a process for them.
async fn on_each_host(story: impl AsyncFn(TestHost)) {
    story(TestHost::start().await).await;
    if cfg!(target_os = "linux") {
        story(TestHost::start().config("[group.default]\nprocess = true").await).await;
    }
}

/// Binds the guest `flow` under that name, with state and more lines of policy.
async fn bind_flow(host: &TestHost, policy: &str, options: &[&str]) -> (Values, Waits) {
    host.bind_with("flow", "flow", &format!("{STATE}{policy}"), options).await;
    (host.lookup("flow").await, host.lookup("flow").await)
}

async fn until_running(waits: &Waits, count: u32) {
    until(&format!("{count} to run"), async || waits.running().await.ok() == Some(count)).await;
}

/// Reads on until the stream fails, which it must.
pub(crate) async fn failure_of<T: Send + 'static>(stream: Stream<T>) -> Error {
    in_time("a stream to fail", stream.into_vec()).await.err().expect("the stream should fail")
}

/// A stream that has given its first item.
pub(crate) async fn ticking(waits: &Waits) -> Stream<u32> {
    let mut ticks = done(waits.ticks(5)).await;
    assert_eq!(in_time("a tick", ticks.next()).await.unwrap().unwrap(), 1);
    ticks
}
