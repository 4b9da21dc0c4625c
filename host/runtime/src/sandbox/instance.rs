//! A program and its instances as a service sees them, whether they run here or in a worker.

use std::{mem, pin::pin, sync::Arc, time::Instant};

use bytes::Bytes;
use farcall_bindgen::Interface;
use farcall_client::Reference;
use farcall_wire::{ErrorKind, Function, Result, protocol::Budget};
use wasmtime::component::ResourceAny;

use super::{
    CallHost, Compiled, Permissions,
    concurrent::{self, Fault, Items, Shape, Ties},
    local::LocalInstance,
    program::{LocalProgram, Purpose},
    worker::group,
};
use crate::{
    policy::{Limits, Policy},
    tenant::groups::Account,
};

/// Where a group's guests run. [`Workers::placement`](super::worker::Workers::placement) decides.
pub(crate) struct Placement(pub(super) Option<Arc<group::Supervisor>>);

pub(crate) struct Program {
    pub(crate) wide_strings: bool,
    /// Whether its instances run many calls at once, through [`Program::run`].
    pub(crate) is_concurrent: bool,
    form: Form,
}

/// How many linear memories each instance of a program has, by the process that maps them.
#[derive(Clone, Copy)]
pub(crate) enum Memories {
    Here(usize),
    InWorker(usize),
}

enum Form {
    Local(LocalProgram),
    InWorker(Arc<group::Program>),
}

/// See [`LocalInstance`] for what its methods promise. Each also fails soon after the group is suspended.
pub(crate) struct Instance(Running, Arc<Account>);

enum Running {
    Local(LocalInstance),
    InWorker(Box<group::Instance>),
}

/// What belongs to one entry into a guest, and not to its instance.
#[derive(Clone)]
pub(crate) struct Invocation {
    /// `None` for a guest that has no imports to serve and no state.
    pub(crate) host: Option<Arc<dyn CallHost>>,
    pub(crate) deadline: Instant,
}

/// One call of an export. The layers pass it by reference, or each of their futures would copy
/// it and its result.
pub(crate) struct ExportCall {
    /// The export's number in its program.
    pub(crate) function: usize,
    pub(crate) this: Option<OwnResource>,
    /// The arguments, which must have been validated. They are taken, and the result is left in their place.
    pub(crate) bytes: Bytes,
    /// One for each handle in `bytes`, in their order.
    pub(crate) handles: Vec<Handle>,
    pub(crate) invocation: Invocation,
}

impl ExportCall {
    /// A call of a function that takes no handles.
    pub(crate) fn plain(function: usize, bytes: Bytes, invocation: Invocation) -> Self {
        Self { function, this: None, bytes, handles: Vec::new(), invocation }
    }

    pub(super) fn set_result(&mut self, Returned { bytes, handles }: Returned) {
        (self.bytes, self.handles) = (bytes.into(), handles);
    }
}

/// A resource as it enters or leaves an instance.
pub(crate) enum Handle {
    /// One that the guest implements.
    Own(OwnResource),
    /// One of those that it is only lent.
    Lent(OwnResource),
    /// One that it holds as a stub. Unless it is `owned`, it is lent for the call.
    Stub { reference: Reference, owned: bool },
    /// A stream or a future.
    Stream(Shape, Items),
}

/// A resource that a guest implements. It means nothing to any other instance.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OwnResource {
    Local(ResourceAny),
    /// The number that a worker, or an instance that runs many calls, knows it by.
    Numbered(u64),
}

impl Handle {
    /// The reference behind a stub that the guest is given to keep.
    pub(crate) fn owned_stub(&self) -> Option<&Reference> {
        match self {
            Self::Stub { reference, owned: true } => Some(reference),
            _ => None,
        }
    }
}

impl OwnResource {
    pub(super) fn local(self) -> wasmtime::Result<ResourceAny> {
        let Self::Local(resource) = self else { wasmtime::bail!("the resource is in a worker") };
        Ok(resource)
    }

    pub(crate) fn number(self) -> Result<u64> {
        let Self::Numbered(number) = self else {
            return Err(ErrorKind::Trap.error("the resource is of another instance"));
        };
        Ok(number)
    }
}

/// A result: its bytes, and its handles in their order there.
pub(crate) struct Returned {
    pub(crate) bytes: Vec<u8>,
    pub(crate) handles: Vec<Handle>,
}

