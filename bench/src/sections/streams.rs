//! Streams against a bare TCP copy and tonic, and what async functions cost.

use std::{
    io::{Read as _, Write as _},
    net::{TcpListener, TcpStream},
    time::Instant,
};

use farcall_client::Stream;
use futures_util::future::try_join_all;

use crate::{
    Result,
    candidates::RUNTIMES,
    guests::{add, guest, orders},
    host::Host,
    load::{Work, check, terms},
    peer::peers,
    process::Process,
    report::{MIB, Report, count},
    timing::{Scale, Spread, time_checked},
};

farcall_client::bindgen!("wit-streams");

const CHUNK: usize = 256 << 10;
const CHUNKS: u32 = 4096;
const BATCHES: u32 = 5000;
const WAITING: u32 = 10_000;
/// A connection carries a bounded number of calls.
const CALLS_PER_CONNECTION: u32 = 500;

pub async fn run(scale: Scale, report: &mut Report) -> Result {
    let host = Host::start()?;
    let streams: Streams = host.bind("streams", guest("async-echo")?).await?;
    bytes(scale, report, &streams).await?;
    records(scale, report, &streams).await?;

    let plain = host.echo().await?;
    let [mut sync, mut concurrent]: [Spread; 2] = Default::default();
    let async_add = async || {
        let (a, b, sum) = terms();
        time_checked(|| streams.add(a, b), &sum).await
    };
    for _ in scale.rounds() {
        sync.push(scale.alone(|| add(&plain)).await?.p50_us);
        concurrent.push(scale.alone(async_add).await?.p50_us);
    }
    report.say(format!("A plain `add` takes {sync} µs, and an async one {concurrent} µs."));
    let ratio = concurrent.median() / sync.median();
    report.under("an async `add`: time against a plain one", ratio, 1.3, "×");
    waiting(scale, report).await
}

async fn bytes(scale: Scale, report: &mut Report, streams: &Streams) -> Result {
    let [mut own, mut tcp]: [Spread; 2] = Default::default();
    let chunks = scale.of(CHUNKS);
    let size = chunks as usize * CHUNK;
    for _ in scale.rounds() {
        own.push(rate(size, streams.bytes(chunks).await?).await? / MIB);
        tcp.push(copy(chunks)? / MIB);
    }
    report.say(format!("A `stream<u8>` carries {own} MiB a second, and a bare TCP copy {tcp}."));
    let share = 100.0 * own.median() / tcp.median();
    report.at_least("`stream<u8>`: speed against a bare TCP copy", share, 70.0, "%");
    Ok(())
}

async fn records(scale: Scale, report: &mut Report, streams: &Streams) -> Result {
    let same = |crate::guests::Order { id, customer, quantity, price, tags }| Order {
        id,
        customer,
        quantity,
        price,
        tags,
    };
    let (batch, batches) =
        (Vec::from_iter(orders(Work::ORDERS).into_iter().map(same)), scale.of(BATCHES));
    let mut tonics = Vec::new();
    for runtime in RUNTIMES {
        let server = Process::start(peers("tonic", runtime)?.arg("serve"))?;
        let client = Process::start(peers("tonic", runtime)?.args(["stream", &server.address()?]))?;
        tonics.push((Spread::default(), client, server));
    }
    let mut own = Spread::default();
    for _ in scale.rounds() {
        let stream = streams.orders(&batch, batches).await?;
        own.push(rate(batch.len() * batches as usize, stream).await?);
        for (rates, client, _) in &mut tonics {
            rates.push(client.ask(&batches.to_string())?.parse()?);
        }
    }
    let rates = tonics.into_iter().map(|(rates, ..)| rates);
    let tonic = rates.max_by(|a, b| a.median().total_cmp(&b.median())).unwrap_or_default();
    report.say(format!("A stream carries {own} orders a second, and tonic's {tonic}."));
    let ratio = own.median() / tonic.median();
    report.at_least("a stream of orders: speed against tonic's server streaming", ratio, 1.0, "×");
    Ok(())
}

async fn waiting(scale: Scale, report: &mut Report) -> Result {
    let (host, total) = (Host::start()?, scale.of(WAITING));
    let policy = format!("[limits]\nconcurrency = {}\nqueue = {total}", total + 1).parse()?;
    let streams: Streams = host.bind("streams", guest("async-echo")?.policy(policy)).await?;
    let mut stubs = Vec::new();
    for _ in 0..total.div_ceil(CALLS_PER_CONNECTION) {
        stubs.push(host.another_client().lookup::<Streams>("streams").await?);
    }
    let (guest_before, before) = (streams.load().await?.1, host.process.resident()?);
    let calls =
        try_join_all(stubs.iter().cycle().take(total as usize).map(|it| it.wait().into_future()));
    let measure = async {
        loop {
            tokio::time::sleep(scale.time).await;
            let (waiting, guest) = streams.load().await?;
            if waiting == total {
                let growth = host.process.resident()? - before - (guest - guest_before) as f64;
                return Result::Ok(growth / f64::from(total));
            }
        }
    };
    let each = tokio::select! {
        each = measure => each?,
        ended = calls => return Err(format!("the calls ended: {:?}", ended.err()).into()),
    };
    let what =
        format!("{} waiting calls in one instance: the host's memory for each", count(total));
    report.under(&what, each / 1024.0, 4.0, " KiB");
    Ok(())
}

/// Reads `stream`, which must have `expected` items, and returns how many came each second.
async fn rate<T: Send + 'static>(expected: usize, mut stream: Stream<T>) -> Result<f64> {
    let (started, mut items) = (Instant::now(), 0);
    while let Some(batch) = stream.next_batch().await {
        items += batch?.len();
    }
    check(items == expected).map(|()| items as f64 / started.elapsed().as_secs_f64())
}

/// The bytes a second that one thread can send another over loopback.
fn copy(chunks: u32) -> Result<f64> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let mut sender = TcpStream::connect(listener.local_addr()?)?;
    let (mut receiver, started) = (listener.accept()?.0, Instant::now());
    let sending = std::thread::spawn(move || {
        let chunk = vec![7; CHUNK];
        (0..chunks).try_for_each(|_| sender.write_all(&chunk))
    });
    let mut chunk = vec![0; CHUNK];
    (0..chunks).try_for_each(|_| receiver.read_exact(&mut chunk))?;
    check(sending.join().is_ok())?;
    Ok(f64::from(chunks) * CHUNK as f64 / started.elapsed().as_secs_f64())
}
