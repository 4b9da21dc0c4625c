//! The latest lines of each service's log, for the operator to read remotely. All services share
//! one bound in memory, and lines are evicted from whichever has written the most. A host with a data
//! folder keeps more of them there.

mod files;
mod stored;

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    time::{Instant, SystemTime},
};

use farcall_client::{
    Caller,
    hosting::{
        Identity,
        admin::{Line, Lines},
        prelude::*,
    },
};
use farcall_wire::{ErrorKind, Name, text::Escaped};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tracing::Level;

use self::files::Change;
pub(crate) use self::files::LogFiles;
use super::{access::Access, groups::Account};
use crate::base::{GroupName, unix_millis};

/// The time and the level before a line's text.
const LINE_OVERHEAD: usize = 48;
const MAX_SERVICES: usize = 1024;
const MAX_BYTES: usize = 16 << 20;
const MAX_BYTES_PER_SERVICE: usize = 256 << 10;
const MAX_REFUSALS: usize = 16;
const MAX_TEXT: usize = 4200;
const MAX_REFUSAL_TEXT: usize = 512;

pub(crate) struct Logbook {
    buffers: Mutex<Buffers>,
    files: Option<LogFiles>,
    pub(crate) written: Notify,
}

/// Whose a log is. A name that passes to another group takes none of its lines along.
type Owner = (GroupName, Name);

struct Buffers {
    by_service: HashMap<Owner, Buffer>,
    bytes: usize,
    /// The number of the latest line. It keeps up with the clock's microseconds, so a cursor outlasts a restart.
    latest: u64,
}

#[derive(Default)]
struct Buffer {
    lines: VecDeque<(u64, Line)>,
    /// The latest refusals, kept apart so that other lines do not evict them.
    refusals: VecDeque<Line>,
    bytes: usize,
    /// The number of the last line that was evicted.
    last_evicted: u64,
    /// The number of the latest line when it was made. Any earlier lines are only on disk.
    made_after: u64,
}

/// One service's handle for writing to the process's log and to the logbook.
#[derive(Clone)]
pub(crate) struct Log {
    book: Arc<Logbook>,
    owner: Owner,
    label: String,
    /// The budget and the audit log, for lines that a guest or its callers can cause.
    group: Option<(Arc<Account>, Arc<Access>)>,
}

#[derive(Clone, Copy)]
pub(crate) struct LogRecord<'a> {
    pub(crate) level: Level,
    pub(crate) source: Source,
    pub(crate) text: &'a str,
    pub(crate) help: Option<&'a str>,
    /// How many lines before this one were dropped by the rate limit.
    pub(crate) dropped: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Source {
    Host,
    Guest,
    /// The host reports something that the policy does not allow.
    Refusal,
}

impl Logbook {
    pub(crate) fn new(files: Option<LogFiles>) -> Arc<Self> {
        let latest = unix_millis(SystemTime::now()) * 1000;
        let buffers = Mutex::new(Buffers { by_service: HashMap::new(), bytes: 0, latest });
        Arc::new(Self { buffers, files, written: Notify::new() })
    }

    pub(crate) fn of(self: &Arc<Self>, service: &Name, group: &GroupName) -> Log {
        let label = Escaped(service.as_str()).to_string();
        Log { book: self.clone(), owner: (group.clone(), service.clone()), label, group: None }
    }

    /// The lines after the cursor `after` that are in memory.
    pub(crate) fn latest(&self, service: &Name, group: &GroupName, after: u64) -> Lines {
        self.buffers.lock().read(&(group.clone(), service.clone()), after)
    }

    pub(crate) fn refusals(&self, service: &Name, group: &GroupName) -> Vec<Line> {
        let (buffers, owner) = (self.buffers.lock(), (group.clone(), service.clone()));
        buffers.by_service.get(&owner).map(|it| it.refusals.clone().into()).unwrap_or_default()
    }

    /// Drops the lines of `service`: from memory at once, and from the disk before that is next read.
    pub(crate) fn forget(&self, service: &Name, group: &GroupName) {
        let (mut buffers, owner) = (self.buffers.lock(), (group.clone(), service.clone()));
        buffers.remove(&owner);
        self.files.iter().for_each(|files| files.queue(owner.clone(), Change::Remove));
    }

