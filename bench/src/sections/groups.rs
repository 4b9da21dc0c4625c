//! What it costs to make groups while the host runs, and to keep them while they do nothing.

use std::{ops::Range, time::Instant};

use farcall_client::Groups;

use crate::{
    Result,
    host::Host,
    load::check,
    report::{Report, count, figure},
    timing::{Scale, Spread},
};

const GROUPS: u32 = 10_000;
const SETTINGS: &str = r#"
public = false
world.text = "package bench:plugin; world plugin { export add: func(a: s32, b: s32) -> s32; }"
links."bench:api/orders" = "farcall://127.0.0.1:1/orders"
allow.http = ["https://api.example.com"]
limits = { memory = "64MiB", rate = "100/s" }
budget = { memory = "1GiB", rate = "1000/s" }
"#;

pub async fn run(scale: Scale, report: &mut Report) -> Result {
    let (host, all) = (Host::start()?, scale.of(GROUPS));
    let (groups, tenth) = (host.client.groups(None)?, all.div_ceil(10));
    let first = make(&groups, 0..tenth).await?;
    // The first tenth has paid for what the host allocates only once.
    let before = host.process.resident()?;
    make(&groups, tenth..all - tenth).await?;
    let last = make(&groups, all - tenth..all).await?;
    let each = (host.process.resident()? - before) / f64::from(all - tenth);
    check(groups.list().await?.len() == all as usize)?;

    let shown = count(all);
    report.say(format!(
        "Of {shown} groups, one of the first tenth takes {} µs to make, and one of the last {} µs.",
        figure(first),
        figure(last)
    ));
    let what = format!("{shown} groups: time to make one of the last, against the first");
    report.under(&what, last / first, 1.5, "×");
    report.under(
        &format!("{shown} idle groups: the host's memory for each"),
        each,
        4096.0,
        " bytes",
    );
    Ok(())
}

/// The median time to make one of these groups, in microseconds.
async fn make(groups: &Groups, numbers: Range<u32>) -> Result<f64> {
    let mut times = Spread::default();
    for number in numbers {
        let started = Instant::now();
        check(groups.set(&format!("customer-{number}"), SETTINGS).await?.created)?;
        times.push(started.elapsed().as_secs_f64() * 1e6);
    }
    Ok(times.median())
}
