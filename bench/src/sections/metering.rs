//! What metering and rates add to the smallest call, at its highest rate.

/// No host runs without its meters, so the host's own file is timed here.
#[allow(dead_code, reason = "only what each call does is timed")]
#[path = "../../../host/runtime/src/base/meter.rs"]
mod meter;

use std::{
    hint::black_box,
    time::{Duration, Instant},
};

use farcall_client::{Client, TokenOptions, UsageOptions};

use self::meter::{Meter, PollStart};
use crate::{
    Result,
    guests::{Echo, add, guest},
    host::{Host, PLAIN},
    load::check,
    report::{Report, figure},
    timing::{Scale, Spread},
};

const CALLERS: usize = 64;
/// The difference is small beside the noise, so it takes more rounds than others do.
const REPEATS: usize = 5;
const CONFIG: &str = "[group.rated]\nlimits.rate = '100000000/s'\nbudget.rate = '100000000/s'";

pub async fn run(scale: Scale, report: &mut Report) -> Result {
    let host = Host::with(&["--listen", PLAIN], CONFIG)?;
    let services = [tenant(&host, "plain").await?, tenant(&host, "rated").await?];
    let (mut rates, mut added): ([Spread; 2], Spread) = Default::default();
    for round in 0..scale.rounds().len() * REPEATS {
        let mut calls_per_s = [0.0; 2];
        // Each goes first in every other round.
        for at in [round % 2, 1 - round % 2] {
            calls_per_s[at] = scale.together(CALLERS, || add(&services[at])).await?.calls_per_s;
            rates[at].push(calls_per_s[at]);
        }
        added.push(100.0 * (calls_per_s[0] / calls_per_s[1] - 1.0));
    }
    let usage = host.client.usage(UsageOptions::default()).await?;
    check(usage.len() == 2 && usage.iter().all(|group| group.calls > 0 && group.errors == 0))?;

    let ([plain, rated], nanos) = (rates, metering_nanos(scale.of(10_000_000)));
    let metering = 100.0 * nanos * plain.median() / 1e9;
    report.say(format!(
        "{CALLERS} callers make {plain} calls a second with no rate, and {rated} under a caller's and \
         a group's. Metering takes {} ns of each call, or {}%.",
        figure(nanos),
        figure(metering)
    ));
    let what = "`add`, 64 callers: time added by metering and a rate";
    report.under(what, added.median().max(0.0) + metering, 3.0, "%");
    Ok(())
}

/// A service of `group`, and a stub that calls it with that group's token.
async fn tenant(host: &Host, group: &str) -> Result<Echo> {
    let name = format!("{group}/echo");
    host.bind::<Echo>(&name, guest("echo")?.group(group)).await?;
    let mut options = host.client.options().clone();
    options.token = Some(host.client.create_token(group, "bench", TokenOptions::default()).await?);
    Ok(Client::new(options).lookup(&name).await?)
}

fn metering_nanos(calls: u32) -> f64 {
    let (meter, started) = (Meter::default(), Instant::now());
    for _ in 0..calls {
        let meter = black_box(&meter);
        meter.count_poll(PollStart::now(), black_box(Duration::from_nanos(500)));
        meter.count_call(black_box(3), black_box(2));
    }
    started.elapsed().as_secs_f64() * 1e9 / f64::from(calls)
}
