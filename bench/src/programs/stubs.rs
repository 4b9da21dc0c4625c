//! Clients of the echo service, as a plain program has them: with no settings and no allocator of its own.

use std::{
    sync::LazyLock,
    time::{Duration, Instant},
};

use farcall_runtime::{Host, HostOptions};

use crate::{
    Result,
    guests::{Echo, EchoBlocking, Order, add, guest, orders},
    load::{self, Caller, Log, PACE, Round, Sample, Work, answer_rounds, check, pattern},
    timing::time_checked,
};

static ORDERS: LazyLock<Vec<Order>> = LazyLock::new(|| orders(Work::ORDERS));
static BYTES: LazyLock<Vec<u8>> = LazyLock::new(|| pattern(Work::BYTES));

pub async fn lookup(name: &str) -> Result<Echo> {
    Ok(farcall_client::lookup(name).await?)
}

pub async fn embed() -> Result<Echo> {
    // The host serves until the process ends.
    let host = Box::leak(Box::new(Host::start(HostOptions::default()).await?));
    host.bind("echo", guest("echo")?).await?;
    Ok(host.lookup("echo").await?)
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

pub fn call_blocking(name: &str) -> Result {
    let echo: EchoBlocking = farcall_client::blocking::lookup(name)?;
    answer_rounds(|round| blocking_round(&echo, round))
}

fn blocking_round(echo: &EchoBlocking, round: Round) -> Result<Sample> {
    if round.callers > 1 {
        return Err("the blocking stub is measured with one caller".into());
    }
    let call = || match round.work {
        Work::Add => {
            let (a, b, sum) = load::terms();
            time_blocking(|| echo.add(a, b), &sum)
        }
        Work::Orders => time_blocking(|| echo.orders(&ORDERS), &*ORDERS),
        Work::Bytes => time_blocking(|| echo.bytes(&BYTES), &*BYTES),
    };
    let mut log = Log::new(round.time);
    while log.record(call()?) {
        if round.paced {
            std::thread::sleep(PACE);
        }
    }
    Ok(Sample::of(&[log]))
}

fn time_blocking<T: PartialEq>(
    call: impl FnOnce() -> farcall_client::Result<T>,
    expected: &T,
) -> Result<Duration> {
    let started = Instant::now();
    let (answer, took) = (call()?, started.elapsed());
    check(answer == *expected).map(|()| took)
}
