//! Compares the marshaller with wasmtime's own `Val`. A generated guest passes its arguments on to
//! an import and returns that result, so each value is lowered by one of the two and lifted by the other.

mod free_lists;
mod guest;
mod hostile;
mod val;

use std::cell::RefCell;

use farcall_bindgen::World;
use farcall_wire::{
    Named, Type, Value,
    arbitrary::{any_type, seeded, value_of},
    validate_for,
};
use proptest::{collection::vec, option, prelude::*, sample::select, test_runner::TestRunner};
use wasmtime::{
    Engine,
    component::{Component, Instance, Linker, Val},
};

use self::{guest::Shape, val::to_val};
use super::*;

const ENCODINGS: [&str; 3] = ["utf8", "utf16", "latin1+utf16"];

/// A function's arguments, and its result if it has one.
type Values = (Vec<Value>, Option<Value>);

async fn call<T: Send>(
    store: &mut Store<T>,
    func: Func,
    width: usize,
    arguments: Lowered,
) -> Result<Lifted> {
    Callable::new(store, func, width)?.call(store, arguments).await
}

struct Forwarder {
    shape: Shape,
    component: Component,
    wide_strings: bool,
    has_free_lists: bool,
}

impl Forwarder {
    fn new(engine: &Engine, shape: Shape) -> Self {
        Self::of_text(engine, &shape.forwarder(guest::BUMP), shape)
    }

    fn with_free_lists(engine: &Engine, shape: Shape) -> Self {
        Self::of_text(engine, &free_lists::opt_in(&shape.forwarder(&free_lists::honest())), shape)
    }

    fn of_text(engine: &Engine, text: &str, shape: Shape) -> Self {
        let bytes = wat::parse_str(text).unwrap();
        let World { wide_strings, has_free_lists, .. } = World::of_component(&bytes).unwrap();
        Self {
            component: Component::new(engine, bytes).unwrap(),
            shape,
            wide_strings,
            has_free_lists,
        }
    }

    /// The marshaller calls the export, and `Val` serves the import.
    async fn check_export(&self, (arguments, result): &Values) {
        let Shape { params, result: returns, .. } = &self.shape;
        let mut linker = Linker::<Vec<Val>>::new(self.component.engine());
        let answer = vals(result, returns);
        let serve = linker.root().func_new("out", move |mut store, _, seen, results| {
            *store.data_mut() = seen.to_vec();
            results.clone_from_slice(&answer);
            Ok(())
        });
        serve.unwrap();
        let (mut store, _, func) = start(&linker, &self.component).await;
        let sent =
            Lowered { has_free_lists: self.has_free_lists, ..lowered(encode(arguments, params)) };
        let called = call(&mut store, func, width(returns), sent);
        assert_eq!(called.await.unwrap().bytes, encode(result, returns));
        assert_eq!(*store.data(), vals(arguments, params));
    }

    /// `Val` calls the export, and the marshaller serves the import.
    async fn check_import(&self, (arguments, result): &Values) {
        let Shape { params, result: returns, .. } = &self.shape;
        let linker = answering(self.component.engine(), &self.shape, encode(result, returns));
        let (mut store, _, func) = start(&linker, &self.component).await;
        let mut results = vec![Val::Bool(false); returns.iter().count()];
        func.call_async(&mut store, &vals(arguments, params), &mut results).await.unwrap();
        assert_eq!(*store.data(), encode(arguments, params));
        assert_eq!(results, vals(result, returns));
    }

    async fn check_footprint(&self, (arguments, result): &Values) {
        let Shape { params, result: returns, .. } = &self.shape;
        let linker = answering(self.component.engine(), &self.shape, encode(result, returns));
        let (mut store, instance, func) = start(&linker, &self.component).await;
        let bytes = encode(arguments, params);
        let places = params.iter().map(|ty| ("", ty));
        let footprint = validate_for(self.wide_strings, places, &bytes, |_| Ok(())).unwrap();
        call(&mut store, func, width(returns), lowered(bytes)).await.unwrap();
        let taken = instance.get_typed_func::<(), (u32,)>(&mut store, "taken").unwrap();
        let (taken,) = taken.call_async(&mut store, ()).await.unwrap();
        assert!(footprint >= taken.into(), "{taken} bytes were taken, and {footprint} foreseen");
    }
}

/// Serves `out` with the marshaller, which leaves its arguments in the store.
fn answering(engine: &Engine, shape: &Shape, answer: Vec<u8>) -> Linker<Vec<u8>> {
    let mut linker = Linker::new(engine);
    let serve: Serve<Vec<u8>> = Arc::new(move |mut store, lifted| {
        *store.data_mut() = lifted.bytes;
        Box::pin(std::future::ready(Ok(lowered(answer.clone()))))
    });
    define(&mut linker.root(), "out", width(&shape.params), shape.result.is_some(), serve).unwrap();
    linker
}

async fn start<T: Default + Send>(
    linker: &Linker<T>,
    component: &Component,
) -> (Store<T>, Instance, Func) {
    let mut store = Store::new(component.engine(), T::default());
    let instance = linker.instantiate_async(&mut store, component).await.unwrap();
    let func = instance.get_func(&mut store, "in").unwrap();
    (store, instance, func)
}

fn lowered(bytes: Vec<u8>) -> Lowered {
    Lowered { bytes: bytes.into(), this: None, handles: Vec::new(), has_free_lists: false }
}

fn encode<'a>(
    values: impl IntoIterator<Item = &'a Value>,
    types: impl IntoIterator<Item = &'a Type>,
) -> Vec<u8> {
    let mut bytes = Vec::new();
    values.into_iter().zip(types).for_each(|(value, ty)| value.write(&mut bytes, ty).unwrap());
    bytes
}

