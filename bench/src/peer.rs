//! A system whose client is a program of its own, such as those in `bench/peers`.
//!
//! The client reads lines of `WORK CALLERS SECONDS`, and answers each with a [`Sample`].

use std::{path::Path, process::Command, time::Duration};

use crate::{
    Result,
    comparison::Case,
    load::Sample,
    process::{Process, env_path},
};

pub struct Peer {
    client: Process,
    _server: Option<Process>,
}

impl Peer {
    pub fn rust(system: &str, runtime: &str) -> Result<Self> {
        let program = env_path("FARCALL_PEERS")?.join("release/peers");
        Self::start(|| {
            let mut command = Command::new(&program);
            command.args([system, runtime]);
            command
        })
    }

    pub fn rmi() -> Result<Self> {
        let classes = env_path("FARCALL_PEERS")?.join("rmi");
        Self::start(|| java(&classes))
    }

    /// The same Java client, for a server that is running at `address`.
    pub fn rmi_client(address: &str) -> Result<Self> {
        let classes = env_path("FARCALL_PEERS")?.join("rmi");
        Ok(Self { client: Process::start(java(&classes).args(["call", address]))?, _server: None })
    }

    fn start(program: impl Fn() -> Command) -> Result<Self> {
        let server = Process::start(program().arg("serve"))?;
        let client = Process::start(program().arg("call").arg(server.address()?))?;
        Ok(Self { client, _server: Some(server) })
    }

    pub fn round(&mut self, case: Case, time: Duration) -> Result<Sample> {
        let request = format!("{} {} {}", case.work.name(), case.callers, time.as_secs_f64());
        let line = self.client.ask(&request)?;
        match Vec::from_iter(line.split(' ').map(str::parse))[..] {
            [Ok(p50_us), Ok(p99_us), Ok(calls_per_s)] => Ok(Sample { p50_us, p99_us, calls_per_s }),
            _ => Err(format!("expected three figures, not {line:?}").into()),
        }
    }
}

fn java(classes: &Path) -> Command {
    let mut command = Command::new("java");
    // The collector with the most throughput, which the default is not.
    command.args(["-XX:+UseParallelGC", "-cp"]).arg(classes).arg("RmiPeer");
    command
}
