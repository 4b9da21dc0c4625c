//! The work of `wit/echo.wit` on farcall, on other systems, and on a bare TCP echo.

use crate::{
    Result,
    affinity::OneCore,
    candidates::{Candidates, RUNTIMES},
    comparison::{Candidate, Case, Comparison, FARCALL, NO_POLLING},
    guests::{Echo, guest},
    host::{Host, PLAIN},
    peer::Peer,
    report::Report,
    timing::Scale,
};

/// farcall, serving a guest that has nothing of its SDK.
const PLAIN_GUEST: &str = "farcall-plain";
const BLOCKING: &str = "blocking";
const ONE_CALLER: [Case; 3] = [Case::ADD, Case::ORDERS, Case::BYTES];

pub async fn run(scale: Scale, report: &mut Report) -> Result {
    let figures = compare(scale, report, &["tarpc", "tonic"]).await?;
    let speed = |system, peer, case| figures.speed(system, &[peer], case);

    let add = figures.speed(FARCALL, &["rmi", "tarpc"], Case::ADD);
    report.at_least("`add`: speed against the faster of RMI and tarpc", add, 2.5, "×");
    let concurrent = speed(FARCALL, "tarpc", Case::CONCURRENT);
    report.at_least("`add`, 64 callers: calls a second against tarpc", concurrent, 2.5, "×");

    for (what, system, peer, bound) in [
        ("100 `orders`, with the SDK: speed against tarpc", FARCALL, "tarpc", 2.0),
        ("100 `orders`, with plain wit-bindgen: speed against tarpc", PLAIN_GUEST, "tarpc", 1.5),
        ("100 `orders`, with the SDK: speed against RMI", FARCALL, "rmi", 3.5),
    ] {
        report.at_least(what, speed(system, peer, Case::ORDERS), bound, "×");
    }

    let bytes = 1.0 / speed(FARCALL, "tcp", Case::BYTES);
    report.under("1 MiB `bytes`: time against the TCP floor", bytes, 1.15, "×");
    for runtime in RUNTIMES {
        let stub = figures.median_of(&Candidate::new(PLAIN_GUEST, runtime), Case::BYTES);
        let what = format!(
            "1 MiB `bytes`, from the async stub ({runtime}) to a plain guest: time against the TCP floor"
        );
        report.under(&what, stub / figures.median("tcp", Case::BYTES), 1.15, "×");
    }
    report.comparison = figures;
    Ok(())
}

pub async fn one_core(scale: Scale, report: &mut Report) -> Result {
    let _pinned = OneCore::pin()?;
    let figures = compare(scale, report, &["tarpc"]).await?;

    let add = figures.speed(FARCALL, &["rmi", "tarpc"], Case::ADD);
    report.at_least("on one core, `add`: speed against the faster of RMI and tarpc", add, 1.0, "×");
    let concurrent = figures.speed(FARCALL, &["tarpc"], Case::CONCURRENT);
    let what = "on one core, `add`, 64 callers: calls a second against tarpc";
    report.at_least(what, concurrent, 1.2, "×");
    let bytes = 1.0 / figures.speed(FARCALL, &["tcp"], Case::BYTES);
    report.under("on one core, 1 MiB `bytes`: time against the TCP floor", bytes, 1.3, "×");
    Ok(())
}

/// Polling cannot pay for a caller this slow, so it must not cost.
pub async fn paced(scale: Scale, report: &mut Report) -> Result {
    let [polling, sleeping] = hosts().await?;
    let mut candidates = Candidates::new(scale.longer(2), report);
    let stubs = [RUNTIMES[0], BLOCKING];
    for settings in stubs {
        candidates.add(FARCALL, settings, &[Case::PACED], || stub(&polling, settings, "echo"));
        candidates.add(NO_POLLING, settings, &[Case::PACED], || stub(&sleeping, settings, "echo"));
    }
    candidates.add("tarpc", RUNTIMES[0], &[Case::PACED], || Peer::rust("tarpc", RUNTIMES[0]));
    let figures = candidates.compare()?;

    for (name, settings) in ["async", BLOCKING].into_iter().zip(stubs) {
        let [with, without] = [FARCALL, NO_POLLING]
            .map(|system| figures.cpu_of(&Candidate::new(system, settings), Case::PACED));
        let what = format!(
            "a call each millisecond, {name} stub: processor time of both ends, against no polling"
        );
        report.under(&what, with / without, 1.1, "×");
    }
    Ok(())
}

async fn compare(
    scale: Scale,
    report: &mut Report,
    rust_peers: &[&'static str],
) -> Result<Comparison> {
    let [polling, sleeping] = hosts().await?;
    polling.bind::<Echo>("plain", guest("plain-echo")?).await?;

    let mut candidates = Candidates::new(scale, report);
    for (system, host, name, cases) in [
        (FARCALL, &polling, "echo", &Case::ALL[..]),
        (PLAIN_GUEST, &polling, "plain", &[Case::ORDERS, Case::BYTES]),
        (NO_POLLING, &sleeping, "echo", &Case::ALL),
    ] {
        for runtime in RUNTIMES {
            candidates.add(system, runtime, cases, || stub(host, runtime, name));
        }
        let alone = Vec::from_iter(cases.iter().copied().filter(|case| case.callers == 1));
        candidates.add(system, BLOCKING, &alone, || stub(host, BLOCKING, name));
    }
    candidates.add("rmi", "", &Case::ALL, Peer::rmi);
    for &system in rust_peers {
        for runtime in RUNTIMES {
            candidates.add(system, runtime, &Case::ALL, || Peer::rust(system, runtime));
        }
    }
    candidates.add("tcp", "", &Case::ALL, || Peer::tcp("sleeping"));
    // With a thread for each caller, 64 that poll would only take the cores from each other.
    candidates.add("tcp-poll", "", &ONE_CALLER, || Peer::tcp("polling"));
    candidates.compare()
}

/// A host that polls and one that does not, each with the service `echo`.
async fn hosts() -> Result<[Host; 2]> {
    let hosts = Host::with_and_without_polling(&["--listen", PLAIN])?;
    for host in &hosts {
        host.echo().await?;
    }
    Ok(hosts)
}

/// `settings` is [`BLOCKING`], or the runtime of the async stub.
fn stub(host: &Host, settings: &str, name: &str) -> Result<Peer> {
    match settings {
        BLOCKING => Peer::farcall(host, &["blocking", name]),
        runtime => Peer::farcall(host, &["async", runtime, name]),
    }
}
