//! The embeddable farcall host: it fetches WebAssembly components, runs them in a sandbox, and
//! serves them by name.
//!
//! ```
//! use farcall_runtime::{Descriptor, Host, HostOptions};
//!
//! farcall_client::bindgen!({ inline: "package acme:calc; world calc { export add: func(a: u32, b: u32) -> u32; }" });
//!
//! # const COMPONENT: &str = r#"(component
//! #   (core module $m (func (export "add") (param i32 i32) (result i32) (i32.add (local.get 0) (local.get 1))))
//! #   (core instance $i (instantiate $m))
//! #   (func (export "add") (param "a" u32) (param "b" u32) (result u32) (canon lift (core func $i "add"))))"#;
//! #[tokio::main]
//! async fn main() -> farcall_runtime::Result<()> {
//!     let host = Host::start(HostOptions::default()).await?;
//!     host.bind("calc", Descriptor::from_bytes(COMPONENT)).await?;
//!     let address = host.listen("127.0.0.1:0").await?;
//!
//!     let here: Calc = host.lookup("calc").await?;
//!     let over_tcp: Calc = farcall_client::lookup(&format!("{address}/calc")).await?;
//!     assert_eq!((here.add(1, 2).await?, over_tcp.add(3, 4).await?), (3, 7));
//!     Ok(())
//! }
//! ```

// The layers, from the bottom. Each names only those before it; `tests/layers.rs` holds them to that.
mod base;

mod policy;

mod net;

mod store;

mod tenant;

mod codebase;

mod state;

mod sandbox;

mod service;

mod registry;

mod cluster;

mod admin;

mod host;

pub use base::{Frequency, Mode};
pub use cluster::ClusterOptions;
pub use codebase::{Codebase, CodebaseUrl, Progress, Signature};
pub use farcall_client::{Error, ErrorKind, Result};
#[doc(hidden)]
pub use host::doors;
pub use host::{ClusterConfig, Config, Host, HostOptions, Operator, ServeOptions};
pub use net::host_key::TlsOptions;
pub use policy::{Policy, PolicyError, parse_duration, parse_size, parse_time};
pub use registry::{Bound, Declarations, Descriptor, Inspection};
#[doc(hidden)]
pub use registry::{Change, compare};
#[doc(hidden)]
pub use sandbox::{web, worker};
pub use store::{etcd::EtcdOptions, postgres::PostgresOptions};
pub use tenant::{
    PublicKey, SigningKey,
    groups::{Budgets, Group},
};
