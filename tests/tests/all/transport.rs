//! One connection carries many calls, over any kind of socket, and nothing sent to the port harms the host.

use std::time::Duration;

use farcall_client::{Client, ErrorKind};
use farcall_tests::{
    Process, Proxy, Shell, TestHost, client_options, has_network_namespace, in_time, until,
};
use farcall_wire::protocol::{Frame, GREETING, Hello};
use tokio::{
    io::{AsyncReadExt as _, AsyncWriteExt as _},
    net::TcpStream,
};

use crate::fixtures::{Gate, calc, counters::Counters, done, echo::Echo, failure, probe::Probe};

const MIB: usize = 1 << 20;

#[cfg(unix)]
#[tokio::test]
async fn a_unix_socket_serves_and_is_taken_again_after_a_crash() {
    let mut host = TestHost::start().args(&["--listen", "unix:my host.sock"]).await;
    let line = host.process().hear().await;
    let url = line.strip_prefix("listening on ").unwrap();
    let local = host.with("FARCALL_HOST", format!("unix:{}", host.path("my host.sock")));
    local.run(&["bind", "calc", &host.write("calc.wasm", calc())]).await.succeeds();

    host.restart().await;
    Shell::new().call(&format!("{url}/calc"), &["add(1, 2)"]).await.prints(&["3"]);
    host.terminate().await.succeeds();
    assert!(!std::fs::exists(host.path("my host.sock")).unwrap());
}

#[tokio::test]
async fn ipv6_addresses_work_in_brackets() {
    // Containers often turn IPv6 off on loopback. A new network namespace has it on.
    if std::net::TcpListener::bind("[::1]:0").is_err() {
        return rerun_with_ipv6("transport::ipv6_addresses_work_in_brackets").await;
    }
    let mut host = TestHost::start().args(&["--listen", "[::1]:0"]).await;
    let line = host.process().hear().await;
    let target = format!("{}/calc", line.strip_prefix("listening on ").unwrap());
    assert!(target.starts_with("farcall://[::1]:"), "{target}");
    host.run(&["bind", &target, &host.write("calc.wasm", calc())]).await.succeeds();
    host.call(&target, &["add(1, 2)"]).await.prints(&["3"]);
}

/// Runs `test` again, in a network namespace of its own.
async fn rerun_with_ipv6(test: &str) {
    const IS_RERUN: &str = "FARCALL_TEST_IN_NAMESPACE";
    if std::env::var_os(IS_RERUN).is_some() {
        panic!("a new network namespace has no IPv6 loopback, though it takes IPv6 addresses");
    }
    if !has_network_namespace("address add ::1 dev lo") {
        return;
    }
    let mut unshare = tokio::process::Command::new("unshare");
    unshare.args([
        "--map-root-user",
        "--net",
        "sh",
        "-c",
        r#"ip link set lo up && exec "$0" "$@""#,
    ]);
    unshare.arg(std::env::current_exe().unwrap()).args(["--exact", test]).env(IS_RERUN, "1");
    Process::spawn(&mut unshare).finish().await.succeeds().shows("1 passed");
}

#[tokio::test]
async fn many_calls_share_one_connection_and_pass_one_that_waits() {
    let host = TestHost::start().bind("echo").await;
    let (gate, proxy) =
        (Gate::bind(&host, "probe", "", &[]).await, Proxy::to(&host.address()).await);
    let client = Client::new(client_options(&proxy.address()));
    let (probe, echo): (Probe, Echo) =
        (done(client.lookup("probe")).await, done(client.lookup("echo")).await);

    let waiting = probe.http_get(&gate.url).start();
    let calls = Vec::from_iter((0..500).map(|n| echo.add(n, n).start()));
    for (n, call) in (0..).zip(calls) {
        assert_eq!(done(call).await, 2 * n);
    }
    gate.open();
    assert!(done(waiting).await.is_ok());
    assert_eq!(proxy.connections(), 1);
}

