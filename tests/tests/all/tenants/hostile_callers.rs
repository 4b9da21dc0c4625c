//! A caller that breaks the rules is told so and let go, and the host serves the next.

use std::time::Duration;

use farcall_client::{Client, ErrorKind, Stub, hosting::prelude::*};
use farcall_tests::{TestHost, client_options, in_time};
use farcall_wire::{
    Error, Function, ObjectId, Type, Writer,
    protocol::{CallHead, Frame, GREETING, Hello, Lengths},
};
use futures_util::future::join_all;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::fixtures::{Gate, counters::Counters, done, echo::Echo, failure, probe::Probe};

async fn greeted(host: &TestHost, frames: &[Frame<'_>]) -> TcpStream {
    let mut bytes = GREETING.to_vec();
    let session = *farcall_client::hosting::random_id().as_bytes();
    Frame::Hello(Hello { session, lease: Duration::from_secs(30), attempt: 1 }).write(&mut bytes);
    frames.iter().for_each(|frame| frame.write(&mut bytes));
    let mut stream = TcpStream::connect(host.address()).await.unwrap();
    stream.write_all(&bytes).await.unwrap();
    stream
}

fn call(id: u64, target: ObjectId, values: usize, start: &[u8]) -> Frame<'_> {
    let (one_way, nested, relayed, lengths) =
        (false, false, false, Lengths { envelope: 0, values });
    Frame::Call(
        CallHead {
            id,
            target,
            function: 0,
            one_way,
            nested,
            relayed,
            timeout: None,
            promise: None,
            lengths,
        },
        start,
    )
}

/// Why the host ended the connection.
async fn goodbye(stream: &mut (impl AsyncReadExt + Unpin)) -> Error {
    let read = async {
        stream.read_u64().await.unwrap();
        loop {
            let length = stream.read_u32_le().await.unwrap();
            let mut bytes = [length.to_le_bytes().to_vec(), vec![0; length as usize]].concat();
            stream.read_exact(&mut bytes[4..]).await.unwrap();
            if let Ok(Frame::Goodbye(reason)) = Frame::parse(&bytes) {
                return reason.unwrap();
            }
        }
    };
    in_time("a goodbye", read).await
}

async fn still_serves(host: &TestHost) {
    host.call("echo", &["add(1, 2)"]).await.prints(&["3"]);
}

#[tokio::test]
async fn a_length_that_promises_4_gib_is_refused_and_one_of_1_gib_reserves_nothing() {
    let host = TestHost::start().bind("echo").await;
    let mut stream = greeted(&host, &[]).await;
    stream.write_all(&u32::MAX.to_le_bytes()).await.unwrap();
    assert!(goodbye(&mut stream).await.message().contains("longer than 256 KiB"));

    let (before, function) = (host.rss(), Function::new("", "f", Vec::new(), None));
    let define = Frame::Define(function.signature().as_bytes());
    let nowhere = ObjectId::from_bytes([9; 16]);
    let mut stream = greeted(&host, &[define.clone(), call(1, nowhere, 4 << 30, &[])]).await;
    assert!(goodbye(&mut stream).await.message().contains("longer than 1 GiB"));
    let promises = (1..1000).map(|id| call(id, nowhere, 1 << 30, &[0; 64]));
    let _open = greeted(&host, &Vec::from_iter([define].into_iter().chain(promises))).await;
    still_serves(&host).await;
    assert!(host.rss() < before + (64 << 20));
}

#[tokio::test]
async fn a_frame_sent_a_byte_a_second_is_refused() {
    let host = TestHost::start().bind("echo").await;
    let (mut reader, mut writer) = greeted(&host, &[]).await.into_split();
    let trickle = tokio::spawn(async move {
        for byte in 1000u32.to_le_bytes().into_iter().chain([0; 1000]) {
            _ = writer.write_all(&[byte]).await;
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    });
    still_serves(&host).await;
    assert!(goodbye(&mut reader).await.message().contains("under 1 KiB a second"));
    trickle.abort();
}

#[tokio::test]
async fn connections_that_never_greet_make_way_for_one_that_does() {
    let host = TestHost::start().config("max-connections = 64").bind("echo").await;
    let mut silent = Vec::new();
    for _ in 0..200 {
        silent.push(TcpStream::connect(host.address()).await.unwrap());
    }
    still_serves(&host).await;
    for stream in &mut silent {
        assert!(matches!(goodbye(stream).await.kind(), ErrorKind::Overloaded | ErrorKind::Limit));
    }
}

#[tokio::test]
async fn a_caller_that_never_reads_is_cut_off() {
    let host = TestHost::start().bind("echo").bind("probe").await;
    let probe: Probe = host.lookup("probe").await;
    let (params, result) = (vec![("n".to_owned(), Type::U32)], Type::List(Type::U8.into()));
    let big = Function::new("test:probe/probe@0.1.0", "big", params, Some(result));
    let mut stream = greeted(&host, &[Frame::Define(big.signature().as_bytes())]).await;
    let (before, mut size) = (host.rss(), Vec::new());
    size.put_unsigned(400);
    let flood = async {
        for batch in 0.. {
            let mut bytes = Vec::new();
            (0..100).for_each(|at| {
                call(100 * batch + at, probe.reference().id(), size.len(), &size).write(&mut bytes)
            });
            if stream.write_all(&bytes).await.is_err() {
                break;
            }
        }
    };
    in_time("the host to hang up", flood).await;
    assert!(host.rss() < before + (256 << 20));
    still_serves(&host).await;
}

#[tokio::test]
async fn a_flood_of_calls_fills_one_queue_and_the_rest_are_refused_at_once() {
    let host = TestHost::start().bind("echo").await;
    let gate = Gate::bind(&host, "probe", "queue = 10", &[]).await;
    let probe: Probe = host.lookup("probe").await;
    let running = probe.http_get(&gate.url).start();
    gate.until_arrivals(1).await;
    let queued: Vec<_> = (0..10).map(|_| probe.hits().start()).collect();
    let flood = join_all((0..10_000).map(|_| failure(probe.hits()))).await;
    assert!(flood.iter().all(|kind| *kind == ErrorKind::Overloaded));
    still_serves(&host).await;
    gate.open();
    assert!(done(running).await.is_ok());
    assert!(join_all(queued).await.iter().all(Result::is_ok));
}

#[tokio::test]
async fn a_flood_of_references_stops_at_the_connection_s_bound() {
    let host =
        TestHost::start().config("max-references = 1000").bind("echo").bind("counters").await;
    let counters: Counters = host.lookup("counters").await;
    let _held = done(counters.many(&[0; 900])).await;
    assert_eq!(failure(counters.many(&[0; 900])).await, ErrorKind::Limit);
    host.until_prints("counters", "live()", "900").await;
}

#[tokio::test]
async fn a_stranger_s_upload_is_refused_without_being_held() {
    let host = TestHost::start().bind("echo").await;
    let (client, before) = (Client::new(client_options(&host.address())), host.rss());
    let upload = client.registry(None).unwrap().stub.upload("default", &vec![1; 200 << 20]);
    assert_eq!(failure(upload).await, ErrorKind::Denied);
    assert!(host.rss() < before + (64 << 20));
    let echo: Echo = done(client.lookup("echo")).await;
    assert_eq!(done(echo.add(1, 2)).await, 3);
}
