use std::{collections::BTreeSet, fs};

use farcall_wire::{ErrorKind, Type};
use wit_component::{ComponentEncoder, StringEncoding};
use wit_parser::{ManglingAndAbi, WasmExport, WasmExportKind, WorldItem};

use super::*;

const BANK: &str = "
    package acme:bank@0.2.1;

    interface types {
        /// Whole cents.
        type cents = s64;
        flags rights { read, write }
        enum currency { eur, usd }
        record money { amount: cents, currency: currency, at: option<tuple<u64, f32, char>> }
        variant refusal { closed, short(money) }
        resource account { constructor(name: string); balance: func() -> money; zero: static func() -> account; }
    }
    interface teller {
        use types.{account as acct, refusal, rights};
        use wasi:clocks/wall-clock@0.2.0.{datetime};
        /// Moves it all.
        sweep: func(sources: list<borrow<acct>>, r: rights, when: datetime) -> result<acct, refusal>;
    }
    world bank {
        import wasi:clocks/monotonic-clock@0.2.0;
        export types;
        export teller;
        export ping: func(data: list<u8>) -> result;
        export extra: interface { resource thing; make: func() -> thing; }
    }
    package wasi:clocks@0.2.0 {
        interface wall-clock { record datetime { seconds: u64 } now: func() -> datetime; }
        interface monotonic-clock { now: func() -> u64; }
    }";

#[test]
fn a_component_and_its_wit_give_the_same_exports() {
    let (from_text, from_component) = (text(BANK), World::of_component(&component(BANK)).unwrap());
    assert_eq!(from_component.exports, from_text.exports);
    let names: Vec<_> = from_text.exports.iter().map(|interface| &interface.name).collect();
    assert_eq!(names, ["acme:bank/types@0.2.1", "acme:bank/teller@0.2.1", "extra", ""]);
    assert_eq!(from_text.exports[0].functions[1].to_string(), "account.balance: func() -> money");
    assert_eq!(handles(&from_text.exports[1]), [("acme:bank/types@0.2#account", false); 2]);
    let defined: Vec<_> = from_text.exports.iter().map(|export| export.resources.len()).collect();
    assert_eq!(defined, [1, 0, 1, 0]);
}

#[test]
fn the_printed_wit_reads_back_without_unused_wasi() {
    for world in [text(BANK), World::of_component(&component(BANK)).unwrap()] {
        assert_eq!(signatures(&text(&world.wit).exports), signatures(&world.exports));
        assert!(!world.wit.contains("monotonic") && !world.wit.contains("now"), "{}", world.wit);
    }
    assert!(text(BANK).wit.contains("/// Moves it all."));
}

#[test]
fn a_world_survives_as_bytes() {
    let (world, mut bytes) = (text(BANK), Vec::new());
    world.write(&mut bytes);
    assert_eq!(World::read(&mut Reader::new(&bytes)), Ok(world));
    assert!((0..bytes.len()).all(|cut| World::read(&mut Reader::new(&bytes[..cut])).is_err()));
}

#[test]
fn a_handle_is_imported_only_if_it_is_the_imports() {
    let world = text(
        "package a:b;
         interface tasks { resource task; make: func() -> task; }
         interface pool { use tasks.{task}; take: func() -> task; }
         world w { import tasks; use tasks.{task}; export tasks; export pool; export run: func(t: task); }",
    );
    let imported = |all: &[Interface]| -> Vec<bool> {
        all.iter().flat_map(handles).map(|(_, imported)| imported).collect()
    };
    assert_eq!(imported(&world.imports), [true]);
    assert_eq!(imported(&world.exports), [false, false, true]);
}

#[test]
fn an_import_and_an_export_of_one_name_keep_their_own_types() {
    let bytes = wat::parse_str(
        r#"(component
          (import "a:b/c" (instance $in
            (export "r" (type (sub resource)))
            (export "f" (func (param "x" u64)))))
          (alias export $in "r" (type $theirs))
          (type $ours (resource (rep i32)))
          (core module $m (func (export "f") (param i32)))
          (core instance $i (instantiate $m))
          (func $f (param "x" u32) (canon lift (core func $i "f")))
          (func $g (param "x" (own $theirs)) (canon lift (core func $i "f")))
          (instance $c (export "r" (type $ours)) (export "f" (func $f)))
          (instance $d (export "r" (type $theirs)) (export "g" (func $g)))
          (export "a:b/c" (instance $c))
          (export "a:b/d" (instance $d)))"#,
    );
    let world = World::of_component(&bytes.unwrap()).unwrap();
    assert_eq!(world.imports[0].functions[0].to_string(), "f: func(x: u64)");
    assert_eq!(world.exports[0].functions[0].to_string(), "f: func(x: u32)");
    assert_eq!(world.exports[0].resources, [Resource::new("a:b/c", "r", false)]);
    assert_eq!(handles(&world.exports[1]), [("a:b/c#r", true)]);
}

