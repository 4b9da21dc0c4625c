//! Logs in the data folder: `logs/group-GROUP/HASH`, where HASH stands for a service's name, with a line
//! of JSON for each entry. This is part of the data folder's format.
//!
//! Changes wait in a queue, so that no guest waits for the disk. All else here blocks. Files are not
//! flushed: they outlast a crash of the host, and their last lines may not outlast one of the machine.

use std::{
    collections::HashMap,
    fs, io,
    io::{Seek as _, SeekFrom, Write as _},
    path::{Path, PathBuf},
    sync::Arc,
    time::SystemTime,
};

use farcall_client::hosting::admin::Line;
use farcall_wire::{Digest, Name};
use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use super::{Owner, line_size};
use crate::{
    base::{
        GroupName,
        files::{PARTIAL, create_private_folder, open_private, parent, read_at_most},
    },
    tenant::groups::Groups,
};

const GROUP_PREFIX: &str = "group-";
/// A file that grows past this loses its older half.
const MAX_FILE: u64 = 2 << 20;
/// A file counts as at least this much, so a budget bounds the number of files too.
const BLOCK: u64 = 4096;
/// The budget of the group `default`, unless it is given one.
const OPERATORS_BUDGET: u64 = 256 << 20;
/// While this much of a group's lines waits for the disk, its further lines are kept only in memory.
const MAX_QUEUED: usize = 4 << 20;

pub(crate) struct LogFiles {
    folder: PathBuf,
    groups: Arc<Groups>,
    queue: Mutex<HashMap<GroupName, Queued>>,
    pub(super) changed: Notify,
    /// Held for all work on the files.
    disk: Mutex<Disk>,
}

pub(super) enum Change {
    /// A line, after its number.
    Append(u64, Line),
    Remove,
}

#[derive(Default)]
struct Queued {
    /// For each service, whether its file is to be removed first, and the lines to append.
    services: HashMap<Name, (bool, Vec<(u64, Line)>)>,
    bytes: usize,
}

#[derive(Default)]
struct Disk {
    /// No less than what each group's files count as. It is measured when it passes the budget.
    used: HashMap<GroupName, u64>,
    is_failing: bool,
}

#[derive(Serialize, Deserialize)]
struct Entry {
    number: u64,
    time: u64,
    level: String,
    guest: bool,
    text: String,
    help: Option<String>,
    dropped: u64,
}

impl LogFiles {
    pub(crate) fn new(data: &Path, groups: Arc<Groups>) -> Self {
        let (queue, changed, disk) = Default::default();
        Self { folder: data.join("logs"), groups, queue, changed, disk }
    }

    pub(super) fn queue(&self, (group, name): Owner, change: Change) {
        let mut queue = self.queue.lock();
        let Queued { services, bytes } = queue.entry(group).or_default();
        match change {
            Change::Append(..) if *bytes >= MAX_QUEUED => {}
            Change::Append(number, line) => {
                *bytes += line_size(&line);
                services.entry(name).or_default().1.push((number, line));
            }
            Change::Remove => _ = services.insert(name, (true, Vec::new())),
        }
        self.changed.notify_one();
    }

    pub(super) fn flush(&self) {
        drop(self.flushed());
    }

    /// A service's lines, each after its number. What cannot be read is left out.
    pub(super) fn read(&self, (group, name): &Owner) -> Vec<(u64, Line)> {
        let disk = self.flushed();
        let bytes = read_at_most(&self.folder_of(group).join(file_name(name)), MAX_FILE);
        drop(disk);
        let bytes = bytes.unwrap_or_default();
        let entries = bytes.split(|byte| *byte == b'\n').flat_map(serde_json::from_slice);
        let line = |Entry { number, time, level, guest, text, help, dropped }| {
            (number, Line { time, level, from_guest: guest, text, help, dropped })
        };
        entries.map(line).collect()
    }

    pub(super) fn groups(&self) -> Vec<GroupName> {
        let folders = fs::read_dir(&self.folder).into_iter().flatten().flatten();
        folders
            .filter_map(|it| it.file_name().to_str()?.strip_prefix(GROUP_PREFIX)?.parse().ok())
            .collect()
    }

    /// The groups, of all or `only` one, that have a file of `service`, from the oldest file to the newest.
    pub(super) fn groups_of(&self, service: &Name, only: Option<GroupName>) -> Vec<GroupName> {
        self.flush();
        let (groups, file) =
            (only.map_or_else(|| self.groups(), |it| vec![it]), file_name(service));
        let written = |group: GroupName| {
            Some((fs::metadata(self.folder_of(&group).join(&file)).ok()?.modified().ok(), group))
        };
        let mut found = Vec::from_iter(groups.into_iter().filter_map(written));
        found.sort();
        found.into_iter().map(|(_, group)| group).collect()
    }

    pub(super) fn names_in(&self, group: &GroupName) -> Vec<String> {
        let files = fs::read_dir(self.folder_of(group)).into_iter().flatten().flatten();
        files.filter_map(|file| file.file_name().into_string().ok()).collect()
    }

