//! The host as one instance in a worker sees it. What its guest cannot do here becomes a request.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use bytes::Bytes;
use farcall_client::{
    BoxFuture, Call, Object, Payload, Reference, Reply,
    hosting::{prelude::*, random_id},
};
use farcall_wire::{Contract, Error, ErrorKind, Kind, Result};
use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::exchange::RemoteExchange;
use crate::base::meter::Meter;
use crate::sandbox::{
    CallHost, Relay,
    web::Exchange,
    worker::{
        frame::{Failure, Frame},
        group::message::{Answer, Command, ExchangeChannels, Message, Report, Request, Used},
    },
};

/// Longer than any name in the state, so a name that is cut here is refused or sorted as before.
const MAX_NAME: usize = 16 << 10;
const USAGE_PERIOD: Duration = Duration::from_secs(1);

pub(super) struct Host {
    number: u64,
    inbox: tokio::sync::Mutex<mpsc::UnboundedReceiver<Frame<Command>>>,
    released: Arc<Mutex<Vec<u64>>>,
    call: Mutex<CallDetails>,
    pub(super) meter: Arc<Meter>,
    usage_reported: Mutex<Instant>,
    /// Whether the host has been asked or told anything in the running step, and so awaits its end.
    pub(super) has_acted: AtomicBool,
}

/// What the host has said of the call that is running.
#[derive(Default)]
pub(super) struct CallDetails {
    pub(super) trace: Vec<(String, String)>,
    pub(super) exchange: Option<ExchangeChannels>,
}

/// What the sandbox holds in place of a reference, which stays in the host.
struct RemoteStub {
    stub: u64,
    released: Arc<Mutex<Vec<u64>>>,
}

impl Host {
    pub(super) fn new(
        number: u64,
        inbox: mpsc::UnboundedReceiver<Frame<Command>>,
        meter: Arc<Meter>,
    ) -> Arc<Self> {
        let (released, call, has_acted) = Default::default();
        let usage_reported = Mutex::new(Instant::now());
        Arc::new(Self {
            number,
            inbox: inbox.into(),
            released,
            call,
            meter,
            usage_reported,
            has_acted,
        })
    }

    pub(super) fn set_call(&self, call: CallDetails) {
        *self.call.lock() = call;
    }

    pub(super) async fn next_command(&self) -> Option<Frame<Command>> {
        self.inbox.lock().await.recv().await
    }

    pub(super) fn report(&self, message: Message, body: Bytes) {
        let released = std::mem::take(&mut *self.released.lock());
        super::report(
            self.number,
            &Report { message, released, used: Used::take(&self.meter) },
            body,
        );
    }

    pub(super) fn has_released(&self) -> bool {
        !self.released.lock().is_empty()
    }

    /// Whether a report is due, for the released stubs or the usage that it would carry.
    pub(super) fn has_news(&self) -> bool {
        self.has_released() || self.is_usage_due()
    }

    fn is_usage_due(&self) -> bool {
        let mut reported = self.usage_reported.lock();
        let is_due = reported.elapsed() >= USAGE_PERIOD;
        if is_due {
            *reported = Instant::now();
        }
        is_due
    }

    pub(super) fn remote_stub(&self, stub: u64) -> Reference {
        Reference::with_id(random_id(), RemoteStub { stub, released: self.released.clone() })
    }

    pub(super) fn stub_of(reference: &Reference) -> Result<u64> {
        reference.downcast::<RemoteStub>().map(|it| it.stub).ok_or_else(protocol_error)
    }

    async fn ask(&self, request: Request, body: Bytes) -> Result<(Answer, Bytes)> {
        self.has_acted.store(true, Relaxed);
        self.report(Message::Request(request), body);
        match self.next_command().await {
            Some(Frame { head: Command::Answer(answer), body, .. }) => {
                Ok((answer.map_err(Failure::trusted)?, body.into()))
            }
            _ => Err(protocol_error()),
        }
    }
}

