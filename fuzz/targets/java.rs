//! Java's serialization streams, read against the types and the map that the JDK's tests use.

#![no_main]
#![expect(dead_code, unused_imports, reason = "the door uses more of its modules than this does")]

#[path = "../../host/gateway/src/jrmp/serial/mod.rs"]
mod serial;

use std::sync::{Arc, LazyLock};

use farcall_bindgen::{
    World,
    java::{Forms, Model, Shape},
};
use farcall_wire::{Reader, Resource, Result, Type, validate};
use serial::{
    Allowed, Decoder, Encoder, Endpoint, Extent, ObjId, Parser, Security, Stub, VmId, Writer,
};

const LIMIT: usize = 1 << 20;
const MAP: &str = include_str!("../../tests/tests/all/java/mapped/java-map.toml");

const VALUES: &str = include_str!("../../tests/tests/all/java/values/java-map.toml");

/// A Java form, and what its map says of classes.
type Mapped = (Shape, Arc<Forms>);

/// Every parameter that is an object.
static PARAMS: LazyLock<Vec<(Type, Mapped)>> = LazyLock::new(|| {
    let mut params = Vec::new();
    for (guest, map) in [("legacy", MAP), ("kinds", ""), ("java-values", VALUES)] {
        let wit = format!("{}/../tests/guests/{guest}/wit", env!("CARGO_MANIFEST_DIR"));
        let model = Model::of_world(&World::from_path(wit, None).unwrap(), &map.parse().unwrap());
        let Model { service, forms, .. } = model.unwrap();
        for method in service.methods {
            let types = method.function.params().iter().map(|(_, ty)| ty.clone());
            params.extend(
                types.zip(method.params.into_iter().map(|param| (param.shape, forms.clone()))),
            );
        }
    }
    params.retain(|(_, (shape, _))| !matches!(shape, Shape::Primitive(..)));
    params
});

// Chance would seldom spell out a class. So an input that starts with a wire value is written as a
// stream, and the rest of it says which bytes of that to replace or insert.
libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [which, step, rest @ ..] = input else { return };
    let (ty, shape) = &PARAMS[usize::from(*which) % PARAMS.len()];
    let stream = match encode(shape, rest) {
        Ok((mut stream, edits)) if *step < 0xc0 => {
            for &[high, low, byte] in edits.as_chunks().0 {
                let at = usize::from(u16::from_be_bytes([high & 0x7f, low])) % stream.len();
                if high < 0x80 { stream[at] = byte } else { stream.insert(at, byte) }
            }
            stream
        }
        _ => [b"\xac\xed\0\x05", rest].concat(),
    };
    let whole = decode(shape, &stream, stream.len());
    assert_eq!(decode(shape, &stream, usize::from(*step) + 1), whole);
    if let Some(Ok(value)) = whole {
        validate([("value", ty)], &value, |_| Ok(())).unwrap();
        // Java may send what may not be sent to it, such as an unlisted `Class` or a month of 13.
        let Ok((again, _)) = encode(shape, &value) else { return };
        let value = decode(shape, &again, again.len()).unwrap().unwrap();
        assert_eq!(encode(shape, &value).unwrap().0, again);
    }
});

/// The stream for the value at the start of `bytes`, and what follows that.
fn encode<'a>((shape, forms): &Mapped, bytes: &'a [u8]) -> Result<(Vec<u8>, &'a [u8])> {
    let (mut writer, interfaces) = (Writer::new(0, &[]), ["Ear".to_owned()]);
    let endpoint = Endpoint { host: "a".to_owned(), port: 1, security: Security::Tls };
    let stub = &mut |writer: &mut Writer, _, _: &Resource| {
        writer.stub(&Stub { endpoint: endpoint.clone(), id: ObjId([1; 22]) }, &interfaces, false);
        Ok(())
    };
    let (reader, limit) = (Reader::new(bytes), usize::MAX);
    let mut encoder = Encoder { reader, writer: &mut writer, stub, forms, limit };
    encoder.next(shape)?;
    let read = bytes.len() - encoder.reader.rest().len();
    Ok((writer.bytes.split_off(1), &bytes[read..]))
}

/// Gives the parser `step` more bytes at a time. `None` if the stream ends too early.
fn decode((shape, forms): &Mapped, stream: &[u8], step: usize) -> Option<Result<Vec<u8>>> {
    let mut parser = Parser::default();
    parser.expect(forms);
    let mut lengths = (0..stream.len()).step_by(step).chain([stream.len()]);
    let outcome = lengths.find_map(|length| {
        let is_whole = parser.advance(&stream[..length], Extent { data: 0, objects: 1 }, 1 << 28);
        is_whole.map(|is_whole| is_whole.then_some(())).transpose()
    })?;
    Some(outcome.and_then(|()| {
        let graph = parser.graph(stream);
        _ = (ObjId::read(&graph, graph.objects[0]), VmId::read(&graph, graph.objects[0]));
        _ = serial::invoker::read_invocation(&graph, graph.objects[0]);
        _ = Writer::alone().copy(graph, graph.objects[0], Allowed::Any, LIMIT);
        let mut decoder = Decoder::new(graph, forms, 0, LIMIT);
        decoder.next("value", shape).map(|()| decoder.bytes)
    }))
}
