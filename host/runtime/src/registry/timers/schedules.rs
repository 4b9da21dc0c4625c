//! Runs one schedule. A run is recorded before it begins, in a commit that only the owner of the
//! service's shard can make. So it begins at most once, on one host, whatever fails.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use farcall_client::{
    Call, Payload,
    hosting::{detached, json::write_result},
};
use farcall_expr::plain_call;
use farcall_wire::{Contract, ErrorKind, Function, Result, Type, stream, text::Escaped};

use super::{PAUSE, Target, Timers};
use crate::{
    base::{Mode, now_millis, sleep_until_millis},
    policy::Schedule,
    service::Service,
    state::{Run, Runs, Shard},
};

const MAX_SCHEDULES: usize = 32;
const MAX_OUTCOME: usize = 256;
const INTERRUPTED: &str = "unknown-outcome: its host stopped during the run";

/// Returns the texts to store, if each is a schedule that a service with this contract can run.
pub(in crate::registry) fn check(
    texts: &[String],
    contract: &Contract,
    mode: Mode,
) -> Result<Vec<String>> {
    if texts.len() > MAX_SCHEDULES {
        return Err(ErrorKind::Limit
            .error(format!("a service has at most {MAX_SCHEDULES} schedules"))
            .with_help("have one function do the work of several"));
    }
    if mode == Mode::PerKey && !texts.is_empty() {
        return Err(ErrorKind::TypeMismatch
            .error("a schedule names no key, so a per-key service cannot have one")
            .with_help(
                "have each key set an alarm, or schedule another service that calls this one",
            ));
    }
    let mut checked = Vec::new();
    for text in texts {
        let schedule: Schedule = text.parse()?;
        call_of(&schedule, contract)
            .map_err(|why| why.at(&format!("the schedule `{:.100}`", schedule.text)))?;
        checked.extend((!checked.contains(&schedule.text)).then_some(schedule.text));
    }
    Ok(checked)
}

fn call_of<'c>(schedule: &Schedule, contract: &'c Contract) -> Result<(&'c Function, Call)> {
    let (function, bytes) = plain_call(&schedule.expr, contract)?;
    if function.result().is_some_and(stream::is_in) {
        return Err(ErrorKind::TypeMismatch.error(format!(
            "`{}` returns a stream or a future, which nobody would read",
            function.signature()
        )));
    }
    let arguments = Payload { bytes: bytes.into(), references: Vec::new() };
    Ok((function, Call::new(function.signature().clone(), arguments)))
}

impl Timers {
    pub(super) async fn keep_running(self: Arc<Self>, target: Arc<Target>, text: String) {
        let Ok(schedule) = text.parse::<Schedule>().map(Arc::new) else { return };
        let mut moves = self.moves.subscribe();
        loop {
            moves.mark_unchanged();
            let run = self.clone().run_if_due(target.clone(), schedule.clone());
            // A run that has begun is recorded even if its schedule is removed meanwhile.
            match detached(Box::pin(run)).await {
                Ok(Some(next)) => sleep_until_millis(next).await,
                Ok(None) => _ = moves.changed().await,
                Err(error) => {
                    tracing::debug!("a schedule waits: {error}");
                    tokio::time::sleep(PAUSE).await;
                }
            }
        }
    }

    /// Returns when to look again, or `None` if the schedule is another host's to run.
    async fn run_if_due(
        self: Arc<Self>,
        target: Arc<Target>,
        schedule: Arc<Schedule>,
    ) -> Result<Option<u64>> {
        let _running = self.runs.read().await;
        let Some(_owned) = self.states.ownership.acquire(Shard::of(target.state, None)).await
        else {
            return Ok(None);
        };
        let after = |last| schedule.next(last, now_millis()).unwrap_or(u64::MAX);
        let due = {
            let _turn = self.reads.acquire().await;
            self.change_run(&target, &schedule, |run| {
                let run =
                    run.get_or_insert_with(|| Run { next: after(now_millis()), ..Run::default() });
                if run.began.is_some() {
                    run.outcome.get_or_insert_with(|| INTERRUPTED.to_owned());
                }
                run.next
            })
            .await?
        };
        if due > now_millis() {
            return Ok(Some(due));
        }
        let service = self.service(&target).await?;
        let (began, call_time) = (now_millis(), service.version().spec.policy.limits().call_time);
        // A host that takes over cannot tell whether the run goes on, so it waits until it must have ended.
        let longest = if self.states.is_shared() { 2 * call_time.as_millis() as u64 } else { 0 };
        let begun =
            Run { next: after(due).max(began + longest), began: Some(began), outcome: None };
        let is_first =
            |run: &mut Option<Run>| run.take_if(|it| it.next == due).map(|_| *run = Some(begun));
        if self.change_run(&target, &schedule, is_first).await?.is_none() {
            return Ok(Some(began));
        }
        let outcome = self.run(&service, &schedule, call_time).await;
        let ended = Run { next: after(due), began: Some(began), outcome: Some(outcome) };
        let next = ended.next;
        self.change_run(&target, &schedule, |run| *run = Some(ended)).await.map(|()| Some(next))
    }

    /// Makes the call, and says how it ended.
    async fn run(&self, service: &Arc<Service>, schedule: &Schedule, patience: Duration) -> String {
        let deadline = Instant::now() + patience;
        let mut failure = loop {
            match call(service, schedule, deadline).await {
                Ok(None) => return "ok".to_owned(),
                Ok(Some(err)) => break format!("err: {err}"),
                Err(error)
                    if error.kind() == ErrorKind::Overloaded && Instant::now() < deadline =>
                {
                    tokio::time::sleep(error.retry_after().unwrap_or(PAUSE)).await
                }
                Err(error) => break format!("{}: {}", error.kind(), error.message()),
            }
        };
        failure.truncate(failure.floor_char_boundary(MAX_OUTCOME));
        let spec = &service.version().spec;
        let line = format!("the schedule `{:.100}` ended with {failure}", schedule.text);
        self.tenants.log_of(&spec.name, &spec.group).warn(&Escaped(&line).to_string());
        failure
    }

    /// Edits the record of one schedule, and forgets those of schedules that the service no longer has.
    async fn change_run<T>(
        &self,
        target: &Target,
        schedule: &Schedule,
        change: impl FnOnce(&mut Option<Run>) -> T,
    ) -> Result<T> {
        let edit = |runs: &mut Runs| {
            let mut run = runs.remove(&schedule.text);
            let outcome = change(&mut run);
            runs.extend(run.map(|run| (schedule.text.clone(), run)));
            runs.retain(|text, _| target.schedules.lock().contains(text));
            outcome
        };
        self.states.change_runs(target.state, edit).await
    }
}

/// Returns the function's `err` as JSON, if it returned one.
async fn call(
    service: &Arc<Service>,
    schedule: &Schedule,
    deadline: Instant,
) -> Result<Option<String>> {
    let contract = service.load_contract().await?;
    let (function, mut call) = call_of(schedule, &contract)?;
    // It binds only while the call is queued, so a run is never left to go on unseen.
    call.deadline = Some(deadline);
    let result = service.serve(None, Box::new(call)).await?.result.bytes;
    let (Some(Type::Result(cases)), [1, err @ ..]) = (function.result(), &result[..]) else {
        return Ok(None);
    };
    let mut json = [0; MAX_OUTCOME];
    // A longer value is cut short.
    _ = write_result(err, cases[1].as_ref(), &mut |_| None, &mut json[..]);
    Ok(Some(String::from_utf8_lossy(&json).trim_end_matches('\0').to_owned()))
}