fn vals<'a>(
    values: impl IntoIterator<Item = &'a Value>,
    types: impl IntoIterator<Item = &'a Type>,
) -> Vec<Val> {
    values.into_iter().zip(types).map(|(value, ty)| to_val(value, ty)).collect()
}

/// Compiles `count` guests, since that is the slow part, and tries `each` sets of values on every one.
fn compare(shapes: impl Strategy<Value = Shape>, count: u32, each: u32) -> Vec<Shape> {
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    let (engine, tried) = (Engine::default(), RefCell::new(Vec::new()));
    let config = ProptestConfig { max_shrink_iters: 100, ..seeded(count) };
    let outcome = TestRunner::new(config).run(&shapes, |shape| {
        let arguments: Vec<_> = shape.params.iter().map(value_of).collect();
        let result = match &shape.result {
            Some(ty) => value_of(ty).prop_map(Some).boxed(),
            None => Just(None).boxed(),
        };
        let opted_in = Forwarder::with_free_lists(&engine, shape.clone());
        let guest = Forwarder::new(&engine, shape);
        let config = ProptestConfig { max_shrink_iters: 0, ..seeded(each) };
        TestRunner::new(config).run(&(arguments, result), |values| {
            runtime.block_on(async {
                guest.check_export(&values).await;
                guest.check_import(&values).await;
                guest.check_footprint(&values).await;
                opted_in.check_export(&values).await;
            });
            Ok(())
        })?;
        tried.borrow_mut().push(guest.shape);
        Ok(())
    });
    outcome.unwrap();
    tried.into_inner()
}

fn in_any_encoding(
    types: impl Strategy<Value = (Vec<Type>, Option<Type>)>,
) -> impl Strategy<Value = Shape> {
    (types, select(&ENCODINGS[..])).prop_map(|((params, result), encoding)| Shape {
        params,
        result,
        encoding,
    })
}

#[test]
fn any_value_crosses_as_wasmtime_would_carry_it() {
    let types = (vec(any_type(), 0..9), option::weighted(0.9, any_type()));
    let tried = compare(in_any_encoding(types), 80, 8);
    for encoding in ENCODINGS {
        let tried = || tried.iter().filter(|shape| shape.encoding == encoding);
        assert!(tried().any(|shape| width(&shape.params) > MAX_FLAT));
        assert!(tried().any(|shape| width(&shape.params) <= MAX_FLAT));
    }
    assert!((0..3).all(|class| tried.iter().any(|shape| width(&shape.result).min(2) == class)));
}

#[test]
fn cases_share_their_core_values() {
    let pair = |one, other| Type::Tuple([one, other].into());
    let payloads = [Type::S8, Type::F32, Type::S32, Type::F64, Type::S64, Type::String];
    let payloads =
        payloads.into_iter().chain([pair(Type::F32, Type::F32), pair(Type::S16, Type::U64)]);
    let case = option::weighted(0.9, select(payloads.collect::<Vec<_>>()));
    let types = vec(case, 2..4).prop_map(|cases| {
        let cases = cases.into_iter().enumerate().map(|(at, ty)| (format!("n{at}"), ty));
        let variant = Type::Variant(Named::new("", cases.collect()));
        (vec![variant.clone(), Type::S8, variant.clone()], Some(variant))
    });
    compare(in_any_encoding(types), 24, 12);
}

#[test]
fn what_is_nested_in_a_list_crosses_as_it_does_alone() {
    let types = vec(any_type(), 1..4).prop_map(|types| {
        let optional = types.iter().map(|ty| Type::Option(ty.clone().into()));
        let element = Type::Tuple(optional.chain(types.iter().cloned()).collect());
        let list = Type::List(element.into());
        (vec![list.clone()], Some(list))
    });
    compare(in_any_encoding(types), 16, 8);
}

#[tokio::test]
async fn text_of_every_short_length_crosses() {
    let (engine, texts) = (Engine::default(), Type::List(Type::String.into()));
    let shape = Shape { params: vec![texts.clone()], result: Some(texts), encoding: "utf8" };
    let ascii = |length| String::from_iter(('!'..='~').cycle().skip(length).take(length));
    let texts = (0..140).flat_map(|length| [ascii(length), ascii(length) + "é"]);
    let texts = Value::Items(texts.map(Value::String).collect());
    let values = (vec![texts.clone()], Some(texts));
    Forwarder::with_free_lists(&engine, shape.clone()).check_export(&values).await;
    Forwarder::new(&engine, shape).check_export(&values).await;
}

#[test]
fn parameters_go_through_memory_from_the_seventeenth_value() {
    for count in [15, 16, 17] {
        let shape =
            Shape { params: vec![Type::S16; count], result: Some(Type::F32), encoding: "utf8" };
        compare(Just(shape), 1, 4);
    }
}

#[tokio::test]
async fn text_of_every_width_crosses_in_every_encoding() {
    let engine = Engine::default();
    for encoding in ENCODINGS {
        let shape = Shape { params: vec![Type::String], result: Some(Type::String), encoding };
        let guest = Forwarder::new(&engine, shape);
        for text in ["", "plain", "Köln", "añ€", "\0\u{feff}𝄞"] {
            let text = Value::String("a".repeat(100 * text.len()) + text);
            let values = (vec![text.clone()], Some(text));
            guest.check_export(&values).await;
            guest.check_import(&values).await;
            guest.check_footprint(&values).await;
        }
    }
}
