//! Objects in this process, and the one way in to them.

use std::{
    any::Any,
    collections::hash_map::Entry,
    sync::{Arc, LazyLock, Weak},
};

use farcall_wire::{
    Contract, ErrorKind, MAX_KEY, Name, ObjectId, Result, Writer, protocol::Budget,
};
use parking_lot::Mutex;

use super::{Form, Reference, no_such_object, random_id};
use crate::hosting::prelude::*;
use crate::{
    BoxFuture, Call, Caller, Client, Next, Payload, Reply, builtin, convert::Converting,
    stream::Reading, task,
};

/// The most bytes of arguments that an object takes, unless it says otherwise.
const DEFAULT_MESSAGE_LIMIT: usize = 64 << 20;

/// Anything that can be called. `bindgen!` writes this for typed objects; implement it by hand for
/// one whose types are known only at run time.
pub trait Object: Any + Send + Sync {
    /// The object's functions.
    fn contract(&self) -> Arc<Contract>;

    /// Serves a call. The arguments are unchecked, and converted if the caller has another version
    /// of a function of the contract. The future is dropped if
    /// the caller stops waiting, and calls are in order up to their first `await` that waits.
    fn call(&self, call: Call) -> BoxFuture<'_, Result<Reply>>;

    /// Whether it will never serve a call again.
    fn is_gone(&self) -> bool {
        false
    }

    /// This object, if it belongs to a host.
    #[doc(hidden)]
    fn as_hosted(&self) -> Option<&dyn HostedObject> {
        None
    }
}

/// An object that belongs to a host. It returns itself from `Object::as_hosted`.
pub trait HostedObject: Object {
    /// The whole contract, for an object that has to load it first.
    fn describe(&self) -> BoxFuture<'_, Result<Arc<Contract>>> {
        Box::pin(std::future::ready(Ok(self.contract())))
    }

    /// Checks that `caller` may describe the object, lease it, or send it `size` bytes of arguments.
    fn admits(&self, _caller: &Caller, _size: usize) -> Result<()> {
        Ok(())
    }

    /// The budget that arguments are charged to while they arrive, besides their connection's.
    fn argument_budget(&self) -> Option<Budget> {
        None
    }

    /// The name of the service that the object is, or belongs to.
    fn service_name(&self) -> Option<Name> {
        None
    }

    /// What connections need to know of the object.
    fn hosted(&self) -> Option<Hosted<'_>>;
}

/// Any object can be asked. One that belongs to no host gives the defaults.
impl HostedObject for dyn Object {
    fn describe(&self) -> BoxFuture<'_, Result<Arc<Contract>>> {
        match self.as_hosted() {
            Some(object) => object.describe(),
            None => Box::pin(std::future::ready(Ok(self.contract()))),
        }
    }

    fn admits(&self, caller: &Caller, size: usize) -> Result<()> {
        self.as_hosted().map_or(Ok(()), |object| object.admits(caller, size))
    }

    fn argument_budget(&self) -> Option<Budget> {
        self.as_hosted()?.argument_budget()
    }

    fn service_name(&self) -> Option<Name> {
        self.as_hosted()?.service_name()
    }

    fn hosted(&self) -> Option<Hosted<'_>> {
        self.as_hosted()?.hosted()
    }
}

/// What connections need to know of an object that belongs to a host.
pub struct Hosted<'a> {
    /// The host's client, for its addresses and interceptors.
    pub client: &'a Client,
    /// An id that is equal for objects whose calls must keep their order.
    pub lane: usize,
    /// The most bytes of arguments that it takes.
    pub message_limit: usize,
    /// Whether it looks at a call's key and idempotency key.
    pub takes_keys: bool,
}

pub(crate) struct Local<T: ?Sized> {
    pub(crate) id: ObjectId,
    pub(crate) object: T,
}

/// Every exported object by id. It is one table for the process because ids are unguessable, which
/// lets a value be exported before it is known which connection will carry it.
static OBJECTS: LazyLock<Mutex<Objects>> = LazyLock::new(Mutex::default);

/// The key is [`half`] of the id, since there may be millions. Keys are random, so the hash need not
/// withstand a peer.
type Objects = foldhash::HashMap<u64, Weak<Local<dyn Object>>>;

impl Reference {
    /// Gives `object` an id. It is dropped with the last reference to it, here or at any peer.
    pub fn export(object: impl Object) -> Self {
        let (mut id, mut objects) = (random_id(), OBJECTS.lock());
        while objects.contains_key(&half(id)) {
            id = random_id();
        }
        let local: Arc<Local<dyn Object>> = Arc::new(Local { id, object });
        objects.insert(half(id), Arc::downgrade(&local));
        Self(Form::Local(local))
    }

    pub(crate) fn message_limit(&self) -> usize {
        match &self.0 {
            Form::Local(local) => {
                local.object.hosted().map_or(DEFAULT_MESSAGE_LIMIT, |hosted| hosted.message_limit)
            }
            _ => DEFAULT_MESSAGE_LIMIT,
        }
    }
}

/// What a host does with a [`Reference`] to an object of this process.
#[easy_ext::ext(LocalExt)]
pub impl Reference {
    /// Wraps an object whose id outlives the process, and which a
    /// [`Directory`](crate::hosting::Directory) finds.
    fn with_id(id: ObjectId, object: impl Object) -> Self {
        Self(Form::Local(Arc::new(Local { id, object })))
    }

