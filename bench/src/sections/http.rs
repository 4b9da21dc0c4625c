//! `add` as JSON through the HTTP door, against gRPC.

use crate::{
    Result,
    candidates::{Candidates, RUNTIMES},
    comparison::{Case, FARCALL, NO_POLLING},
    host::{Host, PLAIN},
    peer::Peer,
    report::Report,
    timing::Scale,
};

const CASES: [Case; 2] = [Case::ADD, Case::CONCURRENT];

pub async fn run(scale: Scale, report: &mut Report) -> Result {
    let hosts = Host::with_and_without_polling(&["--listen", PLAIN, "--http", PLAIN])?;
    let mut candidates = Candidates::new(scale, report);
    for (system, host) in [FARCALL, NO_POLLING].into_iter().zip(&hosts) {
        host.echo().await?;
        let door = host.process.address()?;
        for runtime in RUNTIMES {
            let client = || Peer::farcall(host, &["http", runtime, &door]);
            candidates.add(system, runtime, &CASES, client);
        }
    }
    for runtime in RUNTIMES {
        candidates.add("tonic", runtime, &CASES, || Peer::rust("tonic", runtime));
    }
    let speed = candidates.compare()?.speed(FARCALL, &["tonic"], Case::CONCURRENT);
    report.at_least("HTTP `add`, 64 callers: calls a second against tonic", speed, 1.5, "×");
    Ok(())
}
