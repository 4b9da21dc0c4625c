//! References that must first find their object: by name, by a pipelined call, by dialling its
//! host, or by opening a parcel. Calls that wait for that keep their order.

pub(super) mod handoff;
mod retry;

use std::{
    sync::{
        Arc, OnceLock,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    task::Poll,
    time::Duration,
};

use farcall_wire::{Address, ObjectId, Place, Result, Target};
use parking_lot::Mutex;

use super::{Form, Opener, Parcel, Promise, Reference, random_id, shortcuts::Shortcuts};
use crate::hosting::prelude::*;
use crate::{
    BoxFuture, Call, Client, Reply, lookup,
    task::{self, InLine},
};

/// How long to try a third party before settling for the relay.
const CLAIM_TIME: Duration = Duration::from_secs(3);

pub(crate) struct Indirect {
    pub(crate) id: ObjectId,
    source: Source,
    found: Mutex<Option<Reference>>,
    /// Calls wait in this fair lock. While any call is waiting, later calls wait too.
    line: tokio::sync::Mutex<()>,
    in_line: AtomicUsize,
    pub(super) shortcuts: OnceLock<Arc<Shortcuts>>,
}

enum Source {
    /// The object is looked up again whenever it or its host has gone.
    Lookup {
        client: Client,
        target: Target,
        retry_for: Duration,
    },
    Promise(Arc<Promise>),
    /// A service of this host that may be in its store, and is not in its memory.
    Dormant(Client),
    /// The relay keeps the object alive until this end has a lease of its own at `home`.
    Relayed {
        client: Client,
        home: Address,
        relay: Mutex<Option<Reference>>,
    },
    Parcel {
        parcel: Parcel,
        open: Opener,
    },
}

impl Indirect {
    fn reference(id: ObjectId, source: Source, found: Option<Reference>) -> Reference {
        let (found, line, in_line) =
            (Mutex::new(found), tokio::sync::Mutex::default(), AtomicUsize::new(0));
        let shortcuts = OnceLock::new();
        Reference(Form::Indirect(Arc::new(Self { id, source, found, line, in_line, shortcuts })))
    }

    pub(crate) fn lookup(
        client: Client,
        target: Target,
        found: Option<Reference>,
        retry_for: Duration,
    ) -> Reference {
        let id = match (&found, &target.place) {
            (Some(found), _) => found.id(),
            (None, Place::Object(id)) => *id,
            (None, _) => random_id(),
        };
        Self::reference(id, Source::Lookup { client, target, retry_for }, found)
    }

    pub(crate) fn promise(promise: Arc<Promise>) -> Reference {
        Self::reference(random_id(), Source::Promise(promise), None)
    }

    pub(crate) fn dormant(client: Client, id: ObjectId) -> Reference {
        Self::reference(id, Source::Dormant(client), None)
    }

    pub(crate) fn opening(parcel: Parcel, open: Opener) -> Reference {
        Self::reference(parcel.id(), Source::Parcel { parcel, open }, None)
    }

    pub(super) fn call(self: Arc<Self>, call: Call) -> BoxFuture<'static, Result<Reply>> {
        let Source::Lookup { retry_for, .. } = self.source else {
            return Box::pin(async move { self.call_once(call).await.1 });
        };
        let Some(target) = self.ready_in_order() else {
            return Box::pin(self.call_with_retries(call, None, retry_for));
        };
        // Nearly every call succeeds at once, and need not carry the large future that tries again.
        let first = self.send(target.clone(), call.clone());
        task::boxed(|| async move {
            match first.await {
                Ok(reply) if reply.hint.is_none() => Ok(reply),
                outcome => {
                    Box::pin(self.call_with_retries(call, Some((target, outcome)), retry_for)).await
                }
            }
        })
    }

    /// Returns the object that was tried, with the outcome.
    async fn call_once(&self, call: Call) -> (Option<Reference>, Result<Reply>) {
        if let Some(target) = self.ready_in_order() {
            return (Some(target.clone()), self.send(target, call).await);
        }
        let line = self.hold_line().await;
        let target = match self.find(Some(&call)).await {
            Ok(target) => target,
            Err(error) => return (None, Err(error)),
        };
        let mut sent = self.send(target.clone(), call);
        let first = task::poll_now(&mut sent);
        drop(line);
        let outcome = match first {
            Poll::Ready(outcome) => outcome,
            Poll::Pending => sent.await,
        };
        (Some(target), outcome)
    }

    fn send(&self, target: Reference, call: Call) -> BoxFuture<'static, Result<Reply>> {
        match self.shortcuts.get() {
            None => target.route(call),
            Some(shortcuts) => shortcuts.send(target, call),
        }
    }

    /// Later calls wait until what this returns is dropped.
    pub(super) async fn hold_line(&self) -> impl Sized + Send {
        let (place, _) = InLine::join(&self.in_line);
        (self.line.lock().await, place)
    }

    /// The object, if it is known and no earlier call is waiting for it.
    fn ready_in_order(&self) -> Option<Reference> {
        self.ready().filter(|_| self.in_line.load(SeqCst) == 0)
    }

    /// The object, if it is known.
    fn ready(&self) -> Option<Reference> {
        match &self.source {
            Source::Promise(promise) => promise.peek(),
            _ => self.found.lock().clone(),
        }
    }

    /// Finds the object. The caller must hold `line`.
    async fn find(&self, on_behalf_of: Option<&Call>) -> Result<Reference> {
        if let Some(target) = self.ready() {
            return Ok(target);
        }
        let target = match &self.source {
            Source::Promise(promise) => return promise.route().await,
            Source::Dormant(client) => client.wake(self.id).await?,
            Source::Lookup { client, target, .. } => {
                lookup::find(client, target, on_behalf_of).await?
            }
            Source::Parcel { parcel, open } => {
                let chain = on_behalf_of.map(|call| call.routing.chain.clone()).unwrap_or_default();
                open(parcel.clone(), chain).await?
            }
            Source::Relayed { client, home, relay } => {
                let there = Target::new(Some(home.clone()), Place::Object(self.id));
                let claimed =
                    tokio::time::timeout(CLAIM_TIME, lookup::find(client, &there, None)).await;
                let relay = relay.lock().clone();
                claimed.ok().and_then(Result::ok).or(relay).ok_or_else(super::no_such_object)?
            }
        };
        *self.found.lock() = Some(target.clone());
        if let Source::Relayed { relay, .. } = &self.source {
            let _released = relay.lock().take();
        }
        Ok(target)
    }

    fn forget(&self, stale: &Reference) {
        let _released = self.found.lock().take_if(|found| found == stale);
    }

    /// Returns the next reference towards the object, or `None` if this one needs no resolving.
    pub(super) async fn resolve(&self) -> Result<Option<Reference>> {
        match &self.source {
            Source::Promise(promise) => promise.settled().await.map(Some),
            Source::Lookup { .. } | Source::Dormant(_) => self.wait_until_found().await.map(Some),
            Source::Relayed { .. } | Source::Parcel { .. } => Ok(None),
        }
    }

    async fn wait_until_found(&self) -> Result<Reference> {
        if let Some(target) = self.ready() {
            return Ok(target);
        }
        let _turn = self.line.lock().await;
        Box::pin(self.find(None)).await
    }

    /// The reference that is sent and described in place of this one, for now.
    pub(crate) fn peek(&self) -> Option<Reference> {
        match &self.source {
            Source::Parcel { parcel, .. } => Some(parcel.clone().into()),
            Source::Relayed { relay, .. } => {
                let relay = relay.lock().clone();
                relay.or_else(|| self.ready())
            }
            _ => self.ready(),
        }
    }

    pub(crate) fn as_promise(&self) -> Option<&Promise> {
        if let Source::Promise(promise) = &self.source { Some(promise) } else { None }
    }

    pub(super) fn parcel(&self) -> Option<&Parcel> {
        if let Source::Parcel { parcel, .. } = &self.source { Some(parcel) } else { None }
    }

    pub(super) fn address(&self) -> Option<Address> {
        match (self.peek(), &self.source) {
            (Some(known), _) => known.address(),
            (None, Source::Lookup { target, .. }) => target.address.clone(),
            (None, _) => None,
        }
    }

    pub(super) fn is_gone(&self) -> bool {
        matches!(self.source, Source::Relayed { .. })
            && self.ready().is_some_and(|target| target.is_gone())
    }

    pub(super) fn lane(&self) -> usize {
        match &self.source {
            Source::Promise(promise) => promise.lane(),
            _ => self.ready().map_or(std::ptr::from_ref(self).addr(), |target| target.lane()),
        }
    }
}
