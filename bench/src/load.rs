//! Drives callers for one round, and sums up their calls.
//!
//! `bench/peers` compiles this same file, so that every system in Rust is timed by one loop.

use std::{
    fmt,
    num::NonZero,
    str::FromStr,
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    time::{Duration, Instant},
};

use tokio::{
    runtime::{Builder, Runtime},
    time::MissedTickBehavior,
};

pub type Error = Box<dyn std::error::Error + Send + Sync>;
pub type Result<T = ()> = std::result::Result<T, Error>;

pub const PACE: Duration = Duration::from_millis(1);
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

/// What a client is asked to do. As text it is `WORK CALLERS SECONDS`, and then `paced` if it is.
#[derive(Clone, Copy)]
pub struct Round {
    pub work: Work,
    pub callers: usize,
    pub time: Duration,
    /// Whether a caller makes one call in each [`PACE`], and not one after another.
    pub paced: bool,
}

impl fmt::Display for Round {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let paced = if self.paced { " paced" } else { "" };
        write!(f, "{} {} {}{paced}", self.work.name(), self.callers, self.time.as_secs_f64())
    }
}

impl FromStr for Round {
    type Err = Error;

    fn from_str(line: &str) -> Result<Self> {
        let (work, callers, seconds, paced) = match Vec::from_iter(line.split_whitespace())[..] {
            [work, callers, seconds] => (work, callers, seconds, false),
            [work, callers, seconds, "paced"] => (work, callers, seconds, true),
            _ => return Err(format!("expected WORK CALLERS SECONDS, not {line:?}").into()),
        };
        let time = Duration::try_from_secs_f64(seconds.parse()?)?;
        Ok(Self { work: work.parse()?, callers: callers.parse::<NonZero<_>>()?.get(), time, paced })
    }
}

/// Answers each [`Round`] on standard input with its [`Sample`].
pub fn answer_rounds(mut run: impl FnMut(Round) -> Result<Sample>) -> Result {
    for line in std::io::stdin().lines() {
        println!("{}", run(line?.parse()?)?);
    }
    Ok(())
}

/// As [`answer_rounds`], for an async client on the [`runtime`] with this name.
pub fn call_rounds(name: &str, connect: impl Future<Output = Result<impl Caller>>) -> Result {
    let runtime = runtime(name)?;
    let caller = runtime.block_on(connect)?;
    answer_rounds(|round| runtime.block_on(tasks(&caller, round)))
}

pub fn runtime(name: &str) -> Result<Runtime> {
    let mut builder = match name {
        "current-thread" => Builder::new_current_thread(),
        "multi-thread" => Builder::new_multi_thread(),
        _ => return Err(format!("expected current-thread or multi-thread, not `{name}`").into()),
    };
    Ok(builder.enable_all().build()?)
}

/// One round, with a task for each caller.
async fn tasks(caller: &impl Caller, round: Round) -> Result<Sample> {
    let log = Log::new(round.time);
    let spawn = |_| {
        let (mut caller, mut log) = (caller.clone(), log.clone());
        tokio::spawn(async move {
            let mut ticks = tokio::time::interval(PACE);
            ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
            while log.record(caller.call(round.work).await?) {
                if round.paced {
                    ticks.tick().await;
                }
            }
            Result::Ok(log)
        })
    };
    let mut logs = Vec::new();
    for task in Vec::from_iter((0..round.callers).map(spawn)) {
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
    calls: u32,
}

impl Log {
    pub fn new(time: Duration) -> Self {
        let from = Instant::now() + time / 5;
        Self { from, until: from + time, last: from, micros: Vec::new(), calls: 0 }
    }

    /// Notes a call, and says whether to make another.
    pub fn record(&mut self, took: Duration) -> bool {
        self.last = Instant::now();
        self.calls += 1;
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
    /// All the calls that were made, those of the warm-up too.
    pub calls: f64,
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
            calls: logs.iter().map(|log| f64::from(log.calls)).sum(),
        }
    }
}

impl fmt::Display for Sample {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} {} {}", self.p50_us, self.p99_us, self.calls_per_s, self.calls)
    }
}

impl FromStr for Sample {
    type Err = Error;

    fn from_str(line: &str) -> Result<Self> {
        match Vec::from_iter(line.split(' ').map(str::parse))[..] {
            [Ok(p50_us), Ok(p99_us), Ok(calls_per_s), Ok(calls)] => {
                Ok(Self { p50_us, p99_us, calls_per_s, calls })
            }
            _ => Err(format!("expected four figures, not {line:?}").into()),
        }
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
