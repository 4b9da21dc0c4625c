//! The latest lines of each service's log, for the operator to read from afar. However many services
//! there are, it stays within one bound, and the room comes from whichever has written the most.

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

use super::{access::Access, groups::Account};
use crate::base::unix_millis;

/// The time and the level before a line's text.
const LINE_OVERHEAD: usize = 48;
const MOST_SERVICES: usize = 1024;
const MOST_BYTES: usize = 16 << 20;
const MOST_BYTES_OF_ONE: usize = 256 << 10;
const MOST_REFUSALS: usize = 16;
const LONGEST_TEXT: usize = 4200;
const LONGEST_REFUSAL: usize = 512;

pub(crate) struct Logbook {
    pages: Mutex<Pages>,
    pub(crate) written: Notify,
}

struct Pages {
    by_service: HashMap<Name, Page>,
    bytes: usize,
    /// The number of the latest line. It starts from the clock, so a cursor outlasts a restart.
    latest: u64,
}

#[derive(Default)]
struct Page {
    lines: VecDeque<(u64, Line)>,
    /// Kept apart, so that chatter does not push them out.
    refusals: VecDeque<Line>,
    bytes: usize,
    /// The number of the last line that made room.
    lost: u64,
}

/// One service's way to the process's log and to the logbook.
#[derive(Clone)]
pub(crate) struct Log {
    book: Arc<Logbook>,
    owner: Name,
    label: String,
    /// Set for lines that a guest or its callers can cause.
    group: Option<(Arc<Account>, Arc<Access>)>,
}

/// What to log.
#[derive(Clone, Copy)]
pub(crate) struct Note<'a> {
    pub(crate) level: Level,
    pub(crate) source: Source,
    pub(crate) text: &'a str,
    pub(crate) help: Option<&'a str>,
    /// Lines before it that came too fast.
    pub(crate) dropped: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Source {
    Host,
    Guest,
    /// The host, of something that the policy does not allow.
    Refusal,
}

impl Logbook {
    pub(crate) fn new() -> Arc<Self> {
        let latest = unix_millis(SystemTime::now()) * 1000;
        let pages = Mutex::new(Pages { by_service: HashMap::new(), bytes: 0, latest });
        Arc::new(Self { pages, written: Notify::new() })
    }

    pub(crate) fn of(self: &Arc<Self>, service: &Name) -> Log {
        let label = Escaped(service.as_str()).to_string();
        Log { book: self.clone(), owner: service.clone(), label, group: None }
    }

    /// The lines after the cursor `after`, unless there is no page for `service`.
    pub(crate) fn read(&self, service: &Name, after: u64) -> Option<Lines> {
        let pages = self.pages.lock();
        let page = pages.by_service.get(service)?;
        // A cursor from the future is one from before the clock was set back.
        let after = if after > pages.latest { 0 } else { after };
        let first = page.lines.partition_point(|(number, _)| *number <= after);
        Some(Lines {
            lines: page.lines.range(first..).map(|(_, line)| line.clone()).collect(),
            next: pages.latest,
            gap: after != 0 && after < page.lost,
        })
    }

    pub(crate) fn refusals(&self, service: &Name) -> Vec<Line> {
        let pages = self.pages.lock();
        pages.by_service.get(service).map(|page| page.refusals.clone().into()).unwrap_or_default()
    }

    /// A name's next service may have another owner.
    pub(crate) fn forget(&self, service: &Name) {
        self.pages.lock().remove(service);
    }

    fn keep(&self, service: &Name, note: Note<'_>) {
        let (line, refusal) = (
            note.to_line(LONGEST_TEXT),
            (note.source == Source::Refusal).then(|| note.to_line(LONGEST_REFUSAL)),
        );
        self.pages.lock().add(service, line, refusal);
        self.written.notify_waiters();
    }
}

impl Pages {
    fn add(&mut self, service: &Name, line: Line, refusal: Option<Line>) {
        if self.by_service.len() >= MOST_SERVICES && !self.by_service.contains_key(service) {
            self.remove_stalest();
        }
        self.latest += 1;
        let page = self.by_service.entry(service.clone()).or_default();
        page.refusals.extend(refusal);
        if page.refusals.len() > MOST_REFUSALS {
            page.refusals.pop_front();
        }
        page.bytes += weight(&line);
        self.bytes += weight(&line);
        page.lines.push_back((self.latest, line));
        self.bytes -= page.cut_to(MOST_BYTES_OF_ONE);
        if self.bytes > MOST_BYTES
            && let Some(largest) = self.by_service.values_mut().max_by_key(|page| page.bytes)
        {
            self.bytes -= largest.cut_to(largest.bytes / 2);
            largest.lines.shrink_to_fit();
        }
    }

    fn remove_stalest(&mut self) {
        let last_written = |page: &Page| page.lines.back().map(|(number, _)| *number);
        let stalest = self.by_service.iter().min_by_key(|(_, page)| last_written(page));
        if let Some(name) = stalest.map(|(name, _)| name.clone()) {
            self.remove(&name);
        }
    }

