//! What a child gives up before it reads a tenant's bytes. Each system takes away what it can.

#[cfg(target_os = "linux")]
mod linux;
#[cfg(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64")))]
mod syscalls;
#[cfg(all(test, target_os = "linux"))]
mod tests;

use std::{io, path::PathBuf, time::Duration};

use serde::{Deserialize, Serialize};

use crate::policy::Policy;

/// All that a child can still reach. The default is nothing.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Privileges {
    pub(super) folders: Vec<Folder>,
    pub(super) network: bool,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Folder {
    pub(super) path: PathBuf,
    write: bool,
    /// The kernel's rule is for the folder itself, so one that is made anew at `path` is another.
    identity: (u64, u64),
}

impl Privileges {
    /// What the guests of `policy` need. A folder that is missing is left out. This blocks.
    pub(super) fn of(policy: &Policy) -> Self {
        let folders = policy.dirs().iter().filter_map(|dir| {
            let path = dir.within.as_ref().unwrap_or(&dir.host).canonicalize().ok()?;
            path.to_str()?;
            Some(Folder { identity: identity(&path.metadata().ok()?), path, write: dir.write })
        });
        Self { folders: folders.collect(), network: policy.allows_network() }
    }

    pub(super) fn covers(&self, other: &Self) -> bool {
        let has = |wanted| self.folders.iter().any(|own| own.covers(wanted));
        (self.network || !other.network) && other.folders.iter().all(has)
    }

    pub(super) fn add(&mut self, other: &Self) {
        self.network |= other.network;
        for folder in &other.folders {
            if !self.folders.contains(folder) {
                self.folders.push(folder.clone());
            }
        }
    }
}

impl Folder {
    fn covers(&self, other: &Self) -> bool {
        let is_same = self.path == other.path && self.identity == other.identity;
        is_same && (self.write || !other.write)
    }
}

#[cfg(unix)]
fn identity(folder: &std::fs::Metadata) -> (u64, u64) {
    use std::os::unix::fs::MetadataExt as _;
    (folder.dev(), folder.ino())
}

#[cfg(not(unix))]
fn identity(_: &std::fs::Metadata) -> (u64, u64) {
    (0, 0)
}

/// Whoever started the host may have left files open, and Landlock checks only an opening.
pub(super) fn close_inherited_files() {
    #[cfg(target_os = "linux")]
    linux::close_inherited_files();
}

/// Whether [`confine`] keeps a child from the host's files.
pub(super) fn hides_files() -> bool {
    #[cfg(target_os = "linux")]
    return linux::has_landlock();
    #[cfg(not(target_os = "linux"))]
    false
}

/// Confines this thread, and those that it starts.
pub(super) fn confine(privileges: &Privileges) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    linux::confine(privileges)?;
    #[cfg(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64")))]
    syscalls::confine(privileges)?;
    _ = privileges;
    Ok(())
}

/// Makes this process give way to its host: for the processor, and if the machine runs out of memory.
/// It leaves no dump of its own memory.
pub(super) fn lower_priority() {
    #[cfg(target_os = "linux")]
    linux::lower_priority();
    #[cfg(unix)]
    lower(rlimit::Resource::CORE, 0);
}

/// Has the kernel end this process some way past its limits. Where it can, the host ends it at them.
pub(super) fn limit_compiler(time: Duration, memory: u64) {
    #[cfg(target_os = "linux")]
    linux::schedule_as_batch();
    #[cfg(unix)]
    {
        lower(rlimit::Resource::CPU, time.as_secs().saturating_add(3));
        // This counts stacks, and what an allocator has reserved and not used.
        lower(rlimit::Resource::DATA, memory.saturating_mul(2).saturating_add(2 << 30));
    }
    _ = (time, memory);
}

/// A limit that is lower already stays.
#[cfg(unix)]
fn lower(resource: rlimit::Resource, max: u64) {
    if let Ok((soft, hard)) = resource.get() {
        _ = resource.set(soft.min(max), hard.min(max));
    }
}
