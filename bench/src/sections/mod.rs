//! The parts of the benchmark. To add one, write an `async fn(Scale, &mut Report) -> Result`, list
//! it here, and describe it in `docs/performance.md`.

mod activation;
mod alarms;
mod calls;
mod cluster;
mod connections;
mod durable;
mod export;
mod groups;
mod growth;
mod hostile;
mod http;
mod java;
mod local;
mod memory;
mod metering;
mod modes;
mod neighbours;
mod packages;
mod postgres;
mod startup;
mod streams;
mod versions;
mod wasm_peers;

use futures_util::future::LocalBoxFuture;

use crate::{Result, report::Report, timing::Scale};

pub type Section = fn(Scale, &mut Report) -> LocalBoxFuture<'_, Result>;

macro_rules! sections {
    ($($name:literal => $run:path,)*) => {
        &[$(($name, |scale, report| Box::pin($run(scale, report))),)*]
    };
}

pub const SECTIONS: &[(&str, Section)] = sections! {
    "calls" => calls::run,
    "one-core" => calls::one_core,
    "paced" => calls::paced,
    "local" => local::run,
    "per-call" => modes::per_call,
    "pool" => modes::pool,
    "tls" => connections::tls,
    "http" => http::run,
    "java" => java::run,
    "packages" => packages::run,
    "streams" => streams::run,
    "streaming" => neighbours::streaming,
    "tenants" => neighbours::tenants,
    "hostile" => hostile::run,
    "metering" => metering::run,
    "groups" => groups::run,
    "idle" => startup::idle,
    "shell" => startup::shell,
    "python" => startup::python,
    "messages" => memory::messages,
    "objects" => memory::objects,
    "connections" => connections::idle,
    "waking" => activation::waking,
    "instances" => activation::instances,
    "services" => activation::services,
    "keys" => activation::keys,
    "durable" => durable::run,
    "alarms" => alarms::run,
    "versions" => versions::run,
    "export" => export::run,
    "cluster" => cluster::run,
    "postgres" => postgres::run,
    "growth" => growth::run,
    "wasm-peers" => wasm_peers::run,
};

/// The section that a plain run leaves out, since its peers take long to build.
pub const ON_REQUEST: &str = "wasm-peers";

#[cfg(test)]
mod tests {
    #[test]
    fn the_manual_describes_every_section() {
        let manual = include_str!("../../../docs/performance.md");
        for (name, _) in super::SECTIONS {
            assert!(manual.contains(&format!("| `{name}` |")), "{name}");
        }
    }
}
