//! One Java client's connection: the handshake, and then one message at a time.

use std::{borrow::Cow, pin::pin, sync::Arc, time::Duration};

use farcall_bindgen::java::{Method, Shape};
use farcall_client::{Call, Caller, Payload, Reference, hosting::prelude::*};
use farcall_runtime::doors::{DoorHost as _, Incoming, Peers};
use farcall_wire::{Address, Error, Reader, Result, buffers};
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

use super::{
    Door,
    callback::Callback,
    channel::{Channel, IO_TIMEOUT, too_slow},
    exports::Holder,
    mapping::{INVOKE_HASH, TARGET_INTERFACE_HASH, extent},
    marshal::{Export, Marshaller, Message, Route},
    random,
    serial::{Decoder, Extent, ObjId, Uid, Writer, invoker, malformed},
    stream_limit, wire,
};
use crate::{
    requester::{message_limit, unless_stopping},
    stages::Stages,
};

const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
/// The JDK closes its idle connections after 15 s, and pings one before it uses it again. The
/// door closes one after one or two of these.
const IDLE_TIME: Duration = Duration::from_secs(60);
/// The size limit of a call to the registry or the collector.
pub(super) const SMALL_STREAM: usize = 16 << 20;

pub(super) struct Connection {
    pub(super) door: Arc<Door>,
    pub(super) channel: Channel,
    pub(super) caller: Caller,
    pub(super) route: Arc<Route>,
    /// Names the reply that is being made.
    pub(super) uid: Uid,
    /// Whether the current call has unread bytes, so that the next message cannot be found.
    has_unread: bool,
}

/// The object and method that a call names.
pub(super) struct Header {
    pub(super) object: ObjId,
    pub(super) operation: i32,
    pub(super) hash: i64,
}

pub(super) async fn serve(door: Arc<Door>, incoming: Incoming, mut closing: watch::Receiver<()>) {
    let Ok((stream, caller)) = incoming.handshake().await else { return };
    let (channel, route) =
        (Channel::new(stream, &door.context.budget), Arc::new(route(&door, &caller)));
    let mut connection =
        Connection { door, channel, caller, route, uid: random(), has_unread: false };
    let served = connection.serve_messages(&mut closing).await;
    if connection.channel.had_large_message {
        buffers::release();
    }
    if let Err(error) = served {
        tracing::debug!(
            peer = connection.route.client,
            "a Java connection ended: {}",
            error.kind()
        );
    } else if connection.has_unread {
        connection.channel.linger().await;
    }
}

impl Connection {
    async fn serve_messages(&mut self, closing: &mut watch::Receiver<()>) -> Result<()> {
        let is_stream =
            timeout(HANDSHAKE_TIME, self.handshake()).await.map_err(|_| too_slow())??;
        // These are made once, and not for each call. The timer is put off only when it has run out.
        let (mut closed, mut idle) = (pin!(closing.changed()), pin!(sleep(IDLE_TIME)));
        let mut is_used = false;
        loop {
            let message = tokio::select! {
                biased;
                _ = &mut closed => return Ok(()),
                message = self.channel.take() => message,
                () = &mut idle => {
                    if !std::mem::take(&mut is_used) {
                        return Ok(());
                    }
                    idle.set(sleep(IDLE_TIME));
                    continue;
                }
            };
            let Ok([message]) = message else { return Ok(()) };
            is_used = true;
            match message {
                wire::CALL => self.serve_call().await?,
                wire::PING => self.channel.send(&[wire::PING_ACK]).await?,
                wire::DGC_ACK => {
                    let uid = timeout(IO_TIMEOUT, self.channel.take())
                        .await
                        .map_err(|_| too_slow())??;
                    self.door.context.release(|exports| exports.release(Holder::Message(uid)));
                }
                _ => return Err(malformed("there is no such message")),
            }
            if self.has_unread || !is_stream {
                return Ok(());
            }
        }
    }

    /// Returns whether more than one message may follow.
    async fn handshake(&mut self) -> Result<bool> {
        let [magic @ .., high, low, protocol] = self.channel.take::<7>().await?;
        // The specification says version 1, and every JDK says 2.
        if magic != wire::MAGIC || !matches!([high, low], [0, 1 | wire::VERSION]) {
            return Err(malformed("the peer does not speak JRMP"));
        }
        match protocol {
            wire::SINGLE_OP => Ok(false),
            wire::STREAM => {
                let (host, port) = host_and_port(self.caller.address());
                self.channel.send_endpoint(&[wire::PROTOCOL_ACK], &host, port).await?;
                self.channel.skip_endpoint().await.map(|()| true)
            }
            _ => {
                self.channel.send(&[wire::PROTOCOL_NACK]).await?;
                Err(malformed("only the stream and single-call protocols are served"))
            }
        }
    }

