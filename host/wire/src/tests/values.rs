use proptest::{collection::vec, prelude::*};

use super::{Damage, orders, written};
use crate::{
    ErrorKind, Malformed, Named, Reader, Resource, Type, Value, Writer,
    arbitrary::{any_type, any_typed_value, seeded},
    validate,
};

fn read(bytes: &[u8], ty: &Type) -> Result<Value, Malformed> {
    let mut reader = Reader::new(bytes);
    let value = Value::read(&mut reader, ty)?;
    reader.finish().map(|()| value)
}

fn check(bytes: &[u8], ty: &Type) -> crate::Result<u64> {
    validate([("batch", ty)], bytes, |_| Ok(()))
}

#[test]
fn values_have_their_known_bytes() {
    let flags = Type::Flags(Named::new("", (0..9).map(|at| format!("f{at}")).collect()));
    let most = [&[0xff; 9][..], &[1]].concat();
    let least = [&[0x80; 9][..], &[0x7f]].concat();
    for (ty, value, bytes) in [
        (Type::U32, Value::Unsigned(127), &[0x7f][..]),
        (Type::U32, Value::Unsigned(128), &[0x80, 1]),
        (Type::U32, Value::Unsigned(624_485), &[0xe5, 0x8e, 0x26]),
        (Type::U64, Value::Unsigned(u64::MAX), &most),
        (Type::S32, Value::Signed(63), &[0x3f]),
        (Type::S32, Value::Signed(64), &[0xc0, 0]),
        (Type::S32, Value::Signed(-64), &[0x40]),
        (Type::S32, Value::Signed(-65), &[0xbf, 0x7f]),
        (Type::S32, Value::Signed(-123_456), &[0xc0, 0xbb, 0x78]),
        (Type::S64, Value::Signed(i64::MIN), &least),
        (Type::U8, Value::Unsigned(200), &[200]),
        (Type::S8, Value::Signed(-1), &[0xff]),
        (Type::F32, Value::F32(1.0), &[0, 0, 0x80, 0x3f]),
        (Type::Char, Value::Char('é'), &[0xc3, 0xa9]),
        (Type::String, Value::String("é".into()), &[2, 0xc3, 0xa9]),
        (flags, Value::Flags(0x101), &[1, 1]),
    ] {
        assert_eq!(written(|out| value.write(out, &ty).unwrap()), bytes, "{value:?}");
        assert_eq!(read(bytes, &ty), Ok(value));
    }
}

#[test]
fn what_is_out_of_range_is_refused() {
    let flag = Type::Flags(Named::new("", vec!["a".to_owned()]));
    for (ty, bytes) in [
        (Type::U16, &[0x80, 0x80, 4][..]),
        (Type::S16, &[0x80, 0x80, 2]),
        (Type::U64, &[0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 2]),
        (Type::S64, &[0x80, 0x80, 0x80, 0x80, 0x80, 0x80, 0x80, 0x80, 0x80, 1]),
        (Type::U64, &[0x80; 11]),
        (Type::Bool, &[2]),
        (Type::Char, &[0xed, 0xa0, 0x80]),
        (Type::String, &[2, 0xc0, 0x80]),
        (Type::List(Type::U64.into()), &[0xff, 0xff, 0xff, 0xff, 0x0f]),
        (Type::Option(Type::U8.into()), &[0x80, 0]),
        (Type::Result([None, None].into()), &[0x81, 0]),
        (flag, &[2]),
    ] {
        assert!(read(bytes, &ty).is_err() && check(bytes, &ty).is_err(), "{ty}: {bytes:x?}");
    }
}

#[test]
fn a_short_string_is_checked_to_its_last_byte_and_no_further() {
    let ty = Type::Tuple([Type::String, Type::F64, Type::F64, Type::F64].into());
    for length in 0..=20 {
        let good = [&[length as u8][..], &vec![b'a'; length], &[0xff; 24]].concat();
        assert_eq!(check(&good, &ty), Ok(length as u64 + 8));
        for at in 1..=length {
            let mut bad = good.clone();
            bad[at] = 0x80;
            assert!(check(&bad, &ty).unwrap_err().message().contains("not UTF-8"), "{bad:x?}");
        }
    }
}

