//! The capabilities that a worker cannot serve by itself, from both of their ends. State, secrets,
//! shared budgets and the log stay with the host.

use std::sync::Arc;

use bytes::Bytes;
use farcall_client::BoxFuture;
use farcall_wire::Result;
use tracing::level_filters::LevelFilter;

use super::{InstanceLog, Permissions, secrets, secrets::ConfigError};
use crate::tenant::logbook::{Log, LogRecord};

/// Settings and secrets by name, or why they cannot be read, in words for the guest.
type Config = Result<Vec<(String, String)>, String>;

/// The worker's end, for one instance. The state's methods are those of a transaction.
pub(crate) trait Relay: Send + Sync {
    /// Charges `bytes` more of memory, if there is room.
    fn reserve(&self, bytes: usize) -> BoxFuture<'_, bool>;

    /// Tells the host what has been used, if it has not been told lately. A crash would lose it.
    fn report_usage(&self) -> BoxFuture<'_, ()>;

    /// The setting or secret `key`, or all of them.
    fn config(&self, key: Option<String>) -> BoxFuture<'_, Config>;

    fn get(&self, bucket: &str, name: &str) -> BoxFuture<'_, Result<Option<Bytes>>>;

    fn set(&self, bucket: &str, name: &str, value: Option<Bytes>) -> BoxFuture<'_, Result<()>>;

    fn names(
        &self,
        bucket: &str,
        after: Option<&str>,
        limit: usize,
    ) -> BoxFuture<'_, Result<Vec<String>>>;
}

/// Where a service's lines go.
pub(crate) enum LogSink {
    Log(Log),
    /// A worker sends its host the lines up to this level.
    Host(LevelFilter, Box<dyn Fn(LogRecord<'_>) + Send + Sync>),
}

impl LogSink {
    /// The most verbose level that this process keeps. Its logbook has more than it may print.
    pub(crate) fn local_max_level() -> LevelFilter {
        LevelFilter::current().max(LevelFilter::INFO)
    }

    pub(super) fn max_level(&self) -> LevelFilter {
        if let Self::Host(max, _) = self { *max } else { Self::local_max_level() }
    }

    pub(super) fn write(&self, note: LogRecord<'_>) {
        match self {
            Self::Log(log) => log.write(note),
            Self::Host(_, send) => send(note),
        }
    }
}

impl From<Log> for LogSink {
    fn from(log: Log) -> Self {
        Self::Log(log)
    }
}

/// The host's end of a [`Relay`]. It cuts, escapes and rate-limits log lines, whatever the worker
/// did.
#[derive(Clone)]
pub(crate) struct RelayServer(pub(super) Arc<InstanceLog>);

impl RelayServer {
    pub(crate) fn new(permissions: &Arc<Permissions>) -> Self {
        Self(Arc::new(InstanceLog::new(permissions.clone())))
    }

    pub(crate) async fn config(&self, key: Option<String>) -> Config {
        let entries = secrets::read(&self.0, key).await;
        entries.map_err(|(ConfigError::Io(why) | ConfigError::Upstream(why))| why)
    }

    /// `text` without the secrets that were handed over.
    pub(crate) fn redact(&self, text: &str) -> String {
        self.0.redact(text)
    }

    pub(crate) fn log(&self, note: LogRecord<'_>) {
        self.0.relay(note);
    }
}
