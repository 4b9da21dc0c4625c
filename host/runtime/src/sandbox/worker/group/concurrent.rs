//! The host's side of an instance in a worker that runs many calls at once. Notes go both ways at any
//! time. What holds the guest's store, such as its state, is still asked for one request at a time.

use std::{
    collections::HashMap,
    convert::Infallible,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Instant,
};

use bytes::Bytes;
use farcall_client::{BoxFuture, Reference};
use farcall_wire::{ErrorKind, Result, protocol::Budget};
use futures_util::{FutureExt as _, future::OptionFuture};
use parking_lot::Mutex;
use tokio::{
    task::{AbortHandle, JoinSet},
    time::sleep_until,
};

use super::{
    Program,
    bridge::{Bridge, End},
    exchange::ExchangeServer,
    instance::{GRACE, KINDS, bounds},
    message::{Command, ExchangeChannels, Message, Note, Report, Request},
    program::Installed,
    requests::{HostState, Stubs, Violation},
};
use crate::sandbox::{
    HANDLE_COST,
    concurrent::{self, Fault, ImportCall, SharedHost, Ties},
    failure::too_many_resources,
    worker::frame::{Failure, Frame},
};

/// More than a host lets a guest have under way, with room for those whose answers are being written.
const MAX_IMPORTS: usize = 4 * concurrent::MAX_IMPORTS;

struct HostEnd {
    installed: Arc<Installed>,
    number: u64,
    stubs: Mutex<Stubs>,
}

struct Remote {
    program: Arc<Program>,
    bridge: Arc<Bridge<HostEnd>>,
    host: Arc<dyn SharedHost>,
    /// Serve the guest's imports, and the bodies of web requests. Dropping them stops them.
    tasks: JoinSet<Result<u64, Violation>>,
    imports: HashMap<u64, AbortHandle>,
    exchanges: HashMap<u64, AbortHandle>,
    /// When the step that has made a request must have ended, since it may hold the service's state.
    step_due: Option<Instant>,
}

/// As [`concurrent::run`], in the program's process.
pub(in crate::sandbox) async fn run(program: &Arc<Program>, budget: Budget, ties: Ties) -> Fault {
    let installed = match program.installed().await {
        Ok(installed) => installed,
        Err(error) => return error.into(),
    };
    let number = installed.process.new_number();
    let mut remote = Remote {
        program: program.clone(),
        bridge: Bridge::new(HostEnd {
            installed: installed.clone(),
            number,
            stubs: Mutex::default(),
        }),
        host: ties.host.clone(),
        tasks: JoinSet::new(),
        imports: HashMap::new(),
        exchanges: HashMap::new(),
        step_due: None,
    };
    let Err(stop) = remote.serve(HostState::new(program, &budget), ties).await;
    match stop {
        Stop::Fault(fault) => fault,
        Stop::Violation(Violation(how)) => {
            installed.process.kill(how);
            program.lost(ErrorKind::Trap).into()
        }
    }
}

enum Stop {
    Fault(Fault),
    Violation(Violation),
}

impl From<Violation> for Stop {
    fn from(violation: Violation) -> Self {
        Self::Violation(violation)
    }
}

impl From<farcall_wire::Error> for Stop {
    fn from(error: farcall_wire::Error) -> Self {
        Self::Fault(error.into())
    }
}

