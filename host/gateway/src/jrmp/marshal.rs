//! Payloads to Java and back, with their objects: a reference leaves as a leased stub, and a stub
//! arrives as what it was made from, or else as a callback.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use farcall_bindgen::java::Shape;
use farcall_client::{Payload, Reference, hosting::prelude::*};
use farcall_runtime::doors::Peers;
use farcall_wire::{ErrorKind, Reader, Resource, Result, buffers};

use super::{
    JrmpContext,
    callback::Callback,
    exports::Holder,
    jvm::Jvm,
    mapping::{Mapping, ObjectType},
    serial::{Encoder, Endpoint, ObjId, Stub, Uid, Writer},
};

/// The least time for which a stub in transit is held, however short leases are.
const MIN_TRANSIT_HOLD: Duration = Duration::from_secs(30);
/// The most JVMs whose objects one message may carry.
const MAX_JVMS: usize = 64;

/// An object that Java has a stub for.
pub(super) struct Export {
    pub(super) reference: Reference,
    pub(super) mapping: Arc<Mapping>,
    pub(super) object_type: Arc<ObjectType>,
}

/// Where a client is, and how it reaches this door.
pub(super) struct Route {
    pub(super) client: String,
    /// A Java server's route has none, and uses whichever port is open.
    pub(super) server: Option<Endpoint>,
}

/// Values that have been decoded, and the stubs that their handles stand for.
pub(super) type Decoded = (Vec<u8>, Vec<(Stub, Arc<Resource>)>);

/// Converts the values of one call.
pub(super) struct Marshaller<'a> {
    pub(super) door: &'a Arc<JrmpContext>,
    pub(super) mapping: &'a Arc<Mapping>,
    pub(super) route: &'a Arc<Route>,
}

/// A message that is being written.
pub(super) struct Message {
    pub(super) writer: Writer,
    /// The id under which the message's objects are held.
    pub(super) uid: Uid,
    pub(super) is_result: bool,
    pub(super) limit: usize,
}

impl Marshaller<'_> {
    /// Where the peer reaches this host, if it can.
    fn endpoint(&self) -> Option<Endpoint> {
        self.route
            .server
            .clone()
            .or_else(|| self.door.ports.lock().iter().flatten().next().cloned())
    }

    /// Appends the values in `bytes`, whose handles point into `references`.
    pub(super) fn send<'s>(
        &self,
        message: &mut Message,
        shapes: impl IntoIterator<Item = &'s Shape>,
        bytes: &[u8],
        references: &Payload,
    ) -> Result<()> {
        let (mut lent, is_result) = (Vec::new(), message.is_result);
        let mut stub = |writer: &mut Writer, handle, resource: &Resource| {
            let (reference, object_type) =
                (references.reference(handle)?, self.mapping.object_type(resource)?);
            let id = object_type.id_of(reference);
            // A Java object is sent as its original stub, but is still held in transit. Its clients reach
            // a Java server's through the host, as they do the service.
            let original = reference
                .downcast::<Callback>()
                .filter(|it| !is_result || !it.peers.is_for_server());
            let ours = || self.endpoint().map(|endpoint| Stub { endpoint, id });
            let stub = original.map(|it| it.stub().clone()).or_else(ours).ok_or_else(|| {
                ErrorKind::Unreachable
                    .error("the Java server could not call this object back")
                    .with_help("start the host with --jrmp, and for an address such as 0.0.0.0, --jrmp-advertise")
            })?;
            writer.stub(&stub, &object_type.interfaces, is_result);
            if self.endpoint().is_none() {
                return Ok(());
            }
            let (reference, mapping, object_type) =
                (reference.clone(), self.mapping.clone(), object_type.clone());
            lent.push((id, Arc::new(Export { reference, mapping, object_type })));
            Ok(())
        };
        let (reader, writer, limit) = (Reader::new(bytes), &mut message.writer, message.limit);
        let mut encoder =
            Encoder { reader, writer, stub: &mut stub, forms: &self.mapping.forms, limit };
        shapes.into_iter().try_for_each(|shape| encoder.next(shape))?;
        encoder.reader.finish()?;
        self.door.lend(message.uid, self.route, &mut lent)
    }

    /// Callbacks are checked against `peers`, and leased before their sender can let go of them.
    pub(super) async fn receive(
        &self,
        (bytes, stubs): Decoded,
        peers: impl FnOnce() -> Option<Arc<Peers>>,
    ) -> Result<Payload> {
        let payload = Payload { bytes: buffers::share(bytes, None), references: Vec::new() };
        if stubs.is_empty() {
            return Ok(payload);
        }
        Box::pin(self.receive_stubs(payload, stubs, peers())).await
    }

    async fn receive_stubs(
        &self,
        mut payload: Payload,
        stubs: Vec<(Stub, Arc<Resource>)>,
        peers: Option<Arc<Peers>>,
    ) -> Result<Payload> {
        let mut jvms = HashMap::<Endpoint, (Arc<Jvm>, Vec<ObjId>)>::new();
        for (stub, resource) in stubs {
            let known = self.door.exports.lock().get(&stub.id).map(|it| it.reference.clone());
            if let Some(reference) = known {
                payload.references.push(reference);
                continue;
            }
            if Some(&stub.endpoint) == self.endpoint().as_ref() {
                return Err(expired());
            }
            let peers = peers
                .as_ref()
                .filter(|peers| resource.is_imported() || peers.is_for_server())
                .ok_or_else(|| {
                    let name = resource.name();
                    ErrorKind::TypeMismatch
                        .error(format!("the function cannot take a Java object as its `{name}`"))
                        .with_help(
                            "a service of this host takes one through a resource that it imports",
                        )
                })?;
            if !jvms.contains_key(&stub.endpoint) {
                if jvms.len() == MAX_JVMS {
                    return Err(ErrorKind::Limit
                        .error(format!("a call has objects of over {MAX_JVMS} JVMs")));
                }
                let jvm = self.door.jvms.at(&stub.endpoint, peers, &self.door.budget)?;
                jvms.insert(stub.endpoint.clone(), (jvm, Vec::new()));
            }
            if let Some((jvm, ids)) = jvms.get_mut(&stub.endpoint) {
                ids.push(stub.id);
                let (lease, object_type) =
                    (jvm.hold(stub.id), self.mapping.object_type(&resource)?.clone());
                let callback = Callback::new(self, stub, lease, object_type, peers.clone());
                payload.references.push(Reference::export(callback));
            }
        }
        let leasing = jvms.values().map(|(jvm, ids)| jvm.first_dirty(ids));
        futures_util::future::try_join_all(leasing).await?;
        Ok(payload)
    }
}

impl JrmpContext {
    /// Holds `objects` until the message `uid` is acknowledged.
    pub(super) fn lend(
        &self,
        uid: Uid,
        route: &Route,
        objects: &mut [(ObjId, Arc<Export>)],
    ) -> Result<()> {
        if objects.is_empty() {
            return Ok(());
        }
        let (holder, until) =
            (Holder::Message(uid), Instant::now() + self.lease.max(MIN_TRANSIT_HOLD));
        let lent = self.exports.lock().lend(holder, &route.client, until, objects);
        lent.inspect_err(|_| self.release(|exports| exports.release(holder)))
    }
}

pub(super) fn expired() -> farcall_wire::Error {
    ErrorKind::NoSuchObject
        .error("there is no such object")
        .with_note("its lease ran out, its host restarted, or its service was unbound")
        .with_help("look the service up again, and ask it for a new one")
}
