use proptest::{collection::vec, prelude::*, sample::select};

use super::{Damage, written};
use crate::internal::AddressExt;
use crate::{
    Address, Digest, Error, ErrorKind, Name, ObjectId, Place, Ran, Reader, Target,
    arbitrary::seeded, track,
};

pub(super) fn any_address() -> impl Strategy<Value = Address> {
    prop_oneof![
        ("[a-z][a-z0-9.-]{0,8}", any::<u16>()).prop_map(|(host, port)| Address::Tcp { host, port }),
        any::<std::net::SocketAddr>().prop_map(Address::from),
        any::<(std::net::SocketAddr, Option<[u8; 32]>)>()
            .prop_map(|(place, key)| Address::from(place).with_tls(key.map(Digest::from_bytes))),
        "/\\PC{0,8}".prop_map(|path| Address::Unix(path.into())),
    ]
}

pub(super) fn any_id() -> impl Strategy<Value = ObjectId> + Clone {
    any::<[u8; 16]>().prop_map(ObjectId::from_bytes)
}

pub(super) fn any_error() -> impl Strategy<Value = Error> {
    let one = (select(ErrorKind::ALL), ".{0,8}", vec(".{0,4}", 0..3), vec(".{0,4}", 0..2));
    let one = one.prop_map(|(kind, message, notes, help)| {
        let error = notes.into_iter().fold(kind.error(message), Error::with_note);
        help.into_iter().fold(error, Error::with_help)
    });
    vec(one, 1..4)
        .prop_map(|chain| chain.into_iter().reduce(|cause, it| it.with_cause(cause)).unwrap())
}

fn sent(error: &Error) -> Error {
    Error::read(&mut Reader::new(&written(|out| error.write(out)))).unwrap()
}

#[test]
fn targets_parse_as_people_type_them() {
    let id = "00112233445566778899aabbccddeeff";
    for (typed, printed) in [
        (" calc ", "calc"),
        ("a/b", "a/b"),
        ("//H/calc/", "farcall://h:7099/calc"),
        ("farcall://[::1]:1/a b/é", "farcall://[::1]:1/a%20b/%C3%A9"),
        (&format!("//h#{}", id.to_uppercase()), &format!("farcall://h:7099/#{id}")),
        (&format!("farcall:#{id}"), &format!("farcall:#{id}")),
    ] {
        assert_eq!(typed.parse::<Target>().unwrap().to_string(), printed);
    }
    for (typed, why) in [
        ("//h/", "missing"),
        ("//h/a%0Ab", "control character"),
        ("//h/#0011", "32 hex digits"),
        ("https://h/calc", "scheme"),
        (&"a".repeat(513), "at most 512"),
    ] {
        let error = typed.parse::<Target>().unwrap_err();
        assert!(error.message().contains(why), "{error}");
    }
}

#[test]
fn a_key_is_all_that_follows_the_first_marker() {
    let id = "00112233445566778899aabbccddeeff";
    for (typed, without, key) in [
        ("carts?key=ada", "carts", "ada"),
        ("carts?key=", "carts", ""),
        ("carts/?key=a/b#c?key=d&e+f ", "carts", "a/b#c?key=d&e+f"),
        ("carts?key=%20%C3%A9é", "carts", " éé"),
        ("carts?key=100%", "carts", "100%"),
        ("carts?key=%FF", "carts", "%FF"),
        ("what??key=a", "what?", "a"),
        ("//h/carts?key=//g/x", "//h/carts", "//g/x"),
        (&format!("//h/#{id}?key=a"), &format!("//h/#{id}"), "a"),
        (&format!("farcall:#{id}?key=a"), &format!("farcall:#{id}"), "a"),
    ] {
        let expected = Target { key: Some(key.to_owned()), ..without.parse().unwrap() };
        assert_eq!(typed.parse(), Ok(expected), "{typed}");
    }
    assert_eq!("carts?keys=a".parse::<Target>().unwrap().key, None);
    for (typed, why) in [("?key=a", "missing"), ("//h/a%3Fkey=b", "starts a key")] {
        assert!(typed.parse::<Target>().unwrap_err().message().contains(why), "{typed}");
    }
}

#[test]
fn a_long_error_is_cut_to_what_a_reader_takes_and_keeps_its_root() {
    let long =
        || (0..30).fold(ErrorKind::Trap.error("€".repeat(1000)), |it, _| it.with_note("n"));
    let error = (0..20).fold(ErrorKind::Denied.error("root"), |cause, _| long().with_cause(cause));
    let back = sent(&error);
    assert_eq!((back.message().len(), back.notes().len()), (2046, 24));
    let chain: Vec<_> = std::iter::successors(Some(&back), |it| it.caused_by()).collect();
    assert_eq!((chain.len(), chain[7].message()), (8, "root"));
}

#[test]
fn an_error_of_an_unknown_kind_may_have_run() {
    let error = Error::read(&mut Reader::new(b"\x01\x05novel\x02hi\x00\x00")).unwrap();
    assert_eq!((error.ran(), error.message()), (Ran::Perhaps, "hi"));
}

proptest! {
    #![proptest_config(seeded(512))]

    #[test]
    fn a_printed_target_parses_back(address in any_address(), name in "\\PC{1,8}", id in any_id()) {
        prop_assert_eq!(address.to_string().parse(), Ok(address.clone()));
        let places = name.parse::<Name>().map(Place::Name).into_iter().chain([Place::Object(id)]);
        for target in places.map(|place| Target::new(Some(address.clone()), place)) {
            prop_assert_eq!(target.to_string().parse(), Ok(target));
        }
    }

    #[test]
    fn a_printed_key_parses_back(
        address in proptest::option::of(any_address()),
        id in any_id(),
        key in "(?s)(.|[%#/ 41]|\\?key=){0,8}",
    ) {
        for place in [Place::Name("carts".parse().unwrap()), Place::Object(id)] {
            let target = Target { address: address.clone(), place, key: Some(key.clone()) };
            prop_assert_eq!(target.to_string().parse(), Ok(target));
        }
    }

    #[test]
    fn any_text_is_refused_or_parses_the_same_when_printed(
        text in r"(farcall:|farcall\+unix:|unix:|sha256:)?(//)?[\[\]:/#%@.+ 01aé-]{0,12}",
    ) {
        if let Ok(address) = text.parse::<Address>() {
            prop_assert_eq!(address.to_string().parse(), Ok(address));
        }
        if let Ok(target @ Target { address: Some(_), .. }) = text.parse() {
            prop_assert_eq!(target.to_string().parse(), Ok(target));
        }
        prop_assert!(text.parse::<Digest>().is_err());
        prop_assert!(text.starts_with(track(&text)));
    }

    #[test]
    fn an_error_comes_back(error in any_error(), damage in Damage::any()) {
        prop_assert_eq!(&sent(&error), &error);
        let bytes = damage.to(&written(|out| error.write(out)));
        if let Ok(other) = Error::read(&mut Reader::new(&bytes)) {
            prop_assert_eq!(sent(&other), other);
        }
    }
}