#[test]
fn only_imports_lose_the_remote_error_wrapper() {
    let world = text(
        "package a:b;
         interface i {
             use farcall:host/types@0.1.0.{remote-error as failure};
             get: func() -> result<u32, failure>;
             put: func() -> result<_, failure>;
             plain: func() -> result<u32, string>;
         }
         world w { import i; export i; }
         package farcall:host@0.1.0 { interface types { record remote-error { message: string } } }",
    );
    let results = |interface: &Interface| -> Vec<_> {
        interface.functions.iter().map(|function| function.result().map(Type::to_string)).collect()
    };
    assert_eq!(world.imports[1].fallible, ["get", "put"]);
    assert_eq!(results(&world.imports[1])[..2], [Some("u32".to_owned()), None]);
    assert_eq!(results(&world.exports[0])[0].as_deref(), Some("result<u32, remote-error>"));

    let bytes = wat::parse_str(
        r#"(component
          (import "farcall:host/types@0.1.0" (instance $t
            (type $r (record (field "message" string)))
            (export "remote-error" (type (eq $r)))))
          (alias export $t "remote-error" (type $e))
          (import "a:b/i" (instance
            (export "failure" (type $f (eq $e)))
            (export "get" (func (result (result u32 (error $f))))))))"#,
    );
    let imports = World::of_component(&bytes.unwrap()).unwrap().imports;
    assert_eq!(imports[1].fallible, ["get"]);
    assert_eq!(imports[1].functions[0], world.imports[1].functions[0]);
}

#[test]
fn what_is_not_served_is_named_and_the_rest_is_kept() {
    let world = text(
        "package a:b; interface i {
             watch: func() -> option<stream<u8>>; wait: async func(); later: func(f: future<list<u8>>);
             index: func(m: map<string, u8>); fine: func();
         }",
    );
    assert_eq!(world.exports[0].unsupported, ["`index` uses a map"]);
    assert_eq!(world.exports[0].functions.len(), 4);
}

#[test]
fn the_start_up_export_of_python_is_left_out() {
    let wit = "package a:b; world w {
        export exports: interface { init: func(app-name: string); } export f: func(); }";
    for world in [text(wit), World::of_component(&component(wit)).unwrap()] {
        assert_eq!(world.exports.len(), 1);
        assert!(!world.wit.contains("init"));
    }
}

#[test]
fn types_that_are_too_deep_or_too_large_are_refused() {
    let chain = |function_type: &str, count: usize| {
        let line =
            |n| format!("type t{} = {};", n + 1, function_type.replace('T', &format!("t{n}")));
        let types: String = (0..count).map(line).collect();
        let wit =
            format!("package a:b; interface i {{ type t0 = u8; {types} f: func(x: t{count}); }}");
        World::from_text(&wit, None).map(drop).map_err(|error| error.message().to_owned())
    };
    assert_eq!(chain("list<T>", 100), Ok(()));
    assert!(chain("list<T>", 101).unwrap_err().contains("nested too deeply"));
    assert!(chain("tuple<T, T>", 22).unwrap_err().contains("too large"));
}

#[test]
fn what_is_no_component_is_refused_as_what_it_is() {
    let source = source_of(BANK);
    let package = source.resolve.worlds[source.world].package.unwrap();
    let whole = component(BANK);
    for (bytes, expected) in [
        (wit_component::encode(&source.resolve, package).unwrap(), "WIT package"),
        (wat::parse_str("(module)").unwrap(), "not a WebAssembly component"),
        (whole[..whole.len() - 1].to_vec(), "not valid"),
    ] {
        let error = World::of_component(&bytes).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Codebase);
        assert!(error.message().contains(expected), "{error}");
    }
}

