//! `dirs`: folders of the host, through wasi:filesystem. Holding a folder's handle is the
//! permission, and wasmtime keeps paths inside it; this file opens, counts and explains.

mod concurrent;
mod quota;
mod usage;

use std::{
    collections::HashMap,
    fmt::Display,
    fs::File,
    path::PathBuf,
    sync::{Arc, Weak},
};

use farcall_wire::{
    Error, ErrorKind, Result,
    protocol::{Budget, Charge},
};
use wasmtime::component::{Linker, LinkerInstance, Resource};
use wasmtime_wasi::{
    FsPerms, WasiCtx,
    filesystem::{Descriptor, WasiFilesystemCtx, WasiFilesystemCtxView},
    p2::{
        FsResult, ReaddirIterator,
        bindings::filesystem::{
            preopens::Host as _,
            types::{DescriptorFlags, ErrorCode, HostDescriptor as _, OpenFlags, PathFlags},
        },
    },
};

use self::{
    quota::Quota,
    usage::{ENTRY, Usage},
};
use super::{Capabilities, HasCapabilities, is_concurrent, reopen};
use crate::{
    policy::{Dir, Policy, line},
    tenant::groups,
};

const MAX_OPEN_FILES: usize = 256;

/// A listing holds all of a folder's names.
const MAX_LISTINGS: usize = 64;

type Fd = Resource<Descriptor>;

/// A guest's error, inside a trap.
type Outcome<T> = wasmtime::Result<Result<T, ErrorCode>>;

/// What one instance has opened.
#[derive(Default)]
pub(super) struct Folders {
    /// The descriptors of the granted folders, once they are open.
    granted: Option<Charge>,
    /// For each folder's handle, the place in the policy of the granted folder that it is in.
    origins: HashMap<u32, usize>,
    /// A stream keeps its file open after the descriptor is dropped, so handles cannot be counted.
    files: Vec<(Weak<File>, Charge)>,
    /// The disk usage of each folder that the instance may write in.
    usages: HashMap<PathBuf, Arc<Usage>>,
    /// For WASI 0.3: whose turn it is, and the streams and listings that are open.
    turn: Option<Arc<tokio::sync::Mutex<()>>>,
    streams: Option<Budget>,
    listings: Option<Budget>,
}

/// What an operation must pay first, and what a refusal of it would be about.
#[derive(Default)]
struct Plan {
    quota: Option<Quota>,
    cost: u64,
    /// Whether it could make a measurement of the folder miss a file.
    moves_files: bool,
    attempt: Option<Attempt>,
}

/// What is recorded of a file once it is open.
struct Opening {
    descriptor: Charge,
    origin: Option<usize>,
    quota: Option<Quota>,
}

impl Folders {
    fn streams(&mut self) -> &Budget {
        self.streams.get_or_insert_with(|| Budget::new(MAX_OPEN_FILES))
    }

    fn listings(&mut self) -> &Budget {
        self.listings.get_or_insert_with(|| Budget::new(MAX_LISTINGS))
    }

    /// Gives back the descriptors of the files that have been closed.
    pub(super) fn forget_closed(&mut self) {
        self.files.retain(|(file, _)| file.strong_count() > 0);
    }
}

pub(super) fn link<T: HasCapabilities>(linker: &mut Linker<T>) -> wasmtime::Result<()> {
    link_directories(&mut reopen(linker, "wasi:filesystem/preopens")?)?;
    let mut types = reopen(linker, "wasi:filesystem/types")?;
    types.func_wrap_async(
        "[method]descriptor.open-at",
        |mut store, (dir, how, path, open, flags)| {
            Box::new(async move {
                Ok((store.data_mut().capabilities().open_at(dir, how, path, open, flags).await?,))
            })
        },
    )?;
    types.func_wrap_async("[method]descriptor.read-directory", |mut store, (dir,)| {
        Box::new(async move { Ok((store.data_mut().capabilities().read_directory(dir).await?,)) })
    })?;
    link_explained(&mut types)?;
    quota::link(&mut types)?;
    if is_concurrent(linker) { concurrent::link(linker) } else { Ok(()) }
}

