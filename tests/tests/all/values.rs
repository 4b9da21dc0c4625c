//! Any component works unchanged: every type of value, every place for a function, any encoding.

use farcall_tests::{Shell, TestHost, guests};
use serde_json::{Value, json};

use crate::fixtures::{
    done,
    kinds::{Blob, Values},
};

/// The end of each `echo-…` function's name, and a value that must come back as written.
pub const ECHOES: &[(&str, &str)] = &[
    ("bool", "true"),
    ("bool", "false"),
    ("u8", "255"),
    ("u16", "65535"),
    ("u32", "4294967295"),
    ("u64", "18446744073709551615"),
    ("s8", "-128"),
    ("s16", "-32768"),
    ("s32", "-2147483648"),
    ("s64", "-9223372036854775808"),
    ("s64", "9223372036854775807"),
    ("f32", "0.1"),
    ("f32", "-inf"),
    ("f64", "-1234.5678"),
    ("f64", "nan"),
    ("char", "'👋'"),
    ("string", r#""""#),
    ("string", r#""naïve \"日本\"\n👋""#),
    ("id", "7"),
    ("bytes", "[]"),
    ("bytes", "[0, 127, 128, 255]"),
    ("numbers", "[-1, 0, 2147483647]"),
    ("strings", r#"["a", "", "ß"]"#),
    ("matrix", "[[0.5, 1.5], [], [2.5]]"),
    ("tuple", r#"(1, "two", 3.5)"#),
    ("point", "{x: -1, y: 2}"),
    ("blob", r#"{name: "b", data: [1, 2]}"#),
    (
        "padded",
        "[{a: 1, b: 2, c: 3, d: 4.5, e: true, f: 'x'}, {a: 6, b: 7, c: 8, d: 9.5, e: false, f: 'é'}]",
    ),
    ("person", r#"{name: "Ada", age: 36, note: some("n"), home: {x: 1, y: 2}, tags: ["a", "b"]}"#),
    ("people", r#"[{name: "Bo", age: 1, home: {x: 0, y: 0}, tags: []}]"#),
    ("colour", "blue"),
    ("access", "{}"),
    ("access", "{read, run}"),
    ("nine", "[{a, i}, {}, {h}]"),
    ("full", "{b0, b15, b31}"),
    ("mixed", "nothing"),
    ("mixed", "single(1.5)"),
    ("mixed", "whole(-9007199254740993)"),
    ("mixed", r#"text("t")"#),
    ("mixed", "double(-0.25)"),
    ("mixed", "small(255)"),
    ("mixed", "at({x: -3, y: 4})"),
    ("mixed-list", r#"[small(1), text("t"), nothing, single(2.5), at({x: 1, y: 2})]"#),
    ("option", "none"),
    ("option", "some(0)"),
    ("nested-option", "some(none)"),
    ("nested-option", r#"some(some("x"))"#),
    ("result", "ok(1)"),
    ("result", r#"err("an err is a result, and the command goes on")"#),
    ("bare-result", "ok"),
    ("bare-result", "err"),
    ("ok-only", r#"ok("x")"#),
    ("err-only", "err(green)"),
    ("nested-result", "ok(some({x: 1, y: 2}))"),
    ("nested-result", r#"err(err("deep"))"#),
];

#[tokio::test]
async fn every_type_of_value_comes_back_as_it_was_sent() {
    let host = TestHost::start().bind("kinds").await;
    let calls = Vec::from_iter(ECHOES.iter().map(|(ty, value)| format!("echo-{ty}({value})")));
    let calls = Vec::from_iter(calls.iter().map(String::as_str));
    let values = Vec::from_iter(ECHOES.iter().map(|(_, value)| *value));

    host.call("kinds", &calls).await.prints(&values);
    host.run(&[&["run", &guests::path("kinds")], &calls[..]].concat()).await.prints(&values);
}

#[tokio::test]
async fn arguments_too_many_for_registers_arrive_in_order() {
    let spill = r#"spill(1, -2, 3.5, "d", 5, 6.5, true, 'h', "i", -10, 11, 12, "m", -14, 15)"#;
    let output = Shell::new().run(&["run", &guests::path("kinds"), spill]).await;
    output.prints(&[r#""1 -2 3.5 d 5 6.5 true h i -10 11 12 m -14 15""#]);
}

#[tokio::test]
async fn functions_are_found_at_the_root_and_in_every_sort_of_interface() {
    let host = TestHost::start().bind("kinds").await;
    let calls = [
        r#"greet("you")"#,
        "nothing()",
        r#"shout("hi")"#,
        r#"inline.shout("hi")"#,
        "values.add(1, 2)",
        "test:kinds/values.add(2, 3)",
        "test:kinds/values@1.2.3.add(3, 4)",
        "test:plain/floats.add(0.25, 0.5)",
    ];
    let results = [r#""Hello, you!""#, r#""HI""#, r#""HI""#, "3", "5", "7", "0.75"];
    host.call("kinds", &calls).await.prints(&results);

    let ambiguous = host.call("kinds", &["add(1, 2)"]).await;
    ambiguous.fails("no-such-function").says("values.add").says("floats.add");
}

#[tokio::test]
async fn results_are_printed_as_json_on_request() {
    let host = TestHost::start().bind("kinds").await;
    let calls = ["echo-point({x: 1, y: 2})", "echo-result(err(\"no\"))", "echo-bytes([1, 2, 3])"];
    let output = host.call("kinds", &[&calls[..], &["--json"]].concat()).await;
    let lines = output.succeeds().lines().into_iter().map(|line| line.parse::<Value>().unwrap());
    assert_eq!(
        Vec::from_iter(lines),
        [json!({"x": 1, "y": 2}), json!({"err": "no"}), json!("AQID")]
    );
}

#[tokio::test]
async fn strings_are_transcoded_for_utf16_and_latin1_guests() {
    let host = TestHost::start().bind("utf16").await;
    let mut client = host.caller("utf16");
    for text in [r#""""#, r#""plain""#, r#""naïve""#, r#""é日本👋""#] {
        assert_eq!(client.ask(&format!("echo({text})")).await, text);
        assert_eq!(client.ask(&format!("echo-compact({text})")).await, text);
    }
    assert_eq!(client.ask(r#"length("é👋")"#).await, "3");
    assert_eq!(client.ask(r#"length-compact("naïve")"#).await, "5");
    assert_eq!(client.ask(r#"length-compact("é👋")"#).await, (1_u32 << 31 | 3).to_string());
}

/// A UTF-8 component that doubles what the `length` that it imports says.
const DOUBLER: &str = r#"(component
  (import "length" (func $length (param "text" string) (result u32)))
  (core module $heap
    (memory (export "memory") 1)
    (func (export "realloc") (param i32 i32 i32 i32) (result i32) (i32.const 8)))
  (core instance $heap (instantiate $heap))
  (alias core export $heap "memory" (core memory $memory))
  (alias core export $heap "realloc" (core func $realloc))
  (core func $length (canon lower (func $length) (memory $memory)))
  (core module $main
    (import "inner" "length" (func $length (param i32 i32) (result i32)))
    (func (export "size") (param i32 i32) (result i32)
      (i32.mul (call $length (local.get 0) (local.get 1)) (i32.const 2))))
  (core instance $main (instantiate $main (with "inner" (instance (export "length" (func $length))))))
  (func (export "size") (param "text" string) (result u32)
    (canon lift (core func $main "size") (memory $memory) (realloc $realloc))))"#;

#[tokio::test]
async fn a_composed_component_serves_the_exports_of_both_its_parts() {
    let utf16 = std::fs::read_to_string(guests::path("utf16")).unwrap();
    let composed = format!(
        r#"(component {utf16} {DOUBLER}
             (instance $inner (instantiate 0))
             (instance $outer (instantiate 1 (with "length" (func $inner "length"))))
             (export "echo" (func $inner "echo"))
             (export "test:composed/sizes@1.0.0" (instance $outer)))"#
    );
    let host = TestHost::start().await;
    host.run(&["bind", "both", &host.write("both.wat", composed)]).await.succeeds();
    host.call("both", &[r#"sizes.size("é👋")"#, r#"echo("é👋")"#]).await.prints(&["6", r#""é👋""#]);
}

#[tokio::test]
async fn a_32_mib_byte_list_makes_the_round_trip_alone_and_inside_a_record() {
    let host = TestHost::start().bind("kinds").await;
    let values: Values = host.lookup("kinds").await;
    // The period is a prime, so a chunk that is lost, repeated or moved shows.
    let mut data = Vec::from_iter(0..251).repeat((32 << 20) / 251 + 1);
    data.truncate(32 << 20);

    assert!(done(values.echo_bytes(&data)).await == data, "the list came back changed");
    let blob = Blob { name: "large".into(), data };
    assert!(done(values.echo_blob(&blob)).await == blob, "the record came back changed");
}
