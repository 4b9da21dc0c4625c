//! Runs one instance in a worker: it starts, and carries out commands until one fails.

use std::{
    collections::HashMap,
    panic::AssertUnwindSafe,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use farcall_wire::{ErrorKind, Result, protocol::Budget, validate};
use futures_util::FutureExt as _;

use super::{
    Linked,
    host::{CallDetails, Host, protocol_error},
};
use crate::sandbox::{
    ExportCall, Handle, Invocation, OwnResource,
    local::LocalInstance,
    worker::group::message::{Command, HandleId, Message},
};

struct WorkerInstance {
    instance: LocalInstance,
    linked: Arc<Linked>,
    host: Arc<Host>,
    resources: HashMap<u64, OwnResource>,
    last_resource: u64,
}

pub(super) async fn run(linked: Arc<Linked>, host: Arc<Host>, time: Duration) {
    let served = AssertUnwindSafe(serve(linked, host.clone(), time)).catch_unwind().await;
    if let Err(error) =
        served.unwrap_or_else(|_| Err(ErrorKind::Trap.error("the call's task panicked")))
    {
        host.report(Message::Outcome(Err(error.into())), Bytes::new());
    }
}

async fn serve(linked: Arc<Linked>, host: Arc<Host>, time: Duration) -> Result<()> {
    let Linked { program, permissions, limits, .. } = &*linked;
    let (budget, invocation) = (Budget::new(usize::MAX), invocation(&host, time));
    let meter = host.meter.clone();
    let starting = LocalInstance::start(program, permissions, limits, budget, invocation);
    let instance = meter.measure(starting).await?;
    let mut instance =
        WorkerInstance { instance, linked, host, resources: HashMap::new(), last_resource: 0 };
    let mut outcome = Default::default();
    loop {
        let (handles, bytes) = outcome;
        instance.host.report(Message::Outcome(Ok(handles)), bytes);
        let Some(frame) = instance.host.next_command().await else { return Ok(()) };
        outcome = meter.measure(instance.execute(frame.head, frame.body.into())).await?;
    }
}

impl WorkerInstance {
    async fn execute(&mut self, command: Command, body: Bytes) -> Result<(Vec<HandleId>, Bytes)> {
        match command {
            Command::Call { function, this, handles, time, trace, exchange } => {
                self.host.set_call(CallDetails { trace, exchange });
                let invocation = invocation(&self.host, time);
                let this = this.map(|this| self.resource(this, false)).transpose()?;
                let handles = self.import_handles(function, &body, handles)?;
                let mut call = ExportCall { function, this, bytes: body, handles, invocation };
                self.instance.call(&mut call).await?;
                let handles = call.handles.into_iter().map(|handle| self.export_handle(handle));
                Ok((handles.collect::<Result<_>>()?, call.bytes))
            }
            Command::Destroy { resource, time } => {
                let resource = self.resource(resource, true)?;
                self.instance.destroy(resource, invocation(&self.host, time)).await?;
                Ok(Default::default())
            }
            _ => Err(ErrorKind::Trap.error("the host spoke out of turn")),
        }
    }

    /// Only the function's type says which of the guest's own resources it takes back.
    fn import_handles(
        &mut self,
        function: usize,
        bytes: &[u8],
        ids: Vec<HandleId>,
    ) -> Result<Vec<Handle>> {
        let mut given_up = Vec::new();
        if ids.iter().any(|id| matches!(id, HandleId::Resource(_))) {
            let params = self.linked.exports[function].params();
            validate(params.iter().map(|(name, ty)| (name.as_str(), ty)), bytes, |handle| {
                given_up.push(handle.owned);
                Ok(())
            })?;
        }
        let handles = ids.into_iter().enumerate().map(|(place, id)| match id {
            HandleId::Resource(number) => self.resource(number, given_up[place]).map(Handle::Own),
            HandleId::Stub { stub, owned } => {
                Ok(Handle::Stub { reference: self.host.remote_stub(stub), owned })
            }
        });
        handles.collect()
    }

    fn export_handle(&mut self, handle: Handle) -> Result<HandleId> {
        Ok(match handle {
            Handle::Stub { reference, owned } => {
                HandleId::Stub { stub: Host::stub_of(&reference)?, owned }
            }
            Handle::Lent(_) | Handle::Stream(..) => return Err(protocol_error()),
            Handle::Own(resource) => {
                self.last_resource += 1;
                self.resources.insert(self.last_resource, resource);
                HandleId::Resource(self.last_resource)
            }
        })
    }

    fn resource(&mut self, number: u64, is_given_up: bool) -> Result<OwnResource> {
        let found = match is_given_up {
            true => self.resources.remove(&number),
            false => self.resources.get(&number).copied(),
        };
        found.ok_or_else(|| ErrorKind::Trap.error("the host named a resource that is gone"))
    }
}

fn invocation(host: &Arc<Host>, time: Duration) -> Invocation {
    Invocation { host: Some(host.clone()), deadline: Instant::now() + time }
}
