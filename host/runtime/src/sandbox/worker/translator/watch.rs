//! The host's side of a translation in a child, which it ends at the group's limits.

use std::{
    fs, io,
    time::{Duration, Instant},
};

use bytes::Bytes;
use farcall_wire::{Error, ErrorKind, Result, text::Size};

use super::{
    ROLE,
    child::{Job, Outcome},
};
use crate::{
    sandbox::{
        Earlier, MAX_WORLD, Reused, Source, Translation,
        worker::{
            Launcher,
            frame::{Announced, Bounds, Encoded},
            launcher::Pipes,
        },
    },
    tenant::groups::Group,
};

const DEFAULT_TIME: Duration = Duration::from_secs(600);
pub(super) const DEFAULT_MEMORY: u64 = 2 << 30;
const MAX_CODE: u64 = 1 << 30;
const MAX_FAILURE: u64 = 1 << 20;

const CHECK_INTERVAL: Duration = Duration::from_millis(20);
/// The limit is on processor time, so that a busy host fails nobody's code. A child that gets no
/// processor, or sleeps, is ended after this many times as long, and [`SLACK`] more.
const WALL_TIME_FACTOR: u32 = 6;
const SLACK: Duration = Duration::from_secs(60);

pub(super) async fn translate(
    launcher: &Launcher,
    group: &str,
    settings: &Group,
    source: Source,
    input: Bytes,
    earlier: Earlier,
) -> Result<Translation> {
    let job = Job {
        source,
        time: settings.compile_time.unwrap_or(DEFAULT_TIME),
        memory: settings.compile_memory.unwrap_or(DEFAULT_MEMORY),
    };
    let (child, mut pipes) =
        launcher.start(ROLE, group).await.map_err(|why| failed(source, &why.to_string()))?;
    let outcome = tokio::select! {
        outcome = exchange(&mut pipes, job, input, earlier) => outcome,
        excess = excess(child.pid, job, group) => Ok(Err(excess)),
    };
    match outcome {
        Ok(outcome) => {
            child.kill().await;
            outcome
        }
        Err(why) => Err(failed(source, "the compiler's process ended")
            .with_note(child.explain(&why).await)
            .with_help(format!(
                "if it is very large, raise `compile-memory` or `compile-time` for group `{group}` in the host's config file"
            ))),
    }
}

async fn exchange(
    pipes: &mut Pipes,
    job: Job,
    input: Bytes,
    Earlier { pack, room }: Earlier,
) -> io::Result<Result<Translation>> {
    Encoded::new(0, &job, input).send(&mut pipes.input).await?;
    Encoded::new(0, &room, pack).send(&mut pipes.input).await?;
    let mut parts: [(u64, Vec<u8>); 3] = Default::default();
    for (part, body) in
        parts.iter_mut().zip([MAX_WORLD as u64, MAX_CODE.min(job.memory), room as u64])
    {
        let announced = Announced::read(&mut pipes.output).await?;
        let bounds = Bounds { head: MAX_FAILURE, body };
        let frame = announced.rest::<Outcome>(&mut pipes.output, bounds).await?;
        if let Err(failure) = frame.head {
            return Ok(Err(failure.of_kinds(&[ErrorKind::Codebase, ErrorKind::TypeMismatch])));
        }
        *part = (frame.number, frame.body);
    }
    let [(_, world), (_, code), (count, pack)] = parts;
    Ok(Ok(Translation { world, code: code.into(), reused: Reused { count, pack: pack.into() } }))
}

/// Waits until the child has passed a limit.
async fn excess(pid: u32, Job { source, time, memory }: Job, group: &str) -> Error {
    let (started, wall_time) =
        (Instant::now(), time.saturating_mul(WALL_TIME_FACTOR).saturating_add(SLACK));
    let (what, key) = loop {
        tokio::time::sleep(CHECK_INTERVAL).await;
        if memory_of(pid).is_some_and(|used| used > memory) {
            break (format!("it took over {} of memory", Size(memory)), "compile-memory");
        }
        if time_of(pid).is_some_and(|used| used > time) {
            break (format!("it took over {time:?} of processor time"), "compile-time");
        }
        if started.elapsed() > wall_time {
            break (format!("it was not done after {wall_time:?}"), "compile-time");
        }
    };
    failed(source, &what).with_help(format!(
        "to allow more, the operator raises `{key}` for group `{group}` in the host's config file"
    ))
}

fn failed(source: Source, why: &str) -> Error {
    ErrorKind::Codebase.error(match source {
        Source::Component => format!("the component could not be compiled: {why}"),
        Source::Wit => format!("the WIT could not be read: {why}"),
    })
}

/// The process's resident memory, without the executable's own pages.
fn memory_of(pid: u32) -> Option<u64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let value = status.lines().find_map(|line| line.strip_prefix("RssAnon:"))?;
    Some(value.trim().strip_suffix(" kB")?.parse::<u64>().ok()? << 10)
}

/// The processor time of all of a process's threads. Linux reports it in hundredths of a second.
fn time_of(pid: u32) -> Option<Duration> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let user_and_system = stat.rsplit_once(") ")?.1.split(' ').skip(11).take(2);
    let ticks: Option<u64> = user_and_system.map(|ticks| ticks.parse::<u64>().ok()).sum();
    Some(Duration::from_millis(ticks? * 10))
}
