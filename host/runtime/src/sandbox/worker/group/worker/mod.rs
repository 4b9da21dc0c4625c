//! The inside of a group's process. Its first thread reads commands, and each instance has a task.

mod concurrent;
mod exchange;
mod host;
mod instance;

use std::{
    collections::{BTreeMap, HashMap},
    io,
    sync::{Arc, OnceLock},
};

use bytes::Bytes;
use farcall_wire::{Digest, ErrorKind, Function, Result};
use tokio::{runtime::Builder, sync::mpsc, task::AbortHandle};
use tracing::level_filters::LevelFilter;

use self::host::Host;
use super::message::{Command, Entry, LEVELS, LOG, Linking, Message, Report, Setup};
use crate::{
    base::machine::cores,
    net::Network,
    policy::{Limits, Policy},
    sandbox::{
        Compiled, LogSink, Permissions, Translation,
        program::{LocalProgram, Purpose},
        worker::{
            confine,
            frame::{Encoded, Frame},
        },
    },
    tenant::{groups::Account, logbook::LogRecord},
};

/// A program, and what its instances share.
struct Linked {
    program: LocalProgram,
    exports: Vec<Function>,
    permissions: Arc<Permissions>,
    limits: Limits,
}

struct Worker {
    account: Arc<Account>,
    network: Arc<Network>,
    max_level: LevelFilter,
    programs: HashMap<u64, Arc<OnceLock<Arc<Linked>>>>,
    instances: HashMap<u64, (mpsc::UnboundedSender<Frame<Command>>, AbortHandle)>,
    /// Those of the instances that run many calls at once.
    concurrent: HashMap<u64, Arc<concurrent::Instance>>,
}

pub(in crate::sandbox) fn serve() -> io::Result<()> {
    let mut input = io::stdin().lock();
    let Setup { group, descriptors, privileges, ca_files, levels } =
        Frame::from_host(&mut input)?.head;
    let network = Arc::new(Network::new(ca_files));
    let account = Account::alone(&group, descriptors);
    if privileges.network {
        // The files of the roots are about to be out of reach. This runtime's threads end with it.
        _ = Builder::new_current_thread().build()?.block_on(network.tls());
    }
    let threads = cores();
    confine::lower_priority();
    confine::confine(&privileges)?;

    let runtime = Builder::new_multi_thread().worker_threads(threads).enable_all().build()?;
    let _entered = runtime.enter();
    let max_level = LEVELS.iter().take(levels).next_back().copied().into();
    let mut worker = Worker {
        account,
        network,
        max_level,
        programs: HashMap::new(),
        instances: HashMap::new(),
        concurrent: HashMap::new(),
    };
    loop {
        match Frame::from_host(&mut input) {
            Ok(frame) => worker.execute(frame),
            // Guests may be running, and nothing waits for them.
            Err(why) => std::process::exit((why.kind() != io::ErrorKind::UnexpectedEof).into()),
        }
    }
}

impl Worker {
    fn execute(&mut self, frame: Frame<Command>) {
        let number = frame.number;
        match frame.head {
            Command::Link(linking) => {
                let place = self.programs.entry(number).or_default().clone();
                let send =
                    move |note: LogRecord<'_>| report(LOG, &Entry::new(number, note), Bytes::new());
                let (log, network) =
                    (LogSink::Host(self.max_level, Box::new(send)), self.network.clone());
                let account = self.account.clone();
                tokio::task::spawn_blocking(move || {
                    let linked = link(linking, frame.body, log, network, account);
                    let memories = linked.iter().map(|it| it.program.memories as u8).collect();
                    let linked = linked.map(|linked| _ = place.set(Arc::new(linked)));
                    let message = Message::Outcome(linked.map(|()| Vec::new()).map_err(Into::into));
                    report(number, &Report::of(message), memories);
                });
            }
            Command::Start { program, .. } | Command::Run(program) => {
                let Some(linked) = self.programs.get(&program).and_then(|it| it.get()).cloned()
                else {
                    return;
                };
                let (commands, inbox) = mpsc::unbounded_channel();
                let host = Host::new(number, inbox, linked.permissions.meter.clone());
                let task = if let Command::Start { time, .. } = frame.head {
                    tokio::spawn(instance::run(linked, host, time))
                } else {
                    let (instance, work) = concurrent::start(linked, host);
                    self.concurrent.insert(number, instance);
                    tokio::spawn(work)
                };
                self.instances.insert(number, (commands, task.abort_handle()));
            }
            Command::Note(note) => {
                if let Some(instance) = self.concurrent.get(&number) {
                    instance.act_on(note, frame.body.into());
                }
            }
            Command::LimitRequests(limit) => self.account.requests_out.set(limit),
            Command::Forget => {
                self.programs.remove(&number);
                self.concurrent.remove(&number).inspect(|instance| instance.close());
                self.instances.remove(&number).inspect(|(_, task)| task.abort());
            }
            _ => match self.instances.get(&number) {
                Some((commands, _)) => _ = commands.send(frame),
                None => exchange::deliver(frame),
            },
        }
    }
}

fn link(
    linking: Linking,
    code: Vec<u8>,
    log: LogSink,
    network: Arc<Network>,
    account: Arc<Account>,
) -> Result<Linked> {
    let Linking { digest, world, policy, for_one_call } = linking;
    let policy = Policy::parse(&policy)
        .map_err(|why| ErrorKind::Codebase.error(format!("the policy cannot be read: {why}")))?;
    let compiled = Compiled::received(
        Translation { world, code: code.into(), ..Translation::default() },
        Digest::from_bytes(digest),
    )?;
    let exports = Vec::from_iter(compiled.world.exports.iter().flat_map(|it| &it.functions));
    let imports = Vec::from_iter(&compiled.world.imports);
    let purpose = Purpose { policy: &policy, account: &account, for_one_call, is_relayed: true };
    Ok(Linked {
        program: LocalProgram::link(&compiled, &exports, &imports, purpose)?,
        exports: exports.into_iter().cloned().collect(),
        // Settings and secrets are asked for.
        permissions: Permissions::new(
            log,
            &policy,
            &BTreeMap::new(),
            network,
            account.clone(),
            Arc::default(),
            None,
        )?,
        limits: *policy.limits(),
    })
}

/// If this fails the host has gone, which the first thread is about to see.
fn report(number: u64, head: &impl serde::Serialize, body: Bytes) {
    _ = Encoded::new(number, head, body).send_to_host();
}
