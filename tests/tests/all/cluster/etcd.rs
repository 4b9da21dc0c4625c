//! A real etcd of one member or more, whose members reach each other through gates.

use std::{fs, io::Read as _};

use base64::{Engine as _, engine::general_purpose::STANDARD as BASE64};
use farcall_tests::{Port, Process, Shell, has_tool, until};
use serde_json::{Value as Json, json};
use tokio::{
    io::{AsyncReadExt as _, AsyncWriteExt as _},
    net::TcpStream,
};

use super::gate::{Gate, Switch};

pub struct Etcd {
    pub members: Vec<Member>,
}

pub struct Member {
    pub process: Process,
    /// Its link to the other members.
    pub switch: Switch,
    pub port: Port,
    shell: Shell,
    args: Vec<String>,
    _peers: (Port, Gate),
}

impl Etcd {
    /// `None` if the test is to be skipped. `flags` are given the member's port.
    pub async fn with(size: usize, flags: impl Fn(&Port) -> Vec<String>) -> Option<Self> {
        if !has_tool("etcd") {
            return None;
        }
        let gates: Vec<_> = (0..size).map(|_| Port::reserve()).collect();
        let urls: Vec<_> = gates.iter().map(|port| format!("http://{}", port.address())).collect();
        let everyone =
            Vec::from_iter(urls.iter().enumerate().map(|(at, url)| format!("m{at}={url}")));
        // A member names itself in each request that it makes of another.
        let sources = Vec::from_iter(
            urls.iter().map(|url| (format!("x-peerurls: {url}\r"), Switch::default())),
        );
        let mut members = Vec::new();
        for (at, gate) in gates.into_iter().enumerate() {
            let (shell, port, peers, switch) =
                (Shell::new(), Port::reserve(), Port::reserve(), sources[at].1.clone());
            let gate = Gate::open(gate, &peers.address(), &switch, &sources).await;
            let mut args = vec![
                format!("--name=m{at}"),
                format!("--listen-client-urls=http://{}", port.address()),
                format!("--advertise-client-urls=http://{}", port.address()),
                format!("--listen-peer-urls=http://{}", peers.address()),
                format!("--initial-advertise-peer-urls={}", urls[at]),
                format!("--initial-cluster={}", everyone.join(",")),
                "--pre-vote".to_owned(),
            ];
            args.extend(flags(&port));
            let process = Process::spawn(shell.command("etcd").args(&args));
            members.push(Member { process, switch, port, shell, args, _peers: (peers, gate) });
        }
        let etcd = Self { members };
        etcd.until_healthy().await;
        Some(etcd)
    }

    pub async fn until_healthy(&self) {
        for member in &self.members {
            let is_healthy = async || member.http("GET /health", "").await.contains("\"true\"");
            until("etcd to be healthy", is_healthy).await;
        }
    }

    /// Calls etcd's JSON gateway.
    pub async fn post(&self, path: &str, body: Json) -> Json {
        let answer = self.members[0].http(&format!("POST /v3/{path}"), &body.to_string()).await;
        let json: Json =
            serde_json::from_str(&answer).unwrap_or_else(|_| panic!("{path}: {answer}"));
        assert!(json.get("error").is_none(), "{path}: {json}");
        json
    }

    /// How many reads it has served, and how many writes it has agreed on. A heartbeat is neither.
    pub async fn operations(&self) -> [u64; 2] {
        let reads = self.metric("grpc_server_started_total{grpc_method=\"Range\"").await;
        [reads, self.metric("etcd_server_proposals_committed_total").await]
    }

    /// The value of the first metric that starts with `name`.
    pub async fn metric(&self, name: &str) -> u64 {
        let metrics = self.members[0].http("GET /metrics", "").await;
        let line = metrics.lines().find(|line| line.starts_with(name));
        line.map_or(0, |line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap() as u64)
    }

    /// How many keys start with `prefix`.
    pub async fn count(&self, prefix: &str) -> u64 {
        let [key, range_end] =
            [prefix.into(), [prefix.as_bytes(), &[255]].concat()].map(|it| BASE64.encode(it));
        let found = self
            .post("kv/range", json!({ "key": key, "range_end": range_end, "count_only": true }))
            .await;
        found["count"].as_str().map_or(0, |count| count.parse().unwrap())
    }

    /// Drops all its history.
    pub async fn compact(&self) {
        let now = self.post("kv/range", json!({ "key": "AA==" })).await;
        self.post(
            "kv/compaction",
            json!({ "revision": now["header"]["revision"], "physical": true }),
        )
        .await;
    }
}

impl Member {
    /// On its data, after it has been killed.
    pub fn restart(&mut self) {
        self.process = Process::spawn(self.shell.command("etcd").args(&self.args));
    }

    /// Deletes its data, after it has been killed.
    pub fn wipe(&self) {
        fs::remove_dir_all(self.data()).unwrap();
    }

    /// Copies its data aside, or puts that copy back, after it has been killed.
    pub async fn copy(&self, is_restore: bool) {
        let mut folders = [self.data(), self.shell.path("copy")];
        if is_restore {
            self.wipe();
            folders.reverse();
        }
        Process::spawn(self.shell.command("cp").arg("-a").args(folders)).finish().await.succeeds();
    }

    /// Whether `text` is in the start of its write-ahead log. A request that is there will be applied,
    /// even if its sender cancels it.
    pub fn has_logged(&self, text: &str) -> bool {
        let files = fs::read_dir(format!("{}/member/wal", self.data())).unwrap();
        files.filter_map(|file| fs::File::open(file.unwrap().path()).ok()).any(|file| {
            // Each file is 64 MB from the start, and a test fills little of that.
            let mut bytes = Vec::new();
            file.take(4 << 20).read_to_end(&mut bytes).unwrap();
            String::from_utf8_lossy(&bytes).contains(text)
        })
    }

    fn data(&self) -> String {
        self.shell.path(&format!("{}.etcd", self.args[0].trim_start_matches("--name=")))
    }

    /// The body of the answer, or nothing.
    async fn http(&self, request: &str, body: &str) -> String {
        let exchange = async {
            let mut stream = TcpStream::connect(self.port.address()).await?;
            let head =
                format!("{request} HTTP/1.0\r\nhost: 127.0.0.1\r\ncontent-length: {}", body.len());
            stream.write_all(format!("{head}\r\n\r\n{body}").as_bytes()).await?;
            let mut answer = String::new();
            stream.read_to_string(&mut answer).await.map(|_| answer)
        };
        let answer = exchange.await.unwrap_or_default();
        answer.split_once("\r\n\r\n").unwrap_or_default().1.to_owned()
    }
}
