//! An etcd of one member, and its own count of what it has been asked.

use std::{
    io::{Read as _, Write as _},
    net::{SocketAddr, TcpListener, TcpStream},
    process::{Command, Stdio},
    time::{Duration, Instant},
};

use tempfile::TempDir;

use crate::{
    Result,
    process::{Process, TIMEOUT},
};

pub struct Etcd {
    address: SocketAddr,
    _process: Process,
    _folder: TempDir,
}

impl Etcd {
    pub fn start() -> Result<Self> {
        let ports = [TcpListener::bind("127.0.0.1:0")?, TcpListener::bind("127.0.0.1:0")?];
        let (address, peers, folder) =
            (ports[0].local_addr()?, ports[1].local_addr()?, tempfile::tempdir()?);
        drop(ports);
        let (url, mut command) = (format!("http://{address}"), Command::new("etcd"));
        command.args(["--listen-client-urls", &url, "--advertise-client-urls", &url]);
        command.args(["--listen-peer-urls", &format!("http://{peers}")]);
        let process = Process::start(command.current_dir(&folder).stderr(Stdio::null()))?;
        let (etcd, started) =
            (Self { address, _process: process, _folder: folder }, Instant::now());
        while let Err(why) = etcd.operations() {
            if started.elapsed() > TIMEOUT {
                return Err(format!("etcd did not start: {why}").into());
            }
            std::thread::sleep(Duration::from_millis(20));
        }
        Ok(etcd)
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// The reads that it has served, and the writes that it has agreed on. A heartbeat is neither.
    pub fn operations(&self) -> Result<[f64; 2]> {
        let reads = self.metric("grpc_server_started_total{grpc_method=\"Range\"")?;
        Ok([reads, self.metric("etcd_server_proposals_committed_total")?])
    }

    /// The bytes that count against etcd's quota, without free pages.
    pub fn bytes(&self) -> Result<f64> {
        self.metric("etcd_mvcc_db_total_size_in_use_in_bytes")
    }

    fn metric(&self, name: &str) -> Result<f64> {
        let (mut stream, mut text) = (TcpStream::connect(self.address)?, String::new());
        stream.set_read_timeout(Some(TIMEOUT))?;
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
        stream.read_to_string(&mut text)?;
        let line = text
            .lines()
            .find(|line| line.starts_with(name))
            .ok_or_else(|| format!("it has no {name}"))?;
        Ok(line.rsplit(' ').next().unwrap_or_default().parse()?)
    }
}
