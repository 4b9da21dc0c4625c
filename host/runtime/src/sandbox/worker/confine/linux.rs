//! Landlock and capabilities. An older kernel enforces the part that it knows.

#![allow(unsafe_code)]

use std::{io, ptr};

use landlock::{
    ABI, Access as _, AccessFs, Ruleset, RulesetAttr as _, RulesetCreatedAttr as _, RulesetError,
    Scope, path_beneath_rules,
};

use super::Privileges;

const KNOWN: ABI = ABI::V9;

/// What the system's resolver reads, and the folders of its plug-ins.
const RESOLVER: [&str; 11] = [
    "/etc/gai.conf",
    "/etc/host.conf",
    "/etc/hosts",
    "/etc/ld.so.cache",
    "/etc/nsswitch.conf",
    "/etc/resolv.conf",
    "/lib",
    "/lib64",
    "/run/systemd/resolve",
    "/usr/lib",
    "/usr/lib64",
];

const NICENESS: libc::c_int = 5;

pub(super) fn has_landlock() -> bool {
    const ASK_VERSION: libc::c_uint = 1;
    // SAFETY: with this flag the call takes no attributes, and changes nothing.
    unsafe {
        libc::syscall(libc::SYS_landlock_create_ruleset, ptr::null::<u8>(), 0usize, ASK_VERSION) > 0
    }
}

pub(super) fn close_inherited_files() {
    let open = std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
    let open: Vec<libc::c_int> =
        open.filter_map(|file| file.file_name().to_str()?.parse().ok()).collect();
    for file in open.into_iter().filter(|file| *file > libc::STDERR_FILENO) {
        // SAFETY: the process has just started, with one thread, so nothing in it owns these.
        unsafe { libc::close(file) };
    }
}

pub(super) fn confine(privileges: &Privileges) -> io::Result<()> {
    drop_capabilities()?;
    restrict(privileges).map_err(io::Error::other)
}

/// Whatever the rules, no process outside them can be traced, or read through `/proc`.
fn restrict(privileges: &Privileges) -> Result<(), RulesetError> {
    let read = AccessFs::ReadFile | AccessFs::ReadDir;
    let special =
        AccessFs::MakeChar | AccessFs::MakeBlock | AccessFs::IoctlDev | AccessFs::ResolveUnix;
    let write = read | (AccessFs::from_write(KNOWN) & !special);
    let folders = |writable| {
        let folders = privileges.folders.iter();
        folders.filter(move |folder| folder.write == writable).map(|folder| &folder.path)
    };
    Ruleset::default()
        .handle_access(AccessFs::from_all(KNOWN))?
        .scope(Scope::from_all(KNOWN))?
        .create()?
        .add_rules(path_beneath_rules(folders(false), read))?
        .add_rules(path_beneath_rules(folders(true), write))?
        .add_rules(path_beneath_rules(
            RESOLVER.iter().filter(|_| privileges.network),
            AccessFs::ReadFile,
        ))?
        .restrict_self()
        .map(drop)
}

/// The child of a host that runs as root keeps only the right to use a granted folder whoever owns it.
fn drop_capabilities() -> io::Result<()> {
    const VERSION_3: u32 = 0x2008_0522;
    const DAC_OVERRIDE: u32 = 1 << 1;
    // This thread's; and the effective, permitted and inheritable sets, in two halves.
    let (mut header, mut sets) = ([VERSION_3, 0], [[0u32; 3]; 2]);
    // SAFETY: both arrays have the layout that this version of the call reads and writes.
    if unsafe { libc::syscall(libc::SYS_capget, header.as_mut_ptr(), sets.as_mut_ptr()) } != 0 {
        return Err(io::Error::last_os_error());
    }
    let kept = sets[0][0] & DAC_OVERRIDE;
    let wanted = [[kept, kept, 0], [0; 3]];
    if wanted == sets {
        return Ok(());
    }
    // SAFETY: as above.
    if unsafe { libc::syscall(libc::SYS_capset, header.as_mut_ptr(), wanted.as_ptr()) } != 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(())
}

pub(super) fn lower_priority() {
    _ = std::fs::write("/proc/self/oom_score_adj", "1000");
    // It would be listed as `exe`.
    _ = std::fs::write("/proc/self/comm", "farcall-worker");

    // SAFETY: it changes only how this thread is scheduled.
    unsafe { libc::nice(NICENESS) };
}

/// A batch thread never takes the processor from another when it wakes.
pub(super) fn schedule_as_batch() {
    // SAFETY: it changes only how this thread is scheduled, and all zeroes are a valid priority.
    unsafe { libc::sched_setscheduler(0, libc::SCHED_BATCH, &std::mem::zeroed()) };
}
