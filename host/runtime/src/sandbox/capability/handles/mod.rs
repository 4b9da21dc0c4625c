//! What a guest can make the host hold. No handle buffers much more than one chunk, so each counts
//! as one chunk against the `memory` limit. `writes.rs` charges for larger writes.

/// Shadows a setter of a request, so that it takes no long word.
macro_rules! bounded {
    ($http:ident, $name:literal, $setter:ident($value:ident: $type:ty), $holds_word:pat => $word:ident) => {
        $http.func_wrap($name, |mut store, (request, $value): (_, $type)| {
            if matches!(&$value, $holds_word if $word.len() > MAX_WORD) {
                return Ok((Err(()),));
            }
            Ok((store.data_mut().capabilities().http_view().$setter(request, $value)?,))
        })
    };
}

mod concurrent;
mod writes;

use std::sync::Arc;

use farcall_wire::{
    Error, ErrorKind, Reason,
    protocol::{Budget, Charge},
    text::Size,
};
use futures_util::FutureExt as _;
use wasmtime::component::{Linker, ResourceTableError};
use wasmtime_wasi::WasiCtxBuilder;
use wasmtime_wasi_http::{
    WasiHttpCtx,
    p2::bindings::http::types::{HostOutgoingRequest as _, Method, Scheme},
};

pub(super) use self::concurrent::hold_until;
use super::{Capabilities, HasCapabilities, is_concurrent, reopen};
use crate::tenant::groups::Account;

/// The most that a stream takes or gives at once. wasmtime's files and sockets use the same.
pub(super) const CHUNK: usize = 64 << 10;

/// Enough for a guest whose memory is full to print why it fails.
const MIN_HANDLES: usize = 16;

/// Counting handles takes time in proportion to their number.
const MAX_HANDLES: usize = 16_384;

const MAX_HEADERS: usize = 32 << 10;
const MAX_WORD: usize = 1024;

/// Random bytes are made without yielding.
const MAX_RANDOM_BYTES: u64 = 4 << 20;

/// Shadows the functions in which wasmtime would keep whatever a guest passes.
pub(super) fn link<T: HasCapabilities>(linker: &mut Linker<T>) -> wasmtime::Result<()> {
    writes::link(linker)?;

    for (interface, function) in [
        ("wasi:random/random", "get-random-bytes"),
        ("wasi:random/insecure", "get-insecure-random-bytes"),
    ] {
        reopen(linker, interface)?
            .func_wrap(function, |_, (count,)| Ok((random_bytes(count)?,)))?;
    }

    let mut http = reopen(linker, "wasi:http/types")?;
    bounded!(http, "[method]outgoing-request.set-method",
        set_method(method: Method), Method::Other(word) => word)?;
    bounded!(http, "[method]outgoing-request.set-scheme",
        set_scheme(scheme: Option<Scheme>), Some(Scheme::Other(word)) => word)?;
    bounded!(http, "[method]outgoing-request.set-authority",
        set_authority(authority: Option<String>), Some(word) => word)?;
    if is_concurrent(linker) { concurrent::link(linker) } else { Ok(()) }
}

pub(super) fn bound(wasi: &mut WasiCtxBuilder, http: &mut WasiHttpCtx) {
    wasi.max_random_size(MAX_RANDOM_BYTES);
    http.set_field_size_limit(MAX_HEADERS);
}

impl Capabilities {
    /// The account of the instance's group.
    pub(crate) fn account(&self) -> &Arc<Account> {
        self.log.account()
    }

    /// Has large writes charged to `memory` for as long as a stream holds them.
    pub(crate) fn charge_buffers_to(&mut self, memory: &Budget) {
        self.buffers = Some(memory.clone());
    }

    /// Lets handles take `bytes` in all: what the instance's memories and tables have left of its
    /// limit. Past that, making one more traps.
    pub(crate) fn set_handle_budget(&mut self, bytes: u64) {
        let handles = usize::try_from(bytes / CHUNK as u64).unwrap_or(usize::MAX);
        self.table.set_max_capacity(handles.clamp(MIN_HANDLES, MAX_HANDLES));
    }

    /// Makes `charge` that of the handles past those that every instance may hold. If the group's
    /// memory has no room for them, this returns false, and making one more traps.
    pub(crate) fn charge_handles(&mut self, charge: &mut Option<Charge>) -> bool {
        let handles = self.table.iter_mut().count();
        let bytes = handles.saturating_sub(MIN_HANDLES) * CHUNK;
        if bytes == 0 {
            *charge = None;
            return true;
        }
        let account = self.account();
        let charge = charge.get_or_insert_with(|| account.memory.open());
        charge.shrink_to(bytes);
        let more = bytes - charge.bytes();
        // Nothing can wait here, so the guest goes on while an idle instance stops for it.
        let fits = more == 0 || account.grow_memory(charge, more).now_or_never().unwrap_or(true);
        if !fits {
            _ = charge.grow(account.memory.limit().saturating_sub(account.memory.used()).min(more));
            self.table.set_max_capacity(handles);
        }
        fits
    }

    /// What the handles that are open now count for.
    pub(crate) fn handle_bytes(&mut self) -> u64 {
        (self.table.iter_mut().count() * CHUNK) as u64
    }

    pub(super) fn count<Kind: 'static>(&mut self) -> usize {
        self.table.iter_mut().filter(|handle| handle.is::<Kind>()).count()
    }
}

/// The `limit` error that `trap` stands for, if a bound on handles, writes or randomness caused it.
pub(crate) fn limit_error(trap: &wasmtime::Error) -> Option<Error> {
    if let Some(ResourceTableError::Full) = trap.downcast_ref() {
        let each = Size(CHUNK as u64);
        let error = ErrorKind::Limit
            .error("the guest holds more WASI handles than its memory limit has room for")
            .with_note(format!("each counts as {each}, and {MAX_HANDLES} is the most at any limit"))
            .with_reason(Reason::OutOfMemory)
            .with_help("drop the handles that it is done with, or raise `memory` under [limits]");
        return Some(error);
    }
    trap.downcast_ref::<Error>().filter(|error| error.kind() == ErrorKind::Limit).cloned()
}

/// wasmtime's own bound would pass for a bug in the guest.
fn random_bytes(count: u64) -> wasmtime::Result<Vec<u8>> {
    if count > MAX_RANDOM_BYTES {
        let error = ErrorKind::Limit
            .error(format!("the guest asked for {} of random bytes at once", Size(count)))
            .with_help(format!("ask for {} at most", Size(MAX_RANDOM_BYTES)));
        return Err(error.into());
    }
    let mut bytes = vec![0; count as usize];
    getrandom::fill(&mut bytes).map_err(wasmtime::Error::msg)?;
    Ok(bytes)
}
