//! The one way from an instance to the log: its output, and what it was refused. Everything that
//! passes is cut to length, redacted, escaped and rate-limited.

use std::{
    collections::{BTreeMap, VecDeque},
    hash::{BuildHasher as _, RandomState},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

use farcall_wire::{Error, ErrorKind, protocol::Charge};
use parking_lot::Mutex;
use tracing::Level;

use super::{
    LogSink, Permissions,
    foreground::Foreground,
    redact::{MAX_LINE, Redactor},
};
use crate::{
    base::rate::{Rate, tick},
    net::Dialer,
    policy::Policy,
    tenant::{
        groups::{Account, Resource, budgets},
        logbook::{LogRecord, Source},
    },
};

/// Enough for a panic's message, or the end of a traceback.
const KEPT_LINES: usize = 8;

/// What the libraries of C, Python and Rust print of a file that is in no granted folder. They find
/// that out by themselves, so their words are the only sign of it that reaches the host.
const NO_SUCH_FILE: [&[u8]; 2] = [b"No such file or directory", b"pre-opened file descriptor"];

/// How long a warning is not repeated for, and how many are kept in mind.
const REPEAT_INTERVAL: Duration = Duration::from_secs(60);
const RECENT_WARNINGS: usize = 32;

/// One instance's record of its current call. Whatever acts for the instance holds one.
pub(super) struct InstanceLog {
    permissions: Arc<Permissions>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    redactor: Redactor,
    /// The unfinished line of each [`Stream`]. All lines here are cut one byte past the longest
    /// that is shown.
    unfinished: [Vec<u8>; 2],
    stderr: VecDeque<Vec<u8>>,
    refusal: Option<Error>,
    hint: Option<Error>,
    has_printed: bool,
    has_missed_file: bool,
}

impl State {
    /// A language's runtime asks for its folders as soon as it prints, such as a traceback. So a
    /// guest that has printed gets the hint only if it spoke of a missing file.
    fn likely_hint(&self) -> Option<&Error> {
        let has_missed_file =
            || self.has_missed_file || self.unfinished.iter().any(|line| misses_file(line));
        self.hint.as_ref().filter(|_| !self.has_printed || has_missed_file())
    }
}

fn misses_file(line: &[u8]) -> bool {
    NO_SUCH_FILE.iter().any(|words| line.windows(words.len()).any(|part| part == *words))
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stream {
    Stdout,
    Stderr,
}

impl InstanceLog {
    pub(super) fn new(permissions: Arc<Permissions>) -> Self {
        Self { permissions, state: Mutex::default() }
    }

    pub(super) fn policy(&self) -> &Policy {
        &self.permissions.policy
    }

    pub(super) fn settings(&self) -> &BTreeMap<String, String> {
        &self.permissions.settings
    }

    pub(super) fn account(&self) -> &Arc<Account> {
        &self.permissions.account
    }

    /// Charges `count` descriptors to the group, or notes that the guest was denied them.
    pub(super) fn take_descriptors(&self, count: usize) -> Result<Charge, Error> {
        let taken = self.account().try_take(Resource::Descriptors, count);
        taken.inspect_err(|why| self.refuse(why.message(), why.help().unwrap_or_default()))
    }

    /// Counts an outgoing request or connection, or notes that the group's rate has no room for it.
    pub(super) fn take_request(&self) -> bool {
        let Account { group, requests_out, .. } = &**self.account();
        if requests_out.admit(tick(Instant::now())).is_err()
            && let Some(limit) = requests_out.limit()
        {
            let what = format!("group `{group}` is over its rate of {limit} outgoing requests");
            self.refuse(&what, &budgets::help(group, "requests-out", "make fewer"));
            return false;
        }
        self.permissions.meter.requests_out.fetch_add(1, Ordering::Relaxed);
        true
    }

    pub(super) fn dialer(&self) -> &Dialer {
        &self.permissions.dialer
    }

    pub(super) fn foreground(&self) -> Option<&Foreground> {
        self.permissions.foreground.get()
    }

    pub(super) async fn stored_secret(&self, name: String) -> Result<String, Error> {
        let no_store = || ErrorKind::Storage.error("this process has no stored secrets");
        self.permissions.stored_secrets.as_ref().ok_or_else(no_store)?(name).await
    }

    pub(super) fn write(&self, stream: Stream, bytes: &[u8]) {
        let mut state = self.state.lock();
        state.has_printed = true;
        for piece in bytes.split_inclusive(|byte| *byte == b'\n') {
            let text = piece.strip_suffix(b"\n");
            append(&mut state.unfinished[stream as usize], text.unwrap_or(piece));
            if text.is_some() {
                self.finish_line(&mut state, stream);
            }
        }
    }

    pub(super) fn forget_step(&self) {
        let mut state = self.state.lock();
        state.stderr.clear();
        state.refusal = None;
    }

    pub(super) fn write_line(&self, level: Level, text: &str) {
        let mut line = Vec::new();
        append(&mut line, text.as_bytes());
        self.record(&mut self.state.lock(), level, line, level == Level::ERROR);
    }

    /// Notes that the guest was denied `what`.
    pub(super) fn refuse(&self, what: &str, help: &str) {
        let mut state = self.state.lock();
        let [what, help] = [what, help].map(|text| state.redactor.line(text.as_bytes()));
        self.permissions.log.warn(Source::Refusal, &format!("denied: {what}"), Some(&help));
        state.refusal = Some(ErrorKind::Denied.error(what).with_help(help));
    }

    /// Logs a refusal that no policy would lift, and that a guest meets in its ordinary work. So it
    /// is not given as the cause of a later trap.
    pub(super) fn log_refusal(&self, what: &str, help: &str) {
        let what = self.state.lock().redactor.line(what.as_bytes());
        self.permissions.log.warn(Source::Refusal, &format!("denied: {what}"), Some(help));
    }

    /// Notes what may be a refusal, or only a language's runtime looking around. It is logged once
    /// for the service, when the call ends, and gives way to a real refusal.
    pub(super) fn hint(&self, what: &str, line: &str) {
        let help = format!("if it needs one, add to the policy:  {line}");
        // What a program prints in the foreground does not pass here.
        if self.foreground().is_none() {
            self.state.lock().hint = Some(ErrorKind::Denied.error(what).with_help(help));
        }
    }

    pub(super) fn too_many(&self, max: usize, things: &str) {
        let what = format!("an instance may have at most {max} {things}");
        self.refuse(&what, "have the guest drop each one when it is done with it");
    }

    /// Logs a failure of something that was allowed.
    pub(super) fn report(&self, what: &str, help: Option<&str>) {
        let what = self.state.lock().redactor.line(what.as_bytes());
        self.permissions.log.warn(Source::Host, &what, help);
    }

    /// Logs what a worker has noted, under the same rules as any other line.
    pub(super) fn relay(&self, LogRecord { level, source, text, help, dropped }: LogRecord<'_>) {
        let (log, state) = (&self.permissions.log, self.state.lock());
        let line = |text: &str| state.redactor.line(text.as_bytes());
        if source == Source::Guest {
            log.output.lock().add_dropped(dropped);
            log.output(level, || line(text));
        } else {
            log.warnings.lock().rate.add_dropped(dropped);
            log.warn(source, &line(text), help.map(line).as_deref());
        }
    }

    pub(super) fn hide(&self, secret: &str) {
        self.state.lock().redactor.hide(secret);
    }

    pub(super) fn redact(&self, text: &str) -> String {
        self.state.lock().redactor.redact(text)
    }

    pub(super) fn last_stderr(&self) -> Option<String> {
        let state = self.state.lock();
        let lines = state.stderr.iter().chain([&state.unfinished[Stream::Stderr as usize]]);
        let lines = lines.filter(|line| !line.is_empty()).map(|line| state.redactor.line(line));
        lines.reduce(|all, line| all + "\n" + &line)
    }

    pub(super) fn last_refusal(&self) -> Option<Error> {
        let state = self.state.lock();
        state.refusal.as_ref().or(state.likely_hint()).cloned()
    }

    pub(super) fn end_call(&self) {
        let mut state = self.state.lock();
        self.finish_line(&mut state, Stream::Stdout);
        self.finish_line(&mut state, Stream::Stderr);
        if let Some(hint) = state.likely_hint()
            && !self.permissions.log.has_hinted.swap(true, Ordering::Relaxed)
        {
            self.permissions.log.warn(Source::Refusal, hint.message(), hint.help());
        }
        state.stderr = VecDeque::new();
        (state.refusal, state.hint) = (None, None);
        (state.has_printed, state.has_missed_file) = (false, false);
    }

    fn finish_line(&self, state: &mut State, stream: Stream) {
        if state.unfinished[stream as usize].is_empty() {
            return;
        }
        let mut line = std::mem::take(&mut state.unfinished[stream as usize]);
        if line.len() <= MAX_LINE {
            line.truncate(line.trim_ascii_end().len());
        }
        if !line.is_empty() {
            self.record(state, Level::INFO, line, stream == Stream::Stderr);
        }
    }

    fn record(&self, state: &mut State, level: Level, line: Vec<u8>, keep: bool) {
        self.permissions.log.output(level, || state.redactor.line(&line));
        state.has_missed_file |= state.hint.is_some() && misses_file(&line);
        if keep {
            if state.stderr.len() == KEPT_LINES {
                state.stderr.pop_front();
            }
            state.stderr.push_back(line);
        }
    }
}

/// What a service's instances share, so that having many buys it no more of the log.
pub(super) struct ServiceLog {
    sink: LogSink,
    output: Mutex<Rate>,
    warnings: Mutex<Warnings>,
    has_hinted: AtomicBool,
}

struct Warnings {
    rate: Rate,
    hasher: RandomState,
    recent: VecDeque<(u64, Instant)>,
}

impl ServiceLog {
    pub(super) fn new(sink: LogSink) -> Self {
        let (rate, hasher) = (Rate::new(20, 1), RandomState::new());
        Self {
            sink,
            output: Mutex::new(Rate::new(2000, 200)),
            warnings: Mutex::new(Warnings { rate, hasher, recent: VecDeque::new() }),
            has_hinted: AtomicBool::new(false),
        }
    }

    fn output(&self, level: Level, line: impl FnOnce() -> String) {
        // Lines that nobody would see must not use up the rate.
        if level > self.sink.max_level() {
            return;
        }
        let Some(dropped) = self.output.lock().admit(Instant::now()) else { return };
        self.sink.write(LogRecord { dropped, ..LogRecord::new(level, Source::Guest, &line()) });
    }

    fn warn(&self, source: Source, what: &str, help: Option<&str>) {
        let Some(dropped) = self.warnings.lock().admit(what, Instant::now()) else { return };
        self.sink.write(LogRecord { help, dropped, ..LogRecord::new(Level::WARN, source, what) });
    }
}

impl Warnings {
    fn admit(&mut self, what: &str, now: Instant) -> Option<u64> {
        let hash = self.hasher.hash_one(what);
        if self.recent.iter().any(|(seen, at)| *seen == hash && now - *at < REPEAT_INTERVAL) {
            return None;
        }
        let dropped = self.rate.admit(now)?;
        self.recent.truncate(RECENT_WARNINGS - 1);
        self.recent.push_front((hash, now));
        Some(dropped)
    }
}

fn append(line: &mut Vec<u8>, bytes: &[u8]) {
    let room = MAX_LINE + 1 - line.len();
    line.extend(&bytes[..bytes.len().min(room)]);
}
