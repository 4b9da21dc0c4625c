//! The one failure type: what went wrong, whether the call ran, and the way out.

use std::{fmt, time::Duration};

/// The result of anything that can fail with an [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failure. A WIT `err(…)` is not one: it is a result like any other.
///
/// The text may come from another machine or from a guest. Escape it before it reaches a terminal.
#[derive(Clone, PartialEq, Eq)]
pub struct Error(Box<Inner>);

#[derive(Clone, PartialEq, Eq)]
struct Inner {
    met_in_call: bool,
    kind: ErrorKind,
    reason: Option<Reason>,
    message: String,
    notes: Vec<String>,
    help: Option<String>,
    cause: Option<Error>,
}

impl Error {
    /// A failure of `kind`. The message says what happened, in one line.
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self(Box::new(Inner {
            met_in_call: false,
            kind,
            reason: None,
            message: message.into(),
            notes: Vec::new(),
            help: None,
            cause: None,
        }))
    }

    /// Says why it happened, for code that must tell failures of one kind apart.
    #[must_use]
    pub fn with_reason(mut self, reason: Reason) -> Self {
        self.0.reason = Some(reason);
        self
    }

    /// Adds a line of detail.
    #[must_use]
    pub fn with_note(mut self, note: impl Into<String>) -> Self {
        self.0.notes.push(note.into());
        self
    }

    /// Says what to do about it.
    #[must_use]
    pub fn with_help(mut self, help: impl Into<String>) -> Self {
        self.0.help = Some(help.into());
        self
    }

    /// Records the failure that led to this one.
    #[must_use]
    pub fn with_cause(mut self, cause: Error) -> Self {
        self.0.cause = Some(cause);
        self
    }

    /// Says where in a value, or in which thing, it happened.
    #[must_use]
    pub fn at(mut self, place: &str) -> Self {
        self.0.message = format!("{place}: {}", self.0.message);
        self
    }

    /// Which kind of failure this is.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// Why it happened, if that is known more exactly than its kind says.
    pub fn reason(&self) -> Option<Reason> {
        self.0.reason
    }

    /// After [`Reason::OverRate`], how long it is until the rate has room for a call.
    pub fn retry_after(&self) -> Option<Duration> {
        crate::protocol::reasons::retry_after(self)
    }

    /// Whether the call ran.
    pub fn ran(&self) -> Ran {
        self.0.kind.ran()
    }

    /// What happened.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// Lines of detail.
    pub fn notes(&self) -> &[String] {
        &self.0.notes
    }

    /// What to do about it.
    pub fn help(&self) -> Option<&str> {
        self.0.help.as_deref()
    }

    /// The failure that led to this one, such as the one that a guest met in a call of its own.
    pub fn caused_by(&self) -> Option<&Error> {
        self.0.cause.as_ref()
    }
}

/// What farcall's own crates do with an [`Error`].
#[easy_ext::ext(ErrorExt)]
pub impl Error {
    /// Marks it as the outcome of a call. A native object that passes such a failure on has itself
    /// run, whatever the kind says, so its own caller gets a `trap`.
    fn met_in_call(mut self, met: bool) -> Self {
        self.0.met_in_call = met;
        self
    }

    /// Whether [`met_in_call`](Self::met_in_call) has marked the error.
    fn was_met_in_call(&self) -> bool {
        self.0.met_in_call
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.0.kind, self.0.message)
    }
}

// This is what `unwrap` and a failing `main` print, so it is written for people.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self}")?;
        for note in self.notes() {
            write!(f, "\n  {note}")?;
        }
        if let Some(help) = self.help() {
            write!(f, "\n  help: {help}")?;
        }
        match self.caused_by() {
            Some(cause) => write!(f, "\n  caused by {cause:?}"),
            None => Ok(()),
        }
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.caused_by().map(|cause| cause as _)
    }
}

/// Why a failure happened. Branch on this, and never on an error's text.
///
/// The wire has no field for it. A receiver restores it from the fixed words of farcall's own errors,
/// so a reason that a program sets is lost on a connection, unless it is [`NotRun`](Self::NotRun)
/// on a `storage` error.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Reason {
    /// A `storage` error refused the call before it ran, and another host of the cluster may serve it.
    NotRun,
    /// A guest reached its `memory` limit.
    OutOfMemory,
    /// Another host changed the same part of the registry at the same time, so nothing was done.
    Conflict,
    /// A member of a cluster was passed a call for an object that it does not own.
    NotOwner,
    /// A call that one member passed to another failed there. The cause is the call's own failure.
    FailedAtOwner,
    /// The caller, or the service's group, is over its `rate`. [`Error::retry_after`] says how long to wait.
    OverRate,
}

/// Whether a failed call ran.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Ran {
    /// It did not, so it is safe to make again.
    No,
    /// It started, and was stopped.
    InPart,
    /// Nobody can tell.
    Perhaps,
}

macro_rules! kinds {
    ($($(#[$doc:meta])* $kind:ident $name:literal $ran:ident,)*) => {
        /// The kinds of failure.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum ErrorKind { $($(#[$doc])* $kind,)* }

        impl ErrorKind {
            /// Every kind.
            pub const ALL: &[ErrorKind] = &[$(Self::$kind,)*];

            /// The name that the command line prints, such as `not-bound`.
            pub fn name(self) -> &'static str {
                match self { $(Self::$kind => $name,)* }
            }

            /// Whether a call that failed this way ran.
            pub fn ran(self) -> Ran {
                match self { $(Self::$kind => Ran::$ran,)* }
            }
        }
    };
}

kinds! {
    /// The name is free.
    NotBound "not-bound" No,
    /// The name is taken.
    AlreadyBound "already-bound" No,
    /// The object is gone, or was never there.
    NoSuchObject "no-such-object" No,
    /// The object has no such function.
    NoSuchFunction "no-such-function" No,
    /// The two sides disagree about a type, or a value does not fit its type.
    TypeMismatch "type-mismatch" No,
    /// A token, an access list or a policy forbids it.
    Denied "denied" No,
    /// Code could not be fetched, verified, compiled or linked.
    Codebase "codebase" No,
    /// There is no connection.
    Unreachable "unreachable" No,
    /// A queue is full.
    Overloaded "overloaded" No,
    /// The call would wait for an instance that its own chain holds.
    Deadlock "deadlock" No,
    /// The store could not be read or written.
    Storage "storage" InPart,
    /// The guest or native object failed.
    Trap "trap" InPart,
    /// A limit on time, memory or size was passed.
    Limit "limit" InPart,
    /// The caller stopped waiting.
    Deadline "deadline" Perhaps,
    /// The connection broke after the call was sent.
    UnknownOutcome "unknown-outcome" Perhaps,
}

impl ErrorKind {
    /// A failure of this kind: short for [`Error::new`].
    pub fn error(self, message: impl Into<String>) -> Error {
        Error::new(self, message)
    }
}

impl fmt::Display for ErrorKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
