//! Calls that need no socket: an embedder's, and one component's to another.

use farcall_runtime::{Descriptor, HostOptions, Policy};

use crate::{
    Result,
    floor::Floor,
    guests::{Echo, add, guest},
    host::Host,
    report::Report,
    timing::{Scale, Spread, time_checked},
};

farcall_client::bindgen!({
    inline: "package bench:relay; world relay { export count: func(calls: u32) -> u32; }"
});

/// Calls between components for each call to the relay, so that its own time hardly counts.
const CALLS: u32 = 2000;

pub async fn run(scale: Scale, report: &mut Report) -> Result {
    let embedded = farcall_runtime::Host::start(HostOptions::default()).await?;
    embedded.bind("echo", guest("echo")?).await?;
    let echo: Echo = embedded.lookup("echo").await?;

    let (host, mut floor, calls) = (Host::start()?, Floor::start()?, scale.of(CALLS));
    host.echo().await?;
    let link = Policy::parse(r#"allow.services."bench:echo/echo" = "echo""#)?;
    let relay = Descriptor::from_bytes(include_str!("../../guests/relay.wat")).policy(link);
    let relay: Relay = host.bind("relay", relay).await?;

    let [mut embedder, mut component, mut tcp]: [Spread; 3] = Default::default();
    for _ in scale.rounds() {
        embedder.push(scale.alone(|| add(&echo)).await?.p50_us);
        let relayed = scale.alone(|| time_checked(|| relay.count(calls), &calls)).await?;
        component.push(relayed.p50_us / f64::from(calls));
        tcp.push(floor.round_trip(scale.time)?);
    }
    report.say(format!(
        "`add` takes {embedder} µs from an embedder, and {component} µs from another component. \
         The TCP floor is {tcp} µs."
    ));
    for (who, time) in [("an embedder", embedder), ("another component", component)] {
        let what = format!("a call from {who}: time against the TCP floor");
        report.under(&what, time.median() / tcp.median(), 0.2, "×");
    }
    Ok(())
}
