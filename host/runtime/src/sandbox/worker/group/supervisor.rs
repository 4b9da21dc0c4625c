//! Starts a group's process when a program needs it, and again, ever later, when it has died.

use std::{
    collections::HashMap,
    path::{Path, PathBuf},
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use farcall_client::hosting::Backoff;
use farcall_wire::{ErrorKind, Result};
use parking_lot::Mutex;

use super::{
    ROLE,
    message::{LEVELS, Setup},
    process::Process,
};
use crate::{
    base::{GroupName, files::blocking},
    policy::Policy,
    sandbox::{
        LogSink, Placement,
        worker::{Launcher, cgroup, confine, confine::Privileges},
    },
    tenant::groups::{Group, Groups, Resource},
};

const BACKOFF: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(10));
/// A death this long after the last starts the delays again.
const HEALTHY: Duration = Duration::from_secs(60);
/// The host holds three pipes to a process, and a handle to wait on.
const DESCRIPTORS: usize = 4;

/// The processes of all of a host's groups.
pub(crate) struct Workers {
    options: Option<Arc<LaunchOptions>>,
    groups: Arc<Groups>,
    supervisors: Mutex<HashMap<GroupName, Arc<Supervisor>>>,
}

struct LaunchOptions {
    launcher: Launcher,
    ca_files: Vec<PathBuf>,
    /// The folders of the host's own data and compiled code.
    private: Vec<PathBuf>,
}

pub(in crate::sandbox) struct Supervisor {
    pub(super) group: GroupName,
    options: Arc<LaunchOptions>,
    groups: Arc<Groups>,
    /// A process lasts while a program is linked in it.
    current: tokio::sync::Mutex<Weak<Process>>,
    /// How many processes have died in a row, and when the last did.
    deaths: Mutex<Option<(u32, Instant)>>,
}

impl Workers {
    /// Without a `launcher`, no group can have a process. No process gets at the `private` folders.
    pub(crate) fn new(
        launcher: Option<Launcher>,
        ca_files: &[PathBuf],
        private: Vec<PathBuf>,
        groups: Arc<Groups>,
    ) -> Self {
        let ca_files = ca_files.iter().flat_map(std::path::absolute).collect();
        let options = launcher.map(|launcher| LaunchOptions { launcher, ca_files, private });
        Self { options: options.map(Arc::new), groups, supervisors: Mutex::default() }
    }

    /// If one of `groups`, or a stored one, has a process, sets up control groups, or warns that there are none. It
    /// is done at the start, while the host has no child.
    pub(crate) async fn prepare(&self, groups: &[(String, Group)]) {
        let stored = self.groups.page(None, usize::MAX);
        let stored = stored.iter().map(|(_, known)| &**known.settings());
        let has_process = groups.iter().map(|(_, group)| group).chain(stored).any(|it| it.process);
        if self.options.is_some() && has_process {
            blocking(cgroup::delegated).await;
        }
    }

    pub(crate) fn forget(&self, group: &GroupName) {
        self.supervisors.lock().remove(group);
    }

    /// A group that asks for a process never runs without one.
    pub(crate) fn placement(&self, group: &GroupName) -> Result<Placement> {
        if !self.groups.settings(group).process {
            return Ok(Placement(None));
        }
        let options = self.options.clone().ok_or_else(|| {
            ErrorKind::Denied
                .error(format!(
                    "group `{group}` runs in a process of its own, and this host can start none"
                ))
                .with_help("name the `farcall` executable in `HostOptions::worker`")
        })?;
        let mut supervisors = self.supervisors.lock();
        let supervisor = supervisors.entry(group.clone()).or_insert_with(|| {
            let (current, deaths) = Default::default();
            let (group, groups) = (group.clone(), self.groups.clone());
            Arc::new(Supervisor { group, options, groups, current, deaths })
        });
        Ok(Placement(Some(supervisor.clone())))
    }
}

impl Supervisor {
    /// A process that can reach all that `policy` grants. Confinement cannot be widened, so if the
    /// current one cannot, another starts, and the older keeps the programs that it has.
    pub(super) async fn process_for(self: &Arc<Self>, policy: Arc<Policy>) -> Result<Arc<Process>> {
        let this = self.clone();
        let (needed, mut privileges) = blocking(move || this.privileges(&policy)).await?;
        let mut current = self.current.lock().await;
        if let Some(process) = current.upgrade().filter(|process| !process.has_ended()) {
            if process.privileges.covers(&needed) {
                return Ok(process);
            }
            privileges.add(&process.privileges);
        }
        let last = *self.deaths.lock();
        if let Some((deaths, at)) = last {
            tokio::time::sleep_until((at + BACKOFF.delay_after(deaths)).into()).await;
        }
        let process = self.start(privileges).await?;
        *current = Arc::downgrade(&process);
        Ok(process)
    }

    /// Returns how long the next process will wait.
    pub(super) fn record_death(&self) -> Duration {
        let mut deaths = self.deaths.lock();
        let earlier = deaths.filter(|(_, at)| at.elapsed() < HEALTHY).map_or(0, |(count, _)| count);
        let (count, _) = *deaths.insert((earlier.saturating_add(1), Instant::now()));
        BACKOFF.delay_after(count)
    }

    async fn start(self: &Arc<Self>, privileges: Privileges) -> Result<Arc<Process>> {
        let group = &self.group;
        let account = self.groups.account(group);
        let descriptors = account.take(Resource::Descriptors, DESCRIPTORS).await?;
        let (child, pipes) = self.options.launcher.start(ROLE, group).await.map_err(|why| {
            self.record_death();
            ErrorKind::Unreachable.error(format!("group `{group}` has no process: {why}"))
        })?;
        tracing::info!(%group, "started its process, number {}", child.pid);
        let (this, pid) = (self.clone(), child.pid);
        blocking(move || cgroup::share_cpu(&this.groups, &this.group, pid)).await;
        if !confine::hides_files() {
            tracing::warn!(%group, "this system has no Landlock, so its process could read the host's files");
        }
        let levels = LEVELS.iter().filter(|level| **level <= LogSink::local_max_level()).count();
        let setup = Setup {
            group: group.clone(),
            descriptors: self.groups.budgets(group).descriptors,
            privileges,
            ca_files: self.options.ca_files.clone(),
            levels,
        };
        Ok(Process::watch(self.clone(), child, pipes, setup, descriptors))
    }

    /// What `policy` needs; and that with the group's ceiling, so that one process serves them all.
    fn privileges(&self, policy: &Policy) -> Result<(Privileges, Privileges)> {
        let private = Vec::from_iter(self.options.private.iter().flat_map(|it| it.canonicalize()));
        let holds_private = |folder: &Path| private.iter().any(|own| own.starts_with(folder));
        let needed = Privileges::of(policy);
        if let Some(folder) = needed.folders.iter().find(|folder| holds_private(&folder.path)) {
            return Err(ErrorKind::Denied
                .error(format!(
                    "the process of group `{}` cannot have {}, which holds the host's own data",
                    self.group,
                    folder.path.display()
                ))
                .with_help("name a folder beside the data folder, in the policy and in the group's ceiling"));
        }
        let mut privileges =
            self.groups.ceiling(&self.group).as_ref().map(Privileges::of).unwrap_or_default();
        privileges.folders.retain(|folder| !holds_private(&folder.path));
        privileges.add(&needed);
        Ok((needed, privileges))
    }
}
