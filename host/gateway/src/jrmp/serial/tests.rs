//! The JDK itself reads and writes these streams in the workspace's tests. Here they meet each other.

use std::sync::Arc;

use farcall_bindgen::java::{Forms, JavaMap, Model, Shape};
use farcall_wire::{
    Contract, ErrorKind, Function, Kind, Reader, Result, Type,
    arbitrary::{any_typed_value, seeded},
};
use proptest::prelude::*;

use super::{numbers::Decimal, *};

const LIMIT: usize = 64 << 20;
const ONE: Extent = Extent { data: 0, objects: 1 };

/// The default form of `ty`, inside a tuple so that it is an object.
fn shape_of(ty: &Type) -> Shape {
    let params = vec![("value".to_owned(), Type::Tuple([ty.clone()].into()))];
    let contract =
        Contract::new(Kind::default(), vec![Function::new("", "f", params, None)], "".into());
    let model = Model::of_contract(&contract, &JavaMap::default()).unwrap();
    model.service.methods[0].params[0].shape.clone()
}

fn encode(shape: &Shape, bytes: &[u8]) -> Vec<u8> {
    let mut writer = Writer::new(0, &[]);
    let stub = &mut |_: &mut Writer, _, _: &farcall_wire::Resource| Ok(());
    Encoder {
        reader: Reader::new(bytes),
        writer: &mut writer,
        stub,
        forms: &Arc::default(),
        limit: LIMIT,
    }
    .next(shape)
    .unwrap();
    writer.bytes.split_off(1)
}

/// Gives the parser `step` more bytes at a time.
fn decode(shape: &Shape, stream: &[u8], step: usize) -> Result<Vec<u8>> {
    let (mut parser, mut length) = (Parser::default(), 0);
    while !parser.advance(&stream[..length], ONE, LIMIT)? {
        if length == stream.len() {
            return Err(malformed("it ends too early"));
        }
        length = length.saturating_add(step).min(stream.len());
    }
    let forms = Forms::default();
    let mut decoder = Decoder::new(parser.graph(stream), &forms, 0, LIMIT);
    decoder.next("value", shape).map(|()| decoder.bytes)
}

fn stream(write: impl FnOnce(&mut Writer)) -> Vec<u8> {
    let mut writer = Writer::new(0, &[]);
    write(&mut writer);
    writer.bytes.split_off(1)
}

fn copy(stream: &[u8], allowed: Allowed<'_>) -> Result<Vec<u8>> {
    let mut writer = Writer::alone();
    writer.embed(stream, &Arc::default(), allowed, LIMIT).map(|()| writer.bytes)
}

#[track_caller]
fn check_refused(stream: &[u8], kind: ErrorKind, says: &str) {
    let error = decode(&Shape::Text, stream, usize::MAX).unwrap_err();
    assert!(error.kind() == kind && error.message().contains(says), "{error}");
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn any_value_comes_back_however_its_stream_is_cut((ty, value) in any_typed_value(), step in 1..50_usize) {
        let (shape, mut bytes) = (shape_of(&ty), Vec::new());
        value.write(&mut bytes, &ty).unwrap();
        prop_assert_eq!(decode(&shape, &encode(&shape, &bytes), step).unwrap(), bytes);
    }

    #[test]
    fn a_damaged_stream_is_refused_or_gives_a_valid_value(
        (ty, value) in any_typed_value(),
        damage in proptest::collection::vec((any::<prop::sample::Index>(), prop_oneof![0x70..0x7f_u8, any::<u8>()]), 20),
    ) {
        let (shape, mut bytes) = (shape_of(&ty), Vec::new());
        value.write(&mut bytes, &ty).unwrap();
        let whole = encode(&shape, &bytes);
        for (place, byte) in damage {
            let mut stream = whole.clone();
            stream[place.index(whole.len())] = byte;
            if let Ok(bytes) = decode(&shape, &stream, usize::MAX) {
                prop_assert!(farcall_wire::validate([("value", &ty)], &bytes, |_| Ok(())).is_ok());
            }
        }
    }

    #[test]
    fn a_copy_holds_the_same_value_and_a_damaged_one_copies_to_a_fixed_point(
        (ty, value) in any_typed_value(),
        damage in proptest::collection::vec((any::<prop::sample::Index>(), prop_oneof![0x70..0x7f_u8, any::<u8>()]), 20),
    ) {
        let (shape, mut bytes) = (shape_of(&ty), Vec::new());
        value.write(&mut bytes, &ty).unwrap();
        let whole = copy(&[&tag::MAGIC, &encode(&shape, &bytes)[6..]].concat(), Allowed::Any).unwrap();
        prop_assert_eq!(decode(&shape, &whole, 7).unwrap(), bytes);
        for (place, byte) in damage {
            let mut stream = whole.clone();
            stream[place.index(whole.len())] = byte;
            if let Ok(once) = copy(&stream, Allowed::Any) {
                prop_assert_eq!(copy(&once, Allowed::Any), Ok(once));
            }
        }
    }

    #[test]
    fn a_time_that_java_could_send_comes_back_from_its_text(kind in 1..=14_u8, bytes in proptest::collection::vec(prop_oneof![0..13_u8, Just(0), any::<u8>()], 40)) {
        let form = [&[kind], &bytes[..]].concat();
        if let Ok((class, text)) = time::read(&mut &form[..]) && let Some(again) = time::write(class, &text) {
            let (_, plain) = time::read(&mut &again[..]).unwrap();
            prop_assert_eq!(time::write(class, &plain), Some(again));
        }
    }

    #[test]
    fn an_instant_keeps_its_nanoseconds(seconds in -31_000_000_000_000_000..31_000_000_000_000_000_i64, shift in 0..60, nanos in 0..1_000_000_000_i64) {
        let exact = i128::from(seconds >> shift) * 1_000_000_000 + i128::from(nanos);
        prop_assert_eq!(time::parse_instant(&time::instant(seconds >> shift, nanos)), Some(exact));
    }

    #[test]
    fn a_decimal_keeps_its_digits_and_its_scale(unscaled: i128, scale in prop_oneof![-5..50, any::<i32>()]) {
        let number = Decimal { unscaled: unscaled.into(), scale };
        prop_assert_eq!(Decimal::parse(&number.to_string()), Some(number));
    }
}

