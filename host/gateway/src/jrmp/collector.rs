//! `java.rmi.dgc.DGC`, through which a JVM takes, renews and gives up its leases.

use std::time::Instant;

use farcall_wire::{ErrorKind, Result};

use super::{
    connection::{Connection, Header, SMALL_STREAM},
    random,
    serial::{Extent, Graph, ObjId, VmId, Writer, malformed},
    wire,
};

pub(super) const INTERFACE_HASH: i64 = -669196253586618813;
/// `clean(ObjID[] ids, long sequence, VMID holder, boolean strong)`
pub(super) const CLEAN: i32 = 0;
/// `Lease dirty(ObjID[] ids, long sequence, Lease asked)`
pub(super) const DIRTY: i32 = 1;

impl Connection {
    pub(super) async fn collector(&mut self, header: Header) -> Result<Writer> {
        let data = match (header.hash, header.operation) {
            (INTERFACE_HASH, DIRTY) => wire::CALL_HEADER + 8,
            (INTERFACE_HASH, CLEAN) => wire::CALL_HEADER + 9,
            _ => return Err(ErrorKind::NoSuchFunction.error("the collector has no such method")),
        };
        self.arguments(Extent { data, objects: 2 }, SMALL_STREAM).await?;
        let (graph, mut reply) = (self.channel.graph(), self.new_reply());
        let mismatch = || malformed("these are not the collector's arguments");
        let (ids, sequence) = ids_and_sequence(&graph).ok_or_else(mismatch)?;
        if header.operation == CLEAN {
            let jvm = VmId::read(&graph, graph.objects[1]).ok_or_else(mismatch)?;
            self.door.context.release(|exports| exports.clean(jvm, &ids, sequence));
            return Ok(reply);
        }
        let asked = graph.object(graph.objects[1]).and_then(|lease| lease.field("vmid"));
        // A JVM that has no id is given one.
        let jvm = VmId::read(&graph, asked.ok_or_else(mismatch)?).unwrap_or_else(|| VmId(random()));
        let until = Instant::now() + self.door.context.lease;
        self.door.context.exports.lock().dirty(jvm, &self.route.client, until, &ids, sequence)?;
        reply.lease(&jvm, self.door.context.lease);
        Ok(reply)
    }
}

fn ids_and_sequence(graph: &Graph<'_>) -> Option<(Vec<ObjId>, i64)> {
    let ids = graph.array(graph.objects[0])?.iter().map(|id| ObjId::read(graph, *id));
    let sequence = graph.data.get(wire::CALL_HEADER..)?.first_chunk()?;
    Some((ids.collect::<Option<_>>()?, i64::from_be_bytes(*sequence)))
}
