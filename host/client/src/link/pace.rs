//! Tells a peer that trickles a message from one that is merely far away, or was away for a while.

use std::time::{Duration, Instant};

use farcall_wire::{ErrorKind, Result};

const MIN_OBSERVED: Duration = Duration::from_secs(4);
const LEAST_EACH_SECOND: usize = 1024;
/// One or two small reads may be the ends of a pause, which is for the lease time to judge.
const LEAST_READS: u32 = 4;
const ENOUGH: usize = 32 << 10;

/// Tracks the reads since a frame or a message was left unfinished, or last made good progress.
#[derive(Default)]
pub(super) struct Pace(Option<Behind>);

struct Behind {
    since: Instant,
    bytes: usize,
    reads: u32,
}

impl Pace {
    pub(super) fn caught_up(&mut self) {
        self.0 = None;
    }

    /// Records a read of `bytes` that has left a frame or a message unfinished.
    pub(super) fn fell_behind(&mut self, bytes: usize, now: Instant) -> Result<()> {
        let behind = self.0.get_or_insert(Behind { since: now, bytes: 0, reads: 0 });
        (behind.bytes, behind.reads) = (behind.bytes + bytes, behind.reads + 1);
        let taken = now - behind.since;
        if behind.bytes >= ENOUGH {
            self.0 = None;
        } else if taken >= MIN_OBSERVED
            && behind.reads >= LEAST_READS
            && behind.bytes < LEAST_EACH_SECOND * taken.as_secs() as usize
        {
            return Err(ErrorKind::Limit.error("a message came at under 1 KiB a second"));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The second at which reads of these sizes, at these seconds, are refused.
    fn refused_at(reads: impl IntoIterator<Item = (u64, usize)>) -> Option<u64> {
        let (mut pace, start) = (Pace::default(), Instant::now());
        let mut reads = reads.into_iter();
        reads
            .find(|(at, bytes)| pace.fell_behind(*bytes, start + Duration::from_secs(*at)).is_err())
            .map(|(at, _)| at)
    }

    #[test]
    fn a_trickle_is_refused_and_a_slow_line_or_a_pause_is_not() {
        assert_eq!(refused_at((0..100).map(|at| (at, 1))), Some(4));
        assert_eq!(refused_at((0..100).map(|at| (at, 1400))), None);
        assert_eq!(refused_at([(0, 100), (20, 64 << 10), (20, 100), (21, 64 << 10)]), None);
    }
}
