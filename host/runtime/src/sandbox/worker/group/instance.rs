//! The host's side of an instance in a worker. It keeps the call's time itself, and checks each
//! result as if a stranger had sent it.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use farcall_wire::{Error, ErrorKind, Result, protocol::Budget, validate};

use super::{
    Program,
    exchange::ExchangeServer,
    message::{Command, HandleId, Message, Report},
    process::ExitCallback,
    program::Installed,
    requests::{HostState, Violation},
};
use crate::policy::Limits;
use crate::sandbox::{
    CallHost, HANDLE_COST, Handle, Invocation, OwnResource, Returned,
    local::allowance,
    out_of_time,
    worker::frame::{Bounds, Frame},
};

/// How long after a call's deadline a worker may take to say that the guest has been stopped.
pub(super) const GRACE: Duration = Duration::from_secs(10);
/// What a guest that has been entered can fail with.
pub(super) const KINDS: [ErrorKind; 4] =
    [ErrorKind::Trap, ErrorKind::Limit, ErrorKind::Storage, ErrorKind::Deadlock];

pub(in crate::sandbox) struct Instance {
    installed: Arc<Installed>,
    number: u64,
    state: HostState,
}

impl Instance {
    pub(in crate::sandbox) async fn start(
        program: &Arc<Program>,
        budget: Budget,
        invocation: Invocation,
    ) -> Result<Self> {
        let installed = program.installed().await?;
        let command =
            Command::Start { program: installed.number, time: until(invocation.deadline) };
        let (number, state) = (installed.process.new_number(), HostState::new(program, &budget));
        let mut instance = Self { installed, number, state };
        instance.execute(command, Bytes::new(), invocation).await?;
        Ok(instance)
    }

    pub(in crate::sandbox) async fn call(
        &mut self,
        function: usize,
        this: Option<OwnResource>,
        (bytes, handles): (Bytes, Vec<Handle>),
        invocation: Invocation,
    ) -> Result<Returned> {
        let handles = handles.into_iter().map(|handle| match handle {
            Handle::Own(it) | Handle::Lent(it) => it.number().map(HandleId::Resource),
            Handle::Stream(..) => Err(ErrorKind::Trap.error("this instance carries no streams")),
            Handle::Stub { reference, owned } => {
                Ok(HandleId::Stub { stub: self.state.stubs.keep(reference), owned })
            }
        });
        let (handles, this) =
            (handles.collect::<Result<_>>()?, this.map(OwnResource::number).transpose()?);
        let (host, deadline) = (invocation.host.as_deref(), invocation.deadline);
        let (installed, trace) = (self.installed.clone(), host.map(CallHost::trace));
        let server = host.and_then(CallHost::exchange);
        let server = server.map(|exchange| ExchangeServer::open(&installed.process, exchange));
        let (trace, exchange) = (trace.unwrap_or_default(), server.as_ref().map(|it| it.channels));
        let time = until(deadline);
        let command = Command::Call { function, this, handles, time, trace, exchange };
        let executing = self.execute(command, bytes, invocation);
        let returned = match server {
            Some(server) => tokio::select! {
                returned = executing => Ok(returned),
                violation = server.serve(Some(deadline + 2 * GRACE)) => Err(violation),
            },
            None => Ok(executing.await),
        };
        let returned = returned.map_err(|violation| self.kill(violation))??;
        self.check(function, &returned).map_err(|violation| self.kill(violation))?;
        Ok(returned)
    }

    pub(in crate::sandbox) async fn destroy(
        &mut self,
        resource: OwnResource,
        invocation: Invocation,
    ) -> Result<()> {
        let command =
            Command::Destroy { resource: resource.number()?, time: until(invocation.deadline) };
        self.execute(command, Bytes::new(), invocation).await.map(drop)
    }

    pub(in crate::sandbox) fn redact(&self, text: &str) -> String {
        self.state.relay.redact(text)
    }

    pub(in crate::sandbox) fn stubs(&self) -> usize {
        self.state.stubs.len()
    }

