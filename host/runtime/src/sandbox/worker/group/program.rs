//! A program whose instances run in its group's process. The host never maps its machine code.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use farcall_bindgen::{Interface, World};
use farcall_wire::{Error, ErrorKind, Function, Result, protocol::Charge};

use super::{
    Supervisor,
    message::{Command, Linking, Message},
    process::Process,
};
use crate::{
    base::files::blocking,
    policy::Policy,
    sandbox::{Compiled, Permissions, RelayServer, worker::frame::Bounds},
    tenant::groups::Resource,
};

/// Long enough for a process to start, and to take in the largest code, on a busy machine.
const LINK_TIMEOUT: Duration = Duration::from_secs(120);
const OUTCOME: Bounds = Bounds { head: 1 << 20, body: 1 };

pub(in crate::sandbox) struct Program {
    supervisor: Arc<Supervisor>,
    compiled: Arc<Compiled>,
    pub(super) signatures: Signatures,
    pub(super) policy: Arc<Policy>,
    pub(super) permissions: Arc<Permissions>,
    installed: tokio::sync::Mutex<Option<Arc<Installed>>>,
}

/// The functions that cross between a program and its host, each by its number.
pub(in crate::sandbox) struct Signatures {
    pub(super) exports: Vec<Function>,
    pub(super) imports: Vec<Function>,
    /// The same for the worker, as [`Linking::world`].
    world: Vec<u8>,
    for_one_call: bool,
}

/// A program in one process.
pub(in crate::sandbox) struct Installed {
    pub(super) process: Arc<Process>,
    pub(super) number: u64,
    /// How many linear memories each instance has. A process that lies about it harms only itself.
    pub(in crate::sandbox) memories: usize,
    /// The process has a copy of the code for each program.
    _code: Charge,
}

impl Signatures {
    pub(in crate::sandbox) fn new(
        of_component: &World,
        exports: &[&Function],
        imports: &[&Interface],
        for_one_call: bool,
    ) -> Self {
        let exports = Vec::from_iter(exports.iter().copied().cloned());
        let mut world = Vec::new();
        World {
            exports: vec![Interface { functions: exports.clone(), ..Interface::default() }],
            imports: imports.iter().copied().cloned().collect(),
            is_concurrent: of_component.is_concurrent,
            ..World::default()
        }
        .write(&mut world);
        let imports = imports.iter().flat_map(|interface| &interface.functions).cloned().collect();
        Self { exports, imports, world, for_one_call }
    }
}

impl Program {
    pub(in crate::sandbox) fn new(
        supervisor: Arc<Supervisor>,
        compiled: &Arc<Compiled>,
        signatures: Signatures,
        policy: &Policy,
        permissions: &Arc<Permissions>,
    ) -> Arc<Self> {
        let (compiled, permissions) = (compiled.clone(), permissions.clone());
        let (policy, installed) = (Arc::new(policy.clone()), Default::default());
        Arc::new(Self { supervisor, compiled, signatures, policy, permissions, installed })
    }

    pub(in crate::sandbox) async fn installed(&self) -> Result<Arc<Installed>> {
        let mut installed = self.installed.lock().await;
        if let Some(installed) = installed.as_ref().filter(|it| !it.process.has_ended()) {
            return Ok(installed.clone());
        }
        Ok(installed.insert(Arc::new(self.install().await?)).clone())
    }

    /// The failure of whatever the process was doing when it ended.
    pub(super) fn lost(&self, kind: ErrorKind) -> Error {
        kind.error(format!("the process of group `{}` ended", self.supervisor.group))
            .with_help("the next call starts another; the host's log says why it ended")
    }

    async fn install(&self) -> Result<Installed> {
        let compiled = self.compiled.clone();
        let process = self.supervisor.process_for(self.policy.clone()).await?;
        let charge = self.permissions.account.try_take(Resource::Compiled, compiled.code.size)?;
        let code = blocking(move || compiled.machine_code()).await?;
        let mut installed =
            Installed { number: process.new_number(), process, memories: 0, _code: charge };
        let Installed { process, number, .. } = &installed;
        process.log_through(*number, RelayServer::new(&self.permissions));
        let command = Command::Link(Linking {
            digest: *self.compiled.digest.as_bytes(),
            world: self.signatures.world.clone(),
            policy: self.policy.to_toml(),
            for_one_call: self.signatures.for_one_call,
        });
        let report = process
            .channel(*number, OUTCOME)
            .send(&command, code, Some(Instant::now() + LINK_TIMEOUT))
            .await;
        match report.map(|report| (report.head.message, report.body.first().copied())) {
            Some((Message::Outcome(Ok(_)), memories)) => {
                installed.memories = memories.map_or(0, usize::from);
                Ok(installed)
            }
            Some((Message::Outcome(Err(failure)), _)) => {
                Err(failure.of_kinds(&[ErrorKind::Codebase]))
            }
            Some((Message::Request(_) | Message::Note(_), _)) | None => {
                process.kill("it spoke out of turn");
                Err(self.lost(ErrorKind::Unreachable))
            }
        }
    }
}

impl Drop for Installed {
    fn drop(&mut self) {
        self.process.forget(self.number);
    }
}
