//! A system under test: a server, and a client program that answers [rounds](Round).

use std::{process::Command, time::Duration};

use crate::{
    Result,
    comparison::{Case, Figures},
    host::Host,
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
        Self::start(|| {
            let mut command = Command::new(env_path("FARCALL_PEERS")?.join("release/peers"));
            command.args([system, runtime]).envs(KEEP_LARGE_BLOCKS);
            Ok(command)
        })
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
            Server::Own(process) => process.id(),
            Server::Shared(id) => *id,
        };
        let client = self.client(case)?;
        let round = Round { work: case.work, callers: case.callers, time, paced: case.paced };
        let clocks = [CpuClock::start(client.id())?, CpuClock::start(server)?];
        let sample: Sample = client.ask(&round.to_string())?.parse()?;
        let [client, server] = clocks.map(|clock| -> Result<f64> {
            Ok(clock.elapsed()?.as_secs_f64() * 1e6 / sample.calls)
        });
        Ok(Figures { sample, client_cpu_us: client?, server_cpu_us: server? })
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

fn java() -> Result<Command> {
    let (mut command, classes) = (Command::new("java"), env_path("FARCALL_PEERS")?.join("rmi"));
    // The collector with the most throughput, which the default is not.
    command.args(["-XX:+UseParallelGC", "-cp"]).arg(classes).arg("RmiPeer");
    Ok(command)
}