    fn append(&self, owner: &Owner, note: LogRecord<'_>) {
        let refusal = (note.source == Source::Refusal).then(|| note.to_line(MAX_REFUSAL_TEXT));
        let line = note.to_line(MAX_TEXT);
        let mut buffers = self.buffers.lock();
        // Under the lock, so that the disk gets changes in the order in which they were made.
        if let Some(files) = &self.files {
            files.queue(owner.clone(), Change::Append(buffers.number_for(&line), line.clone()));
        }
        buffers.add(owner, line, refusal);
        drop(buffers);
        self.written.notify_waiters();
    }
}

impl Buffers {
    fn read(&self, owner: &Owner, after: u64) -> Lines {
        let Some(buffer) = self.by_service.get(owner) else {
            return Lines { lines: Vec::new(), next: self.latest, gap: false };
        };
        let after = self.checked(after);
        let first = buffer.lines.partition_point(|(number, _)| *number <= after);
        Lines {
            lines: buffer.lines.range(first..).map(|(_, line)| line.clone()).collect(),
            next: self.latest,
            gap: after != 0 && after < buffer.last_evicted,
        }
    }

    /// A cursor from the future is one from before the clock was set back.
    fn checked(&self, cursor: u64) -> u64 {
        if cursor > self.latest { 0 } else { cursor }
    }

    fn number_for(&self, line: &Line) -> u64 {
        (self.latest + 1).max(line.time * 1000)
    }

    fn add(&mut self, service: &Owner, line: Line, refusal: Option<Line>) {
        if self.by_service.len() >= MAX_SERVICES && !self.by_service.contains_key(service) {
            self.remove_least_recent();
        }
        let made_after = self.latest;
        self.latest = self.number_for(&line);
        let new = || Buffer { made_after, ..Buffer::default() };
        let buffer = self.by_service.entry(service.clone()).or_insert_with(new);
        buffer.refusals.extend(refusal);
        if buffer.refusals.len() > MAX_REFUSALS {
            buffer.refusals.pop_front();
        }
        buffer.bytes += line_size(&line);
        self.bytes += line_size(&line);
        buffer.lines.push_back((self.latest, line));
        self.bytes -= buffer.evict_to(MAX_BYTES_PER_SERVICE);
        if self.bytes > MAX_BYTES
            && let Some(largest) = self.by_service.values_mut().max_by_key(|buffer| buffer.bytes)
        {
            self.bytes -= largest.evict_to(largest.bytes / 2);
            largest.lines.shrink_to_fit();
        }
    }

    fn remove_least_recent(&mut self) {
        let last_written = |buffer: &Buffer| buffer.lines.back().map(|(number, _)| *number);
        let oldest = self.by_service.iter().min_by_key(|(_, buffer)| last_written(buffer));
        if let Some(name) = oldest.map(|(name, _)| name.clone()) {
            self.remove(&name);
        }
    }

    fn remove(&mut self, service: &Owner) {
        self.bytes -= self.by_service.remove(service).map_or(0, |buffer| buffer.bytes);
    }
}

impl Buffer {
    /// Evicts the oldest lines until `max_bytes` are left, and returns the bytes freed.
    fn evict_to(&mut self, max_bytes: usize) -> usize {
        let before = self.bytes;
        while self.bytes > max_bytes
            && let Some((number, line)) = self.lines.pop_front()
        {
            self.bytes -= line_size(&line);
            self.last_evicted = number;
        }
        before - self.bytes
    }
}

impl Log {
    /// Gives the service another name in the process's log.
    pub(crate) fn labelled(self, label: &Name) -> Self {
        Self { label: Escaped(label.as_str()).to_string(), ..self }
    }

    /// Charges lines to the log budget of `account`, and copies refusals to the audit log.
    pub(crate) fn charged_to(self, account: Arc<Account>, access: Arc<Access>) -> Self {
        Self { group: Some((account, access)), ..self }
    }

    pub(crate) fn info(&self, text: &str) {
        self.write(LogRecord::new(Level::INFO, Source::Host, text));
    }

    pub(crate) fn warn(&self, text: &str) {
        self.write(LogRecord::new(Level::WARN, Source::Host, text));
    }

