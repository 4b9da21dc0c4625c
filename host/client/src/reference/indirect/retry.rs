//! Retries for a stub that was found by name. A call is repeated only if it has not run, or has an
//! idempotency key.

use std::{
    sync::{Arc, atomic::Ordering::SeqCst},
    time::{Duration, Instant},
};

use farcall_wire::{Error, ErrorKind, Ran, Reason, Result};

use super::Indirect;
use crate::{Call, Reference, Reply, backoff::Backoff};

impl Indirect {
    /// Tries until `call` has an outcome that stands. `first` is an attempt that has been made.
    pub(super) async fn call_with_retries(
        self: Arc<Self>,
        call: Call,
        mut first: Option<(Reference, Result<Reply>)>,
        retry_for: Duration,
    ) -> Result<Reply> {
        // Only a stub that has reached its object waits for a host to come back.
        let has_reached =
            first.is_some() || self.found.lock().is_some() || self.in_line.load(SeqCst) > 0;
        let retry_for = if has_reached { retry_for } else { Duration::ZERO };
        let mut outage: Option<(Instant, Backoff, Error)> = None;
        let (mut missing, mut detours) = (None, 0);
        loop {
            let (tried, outcome) = match first.take() {
                Some((tried, outcome)) => (Some(tried), outcome),
                None => self.call_once(call.clone()).await,
            };
            let error = match outcome {
                Ok(mut reply) => {
                    if let (Some(owner), Some(home)) = (reply.hint.take(), tried) {
                        self.follow_hint(home, &owner, &call);
                    }
                    return Ok(reply);
                }
                Err(error) => error,
            };
            match (error.kind(), &tried) {
                (_, Some(tried))
                    if error.reason() == Some(Reason::NotRun)
                        && self.detour(tried, detours + 1, &call) =>
                {
                    detours += 1;
                    continue;
                }
                // The name may stand for a new object by now, so look once more.
                (ErrorKind::NoSuchObject, Some(tried)) if missing.is_none() => {
                    self.forget(tried);
                    missing = Some(error);
                    continue;
                }
                (ErrorKind::Unreachable, _) => {}
                (ErrorKind::UnknownOutcome, Some(tried)) if call.idempotency_key.is_some() => {
                    return Box::pin(repeat(tried.clone(), call, error, retry_for)).await;
                }
                // A host that has just come back may not have bound its names yet.
                (ErrorKind::NotBound, None) if outage.is_some() => {}
                (ErrorKind::NotBound, None) => return Err(missing.unwrap_or(error)),
                _ => return Err(error),
            }
            let (since, backoff, first) =
                outage.get_or_insert_with(|| (Instant::now(), Backoff::default(), error.clone()));
            if since.elapsed() >= retry_for {
                return Err(match first.message() == error.message() {
                    true => error,
                    false => error.with_note(format!("at the first try: {}", first.message())),
                });
            }
            tokio::time::sleep(backoff.next_delay()).await;
        }
    }
}

/// Repeats a call that may have run. Its key makes that safe, but only with the very same object.
async fn repeat(
    mut target: Reference,
    call: Call,
    first: Error,
    retry_for: Duration,
) -> Result<Reply> {
    let (since, mut backoff) = (Instant::now(), Backoff::default());
    while since.elapsed() < retry_for {
        tokio::time::sleep(backoff.next_delay()).await;
        match target.clone().route(call.clone()).await {
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::Unreachable | ErrorKind::UnknownOutcome | ErrorKind::Overloaded
                ) => {}
            Err(error) if error.reason() == Some(Reason::NotRun) => {
                target = target.elsewhere(1).unwrap_or(target)
            }
            // A repeat that did not run, or was undone, says nothing about the first attempt.
            Err(error) if error.ran() == Ran::No || error.kind() == ErrorKind::Storage => {
                return Err(first.with_cause(error));
            }
            outcome => return outcome,
        }
    }
    Err(first.with_help("it may have run; repeat it with the same idempotency key"))
}
