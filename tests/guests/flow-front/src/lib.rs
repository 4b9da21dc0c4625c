//! A service that reaches `flow` through a link, and its callers through callbacks.

use std::time::Duration;

use exports::test::flow_front::front::{Guest, Source};
use farcall_guest::futures::future::{join, join_all};
use farcall_guest::{StreamReader, task};
use test::flow::{values, waits};

farcall_guest::service!(Front);

struct Front;

async fn sum(numbers: StreamReader<u32>) -> u64 {
    numbers.collect().await.into_iter().map(u64::from).sum()
}

impl Guest for Front {
    async fn count_there(to: u32) -> StreamReader<u32> {
        values::count(to).await
    }

    async fn sum_here(to: u32) -> u64 {
        sum(values::count(to).await).await
    }

    async fn sum_there(to: u32) -> u64 {
        let (mut writer, reader) = wit_stream::new();
        let write = async move { writer.write_all((1..=to).collect()).await };
        join(values::sum(reader), write).await.0
    }

    async fn sleep_there(calls: u32) -> u32 {
        let all_begun = async {
            while waits::running() < calls {
                task::sleep(Duration::from_millis(5)).await;
            }
            let running = waits::running();
            waits::set(1).await;
            running
        };
        join(join_all((0..calls).map(|_| waits::wait_for_change())), all_begun).await.1
    }

    async fn sum_source(source: &Source, to: u32) -> u64 {
        sum(source.numbers(to).await).await
    }
}