    async fn serve_call(&mut self) -> Result<()> {
        let stages = Stages::of(&self.caller);
        stages.next().await;
        self.has_unread = true;
        // The first bytes stay random, so that nobody else can acknowledge it.
        let serial = self.uid.last_chunk().map_or(0, |last| u32::from_be_bytes(*last));
        self.uid[10..].copy_from_slice(&serial.wrapping_add(1).to_be_bytes());
        let reply = match self.header().await {
            Ok(header) if header.object == ObjId::REGISTRY => Box::pin(self.registry(header)).await,
            Ok(header) if header.object == ObjId::COLLECTOR => {
                Box::pin(self.collector(header)).await
            }
            Ok(header) => self.invoke(header).await,
            Err(error) => Err(error),
        };
        let mut reply = reply.unwrap_or_else(|error| {
            self.failure(&unless_stopping(self.door.host.client(), error), false)
        });
        if !self.has_unread {
            self.channel.end_stream();
        }
        let charge = self.channel.charge_reply(reply.bytes.len());
        if let Err(no_room) = &charge {
            reply = self.failure(no_room, false);
        }
        stages.next().await;
        self.channel.send(&reply.bytes).await.map(|()| buffers::recycle(reply.bytes))
    }

    async fn header(&mut self) -> Result<Header> {
        self.channel.parse(Extent { data: wire::CALL_HEADER, objects: 0 }, SMALL_STREAM).await?;
        let mut reader = Reader::new(self.channel.graph().data);
        Ok(Header {
            object: ObjId(reader.array()?),
            operation: i32::from_be_bytes(reader.array()?),
            hash: i64::from_be_bytes(reader.array()?),
        })
    }

    /// Reads the rest of the call.
    pub(super) async fn arguments(&mut self, extent: Extent, limit: usize) -> Result<()> {
        self.channel.parse(extent, limit).await?;
        self.has_unread = false;
        Ok(())
    }

    async fn invoke(&mut self, header: Header) -> Result<Writer> {
        let known = self.door.context.exports.lock().get(&header.object).cloned();
        let export = match known {
            Some(export) => export,
            None => Box::pin(self.reexport(header.object)).await?,
        };
        if let Some(interface) = &export.object_type.invoked_as
            && header.hash == *TARGET_INTERFACE_HASH
        {
            self.admit(&export.reference)?;
            self.arguments(Extent { data: wire::CALL_HEADER, objects: 0 }, SMALL_STREAM).await?;
            let mut reply = self.new_reply();
            reply.string(interface);
            return Ok(reply);
        }
        // Access is checked before anything is buffered, revealed or dialled, and again in the call. A
        // stranger's call is counted, and is kept out of the owner's log.
        self.admit(&export.reference)
            .inspect_err(|_| self.door.host.count_refusal(&export.reference))?;
        let (method, call) = match self.read_call(&export, header.hash).await {
            Ok(read) => read,
            Err(error) => {
                self.door.host.count_refusal(&export.reference);
                return Err(self.logged(&export, "a Java call was refused", error));
            }
        };
        let reply = tokio::select! {
            biased;
            reply = export.reference.call(call) => reply?,
            // A hang-up drops the call, if it is still queued.
            error = self.channel.closed() => return Err(error),
        };
        self.result(&export, &method, &reply.result).map_err(|cause| {
            let message =
                format!("`{}` ran, but its result could not be sent to Java", method.name);
            let cause = self.logged(&export, &message, cause);
            farcall_wire::ErrorKind::UnknownOutcome.error(message).with_cause(cause)
        })
    }

