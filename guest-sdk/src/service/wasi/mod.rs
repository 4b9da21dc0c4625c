//! The real host, reached through imports alone, so both WebAssembly targets behave alike.
//!
//! The host's WIT is in this crate's `wit/deps`, since `cargo package` takes nothing outside it.

#[cfg(feature = "async")]
mod concurrent;
mod fs;
mod http;
mod state;

use wasip2::io::streams::{InputStream, OutputStream, StreamError};

pub(super) use bindings::farcall::{alarms::alarms, host::context};
use bindings::wasi::config::store;
use bindings::wasi::logging::logging::{self, Level};
#[cfg(feature = "async")]
pub(super) use concurrent::{send_async, sleep};
pub(super) use fs::{Folder, folders, list, read, write};
pub(super) use http::send;
pub(super) use state::Bucket;

mod bindings {
    wit_bindgen::generate!({ generate_all });
}

/// The linker takes an object file only for a symbol in it, and the imports' types have none.
pub(super) fn link_import_types() {
    std::hint::black_box(bindings::__link_custom_section_describing_imports as fn());
}

pub(super) fn setting(key: &str) -> Option<String> {
    store::get(key).unwrap_or_else(|error| panic!("cannot read the setting {key}: {error}"))
}

pub(super) fn settings() -> Vec<(String, String)> {
    store::get_all().unwrap_or_else(|error| panic!("cannot read the settings: {error}"))
}

pub(super) fn log(level: log::Level, context: &str, message: &str) {
    let level = match level {
        log::Level::Error => Level::Error,
        log::Level::Warn => Level::Warn,
        log::Level::Info => Level::Info,
        log::Level::Debug => Level::Debug,
        log::Level::Trace => Level::Trace,
    };
    logging::log(level, context, message);
}

fn read_all(stream: InputStream) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    loop {
        match stream.blocking_read(64 << 10) {
            Ok(chunk) => bytes.extend(chunk),
            Err(StreamError::Closed) => return Ok(bytes),
            Err(error) => return Err(describe(error)),
        }
    }
}

fn write_all(stream: OutputStream, bytes: &[u8]) -> Result<(), String> {
    // WASI allows at most this much in one blocking write.
    bytes
        .chunks(4096)
        .try_for_each(|chunk| stream.blocking_write_and_flush(chunk).map_err(describe))
}

fn describe(error: StreamError) -> String {
    match error {
        StreamError::Closed => "the stream was closed".into(),
        StreamError::LastOperationFailed(error) => error.to_debug_string(),
    }
}
