//! Requests made for a remote caller. Each carries that [`Caller`], and so never has the rights of
//! the program that embeds the host.

use std::{
    sync::{Arc, LazyLock},
    time::Duration,
};

use farcall_client::{
    BoxFuture, Call, Caller, Client, Object, Payload, Reference, Reply, Stub, hosting::prelude::*,
};
use farcall_wire::{
    Contract, Error, ErrorKind, Function, Kind, Name, ObjectId, Place, Ran, Reader, Resource,
    Result, Signature, Target, Type, Writer, protocol::Budget,
};

const OBJECTS: &str = "farcall:registry/objects@0.1.0";
/// The message limit of an object that declares none.
const DEFAULT_MESSAGE_LIMIT: usize = 64 << 20;
/// The most bytes that an object elsewhere may describe itself in.
const MAX_DESCRIPTION: usize = 16 << 20;

static LOOKUP: LazyLock<Signature> = LazyLock::new(|| {
    let params = vec![("name".to_owned(), Type::String)];
    signature("farcall:registry/registry@0.1.0", "lookup", params, any_object())
});
static LEASE: LazyLock<Signature> =
    LazyLock::new(|| signature(OBJECTS, "[method]object.lease", Vec::new(), any_object()));
static DESCRIBE: LazyLock<Signature> = LazyLock::new(|| {
    signature(OBJECTS, "[method]object.describe", Vec::new(), Type::List(Arc::new(Type::U8)))
});

pub(crate) struct Requester<'a> {
    pub(crate) client: &'a Client,
    pub(crate) caller: Caller,
}

impl Requester<'_> {
    pub(crate) fn call(&self, signature: &Signature, arguments: Payload) -> Call {
        let mut call = Call::new(signature.clone(), arguments);
        call.set_caller(self.caller.clone());
        call
    }

    pub(crate) async fn lookup(&self, name: &Name) -> Result<Reference> {
        let mut bytes = Vec::with_capacity(name.as_str().len() + 2);
        bytes.put_str(name.as_str());
        let call = self.call(&LOOKUP, Payload { bytes: bytes.into(), references: Vec::new() });
        let registry = Reference::from(self.client.registry(None)?.stub);
        registry.call(call).await?.result.reference(0).cloned()
    }

    /// Finds an object of this host by its id, and never dials.
    pub(crate) async fn object(&self, id: ObjectId) -> Result<Reference> {
        let unleased = self.client.lazily(Target::new(None, Place::Object(id)), Duration::ZERO);
        unleased.call(self.call(&LEASE, Payload::default())).await?.result.reference(0).cloned()
    }

    /// A stub that calls one of the host's built-in objects as this caller.
    pub(crate) fn stub<S: Stub>(&self, id: ObjectId) -> Result<S> {
        let object = self.client.registry(None)?.well_known(id)?;
        let proxy = Reference::export(CallerProxy { object, caller: self.caller.clone() });
        Ok(S::from_reference_unchecked(proxy))
    }

    pub(crate) async fn describe(&self, object: &Reference) -> Result<Arc<Contract>> {
        let object = object.without_key();
        // A local object is asked directly, which saves encoding the contract.
        if let Some(local) = object.local_object().filter(|local| !local.is_gone()) {
            local.admits(&self.caller, 0)?;
            return local.describe().await;
        }
        let mut call = self.call(&DESCRIBE, Payload::default());
        call.routing_mut().result_limit = MAX_DESCRIPTION;
        let reply = object.call(call).await?;
        let encoded = Reader::new(&reply.result.bytes).bytes()?;
        Ok(Arc::new(Contract::read(&mut Reader::new(encoded))?))
    }
}

struct CallerProxy {
    object: Reference,
    caller: Caller,
}

impl Object for CallerProxy {
    fn contract(&self) -> Arc<Contract> {
        Arc::new(Contract::new(Kind::default(), Vec::new(), "".into()))
    }

    fn call(&self, mut call: Call) -> BoxFuture<'_, Result<Reply>> {
        call.set_caller(self.caller.clone());
        self.object.call(call)
    }
}

/// A host that shuts down closes its objects, and a caller must not take them to be gone for good.
pub(crate) fn unless_stopping(client: &Client, error: Error) -> Error {
    if error.kind() != ErrorKind::NoSuchObject || error.ran() != Ran::No || !client.is_draining() {
        return error;
    }
    ErrorKind::Unreachable
        .error("the host is shutting down")
        .with_help("try again at another host, or when this one is back")
}

/// The most bytes of encoded arguments that `object` takes.
pub(crate) fn message_limit(object: &Reference) -> usize {
    let hosted = object.without_key().local_object().and_then(|local| local.hosted());
    hosted.map_or(DEFAULT_MESSAGE_LIMIT, |hosted| hosted.message_limit)
}

/// The budget for messages of the group whose service `object` is, or belongs to.
pub(crate) fn group_budget(object: &Reference) -> Option<Budget> {
    object.without_key().local_object()?.argument_budget()
}

pub(crate) fn has_handles<'a>(types: impl IntoIterator<Item = &'a Type>) -> bool {
    let mut found = false;
    types.into_iter().for_each(|ty| ty.for_each_resource(&mut |_| found = true));
    found
}

fn signature(interface: &str, name: &str, params: Vec<(String, Type)>, result: Type) -> Signature {
    Function::new(interface, name, params, Some(result)).signature().clone()
}

fn any_object() -> Type {
    Type::Own(Resource::new(OBJECTS, "object", false))
}
