//! Guests that offer their free lists: honest ones, and ones that lie about them.

use farcall_bindgen::World;
use farcall_wire::{Type, Value};
use wasmtime::{Engine, Result};

use super::{
    Forwarder, answering, call, encode,
    guest::{BUMP, Shape},
    hostile::END,
    lowered, start,
};
use crate::sandbox::marshal::Lowered;

const LISTS: u32 = 60_000;
const MARK: &str = r#"(func (export "farcall-free-lists-1"))"#;
const MEMORY: &str = r#"(memory (export "memory") 4)"#;

pub(super) fn opt_in(component: &str) -> String {
    component.replace(MEMORY, &format!("{MEMORY} {MARK}"))
}

/// An allocator that runs `refill` for a request, with the address of the list in `$old`.
fn allocator(refill: &str) -> String {
    format!(
        "(if (i32.and (i32.eqz (local.get $old)) (i32.ne (local.get $old_size) (i32.const 0))) (then
          (local.set $old (i32.add (i32.const {LISTS})
            (i32.shl (i32.shr_u (i32.sub (local.get $size) (i32.const 1)) (i32.const 2)) (i32.const 3))))
          {refill}
          (return (i32.const {LISTS}))))
        {BUMP}"
    )
}

pub(super) fn honest() -> String {
    allocator(
        "(if (i32.eqz (i32.load offset=4 (local.get $old))) (then (loop $more
          (global.set $top (i32.and (i32.add (global.get $top) (i32.const 7)) (i32.const -8)))
          (i32.store (global.get $top) (i32.load (local.get $old)))
          (i32.store (local.get $old) (global.get $top))
          (i32.store offset=4 (local.get $old) (i32.add (i32.load offset=4 (local.get $old)) (i32.const 1)))
          (global.set $top (i32.add (global.get $top) (i32.and (i32.add (local.get $size) (i32.const 3)) (i32.const -4))))
          (br_if $more (i32.lt_u (i32.load offset=4 (local.get $old)) (local.get $old_size))))))",
    )
}

/// Sends `count` lists of two strings to a guest, and returns how often its allocator ran.
async fn send(realloc: &str, count: usize) -> Result<u32> {
    let pair = Value::Items(vec![Value::String("priority".to_owned()); 2]);
    let ty = Type::List(Type::List(Type::String.into()).into());
    let bytes = encode([&Value::Items(vec![pair; count])], [&ty]);
    let shape = Shape { params: vec![ty], result: Some(Type::U32), encoding: "utf8" };
    let counting = "(i32.store (i32.const 0) (i32.add (i32.load (i32.const 0)) (i32.const 1)))";
    let text = shape.component(&format!("{counting} {realloc}"), "", "(i32.load (i32.const 0))");
    let import = r#"(import "heap" "top""#;
    let text = text.replace(import, &format!(r#"(import "heap" "memory" (memory 4)) {import}"#));
    let engine = Engine::default();
    let Forwarder { shape, component, has_free_lists, .. } =
        Forwarder::of_text(&engine, &opt_in(&text), shape);
    let (mut store, _, func) = start(&answering(&engine, &shape, Vec::new()), &component).await;
    let result = call(&mut store, func, 1, Lowered { has_free_lists, ..lowered(bytes) }).await?;
    Ok(farcall_wire::Reader::new(&result.bytes).unsigned()?)
}

/// Sets the list's first block and its length.
fn offer(first: u32, length: u32) -> String {
    format!("(i64.store (local.get $old) (i64.const {}))", (first as i64) | (length as i64) << 32)
}

#[tokio::test]
async fn even_a_new_guest_is_seldom_asked_for_blocks() {
    let entries = send(&honest(), 1000).await.unwrap();
    assert!(entries < 60, "3001 blocks took {entries} calls");
}

#[tokio::test]
async fn a_lie_about_the_lists_is_an_error() {
    let answer = |address: u32| format!("(return (i32.const {address}))");
    for (refill, fault) in [
        (String::new(), "left a free list empty"),
        ("unreachable".to_owned(), "unreachable"),
        (answer(LISTS + 1), "not aligned"),
        (answer(END), "beyond end of memory"),
        (answer(END - 16), "out of bounds"),
        (offer(1025, 1), "not aligned"),
        (offer(END - 12, 1), "out of bounds"),
        (offer(u32::MAX - 7, 1), "out of bounds"),
        (offer(1024, 2) + "(i32.store (i32.const 1024) (i32.const -8))", "out of bounds"),
    ] {
        let error = format!("{:#}", send(&allocator(&refill), 100).await.unwrap_err());
        assert!(error.contains(fault), "{refill}: {error}");
    }
    // It has the mark, and an allocator that knows nothing of it.
    let error = format!("{:#}", send(BUMP, 100).await.unwrap_err());
    assert!(error.contains("left a free list empty"), "{error}");
}

#[tokio::test]
async fn a_list_that_has_no_end_costs_no_more_than_the_message() {
    // The lists are said to be their own blocks, so the message overwrites them as it goes.
    let outcome = send(&allocator(&offer(LISTS, u32::MAX)), 100).await;
    assert!(format!("{:#}", outcome.unwrap_err()).contains("out of bounds"));
    send(&allocator(&offer(1024, 1)), 100).await.unwrap();
}

#[tokio::test]
async fn memory_may_grow_in_a_refill() {
    let new_page =
        "(i32.store (local.get $old) (i32.shl (memory.grow (i32.const 1)) (i32.const 16)))
        (i32.store offset=4 (local.get $old) (i32.const 1))";
    assert_eq!(send(&allocator(new_page), 20).await.unwrap(), 61);
}

#[test]
fn a_component_opts_in_only_if_every_module_with_a_memory_does() {
    let opts_in = |modules: &[&str]| {
        let modules: String = modules.iter().map(|it| format!("(core module {it})")).collect();
        let bytes = wat::parse_str(format!("(component (component {modules}))")).unwrap();
        World::of_component(&bytes).unwrap().has_free_lists
    };
    let marked = &format!("{MEMORY} {MARK}");
    assert!(opts_in(&[marked]) && opts_in(&[marked, "(func)", marked]));
    for modules in [&[][..], &[MEMORY], &[MARK], &[marked, MEMORY], &[MEMORY, MARK]] {
        assert!(!opts_in(modules), "{modules:?}");
    }
}