    /// Removes these files of `group`, and its folder if they were its last.
    pub(super) fn remove_files(&self, group: &GroupName, files: &[String]) {
        let (_disk, folder) = (self.flushed(), self.folder_of(group));
        files.iter().for_each(|file| _ = fs::remove_file(folder.join(file)));
        _ = fs::remove_dir(folder);
    }

    pub(super) fn remove_group(&self, group: &GroupName) {
        let mut disk = self.flushed();
        disk.used.remove(group);
        if let Err(why) = unless_absent(fs::remove_dir_all(self.folder_of(group))) {
            tracing::warn!(%group, "its logs could not be deleted: {why}");
        }
    }

    /// Carries out the queue, and returns the lock on the files.
    fn flushed(&self) -> MutexGuard<'_, Disk> {
        let mut disk = self.disk.lock();
        let queue = std::mem::take(&mut *self.queue.lock());
        for (group, queued) in queue {
            let written =
                self.write(&group, queued, disk.used.entry(group.clone()).or_insert(u64::MAX));
            if let (Err(why), false) = (&written, disk.is_failing) {
                tracing::warn!("logs are kept only in memory until they can be written: {why}");
            }
            disk.is_failing = written.is_err();
        }
        disk
    }

    fn write(&self, group: &GroupName, queued: Queued, used: &mut u64) -> io::Result<()> {
        let (folder, mut outcome) = (self.folder_of(group), Ok(()));
        let budget = self.groups.budgets(group).log_kept.unwrap_or(OPERATORS_BUDGET);
        for (name, (is_removed, lines)) in queued.services {
            let path = folder.join(file_name(&name));
            if is_removed {
                outcome = outcome.and(unless_absent(fs::remove_file(&path)));
            }
            if !lines.is_empty() && budget >= BLOCK {
                let grown = append(&folder, &path, lines);
                *used = used.saturating_add(*grown.as_ref().unwrap_or(&u64::MAX));
                outcome = outcome.and(grown.map(drop));
            }
        }
        if *used > budget {
            *used = trim(&folder, budget)?;
        }
        outcome
    }

    fn folder_of(&self, group: &GroupName) -> PathBuf {
        self.folder.join(format!("{GROUP_PREFIX}{group}"))
    }
}

/// A name may be longer than a file's, and hold any character.
pub(super) fn file_name(service: &Name) -> String {
    format!("{:.32}", Digest::of(service.as_str().as_bytes()).hex())
}

/// Returns by how much more the file counts.
fn append(folder: &Path, path: &Path, lines: Vec<(u64, Line)>) -> io::Result<u64> {
    let mut bytes = Vec::new();
    for (number, Line { time, level, from_guest: guest, text, help, dropped }) in lines {
        // Each entry starts its own line, so one that a crash cut short spoils no other.
        bytes.push(b'\n');
        serde_json::to_writer(
            &mut bytes,
            &Entry { number, time, level, guest, text, help, dropped },
        )?;
    }
    let mut file = open_private(path)
        .or_else(|_| create_private_folder(folder).and_then(|()| open_private(path)))?;
    let before = file.seek(SeekFrom::End(0))?;
    file.write_all(&bytes)?;
    let mut after = before + bytes.len() as u64;
    if after > MAX_FILE {
        after = cut(path, MAX_FILE / 2)?;
    }
    Ok(counted(after).saturating_sub(counted(before)))
}

/// Measures a group's files, and returns what they count as. Near `budget`, it first cuts the largest
/// down to one size; and if even a block each is too much, removes those that were written longest ago.
fn trim(folder: &Path, budget: u64) -> io::Result<u64> {
    let mut files: Vec<(SystemTime, u64, PathBuf)> = Vec::new();
    for file in fs::read_dir(folder).into_iter().flatten() {
        let (path, about) = file.and_then(|file| Ok((file.path(), file.metadata()?)))?;
        files.push((about.modified()?, about.len(), path));
    }
    // The room that this leaves keeps the next line from causing another measurement.
    let goal = (budget - budget / 8).max(budget.min(BLOCK));
    files.sort_by(|one, other| other.cmp(one));
    for (.., path) in files.split_off(files.len().min((goal / BLOCK) as usize)) {
        fs::remove_file(path)?;
    }
    files.sort_by_key(|(_, size, _)| *size);
    let (count, mut used) = (files.len() as u64, 0);
    for (done, (_, size, path)) in (0..).zip(files) {
        let share = (goal - used) / (count - done);
        used += counted(if size > share { cut(&path, share)? } else { size });
    }
    Ok(used)
}

/// Keeps the last whole entries of a file that fit in `size`, and returns their bytes.
fn cut(path: &Path, size: u64) -> io::Result<u64> {
    let bytes = fs::read(path)?;
    let tail = &bytes[bytes.len().saturating_sub(size as usize)..];
    let kept = &tail[tail.iter().position(|byte| *byte == b'\n').unwrap_or(tail.len())..];
    let mut file = tempfile::Builder::new().prefix(PARTIAL).tempfile_in(parent(path))?;
    file.write_all(kept)?;
    file.persist(path)?;
    Ok(kept.len() as u64)
}

fn counted(size: u64) -> u64 {
    if size == 0 { 0 } else { size.max(BLOCK) }
}

fn unless_absent(outcome: io::Result<()>) -> io::Result<()> {
    outcome.or_else(|why| if why.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(why) })
}
