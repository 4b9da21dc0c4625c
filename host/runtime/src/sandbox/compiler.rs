//! From trusted bytes to machine code, once for each component of a group.

use std::{
    collections::HashMap,
    path::PathBuf,
    sync::{Arc, Weak},
};

use bytes::Bytes;
use farcall_bindgen::World;
use farcall_wire::{Digest, Error, ErrorKind, Reader, Result};
use parking_lot::Mutex;

use super::{
    Source, Translation, cache::CacheEntry, machine_code::MachineCode, worker::Translator,
};
use crate::{
    base::{GroupName, files::blocking},
    codebase::Trusted,
};

/// A world up to this size, encoded, is linked in about the time that a call may run unasked.
const SMALL_WORLD: usize = 128 << 10;

/// A component that is valid, has only types that can be carried, and is ready to link.
pub(crate) struct Compiled {
    pub(super) code: MachineCode,
    pub(crate) world: World,
    pub(crate) digest: Digest,
    is_small: bool,
}

/// Remembers compiled code in memory while it is used, and on disk if it has a folder.
pub(crate) struct Compiler {
    folder: Option<PathBuf>,
    translator: Translator,
    known: Mutex<HashMap<(GroupName, Digest), Arc<Known>>>,
}

/// Locked while its code is being loaded or compiled.
type Known = tokio::sync::Mutex<Weak<Compiled>>;

impl Compiler {
    pub(crate) fn new(folder: Option<PathBuf>, translator: Translator) -> Self {
        Self { folder, translator, known: Mutex::default() }
    }

    /// The component with `digest`. `code` is awaited only if it has to be compiled.
    pub(crate) async fn get(
        &self,
        group: &GroupName,
        digest: Digest,
        code: impl Future<Output = Result<Trusted>>,
    ) -> Result<Arc<Compiled>> {
        let known = self.known(group, digest);
        let mut known = known.lock().await;
        if let Some(compiled) = known.upgrade() {
            return Ok(compiled);
        }
        let entry = || self.folder.as_ref().map(|folder| CacheEntry::new(folder, group, digest));
        let (stored, runs_here) = (entry(), !self.translator.settings(group).process);
        let cached = blocking(move || {
            let (code, world) = stored?.load()?;
            if runs_here {
                code.mapped().ok()?;
            }
            Compiled::assemble(code, &world, digest).ok()
        });
        let compiled = match cached.await {
            Some(compiled) => compiled,
            None => self.compile(group, code, entry()).await?,
        };
        *known = Arc::downgrade(&compiled);
        Ok(compiled)
    }

    /// Compiles `code` on the account of `group`, and keeps it nowhere.
    pub(crate) async fn once(&self, group: &GroupName, code: Trusted) -> Result<Arc<Compiled>> {
        self.compile(group, async { Ok(code) }, None).await
    }

    /// The world in WIT that `group` supplied.
    pub(crate) async fn read_wit(&self, group: &GroupName, wit: &str) -> Result<World> {
        let turn = self.translator.turn(group).await?;
        let read = turn.translate(Source::Wit, Bytes::copy_from_slice(wit.as_bytes())).await?;
        blocking(move || decode(&read.world)).await
    }

    async fn compile(
        &self,
        group: &GroupName,
        code: impl Future<Output = Result<Trusted>>,
        entry: Option<CacheEntry>,
    ) -> Result<Arc<Compiled>> {
        // The turn comes first, so that those who wait for one need not hold their code.
        let turn = self.translator.turn(group).await?;
        let code = code.await?;
        let translation = turn.translate(Source::Component, code.bytes().clone()).await?;
        let digest = code.digest();
        tracing::info!("compiled {digest}");
        blocking(move || {
            let stored = entry.map(|entry| entry.store(&translation)).transpose();
            let stored = stored.unwrap_or_else(|error| {
                tracing::warn!("compiled code could not be kept for the next start: {error}");
                None
            });
            let code = stored.unwrap_or_else(|| MachineCode::from_bytes(translation.code));
            Compiled::assemble(code, &translation.world, digest)
        })
        .await
    }

    fn known(&self, group: &GroupName, digest: Digest) -> Arc<Known> {
        let mut known = self.known.lock();
        if known.len() == known.capacity() {
            known.retain(|_, entry| {
                Arc::strong_count(entry) > 1
                    || entry.try_lock().is_ok_and(|code| code.strong_count() > 0)
            });
        }
        known.entry((group.clone(), digest)).or_default().clone()
    }
}

impl Compiled {
    /// Rebuilds, in a worker, the component that its host sent.
    pub(crate) fn received(translation: Translation, digest: Digest) -> Result<Arc<Self>> {
        Self::assemble(MachineCode::from_bytes(translation.code), &translation.world, digest)
    }

    /// The machine code to send to a worker. This blocks.
    pub(crate) fn machine_code(&self) -> Result<Bytes> {
        self.code.bytes().map_err(unloadable)
    }

    /// Whether it can be linked on a thread that serves calls.
    pub(crate) fn is_quick_to_link(&self, for_one_call: bool) -> bool {
        self.is_small && self.code.is_mapped(for_one_call)
    }

    fn assemble(code: MachineCode, world: &[u8], digest: Digest) -> Result<Arc<Self>> {
        let is_small = world.len() <= SMALL_WORLD;
        Ok(Arc::new(Self { code, world: decode(world)?, digest, is_small }))
    }
}

fn decode(world: &[u8]) -> Result<World> {
    World::read(&mut Reader::new(world))
        .map_err(|why| ErrorKind::Codebase.error(format!("its types cannot be read: {why}")))
}

pub(super) fn unloadable(cause: wasmtime::Error) -> Error {
    ErrorKind::Codebase
        .error("the compiled code could not be loaded")
        .with_note(format!("{cause:#}"))
}
