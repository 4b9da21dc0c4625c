//! What groups share. The group `a` takes all that it can, and `b` is served all the same.

mod code;
mod descriptors;
mod memory;
#[cfg(target_os = "linux")]
mod processes;
mod queues;
mod writes;

use farcall_tests::{Output, TestHost};

use crate::fixtures::calc;

const PER_KEY: &[&str] = &["--mode", "per-key"];

/// Binds `code` under `name`, in the group that the name starts with.
async fn bind(host: &TestHost, name: &str, code: impl AsRef<[u8]>, options: &[&str]) -> Output {
    let (group, file) = (name.split_once('/').unwrap().0, host.write("code.wasm", code));
    host.run(&[&["bind", name, &file, "--group", group], options].concat()).await
}

/// The group `b` binds new code, and starts an instance of it.
async fn check_neighbour(host: &TestHost) {
    bind(host, "b/calc", calc(), &[]).await.succeeds();
    host.call("b/calc", &["add(1, 2)"]).await.prints(&["3"]);
}
