use std::mem::forget;

use farcall_guest::futures::FutureExt as _;
use farcall_guest::{StreamReader, task};

use crate::exports::test::flow::abuse::Guest;
use crate::{Flow, sleep, stream, wit_future, wit_stream};

impl Guest for Flow {
    async fn spin() {
        loop {
            std::hint::spin_loop();
        }
    }

    async fn yield_for_ever() {
        loop {
            wit_bindgen::yield_async().await;
        }
    }

    async fn spawn_tasks() {
        loop {
            task::spawn(sleep(u32::MAX));
            wit_bindgen::yield_async().await;
        }
    }

    async fn start_timers() {
        loop {
            let mut timer = Box::pin(sleep(u32::MAX));
            (&mut timer).now_or_never();
            forget(timer);
        }
    }

    async fn make_streams() {
        loop {
            forget(wit_stream::new::<u32>());
        }
    }

    async fn make_futures() {
        loop {
            forget(wit_future::new::<u32>(|| 0));
        }
    }

    async fn write_nothing() -> StreamReader<u8> {
        stream(async |mut writer| {
            loop {
                writer.write(Vec::new()).await;
            }
        })
    }

    async fn wait_on_itself() {
        let (_writer, reader) = wit_future::new::<u32>(|| 0);
        reader.await;
    }

    async fn return_streams() -> StreamReader<StreamReader<u32>> {
        stream(async |mut writer| {
            loop {
                let (unwritten, inner) = wit_stream::new();
                forget(unwritten);
                writer.write_one(inner).await;
            }
        })
    }
}