#[test]
fn only_what_java_takes_for_a_decimal_is_one() {
    for (text, plain) in [("-.50", "-0.50"), ("+7.", "7"), ("15e-1", "1.5"), ("2E3", "2E+3")] {
        assert_eq!(Decimal::parse(text).unwrap().to_string(), plain);
    }
    for text in ["", ".", "-", "1_0", ".-1", "1.2.3", "1e", "NaN", " 1", "1e99999999999"] {
        assert_eq!(Decimal::parse(text), None, "{text}");
    }
}

#[test]
fn a_claimed_length_is_refused_before_its_bytes_come() {
    let huge = i32::MAX as usize;
    check_refused(&stream(|it| it.array("[J", huge)), ErrorKind::Limit, "over 64 MiB");
    check_refused(&stream(|it| it.array("[LA;", huge)), ErrorKind::Limit, "over 64 MiB");
    let string = stream(|it| it.bytes.extend([tag::LONG_STRING, 0xff, 0, 0, 0, 0, 0, 0, 0]));
    check_refused(&string, ErrorKind::Limit, "over 64 MiB");
}

#[test]
fn deep_nesting_is_refused() {
    let nested = stream(|it| (0..100_000).for_each(|_| it.array("[LA;", 1)));
    check_refused(&nested, ErrorKind::Limit, "levels of nesting");
}

#[test]
fn a_class_cannot_extend_itself() {
    let mut looped = stream(|it| it.jdk_object(&jdk::TLS_SOCKETS));
    looped.pop();
    looped.push(tag::REFERENCE);
    looped.extend(tag::FIRST_HANDLE.to_be_bytes());
    check_refused(&looped, ErrorKind::TypeMismatch, "a class is missing");
}

#[test]
fn a_small_stream_cannot_stand_for_a_huge_value() {
    // Each of eight arrays holds the one inside it a hundred times.
    let bomb = stream(|writer| {
        (0..8).for_each(|_| writer.array("[LA;", 100));
        writer.string("");
        for inner in (2..=9).rev() {
            for _ in 1..100 {
                writer.bytes.push(tag::REFERENCE);
                writer.bytes.extend((tag::FIRST_HANDLE + inner).to_be_bytes());
            }
        }
    });
    let shape = (0..8).fold(Shape::Text, |inner, _| Shape::Array("".into(), Arc::new(inner)));
    let error = decode(&shape, &bomb, usize::MAX).unwrap_err();
    assert!(error.message().contains("repeats its objects too often"), "{error}");
    let error = copy(&[&tag::MAGIC, &bomb[6..]].concat(), Allowed::Any).unwrap_err();
    assert!(error.message().contains("repeats its objects too often"), "{error}");
}

#[test]
fn an_opaque_value_has_only_listed_classes_wherever_they_are_named() {
    let forms = Forms::default();
    let check = |write: &dyn Fn(&mut Writer)| {
        let mut writer = Writer::alone();
        write(&mut writer);
        copy(&writer.bytes, Allowed::Listed(&forms)).map(drop).map_err(|error| error.kind())
    };
    let class = |name| writer::Descriptor { name, uid: 1, flags: tag::SERIALIZABLE, fields: &[] };
    let object = |it: &mut Writer, names: &[&'static str]| {
        it.object("", |it| it.classes(&Vec::from_iter(names.iter().copied().map(class))))
    };
    assert_eq!(check(&|it| object(it, &["java.lang.Number"])), Ok(()));
    assert_eq!(check(&|it| object(it, &["java.lang.Number", "a.Gadget"])), Err(ErrorKind::Denied));
    assert_eq!(check(&|it| it.array("[[La.Gadget;", 0)), Err(ErrorKind::Denied));
    assert_eq!(check(&|it| it.constant("a.Gadget", "A")), Err(ErrorKind::Denied));
    assert_eq!(check(&|it| it.class_object("a.Gadget", &forms)), Err(ErrorKind::Denied));
    assert_eq!(check(&|it| object(it, &["[B"])), Err(ErrorKind::TypeMismatch));
    let endpoint = Endpoint { host: "a".into(), port: 1, security: Security::Plain };
    let stub = Stub { endpoint, id: ObjId::REGISTRY };
    assert_eq!(check(&|it| it.stub(&stub, &[], false)), Err(ErrorKind::Denied));
}

#[test]
fn only_what_java_takes_for_a_time_is_one() {
    for (class, text) in [
        ("LocalDate", "2023-02-29"),
        ("LocalDate", "2024-1-01"),
        ("LocalTime", "24:00"),
        ("Instant", "2024-01-01T00:00:00"),
        ("Duration", "PT"),
        ("Duration", "PT1.0000000001S"),
        ("Period", "P3000000000D"),
        ("ZoneOffset", "+19:00"),
        ("ZoneId", ""),
    ] {
        assert_eq!(time::write(class, text), None, "{text}");
    }
}
