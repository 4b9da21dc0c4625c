//! References: the right to call an object, wherever it is.
//!
//! An object lives as long as a reference to it does. A peer's lease is one such reference, kept in
//! the connection's table, so there is no other count to keep in step.

mod factory;
mod indirect;
mod keyed;
mod local;
mod parcel;
mod promise;
mod remote;
mod shortcuts;

use std::{
    fmt,
    hash::{Hash, Hasher},
    str::FromStr,
    sync::Arc,
    time::Instant,
};

use farcall_wire::{
    Address, Contract, Error, ErrorKind, Kind, ObjectId, Place, Reader, Resource, Result, Target,
};
pub(crate) use indirect::Indirect;
pub use indirect::handoff::HandoffExt;
pub(crate) use keyed::Keyed;
use local::Local;
pub use local::{Hosted, HostedObject, LocalExt, Object};
pub use parcel::{Opener, Parcel, ParcelExt};
pub(crate) use promise::{Promise, Resolver};
pub(crate) use remote::Remote;
pub(crate) use shortcuts::try_other_hosts;
pub use shortcuts::{SHARDS, key_shard};

use crate::hosting::prelude::*;
use crate::{BoxFuture, Call, Client, Payload, Reply, Stub, builtin, typed::Expects};

/// A reference to an object of any type. Typed stubs wrap one.
///
/// References are equal, and hash alike, if their object ids do. One prints as a URL, and parses
/// back from it. Dropping the last clone releases its lease.
#[derive(Clone)]
pub struct Reference(pub(crate) Form);

#[derive(Clone)]
pub(crate) enum Form {
    Local(Arc<Local<dyn Object>>),
    Remote(Arc<Remote>),
    Indirect(Arc<Indirect>),
    Parcel(Parcel),
    Keyed(Arc<Keyed>),
}

impl Reference {
    /// The object's id. A stub from [`Pending::pipeline`](crate::Pending::pipeline) has one of its
    /// own; [`resolve`](Self::resolve) gives the real one.
    pub fn id(&self) -> ObjectId {
        match &self.0 {
            Form::Local(local) => local.id,
            Form::Remote(remote) => remote.id,
            Form::Indirect(indirect) => indirect.id,
            Form::Parcel(parcel) => parcel.id(),
            Form::Keyed(keyed) => keyed.id(),
        }
    }

    /// Calls the object. The call takes its place in line when the future is first polled.
    /// Dropping the future drops a call that is still queued; one that is running goes on.
    pub fn call(&self, call: Call) -> BoxFuture<'static, Result<Reply>> {
        let target = self.clone();
        Box::pin(async move {
            let outcome = match call.deadline {
                None => target.route(call).await,
                Some(deadline) if deadline <= Instant::now() => {
                    Err(Call::deadline_passed(&call.signature))
                }
                Some(deadline) => {
                    let signature = call.signature.clone();
                    let in_time =
                        tokio::time::timeout_at(deadline.into(), target.route(call)).await;
                    in_time.unwrap_or_else(|_| Err(Call::deadline_passed(&signature)))
                }
            };
            outcome.map_err(|error| error.met_in_call(true))
        })
    }

    /// As [`call`](Self::call), for one whose deadline is already being watched. It may be sent
    /// before the first poll, which must follow at once.
    pub(crate) fn route(self, call: Call) -> BoxFuture<'static, Result<Reply>> {
        match self.0 {
            Form::Local(_) => local::call(self, call),
            Form::Remote(_) => remote::call(self, call),
            Form::Indirect(indirect) => indirect.call(call),
            Form::Keyed(keyed) => keyed.call(call),
            Form::Parcel(parcel) => Box::pin(async move { Err(parcel.not_opened_here()) }),
        }
    }

    /// Asks the object for its functions and their types.
    pub async fn contract(&self) -> Result<Arc<Contract>> {
        let reply = self.call(Call::new(builtin::DESCRIBE.clone(), Payload::default())).await?;
        let encoded = Reader::new(&reply.result.bytes).bytes()?;
        Ok(Arc::new(Contract::read(&mut Reader::new(encoded))?))
    }

    /// The full names of the interfaces that the object has now.
    pub async fn interfaces(&self) -> Result<Vec<String>> {
        Ok(self.current_kind().await?.interfaces.clone())
    }

    /// The same object as a stub of type `S`, or `type-mismatch` if it is not one.
    pub async fn cast<S: Stub>(&self) -> Result<S> {
        if self.kind().is_none_or(|kind| S::EXPECTS.check(&kind).is_err()) {
            S::EXPECTS.check(&*self.current_kind().await?)?;
        }
        Ok(S::from_reference_unchecked(self.clone()))
    }

    /// Waits until the object is known: for a pipelined stub, until its call has returned; for one
    /// parsed from a URL, until its host has granted a lease.
    pub async fn resolve(&self) -> Result<Reference> {
        let mut reference = self.clone();
        while let Form::Indirect(indirect) = &reference.0 {
            match indirect.resolve().await? {
                Some(next) => reference = next,
                None => break,
            }
        }
        match &reference.0 {
            Form::Keyed(keyed) => Ok(Box::pin(keyed.service.resolve()).await?.key(&keyed.key)),
            _ => Ok(reference),
        }
    }

    /// The parcel, if this is an object by value.
    pub fn as_parcel(&self) -> Option<&Parcel> {
        match &self.0 {
            Form::Parcel(parcel) => Some(parcel),
            Form::Indirect(indirect) => indirect.parcel(),
            _ => None,
        }
    }

    /// What kind of object it is, if that is known without asking.
    pub fn kind(&self) -> Option<Arc<Kind>> {
        match &self.0 {
            Form::Local(local) => Some(local.object.contract().kind().clone()),
            Form::Remote(remote) => Some(remote.origin.as_ref()?.kind.clone()),
            Form::Indirect(indirect) => indirect.peek()?.kind(),
            Form::Parcel(parcel) => Some(parcel.kind().clone()),
            Form::Keyed(keyed) => keyed.service.kind(),
        }
    }

    /// Where the object's host listens. A client's object has no address.
    pub fn address(&self) -> Option<Address> {
        match &self.0 {
            Form::Local(local) => local.object.hosted()?.client.addresses().first().cloned(),
            Form::Remote(remote) => remote.address().cloned(),
            Form::Indirect(indirect) => indirect.address(),
            Form::Parcel(_) => None,
            Form::Keyed(keyed) => keyed.service.address(),
        }
    }

    /// Fails if the object is known not to be what a stub expects.
    pub(crate) fn check_kind(&self, expects: Expects) -> Result<()> {
        self.kind().map_or(Ok(()), |kind| expects.check(&kind))
    }

    /// Calls to objects with the same lane may wait for the same instance, so they keep their order.
    pub(crate) fn lane(&self) -> usize {
        match &self.0 {
            Form::Local(local) => {
                local.object.hosted().map_or(Arc::as_ptr(local).addr(), |hosted| hosted.lane)
            }
            Form::Remote(remote) => Arc::as_ptr(&remote.link).addr(),
            Form::Indirect(indirect) => indirect.lane(),
            Form::Parcel(_) => 0,
            Form::Keyed(keyed) => keyed.service.lane(),
        }
    }

    async fn current_kind(&self) -> Result<Arc<Kind>> {
        let resolved = self.resolve().await?;
        match resolved.kind() {
            // A resource never changes, but a rebind may give a service other interfaces.
            Some(kind) if kind.resource.is_some() => Ok(kind),
            _ => Ok(self.contract().await?.kind().clone()),
        }
    }
}

