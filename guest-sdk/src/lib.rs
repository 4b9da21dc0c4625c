//! Write a farcall service in Rust: a WIT file and one `impl`, with logging, settings and state.
//!
//! Depend on it with `features = ["service"]`, or with `["async"]` if its WIT has async functions.
//!
#![cfg_attr(feature = "service", doc = include_str!("../README.md"))]

#[cfg(any(
    test,
    all(feature = "allocator", target_family = "wasm", not(target_feature = "atomics"))
))]
mod allocator;
#[cfg(feature = "service")]
mod service;
#[cfg(feature = "service")]
pub use service::*;

/// This crate's files, as paths and texts, for `farcall new` to write into a project.
#[cfg(feature = "sources")]
#[doc(hidden)]
pub const SOURCES: &[(&str, &str)] = {
    macro_rules! files {
        ($($path:literal,)*) => { &[$(($path, include_str!(concat!("../", $path))),)*] };
    }
    files![
        "Cargo.toml",
        "README.md",
        "src/allocator.rs",
        "src/allocator/exports.rs",
        "src/allocator/tests.rs",
        "src/lib.rs",
        "src/service/alarms.rs",
        "src/service/context.rs",
        "src/service/error.rs",
        "src/service/fs.rs",
        "src/service/http.rs",
        "src/service/java.rs",
        "src/service/logger.rs",
        "src/service/mod.rs",
        "src/service/native.rs",
        "src/service/settings.rs",
        "src/service/state.rs",
        "src/service/task.rs",
        "src/service/testing.rs",
        "src/service/wasi/concurrent.rs",
        "src/service/wasi/fs.rs",
        "src/service/wasi/http.rs",
        "src/service/wasi/mod.rs",
        "src/service/wasi/state.rs",
        "wit/deps/alarms.wit",
        "wit/deps/config.wit",
        "wit/deps/host.wit",
        "wit/deps/keyvalue.wit",
        "wit/deps/logging.wit",
        "wit/sdk.wit",
    ]
};

#[cfg(all(test, feature = "sources"))]
mod tests {
    use std::path::Path;

    fn assert_listed(root: &Path, path: &Path) {
        if path.is_dir() {
            path.read_dir().unwrap().for_each(|entry| assert_listed(root, &entry.unwrap().path()));
        } else if path.extension().is_some_and(|it| it == "rs" || it == "wit") {
            let listed = super::SOURCES.iter().any(|(name, _)| root.join(name) == path);
            assert!(listed, "add {} to SOURCES", path.display());
        }
    }

    #[test]
    fn a_new_project_gets_every_source_file() {
        let root = Path::new(env!("CARGO_MANIFEST_DIR"));
        assert_listed(root, &root.join("src"));
        assert_listed(root, &root.join("wit"));
    }
}
