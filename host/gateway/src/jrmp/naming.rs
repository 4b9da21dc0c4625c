//! `java.rmi.registry.Registry`, answered by the host's registry with the caller's rights. Java servers
//! that may bind have their own stubs kept there.

use std::sync::Arc;

use base64::{Engine as _, engine::general_purpose::STANDARD as BASE64};
use farcall_client::{Call, Payload, Reference, Stub as _, hosting::prelude::*};
use farcall_runtime::{
    Host,
    doors::{DoorHost as _, JavaNames, RmiUrl, STUB_OPTION},
};
use farcall_wire::{ErrorKind, Function, ObjectId, Reader, Result, Value, Writer as _};

use super::{
    connection::{Connection, Header, SMALL_STREAM},
    mapping::method_hash,
    marshal::{Export, expired},
    random,
    serial::{Allowed, Extent, ObjId, Stub, Writer},
    server::stub_bytes,
    wire,
};

pub(super) const INTERFACE_HASH: i64 = 4905912898345647071;
/// In the order of their operation numbers.
const METHODS: [&str; 5] = [
    "bind(Ljava/lang/String;Ljava/rmi/Remote;)V",
    "list()[Ljava/lang/String;",
    "lookup(Ljava/lang/String;)Ljava/rmi/Remote;",
    "rebind(Ljava/lang/String;Ljava/rmi/Remote;)V",
    "unbind(Ljava/lang/String;)V",
];
const BIND: usize = 0;
pub(super) const LIST: usize = 1;
pub(super) const LOOKUP: usize = 2;
const UNBIND: usize = 4;
pub(super) const MAX_STUB: usize = 64 << 10;

/// The host's registry, and the two of its functions that Java may reach.
pub(super) struct Naming {
    registry: Reference,
    lookup: Function,
    entries: Function,
    stubs: JavaNames,
}

impl Naming {
    pub(super) async fn of(host: &Host) -> Result<Self> {
        let registry = host.client().registry(None)?.stub.reference().clone();
        let contract = registry.contract().await?;
        let function = |name| {
            let found = contract.functions().iter().find(|function| function.name() == name);
            found.cloned().ok_or_else(|| ErrorKind::NoSuchFunction.error(name))
        };
        Ok(Self {
            lookup: function("lookup")?,
            entries: function("entries")?,
            stubs: host.java_names(),
            registry,
        })
    }
}

impl Connection {
    pub(super) async fn registry(&mut self, header: Header) -> Result<Writer> {
        let operation = match header.operation {
            // A client that ignores stub classes names the method by hash.
            wire::BY_HASH => METHODS.iter().position(|method| method_hash(method) == header.hash),
            number => usize::try_from(number).ok().filter(|_| header.hash == INTERFACE_HASH),
        };
        match operation.filter(|number| *number < METHODS.len()) {
            Some(LIST) => {
                self.arguments(Extent { data: wire::CALL_HEADER, objects: 0 }, SMALL_STREAM)
                    .await?;
                self.list().await
            }
            Some(LOOKUP) => {
                self.arguments(Extent { data: wire::CALL_HEADER, objects: 1 }, SMALL_STREAM)
                    .await?;
                let graph = self.channel.graph();
                let name = graph.text(graph.objects[0]).unwrap_or_default().into_owned();
                Ok(self.lookup(&name).await.unwrap_or_else(|error| self.failure(&error, true)))
            }
            Some(operation) => {
                // A write is refused before its arguments are parsed.
                self.door.binders.admit(&self.caller)?;
                let objects = if operation == UNBIND { 1 } else { 2 };
                self.arguments(Extent { data: wire::CALL_HEADER, objects }, MAX_STUB).await?;
                let changed = self.change(operation).await;
                Ok(changed.map_or_else(|error| self.failure(&error, true), |()| self.new_reply()))
            }
            None => Err(ErrorKind::NoSuchFunction.error("the registry has no such method")),
        }
    }

    async fn change(&mut self, operation: usize) -> Result<()> {
        let (graph, stubs) = (self.channel.graph(), &self.door.naming.stubs);
        let name = graph.text(graph.objects[0]).unwrap_or_default();
        if operation == UNBIND {
            return stubs.unbind(&name, &self.caller).await;
        }
        let stub =
            graph.object(graph.objects[1]).and_then(|object| Stub::read(&graph, object, &[]));
        let Stub { endpoint, .. } = stub.ok_or_else(|| {
            ErrorKind::TypeMismatch.error(format!(
                "a {} is not the stub of an exported object",
                graph.describe(graph.objects[1])
            ))
        })?;
        let mut copy = Writer::alone();
        copy.copy(graph, graph.objects[1], Allowed::Any, MAX_STUB)?;
        let url =
            RmiUrl { host: endpoint.host, port: endpoint.port, tls: false, name: String::new() };
        stubs.bind(&name, (url, &BASE64.encode(copy.bytes)), operation != BIND, &self.caller).await
    }

