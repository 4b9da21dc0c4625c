//! The components that `cargo xtask guests` built, by name.

use std::{
    env, fs,
    path::{Path, PathBuf},
};

use farcall_wire::Digest;

/// The file of a guest in Rust or WAT, which every test run has.
pub fn path(name: &str) -> String {
    find(name).unwrap_or_else(|| panic!("no guest `{name}` is built; run `cargo xtask guests`"))
}

/// The file of a guest in Python or JavaScript. If it is not built, the test is
/// reported as [skipped](crate::skip).
pub fn optional(name: &str) -> Option<String> {
    let found = find(name);
    if found.is_none() {
        crate::skip(&format!("the guest `{name}`"));
    }
    found
}

/// A guest's component, in the binary format.
pub fn bytes(name: &str) -> Vec<u8> {
    wat::parse_bytes(&fs::read(path(name)).unwrap()).unwrap().into_owned()
}

/// A guest's digest, as `sha256:HEX`.
pub fn digest(name: &str) -> String {
    Digest::of(&bytes(name)).to_string()
}

/// A guest's digest as a URL's fragment, `#sha256=HEX`.
pub fn pin(name: &str) -> String {
    digest(name).replace("sha256:", "#sha256=")
}

/// Compiled code that all tests share, because an unoptimised host takes seconds to compile a guest.
pub(crate) fn cache() -> PathBuf {
    let cache = folder().join("compiled");
    fs::create_dir_all(&cache).unwrap();
    cache
}

fn find(name: &str) -> Option<String> {
    let files = ["wasm", "wat"].map(|extension| folder().join(format!("{name}.{extension}")));
    files.iter().find(|file| file.exists()).map(|file| file.to_str().unwrap().to_owned())
}

/// The folder of built guests, which also holds their tools and their build folder.
pub fn folder() -> PathBuf {
    let folder = env::var("FARCALL_GUESTS").unwrap_or_else(|_| "target/guests".to_owned());
    Path::new(&crate::checkout("")).join(folder)
}
