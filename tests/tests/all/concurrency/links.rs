//! Streams between components, to callbacks, and from native objects.

use farcall_client::Result;

use super::*;

mod front {
    farcall_client::bindgen!("guests/flow-front/wit");
}

async fn bind_front(host: &TestHost, to: &str) {
    let links = ["values", "waits"].map(|name| format!("'test:flow/{name}' = {to:?}\n"));
    let policy = format!("[allow.services]\n{}", links.concat());
    host.bind_with("front", "flow-front", &policy, &[]).await;
}

#[tokio::test]
async fn streams_and_many_calls_pass_through_a_link_here_or_to_another_host() {
    on_each_host(async |host| {
        let other = TestHost::start().await;
        for (at, to) in [(&host, "flow".to_owned()), (&other, other.url("flow"))] {
            bind_flow(at, "", &[]).await;
            bind_front(&host, &to).await;
            let exprs = ["count-there(2)", "sum-here(99999)", "sum-there(4)", "sleep-there(20)"];
            host.call("front", &exprs).await.prints(&["1", "2", "4999950000", "10", "20"]);
            host.run(&["unbind", "front"]).await.succeeds();
        }
    })
    .await;
}

struct Counter;

impl front::SourceServer for Counter {
    async fn numbers(&self, to: u32) -> Result<Stream<u32>> {
        Ok(Stream::new(futures_util::stream::iter(1..=to)))
    }
}

#[tokio::test]
async fn a_guest_reads_the_stream_of_a_callback() {
    on_each_host(async |host| {
        bind_flow(&host, "", &[]).await;
        bind_front(&host, "flow").await;
        let front: front::Front = host.lookup("front").await;
        let source = front::Source::export(Counter);
        assert_eq!(done(front.sum_source(&source, 10_000)).await, 50_005_000);
    })
    .await;
}

#[tokio::test]
async fn an_embedder_reads_streams_with_no_connection() {
    let host = farcall_tests::embedded(&["flow"]).await;
    let values: Values = done(host.client().lookup("flow")).await;
    assert_eq!(done(values.sum(done(values.count(4)).await)).await, 10);
    host.shutdown().await;
}
