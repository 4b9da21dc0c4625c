//! Starts the systems of one comparison, and has them take turns.

use crate::{
    Result,
    comparison::{Candidate, Case, Comparison},
    peer::Peer,
    report::Report,
    timing::Scale,
};

/// The runtimes of tokio that each async program is tried on.
pub const RUNTIMES: [&str; 2] = ["current-thread", "multi-thread"];

pub struct Candidates<'a> {
    scale: Scale,
    report: &'a mut Report,
    ready: Vec<(Candidate, Vec<Case>, Peer)>,
}

impl<'a> Candidates<'a> {
    pub fn new(scale: Scale, report: &'a mut Report) -> Self {
        Self { scale, report, ready: Vec::new() }
    }

    /// Starts a system and warms it up, unless the selection leaves it out. If that fails it is
    /// reported, and the others are still compared.
    pub fn add(
        &mut self,
        system: &'static str,
        settings: &str,
        cases: &[Case],
        start: impl FnOnce() -> Result<Peer>,
    ) {
        let (candidate, scale) = (Candidate::new(system, settings), self.scale);
        let selected = cases.iter().filter(|&&case| scale.selection.includes(&candidate, case));
        let cases = Vec::from_iter(selected.copied());
        if cases.is_empty() {
            return;
        }
        let warm = start().and_then(|mut peer| {
            let time = if peer.is_java() { scale.time * 10 } else { scale.time / 4 };
            cases.iter().try_for_each(|&case| peer.round(case, time).map(drop))?;
            Ok(peer)
        });
        match warm {
            Ok(peer) => self.ready.push((candidate, cases, peer)),
            Err(error) => self.report.fail(&candidate.to_string(), &error.to_string()),
        }
    }

    /// Runs the rounds, and reports their table.
    pub fn compare(mut self) -> Result<Comparison> {
        let mut comparison = Comparison::default();
        if self.ready.is_empty() {
            self.report.say("No system ran. If none failed, check the flags that select a part.");
            return Ok(comparison);
        }
        for _ in self.scale.rounds() {
            for case in Case::ALL.into_iter().chain([Case::PACED]) {
                for (candidate, cases, peer) in &mut self.ready {
                    if cases.contains(&case) {
                        let figures = peer.round(case, self.scale.time);
                        let figures = figures.map_err(|why| format!("{candidate}: {why}"))?;
                        comparison.add(candidate, case, figures);
                    }
                }
            }
        }
        self.report.say(comparison.full_table());
        Ok(comparison)
    }
}
