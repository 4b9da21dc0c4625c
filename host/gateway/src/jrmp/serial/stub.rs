//! RMI's own values: stubs, object ids and leases.

use std::{fmt, time::Duration};

use farcall_bindgen::java::Primitive;

use super::{
    Writer,
    graph::{Graph, Item, Object, View},
    jdk, text,
    text::take_utf,
};

const MAX_HOST: usize = 255;

/// A `UID`: `unique`, `time` and `count`.
pub(crate) type Uid = [u8; 14];

/// An `ObjID`: a number, and a [`Uid`].
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct ObjId(pub(crate) [u8; 22]);

/// A `VMID`, under which one JVM holds its leases: eight bytes, and a [`Uid`].
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct VmId(pub(crate) [u8; 22]);

/// Where a stub's calls go.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Endpoint {
    pub(crate) host: String,
    pub(crate) port: u16,
    pub(crate) security: Security,
}

/// What a stub's socket factory does.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Security {
    Plain,
    Tls,
    /// The factory is a class of the Java program's own.
    Unknown,
}

/// A remote object.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Stub {
    pub(crate) endpoint: Endpoint,
    pub(crate) id: ObjId,
}

impl Stub {
    /// Reads a dynamic proxy, or a stub class that `rmic` wrote. The socket factories in `plain` count as none.
    pub(crate) fn read<'a>(
        graph: &Graph<'a>,
        mut object: Object<'a>,
        plain: &[String],
    ) -> Option<Self> {
        if object.is(jdk::PROXY[0].name) {
            object = graph.object(object.field("h")?)?;
        }
        let (objects, mut data) = object.custom(jdk::HANDLER[1].name.as_bytes())?;
        let has_factory = match take_utf(&mut data)? {
            b"UnicastRef" => false,
            b"UnicastRef2" => *data.split_off_first()? != 0,
            _ => return None,
        };
        let host = take_utf(&mut data).filter(|host| host.len() <= MAX_HOST)?;
        let (port, data) = data.split_first_chunk()?;
        let security = match objects.first().and_then(|factory| graph.object(*factory)) {
            _ if !has_factory => Security::Plain,
            Some(factory) if factory.is(jdk::TLS_SOCKETS[0].name) => Security::Tls,
            Some(factory) if plain.iter().any(|class| factory.is(class)) => Security::Plain,
            _ => Security::Unknown,
        };
        let port = u32::from_be_bytes(*port).try_into().ok()?;
        let endpoint = Endpoint { host: text::read(host)?.into_owned(), port, security };
        Some(Self { endpoint, id: ObjId(*data.first_chunk()?) })
    }
}

impl ObjId {
    pub(crate) const REGISTRY: Self = Self([0; 22]);
    pub(crate) const COLLECTOR: Self = {
        let mut bytes = [0; 22];
        bytes[7] = 2;
        Self(bytes)
    };

    pub(crate) fn read(graph: &Graph<'_>, item: Item) -> Option<Self> {
        let object = graph.object(item)?;
        with_uid(graph, graph.primitive(object, "objNum")?, object.field("space")?).map(Self)
    }
}

impl VmId {
    pub(crate) fn read(graph: &Graph<'_>, item: Item) -> Option<Self> {
        let object = graph.object(item)?;
        let View::Primitives(Primitive::Byte, address) = graph.view(object.field("addr")?) else {
            return None;
        };
        with_uid(graph, address.try_into().ok()?, object.field("uid")?).map(Self)
    }
}

fn with_uid(graph: &Graph<'_>, first: [u8; 8], uid: Item) -> Option<[u8; 22]> {
    let uid = graph.object(uid)?;
    let unique = graph.primitive::<4>(uid, "unique")?;
    let (time, count) = (graph.primitive::<8>(uid, "time")?, graph.primitive::<2>(uid, "count")?);
    [&first[..], &unique, &time, &count].concat().try_into().ok()
}

impl Writer {
    /// A proxy that implements `interfaces`. One in a result asks for an acknowledgement.
    pub(crate) fn stub(&mut self, stub: &Stub, interfaces: &[String], in_result: bool) {
        let Endpoint { host, port, security } = &stub.endpoint;
        self.object(interfaces, |writer| writer.proxy_class(interfaces));
        self.jdk_object(&jdk::HANDLER);
        let mut address = Vec::new();
        let is_tls = *security == Security::Tls;
        text::put_utf(&mut address, if is_tls { "UnicastRef2" } else { "UnicastRef" });
        address.extend(is_tls.then_some(1));
        text::put_utf(&mut address, host);
        self.data(&[&address, &u32::from(*port).to_be_bytes()]);
        if is_tls {
            self.jdk_object(&jdk::TLS_SOCKETS);
        }
        self.data(&[&stub.id.0, &[in_result.into()]]);
        self.end();
    }

    pub(crate) fn ids(&mut self, ids: &[ObjId]) {
        self.array("[Ljava.rmi.server.ObjID;", ids.len());
        for ObjId(id) in ids {
            self.jdk_object(&jdk::OBJ_ID);
            self.bytes.extend(&id[..8]);
            self.uid_of(id);
        }
    }

    pub(crate) fn vm_id(&mut self, VmId(id): &VmId) {
        self.jdk_object(&jdk::VM_ID);
        self.byte_array(&id[..8]);
        self.uid_of(id);
    }

    pub(crate) fn lease(&mut self, holder: &VmId, time: Duration) {
        self.jdk_object(&jdk::LEASE);
        self.bytes.extend(i64::try_from(time.as_millis()).unwrap_or(i64::MAX).to_be_bytes());
        self.vm_id(holder);
    }

    /// As an object, a `UID`'s fields are in the other order.
    fn uid_of(&mut self, id: &[u8; 22]) {
        self.jdk_object(&jdk::UID);
        self.bytes.extend([&id[20..], &id[12..20], &id[8..12]].concat());
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.host {
            host if host.contains(':') => write!(f, "rmi://[{host}]:{}", self.port),
            host => write!(f, "rmi://{host}:{}", self.port),
        }
    }
}
