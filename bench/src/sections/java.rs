//! One stock Java client on farcall, and on the JDK's own server.

use crate::{
    Result,
    candidates::Candidates,
    comparison::{Case, FARCALL, NO_POLLING},
    guests::{Echo, guest},
    host::{Host, PLAIN},
    peer::Peer,
    report::Report,
    timing::Scale,
};

const MAP: &str = include_str!("../../peers/rmi/java-map.toml");

pub async fn run(scale: Scale, report: &mut Report) -> Result {
    let hosts = Host::with_and_without_polling(&["--listen", PLAIN, "--jrmp", PLAIN])?;
    let mut candidates = Candidates::new(scale, report);
    for (system, host) in [FARCALL, NO_POLLING].into_iter().zip(&hosts) {
        host.bind::<Echo>("echo", guest("echo")?.door_option("java-map", MAP)).await?;
        candidates.add(system, "", &Case::ALL, || Peer::rmi_client(host, &host.process.address()?));
    }
    candidates.add("rmi", "", &Case::ALL, Peer::rmi);
    let figures = candidates.compare()?;
    for case in Case::ALL {
        let what = format!("Java's {}: speed against the JDK's server", case.name);
        report.at_least(&what, figures.speed(FARCALL, &["rmi"], case), 1.0, "×");
    }
    Ok(())
}
