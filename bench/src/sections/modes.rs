//! What `per-call` costs and what `pool` gains, against `single`.

use farcall_runtime::Mode;

use crate::{
    Result,
    floor::Floor,
    guests::{Cruncher, Echo, add, crunch, cruncher, guest},
    host::Host,
    report::{Report, figure},
    timing::{Scale, Spread, time_checked},
};

const CALL_MICROS: f64 = 5000.0;
/// Enough that each instance always has a call waiting.
const CALLERS: usize = 8;

pub async fn per_call(scale: Scale, report: &mut Report) -> Result {
    let (host, mut floor) = (Host::start()?, Floor::start()?);
    let kept = host.echo().await?;
    let fresh: Echo = host.bind("fresh", guest("echo")?.mode(Mode::PerCall)).await?;
    let [mut single, mut per_call, mut tcp]: [Spread; 3] = Default::default();
    for _ in scale.rounds() {
        single.push(scale.alone(|| add(&kept)).await?.p50_us);
        per_call.push(scale.alone(|| add(&fresh)).await?.p50_us);
        tcp.push(floor.round_trip(scale.time)?);
    }
    report.say(format!(
        "`add` takes {single} µs in `single` mode, and {per_call} µs in `per-call` mode. \
         The TCP floor is {tcp} µs."
    ));
    let added = (per_call.median() - single.median()) / tcp.median();
    report.under("`per-call` mode: time added, against the TCP floor", added, 1.0, "×");
    Ok(())
}

pub async fn pool(scale: Scale, report: &mut Report) -> Result {
    let host = Host::start()?;
    let one: Cruncher = host.bind("one", cruncher()).await?;
    let two: Cruncher = host.bind("two", cruncher().mode(Mode::Pool).instances(2)).await?;

    let mut steps = 2_000_000;
    for _ in 0..2 {
        steps = (steps as f64 * CALL_MICROS / micros(scale, &one, steps).await?) as u64;
    }
    let (call_time, answer) = (micros(scale, &one, steps).await? / 1e3, crunch(steps));

    let [mut single, mut pool]: [Spread; 2] = Default::default();
    for _ in scale.rounds() {
        for (service, rates) in [(&one, &mut single), (&two, &mut pool)] {
            let call = || time_checked(|| service.crunch(steps), &answer);
            rates.push(scale.longer(2).together(CALLERS, call).await?.calls_per_s);
        }
    }
    report.say(format!(
        "Of calls that compute for {} ms, one instance serves {single} a second, and a pool of two \
         {pool}.",
        figure(call_time)
    ));
    let gain = pool.median() / single.median();
    report.at_least("`pool` mode, two instances: calls a second against one", gain, 1.8, "×");
    Ok(())
}

async fn micros(scale: Scale, service: &Cruncher, steps: u64) -> Result<f64> {
    let answer = crunch(steps);
    Ok(scale.alone(|| time_checked(|| service.crunch(steps), &answer)).await?.p50_us)
}
