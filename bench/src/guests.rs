//! The guests that are measured, and their stubs.

use std::{path::PathBuf, time::Duration};

use farcall_runtime::Descriptor;

pub use self::echo::{Echo, EchoBlocking, Order};
use crate::{Result, process::env_path, timing::time_checked};

mod echo {
    farcall_client::bindgen!("wit/echo.wit");
}

pub mod counters {
    farcall_client::bindgen!("../tests/guests/counters/wit");
}

farcall_client::bindgen!({
    inline: "package bench:cruncher; world cruncher { export crunch: func(steps: u64) -> u64; }"
});

/// Loads a guest that `cargo xtask guests` has built.
pub fn guest(name: &str) -> Result<Descriptor> {
    let file = guest_file(name)?;
    let code = std::fs::read(&file).map_err(|why| format!("cannot read {}: {why}", file.display()));
    Ok(Descriptor::from_bytes(code?))
}

pub fn guest_file(name: &str) -> Result<PathBuf> {
    Ok(env_path("FARCALL_GUESTS")?.join(name).with_extension("wasm"))
}

/// Computes for as many steps as it is told.
pub fn cruncher() -> Descriptor {
    Descriptor::from_bytes(include_str!("../guests/cruncher.wat"))
}

/// What the cruncher must answer.
pub fn crunch(steps: u64) -> u64 {
    (0..steps).fold(1, |state, _| (state ^ (state >> 29)).wrapping_mul(6_364_136_223_846_793_005))
}

/// Times the smallest call.
pub async fn add(echo: &Echo) -> Result<Duration> {
    let (a, b, sum) = crate::load::terms();
    time_checked(|| echo.add(a, b), &sum).await
}

pub fn orders(count: u32) -> Vec<Order> {
    let order = |at: u32| Order {
        id: at.into(),
        customer: format!("customer-{at}"),
        quantity: at % 7,
        price: f64::from(at) * 1.25,
        tags: vec!["new".to_owned(), "priority".to_owned()],
    };
    (0..count).map(order).collect()
}
