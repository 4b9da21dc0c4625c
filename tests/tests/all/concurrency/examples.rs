//! The examples of streams, run as their READMEs say.

use farcall_tests::{Process, Response, WebServer, checkout};
use tokio::io::{AsyncBufReadExt as _, AsyncReadExt as _, AsyncWriteExt as _, BufReader};

use super::*;
use crate::http::{browser::Browser, next_url};

/// Starts a host with `--http`, binds the example, and returns the door's URL too.
async fn serve(example: &str, args: &[&str]) -> (TestHost, String) {
    let mut host = TestHost::start().args(&["--http", "127.0.0.1:0"]).args(args).await;
    let url = next_url(&mut host).await;
    let policy = checkout(&format!("examples/{example}/policy.toml"));
    host.bind(example, example, &["--policy", &policy]).await;
    (host, url)
}

#[tokio::test]
async fn the_lounge_has_members_in_rust_and_in_a_browser() {
    let Some(browser) = Browser::start().await else { return };
    let pages = WebServer::start().await;
    for (name, media_type) in [("index.html", "text/html"), ("lounge.js", "text/javascript")] {
        let text = std::fs::read(checkout(&format!("examples/lounge/page/{name}"))).unwrap();
        pages
            .answer(&format!("/{name}"), Response::new(200, &[("content-type", media_type)], text));
    }
    let (host, url) = serve("lounge", &["--http-origin", &pages.url("")]).await;
    let mut client = host.command(env!("CARGO_BIN_EXE_lounge-client"));
    let mut ada = Process::spawn(client.args(["lounge", "ada"]));
    assert_eq!(ada.hear().await, "*: ada joined");

    browser.open(&pages.url(&format!("/index.html?name=bob&host={url}"))).await;
    assert_eq!(ada.hear().await, "*: bob joined");
    assert_eq!(ada.ask("<b>hello</b>").await, "ada: <b>hello</b>");
    browser.until_shown("ul", "ada: <b>hello</b>").await;
    browser.type_in("input", "hi\n").await;
    assert_eq!(ada.hear().await, "bob: hi");

    browser.run("location.replace('about:blank')", serde_json::json!([])).await;
    until("bob to be missed", async || ada.ask("bob?").await == "*: bob left").await;
}

#[tokio::test]
async fn the_filter_turns_a_gibibyte_into_a_download_in_a_small_host() {
    const SIZE: usize = 1 << 30;
    let (mut host, _) = serve("filter", &[]).await;
    // The host's peak is then that of serving, and not of compiling.
    host.restart().await;
    let url = next_url(&mut host).await.replace("http://", "");
    let (reader, mut writer) = tokio::net::TcpStream::connect(&url).await.unwrap().into_split();
    let upload = async {
        let head = format!("POST /call/filter/upper HTTP/1.0\r\ncontent-length: {SIZE}\r\n\r\n");
        writer.write_all(head.as_bytes()).await.unwrap();
        let chunk = vec![b'y'; 1 << 20];
        for _ in 0..SIZE / chunk.len() {
            writer.write_all(&chunk).await.unwrap();
        }
    };
    let download = async {
        let (mut reader, mut head) = (BufReader::new(reader), String::new());
        while !head.ends_with("\r\n\r\n") {
            assert_ne!(reader.read_line(&mut head).await.unwrap(), 0, "{head}");
        }
        assert!(head.starts_with("HTTP/1.0 200"), "{head}");
        let (mut chunk, expected, mut peak) = (vec![0; 1 << 20], vec![b'Y'; 1 << 20], 0);
        for _ in 0..SIZE / chunk.len() {
            reader.read_exact(&mut chunk).await.unwrap();
            assert!(chunk == expected);
            peak = host.rss().max(peak);
        }
        assert_eq!(reader.read(&mut chunk).await.unwrap(), 0);
        peak
    };
    let ((), peak) = in_time("the download", async { tokio::join!(upload, download) }).await;
    assert!(peak < 100 << 20, "the host took {peak} bytes");
}

#[tokio::test]
async fn the_survey_asks_twenty_slow_origins_at_once() {
    let (host, _) = serve("survey", &[]).await;
    let origins = join_all((0..20).map(|_| WebServer::start())).await;
    origins.iter().for_each(WebServer::hold);
    let ask = format!("ask({:?})", Vec::from_iter(origins.iter().map(|web| web.put("/", "up"))));
    let mut asking = host.spawn(&["call", "survey", &ask]);
    // None answers until all have been asked.
    join_all(origins.iter().map(|web| web.until_requests(1))).await;
    origins.iter().for_each(WebServer::release);
    asking.finish().await.prints(&[&format!("[{}]", ["ok(200)"; 20].join(", "))]);
}