/// What a host asks of any [`Reference`].
#[easy_ext::ext(ReferenceExt)]
#[allow(async_fn_in_trait)]
pub impl Reference {
    /// The URL that the reference prints as.
    fn target(&self) -> Target {
        let Form::Keyed(keyed) = &self.0 else {
            return Target::new(self.address(), Place::Object(self.id()));
        };
        let mut target =
            keyed.service.to_string().parse().unwrap_or_else(|_| keyed.service.target());
        target.key = Some(keyed.key.clone());
        target
    }

    /// Whether it is known that no call can ever reach the object again.
    fn is_gone(&self) -> bool {
        match &self.0 {
            Form::Local(local) => local.object.is_gone(),
            Form::Remote(remote) => remote.link.is_over(),
            Form::Indirect(indirect) => indirect.is_gone(),
            Form::Parcel(_) => false,
            Form::Keyed(keyed) => keyed.service.is_gone(),
        }
    }

    /// Whether calls to the two go the same way. Equal ids do not say so: a peer may lie about one.
    fn is_same_route(&self, other: &Self) -> bool {
        match (&self.0, &other.0) {
            (Form::Local(own), Form::Local(other)) => own.id == other.id,
            (Form::Remote(own), Form::Remote(other)) => {
                Arc::ptr_eq(&own.link, &other.link) && own.route == other.route
            }
            (Form::Indirect(own), Form::Indirect(other)) => Arc::ptr_eq(own, other),
            (Form::Keyed(own), Form::Keyed(other)) => {
                own.key == other.key && own.service.is_same_route(&other.service)
            }
            _ => false,
        }
    }

    /// Whether a guest or a native object may be handed this as a `resource`.
    fn check_fits(&self, resource: &Resource) -> Result<()> {
        if matches!(&self.0, Form::Local(local) if local.object.is_gone()) {
            return Err(no_such_object());
        }
        match self.kind() {
            Some(kind) if !kind.fits(resource) => {
                Err(Expects::wrong_resource(resource.id(), &kind))
            }
            _ => Ok(()),
        }
    }

    /// [`resolve`](Self::resolve)s each in place.
    async fn resolve_all(references: &mut [Reference]) -> Result<()> {
        for reference in references {
            if matches!(reference.0, Form::Indirect(_) | Form::Keyed(_)) {
                *reference = reference.resolve().await?;
            }
        }
        Ok(())
    }

    /// The service itself, if this stands for one of its keys.
    fn without_key(&self) -> &Reference {
        if let Form::Keyed(keyed) = &self.0 { &keyed.service } else { self }
    }
}

impl PartialEq for Reference {
    fn eq(&self, other: &Self) -> bool {
        self.id() == other.id()
    }
}

impl Eq for Reference {}

impl Hash for Reference {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.id().hash(state);
    }
}

impl fmt::Display for Reference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Form::Indirect(indirect)
                if let Some(known) = indirect.peek().filter(|known| known.kind().is_some()) =>
            {
                known.fmt(f)
            }
            _ => self.target().fmt(f),
        }
    }
}

impl fmt::Debug for Reference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Reference({:?})", self.id())
    }
}

impl FromStr for Reference {
    type Err = Error;

    /// As [`Client::reference`], on the [shared](Client::shared) client.
    fn from_str(url: &str) -> Result<Self> {
        Client::shared().reference(url)
    }
}

/// A fresh, unguessable id.
pub fn random_id() -> ObjectId {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).expect("the operating system gives random bytes");
    ObjectId::from_bytes(bytes)
}

pub(crate) fn no_such_object() -> Error {
    ErrorKind::NoSuchObject
        .error("there is no such object")
        .with_note(
            "it was released, consumed or unbound, its instance has stopped, its grant has ended, or it never was",
        )
        .with_help("look the service up again, and ask it for a new one")
}
