//! The part of a comparison that is run, so that one piece of work can be profiled by itself.

use clap::Args;

use crate::{
    comparison::{Candidate, Case},
    load::Work,
};

#[derive(Args)]
#[command(about = None, long_about = None)]
pub struct Selection {
    /// In the sections that compare systems, run only this work: add, orders or bytes.
    #[arg(long, conflicts_with = "docs")]
    work: Option<Work>,
    /// There, run only the work with this many callers: 1 or 64.
    #[arg(long, value_name = "COUNT", conflicts_with = "docs")]
    callers: Option<usize>,
    /// There, run only these systems, such as farcall,tarpc.
    #[arg(long, value_name = "NAMES", value_delimiter = ',', conflicts_with = "docs")]
    system: Vec<String>,
    /// There, run only the settings that contain this text, such as blocking.
    #[arg(long, value_name = "TEXT", conflicts_with = "docs")]
    settings: Option<String>,
}

impl Selection {
    pub fn includes(&self, candidate: &Candidate, case: Case) -> bool {
        self.work.is_none_or(|work| work == case.work)
            && self.callers.is_none_or(|callers| callers == case.callers)
            && (self.system.is_empty() || self.system.iter().any(|it| it == candidate.system))
            && self.settings.as_ref().is_none_or(|text| candidate.settings.contains(text))
    }
}
