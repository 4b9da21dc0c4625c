//! WIT as people keep it: with several worlds, with unstable items, and as a binary package.

use farcall_tests::{Shell, TestHost};

const SHELVES: &str = "package shop:stock@1.0.0;
interface shelves {
  /// What is there.
  count: func() -> u32;
  /// A guess at tomorrow.
  @unstable(feature = forecasts)
  predict: func() -> u32;
}
interface tills { total: func() -> u32; }";

const WORLDS: &str = "package shop:app;
world client { import shop:stock/shelves@1.0.0; }
world everything { export shop:stock/shelves@1.0.0; export shop:stock/tills@1.0.0; }
world service { export shop:stock/shelves@1.0.0; }
world till { export shop:stock/tills@1.0.0; }";

/// Writes a component that exports these functions of `shelves`, and returns its path.
fn component(user: &Shell, functions: &[&str]) -> String {
    let exports =
        String::from_iter(functions.iter().map(|it| format!("(export {it:?} (func $f))")));
    let text = format!(
        r#"(component
          (core module $m (func (export "f") (result i32) i32.const 7))
          (core instance $i (instantiate $m))
          (func $f (result u32) (canon lift (core func $i "f")))
          (instance $out {exports})
          (export "shop:stock/shelves@1.0.0" (instance $out)))"#
    );
    user.write("shelves.wat", text)
}

/// Writes the folder `wit`, and the same as the binary package `app.wasm`.
fn write_wit(user: &Shell) {
    user.write("wit/deps/stock/package.wit", SHELVES);
    user.write("wit/worlds.wit", WORLDS);
    let mut resolve = wit_parser::Resolve { all_features: true, ..Default::default() };
    let (package, _) = resolve.push_path(user.path("wit")).unwrap();
    user.write("app.wasm", wit_component::encode(&resolve, package).unwrap());
}

#[tokio::test]
async fn a_bind_takes_the_world_and_the_unstable_items_that_fit() {
    let mut host = TestHost::start().await;
    write_wit(&host);
    let bind = async |functions: &[&str], options: &[&str]| {
        let code = component(&host, functions);
        host.run(&[&["rebind", "s", &code, "--force", "--wit"], options].concat()).await
    };
    let described = async || host.run(&["describe", "s"]).await;
    for wit in ["wit", "app.wasm"] {
        bind(&["count"], &[wit]).await.succeeds();
        let shown = described().await;
        shown.shows("world service").omits("tills");
        // A binary package does not keep which items of its dependencies are unstable.
        assert_eq!(shown.stdout.contains("predict"), wit == "app.wasm");
        bind(&["count"], &[wit, "--world", "everything"]).await.succeeds();
        described().await.shows("world everything");
        bind(&["count"], &[wit, "--world", "till"]).await.fails("type-mismatch").says("missing");
        bind(&["count"], &[wit, "--world", "nope"]).await.exits(2).says("`service`");
        bind(&["count", "more"], &[wit])
            .await
            .fails("type-mismatch")
            .says("`more`")
            .omits("`count`");
        bind(&["count", "predict"], &[wit]).await.succeeds();
    }
    bind(&["count", "predict"], &["wit"]).await.succeeds();
    host.restart().await;
    host.run(&["describe", "s"]).await.shows("world service").shows("A guess at tomorrow.");
}

#[tokio::test]
async fn a_declared_service_takes_them_too() {
    let setup = TestHost::start();
    write_wit(setup.shell());
    let code = component(setup.shell(), &["count", "predict"]);
    let [wit, package] = ["wit", "app.wasm"].map(|name| setup.shell().path(name));
    let config = format!(
        "[service.a]\ncodebase = {code:?}\nwit = {wit:?}\n\
         [service.b]\ncodebase = {code:?}\nwit = {package:?}\nworld = 'everything'"
    );
    let host = setup.config(&config).await;
    host.run(&["describe", "a"]).await.shows("world service").shows("A guess at tomorrow.");
    host.run(&["describe", "b"]).await.shows("world everything");
}

#[tokio::test]
async fn bindgen_java_takes_a_binary_package_and_a_world() {
    let user = Shell::new();
    write_wit(&user);
    let java = async |args: &[&str]| {
        user.run(&[&["bindgen", "java", "--out", "src"], args].concat()).await
    };
    java(&["app.wasm"]).await.fails("codebase").says("several worlds");
    let written = java(&["app.wasm", "--world", "service"]).await;
    let shelves = written.succeeds().lines().into_iter().find(|it| it.ends_with("/Shelves.java"));
    assert!(std::fs::read_to_string(user.path(shelves.unwrap())).unwrap().contains("predict("));

    let two = format!("{SHELVES} world client {{ import tills; }} world s {{ export shelves; }}");
    java(&[&user.write("two.wit", two)]).await.succeeds().shows("Shelves.java");
}