impl Remote {
    async fn serve(&mut self, state: HostState, mut ties: Ties) -> Result<Infallible, Stop> {
        let HostEnd { installed, number, .. } = &self.bridge.end;
        let (installed, number) = (installed.clone(), *number);
        let mut channel =
            installed.process.open_channel(number, bounds(self.program.policy.limits()));
        _ = ties.view.log.set(state.relay.clone());
        self.limit_requests();
        drop(installed.process.post(number, &Command::Run(installed.number), Bytes::new()));
        self.expect_step_to_end();
        // A request has the state while it is answered.
        let (mut state, mut answering) = (Some(state), None::<BoxFuture<'static, _>>);
        loop {
            tokio::select! {
                biased;
                Some(answered) = OptionFuture::from(answering.as_mut()) => {
                    let (answered, written): (_, BoxFuture<'static, ()>) = answered?;
                    (state, answering) = (Some(answered), None);
                    self.tasks.spawn(written.map(|()| Ok(0)));
                }
                Some(ended) = self.tasks.join_next() => {
                    if let Ok(import) = ended {
                        self.imports.remove(&import?);
                    }
                }
                Some(command) = ties.commands.recv() => self.send(command)?,
                report = channel.receive() => {
                    let lost = || self.program.lost(ErrorKind::Trap);
                    let Frame { head: Report { message, released, used }, body, .. } = report.ok_or_else(lost)?;
                    used.add_to(&self.program.permissions.meter);
                    match (message, state.take()) {
                        (Message::Request(request), Some(state)) => answering = Some(self.answer(state, request, body)),
                        (Message::Note(note), kept) => {
                            state = kept;
                            self.act_on(note, body.into(), state.is_some())?;
                        }
                        _ => return Err(Violation("it spoke out of turn").into()),
                    }
                    let mut stubs = self.bridge.end.stubs.lock();
                    let _released = stubs.release(&released);
                    ties.view.stubs.store(stubs.len(), Relaxed);
                    drop(stubs);
                }
                Some(()) = OptionFuture::from(self.step_due.map(|due| sleep_until(due.into()))) => {
                    return Err(Violation("it stopped answering").into());
                }
            }
            if self.tasks.len() > MAX_IMPORTS + self.exchanges.len() {
                return Err(Violation("it asks, and does not read the answers").into());
            }
        }
    }

    fn send(&mut self, command: concurrent::Command) -> Result<()> {
        let note = match command {
            concurrent::Command::Destroy(resource) => Note::Destroy(resource),
            concurrent::Command::Abandon(id) => Note::Abandon(id),
            concurrent::Command::Call { id, function, this, arguments } => {
                self.limit_requests();
                let (trace, exchange) = (self.host.trace(id), self.open_exchange(id));
                let call = |handles| Note::Call { id, function, this, handles, trace, exchange };
                return self.bridge.send(arguments, call).map(drop);
            }
        };
        drop(self.bridge.end.send(note, Bytes::new()));
        Ok(())
    }

    fn open_exchange(&mut self, call: u64) -> Option<ExchangeChannels> {
        let server =
            ExchangeServer::open(&self.bridge.end.installed.process, self.host.exchange(call)?);
        let channels = server.channels;
        self.exchanges.insert(call, self.tasks.spawn(server.serve(None).map(Err)));
        Some(channels)
    }

    /// `is_between_requests` is false while the guest's store should be waiting for an answer.
    fn act_on(&mut self, note: Note, body: Bytes, is_between_requests: bool) -> Result<(), Stop> {
        let most = self.program.policy.limits().memory / HANDLE_COST as u64;
        if let Note::Returned { handles, .. }
        | Note::Import { handles, .. }
        | Note::Batch { handles, .. } = &note
            && handles.len() as u64 > most
        {
            return Err(Violation("it returned more handles than a guest can hold").into());
        }
        match note {
            Note::Returned { id, handles } => {
                self.exchanges.remove(&id).inspect(|task| task.abort());
                self.expect_step_to_end();
                self.host.returned(id, self.bridge.receive(handles, body)?)?;
            }
            Note::EndStep if is_between_requests => {
                self.step_due = None;
                self.host.end_step();
            }
            Note::Import { id, call, import, handles, time } => {
                if import >= self.program.signatures.imports.len() || self.imports.contains_key(&id)
                {
                    return Err(Violation("it made a call that no guest could").into());
                }
                if self.bridge.end.stubs.lock().len() as u64 > most {
                    return Err(too_many_resources().into());
                }
                let time = time.map(|time| time.min(self.program.policy.limits().call_time));
                let deadline = time.and_then(|time| Instant::now().checked_add(time));
                self.expect_step_to_end();
                let arguments = self.bridge.receive(handles, body)?;
                self.import(id, ImportCall { call, import, arguments, deadline });
            }
            Note::Cancel(id) => _ = self.imports.remove(&id).inspect(|task| task.abort()),
            Note::Failed { failure, call } => {
                return Err(Stop::Fault(Fault { error: failure.of_kinds(&KINDS), call }));
            }
            Note::Released => {}
            other => self.bridge.act_on(other, body)?,
        }
        Ok(())
    }

    fn import(&mut self, id: u64, call: ImportCall) {
        let (result, bridge) = (self.host.clone().import(call), self.bridge.clone());
        let serving = async move {
            let answer = |handles| Note::Imported { id, outcome: Ok(handles) };
            let written = result.await.and_then(|result| bridge.send(result, answer));
            let failed = |error| Note::Imported { id, outcome: Err(Failure::from(error)) };
            written.unwrap_or_else(|error| bridge.end.send(failed(error), Bytes::new())).await;
            Ok(id)
        };
        self.imports.insert(id, self.tasks.spawn(serving));
    }

    /// Gives the state back as soon as the answer is on its way, with a future for its being written.
    fn answer(
        &mut self,
        mut state: HostState,
        request: Request,
        body: Vec<u8>,
    ) -> BoxFuture<'static, Result<(HostState, BoxFuture<'static, ()>), Violation>> {
        self.expect_step_to_end();
        let (host, bridge) = (self.host.clone(), self.bridge.clone());
        Box::pin(async move {
            let (answer, body) =
                match state.answer_within(request, body, || host.transaction()).await? {
                    Ok((answer, body)) => (Ok(answer), body),
                    Err(error) => (Err(error.into()), Bytes::new()),
                };
            let HostEnd { installed, number, .. } = &bridge.end;
            Ok((state, installed.process.post(*number, &Command::Answer(answer), body)))
        })
    }

    fn expect_step_to_end(&mut self) {
        let time = self.program.policy.limits().call_time.saturating_add(GRACE);
        self.step_due = self.step_due.or_else(|| Instant::now().checked_add(time));
    }

    fn limit_requests(&self) {
        let limit = self.program.permissions.account.requests_out.limit();
        self.bridge.end.installed.process.limit_requests(limit);
    }
}

impl Drop for Remote {
    fn drop(&mut self) {
        self.bridge.close();
        let _released = std::mem::take(&mut *self.bridge.end.stubs.lock());
        self.bridge.end.installed.process.forget(self.bridge.end.number);
    }
}

impl End for HostEnd {
    fn send(&self, note: Note, body: Bytes) -> BoxFuture<'static, ()> {
        self.installed.process.post(self.number, &Command::Note(note), body)
    }

    fn stub_number(&self, reference: &Reference) -> Result<u64> {
        Ok(self.stubs.lock().keep(reference.clone()))
    }

    fn stub(&self, number: u64) -> Result<Reference, Violation> {
        self.stubs.lock().get(number)
    }
}
