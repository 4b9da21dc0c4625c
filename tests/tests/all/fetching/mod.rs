//! Fetching from servers as they are found: busy, compressing, behind a proxy, or self-signed.

mod certificates;
mod logins;
mod registries;

use std::io::Read as _;

use farcall_tests::{Output, Response, Shell, WebServer};
use flate2::{Compression, read};

use crate::fixtures::{calc, hex_digest};

/// Runs the calculator at `url`, and asserts that it adds.
async fn check_runs(user: &Shell, url: &str) {
    run(user, url).await.prints(&["3"]);
}

async fn run(user: &Shell, url: &str) -> Output {
    user.run(&["run", url, "add(1, 2)"]).await
}

fn pinned(url: &str, code: &[u8]) -> String {
    format!("{url}#sha256={}", hex_digest(code))
}

fn bytes_of(mut encoder: impl std::io::Read) -> Vec<u8> {
    let mut bytes = Vec::new();
    encoder.read_to_end(&mut bytes).unwrap();
    bytes
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    bytes_of(read::GzEncoder::new(bytes, Compression::fast()))
}

#[tokio::test]
async fn a_busy_server_is_asked_again_no_sooner_than_it_says() {
    let (web, mut times) = (WebServer::start().await, Vec::new());
    web.otherwise(move |_| {
        times.push(std::time::Instant::now());
        match times[..] {
            [_] => Response::new(429, &[("retry-after", "1")], ""),
            [first, second, ..] if (second - first).as_secs() < 1 => Response::new(403, &[], ""),
            [_, _] => Response::new(503, &[], ""),
            _ => Response::new(200, &[], calc()),
        }
    });
    check_runs(&Shell::new(), &web.url("/calc.wasm")).await;
    assert_eq!(web.requests().len(), 3);
}

#[tokio::test]
async fn retries_have_a_bound() {
    let dates = [
        ("date", "Sun, 06 Nov 1994 08:00:00 GMT"),
        ("retry-after", "Sun, 06 Nov 1994 10:00:00 GMT"),
    ];
    for (status, headers, requests, says) in [
        (502, &[][..], 5, "502"),
        (429, &[("retry-after", "3600")], 1, "a wait of 1h"),
        (503, &dates, 1, "a wait of 2h"),
        (501, &[], 1, "501"),
        (404, &[], 1, "404"),
    ] {
        let web = WebServer::start().await;
        let url = web.answer("/calc.wasm", Response::new(status, headers, ""));
        run(&Shell::new(), &url).await.fails("codebase").says(says);
        assert_eq!(web.requests().len(), requests, "{status}");
    }
}

#[tokio::test]
async fn a_content_encoding_is_undone_before_the_pin_is_checked() {
    use ruzstd::encoding::{CompressionLevel::Fastest, compress_to_vec};
    let (web, code, level) = (WebServer::start().await, calc(), Compression::fast());
    let (start, end) = code.split_at(20);
    // One uncompressed block, and an empty last one.
    let header = ((code.len() as u32 - 1) << 4 | 1 << 20).to_le_bytes();
    let brotli = [&header[..3], &code, &[3]].concat();
    for (encoding, body) in [
        ("gzip", gzip(&code)),
        ("X-GZIP, aws-chunked", [gzip(start), gzip(end)].concat()),
        ("deflate", bytes_of(read::ZlibEncoder::new(&code[..], level))),
        ("deflate", bytes_of(read::DeflateEncoder::new(&code[..], level))),
        ("br, gzip", gzip(&brotli)),
        ("zstd", [start, end].map(|part| compress_to_vec(part, Fastest)).concat()),
        ("utf-8", code.clone()),
        ("gzip", code.clone()),
    ] {
        let url = web.answer("/c", Response::new(200, &[("content-encoding", encoding)], body));
        check_runs(&Shell::new(), &pinned(&url, &code)).await;
    }

    let mebibyte = compress_to_vec(std::io::repeat(0).take(1 << 20), Fastest);
    for (encoding, body, says) in [
        ("gzip", gzip(&code)[..40].to_vec(), "Content-Encoding"),
        ("zstd", mebibyte.repeat(257), "limit of 256 MiB"),
        ("gzip, gzip, gzip", gzip(&gzip(&gzip(&code))), "more than 2 times"),
    ] {
        let url = web.answer("/c", Response::new(200, &[("content-encoding", encoding)], body));
        run(&Shell::new(), &url).await.fails("codebase").says(says);
    }
}

#[tokio::test]
async fn no_proxy_takes_a_port() {
    let (web, proxy) = (WebServer::start().await, WebServer::start().await);
    let url = web.put("/calc.wasm", calc());
    let user = Shell::new().with("HTTP_PROXY", proxy.url(""));
    check_runs(&user.with("NO_PROXY", format!("*.a.test, 127.0.0.1:{}", web.port())), &url).await;
    assert!(proxy.requests().is_empty());
    run(&user.with("NO_PROXY", "127.0.0.1:1"), &url).await.fails("codebase").says("404");
    assert_eq!(proxy.targets(), [url]);
}
