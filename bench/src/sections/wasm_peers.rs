//! farcall beside the other systems that run WebAssembly, which are in `bench/wasm-peers`.

use farcall_runtime::{Mode, Operator};

use crate::{
    Result,
    candidates::{Candidates, RUNTIMES},
    comparison::{Case, FARCALL},
    guests::{guest, guest_file},
    host::{Host, PLAIN},
    peer::Peer,
    report::Report,
    timing::Scale,
};

const WEB_CASES: [Case; 2] = [Case::ADD, Case::CONCURRENT];
/// These have wasmtime reset an instance's memory by writing it, which is quicker than by unmapping it.
const KEEP_RESIDENT: &str = "-Opooling-allocator,pooling-memory-keep-resident=16777216,\
                             pooling-table-keep-resident=1048576,pooling-pagemap-scan=auto";
const REUSE: &str = "--max-instance-reuse-count=1000000000";

pub async fn run(scale: Scale, report: &mut Report) -> Result {
    web_apps(scale, report).await?;
    wrpc(scale, report).await?;
    extism(scale, report)
}

async fn web_apps(scale: Scale, report: &mut Report) -> Result {
    let host = Host::with(&["--listen", PLAIN, "--http-apps", PLAIN], "")?;
    let (door, component) = (host.process.address()?, guest_file("website")?);
    let cores = std::thread::available_parallelism()?.get();
    for (name, what, mode, tunings) in [
        (
            "fresh",
            "a new instance for each request",
            Mode::PerCall,
            &[("default", None), ("resident memory", Some(KEEP_RESIDENT))][..],
        ),
        ("reused", "instances that are used again", Mode::Pool, &[("reuse", Some(REUSE))]),
    ] {
        Operator::new(&host.client).bind(name, guest("website")?.mode(mode)).await?;
        report.say(format!("A web app, with {what}:"));
        let mut candidates = Candidates::new(scale, report);
        let path = format!("/app/{name}/echo");
        let client = || Peer::farcall(&host, &["web", RUNTIMES[0], &door, &path]);
        candidates.add(FARCALL, "", &WEB_CASES, client);
        for (tuning, flag) in tunings {
            for (threads, workers) in [(1, "one thread"), (cores, "a thread for each core")] {
                let peer = || Peer::wasmtime_serve(&component, flag.as_slice(), threads);
                candidates.add("wasmtime", &format!("{tuning}, {workers}"), &WEB_CASES, peer);
            }
        }
        let figures = candidates.compare()?;
        for (case, callers) in WEB_CASES.into_iter().zip(["1 caller", "64 callers"]) {
            let what = format!("a web app, {what}, {callers}: speed against `wasmtime serve`");
            report.at_least(&what, figures.speed(FARCALL, &["wasmtime"], case), 1.0, "×");
        }
    }
    Ok(())
}

async fn wrpc(scale: Scale, report: &mut Report) -> Result {
    let (host, component) = (Host::start()?, guest_file("plain-echo")?);
    Operator::new(&host.client).bind("echo", guest("plain-echo")?).await?;
    report.say("The echo component that has nothing of farcall's SDK:");
    let mut candidates = Candidates::new(scale, report);
    for runtime in RUNTIMES {
        let client = || Peer::farcall(&host, &["async", runtime, "echo"]);
        candidates.add(FARCALL, runtime, &Case::ALL, client);
        candidates.add("wrpc", runtime, &Case::ALL, || Peer::wrpc(&component, runtime));
    }
    let figures = candidates.compare()?;
    for case in Case::ALL {
        let what = format!("{}: speed against wRPC", case.name);
        report.at_least(&what, figures.speed(FARCALL, &["wrpc"], case), 2.0, "×");
    }
    Ok(())
}

fn extism(scale: Scale, report: &mut Report) -> Result {
    report.say("A guest in the caller's own process:");
    let mut candidates = Candidates::new(scale, report);
    candidates.add(FARCALL, "", &[Case::ADD], Peer::embedded);
    candidates.add("extism", "", &[Case::ADD], Peer::extism);
    let speed = candidates.compare()?.speed(FARCALL, &["extism"], Case::ADD);
    report.at_least("an embedded `add`: speed against Extism", speed, 2.0, "×");
    Ok(())
}
