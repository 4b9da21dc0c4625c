//! The host as one instance in a worker sees it: all that its guest cannot do here is a question.

use std::sync::Arc;

use bytes::Bytes;
use farcall_client::{
    BoxFuture, Call, Object, Payload, Reference, Reply,
    hosting::{prelude::*, random_id},
};
use farcall_wire::{Contract, Error, ErrorKind, Kind, Result};
use parking_lot::Mutex;
use tokio::sync::mpsc;

use crate::sandbox::{
    CallHost, Relay,
    worker::{
        frame::{Failure, Frame},
        group::message::{Answer, News, Order, Question, Report},
    },
};

/// Longer than any name in the state, so a name that is cut here is refused or sorted as before.
const LONGEST_NAME: usize = 16 << 10;

pub(super) struct Host {
    number: u64,
    inbox: tokio::sync::Mutex<mpsc::UnboundedReceiver<Frame<Order>>>,
    released: Arc<Mutex<Vec<u64>>>,
}

/// What the sandbox holds in place of a reference, which stays in the host.
struct StandIn {
    stub: u64,
    released: Arc<Mutex<Vec<u64>>>,
}

impl Host {
    pub(super) fn new(number: u64, inbox: mpsc::UnboundedReceiver<Frame<Order>>) -> Arc<Self> {
        Arc::new(Self { number, inbox: inbox.into(), released: Arc::default() })
    }

    pub(super) async fn next_order(&self) -> Option<Frame<Order>> {
        self.inbox.lock().await.recv().await
    }

    pub(super) fn report(&self, news: News, body: Bytes) {
        let released = std::mem::take(&mut *self.released.lock());
        super::report(self.number, &Report { news, released }, body);
    }

    pub(super) fn stand_in(&self, stub: u64) -> Reference {
        Reference::with_id(random_id(), StandIn { stub, released: self.released.clone() })
    }

    pub(super) fn stub_of(reference: &Reference) -> Result<u64> {
        reference.downcast::<StandIn>().map(|it| it.stub).ok_or_else(confused)
    }

    async fn ask(&self, question: Question, body: Bytes) -> Result<(Answer, Bytes)> {
        self.report(News::Question(question), body);
        match self.next_order().await {
            Some(Frame { head: Order::Answer(answer), body, .. }) => {
                Ok((answer.map_err(Failure::trusted)?, body.into()))
            }
            _ => Err(confused()),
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
            match self.ask(Question::Import { import, target, stubs }, bytes).await? {
                (Answer::Stubs(stubs), bytes) => Ok(Payload {
                    bytes,
                    references: stubs.into_iter().map(|it| self.stand_in(it)).collect(),
                }),
                _ => Err(confused()),
            }
        })
    }

    fn relay(self: Arc<Self>) -> Option<Arc<dyn Relay>> {
        Some(self)
    }
}

impl Relay for Host {
    fn reserve(&self, bytes: usize) -> BoxFuture<'_, bool> {
        Box::pin(async move {
            matches!(self.ask(Question::Memory(bytes), Bytes::new()).await, Ok((Answer::Yes, _)))
        })
    }

    fn config(&self, key: Option<String>) -> BoxFuture<'_, Result<Vec<(String, String)>, String>> {
        let question = if key.is_some() { Question::Setting } else { Question::Settings };
        Box::pin(async move {
            match self.ask(question, key.unwrap_or_default().into()).await {
                Ok((Answer::Config(entries), _)) => entries,
                _ => Err(confused().message().to_owned()),
            }
        })
    }

    fn get(&self, bucket: &str, name: &str) -> BoxFuture<'_, Result<Option<Bytes>>> {
        let question = Question::Get { bucket: bucket.to_owned(), name: cut(name) };
        Box::pin(async move {
            let (answer, value) = self.ask(question, Bytes::new()).await?;
            Ok(matches!(answer, Answer::Yes).then_some(value))
        })
    }

    fn set(&self, bucket: &str, name: &str, value: Option<Bytes>) -> BoxFuture<'_, Result<()>> {
        let (bucket, name) = (bucket.to_owned(), cut(name));
        let question = if value.is_some() {
            Question::Set { bucket, name }
        } else {
            Question::Remove { bucket, name }
        };
        Box::pin(async move { self.ask(question, value.unwrap_or_default()).await.map(drop) })
    }

    fn names(
        &self,
        bucket: &str,
        after: Option<&str>,
        limit: usize,
    ) -> BoxFuture<'_, Result<Vec<String>>> {
        let question = Question::Names { bucket: bucket.to_owned(), after: after.map(cut), limit };
        Box::pin(async move {
            match self.ask(question, Bytes::new()).await? {
                (Answer::Names(names), _) => Ok(names),
                _ => Err(confused()),
            }
        })
    }
}

impl Object for StandIn {
    fn contract(&self) -> Arc<Contract> {
        Arc::new(Contract::new(
            Kind { resource: None, interfaces: Vec::new() },
            Vec::new(),
            "".into(),
        ))
    }

    fn call(&self, _: Call) -> BoxFuture<'_, Result<Reply>> {
        Box::pin(async { Err(ErrorKind::NoSuchObject.error("only the host can call the object")) })
    }
}

impl Drop for StandIn {
    fn drop(&mut self) {
        self.released.lock().push(self.stub);
    }
}

fn cut(name: &str) -> String {
    name[..name.floor_char_boundary(LONGEST_NAME)].to_owned()
}

fn confused() -> Error {
    ErrorKind::Trap.error("the worker and its host do not agree")
}