    async fn lookup(&mut self, name: &str) -> Result<Writer> {
        let (name, key) =
            name.split_once("?key=").map_or((name, None), |(name, key)| (name, Some(key)));
        let found = self.call_registry(|naming| &naming.lookup, name).await?.reference(0)?.clone();
        if let Some(stub) = self.door.host.door_option(&found, STUB_OPTION) {
            let mut reply = self.new_reply();
            return reply
                .embed(&stub_bytes(&stub)?, &Arc::default(), Allowed::Any, SMALL_STREAM)
                .map(|()| reply);
        }
        let endpoint = self.route.server.clone().ok_or_else(expired)?;
        let export = self.export(key.map_or(found.clone(), |key| found.key(key))).await?;
        let (id, mut reply) = (export.object_type.id_of(&export.reference), self.new_reply());
        reply.stub(&Stub { endpoint, id }, &export.object_type.interfaces, true);
        self.door.context.lend(self.uid, &self.route, &mut [(id, export)]).map(|()| reply)
    }

    async fn list(&mut self) -> Result<Writer> {
        let (mut names, mut size) = (Vec::<String>::new(), 0);
        loop {
            let after = names.last().cloned().unwrap_or_default();
            let page = self.call_registry(|naming| &naming.entries, &after).await?;
            let page = names_in(&page, &self.door.naming.entries)?;
            if page.last().is_none_or(|last| *last <= after) {
                break;
            }
            size += page.iter().map(|name| size_of::<String>() + name.len()).sum::<usize>();
            self.channel.charge(size)?;
            names.extend(page);
        }
        let mut reply = self.new_reply();
        reply.array("[Ljava.lang.String;", names.len());
        names.iter().for_each(|name| reply.string(name));
        Ok(reply)
    }

    /// A service's stub outlasts its lease and its host's process, as the service's reference does.
    pub(super) async fn reexport(&mut self, id: ObjId) -> Result<Arc<Export>> {
        let own = ObjectId::from_bytes(std::array::from_fn(|at| id.0[at]));
        if own == ObjectId::well_known(own.as_bytes()[15]) {
            return Err(expired());
        }
        let found = self.door.host.client().reference(&format!("farcall:#{own}"))?;
        let found = found.resolve().await.map_err(|error| match error.kind() {
            ErrorKind::NoSuchObject => expired(),
            _ => error,
        })?;
        self.admit(&found)?;
        let export = self.export(found).await?;
        if export.object_type.id_of(&export.reference) != id {
            return Err(expired());
        }
        self.door.context.lend(random(), &self.route, &mut [(id, export.clone())]).map(|()| export)
    }

    async fn export(&mut self, reference: Reference) -> Result<Arc<Export>> {
        let (mapping, object_type) =
            self.door.context.mappings.of(&self.door.host, &reference).await?;
        Ok(Arc::new(Export { reference, mapping, object_type }))
    }

    async fn call_registry(
        &mut self,
        function: fn(&Naming) -> &Function,
        text: &str,
    ) -> Result<Payload> {
        let (naming, mut bytes) = (&self.door.naming, Vec::new());
        bytes.put_str(text);
        let arguments = Payload { bytes: bytes.into(), references: Vec::new() };
        let mut call = Call::new(function(naming).signature().clone(), arguments);
        call.set_caller(self.caller.clone());
        Ok(naming.registry.call(call).await?.result)
    }
}

/// The first field of each entry.
fn names_in(page: &Payload, entries: &Function) -> Result<Vec<String>> {
    let page = entries.result().map(|ty| Value::read(&mut Reader::new(&page.bytes), ty));
    let Some(Value::Items(entries)) = page.transpose()? else { return Ok(Vec::new()) };
    let name = |entry| {
        let Value::Items(fields) = entry else { return None };
        if let Value::String(name) = fields.into_iter().next()? { Some(name) } else { None }
    };
    Ok(entries.into_iter().filter_map(name).collect())
}
