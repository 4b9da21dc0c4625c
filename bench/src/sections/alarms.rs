//! How late an alarm rings on an idle host, and what pending alarms cost a host that starts.

use std::time::{Duration, Instant};

use farcall_runtime::Policy;

use crate::{
    Result,
    guests::guest,
    host::Host,
    load::{check, percentile},
    report::{Report, count, figure, table},
    timing::{Scale, Spread},
};

farcall_client::bindgen!({ path: "../tests/guests/waker/wit", world: "plain" });

const RINGS: u32 = 200;
const PENDING: [u32; 2] = [100_000, 1_000_000];
const IN_A_CALL: u32 = 10_000;
const YEAR: u64 = 365 * 24 * 3_600_000;

pub async fn run(scale: Scale, report: &mut Report) -> Result {
    let (mut host, rings) = (Host::start()?, scale.of(RINGS));
    let policy = Policy::parse("allow.state = true\nlimits.state = '1GiB'")?;
    let waker: Waker = host.bind("waker", guest("waker")?.policy(policy)).await?;
    for number in 0..rings {
        waker.set(&format!("ring-{number}"), 500 + 20 * u64::from(number), None).await?;
    }
    tokio::time::sleep(Duration::from_millis(1000 + 20 * u64::from(rings))).await;
    let mut delays = Vec::from_iter(waker.delays().await?.iter().map(|it| *it as f64 / 1e3));
    check(delays.len() == rings as usize)?;
    delays.sort_by(f64::total_cmp);
    report.under("an alarm on an idle host: how late, p99", percentile(&delays, 0.99), 50.0, "ms");

    let (mut figures, mut stored) = (Vec::new(), 0);
    for pending in PENDING.map(|pending| scale.of(pending)) {
        let waker: Waker = host.client.lookup("waker").await?;
        for first in (stored..pending).step_by(IN_A_CALL as usize) {
            waker.fill(first, IN_A_CALL.min(pending - first), YEAR).await?;
        }
        stored = pending;
        let [mut start, mut memory]: [Spread; 2] = Default::default();
        for _ in scale.rounds() {
            host.process.kill();
            let started = Instant::now();
            host.restart()?;
            start.push(started.elapsed().as_secs_f64() * 1e3);
            tokio::time::sleep(scale.time).await;
            memory.push(host.process.resident()? / f64::from(1 << 20));
        }
        figures.push((pending, [start.median(), memory.median()]));
    }
    let rows = figures
        .iter()
        .map(|(pending, [start, memory])| vec![count(*pending), figure(*start), figure(*memory)]);
    report.say(table(&["pending alarms", "restart, ms", "memory, MiB"], rows));
    for (at, what) in ["time to start", "memory"].into_iter().enumerate() {
        let what = format!("a host's {what}, with ten times the pending alarms");
        report.under(&what, figures[1].1[at] / figures[0].1[at], 1.5, "×");
    }
    Ok(())
}