#[test]
fn a_folder_is_read_as_people_save_it() {
    let folder = tempfile::tempdir().unwrap();
    let save = |name: &str, text: &str| {
        fs::write(folder.path().join(name), format!("\u{feff}{}", text.replace('\n', "\r\n")))
            .unwrap();
    };
    fs::create_dir(folder.path().join("deps")).unwrap();
    save("deps/ids.wit", "package c:d;\ninterface ids { type id = u64; }\n");
    save(
        "a.wit",
        "package a:b;\ninterface i {\n use c:d/ids.{id};\n /// Doc.\n f: func(x: id);\n}\n",
    );
    let world = World::from_path(folder.path(), None).unwrap();
    assert_eq!(world.exports[0].functions[0].to_string(), "f: func(x: u64)");
    assert!(world.wit.contains("/// Doc.\n") && !world.wit.contains('\r'), "{:?}", world.wit);

    save("a.wit", "package a:b;\ninterface i {\n f: func(x: nope);\n}\n");
    let error = World::from_path(folder.path(), None).unwrap_err();
    assert!(error.message().contains("a.wit:3:") && error.message().contains("nope"), "{error:?}");

    save("a.wit", "package a:b;\nworld w { import e:f/g; }\n");
    let error = World::from_path(folder.path(), None).unwrap_err();
    assert!(error.message().contains("a.wit:2:18: package 'e:f' not found"), "{error:?}");
    assert!(error.help().is_some_and(|help| help.contains("`deps`")), "{error:?}");
}

#[test]
fn several_worlds_need_a_choice() {
    let wit = "package a:b; world one { export f: func(); } world two {}";
    let error = World::from_text(wit, None).unwrap_err();
    assert_eq!(error.help(), Some("name one of its worlds: `one`, `two`"));
    assert_eq!(World::from_text(wit, Some("one")).unwrap().exports.len(), 1);
}

fn text(wit: &str) -> World {
    World::from_text(wit, None).unwrap()
}

fn signatures(interfaces: &[Interface]) -> BTreeSet<&[u8]> {
    let functions = interfaces.iter().flat_map(|interface| &interface.functions);
    functions.map(|function| function.signature().as_bytes()).collect()
}

fn handles(interface: &Interface) -> Vec<(&str, bool)> {
    let mut found = Vec::new();
    for ty in interface.functions.iter().flat_map(Function::types) {
        ty.for_each_resource(&mut |resource| found.push((resource.id(), resource.is_imported())));
    }
    found
}

/// A component of the world in `wit`, whose every function traps.
fn component(wit: &str) -> Vec<u8> {
    let Source { resolve, world, .. } = source_of(wit);
    let mut module = r#"(module (memory (export "cm32p2_memory") 1)
        (func (export "cm32p2_realloc") (param i32 i32 i32 i32) (result i32) unreachable)"#
        .to_owned();
    for (key, item) in &resolve.worlds[world].exports {
        let (interface, functions) = match item {
            WorldItem::Interface { id, .. } => {
                (Some(key), resolve.interfaces[*id].functions.values().collect())
            }
            WorldItem::Function(function) => (None, vec![function]),
            WorldItem::Type { .. } => continue,
        };
        for func in functions {
            let export = WasmExport::Func { interface, func, kind: WasmExportKind::Normal };
            let name = resolve.wasm_export_name(ManglingAndAbi::Standard32, export);
            let core = resolve.wasm_signature(wit_parser::abi::AbiVariant::GuestExport, func);
            let [params, results] = [core.params, core.results].map(|types| {
                let names: String =
                    types.iter().map(|ty| format!(" {ty:?}").to_lowercase()).collect();
                names.replace("pointer", "i32").replace("length", "i32")
            });
            module +=
                &format!("(func (export {name:?}) (param{params}) (result{results}) unreachable)");
        }
    }
    let mut module = wat::parse_str(module + ")").unwrap();
    wit_component::embed_component_metadata(&mut module, &resolve, world, StringEncoding::UTF8)
        .unwrap();
    ComponentEncoder::default().module(&module).unwrap().validate(true).encode().unwrap()
}

fn source_of(wit: &str) -> Source {
    Packages::parse(&[], Some(wit), Features::NONE).unwrap().choose(None).unwrap()
}
