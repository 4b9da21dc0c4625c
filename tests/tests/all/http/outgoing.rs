//! The requests that guests send.

use std::sync::{Arc, Mutex};

use farcall_tests::guests;
use tokio::{
    io::{AsyncBufReadExt as _, AsyncWriteExt as _, BufReader},
    net::TcpListener,
    task::JoinSet,
};

use super::*;

const LOOPBACK: &str = "allow.http = ['http://127.0.0.1:*']";

/// A server that keeps its connections open, but closes one that has been used before at `/close`.
struct Server {
    address: String,
    /// The head of each request, with the number of its connection.
    requests: Arc<Mutex<Vec<(usize, String)>>>,
    _task: JoinSet<()>,
}

impl Server {
    async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (address, mut task) = (listener.local_addr().unwrap().to_string(), JoinSet::new());
        let requests = Arc::new(Mutex::new(Vec::new()));
        let seen = requests.clone();
        task.spawn(async move {
            let mut connections = JoinSet::new();
            for number in 0.. {
                let (mut stream, seen) =
                    (BufReader::new(listener.accept().await.unwrap().0), seen.clone());
                connections.spawn(async move {
                    for earlier in 0.. {
                        let mut head = String::new();
                        while stream.read_line(&mut head).await.unwrap_or(0) > "\r\n".len() {}
                        if head.is_empty() || (earlier > 0 && head.contains(" /close ")) {
                            return;
                        }
                        seen.lock().unwrap().push((number, head));
                        _ = stream
                            .write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nok")
                            .await;
                    }
                });
            }
        });
        Self { address, requests, _task: task }
    }

    fn last(&self) -> (usize, String) {
        self.requests.lock().unwrap().last().unwrap().clone()
    }
}

#[tokio::test]
async fn a_bare_request_gets_a_path_and_an_empty_post_a_length() {
    let (server, host) = (Server::start().await, TestHost::start().await);
    let text = std::fs::read_to_string(guests::path("bare-request")).unwrap();
    let code = host.write("bare.wat", text.replace("127.0.0.1:18080", &server.address));
    let policy = host.write("policy.toml", LOOPBACK);
    host.run(&["bind", "bare", &code, "--policy", &policy]).await.succeeds();
    host.call("bare", &["send(0, false)"]).await.prints(&["true"]);
    let (_, get) = server.last();
    assert!(get.starts_with("GET / HTTP/1.1") && !get.contains("content-length"), "{get}");
    host.call("bare", &["send(2, true)"]).await.prints(&["true"]);
    assert!(server.last().1.contains("content-length: 0\r\n"));
}

#[tokio::test]
async fn a_service_uses_its_connections_again_and_they_carry_each_calls_trace() {
    const TRACE: &str = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
    for config in ["", "[group.default]\nprocess = true"] {
        let (server, site) =
            (Server::start().await, Site::start(TestHost::start().config(config)).await);
        for name in ["one", "other"] {
            site.bind_with(name, "probe", LOOPBACK, &["--mode", "per-call"]).await;
        }
        let get = |name: &str, path: &str| {
            let url = format!("http://{}{path}", server.address);
            site.post(&format!("/call/{name}/http-get"), json!([url]))
        };
        get("one", "/").header("traceparent", TRACE).answer().await.says("200");
        assert!(server.last().1.contains(&format!("traceparent: {TRACE}\r\n")));
        get("one", "/").answer().await.says("200");
        assert!(matches!(server.last(), (0, head) if !head.contains("traceparent")));
        get("other", "/").answer().await.says("200");
        assert_eq!(server.last().0, 1);
        get("one", "/close").answer().await.says("200");
        assert_eq!(server.last().0, 2);
    }
}
