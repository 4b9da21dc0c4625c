//! What a host costs while it does nothing, and how soon a command or a large guest answers.

use std::{
    process::Command,
    time::{Duration, Instant},
};

use farcall_runtime::{Operator, Policy};

use crate::{
    Result,
    guests::guest,
    host::Host,
    load::check,
    report::{MIB, Report, figure},
    timing::{Scale, Spread},
};

// The part of the Python example that needs no network.
farcall_client::bindgen!({
    inline: "
        package example:forecast@0.1.0;
        interface forecast {
            record day { date: string, low: f64, high: f64, summary: string }
            latest: func(city: string) -> option<list<day>>;
        }
        world service { export forecast; }
    "
});

pub async fn idle(scale: Scale, report: &mut Report) -> Result {
    let host = Host::start()?;
    tokio::time::sleep(scale.time).await;
    let empty = host.process.resident()? / MIB;

    let _connected = host.echo().await?;
    tokio::time::sleep(scale.time * 2).await;
    let (before, time) = (host.process.busy_time()?, scale.time * 10);
    tokio::time::sleep(time).await;
    let busy = (host.process.busy_time()? - before).div_duration_f64(time);
    report.say(format!(
        "A new host holds {} MiB. With a live service and a connection it holds {} MiB.",
        figure(empty),
        figure(host.process.resident()? / MIB)
    ));
    report.under("an idle host with no services: memory", empty, 25.0, " MiB");
    report.under("an idle host with a live service: use of one core", busy * 100.0, 1.0, "%");
    Ok(())
}

pub async fn shell(scale: Scale, report: &mut Report) -> Result {
    let host = Host::start()?;
    host.echo().await?;
    let (mut calling, mut starting) = (host.command()?, host.command()?);
    calling.args(["call", "echo", "add(20, 22)"]);
    starting.arg("--version");
    let banner = format!("farcall {}", env!("CARGO_PKG_VERSION"));

    let [mut call, mut version]: [Spread; 2] = Default::default();
    for _ in scale.rounds() {
        call.push(scale.alone(async || prints(&mut calling, "42")).await?.p50_us / 1e3);
        version.push(scale.alone(async || prints(&mut starting, &banner)).await?.p50_us / 1e3);
    }
    report.say(format!("`farcall call` takes {call} ms, and `farcall --version` {version} ms."));
    let ratio = call.median() / version.median();
    report.under("`farcall call`: time against `farcall --version`", ratio, 3.0, "×");
    Ok(())
}

fn prints(command: &mut Command, expected: &str) -> Result<Duration> {
    let started = Instant::now();
    let (output, took) = (command.output()?, started.elapsed());
    if !output.status.success() {
        return Err(String::from_utf8_lossy(&output.stderr).into());
    }
    check(output.stdout.trim_ascii() == expected.as_bytes()).map(|()| took)
}

pub async fn python(scale: Scale, report: &mut Report) -> Result {
    let mut host = Host::start()?;
    let policy = Policy::parse("allow.state = true")?;
    let (descriptor, started) = (guest("forecast")?.policy(policy.clone()), Instant::now());
    host.bind::<Forecast>("forecast", descriptor).await?;
    let binding = started.elapsed().as_secs_f64();

    let mut first = Spread::default();
    for _ in scale.rounds() {
        host.process.kill();
        host.restart()?;
        let started = Instant::now();
        let forecast: Forecast = host.client.lookup("forecast").await?;
        check(forecast.latest("Oslo").await?.is_none())?;
        first.push(started.elapsed().as_secs_f64() * 1e3);
    }

    let (edited, started) = (guest("forecast-edited")?.policy(policy), Instant::now());
    Operator::new(&host.client).rebind("forecast", edited).await?;
    let rebinding = started.elapsed().as_secs_f64();
    // The edit makes it answer with no days, where it had no answer.
    let forecast: Forecast = host.client.lookup("forecast").await?;
    check(forecast.latest("Oslo").await?.is_some_and(|days| days.is_empty()))?;

    report.say(format!(
        "The first bind, which compiles, takes {} s, and a rebind after a one-line change {} s. On \
         a restarted host, the lookup and first call take {first} ms.",
        figure(binding),
        figure(rebinding)
    ));
    let what = "the Python example, one line changed: time of a rebind against its first bind";
    report.under(what, rebinding / binding, 0.333, "×");
    report.under("the Python example, its code cached: first call", first.median(), 100.0, " ms");
    Ok(())
}
