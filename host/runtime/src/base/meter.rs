//! What one service has used, counted where it happens. `tenant/usage/` reads the counts, and keeps them.

use std::{
    cell::Cell,
    future::poll_fn,
    pin::pin,
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    time::Duration,
};

thread_local! {
    /// The nanoseconds of this thread that meters have counted.
    static COUNTED: Cell<u64> = const { Cell::new(0) };
}

/// Arguments and results below this size are counted together.
const SMALL: usize = 4096;
/// The top bit of each half of [`Meter::small_calls`].
const HALF_FULL: u64 = 1 << 63 | 1 << 31;

/// Whoever reads a count takes it, and leaves zero.
#[derive(Default)]
pub(crate) struct Meter {
    pub(crate) cpu_nanoseconds: AtomicU64,
    pub(crate) bytes_in: AtomicU64,
    pub(crate) bytes_out: AtomicU64,
    /// More bytes in and out, in its high and low half, so that a small call takes one addition.
    small_calls: AtomicU64,
    pub(crate) requests_out: AtomicU64,
    /// Whether a call has had the chance to change the service's durable state.
    pub(crate) has_used_state: AtomicBool,
}

/// The start of a poll. A guest's call to another service runs inside the guest's own poll, and that
/// time must count only for the other.
pub(crate) struct PollStart(u64);

impl PollStart {
    pub(crate) fn now() -> Self {
        Self(COUNTED.get())
    }
}

impl Meter {
    /// Counts a poll that `took` this long on this thread.
    pub(crate) fn count_poll(&self, PollStart(before): PollStart, took: Duration) {
        let took = took.as_nanos() as u64;
        let nested = COUNTED.replace(before + took) - before;
        self.cpu_nanoseconds.fetch_add(took.saturating_sub(nested), Relaxed);
    }

    /// Runs `work`, and counts its time by the thread's own clock, which stands still while other
    /// threads have the core. Reading that clock takes a system call.
    pub(crate) async fn measure<T>(&self, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        poll_fn(|cx| {
            let (start, began) = (PollStart::now(), thread_time());
            let polled = work.as_mut().poll(cx);
            self.count_poll(start, thread_time().saturating_sub(began));
            polled
        })
        .await
    }

    pub(crate) fn count_call(&self, bytes_in: usize, bytes_out: usize) {
        if bytes_in.max(bytes_out) >= SMALL {
            self.count_in(bytes_in);
            return self.count_out(bytes_out);
        }
        let both = (bytes_in as u64) << 32 | bytes_out as u64;
        if self.small_calls.fetch_add(both, Relaxed) & HALF_FULL != 0 {
            self.settle();
        }
    }

    /// Brings `bytes_in` and `bytes_out` up to date.
    pub(crate) fn settle(&self) {
        if self.small_calls.load(Relaxed) != 0 {
            let both = self.small_calls.swap(0, Relaxed);
            self.count_in((both >> 32) as usize);
            self.count_out(both as u32 as usize);
        }
    }

    pub(crate) fn count_in(&self, bytes: usize) {
        self.bytes_in.fetch_add(bytes as u64, Relaxed);
    }

    pub(crate) fn count_out(&self, bytes: usize) {
        self.bytes_out.fetch_add(bytes as u64, Relaxed);
    }
}

#[cfg(target_os = "linux")]
fn thread_time() -> Duration {
    rustix::time::clock_gettime(rustix::time::ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

#[cfg(not(target_os = "linux"))]
fn thread_time() -> Duration {
    thread_local!(static START: std::time::Instant = std::time::Instant::now());
    START.with(std::time::Instant::elapsed)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_byte_is_lost_however_long_nobody_reads() {
        let meter = Meter::default();
        (0..3_000_000).for_each(|_| meter.count_call(1, 4000));
        meter.count_call(5000, 2);
        meter.settle();
        let counted = [meter.bytes_in, meter.bytes_out].map(AtomicU64::into_inner);
        assert_eq!(counted, [3_005_000, 12_000_000_002]);
    }

    #[test]
    fn a_nested_poll_counts_only_for_its_own_service() {
        let meters: [Meter; 3] = Default::default();
        let [outer, middle, inner] = [(); 3].map(|()| PollStart::now());
        meters[2].count_poll(inner, Duration::from_nanos(5));
        meters[1].count_poll(middle, Duration::from_nanos(25));
        meters[2].count_poll(PollStart::now(), Duration::from_nanos(1));
        meters[0].count_poll(outer, Duration::from_nanos(126));
        assert_eq!(meters.map(|meter| meter.cpu_nanoseconds.into_inner()), [100, 20, 6]);
    }
}