#[test]
fn a_value_is_not_written_as_another_type() {
    for (value, ty) in [
        (Value::Unsigned(256), Type::U8),
        (Value::Signed(1 << 31), Type::S32),
        (Value::Items(Vec::new()), Type::Tuple([Type::U8].into())),
        (Value::Case(1, None), Type::Option(Type::U8.into())),
        (Value::Case(0, None), Type::Bool),
    ] {
        let error = value.write(&mut Vec::new(), &ty).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::TypeMismatch);
    }
}

#[test]
fn a_fault_is_named_by_its_place() {
    let nested = Type::Result([None, Some(Type::Tuple([Type::U8, Type::Char].into()))].into());
    for (ty, bytes, expected) in [
        (orders(Type::Bool), &[4, 0, 1, 1, 1, 2, 1, 3, 7][..], "batch[3].price: a byte that"),
        (orders(Type::F64), &[1, 0, 0], "batch[0].price: it ends too early"),
        (nested, &[1, 0, 0xff], "batch.err.1: "),
        (Type::U8, &[0, 0], "a message is malformed: bytes are left over"),
    ] {
        let error = check(bytes, &ty).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::TypeMismatch);
        assert!(error.message().starts_with(expected), "{error}");
    }
}

#[test]
fn each_handle_is_asked_about_in_order() {
    let resource = Resource::new("a:b/c", "r", false);
    let owned = Type::List(Type::Own(resource.clone()).into());
    let ty = Type::Tuple([Type::Borrow(resource), owned].into());
    let mut seen = Vec::new();
    let outcome = validate([("x", &ty)], &[5, 3, 0, 9, 1], |handle| {
        seen.push((handle.index, handle.owned));
        if handle.index == 9 { Err(ErrorKind::NoSuchObject.error("gone")) } else { Ok(()) }
    });
    assert_eq!(seen, [(5, false), (0, true), (9, true)]);
    assert_eq!(outcome.unwrap_err().to_string(), "no-such-object: x.1[1]: gone");
}

proptest! {
    #![proptest_config(seeded(512))]

    #[test]
    fn numbers_take_the_fewest_bytes_and_come_back(bits: u64, shift in 0..64u32) {
        let (unsigned, signed) = (bits >> shift, bits.cast_signed() >> shift);
        let bytes = written(|out| out.put_unsigned(unsigned));
        prop_assert_eq!(bytes.len() as u32, (64 - unsigned.leading_zeros()).div_ceil(7).max(1));
        prop_assert_eq!(Reader::new(&bytes).unsigned(), Ok(unsigned));
        prop_assert_eq!(Reader::new(&bytes).unsigned::<u32>().ok(), unsigned.try_into().ok());

        let bytes = written(|out| out.put_signed(signed));
        let width = 65 - signed.leading_zeros().max(signed.leading_ones());
        prop_assert_eq!(bytes.len() as u32, width.div_ceil(7));
        prop_assert_eq!(Reader::new(&bytes).signed(), Ok(signed));
        prop_assert_eq!(Reader::new(&bytes).signed::<i16>().ok(), signed.try_into().ok());
    }

    #[test]
    fn a_value_comes_back_and_no_part_of_it_passes((ty, value) in any_typed_value()) {
        let bytes = written(|out| value.write(out, &ty).unwrap());
        prop_assert_eq!(read(&bytes, &ty), Ok(value));
        prop_assert!(check(&bytes, &ty).is_ok());
        prop_assert!((0..bytes.len()).all(|end| check(&bytes[..end], &ty).is_err()));
    }

    #[test]
    fn validating_agrees_with_reading_on_damaged_values(
        (ty, value) in any_typed_value(),
        damages in vec(Damage::any(), 16),
    ) {
        let whole = written(|out| value.write(out, &ty).unwrap());
        for bytes in damages.iter().map(|damage| damage.to(&whole)) {
            prop_assert_eq!(check(&bytes, &ty).is_ok(), read(&bytes, &ty).is_ok(), "{:x?}", bytes);
        }
    }

    #[test]
    fn validating_agrees_with_reading_on_noise(ty in any_type(), bytes in vec(any::<u8>(), 0..12)) {
        prop_assert_eq!(check(&bytes, &ty).is_ok(), read(&bytes, &ty).is_ok());
    }
}
