//! Times one piece of work many times, and sums up the rounds.

use std::{fmt, ops::Range, time::Duration};

use futures_util::{StreamExt, TryStreamExt, future::try_join_all, stream};

use crate::{
    Result,
    load::{Log, PACE, Sample, check, percentile, timed},
    report::figure,
    selection::Selection,
};

/// Calls in flight while many things are set up.
const CONCURRENCY: usize = 256;

/// How much is measured.
#[derive(Clone, Copy)]
pub struct Scale {
    rounds: usize,
    /// The length of a round.
    pub time: Duration,
    divisor: u32,
    pub selection: &'static Selection,
}

impl Scale {
    pub fn full(selection: &'static Selection) -> Self {
        Self { rounds: 7, time: Duration::from_millis(200), divisor: 1, selection }
    }

    pub fn quick(selection: &'static Selection) -> Self {
        Self { rounds: 3, time: Duration::from_millis(50), divisor: 100, selection }
    }

    /// What is compared takes turns, once in each round, so that a noisy moment hits all alike.
    pub fn rounds(self) -> Range<usize> {
        0..self.rounds
    }

    /// Fewer rounds, for work that takes seconds.
    pub fn few_rounds(self) -> Range<usize> {
        0..self.rounds / 2
    }

    /// The size or count to use where a target names `full`.
    pub fn of(self, full: u32) -> u32 {
        full.div_ceil(self.divisor)
    }

    /// One round of `work`, which returns how long its timed part took.
    pub async fn alone(self, work: impl AsyncFnMut() -> Result<Duration>) -> Result<Sample> {
        Ok(Sample::of(&[repeat(Log::new(self.time), work).await?]))
    }

    /// One round of `work` from several callers at once.
    pub async fn together(
        self,
        callers: usize,
        work: impl AsyncFn() -> Result<Duration>,
    ) -> Result<Sample> {
        let log = Log::new(self.time);
        Ok(Sample::of(&try_join_all((0..callers).map(|_| repeat(log.clone(), &work))).await?))
    }

    /// One round with a millisecond between calls. Back to back, a stall would be one call among
    /// thousands of quick ones, and no percentile would show it.
    pub async fn paced(self, work: impl AsyncFn() -> Result<Duration>) -> Result<Sample> {
        self.alone(async || {
            tokio::time::sleep(PACE).await;
            work().await
        })
        .await
    }

    pub fn longer(self, times: u32) -> Self {
        Self { time: self.time * times, ..self }
    }
}

async fn repeat(mut log: Log, mut work: impl AsyncFnMut() -> Result<Duration>) -> Result<Log> {
    while log.record(work().await?) {}
    Ok(log)
}

/// How long a call took to give the `expected` answer.
pub async fn time_checked<T: PartialEq, F: Future<Output = farcall_client::Result<T>>>(
    call: impl FnOnce() -> F,
    expected: &T,
) -> Result<Duration> {
    let (took, answer) = timed(call).await;
    check(answer? == *expected).map(|()| took)
}

/// The results of `count` calls, many of which are in flight at once.
pub async fn for_each<T, F: Future<Output = farcall_client::Result<T>>>(
    count: u32,
    call: impl FnMut(u32) -> F,
) -> Result<Vec<T>> {
    Ok(stream::iter(0..count).map(call).buffered(CONCURRENCY).try_collect().await?)
}

/// One figure from each round. It shows as their median, least and greatest.
#[derive(Clone, Default)]
pub struct Spread(Vec<f64>);

impl Spread {
    pub fn push(&mut self, figure: f64) {
        self.0.push(figure);
    }

    pub fn median(&self) -> f64 {
        percentile(&self.0, 0.5)
    }

    pub fn range(&self) -> (f64, f64) {
        (percentile(&self.0, 0.0), percentile(&self.0, 1.0))
    }
}

impl fmt::Display for Spread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (least, greatest) = self.range();
        write!(f, "{} ({}–{})", figure(self.median()), figure(least), figure(greatest))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spread_shows_its_median_and_its_range() {
        assert_eq!(Spread(vec![30.0, 1200.0, 2.5, 31.0, 29.0]).to_string(), "30.0 (2.50–1,200)");
    }
}
