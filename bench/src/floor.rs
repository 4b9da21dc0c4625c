//! The round trip of a bare TCP echo that sleeps, which some targets are set against.

use std::time::Duration;

use crate::{Result, comparison::Case, peer::Peer};

pub struct Floor(Peer);

impl Floor {
    pub fn start() -> Result<Self> {
        Peer::tcp("sleeping").map(Self)
    }

    /// The median round trip of a small message, in microseconds.
    pub fn round_trip(&mut self, time: Duration) -> Result<f64> {
        Ok(self.0.round(Case::ADD, time)?.sample.p50_us)
    }
}
