use farcall_guest::{FutureReader, StreamReader, StreamResult, task};

use crate::exports::test::flow::values::{Feed, Guest, GuestTicket, Order, Ticket};
use crate::{Flow, sleep, stream, stream_of, wit_future};

const CHUNK: usize = 256 << 10;

pub struct Numbered(u32);

impl GuestTicket for Numbered {
    fn new(number: u32) -> Self {
        Self(number)
    }

    fn number(&self) -> u32 {
        self.0
    }

    async fn repeat(&self, times: u32) -> StreamReader<u32> {
        stream_of((0..times).map(|_| self.0))
    }
}

impl Guest for Flow {
    type Ticket = Numbered;

    fn plain_add(a: i32, b: i32) -> i32 {
        a.wrapping_add(b)
    }

    async fn add(a: i32, b: i32) -> i32 {
        a.wrapping_add(b)
    }

    async fn spread(a: u8) -> (u8, f64, String, Option<u64>) {
        (a, f64::from(a) / 2.0, a.to_string(), Some(a.into()))
    }

    async fn count(to: u32) -> StreamReader<u32> {
        stream_of(1..=to)
    }

    async fn try_count(to: u32) -> Result<StreamReader<u32>, String> {
        if to == 0 { Err("nothing to count".into()) } else { Ok(stream_of(1..=to)) }
    }

    async fn sum(numbers: StreamReader<u32>) -> u64 {
        numbers.collect().await.into_iter().map(u64::from).sum()
    }

    async fn orders(batches: u32) -> StreamReader<Order> {
        let order = |id| Order {
            id,
            item: format!("item {id}"),
            tags: vec!["new".into(); id as usize % 3],
            price: (id % 2 == 1).then_some(0.5),
        };
        stream(async move |mut writer| {
            for first in (0..u64::from(batches)).map(|batch| batch * 100) {
                if !writer.write_all((first..first + 100).map(order).collect()).await.is_empty() {
                    break;
                }
            }
        })
    }

    async fn same(orders: StreamReader<Order>) -> StreamReader<Order> {
        orders
    }

    async fn shout(mut words: StreamReader<String>) -> StreamReader<String> {
        stream(async move |mut writer| {
            while let Some(word) = words.next().await {
                writer.write_one(word.to_uppercase()).await;
            }
        })
    }

    async fn upper(mut bytes: StreamReader<u8>) -> StreamReader<u8> {
        stream(async move |mut writer| {
            loop {
                let (status, mut chunk) = bytes.read(Vec::with_capacity(CHUNK)).await;
                chunk.make_ascii_uppercase();
                if !writer.write_all(chunk).await.is_empty() || status == StreamResult::Dropped {
                    break;
                }
            }
        })
    }

    async fn zeros(mut size: u64) -> StreamReader<u8> {
        stream(async move |mut writer| {
            while size > 0 {
                let chunk = vec![0; size.min(CHUNK as u64) as usize];
                size -= chunk.len() as u64;
                if !writer.write_all(chunk).await.is_empty() {
                    break;
                }
            }
        })
    }

    async fn beats(times: u32) -> StreamReader<()> {
        stream_of((0..times).map(drop))
    }

    async fn later(text: String, milliseconds: u32) -> FutureReader<String> {
        let (writer, reader) = wit_future::new(String::new);
        task::spawn(async move {
            sleep(milliseconds).await;
            _ = writer.write(text).await;
        });
        reader
    }

    async fn await_value(value: FutureReader<String>) -> String {
        value.await
    }

    async fn open_feed(to: u32) -> Feed {
        let (writer, total) = wit_future::new(|| 0);
        let numbers = stream(async move |mut numbers| {
            numbers.write_all((1..=to).collect()).await;
            drop(numbers);
            _ = writer.write((1..=to).sum()).await;
        });
        Feed { name: "feed".into(), numbers, total }
    }

    async fn triangle(to: u32) -> StreamReader<StreamReader<u32>> {
        stream_of((1..=to).map(|to| stream_of(1..=to)))
    }

    async fn sum_all(all: Vec<Option<StreamReader<u32>>>) -> u64 {
        let mut total = 0;
        for numbers in all.into_iter().flatten() {
            total += Self::sum(numbers).await;
        }
        total
    }

    async fn tickets(to: u32) -> StreamReader<Ticket> {
        stream_of((1..=to).map(|number| Ticket::new(Numbered(number))))
    }

    async fn sum_tickets(tickets: StreamReader<Ticket>) -> u32 {
        tickets.collect().await.iter().map(|ticket| ticket.get::<Numbered>().0).sum()
    }
}