    /// The object, if it is a `T` in this process.
    fn downcast<T: Object>(&self) -> Option<&T> {
        (self.local_object()? as &dyn Any).downcast_ref()
    }

    /// The object, if it is in this process.
    fn local_object(&self) -> Option<&dyn Object> {
        if let Form::Local(local) = &self.0 { Some(&local.object) } else { None }
    }

    /// The object that was [exported](Self::export) under `id`, while it lives.
    fn exported(id: ObjectId) -> Option<Reference> {
        let local = OBJECTS.lock().get(&half(id))?.upgrade()?;
        (local.id == id).then_some(Self(Form::Local(local)))
    }
}

impl<T: ?Sized> Drop for Local<T> {
    fn drop(&mut self) {
        let mut objects = OBJECTS.lock();
        // An object that was not exported has no entry, and may share its id with one that was.
        if let Entry::Occupied(entry) = objects.entry(half(self.id))
            && entry.get().strong_count() == 0
        {
            entry.remove();
        }
        if objects.len() < objects.capacity() / 8 && objects.capacity() > 1024 {
            let room = 2 * objects.len();
            objects.shrink_to(room);
        }
    }
}

fn half(id: ObjectId) -> u64 {
    u64::from_le_bytes(std::array::from_fn(|at| id.as_bytes()[at]))
}

/// Every call to a local object comes through here, from a connection, a guest or the program.
pub(super) fn call(target: Reference, mut call: Call) -> BoxFuture<'static, Result<Reply>> {
    // A connection waits for its one-way calls, to bound them by its credit. Nobody else does.
    let forget = call.one_way && call.caller.connection().is_none();
    let client = call.routing.intercepted_by.take();
    let owner = object_of(&target).hosted().map(|hosted| hosted.client).or(client.as_ref());
    let served = match owner
        .filter(|owner| owner.options().intercepts_incoming())
        .filter(|_| !call.routing.forwarded && !call.signature.reads_stream())
        .cloned()
    {
        Some(owner) => Next::through(&owner.options().incoming, target, call, serve),
        None => serve(target, call),
    };
    if forget { Box::pin(async { in_background(served) }) } else { served }
}

fn serve(target: Reference, mut call: Call) -> BoxFuture<'static, Result<Reply>> {
    let is_built_in = call.signature == *builtin::LEASE || call.signature == *builtin::DESCRIBE;
    let has_keys = call.routing.key.is_some() || call.idempotency_key.is_some();
    if !is_built_in && !has_keys && object_of(&target).as_hosted().is_some() {
        return task::boxed(|| async move { object_of(&target).call(call).await });
    }
    task::boxed(|| async move {
        let object = object_of(&target);
        if !is_built_in {
            if has_keys {
                check_keys(object, &call)?;
            }
            // A service converts in its call's turn, when it knows which version serves that.
            if object.as_hosted().is_none()
                && !call.signature.reads_stream()
                && let contract = object.contract()
                && let Some((at, conversion)) = contract.convertible(&call.signature)
            {
                let reading = Reading { limit: DEFAULT_MESSAGE_LIMIT, ..Reading::default() };
                let function = &contract.functions()[at];
                let converting =
                    Box::new(Converting::start(&mut call, function, conversion, reading)?);
                return converting.finish(object.call(call).await?);
            }
            return object.call(call).await;
        }
        if object.is_gone() {
            return Err(no_such_object());
        }
        object.admits(&call.caller, 0)?;
        if call.signature == *builtin::LEASE {
            return Ok(Payload::of(target.clone()).into());
        }
        let (mut contract, mut bytes) = (Vec::new(), Vec::new());
        object.describe().await?.write(&mut contract);
        bytes.put_counted(&contract);
        Ok(Payload { bytes: bytes.into(), references: Vec::new() }.into())
    })
}

/// Only a service has keys or stores replies. Anything else would quietly ignore them.
fn check_keys(object: &dyn Object, call: &Call) -> Result<()> {
    match &call.routing.key {
        Some(key) if key.len() > MAX_KEY => Err(ErrorKind::Limit.error(format!("a key is at most {MAX_KEY} bytes"))),
        _ if object.hosted().is_some_and(|hosted| hosted.takes_keys) => Ok(()),
        Some(_) => Err(ErrorKind::NoSuchObject.error("the object has no keys")),
        None => Err(ErrorKind::TypeMismatch
            .error("the object is not a service, and stores no replies, so it takes no idempotency key")
            .with_help("make the call without the key")),
    }
}

/// A refusal that comes at once is still worth reporting to a one-way caller.
fn in_background(mut served: BoxFuture<'static, Result<Reply>>) -> Result<Reply> {
    match task::poll_now(&mut served) {
        std::task::Poll::Ready(Err(refusal)) if refusal.ran() == farcall_wire::Ran::No => {
            return Err(refusal);
        }
        std::task::Poll::Ready(_) => {}
        std::task::Poll::Pending => drop(tokio::spawn(served)),
    }
    Ok(Reply::default())
}

fn object_of(target: &Reference) -> &dyn Object {
    target.local_object().expect("only local references are routed here")
}
