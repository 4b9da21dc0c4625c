//! The audit log: a line of JSON for each change and each refusal, in the data folder.
//!
//! No change is left out. Anyone can cause refusals, so a flood of those is counted and not written.

use std::{
    collections::HashMap,
    fs,
    fs::File,
    io,
    io::Write as _,
    path::{Path, PathBuf},
    time::{Instant, SystemTime},
};

use farcall_wire::{
    Address, Error, ErrorKind, Result,
    text::{Escaped, without_secrets},
};
use parking_lot::Mutex;
use serde_json::{Map, Value};

use crate::base::{files::allocate, rate::Rate};

pub(crate) const FILE: &str = "audit.log";
const DONE: &str = "done";
const FILE_SIZE: u64 = 32 << 20;
/// How many rotated files are kept. `audit.log.1` is the newest.
const OLDER_FILES: u32 = 7;
/// The room that is kept past the file's end, so that changes are recorded on a full disk too.
const RESERVE: u64 = 128 << 10;
const MAX_FIELD_LENGTH: usize = 1024;

/// A host with no data folder has no file, and logs its events at the level `debug`.
pub(crate) struct Audit {
    file: Option<Mutex<AuditFile>>,
    /// Unknown and known callers have a rate each, so that the first cannot crowd out the second.
    refusals: [Mutex<Rate>; 2],
    /// Each tenant's quarter of the second rate.
    tenant_refusals: Mutex<HashMap<String, Rate>>,
}

struct AuditFile {
    path: PathBuf,
    file: File,
    size: u64,
    /// The size up to which the disk has given it room.
    allocated: u64,
    is_failing: bool,
}

pub(super) struct Event<'a> {
    pub(super) who: Option<String>,
    pub(super) from: Option<&'a Address>,
    pub(super) action: &'a str,
    pub(super) subject: &'a str,
}

impl Audit {
    pub(super) fn open(data: Option<&Path>) -> Result<Self> {
        let open = |data: &Path| {
            AuditFile::open(data.join(FILE)).map_err(|why| {
                ErrorKind::Storage
                    .error(format!("cannot open {}: {why}", data.join(FILE).display()))
            })
        };
        let refusals = [(); 2].map(|()| Mutex::new(Rate::new(1000, 20)));
        Ok(Self {
            file: data.map(open).transpose()?.map(Mutex::new),
            refusals,
            tenant_refusals: Mutex::default(),
        })
    }

    pub(super) fn change(&self, event: Event<'_>, detail: &str) {
        self.write(event, DONE, detail, 0);
    }

    /// `tenant` names the share of the rate that a known caller's refusal counts against, if any.
    pub(super) fn refusal(&self, event: Event<'_>, tenant: Option<String>, why: &Error) {
        let (now, mut rate) =
            (Instant::now(), self.refusals[usize::from(event.who.is_some())].lock());
        let is_within_share = tenant.filter(|_| event.who.is_some()).is_none_or(|tenant| {
            let mut shares = self.tenant_refusals.lock();
            shares.entry(tenant).or_insert_with(|| Rate::new(250, 5)).admit(now).is_some()
        });
        rate.add_dropped((!is_within_share).into());
        let admitted = is_within_share.then(|| rate.admit(now)).flatten();
        drop(rate);
        if let Some(skipped) = admitted {
            self.write(event, why.kind().name(), why.message(), skipped);
        }
    }

