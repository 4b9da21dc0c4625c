use std::cell::{Cell, RefCell};

use farcall_guest::futures::channel::oneshot;
use farcall_guest::{StreamReader, context, state};

use crate::exports::test::flow::waits::Guest;
use crate::{Flow, sleep, stream};

thread_local! {
    static RUNNING: Cell<u32> = const { Cell::new(0) };
    static BEGUN: Cell<u32> = const { Cell::new(0) };
    static WAITING: RefCell<Vec<oneshot::Sender<()>>> = const { RefCell::new(Vec::new()) };
}

async fn counted<T>(work: impl Future<Output = T>) -> T {
    BEGUN.set(BEGUN.get() + 1);
    RUNNING.set(RUNNING.get() + 1);
    let value = work.await;
    RUNNING.set(RUNNING.get() - 1);
    value
}

fn store(value: u64) -> u64 {
    state::set("number", &value).unwrap();
    value
}

impl Guest for Flow {
    async fn sleep(milliseconds: u32) -> u32 {
        counted(sleep(milliseconds)).await;
        milliseconds
    }

    async fn ticks(milliseconds: u32) -> StreamReader<u32> {
        stream(async move |mut writer| {
            counted(async {
                for tick in 1.. {
                    sleep(milliseconds).await;
                    if writer.write_one(tick).await.is_some() {
                        break;
                    }
                }
            })
            .await;
        })
    }

    async fn computed_ticks(count: u32, milliseconds: u32) -> StreamReader<u32> {
        stream(async move |mut writer| {
            for tick in 0..count {
                std::thread::sleep(std::time::Duration::from_millis(milliseconds.into()));
                writer.write_one(tick).await;
            }
        })
    }

    fn running() -> u32 {
        RUNNING.get()
    }

    fn begun() -> u32 {
        BEGUN.get()
    }

    async fn store_sum(numbers: StreamReader<u32>) -> u64 {
        let sum = counted(numbers.collect()).await.into_iter().map(u64::from).sum();
        if context::failure().is_none() { store(sum) } else { 0 }
    }

    fn get() -> u64 {
        state::get("number").unwrap().unwrap_or(0)
    }

    async fn wait_for_change() -> (u64, u64) {
        let (before, (sender, changed)) = (Self::get(), oneshot::channel());
        WAITING.with_borrow_mut(|waiting| waiting.push(sender));
        _ = counted(changed).await;
        (before, Self::get())
    }

    async fn set(value: u64) {
        store(value);
        WAITING.take().into_iter().for_each(|sender| _ = sender.send(()));
    }

    async fn increments() -> StreamReader<u64> {
        stream(async |mut writer| while writer.write_one(store(Self::get() + 1)).await.is_none() {})
    }

    async fn set_twice_and_crash(first: u64, second: u64) {
        store(first);
        sleep(20).await;
        store(second);
        panic!("asked to crash");
    }

    async fn increment_slowly() -> u64 {
        let value = store(Self::get() + 1);
        sleep(5).await;
        value
    }

    async fn count_and_crash(to: u32) -> StreamReader<u32> {
        stream(async move |mut writer| {
            writer.write_all((1..=to).collect()).await;
            sleep(200).await;
            panic!("asked to crash");
        })
    }

    async fn caller_after_sleep() -> Option<String> {
        sleep(50).await;
        context::caller()
    }
}
