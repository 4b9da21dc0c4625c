//! A system under test: a server, and a client program that answers [rounds](Round).

use std::{path::Path, process::Command, time::Duration};

use crate::{
    Result,
    candidates::RUNTIMES,
    comparison::{Case, Figures},
    host::{Host, PLAIN},
    load::{Round, Sample},
    process::{CpuClock, Process, env_path},
    programs,
};

/// Has glibc keep blocks of up to 16 MiB. By default it returns each large one to the kernel, and
/// the next message pays for its page faults.
const KEEP_LARGE_BLOCKS: [(&str, &str); 2] =
    [("MALLOC_MMAP_THRESHOLD_", "16777216"), ("MALLOC_TRIM_THRESHOLD_", "268435456")];

pub struct Peer {
    command: Command,
    /// Each case has a client of its own, so that none gains from the heap that another has left.
    clients: Vec<(Case, Process)>,
    server: Server,
}

enum Server {
    Own(Process),
    /// A host, which several peers share.
    Shared(u32),
    /// The guest runs in the client.
    None,
}

impl Peer {
    /// One of the [`programs`], as a client of `host`.
    pub fn farcall(host: &Host, arguments: &[&str]) -> Result<Self> {
        let mut client = programs::command(arguments)?;
        host.prepare_client(&mut client);
        Ok(Self::new(client, Server::Shared(host.process.id())))
    }

    /// The bare echo, whose readers are `sleeping` or `polling`.
    pub fn tcp(waiting: &str) -> Result<Self> {
        Self::start(|| programs::command(&["tcp", waiting]))
    }

    pub fn rust(system: &str, runtime: &str) -> Result<Self> {
        Self::start(|| peers(system, runtime))
    }

    pub fn rmi() -> Result<Self> {
        Self::start(java)
    }

    /// The same Java client, for the door of `host` at `address`.
    pub fn rmi_client(host: &Host, address: &str) -> Result<Self> {
        let mut client = java()?;
        client.args(["call", address.trim_start_matches("rmi://")]);
        Ok(Self::new(client, Server::Shared(host.process.id())))
    }

    /// A host that is embedded in its client.
    pub fn embedded() -> Result<Self> {
        Ok(Self::new(programs::command(&["embedded"])?, Server::None))
    }

    pub fn extism() -> Result<Self> {
        let mut client = wasm_peers()?;
        client.arg("extism");
        Ok(Self::new(client, Server::None))
    }

    pub fn wrpc(component: &Path, runtime: &str) -> Result<Self> {
        Self::start(|| {
            let mut command = wasm_peers()?;
            command.args(["wrpc", runtime]).arg(component);
            Ok(command)
        })
    }

    /// `wasmtime serve` with these flags, and the client that farcall's web apps have.
    pub fn wasmtime_serve(component: &Path, flags: &[&str], threads: usize) -> Result<Self> {
        let mut command = Command::new("sh");
        // It says where it listens on standard error.
        command.args(["-c", r#"exec "$0" "$@" 2>&1"#]).arg(wasm_peers()?.get_program());
        command.args(["wasmtime", "serve", "-Scli", "--addr", PLAIN]).args(flags).arg(component);
        command.envs(KEEP_LARGE_BLOCKS).env("TOKIO_WORKER_THREADS", threads.to_string());
        let server = Process::start(&mut command)?;
        let line = server.line()?;
        let url =
            line.strip_prefix("Serving HTTP on ").ok_or_else(|| format!("it said {line:?}"))?;
        let client = programs::command(&["web", RUNTIMES[0], url, "/echo"])?;
        Ok(Self::new(client, Server::Own(server)))
    }

    fn start(program: impl Fn() -> Result<Command>) -> Result<Self> {
        let (server, mut client) = (Process::start(program()?.arg("serve"))?, program()?);
        client.arg("call").arg(server.address()?);
        Ok(Self::new(client, Server::Own(server)))
    }

    fn new(command: Command, server: Server) -> Self {
        Self { command, clients: Vec::new(), server }
    }

    /// Whether it compiles as it runs, and so needs a long warm-up.
    pub fn is_java(&self) -> bool {
        self.command.get_program() == "java"
    }

    pub fn round(&mut self, case: Case, time: Duration) -> Result<Figures> {
        let server = match &self.server {
            Server::Own(process) => Some(process.id()),
            Server::Shared(id) => Some(*id),
            Server::None => None,
        };
        let client = self.client(case)?;
        let round = Round { work: case.work, callers: case.callers, time, paced: case.paced };
        let client_clock = CpuClock::start(client.id())?;
        let server_clock = server.map(CpuClock::start).transpose()?;
        let sample: Sample = client.ask(&round.to_string())?.parse()?;
        let per_call = |clock: CpuClock| -> Result<f64> {
            Ok(clock.elapsed()?.as_secs_f64() * 1e6 / sample.calls)
        };
        let server_cpu_us = server_clock.map_or(Ok(0.0), per_call)?;
        Ok(Figures { sample, client_cpu_us: per_call(client_clock)?, server_cpu_us })
    }

    fn client(&mut self, case: Case) -> Result<&mut Process> {
        let found = self.clients.iter().position(|(it, _)| *it == case);
        let at = found.unwrap_or(self.clients.len());
        if found.is_none() {
            self.clients.push((case, Process::start(&mut self.command)?));
        }
        Ok(&mut self.clients[at].1)
    }
}

pub fn peers(system: &str, runtime: &str) -> Result<Command> {
    let mut command = Command::new(env_path("FARCALL_PEERS")?.join("release/peers"));
    command.args([system, runtime]).envs(KEEP_LARGE_BLOCKS);
    Ok(command)
}

fn wasm_peers() -> Result<Command> {
    let mut command = Command::new(env_path("FARCALL_WASM_PEERS")?);
    command.envs(KEEP_LARGE_BLOCKS);
    Ok(command)
}

fn java() -> Result<Command> {
    let (mut command, classes) = (Command::new("java"), env_path("FARCALL_PEERS")?.join("rmi"));
    // The collector with the most throughput, which the default is not.
    command.args(["-XX:+UseParallelGC", "-cp"]).arg(classes).arg("RmiPeer");
    Ok(command)
}