    fn remove(&mut self, service: &Name) {
        self.bytes -= self.by_service.remove(service).map_or(0, |page| page.bytes);
    }
}

impl Page {
    /// Returns the bytes that it freed.
    fn cut_to(&mut self, most: usize) -> usize {
        let before = self.bytes;
        while self.bytes > most
            && let Some((number, line)) = self.lines.pop_front()
        {
            self.bytes -= weight(&line);
            self.lost = number;
        }
        before - self.bytes
    }
}

impl Log {
    /// The same page, under another name in the process's log.
    pub(crate) fn labelled(self, label: &Name) -> Self {
        Self { label: Escaped(label.as_str()).to_string(), ..self }
    }

    /// Within the log budget of `account`, with its refusals in the audit log.
    pub(crate) fn charged_to(self, account: Arc<Account>, access: Arc<Access>) -> Self {
        Self { group: Some((account, access)), ..self }
    }

    pub(crate) fn info(&self, text: &str) {
        self.write(Note::new(Level::INFO, Source::Host, text));
    }

    pub(crate) fn warn(&self, text: &str) {
        self.write(Note::new(Level::WARN, Source::Host, text));
    }

    pub(crate) fn write(&self, mut note: Note<'_>) {
        if let Some((account, access)) = &self.group {
            if note.source == Source::Refusal {
                let guest =
                    Identity { service: self.owner.clone(), group: account.group.to_string() };
                let why = ErrorKind::Denied.error(note.text.trim_start_matches("denied: "));
                access.refused(&Caller::guest(guest.into()), "reach", "", &why);
            }
            let size = LINE_OVERHEAD + self.label.len() + note.text.len();
            let Some(dropped) = account.admit_line(size, note.dropped, Instant::now()) else {
                return;
            };
            note.dropped = dropped;
        }
        let Note { level, source, text, help, dropped } = note;
        let (service, dropped) = (&self.label, (dropped > 0).then_some(dropped));
        let help = help.map(|help| format!("\n  help: {help}")).unwrap_or_default();
        match (source, level) {
            (Source::Guest, Level::ERROR) => {
                tracing::error!(target: "guest", %service, dropped, "{text}")
            }
            (Source::Guest, Level::WARN) => {
                tracing::warn!(target: "guest", %service, dropped, "{text}")
            }
            (Source::Guest, Level::INFO) => {
                tracing::info!(target: "guest", %service, dropped, "{text}")
            }
            (Source::Guest, Level::DEBUG) => {
                tracing::debug!(target: "guest", %service, dropped, "{text}")
            }
            (Source::Guest, _) => tracing::trace!(target: "guest", %service, dropped, "{text}"),
            (_, Level::INFO) => tracing::info!(%service, dropped, "{text}{help}"),
            _ => tracing::warn!(%service, dropped, "{text}{help}"),
        }
        self.book.keep(&self.owner, note);
    }
}

impl<'a> Note<'a> {
    pub(crate) fn new(level: Level, source: Source, text: &'a str) -> Self {
        Self { level, source, text, help: None, dropped: 0 }
    }

    fn to_line(self, longest: usize) -> Line {
        let cut = |text: &str| text[..text.floor_char_boundary(longest)].to_owned();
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

fn weight(line: &Line) -> usize {
    size_of::<(u64, Line)>() + line.text.len() + line.help.as_ref().map_or(0, String::len)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn name(text: impl ToString) -> Name {
        text.to_string().parse().unwrap()
    }

    fn texts(lines: &[Line]) -> Vec<&str> {
        lines.iter().map(|line| &*line.text).collect()
    }

    #[test]
    fn a_cursor_gives_each_line_once_and_tells_of_a_gap() {
        let (book, service) = (Logbook::new(), name("a"));
        let log = book.of(&service);
        log.info("one");
        let first = book.read(&service, 0).unwrap();
        log.info("two");
        let second = book.read(&service, first.next).unwrap();
        assert_eq!((texts(&first.lines), texts(&second.lines)), (vec!["one"], vec!["two"]));
        assert!(!second.gap);

        log.write(Note::new(Level::WARN, Source::Refusal, "denied"));
        (0..100).for_each(|_| log.info(&"x".repeat(4000)));
        assert!(book.read(&service, second.next).unwrap().gap);
        assert_eq!(texts(&book.refusals(&service)), ["denied"]);
    }

    #[test]
    fn noisy_services_pay_for_the_room_and_a_quiet_one_keeps_its_lines() {
        let book = Logbook::new();
        book.of(&name("quiet")).info("hello");
        for noisy in 0..100 {
            (0..100).for_each(|_| book.of(&name(noisy)).info(&"x".repeat(4000)));
        }
        assert!(book.pages.lock().bytes <= MOST_BYTES);
        assert_eq!(texts(&book.read(&name("quiet"), 0).unwrap().lines), ["hello"]);

        (100..3000).for_each(|service| book.of(&name(service)).info("bound"));
        let pages = book.pages.lock();
        assert_eq!(pages.by_service.len(), MOST_SERVICES);
        assert_eq!(pages.bytes, pages.by_service.values().map(|page| page.bytes).sum::<usize>());
    }
}