    async fn read_call<'e>(
        &mut self,
        export: &'e Export,
        hash: i64,
    ) -> Result<(Cow<'e, Method>, Call)> {
        let (limit, Export { mapping, object_type, .. }) =
            (message_limit(&export.reference), export);
        let is_invoked = object_type.invoked_as.is_some() && hash == *INVOKE_HASH;
        let named = if is_invoked { None } else { Some(object_type.method(hash)?) };
        let one_object = Extent { data: wire::CALL_HEADER, objects: 1 };
        let extent = named.as_ref().map_or(one_object, |it| {
            extent(wire::CALL_HEADER, it.params.iter().map(|it| &it.shape))
        });
        self.channel.expect(&mapping.forms);
        if let Err(error) = self.arguments(extent, stream_limit(limit)).await {
            let Some(method) = named else { return Err(error) };
            let params = method.function.params().iter().zip(&method.params);
            let mut objects = params.filter(|(_, it)| !matches!(it.shape, Shape::Primitive(..)));
            let param = objects.nth(self.channel.whole_objects()).map(|((name, _), _)| name);
            return Err(param
                .into_iter()
                .fold(error, |error, name| error.at(name))
                .at(&method.name));
        }

        let graph = self.channel.graph();
        let mut decoder = Decoder::new(graph, &mapping.forms, wire::CALL_HEADER, limit);
        let method = match named {
            Some(method) => method,
            None => {
                let invocation = invoker::read_invocation(&graph, graph.objects[0]);
                let (overload, arguments) =
                    invocation.ok_or_else(|| malformed("it holds no RemoteInvocation"))?;
                decoder.go_to(arguments);
                Cow::Owned(object_type.invoked(&overload)?)
            }
        };
        let mut params = method.function.params().iter().zip(&method.params);
        params
            .try_for_each(|((name, _), param)| decoder.next(name, &param.shape))
            .map_err(|it| it.at(&method.name))?;
        let door = &*self.door;
        if !decoder.warnings.is_empty()
            && let Some(peers) = door.peers_of(export)
        {
            mapping.warn_once(&decoder.warnings, &peers);
        }
        let decoded = (decoder.bytes, decoder.stubs);
        self.channel.end_stream();
        self.channel.charge(decoded.0.len())?;

        let marshaller = Marshaller { door: &door.context, mapping, route: &self.route };
        let arguments = marshaller.receive(decoded, || door.peers_of(export).map(Arc::new)).await?;
        let mut call = Call::new(method.function.signature().clone(), arguments);
        call.set_caller(self.caller.clone());
        Ok((method, call))
    }

    fn result(&self, export: &Export, method: &Method, result: &Payload) -> Result<Writer> {
        let (mut reader, is_invoked) =
            (Reader::new(&result.bytes), export.object_type.invoked_as.is_some());
        let (code, shape) = match &method.throws {
            Some(exception) if reader.bool()? => (wire::THREW, Some(exception)),
            _ => (wire::RETURNED, method.returns.as_ref().map(|returns| &returns.shape)),
        };
        let mut writer = Writer::new(wire::RETURN, &[&[code], &self.uid]);
        match shape {
            None if is_invoked => writer.null(),
            Some(_) if is_invoked && code == wire::THREW => writer.invocation_target(),
            _ => {}
        }
        let limit = stream_limit(message_limit(&export.reference));
        let mut message = Message { writer, uid: self.uid, is_result: true, limit };
        let marshaller =
            Marshaller { door: &self.door.context, mapping: &export.mapping, route: &self.route };
        marshaller.send(&mut message, shape, reader.rest(), result).map(|()| message.writer)
    }

    /// Tells the service's owner of a failure that only the client would see.
    #[cold]
    fn logged(&self, export: &Export, what: &str, error: Error) -> Error {
        let text =
            format!("{what}: {}: {} (from {})", error.kind(), error.message(), self.route.client);
        self.door.peers_of(export).inspect(|peers| _ = peers.warn(&text, error.help()));
        error
    }

    pub(super) fn admit(&mut self, object: &Reference) -> Result<()> {
        let Some(object) = object.without_key().local_object() else { return Ok(()) };
        object.admits(&self.caller, 0)?;
        self.channel.set_group_budget(object.argument_budget());
        Ok(())
    }

    /// A reply that is yet to get its value.
    pub(super) fn new_reply(&self) -> Writer {
        Writer::new(wire::RETURN, &[&[wire::RETURNED], &self.uid])
    }

    pub(super) fn failure(&self, error: &Error, is_registry: bool) -> Writer {
        let mut writer = Writer::new(wire::RETURN, &[&[wire::THREW], &self.uid]);
        writer.failure(error.kind(), is_registry, &format!("{error:?}"));
        writer
    }
}

impl Door {
    fn peers_of(&self, export: &Export) -> Option<Peers> {
        let of_java = || Some(export.reference.downcast::<Callback>()?.peers.for_clients());
        self.host.peers_of(&export.reference).or_else(of_java)
    }
}

fn route(door: &Door, caller: &Caller) -> Route {
    let connection = caller.connection();
    let (host, port) = host_and_port(connection.and_then(|it| it.local.as_ref()));
    // A JDK checks the host in a stub against the certificate.
    let asked = connection.and_then(|it| it.tls.as_ref()?.server_name.clone());
    let server = Some(door.options.endpoint(asked.unwrap_or(host), port));
    Route { client: host_and_port(caller.address()).0, server }
}

fn host_and_port(address: Option<&Address>) -> (String, u16) {
    let (host, port) = address.and_then(Address::host_and_port).unwrap_or_default();
    (host.to_owned(), port)
}
