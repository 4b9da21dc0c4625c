//! Runs an instance with many calls at once in a worker, and passes on what it says to its host.

use std::{
    collections::HashMap,
    panic::AssertUnwindSafe,
    sync::{Arc, Weak, atomic::Ordering::Relaxed},
    time::Instant,
};

use bytes::Bytes;
use farcall_client::{BoxFuture, Reference};
use farcall_wire::{ErrorKind, Result, protocol::Budget};
use futures_util::FutureExt as _;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};

use super::{
    Linked,
    exchange::RemoteExchange,
    host::{CallDetails, Host, protocol_error},
};
use crate::{
    sandbox::{
        Relay,
        concurrent::{self, Command, Fault, ImportCall, SharedHost, Ties, Values},
        web::Exchange,
        worker::{
            frame::Failure,
            group::{
                bridge::{Bridge, End},
                message::{Message, Note},
                requests::Violation,
            },
        },
    },
    state::Transaction,
};

type ImportAnswer = oneshot::Sender<Result<Values>>;

pub(super) struct Instance {
    bridge: Arc<Bridge<Arc<Host>>>,
    commands: mpsc::UnboundedSender<Command>,
    calls: Mutex<HashMap<u64, CallDetails>>,
    /// The number of the last import, and those that wait for an answer.
    imports: Mutex<(u64, HashMap<u64, ImportAnswer>)>,
}

/// An import that is under way. If the guest cancels it, the host is told.
struct Import(Weak<Instance>, u64);

/// Returns the instance, and the work that runs it.
pub(super) fn start(
    linked: Arc<Linked>,
    host: Arc<Host>,
) -> (Arc<Instance>, impl Future<Output = ()>) {
    let (commands, inbox) = mpsc::unbounded_channel();
    let (bridge, calls, imports) = (Bridge::new(host.clone()), Mutex::default(), Mutex::default());
    let instance = Arc::new(Instance { bridge, commands, calls, imports });
    let ties = Ties { host: instance.clone(), commands: inbox, view: Arc::default() };
    let work = async move {
        let Linked { program, permissions, limits, .. } = &*linked;
        let running = concurrent::run(program, permissions, *limits, Budget::new(usize::MAX), ties);
        let ended = AssertUnwindSafe(host.meter.measure(running)).catch_unwind().await;
        let panicked = |_| ErrorKind::Trap.error("the instance's task panicked").into();
        let Fault { error, call } = ended.unwrap_or_else(panicked);
        drop(host.send(Note::Failed { failure: error.into(), call }, Bytes::new()));
    };
    (instance, work)
}

impl Instance {
    /// The host is trusted, so a note that makes no sense is dropped.
    pub(super) fn act_on(&self, note: Note, body: Bytes) {
        let command = match note {
            Note::Call { id, function, this, handles, trace, exchange } => {
                let Ok(arguments) = self.bridge.receive(handles, body) else { return };
                if !trace.is_empty() || exchange.is_some() {
                    self.calls.lock().insert(id, CallDetails { trace, exchange });
                }
                Command::Call { id, function, this, arguments }
            }
            Note::Destroy(resource) => Command::Destroy(resource),
            Note::Abandon(id) => Command::Abandon(id),
            Note::Imported { id, outcome } => {
                let receive =
                    |handles| self.bridge.receive(handles, body).or(Err(protocol_error()));
                let result = outcome.map_err(Failure::trusted).and_then(receive);
                let waiting = self.imports.lock().1.remove(&id);
                return drop(waiting.map(|waiting| waiting.send(result)));
            }
            other => return drop(self.bridge.act_on(other, body)),
        };
        _ = self.commands.send(command);
    }

    pub(super) fn close(&self) {
        self.bridge.close();
    }
}

impl SharedHost for Instance {
    fn returned(&self, id: u64, result: Values) -> Result<()> {
        self.calls.lock().remove(&id);
        self.bridge.end.has_acted.store(true, Relaxed);
        self.bridge.send(result, |handles| Note::Returned { id, handles }).map(drop)
    }

    fn end_step(&self) {
        let host = &self.bridge.end;
        if host.has_acted.swap(false, Relaxed) || host.has_news() {
            drop(host.send(Note::EndStep, Bytes::new()));
        }
    }

    fn import(self: Arc<Self>, call: ImportCall) -> BoxFuture<'static, Result<Values>> {
        let ImportCall { call, import, arguments, deadline } = call;
        let ((sender, result), mut imports) = (oneshot::channel(), self.imports.lock());
        imports.0 += 1;
        let id = imports.0;
        imports.1.insert(id, sender);
        drop(imports);
        self.bridge.end.has_acted.store(true, Relaxed);
        let time = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
        let sent =
            self.bridge.send(arguments, |handles| Note::Import { id, call, import, handles, time });
        let under_way = Import(Arc::downgrade(&self), id);
        Box::pin(async move {
            let (_under_way, _sent) = (under_way, sent?);
            result.await.unwrap_or_else(|_| Err(protocol_error()))
        })
    }

    fn transaction(&self) -> Option<Arc<Transaction>> {
        None
    }

    fn exchange(&self, call: u64) -> Option<Arc<dyn Exchange>> {
        Some(Arc::new(RemoteExchange(self.calls.lock().get_mut(&call)?.exchange.take()?)))
    }

    fn trace(&self, call: u64) -> Vec<(String, String)> {
        self.calls.lock().get(&call).map(|call| call.trace.clone()).unwrap_or_default()
    }

    fn relay(self: Arc<Self>) -> Option<Arc<dyn Relay>> {
        Some(self.bridge.end.clone())
    }
}

impl Drop for Import {
    fn drop(&mut self) {
        let Some(instance) = self.0.upgrade() else { return };
        let was_waiting = instance.imports.lock().1.remove(&self.1).is_some();
        if was_waiting {
            drop(instance.bridge.end.send(Note::Cancel(self.1), Bytes::new()));
        }
    }
}

impl End for Arc<Host> {
    fn send(&self, note: Note, body: Bytes) -> BoxFuture<'static, ()> {
        self.report(Message::Note(note), body);
        Box::pin(async {})
    }

    fn stub_number(&self, reference: &Reference) -> Result<u64> {
        Host::stub_of(reference)
    }

    fn stub(&self, number: u64) -> Result<Reference, Violation> {
        Ok(self.remote_stub(number))
    }

    fn released(&self) {
        if self.has_released() {
            drop(self.send(Note::Released, Bytes::new()));
        }
    }
}