fn link_directories<T: HasCapabilities>(
    preopens: &mut LinkerInstance<'_, T>,
) -> wasmtime::Result<()> {
    preopens.func_wrap_async("get-directories", |mut store, ()| {
        Box::new(async move { Ok((store.data_mut().capabilities().directories().await?,)) })
    })
}

/// Shadows the functions that need no check, only so that a refusal can be explained.
fn link_explained<T: HasCapabilities>(types: &mut LinkerInstance<'_, T>) -> wasmtime::Result<()> {
    macro_rules! explained {
        ($name:literal, $access:ident $path:expr, $method:ident($fd:ident $(, $argument:ident)*)) => {
            types.func_wrap_async(
                concat!("[method]descriptor.", $name),
                |mut store, ($fd, $($argument),*)| {
                    Box::new(async move {
                        let this = store.data_mut().capabilities();
                        let attempt = this.attempt(&$fd, $path, Access::$access);
                        let result = this.filesystem().$method($fd, $($argument),*).await;
                        Ok((this.explain(result, attempt)?,))
                    })
                },
            )
        };
    }
    explained!("stat-at", Read String::as_str(&path), stat_at(dir, how, path))?;
    explained!("metadata-hash-at", Read String::as_str(&path), metadata_hash_at(dir, how, path))?;
    explained!("readlink-at", Read String::as_str(&path), readlink_at(dir, path))?;
    explained!("set-times", Write "a file's times", set_times(fd, accessed, modified))?;
    explained!("set-times-at", Write String::as_str(&path), set_times_at(dir, how, path, accessed, modified))?;
    explained!("remove-directory-at", Write String::as_str(&path), remove_directory_at(dir, path))?;
    explained!("unlink-file-at", Write String::as_str(&path), unlink_file_at(dir, path))
}

pub(super) fn check(policy: &Policy) -> Result<()> {
    for dir in policy.dirs().iter().filter(|dir| dir.within.is_some()) {
        std::fs::read_dir(&dir.host).map_err(|why| cannot_open(dir, &why))?;
    }
    open(policy).map(drop)
}

/// Opens the policy's folders. Where one has a `within`, that is opened instead, and
/// [`Capabilities::descend`] goes on from there.
fn open(policy: &Policy) -> Result<WasiFilesystemCtx> {
    let mut wasi = WasiCtx::builder();
    for dir in policy.dirs() {
        let perms = if dir.write { FsPerms::ReadWrite } else { FsPerms::ReadOnly };
        let path = dir.within.as_ref().unwrap_or(&dir.host);
        wasi.preopened_dir(path, &dir.guest, perms).map_err(|why| cannot_open(dir, &why))?;
    }
    Ok(std::mem::take(wasi.build().filesystem()))
}

fn cannot_open(dir: &Dir, why: &dyn Display) -> Error {
    ErrorKind::Codebase
        .error(format!("cannot open the policy's folder {}: {why}", dir.host.display()))
        .with_help("make the folder on the host's machine, or correct `dirs` in the policy")
}

impl Capabilities {
    pub(super) async fn directories(&mut self) -> wasmtime::Result<Vec<(Fd, String)>> {
        if self.log.policy().dirs().is_empty() {
            let dir =
                Dir { host: "./data".into(), guest: "/data".into(), write: false, within: None };
            self.log.hint("the guest asked for its folders, and has none", &line::dir(&dir));
        } else if self.folders.granted.is_none() {
            let descriptors = self.take_folders(self.log.policy().dirs().len())?;
            let log = self.log.clone();
            let opened = tokio::task::spawn_blocking(move || open(log.policy())).await??;
            *self.wasi.filesystem() = opened;
            self.folders.granted = Some(descriptors);
            let writable = self.log.policy().dirs().iter().filter(|dir| dir.write);
            let counted = writable.map(|dir| dir.within.as_ref().unwrap_or(&dir.host));
            self.folders.usages = counted.map(|it| (it.clone(), Usage::of(it))).collect();
        }
        let directories = self.filesystem().get_directories()?;
        let log = self.log.clone();
        for ((fd, _), dir) in directories.iter().zip(log.policy().dirs()) {
            self.descend(fd, dir).await?;
        }
        let origins = directories.iter().enumerate().map(|(place, (dir, _))| (dir.rep(), place));
        self.folders.origins.extend(origins);
        Ok(directories)
    }

