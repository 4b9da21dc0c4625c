//! The heads of the frames between a host and a group's process.

use std::{path::PathBuf, sync::atomic::Ordering::Relaxed, time::Duration};

use serde::{Deserialize, Serialize};
use tracing::Level;

use crate::{
    base::{Frequency, GroupName, meter::Meter},
    sandbox::{
        concurrent::Shape,
        web::{Operation, Terms},
        worker::{confine::Privileges, frame::Failure},
    },
    tenant::logbook::{LogRecord, Source},
};

/// The number of the frames that are [`Entry`]s. No program or instance has it.
pub(super) const LOG: u64 = 0;

/// From the least to the most verbose, which is how frames name them.
pub(super) const LEVELS: [Level; 5] =
    [Level::ERROR, Level::WARN, Level::INFO, Level::DEBUG, Level::TRACE];

const SOURCES: [Source; 3] = [Source::Host, Source::Guest, Source::Refusal];
/// More than a log shows.
pub(super) const MAX_TEXT: usize = 8 << 10;

/// The host's first frame.
#[derive(Serialize, Deserialize)]
pub(super) struct Setup {
    pub(super) group: GroupName,
    /// The group's budget of open files and sockets.
    pub(super) descriptors: Option<usize>,
    pub(super) privileges: Privileges,
    pub(super) ca_files: Vec<PathBuf>,
    /// How many of [`LEVELS`] the host logs.
    pub(super) levels: usize,
}

/// The host's frames after [`Setup`].
#[derive(Serialize, Deserialize)]
pub(super) enum Command {
    /// The body is machine code. That of its outcome is one byte: how many memories an instance has.
    Link(Linking),
    Start {
        program: u64,
        time: Duration,
    },
    /// The body is the arguments.
    Call {
        function: usize,
        this: Option<u64>,
        handles: Vec<HandleId>,
        time: Duration,
        trace: Vec<(String, String)>,
        exchange: Option<ExchangeChannels>,
    },
    Destroy {
        resource: u64,
        time: Duration,
    },
    Answer(Result<Answer, Failure>),
    /// Drops the program or instance. It has no outcome.
    Forget,
    /// Sets the group's rate of outgoing requests. It has no outcome.
    LimitRequests(Option<Frequency>),
    /// Starts an instance of this program that runs many calls at once.
    Run(u64),
    Note(Note),
}

/// What a host and an instance that runs many calls tell each other. Values are in the body.
#[derive(Serialize, Deserialize)]
pub(super) enum Note {
    // From the host.
    Call {
        id: u64,
        function: usize,
        this: Option<u64>,
        handles: Vec<Passed>,
        trace: Vec<(String, String)>,
        exchange: Option<ExchangeChannels>,
    },
    Destroy(u64),
    Abandon(u64),
    Imported {
        id: u64,
        outcome: Result<Vec<Passed>, Failure>,
    },
    // From the worker.
    Returned {
        id: u64,
        handles: Vec<Passed>,
    },
    EndStep,
    /// `time` is what is left of the step, for an import that is not async.
    Import {
        id: u64,
        call: Option<u64>,
        import: usize,
        handles: Vec<Passed>,
        time: Option<Duration>,
    },
    /// The guest no longer waits for this import.
    Cancel(u64),
    /// It is sent only for the released stubs that each report carries.
    Released,
    Failed {
        failure: Failure,
        call: Option<u64>,
    },
    // From either, about a stream, which its writer's end numbers.
    Read(u64),
    Close(u64),
    Batch {
        stream: u64,
        handles: Vec<Passed>,
    },
    End {
        stream: u64,
        failure: Option<Failure>,
    },
}

/// A handle in a [`Note`].
#[derive(Serialize, Deserialize)]
pub(super) enum Passed {
    Own(u64),
    Lent(u64),
    Stub { stub: u64, owned: bool },
    Stream(u64, Shape),
}

