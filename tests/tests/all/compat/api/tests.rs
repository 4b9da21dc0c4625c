//! The comparison itself, on small crates and with the rustdoc that is installed.

use std::{fs, path::Path, process::Command};

use super::breaks;

/// Documents a crate `api`, and the crate `inner` that it may re-export from.
fn document(folder: &Path, inner: &str, api: &str) {
    let run = |program: &str, file: &str, args: &[&str]| {
        let mut command = Command::new(program);
        command.current_dir(folder).env("RUSTC_BOOTSTRAP", "1").args(args);
        let output = command.args([file, "--edition=2024", "--crate-type=lib"]).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    };
    fs::write(folder.join("inner.rs"), inner).unwrap();
    fs::write(folder.join("api.rs"), format!("pub fn kept() {{}} {api}")).unwrap();
    let json = ["-Zunstable-options", "--output-format=json", "-o", "."];
    run("rustc", "inner.rs", &["--emit=metadata"]);
    run("rustdoc", "inner.rs", &json);
    run("rustdoc", "api.rs", &[&json[..], &["--extern=inner=libinner.rmeta"]].concat());
}

/// The first line of each break between two versions of `(inner, api)`.
fn compare(old: (&str, &str), new: (&str, &str)) -> Vec<String> {
    let folders = [old, new].map(|(inner, api)| {
        let folder = tempfile::tempdir().unwrap();
        document(folder.path(), inner, api);
        folder
    });
    let breaks = breaks(folders[0].path(), folders[1].path(), &["api"]);
    Vec::from_iter(breaks.iter().map(|it| it.lines().next().unwrap().to_owned()))
}

#[test]
fn each_kind_of_break_is_found() {
    let cases = [
        ("A is gone", "pub struct A { pub x: u8 }", ""),
        ("B is gone", "pub struct B;", "#[doc(hidden)] pub struct B;"),
        ("C has changed", "pub enum C { X }", "pub enum C { X, Y }"),
        ("D has changed", "pub struct D {}", "#[non_exhaustive] pub struct D {}"),
        ("E has changed", "pub struct E { pub x: u8 }", "pub struct E { pub x: u8, y: u8 }"),
        ("F has changed", "#[derive(Clone)] pub struct F;", "pub struct F;"),
        ("G has changed", "pub struct G(u8);", "pub struct G(std::rc::Rc<u8>);"),
        ("H::0 has changed", "pub struct H(pub u8);", "pub struct H(pub u16);"),
        ("I::f() must now be implemented", "pub trait I {}", "pub trait I { fn f(&self); }"),
        ("J has changed", "pub trait J {}", "pub trait J: Send {}"),
        ("K::X has changed", "pub enum K { X(u8) }", "pub enum K { X(u8, u8) }"),
        ("a() has changed", "pub fn a(_: Option<u8>) {}", "pub fn a(_: Option<i8>) {}"),
        ("b() has changed", "pub fn b<T>(_: T) {}", "pub fn b<T: Send>(_: T) {}"),
        ("c() has changed", "pub const fn c() {}", "pub fn c() {}"),
        ("d() has changed", "pub fn d() {}", "pub async fn d() {}"),
        ("e! is gone", "#[macro_export] macro_rules! e { () => {} }", ""),
    ];
    let (old, new) = (cases.map(|it| it.1).join("\n"), cases.map(|it| it.2).join("\n"));
    let mut found = compare(("", &old), ("", &new));
    found.sort();
    assert_eq!(found, cases.map(|it| format!("api::{}", it.0)));
}

#[test]
fn a_type_of_another_crate_is_compared_where_it_is_re_exported() {
    let old = "pub struct Shown; impl Shown { pub fn f(&self) {} } pub struct Other;";
    let api = "pub use inner::Shown;";
    assert_eq!(compare((old, api), ("pub struct Shown;", api)), ["api::Shown::f() is gone"]);
}

#[test]
fn additions_moves_and_hidden_items_are_no_breaks() {
    let old = "
        mod here { pub struct Moved(u8); impl Moved { pub fn new(a: u8) -> Self { Self(a) } } }
        pub use here::Moved;
        #[non_exhaustive] pub enum Open { X }
        pub trait Extended { fn f(&self); }
        pub fn bounded<T: Send + Sync>(_: T, _: Moved) {}
        #[doc(hidden)] pub fn hidden() {}";
    let inner = "
        #[derive(Clone)] pub struct Renamed(u16);
        impl Renamed { pub const fn new(b: u8) -> Renamed { Self(b as u16) } pub fn more() {} }";
    let new = "
        pub use inner::{Renamed as Moved, Renamed as Also};
        #[non_exhaustive] pub enum Open { X, Y }
        pub trait Extended { fn f(&self) {} fn g(&self) {} }
        pub trait Added { fn f(&self); }
        pub fn bounded<T>(_: T, _: Also) where T: Sync + Send {}";
    assert_eq!(compare(("", old), (inner, new)), [""; 0]);
}
