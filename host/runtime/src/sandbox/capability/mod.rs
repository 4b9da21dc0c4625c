//! What a guest can reach. All of WASI 0.2 and 0.3 links for every guest; what its policy does not grant
//! fails when it is used, as WASI's own error, and the log gives the line that would grant it.
//!
//! wasmtime's WASI does the work. Each capability shadows only the functions that it must check.
//! `wasi:config`, `wasi:logging` and `wasi:keyvalue` are linked by hand: components import several
//! drafts of each, and secrets and transactions need the host's own code.

mod dirs;
mod env;
mod foreground;
mod handles;
mod http;
mod imports;
mod log;
mod output;
mod redact;
mod relay;
mod secrets;
mod state;
mod tcp;
mod timezone;

#[cfg(test)]
mod tests;

use std::{
    collections::BTreeMap,
    sync::{Arc, OnceLock},
};

use farcall_wire::{Error, Result, protocol::Budget};
use wasmtime::{
    StoreContextMut,
    component::{Linker, LinkerInstance, ResourceTable},
};
use wasmtime_wasi::{WasiCtx, WasiCtxView, WasiView};
use wasmtime_wasi_http::{WasiHttpCtx, WasiHttpCtxView, WasiHttpView};

use self::log::{InstanceLog, ServiceLog};
pub(crate) use self::{
    handles::limit_error,
    http::OpenResponse,
    imports::{linked_name, needs_concurrency, provides, suggest_policy},
    relay::{LogSink, Relay, RelayServer},
    state::{StateFailure, link_paired_get_many, wants_paired_get_many},
};
use crate::{
    base::meter::Meter,
    net::{Dialer, Network},
    policy::Policy,
    state::Transaction,
    tenant::{groups::Account, secrets::ReadSecret},
};

/// The version under which wasmtime links WASI. A function under any other would shadow nothing.
const WASI_VERSION: &str = "0.2.12";
const CONCURRENT_VERSION: &str = "0.3.0";

/// What one service was granted. All of its instances share it.
pub(crate) struct Permissions {
    /// The account of the service's group.
    pub(in crate::sandbox) account: Arc<Account>,
    pub(in crate::sandbox) meter: Arc<Meter>,
    policy: Policy,
    settings: BTreeMap<String, String>,
    dialer: Dialer,
    /// Reads stored secrets. It is `None` in a process that has no store.
    stored_secrets: Option<ReadSecret>,
    log: ServiceLog,
    foreground: OnceLock<foreground::Foreground>,
    connections: Arc<http::Pool>,
}

impl Permissions {
    /// Touches no file, so a service whose folder has gone can still be loaded and unbound.
    pub(crate) fn new(
        log: impl Into<LogSink>,
        policy: &Policy,
        settings: &BTreeMap<String, String>,
        network: Arc<Network>,
        account: Arc<Account>,
        meter: Arc<Meter>,
        stored_secrets: Option<ReadSecret>,
    ) -> Result<Arc<Self>> {
        secrets::check_names(policy, settings)?;
        Ok(Arc::new(Self {
            policy: policy.clone(),
            settings: settings.clone(),
            dialer: Dialer::new(network).within(account.lookups.clone()),
            account,
            meter,
            stored_secrets,
            log: ServiceLog::new(log.into()),
            foreground: OnceLock::new(),
            connections: Arc::default(),
        }))
    }

    /// Fails if a folder or a secret is missing. It opens each of them, so it blocks.
    pub(crate) fn check(&self) -> Result<()> {
        dirs::check(&self.policy)?;
        secrets::check(&self.policy)
    }
}

/// One instance's side of WASI.
pub(crate) struct Capabilities {
    log: Arc<InstanceLog>,
    table: ResourceTable,
    wasi: WasiCtx,
    http: WasiHttpCtx,
    requests: http::Requests,
    folders: dirs::Folders,
    resolved: Arc<tcp::Resolved>,
    sockets: tcp::Sockets,
    /// The budget for large writes that a stream has yet to pass on.
    buffers: Option<Budget>,
    buckets: state::Buckets,
}

impl Capabilities {
    /// Does no I/O: folders are opened, and secrets read, when the guest asks for them.
    pub(crate) fn new(permissions: &Arc<Permissions>) -> Result<Self> {
        let log = Arc::new(InstanceLog::new(permissions.clone()));
        let mut wasi = WasiCtx::builder();
        env::grant(&mut wasi, &permissions.policy);
        output::grant(&mut wasi, &log);
        foreground::grant(&mut wasi, permissions);
        let resolved = tcp::grant(&mut wasi, &log);
        let mut http = WasiHttpCtx::new();
        handles::bound(&mut wasi, &mut http);
        let mut capabilities = Self {
            table: ResourceTable::new(),
            wasi: wasi.build(),
            http,
            requests: http::Requests::new(log.clone(), permissions.connections.clone()),
            folders: dirs::Folders::default(),
            resolved,
            sockets: tcp::Sockets::default(),
            buffers: None,
            buckets: state::Buckets::default(),
            log,
        };
        capabilities.set_handle_budget(permissions.policy.limits().memory);
        Ok(capabilities)
    }

