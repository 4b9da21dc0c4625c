//! The capabilities that a worker cannot serve by itself, from both of their ends. State, secrets,
//! shared budgets and the log stay with the host.

use std::sync::Arc;

use bytes::Bytes;
use farcall_client::BoxFuture;
use farcall_wire::Result;
use tracing::level_filters::LevelFilter;
use wasmtime::{StoreContextMut, component::Linker};

use super::{Grants, HasCapabilities, Journal, secrets, secrets::ConfigError};
use crate::tenant::logbook::{Log, Note};

/// Settings and secrets by name, or why they cannot be read, in words for the guest.
type Config = Result<Vec<(String, String)>, String>;

/// The worker's end, for one instance. The state's methods are those of a transaction.
pub(crate) trait Relay: Send + Sync {
    /// Charges `bytes` more of memory, if there is room.
    fn reserve(&self, bytes: usize) -> BoxFuture<'_, bool>;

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
pub(crate) enum Outlet {
    Log(Log),
    /// From a worker, those up to a level.
    Host(LevelFilter, Box<dyn Fn(Note<'_>) + Send + Sync>),
}

impl Outlet {
    /// The most verbose level that this process keeps. Its logbook has more than it may print.
    pub(crate) fn most_here() -> LevelFilter {
        LevelFilter::current().max(LevelFilter::INFO)
    }

    pub(super) fn most(&self) -> LevelFilter {
        if let Self::Host(most, _) = self { *most } else { Self::most_here() }
    }

    pub(super) fn write(&self, note: Note<'_>) {
        match self {
            Self::Log(log) => log.write(note),
            Self::Host(_, send) => send(note),
        }
    }
}

impl From<Log> for Outlet {
    fn from(log: Log) -> Self {
        Self::Log(log)
    }
}

/// Shadows wasi:config.
pub(crate) fn link_relayed<T: HasCapabilities>(linker: &mut Linker<T>) -> wasmtime::Result<()> {
    for name in secrets::INTERFACES {
        let mut place = linker.instance(name)?;
        place.func_wrap_async("get", |store, (key,): (String,)| {
            Box::new(async move {
                let found = config(store, Some(key)).await?;
                Ok((found.map(|mut entries| entries.pop().map(|(_, value)| value)),))
            })
        })?;
        place.func_wrap_async("get-all", |store, ()| {
            Box::new(async move { Ok((config(store, None).await?,)) })
        })?;
    }
    Ok(())
}

async fn config<T: HasCapabilities>(
    mut store: StoreContextMut<'_, T>,
    key: Option<String>,
) -> wasmtime::Result<Result<Vec<(String, String)>, ConfigError>> {
    let Some(relay) = store.data().relay().cloned() else { wasmtime::bail!("there is no host") };
    let entries = relay.config(key).await;
    let journal = &store.data_mut().capabilities().journal;
    for (name, value) in entries.iter().flatten() {
        if journal.policy().secrets().contains_key(name) {
            journal.hide(value);
        }
    }
    Ok(entries.map_err(ConfigError::Io))
}

/// The host's end. What it logs is cut, escaped and rate-limited here, whatever the worker did.
pub(crate) struct Agent(Arc<Journal>);

impl Agent {
    pub(crate) fn new(grants: &Arc<Grants>) -> Self {
        Self(Arc::new(Journal::new(grants.clone())))
    }

    pub(crate) async fn config(&self, key: Option<String>) -> Config {
        let entries = match key {
            Some(key) => {
                let value = secrets::get(&self.0, &key).await;
                value.map(|value| Vec::from_iter(value.map(|value| (key, value))))
            }
            None => secrets::get_all(&self.0).await,
        };
        entries.map_err(|(ConfigError::Io(why) | ConfigError::Upstream(why))| why)
    }

    /// `text` without the secrets that were handed over.
    pub(crate) fn redact(&self, text: &str) -> String {
        self.0.redact(text)
    }

    pub(crate) fn log(&self, note: Note<'_>) {
        self.0.relay(note);
    }
}
