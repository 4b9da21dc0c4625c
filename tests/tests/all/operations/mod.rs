//! Running a host: declared services, status, logs, backups and service managers.

mod backups;
mod declared;
mod dev;
#[cfg(unix)]
mod encryption;
mod logs;
mod pruning;
#[cfg(target_os = "linux")]
mod recovery;
mod status;
mod stopping;
#[cfg(target_os = "linux")]
mod systemd;

use std::fs;

use farcall_tests::{Output, Process, Shell, TestHost};
use serde_json::Value as Json;

const STATE: &str = "allow.state = true";

/// A component whose function `name` returns `number`.
fn constant(name: &str, number: u32) -> String {
    format!(
        r#"(component
          (core module $m (func (export "f") (result i32) (i32.const {number})))
          (core instance $i (instantiate $m))
          (func (export "{name}") (result u32) (canon lift (core func $i "f"))))"#
    )
}

async fn status(host: &TestHost, name: &str) -> Json {
    host.run(&["status", name, "--json"]).await.json()
}

/// Reads stdout up to a line that holds `text`.
async fn until_heard(process: &mut Process, text: &str) {
    while !process.hear().await.contains(text) {}
}

async fn set_secret(shell: &Shell, name: &str, value: &str) -> Output {
    let mut command = shell.spawn(&["secret", "set", name]);
    command.tell(value).await;
    command.finish().await
}

/// Whether any file that is directly in `folder` has `text` among its bytes.
fn holds(folder: &str, text: &str) -> bool {
    let mut files = fs::read_dir(folder).unwrap().flat_map(|entry| fs::read(entry.unwrap().path()));
    files.any(|bytes| String::from_utf8_lossy(&bytes).contains(text))
}
