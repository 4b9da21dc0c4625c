//! `docs/protocol.md` is enough to write a client from, and a peer that strays from it hurts nobody else.

use std::collections::HashMap;

use farcall_client::{Client, hosting::prelude::*};
use farcall_tests::{
    Process, TestHost, checkout, client_options, embedded, embedded_with, host_options, in_time,
    skip, until,
};
use farcall_wire::{
    ErrorKind,
    protocol::{Frame, GREETING, Hello, Lengths, ReplyHead},
    text::parse_hex,
};
use tokio::{
    io::{AsyncReadExt as _, AsyncWriteExt as _},
    net::{TcpListener, TcpStream},
};

const SESSION: [u8; 16] = *b"a session's name";

/// The page's exchange: each turn's bytes, starting with the client's. `id` stands for `ID`.
fn exchange(id: &[u8]) -> Vec<Vec<u8>> {
    let page = std::fs::read_to_string(checkout("docs/protocol.md")).unwrap();
    let block = page.split_once("## An exchange").unwrap().1.split("```").nth(1).unwrap();
    let names = HashMap::from([("SESSION", &SESSION[..]), ("REGISTRY", &[0; 16]), ("ID", id)]);
    let bytes = |word: &str| match (names.get(word), parse_hex::<1>(word)) {
        (Some(named), _) => named.to_vec(),
        (_, Some(byte)) => byte.to_vec(),
        _ => word.strip_prefix('"').unwrap().trim_end_matches('"').into(),
    };
    let line = |line: &str| -> Vec<u8> {
        line.split_whitespace().skip(1).take_while(|word| *word != "#").flat_map(bytes).collect()
    };
    block.split("\n\n").map(|turn| turn.lines().flat_map(line).collect()).collect()
}

/// The next frame that is no ping.
async fn frame(stream: &mut TcpStream) -> Vec<u8> {
    loop {
        let length = in_time("a frame", stream.read_u32_le()).await.unwrap();
        let mut bytes = [length.to_le_bytes().to_vec(), vec![0; length as usize]].concat();
        stream.read_exact(&mut bytes[4..]).await.unwrap();
        if Frame::parse(&bytes) != Ok(Frame::Ping) {
            return bytes;
        }
    }
}

/// Sends `bytes` on a new connection, and reads the greeting and `frames` frames.
async fn open(address: &str, bytes: &[u8], frames: usize) -> (TcpStream, Vec<Vec<u8>>) {
    let mut stream = TcpStream::connect(address.trim_start_matches("farcall://")).await.unwrap();
    stream.write_all(bytes).await.unwrap();
    let mut heard =
        vec![in_time("a greeting", stream.read_u64()).await.unwrap().to_be_bytes().to_vec()];
    for _ in 0..frames {
        heard.push(frame(&mut stream).await);
    }
    (stream, heard)
}

/// The opening of an end that holds nothing.
fn opening(attempt: u64) -> Vec<u8> {
    let mut bytes = GREETING.to_vec();
    let lease = std::time::Duration::from_secs(30);
    Frame::Hello(Hello { session: SESSION, lease, attempt }).write(&mut bytes);
    Frame::Resumed.write(&mut bytes);
    bytes
}

#[tokio::test]
async fn a_client_written_from_the_page_calls_a_host() {
    let asked = std::process::Command::new("python3")
        .args(["-c", "import sys; print(sys.executable)"])
        .output();
    let Some(found) = asked.ok().filter(|it| it.status.success()) else { return skip("python3") };
    let python = String::from_utf8(found.stdout).unwrap();
    let host = TestHost::start().bind("echo").bind("counters").await;
    let run = async |args: [&str; 3]| {
        let mut command = host.command(python.trim());
        command.arg(checkout("examples/wire-client/client.py")).arg(host.address()).args(args);
        Process::spawn(&mut command).finish().await
    };
    run(["echo", "2", "300"]).await.prints(&["302"]);
    run(["echo", "-2000000000", "64"]).await.prints(&["-1999999936"]);
    run(["echo", "1", "4000000000"]).await.fails("type-mismatch");
    run(["nobody", "1", "2"]).await.fails("not-bound");
    run(["counters", "1", "2"]).await.fails("no-such-function");
}

