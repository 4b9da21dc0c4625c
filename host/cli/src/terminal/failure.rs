//! Why a command stopped, as text or JSON on stderr, and its exit code.

use std::{
    fmt::Write as _,
    io::{self, Write as _},
    process::ExitCode,
};

use anstyle::{AnsiColor, Style};
use farcall_runtime::PolicyError;
use farcall_wire::{Error, Ran, text::Escaped};
use serde_json::{Value as Json, json};

use super::output::write_json;

const ERROR: Style = AnsiColor::Red.on_default().bold();
const HELP: Style = AnsiColor::Cyan.on_default().bold();

pub(crate) type Outcome<T = ()> = Result<T, Failure>;

/// Why a command stopped.
#[derive(Debug)]
pub(crate) enum Failure {
    /// The operation was tried, and failed.
    Error(Error),
    /// The command line, or a file that it names, is wrong. The text may have several lines.
    Usage(String),
    /// Stdin, stdout or the process itself failed.
    Io(&'static str, io::Error),
}

impl Failure {
    /// A wrong command line, with the way out.
    pub fn usage(message: impl AsRef<str>, help: impl AsRef<str>) -> Self {
        Self::Usage(format!("{}\n  help: {}", Escaped(message.as_ref()), Escaped(help.as_ref())))
    }

    /// Prints it, and gives the code to exit with.
    pub fn report(&self, json: bool) -> ExitCode {
        let code = match self {
            // The reader has all that it wanted, as with `| head`.
            Self::Io(_, error) if error.kind() == io::ErrorKind::BrokenPipe => {
                return ExitCode::SUCCESS;
            }
            Self::Usage(_) => 2,
            Self::Error(_) | Self::Io(..) => 1,
        };
        // There is nowhere left to say that stderr failed.
        let _ = match json {
            true => write_json(&mut io::stderr().lock(), &json!({ "error": self.to_json() })),
            false => anstream::stderr().lock().write_all(self.to_text().as_bytes()),
        };
        ExitCode::from(code)
    }

    /// What [`report`](Self::report) would print, for the log.
    pub fn lines(&self) -> Vec<String> {
        let text = anstream::adapter::strip_str(&self.to_text()).to_string();
        text.lines().map(str::to_owned).collect()
    }

    fn to_text(&self) -> String {
        let mut text = String::new();
        match self {
            Self::Error(error) => {
                for (depth, error) in causes(error).enumerate() {
                    explain(&mut text, error, depth > 0);
                }
            }
            Self::Usage(message) => {
                text = format!("{ERROR}error{ERROR:#}: ");
                for line in message.lines() {
                    let _ = match line.strip_prefix("  help:") {
                        Some(help) => writeln!(text, "  {HELP}help{HELP:#}:{}", Escaped(help)),
                        None => writeln!(text, "{}", Escaped(line)),
                    };
                }
            }
            Self::Io(action, error) => {
                text = format!("{ERROR}error{ERROR:#}: could not {action}: {error}\n");
            }
        }
        text
    }

    pub fn to_json(&self) -> Json {
        match self {
            Self::Error(error) => error_json(error),
            Self::Usage(text) => {
                let mut lines = text.lines();
                let message = lines.next().unwrap_or_default();
                let (help, notes): (Vec<_>, Vec<_>) =
                    lines.filter(|line| !line.is_empty()).partition(|line| help_in(line).is_some());
                let help = help.into_iter().find_map(help_in);
                json!({ "kind": "usage", "message": message, "notes": notes, "help": help, "ran": "no" })
            }
            Self::Io(action, error) => {
                let message = format!("could not {action}: {error}");
                json!({ "kind": "io", "message": message, "notes": [], "help": null, "ran": "perhaps" })
            }
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}

impl From<PolicyError> for Failure {
    fn from(error: PolicyError) -> Self {
        Self::Usage(error.to_string())
    }
}

fn causes(error: &Error) -> impl Iterator<Item = &Error> {
    std::iter::successors(Some(error), |error| error.caused_by())
}

fn explain(text: &mut String, error: &Error, is_cause: bool) {
    let (lead, indent) = if is_cause { ("  caused by ", "    ") } else { ("", "  ") };
    let (kind, message) = (error.kind(), Escaped(error.message()));
    let _ = writeln!(text, "{lead}{ERROR}error[{kind}]{ERROR:#}: {message}");
    // Every further line is indented, so none can pass for an error of its own.
    for line in error.notes().iter().flat_map(|note| note.lines()) {
        let _ = writeln!(text, "{indent}{}", Escaped(line));
    }
    for (at, line) in error.help().into_iter().flat_map(str::lines).enumerate() {
        let _ = match at {
            0 => writeln!(text, "{indent}{HELP}help{HELP:#}: {}", Escaped(line)),
            _ => writeln!(text, "{indent}      {}", Escaped(line)),
        };
    }
}

fn error_json(error: &Error) -> Json {
    let mut json = json!({
        "kind": error.kind().name(),
        "message": error.message(),
        "notes": error.notes(),
        "help": error.help(),
        "ran": match error.ran() {
            Ran::No => "no",
            Ran::InPart => "in-part",
            _ => "perhaps",
        },
    });
    if let Some(cause) = error.caused_by() {
        json["cause"] = error_json(cause);
    }
    json
}

fn help_in(line: &str) -> Option<&str> {
    line.trim_start_matches([' ', '=']).strip_prefix("help: ")
}

#[cfg(test)]
mod tests {
    use farcall_wire::ErrorKind;

    use super::*;

    fn trap() -> Failure {
        let cause = ErrorKind::Denied.error("no").with_help("allow it:\n[allow]");
        let error = ErrorKind::Trap.error("a\nerror[limit]: \u{1b}[2J").with_note("one\ntwo\r!");
        error.with_cause(cause).into()
    }

    #[test]
    fn a_guests_words_neither_forge_an_error_nor_drive_the_terminal() {
        let text = trap().to_text();
        assert_eq!(
            anstream::adapter::strip_str(&text).to_string(),
            "error[trap]: a\\nerror[limit]: \\u{1b}[2J\n  one\n  two\\r!\n  \
             caused by error[denied]: no\n    help: allow it:\n          [allow]\n"
        );
    }

    #[test]
    fn json_keeps_the_kind_the_cause_and_whether_the_call_ran() {
        let json = trap().to_json();
        assert_eq!((&json["kind"], &json["ran"]), (&json!("trap"), &json!("in-part")));
        assert_eq!(
            (&json["cause"]["kind"], &json["cause"]["ran"]),
            (&json!("denied"), &json!("no"))
        );
        assert_eq!(Failure::usage("wrong", "do this").to_json()["help"], "do this");
    }
}
