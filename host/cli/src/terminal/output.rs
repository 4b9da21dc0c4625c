//! A command's results. Each is flushed at once, so that a program can converse with `call`.

use std::{
    fmt::Display,
    io::{self, BufWriter, IsTerminal as _, Write},
};

use farcall_wire::text::Escaped;
use serde_json::{Value as Json, ser::Formatter};

use super::{Failure, Outcome};

/// Stdout, in the form that the command line asked for.
#[derive(Clone, Copy)]
pub(crate) struct Output {
    pub json: bool,
}

impl Output {
    /// Prints `json` if it was asked for, and else `text`, whose lines are kept.
    pub fn either(self, text: impl AsRef<str>, json: impl FnOnce() -> Json) -> Outcome {
        if self.json {
            return self.json_line(&json());
        }
        write(|out| text.as_ref().lines().try_for_each(|line| writeln!(out, "{}", Escaped(line))))
    }

    /// Prints text that is already safe for a terminal.
    pub fn line(self, text: impl Display) -> Outcome {
        write(|out| writeln!(out, "{text}"))
    }

    pub fn json_line(self, json: &Json) -> Outcome {
        write(|out| write_json(out, json))
    }

    pub fn json_lines(self, lines: impl IntoIterator<Item = Json>) -> Outcome {
        write(|out| lines.into_iter().try_for_each(|json| write_json(out, &json)))
    }

    /// Prints bytes that are safe for a terminal, or that are not going to one.
    pub fn bytes(self, bytes: &[u8]) -> Outcome {
        write(|out| out.write_all(bytes))
    }

    pub fn is_terminal(self) -> bool {
        io::stdout().is_terminal()
    }
}

fn write(print: impl FnOnce(&mut BufWriter<io::StdoutLock<'_>>) -> io::Result<()>) -> Outcome {
    let mut out = BufWriter::with_capacity(64 << 10, io::stdout().lock());
    print(&mut out)
        .and_then(|()| out.flush())
        .map_err(|error| Failure::Io("write to stdout", error))
}

/// Writes one line of JSON.
pub(super) fn write_json(out: &mut impl Write, json: &Json) -> io::Result<()> {
    let mut serializer = serde_json::Serializer::with_formatter(&mut *out, TerminalSafe);
    serde::Serialize::serialize(json, &mut serializer)?;
    out.write_all(b"\n")
}

/// JSON lets through some characters that a terminal obeys. This escapes those too.
struct TerminalSafe;

impl Formatter for TerminalSafe {
    fn write_string_fragment<W: ?Sized + Write>(
        &mut self,
        out: &mut W,
        text: &str,
    ) -> io::Result<()> {
        let is_control = |c: char| matches!(c, '\u{7f}'..='\u{9f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        let mut written = 0;
        for (at, c) in text.char_indices().filter(|(_, c)| is_control(*c)) {
            write!(out, "{}\\u{:04x}", &text[written..at], u32::from(c))?;
            written = at + c.len_utf8();
        }
        out.write_all(&text.as_bytes()[written..])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn json_holds_no_character_that_a_terminal_obeys() {
        let (json, mut line) = (Json::from("é\u{1b}[0m\u{9b}2J\u{202e}."), Vec::new());
        write_json(&mut line, &json).unwrap();
        assert_eq!(line, "\"é\\u001b[0m\\u009b2J\\u202e.\"\n".as_bytes());
        assert_eq!(serde_json::from_slice::<Json>(&line).unwrap(), json);
    }
}