#[tokio::test]
async fn the_exchange_on_the_page_is_what_a_host_says() {
    let mut options = host_options();
    options.advertise = Some("calc.example".parse().unwrap());
    let host = embedded_with(options, &["echo"]).await;
    let address = host.listen("127.0.0.1:0").await.unwrap().to_string();
    let echo: farcall_client::Reference = host.lookup("echo").await.unwrap();
    let turns = exchange(echo.id().as_bytes());

    let (mut stream, heard) = open(&address, &turns[0], 3).await;
    assert_eq!(heard.concat(), turns[1]);
    stream.write_all(&turns[2]).await.unwrap();
    assert_eq!(frame(&mut stream).await, turns[3]);
    assert_eq!(host.client().leases(), (1, 0));
    stream.write_all(&turns[4]).await.unwrap();
    in_time("the host to close", stream.read_to_end(&mut Vec::new())).await.unwrap();
    assert_eq!(host.client().leases(), (0, 0));
}

#[tokio::test]
async fn a_connection_that_was_held_up_does_not_replace_a_later_one() {
    let host = embedded(&["echo"]).await;
    let address = host.listen("127.0.0.1:0").await.unwrap().to_string();
    let lookup = exchange(&[0; 16])[0].split_off(opening(1).len());
    let _second = open(&address, &[opening(2), lookup].concat(), 3).await;

    let (_, heard) = open(&address, &opening(1), 1).await;
    assert!(matches!(Frame::parse(&heard[1]), Ok(Frame::Goodbye(Some(_)))));
    assert_eq!(host.client().leases(), (1, 0));

    let _third = open(&address, &opening(3), 2).await;
    until("the lease that was not kept to end", async || host.client().leases() == (0, 0)).await;
}

#[tokio::test]
async fn a_reply_to_a_call_that_is_still_going_out_ends_the_connection() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let client = Client::new(client_options(&listener.local_addr().unwrap().to_string()));
    let call = client.registry(None).unwrap().stub.publish(&vec![0; 64 << 20]);
    let hasty = async {
        let (mut stream, mut bytes) = (listener.accept().await.unwrap().0, opening(1));
        let head = ReplyHead { id: 1, failed: false, lengths: Lengths::default() };
        Frame::Reply(head, &[]).write(&mut bytes);
        stream.write_all(&bytes).await.unwrap();
        stream
    };
    let (outcome, _stream) = tokio::join!(in_time("the call to fail", call), hasty);
    let error = outcome.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::UnknownOutcome);
    assert!(format!("{error:?}").contains("before all of it has been sent"), "{error:?}");
}

#[tokio::test]
async fn no_damaged_byte_of_the_exchange_hurts_a_host() {
    let host = TestHost::start().lease("200ms").bind("echo").await;
    let echo: farcall_client::Reference = host.lookup("echo").await;
    let whole: Vec<u8> = exchange(echo.id().as_bytes()).into_iter().step_by(2).flatten().collect();
    for (at, flip) in (0..whole.len()).flat_map(|at| [(at, 0x01), (at, 0x0c), (at, 0x80)]) {
        let mut bytes = whole.clone();
        bytes[at] ^= flip;
        let mut stream = TcpStream::connect(host.address()).await.unwrap();
        stream.write_all(&bytes).await.unwrap();
        _ = stream.shutdown().await;
        _ = in_time("the host to close", stream.read_to_end(&mut Vec::new())).await;
    }
    host.call("echo", &["add(1, 2)"]).await.prints(&["3"]);
    assert!(!host.log().contains("panicked"), "{}", host.log());
}

#[tokio::test]
async fn text_that_would_double_past_the_limit_never_enters_a_utf16_guest() {
    let host = TestHost::start().await;
    host.bind_with("wide", "utf16", "limits.memory = '256KiB'", &[]).await;
    let length = |count| format!("length(\"{}\")", "a".repeat(count));
    host.call("wide", &[&length(60_000)]).await.prints(&["60000"]);
    host.call("wide", &[&length(70_000)]).await.fails("limit").says("send less at once");
}
