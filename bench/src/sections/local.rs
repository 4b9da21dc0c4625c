//! Calls that need no socket: an embedder's, and one component's to another.

use std::time::{Duration, Instant};

use farcall_runtime::{Descriptor, HostOptions, Policy};
use wasmtime::{
    Config, Engine, Store,
    component::{Component, Linker, TypedFunc},
};

use crate::{
    Result,
    floor::Floor,
    guests::{Echo, guest, guest_file},
    host::Host,
    load::check,
    report::Report,
    timing::{Scale, Spread, time_checked},
};

farcall_client::bindgen!({
    inline: "package bench:relay; world relay { export count: func(calls: u32) -> u32; }"
});

/// Calls that are timed together, so that the time of the clock, or of the call to the relay, hardly counts.
const CALLS: u32 = 2000;

pub async fn run(scale: Scale, report: &mut Report) -> Result {
    let embedded = farcall_runtime::Host::start(HostOptions::default()).await?;
    embedded.bind("echo", guest("echo")?).await?;
    let echo: Echo = embedded.lookup("echo").await?;
    let (mut store, bare_add) = bare_add().await?;

    let (host, mut floor, calls) = (Host::start()?, Floor::start()?, scale.of(CALLS));
    host.echo().await?;
    let link = Policy::parse(r#"allow.services."bench:echo/echo" = "echo""#)?;
    let relay = Descriptor::from_bytes(include_str!("../../guests/relay.wat")).policy(link);
    let relay: Relay = host.bind("relay", relay).await?;

    let [mut embedder, mut bare, mut component, mut tcp]: [Spread; 4] = Default::default();
    for _ in scale.rounds() {
        let on_farcall = async || add_many(calls, async |a, b| Ok(echo.add(a, b).await?)).await;
        embedder.push(scale.alone(on_farcall).await?.p50_us / f64::from(calls));
        let on_wasmtime = async || {
            add_many(calls, async |a, b| Ok(bare_add.call_async(&mut store, (a, b)).await?.0)).await
        };
        bare.push(scale.alone(on_wasmtime).await?.p50_us / f64::from(calls));
        let relayed = scale.alone(|| time_checked(|| relay.count(calls), &calls)).await?;
        component.push(relayed.p50_us / f64::from(calls));
        tcp.push(floor.round_trip(scale.time)?);
    }
    report.say(format!(
        "`add` takes {embedder} µs from an embedder, and {component} µs from another component. \
         A bare call in wasmtime takes {bare} µs, and the TCP floor is {tcp} µs."
    ));
    let what = "an embedded `add`: time against a bare typed async call in wasmtime";
    report.under(what, embedder.median() / bare.median(), 2.0, "×");
    let what = "a call from another component: time against the TCP floor";
    report.under(what, component.median() / tcp.median(), 0.2, "×");
    Ok(())
}

async fn add_many(
    calls: u32,
    mut add: impl AsyncFnMut(i32, i32) -> Result<i32>,
) -> Result<Duration> {
    let (started, mut sum) = (Instant::now(), 0);
    for _ in 0..calls {
        sum = add(sum, 1).await?;
    }
    check(sum == calls.cast_signed()).map(|()| started.elapsed())
}

/// The echo guest's `add` in wasmtime alone, with no limits and nothing that could interrupt it.
async fn bare_add() -> Result<(Store<()>, TypedFunc<(i32, i32), (i32,)>)> {
    let engine = Engine::new(Config::new().concurrency_support(false))?;
    let component = Component::from_file(&engine, guest_file("echo")?)?;
    let (mut linker, mut store) = (Linker::new(&engine), Store::new(&engine, ()));
    linker.define_unknown_imports_as_traps(&component)?;
    let instance = linker.instantiate_async(&mut store, &component).await?;
    let interface = component.get_export_index(None, "bench:echo/echo@0.1.0");
    let add = component.get_export_index(interface.as_ref(), "add");
    let add = instance.get_typed_func(&mut store, add.ok_or("the echo guest has no `add`")?)?;
    Ok((store, add))
}
