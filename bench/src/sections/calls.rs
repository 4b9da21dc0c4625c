//! The work of `wit/echo.wit` on farcall, on other systems, and on a bare TCP echo.

use std::{
    sync::LazyLock,
    time::{Duration, Instant},
};

use farcall_client::generated::encode;

use crate::{
    Result,
    comparison::{Candidate, Case},
    floor::{self, Floor},
    guests::{Echo, EchoBlocking, Order, add, orders},
    host::Host,
    load::{self, Caller, Log, Sample, Work, check, pattern},
    peer::Peer,
    report::Report,
    timing::{Scale, Spread, time_checked},
};

static ORDERS: LazyLock<Vec<Order>> = LazyLock::new(|| orders(Work::ORDERS));
static BYTES: LazyLock<Vec<u8>> = LazyLock::new(|| pattern(Work::BYTES));

enum Driver {
    Async(Echo),
    Blocking(EchoBlocking),
    Peer(Peer),
    Floor(Floor),
}

pub async fn run(scale: Scale, report: &mut Report) -> Result {
    let host = Host::start()?;
    let mut candidates = Vec::new();
    for (system, settings, driver) in drivers(&host).await {
        let warm = async {
            // The JVM compiles as it runs.
            let time = if system == "rmi" { scale.time * 10 } else { scale.time / 4 };
            let mut driver = driver?;
            for case in Case::ALL {
                driver.round(case, time).await?;
            }
            Result::Ok(driver)
        };
        match warm.await {
            Ok(driver) => candidates.push((Candidate { system, settings }, driver)),
            Err(error) => report.fail(format!("{system} {settings}").trim(), &error.to_string()),
        }
    }
    for _ in scale.rounds() {
        for case in Case::ALL {
            for (candidate, driver) in &mut candidates {
                if let Some(sample) = driver.round(case, scale.time).await? {
                    report.comparison.add(*candidate, case, sample);
                }
            }
        }
    }
    report.say(report.comparison.full_table());
    check_targets(report);
    Ok(())
}

async fn drivers(host: &Host) -> Vec<(&'static str, &'static str, Result<Driver>)> {
    let echo = host.echo().await;
    let client = host.another_client();
    let blocking = on_thread(move || Ok(farcall_client::blocking::wait(client.lookup("echo"))?));
    let mut drivers = vec![
        ("farcall", "async stub", echo.map(Driver::Async)),
        ("farcall", "blocking stub", blocking.await.map(Driver::Blocking)),
        ("rmi", "", Peer::rmi().map(Driver::Peer)),
    ];
    for system in ["tarpc", "tonic"] {
        for runtime in ["current-thread", "multi-thread"] {
            drivers.push((system, runtime, Peer::rust(system, runtime).map(Driver::Peer)));
        }
    }
    drivers.push(("tcp", "", Floor::start().map(Driver::Floor)));
    drivers
}

fn check_targets(report: &mut Report) {
    let systems = ["farcall", "rmi", "tarpc", "tcp"];
    let [add, concurrent, orders, bytes] = Case::ALL.map(|case| {
        systems.map(|system| report.comparison.score(system, case).map_or(f64::NAN, Spread::median))
    });

    let [farcall, rmi, tarpc, tcp] = add;
    let slower = if rmi < tcp { tcp } else { rmi };
    report.under("`add`: time against the TCP floor", farcall / tcp, 2.0, "×");
    report.under(
        "`add`: time against the slower of RMI and the floor",
        farcall / slower,
        1.15,
        "×",
    );
    report.at_least("`add`: speed against tarpc", tarpc / farcall, 1.5, "×");

    let [farcall, _, tarpc, _] = concurrent;
    report.at_least("`add`, 64 callers: calls a second against tarpc", farcall / tarpc, 3.0, "×");

    let [farcall, rmi, tarpc, _] = orders;
    report.at_least("100 `orders`: speed against tarpc", tarpc / farcall, 1.0, "×");
    report.at_least("100 `orders`: speed against RMI", rmi / farcall, 3.5, "×");

    let [farcall, _, _, tcp] = bytes;
    report.under("1 MiB `bytes`: time against the TCP floor", farcall / tcp, 1.5, "×");
}

impl Driver {
    /// Runs one round, or returns `None` if the driver skips this case.
    async fn round(&mut self, case: Case, time: Duration) -> Result<Option<Sample>> {
        let Case { work, callers, .. } = case;
        let sample = match self {
            Self::Async(echo) => load::tasks(echo, work, callers, time).await,
            Self::Blocking(_) if callers > 1 => return Ok(None),
            Self::Blocking(echo) => {
                let echo = echo.clone();
                on_thread(move || blocking_round(&echo, work, time)).await
            }
            Self::Peer(peer) => peer.round(case, time),
            Self::Floor(floor) => floor.round(size_of_arguments(work), callers, time),
        };
        sample.map(Some)
    }
}

impl Caller for Echo {
    async fn call(&mut self, work: Work) -> Result<Duration> {
        let echo = &*self;
        match work {
            Work::Add => add(echo).await,
            Work::Orders => time_checked(|| echo.orders(&ORDERS), &*ORDERS).await,
            Work::Bytes => time_checked(|| echo.bytes(&BYTES), &*BYTES).await,
        }
    }
}

fn blocking_round(echo: &EchoBlocking, work: Work, time: Duration) -> Result<Sample> {
    fn time_checked<T: PartialEq>(
        call: impl FnOnce() -> farcall_client::Result<T>,
        expected: &T,
    ) -> Result<Duration> {
        let started = Instant::now();
        let (answer, took) = (call()?, started.elapsed());
        check(answer == *expected).map(|()| took)
    }
    let call = || match work {
        Work::Add => {
            let (a, b, sum) = load::terms();
            time_checked(|| echo.add(a, b), &sum)
        }
        Work::Orders => time_checked(|| echo.orders(&ORDERS), &*ORDERS),
        Work::Bytes => time_checked(|| echo.bytes(&BYTES), &*BYTES),
    };
    let mut log = Log::new(time);
    while log.record(call()?) {}
    Ok(Sample::of(&[log]))
}

/// Runs `work` on a plain thread, as in a program that has no runtime.
async fn on_thread<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let (sender, outcome) = tokio::sync::oneshot::channel();
    std::thread::spawn(|| _ = sender.send(work()));
    outcome.await?
}

fn size_of_arguments(work: Work) -> usize {
    match work {
        Work::Add => floor::SMALL,
        Work::Orders => encode(&*ORDERS).bytes.len(),
        Work::Bytes => Work::BYTES,
    }
}
