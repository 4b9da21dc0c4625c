//! An object that a Java client has exported and passed in, as an object of this host.

use std::sync::{Arc, Weak};

use farcall_bindgen::java::Method;
use farcall_client::{BoxFuture, Call, Object, Payload, Reply, hosting::prelude::*};
use farcall_runtime::doors::Peers;
use farcall_wire::{Contract, Digest, ErrorKind, Result, Type, Writer as _};
use tokio::{sync::Mutex, time::timeout};

use super::{
    JrmpContext,
    channel::{IO_TIMEOUT, too_slow},
    exports::Holder,
    jvm::{Lease, Response, unreadable},
    mapping::{Mapping, ObjectType, Operation, extent},
    marshal::{Decoded, Marshaller, Message, Route},
    random,
    serial::{Decoder, Stub, Writer},
    stream_limit, wire,
};

/// What a waiting call is charged beyond its arguments.
const CALL_OVERHEAD: usize = 2048;
const MAX_MESSAGE: usize = 64 << 20;

pub(super) struct Callback {
    /// Weak, since the door owns the host, whose guests own this callback.
    door: Weak<JrmpContext>,
    mapping: Arc<Mapping>,
    route: Arc<Route>,
    object_type: Arc<ObjectType>,
    /// The addresses that may be dialled for objects that this callback returns.
    peers: Arc<Peers>,
    stub: Stub,
    lease: Lease,
    /// Java would run calls on several connections in any order, so notifications go one by one.
    one_way_order: Mutex<()>,
}

impl Object for Callback {
    fn contract(&self) -> Arc<Contract> {
        self.object_type.contract.clone()
    }

    fn call(&self, call: Call) -> BoxFuture<'_, Result<Reply>> {
        Box::pin(async move {
            let operation =
                &self.object_type.operations[self.object_type.contract.find(&call.signature)?];
            if is_identity(&operation.method) {
                return Ok(self.identity().into());
            }
            let cost = CALL_OVERHEAD + call.arguments.bytes.len();
            let _waiting = self.lease.jvm.backlog.charge(cost).ok_or_else(|| {
                ErrorKind::Overloaded.error("too many calls are waiting for the Java client")
            })?;
            let _order = if call.one_way { Some(self.one_way_order.lock().await) } else { None };
            let calling = Box::pin(self.invoke(operation, &call));
            match call.deadline {
                Some(_) => calling.await,
                None => timeout(IO_TIMEOUT, calling).await.map_err(|_| too_slow())?,
            }
            .map(Reply::from)
        })
    }
}

impl Callback {
    pub(super) fn new(
        marshaller: &Marshaller<'_>,
        stub: Stub,
        lease: Lease,
        object_type: Arc<ObjectType>,
        peers: Arc<Peers>,
    ) -> Self {
        let (mapping, route) = (marshaller.mapping.clone(), marshaller.route.clone());
        let door = Arc::downgrade(marshaller.door);
        Self {
            door,
            mapping,
            route,
            object_type,
            peers,
            stub,
            lease,
            one_way_order: Mutex::new(()),
        }
    }

    pub(super) fn stub(&self) -> &Stub {
        &self.stub
    }

    async fn invoke(&self, Operation { method, hash }: &Operation, call: &Call) -> Result<Payload> {
        let closed = || ErrorKind::Unreachable.error("the host no longer speaks Java RMI");
        let (door, jvm) = (self.door.upgrade().ok_or_else(closed)?, &self.lease.jvm);
        let _permit = jvm.permits.acquire().await.map_err(|_| closed())?;
        let marshaller = Marshaller { door: &door, mapping: &self.mapping, route: &self.route };

        let header = [&self.stub.id.0[..], &wire::BY_HASH.to_be_bytes(), &hash.to_be_bytes()];
        let (writer, limit) = (Writer::new(wire::CALL, &header), stream_limit(MAX_MESSAGE));
        let mut message = Message { writer, uid: random(), is_result: false, limit };
        let params = method.params.iter().map(|param| &param.shape);
        marshaller.send(&mut message, params, &call.arguments.bytes, &call.arguments)?;

        let limit = call.routing().result_limit.min(MAX_MESSAGE);
        let extent = extent(wire::RETURN_HEADER, method.returns.iter().map(|it| &it.shape));
        let response = jvm.exchange(&message.writer.bytes, extent, stream_limit(limit)).await?;
        // The JVM leased the stubs among the arguments before it ran the method.
        door.release(|exports| exports.release(Holder::Message(message.uid)));

        let decoded = outcome(&response, method, limit)?;
        let result =
            marshaller.receive(decoded, || Some(self.peers.clone())).await.map_err(unreadable)?;
        jvm.finish(response, !result.references.is_empty()).await;
        Ok(result)
    }

    /// Text that is equal for all stubs of one Java object, and does not reveal its id.
    fn identity(&self) -> Payload {
        let endpoint = self.stub.endpoint.to_string();
        let digest = Digest::of(&[endpoint.as_bytes(), &self.stub.id.0].concat());
        let mut bytes = Vec::new();
        bytes.put_str(&format!("{endpoint}/{:.32}", digest.hex()));
        Payload { bytes: bytes.into(), references: Vec::new() }
    }
}

/// A stub answers `toString` itself, in Java too. It lets a guest tell its listeners apart.
fn is_identity(method: &Method) -> bool {
    method.name == "toString"
        && method.params.is_empty()
        && method.function.result() == Some(&Type::String)
}

/// An exception that is the function's `err` is a result. Any other is a failure.
fn outcome(response: &Response, method: &Method, limit: usize) -> Result<Decoded> {
    let mut decoder = Decoder::new(response.graph(), wire::RETURN_HEADER, limit);
    decoder.bytes.extend(method.throws.as_ref().map(|_| u8::from(response.threw)));
    let throws = method.throws.as_ref().filter(|_| !response.is_rmi_failure());
    match (response.threw, throws, &method.returns) {
        (true, Some(exception), _) => {
            decoder.next("err", exception).map_err(|_| response.failure())?
        }
        (true, None, _) => return Err(response.failure()),
        (false, _, Some(returns)) => decoder.next("result", &returns.shape).map_err(unreadable)?,
        (false, _, None) => {}
    }
    Ok((decoder.bytes, decoder.stubs))
}
