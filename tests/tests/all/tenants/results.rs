//! What waits at a door counts against its service's group, and leaves other groups their room.

use farcall_client::ErrorKind;
use farcall_tests::{TestHost, checkout, in_time, until};
use farcall_wire::protocol::{Budget, ResultCharge};
use tokio::{
    io::{AsyncReadExt as _, AsyncWriteExt as _},
    net::{TcpStream, UdpSocket},
};

use crate::fixtures::{Gate, done, failure};

farcall_client::bindgen!({
    inline: "package test:zeros; world zeros { export zeros: func(size: u32) -> list<u8>; }"
});

const LARGE: u32 = 20_000_000;

/// A host with `--http`, and that port's address.
pub(super) async fn with_http(config: &str) -> (TestHost, String) {
    let mut host = TestHost::start().config(config).args(&["--http", "127.0.0.1:0"]).await;
    let address = host.process().hear().await.replace("listening on http://", "");
    (host, address)
}

/// Makes a call, and reads no more of its response than the status.
async fn leave_unread(address: &str, path: &str, arguments: &str) -> (u16, TcpStream) {
    let mut stream = TcpStream::connect(address).await.unwrap();
    let length = arguments.len();
    let head = format!("POST /call/{path} HTTP/1.1\r\nhost: {address}\r\ncontent-length: {length}");
    stream.write_all(format!("{head}\r\n\r\n{arguments}").as_bytes()).await.unwrap();
    let mut start = [0; "HTTP/1.1 200".len()];
    in_time("a status", stream.read_exact(&mut start)).await.unwrap();
    (str::from_utf8(&start[9..]).unwrap().parse().unwrap(), stream)
}

#[tokio::test]
async fn unread_results_fill_only_their_own_group() {
    let (host, address) = with_http("[group.a.budget]\nmessages = '32MiB'\n[group.b]").await;
    let code = checkout("bench/guests/zeros.wat");
    for (name, group) in [("a/zeros", "a"), ("b/zeros", "b")] {
        host.run(&["bind", name, &code, "--group", group]).await.succeeds();
    }
    let ask = async |group: &str| {
        leave_unread(&address, &format!("{group}/zeros/zeros"), &format!("[{LARGE}]")).await
    };
    let mut unread = Vec::new();
    let refusal = loop {
        match ask("a").await {
            (200, stream) if unread.len() < 2 => unread.push(stream),
            (status, _) => break status,
        }
    };
    assert_eq!((refusal, ask("b").await.0), (503, 200));

    let (a, b): (Zeros, Zeros) = (host.lookup("a/zeros").await, host.lookup("b/zeros").await);
    assert_eq!(failure(a.zeros(LARGE)).await, ErrorKind::Limit);
    assert_eq!(done(b.zeros(LARGE)).await.len(), LARGE as usize);
    assert_eq!(done(a.zeros(2)).await, [0, 0]);
    drop(unread);
    until("the room to come back", async || a.zeros(LARGE).await.is_ok()).await;
}

#[test]
fn a_door_that_others_have_filled_takes_the_result_of_a_group_that_holds_little() {
    let (door, [a, b]) = (Budget::new(1 << 30), [usize::MAX, 512 << 20].map(Budget::new));
    let take = |group: Option<&Budget>, bytes| {
        let mut charge = ResultCharge::open(&door, group);
        charge.cover(bytes).then_some(charge)
    };
    let hoard = take(Some(&a), 1 << 30).unwrap();
    assert!(take(Some(&a), 1).is_none() && take(None, 1).is_none());
    let assured = take(Some(&b), 128 << 20).unwrap();
    assert!(take(Some(&b), 1).is_none());
    drop((hoard, assured));
    assert_eq!([door.used(), a.used(), b.used()], [0; 3]);
}

#[tokio::test]
async fn objects_held_for_http_callers_fill_only_their_own_group() {
    let (host, address) = with_http("max-references = 8\n[group.a]\n[group.b]").await;
    for (name, group) in [("a/counters", "a"), ("b/counters", "b")] {
        host.bind(name, "counters", &["--group", group]).await;
    }
    let mut statuses = Vec::new();
    for group in ["a", "a", "a", "a", "a", "b"] {
        statuses.push(leave_unread(&address, &format!("{group}/counters/counter"), "[1]").await.0);
    }
    assert_eq!(statuses, [200, 200, 200, 200, 503, 200]);
}

#[tokio::test]
async fn waiting_datagrams_fill_only_their_own_group() {
    let ceiling = "[group.a]\nallow.http = ['http://127.0.0.1:*']\nlimits.call-time = '5m'";
    let mut host = TestHost::start().config(ceiling).args(&["--udp", "127.0.0.1:0"]).await;
    let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    socket.connect(host.process().hear().await.replace("listening on udp://", "")).await.unwrap();
    let gate = Gate::bind(&host, "slow", "", &["--udp", "--group", "a"]).await;
    host.bind("other", "probe", &["--udp"]).await;
    let datagram = format!("slow/http-get [{:?}]", gate.url);
    until("the group's share to fill", async || {
        for _ in 0..100 {
            socket.send(datagram.as_bytes()).await.unwrap();
        }
        host.log().contains("waiting for the service's group")
    })
    .await;
    until("another group's datagram", async || {
        socket.send(br#"other/log ["warn", "heard"]"#).await.unwrap();
        host.log().contains("heard")
    })
    .await;
}