    pub(in crate::sandbox) fn is_lost(&self) -> bool {
        self.installed.process.has_ended()
    }

    pub(in crate::sandbox) fn on_loss(&self, callback: ExitCallback) {
        self.installed.process.on_end(self.number, callback);
    }

    async fn execute(
        &mut self,
        mut command: Command,
        mut body: Bytes,
        Invocation { host, deadline }: Invocation,
    ) -> Result<Returned> {
        let (installed, limits) = (self.installed.clone(), *self.state.program.policy.limits());
        installed
            .process
            .limit_requests(self.state.program.permissions.account.requests_out.limit());
        let mut channel = installed.process.channel(self.number, bounds(&limits));
        loop {
            let report = channel.send(&command, body, Some(deadline + GRACE)).await;
            let Frame { head: Report { message, released, used }, body: bytes, .. } =
                report.ok_or_else(|| self.state.program.lost(ErrorKind::Trap))?;
            used.add_to(&self.state.program.permissions.meter);
            let request = match message {
                Message::Request(request) => request,
                Message::Note(_) => return Err(self.kill(Violation("it spoke out of turn"))),
                Message::Outcome(outcome) => {
                    let handles =
                        self.handles(outcome.map_err(|failure| failure.of_kinds(&KINDS))?)?;
                    self.state.stubs.release(&released);
                    return Ok(Returned { bytes, handles });
                }
            };
            let answering = self.state.answer(request, bytes, &released, host.as_deref());
            let answered = tokio::time::timeout_at(deadline.into(), answering).await;
            let answered = answered.ok().filter(|_| Instant::now() < deadline);
            let answer = answered.ok_or_else(|| out_of_time(&limits))?;
            (command, body) = match answer.map_err(|violation| self.kill(violation))? {
                Ok((answer, body)) => (Command::Answer(Ok(answer)), body),
                Err(error) => (Command::Answer(Err(error.into())), Bytes::new()),
            };
        }
    }

    fn handles(&self, ids: Vec<HandleId>) -> Result<Vec<Handle>> {
        if ids.len() as u64 > self.state.program.policy.limits().memory / HANDLE_COST as u64 {
            return Err(self.kill(Violation("it returned more handles than a guest can hold")));
        }
        let handles = ids.into_iter().map(|id| match id {
            HandleId::Resource(number) => Ok(Handle::Own(OwnResource::Numbered(number))),
            HandleId::Stub { stub, owned } => {
                Ok(Handle::Stub { reference: self.state.stubs.get(stub)?, owned })
            }
        });
        handles.collect::<Result<_, _>>().map_err(|violation| self.kill(violation))
    }

    fn check(
        &self,
        function: usize,
        Returned { bytes, handles }: &Returned,
    ) -> Result<(), Violation> {
        let program = &self.state.program;
        let (ty, mut count) = (program.signatures.exports[function].result(), 0);
        let mut are_in_order = true;
        let valid = validate(ty.map(|ty| ("result", ty)), bytes, |handle| {
            are_in_order &= handle.index == count;
            count += 1;
            Ok(())
        });
        let fits = bytes.len() <= program.policy.limits().message && count == handles.len();
        (valid.is_ok() && are_in_order && fits)
            .then_some(())
            .ok_or(Violation("it returned what no guest could"))
    }

    fn kill(&self, Violation(how): Violation) -> Error {
        self.installed.process.kill(how);
        self.state.program.lost(ErrorKind::Trap)
    }
}

impl Drop for Instance {
    fn drop(&mut self) {
        self.installed.process.forget(self.number);
    }
}

fn until(deadline: Instant) -> Duration {
    deadline.saturating_duration_since(Instant::now())
}

/// The head has room for a failure, and for the number of every handle twice.
pub(super) fn bounds(limits: &Limits) -> Bounds {
    Bounds { head: (1 << 20) + limits.memory / 16, body: allowance(limits) as u64 }
}
