//! A plain `wasi:http/proxy` component, with nothing of farcall's. The path says what it does.

#![cfg(target_family = "wasm")]

use std::io::{Read as _, Write as _};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use wasip2::exports::http::incoming_handler::Guest;
use wasip2::http::types::{
    Fields, IncomingRequest, OutgoingBody, OutgoingResponse, ResponseOutparam,
};
use wasip2::io::streams::OutputStream;

wasip2::http::proxy::export!(Website);

struct Website;

static HITS: AtomicU32 = AtomicU32::new(0);

impl Guest for Website {
    fn handle(request: IncomingRequest, answer: ResponseOutparam) {
        let hits = HITS.fetch_add(1, Relaxed) + 1;
        let path = request.path_with_query().unwrap();
        if path == "/silent" {
            return;
        }
        if path == "/not-modified" {
            return not_modified(answer);
        }
        let headers = [
            ("hits", hits.to_string()),
            ("set-cookie", "a=1".to_owned()),
            ("set-cookie", "b=2".to_owned()),
            ("service-worker-allowed", "/".to_owned()),
        ];
        let headers = headers.map(|(name, value)| (name.to_owned(), value.into_bytes()));
        let response = OutgoingResponse::new(Fields::from_list(&headers).unwrap());
        response.set_status_code(201).unwrap();
        let body = response.body().unwrap();
        let mut out = body.write().unwrap();
        let (route, number) = path.split_once('?').unwrap_or((&path, ""));
        let size = number.parse().unwrap_or(0);
        if route == "/early" {
            out.write_all(&vec![b'e'; size]).unwrap();
        }
        ResponseOutparam::set(answer, Ok(response));

        match route {
            "/early" | "/then-wait" | "/then-crash" => {}
            "/pipe" => {
                let incoming = request.consume().unwrap();
                let input = incoming.stream().unwrap();
                while let Ok(bytes) = input.blocking_read(1 << 16)
                    && out.write_all(&bytes).is_ok()
                {}
            }
            "/count" => {
                let incoming = request.consume().unwrap();
                let count = std::io::copy(&mut incoming.stream().unwrap(), &mut std::io::sink());
                write!(out, "{:?}", count.ok()).unwrap();
            }
            "/one-write" => {
                out.check_write().unwrap();
                OutputStream::write(&out, &vec![b'w'; size]).unwrap();
            }
            "/break-off" => {
                out.write_all(&vec![b'b'; size]).unwrap();
                drop(out);
                return drop(body);
            }
            "/echo" => {
                let (incoming, mut bytes) = (request.consume().unwrap(), Vec::new());
                incoming.stream().unwrap().read_to_end(&mut bytes).unwrap();
                out.write_all(&bytes).unwrap();
            }
            "/endless" => while out.write_all(&[0; 4096]).is_ok() {},
            "/unfinished" => return std::mem::forget((out, body)),
            "/crash" => panic!("asked to crash"),
            _ => {
                writeln!(out, "{:?} {}{path}", request.method(), request.authority().unwrap())
                    .unwrap();
                for (name, value) in request.headers().entries() {
                    writeln!(out, "{name}: {}", String::from_utf8_lossy(&value)).unwrap();
                }
            }
        }
        drop(out);
        OutgoingBody::finish(body, None).unwrap();
        match route {
            "/then-wait" => std::thread::sleep(std::time::Duration::from_secs(3600)),
            "/then-crash" => panic!("asked to crash"),
            _ => {}
        }
    }
}

/// States a length and finishes an empty body, all before the response is handed over.
fn not_modified(answer: ResponseOutparam) {
    let headers = [("content-length".to_owned(), b"1234".to_vec())];
    let response = OutgoingResponse::new(Fields::from_list(&headers).unwrap());
    let body = response.body().unwrap();
    response.set_status_code(304).unwrap();
    OutgoingBody::finish(body, None).unwrap();
    ResponseOutparam::set(answer, Ok(response));
}
