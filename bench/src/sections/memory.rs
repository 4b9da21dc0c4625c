//! What large messages and live objects cost a host in memory.

use crate::{
    Result,
    guests::{counters::Counters, guest},
    host::Host,
    load::{check, pattern},
    report::{MIB, Report, count, figure},
    timing::{Scale, for_each, time_checked},
};

mod kinds {
    farcall_client::bindgen!("../tests/guests/kinds/wit");
}

const LARGE: u32 = 32 << 20;
const CHURNED: u32 = 1_000_000;
const LIVE: u32 = 100_000;

pub async fn messages(scale: Scale, report: &mut Report) -> Result {
    let size = f64::from(scale.of(LARGE));
    let data = pattern(size as usize);
    let host = Host::start()?;
    let echo = host.echo().await?;
    let (bare, _) = host.process.growth(time_checked(|| echo.bytes(&data), &data)).await?;

    let host = Host::start()?;
    let values: kinds::Values = host.bind("kinds", guest("kinds")?).await?;
    let file = kinds::Blob { name: "large".to_owned(), data };
    let (nested, _) = host.process.growth(time_checked(|| values.echo_blob(&file), &file)).await?;

    let [shown, by_bare, by_nested] = [size, bare, nested].map(|bytes| figure(bytes / MIB));
    report.say(format!(
        "An echo of {shown} MiB raises the host's memory by {by_bare} MiB, and by {by_nested} MiB \
         inside a record."
    ));
    for (place, growth) in [("", bare), (" inside a record", nested)] {
        let what = format!("an echo of {shown} MiB{place}: the host's growth against that size");
        report.under(&what, growth / size, 5.0, "×");
    }
    Ok(())
}

pub async fn objects(scale: Scale, report: &mut Report) -> Result {
    let (churned, live) = (scale.of(CHURNED), scale.of(LIVE));
    let host = Host::start()?;
    let service: Counters = host.bind("counters", guest("counters")?).await?;
    let churn = async |count: u32| {
        for_each(count, async |start| service.new_counter(start).await.map(drop)).await?;
        check(service.live().await? == 0)?;
        host.process.resident()
    };
    let (warm, after) = (churn(churned / 10).await?, churn(churned).await?);

    let _held = for_each(live, |start| service.new_counter(start)).await?;
    check(service.live().await? == live)?;
    let holding = host.process.resident()?;

    let [first, second, third] = [warm, after, holding].map(|bytes| figure(bytes / MIB));
    report.say(format!(
        "The host holds {first} MiB after a warm-up, {second} MiB after {} more objects have come \
         and gone, and {third} MiB while {} live.",
        count(churned),
        count(live)
    ));
    // A leak would cost at least an id's 16 bytes for each object.
    let what = format!("{} objects made and dropped: the host's growth for each", count(churned));
    report.under(&what, (after - warm) / f64::from(churned), 8.0, " bytes");
    let what = format!("{} live objects: the host's memory for each", count(live));
    report.under(&what, (holding - after) / f64::from(live), 256.0, " bytes");
    Ok(())
}