    pub(crate) fn write(&self, mut note: LogRecord<'_>) {
        if let Some((account, access)) = &self.group {
            if note.source == Source::Refusal {
                let guest =
                    Identity { service: self.owner.1.clone(), group: account.group.to_string() };
                let why = ErrorKind::Denied.error(note.text.trim_start_matches("denied: "));
                access.refused(&Caller::guest(guest.into()), "reach", "", &why);
            }
            let size = LINE_OVERHEAD + self.label.len() + note.text.len();
            let Some(dropped) = account.admit_line(size, note.dropped, Instant::now()) else {
                return;
            };
            note.dropped = dropped;
        }
        let LogRecord { level, source, text, help, dropped } = note;
        let (service, dropped) = (&self.label, (dropped > 0).then_some(dropped));
        let help = help.map(|help| format!("\n  help: {help}")).unwrap_or_default();
        macro_rules! guest {
            ($log:ident) => { tracing::$log!(target: "guest", %service, dropped, "{text}") };
        }
        match (source, level) {
            (Source::Guest, Level::ERROR) => guest!(error),
            (Source::Guest, Level::WARN) => guest!(warn),
            (Source::Guest, Level::INFO) => guest!(info),
            (Source::Guest, Level::DEBUG) => guest!(debug),
            (Source::Guest, _) => guest!(trace),
            (_, Level::INFO) => tracing::info!(%service, dropped, "{text}{help}"),
            _ => tracing::warn!(%service, dropped, "{text}{help}"),
        }
        self.book.append(&self.owner, note);
    }
}

impl<'a> LogRecord<'a> {
    pub(crate) fn new(level: Level, source: Source, text: &'a str) -> Self {
        Self { level, source, text, help: None, dropped: 0 }
    }

    fn to_line(self, max_length: usize) -> Line {
        let cut = |text: &str| text[..text.floor_char_boundary(max_length)].to_owned();
        Line {
            time: unix_millis(SystemTime::now()),
            level: self.level.to_string(),
            from_guest: self.source == Source::Guest,
            text: cut(self.text),
            help: self.help.map(cut),
            dropped: self.dropped,
        }
    }
}

fn line_size(line: &Line) -> usize {
    size_of::<(u64, Line)>() + line.text.len() + line.help.as_ref().map_or(0, String::len)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn name(text: impl ToString) -> Name {
        text.to_string().parse().unwrap()
    }

    fn group() -> GroupName {
        GroupName::default()
    }

    fn texts(lines: &[Line]) -> Vec<&str> {
        lines.iter().map(|line| &*line.text).collect()
    }

    #[test]
    fn a_cursor_gives_each_line_once_and_tells_of_a_gap() {
        let (book, service) = (Logbook::new(None), name("a"));
        let log = book.of(&service, &group());
        log.info("one");
        let first = book.latest(&service, &group(), 0);
        log.info("two");
        let second = book.latest(&service, &group(), first.next);
        assert_eq!((texts(&first.lines), texts(&second.lines)), (vec!["one"], vec!["two"]));
        assert!(!second.gap);

        log.write(LogRecord::new(Level::WARN, Source::Refusal, "denied"));
        (0..100).for_each(|_| log.info(&"x".repeat(4000)));
        assert!(book.latest(&service, &group(), second.next).gap);
        assert_eq!(texts(&book.refusals(&service, &group())), ["denied"]);
    }

    #[test]
    fn noisy_services_pay_for_the_room_and_a_quiet_one_keeps_its_lines() {
        let book = Logbook::new(None);
        book.of(&name("quiet"), &group()).info("hello");
        for noisy in 0..100 {
            (0..100).for_each(|_| book.of(&name(noisy), &group()).info(&"x".repeat(4000)));
        }
        assert!(book.buffers.lock().bytes <= MAX_BYTES);
        assert_eq!(texts(&book.latest(&name("quiet"), &group(), 0).lines), ["hello"]);

        (100..3000).for_each(|service| book.of(&name(service), &group()).info("bound"));
        let buffers = book.buffers.lock();
        assert_eq!(buffers.by_service.len(), MAX_SERVICES);
        assert_eq!(buffers.bytes, buffers.by_service.values().map(|it| it.bytes).sum::<usize>());
    }
}