    /// The last few lines that this call wrote to stderr or logged as errors, escaped and redacted.
    pub(crate) fn last_stderr(&self) -> Option<String> {
        self.log.last_stderr()
    }

    /// The last thing that this call was denied, with the policy line that would allow it.
    pub(crate) fn last_refusal(&self) -> Option<Error> {
        self.log.last_refusal()
    }

    /// Logs any unfinished line and forgets the call, so that the next caller learns nothing of
    /// it. Read [`Self::last_stderr`] and [`Self::last_refusal`] first.
    pub(crate) fn end_call(&mut self) {
        self.log.end_call();
        self.folders.forget_closed();
    }

    /// Where calls run at once, each step may be another caller's. A line may be written over
    /// several, so it is finished only when a call `has_returned`.
    pub(crate) fn end_step(&mut self, has_returned: bool) {
        if has_returned { self.end_call() } else { self.log.forget_step() }
    }

    /// Redacts as [`Self::redact`] does, from outside the instance.
    pub(crate) fn redactor(&self) -> RelayServer {
        RelayServer(self.log.clone())
    }

    /// Adds a warning to the service's log.
    pub(crate) fn report(&self, what: &str) {
        self.log.report(what, None);
    }

    /// `text`, with each secret that this instance has read replaced by `[secret]`.
    pub(crate) fn redact(&self, text: &str) -> String {
        self.log.redact(text)
    }

    pub(crate) fn wasi_view(&mut self) -> WasiCtxView<'_> {
        WasiCtxView { ctx: &mut self.wasi, table: &mut self.table }
    }

    pub(crate) fn http_view(&mut self) -> WasiHttpCtxView<'_> {
        WasiHttpCtxView { ctx: &mut self.http, table: &mut self.table, hooks: &mut self.requests }
    }
}

/// A store's data. Implement this, then name the type in [`wasi_views`].
pub(crate) trait HasCapabilities: Send + Sized + 'static {
    fn capabilities(&mut self) -> &mut Capabilities;

    /// The transaction of the call that is running.
    fn transaction(&self) -> Option<Arc<Transaction>> {
        None
    }

    /// Has the next HTTP request join the trace of the call that makes it, where calls run at once.
    fn join_trace(_: StoreContextMut<'_, Self>) {}

    /// In a worker, the way to the host.
    fn relay(&self) -> Option<&Arc<dyn Relay>> {
        None
    }
}

/// Implements wasmtime's view traits for a type that has [`HasCapabilities`].
macro_rules! wasi_views {
    ($data:ty) => {
        impl ::wasmtime_wasi::WasiView for $data {
            fn ctx(&mut self) -> ::wasmtime_wasi::WasiCtxView<'_> {
                $crate::sandbox::capability::HasCapabilities::capabilities(self).wasi_view()
            }
        }

        impl ::wasmtime_wasi_http::WasiHttpView for $data {
            fn http(&mut self) -> ::wasmtime_wasi_http::WasiHttpCtxView<'_> {
                $crate::sandbox::capability::HasCapabilities::capabilities(self).http_view()
            }
        }
    };
}
pub(crate) use wasi_views;

/// Defines every import that [`provides`] names. It leaves shadowing switched on.
pub(crate) fn link<T>(linker: &mut Linker<T>) -> wasmtime::Result<()>
where
    T: HasCapabilities + WasiView + WasiHttpView,
{
    linker.allow_shadowing(true);
    wasmtime_wasi::p2::add_to_linker_async(linker)?;
    if is_concurrent(linker) {
        wasmtime_wasi::p3::add_to_linker(linker)?;
        wasmtime_wasi_http::p3::add_to_linker(linker)?;
    }
    dirs::link(linker)?;
    wasmtime_wasi_http::p2::add_only_http_to_linker_async(linker)?;
    http::link(linker)?;
    tcp::link(linker)?;
    timezone::link(linker)?;
    secrets::link(linker)?;
    state::link(linker)?;
    output::link(linker)?;
    handles::link(linker)
}

/// Reopens one of wasmtime's interfaces, to shadow some of its functions.
fn reopen<'a, T>(linker: &'a mut Linker<T>, name: &str) -> wasmtime::Result<LinkerInstance<'a, T>> {
    linker.instance(&format!("{name}@{WASI_VERSION}"))
}

/// As [`reopen`], for WASI 0.3.
fn reopen_concurrent<'a, T>(
    linker: &'a mut Linker<T>,
    name: &str,
) -> wasmtime::Result<LinkerInstance<'a, T>> {
    linker.instance(&format!("{name}@{CONCURRENT_VERSION}"))
}

/// Whether `linker` is for the engine that has WASI 0.3.
fn is_concurrent<T>(linker: &Linker<T>) -> bool {
    linker.engine().get_concurrency_support()
}
