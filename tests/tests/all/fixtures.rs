//! What several topics share: stubs of the test guests, a tiny component, and a guest that waits.

use std::time::Duration;

use farcall_client::{ErrorKind, Result};
use farcall_tests::{TestHost, WebServer, in_time};
use farcall_wire::Digest;

pub mod counters {
    farcall_client::bindgen!("guests/counters/wit");
}

pub mod echo {
    farcall_client::bindgen!("../bench/wit/echo.wit");
}

pub mod flow {
    farcall_client::bindgen!("guests/flow/wit");
}

pub mod kinds {
    farcall_client::bindgen!("guests/kinds/wit");
}

pub mod probe {
    farcall_client::bindgen!("guests/probe/wit");
}

/// For a command that compiles a Python or JavaScript guest, or builds a project.
pub const LONG_BUILD: Duration = Duration::from_secs(20 * 60);

/// A component that compiles at once. It exports `NAME: func(a: s32, b: s32) -> s32` for each
/// `(NAME, INSTRUCTION)`.
pub fn arithmetic(functions: &[(&str, &str)]) -> Vec<u8> {
    let each = functions.iter().map(|(name, instruction)| {
        format!(
            r#"(core module ${name} (func (export "f") (param i32 i32) (result i32)
                 ({instruction} (local.get 0) (local.get 1))))
               (core instance ${name} (instantiate ${name}))
               (func (export "{name}") (param "a" s32) (param "b" s32) (result s32)
                 (canon lift (core func ${name} "f")))"#
        )
    });
    wat::parse_str(format!("(component {})", each.collect::<String>())).unwrap()
}

/// One that has only `add`.
pub fn calc() -> Vec<u8> {
    arithmetic(&[("add", "i32.add")])
}

pub fn hex_digest(code: &[u8]) -> String {
    Digest::of(code).hex().to_string()
}

/// Keeps calls running: a guest that asks for [`url`](Self::url) waits until the gate is opened.
pub struct Gate {
    web: WebServer,
    pub url: String,
}

impl Gate {
    /// Binds the probe under `name`, with lines for its `[limits]` and options for `farcall bind`.
    pub async fn bind(host: &TestHost, name: &str, limits: &str, options: &[&str]) -> Self {
        let web = WebServer::start().await;
        let url = web.put("/gate", "through");
        web.hold();
        let origin = web.url("");
        let policy = format!("[allow]\nhttp = [{origin:?}]\n[limits]\ncall-time = '5m'\n{limits}");
        host.bind_with(name, "probe", &policy, options).await;
        Self { web, url }
    }

    /// The EXPR that waits here.
    pub fn expr(&self) -> String {
        format!("http-get({:?})", self.url)
    }

    /// What that prints in the end.
    pub const PASSED: &str = r#"ok({status: 200, body: "through"})"#;

    /// How many calls have come to it.
    pub fn arrivals(&self) -> usize {
        self.web.requests().len()
    }

    pub async fn until_arrivals(&self, calls: usize) {
        self.web.until_requests(calls).await;
    }

    pub fn open(&self) {
        self.web.release();
    }

    pub fn close(&self) {
        self.web.hold();
    }
}

/// The result of a call that must succeed.
pub async fn done<T>(call: impl IntoFuture<Output = Result<T>>) -> T {
    in_time("a call", call).await.unwrap()
}

/// The kind of error of a call that must fail.
pub async fn failure<T>(call: impl IntoFuture<Output = Result<T>>) -> ErrorKind {
    in_time("a call", call).await.err().expect("the call should fail").kind()
}
