//! Why a guest stopped, in words for its caller.

use farcall_client::hosting::prelude::*;
use farcall_wire::{Error, ErrorKind, Reason, text::Size};
use wasmtime::{Trap, WasmBacktrace, component::ResourceTableError};
use wasmtime_wasi::I32Exit;

use super::{
    capability::{Capabilities, StateFailure, limit_error},
    guest::Guest,
    marshal::TooLarge,
    missing::MissingImport,
};
use crate::policy::Limits;

const FRAMES_LOGGED: usize = 16;
/// How the names of the functions start that lie between a Rust guest's panic and its trap.
const PANIC_FRAMES: [&str; 7] = [
    "abort",
    "__rustc::",
    "rust_",
    "core::panicking",
    "std::panicking",
    "std::process",
    "std::sys",
];

/// A guest's steps together took its `call-time`, and none of them took or gave anything.
#[derive(Debug)]
pub(super) struct RanToNoEnd;

impl std::fmt::Display for RanToNoEnd {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("the guest ran to no end")
    }
}

impl std::error::Error for RanToNoEnd {}

/// A `limit` or a `trap`, unless it was the call's transaction that failed.
pub(super) fn explain(trap: &wasmtime::Error, guest: &Guest, limits: &Limits) -> Error {
    let capabilities = &guest.capabilities;
    if let Some(backtrace) = trap.downcast_ref::<WasmBacktrace>() {
        log_backtrace(backtrace, capabilities);
    }
    let cause = trap.root_cause().to_string();
    let error = match trap.downcast_ref::<Error>() {
        Some(met) if met.was_met_in_call() => {
            return ErrorKind::Trap
                .error("the guest failed in a call of its own")
                .with_cause(met.clone());
        }
        // An import of the host's own, such as an alarm's, failed and has said why.
        Some(own)
            if own.kind() != ErrorKind::Limit && (own.help().is_some() || is_of_state(own)) =>
        {
            return own.clone();
        }
        _ if let Some(StateFailure(error)) = trap.downcast_ref() => return error.clone(),
        _ if trap.downcast_ref() == Some(&Trap::Interrupt) => out_of_time(limits),
        _ if trap.is::<RanToNoEnd>() => over_limit(
            format!(
                "ran for its call-time of {:?} and never waited, or with nobody waiting for it",
                limits.call_time
            ),
            "call-time",
        ),
        _ if guest.tasks.is_some()
            && matches!(trap.downcast_ref(), Some(ResourceTableError::Full)) =>
        {
            over_limit(
                "holds more tasks, streams and handles than its memory has room for".to_owned(),
                "memory",
            )
            .with_reason(Reason::OutOfMemory)
        }
        _ if trap.is::<TooLarge>() => over_limit(
            format!("made a message larger than its limit of {}", Size(limits.message as u64)),
            "message",
        ),
        _ if let Some(missing) = trap.downcast_ref::<MissingImport>() => missing.explain(),
        _ if let Some(limit) = limit_error(trap) => limit,
        _ if guest.call.ran_out => {
            over_limit(format!("ran out of its {} of memory", Size(limits.memory)), "memory")
                .with_reason(Reason::OutOfMemory)
        }
        // wasmtime gives this one no type of its own.
        _ if cause.ends_with("store handle limit exceeded") => too_many_resources(),
        _ if let Some(I32Exit(status)) = trap.downcast_ref() => {
            ErrorKind::Trap.error(format!("the guest exited with status {status}"))
        }
        _ if let Some(trap) = trap.downcast_ref::<Trap>() => ErrorKind::Trap.error(format!(
            "the guest trapped: {}",
            trap.to_string().trim_start_matches("wasm trap: ")
        )),
        _ => ErrorKind::Trap.error(format!("the guest trapped: {}", capabilities.redact(&cause))),
    };
    let said = capabilities.last_stderr().unwrap_or_default();
    let error = said.lines().fold(error, |error, line| error.with_note(format!("it said: {line}")));
    match capabilities.last_refusal() {
        Some(refusal) if error.help().is_none() => {
            let error = error.with_note(format!("before that, {refusal}"));
            refusal.help().into_iter().fold(error, Error::with_help)
        }
        _ => error,
    }
}

fn is_of_state(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Storage | ErrorKind::Overloaded | ErrorKind::Deadlock)
}

/// Only the service's owner reads this. A guest that has no names for its functions gets no line.
fn log_backtrace(backtrace: &WasmBacktrace, capabilities: &Capabilities) {
    let names = backtrace.frames().iter().filter_map(|frame| frame.func_name());
    let names = names.map(|name| format!("{:#}", rustc_demangle::demangle(name)));
    let is_runtime = |name: &String| PANIC_FRAMES.iter().any(|start| name.starts_with(start));
    let frames = Vec::from_iter(names.skip_while(is_runtime).take(FRAMES_LOGGED));
    if !frames.is_empty() {
        capabilities.report(&format!("backtrace: {}", frames.join(" ← ")));
    }
}

pub(crate) fn out_of_time(limits: &Limits) -> Error {
    over_limit(format!("ran for longer than its call-time of {:?}", limits.call_time), "call-time")
}

pub(super) fn too_many_resources() -> Error {
    over_limit("holds more resources than its memory has room for".to_owned(), "memory")
        .with_reason(Reason::OutOfMemory)
}

fn over_limit(what: String, key: &str) -> Error {
    ErrorKind::Limit
        .error(format!("the guest {what}"))
        .with_help(format!("to allow more, raise `{key}` under [limits] in the policy"))
}