impl Placement {
    /// Links as [`LocalProgram::link`] does. A worker does its part in [`Program::prepare`].
    pub(crate) fn link(
        self,
        compiled: &Arc<Compiled>,
        (exports, imports): (&[&Function], &[&Interface]),
        (policy, permissions): (&Policy, &Arc<Permissions>),
        for_one_call: bool,
    ) -> Result<Program> {
        let form = match self.0 {
            Some(supervisor) => {
                let signatures =
                    group::Signatures::new(&compiled.world, exports, imports, for_one_call);
                Form::InWorker(group::Program::new(
                    supervisor,
                    compiled,
                    signatures,
                    policy,
                    permissions,
                ))
            }
            None => {
                let purpose = Purpose {
                    policy,
                    account: &permissions.account,
                    for_one_call,
                    is_relayed: false,
                };
                Form::Local(LocalProgram::link(compiled, exports, imports, purpose)?)
            }
        };
        Ok(Program {
            wide_strings: compiled.world.wide_strings,
            is_concurrent: compiled.world.is_concurrent,
            form,
        })
    }
}

impl Program {
    /// Whether what its guests give must be checked as if a stranger had sent it.
    pub(crate) fn is_in_worker(&self) -> bool {
        matches!(self.form, Form::InWorker(_))
    }

    /// Starts an instance of a concurrent program, and runs it until it fails or this is dropped. It
    /// fails soon after its group is suspended.
    pub(crate) async fn run(
        &self,
        permissions: &Arc<Permissions>,
        limits: Limits,
        budget: Budget,
        ties: Ties,
    ) -> Fault {
        let mut running = Box::pin(async {
            Ok(match &self.form {
                Form::Local(it) => concurrent::run(it, permissions, limits, budget, ties).await,
                Form::InWorker(program) => group::run(program, budget, ties).await,
            })
        });
        permissions.account.until_suspended(running.as_mut()).await.unwrap_or_else(Fault::from)
    }

    /// Waits until its group's process, if it has one, is running and has linked it.
    pub(crate) async fn prepare(&self) -> Result<Memories> {
        match &self.form {
            Form::Local(program) => Ok(Memories::Here(program.memories)),
            Form::InWorker(program) => {
                Ok(Memories::InWorker(Box::pin(program.installed()).await?.memories))
            }
        }
    }
}

impl Instance {
    pub(crate) async fn start(
        program: &Program,
        permissions: &Arc<Permissions>,
        limits: &Limits,
        budget: Budget,
        invocation: Invocation,
    ) -> Result<Self> {
        let start = pin!(async {
            Ok(match &program.form {
                Form::Local(program) => Running::Local(
                    LocalInstance::start(program, permissions, limits, budget, invocation).await?,
                ),
                Form::InWorker(program) => Running::InWorker(Box::new(
                    Box::pin(group::Instance::start(program, budget, invocation)).await?,
                )),
            })
        });
        Ok(Self(permissions.account.until_suspended(start).await?, permissions.account.clone()))
    }

    pub(crate) async fn call(&mut self, call: &mut ExportCall) -> Result<()> {
        match &mut self.0 {
            Running::Local(it) => self.1.until_suspended(pin!(it.call(call))).await,
            Running::InWorker(it) => {
                let mut calling = Box::pin(async {
                    let arguments = (mem::take(&mut call.bytes), mem::take(&mut call.handles));
                    let called =
                        it.call(call.function, call.this, arguments, call.invocation.clone());
                    called.await.map(|result| call.set_result(result))
                });
                self.1.until_suspended(calling.as_mut()).await
            }
        }
    }

    pub(crate) async fn destroy(
        &mut self,
        resource: OwnResource,
        invocation: Invocation,
    ) -> Result<()> {
        let destroy = pin!(async {
            match &mut self.0 {
                Running::Local(it) => it.destroy(resource, invocation).await,
                Running::InWorker(it) => Box::pin(it.destroy(resource, invocation)).await,
            }
        });
        self.1.until_suspended(destroy).await
    }

    pub(crate) fn redact(&self, text: &str) -> String {
        match &self.0 {
            Running::Local(it) => it.redact(text),
            Running::InWorker(it) => it.redact(text),
        }
    }

    pub(crate) fn stubs(&self) -> usize {
        match &self.0 {
            Running::Local(it) => it.stubs(),
            Running::InWorker(it) => it.stubs(),
        }
    }

    /// Whether the process that it ran in has ended.
    pub(crate) fn is_lost(&self) -> bool {
        matches!(&self.0, Running::InWorker(it) if it.is_lost())
    }

    /// Runs `callback` when the instance [is lost](Self::is_lost), unless it is dropped first.
    pub(crate) fn on_loss(&self, callback: impl FnOnce() + Send + 'static) {
        if let Running::InWorker(it) = &self.0 {
            it.on_loss(Box::new(callback));
        }
    }
}
