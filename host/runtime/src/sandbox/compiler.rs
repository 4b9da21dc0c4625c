//! From trusted bytes to machine code, once for each component of a group.

use std::{
    collections::HashMap,
    path::PathBuf,
    sync::{Arc, Weak},
};

use bytes::Bytes;
use farcall_bindgen::World;
use farcall_wire::{Digest, Error, ErrorKind, Reader, Result, check_types_size, protocol::Charge};
use parking_lot::Mutex;
use wasmtime::component::Component;

use super::{
    Source, Translation,
    cache::{CacheEntry, PackFile},
    machine_code::MachineCode,
    worker::Translator,
};
use crate::{
    base::{GroupName, files::blocking},
    codebase::Trusted,
    tenant::groups::{Account, Resource},
};

/// A world up to this size, encoded, is linked in about the time that a call may run unasked.
const SMALL_WORLD: usize = 128 << 10;
/// The mappings of one copy of machine code, whose sections differ in their protection.
const CODE_MAPPINGS: usize = 4;

/// A component that is valid, has only types that can be carried, and is ready to link.
pub(crate) struct Compiled {
    pub(super) code: MachineCode,
    pub(crate) world: World,
    pub(crate) digest: Digest,
    is_small: bool,
    /// What it takes of its group's budgets. A worker's copy is charged by the host.
    charges: Mutex<Vec<Charge>>,
    /// What the copy for the pooling engine takes, once there is one.
    slot_charges: Mutex<Option<[Charge; 3]>>,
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
            let compiled = Compiled::assemble(code, &world, digest).ok()?;
            (!runs_here || compiled.code.mapped().is_ok()).then_some(compiled)
        });
        let compiled = match cached.await {
            Some(compiled) => {
                let size = self.account(group).try_take(Resource::Compiled, compiled.code.size)?;
                self.charge(group, compiled, size).await?
            }
            None => self.compile(group, code, entry()).await?,
        };
        *known = Arc::downgrade(&compiled);
        Ok(compiled)
    }

    /// Compiles `code` on the account of `group`, and keeps it nowhere.
    pub(crate) async fn once(&self, group: &GroupName, code: Trusted) -> Result<Arc<Compiled>> {
        let compiled = self.compile(group, async { Ok(code) }, None).await?;
        check_world_size(&compiled.world).map(|()| compiled)
    }

    /// Removes what has been compiled for `group` from the disk.
    pub(crate) async fn forget(&self, group: &GroupName) {
        self.known.lock().retain(|(own, _), _| own != group);
        let (Some(folder), group) = (self.folder.clone(), group.clone()) else { return };
        blocking(move || CacheEntry::remove_group(&folder, &group)).await;
    }

    /// The world in WIT that `group` supplied.
    pub(crate) async fn read_wit(&self, group: &GroupName, wit: &str) -> Result<World> {
        let turn = self.translator.turn(group).await?;
        let read =
            turn.translate(Source::Wit, Bytes::copy_from_slice(wit.as_bytes()), None).await?;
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
        let pack = match self.folder.clone().filter(|_| entry.is_some()) {
            Some(folder) => {
                let (group, bytes) = (group.clone(), code.bytes().clone());
                blocking(move || PackFile::new(&folder, &group, &bytes)).await
            }
            None => None,
        };
        let translation =
            turn.translate(Source::Component, code.bytes().clone(), pack.clone()).await?;
        let digest = code.digest();
        match translation.reused.count {
            0 => tracing::info!("compiled {digest}"),
            count => tracing::info!("compiled {digest}, with {count} functions of earlier code"),
        }
        let account = self.account(group);
        let size = account.try_take(Resource::Compiled, translation.code.len())?;
        let compiled = blocking(move || {
            let budget = account.compiled.limit();
            // This comes first, so that the code's own files are what makes room in the budget.
            if let Some(Err(error)) = pack.map(|file| file.store(&translation.reused.pack)) {
                tracing::warn!("compiled functions could not be kept for the next edit: {error}");
            }
            let stored = entry.map(|entry| entry.store(&translation, budget)).transpose();
            let stored = stored.unwrap_or_else(|error| {
                tracing::warn!("compiled code could not be kept for the next start: {error}");
                None
            });
            let code = stored.unwrap_or_else(|| MachineCode::from_bytes(translation.code));
            Compiled::assemble(code, &translation.world, digest)
        });
        self.charge(group, compiled.await?, size).await
    }

    /// Charges `compiled` for the descriptors and mappings that it holds, besides its `size`.
    async fn charge(
        &self,
        group: &GroupName,
        compiled: Arc<Compiled>,
        size: Charge,
    ) -> Result<Arc<Compiled>> {
        let (account, runs_here) = (self.account(group), !self.translator.settings(group).process);
        // Without a file, each memory's image gets a descriptor of its own.
        let descriptors = match compiled.clone() {
            compiled if compiled.code.is_in_file => 1,
            compiled if runs_here => blocking(move || compiled.code.memories()).await,
            _ => 0,
        };
        let descriptors = account.take(Resource::Descriptors, descriptors).await?;
        let mappings = if runs_here { CODE_MAPPINGS } else { 0 };
        let mappings = account.take(Resource::Mappings, mappings).await?;
        compiled.charges.lock().extend([size, descriptors, mappings]);
        Ok(compiled)
    }

    fn account(&self, group: &GroupName) -> Arc<Account> {
        self.translator.groups.account(group)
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
        self.is_small && self.code.is_mapped(for_one_call && !self.world.is_concurrent)
    }

    /// The component for the pooling engine, if it fits a slot and the group has room for that copy.
    pub(super) fn for_slots(&self, account: &Account) -> Option<&Component> {
        let mut held = self.slot_charges.lock();
        if held.is_some() {
            return self.code.for_slots();
        }
        let charges = [
            account.try_take(Resource::Compiled, self.code.size).ok()?,
            account.try_take(Resource::Descriptors, 1).ok()?,
            account.try_take(Resource::Mappings, CODE_MAPPINGS).ok()?,
        ];
        self.code.for_slots().inspect(|_| *held = Some(charges))
    }

    fn assemble(mut code: MachineCode, world: &[u8], digest: Digest) -> Result<Arc<Self>> {
        let (is_small, world) = (world.len() <= SMALL_WORLD, decode(world)?);
        code.is_concurrent = world.is_concurrent;
        let (charges, slot_charges) = Default::default();
        Ok(Arc::new(Self { code, world, digest, is_small, charges, slot_charges }))
    }
}

/// Fails if a world's types are too large for new code. What was bound under a larger bound still wakes.
pub(crate) fn check_world_size(world: &World) -> Result<()> {
    let interfaces = world.exports.iter().chain(&world.imports);
    check_types_size(interfaces.flat_map(|interface| &interface.functions))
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
