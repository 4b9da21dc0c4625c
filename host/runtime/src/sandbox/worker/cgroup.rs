//! The CPU share of a group's process, through version 2 of Linux's control groups.
//!
//! Only a control group that was delegated to the host is changed: one that systemd has marked so,
//! or the one that `FARCALL_CGROUP` names. The host moves to `host` in it, since a control group
//! with children can hold no process, and each group's process goes to `group-NAME`.

use std::{
    env, fs, io,
    path::{Path, PathBuf},
    sync::LazyLock,
};

use crate::{base::GroupName, tenant::groups::Groups};

const VARIABLE: &str = "FARCALL_CGROUP";
const HOST: &str = "host";
/// The kernel's weights go up to 10,000, and a group's shares to 1,000.
const WEIGHT_OF_A_SHARE: u64 = 10;
const MAX_WEIGHT: u64 = 10_000;
/// The host's reserve, besides the shares of the groups that run in it.
const HOST_SHARES: u64 = 3;

static DELEGATED: LazyLock<Option<PathBuf>> = LazyLock::new(|| {
    let warn = |why: &io::Error| {
        tracing::warn!(
            "groups with `process = true` have no CPU share: {why}\n  help: on Linux, run the host under systemd with `Delegate=cpu`, or set {VARIABLE} to the folder of a control group that is the host's alone"
        );
    };
    find().and_then(divide).inspect_err(warn).ok()
});

/// The folder of the host's control group. The first call sets it up, or warns. This blocks.
pub(super) fn delegated() -> Option<&'static Path> {
    DELEGATED.as_deref()
}

/// Gives the process `pid` the shares of `group`, against the host and other processes. This blocks.
pub(super) fn share_cpu(groups: &Groups, group: &GroupName, pid: u32) {
    let Some(root) = delegated() else { return };
    // Thousands of stored groups that run nothing would leave a process no share.
    let mut competing = groups.page(None, usize::MAX);
    competing.retain(|(name, known)| known.configured.is_some() || groups.is_in_use(name));
    let settings = competing.iter().map(|(_, known)| known.settings());
    let in_host: u64 = settings.filter(|it| !it.process).map(|it| it.budgets.shares()).sum();
    let own = root.join(format!("group-{group}"));
    let shared = set_shares(&root.join(HOST), HOST_SHARES + in_host)
        .and_then(|()| set_shares(&own, groups.settings(group).budgets.shares()))
        .and_then(|()| fs::write(own.join("cgroup.procs"), pid.to_string()));
    if let Err(why) = shared {
        tracing::warn!(%group, "its process has no CPU share: {}: {why}", own.display());
    }
}

fn find() -> io::Result<PathBuf> {
    if let Some(named) = env::var_os(VARIABLE).filter(|named| !named.is_empty()) {
        return Ok(named.into());
    }
    let all = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let own = all.lines().find_map(|line| line.strip_prefix("0::/"));
    let own = own.map(|own| Path::new("/sys/fs/cgroup").join(own)).filter(|it| is_delegated(it));
    own.ok_or_else(|| io::Error::other("no control group is delegated to the host"))
}

#[cfg(target_os = "linux")]
fn is_delegated(folder: &Path) -> bool {
    let mut value = [0_u8];
    rustix::fs::getxattr(folder, "user.delegate", &mut value[..]).is_ok() && value == *b"1"
}

#[cfg(not(target_os = "linux"))]
fn is_delegated(_: &Path) -> bool {
    false
}

/// Moves the host to a child of `root`, and has the CPU shared between the children.
fn divide(root: PathBuf) -> io::Result<PathBuf> {
    let steps = || {
        let controllers = fs::read_to_string(root.join("cgroup.controllers"))?;
        if !controllers.split_whitespace().any(|name| name == "cpu") {
            return Err(io::Error::other("it has no `cpu` controller"));
        }
        fs::create_dir_all(root.join(HOST))?;
        fs::write(root.join(HOST).join("cgroup.procs"), std::process::id().to_string())?;
        fs::write(root.join("cgroup.subtree_control"), "+cpu")
    };
    steps().map_err(|why| io::Error::other(format!("cannot use {}: {why}", root.display())))?;
    Ok(root)
}

fn set_shares(folder: &Path, shares: u64) -> io::Result<()> {
    fs::create_dir_all(folder)?;
    fs::write(folder.join("cpu.weight"), (shares * WEIGHT_OF_A_SHARE).min(MAX_WEIGHT).to_string())
}
