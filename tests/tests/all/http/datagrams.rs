//! One-way calls by UDP. Whatever is not on loopback is in a network namespace of the test's own.

use farcall_tests::{Process, Shell, checkout, guests, has_network_namespace, until};
use tokio::net::UdpSocket;

use super::*;

async fn listening() -> (TestHost, UdpSocket) {
    let mut host = TestHost::start().args(&["--udp", "127.0.0.1:0"]).await;
    let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    socket.connect(&next_url(&mut host).await["udp://".len()..]).await.unwrap();
    (host, socket)
}

/// Refusals are logged only so often, so this sends until one is.
async fn until_refused(host: &TestHost, socket: &UdpSocket, datagram: &[u8], why: &str) {
    until(why, async || socket.send(datagram).await.is_ok() && host.log().contains(why)).await;
}

#[tokio::test]
async fn a_datagram_reaches_only_a_binding_that_asks_for_it_and_is_never_answered() {
    let (host, socket) = listening().await;
    host.bind("open/probe", "probe", &["--udp", "--mode", "per-key"]).await;
    host.bind("closed", "probe", &[]).await;
    until_refused(&host, &socket, b"closed/hits", "rebind it with --udp").await;
    host.call("closed", &["hits()"]).await.prints(&["1"]);

    socket.send(b"open/probe/hits?key=a\n").await.unwrap();
    socket.send(br#"open/probe/log?key=a {"level": "warn", "message": "heard"}"#).await.unwrap();
    host.until_logged("heard").await;
    host.call("open/probe?key=a", &["hits()"]).await.prints(&["2"]);
    assert_eq!(socket.try_recv(&mut [0; 1]).unwrap_err().kind(), std::io::ErrorKind::WouldBlock);
}

#[tokio::test]
async fn a_rebind_keeps_the_choice_until_it_is_taken_back() {
    let (host, socket) = listening().await;
    host.bind("probe", "probe", &["--udp"]).await;
    host.run(&["rebind", "probe", &guests::path("probe")]).await.succeeds();
    socket.send(br#"probe/log ["warn", "still open"]"#).await.unwrap();
    host.until_logged("still open").await;
    host.run(&["rebind", "probe", &guests::path("probe"), "--udp=false"]).await.succeeds();
    until_refused(&host, &socket, b"probe/hits", "takes no datagrams").await;
}

#[tokio::test]
async fn handles_and_rubbish_are_dropped_with_a_reason() {
    let (host, socket) = listening().await;
    host.bind("counters", "counters", &["--udp"]).await;
    until_refused(&host, &socket, b"counters/counter [1]", "a datagram cannot").await;
    until_refused(&host, &socket, b"counters/live [1]", "too many arguments").await;
    until_refused(&host, &socket, &[0xff; 9000], "does not start with NAME/FUNCTION").await;
    host.call("counters", &["live()"]).await.prints(&["0"]);
}

#[tokio::test]
async fn one_datagram_reaches_every_host_of_a_multicast_group() {
    if !has_network_namespace("link add type veth") {
        return;
    }
    let shell = Shell::new().with("FARCALL", Shell::farcall()).with("PROBE", guests::path("probe"));
    let mut script = shell
        .with("COMPILED", guests::folder().join("compiled").to_str().unwrap())
        .command("unshare");
    script.args(["--map-root-user", "--net", "--pid", "--fork", "--kill-child", "--mount-proc"]);
    script.args(["bash", &checkout("tests/tests/all/http/multicast.sh")]);
    Process::spawn(&mut script).finish().await.prints(&[
        "--http 10.9.0.9:0 is denied",
        "--udp 239.9.9.9:7100 is denied",
        "host 1 heard 239.9.9.9",
        "host 2 heard 239.9.9.9",
        "host 1 heard ff15::9",
        "host 2 heard ff15::9",
    ]);
}
