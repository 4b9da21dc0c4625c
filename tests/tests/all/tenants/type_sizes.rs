//! Types that are small as a graph and huge as a tree are refused, or described in little room.

use std::sync::Arc;

use farcall_tests::TestHost;
use farcall_wire::{Function, Signature, Type};

use super::{holder, results::with_http};
use crate::http::web_client;

/// A component whose one parameter is a list of pairs of pairs, `depth` deep.
fn nested(depth: usize) -> String {
    let pair = |at| format!("(type $t{at} (tuple $t{0} $t{0}))", at - 1);
    let pairs: String = (1..depth).map(pair).collect();
    format!(
        r#"(component (type $t0 (tuple u8 u8)) {pairs} (type $all (list $t{}))
        (core module $m (memory (export "m") 1)
          (func (export "r") (param i32 i32 i32 i32) (result i32) i32.const 8)
          (func (export "f") (param i32 i32) (result i32) i32.const 7))
        (core instance $i (instantiate $m))
        (func (export "f") (param "x" $all) (result u32) (canon lift (core func $i "f")
          (memory (core memory $i "m")) (realloc (core func $i "r")))))"#,
        depth - 1
    )
}

#[tokio::test]
async fn a_component_whose_types_are_huge_written_out_is_refused() {
    let host = TestHost::start().await;
    let acme = holder(&host, "acme", &[]).await;
    let huge = acme.write("huge.wat", nested(17));
    acme.run(&["bind", "acme/huge", &huge]).await.fails("limit").says("over 2 MiB written out");
    let inspected = acme.run(&["inspect", &huge]).await;
    assert!(inspected.succeeds().shows("over 2 MiB written out").stdout.len() < 20_000);
}

#[tokio::test]
async fn large_types_that_are_taken_have_short_descriptions() {
    let (host, address) = with_http("").await;
    host.run(&["bind", "large", &host.write("large.wat", nested(14))]).await.succeeds();
    host.call("large", &["f([])"]).await.prints(&["7"]);
    let described = host.run(&["describe", "large", "--json"]).await.json();
    let shown = described["functions"][0]["params"][0]["type"].as_str().unwrap();
    assert!(shown.starts_with("list<tuple<") && shown.ends_with('…') && shown.len() < 5000);

    let request = web_client(rustls::RootCertStore::empty());
    let response = request.get(format!("http://{address}/openapi/large")).send().await.unwrap();
    let text = response.error_for_status().unwrap().text().await.unwrap();
    assert!(text.len() < 1 << 20, "{}", text.len());
    let document: serde_json::Value = text.parse().unwrap();
    let references = text.split("#/components/schemas/").skip(1);
    for name in references.map(|rest| rest.split('"').next().unwrap()) {
        assert!(document["components"]["schemas"][name].is_object(), "{name}");
    }
}

#[test]
fn a_caller_s_signature_is_decoded_only_up_to_a_size() {
    let decodes = |depth| {
        let ty = (0..depth).fold(Type::U8, |ty, _| Type::Tuple(Arc::new([ty.clone(), ty])));
        let function = Function::new("", "f", Vec::new(), Some(ty));
        Signature::from_bytes(function.signature().as_bytes()).unwrap().to_function().is_ok()
    };
    assert_eq!([15, 16].map(decodes), [true, false]);
}