impl CallHost for Host {
    fn call(
        &self,
        import: usize,
        target: Option<Reference>,
        arguments: Payload,
    ) -> BoxFuture<'_, Result<Payload>> {
        Box::pin(async move {
            let Payload { bytes, references } = arguments;
            let stubs =
                references.into_iter().map(|it| Self::stub_of(&it)).collect::<Result<_>>()?;
            let target = target.map(|it| Self::stub_of(&it)).transpose()?;
            match self.ask(Request::Import { import, target, stubs }, bytes).await? {
                (Answer::Stubs(stubs), bytes) => Ok(Payload {
                    bytes,
                    references: stubs.into_iter().map(|it| self.remote_stub(it)).collect(),
                }),
                _ => Err(protocol_error()),
            }
        })
    }

    fn exchange(&self) -> Option<Arc<dyn Exchange>> {
        Some(Arc::new(RemoteExchange(self.call.lock().exchange.take()?)))
    }

    fn trace(&self) -> Vec<(String, String)> {
        std::mem::take(&mut self.call.lock().trace)
    }

    fn relay(self: Arc<Self>) -> Option<Arc<dyn Relay>> {
        Some(self)
    }
}

impl Relay for Host {
    fn reserve(&self, bytes: usize) -> BoxFuture<'_, bool> {
        Box::pin(async move {
            matches!(self.ask(Request::Memory(bytes), Bytes::new()).await, Ok((Answer::Yes, _)))
        })
    }

    fn report_usage(&self) -> BoxFuture<'_, ()> {
        Box::pin(async {
            if self.is_usage_due() {
                _ = self.ask(Request::Nothing, Bytes::new()).await;
            }
        })
    }

    fn config(&self, key: Option<String>) -> BoxFuture<'_, Result<Vec<(String, String)>, String>> {
        let request = if key.is_some() { Request::Setting } else { Request::Settings };
        Box::pin(async move {
            match self.ask(request, key.unwrap_or_default().into()).await {
                Ok((Answer::Config(entries), _)) => entries,
                _ => Err(protocol_error().message().to_owned()),
            }
        })
    }

    fn get(&self, bucket: &str, name: &str) -> BoxFuture<'_, Result<Option<Bytes>>> {
        let request = Request::Get { bucket: bucket.to_owned(), name: cut(name) };
        Box::pin(async move {
            let (answer, value) = self.ask(request, Bytes::new()).await?;
            Ok(matches!(answer, Answer::Yes).then_some(value))
        })
    }

    fn set(&self, bucket: &str, name: &str, value: Option<Bytes>) -> BoxFuture<'_, Result<()>> {
        let (bucket, name) = (bucket.to_owned(), cut(name));
        let request = if value.is_some() {
            Request::Set { bucket, name }
        } else {
            Request::Remove { bucket, name }
        };
        Box::pin(async move { self.ask(request, value.unwrap_or_default()).await.map(drop) })
    }

    fn names(
        &self,
        bucket: &str,
        after: Option<&str>,
        limit: usize,
    ) -> BoxFuture<'_, Result<Vec<String>>> {
        let request = Request::Names { bucket: bucket.to_owned(), after: after.map(cut), limit };
        Box::pin(async move {
            match self.ask(request, Bytes::new()).await? {
                (Answer::Names(names), _) => Ok(names),
                _ => Err(protocol_error()),
            }
        })
    }
}

impl Object for RemoteStub {
    fn contract(&self) -> Arc<Contract> {
        Arc::new(Contract::new(Kind::default(), Vec::new(), "".into()))
    }

    fn call(&self, _: Call) -> BoxFuture<'_, Result<Reply>> {
        Box::pin(async { Err(ErrorKind::NoSuchObject.error("only the host can call the object")) })
    }
}

impl Drop for RemoteStub {
    fn drop(&mut self) {
        self.released.lock().push(self.stub);
    }
}

fn cut(name: &str) -> String {
    name[..name.floor_char_boundary(MAX_NAME)].to_owned()
}

pub(super) fn protocol_error() -> Error {
    ErrorKind::Trap.error("the worker and its host do not agree")
}