#[derive(Serialize, Deserialize)]
pub(super) struct Linking {
    pub(super) digest: [u8; 32],
    /// The encoded world. Its exports are the functions that calls name, and its imports are those
    /// to stub.
    pub(super) world: Vec<u8>,
    pub(super) policy: String,
    pub(super) for_one_call: bool,
}

/// The terms of a web request, and the numbers of the channels for its [`Request::Exchange`]s.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct ExchangeChannels {
    pub(super) terms: Terms,
    pub(super) reading: u64,
    pub(super) writing: u64,
}

/// A handle, by its number. The worker numbers resources, and the host numbers stubs.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) enum HandleId {
    Resource(u64),
    Stub { stub: u64, owned: bool },
}

/// What a worker sends about a program or an instance.
#[derive(Serialize, Deserialize)]
pub(super) struct Report {
    pub(super) message: Message,
    /// The stubs that the guest has dropped. Those in `message` may be among them.
    pub(super) released: Vec<u64>,
    pub(super) used: Used,
}

/// What a program's instances have used since the last report of any of them.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Used {
    cpu_nanoseconds: u64,
    requests_out: u64,
}

impl Report {
    pub(super) fn of(message: Message) -> Self {
        Self { message, released: Vec::new(), used: Used::default() }
    }
}

impl Used {
    pub(super) fn take(meter: &Meter) -> Self {
        Self {
            cpu_nanoseconds: meter.cpu_nanoseconds.swap(0, Relaxed),
            requests_out: meter.requests_out.swap(0, Relaxed),
        }
    }

    pub(super) fn add_to(self, meter: &Meter) {
        meter.cpu_nanoseconds.fetch_add(self.cpu_nanoseconds, Relaxed);
        meter.requests_out.fetch_add(self.requests_out, Relaxed);
    }
}

#[derive(Serialize, Deserialize)]
pub(super) enum Message {
    /// The body is the result. After a failure the instance is gone.
    Outcome(Result<Vec<HandleId>, Failure>),
    Request(Request),
    Note(Note),
}

#[derive(Serialize, Deserialize)]
pub(super) enum Request {
    /// The body is the arguments.
    Import {
        import: usize,
        target: Option<u64>,
        stubs: Vec<u64>,
    },
    Memory(usize),
    /// The body is what the operation takes.
    Exchange(Operation),
    /// The body is the key.
    Setting,
    Settings,
    Get {
        bucket: String,
        name: String,
    },
    /// The body is the value.
    Set {
        bucket: String,
        name: String,
    },
    Remove {
        bucket: String,
        name: String,
    },
    Names {
        bucket: String,
        after: Option<String>,
        limit: usize,
    },
    /// It is sent only for the usage that each report carries.
    Nothing,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Answer {
    /// The body is the import's result.
    Stubs(Vec<u64>),
    /// For a `Get`, the body is the value.
    Yes,
    No,
    Config(Result<Vec<(String, String)>, String>),
    Names(Vec<String>),
}

/// A [`LogRecord`] for a program's log.
#[derive(Serialize, Deserialize)]
pub(super) struct Entry<Text> {
    pub(super) program: u64,
    level: usize,
    source: usize,
    text: Text,
    help: Option<Text>,
    dropped: u64,
}

impl<'a> Entry<&'a str> {
    pub(super) fn new(
        program: u64,
        LogRecord { level, source, text, help, dropped }: LogRecord<'a>,
    ) -> Self {
        let level = LEVELS.iter().position(|it| *it == level).unwrap_or_default();
        let source = SOURCES.iter().position(|it| *it == source).unwrap_or_default();
        let cut = |text: &'a str| &text[..text.floor_char_boundary(MAX_TEXT)];
        Self { program, level, source, text: cut(text), help: help.map(cut), dropped }
    }
}

impl Entry<String> {
    pub(super) fn note(&self) -> Option<LogRecord<'_>> {
        let note = LogRecord::new(*LEVELS.get(self.level)?, *SOURCES.get(self.source)?, &self.text);
        Some(LogRecord { help: self.help.as_deref(), dropped: self.dropped, ..note })
    }
}
