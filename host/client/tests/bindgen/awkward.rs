//! Names that Rust, or the generated code, would like to keep for itself.

use farcall_client::{Result, Stub};

farcall_client::bindgen!({
    path: ["tests/bindgen/wit/deps/host.wit"],
    world: "self",
    inline: "
        package odd:%type;

        interface %option {
            record %string { %type: u8, self: u8, a1: u8, a-1: u8, out: u8, input: u8 }
            variant self { self, ok(%string), none, %error }
            enum %result { ok, err }
            flags vec { all, empty, %flags, self }
            record default { long: tuple<u8, u8, u8, u8, u8, u8, u8, u8, u8, u8, u8, u8, u8, u8, u8, u8> }
            record unserved { items: stream<u8> }
            type t = result<vec, default>;
            resource ok;
            resource some { fail: func() -> result<self, ok>; }
        }

        interface counter {
            use %option.{%string, self, t};
            record counter-blocking { n: u8 }
            resource counter {
                constructor();
                blocking: func() -> u8;
                clone: func() -> u8;
                %export: func() -> u8;
                reference: func() -> u8;
                to-async: func() -> u8;
            }
            new-counter: func() -> u8;
            match: func(self: %string, fn: self, value: t, payload: u8) -> %string;
        }

        interface super { record twice { n: u8 } f: func(t: twice); }

        world self {
            import counter;
            export counter;
            export %option;
            import super;
            import other: interface { record twice { n: u16 } }
            export labelled: counter;
            use %option.{ok};
            resource handle { get: func() -> ok; }
            export take: func(h: handle);
        }",
});

use counter::{Counter, CounterInterface, CounterInterfaceServer, CounterServer};

#[tokio::test]
async fn wit_keeps_its_names_and_the_helpers_give_way() -> Result<()> {
    let factory = CounterInterface::export(Odd);
    assert_eq!(factory.new_counter().await?, 6);
    let counter = factory.new_counter_().await?;
    let calls = [
        counter.blocking(),
        counter.clone(),
        counter.export(),
        counter.reference(),
        counter.to_async(),
    ];
    for (call, expected) in calls.into_iter().zip(1..) {
        assert_eq!(call.await?, expected);
    }
    let blocking: counter::CounterBlocking_ = counter.blocking_();
    assert_eq!(Stub::reference(&blocking.to_async_()), Stub::reference(&counter));
    Ok(())
}

#[tokio::test]
async fn keywords_get_an_underscore() -> Result<()> {
    let text = option::String { type_: 1, self_: 2, a1: 3, a_1: 4, out: 5, input: 6 };
    let flags = option::Vec::ALL | option::Vec::SELF;
    let factory = CounterInterface::export(Odd);
    let echoed = factory.match_(&text, &Self_::Ok(text), Ok(flags), 7).await?;
    assert_eq!(echoed, option::String { out: 7, input: 0b1001, ..text });
    Ok(())
}

#[test]
fn a_name_that_two_interfaces_have_stays_in_its_module() {
    assert_eq!((size_of::<super_::Twice>(), size_of::<other::Twice>()), (1, 2));
    // The prelude's are not hidden by WIT's.
    assert_eq!(String::from_utf8(Vec::from(*b"a")), Ok("a".into()));
}

struct Odd;

impl CounterInterfaceServer for Odd {
    async fn new_counter(&self) -> Result<u8> {
        Ok(6)
    }

    async fn new_counter_(&self) -> Result<Counter> {
        Ok(Counter::export_(Self))
    }

    async fn match_(
        &self,
        text: option::String,
        case: Self_,
        t: T,
        out: u8,
    ) -> Result<option::String> {
        assert_eq!(case, Self_::Ok(text));
        Ok(option::String { out, input: t.map_or(0, |flags| flags.bits() as u8), ..text })
    }
}

impl CounterServer for Odd {
    async fn blocking(&self) -> Result<u8> {
        Ok(1)
    }

    async fn clone(&self) -> Result<u8> {
        Ok(2)
    }

    async fn export(&self) -> Result<u8> {
        Ok(3)
    }

    async fn reference(&self) -> Result<u8> {
        Ok(4)
    }

    async fn to_async(&self) -> Result<u8> {
        Ok(5)
    }
}

mod gated {
    farcall_client::bindgen!({
        features: ["forecasts"],
        inline: "
            package shop:stock@1.0.0;
            interface shelves {
                @unstable(feature = forecasts) predict: func() -> u32;
                @unstable(feature = other) guess: func() -> u32;
            }
        ",
    });

    struct Fixed;

    impl ShelvesServer for Fixed {
        async fn predict(&self) -> farcall_client::Result<u32> {
            Ok(7)
        }
    }

    #[tokio::test]
    async fn a_feature_brings_its_own_unstable_items() {
        assert_eq!(Shelves::export(Fixed).predict().await.unwrap(), 7);
    }
}
