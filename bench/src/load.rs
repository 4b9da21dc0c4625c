//! Drives callers for one round, and sums up their calls.
//!
//! `bench/peers` compiles this same file, so that every system in Rust is timed by one loop.

use std::{
    fmt,
    str::FromStr,
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    time::{Duration, Instant},
};

pub type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// A caller makes at least this many timed calls, however short the round is.
const MIN_CALLS: usize = 3;

/// A function of `wit/echo.wit`.
#[derive(Clone, Copy, PartialEq)]
pub enum Work {
    Add,
    Orders,
    Bytes,
}

impl Work {
    pub const ALL: [Self; 3] = [Self::Add, Self::Orders, Self::Bytes];
    pub const ORDERS: u32 = 100;
    pub const BYTES: usize = 1 << 20;

    pub fn name(self) -> &'static str {
        ["add", "orders", "bytes"][self as usize]
    }
}

impl FromStr for Work {
    type Err = String;

    fn from_str(name: &str) -> std::result::Result<Self, String> {
        let found = Self::ALL.into_iter().find(|work| work.name() == name);
        found.ok_or_else(|| format!("there is no work named `{name}`"))
    }
}

/// Makes one call after another.
pub trait Caller: Clone + Send + 'static {
    /// Makes a call and checks its answer. Returns how long the call alone took.
    fn call(&mut self, work: Work) -> impl Future<Output = Result<Duration>> + Send;
}

/// One round of `callers` tasks, each with a clone of `caller`.
pub async fn tasks(
    caller: &impl Caller,
    work: Work,
    callers: usize,
    time: Duration,
) -> Result<Sample> {
    let log = Log::new(time);
    let spawn = |_| {
        let (mut caller, mut log) = (caller.clone(), log.clone());
        tokio::spawn(async move {
            while log.record(caller.call(work).await?) {}
            Result::Ok(log)
        })
    };
    let mut logs = Vec::new();
    for task in Vec::from_iter((0..callers).map(spawn)) {
        logs.push(task.await??);
    }
    Ok(Sample::of(&logs))
}

/// One caller's timed calls. Those that end in a warm-up, a fifth of the round's time, are left out.
#[derive(Clone)]
pub struct Log {
    from: Instant,
    until: Instant,
    last: Instant,
    micros: Vec<f64>,
}

impl Log {
    pub fn new(time: Duration) -> Self {
        let from = Instant::now() + time / 5;
        Self { from, until: from + time, last: from, micros: Vec::new() }
    }

    /// Notes a call, and says whether to make another.
    pub fn record(&mut self, took: Duration) -> bool {
        self.last = Instant::now();
        self.micros.extend((self.last > self.from).then_some(took.as_secs_f64() * 1e6));
        self.last < self.until || self.micros.len() < MIN_CALLS
    }
}

/// One round's figures. As text, it is the line that a peer answers with.
#[derive(Clone, Copy)]
pub struct Sample {
    pub p50_us: f64,
    pub p99_us: f64,
    pub calls_per_s: f64,
}

impl Sample {
    pub fn of(logs: &[Log]) -> Self {
        let micros: Vec<_> = logs.iter().flat_map(|log| &log.micros).copied().collect();
        let seconds = match logs {
            // Nothing else runs while a lone caller checks an answer, so that time can be left out.
            [_] => micros.iter().sum::<f64>() / 1e6,
            _ => logs.iter().map(|log| (log.last - log.from).as_secs_f64()).fold(0.0, f64::max),
        };
        Self {
            p50_us: percentile(&micros, 0.5),
            p99_us: percentile(&micros, 0.99),
            calls_per_s: micros.len() as f64 / seconds,
        }
    }
}

impl fmt::Display for Sample {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} {}", self.p50_us, self.p99_us, self.calls_per_s)
    }
}

/// Times `work`, including the making of its future, since a stub may encode then.
pub async fn timed<F: Future>(work: impl FnOnce() -> F) -> (Duration, F::Output) {
    let started = Instant::now();
    let outcome = work().await;
    (started.elapsed(), outcome)
}

/// Two numbers and their sum, which no other call in flight has, so that a reply to the wrong caller shows.
pub fn terms() -> (i32, i32, i32) {
    static CALLS: AtomicU32 = AtomicU32::new(0);
    let first = (CALLS.fetch_add(1, Relaxed) % 4096).cast_signed();
    (first, 22, first + 22)
}

pub fn check(right: bool) -> Result {
    if right { Ok(()) } else { Err("an answer was wrong".into()) }
}

/// Bytes in which a chunk out of place would show.
pub fn pattern(size: usize) -> Vec<u8> {
    (0..size).map(|at| (at % 251) as u8).collect()
}

pub fn percentile(values: &[f64], share: f64) -> f64 {
    let rank = ((values.len() - 1) as f64 * share).round() as usize;
    *values.to_vec().select_nth_unstable_by(rank, f64::total_cmp).1
}