    /// `get-directories` has no error to give, so the call fails.
    fn take_folders(&mut self, count: usize) -> Result<Charge> {
        self.folders.forget_closed();
        self.log.account().try_take(groups::Resource::Descriptors, count).map_err(|why| {
            why.help().into_iter().fold(ErrorKind::Limit.error(why.message()), Error::with_help)
        })
    }

    /// Moves `fd` from `dir.within` down to `dir.host`, by the rules that hold for a guest's paths.
    async fn descend(&mut self, fd: &Fd, dir: &Dir) -> wasmtime::Result<()> {
        let Some(within) = &dir.within else { return Ok(()) };
        let path = dir.host.strip_prefix(within)?.to_string_lossy().into_owned();
        let (how, read) = (PathFlags::SYMLINK_FOLLOW, DescriptorFlags::READ);
        let descriptor = self.take_folders(1)?;
        let above = Fd::new_borrow(fd.rep());
        let opened = self.filesystem().open_at(above, how, path, OpenFlags::DIRECTORY, read).await;
        let below = self.table.delete(opened.map_err(|why| cannot_open(dir, &why))?)?;
        match (self.table.get_mut(fd)?, below) {
            (Descriptor::Dir(granted), Descriptor::Dir(below)) => {
                self.folders.files.push((Arc::downgrade(&below.dir), descriptor));
                granted.dir = below.dir;
            }
            _ => return Err(cannot_open(dir, &"it is not a folder").into()),
        }
        Ok(())
    }

    pub(super) async fn open_at(
        &mut self,
        dir: Fd,
        how: PathFlags,
        path: String,
        open: OpenFlags,
        flags: DescriptorFlags,
    ) -> Outcome<Fd> {
        let writes = open.intersects(OpenFlags::CREATE | OpenFlags::TRUNCATE)
            || flags.contains(DescriptorFlags::WRITE);
        let (mut plan, opening) = match self.plan_open(&dir, &path, writes) {
            Ok(planned) => planned,
            Err(code) => return Ok(Err(code)),
        };
        // In a full folder, a file can still be opened to be made shorter.
        if plan.quota.is_some() && open.contains(OpenFlags::CREATE) {
            let found =
                self.filesystem().stat_at(Fd::new_borrow(dir.rep()), how, path.clone()).await;
            plan.cost = found.map_or(ENTRY, |_| 0);
        }
        if let Err(code) = plan.pay().await {
            return Ok(Err(code));
        }
        let opened = self.filesystem().open_at(dir, how, path, open, flags).await;
        if let Ok(fd) = &opened {
            self.note_opened(fd, opening)?;
        }
        self.explain(opened, plan.attempt)
    }

    fn plan_open(
        &mut self,
        dir: &Fd,
        path: &str,
        writes: bool,
    ) -> Result<(Plan, Opening), ErrorCode> {
        self.folders.forget_closed();
        if self.folders.files.len() >= MAX_OPEN_FILES {
            self.log.too_many(MAX_OPEN_FILES, "open files");
            return Err(ErrorCode::Quota);
        }
        let descriptor = self.log.take_descriptors(1).or(Err(ErrorCode::Quota))?;
        let attempt = self.attempt(dir, path, if writes { Access::Write } else { Access::Read });
        let origin = self.folders.origins.get(&dir.rep()).copied();
        let quota = self.quota(dir).filter(|_| writes);
        Ok((
            Plan { quota: quota.clone(), attempt, ..Plan::default() },
            Opening { descriptor, origin, quota },
        ))
    }

