//! The process's one exporter of traces, if the `OTEL_*` variables ask for one.

use std::sync::{Mutex, OnceLock};

use farcall_client::ClientOptions;
use farcall_telemetry::Traces;

static TRACES: OnceLock<Mutex<Option<Traces>>> = OnceLock::new();

/// Adds tracing to `options`. A wrong setting turns traces off, and does not stop the command.
pub(crate) fn intercept(options: &mut ClientOptions) {
    let start = || {
        Traces::from_env("farcall").unwrap_or_else(|error| {
            tracing::warn!("{}\n  help: {}", error.message(), error.help().unwrap_or_default());
            None
        })
    };
    if let Ok(traces) = TRACES.get_or_init(|| start().into()).lock() {
        traces.iter().for_each(|traces| traces.intercept(options));
    }
}

/// Sends the last spans.
pub(crate) fn finish() {
    drop(TRACES.get().and_then(|traces| traces.lock().ok()?.take()));
}
