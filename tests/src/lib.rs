//! The harness for tests with real processes, sockets and components.
//!
//! Nothing here reads the user's data folder, `FARCALL_*` settings or proxies, all traffic stays on
//! loopback, and every child process ends with its test. A wait that is not met fails the test
//! after [`PATIENCE`].
//!
//! ```no_run
//! # async fn story() {
//! use farcall_tests::TestHost;
//!
//! let host = TestHost::start().lease("200ms").bind("counters").await;
//! let mut client = host.caller("counters");
//! client.tell("let c = counter(5)").await;
//! assert_eq!(client.ask("c.increment()").await, "6");
//!
//! client.kill9().await;
//! host.until_prints("counters", "live()", "0").await;
//! host.call("counters", &["crash()"]).await.fails("trap").says("asked to crash");
//! # }
//! ```

mod authority;
mod clock;
mod embedded;
pub mod guests;
mod host;
mod output;
mod port;
mod postgres;
mod process;
mod proxy;
mod shell;
mod skip;
mod tools;
mod wait;
mod web;

pub use authority::Authority;
pub use clock::set_clock;
pub use embedded::{client_options, embedded, embedded_with, host_options};
pub use host::{HostSetup, TestHost};
pub use output::Output;
pub use port::Port;
pub use postgres::Postgres;
pub use process::Process;
pub use proxy::Proxy;
pub use shell::Shell;
pub use skip::skip;
pub use tools::{has_network_namespace, has_tool};
pub use wait::{PATIENCE, in_time, until};
pub use web::{Request, Response, WebServer};

/// A path in the checkout, such as `examples/report`.
pub fn checkout(path: &str) -> String {
    let root = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    root.join(path).to_str().unwrap().to_owned()
}