    fn note_opened(&mut self, fd: &Fd, opening: Opening) -> wasmtime::Result<()> {
        if let Some((quota, file)) = opening.quota.zip(self.file(fd)?) {
            quota.usage.watch(&file);
        }
        let file = Arc::downgrade(match self.table.get(fd)? {
            Descriptor::File(file) => &file.file,
            Descriptor::Dir(dir) => &dir.dir,
        });
        self.folders.files.push((file, opening.descriptor));
        self.folders.origins.extend(opening.origin.map(|origin| (fd.rep(), origin)));
        Ok(())
    }

    /// For an operation that needs no room.
    fn plan_use(&self, dir: &Fd, path: &str, access: Access) -> Outcome<Plan> {
        Ok(Ok(Plan { attempt: self.attempt(dir, path, access), ..Plan::default() }))
    }

    async fn read_directory(&mut self, dir: Fd) -> Outcome<Resource<ReaddirIterator>> {
        if self.count::<ReaddirIterator>() >= MAX_LISTINGS {
            self.log.too_many(MAX_LISTINGS, "open folder listings");
            return Ok(Err(ErrorCode::Quota));
        }
        let listing = self.filesystem().read_directory(dir).await;
        self.explain(listing, None)
    }

    /// What a refusal of this `access` to `path` would be about.
    fn attempt(&self, dir: &Fd, path: &str, access: Access) -> Option<Attempt> {
        let origin = *self.folders.origins.get(&dir.rep())?;
        let needs_write = access == Access::Write && !self.log.policy().dirs().get(origin)?.write;
        Some(Attempt { origin, path: path.to_owned(), needs_write })
    }

    /// As [`Self::attempt`], for a move or a link, which either of its two ends can refuse.
    fn attempt_between(&self, from: (&Fd, &str), to: (&Fd, &str)) -> Option<Attempt> {
        let ends = [to, from].map(|(dir, path)| self.attempt(dir, path, Access::Write));
        match ends {
            [Some(to), _] if to.needs_write => Some(to),
            [_, Some(from)] if from.needs_write => Some(from),
            [to, from] => {
                let (to, from) = to.zip(from)?;
                Some(Attempt { path: format!("{} or {}", from.path, to.path), ..to })
            }
        }
    }

    fn explain<T>(&self, result: FsResult<T>, attempt: Option<Attempt>) -> Outcome<T> {
        let code = match result {
            Ok(value) => return Ok(Ok(value)),
            Err(error) => error.downcast()?,
        };
        self.explain_refusal(code, attempt);
        Ok(Err(code))
    }

    fn explain_refusal(&self, code: ErrorCode, attempt: Option<Attempt>) {
        let Some(Attempt { origin, path, needs_write }) = attempt else { return };
        let dir = &self.log.policy().dirs()[origin];
        match code {
            ErrorCode::NotPermitted if needs_write => {
                let dir = Dir { write: true, ..dir.clone() };
                let what = format!("the folder {} is read-only: cannot change {path}", dir.guest);
                let help = format!("to allow it, put in the policy:  {}", line::dir(&dir));
                self.log.refuse(&what, &help);
            }
            ErrorCode::NotPermitted => self.log.log_refusal(
                &format!("in the folder {}, {path} is not permitted", dir.guest),
                "neither `..` nor a link may lead out of a folder; grant the other under `dirs`",
            ),
            ErrorCode::Access | ErrorCode::ReadOnly => self.log.log_refusal(
                &format!("in the folder {}, the system refuses access to {path}", dir.guest),
                "let the user that runs farcall use that file",
            ),
            _ => {}
        }
    }

    fn filesystem(&mut self) -> WasiFilesystemCtxView<'_> {
        WasiFilesystemCtxView { ctx: self.wasi.filesystem(), table: &mut self.table }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Access {
    Read,
    Write,
}

/// One use of a path, kept in case it is refused.
struct Attempt {
    origin: usize,
    path: String,
    /// Whether it would change a folder that the policy has read-only.
    needs_write: bool,
}