#[tokio::test]
async fn a_small_call_passes_a_large_one_in_both_directions() {
    let host = TestHost::start().bind("echo").await;
    host.bind("other", "echo", &[]).await;
    let proxy = Proxy::to(&host.address()).await;
    let client = Client::new(client_options(&proxy.address()));
    let (echo, other): (Echo, Echo) =
        (done(client.lookup("echo")).await, done(client.lookup("other")).await);

    // The large message is under way before the small one, and the proxy never lets its end through
    // until that has been answered. The 30 MiB are for what the sockets had already taken.
    let data = vec![7; 40 * MIB];
    proxy.stall_sending_after(MIB);
    proxy.stall_receiving_after(MIB);
    let large = echo.bytes(&data).start();
    until("the large call to start", async || proxy.sent().len() >= MIB).await;
    let small = other.add(1, 2).start();
    proxy.stall_sending_after(30 * MIB);
    assert_eq!(done(small).await, 3);

    proxy.stall_sending_after(40 * MIB);
    until("the large reply to start", async || proxy.received().len() >= MIB).await;
    let before = proxy.sent().len();
    let small = other.add(3, 4).start();
    until("the small call to be sent", async || proxy.sent().len() > before).await;
    // That call runs before this one, so its reply is queued by the time that this one returns.
    host.call("other", &["add(0, 0)"]).await.succeeds();
    proxy.stall_receiving_after(30 * MIB);
    assert_eq!(done(small).await, 7);

    proxy.resume();
    assert!(done(large).await == data);
}

#[tokio::test]
async fn calls_to_one_instance_keep_their_order_behind_a_large_one() {
    let host = TestHost::start().bind("counters").await;
    let service: Counters = host.lookup("counters").await;
    let counter = done(service.new_counter(0)).await;

    let large = service.new_note(&"x".repeat(16 * MIB)).start();
    let live = service.live().start();
    let increments = Vec::from_iter((0..100).map(|_| counter.increment().start()));
    assert_eq!(done(live).await, 2, "the note should have been made first");
    for (value, call) in (1..).zip(increments) {
        assert_eq!(done(call).await, value);
    }
    done(large).await;
}

#[tokio::test]
async fn a_cut_connection_leaves_a_sent_call_unknown_and_never_repeats_it() {
    let host = TestHost::start().await;
    let (gate, proxy) =
        (Gate::bind(&host, "probe", "", &[]).await, Proxy::to(&host.address()).await);
    proxy.delay(Duration::from_millis(5));
    let probe: Probe = done(Client::new(client_options(&proxy.address())).lookup("probe")).await;
    let sent = probe.http_get(&gate.url).start();
    gate.until_arrivals(1).await;

    proxy.cut();
    assert_eq!(failure(sent).await, ErrorKind::UnknownOutcome);
    gate.open();
    assert_eq!((done(probe.hits()).await, gate.arrivals()), (1, 1));
}

/// All that the host says to `bytes`, before it hangs up.
async fn answer_to(host: &TestHost, bytes: &[u8]) -> String {
    let (mut stream, mut answer) = (TcpStream::connect(host.address()).await.unwrap(), Vec::new());
    stream.write_all(bytes).await.unwrap();
    // A reset is as good as a close.
    let _ = in_time("the host to hang up", stream.read_to_end(&mut answer)).await;
    String::from_utf8_lossy(&answer).into_owned()
}

#[tokio::test]
async fn what_is_not_the_protocol_is_told_so_and_disturbs_nobody() {
    let host = TestHost::start().bind("counters").await;
    let mut bystander = host.caller("counters");
    bystander.tell("let c = counter(0)").await;
    let _silent = TcpStream::connect(host.address()).await.unwrap();

    let after_hello = |session: u8, bytes: &[u8]| {
        let mut start = GREETING.to_vec();
        Frame::Hello(Hello { session: [session; 16], attempt: 1, lease: Duration::from_secs(30) })
            .write(&mut start);
        [&start, bytes].concat()
    };
    let cases = [
        (b"GET / HTTP/1.1\r\nhost: localhost\r\n\r\n".to_vec(), "HTTP/1.1 400"),
        (b"\x00\xff\x13garbage garbage garbage".to_vec(), "farcall"),
        (b"farcall\x7f\0\0\0\0".to_vec(), "version"),
        ([&GREETING[..], &[0xff; 4]].concat(), "not a hello"),
        (after_hello(1, &[0xff; 4]), "longer than 256 KiB"),
        (after_hello(2, &[1, 0, 0, 0, 99]), "unknown type"),
        (after_hello(3, &[2, 0, 0, 0, 5, 1]), "malformed"),
    ];
    for (count, (bytes, text)) in (1..).zip(cases) {
        let answer = answer_to(&host, &bytes).await;
        assert!(answer.contains(text), "{bytes:?} got {answer:?}");
        assert_eq!(bystander.ask("c.increment()").await, format!("{count}"));
    }
}

#[tokio::test]
async fn a_client_that_reaches_a_web_server_says_so() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let shell = Shell::new();
    let mut client = shell.spawn(&["list", &address]);
    let (mut stream, _) = in_time("the client", listener.accept()).await.unwrap();
    stream.write_all(b"HTTP/1.1 400 Bad Request\r\n\r\n").await.unwrap();
    drop(listener);
    client.finish().await.fails("unreachable").says("HTTP");
}
