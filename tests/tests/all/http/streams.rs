//! Apps' bodies, which stream both ways.

use std::time::Duration;

use farcall_client::Reference;
use farcall_tests::until;
use tokio::{
    io::{AsyncReadExt as _, AsyncWriteExt as _},
    net::TcpStream,
};

use super::{apps::apps, *};

pub(crate) const SMALL_MESSAGES: &str = "limits.message = '100KiB'\nlimits.call-time = '5m'";

/// Starts a POST whose body follows in chunks.
async fn start_post(url: &str, path: &str) -> TcpStream {
    let mut stream = TcpStream::connect(&url["http://".len()..]).await.unwrap();
    let head =
        format!("POST {path} HTTP/1.1\r\nhost: localhost\r\ntransfer-encoding: chunked\r\n\r\n");
    stream.write_all(head.as_bytes()).await.unwrap();
    stream
}

fn chunk(text: &str) -> Vec<u8> {
    format!("{:x}\r\n{text}\r\n", text.len()).into()
}

async fn read_until(stream: &mut TcpStream, text: &str) {
    let mut seen = Vec::new();
    while !String::from_utf8_lossy(&seen).contains(text) {
        let count = in_time(text, stream.read_buf(&mut seen)).await.unwrap();
        assert!(count > 0, "no {text:?} in {}", String::from_utf8_lossy(&seen));
    }
}

/// Checks the `website` guest that is bound to `name` with [`SMALL_MESSAGES`].
pub(crate) async fn check_streams(url: &str, name: &str) {
    let path = format!("/app/{name}/pipe");
    let mut stream = start_post(url, &path).await;
    for word in ["first", "second"] {
        stream.write_all(&chunk(word)).await.unwrap();
        read_until(&mut stream, word).await;
    }
    stream.write_all(&chunk("")).await.unwrap();
    read_until(&mut stream, "0\r\n\r\n").await;

    let text = String::from_iter((0..300_000).map(|number| format!("{number} ")));
    let request = web_client(rustls::RootCertStore::empty()).post(format!("{url}{path}"));
    assert!(request.body(text.clone()).answer().await.is(201).text == text);
}

#[tokio::test]
async fn bodies_stream_in_the_host_in_a_groups_process_and_through_a_grant() {
    for config in ["", "[group.default]\nprocess = true"] {
        let (site, _) = apps(TestHost::start().config(config)).await;
        site.bind_with("site", "website", SMALL_MESSAGES, &["--callers", "nobody"]).await;
        let grant = site.run(&["grant", "site", "--only", "handle"]).await.line();
        let client = site.host.client();
        client.bind("granted", &client.lookup::<Reference>(&grant).await.unwrap()).await.unwrap();
        check_streams(&site.url, "granted").await;
        site.run(&["rebind", "site", &farcall_tests::guests::path("website"), "--public"])
            .await
            .succeeds();
        check_streams(&site.url, "site").await;
    }
}

#[tokio::test]
async fn a_client_that_does_not_read_holds_up_the_guest_and_frees_it_by_leaving() {
    let (site, _) = apps(TestHost::start()).await;
    site.bind_with("site", "website", SMALL_MESSAGES, &[]).await;
    let mut stream = start_post(&site.url, "/app/site/pipe").await;
    let (megabyte, mut sent) = (chunk(&"x".repeat(1 << 20)), 0);
    while tokio::time::timeout(Duration::from_secs(2), stream.write_all(&megabyte)).await.is_ok() {
        sent += 1;
        assert!(sent < 100, "the host takes whatever it is sent");
    }
    drop(stream);
    assert_eq!(site.get("/app/site/").await.is(201).header("hits"), Some("2"));
}

#[tokio::test]
async fn a_finished_response_leaves_whatever_the_guest_does_next() {
    for config in ["", "[group.default]\nprocess = true"] {
        let (site, _) = apps(TestHost::start().config(config)).await;
        site.bind_with("site", "website", SMALL_MESSAGES, &["--mode", "per-call"]).await;
        site.get("/app/site/then-crash").await.is(201);
        site.get("/app/site/then-wait").await.is(201);
    }
}

#[tokio::test]
async fn a_body_that_is_broken_off_is_not_taken_for_complete() {
    let (site, _) = apps(TestHost::start().bind("website")).await;
    let response = site.request(Method::GET, "/app/website/break-off?2000000").send().await;
    assert!(response.unwrap().bytes().await.is_err());

    let mut stream = start_post(&site.url, "/app/website/count").await;
    stream.write_all(&[&chunk("some")[..], b"not a chunk\r\n"].concat()).await.unwrap();
    read_until(&mut stream, "None").await;
}

#[tokio::test]
async fn a_service_with_state_holds_its_response_and_its_group_pays_for_that() {
    let groups = "[group.acme.allow]\nstate = true\n[group.acme.budget]\nmessages = '1MiB'";
    let (site, _) = apps(TestHost::start().config(groups)).await;
    site.bind_with("site", "website", "allow.state = true\nlimits.message = '100KiB'", &[]).await;
    site.post("/app/site/count", "x".repeat(1_000_000)).answer().await.says("Some(1000000)");
    site.get("/app/site/then-crash").await.fails(500, "trap");
    site.get("/app/site/endless").await.fails(422, "limit").says("100 KiB");

    site.bind_with("acme/site", "website", "allow.state = true", &["--group", "acme"]).await;
    site.get("/app/acme/site/endless").await.fails(422, "limit").says("`messages`");
    until("room for a response", async || {
        site.get("/app/acme/site/early?500000").await.status == 201
    })
    .await;
}
