//! Small calls beside heavy neighbours: large messages on their connection, or another group's
//! spinning guests.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use farcall_runtime::{ErrorKind, Policy};
use tokio::{runtime::Handle, task::JoinSet};

use crate::{
    Result,
    guests::{Cruncher, Echo, add, cruncher, guest},
    host::{Host, PLAIN},
    load::pattern,
    report::{MIB, Report, figure},
    timing::{Scale, Spread, time_checked},
};

const LARGE: u32 = 16 << 20;
const SPINNERS: usize = 50;

pub async fn streaming(scale: Scale, report: &mut Report) -> Result {
    let host = Host::start()?;
    let small = host.echo().await?;
    let large: Echo = host.bind("large", guest("echo")?).await?;
    let size = scale.of(LARGE);
    let [mut alone, mut beside, mut echoes]: [Spread; 3] = Default::default();
    for _ in scale.rounds() {
        alone.push(scale.paced(|| add(&small)).await?.p99_us / 1e3);

        let stop = Arc::new(AtomicBool::new(false));
        let (large, data, stopped) = (large.clone(), pattern(size as usize), stop.clone());
        // Copying and checking so many bytes on the small calls' thread would hold them up.
        let stream = tokio::task::spawn_blocking(move || {
            loop {
                let took =
                    Handle::current().block_on(time_checked(|| large.bytes(&data), &data))?;
                if stopped.load(Relaxed) {
                    return Result::Ok(took);
                }
            }
        });
        let sample = scale.longer(4).paced(|| add(&small)).await;
        stop.store(true, Relaxed);
        beside.push(sample?.p99_us / 1e3);
        echoes.push(stream.await??.as_secs_f64() * 1e3);
    }
    let size = figure(f64::from(size) / MIB);
    report.say(format!(
        "`add` has a p99 of {alone} ms alone, and of {beside} ms beside echoes of {size} MiB, which \
         take {echoes} ms each."
    ));
    let what = format!("`add` beside {size} MiB messages on its connection: p99");
    report.under(&what, beside.median(), 5.0, " ms");
    Ok(())
}

pub async fn tenants(scale: Scale, report: &mut Report) -> Result {
    let host = Host::with(&["--listen", PLAIN], "[group.quiet]\n[group.noisy]")?;
    let quiet: Echo = host.bind("quiet/echo", guest("echo")?.group("quiet")).await?;
    let scale = scale.longer(2);
    // Only its time limit stops a spinner. It outlasts the wait and the two rounds below.
    let spinners = spinners(&host, scale.time * 5 + Duration::from_secs(1)).await?;

    let measure = async |[rate, p99]: &mut [Spread; 2]| {
        rate.push(scale.alone(|| add(&quiet)).await?.calls_per_s);
        p99.push(scale.longer(2).paced(|| add(&quiet)).await?.p99_us / 1e3);
        Result::Ok(())
    };
    let [mut alone, mut beside]: [[Spread; 2]; 2] = Default::default();
    for _ in scale.few_rounds() {
        measure(&mut alone).await?;
        let mut spinning = JoinSet::from_iter(spinners.iter().map(|it| it.crunch(u64::MAX)));
        tokio::time::sleep(scale.time).await;
        measure(&mut beside).await?;
        if let Some(early) = spinning.try_join_next() {
            return Err(format!("a spinner ended before the round did, with {:?}", early?).into());
        }
        for outcome in spinning.join_all().await {
            if !outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Limit) {
                return Err(format!("a spinner ended with {outcome:?}, not at its limit").into());
            }
        }
    }
    let ([lone_rate, lone_p99], [rate, p99]) = (alone, beside);
    report.say(format!(
        "Alone, a tenant makes {lone_rate} calls a second, and has a p99 of {lone_p99} ms. Beside \
         {SPINNERS} spinning guests it makes {rate}, and has a p99 of {p99} ms."
    ));
    let who = format!("a tenant beside {SPINNERS} spinning guests");
    report.under(&format!("{who}: p99"), p99.median(), 5.0, " ms");
    let share = 100.0 * rate.median() / lone_rate.median();
    report.at_least(&format!("{who}: calls a second against alone"), share, 40.0, "%");
    Ok(())
}

/// Services of the group `noisy`, on a connection apart from the quiet tenant's.
async fn spinners(host: &Host, call_time: Duration) -> Result<Vec<Cruncher>> {
    let policy = Policy::parse(&format!("limits.call-time = '{}ms'", call_time.as_millis()))?;
    let (descriptor, client) = (cruncher().group("noisy").policy(policy), host.another_client());
    let mut spinners = Vec::new();
    for number in 0..SPINNERS {
        let name = format!("noisy/spinner-{number}");
        host.bind::<Cruncher>(&name, descriptor.clone()).await?;
        spinners.push(client.lookup(&name).await?);
    }
    Ok(spinners)
}
