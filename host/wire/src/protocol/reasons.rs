//! How a [`Reason`] crosses a connection, or leaves a group's process.
//!
//! An encoded error has no field for its reason, so fixed words stand for each. Every version sends
//! and expects these words, and they must never change. No other module reads an error's text.

use std::time::Duration;

use crate::{Error, ErrorKind, Reason};

const NOT_RUN: &str = "the call did not run";
const CONFLICT: &str = "another host changed the same thing at the same time, so nothing was done";
const NOT_OWNER: &str = "the call came to a host that does not own its object";
const FAILED_AT_OWNER: &str = "the call failed at its owner";
/// The first note of a [`Reason::OverRate`] error has these words around a number.
const RETRY_AFTER: (&str, &str) = ("try again in ", " ms");
/// The help of every [`Reason::OutOfMemory`] error names this key of the policy.
const MEMORY_KEY: &str = "`memory`";

/// Turns a failure of the store into a refusal with [`Reason::NotRun`].
pub fn not_run(error: Error) -> Error {
    let refusal = ErrorKind::Storage.error(error.message()).with_reason(Reason::NotRun);
    refusal.with_note(NOT_RUN).with_help(error.help().unwrap_or("try again"))
}

/// The error with [`Reason::Conflict`].
pub fn conflict() -> Error {
    ErrorKind::Overloaded.error(CONFLICT).with_reason(Reason::Conflict).with_help("try again")
}

/// The error with [`Reason::NotOwner`].
pub fn not_owner() -> Error {
    ErrorKind::Unreachable.error(NOT_OWNER).with_reason(Reason::NotOwner)
}

/// Wraps a forwarded call's own failure in [`Reason::FailedAtOwner`].
pub fn failed_at_owner(own: Error) -> Error {
    own.kind().error(FAILED_AT_OWNER).with_reason(Reason::FailedAtOwner).with_cause(own)
}

/// A refusal with [`Reason::OverRate`], of a call that there is room for after `wait`.
pub fn over_rate(message: String, wait: Duration) -> Error {
    let ((before, after), millis) = (RETRY_AFTER, wait.as_nanos().div_ceil(1_000_000));
    let refusal = ErrorKind::Overloaded.error(message).with_reason(Reason::OverRate);
    refusal.with_note(format!("{before}{millis}{after}"))
}

pub(crate) fn retry_after(error: &Error) -> Option<Duration> {
    let note = error.notes().first().filter(|_| error.kind() == ErrorKind::Overloaded)?;
    let millis = note.strip_prefix(RETRY_AFTER.0)?.strip_suffix(RETRY_AFTER.1)?;
    millis.parse().ok().map(Duration::from_millis)
}

/// The notes to send for `error`. The protocol gives [`Reason::NotRun`] exactly one.
pub(super) fn notes_to_send(error: &Error) -> Vec<&str> {
    match (error.kind(), error.reason()) {
        (ErrorKind::Storage, Some(Reason::NotRun)) => vec![NOT_RUN],
        _ => error.notes().iter().map(String::as_str).collect(),
    }
}

/// Gives an error that has just been decoded the reason that its words stand for.
pub(super) fn restore(error: Error) -> Error {
    let reason = match (error.kind(), error.message()) {
        (_, FAILED_AT_OWNER) => Reason::FailedAtOwner,
        (ErrorKind::Overloaded, CONFLICT) => Reason::Conflict,
        _ if retry_after(&error).is_some() => Reason::OverRate,
        (ErrorKind::Unreachable, NOT_OWNER) => Reason::NotOwner,
        (ErrorKind::Storage, _) if error.notes() == [NOT_RUN] => Reason::NotRun,
        (ErrorKind::Limit, _) if error.help().is_some_and(|help| help.contains(MEMORY_KEY)) => {
            Reason::OutOfMemory
        }
        _ => return error,
    };
    error.with_reason(reason)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Reader;

    fn encoded(error: &Error) -> Vec<u8> {
        let mut bytes = Vec::new();
        error.write(&mut bytes);
        bytes
    }

    /// `worded` has no reason, like the errors of version 0.1.0.
    #[track_caller]
    fn check(typed: Error, worded: Error) {
        assert_eq!(encoded(&typed), encoded(&worded));
        let read = Error::read(&mut Reader::new(&encoded(&worded))).unwrap();
        assert_eq!(read.reason(), typed.reason());
    }

    #[test]
    fn each_reason_travels_as_the_words_that_every_version_knows() {
        let away = || ErrorKind::Storage.error("away");
        let refused = || away().with_note("the call did not run");
        check(not_run(away()), refused().with_help("try again"));
        check(away().with_reason(Reason::NotRun), refused());
        check(refused().with_note("more"), refused().with_note("more"));
        let changed = "another host changed the same thing at the same time, so nothing was done";
        check(conflict(), ErrorKind::Overloaded.error(changed).with_help("try again"));
        let misdirected = "the call came to a host that does not own its object";
        check(not_owner(), ErrorKind::Unreachable.error(misdirected));
        let wrapper = ErrorKind::Storage.error("the call failed at its owner");
        check(failed_at_owner(away()), wrapper.with_cause(away()));
        let full = || ErrorKind::Limit.error("full").with_help("raise `memory` under [limits]");
        check(full().with_reason(Reason::OutOfMemory), full());
        let over = over_rate("over".to_owned(), Duration::from_micros(1500));
        assert_eq!(over.retry_after(), Some(Duration::from_millis(2)));
        check(over, ErrorKind::Overloaded.error("over").with_note("try again in 2 ms"));
    }

    #[test]
    fn a_cause_keeps_its_reason() {
        let error = failed_at_owner(not_owner());
        assert_eq!(Error::read(&mut Reader::new(&encoded(&error))).unwrap(), error);
    }
}