    fn write(&self, event: Event<'_>, outcome: &str, detail: &str, skipped: u64) {
        let time = humantime::format_rfc3339_millis(SystemTime::now()).to_string();
        let from = event.from.map(Address::to_string).unwrap_or_default();
        let fields = [
            ("time", &*time),
            ("who", event.who.as_deref().unwrap_or("anonymous")),
            ("from", from.trim_start_matches("farcall://")),
            ("action", event.action),
            ("subject", event.subject),
            ("outcome", outcome),
            ("detail", detail),
        ];
        let given = fields.into_iter().filter(|(_, text)| !text.is_empty());
        let mut line: Map<_, _> = given.map(|(key, text)| (key.to_owned(), field(text))).collect();
        if skipped > 0 {
            line.insert("refusals-skipped".to_owned(), skipped.into());
        }
        let line = Value::Object(line);
        match &self.file {
            Some(file) => {
                let mut file = file.lock();
                if file.keep_reserve() || outcome == DONE {
                    file.append(&format!("{line}\n"));
                }
            }
            None => tracing::debug!(target: "audit", "{line}"),
        }
    }
}

fn field(text: &str) -> Value {
    let text = without_secrets(text);
    Escaped(&text[..text.floor_char_boundary(MAX_FIELD_LENGTH)]).to_string().into()
}

impl AuditFile {
    fn open(path: PathBuf) -> io::Result<Self> {
        let mut options = File::options();
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        let file = options.create(true).append(true).open(&path)?;
        let size = file.metadata()?.len();
        let mut opened = Self { size, file, path, allocated: 0, is_failing: false };
        opened.keep_reserve();
        Ok(opened)
    }

    /// Returns false if the disk is full, so that a line would use up some of the reserve.
    fn keep_reserve(&mut self) -> bool {
        if self.allocated < self.size + RESERVE {
            match allocate(&self.file, self.size, 2 * RESERVE).map_err(|why| why.kind()) {
                Err(io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded) => return false,
                _ => self.allocated = self.size + 2 * RESERVE,
            }
        }
        true
    }

    /// The change is made by now, so a failure here is the operator's to hear of, and not the caller's.
    fn append(&mut self, line: &str) {
        let rotated = if self.size >= FILE_SIZE { self.rotate() } else { Ok(()) };
        // A write that failed may have left half of its line.
        let line = if self.is_failing { &format!("\n{line}") } else { line };
        let written = rotated.and_then(|()| self.file.write_all(line.as_bytes()));
        self.size += line.len() as u64;
        if let (Err(why), false) = (&written, self.is_failing) {
            tracing::error!("cannot write to {}: {why}", self.path.display());
        }
        if written.is_err() {
            tracing::warn!(target: "audit", "{}", line.trim());
        }
        self.is_failing = written.is_err();
    }

    fn rotate(&mut self) -> io::Result<()> {
        let older = |age: u32| self.path.with_added_extension(age.to_string());
        for age in (1..OLDER_FILES).rev() {
            _ = fs::rename(older(age), older(age + 1));
        }
        _ = fs::rename(&self.path, older(1));
        *self = Self::open(self.path.clone())?;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn event() -> Event<'static> {
        Event { who: None, from: None, action: "call", subject: "calc" }
    }

    #[test]
    fn a_flood_of_refusals_is_cut_short_and_hides_no_change() {
        let folder = tempfile::tempdir().unwrap();
        let audit = Audit::open(Some(folder.path())).unwrap();
        (0..20_000).for_each(|_| audit.refusal(event(), None, &ErrorKind::Denied.error("no")));
        audit.change(event(), "last");
        let text = fs::read_to_string(folder.path().join(FILE)).unwrap();
        assert!((1000..5000).contains(&text.lines().count()));
        assert!(text.ends_with("\"outcome\":\"done\",\"detail\":\"last\"}\n"));
    }

    #[test]
    fn full_files_move_back_and_the_oldest_is_dropped() {
        let folder = tempfile::tempdir().unwrap();
        let mut file = AuditFile::open(folder.path().join(FILE)).unwrap();
        for number in 0..12 {
            file.size = FILE_SIZE;
            file.append(&number.to_string());
        }
        let read = |name| fs::read_to_string(folder.path().join(name)).unwrap();
        assert_eq!(["audit.log", "audit.log.1", "audit.log.7"].map(read), ["11", "10", "4"]);
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 8);
    }
}
