//! The benchmark's guest for streams and async functions.

#![cfg(target_family = "wasm")]

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use exports::bench::streams::streams::{Guest, Order};
use farcall_guest::{StreamReader, task};

farcall_guest::service!(Streams, path: "../../../bench/wit-streams");

struct Streams;

static WAITING: AtomicU32 = AtomicU32::new(0);

fn repeated<T: wit_stream::StreamPayload + Clone>(items: Vec<T>, times: u32) -> StreamReader<T> {
    let (mut writer, reader) = wit_stream::new();
    task::spawn(async move {
        for _ in 0..times {
            writer.write_all(items.clone()).await;
        }
    });
    reader
}

impl Guest for Streams {
    async fn add(a: i32, b: i32) -> i32 {
        a.wrapping_add(b)
    }

    async fn bytes(times: u32) -> StreamReader<u8> {
        repeated(vec![7; 256 << 10], times)
    }

    async fn orders(batch: Vec<Order>, times: u32) -> StreamReader<Order> {
        repeated(batch, times)
    }

    async fn wait() {
        WAITING.fetch_add(1, Relaxed);
        task::sleep(Duration::from_secs(1 << 20)).await;
    }

    fn load() -> (u32, u64) {
        (WAITING.load(Relaxed), std::arch::wasm32::memory_size::<0>() as u64 * (64 << 10))
    }
}
