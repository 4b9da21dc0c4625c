//! An object that a JVM has exported, as an object of this host: a client's callback, or a server's own.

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
    mapping::{INVOKE_HASH, Mapping, ObjectType, Operation, extent},
    marshal::{Decoded, Marshaller, Message, Route},
    random,
    serial::{Decoder, Item, Stub, Writer, invoker},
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
    pub(super) peers: Arc<Peers>,
    /// Whether it is called through Spring's invoker.
    pub(super) is_invoker: bool,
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
            let outcome = match call.deadline {
                Some(_) => calling.await,
                None => timeout(IO_TIMEOUT, calling).await.unwrap_or_else(|_| Err(too_slow())),
            };
            // Nobody else hears of a notification that fails, and a guest may ignore an `err`.
            if let Err(error) = &outcome
                && (call.one_way || !self.peers.is_for_server())
            {
                let notes = String::from_iter(error.notes().iter().map(|note| format!("; {note}")));
                let text =
                    format!("the callback `{}` failed: {}{notes}", call.signature, error.message());
                self.peers.warn(&text, error.help());
            }
            outcome.map(Reply::from)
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
            is_invoker: false,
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

        let boxed = self.is_invoker.then(|| (invoker::boxed(method), *INVOKE_HASH));
        let (method, hash) = boxed.as_ref().map_or((method, hash), |(method, hash)| (method, hash));
        let header = [&self.stub.id.0[..], &wire::BY_HASH.to_be_bytes(), &hash.to_be_bytes()];
        let (writer, limit) = (Writer::new(wire::CALL, &header), stream_limit(MAX_MESSAGE));
        let mut message = Message { writer, uid: random(), is_result: false, limit };
        if self.is_invoker {
            message.writer.invocation(method, &self.mapping.forms);
        }
        let params = method.params.iter().map(|param| &param.shape);
        marshaller.send(&mut message, params, &call.arguments.bytes, &call.arguments)?;

        let limit = call.routing().result_limit.min(MAX_MESSAGE);
        let mut extent = extent(wire::RETURN_HEADER, method.returns.iter().map(|it| &it.shape));
        extent.objects |= usize::from(self.is_invoker);
        let response = jvm
            .exchange(&message.writer.bytes, (extent, &self.mapping.forms), stream_limit(limit))
            .await?;
        // The JVM leased the stubs among the arguments before it ran the method.
        door.release(|exports| exports.release(Holder::Message(message.uid)));

        let decoded = self.outcome(&response, method, limit)?;
        let result =
            marshaller.receive(decoded, || Some(self.peers.clone())).await.map_err(unreadable)?;
        jvm.finish(response, !result.references.is_empty()).await;
        Ok(result)
    }

    /// An exception that is the function's `err` is a result. Any other is a failure.
    fn outcome(&self, response: &Response, method: &Method, limit: usize) -> Result<Decoded> {
        let graph = response.graph();
        let target =
            [invoker::target_of(&graph, graph.objects.first().copied().unwrap_or(Item::Null))];
        let mut decoder = Decoder::new(graph, &self.mapping.forms, wire::RETURN_HEADER, limit);
        if self.is_invoker {
            decoder.go_to(&target);
        }
        decoder.bytes.extend(method.throws.as_ref().map(|_| u8::from(response.threw)));
        let throws = method.throws.as_ref().filter(|_| !response.is_rmi_failure());
        match (response.threw, throws, &method.returns) {
            (true, Some(exception), _) => {
                decoder.next("err", exception).map_err(|_| response.failure())?
            }
            (true, None, _) => return Err(response.failure()),
            (false, _, Some(returns)) => {
                decoder.next("result", &returns.shape).map_err(unreadable)?
            }
            (false, _, None) => {}
        }
        self.mapping.warn_once(&decoder.warnings, &self.peers);
        Ok((decoder.bytes, decoder.stubs))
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
